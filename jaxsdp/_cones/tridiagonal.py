"""How far the spectrum of a symmetric matrix reaches below zero, with no eigendecomposition.

Reducing the matrix to a tridiagonal T costs a quarter of one. T + mI is then positive definite if
and only if its pivots are positive, which is tested for a whole grid of m at once.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._base.factorizations import tridiagonal
from .._base.numerics import Scalar, stored

# Exponents of the grid between one and Gershgorin's bound. Its first point lets a step be whole,
# and the next lie close together because the last steps of a solve stop just short of the boundary.
_GRID = np.linspace(0, 1, 31) ** 2
_SHALLOW = 0.9
_UNROLLED = 16


def _inverse_step(diagonal: Float[Array, "members size"], beside: Array) -> Scalar:
    edges = jnp.pad(jnp.abs(beside), ((0, 0), (1, 1)))
    bound = jnp.maximum(jnp.max(edges[:, 1:] + edges[:, :-1] - diagonal), 1)
    grid = jnp.exp(jnp.log(bound) * jnp.asarray(np.append(0, _GRID), bound.dtype))
    grid = stored(grid.at[0].set(_SHALLOW))
    squares = edges[:, :-1] ** 2 + np.finfo(bound.dtype).tiny

    def eliminate(pivots: Array, row: tuple[Array, Array]) -> tuple[Array, None]:
        """After a pivot that is not positive, all are −∞."""
        entry, square = row
        return entry[:, None] + grid - square[:, None] / jnp.maximum(pivots, 0), None

    ones = jnp.ones((len(diagonal), len(grid)), bound.dtype)
    last, _ = jax.lax.scan(eliminate, ones, (diagonal.T, squares.T), unroll=_UNROLLED)
    return jnp.max(jnp.min(jnp.where(stored(last) > 0, grid, bound), axis=1))


def tridiagonal_inverse_steps(matrices: Float[Array, "members size size"]) -> tuple[Scalar, Scalar]:
    """`Cone.inverse_steps` for a stack of matrices."""
    diagonal, beside = tridiagonal(matrices)
    return _inverse_step(diagonal, beside), _inverse_step(-1 - diagonal, beside)
