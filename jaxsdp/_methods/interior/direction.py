"""The Newton direction of the barrier method, whatever the inertia of its matrix."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from ..._base.numerics import Packed, Scalar, epsilon, join, parts
from ..._jax.control import when
from ..._linear.base import AssembledMatrix, DirectFactor, Jacobian
from ..._linear.conjugate_gradients import Iteration, iterate_while
from .barrier_settings import BarrierSettings


class Direction(NamedTuple):
    move: Array  # of x and t
    change: Packed  # of the slack, in the frame
    decrement: Scalar
    negative: Scalar  # the lowest eigenvalue in the metric, or zero for a definite matrix
    soft: Array  # what caution left out of the move, where the curvature is low or negative


def is_negative(curvature: Scalar, mu: Scalar) -> Array:
    """Beyond rounding, and beyond what the error of the multipliers, about μ, could explain."""
    settings = BarrierSettings.of(mu.dtype)
    limits = settings.curvature_rounding, settings.faint_curvature
    return curvature < -jnp.clip(settings.curvature_error * mu, *limits)


def _reflected(
    convex: AssembledMatrix, hessian: Any, metric: DirectFactor, gradient: Array, mu: Scalar
) -> tuple[Array, Array, Scalar]:
    """The Newton direction with the eigenvalues, in the metric, replaced by their sizes.

    Unlike a shift, this leaves the step whole wherever the curvature is well above zero. The soft
    part and the lowest eigenvalue come with it.
    """
    settings = BarrierSettings.of(mu.dtype)
    values, vectors = convex.plus(hessian).spectrum(metric, gradient)
    slopes = vectors @ gradient
    step = -slopes / jnp.maximum(jnp.abs(values), settings.least_curvature)
    soft = -slopes / jnp.maximum(values, settings.soft_curvature) - step
    # On a saddle the gradient points nowhere, so the step follows the negative curvature.
    lowest, decrement = vectors[0], -(slopes @ step)
    saddle_step = settings.saddle_step * jnp.sqrt(mu / (lowest @ convex.product(lowest)))
    # Beside a stiff direction the metric is so large that the step crawls on a slope too.
    faint = (values[0] > -settings.faint_curvature) & (decrement < -values[0] * saddle_step**2)
    saddle = ((decrement < settings.stationary * mu) | faint) & is_negative(values[0], mu)
    step += jnp.where(
        saddle & (jnp.arange(len(step)) == 0), jnp.copysign(saddle_step, -slopes[0]), 0
    )
    step, soft = jnp.stack([step, soft]) @ vectors
    return step, soft, jnp.minimum(values[0], -epsilon(mu.dtype))


class System(NamedTuple):
    """(H + diag(proximal_weights) + K* D K) d = K* target − stationarity, for any H."""

    proximal_weights: Array
    jacobian: Jacobian
    weights: Packed
    stationarity: Array
    target: Packed

    @property
    def gradient(self) -> Array:
        return self.stationarity - self.jacobian.vjp(self.target)

    def convex_part(self) -> AssembledMatrix:
        return self.jacobian.assemble(self.weights).plus_diagonal(self.proximal_weights)


def _refined(system: System, hessian: Any, factor: DirectFactor) -> tuple[Array, Array]:
    """d and Kd by conjugate gradients, with the factor as the preconditioner.

    The factor is of a matrix that squares the condition of K, and may have lost the directions
    along the boundary. Each pass restores one. Kd is summed apart from d, whose rounding errors D
    would magnify, so a residual is a pair (a, b) that stands for a + K*b.
    """
    (proximal_weights, K, weights, stationarity, target), size = system, len(system.stationarity)
    settings, right = BarrierSettings.of(weights.dtype), join(-stationarity, target)

    def apply(pair: Array) -> Array:
        move, change = parts(pair, size)
        return join(hessian @ move + proximal_weights * move, weights * change)

    def precondition(residual: Array) -> Array:
        a, b = parts(residual, size)
        move = factor.inverse(a + K.vjp(b))
        return join(move, K.jvp(move))

    def goes_on(last: Iteration) -> Array:
        gaining = last.gain > settings.least_gain * (last.solution @ right)
        most = jnp.where(gaining, settings.most_passes, settings.passes)
        return (last.taken < most) & (last.energy > 0)

    return parts(iterate_while(goes_on, apply, precondition, right).solution, size)


def newton_direction(
    system: System, convex: AssembledMatrix, hessian: Any, metric: DirectFactor, mu: Scalar
) -> Direction:
    gradient, factor = system.gradient, convex.plus(hessian).factor()

    def indefinite(_: tuple) -> tuple:
        move, soft, negative = _reflected(convex, hessian, metric, gradient, mu)
        return move, system.jacobian.jvp(move), soft, negative

    move, change = _refined(system, hessian, factor)
    regular = move, change, jnp.zeros_like(move), jnp.zeros_like(mu)
    move, change, soft, negative = when(~factor.inertia().definite, indefinite, regular)
    return Direction(move, change, -(gradient @ move), negative, soft)
