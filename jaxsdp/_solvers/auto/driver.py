"""Several runs under one loop, each started afresh in units measured where it starts.

Each method appears once in the compiled program, however often it runs, and costs nothing in a
round where no instance of a batch needs it.
"""

import dataclasses
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._base.control import select, when
from ..._base.numerics import Scalar
from ..._linear.base import Backend
from ..._model.problem import Scale
from ..._model.units import measure_scale
from ..._solution import Code, Phase
from ..interior.barrier import Barrier
from ..interior.convex import PredictorCorrector
from ..loop import Method, Outcome, Point, Task, code, first_code, run
from .newton import StabilizedNewton, kink_threshold

# The stages of a cycle: Newton steps, the same from two corrections, and a global run.
_NEWTON, _COARSE, _FINE, _GLOBAL, _DONE = range(5)
# The global runs, in order.
_INTERIOR, _RESUMED, _FALLBACK, _BOLD, _BOLD_RESUMED, _NONE = range(6)

_NEWTON_STEPS, _CORRECTED_STEPS, _INTERIOR_STEPS, _FALLBACK_STEPS = 50, 10, 250, 60


class _Round(NamedTuple):
    outcome: Outcome  # with the best point of all the runs
    current: Point  # the best point of the last global run and the Newton steps after it
    stage: Array
    attempt: Array  # the next global run
    verdict: Array  # how the last global run ended
    threshold: Scalar
    gap: Scalar  # the smallest nonzero |λ| where the Newton steps ended
    minimum: Array  # the best point is no saddle, as far as is known
    feasible: Array  # some run has ended at a feasible point


