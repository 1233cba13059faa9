"""Stabilised semismooth Newton steps: the first and last stages of `Auto`.

Full steps are taken for as long as ‖F‖ contracts and the Newton matrix is positive definite. With
a threshold, each step ends with the correction, and so moves along a stratum.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._base.numerics import Packed, Scalar, Unknowns, epsilon, largest, norm, probes
from .._base.settings import Settings, by_precision
from .._jax.control import select, when
from .._kkt.geometry import Pair, pair_at, pair_from_dual
from .._linear.stabilized import StabilizedSystem, Systems
from .._model.problem import Problem
from .._solution import Code, first_code
from .method import Iterate, Method
from .progress import Progress


class _Settings(Settings):
    contraction: float = 0.8  # of ‖F‖, for a step to count as progress
    hasty_contraction: float = 0.1  # a polish is worth only a fast rate
    patience: int = 3  # steps in a row that do not contract: the active set may still be changing
    growth: float = 1e3  # a step that multiplies ‖F‖ by more has left the region of convergence
    extra_steps: int = 3  # past the tolerance, for x to settle
    exacting: float = 1e-4  # of tol: the error of an x that may be far from the origin
    stabilizer_share: float = 0.01  # σ follows ‖F‖, which keeps the rate quadratic
    most_stabilizer: float = by_precision(1e-4, 1e-2)  # a larger one only damps the step
    shift_share: float = 0.01  # of σ, added to ∇²L for directions that nothing depends on
    near: float = by_precision(1e-3, 1e-1)  # ‖F‖ of a pair that may be a solution as it stands
    remote: float = 10  # times √tol: with a larger ‖F‖, a point is not even `inaccurate`
    kink_margin: float = 4  # over ‖F‖^⅓, whose constant depends on the problem
    least_forcing: float = 1e-5  # of ‖F‖: otherwise an iterative solve leaves about ‖F‖²
    curvature_error: float = 10  # times ‖F‖: less negative curvature counts as none
    inspection_accuracy: float = 1e-3  # enough iterations to meet a negative direction


def kink_threshold(size: Scalar) -> Scalar:
    """Beside a kink, ‖F‖ can be the cube of the error: values below this may be tending to zero."""
    return _Settings.of(size.dtype).kink_margin * jnp.maximum(size, epsilon(size.dtype)) ** (1 / 3)


class NewtonState(NamedTuple):
    pair: Pair
    progress: Progress  # of ‖F‖
    extra: Array  # the steps since the tolerance was met
    error: Scalar  # an estimate of the distance from x to its limit
    stabilizer: Scalar
    minimum: Array  # the curvature is known not to be negative
    inspect: Array  # the next step only tests the curvature
    moved: Array
    shown: tuple[Packed, Packed]  # the slack and the multiplier that are judged


def _direction(system: StabilizedSystem, pair: Pair, inspect: Array) -> tuple:
    """The changes of x and Z, and whether the matrix is definite. An inspection solves noise."""
    settings, size = _Settings.of(pair.x.dtype), pair.size
    a = system.model.vjp(pair.feasibility) - pair.stationarity
    b = -system.root * pair.frame.rotate(pair.feasibility)
    a = jnp.where(inspect, probes(1, len(a))[0], a)
    goal = size * jnp.clip(size, settings.least_forcing, settings.forcing) * settings.forcing
    goal = jnp.where(inspect, settings.inspection_accuracy, goal)
    v, y, definite = system.solve(a, b, goal)

    def refined(change: tuple[Unknowns, Packed]) -> tuple[Unknowns, Packed]:
        first, second = jax.tree.map(jnp.subtract, (a, b), system.apply(*change))
        return jax.tree.map(
            jnp.add, change, system.solve(first, second, goal * settings.least_forcing)[:2]
        )

    if system.problem.structure.may_all_be_active:
        v, y = when(_is_affine_at(pair), refined, (v, y))
    return v, pair.frame.unrotate(system.root * y), definite


def _is_affine_at(pair: Pair) -> Array:
    """For a linear problem, whether F is: a step with no error from σ then ends the solve."""
    return jnp.all(pair.frame.signed < 0)


def _remaining_error(before: Pair, after: Pair, v: Unknowns) -> Scalar:
    """The next step's length at this rate; unknown while a value may be tending to zero."""
    settings, magnitudes = _Settings.of(v.dtype), jnp.abs(after.frame.signed)
    rate = jnp.minimum(after.size / before.size, 1)
    doubtful = (magnitudes > settings.small**2) & (magnitudes <= kink_threshold(after.size))
    return jnp.where(jnp.any(doubtful), jnp.inf, norm(v) * rate)


def _in_cones(problem: Problem, x: Unknowns, dual: Packed) -> tuple[Packed, Packed]:
    """Π(g) and Π(Z). For an interior-point solution, the parts of g − Z have half the digits."""
    of_slack, of_dual = map(problem.cone.decompose, (problem.evaluate(x)[1], -dual))
    return of_slack.positive_part(), of_dual.negative_part()


