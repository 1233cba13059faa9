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

from .._base.control import select, when
from .._base.numerics import Packed, Scalar, Unknowns, by_precision, epsilon, norm, probes
from .._cones.product import Frame
from .._kkt.certificates import has_diverged
from .._linear.base import Backend, Factor, System
from .._model.problem import Model, Problem

_NEWTON_STEPS = 60
_GRADIENT_STEPS = 30
_HALVINGS = 40


class Penalized(NamedTuple):
    """The penalised function at a point."""

    x: Unknowns
    value: Scalar
    gradient: Unknowns
    frame: Frame  # of ρg − Z
    dual: Packed  # Π°(Z − ρg)
    f: Scalar


class _Progress(NamedTuple):
    point: Penalized
    taken: Array
    damping: Scalar
    blur: Scalar  # the width, over the gradient's norm, to which Ξ is smoothed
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

    def at(self, x: Unknowns) -> Penalized:
        model = self.linearize(x)
        frame = self.problem.cone.decompose(self.rho * model.g - self.dual)
        dual = frame.negative_part()
        gradient = model.gradient - model.pull(dual)
        value = model.f + dual @ dual / (2 * self.rho)
        value = jnp.where(jnp.isfinite(value + jnp.sum(gradient)), value, jnp.inf)
        return Penalized(x, value, gradient, frame, dual, model.f)

    def _noise(self, point: Penalized) -> Scalar:
        size = jnp.abs(point.f) + norm(point.dual) * norm(point.frame.values) / self.rho
        return 16 * epsilon(size.dtype) * size

    def _search(self, point: Penalized, direction: Unknowns) -> tuple[Penalized, Scalar]:
        """Armijo backtracking. The length is zero if no step is acceptable."""
        slope, noise = jnp.minimum(point.gradient @ direction, 0), self._noise(point)

        def attempt(carry: tuple) -> tuple:
            count, length, _, _ = carry
            trial = self.at(point.x + length * direction)
            accepted = trial.value <= point.value + 1e-4 * length * slope + noise
            # The minimiser of the parabola through what is known, within safe limits.
            guess = -slope * length / (2 * (trial.value - point.value - length * slope))
            factor = jnp.clip(jnp.nan_to_num(guess), 0.1, 0.5)
            return count + 1, jnp.where(accepted, length, factor * length), accepted, trial

        start = jnp.int32(0), jnp.ones_like(slope), jnp.asarray(False), point
        _, length, accepted, trial = jax.lax.while_loop(
            lambda carry: ~carry[2] & (carry[0] < _HALVINGS), attempt, start
        )
        return select(accepted, trial, point), jnp.where(accepted, length, 0)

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
        return jax.lax.fori_loop(0, _GRADIENT_STEPS, step, first)[0]

    def _direction(
        self, factor: Callable[[Scalar], Factor], state: _Progress, enough: Scalar
    ) -> tuple[Unknowns, Scalar]:
        """The Newton direction, and the shift beyond the damping that made the matrix definite."""
        gradient = state.point.gradient
        size, dtype = norm(gradient), gradient.dtype
        damping = state.damping * jnp.minimum(size, 1) + by_precision(dtype, 1e-13, 1e-6)
        # On a saddle the gradient is no guide. A little noise is amplified along the way down.
        noise = probes(1, len(gradient))[0] * enough / len(gradient) ** 0.5
        # Its sign alternates, since a constraint may block one of the two ways.
        sign = 1 - 2 * (state.taken % 2)
        target = jnp.where(size < 1e-2 * enough, 1e-2 * sign * noise, 0) - gradient
        tolerance = norm(target) * jnp.clip(jnp.sqrt(size) + state.blur, 1e-3, 0.1)
        tolerance = jnp.maximum(tolerance, 0.3 * jnp.minimum(enough, norm(target)))
        least = jnp.maximum(state.convexity / 8, by_precision(dtype, 1e-7, 1e-4))

        def attempt(carry: tuple) -> tuple:
            _, _, _, shift = carry
            direction, definite = factor(damping + shift).solve(target, tolerance)
            return direction, definite, shift, jnp.maximum(4 * shift, least)

        zero = jnp.zeros_like(size)
        start = gradient, jnp.asarray(False), zero, zero
        direction, _, shift, _ = jax.lax.while_loop(
            lambda carry: ~carry[1] & (carry[3] < 1e20), attempt, start
        )
        saddle = (shift > by_precision(dtype, 1e-5, 1e-2)) & (norm(direction) < 1e-3)
        return jnp.where(saddle, 1e-3 / norm(direction), 1) * direction, shift

    def minimize(self, x: Unknowns, enough: Callable[[Penalized], Scalar]) -> Penalized:
        """Takes at least one step, and stops where the gradient's norm is at most `enough`."""
        start = self.at(x)

        def step(state: _Progress) -> _Progress:
            point = state.point
            # With many values near zero, Ξ misjudges every step that crosses them. Once the line
            # search shows that, Ξ is smoothed over the size of a step, until full steps return.
            blurred = point.frame.smoothed_slopes((state.blur * norm(point.gradient)) ** 2)
            weights = self.rho * (1 - jnp.where(state.blur > 0, blurred, point.frame.slopes(1.0)))
            hessian = self.hessian(point.x, point.dual)
            system = System(self.problem, self.linearize(point.x), hessian, point.frame, weights)
            direction, shift = self._direction(self.backend(system), state, enough(point))
            after, length = self._search(point, direction)
            if self.first_order:
                # The shifted step above only moves off a saddle, where gradient steps would stay.
                origin = select(norm(point.gradient) <= enough(point), after, point)
                after = when(shift > 0, lambda _: self._accelerated(origin), after)
            size = norm(after.gradient)
            no_gain = after.value >= point.value - self._noise(point)
            exhausted = no_gain & (size >= 0.5 * norm(point.gradient))
            convex = shift <= by_precision(x.dtype, 1e-5, 1e-2)
            done = ((size <= enough(after)) & convex) | (exhausted & (convex | (state.taken > 2)))
            damping = state.damping * jnp.where(length == 1, 0.2, jnp.where(length < 0.2, 5, 1))
            blur = jnp.where(length == 1, 0.8 * state.blur, jnp.clip(2 * state.blur, 0.3, 1))
            return _Progress(
                after,
                state.taken + 1,
                jnp.minimum(damping, 1e3),
                jnp.where(blur > 0.02, blur, 0),
                jnp.where(shift > 0, shift, state.convexity),
                done | has_diverged(after.x, after.value - start.value),
            )

        zero = jnp.zeros_like(start.value)
        first = _Progress(start, jnp.int32(0), zero + 1e-2, zero, zero, ~jnp.isfinite(start.value))
        return jax.lax.while_loop(
            lambda state: ~state.done & (state.taken < _NEWTON_STEPS), step, first
        ).point
