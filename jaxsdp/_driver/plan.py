"""The plan of `Auto`: the transitions between its stages.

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
from .._solution import Code, code, first_code, is_proof
from .solver import static
from .stages import (
    Stage,
)
from .task import Outcome, Point, Task


class PlanSettings(Settings):
    newton_steps: int = 50  # they go on only while they contract, so this is seldom reached
    correction_steps: int = 10  # on the right stratum the rate is quadratic
    convex_steps: int = 100  # five times what most problems take
    slow_steps: int = 40
    fallback_steps: int = 60  # each is a whole minimisation
    matrix_free_steps: int = 25  # where that attempt works, it gains about a digit in each
    matrix_free_patience: int = 4
    finish_within: float = 1e-1  # from a larger residual, Newton steps seldom converge
    near: float = 1e-2  # a residual that may belong to a solution that is not quite reached
    least_f_scale: float = 1e-3  # of the unit of f: stands in for an objective of zero
    refinement: float = 10  # the coarse threshold of the correction over the fine one


SETTINGS = PlanSettings()


class State(NamedTuple):
    stage: Array  # the next to run
    last_global: Array  # the last global stage that ran; a Newton stage if none has
    outcome: Outcome  # with the best point of all the runs
    current: Point  # the best point of the last global run and the Newton steps after it
    verdict: Array  # how the last global run ended
    threshold: Scalar  # of the next correction
    gap: Scalar  # the smallest |λ| where the plain Newton steps ended
    minimum: Array  # the best point is no saddle, as far as is known
    descended: Array  # the barrier method has stopped gaining strictly inside the constraints
    slow: Array  # the last global run took many steps
    entered: Array  # and it found the first feasible point, so its units came from outside


class NewtonEnd(NamedTuple):
    """What the plan needs to know of a run of Newton steps."""

    outcome: Outcome
    gap: Scalar  # the smallest |λ| of g − Z
    threshold: Scalar  # below this, a λ may be tending to zero
    minimum: Array  # the curvature is known not to be negative


def _stage(*cases: tuple[ArrayLike, Stage | Array], otherwise: Stage | Array) -> Array:
    """The stage of the first condition that holds."""
    result = jnp.int32(otherwise)
    for condition, stage in reversed(cases):
        result = jnp.where(condition, jnp.int32(stage), result)
    return result


def _exceeds(outcome: Outcome, objective: Scalar, tol: Scalar) -> Array:
    """Whether its point is worse by more than a violation within the tolerance could explain."""
    f_scale = jnp.abs(objective) + SETTINGS.least_f_scale * jnp.minimum(outcome.start.f, 1)
    return outcome.point.objective > objective + jnp.sqrt(tol) * f_scale


def _unsolved(saddle: Array, point: Point) -> Point:
    return point._replace(residual=jnp.maximum(point.residual, saddle))


class Plan(eqx.Module):
    """Which methods a solve has, and what is known of its problem."""

    tol: Scalar
    affine: bool = static(False)
    convex: bool = static(False)  # by proof
    quadratic: bool = static(False)  # f is, or is linear
    has_newton: bool = static(False)
    has_matrix_free: bool = static(False)  # an attempt before the dense methods
    has_convex: bool = static(False)
    has_barrier: bool = static(False)
    has_fallback: bool = static(False)
    can_enlarge: bool = static(False)  # some blocks are affine, and others are not
    newton_first: bool = static(False)
    polish: bool = static(True)  # Newton steps are cheap enough to follow a global success
    warm: bool = static(False)  # g is affine, and the start has multipliers

    @classmethod
    def of(cls, task: Task, **choices: bool) -> "Plan":
        structure = task.problem.structure
        known = structure.affine, structure.convex, structure.degree <= 2
        return cls(task.tol, *known, can_enlarge=bool(enlargeable(task.problem).any()), **choices)

    @property
    def may_decline(self) -> bool:
        """Whether the predictor-corrector comes first, and can leave that place to Newton steps."""
        first = not (self.newton_first or self.has_matrix_free)
        return self.has_newton and self.has_convex and first

    def start(self, blank: Outcome) -> State:
        """Newton steps if they have a chance, and otherwise the first global stage."""
        zero, no, newton = jnp.zeros_like(self.tol), jnp.asarray(False), jnp.int32(Stage.newton)
        running = code(Code.running)
        state = State(newton, newton, blank, blank.point, running, zero, zero, no, no, no, no)
        if self.newton_first:
            return state
        return state._replace(stage=self.next_global(state))

    def next_global(self, state: State) -> Array:
        """The first global stage that has not run and could still help, or `done`."""
        infeasible = state.verdict == Code.infeasible
        # Only the barrier method jams in a way that new units can cure.
        resume = ~infeasible & self.has_barrier
        # So slow an approach shows that no solution is attained, and another start would repeat it.
        crept = self._is_nearly_solved(state.current) & state.slow
        # A descent that has ended would only be repeated, or be undone at a boundary point.
        may_restart = ~state.descended
        unresumed = (state.last_global == Stage.restart) | state.entered
        # A point that is nearly a solution does not show that the constraints can be met.
        never_feasible = ~state.outcome.incumbent.feasible
        outside = never_feasible & ~self._is_nearly_solved(state.outcome.point)
        useful = {
            Stage.matrix_free: self.has_matrix_free,
            Stage.warm_convex: self.has_convex and self.warm,
            Stage.convex: self.has_convex,
            Stage.feasibility: never_feasible & ~crept & self.has_convex,
            Stage.convex_again: ~crept & (self.has_convex and self.quadratic),
            Stage.barrier: self.has_barrier,
            Stage.barrier_resumed: resume,
            Stage.restart: may_restart & self.has_barrier,
            Stage.restart_resumed: resume & unresumed,
            Stage.far_restart: may_restart & outside & (self.has_barrier and self.can_enlarge),
            Stage.far_restart_resumed: resume & (state.last_global == Stage.far_restart),
            Stage.fallback: may_restart & self.has_fallback,
        }
        # Where the constraints are affine, a local minimum of the violation is a global one.
        settled = (state.verdict == Code.unbounded) | (infeasible & self.affine)
        settled |= state.verdict == Code.unattained
        untried = (((state.last_global < stage) & helps, stage) for stage, helps in useful.items())
        return _stage((settled, Stage.done), *untried, otherwise=Stage.done)

    def after_newton(self, state: State, end: NewtonEnd) -> State:
        """Done at a settled minimum; a correction beside a kink; and otherwise a global stage."""
        first, plain = state.outcome.rounds == 0, state.stage == Stage.newton
        # A stationary point that has not passed the test of curvature is no solution.
        saddle = (end.outcome.point.residual <= self.tol) & ~end.minimum & ~state.minimum
        end = end._replace(outcome=self._refuted(saddle, end.outcome))
        state = state._replace(
            outcome=self._refuted(saddle, state.outcome), current=_unsolved(saddle, state.current)
        )
        point, reason = end.outcome.point, end.outcome.code
        state = state._replace(
            outcome=self._with_best(state, end.outcome),
            current=select(point.is_as_good_as(state.current, self.tol), point, state.current),
            threshold=jnp.where(plain, end.threshold, state.threshold / SETTINGS.refinement),
            gap=jnp.where(plain, end.gap, state.gap),
            minimum=state.minimum | (end.minimum & (point.residual <= self.tol)),
        )
        correct = self._correction_may_help(state, first)
        solved = state.minimum & (state.current.residual <= self.tol)
        stage = _stage(
            ((reason == Code.success) | (first & (reason == Code.nonfinite)), Stage.done),
            (correct & plain, Stage.coarse_correction),
            (correct, Stage.fine_correction),
            (solved, Stage.done),
            otherwise=self.next_global(state),
        )
        return state._replace(stage=stage)

    def after_global(self, state: State, end: Outcome) -> State:
        """Newton steps from a point near a solution, and otherwise the next global stage."""
        after = self._after_steps(state, end)
        if not self.may_decline:
            return after
        # The first stage took no step, since f is not convex or the start is nearly a solution.
        declined = (state.outcome.rounds == 0) & (end.steps == state.outcome.steps)
        declined &= end.code == Code.stalled
        anew = state._replace(stage=jnp.int32(Stage.newton), last_global=state.stage)
        return select(declined, anew, after)

    def _after_steps(self, state: State, end: Outcome) -> State:
        point, refuted = end.point, end.incumbent.feasible & (end.code == Code.infeasible)
        refuted &= not self.affine
        reason = first_code((refuted, Code.stalled), otherwise=end.code)
        slow = end.steps - state.outcome.steps > SETTINGS.slow_steps
        ended = reason == Code.stalled_inside
        entered = end.incumbent.feasible & ~state.outcome.incumbent.feasible
        state = state._replace(slow=slow, entered=entered, descended=state.descended | ended)
        state = self._with_verdict(state, end, reason)
        # An interior-point method tests the curvature only where it succeeds.
        tested = (reason == Code.success) & (state.stage != Stage.matrix_free)
        minimum = tested | (state.stage == Stage.fallback) | self.convex
        state = state._replace(last_global=state.stage, current=point, minimum=minimum)
        finish = ~is_proof(reason) & (point.residual < SETTINGS.finish_within) & self.has_newton
        solved = ~is_proof(reason) & (point.residual <= self.tol)
        stage = _stage(
            (finish & (~solved | self.polish), Stage.newton),
            (solved | (reason == Code.nonfinite), Stage.done),
            otherwise=self.next_global(state),
        )
        return state._replace(stage=stage)

    def needs_review(self, state: State, first_objective: Scalar) -> Array:
        """Whether a solve that ends here could do worse than a feasible start."""
        point = state.outcome.point
        lost = _exceeds(state.outcome, first_objective, self.tol) & (not self.convex)
        return ~(point.residual <= self.tol) | lost

    def after_review(self, state: State, start: Point) -> State:
        """A feasible start refutes `infeasible`. A worse solution does not end the solve."""
        # Nothing has tested the curvature at the start, so it is only a feasible point.
        start = _unsolved(self._is_nearly_solved(start) & (not self.convex), start)
        outcome = state.outcome._replace(incumbent=state.outcome.incumbent.or_lower(start))
        refuted = start.feasible & (state.verdict == Code.infeasible) & (not self.affine)
        verdict = first_code((refuted, Code.stalled), otherwise=state.verdict)
        state, best = state._replace(outcome=outcome, verdict=verdict), outcome.incumbent
        lost = start.feasible & _exceeds(outcome, start.objective, self.tol) & (not self.convex)
        again = state._replace(
            stage=self.next_global(state),
            outcome=outcome._replace(point=best),
            current=best,
            minimum=jnp.asarray(False),
        )
        return select(lost & (outcome.point.residual <= self.tol), again, state)

    def conclude(self, state: State, max_steps: Array) -> Outcome:
        """The outcome of the whole solve, whether the plan is done or was cut short."""
        outcome, verdict = state.outcome, state.verdict
        cut_short = (state.stage != Stage.done) | outcome.is_spent(max_steps)
        unproved = first_code((cut_short, Code.max_steps), otherwise=Code.stalled)
        reason = jnp.where(is_proof(verdict) | (verdict == Code.unattained), verdict, unproved)
        stands = is_proof(verdict) | self._rivals_incumbent(outcome) | ~outcome.incumbent.feasible
        point = select(stands, outcome.point, outcome.incumbent)
        if self.has_barrier and not self.affine:
            # If the barrier method found no feasible point, the constraints are degenerate at best.
            # The distance to them can then be the root of the violation.
            outside = (state.last_global >= Stage.barrier) & ~outcome.incumbent.feasible
            rooted = jnp.maximum(point.residual, jnp.sqrt(point.residual))
            point = point._replace(residual=jnp.where(outside, rooted, point.residual))
        return outcome._replace(point=point, code=reason, cut_short=cut_short)

    def _rivals_incumbent(self, outcome: Outcome) -> Array:
        """A near solution has a derivative, so on affine g it may even be a little outside."""
        point = outcome.point
        as_low = ~_exceeds(outcome, outcome.incumbent.objective, self.tol) | self.convex
        near = self._is_nearly_solved(point) & as_low & (point.feasible | self.affine)
        return near | (point.residual <= self.tol)

    def _refuted(self, saddle: Array, outcome: Outcome) -> Outcome:
        point, incumbent = (_unsolved(saddle, own) for own in (outcome.point, outcome.incumbent))
        return outcome._replace(point=point, incumbent=incumbent)

    def _is_nearly_solved(self, point: Point) -> Array:
        return point.residual <= self.tol**0.5

    def _with_best(self, state: State, outcome: Outcome) -> Outcome:
        """A feasible point near a solution gives way only to another, or to a solution."""
        best, new = state.outcome.point, outcome.point
        holds = best.feasible & self._is_nearly_solved(best) & (not self.affine)
        holds &= ~new.feasible & ~(new.residual <= self.tol)
        better = new.is_as_good_as(best, self.tol) & ~holds
        return outcome._replace(point=select(better, new, best))

    def _correction_may_help(self, state: State, first: Array) -> Array:
        """The threshold must lie between the values that tend to zero and those that do not."""
        near = state.current.residual <= jnp.where(first, self.tol**0.5, SETTINGS.near)
        return near & (state.gap <= state.threshold) & (state.stage != Stage.fine_correction)

    def _with_verdict(self, state: State, outcome: Outcome, reason: Array) -> State:
        """Weighs how a global run ended against the runs before it."""
        best, proof = self._with_best(state, outcome), is_proof(reason)
        # A point that is nearly a solution outweighs a later run's local claim that there is none.
        upheld = (reason == Code.unbounded) | (
            proof & (~self._is_nearly_solved(best.point) | self.affine)
        )
        # An earlier `infeasible` stands until a run comes near a solution or a feasible point.
        stands = (state.verdict == Code.infeasible) & ~proof & ~outcome.incumbent.feasible
        stands &= outcome.point.residual > SETTINGS.near
        verdict = first_code(
            (stands, Code.infeasible), (proof & ~upheld, Code.stalled), otherwise=reason
        )
        point = select(upheld, outcome.point, best.point)
        return state._replace(outcome=best._replace(point=point), verdict=verdict)
