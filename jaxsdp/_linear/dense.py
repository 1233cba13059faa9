"""The Newton system as a matrix, solved by Cholesky, whose failure also tells the inertia."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool

from .._base.numerics import Packed, Unknowns, epsilon, solve_lower, stored
from .base import Factor, System
from .matrices import Square, hessian_matrix, rotated_jacobian

_LIFT = 8  # the rounding error of a pivot, in epsilons of its diagonal entry
_LIFT_GROWTH = 30  # after a failure: few tries, and no more than needed by much


def gram(jacobian: Array, weights: Packed) -> Square:
    """g′* D g′."""
    scaled = jacobian * stored(jnp.sqrt(weights))
    return scaled @ scaled.T


class Cholesky(NamedTuple):
    """A matrix LLᵀ, by its factor."""

    lower: Square

    def solve(self, target: Array) -> Array:
        return jax.scipy.linalg.cho_solve((self.lower, True), target)

    def whiten(self, columns: Array) -> Array:
        """L⁻¹ times a matrix."""
        return solve_lower(self.lower, columns)


def cholesky(matrix: Square, shift: ArrayLike = 0.0) -> tuple[Cholesky, Bool[Array, ""]]:
    """The factor of `matrix` + shift·I, lifted just clear of its own rounding errors."""
    lift = _LIFT * epsilon(matrix.dtype) * jnp.abs(jnp.diagonal(matrix)) + shift
    shifted = jnp.where(jnp.eye(len(matrix), dtype=bool), matrix + stored(lift), matrix)
    lower = jax.lax.linalg.cholesky(shifted, symmetrize_input=False)
    return Cholesky(lower), jnp.isfinite(lower[-1, -1])


def eigh_in_metric(matrix: Square, metric: Cholesky) -> tuple[Array, Square, Square]:
    """The eigenvalues and eigenvectors of L⁻¹ `matrix` L⁻ᵀ, and L⁻¹."""
    inverse = metric.whiten(jnp.eye(len(matrix), dtype=matrix.dtype))
    values, vectors = jnp.linalg.eigh(inverse @ matrix @ inverse.T)
    return values, vectors, inverse


def lifted_cholesky(matrix: Square, shift: ArrayLike = 0.0) -> Cholesky:
    """The factor of `matrix` + diag(shift), which is positive semidefinite but for rounding."""
    diagonal = jnp.diagonal(matrix) + shift
    unit = jnp.where(diagonal > 0, diagonal, 1)

    def attempt(carry: tuple) -> tuple:
        _, _, lift = carry
        return *cholesky(matrix, lift * unit + shift), _LIFT_GROWTH * lift

    def failed(carry: tuple) -> Array:
        return ~carry[1] & (carry[2] < 1)

    # The first try is apart, because a batched loop copies its matrices in each pass.
    first = attempt((None, None, jnp.asarray(epsilon(matrix.dtype), matrix.dtype)))
    return jax.lax.while_loop(failed, attempt, first)[0]


def reorthogonalized(rough: Cholesky, rows: Array, rest: Square) -> Cholesky:
    """A factor of RᵀR + `rest` that is as accurate as a QR decomposition of R = `rows` would be.

    Forming RᵀR squares the condition number, but R L⁻ᵀ is well conditioned for a rough factor L
    (shifted Cholesky QR: Fukaya et al., SIAM Journal on Scientific Computing 42, 2020).
    """
    even = rough.whiten(rows.T)
    second = lifted_cholesky(even @ even.T + rough.whiten(rough.whiten(rest).T))
    return Cholesky(rough.lower @ second.lower)


def factors(matrix: Square) -> Callable[[ArrayLike], Factor]:
    def factor(shift: ArrayLike) -> Factor:
        own, definite = cholesky(matrix, shift)

        def solve(target: Unknowns, tolerance: ArrayLike) -> tuple[Unknowns, Array]:
            return own.solve(target), definite

        return Factor(solve)

    return factor


def dense(system: System) -> Callable[[ArrayLike], Factor]:
    problem, model, hessian, frame, weights = system
    matrix = gram(rotated_jacobian(problem, model, frame), weights)
    if not problem.structure.linear:
        matrix += hessian_matrix(problem, hessian)
    return factors(matrix)
