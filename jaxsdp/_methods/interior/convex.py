"""Mehrotra's predictor-corrector with Nesterov–Todd scaling, for convex f and affine g.

The slack S is an unknown of its own, so the start need not be feasible. Equalities take proximal
multiplier steps with the weight 1/δ, which makes redundant ones harmless. The method stops where it
finds that f is not convex.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._base.numerics import Packed, Scalar, Unknowns, epsilon
from ..._jax.control import select, when, when_cheap
from ..._kkt.certificates import has_ray, may_be_ray
from ..._linear.interior import Memory
from ..._linear.jacobian import StoredJacobian
from ..._linear.sides import InUnknowns, smaller_side
from ..._model.problem import Problem
from ..._solution import Code, Phase, code, first_code
from ..method import Iterate, Method
from ..progress import Progress
from .convex_settings import ConvexSettings
from .convex_start import cold_start, first_pair
from .convex_step import Direction, Lead, State, Step


class _Curvature(NamedTuple):
    hessian: Any  # in the form of the side
    convex: Array


def _curvature(problem: Problem, x: Unknowns) -> _Curvature:
    if problem.structure.linear:
        return _Curvature(None, jnp.asarray(True))
    side = smaller_side(problem.structure)
    return _Curvature(*side.curvature(problem, x, ConvexSettings.of(x.dtype).concave))


def needs_barrier(problem: Problem) -> bool:
    """Whether the predictor-corrector may have to hand over."""
    return not (problem.structure.convex and suits_convex(problem))


def suits_convex(problem: Problem) -> bool:
    """With no cone there is no μ, and the barrier method's line search serves a curved f better."""
    structure = problem.structure
    return structure.linear or (structure.affine and problem.cone.degree > 0)


