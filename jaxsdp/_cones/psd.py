"""The cone of positive semidefinite matrices."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._base.factorizations import cholesky, eigh, solve_lower
from .._base.numerics import UNROLLED_SIZE, epsilon, small_product, stored
from .._jax.device import device
from .base import Columns, Cone, Rows, Stack, Values
from .squaring import inverse_steps_by_squaring
from .tridiagonal import tridiagonal_inverse_steps

Matrices = Float[Array, "members size size"]

_LOW_RANK_SIZE = 96  # below this, the branch on the rank costs more than it saves
_LOW_RANK_SHARE = 4  # a rank counts as low up to the size over this


@functools.lru_cache(maxsize=64)
def indices(size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The row and column of each coordinate, and the coordinate of each matrix entry."""
    rows, columns = (
        np.concatenate([np.arange(size), upper]).astype(np.int32)
        for upper in np.triu_indices(size, 1)
    )
    coordinate = np.empty((size, size), np.int32)
    coordinate[rows, columns] = coordinate[columns, rows] = np.arange(len(rows))
    return rows, columns, coordinate


def take_along(array: Array, index: np.ndarray | Array) -> Array:
    return array.at[:, index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def pick(matrices: Array, rows: Rows) -> Array:
    """Other rows of each member."""
    return jax.vmap(lambda matrix, own: take_along(matrix[None], own)[0])(matrices, rows)


def _conjugate(array: Array) -> Array:
    return array.conj() if jnp.iscomplexobj(array) else array


def _adjoint(matrices: Matrices) -> Matrices:
    return _conjugate(matrices.mT)


def _congruence(matrices: Matrices, basis: Matrices) -> Matrices:
    """PᵀMP for a symmetric M."""
    return (
        small_product(_adjoint(basis), small_product(matrices, basis))
        if basis.shape[-1] <= UNROLLED_SIZE
        else _adjoint(matrices @ basis) @ basis
    )


class PSDCone(Cone):
    """Coordinates are the diagonal, then √2 times the upper triangle, row by row.

    A basis is a matrix P, and the frame coordinates of H are those of PᵀHP. For the sake of
    `HermitianCone`, a transpose here conjugates too.
    """

    @property
    def dimension(self) -> int:
        return self.size * (self.size + 1) // 2

    @property
    def rank(self) -> int:
        return self.size

    @property
    def rotation_flops(self) -> float:
        return 4.0 * self.size**3

    def identity(self) -> np.ndarray:
        return (np.arange(self.dimension) < self.size).astype(float)

    def pairs(self) -> tuple[np.ndarray, np.ndarray]:
        return indices(self.size)[:2]

    def _factors(self) -> np.ndarray:
        """Each coordinate over the entry of the matrix that it stands for."""
        return np.where(self.identity(), 1, math.sqrt(2))

    def _parts(self, entries: Array) -> Array:
        """The real number for each coordinate, from its entry of the matrix on the second axis."""
        return entries

    def coordinates(self, entries: Array, which: Rows) -> Array:
        """Some coordinates of each member, from their entries of the matrix on the second axis."""
        return (
            entries * jnp.where(which < self.size, 1, math.sqrt(2)).astype(entries.dtype)[..., None]
        )

    def term_factors(self, dtype: np.dtype) -> np.ndarray:
        """The entry of v in e vᴴ + v eᴴ that gives a coordinate of one, for each of its kinds."""
        return np.array([0.5, math.sqrt(0.5)], dtype)

    def _pack_symmetric(self, matrices: Matrices) -> Stack:
        rows, columns = self.pairs()
        entries = take_along(matrices.reshape(-1, self.size**2), rows * self.size + columns)
        entries = self._parts(entries)
        return entries * jnp.asarray(self._factors()[None], entries.dtype)

    def pack(self, array: Array) -> Stack:
        return self._pack_symmetric((array + _adjoint(array)) / 2)

    def unpack(self, vectors: Stack) -> Matrices:
        entries = stored(vectors * jnp.asarray(self._factors()[None] ** -1, vectors.dtype))
        return take_along(entries, indices(self.size)[2])

    def decompose(self, points: Stack) -> tuple[Values, Matrices]:
        values, vectors = eigh(self.unpack(points))
        return values, vectors

    def nesterov_todd(self, slack: Stack, dual: Stack) -> tuple[Values, Matrices]:
        """With S = LLᵀ and LᵀZL = VΛ²Vᵀ, the basis is L⁻ᵀVΛ^½."""
        lower = cholesky(self.unpack(slack))
        squares, vectors = eigh(_congruence(self.unpack(dual), lower))
        values = jnp.sqrt(jnp.maximum(squares, epsilon(slack.dtype) * squares[:, -1:]))
        scaled = vectors * stored(jnp.sqrt(values))[:, None, :]
        return values, solve_lower(lower, scaled, transposed=True)

    def rotate(self, basis: Matrices, vectors: Stack) -> Stack:
        return self._pack_symmetric(_congruence(self.unpack(vectors), basis))

    def unrotate(self, basis: Matrices, vectors: Stack) -> Stack:
        return self.rotate(_adjoint(basis), vectors)

    def rescaled(self, basis: Matrices, factors: Stack) -> Matrices:
        return basis * stored(jnp.sqrt(factors[:, : self.size, None]))

    def spread(self, columns: Columns) -> Array:
        """Entry (a, b) of matrix i lies at [a, i, b], so that each side of PᵀHP is one product."""
        factors = jnp.asarray(self._factors() ** -1, columns.dtype)[:, None]
        return take_along(factors * columns, indices(self.size)[2]).mT

    def rotate_columns(self, basis: Matrices, spread: Array) -> Columns:
        (rows, columns), (members, size, count, _) = self.pairs(), spread.shape
        left = _adjoint(basis) @ spread.reshape(members, size, -1)
        both = (left.reshape(members, -1, size) @ basis).reshape(spread.shape)
        entries = take_along(both.mT.reshape(members, -1, count), rows * size + columns)
        entries = self._parts(entries)
        return entries * jnp.asarray(self._factors(), entries.dtype)[:, None]

    def _ends(self, rows: Rows, values: Array) -> tuple[Array, Array, Array]:
        """a, b and w such that each vector of `rotate_units` is w(e_a e_bᵀ + e_b e_aᵀ)/√2."""
        a, b = (jnp.asarray(index)[rows] for index in self.pairs())
        return stored((a, b, jnp.where(a == b, math.sqrt(0.5) * values, values)))

    def rotate_units(self, basis: Matrices, rows: Rows, values: Array) -> Columns:
        (a, b, weights), (k, m) = self._ends(rows, values), self.pairs()
        first = pick(basis, a).mT * _conjugate(weights)[:, None]
        first, second = stored((first, pick(basis, b).mT))
        entries = _conjugate(take_along(first, k)) * take_along(second, m)
        entries = self._parts(entries + take_along(first, m) * _conjugate(take_along(second, k)))
        return entries * jnp.asarray(self._factors() * math.sqrt(0.5), entries.dtype)[:, None]

    def couplings(self, basis: Matrices, rows: Rows, values: Array) -> Array:
        """The inner products of the vectors of `rotate_units`, within each member.

        With W = PPᵀ, that of (a, b) and (c, d) is W_ac W_bd + W_ad W_bc.
        """
        (a, b, weights), W = self._ends(rows, values), small_product(basis, basis.mT)
        first, second = stored((pick(W, a).mT * weights[:, None], pick(W, b).mT))
        products = pick(first, a) * pick(second, b) + pick(first, b) * pick(second, a)
        return products * weights[:, :, None]

    def compose(self, basis: Matrices, values: Values) -> Stack:
        return self._pack_symmetric(small_product(basis * values[:, None, :], _adjoint(basis)))

    def product(self, first: Stack, second: Stack) -> Stack:
        return self.pack(small_product(self.unpack(first), self.unpack(second)))

    def spectrum(self, vectors: Stack) -> Values:
        return self.decompose(vectors)[0]

    def inverse_steps(self, vectors: Stack) -> tuple[Array, Array]:
        bounds = tridiagonal_inverse_steps if device().is_cpu else inverse_steps_by_squaring
        return bounds(self.unpack(vectors))

    def log_det(self, points: Stack) -> Array:
        lower = cholesky(self.unpack(points))
        return 2 * jnp.sum(jnp.log(jnp.diagonal(lower, axis1=-2, axis2=-1).real))

    def weighted(self, basis: Matrices, weights: Stack) -> Callable[[Stack], Stack]:
        """H ↦ P (W ∘ PᵀHP) Pᵀ.

        W is constant on αα and on γγ. When one of the two covers all but r rows, the product
        needs only r columns of P, and costs r/size of the full one.
        """
        table = take_along(weights, indices(self.size)[2])

        def full(vectors: Stack) -> Stack:
            inner = table * _congruence(self.unpack(vectors), basis)
            return self._pack_symmetric(_congruence(inner, _adjoint(basis)))

        if self.size < _LOW_RANK_SIZE:
            return full

        def low_rank(few: slice, rest: slice, corner: int) -> tuple[Array, Callable]:
            constant = table[:, corner, corner][:, None, None]
            excess = (table[:, few, :] - constant).at[:, :, few].multiply(0.5)
            columns = basis[:, :, few]

            def apply(vectors: Stack) -> Stack:
                inner = excess * (_adjoint(columns) @ self.unpack(vectors) @ basis)
                return constant[:, 0] * vectors + 2 * self.pack(columns @ (inner @ _adjoint(basis)))

            return jnp.all(table[:, rest, rest] == constant), apply

        rank = self.size // _LOW_RANK_SHARE
        few_low, by_low = low_rank(slice(None, rank), slice(rank, None), -1)
        few_high, by_high = low_rank(slice(-rank, None), slice(None, -rank), 0)
        branch = jnp.where(few_low, 0, jnp.where(few_high, 1, 2))
        return lambda vectors: jax.lax.switch(branch, [by_low, by_high, full], vectors)
