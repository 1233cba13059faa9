"""The rows of a cone program as stacks of cones, and the unknowns that are themselves in one."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array

from .._model.wrappers import PSD, Hermitian, NonNegative, SecondOrder, Symmetric, Zero
from ._affine import CONSTANT, Selection, Terms

_ROUNDING = 1e-14


def real_view(array: Array) -> Array:
    """Flat, with the imaginary part of each entry after its real part."""
    return (jnp.stack([array.real, array.imag], -1) if jnp.iscomplexobj(array) else array).ravel()


def from_real_view(parts: Array, is_complex: bool) -> Array:
    """The last axis has those of an entry."""
    return parts[..., 0] + 1j * parts[..., 1] if is_complex else parts[..., 0]


@dataclasses.dataclass(frozen=True)
class Kind:
    """A cone, and how CVXPY's `rows` of it come from the real view of its array."""

    wrapper: type
    shape: tuple[int, ...]
    rows: Selection
    is_complex: bool = False

    @classmethod
    def of_vectors(cls, wrapper: type, *shape: int) -> "Kind":
        size = math.prod(shape)
        return cls(wrapper, shape, Selection(np.arange(size), np.ones(size)))

    @classmethod
    def symmetric(cls, size: int) -> "Kind":
        a, b = np.triu_indices(size)
        return cls(PSD, (size, size), Selection(a * size + b, np.where(a == b, 1, math.sqrt(2))))

    @classmethod
    def hermitian(cls, size: int) -> "Kind":
        """CVXPY writes R + iJ as [[R, −J], [J, R]]."""
        a, b = np.triu_indices(2 * size)
        i, j, imaginary = a % size, b % size, (a < size) & (b >= size)
        index = 2 * (np.minimum(i, j) * size + np.maximum(i, j)) + imaginary
        factor = np.where(a == b, 1, math.sqrt(2)) * np.where(imaginary, np.sign(i - j), 1)
        return cls(PSD, (size, size), Selection(np.where(factor, index, -1), factor), True)

    @property
    def length(self) -> int:
        """Of the real view."""
        return math.prod(self.shape) * (1 + self.is_complex)

    @property
    def coordinates(self) -> np.ndarray:
        """The first row for each real number in the cone."""
        places, firsts = np.unique(self.rows.source, return_index=True)
        return firsts[places >= 0]

    def expansion(self) -> Selection:
        """From the coordinates to the real view, which has the lower triangle too."""
        index, places = np.full(self.length, -1), self.rows.source[self.coordinates]
        index[places] = np.arange(len(places))
        index = index.reshape(*self.shape, -1)
        if self.wrapper is not PSD:
            return Selection(index, np.ones(index.shape))
        lower = np.tri(self.shape[0], k=-1, dtype=bool)[:, :, None]
        signs = np.where(lower, [1.0, -1.0][: index.shape[-1]], 1)
        return Selection(np.where(lower, index.swapaxes(0, 1), index), signs)


class Stack(NamedTuple):
    kind: Kind
    rows: np.ndarray  # CVXPY's, for each member
    is_direct: bool = False

    def terms(self, terms: Terms) -> Terms:
        """Those of its coordinates."""
        own = self.kind.coordinates
        return terms.in_rows(self.rows[:, own], 1 / self.kind.rows.factor[own])

    def array(self, coordinates: Array) -> Array:
        kind, count = self.kind, len(self.rows)
        if kind.wrapper is not PSD:
            return jnp.reshape(coordinates, (count, *kind.shape))
        parts = _for_each(kind.expansion(), count, len(kind.coordinates))(jnp.asarray(coordinates))
        return from_real_view(parts, kind.is_complex)

    def start(self, dtype: np.dtype) -> Any:
        """The identity of each cone. At its vertex, a Newton step could tell nothing."""
        kind, ones = self.kind, np.ones((len(self.rows), *self.kind.shape), dtype)
        if kind.wrapper is not PSD:
            return ones * (np.arange(kind.length) == 0).reshape(kind.shape)
        return (Hermitian if kind.is_complex else Symmetric)(
            ones * np.eye(kind.shape[0], dtype=dtype)
        )

    def in_real_view(self) -> Selection:
        """Its rows, from the real view of its array."""
        return _for_each(self.kind.rows, len(self.rows), self.kind.length)


