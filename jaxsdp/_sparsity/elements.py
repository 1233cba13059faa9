"""A group of cones whose members each depend on a few unknowns, as small dense matrices.

As in the finite element method, an element is some members with the columns that they touch, and
the Newton matrix is assembled from those of the elements.
"""

import functools
from typing import NamedTuple

import numpy as np
import scipy.sparse
from jaxtyping import Array, Int

from .._cones.base import Cone
from .._jax.patterns.links import summed
from .tables import (
    GATHER_FLOPS,
    KERNEL_FLOPS,
    SCATTER_FLOPS,
    Pattern,
    filled,
    in_buckets,
    listed,
    ranks,
    same_rows,
)

_LEAST_LONG = 100
_PASSES = 10  # over K, in a step with its solves


class Bucket(NamedTuple):
    """Elements of one shape. A source is the number of an entry of K plus one, or zero."""

    members: Int[Array, "elements height"]
    columns: Int[Array, "elements width"]  # padded with the number of unknowns
    sources: Int[Array, "elements height dimension width"]


class Elements(NamedTuple):
    buckets: tuple[Bucket, ...]
    places: Int[Array, " members"]  # of each member in all the buckets, or one past their end

    @property
    def cliques(self) -> list[Array]:
        return [bucket.columns for bucket in self.buckets]


def touched(pattern: Pattern, cone: Cone) -> Pattern:
    """The columns of each member."""
    rows = pattern.shape[0]
    columns = summed(pattern, np.arange(rows) // cone.dimension, rows // cone.dimension)
    columns.sort_indices()
    return columns


def most_long_rows(size: int) -> int:
    """That are kept out of a sparse factor. With more, a dense one is about as fast."""
    return max(64, size // 20)


def _flops(cone: Cone, height: float, width: float) -> float:
    each = cone.rotation_flops + (_PASSES * GATHER_FLOPS + 2 * width) * cone.dimension
    return height * width * each + SCATTER_FLOPS * width**2


class ElementPlan:
    """`may_fill` lets elements be joined that share few columns, as a dense factor does."""

    def __init__(self, pattern: Pattern, cone: Cone, may_fill: bool):
        self._pattern, self._cone = pattern, cone
        self._choose(columns := touched(pattern, cone), same_rows(columns)[1])
        if may_fill:
            for bucket in self._buckets:
                inside = np.isin(self._owners, bucket)
                joined = _flops(
                    cone, int(inside.sum()), len(np.unique(self._columns[bucket].indices))
                )
                if joined < self._cost(bucket):
                    self._owners = np.where(inside, bucket[0], self._owners)
            self._choose(columns, np.unique(self._owners, return_inverse=True)[1])
        self.apart = [not may_fill and self._is_long(bucket) for bucket in self._buckets]
        self.flops, self.entries = KERNEL_FLOPS * len(self._buckets[1:]), 0.0
        for bucket, apart in zip(self._buckets, self.apart, strict=True):
            height, width = self._shapes[bucket].max(axis=0).astype(float)
            entries = len(bucket) * height * cone.dimension * width
            self.flops += _PASSES * GATHER_FLOPS * entries if apart else self._cost(bucket)
            self.entries += 3 * entries + (not apart) * len(bucket) * width**2

    def _is_long(self, bucket: np.ndarray) -> bool:
        """Whether it is a few rows that would fill a sparse factor, and are best kept out of it."""
        height, width = self._shapes[bucket].max(axis=0)
        rows, size = len(bucket) * height * self._cone.dimension, self._columns.shape[1]
        return bool(rows <= most_long_rows(size) and width > max(_LEAST_LONG, 2 * size**0.5))

    @property
    def cliques(self) -> Pattern:
        kept = [
            bucket for bucket, apart in zip(self._buckets, self.apart, strict=True) if not apart
        ]
        return self._columns[np.concatenate([np.zeros(0, int), *kept])]

    def _choose(self, columns: Pattern, owners: np.ndarray) -> None:
        self._owners, self._columns = owners, summed(columns, owners, owners.max() + 1)
        self._columns.sort_indices()
        self._shapes = np.column_stack([np.bincount(owners), np.diff(self._columns.indptr)])
        live, cost = np.flatnonzero(self._shapes[:, 1]), functools.partial(_flops, self._cone)
        self._buckets = [live[own] for own in in_buckets(self._shapes[live], cost)]

    def _cost(self, bucket: np.ndarray) -> float:
        return len(bucket) * _flops(self._cone, *self._shapes[bucket].max(axis=0).astype(float))

    def tables(self, first: int) -> Elements:
        """`first` is the source of the group's first entry."""
        (rows, columns), owners = self._pattern.tocoo().coords, self._owners
        size = self._columns.shape[1]
        (member, row), slots = np.divmod(rows, self._cone.dimension), ranks(owners)
        numbers = np.arange(self._columns.nnz) - self._columns.indptr[self._columns.tocoo().row]
        lookup = scipy.sparse.csr_array((numbers, self._columns.indices, self._columns.indptr))
        local = lookup[owners[member], columns] if len(rows) else rows
        buckets, places, count = [], filled([len(owners)], -1, [], []), 0
        for bucket in self._buckets:
            height, width = self._shapes[bucket].max(axis=0)
            element = filled([len(self._shapes)], -1, bucket, np.arange(len(bucket)))[owners]
            own, entries = np.flatnonzero(element >= 0), np.flatnonzero(element[member] >= 0)
            index = tuple(part[entries] for part in (element[member], slots[member], row, local))
            shape = len(bucket), height, self._cone.dimension, width
            members = filled(shape[:2], int(own[0]), (element[own], slots[own]), own)
            sources = filled(shape, 0, index, first + entries)
            buckets.append(Bucket(members, listed(self._columns[bucket], size), sources))
            places[own] = count + element[own] * height + slots[own]
            count += members.size
        places[places < 0] = count
        return Elements(tuple(buckets), places)