@dataclasses.dataclass(frozen=True)
class Portfolio:
    """The phases of `Auto`, each of which is optional."""

    task: Task
    newton: Backend | None
    interior: bool
    fallback: Method | None
    newton_first: bool = True

    def _next_attempt(self, attempt: Array, verdict: Array, residual: Scalar) -> Array:
        """The first global run from `attempt` on that could still help."""
        structure = self.task.problem.structure
        barrier = self.interior and not structure.linear
        infeasible = verdict == Code.infeasible
        # A linear problem that ends this near has met rounding errors, as the fallback would.
        rounded = (residual <= self.task.tol**0.5) & (structure.linear and self.interior)
        useful = jnp.stack(
            [
                jnp.asarray(self.interior),
                barrier & ~infeasible,
                ~rounded & (self.fallback is not None),
                jnp.asarray(self.interior),
                barrier & ~infeasible,
                jnp.asarray(True),
            ]
        )
        # Where the constraints are affine, a local minimum of the violation is a global one.
        settled = (verdict == Code.unbounded) | (infeasible & structure.affine)
        first = jnp.argmax(useful & (jnp.arange(_NONE + 1) >= attempt)).astype(jnp.int32)
        return jnp.where(settled, _NONE, first)

    def _merge(self, state: _Round, outcome: Outcome) -> Outcome:
        best, new = state.outcome.point, outcome.point
        better = new.residual <= jnp.maximum(best.residual, self.task.tol)
        return outcome._replace(point=select(better, new, best))

    def _local(self, state: _Round, scale: Scale) -> _Round:
        assert self.newton is not None
        task, stage = self.task, state.stage
        first = state.outcome.rounds == 0
        method = StabilizedNewton(
            self.newton,
            jnp.where(stage == _NEWTON, 0, state.threshold),
            jnp.int32(jnp.where(first, Phase.newton, Phase.finish)),
            state.minimum,
        )
        limit = jnp.where(stage == _NEWTON, _NEWTON_STEPS, _CORRECTED_STEPS)
        outcome, end = run(
            method, task, scale, state.current, state.outcome, limit, stage < _GLOBAL
        )
        point = outcome.point
        improved = point.residual <= jnp.maximum(state.current.residual, task.tol)
        current = select(improved, point, state.current)

        # The threshold must lie between the values that tend to zero and those that do not.
        magnitudes = jnp.abs(end.pair.frame.signed)
        gap = jnp.where(stage == _NEWTON, jnp.min(magnitudes, initial=jnp.inf), state.gap)
        threshold = jnp.where(stage == _NEWTON, kink_threshold(end.least), state.threshold / 10)
        near = current.residual <= jnp.where(first, task.tol**0.5, 1e-2)
        retry = near & (gap <= threshold) & (stage < _FINE)
        minimum = state.minimum | (end.minimum & (point.residual <= task.tol))
        solved = minimum & (current.residual <= task.tol)
        done = (outcome.code == Code.success) | (solved & ~retry)
        done |= first & (outcome.code == Code.nonfinite)
        stage = jnp.where(done, _DONE, jnp.where(retry, stage + 1, _GLOBAL))
        return state._replace(
            outcome=self._merge(state, outcome),
            current=current,
            stage=stage,
            threshold=threshold,
            gap=gap,
            minimum=minimum,
        )

    def _global(
        self, method: Method, limit: int, scale: Scale, wanted: Array, state: _Round
    ) -> _Round:
        outcome, end = run(method, self.task, scale, state.current, state.outcome, limit, wanted)
        feasible, point = state.feasible | method.is_feasible(end), outcome.point
        refuted = feasible & (outcome.code == Code.infeasible)
        verdict = first_code((refuted, Code.stalled), otherwise=outcome.code)
        proof = (verdict == Code.infeasible) | (verdict == Code.unbounded)
        finish = ~proof & (point.residual < 1e-1) & (self.newton is not None)
        done = (point.residual <= self.task.tol) & ~proof | (verdict == Code.nonfinite)
        merged = self._merge(state, outcome)
        # A point that is nearly a solution outweighs a later run's claim that there is none.
        claim = (verdict == Code.unbounded) | (proof & (merged.point.residual > self.task.tol**0.5))
        kept = (state.verdict == Code.infeasible) & (point.residual > 1e-2) & ~proof & ~feasible
        return state._replace(
            outcome=merged._replace(point=select(claim, point, merged.point)),
            current=point,
            stage=jnp.where(finish, _NEWTON, jnp.where(done, _DONE, _GLOBAL)).astype(jnp.int32),
            attempt=state.attempt + 1,
            verdict=jnp.where(
                kept, state.verdict, jnp.where(proof & ~claim, Code.stalled, verdict)
            ),
            minimum=jnp.asarray(True),
            feasible=feasible,
        )

    def _round(self, state: _Round) -> _Round:
        task, stage, attempt = self.task, state.stage, state.attempt
        resumed = (stage != _GLOBAL) | (attempt == _RESUMED) | (attempt == _BOLD_RESUMED)
        origin = select(resumed, state.current, task.blank_outcome().point)
        first, start = state.outcome.rounds == 0, state.outcome.start
        from_start = first | ~resumed
        floor = jnp.where(from_start, 1, jnp.minimum(start.x, 1))
        scale = measure_scale(task.problem, origin.x, floor, from_start)
        outcome = state.outcome._replace(start=select(first, scale, start))
        state = state._replace(outcome=outcome, current=origin)

        if self.newton is not None:
            state = when(stage < _GLOBAL, lambda state: self._local(state, scale), state)
        if self.interior:
            linear = task.problem.structure.linear
            interior = (PredictorCorrector if linear else Barrier)(attempt == _BOLD)
            wanted = (stage == _GLOBAL) & (attempt != _FALLBACK)
            state = when(
                wanted, partial(self._global, interior, _INTERIOR_STEPS, scale, wanted), state
            )
        if self.fallback is not None:
            wanted = (stage == _GLOBAL) & (attempt == _FALLBACK)
            update = partial(self._global, self.fallback, _FALLBACK_STEPS, scale, wanted)
            state = when(wanted, update, state)
        attempt = self._next_attempt(state.attempt, state.verdict, state.outcome.point.residual)
        exhausted = (state.stage == _GLOBAL) & (attempt == _NONE)
        return state._replace(stage=jnp.where(exhausted, _DONE, state.stage), attempt=attempt)

    def solve(self) -> Outcome:
        task, blank, running = self.task, self.task.blank_outcome(), code(Code.running)
        stage = jnp.int32(_NEWTON if self.newton is not None and self.newton_first else _GLOBAL)
        attempt = self._next_attempt(jnp.int32(_INTERIOR), running, blank.point.residual)
        zero, no = jnp.zeros_like(task.tol), jnp.asarray(False)
        start = _Round(blank, blank.point, stage, attempt, running, zero, zero, no, no)

        def unfinished(state: _Round) -> Array:
            outcome = state.outcome
            within = (outcome.steps < task.max_steps) & (outcome.rounds < task.max_rounds)
            return (state.stage != _DONE) & (within | (outcome.rounds == 0))

        end = jax.lax.while_loop(unfinished, self._round, start)
        cut_short = (end.stage != _DONE) | (end.outcome.steps >= task.max_steps)
        proof = (end.verdict == Code.infeasible) | (end.verdict == Code.unbounded)
        reason = jnp.where(proof, end.verdict, jnp.where(cut_short, Code.max_steps, Code.stalled))
        return end.outcome._replace(code=reason.astype(jnp.int32), interrupted=cut_short)
