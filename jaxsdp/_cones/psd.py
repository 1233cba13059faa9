"""The cone of positive semidefinite matrices."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._base.numerics import UNROLLED_SIZE, epsilon, small_product
from .base import Cone, Stack, Values

Matrices = Float[Array, "members size size"]

# Below this size the branch on the rank costs more than it saves.
_LOW_RANK_SIZE = 96
_LOW_RANK_SHARE = 4  # a rank counts as low up to the size over this


@functools.lru_cache(maxsize=64)
def _indices(size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The row and column of each coordinate, and the coordinate of each matrix entry."""
    rows, columns = (
        np.concatenate([np.arange(size), upper]).astype(np.int32)
        for upper in np.triu_indices(size, 1)
    )
    coordinate = np.empty((size, size), np.int32)
    coordinate[rows, columns] = coordinate[columns, rows] = np.arange(len(rows))
    return rows, columns, coordinate


def _take(array: Array, index: np.ndarray) -> Array:
    return array.at[:, index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _congruence(matrices: Matrices, basis: Matrices) -> Matrices:
    """PᵀMP for a symmetric M."""
    return (
        small_product(basis.mT, small_product(matrices, basis))
        if basis.shape[-1] <= UNROLLED_SIZE
        else (matrices @ basis).mT @ basis
    )


def _eigh(matrices: Matrices) -> tuple[Values, Matrices]:
    vectors, values = jax.lax.linalg.eigh(matrices, symmetrize_input=False)
    return values, vectors


class PSDCone(Cone):
    """Coordinates are the diagonal, then √2 times the upper triangle, row by row.

    A basis is a matrix P, and the frame coordinates of H are those of PᵀHP.
    """

    @property
    def dimension(self) -> int:
        return self.size * (self.size + 1) // 2

    @property
    def rank(self) -> int:
        return self.size

    def identity(self) -> np.ndarray:
        return (np.arange(self.dimension) < self.size).astype(float)

    def pairs(self) -> tuple[np.ndarray, np.ndarray]:
        return _indices(self.size)[:2]

    def _off_diagonal_times(self, factor: float, vectors: Stack) -> Stack:
        return jnp.where(jnp.arange(self.dimension) < self.size, vectors, factor * vectors)

    def _pack_symmetric(self, matrices: Matrices) -> Stack:
        rows, columns = self.pairs()
        entries = _take(matrices.reshape(-1, self.size**2), rows * self.size + columns)
        return self._off_diagonal_times(math.sqrt(2), entries)

    def pack(self, array: Array) -> Stack:
        return self._pack_symmetric((array + array.mT) / 2)

    def unpack(self, vectors: Stack) -> Matrices:
        return _take(self._off_diagonal_times(math.sqrt(0.5), vectors), _indices(self.size)[2])

    def decompose(self, points: Stack) -> tuple[Values, Matrices]:
        return _eigh(self.unpack(points))

    def nesterov_todd(self, slack: Stack, dual: Stack) -> tuple[Values, Matrices]:
        """With S = LLᵀ and LᵀZL = VΛ²Vᵀ, the basis is L⁻ᵀVΛ^½."""
        lower = jax.lax.linalg.cholesky(self.unpack(slack), symmetrize_input=False)
        squares, vectors = _eigh(_congruence(self.unpack(dual), lower))
        values = jnp.sqrt(jnp.maximum(squares, epsilon(slack.dtype) * squares[:, -1:]))
        scaled = vectors * jnp.sqrt(values)[:, None, :]
        return values, jax.lax.linalg.triangular_solve(
            lower, scaled, left_side=True, lower=True, transpose_a=True
        )

    def rotate(self, basis: Matrices, vectors: Stack) -> Stack:
        return self._pack_symmetric(_congruence(self.unpack(vectors), basis))

    def unrotate(self, basis: Matrices, vectors: Stack) -> Stack:
        return self.rotate(basis.mT, vectors)

    def compose(self, basis: Matrices, values: Values) -> Stack:
        return self._pack_symmetric(small_product(basis * values[:, None, :], basis.mT))

    def product(self, first: Stack, second: Stack) -> Stack:
        return self.pack(small_product(self.unpack(first), self.unpack(second)))

    def spectrum(self, vectors: Stack) -> Values:
        return self.decompose(vectors)[0]

    def log_det(self, points: Stack) -> Array:
        lower = jax.lax.linalg.cholesky(self.unpack(points), symmetrize_input=False)
        return 2 * jnp.sum(jnp.log(jnp.diagonal(lower, axis1=-2, axis2=-1)))

    def weighted(self, basis: Matrices, weights: Stack) -> Callable[[Stack], Stack]:
        """H ↦ P (W ∘ PᵀHP) Pᵀ.

        W is constant on αα and on γγ. When one of the two covers all but r rows, the product
        needs only r columns of P, and costs r/size of the full one.
        """
        table = _take(weights, _indices(self.size)[2])

        def full(vectors: Stack) -> Stack:
            inner = table * _congruence(self.unpack(vectors), basis)
            return self._pack_symmetric(_congruence(inner, basis.mT))

        if self.size < _LOW_RANK_SIZE:
            return full

        def low_rank(few: slice, rest: slice, corner: int) -> tuple[Array, Callable]:
            constant = table[:, corner, corner][:, None, None]
            excess = (table[:, few, :] - constant).at[:, :, few].multiply(0.5)
            columns = basis[:, :, few]

            def apply(vectors: Stack) -> Stack:
                inner = excess * (columns.mT @ self.unpack(vectors) @ basis)
                return constant[:, 0] * vectors + 2 * self.pack(columns @ (inner @ basis.mT))

            return jnp.all(table[:, rest, rest] == constant), apply

        rank = self.size // _LOW_RANK_SHARE
        few_low, by_low = low_rank(slice(None, rank), slice(rank, None), -1)
        few_high, by_high = low_rank(slice(-rank, None), slice(None, -rank), 0)
        branch = jnp.where(few_low, 0, jnp.where(few_high, 1, 2))
        return lambda vectors: jax.lax.switch(branch, [by_low, by_high, full], vectors)
