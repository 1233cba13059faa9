"""The entries of a sparse matrix from a few products with it.

Columns that share no row get one colour, and one product gives them all (Curtis, Powell and Reid,
1974). Long rows would need many colours, so they come from products with the transpose.
"""

import functools
import itertools
import operator

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array

from .._base.numerics import Operator
from .._jax.chunks import for_each
from .tables import Pattern, read

_MOST_COMPRESSED = 1e8  # entries of all the products


def _colours(pattern: Pattern) -> np.ndarray:
    """Of the columns, greedily. An empty one has −1."""
    columns, colours = pattern.tocsc(), []
    taken, rows = [0] * pattern.shape[0], columns.indices.tolist()  # one bit for each colour
    for start, stop in itertools.pairwise(columns.indptr.tolist()):
        own = rows[start:stop]
        used = functools.reduce(operator.or_, map(taken.__getitem__, own), 0)
        first_free = ~used & (used + 1)
        for row in own:
            taken[row] |= first_free
        colours.append(first_free.bit_length() - 1 if own else -1)
    return np.array(colours, np.int32)


def _long_rows(pattern: Pattern) -> np.ndarray:
    """Those to take from the transpose, by a lower bound on the number of products."""
    lengths = np.diff(pattern.indptr)

    def products(most: int) -> int:
        across = np.bincount(pattern.indices[np.repeat(lengths > most, lengths)])
        return lengths[lengths <= most].max(initial=0) + 2 * across.max(initial=0)

    longest = int(lengths.max(initial=0))
    return lengths > min((longest >> own for own in range(longest.bit_length() + 1)), key=products)


class _Products(eqx.Module):
    colours: np.ndarray
    kept: np.ndarray  # the entries of each product that are needed
    count: int = eqx.field(static=True)

    def __call__(self, product: Operator, dtype: DTypeLike, length: int) -> Array:
        def one(colour: Array) -> Array:
            return read(product((self.colours == colour).astype(dtype)), self.kept)

        return for_each(one, self.count, length).ravel() if self.count else jnp.zeros(0, dtype)


def _products(pattern: Pattern, rows: np.ndarray, columns: np.ndarray) -> tuple:
    """Those that give these entries, and the place of each in them."""
    kept, places = np.unique(rows, return_inverse=True)
    colours = _colours(pattern[kept])
    products = _Products(colours, kept.astype(np.int32), int(colours.max(initial=-1)) + 1)
    return products, colours[columns].astype(int) * len(kept) + places


class Coloured(eqx.Module):
    """Where a matrix has entries, and how to compute them."""

    rows: np.ndarray
    columns: np.ndarray
    sources: np.ndarray  # the place of each in the products
    forward: _Products
    backward: _Products

    @property
    def size(self) -> int:
        """The number of columns."""
        return len(self.forward.colours)

    @property
    def products(self) -> int:
        return self.forward.count + self.backward.count

    def values(self, jvp: Operator, vjp: Operator, dtype: DTypeLike) -> Array:
        length = max(self.size, len(self.backward.colours))
        products = self.forward(jvp, dtype, length), self.backward(vjp, dtype, length)
        return read(jnp.concatenate(products), self.sources)


def coloured(pattern: Pattern) -> Coloured | None:
    """With the entries in the order of the pattern. None if its products would be too large."""
    rows, columns = (own.astype(np.int32) for own in pattern.tocoo().coords)
    long, sources = _long_rows(pattern)[rows], np.zeros(len(rows), int)
    forward, sources[~long] = _products(pattern, rows[~long], columns[~long])
    of_long = type(pattern)((long[long], (columns[long], rows[long])), shape=pattern.shape[::-1])
    backward, sources[long] = _products(of_long, columns[long], rows[long])
    sizes = [own.count * len(own.kept) for own in (forward, backward)]
    if sum(sizes) > _MOST_COMPRESSED:
        return None
    return Coloured(rows, columns, (sources + long * sizes[0]).astype(np.int32), forward, backward)
