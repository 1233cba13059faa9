"""Where a sparse Cholesky factor keeps its entries: in the dense panels of its fronts.

All the panels lie in one array, whose last slot takes whatever belongs to padding.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Int

from .dissection import dissection
from .tables import KERNEL_FLOPS, SCATTER_FLOPS, Pattern, Table, filled, in_buckets, listed

_CALL_FLOPS = 1e6  # LAPACK's overhead for one front, in a factorisation and its solves


class Batch(NamedTuple):
    """Independent fronts, padded to one shape. A panel has a column for each pivot."""

    pivots: Int[Array, "fronts pivots"]  # padded with the number of unknowns, as the rest is
    rest: Int[Array, "fronts rest"]
    slots: Int[Array, "fronts triangle"]  # of the lower triangle among the rest

    @property
    def shape(self) -> tuple[int, int, int]:
        count, pivots = self.pivots.shape
        return count, pivots + self.rest.shape[1], pivots


class Fronts(NamedTuple):
    batches: tuple[Batch, ...]
    diagonal: Int[Array, " unknowns"]  # slots
    padding: Int[Array, " padding"]  # those of the pivots that stand for no unknown
    order: Int[Array, " unknowns"]  # the place of each among the pivots of all the batches
    cliques: tuple[Array | None, ...]  # the slots of their lower triangles; None for long rows
    hessian: Int[Array, " entries"]  # those of its entries

    @property
    def length(self) -> int:
        return 1 + sum(int(np.prod(batch.shape)) for batch in self.batches)


def _flops(pivots: float, rest: float) -> float:
    products = pivots**3 / 3 + pivots**2 * rest + 2 * pivots * rest**2
    return products + SCATTER_FLOPS * (pivots + rest) ** 2 + _CALL_FLOPS


class FrontPlan:
    def __init__(self, cliques: Pattern):
        self._size, self._chosen, self.flops, self.entries = cliques.shape[1], [], 0.0, 0.0
        for level in dissection(cliques):
            shapes = np.column_stack([np.diff(own.indptr) for own in level])
            for bucket in in_buckets(shapes, _flops):
                pivots, rest = shapes[bucket].max(axis=0).astype(float)
                self._chosen.append([own[bucket] for own in level])
                self.flops += len(bucket) * _flops(pivots, rest) + KERNEL_FLOPS
                self.entries += len(bucket) * (pivots + rest) ** 2

    def tables(self, cliques: Sequence, hessian: tuple[np.ndarray, ...]) -> Fronts:
        """`cliques` have the columns of each dense block, and `hessian` its rows and columns."""
        lists = [[listed(own, self._size) for own in pair] for pair in self._chosen]
        slots, unknowns = _Slots(lists, self._size), np.arange(self._size)
        batches = (Batch(pivots, rest, slots.of_triangles(rest)) for pivots, rest in lists)
        lower = np.where(hessian[0] >= hessian[1], hessian[0], self._size)
        return Fronts(
            tuple(batches),
            slots(unknowns, unknowns),
            slots.padding,
            slots.order[:-1],
            tuple(None if own is None else slots.of_triangles(own) for own in cliques),
            slots(lower, hessian[1]),
        )


class _Slots:
    """An entry lies in the column of whichever of its two unknowns is eliminated first."""

    def __init__(self, lists: list[list[np.ndarray]], size: int):
        every = np.concatenate([pivots.ravel() for pivots, _ in lists])
        self.order, self._size = filled([size + 1], 0, every, np.arange(len(every))), size
        fronts, columns, keys, starts, padding, count, self._end = [], [], [], [], [], 0, 0
        for pivots, rest in lists:
            rows, width = np.hstack([pivots, rest]), pivots.shape[1]
            front = count + np.arange(len(rows))[:, None]
            first = self._end + width * np.arange(rows.size).reshape(rows.shape)
            fronts.append(np.repeat(front, width))
            columns.append(np.tile(np.arange(width), len(rows)))
            keys.append((front * size + rows)[rows < size])
            starts.append(first[rows < size])
            padding.append((first[:, :width] + np.arange(width))[pivots == size])
            count, self._end = count + len(rows), self._end + width * rows.size
        self._fronts, self._columns = (np.concatenate(own)[self.order] for own in (fronts, columns))
        ascending = np.argsort(keys := np.concatenate(keys))
        self._keys, self._starts = keys[ascending], np.concatenate(starts)[ascending]
        self.padding: Table = np.concatenate(padding).astype(np.int32)

    def __call__(self, first: np.ndarray, second: np.ndarray) -> Table:
        real = (first < self._size) & (second < self._size)
        first, second = first[real], second[real]
        swaps = self.order[first] > self.order[second]
        early, late = np.where(swaps, second, first), np.where(swaps, first, second)
        rows = np.searchsorted(self._keys, self._fronts[early] * self._size + late)
        return filled(real.shape, self._end, real, self._starts[rows] + self._columns[early])

    def of_triangles(self, lists: np.ndarray) -> Table:
        return self(*(lists[:, own] for own in np.tril_indices(lists.shape[1])))
