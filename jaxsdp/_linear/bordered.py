"""A system with one more unknown, whose column is dense, on top of any other."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from .._base.numerics import Packed, Scalar, epsilon
from .base import ROUNDING_LIFT, AssembledMatrix, DirectFactor, Inertia, Jacobian
from .jacobian import Rotated


class Padded(NamedTuple):
    """A Hessian that the last unknown has no part in."""

    inner: Any

    def __matmul__(self, vector: Array) -> Array:
        return jnp.pad(self.inner @ vector[:-1], (0, 1))


class BorderedFactor(DirectFactor, eqx.Module):
    """Of [[M, b], [bᵀ, c]], by elimination of M."""

    inner: DirectFactor
    solved: Array  # M⁻¹b
    pivot: Scalar  # c − bᵀM⁻¹b

    def inverse(self, target: Array) -> Array:
        last = (target[-1] - self.solved @ target[:-1]) / self.pivot
        return jnp.append(self.inner.inverse(target[:-1]) - last * self.solved, last)

    def inertia(self) -> Inertia:
        definite, pivots = self.inner.inertia()
        return Inertia(definite & (self.pivot > 0), jnp.append(pivots, self.pivot))

    def norm(self, vector: Array) -> Scalar:
        inner = self.inner.norm(vector[:-1] + vector[-1] * self.solved)
        return jnp.sqrt(inner**2 + self.pivot * vector[-1] ** 2)

    def with_raised_pivots(self, amounts: Array) -> "BorderedFactor":
        inner = self.inner.with_raised_pivots(amounts[:-1])
        return BorderedFactor(inner, self.solved, self.pivot + amounts[-1])


@dataclasses.dataclass(frozen=True)
class BorderedMatrix(AssembledMatrix):
    inner: AssembledMatrix
    border: Array
    corner: Scalar

    def factor(self, shift: ArrayLike = 0.0) -> BorderedFactor:
        shift = jnp.broadcast_to(shift, len(self.border) + 1)
        inner = self.inner.factor(shift[:-1])
        corner = (1 + ROUNDING_LIFT * epsilon(self.corner.dtype)) * self.corner + shift[-1]
        solved = inner.inverse(self.border)
        return BorderedFactor(inner, solved, corner - self.border @ solved)

    def diagonal(self) -> Array:
        return jnp.append(self.inner.diagonal(), self.corner)

    def product(self, vector: Array) -> Array:
        rest, last = vector[:-1], vector[-1]
        first = self.inner.product(rest) + last * self.border
        return jnp.append(first, self.border @ rest + self.corner * last)

    def plus(self, hessian: Padded) -> "BorderedMatrix":
        return dataclasses.replace(self, inner=self.inner.plus(hessian.inner))

    def plus_diagonal(self, diagonal: Array) -> "BorderedMatrix":
        inner = self.inner.plus_diagonal(diagonal[:-1])
        return BorderedMatrix(inner, self.border, self.corner + diagonal[-1])


@dataclasses.dataclass(frozen=True)
class BorderedJacobian(Jacobian):
    """Its weights must have the form √(wᵢwⱼ) in each block, as those of a barrier do."""

    inner: Rotated
    column: Packed

    def jvp(self, u: Array) -> Packed:
        return self.inner.jvp(u[:-1]) + u[-1] * self.column

    def vjp(self, vector: Packed) -> Array:
        return jnp.append(self.inner.vjp(vector), self.column @ vector)

    def matrix(self) -> Array:
        return jnp.column_stack([self.inner.matrix(), self.column])

    def assemble(self, weights: Packed) -> BorderedMatrix:
        inner, weighted = self.inner.assemble(weights, "products"), weights * self.column
        return BorderedMatrix(inner, self.inner.vjp(weighted), self.column @ weighted)
