"""Maps that are affine in the unknowns, with coefficients that are affine in the parameters."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array

from .._sparsity.tables import added, filled, read

CONSTANT = -1  # as a column or a parameter, it stands for the number one
_DENSE_SHARE = 16  # a matrix product is this much faster than a scatter, for each entry


class Terms(NamedTuple):
    """Row i is the sum of value·x[column]·θ[parameter] over the terms that are in it."""

    row: np.ndarray
    column: np.ndarray
    parameter: np.ndarray
    value: np.ndarray

    @classmethod
    def of_matrix(cls, matrix: Any, constants: np.ndarray | None = None) -> "Terms":
        matrix = scipy.sparse.coo_array(matrix)
        terms = cls(matrix.row, matrix.col, np.full(matrix.nnz, CONSTANT), matrix.data)
        if constants is not None:
            none = np.full(len(constants), CONSTANT)
            terms = terms.plus(cls(np.arange(len(constants)), none, none, constants))
        return terms.where(terms.value != 0)

    def plus(self, other: "Terms") -> "Terms":
        return Terms(*map(np.concatenate, zip(self, other, strict=True)))

    def where(self, kept: np.ndarray) -> "Terms":
        return Terms(*(own[kept] for own in self))

    def in_rows(self, rows: np.ndarray, factors: Any = 1.0) -> "Terms":
        """These distinct rows, renumbered in their order, and each times its factor."""
        count = max(rows.max(initial=0), self.row.max(initial=0)) + 1
        places = filled([count], -1, rows.ravel(), np.arange(rows.size))[self.row]
        own, factors = self._replace(row=places).where(places >= 0), np.ones(rows.shape) * factors
        return own._replace(value=own.value * factors.ravel()[own.row])

    def substituted(self, field: str, selection: "Selection") -> "Terms":
        """With the selection in place of x, or of θ."""
        own = selection.then(Selection(getattr(self, field), self.value), otherwise=1)
        return self._replace(**{field: own.source}, value=own.factor).where(own.factor != 0)


class Selection(NamedTuple):
    """The array factor·v[source] of a vector v. A source of −1 has no entry of v."""

    source: np.ndarray
    factor: np.ndarray

    def then(self, outer: "Selection", otherwise: float = 0) -> "Selection":
        index, factor = np.append(self.source, -1), np.append(self.factor, otherwise)
        return Selection(index[outer.source], factor[outer.source] * outer.factor)

    def __call__(self, vector: Array) -> Array:
        if np.any(self.source < 0):
            vector = jnp.pad(vector, (0, 1))
        entries = read(vector, (self.source % len(vector)).astype(np.int32))
        return entries if np.all(self.factor == 1) else entries * self.factor.astype(vector.dtype)


def _sums(rows: np.ndarray, terms: Array, count: int) -> Array:
    if np.array_equal(rows, np.arange(count)):
        return terms
    if len(np.unique(rows)) == len(rows):
        places = filled([count], -1, rows, np.arange(len(rows)))
        return Selection(places, np.ones(count))(terms)
    return added(jnp.zeros(count, terms.dtype), rows.astype(np.int32), terms)


class Table:
    """An array that is affine in the parameters. One that depends on them has a `slot` in data."""

    def __init__(self, shape: Sequence[int], terms: Terms, tables: list["Table"]):
        fixed, self._shape = terms.parameter == CONSTANT, tuple(shape)
        self._constant = np.bincount(terms.row[fixed], terms.value[fixed], math.prod(shape))
        self._terms = terms.where(~fixed)
        self._terms = self._terms.where(np.argsort(self._terms.row, kind="stable"))
        self.slot = len(tables) if len(self._terms.row) else None
        tables += [self] * (self.slot is not None)

    def owners(self, sizes: Sequence[int]) -> list[int]:
        """The parts of θ that it depends on."""
        return np.unique(np.cumsum(sizes).searchsorted(self._terms.parameter, "right")).tolist()

    def value(self, parts: Sequence[Array]) -> Array:
        """The others are not read, so `vmap` leaves it shared unless one of its own is batched."""
        sizes, terms = np.array([len(own) for own in parts]), self._terms
        owners = self.owners(sizes.tolist())
        skipped = np.cumsum(sizes * ~np.isin(np.arange(len(sizes)), owners))
        index = terms.parameter - skipped[np.cumsum(sizes).searchsorted(terms.parameter, "right")]
        products = Selection(index, terms.value)(jnp.concatenate([parts[own] for own in owners]))
        total = _sums(terms.row, products, len(self._constant))
        return (total + self._constant.astype(total.dtype)).reshape(self._shape)

    def at(self, data: Sequence[Array], dtype: np.dtype) -> Any:
        if self.slot is None:
            return self._constant.astype(dtype).reshape(self._shape)
        return data[self.slot]


class Affine:
    """x ↦ Ax + b. A is a matrix on the columns that it uses, or else a list of its entries."""

    def __init__(self, terms: Terms, count: int, tables: list[Table]):
        moving, self._count = terms.where(terms.column != CONSTANT), count
        constant = terms.where(terms.column == CONSTANT)
        self._offset = Table([count], constant, tables) if len(constant.row) else None
        used, columns = np.unique(moving.column, return_inverse=True)
        keys = moving.row.astype(int) * len(used) + columns
        entries, places = np.unique(keys, return_inverse=True)
        self._rows, columns = np.divmod(entries, max(len(used), 1))
        has_sums = len(np.unique(self._rows)) < len(entries)
        self._is_dense = has_sums and count * len(used) <= _DENSE_SHARE * len(entries)
        if self._is_dense:
            self._slopes = Table([count, len(used)], moving._replace(row=keys), tables)
        else:
            self._slopes = Table([len(entries)], moving._replace(row=places), tables)
        used = used if self._is_dense else used[columns]
        self._read = Selection(used, np.ones(len(used)))

    def offset(self, data: Sequence[Array], dtype: np.dtype) -> Any:
        return self._offset and self._offset.at(data, dtype)

    def __call__(self, x: Array, data: Sequence[Array]) -> Array:
        slopes, offset = self._slopes.at(data, x.dtype), self.offset(data, x.dtype)
        if self._is_dense:
            values = slopes @ self._read(x)
        else:
            values = _sums(self._rows, slopes * self._read(x), self._count)
        return values if offset is None else values + offset
