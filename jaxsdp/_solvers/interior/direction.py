"""The Newton step of the barrier method, whatever the inertia of its matrix."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._base.control import when
from ..._base.numerics import Packed, Scalar, epsilon
from ..._linear.dense import Square, cholesky, cholesky_solve, gram, lifted_cholesky

_PASSES = 3


class Step(NamedTuple):
    direction: Array
    change: Packed  # of the slack, in the frame
    decrement: Scalar
    negative: Scalar  # the lowest eigenvalue in the metric, or zero for a definite matrix
    metric: Square  # the Cholesky factor of the matrix's convex part


def _reflected(matrix: Square, metric: Square, gradient: Array, mu: Scalar) -> tuple[Array, Scalar]:
    """The Newton direction with the eigenvalues, in the metric, replaced by their sizes.

    Unlike a shift, this leaves the step whole wherever the curvature is positive.
    """
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    inverse = jax.scipy.linalg.solve_triangular(metric, identity, lower=True)
    values, vectors = jnp.linalg.eigh(inverse @ matrix @ inverse.T)
    slopes = (inverse @ gradient) @ vectors
    step = -slopes / jnp.maximum(jnp.abs(values), 1e-2)
    # On a saddle the gradient points nowhere, so the step follows the negative curvature.
    saddle = (-(slopes @ step) < 1e-3 * mu) & (values[0] < -1e-4)
    kick = jnp.where(slopes[0] > 0, -0.3, 0.3) * jnp.sqrt(mu)
    step += jnp.where(saddle & (jnp.arange(len(step)) == 0), kick, 0)
    return (vectors @ step) @ inverse, jnp.minimum(values[0], -epsilon(matrix.dtype))


def newton_step(
    hessian: Square,
    stiffness: Array,
    jacobian: Array,
    weights: Packed,
    stationarity: Array,
    target: Packed,
    mu: Scalar,
) -> Step:
    """Solves (H + diag(stiffness) + J D Jᵀ) d = J target − stationarity."""
    convex = gram(jacobian, weights) + jnp.diag(stiffness)
    metric = lifted_cholesky(convex + jnp.diag(jnp.abs(jnp.diagonal(hessian))))
    lower, definite = cholesky(convex + hessian)
    gradient = stationarity - jacobian @ target

    # Near the end D magnifies the errors of d into the multipliers; refinement removes them.
    def refine(_: int, carry: tuple) -> tuple:
        direction, change = carry
        error = jacobian @ (target - weights * change) - stationarity
        more = cholesky_solve(lower, error - hessian @ direction - stiffness * direction)
        return direction + more, change + more @ jacobian

    def indefinite(_: tuple) -> tuple:
        direction, negative = _reflected(convex + hessian, metric, gradient, mu)
        return direction, direction @ jacobian, negative

    start = jnp.zeros_like(gradient), jnp.zeros_like(target)
    direction, change = jax.lax.fori_loop(0, _PASSES, refine, start)
    direction, change, negative = when(~definite, indefinite, (direction, change, 0 * mu))
    return Step(direction, change, -(gradient @ direction), negative, metric)