@dataclasses.dataclass(frozen=True)
class StabilizedNewton(Method):
    systems: Systems
    threshold: Scalar
    phase: Array
    trusted: Array  # the start comes from a descent method, so its curvature needs no test
    hasty: Array  # the start is a solution already, so a step that does not contract is the last
    exacting: Array  # x may be far from the origin, where a relative error says little
    start_f_unit: Scalar  # the unit of f at the start of the solve, in the units of this run
    given: Array | None  # the start is the user's pair; None if it never is
    opening: Array | None  # the solve of a convex problem begins here; None if none ever does

    def _first_pair(self, problem: Problem, x: Unknowns, dual: Packed) -> Pair:
        """Takes the active constraints from g − κZ, where κ brings ∇f up to about one.

        Beside a pole, the curvature of f sets its unit and leaves every multiplier tiny. The
        slack that an interior-point method leaves in an active row could then outweigh it.
        """
        if problem.structure.degree <= 2:
            return pair_from_dual(problem, x, dual, self.threshold)
        slope = largest(problem.linearize(x).gradient)
        force = jnp.minimum(jnp.maximum(slope, self.start_f_unit), 1)
        frame = pair_from_dual(problem, x, dual / force, self.threshold).frame
        values = frame.values * jnp.where(frame.signed < 0, force, 1)
        return pair_at(problem, x, frame.with_values(values))

    def init(self, problem: Problem, x: Unknowns, dual: Packed) -> NewtonState:
        if problem.structure.linear:
            # With no curvature and no multipliers, the first step can only be a least-squares
            # one: it takes every constraint as active.
            guess = problem.evaluate(x)[1] + problem.cone.identity(x)
            dual = jnp.where(jnp.any(dual != 0), dual, guess)
        pair = self._first_pair(problem, x, dual)
        zero, no = jnp.zeros((), x.dtype), jnp.asarray(False)
        minimum, progress = self.trusted | problem.structure.convex, Progress.at(pair.size)
        shown = pair.slack, pair.projected_dual
        if self.given is not None:
            near = self.given & (pair.size < _Settings.of(x.dtype).near)
            shown = when(near, lambda _: _in_cones(problem, x, dual), shown)
        sigma = zero + jnp.nan
        error = jnp.where(self.exacting, pair.size, 0)
        return NewtonState(pair, progress, jnp.int32(0), error, sigma, minimum, no, no, shown)

    def _system(
        self, problem: Problem, pair: Pair, sigma: Scalar, inspect: Array
    ) -> StabilizedSystem:
        settings = _Settings.of(problem.dtype)
        limits = settings.curvature_rounding, settings.curvature_visible
        noise = jnp.clip(settings.curvature_error * pair.size, *limits)
        shift = jnp.where(inspect, noise, settings.shift_share * sigma)
        # A constraint that is active with no multiplier does not hide negative curvature.
        slopes = pair.frame.corrected(inspect * settings.small).slopes(inspect.astype(sigma.dtype))
        point = pair.x, pair.projected_dual
        return self.systems(problem, point, pair.frame, slopes, sigma, shift)

    def step(self, problem: Problem, state: NewtonState) -> NewtonState:
        settings, pair, inspect = _Settings.of(problem.dtype), state.pair, state.inspect
        exact = problem.structure.may_all_be_active & _is_affine_at(pair)
        sigma = jnp.where(exact, 0, settings.stabilizer_share * pair.size)
        sigma = jnp.clip(sigma, settings.stabilizer, settings.most_stabilizer)
        system = self._system(problem, pair, sigma, inspect)
        v, dz, definite = _direction(system, pair, inspect)
        after = pair_from_dual(problem, pair.x + v, pair.projected_dual + dz, self.threshold)

        moved = ~inspect & definite & (after.size < settings.growth * state.progress.least)
        contraction = jnp.where(self.hasty, settings.hasty_contraction, settings.contraction)
        progress = state.progress.after(after.size, contraction)
        known = self.trusted | problem.structure.convex
        return state._replace(
            pair=select(moved, after, pair),
            progress=select(moved, progress, state.progress.abandoned()),
            error=jnp.where(moved, _remaining_error(pair, after, v), state.error),
            stabilizer=sigma,
            minimum=known | (inspect & definite),
            moved=moved,
            shown=select(moved, (after.slack, after.projected_dual), state.shown),
        )

    def iterate(self, state: NewtonState) -> Iterate:
        iterate = Iterate.of_pair(state.pair, self.phase, state.moved, sigma=state.stabilizer)
        return iterate._replace(slack=state.shown[0], dual=state.shown[1])

    def is_remote(self, state: NewtonState, tol: Scalar) -> Array | None:
        if self.opening is None:
            return None
        settings, size = _Settings.of(tol.dtype), state.pair.size
        far = (size > settings.remote * jnp.sqrt(tol)) & jnp.isfinite(size)
        return self.opening & far & ~state.progress.has_stalled(settings.patience)

    def terminate(
        self, state: NewtonState, residual: Scalar, tol: Scalar
    ) -> tuple[Array, NewtonState]:
        settings = _Settings.of(tol.dtype)
        solved = residual <= tol
        settled = state.error <= tol * jnp.where(self.exacting, settings.exacting, 1)
        spent = state.progress.has_stalled(jnp.where(self.hasty, 1, settings.patience))
        spent |= state.extra >= settings.extra_steps
        spent |= solved & (state.pair.size <= settings.residual_noise * epsilon(tol.dtype))
        inspect = solved & (settled | spent) & ~state.minimum & ~state.inspect
        reason = first_code(
            (inspect, Code.running),
            (solved & settled & state.minimum, Code.success),
            (solved & spent & state.minimum, Code.unsettled),
            (spent, Code.stalled),
        )
        return reason, state._replace(inspect=inspect, extra=state.extra + solved)
