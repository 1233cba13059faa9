"""Which inputs each entry of an array may depend on, as the rows of a sparse boolean matrix.

It has a column for each input, and a last one that stands for all of them. An operation that would
make too many links gives that mark to the rows with the most, so its cost is bounded.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse

Links = Any  # a `csr_array`
MOST_LINKS = 1.5e7


def counts(links: Links) -> np.ndarray:
    return np.diff(links.indptr)


def _pointers(lengths: np.ndarray) -> np.ndarray:
    return np.concatenate([[0], np.cumsum(lengths, dtype=np.int64)])


def _from_rows(lengths: np.ndarray, columns: np.ndarray, width: int) -> Links:
    parts = np.ones(len(columns), bool), columns, _pointers(lengths)
    return scipy.sparse.csr_array(parts, shape=(len(lengths), width))


def marked(rows: np.ndarray, width: int) -> Links:
    """These rows may depend on any input, and the others on none."""
    return _from_rows(rows.ravel(), np.full(np.count_nonzero(rows), width - 1), width)


def identity(size: int) -> Links:
    return _from_rows(np.ones(size, int), np.arange(size), size + 1)


def _limited(links: Links, copies: np.ndarray) -> Links:
    """So that there is room for this many copies of each row."""
    lengths, most = counts(links), math.inf
    while most > 1 and np.where(lengths > most, 1, lengths) @ copies > MOST_LINKS:
        most = min(most, lengths.max()) // 2
    if not (heavy := lengths > max(most, 1)).any():
        return links
    light = _from_rows(lengths * ~heavy, links.indices[np.repeat(~heavy, lengths)], links.shape[1])
    return light + marked(heavy, links.shape[1])


def picked(links: Links, rows: np.ndarray) -> Links:
    """These rows. A negative one is empty."""
    rows = rows.ravel()
    present = rows[rows >= 0]
    chosen = _limited(links, np.bincount(present, minlength=links.shape[0]))[present]
    lengths = np.zeros(len(rows), int)
    lengths[rows >= 0] = counts(chosen)
    return _from_rows(lengths, chosen.indices, links.shape[1])


def summed(links: Links, places: np.ndarray, size: int) -> Links:
    """Each row is added to one of `size` new ones, unless its place is negative."""
    places = places.ravel()
    return _from_rows(places >= 0, places[places >= 0], size).T.tocsr() @ links


def stacked(parts: Sequence[Links]) -> Links:
    lengths, columns = [*map(counts, parts)], [own.indices for own in parts]
    return _from_rows(np.concatenate(lengths), np.concatenate(columns), parts[0].shape[1])


def numbered(shape: Sequence[int]) -> np.ndarray:
    return np.arange(math.prod(shape)).reshape(shape)


def mixed(links: Links, shape: Sequence[int], axes: Sequence[int], new: Sequence[int]) -> Links:
    """For an array of the `new` shape whose entries depend on all of those along some axes."""
    kept = numbered([1 if axis in axes else size for axis, size in enumerate(shape)])
    reduced = summed(links, np.broadcast_to(kept, shape), kept.size)
    return picked(reduced, np.broadcast_to(kept, new))


def multiplied(links: Links, rows: np.ndarray, other: np.ndarray) -> Links:
    """For a stack of matrix products. One factor has these `rows`; the `other` is a mask."""
    (stack, height, inner), width = rows.shape, other.shape[-1]
    live = counts(links)[rows] > 0
    if np.sum(live * np.sum(other, axis=2)[:, None]) > MOST_LINKS:
        return marked(live.astype(np.float32) @ other.astype(np.float32) > 0, links.shape[1])
    member, row, column = np.nonzero(live)
    spread = scipy.sparse.csr_array(other.reshape(stack * inner, width))[member * inner + column]
    places = np.repeat((member * height + row) * width, counts(spread)) + spread.indices
    terms = _limited(links[rows[live]], counts(spread))
    return _from_rows(counts(spread), places, stack * height * width).T.tocsr() @ terms
