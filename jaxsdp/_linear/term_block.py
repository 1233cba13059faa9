"""K on a group of large blocks, by the terms e vᴴ + v eᴴ of each unknown's matrix."""

import copy
import functools
import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._base.factorizations import eigh
from .._base.numerics import stored
from .._cones.base import Basis, Columns, Stack
from .._cones.psd import PSDCone, indices, take_along
from .._jax.chunks import even_chunk, over_chunks
from .._jax.control import when
from .._sparsity.tables import added, read
from .._sparsity.terms import Terms
from .element_block import widened
from .jacobian_blocks import Block, Clique

_CHUNK_ENTRIES = 2**19  # of the arrays for some columns: they should stay in the cache
_LEAST_CHUNK = 32
_FRAME_ENTRIES = 512  # rows of a weighted Gram matrix that are taken at once
_LOW_RANK_SHARE = 4
_HEAVY = 1e-4  # of the largest eigenvalue of W: lighter ones add errors below its own rounding
_HEAVY_STEPS = 3  # the heavy rows may cost as much as this many factorisations

_each_read, _each_added = jax.vmap(read), jax.vmap(added)


class _Values(NamedTuple):
    """Of the entries of K, as the tables arrange them."""

    entries: Array
    vectors: Array  # the v of each term
    reads: Array
    full: Array | None  # the full columns, spread


def _total(terms: Iterable[Array]) -> Array:
    """Written out, a sum of gathered rows is one pass over memory."""
    return functools.reduce(jnp.add, terms)


def _folded(parts: Array, owners: Array) -> Array:
    """Adds the further parts of each column, on the second axis, to its first."""
    count = parts.shape[1] - owners.shape[1]
    return _each_added(parts[:, :count], owners, parts[:, count:]) if owners.shape[1] else parts


def _images(matrix: Array, vectors: Array, anchors: Array) -> tuple[Array, Array]:
    """Mv and Me, as arrays [members, terms, size, parts]."""
    of_anchors = _each_read(matrix.mT, anchors).transpose(0, 2, 3, 1)
    return stored((jnp.einsum("mab,mjtb->mtaj", matrix, vectors), of_anchors))


