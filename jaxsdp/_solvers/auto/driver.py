"""Runs the plan as one compiled loop, with each stage in units measured where it starts.

Each method appears once in the compiled program, however often it runs, and costs nothing in a
round where no instance of a chunk needs it.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._base.chunks import in_chunks
from ..._base.control import select, when
from ..._linear.choice import Linear, is_like_projection, stabilized_systems
from ..._linear.costs import chunk_size
from ..._model.problem import Scale
from ..._model.units import measure_scale
from ..._solution import Phase
from ..interior.barrier import Barrier
from ..interior.convex import PredictorCorrector
from ..loop import judged_start, run
from ..method import Method
from ..task import Outcome, Task
from .newton import StabilizedNewton, kink_threshold
from .plan import (
    BARRIER_STAGES,
    COLD_STAGES,
    CONVEX_STAGES,
    FROM_THE_START,
    NEWTON_STAGES,
    RESUMED_STAGES,
    SETTINGS,
    NewtonEnd,
    Plan,
    Stage,
    State,
    is_one_of,
)


@dataclasses.dataclass(frozen=True)
class Driver:
    """The methods that carry out the stages of a plan."""

    task: Task
    plan: Plan
    linear: Linear = "auto"
    fallback: Method | None = None

    @property
    def _chunk(self) -> int:
        return chunk_size(self.task.problem, is_like_projection(self.task.problem))

    def prepare(self, state: State) -> tuple[State, Scale]:
        """Puts the origin of the next stage in `current`, and measures the units there."""
        task, first = self.task, state.outcome.rounds == 0
        afresh, given = is_one_of(state.stage, *FROM_THE_START), task.blank_outcome().point
        typical = task.typical
        if self.plan.warm:
            cold = is_one_of(state.stage, *COLD_STAGES)
            x, typical = select(cold, tuple(task.cold), (given.x, typical))
            given = given._replace(x=x)
        incumbent = state.outcome.incumbent
        resumes = is_one_of(state.stage, *RESUMED_STAGES) & incumbent.feasible
        origin = select(afresh, given, select(resumes, incumbent, state.current))
        at_start, start = first | afresh, state.outcome.start
        floor = jnp.where(at_start, 1, jnp.minimum(start.x, 1))
        scale = measure_scale(task.problem, jnp.where(at_start, typical, origin.x), floor, at_start)
        start = start if self.plan.warm else select(first, scale, start)
        return state._replace(outcome=state.outcome._replace(start=start), current=origin), scale

    def run_newton(self, scale: Scale, wanted: Array, state: State) -> State:
        plain, first = state.stage == Stage.newton, state.outcome.rounds == 0
        method = StabilizedNewton(
            stabilized_systems(self.task.problem.scaled(scale), self.linear),
            threshold=jnp.where(plain, 0, state.threshold),
            phase=jnp.int32(jnp.where(first, Phase.newton, Phase.finish)),
            trusted=state.minimum,
            hasty=state.current.residual <= self.task.tol,
            given=first if self.plan.warm else None,
            opening=first if self.plan.newton_first and self.plan.convex else None,
        )
        limit = jnp.where(plain, SETTINGS.newton_steps, SETTINGS.correction_steps)
        outcome, last = run(method, self.task, scale, state.current, state.outcome, limit, wanted)
        gap = jnp.min(jnp.abs(last.pair.frame.signed), initial=jnp.inf)
        end = NewtonEnd(outcome, gap, kink_threshold(last.progress.least), last.minimum)
        return self.plan.after_newton(state, end)

    def run_convex(self, scale: Scale, wanted: Array, state: State) -> State:
        warm = state.stage == Stage.warm_convex if self.plan.warm else None
        problem = self.task.problem.scaled(scale)
        again, first = state.stage == Stage.convex_again, state.outcome.rounds == 0
        method = PredictorCorrector(problem, again, warm, first & self.plan.may_decline)
        return self._run_global(method, SETTINGS.convex_steps, scale, wanted, state)

    def run_barrier(self, scale: Scale, wanted: Array, state: State) -> State:
        method = Barrier(state.stage == Stage.bold_barrier, is_one_of(state.stage, *RESUMED_STAGES))
        return self._run_global(method, None, scale, wanted, state)

    def run_fallback(self, scale: Scale, wanted: Array, state: State) -> State:
        assert self.fallback is not None
        return self._run_global(self.fallback, SETTINGS.fallback_steps, scale, wanted, state)

    def _run_global(
        self, method: Method, limit: int | None, scale: Scale, wanted: Array, state: State
    ) -> State:
        outcome, _ = run(method, self.task, scale, state.current, state.outcome, limit, wanted)
        return self.plan.after_global(state, outcome)

    def _reviewed(self, state: State) -> State:
        """Holds the end of a solve against its start, which is judged only if that could matter."""
        task, plan = self.task, self.plan
        doubt = ~self.unfinished(state) & plan.needs_review(state, task.problem.evaluate(task.x)[0])

        def review(state: State) -> State:
            return plan.after_review(state, judged_start(task, state.outcome.start))

        return when(doubt, review, state)

    def _round(self, state: State) -> State:
        """Runs one stage."""
        plan, stage, dense = self.plan, state.stage, chunk_size(self.task.problem, False)
        state, scale = self.prepare(state)
        for present, stages, runner in (
            (plan.has_newton, NEWTON_STAGES, self.run_newton),
            (plan.has_convex, CONVEX_STAGES, self.run_convex),
            (plan.has_barrier, BARRIER_STAGES, self.run_barrier),
            (plan.has_fallback, [Stage.fallback], self.run_fallback),
        ):
            if present:
                wanted = is_one_of(stage, *stages)
                update = functools.partial(runner, scale, wanted)
                # Chunks that suit products would make a dense stage reserve far too much memory.
                if stages in (CONVEX_STAGES, BARRIER_STAGES) and dense < self._chunk:
                    state = in_chunks(wanted, update, state, dense)
                else:
                    state = when(wanted, update, state)
        return self._reviewed(state)

    def unfinished(self, state: State) -> Array:
        """The first stage always runs, so that even with no steps the start is judged."""
        task, outcome = self.task, state.outcome
        within = (outcome.steps < task.max_steps) & (outcome.rounds < task.max_rounds)
        return (state.stage != Stage.done) & (within | (outcome.rounds == 0))

    def _blank(self) -> Outcome:
        """A warm start is judged in the units of a cold one, as the solution it came from was."""
        task, blank = self.task, self.task.blank_outcome()
        if not self.plan.warm:
            return blank
        ones, typical = jnp.ones_like(task.x), task.cold.typical
        return blank._replace(start=measure_scale(task.problem, typical, ones, jnp.asarray(True)))

    def solve(self) -> Outcome:
        def advance(state: State) -> State:
            kind = self.unfinished(state) * (state.stage + 1)
            return in_chunks(kind, self._round, state, self._chunk)

        end = jax.lax.while_loop(self.unfinished, advance, self.plan.start(self._blank()))
        return self.plan.conclude(end, self.task.max_steps)
