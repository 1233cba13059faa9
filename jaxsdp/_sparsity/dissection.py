"""The order in which a sparse Cholesky factorisation eliminates its unknowns.

The matrix is a sum of dense cliques. Neighbouring ones are merged in pairs, round after round, and
an unknown is eliminated once it lies in one clique alone. That is nested dissection from the bottom
up, and on a chain it is cyclic reduction. So there are few levels, and the fronts of a level are
independent of one another.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from .._jax.patterns.links import summed
from .tables import Pattern, unit_rows

_LEAST_PIVOTS = 24  # of a front: fewer are mostly overhead
_SMALL_ROOT = 128  # unknowns that are left: one dense front is then faster than more levels
_NEIGHBOURS = 3  # of the cliques that share an unknown, each is compared with so many others


class Level(NamedTuple):
    """With a row for each front."""

    pivots: Pattern
    rest: Pattern  # the later unknowns that they are coupled to


def _lengths(cliques: Pattern) -> np.ndarray:
    return np.diff(cliques.indptr)


def _overlaps(cliques: Pattern) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Pairs of neighbours, the smaller first, and how many unknowns they share."""
    lengths, entries = _lengths(cliques), cliques.tocoo()
    order = np.lexsort((entries.row, lengths[entries.row], entries.col))
    rows, columns = entries.row[order].astype(int), entries.col[order]
    last, places = np.searchsorted(columns, columns, side="right") - 1, np.arange(len(rows))
    partners = [np.minimum(places + step, last) for step in (*range(1, _NEIGHBOURS + 1), len(rows))]
    pairs = np.unique([rows * len(lengths) + rows[own] for own in partners])
    first, second = np.divmod(pairs, len(lengths))
    first, second = first[first != second], second[first != second]
    # Each unknown of the smaller is looked up in the larger, which may be very large.
    small = cliques[first].tocoo()
    keys = np.sort(entries.row.astype(int) * cliques.shape[1] + entries.col)
    wanted = second[small.row] * cliques.shape[1] + small.col
    found = keys[np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)] == wanted
    return first, second, np.bincount(small.row[found], minlength=len(first))


def _absorptions(cliques: Pattern) -> tuple[np.ndarray, np.ndarray]:
    """A small clique joins one that holds most of it, for as long as that does not double."""
    (first, second, shared), lengths = _overlaps(cliques), _lengths(cliques)
    new = lengths[first] - shared
    suits = (new == 0) | ((new <= shared) & (2 * lengths[first] <= lengths[second]))
    order = np.flatnonzero(suits)[np.lexsort((-lengths[second[suits]], new[suits]))]
    order = order[np.unique(first[order], return_index=True)[1]]
    order = order[np.lexsort((new[order], second[order]))]
    first, second, new = first[order], second[order], new[order]
    before = np.cumsum(new) - new
    fits = before + new - before[np.searchsorted(second, second)] <= lengths[second]
    return first[fits], second[fits]


def _matching(cliques: Pattern) -> tuple[np.ndarray, np.ndarray]:
    """Pairs that share much of their union. A clique whose best partners are taken waits."""
    (first, second, shared), lengths = _overlaps(cliques), _lengths(cliques)
    scores, best = shared / (lengths[first] + lengths[second] - shared), np.zeros(len(lengths))
    for own in (first, second):
        np.maximum.at(best, own, scores)
    order = np.argsort(-scores, kind="stable")
    order = order[2 * scores[order] >= np.maximum(best[first], best[second])[order]]
    taken, chosen = set(), []
    for index, *pair in zip(order, first[order].tolist(), second[order].tolist(), strict=True):
        if taken.isdisjoint(pair):
            taken.update(pair)
            chosen.append(index)
    return first[chosen], second[chosen]


def _packings(cliques: Pattern) -> tuple[np.ndarray, np.ndarray]:
    """Small cliques that share no unknown with any other, in runs that are worth one front."""
    lengths = _lengths(cliques)
    is_alone = cliques @ (np.bincount(cliques.indices, minlength=cliques.shape[1]) > 1) == 0
    small = np.flatnonzero(is_alone & (lengths < _LEAST_PIVOTS))
    runs = (np.cumsum(lengths[small]) - 1) // _LEAST_PIVOTS
    return small, small[np.searchsorted(runs, runs)]


def _merged(cliques: Pattern, heights: np.ndarray, pairs: tuple) -> tuple[Pattern, np.ndarray]:
    graph = scipy.sparse.coo_array((np.ones(len(pairs[0])), pairs), shape=[len(heights)] * 2)
    count, owners = connected_components(graph, directed=False)
    np.maximum.at(highest := np.zeros(count, int), owners, heights)
    return summed(cliques, owners, count), highest


def _kept(cliques: Pattern, entries: np.ndarray) -> Pattern:
    result = cliques.copy()
    result.data = entries.copy()
    result.eliminate_zeros()
    return result


def dissection(cliques: Pattern) -> list[Level]:
    """For the matrix with a diagonal, and a dense block for each row of `cliques`."""
    alone = np.setdiff1d(np.arange(cliques.shape[1]), cliques.indices)
    units = unit_rows(cliques.shape[1])[alone]
    cliques = scipy.sparse.vstack([cliques[_lengths(cliques) > 0], units], format="csr")
    heights, fronts = np.zeros(cliques.shape[0], int), []
    while len(heights):
        if len(np.unique(cliques.indices)) <= _SMALL_ROOT:
            everything = np.arange(len(heights))
            cliques, heights = _merged(cliques, heights, (everything, 0 * everything))
        cliques, heights = _merged(cliques, heights, _absorptions(cliques))
        cliques, heights = _merged(cliques, heights, _packings(cliques))
        inner, lengths = np.bincount(cliques.indices)[cliques.indices] == 1, _lengths(cliques)
        pivots = _lengths(_kept(cliques, inner))
        ready = (pivots == lengths) | (pivots >= np.maximum(_LEAST_PIVOTS, lengths / 3))
        inner &= np.repeat(ready, lengths)
        fronts.append((heights[ready], _kept(cliques, inner)[ready], _kept(cliques, ~inner)[ready]))
        left = pivots < lengths
        cliques, heights = _kept(cliques, ~inner)[left], (heights + ready)[left]
        if len(heights):
            cliques, heights = _merged(cliques, heights, _matching(cliques))
    heights, *parts = zip(*fronts, strict=True)
    heights, every = np.concatenate(heights), Level(*(scipy.sparse.vstack(p, "csr") for p in parts))
    return [Level(*(own[heights == height] for own in every)) for height in np.unique(heights)]
