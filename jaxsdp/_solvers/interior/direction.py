"""The Newton direction of the barrier method, whatever the inertia of its matrix."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._base.control import when
from ..._base.numerics import Packed, Scalar, divide, epsilon
from ..._linear.dense import Cholesky, Square, cholesky, eigh_in_metric, gram, lifted_cholesky
from .barrier_settings import BarrierSettings


class Direction(NamedTuple):
    move: Array  # of x and t
    change: Packed  # of the slack, in the frame
    decrement: Scalar
    negative: Scalar  # the lowest eigenvalue in the metric, or zero for a definite matrix
    metric: Cholesky  # of the matrix's convex part


def _reflected(
    matrix: Square, metric: Cholesky, gradient: Array, mu: Scalar
) -> tuple[Array, Scalar]:
    """The Newton direction with the eigenvalues, in the metric, replaced by their sizes.

    Unlike a shift, this leaves the step whole wherever the curvature is positive.
    """
    settings = BarrierSettings.of(matrix.dtype)
    values, vectors, inverse = eigh_in_metric(matrix, metric)
    slopes = (inverse @ gradient) @ vectors
    step = -slopes / jnp.maximum(jnp.abs(values), settings.least_curvature)
    # On a saddle the gradient points nowhere, so the step follows the negative curvature.
    level = -(slopes @ step) < settings.stationary * mu
    saddle = level & (values[0] < -settings.negative_curvature)
    kick = jnp.where(slopes[0] > 0, -settings.kick, settings.kick) * jnp.sqrt(mu)
    step += jnp.where(saddle & (jnp.arange(len(step)) == 0), kick, 0)
    return (vectors @ step) @ inverse, jnp.minimum(values[0], -epsilon(matrix.dtype))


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
        bend = image @ (weights * image) + search @ curvature @ search
        length = jnp.where(bend > 0, (error @ search) / bend, 0)
        move, change = last.move + length * search, last.change + length * image
        gain = length**2 * bend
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


def newton_direction(
    hessian: Square,
    stiffness: Array,
    jacobian: Array,
    weights: Packed,
    stationarity: Array,
    target: Packed,
    mu: Scalar,
) -> Direction:
    """Solves (H + diag(stiffness) + J D Jᵀ) d = J target − stationarity."""
    convex = gram(jacobian, weights) + jnp.diag(stiffness)
    metric = lifted_cholesky(convex + jnp.diag(jnp.abs(jnp.diagonal(hessian))))
    factor, definite = cholesky(convex + hessian)
    gradient = stationarity - jacobian @ target

    def indefinite(_: tuple) -> tuple:
        move, negative = _reflected(convex + hessian, metric, gradient, mu)
        return move, move @ jacobian, negative

    curvature = hessian + jnp.diag(stiffness)
    move, change = _refined(curvature, jacobian, weights, factor, (stationarity, target))
    move, change, negative = when(~definite, indefinite, (move, change, 0 * mu))
    return Direction(move, change, -(gradient @ move), negative, metric)
