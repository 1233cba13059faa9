"""Runs the plan, with each stage in units measured where it starts.

Under a trace it is one loop, in which each method appears once and costs nothing in a round where
no instance of a chunk needs it. Outside one, Python takes the same rounds.
"""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._base.memory import chunk_that_fits
from .._jax.chunks import in_chunks
from .._jax.control import select, when
from .._jax.device import device
from .._jax.parts import part
from .._jax.traces import is_traced
from .._linear.choice import Linear, footprint, largest_chunk
from .._linear.costs import cpu_chunk
from .._model.problem import Scale
from .._scaling.at_a_point import measure_scale
from .loop import judged_start
from .plan import Plan, State
from .solver import static
from .stage_runs import RUNS
from .stages import DONE, STAGES, Kind, Start, has
from .task import Outcome, Task

_WANTED: Any = np.True_


class Driver(eqx.Module):
    task: Task
    plan: Plan
    linear: Linear = static("auto")

    @part
    def _first_state(self) -> State:
        """A warm start is judged in the units of a cold one, as the solution it came from was."""
        task, blank = self.task, self.task.blank_outcome()
        if self.plan.warm:
            ones, typical = jnp.ones_like(task.x), task.cold.typical
            start = measure_scale(task.problem, typical, ones, jnp.asarray(True))
            blank = blank._replace(start=start)
        return self.plan.start(blank)

    @part
    def _prepared(self, state: State) -> tuple[State, Scale]:
        """Puts the origin of the next stage in `current`, and measures the units there."""
        task, first = self.task, state.outcome.rounds == 0
        afresh, given = has(state.stage, Start.given, Start.cold), task.blank_outcome().point
        typical, cold = task.typical, has(state.stage, Start.cold)
        if self.plan.warm:
            x, typical = select(cold, tuple(task.cold), (given.x, typical))
            given = given._replace(x=x)
        if task.problem.structure.linear:
            # The start only sets the size of S, and one far too large leaves x drifting out there.
            given = given._replace(x=jnp.where(cold, typical, given.x))
        incumbent = state.outcome.incumbent
        resumes = has(state.stage, Start.lowest) & incumbent.feasible
        origin = select(afresh, given, select(resumes, incumbent, state.current))
        at_start, start = first | afresh, state.outcome.start
        floor = jnp.where(at_start, 1, jnp.minimum(start.x, 1))
        scale = measure_scale(task.problem, jnp.where(at_start, typical, origin.x), floor, at_start)
        start = start if self.plan.warm else select(first, scale, start)
        return state._replace(outcome=state.outcome._replace(start=start), current=origin), scale

    def _run(self, kind: Kind, scale: Scale, wanted: Array, state: State) -> State:
        return RUNS[kind](self.task, self.plan, state, scale, wanted, self.linear)()

    def _unfinished(self, state: State) -> Array:
        """The first stage always runs, so that even with no steps the start is judged."""
        task, outcome = self.task, state.outcome
        within = ~outcome.is_spent(task.max_steps) & (outcome.rounds < task.max_rounds)
        first = (outcome.rounds == 0) & (task.max_rounds > 0)
        return (state.stage != DONE) & (within | first)

    @part
    def _prospects(self, state: State) -> tuple[Array, Array, Outcome]:
        """Whether the solve goes on; whether it needs a review if not; and its outcome so far."""
        task, plan, unfinished = self.task, self.plan, self._unfinished(state)
        doubt = ~unfinished & plan.needs_review(state, task.problem.evaluate(task.x)[0])
        return unfinished, doubt, plan.conclude(state, task.max_steps)

    @part
    def _reviewed(self, state: State) -> State:
        """Holds the end of a solve against its start, which is judged only if that could matter."""
        return self.plan.after_review(state, judged_start(self.task, state.outcome.start))

    def _chunk_of(self, kind: Kind) -> int | None:
        """None, unless the chunks of the batch are too large for this method."""
        problem = self.task.problem
        usual = footprint(problem, self.linear)
        most = chunk_that_fits(max(usual, RUNS[kind].dense_bytes(problem, self.linear)))
        if device().is_cpu and kind in (Kind.convex, Kind.barrier):
            most = min(most, cpu_chunk(problem, by_products=False))
        return most if most < largest_chunk(problem, usual) else None

    def _round(self, state: State) -> State:
        """Runs one stage. In a batch, the instances that have finished must hold up no loop."""
        stage, unfinished = state.stage, self._unfinished(state)
        state, scale = self._prepared(state)
        for kind in self.plan.kinds:
            wanted = has(stage, kind) & unfinished
            update = functools.partial(self._run, kind, scale, wanted)
            most = self._chunk_of(kind)
            state = in_chunks(wanted, update, state, most) if most else when(wanted, update, state)
        return when(self._prospects(state)[1] & unfinished, self._reviewed, state)

    def _in_one_loop(self, state: State) -> Outcome:
        end = jax.lax.while_loop(
            lambda own: self._unfinished(own), lambda own: self._round(own), state
        )
        return self.plan.conclude(end, self.task.max_steps)

    def _from_python(self, state: State) -> Outcome:
        while True:
            kind = list(STAGES.values())[int(state.stage)].kind
            state, scale = self._prepared(state)
            state = self._run(kind, scale, _WANTED, state)
            unfinished, doubt, outcome = self._prospects(state)
            if doubt:
                state = self._reviewed(state)
                unfinished, _, outcome = self._prospects(state)
            if not unfinished:
                return outcome

    def solve(self) -> Outcome:
        drive = self._in_one_loop if is_traced(self) else self._from_python
        return drive(self._first_state())
