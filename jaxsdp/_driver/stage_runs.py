"""The method that carries out each stage of the plan."""

import dataclasses
from typing import Any, ClassVar

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from .._linear.choice import Linear, stabilized_systems
from .._methods.augmented_lagrangian import PATIENCE, AugmentedLagrangian, MultiplierMethod
from .._methods.interior.barrier import Barrier
from .._methods.interior.convex import PredictorCorrector
from .._methods.method import Method
from .._methods.newton import NewtonState, StabilizedNewton, kink_threshold
from .._model.problem import Scale
from .._scaling.origin import may_be_far
from .._solution import Phase
from .loop import Loop
from .plan import SETTINGS, NewtonEnd, Plan, State
from .run import Run
from .solver import static
from .stages import BARRIER_STAGES, CONVEX_STAGES, NEWTON_STAGES, RESUMED_STAGES, Stage, is_one_of
from .task import Outcome


class StageRun(Run):
    """Calling it gives the next state of the plan."""

    plan: Plan
    state: State
    scale: Scale
    wanted: Array
    linear: Linear = static("auto")

    stages: ClassVar[tuple[Stage, ...]]
    is_dense: ClassVar[bool] = False  # whatever `linear` is

    def _loop(self, method: Method, limit: ArrayLike | None) -> Loop:
        state = self.state
        return Loop(method, self.task, self.scale, state.current, state.outcome, limit, self.wanted)

    def result(self, outcome: Outcome, last: Any) -> State:
        return self.plan.after_global(self.state, outcome)


class NewtonRun(StageRun):
    stages = NEWTON_STAGES

    def loop(self) -> Loop:
        state, plan = self.state, self.plan
        plain, first = state.stage == Stage.newton, state.outcome.rounds == 0
        method = StabilizedNewton(
            stabilized_systems(self.task.problem.scaled(self.scale), self.linear),
            threshold=jnp.where(plain, 0, state.threshold),
            phase=jnp.int32(jnp.where(first, Phase.newton, Phase.finish)),
            trusted=state.minimum,
            hasty=state.current.residual <= self.task.tol,
            exacting=~first & may_be_far(self.task.problem, state.current.x),
            start_f_unit=state.outcome.start.f / self.scale.f,
            given=first if plan.warm else None,
            opening=first if plan.newton_first and plan.convex else None,
        )
        limit = jnp.where(plain, SETTINGS.newton_steps, SETTINGS.correction_steps)
        return self._loop(method, limit)

    def result(self, outcome: Outcome, last: NewtonState) -> State:
        gap = jnp.min(jnp.abs(last.pair.frame.signed), initial=jnp.inf)
        end = NewtonEnd(outcome, gap, kink_threshold(last.progress.least), last.minimum)
        return self.plan.after_newton(self.state, end)


class ConvexRun(StageRun):
    stages = CONVEX_STAGES
    is_dense = True

    def loop(self) -> Loop:
        state, problem = self.state, self.task.problem.scaled(self.scale)
        warm = state.stage == Stage.warm_convex if self.plan.warm else None
        again, first = state.stage == Stage.convex_again, state.outcome.rounds == 0
        probing = state.stage == Stage.feasibility
        method = PredictorCorrector(problem, again, warm, first & self.plan.may_decline, probing)
        return dataclasses.replace(
            self._loop(method, SETTINGS.convex_steps), until_feasible=probing
        )


class BarrierRun(StageRun):
    stages = BARRIER_STAGES
    is_dense = True

    def loop(self) -> Loop:
        stage = self.state.stage
        is_restart = is_one_of(stage, Stage.restart, Stage.far_restart)
        method = Barrier(is_restart, stage == Stage.far_restart, is_one_of(stage, *RESUMED_STAGES))
        return self._loop(method, None)


class LagrangianRun(StageRun):
    stages = Stage.matrix_free, Stage.fallback

    def loop(self) -> Loop:
        options = AugmentedLagrangian(
            linear="matrix_free" if self.plan.has_matrix_free else self.linear
        )
        attempt = self.state.stage == Stage.matrix_free
        patience = jnp.where(attempt, SETTINGS.matrix_free_patience, PATIENCE)
        limit = jnp.where(attempt, SETTINGS.matrix_free_steps, SETTINGS.fallback_steps)
        return self._loop(MultiplierMethod(options, self.task.tol, patience), limit)


def runs_of(plan: Plan) -> list[type[StageRun]]:
    lagrangian = plan.has_matrix_free or plan.has_fallback
    present = plan.has_newton, plan.has_convex, plan.has_barrier, lagrangian
    kinds = NewtonRun, ConvexRun, BarrierRun, LagrangianRun
    return [kind for kind, there in zip(kinds, present, strict=True) if there]
