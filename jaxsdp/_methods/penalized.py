"""Semismooth Newton on f + ‖Π°(Z − ρg)‖²/2ρ: the inner solver of two methods.

It is Algorithm 4.2 of Wang, Ding, Zhang and Zhao, "Strong variational sufficiency for nonlinear
semidefinite programming and its implications". The generalised Hessian is the Newton matrix with
D = ρ(1 − Ξ), in the frame of ρg − Z.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._base.numerics import Packed, Scalar, Unknowns, epsilon, norm, probes
from .._base.settings import Settings, by_precision
from .._cones.product import Frame
from .._jax.control import select, when
from .._kkt.certificates import has_diverged
from .._linear.base import Backend, Matrix, System
from .._model.problem import Model, Problem
from .line_search import Trial, backtrack, sufficient_decrease


class PenalizedSettings(Settings):
    newton_steps: int = 60
    gradient_steps: int = 30  # in place of one Newton step, where the matrix is indefinite
    least_steps: int = 3  # on an indefinite matrix, so that both ways off a saddle are tried
    slow: float = 0.5  # a gradient that keeps this share, with no gain in value, is at rounding

    # The line search
    least_shrink: float = 0.1  # safe limits for the interpolated length
    most_shrink: float = 0.5

    # The damping, over the gradient's norm, follows the success of the line search.
    first_damping: float = 1e-2
    damping_fall: float = 0.2  # after a full step
    damping_growth: float = 5  # after one shorter than
    short: float = 0.2
    most_damping: float = 1e3
    least_shift: float = by_precision(1e-13, 1e-6)  # for directions that nothing depends on

    # So does the smoothing of Ξ.
    least_smoothing: float = 0.3  # after a shortened step; it then doubles, up to one
    smoothing_fall: float = 0.8
    negligible_smoothing: float = 0.02

    # Conjugate gradients
    least_forcing: float = 1e-3
    enough_share: float = 0.3  # of the goal for the gradient: a step need be no more accurate

    # As published, with τ = 1 and θ = ½. The paper gives only their ranges.
    tau_one: float = 1e-2
    tau_two: float = 0.1
    nu: float = 0.1

    # An indefinite matrix
    first_shift: float = by_precision(1e-7, 1e-4)
    shift_memory: float = 8  # the first try is the last shift over this
    shift_growth: float = 4
    most_shift: float = 1e20  # ends the search on a matrix that is not finite
    convex: float = by_precision(1e-5, 1e-2)  # a shift this small may be rounding
    level: float = 1e-2  # of the goal: a smaller gradient is no guide, and gets that much noise
    escape: float = 1e-3  # the least length of a step off a saddle


class Penalized(NamedTuple):
    """The penalised function at a point."""

    x: Unknowns
    value: Scalar
    gradient: Unknowns
    frame: Frame  # of ρg − Z
    dual: Packed  # Π°(Z − ρg)
    f: Scalar


class _State(NamedTuple):
    point: Penalized
    taken: Array
    damping: Scalar
    smoothing: Scalar  # the width, over the gradient's norm, to which Ξ is smoothed
    convexity: Scalar  # the last shift that an indefinite matrix needed
    done: Array


@dataclasses.dataclass(frozen=True)
class PenalizedSolver:
    """`linearize` and `hessian` are the problem's own, or those of a model of it."""

    problem: Problem
    linearize: Callable[[Unknowns], Model]
    hessian: Callable[[Unknowns, Packed], Callable[[Unknowns], Unknowns]]
    backend: Backend
    dual: Packed
    rho: Scalar
    first_order: bool = False
    published: bool = False

    @property
    def settings(self) -> PenalizedSettings:
        return PenalizedSettings.of(self.problem.dtype)

    def at(self, x: Unknowns) -> Penalized:
        model = self.linearize(x)
        frame = self.problem.cone.decompose(self.rho * model.g - self.dual)
        dual = frame.negative_part()
        gradient = model.gradient - model.vjp(dual)
        value = model.f + dual @ dual / (2 * self.rho)
        value = jnp.where(jnp.isfinite(value + jnp.sum(gradient)), value, jnp.inf)
        return Penalized(x, value, gradient, frame, dual, model.f)

    def _noise(self, point: Penalized) -> Scalar:
        size = jnp.abs(point.f) + norm(point.dual) * norm(point.frame.values) / self.rho
        return self.settings.value_noise * epsilon(size.dtype) * size

    def _search(self, point: Penalized, direction: Unknowns) -> tuple[Penalized, Scalar]:
        """Armijo backtracking. The length is zero if no step is acceptable."""
        settings, before = self.settings, point.value
        slope, noise = jnp.minimum(point.gradient @ direction, 0), self._noise(point)

        def attempt(last: Trial) -> tuple[Penalized, Array, Scalar]:
            length, trial = last.length, self.at(point.x + last.length * direction)
            accepted = sufficient_decrease(
                trial.value, before, length, slope, settings.armijo, noise
            )
            if self.published:
                return trial, accepted, jnp.full_like(length, 1 / 2)
            # The minimiser of the parabola through what is known.
            guess = jnp.nan_to_num(-slope * length / (2 * (trial.value - before - length * slope)))
            return trial, accepted, jnp.clip(guess, settings.least_shrink, settings.most_shrink)

        end = backtrack(attempt, jnp.ones_like(slope), point, settings.halvings)
        return select(end.accepted, end.point, point), jnp.where(end.accepted, end.length, 0)

    def _accelerated(self, start: Penalized) -> Penalized:
        """Nesterov's accelerated gradient steps, with the momentum dropped when the value rises."""

        def step(_: int, carry: tuple) -> tuple:
            point, previous, age, length = carry
            ahead = self.at(point.x + age / (age + 3) * (point.x - previous))
            ahead = select(jnp.isfinite(ahead.value), ahead, point)
            after, fraction = self._search(ahead, -2 * length * ahead.gradient)
            lower = after.value <= point.value
            length = jnp.where(fraction > 0, 2 * length * fraction, length)
            return select(lower, after, point), point.x, jnp.where(lower, age + 1, 0), length

        first = start, start.x, jnp.zeros_like(self.rho), 1 / self.rho
        return jax.lax.fori_loop(0, self.settings.gradient_steps, step, first)[0]

    def _matrix(self, state: _State) -> Matrix:
        """With many values near zero, Ξ misjudges every step that crosses them. Once the line
        search shows that, Ξ is smoothed over the size of a step, until full steps return."""
        point = state.point
        smoothed = point.frame.smoothed_slopes((state.smoothing * norm(point.gradient)) ** 2)
        weights = self.rho * (1 - jnp.where(state.smoothing > 0, smoothed, point.frame.slopes(1.0)))
        model, hessian = self.linearize(point.x), self.hessian(point.x, point.dual)
        return self.backend(System(self.problem, model, hessian, point.frame, weights))

    def _target(self, state: _State, enough: Scalar) -> tuple[Unknowns, Scalar]:
        """The right-hand side of the Newton system, and the accuracy that its solve needs."""
        settings, gradient = self.settings, state.point.gradient
        size = norm(gradient)
        if self.published:
            return -gradient, jnp.minimum(settings.nu, size**2)
        # On a saddle a little noise is amplified along the way down.
        noise = probes(1, len(gradient))[0] * enough / len(gradient) ** 0.5
        # A constraint may block one way. The shift may alternate, so the signs are +, −, −, +.
        sign = 1 - 2 * ((state.taken + 1) // 2 % 2)
        target = (
            jnp.where(size < settings.level * enough, settings.level * sign * noise, 0) - gradient
        )
        forcing = jnp.clip(
            jnp.sqrt(size) + state.smoothing, settings.least_forcing, settings.forcing
        )
        floor = settings.enough_share * jnp.minimum(enough, norm(target))
        return target, jnp.maximum(norm(target) * forcing, floor)

    def _direction(self, state: _State, enough: Scalar) -> tuple[Unknowns, Scalar]:
        """The Newton direction, and the shift beyond the damping that made the matrix definite."""
        settings, gradient, matrix = self.settings, state.point.gradient, self._matrix(state)
        damping = state.damping * jnp.minimum(norm(gradient), 1) + settings.least_shift
        if self.published:
            damping = settings.tau_one * jnp.minimum(settings.tau_two, norm(gradient))
        target, tolerance = self._target(state, enough)
        least = jnp.maximum(state.convexity / settings.shift_memory, settings.first_shift)

        def attempt(carry: tuple) -> tuple:
            *_, shift = carry
            direction, definite = matrix.factor(damping + shift).solve(target, tolerance)
            return direction, definite, shift, jnp.maximum(settings.shift_growth * shift, least)

        def indefinite(carry: tuple) -> Array:
            _, definite, _, shift = carry
            return ~definite & (shift < settings.most_shift)

        zero = jnp.zeros_like(damping)
        start = gradient, jnp.asarray(False), zero, zero
        direction, _, shift, _ = jax.lax.while_loop(indefinite, attempt, start)
        saddle = (shift > settings.convex) & (norm(direction) < settings.escape)
        saddle &= not self.published
        return jnp.where(saddle, settings.escape / norm(direction), 1) * direction, shift

    def _is_done(self, state: _State, after: Penalized, shift: Scalar, enough: Scalar) -> Array:
        """At a minimum, or where rounding hides every further gain."""
        settings, before, size = self.settings, state.point, norm(after.gradient)
        no_gain = after.value >= before.value - self._noise(before)
        exhausted = no_gain & (size >= settings.slow * norm(before.gradient))
        convex, tried = shift <= settings.convex, state.taken >= settings.least_steps
        return ((size <= enough) & convex) | (exhausted & (convex | tried))

    def _adapted(self, state: _State, length: Scalar, shift: Scalar) -> _State:
        """The damping, the smoothing and the shift to start from, after a step of this length."""
        settings, full = self.settings, length == 1
        growth = jnp.where(length < settings.short, settings.damping_growth, 1)
        damping = state.damping * jnp.where(full, settings.damping_fall, growth)
        wider = jnp.clip(2 * state.smoothing, settings.least_smoothing, 1)
        smoothing = jnp.where(full, settings.smoothing_fall * state.smoothing, wider)
        # Blurred, a constraint that blocks one way off a saddle would hide the other.
        smoothing = jnp.where((length == 0) & (shift > settings.convex), 0, smoothing)
        return state._replace(
            damping=jnp.minimum(damping, settings.most_damping),
            smoothing=jnp.where(
                (smoothing > settings.negligible_smoothing) & (not self.published), smoothing, 0
            ),
            convexity=jnp.where(shift > 0, shift, state.convexity),
        )

    def minimize(self, x: Unknowns, enough: Callable[[Penalized], Scalar]) -> Penalized:
        """Takes at least one step, and stops where the gradient's norm is at most `enough`."""
        settings, start = self.settings, self.at(x)

        def step(state: _State) -> _State:
            point = state.point
            direction, shift = self._direction(state, enough(point))
            after, length = self._search(point, direction)
            if self.first_order:
                # The shifted step above only moves off a saddle, where gradient steps would stay.
                origin = select(norm(point.gradient) <= enough(point), after, point)
                after = when(shift > 0, lambda _: self._accelerated(origin), after)
            done = self._is_done(state, after, shift, enough(after))
            done |= has_diverged(after.x, after.value - start.value)
            state = self._adapted(state, length, shift)
            return state._replace(point=after, taken=state.taken + 1, done=done)

        zero, hopeless = jnp.zeros_like(start.value), ~jnp.isfinite(start.value)
        first = _State(start, jnp.int32(0), zero + settings.first_damping, zero, zero, hopeless)
        return jax.lax.while_loop(
            lambda state: ~state.done & (state.taken < settings.newton_steps), step, first
        ).point