class PredictorCorrector(Method):
    """Holds what is constant in a scaled problem.

    `again` marks a second try, and `warm` a start with multipliers. As the `first` method of a
    solve, it takes no step from a start that Newton steps would finish at once. If it is `probing`,
    it leaves f out, which lets Z become a proof that no point is feasible.
    """

    def __init__(
        self, problem: Problem, again: Array, warm: Array | None, first: Array, probing: Array
    ):
        self._first, self._probing = first, probing
        self._jacobian, self._again, self._warm = StoredJacobian.of(problem), again, warm
        self._curvature = functools.partial(_curvature, problem)
        if problem.structure.degree <= 2:
            constant = _curvature(problem, jnp.zeros(problem.size, problem.dtype))
            self._curvature = lambda x: constant

    def _state(self, problem: Problem, x: Unknowns, slack: Packed, dual: Packed) -> State:
        mu, no = slack @ dual / max(problem.cone.degree, 1), jnp.asarray(False)
        size = smaller_side(problem.structure).shape(problem.structure)[0]
        search = ~no if self._warm is None else ~self._warm
        return State(
            x,
            slack,
            dual,
            mu,
            gap=jnp.zeros_like(mu),
            converges_fast=no,
            ambiguous=no,
            surprise=jnp.zeros_like(mu),
            has_ray=no,
            lead=Lead(no, jnp.zeros_like(x), no),
            memory=Memory(jnp.zeros(size, bool), search & (problem.structure.degree <= 2), no),
            grazed=no,
            restarts=jnp.int32(0),
            moved=no,
            verdict=code(Code.running),
            progress=Progress.at(jnp.full_like(mu, jnp.inf)),
        )

    def init(self, problem: Problem, x: Unknowns, dual: Packed) -> State:
        model = problem.linearize(x)
        (slack, dual), error = first_pair(problem, model, dual, self._again, self._warm)
        near = self._first & (error < ConvexSettings.of(x.dtype).small)
        finite = jnp.isfinite(model.f + jnp.sum(model.gradient) + jnp.sum(model.g))
        gap = jnp.where(finite, slack @ dual / (1 + jnp.abs(model.f)), 0)
        verdict = first_code((near, Code.declined))
        return self._state(problem, x, slack, dual)._replace(gap=gap, verdict=verdict)

    def step(self, problem: Problem, state: State) -> State:
        hessian, convex = self._curvature(state.x)
        weight = ~(state.has_ray | self._probing)
        hessian = None if hessian is None else hessian * weight
        step = Step(problem, state, self._jacobian, hessian, weight, self._again)
        predictor = step.predictor()
        goal = step.centering(predictor)
        guess = step.better_guess(predictor, goal, trust=~self._again)
        direction, surprise = step.within_model(step.corrector(guess, goal))
        after = step.moved(direction, surprise)
        inside = _is_interior(problem, after)
        if problem.structure.degree <= 2:
            after = self._with_lead(step, direction, after)
        if problem.blocks is not None and problem.structure.degree <= 2:
            after = step.unjammed(direction, after)
        refactor = ~direction.accurate & ~state.memory.careful
        recentre = ~inside & ~refactor & ~state.grazed
        retry = refactor | recentre
        concave, stuck = ~convex & weight, ~inside & ~retry
        unmoved = state._replace(
            memory=direction.memory._replace(careful=refactor | state.memory.careful),
            grazed=state.grazed | recentre,
            moved=jnp.asarray(False),
            converges_fast=jnp.asarray(False),
            verdict=first_code((concave, Code.declined), (stuck, Code.stalled)),
        )
        return select(retry | concave | stuck, unmoved, after)

    def _with_lead(self, step: Step, direction: Direction, after: State) -> State:
        """A ray may lie along a long move, or else between repeated unknowns."""
        move, slope = after.x - step.state.x, direction.null_slope
        long, sloped = may_be_ray(step.model.gradient @ move), jnp.any(slope != 0)
        if isinstance(step.side, InUnknowns):
            move = when_cheap(sloped & ~long, lambda _: step.system.null_vector(slope), move)
        wanted = after.has_ray | (step.weight & (long | sloped))
        return after._replace(lead=Lead(wanted, move, step.is_feasible_after(direction.lengths[0])))

    def reviewed(self, problem: Problem, state: State) -> State:
        if problem.structure.degree > 2:
            return state
        state = when(state.lead.wanted, functools.partial(self._certified, problem), state)
        return state._replace(lead=state.lead._replace(wanted=jnp.asarray(False)))

    def _certified(self, problem: Problem, state: State) -> State:
        """Whether the lead, or x itself, is along a ray. That needs a feasible point to start at.

        The search for one begins afresh, since far along the ray rounding hides the constraints.
        """
        proved = state.has_ray & state.lead.feasible
        verdict = first_code((proved, Code.unbounded), otherwise=state.verdict)
        restart = ~state.has_ray & has_ray(problem, jnp.stack([state.lead.move, state.x]))
        origin = jnp.zeros_like(state.x)
        pair = cold_start(problem, problem.evaluate(origin)[1], self._again)
        afresh = self._state(problem, origin, *pair)._replace(has_ray=restart, moved=state.moved)
        return select(restart, afresh, state._replace(verdict=verdict))

    def iterate(self, state: State) -> Iterate:
        iterate = Iterate(state.x, state.dual, state.slack, Phase.interior_point, {"mu": state.mu})
        return iterate._replace(moved=state.moved)

    def is_remote(self, state: State, tol: Scalar) -> Array:
        settings = ConvexSettings.of(tol.dtype)
        least = jnp.where(
            state.converges_fast, settings.unfinished * tol, settings.remote * jnp.sqrt(tol)
        )
        wide = (state.gap > least) & jnp.isfinite(state.gap)
        return wide & (state.verdict == Code.running) & ~state.lead.wanted

    def terminate(self, state: State, residual: Scalar, tol: Scalar) -> tuple[Array, State]:
        settings, least = ConvexSettings.of(residual.dtype), state.progress.least
        watched = (least < settings.watch_below) | (state.mu < epsilon(residual.dtype))
        progress = state.progress.after(residual, settings.gain, watched & state.moved)
        solved = (residual <= tol) & state.moved  # only a step tests the curvature
        reason = first_code(
            (solved & ~state.ambiguous, Code.success),
            (progress.has_stalled(settings.patience), Code.stalled),
            otherwise=state.verdict,
        )
        return reason, state._replace(progress=progress)


def _is_interior(problem: Problem, state: State) -> Array:
    """A slack or a multiplier that rounding has pushed out of its cone must not be judged."""
    barriers = jax.vmap(problem.cone.log_det)(jnp.stack([state.slack, state.dual]))
    return jnp.isfinite(jnp.sum(barriers) + jnp.sum(state.x))
