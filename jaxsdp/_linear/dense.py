"""The Newton matrix as a dense array, solved by Cholesky, whose failure also tells the inertia."""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from .._base.factorizations import cholesky, solve_lower
from .._base.numerics import Packed, Scalar, epsilon, norm, stored
from .._jax.device import device
from .base import ROUNDING_LIFT, AssembledMatrix, DirectFactor, Inertia, Jacobian, System
from .matrices import Square, hessian_matrix, rotated_jacobian

_LARGEST_INVERTED = 256  # past this side, inverting a factor costs more than it saves in solves


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Cholesky(DirectFactor):
    """A matrix LLᵀ, by its factor."""

    lower: Square
    inverted: Square | None = None  # L⁻¹

    def for_many_solves(self) -> "Cholesky":
        """An accelerator is slow at a triangular solve for one vector, and fast at a product."""
        size = len(self.lower)
        if device().is_cpu or size > _LARGEST_INVERTED:
            return self
        return Cholesky(self.lower, self.whiten(jnp.eye(size, dtype=self.lower.dtype)))

    def inverse(self, target: Array) -> Array:
        if self.inverted is not None:
            return self.inverted.T @ (self.inverted @ target)
        return jax.scipy.linalg.cho_solve((self.lower, True), target)

    def inertia(self) -> Inertia:
        return Inertia(jnp.isfinite(self.lower[-1, -1]), jnp.diagonal(self.lower) ** 2)

    def norm(self, vector: Array) -> Scalar:
        return norm(vector @ self.lower)

    def with_raised_pivots(self, amounts: Array) -> "Cholesky":
        return Cholesky(self.lower + jnp.diag(jnp.sqrt(amounts)))

    def whiten(self, columns: Array) -> Array:
        """L⁻¹ times a matrix."""
        return solve_lower(self.lower, columns)


@dataclasses.dataclass(frozen=True)
class DenseMatrix(AssembledMatrix):
    """Its `entries`, and the terms that they were assembled from, if they were."""

    entries: Square
    terms: tuple[Jacobian, Packed] | None = None  # K and D
    hessian: Square | None = None

    def factor(self, shift: ArrayLike = 0.0) -> Cholesky:
        matrix = self.entries
        lift = ROUNDING_LIFT * epsilon(matrix.dtype) * jnp.abs(self.diagonal()) + shift
        shifted = jnp.where(jnp.eye(len(matrix), dtype=bool), matrix + stored(lift), matrix)
        return Cholesky(cholesky(shifted))

    def accurate_factor(self, rough: DirectFactor, shift: Array) -> Cholesky:
        """Of the matrix plus diag(shift), as accurate as a QR decomposition of R = √D K would be.

        Forming RᵀR squares the condition number, but R L⁻ᵀ is well conditioned for a rough factor L
        (shifted Cholesky QR: Fukaya et al., SIAM Journal on Scientific Computing 42, 2020).
        """
        assert self.terms is not None and isinstance(rough, Cholesky)
        K, weights = self.terms
        rest = jnp.diag(shift) + (0 if self.hessian is None else self.hessian)
        even = rough.whiten(K.matrix().T * jnp.sqrt(weights))
        whitened = DenseMatrix(even @ even.T + rough.whiten(rough.whiten(rest).T))
        factor = whitened.semidefinite_factor()
        assert isinstance(factor, Cholesky)
        return Cholesky(rough.lower @ factor.lower)

    def diagonal(self) -> Array:
        return jnp.diagonal(self.entries)

    def product(self, vector: Array) -> Array:
        return self.entries @ vector

    def plus(self, hessian: Square | None) -> "DenseMatrix":
        if hessian is None:
            return self
        total = hessian if self.hessian is None else self.hessian + hessian
        return DenseMatrix(self.entries + hessian, self.terms, total)

    def plus_diagonal(self, diagonal: Array) -> "DenseMatrix":
        return self.plus(jnp.diag(diagonal))

    def spectrum(self, metric: DirectFactor, target: Array) -> tuple[Array, Square]:
        assert isinstance(metric, Cholesky)
        inverse = metric.whiten(jnp.eye(len(self.entries), dtype=self.entries.dtype))
        values, vectors = jnp.linalg.eigh(inverse @ self.entries @ inverse.T)
        return values, vectors.T @ inverse


@dataclasses.dataclass(frozen=True)
class DenseJacobian(Jacobian):
    rows: Array  # one for each unknown

    def jvp(self, u: Array) -> Packed:
        return u @ self.rows

    def vjp(self, vector: Packed) -> Array:
        return self.rows @ vector

    def matrix(self) -> Array:
        return self.rows.T

    def assemble(self, weights: Packed) -> DenseMatrix:
        scaled = self.rows * stored(jnp.sqrt(weights))
        return DenseMatrix(scaled @ scaled.T, (self, weights))


def dense(system: System) -> DenseMatrix:
    problem, model, hessian, frame, weights = system
    matrix = DenseJacobian(rotated_jacobian(problem, model, frame)).assemble(weights)
    return matrix.plus(None if problem.structure.linear else hessian_matrix(problem, hessian))