def _for_each(selection: Selection, count: int, length: int) -> Selection:
    """The same from each of several vectors that lie end to end."""
    index = np.add.outer(length * np.arange(count), selection.source)
    return Selection(np.where(selection.source < 0, -1, index), selection.factor + 0 * index)


def _are_embeddings(terms: Terms, rows: np.ndarray, kind: Kind) -> np.ndarray:
    """For each member, whether its rows repeat one another as those of a Hermitian matrix do."""
    own, (index, factor) = terms.in_rows(rows), kind.rows
    firsts = np.zeros(kind.length, int)
    firsts[index[kind.coordinates]] = kind.coordinates
    keys = (own.column + 1).astype(int) * (own.parameter.max(initial=0) + 2) + own.parameter + 1
    keys = np.unique(keys, return_inverse=True)[1]
    matrix = scipy.sparse.csr_array((own.value, (own.row, keys)), (rows.size, len(keys) + 1))
    copies = _for_each(Selection(firsts[index], factor / factor[firsts[index]]), *rows.shape)
    expected = scipy.sparse.diags_array(copies.factor.ravel()) @ matrix[copies.source.ravel()]
    differences = abs(matrix - expected) > _ROUNDING * abs(matrix)
    return ~differences.sum(axis=1).reshape(rows.shape).any(axis=1)


def _by_size(sizes: list[int], lengths: Any, first: int) -> Iterator[tuple[int, np.ndarray]]:
    starts = first + np.cumsum(lengths) - lengths
    for size in sorted(set(sizes), reverse=True):
        own = np.equal(sizes, size)
        yield size, np.add.outer(starts[own], np.arange(lengths[own][0]))


def stacks_of(terms: Terms, dims: Any, dropped: np.ndarray) -> list[Stack]:
    """Without the `dropped` equalities, and with the largest cones first."""
    stacks, scalars, sides = [], dims.zero + dims.nonneg, np.array(dims.psd, int)
    for size, rows in _by_size(dims.psd, sides * (sides + 1) // 2, scalars + sum(dims.soc)):
        if size % 2 == 0 and size > 2:
            embedded = _are_embeddings(terms, rows, kind := Kind.hermitian(size // 2))
            stacks.append(Stack(kind, rows[embedded]))
            rows = rows[~embedded]
        stacks.append(Stack(Kind.symmetric(size) if size > 1 else _BOUND, rows))
    for size, rows in _by_size(dims.soc, np.array(dims.soc, int), scalars):
        stacks.append(Stack(Kind.of_vectors(SecondOrder, size), rows))
    stacks.append(Stack(_BOUND, np.arange(dims.zero, scalars)[:, None]))
    stacks.append(Stack(_EQUALITY, np.setdiff1d(np.arange(dims.zero), dropped)[:, None]))
    return [own for own in stacks if len(own.rows)]


_BOUND, _EQUALITY = Kind.of_vectors(NonNegative), Kind.of_vectors(Zero)


def split_direct(stack: Stack, terms: Terms, is_free: np.ndarray) -> list[Stack]:
    """Apart from the rest, the members whose every entry is a multiple of an unknown of its own.

    Those unknowns are then no longer free.
    """
    if stack.kind.wrapper is Zero:
        return [stack]
    own, shape = stack.terms(terms), (len(stack.rows), len(stack.kind.coordinates))
    own, columns = own.where(own.column != CONSTANT), np.full(math.prod(shape), -1)
    alone = own.where((np.bincount(own.row)[own.row] == 1) & (own.parameter == CONSTANT))
    columns[alone.row] = np.where(is_free[alone.column], alone.column, -1)
    columns = columns.reshape(shape)
    columns[np.any(columns < 0, axis=1)] = -1
    is_first = np.zeros(columns.size, bool)
    is_first[np.unique(columns, return_index=True)[1]] = True
    direct = np.all(is_first.reshape(shape) & (columns >= 0), axis=1)
    is_free[columns[direct]] = False
    both = Stack(stack.kind, stack.rows[direct], True), Stack(stack.kind, stack.rows[~direct])
    return [own for own in both if len(own.rows)]
