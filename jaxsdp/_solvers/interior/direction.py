"""The Newton direction of the barrier method, whatever the inertia of its matrix."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._base.control import when
from ..._base.numerics import Packed, Scalar, epsilon
from ..._linear.dense import Square, cholesky, cholesky_solve, eigh_in_metric, gram, lifted_cholesky
from .barrier_settings import BarrierSettings


class Direction(NamedTuple):
    move: Array  # of x and t
    change: Packed  # of the slack, in the frame
    decrement: Scalar
    negative: Scalar  # the lowest eigenvalue in the metric, or zero for a definite matrix
    metric: Square  # the Cholesky factor of the matrix's convex part


def _reflected(matrix: Square, metric: Square, gradient: Array, mu: Scalar) -> tuple[Array, Scalar]:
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
    lower, definite = cholesky(convex + hessian)
    gradient = stationarity - jacobian @ target

    def refine(_: int, carry: tuple) -> tuple:
        move, change = carry
        error = jacobian @ (target - weights * change) - stationarity
        more = cholesky_solve(lower, error - hessian @ move - stiffness * move)
        return move + more, change + more @ jacobian

    def indefinite(_: tuple) -> tuple:
        move, negative = _reflected(convex + hessian, metric, gradient, mu)
        return move, move @ jacobian, negative

    start = jnp.zeros_like(gradient), jnp.zeros_like(target)
    move, change = jax.lax.fori_loop(0, BarrierSettings.of(mu.dtype).passes, refine, start)
    move, change, negative = when(~definite, indefinite, (move, change, 0 * mu))
    return Direction(move, change, -(gradient @ move), negative, metric)
