"""A sparse matrix plus or minus the squares of a few long rows, which would fill its factor."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from .._base.numerics import Scalar
from .base import AssembledMatrix, DirectFactor, Inertia
from .dense import DenseMatrix


class UpdatedFactor(DirectFactor, eqx.Module):
    """Of M ± VᵀV, by Woodbury's identity. It counts as definite only if M is."""

    inner: DirectFactor
    rows: Array  # V
    solved: Array  # VM⁻¹
    capacitance: DirectFactor  # of I ± VM⁻¹Vᵀ
    sign: int = eqx.field(static=True)

    @classmethod
    def of(cls, inner: DirectFactor, rows: Array, sign: int) -> "UpdatedFactor":
        solved = jax.vmap(inner.inverse)(rows)
        return cls(inner, rows, solved, DenseMatrix(sign * solved @ rows.T).factor(1.0), sign)

    def inverse(self, target: Array) -> Array:
        plain = self.inner.inverse(target)
        return plain - self.sign * self.capacitance.inverse(self.rows @ plain) @ self.solved

    def inertia(self) -> Inertia:
        definite, pivots = self.inner.inertia()
        return Inertia(definite & self.capacitance.inertia().definite, pivots)

    def norm(self, vector: Array) -> Scalar:
        square = self.inner.norm(vector) ** 2 + self.sign * jnp.sum((self.rows @ vector) ** 2)
        return jnp.sqrt(jnp.maximum(square, 0))

    def with_raised_pivots(self, amounts: Array) -> "UpdatedFactor":
        return self.of(self.inner.with_raised_pivots(amounts), self.rows, self.sign)


@dataclasses.dataclass(frozen=True)
class UpdatedMatrix(AssembledMatrix):
    inner: AssembledMatrix  # its `product` is that of the whole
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
