"""What `Auto` learns from each stage, and which one it takes next.

Nothing here runs a method. Each transition maps what is known to the next `State`, so any loop can
drive the plan.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from .._base.numerics import Scalar
from .._base.settings import Settings
from .._jax.control import select
from .._methods.interior.barrier_start import enlargeable
from .._model.structure import Structure
from .._solution import Code, code, first_code, is_proof
from .best import exceeds, is_nearly_solved, lower, nearer, of_two_runs, to_return
from .solver import static
from .stages import (
    COARSE_CORRECTION,
    DONE,
    FINE_CORRECTION,
    NEWTON,
    Kind,
    Known,
    Variant,
    has,
    next_stage,
)
from .task import Outcome, Point, Task


class _Settings(Settings):
    finish_within: float = 1e-1  # from a larger residual, Newton steps seldom converge
    near: float = 1e-2  # a residual that may belong to a solution that is not quite reached
    refinement: float = 10  # the coarse threshold of the correction over the fine one


_SETTINGS = _Settings()


class State(NamedTuple):
    stage: Array  # the next to run
    last_global: Array  # the last global stage that ran; a Newton stage if none has
    outcome: Outcome  # with the best point of all the runs
    current: Point  # the best point of the last global run and the Newton steps after it
    verdict: Array  # how the last global run ended
    threshold: Scalar  # of the next correction
    gap: Scalar  # the smallest |λ| where the plain Newton steps ended
    minimum: Array  # the best point is no saddle, as far as is known
    descended: Array  # as in `Known`


class NewtonEnd(NamedTuple):
    """What the plan needs to know of a run of Newton steps."""

    outcome: Outcome
    gap: Scalar  # the smallest |λ| of g − Z
    threshold: Scalar  # below this, a λ may be tending to zero
    minimum: Array  # the curvature is known not to be negative


def _stage(*cases: tuple[ArrayLike, int], otherwise: Array) -> Array:
    """The stage of the first condition that holds."""
    for condition, stage in reversed(cases):
        otherwise = jnp.where(condition, stage, otherwise)
    return otherwise


def _unsolved(saddle: Array, point: Point) -> Point:
    return point._replace(residual=jnp.maximum(point.residual, saddle))


def _refuted(saddle: Array, outcome: Outcome) -> Outcome:
    point, incumbent = (_unsolved(saddle, own) for own in (outcome.point, outcome.incumbent))
    return outcome._replace(point=point, incumbent=incumbent)


class Plan(eqx.Module):
    """Which methods a solve has, and what is known of its problem."""

    tol: Scalar
    structure: Structure = eqx.field(static=True)
    can_enlarge: bool = eqx.field(static=True)
    kinds: tuple[Kind, ...] = eqx.field(static=True)
    matrix_free: bool = static(False)  # as in `Known`
    fallback: bool = static(False)
    newton_first: bool = static(False)
    polish: bool = static(True)  # Newton steps are cheap enough to follow a global success
    warm: bool = static(False)  # g is affine, and the start has multipliers

    @classmethod
    def of(cls, task: Task, present: dict[Kind, bool], **choices: bool) -> "Plan":
        kinds, problem = tuple(kind for kind in Kind if present.get(kind)), task.problem
        return cls(task.tol, problem.structure, bool(enlargeable(problem).any()), kinds, **choices)

    @property
    def may_decline(self) -> bool:
        """Whether the predictor-corrector comes first, and can leave that place to Newton steps."""
        first = not (self.newton_first or self.matrix_free)
        return first and Kind.newton in self.kinds and Kind.convex in self.kinds

    def start(self, blank: Outcome) -> State:
        """Newton steps if they have a chance, and otherwise the first global stage."""
        zero, no, newton = jnp.zeros_like(self.tol), jnp.asarray(False), jnp.int32(NEWTON)
        running = code(Code.running)
        state = State(newton, newton, blank, blank.point, running, zero, zero, no, no)
        return state if self.newton_first else state._replace(stage=self._next_global(state))

    def _next_global(self, state: State) -> Array:
        infeasible = state.verdict == Code.infeasible
        known = Known(
            matrix_free=self.matrix_free,
            fallback=self.fallback,
            warm=self.warm,
            quadratic=self.structure.degree <= 2,
            can_enlarge=self.can_enlarge,
            feasible=state.outcome.incumbent.feasible,
            near=is_nearly_solved(state.outcome.point, self.tol),
            descended=state.descended,
            infeasible=infeasible,
            restarted=has(state.last_global, Variant.deep, Variant.deepest),
        )
        # Where the constraints are affine, a local minimum of the violation is a global one.
        settled = (state.verdict == Code.unbounded) | (infeasible & self.structure.affine)
        settled |= state.verdict == Code.unattained
        return _stage((settled, DONE), otherwise=next_stage(state.last_global, self.kinds, known))

    def after_newton(self, state: State, end: NewtonEnd) -> State:
        """Done at a settled minimum; a correction beside a kink; and otherwise a global stage."""
        first, plain, tol = state.outcome.rounds == 0, state.stage == NEWTON, self.tol
        # A stationary point that has not passed the test of curvature is no solution.
        saddle = (end.outcome.point.residual <= tol) & ~end.minimum & ~state.minimum
        outcome = _refuted(saddle, end.outcome)
        best, current = _unsolved(saddle, state.outcome.point), _unsolved(saddle, state.current)
        point, reason = outcome.point, outcome.code
        state = state._replace(
            outcome=outcome._replace(point=of_two_runs(self.structure, best, point, tol)),
            current=nearer(current, point, tol),
            threshold=jnp.where(plain, end.threshold, state.threshold / _SETTINGS.refinement),
            gap=jnp.where(plain, end.gap, state.gap),
            minimum=state.minimum | (end.minimum & (point.residual <= tol)),
        )
        # The threshold must lie between the values that tend to zero and those that do not.
        correct = state.current.residual <= jnp.where(first, tol**0.5, _SETTINGS.near)
        correct &= (state.gap <= state.threshold) & (state.stage != FINE_CORRECTION)
        stage = _stage(
            ((reason == Code.success) | (first & (reason == Code.nonfinite)), DONE),
            (correct & plain, COARSE_CORRECTION),
            (correct, FINE_CORRECTION),
            (state.minimum & (state.current.residual <= tol), DONE),
            otherwise=self._next_global(state),
        )
        return state._replace(stage=stage)

    def after_global(self, state: State, end: Outcome) -> State:
        """Newton steps from a point near a solution, and otherwise the next global stage."""
        after = self._after_steps(state, end)
        if not self.may_decline:
            return after
        untouched = (state.outcome.rounds == 0) & (end.steps == state.outcome.steps)
        anew = state._replace(stage=jnp.int32(NEWTON), last_global=state.stage)
        return select(untouched & (end.code == Code.declined), anew, after)

    def _after_steps(self, state: State, end: Outcome) -> State:
        point, refuted = end.point, end.incumbent.feasible & (end.code == Code.infeasible)
        refuted &= not self.structure.affine
        reason = first_code((refuted, Code.stalled), otherwise=end.code)
        # An interior-point method tests the curvature only where it succeeds.
        tested = (reason == Code.success) | has(state.stage, Kind.lagrangian)
        state = state._replace(
            last_global=state.stage,
            current=point,
            minimum=(tested & ~has(state.stage, Variant.impatient)) | self.structure.convex,
            descended=state.descended | (reason == Code.stalled_inside),
        )
        state = self._with_verdict(state, end, reason)
        finish = ~is_proof(reason) & (point.residual < _SETTINGS.finish_within)
        solved = ~is_proof(reason) & (point.residual <= self.tol)
        stage = _stage(
            (finish & (~solved | self.polish) & (Kind.newton in self.kinds), NEWTON),
            (solved | (reason == Code.nonfinite), DONE),
            otherwise=self._next_global(state),
        )
        return state._replace(stage=stage)

    def _with_verdict(self, state: State, end: Outcome, reason: Array) -> State:
        """Weighs how a global run ended against the runs before it."""
        best = of_two_runs(self.structure, state.outcome.point, end.point, self.tol)
        # A point that is nearly a solution outweighs a later run's local claim that there is none.
        proof, far = is_proof(reason), ~is_nearly_solved(best, self.tol)
        upheld = (reason == Code.unbounded) | (proof & (far | self.structure.affine))
        # An earlier `infeasible` stands until a run comes near a solution or a feasible point.
        stands = (state.verdict == Code.infeasible) & ~proof & ~end.incumbent.feasible
        stands &= end.point.residual > _SETTINGS.near
        verdict = first_code(
            (stands, Code.infeasible), (proof & ~upheld, Code.stalled), otherwise=reason
        )
        outcome = end._replace(point=select(upheld, end.point, best))
        return state._replace(outcome=outcome, verdict=verdict)

    def needs_review(self, state: State, first_objective: Scalar) -> Array:
        """Whether a solve that ends here could do worse than a feasible start."""
        lost = exceeds(state.outcome, first_objective, self.tol) & (not self.structure.convex)
        return ~(state.outcome.point.residual <= self.tol) | lost

    def after_review(self, state: State, start: Point) -> State:
        """A feasible start refutes `infeasible`. A worse solution does not end the solve."""
        affine, local = self.structure.affine, not self.structure.convex
        # Nothing has tested the curvature at the start, so it is only a feasible point.
        start = _unsolved(is_nearly_solved(start, self.tol) & local, start)
        outcome = state.outcome._replace(incumbent=lower(state.outcome.incumbent, start))
        refuted = start.feasible & (state.verdict == Code.infeasible) & (not affine)
        verdict = first_code((refuted, Code.stalled), otherwise=state.verdict)
        state, best = state._replace(outcome=outcome, verdict=verdict), outcome.incumbent
        lost = start.feasible & exceeds(outcome, start.objective, self.tol) & local
        again = state._replace(
            stage=self._next_global(state),
            outcome=outcome._replace(point=best),
            current=best,
            minimum=jnp.asarray(False),
        )
        return select(lost & (outcome.point.residual <= self.tol), again, state)

    def conclude(self, state: State, max_steps: Array) -> Outcome:
        """The outcome of the whole solve, whether the plan is done or was cut short."""
        outcome, verdict = state.outcome, state.verdict
        cut_short = (state.stage != DONE) | outcome.is_spent(max_steps)
        unproved = first_code((cut_short, Code.max_steps), otherwise=Code.stalled)
        reason = jnp.where(is_proof(verdict) | (verdict == Code.unattained), verdict, unproved)
        point = to_return(self.structure, outcome, self.tol, is_proof(verdict))
        if Kind.barrier in self.kinds and not self.structure.affine:
            # If the barrier method found no feasible point, the constraints are degenerate at best.
            # The distance to them can then be the root of the violation.
            outside = ~has(state.last_global, Kind.newton) & ~outcome.incumbent.feasible
            rooted = jnp.maximum(point.residual, jnp.sqrt(point.residual))
            point = point._replace(residual=jnp.where(outside, rooted, point.residual))
        return outcome._replace(point=point, code=reason, cut_short=cut_short)
