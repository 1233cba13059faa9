"""Mehrotra's predictor-corrector with Nesterov–Todd scaling, for linear f and affine g.

The slack S is an unknown of its own, so the start need not be feasible. Equalities take proximal
multiplier steps with the weight 1/δ, which makes redundant ones harmless.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._base.control import select
from ..._base.numerics import Packed, Scalar, Unknowns, epsilon, largest
from ..._base.settings import Settings, by_precision
from ..._kkt.certificates import is_ray
from ..._linear.dense import cholesky_solve
from ..._linear.interior import interior_factor, with_ridge
from ..._model.problem import Problem
from ..._solution import Code, Phase, code, first_code
from ..method import Iterate, Method
from ..progress import Progress
from .boundary import pair_roots, relative_spectrum, step_to_boundary


class _Settings(Settings):
    start: float = 1e3  # S and Z start this far inside: too small costs many steps, too large few
    second_start: float = 1e2  # a nearer one meets other rounding errors
    delta_share: float = 1e-3  # δ follows μ, so the equalities hold as the gap closes
    least_delta: float = by_precision(1e-11, 1e-5)  # the system's condition is about 1/δ
    most_delta: float = 1e-4
    damping: float = 1e-5  # with no dual interior S would grow until rounding ends the solve
    passes: int = 3  # of refinement in the corrector; the predictor needs only one
    fraction: float = 0.9  # of the way to the boundary, after a predictor that was blocked at once
    more_fraction: float = 0.09  # and this much more after one that was not
    feasible: float = by_precision(1e-8, 1e-4)  # the violation of a point that starts a ray
    gain: float = 0.9  # of the residual, for a step to count as progress
    patience: int = 6
    watch_below: float = 1e-3  # far from a solution the residual may well rise
    lost_below: float = 1e-5  # a residual that was this small, and has risen
    lost_by: float = 1e2  # by this factor, is governed by rounding


class _State(NamedTuple):
    x: Unknowns
    slack: Packed
    dual: Packed
    mu: Scalar
    has_ray: Array  # f falls along a ray, so all that is left is to find a feasible point
    frozen: Array  # the unknowns that repeat others
    search: Array  # for those, in the next step
    verdict: Array
    progress: Progress  # of the residual


class _Predictor(NamedTuple):
    """The affine-scaling changes of S and Z, in the frame, and what they achieve."""

    ds: Packed
    dz: Packed
    reach: Scalar  # the shorter of their two lengths
    ratio: Scalar  # of the gap at their ends to the gap now


class _System:
    """The Newton system at an iterate, factored, in the frame where S and Z are both diag(λ)."""

    def __init__(self, problem: Problem, state: _State):
        self.settings, self.state = _Settings.of(problem.dtype), state
        self.cone = cone = problem.cone
        self.model = problem.linearize(state.x)
        self.frame = cone.nesterov_todd(state.slack, state.dual)
        self.values = jnp.where(cone.equal_values, 0, self.frame.values)
        self.point, self.degree = cone.embed(self.values), max(cone.degree, 1)
        self.mu = self.point @ self.point / self.degree
        delta = self.settings.delta_share * self.mu
        delta = jnp.clip(delta, self.settings.least_delta, self.settings.most_delta)
        self.weights = jnp.where(cone.equal, 1 / delta, 1)
        self.lower, self.frozen = interior_factor(
            problem, self.model, self.frame, self.weights, state.frozen, state.search
        )
        self.cautious = with_ridge(self.lower)
        self.violation = self.model.g - state.slack

    def _direction(self, target: Packed, goal: Scalar, passes: int) -> tuple[Unknowns, Packed]:
        """dx and dZ, in the frame, with dS + dZ = target; later passes refine the first."""
        state, model, frame = self.state, self.model, self.frame
        cost = self.settings.damping * jnp.minimum(goal, 1) * self.cone.identity(goal)
        damped = state.dual - cost

        def refine(index: Array, carry: tuple) -> tuple:
            dx, dz = carry
            error = model.pull(damped + frame.unrotate(dz)) - ~state.has_ray * model.gradient
            change = cholesky_solve(jnp.where(index > 0, self.cautious, self.lower), error)
            return dx + change, dz - self.weights * frame.rotate(model.push(change))

        start = jnp.zeros_like(state.x), self.weights * (target - frame.rotate(self.violation))
        return jax.lax.fori_loop(0, passes, refine, start)

    def _spectrum(self, change: Packed) -> Array:
        return relative_spectrum(self.cone, change, pair_roots(self.cone, self.frame.values))

    def _lowest(self, spectrum: Array) -> Scalar:
        return jnp.min(jnp.where(self.cone.equal_values, 0, spectrum), initial=0.0)

    def predictor(self) -> _Predictor:
        """The step towards μ = 0. Since dS + dZ = −λ, one spectrum gives both lengths."""
        point = self.point
        dz = jnp.where(self.cone.equal, 0, self._direction(-point, 0 * self.mu, 1)[1])
        ds, spectrum = -point - dz, self._spectrum(dz)
        primal, dual = (step_to_boundary(self._lowest(s), 1.0) for s in (-1 - spectrum, spectrum))
        ratio = (point + primal * ds) @ (point + dual * dz) / (self.degree * self.mu)
        return _Predictor(ds, dz, jnp.minimum(primal, dual), jnp.clip(ratio, 0, 1))

    def corrector(self, predictor: _Predictor, goal: Scalar) -> tuple[Unknowns, Packed, Packed]:
        """dx, dS and dZ with λ∘(dS + dZ) = goal − λ² − dS′∘dZ′, for the predictor's dS′, dZ′."""
        cone = self.cone
        right = cone.embed(goal - self.values**2) - cone.product(predictor.ds, predictor.dz)
        target = jnp.where(cone.equal, 0, 2 * right / jnp.add(*cone.pairs(self.frame.values)))
        dx, dz = self._direction(target, goal, self.settings.passes)
        return dx, target - dz, dz

    def lengths(self, ds: Packed, dz: Packed, reach: Scalar) -> Array:
        """The primal and the dual length."""
        lows = jax.vmap(lambda change: self._lowest(self._spectrum(change)))(jnp.stack([ds, dz]))
        return step_to_boundary(lows, self.settings.fraction + self.settings.more_fraction * reach)

    def moved(self, dx: Unknowns, dz: Packed, primal: Scalar, dual: Scalar) -> _State:
        state, ds = self.state, self.model.push(dx) + self.violation
        return state._replace(
            x=state.x + primal * dx,
            slack=state.slack + primal * jnp.where(self.cone.equal, 0, ds),
            dual=state.dual + dual * self.frame.unrotate(dz),
            mu=self.mu,
            frozen=self.frozen,
            search=jnp.asarray(False),
        )

    def is_feasible_after(self, primal: Scalar) -> Array:
        tolerance = self.settings.feasible
        equalities = largest(jnp.where(self.cone.equal, self.violation, 0))
        return ((1 - primal) * largest(self.violation) <= tolerance) & (
            equalities <= tolerance**0.5
        )