class TermBlock(Block):
    """The full columns are dense, so that a long step along one leaves no errors in the others."""

    cone: PSDCone
    prefers_ones = True
    _careful: Array | None = None

    def __init__(self, cone: PSDCone, size: int, terms: Terms, values: _Values, basis: Basis):
        self.cone, self.size, self._basis = cone, size, basis
        self._terms, self._values = terms, values
        self._full = None if values.full is None else cone.rotate_columns(basis, values.full)

    @classmethod
    def maker(cls, cone: PSDCone, size: int, terms: Terms, values: Array) -> Callable:
        entries, shape = read(values, terms.sources), (*terms.anchors.shape, cone.size)
        weighted = entries * read(jnp.asarray(cone.term_factors(values.dtype)), terms.kinds)
        vectors = jnp.zeros((shape[0], math.prod(shape[1:])), weighted.dtype)
        vectors = _each_added(vectors, terms.places, weighted).reshape(shape)
        full = cone.spread(read(values, terms.full_sources)) if terms.full_columns.size else None
        own = _Values(entries, vectors, read(values, terms.read_sources), full)
        return functools.partial(cls, cone, size, terms, own)

    def carefully(self, careful: Array) -> Block:
        block = copy.copy(self)
        block._careful = careful
        return block

    def jvp(self, u: Array) -> Stack:
        terms = self._terms
        own = jnp.pad(read(jnp.pad(u, (0, 1)), terms.columns), ((0, 0), (0, 1)))
        entries = self._values.entries * _each_read(own, terms.entry_columns)
        zero = jnp.zeros((len(own), self.cone.dimension), u.dtype)
        stack = self.cone.rotate(self._basis, _each_added(zero, terms.entry_rows, entries))
        if self._full is None:
            return stack
        return stack + jnp.einsum("mdf,mf->md", self._full, _each_read(own, terms.full_columns))

    def _own_vjp(self, stack: Stack) -> Array:
        """For the columns of each member."""
        terms, plain = self._terms, self.cone.unrotate(self._basis, stack)
        entries = self._values.entries * _each_read(plain, terms.entry_rows)
        zero = jnp.zeros((len(stack), terms.columns.shape[1] + 1), stack.dtype)
        own = _each_added(zero, terms.entry_columns, entries)
        if self._full is not None:
            own = _each_added(own, terms.full_columns, jnp.einsum("md,mdf->mf", stack, self._full))
        return own[:, :-1]

    def vjp(self, stack: Stack) -> Array:
        zero = jnp.zeros(self.size + 1, stack.dtype)
        return added(zero, self._terms.columns, self._own_vjp(stack))[:-1]

    def _at(self, images: tuple[Array, Array], coordinates: Array) -> Array:
        """These coordinates of Σ (Mv)(Me)ᴴ + (Me)(Mv)ᴴ, for each part."""
        rows, columns = (read(jnp.asarray(own), coordinates) for own in self.cone.pairs())
        products = (
            _each_read(first[:, term], rows) * _each_read(second[:, term], columns).conj()
            for first, second in (images, images[::-1])
            for term in range(first.shape[1])
        )
        return self.cone.coordinates(_total(products), coordinates)

    def _in_frame(self) -> tuple[Array, Array]:
        return _images(self._basis.mT.conj(), self._values.vectors, self._terms.anchors)

    def columns(self) -> Columns:
        terms, (members, count) = self._terms, self._terms.columns.shape
        every = jnp.tile(jnp.arange(self.cone.dimension), (members, 1))
        own = _folded(self._at(self._in_frame(), every).mT, terms.term_owners)
        if self._full is not None:
            own = jnp.pad(own, ((0, 0), (0, 1), (0, 0)))
            own = _each_added(own, terms.full_columns, self._full.mT)[:, :count]
        return widened(own.mT, terms.columns, self.size)

    def _pairs(self, basis: Basis) -> Array:
        """⟨Aᵢ, W Aⱼ W⟩ for W = PPᴴ, a few j at a time."""
        terms, values, W = self._terms, self._values, basis @ basis.mT.conj()
        members, parts, count = terms.anchors.shape

        def rows(chunk: tuple[Array, Array]) -> Array:
            images = _images(W, *(own.swapaxes(0, 1) for own in chunk))
            products = stored(self._at(images, terms.positions))
            reads = zip(
                *(jnp.unstack(own, axis=1) for own in (values.reads, terms.reads)), strict=True
            )
            sums = _total(own[:, :, None] * _each_read(products, places) for own, places in reads)
            return _folded(stored(sums), terms.read_owners).transpose(2, 0, 1)

        each = members * (2 * count * self.cone.size + terms.positions.shape[1])
        chunk = even_chunk(parts, max(_CHUNK_ENTRIES // each, _LEAST_CHUNK))
        inputs = values.vectors.swapaxes(0, 1), terms.anchors.swapaxes(0, 1)
        result = rows(inputs) if chunk == parts else over_chunks(rows, inputs, chunk)
        return _folded(result.swapaxes(0, 1), terms.term_owners)

    def _plus_rows(self, basis: Basis, table: Array, total: Array) -> Array:
        """Adds the Gram matrix of K in this basis, with a table of weights for the entries.

        Those must lie in its first rows and columns, and a loop takes as many as there are.
        """
        terms, size = self._terms, self.cone.size
        images = _images(basis.mT.conj(), self._values.vectors, terms.anchors)
        roots = jnp.sqrt(table * (2 * np.tri(size).T - np.eye(size)).astype(table.dtype))
        needed = jnp.max(jnp.any(roots != 0, axis=(0, 2)) * jnp.arange(1, size + 1))
        height = math.ceil(min(_FRAME_ENTRIES / size, size / _LOW_RANK_SHARE))

        def add(index: Array, total: Array) -> Array:
            rows = index * height + jnp.arange(height)
            own, rows = (rows < size)[:, None] * roots[:, rows], jnp.minimum(rows, size - 1)
            products = (
                first[:, term, rows, None] * second[:, term, None].conj()
                for first, second in (images, images[::-1])
                for term in range(first.shape[1])
            )
            K = (_total(products) * own[..., None]).reshape(len(own), height * size, -1)
            K = jnp.concatenate([K.real, K.imag], axis=1) if jnp.iscomplexobj(K) else K
            K = _folded(stored(K).mT, terms.term_owners)
            return total + K @ K.mT

        return jax.lax.fori_loop(0, -(-needed // height), add, total)

    def _weighted_pairs(self, weights: Stack) -> Array:
        """Near a solution of low rank, the weights exceed their least on a few rows alone."""
        least = jnp.min(weights, axis=1)[:, None, None]
        table = take_along(weights, indices(self.cone.size)[2]) - least
        rising = table[:, -1:, -1:] > table[:, :1, :1]
        table = jnp.where(rising, table[:, ::-1, ::-1], table)
        basis = jnp.where(rising, self._basis[:, :, ::-1], self._basis)
        return self._plus_rows(basis, table, least * self._pairs(self._basis))

    def _careful_pairs(self, careful: Array) -> Array:
        """The largest eigenvalues of W are taken out of it, and their rows of K are formed.

        Their terms in W A W may cancel, as those of a smooth mode do in the strain of a bar. The
        rounding errors would then bury all the lighter terms.
        """
        size, count = self.cone.size, self._terms.columns.shape[1]
        step = self.size**3 / 3 + 20 * self.cone.rotation_flops
        few = jnp.arange(size) < _HEAVY_STEPS * step / (2 * size * count**2)

        def turned(_: tuple) -> tuple[Basis, Array]:
            values, vectors = eigh(-self._basis.mT.conj() @ self._basis)
            return self._basis @ vectors, few & (values < _HEAVY * values[:, :1])

        plain = self._basis, jnp.zeros(self._basis.shape[:2], bool)
        basis, heavy = when(careful, turned, plain)
        light = self._pairs(basis * ~heavy[:, None])
        table = (heavy[:, None] | heavy[:, :, None]).astype(light.dtype)
        return when(careful, functools.partial(self._plus_rows, basis, table), light)

    def cliques(self, weights: Stack | None) -> list[Clique]:
        terms, full = self._terms, self._full
        if weights is not None:
            matrices = self._weighted_pairs(weights)
        elif self._careful is not None:
            matrices = self._careful_pairs(self._careful)
        else:
            matrices = self._pairs(self._basis)
        if full is not None:
            full = full if weights is None else full * weights[:, :, None]
            across = jax.vmap(self._own_vjp, 2, 1)(full)

            def with_full(matrix: Array, columns: Array, rows: Array) -> Array:
                return (
                    matrix.at[columns]
                    .set(rows, mode="drop")
                    .at[:, columns]
                    .set(rows.T, mode="drop")
                )

            matrices = jax.vmap(with_full)(matrices, terms.full_columns, across)
        return [Clique(terms.columns, matrices)]
