"""A sparse matrix plus or minus the squares of a few long rows, which would fill its factor."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from .._base.factorizations import solve_lower
from .._base.numerics import Scalar, divide, join, parts
from .._sparsity.tables import added, read
from .base import AssembledMatrix, DirectFactor, Inertia
from .dense import Cholesky, DenseMatrix
from .frontal import FrontalFactor, FrontalMatrix


class _Reflections(NamedTuple):
    """Q = I − YᵀT⁻¹Y, the product of Householder's reflections, on the entries in an order."""

    order: Array
    normals: Array  # Y
    lower: Array  # Tᵀ

    @classmethod
    def of(cls, rows: Array) -> tuple["_Reflections", Array]:
        """With R, from a QR decomposition of the transpose.

        Taking the largest entries first keeps their rounding errors out of the small ones (Powell
        and Reid, 1969).
        """
        order = jnp.argsort(-jnp.max(jnp.abs(rows), axis=0))
        rows = read(rows, jnp.argsort(-jnp.max(jnp.abs(rows), axis=1)))
        packed, factors = jnp.linalg.qr(read(rows.T, order), mode="raw")
        units = jnp.eye(count := len(factors), len(order), dtype=rows.dtype)
        normals = (jnp.triu(packed[:count], 1) + units) * (factors != 0)[:, None]
        lower = jnp.tril(normals @ normals.T, -1) + jnp.diag(divide(1, factors, 1))
        return cls(order, normals, lower), jnp.tril(packed[:, :count]).T

    def _reflected(self, vector: Array, backward: bool) -> Array:
        shares = solve_lower(self.lower, (self.normals @ vector)[:, None], transposed=backward)
        return vector - shares[:, 0] @ self.normals

    def rotate(self, vector: Array) -> Array:
        return self._reflected(read(vector, self.order), backward=False)

    def unrotate(self, vector: Array) -> Array:
        return added(jnp.zeros_like(vector), self.order, self._reflected(vector, backward=True))


class UpdatedFactor(DirectFactor, eqx.Module):
    """Of LLᵀ ± VᵀV = LQ(I ± RRᵀ)QᵀLᵀ, where L⁻¹Vᵀ = QR. It is definite only if LLᵀ is.

    Woodbury's identity would lose every digit where LLᵀ is nearly singular and V makes up for that.
    """

    inner: "FrontalFactor | UpdatedFactor"
    rows: Array  # V
    reflections: _Reflections
    corner: Cholesky  # of I ± RRᵀ
    growth: Array  # a bound on that of each pivot
    sign: int = eqx.field(static=True)

    @classmethod
    def of(cls, inner: "FrontalFactor | UpdatedFactor", rows: Array, sign: int) -> "UpdatedFactor":
        whitened = jax.vmap(inner.whiten)(rows)
        reflections, R = _Reflections.of(whitened)
        corner = DenseMatrix(sign * R @ R.T).factor(1.0)
        growth = 1 + (sign > 0) * jnp.sum(whitened**2, axis=0)
        return cls(inner, rows, reflections, corner, growth, sign)

    def _in_corner(self, vector: Array, transposed: bool) -> Array:
        head, tail = parts(vector, len(self.corner.lower))
        return join(solve_lower(self.corner.lower, head[:, None], transposed)[:, 0], tail)

    def whiten(self, target: Array) -> Array:
        return self._in_corner(self.reflections.rotate(self.inner.whiten(target)), False)

    def unwhiten(self, vector: Array) -> Array:
        return self.inner.unwhiten(self.reflections.unrotate(self._in_corner(vector, True)))

    def inverse(self, target: Array) -> Array:
        return self.unwhiten(self.whiten(target))

    def inertia(self) -> Inertia:
        definite, pivots = self.inner.inertia()
        return Inertia(definite & self.corner.inertia().definite, pivots * self.growth)

    def norm(self, vector: Array) -> Scalar:
        square = self.inner.norm(vector) ** 2 + self.sign * jnp.sum((self.rows @ vector) ** 2)
        return jnp.sqrt(jnp.maximum(square, 0))

    def with_raised_pivots(self, amounts: Array) -> "UpdatedFactor":
        return self.of(self.inner.with_raised_pivots(amounts), self.rows, self.sign)


@dataclasses.dataclass(frozen=True)
class UpdatedMatrix(AssembledMatrix):
    inner: "FrontalMatrix | UpdatedMatrix"  # its `product` is that of the whole
    rows: Array
    sign: int

    def factor(self, shift: ArrayLike = 0.0) -> UpdatedFactor:
        return UpdatedFactor.of(self.inner.factor(shift), self.rows, self.sign)

    def diagonal(self) -> Array:
        """That of the sparse part where it has one, since only that part is rounded to a factor."""
        own = self.inner.diagonal()
        return jnp.where(own == 0, jnp.sum(self.rows**2, axis=0), own)

    def product(self, vector: Array) -> Array:
        return self.inner.product(vector)

    def plus(self, hessian: Any) -> "UpdatedMatrix":
        return dataclasses.replace(self, inner=self.inner.plus(hessian))

    def plus_diagonal(self, diagonal: Array) -> "UpdatedMatrix":
        return dataclasses.replace(self, inner=self.inner.plus_diagonal(diagonal))
