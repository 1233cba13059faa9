"""Large blocks in which each unknown has few entries, or has them in a few rows and columns.

The matrix of an unknown is a sum of terms e vᴴ + v eᴴ, where e is the unit vector of an anchor. So
AᵀP + PA has two terms for each entry of P, and a bar of a truss one for each of its degrees of
freedom. A column of the Schur complement then takes W e and W v, and W A W only where some matrix
has an entry: the second formula of Fujisawa, Kojima and Nakata, Mathematical Programming 79, 1997.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Int

from .._cones.psd import PSDCone
from .elements import touched
from .tables import GATHER_FLOPS, SCATTER_FLOPS, Pattern, filled, listed, ranks

_MOST_TERMS, _MOST_READS = 8, 16  # in a part: their sums are unrolled


class Terms(NamedTuple):
    """Each array has the members on its first axis, and counts columns within a member.

    A column with many terms or entries is split into parts. The first parts of all the columns come
    first, and the `owners` say whose the others are. Sources are as in a `Bucket`.
    """

    columns: Int[Array, "members columns"]  # among the unknowns, padded with their number
    sources: Int[Array, "members entries"]
    entry_rows: Int[Array, "members entries"]
    entry_columns: Int[Array, "members entries"]
    places: Int[Array, "members entries"]  # in the array of all the v
    kinds: Int[Array, "members entries"]  # on the diagonal, real, imaginary, or its conjugate
    anchors: Int[Array, "members parts terms"]
    term_owners: Int[Array, "members more_parts"]
    positions: Int[Array, "members positions"]  # the coordinates in which any column has an entry
    reads: Int[Array, "members count readers"]  # among the positions
    read_sources: Int[Array, "members count readers"]
    read_owners: Int[Array, "members more_readers"]
    full_columns: Int[Array, "members full"]  # kept whole, padded with the number of columns
    full_sources: Int[Array, "members dimension full"]

    @property
    def cliques(self) -> list[Array]:
        return [self.columns]


def _parts(lengths: np.ndarray, width: int) -> int:
    return int(np.sum(np.maximum(-(-lengths // width), 1), axis=1).max())


def _width(lengths: np.ndarray, most: int, overhead: float) -> int:
    """Of a part, for lists of these lengths in each member."""
    return min(range(1, most + 1), key=lambda own: _parts(lengths, own) * (own + overhead))


def _split(lengths: np.ndarray, width: int, items: tuple, rank: np.ndarray) -> tuple:
    """The part and the slot of each of the items (member, column), and the owners of the parts."""
    more = np.maximum(-(-lengths // width) - 1, 0)
    firsts, (turn, slot) = np.cumsum(more, axis=1) - more, np.divmod(rank, width)
    part = np.where(turn == 0, items[1], lengths.shape[1] + firsts[items] + turn - 1)
    index = items[0][turn > 0], part[turn > 0] - lengths.shape[1]
    return part, slot, filled((len(more), more.sum(axis=1).max()), 0, index, items[1][turn > 0])


class TermPlan:
    """A column with more than `most` entries in a member is kept whole there."""

    def __init__(self, pattern: Pattern, cone: PSDCone, most: float, may_fill: bool):
        (rows, columns), size, self._cone = pattern.tocoo().coords, pattern.shape[1], cone
        (member, row), own = np.divmod(rows.astype(int), cone.dimension), touched(pattern, cone)
        self.cliques, self.apart, self._columns = own, [False], listed(own, size)
        if may_fill and 2 * self._columns.shape[1] > size:
            self._columns = np.tile(np.arange(size, dtype=np.int32), (own.shape[0], 1))
        keys = np.arange(own.shape[0])[:, None] * (size + 1) + self._columns
        cell = np.searchsorted(keys.ravel(), member * (size + 1) + columns)
        counts = np.bincount(cell, minlength=keys.size)
        self._is_full, self._shape = counts > most, keys.shape
        self._entries, self._sparse = (row, cell), np.flatnonzero(~self._is_full[cell])
        self._counts = (counts * ~self._is_full).reshape(keys.shape)
        self._find_terms(row[self._sparse], cell[self._sparse])
        self._estimate()

    def _find_terms(self, row: np.ndarray, cell: np.ndarray) -> None:
        """Of an entry's row and column, its anchor is the one that has more of the entries."""
        size, member = self._cone.size, cell // self._shape[1]
        ends = np.stack([own[row] for own in self._cone.pairs()])
        _, nodes = np.unique(cell * size + ends, return_inverse=True)
        weights = np.tile(np.where(ends[0] == ends[1], size, 1), 2)
        degrees = np.bincount(nodes.ravel(), weights)[nodes.reshape(ends.shape)]
        self._is_flipped = degrees[1] > degrees[0]
        anchor, self._other = np.where(self._is_flipped, ends[::-1], ends)
        terms, self._term = np.unique(cell * size + anchor, return_inverse=True)
        self._term_cells, self._anchors = np.divmod(terms, size)
        self._lengths = np.bincount(self._term_cells, minlength=self._counts.size)
        self._lengths = self._lengths.reshape(self._shape)
        positions, self._position = np.unique(
            member * self._cone.dimension + row, return_inverse=True
        )
        self._positions = np.divmod(positions, self._cone.dimension)

    def _estimate(self) -> None:
        (members, count), cone = self._shape, self._cone
        positions = max(np.bincount(self._positions[0]).max(initial=0), 1)
        self._reads = _width(self._counts, _MOST_READS, SCATTER_FLOPS / GATHER_FLOPS / 2)
        gather = GATHER_FLOPS * cone.rotation_flops / (4 * cone.size**3)
        reading = GATHER_FLOPS * _parts(self._counts, self._reads) * (self._reads + 2)
        term = cone.rotation_flops / (2 * cone.size) + gather * (3 * positions + 4 * cone.size)
        self._terms = _width(self._lengths, _MOST_TERMS, reading / term)
        parts, full = _parts(self._lengths, self._terms), self._full_count
        whole = 2 * cone.rotation_flops + 10 * GATHER_FLOPS * cone.dimension
        self.flops = members * (parts * (self._terms * term + reading) + full * whole)
        held = 3 * self._terms * cone.size + count
        self.entries = members * (float(parts) * held + 6 * full * cone.dimension)

    @property
    def _full_count(self) -> int:
        return int(self._is_full.reshape(self._shape).sum(axis=1).max())

    def _full_tables(self, first: int) -> tuple[np.ndarray, np.ndarray]:
        (members, count), (row, cell) = self._shape, self._entries
        is_full, entries = self._is_full.reshape(self._shape), np.flatnonzero(self._is_full[cell])
        slots, (member, column) = np.cumsum(is_full, axis=1) - 1, np.nonzero(is_full)
        index = cell[entries] // count, row[entries], slots.ravel()[cell[entries]]
        return (
            filled((members, self._full_count), count, (member, slots[is_full]), column),
            filled((members, self._cone.dimension, self._full_count), 0, index, first + entries),
        )

    def tables(self, first: int) -> Terms:
        """`first` is the source of the group's first entry."""
        (members, count), size = self._shape, self._cone.size
        (row, cell), sources = (own[self._sparse] for own in self._entries), first + self._sparse
        member, column = np.divmod(cell, count)

        def by_member(values: np.ndarray, owners: np.ndarray = member) -> np.ndarray:
            slots = ranks(owners)
            return filled((members, slots.max(initial=0) + 1), 0, (owners, slots), values)

        items = np.divmod(self._term_cells, count)
        part, slot, term_owners = _split(self._lengths, self._terms, items, ranks(self._term_cells))
        shape = members, count + term_owners.shape[1], self._terms
        anchors = filled(shape, 0, (items[0], part, slot), self._anchors)
        places = (part * self._terms + slot)[self._term] * size + self._other
        kinds = np.where(row < size * (size + 1) // 2, row >= size, 3 - self._is_flipped)
        part, slot, read_owners = _split(self._counts, self._reads, (member, column), ranks(cell))
        shape, index = (members, self._reads, count + read_owners.shape[1]), (member, slot, part)
        reads = ranks(self._positions[0])[self._position], sources
        return Terms._make(
            (
                self._columns,
                *map(by_member, (sources, row, column, places, kinds)),
                anchors,
                term_owners,
                by_member(*self._positions[::-1]),
                *(filled(shape, 0, index, own) for own in reads),
                read_owners,
                *self._full_tables(first),
            )
        )


def cheapest_terms(pattern: Pattern, cone: PSDCone, may_fill: bool) -> TermPlan:
    """A full column among the others would make every coordinate a position."""
    longest = np.bincount(pattern.indices).max(initial=0)
    limits = [own for own in (cone.dimension / 4, 4 * cone.size) if own < longest] + [np.inf]
    return min(
        (TermPlan(pattern, cone, own, may_fill) for own in limits), key=lambda own: own.flops
    )