def _centering(predictor: _Predictor) -> Scalar:
    """Mehrotra's σ = ratio³, with the exponent max(1, 3α²) of SDPT3 after a short predictor."""
    return predictor.ratio ** jnp.maximum(1, 3 * predictor.reach**2)


@dataclasses.dataclass(frozen=True)
class PredictorCorrector(Method):
    again: Array  # this is a second try

    def init(self, problem: Problem, x: Unknowns, dual: Packed) -> _State:
        settings, identity = _Settings.of(x.dtype), problem.cone.identity(x)
        start = jnp.where(self.again, settings.second_start, settings.start).astype(x.dtype)
        size = start * jnp.maximum(largest(problem.evaluate(x)[1]), 1)
        slack, dual = size * identity, start * identity
        progress = Progress.at(jnp.full_like(size, jnp.inf))
        no, running = jnp.asarray(False), code(Code.running)
        # If f tells two such unknowns apart, it is unbounded, and the second try shows that.
        frozen, search = jnp.zeros(len(x), bool), ~self.again
        return _State(x, slack, dual, start * size, no, frozen, search, running, progress)

    def step(self, problem: Problem, state: _State) -> _State:
        system = _System(problem, state)
        predictor = system.predictor()
        dx, ds, dz = system.corrector(predictor, _centering(predictor) * system.mu)
        primal, dual = system.lengths(ds, dz, predictor.reach)
        after = system.moved(dx, dz, primal, dual)
        return self._certified(problem, after, system.is_feasible_after(primal))

    def _certified(self, problem: Problem, state: _State, feasible: Array) -> _State:
        """Looks for a ray along which f falls. That needs a feasible point to start at."""
        found = is_ray(problem, state.x, state.slack)
        # A slack or a multiplier that rounding has pushed out of its cone must not be judged.
        barriers = jax.vmap(problem.cone.log_det)(jnp.stack([state.slack, state.dual]))
        x = jnp.where(jnp.isfinite(jnp.sum(barriers)) | found, state.x, jnp.nan)
        ray = state.has_ray | found
        verdict = first_code((ray & feasible, Code.unbounded))
        restart = ray & ~state.has_ray & (verdict == Code.running)
        afresh = self.init(problem, jnp.zeros_like(x), state.dual)._replace(has_ray=restart)
        return select(restart, afresh, state._replace(x=x, verdict=verdict))

    def iterate(self, state: _State) -> Iterate:
        return Iterate(state.x, state.dual, state.slack, Phase.interior_point, {"mu": state.mu})

    def terminate(self, state: _State, residual: Scalar, tol: Scalar) -> tuple[Array, _State]:
        settings, least = _Settings.of(residual.dtype), state.progress.least
        watched = (least < settings.watch_below) | (state.mu < epsilon(residual.dtype))
        progress = state.progress.after(residual, settings.gain, watched)
        lost = (least < settings.lost_below) & (residual > settings.lost_by * least)
        reason = first_code(
            (residual <= tol, Code.success),
            (progress.has_stalled(settings.patience) | lost, Code.stalled),
            otherwise=state.verdict,
        )
        return reason, state._replace(progress=progress)
