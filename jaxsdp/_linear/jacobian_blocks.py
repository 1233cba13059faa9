"""Row blocks of a constant Jacobian K: one for each group of cones, in a given basis."""

import abc
import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._base.numerics import stored
from .._cones.base import Basis, Columns, Cone, Stack
from .._model.problem import Entries
from .matrices import Square


def _gram(columns: Columns, weights: Stack | None) -> Square:
    scaled = columns if weights is None else columns * stored(jnp.sqrt(weights))[:, :, None]
    rows = scaled.reshape(-1, columns.shape[-1])
    return rows.T @ rows


class Block(abc.ABC):
    cone: Cone

    @abc.abstractmethod
    def jvp(self, u: Array) -> Stack:
        """Ku."""

    @abc.abstractmethod
    def vjp(self, stack: Stack) -> Array:
        """K* times a stack."""

    @abc.abstractmethod
    def columns(self) -> Columns:
        """K itself."""

    @abc.abstractmethod
    def gram(self, weights: Stack | None) -> Square:
        """K* D K for the diagonal weights D, which are one if they are None."""


class Dense(Block):
    def __init__(self, cone: Cone, spread: Array, basis: Basis):
        self.cone, self._columns = cone, cone.rotate_columns(basis, spread)

    def jvp(self, u: Array) -> Stack:
        return self._columns @ u

    def vjp(self, stack: Stack) -> Array:
        return stack.ravel() @ self._columns.reshape(stack.size, -1)

    def columns(self) -> Columns:
        return self._columns

    def gram(self, weights: Stack | None) -> Square:
        return _gram(self._columns, weights)


class Whole(Block):
    """One block that is itself a run of the unknowns from the `first` on, up to its sign."""

    def __init__(self, cone: Cone, size: int, first: int, signs: Stack, basis: Basis):
        self.cone, self._signs, self._basis = cone, signs, basis
        self._span = slice(first, first + cone.dimension)
        self._padding = first, size - first - cone.dimension
        self._units = basis, jnp.arange(cone.dimension)[None], signs

    def jvp(self, u: Array) -> Stack:
        return self.cone.rotate(self._basis, self._signs * u[self._span])

    def vjp(self, stack: Stack) -> Array:
        return jnp.pad((self._signs * self.cone.unrotate(self._basis, stack))[0], self._padding)

    def columns(self) -> Columns:
        return jnp.pad(self.cone.rotate_units(*self._units), ((0, 0), (0, 0), self._padding))

    def gram(self, weights: Stack | None) -> Square:
        if weights is None:
            return jnp.pad(stored(self.cone.couplings(*self._units)[0]), self._padding)
        return jnp.pad(_gram(self.cone.rotate_units(*self._units), weights), self._padding)


class Sparse(Block):
    """The Gram matrix is a sum over the pairs of each member's entries.

    See Fujisawa, Kojima and Nakata, Mathematical Programming 79, 1997. The full columns are a dense
    block of their own, so that a long step along one leaves no rounding errors in the others.
    """

    def __init__(self, cone: Cone, size: int, entries: Entries, basis: Basis):
        self.cone, self._size, self._basis = cone, size, basis
        self._rows, self._columns, self._values, self._full, block = entries
        self._units = basis, self._rows, self._values
        self._dense = Dense(cone, cone.spread(block), basis) if len(self._full) else None

    def jvp(self, u: Array) -> Stack:
        total = functools.partial(jax.ops.segment_sum, num_segments=self.cone.dimension)
        stack = jax.vmap(total)(self._values * u[self._columns], self._rows)
        stack = self.cone.rotate(self._basis, stack)
        return stack + self._dense.jvp(u[self._full]) if self._dense else stack

    def vjp(self, stack: Stack) -> Array:
        terms = jnp.take_along_axis(self.cone.unrotate(self._basis, stack), self._rows, 1)
        u = jax.ops.segment_sum((terms * self._values).ravel(), self._columns.ravel(), self._size)
        return u.at[self._full].set(self._dense.vjp(stack)) if self._dense else u

    def _by_columns(self, terms: Array) -> Array:
        """Sums the terms of each member's entries, on the second axis, over each column of K."""
        total = functools.partial(jax.ops.segment_sum, num_segments=self._size)
        return jax.vmap(total)(terms, self._columns)

    def columns(self) -> Columns:
        rows = self._by_columns(self.cone.rotate_units(*self._units).mT)
        return (rows.at[:, self._full].set(self._dense.columns().mT) if self._dense else rows).mT

    def _pairs(self, weights: Stack | None) -> Square:
        cone, units, columns = self.cone, self._units, self._columns
        products = (
            cone.couplings(*units) if weights is None else cone.weighted_couplings(*units, weights)
        )
        if len(columns) == 1:
            return self._by_columns(self._by_columns(products).mT)[0]
        matrix = jnp.zeros((self._size, self._size), products.dtype)
        return matrix.at[columns[:, :, None], columns[:, None, :]].add(products)

    def gram(self, weights: Stack | None) -> Square:
        if weights is not None and self._rows.shape[1] > self._size:
            return _gram(self.columns(), weights)
        if self._dense is None:
            return self._pairs(weights)
        full = self._dense.columns()
        across = jax.vmap(self.vjp, 2)(full if weights is None else full * weights[:, :, None])
        return self._pairs(weights).at[self._full].set(across).at[:, self._full].set(across.T)


class _Masked(Block):
    def __init__(self, block: Block, live: Array):
        self.cone, self._block, self._live = block.cone, block, live

    def jvp(self, u: Array) -> Stack:
        return self._block.jvp(u * self._live)

    def vjp(self, stack: Stack) -> Array:
        return self._block.vjp(stack) * self._live

    def columns(self) -> Columns:
        return self._block.columns() * self._live

    def gram(self, weights: Stack | None) -> Square:
        return self._block.gram(weights) * (self._live & self._live[:, None])


def masked(block: Block, live: Array | None) -> Block:
    """With zeros in the columns that are not `live`."""
    return block if live is None else _Masked(block, live)
