"""The Newton direction of the barrier method, whatever the inertia of its matrix."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._base.numerics import Packed, Scalar, divide, epsilon
from ..._jax.control import when
from ..._linear.dense import Cholesky, cholesky, eigh_in_metric, gram
from ..._linear.matrices import Square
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
    convex: Square, hessian: Square, metric: Cholesky, gradient: Array, mu: Scalar
) -> tuple[Array, Array, Scalar]:
    """The Newton direction with the eigenvalues, in the metric, replaced by their sizes.

    Unlike a shift, this leaves the step whole wherever the curvature is well above zero. The soft
    part and the lowest eigenvalue come with it.
    """
    settings = BarrierSettings.of(mu.dtype)
    values, vectors, inverse = eigh_in_metric(convex + hessian, metric)
    slopes = (inverse @ gradient) @ vectors
    step = -slopes / jnp.maximum(jnp.abs(values), settings.least_curvature)
    soft = -slopes / jnp.maximum(values, settings.soft_curvature) - step
    # On a saddle the gradient points nowhere, so the step follows the negative curvature.
    lowest, decrement = vectors[:, 0] @ inverse, -(slopes @ step)
    saddle_step = settings.saddle_step * jnp.sqrt(mu / (lowest @ convex @ lowest))
    # Beside a stiff direction the metric is so large that the step crawls on a slope too.
    faint = (values[0] > -settings.faint_curvature) & (decrement < -values[0] * saddle_step**2)
    saddle = ((decrement < settings.stationary * mu) | faint) & is_negative(values[0], mu)
    step += jnp.where(
        saddle & (jnp.arange(len(step)) == 0), jnp.copysign(saddle_step, -slopes[0]), 0
    )
    step, soft = jnp.stack([step, soft]) @ vectors.T @ inverse
    return step, soft, jnp.minimum(values[0], -epsilon(mu.dtype))


class _Refinement(NamedTuple):
    passes: Array
    move: Array
    change: Packed  # summed apart from the move, whose rounding errors D would magnify
    search: Array
    energy: Scalar
    gain: Scalar  # of the last pass, in the quadratic model
    total: Scalar


def _refined(
    curvature: Square, jacobian: Array, weights: Packed, factor: Cholesky, right: tuple
) -> tuple[Array, Packed]:
    """Conjugate gradients on the true residual, with the factor as the preconditioner.

    The factor is of a matrix that squares the condition of J, and may have lost the directions
    along the boundary. Each pass restores one.
    """
    (stationarity, target), settings = right, BarrierSettings.of(weights.dtype)

    def improve(last: _Refinement) -> _Refinement:
        error = jacobian @ (target - weights * last.change) - stationarity - curvature @ last.move
        guess = factor.solve(error)
        energy = error @ guess
        search = guess + divide(energy, last.energy) * last.search
        image = search @ jacobian
        quadratic = image @ (weights * image) + search @ curvature @ search
        length = jnp.where(quadratic > 0, (error @ search) / quadratic, 0)
        move, change = last.move + length * search, last.change + length * image
        gain = length**2 * quadratic
        return _Refinement(last.passes + 1, move, change, search, energy, gain, last.total + gain)

    def unfinished(last: _Refinement) -> Array:
        gaining = (last.gain > settings.least_gain * last.total) & (
            last.passes < settings.most_passes
        )
        return (last.passes < settings.passes) | gaining

    zero, origin = jnp.zeros((), weights.dtype), jnp.zeros_like(stationarity)
    start = _Refinement(jnp.int32(0), origin, jnp.zeros_like(target), origin, zero, zero, zero)
    end = jax.lax.while_loop(unfinished, improve, start)
    return end.move, end.change


class System(NamedTuple):
    """(H + diag(proximal_weights) + J D Jᵀ) d = J target − stationarity, for any H."""

    proximal_weights: Array
    jacobian: Array
    weights: Packed
    stationarity: Array
    target: Packed

    @property
    def gradient(self) -> Array:
        return self.stationarity - self.jacobian @ self.target

    def convex_part(self) -> Square:
        return gram(self.jacobian, self.weights) + jnp.diag(self.proximal_weights)


def newton_direction(
    system: System, convex: Square, hessian: Square, metric: Cholesky, mu: Scalar
) -> Direction:
    (proximal_weights, jacobian, weights, *right), gradient = system, system.gradient
    factor, definite = cholesky(convex + hessian)

    def indefinite(_: tuple) -> tuple:
        move, soft, negative = _reflected(convex, hessian, metric, gradient, mu)
        return move, move @ jacobian, soft, negative

    move, change = _refined(
        hessian + jnp.diag(proximal_weights), jacobian, weights, factor, tuple(right)
    )
    regular = move, change, jnp.zeros_like(move), jnp.zeros_like(mu)
    move, change, soft, negative = when(~definite, indefinite, regular)
    return Direction(move, change, -(gradient @ move), negative, soft)
