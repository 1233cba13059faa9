"""Runs the plan as one compiled loop, with each stage in units measured where it starts.

Each method appears once in the compiled program, however often it runs, and costs nothing in a
round where no instance of a batch needs it.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._base.control import select, when
from ..._linear.base import Backend
from ..._model.problem import Scale
from ..._model.units import measure_scale
from ..._solution import Phase
from ..interior.barrier import Barrier
from ..interior.convex import PredictorCorrector
from ..loop import run
from ..method import Method
from ..task import Outcome, Task
from .newton import StabilizedNewton, kink_threshold
from .plan import (
    FROM_THE_START,
    INTERIOR_STAGES,
    NEWTON_STAGES,
    SETTINGS,
    GlobalEnd,
    NewtonEnd,
    Plan,
    Stage,
    State,
    is_one_of,
)


@dataclasses.dataclass(frozen=True)
class Driver:
    """The methods that carry out the stages. Each is optional."""

    task: Task
    newton: Backend | None
    interior: bool
    fallback: Method | None
    newton_first: bool = True

    @property
    def plan(self) -> Plan:
        structure = self.task.problem.structure
        return Plan(
            self.task.tol,
            has_newton=self.newton is not None,
            newton_first=self.newton_first,
            has_interior=self.interior,
            has_fallback=self.fallback is not None,
            affine=structure.affine,
            linear=structure.linear,
        )

    def prepare(self, state: State) -> tuple[State, Scale]:
        """Puts the origin of the next stage in `current`, and measures the units there."""
        afresh, first = is_one_of(state.stage, *FROM_THE_START), state.outcome.rounds == 0
        origin = select(afresh, self.task.blank_outcome().point, state.current)
        at_start, start = first | afresh, state.outcome.start
        floor = jnp.where(at_start, 1, jnp.minimum(start.x, 1))
        x = jnp.where(at_start, self.task.typical, origin.x)
        scale = measure_scale(self.task.problem, x, floor, at_start)
        outcome = state.outcome._replace(start=select(first, scale, start))
        return state._replace(outcome=outcome, current=origin), scale

    def run_newton(self, scale: Scale, wanted: Array, state: State) -> State:
        assert self.newton is not None
        plain, first = state.stage == Stage.newton, state.outcome.rounds == 0
        phase = jnp.int32(jnp.where(first, Phase.newton, Phase.finish))
        threshold = jnp.where(plain, 0, state.threshold)
        method = StabilizedNewton(self.newton, threshold, phase, state.minimum)
        limit = jnp.where(plain, SETTINGS.newton_steps, SETTINGS.correction_steps)
        outcome, last = run(method, self.task, scale, state.current, state.outcome, limit, wanted)
        gap = jnp.min(jnp.abs(last.pair.frame.signed), initial=jnp.inf)
        end = NewtonEnd(outcome, gap, kink_threshold(last.progress.least), last.minimum)
        return self.plan.after_newton(state, end)

    def run_interior(self, scale: Scale, wanted: Array, state: State) -> State:
        kind = PredictorCorrector if self.plan.linear else Barrier
        method = kind(state.stage == Stage.bold_interior)
        return self._run_global(method, SETTINGS.interior_steps, scale, wanted, state)

    def run_fallback(self, scale: Scale, wanted: Array, state: State) -> State:
        assert self.fallback is not None
        return self._run_global(self.fallback, SETTINGS.fallback_steps, scale, wanted, state)

    def _run_global(
        self, method: Method, limit: int, scale: Scale, wanted: Array, state: State
    ) -> State:
        outcome, last = run(method, self.task, scale, state.current, state.outcome, limit, wanted)
        return self.plan.after_global(state, GlobalEnd(outcome, method.is_feasible(last)))

    def _round(self, state: State) -> State:
        """Runs one stage."""
        plan, stage = self.plan, state.stage
        state, scale = self.prepare(state)
        for present, stages, runner in (
            (plan.has_newton, NEWTON_STAGES, self.run_newton),
            (plan.has_interior, INTERIOR_STAGES, self.run_interior),
            (plan.has_fallback, [Stage.fallback], self.run_fallback),
        ):
            if present:
                wanted = is_one_of(stage, *stages)
                state = when(wanted, functools.partial(runner, scale, wanted), state)
        return state

    def unfinished(self, state: State) -> Array:
        """The first stage always runs, so that even with no steps the start is judged."""
        task, outcome = self.task, state.outcome
        within = (outcome.steps < task.max_steps) & (outcome.rounds < task.max_rounds)
        return (state.stage != Stage.done) & (within | (outcome.rounds == 0))

    def solve(self) -> Outcome:
        start = self.plan.start(self.task.blank_outcome())
        end = jax.lax.while_loop(self.unfinished, self._round, start)
        return self.plan.conclude(end, self.task.max_steps)
