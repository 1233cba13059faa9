"""Lists of uneven lengths as arrays of a few shapes."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, ArrayLike

Pattern = Any  # a boolean `csr_array`
Table = Any  # of integers: NumPy's while it is planned, and JAX's inside a program

# Costs are in the flops of a matrix product that takes as long.
GATHER_FLOPS, SCATTER_FLOPS = 20.0, 100.0  # for each entry
KERNEL_FLOPS = 3e6  # another shape to compile and to launch


def read(array: Array, index: Any) -> Array:
    """`array[index]`, for indices that are known to be in range."""
    return jnp.asarray(array).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def added(array: Array, index: Any, values: ArrayLike) -> Array:
    return (
        jnp.asarray(array)
        .at[index]
        .add(values, mode="promise_in_bounds", wrap_negative_indices=False)
    )


def unit_rows(size: int) -> Pattern:
    return scipy.sparse.eye_array(size, dtype=bool, format="csr")


def ranks(owners: np.ndarray) -> np.ndarray:
    """For each item, how many earlier ones have its owner."""
    order, result = np.argsort(owners, kind="stable"), np.empty(len(owners), int)
    result[order] = np.arange(len(owners)) - np.searchsorted(owners[order], owners[order])
    return result


def filled(shape: Sequence[int], filler: int, index: Any, values: Any) -> Table:
    table = np.full(shape, filler, np.int32)
    table[index] = values
    return table


def listed(pattern: Pattern, filler: int) -> Table:
    """The columns of each row, padded to one length."""
    lengths = np.diff(pattern.indptr)
    used = np.arange(lengths.max(initial=0)) < lengths[:, None]
    return filled(used.shape, filler, used, pattern.indices)


def same_rows(pattern: Pattern) -> tuple[np.ndarray, np.ndarray]:
    """The first row of each kind, and the kind of each row."""
    pattern.sort_indices()
    kinds, rows = {}, itertools.pairwise(pattern.indptr.tolist())
    found = [kinds.setdefault(pattern.indices[a:b].tobytes(), len(kinds)) for a, b in rows]
    return np.unique(found, return_index=True)[1], np.array(found, int)


def in_buckets(shapes: np.ndarray, cost: Callable[..., float]) -> list[np.ndarray]:
    """Groups of items, to be padded to one shape each. `cost` is that of an item of a shape."""
    classes = np.unique(np.ceil(np.log2(shapes + 1)), axis=0, return_inverse=True)[1].ravel()
    buckets = [np.flatnonzero(classes == own) for own in range(classes.max(initial=-1) + 1)]
    largest = [shapes[own].max(axis=0).astype(float) for own in buckets]

    def waste(pair: tuple[int, int]) -> float:
        together = cost(*np.maximum(*(largest[own] for own in pair)))
        return sum(len(buckets[own]) * (together - cost(*largest[own])) for own in pair)

    while len(buckets) > 1:
        first, second = pair = min(itertools.combinations(range(len(buckets)), 2), key=waste)
        if waste(pair) > KERNEL_FLOPS:
            break
        buckets[first] = np.sort(np.concatenate([buckets[first], buckets.pop(second)]))
        largest[first] = np.maximum(largest[first], largest.pop(second))
    return buckets
