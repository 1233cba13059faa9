"""The method that carries out each stage of the plan."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from .._base.settings import Settings
from .._linear.choice import Linear, dense_bytes, stabilized_systems
from .._linear.costs import barrier_bytes, convex_bytes
from .._methods.augmented_lagrangian import PATIENCE, AugmentedLagrangian, MultiplierMethod
from .._methods.interior.barrier import Barrier
from .._methods.interior.convex import PredictorCorrector
from .._methods.method import Method
from .._methods.newton import NewtonState, StabilizedNewton, kink_threshold
from .._model.problem import Problem, Scale
from .._scaling.origin import may_be_far
from .._solution import Phase
from .loop import Loop
from .plan import NewtonEnd, Plan, State
from .run import Run
from .solver import static
from .stages import NEWTON, Kind, Start, Variant, has
from .task import Outcome


class _Settings(Settings):
    newton_steps: int = 50  # they go on only while they contract, so this is seldom reached
    correction_steps: int = 10  # on the right stratum the rate is quadratic
    convex_steps: int = 100  # five times what most problems take
    lagrangian_steps: int = 60  # each is a whole minimisation
    impatient_steps: int = 25  # where that stage works, it gains about a digit in each
    least_patience: int = 4


_SETTINGS = _Settings()


class StageRun(Run):
    """Calling it gives the next state of the plan."""

    plan: Plan
    state: State
    scale: Scale
    wanted: Array
    linear: Linear = static("auto")

    @staticmethod
    def dense_bytes(problem: Problem, linear: Linear) -> float:
        """What the method holds in matrices of its own."""
        return 0

    def _loop(self, method: Method, limit: ArrayLike | None) -> Loop:
        state = self.state
        return Loop(method, self.task, self.scale, state.current, state.outcome, limit, self.wanted)

    def result(self, outcome: Outcome, last: Any) -> State:
        return self.plan.after_global(self.state, outcome)


class NewtonRun(StageRun):
    def loop(self) -> Loop:
        state, plan = self.state, self.plan
        plain, first = state.stage == NEWTON, state.outcome.rounds == 0
        method = StabilizedNewton(
            stabilized_systems(self.task.problem.scaled(self.scale), self.linear),
            threshold=jnp.where(plain, 0, state.threshold),
            phase=jnp.int32(jnp.where(first, Phase.newton, Phase.finish)),
            trusted=state.minimum,
            hasty=state.current.residual <= self.task.tol,
            exacting=~first & may_be_far(self.task.problem, state.current.x),
            start_f_unit=state.outcome.start.f / self.scale.f,
            given=first if plan.warm else None,
            opening=first if plan.newton_first and plan.structure.convex else None,
        )
        limit = jnp.where(plain, _SETTINGS.newton_steps, _SETTINGS.correction_steps)
        return self._loop(method, limit)

    def result(self, outcome: Outcome, last: NewtonState) -> State:
        gap = jnp.min(jnp.abs(last.pair.frame.signed), initial=jnp.inf)
        end = NewtonEnd(outcome, gap, kink_threshold(last.progress.least), last.minimum)
        return self.plan.after_newton(self.state, end)


class ConvexRun(StageRun):
    @staticmethod
    def dense_bytes(problem: Problem, linear: Linear) -> float:
        return convex_bytes(problem)

    def loop(self) -> Loop:
        state, problem = self.state, self.task.problem.scaled(self.scale)
        warm = has(state.stage, Start.given) if self.plan.warm else None
        again, first = has(state.stage, Variant.deep), state.outcome.rounds == 0
        probing = has(state.stage, Variant.without_f)
        method = PredictorCorrector(problem, again, warm, first & self.plan.may_decline, probing)
        return dataclasses.replace(
            self._loop(method, _SETTINGS.convex_steps), until_feasible=probing
        )


class BarrierRun(StageRun):
    @staticmethod
    def dense_bytes(problem: Problem, linear: Linear) -> float:
        return barrier_bytes(problem)

    def loop(self) -> Loop:
        stage = self.state.stage
        is_restart = has(stage, Variant.deep, Variant.deepest)
        method = Barrier(is_restart, has(stage, Variant.deepest), has(stage, Start.lowest))
        return self._loop(method, None)


class LagrangianRun(StageRun):
    @staticmethod
    def dense_bytes(problem: Problem, linear: Linear) -> float:
        return dense_bytes(problem, linear)

    def loop(self) -> Loop:
        options = AugmentedLagrangian(
            linear="matrix_free" if self.plan.matrix_free else self.linear
        )
        impatient = has(self.state.stage, Variant.impatient)
        patience = jnp.where(impatient, _SETTINGS.least_patience, PATIENCE)
        limit = jnp.where(impatient, _SETTINGS.impatient_steps, _SETTINGS.lagrangian_steps)
        return self._loop(MultiplierMethod(options, self.task.tol, patience), limit)


RUNS: dict[Kind, type[StageRun]] = {
    Kind.newton: NewtonRun,
    Kind.convex: ConvexRun,
    Kind.barrier: BarrierRun,
    Kind.lagrangian: LagrangianRun,
}
