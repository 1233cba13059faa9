"""A sparse Newton matrix and its Cholesky factor, with the fronts of one shape as one batch."""

import dataclasses
import math
from collections.abc import Iterator

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike

from .._base.factorizations import cholesky, solve_lower
from .._base.numerics import Packed, Scalar, epsilon
from .._sparsity.colouring import Coloured
from .._sparsity.fronts import Batch, Fronts
from .._sparsity.tables import added, read
from .base import ROUNDING_LIFT, AssembledMatrix, DirectFactor, Inertia, Jacobian


class SparseHessian(eqx.Module):
    pattern: Coloured
    values: Array

    def __matmul__(self, vector: Array) -> Array:
        products = self.values * read(vector, self.pattern.columns)
        return added(jnp.zeros_like(vector), self.pattern.rows, products)

    def __mul__(self, factor: ArrayLike) -> "SparseHessian":
        return SparseHessian(self.pattern, self.values * factor)

    def diagonal(self) -> Array:
        rows, zero = self.pattern.rows, jnp.zeros(self.pattern.size, self.values.dtype)
        return added(zero, rows, jnp.where(rows == self.pattern.columns, self.values, 0))

    def dense(self) -> Array:
        zero = jnp.zeros((self.pattern.size,) * 2, self.values.dtype)
        return added(zero, (self.pattern.rows, self.pattern.columns), self.values)


def _triangles(matrices: Array) -> Array:
    size = matrices.shape[-1]
    places = np.flatnonzero(np.tri(size, dtype=bool)).astype(np.int32)
    return read(matrices.reshape(len(matrices), -1), (slice(None), places))


class FrontalFactor(DirectFactor, eqx.Module):
    """For each batch, the factors L of its pivots, and the transposes of the blocks below them."""

    fronts: Fronts
    lowers: tuple[Array, ...]
    belows: tuple[Array, ...]

    def _batches(self) -> Iterator[tuple[Batch, Array, Array]]:
        return zip(self.fronts.batches, self.lowers, self.belows, strict=True)

    def _forward(self, target: Array) -> tuple[Array, list[Array]]:
        """The entry past the end of the vector belongs to the padding, and stays zero."""
        vector, halves = jnp.pad(target, (0, 1)), []
        for (pivots, rest, _), lower, below in self._batches():
            halves.append(solve_lower(lower, read(vector, pivots)[:, :, None]))
            if rest.size:
                vector = added(vector, rest, -(halves[-1].mT @ below)[:, 0])
        return vector, halves

    def _backward(self, vector: Array, halves: list[Array]) -> Array:
        for (pivots, rest, _), lower, below in reversed(list(self._batches())):
            half = halves.pop()
            half = half - below @ read(vector, rest)[:, :, None] if rest.size else half
            own = solve_lower(lower, half, transposed=True)[:, :, 0]
            vector = vector.at[pivots].set(
                own, mode="promise_in_bounds", wrap_negative_indices=False
            )
        return vector[:-1]

    def inverse(self, target: Array) -> Array:
        return self._backward(*self._forward(target))

    def whiten(self, target: Array) -> Array:
        """L⁻¹ times a vector."""
        halves = (own.ravel() for own in self._forward(target)[1])
        return read(jnp.concatenate([*halves]), self.fronts.order)

    def unwhiten(self, vector: Array) -> Array:
        """L⁻ᵀ times a vector."""
        vector = jnp.pad(vector, (0, 1))
        halves = [read(vector, own.pivots)[:, :, None] for own in self.fronts.batches]
        return self._backward(vector, halves)

    def inertia(self) -> Inertia:
        roots = jnp.concatenate([jnp.diagonal(own, 0, 1, 2).ravel() for own in self.lowers])
        return Inertia(jnp.all(jnp.isfinite(roots)), read(roots, self.fronts.order) ** 2)

    def norm(self, vector: Array) -> Scalar:
        vector, total = jnp.pad(vector, (0, 1))[:, None], 0.0
        for (pivots, rest, _), lower, below in self._batches():
            total += jnp.sum((lower.mT @ read(vector, pivots) + below @ read(vector, rest)) ** 2)
        return jnp.sqrt(total)

    def with_raised_pivots(self, amounts: Array) -> "FrontalFactor":
        roots = jnp.pad(jnp.sqrt(amounts), (0, 1))
        lowers = (
            own + jax.vmap(jnp.diag)(read(roots, batch.pivots)) for batch, own, _ in self._batches()
        )
        return FrontalFactor(self.fronts, tuple(lowers), self.belows)


def _factored(fronts: Fronts, entries: Array) -> FrontalFactor:
    """Each front takes its Schur complement from the entries of the later ones."""
    entries, lowers, belows, start = added(entries, fronts.padding, 1), [], [], 0
    for batch in fronts.batches:
        stop, pivots = start + math.prod(batch.shape), batch.shape[2]
        panels, start = entries[start:stop].reshape(batch.shape), stop
        lowers.append(cholesky(panels[:, :pivots]))
        below = panels[:, pivots:].mT
        if batch.rest.size:
            below = solve_lower(lowers[-1], below)
            entries = added(entries, batch.slots, -_triangles(below.mT @ below))
        belows.append(below)
    return FrontalFactor(fronts, tuple(lowers), tuple(belows))


@dataclasses.dataclass(frozen=True)
class FrontalMatrix(AssembledMatrix):
    """Its lower triangle, in the slots of its factor; and the terms that it is the sum of."""

    fronts: Fronts
    entries: Array
    terms: tuple[Jacobian, Packed] | None = None  # K and D
    hessians: tuple[SparseHessian, ...] = ()
    shift: ArrayLike = 0.0

    @classmethod
    def zero(cls, fronts: Fronts, dtype: DTypeLike) -> "FrontalMatrix":
        return cls(fronts, jnp.zeros(fronts.length, dtype))

    def plus_cliques(self, slots: Array, matrices: Array) -> "FrontalMatrix":
        return dataclasses.replace(self, entries=added(self.entries, slots, _triangles(matrices)))

    def factor(self, shift: ArrayLike = 0.0) -> FrontalFactor:
        lift = ROUNDING_LIFT * epsilon(self.entries.dtype) * jnp.abs(self.diagonal()) + shift
        return _factored(self.fronts, added(self.entries, self.fronts.diagonal, lift))

    def diagonal(self) -> Array:
        return read(self.entries, self.fronts.diagonal)

    def product(self, vector: Array) -> Array:
        assert self.terms is not None
        (K, weights), curved = self.terms, (own @ vector for own in self.hessians)
        return sum(curved, K.vjp(weights * K.jvp(vector)) + self.shift * vector)

    def plus(self, hessian: SparseHessian | None) -> "FrontalMatrix":
        if hessian is None:
            return self
        entries = added(self.entries, self.fronts.hessian, hessian.values)
        return dataclasses.replace(self, entries=entries, hessians=(*self.hessians, hessian))

    def plus_diagonal(self, diagonal: Array) -> "FrontalMatrix":
        entries = added(self.entries, self.fronts.diagonal, diagonal)
        return dataclasses.replace(self, entries=entries, shift=self.shift + diagonal)
