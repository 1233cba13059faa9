"""The map K of a side as a matrix, formed once for a point, and its Gram matrix in any frame.

K is kept unscaled, so that the instances of a batch share it unless it depends on their data.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Literal, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._base.numerics import Packed, stored
from .._cones.base import Stack
from .._cones.nonnegative import NonNegativeCone
from .._cones.product import Frame
from .._cones.psd import PSDCone
from .._cones.second_order import SecondOrderCone
from .._cones.zero import ZeroCone
from .._model.problem import Model, Problem
from .._sparsity.elements import Elements
from .._sparsity.fronts import Fronts
from .._sparsity.rows import RowTables
from .._sparsity.tables import read
from .base import AssembledMatrix, Jacobian
from .dense import DenseMatrix
from .element_block import ElementBlock, widened
from .frontal import FrontalMatrix
from .jacobian_blocks import Block, Dense, Products, Whole, masked
from .low_rank import UpdatedMatrix
from .matrices import Square, images
from .row_block import RowBlock
from .sides import Side, smaller_side
from .term_block import TermBlock

# What is known of the weights D: nothing; that they are one but on equalities and released rows;
# or that they are √(wᵢwⱼ) in each block.
Weights = Literal["any", "ones", "products"]


class Rotated(Jacobian):
    """The scaled K in the coordinates of a frame."""

    def __init__(self, stored_K: "StoredJacobian", side: Side, frame: Frame, careful: Array | None):
        self._side, self._cone, self._stored, self._careful = side, side.cone, stored_K, careful
        of_rows, self._factors = stored(side.factors())
        self._uneven = ZeroCone if side.released is None else (ZeroCone, NonNegativeCone)
        owns = zip(side.cone.groups, frame.bases, side.cone.split(of_rows), strict=True)
        self._bases = [group.cone.rescaled(basis, own) for group, basis, own in owns]
        self._blocks = [self._block(*own) for own in enumerate(self._bases)]

    def _block(self, index: int, basis: Array) -> Block:
        block = self._stored.makers[index](basis)
        block = block if self._careful is None else block.carefully(self._careful)
        return masked(block, self._side.live_columns(self._cone.groups[index]))

    def jvp(self, u: Array) -> Packed:
        u = self._side.mixed(u) * self._factors
        return jnp.concatenate([block.jvp(u).ravel() for block in self._blocks] or [u[:0]])

    def vjp(self, vector: Packed) -> Array:
        pairs = zip(self._blocks, self._cone.split(vector), strict=True)
        return self._side.unmixed(self._factors * sum(block.vjp(own) for block, own in pairs))

    def matrix(self) -> Float[Array, "dimension size"]:
        stacks = [block.columns().reshape(-1, len(self._factors)) for block in self._blocks]
        return self._side.unmixed(
            jnp.concatenate(stacks or [self._factors[None][:0]]) * self._factors
        )

    def _weighted(self, weights: Packed, kind: Weights) -> list[tuple[Block, Stack | None]]:
        """Each block with its weights, which go into its basis if that is cheaper."""
        pairs: list = list(zip(self._blocks, self._cone.split(weights), strict=True))
        for index, (block, own) in enumerate(pairs):
            if kind == "ones" and not isinstance(block.cone, self._uneven):
                pairs[index] = block, None
            elif kind == "products" and block.prefers_ones and isinstance(block.cone, PSDCone):
                basis = self._bases[index] * stored(own[:, None, : block.cone.size] ** 0.25)
                pairs[index] = self._block(index, basis), None
        return pairs

    def gram(self, weights: Packed, kind: Weights = "any") -> Square:
        """K* D K."""
        total = sum(block.gram(own) for block, own in self._weighted(weights, kind))
        total = self._side.unmixed(total * self._factors * self._factors[:, None])
        return self._side.unmixed(total.T) if self._side.structure.curved else total

    def assemble(self, weights: Packed, kind: Weights = "any") -> AssembledMatrix:
        if (fronts := self._stored.fronts) is None:
            return DenseMatrix(self.gram(weights, kind), (self, weights))
        cliques, raising, lowering = [], [], []
        for block, own in self._weighted(weights, kind):
            up, down = block.corrections(own)
            cliques, raising, lowering = cliques + block.cliques(own), raising + up, lowering + down
        padded, size = jnp.pad(self._factors, (0, 1)), self._side.size
        matrix = dataclasses.replace(
            FrontalMatrix.zero(fronts, weights.dtype), terms=(self, weights)
        )
        for (columns, matrices, roots), slots in zip(cliques, fronts.cliques, strict=True):
            factors = read(padded, columns)[:, None]
            if slots is not None:
                matrix = matrix.plus_cliques(slots, matrices * factors * factors.mT)
            elif roots is not None:
                raising.append(widened(roots, columns, size).reshape(-1, size))
        for rows, sign in ((raising, 1), (lowering, -1)):
            if rows:
                matrix = UpdatedMatrix(matrix, jnp.concatenate(rows) * self._factors, sign)
        return matrix


def _restricted(side: Side, index: int) -> tuple[Callable, Callable]:
    """K and K* on one group."""
    before = sum(group.dimension for group in side.cone.groups[:index])

    def vjp(stack: Stack) -> Array:
        return side.vjp(jnp.pad(stack.ravel(), (before, side.cone.dimension - before - stack.size)))

    return lambda u: side.cone.split(side.jvp(u))[index], vjp


class StoredJacobian(NamedTuple):
    makers: list[Callable[..., Block]]  # for each group, from a basis to K in it
    fronts: Fronts | None

    @classmethod
    def of(cls, problem: Problem, model: Model | None = None) -> "StoredJacobian":
        """At the point of the model. An affine g needs none."""
        plain, dtype = problem.unscaled(), problem.dtype
        model = model or plain.linearize(jnp.zeros(problem.size, dtype))
        model = model._replace(jvp=model.raw_jvp, vjp=model.raw_vjp, absent=None)
        side, blocks = smaller_side(problem.structure)(plain, model), problem.blocks
        firsts, count = side.whole_blocks(problem.structure), len(side.cone.groups)
        tables, by_products = (
            (blocks.tables, blocks.by_products) if blocks else [[None] * count] * 2
        )
        triples = zip(firsts, tables, by_products, strict=True)
        dense = [
            i for i, (first, *others) in enumerate(triples) if first is None and not any(others)
        ]

        def dense_rows(u: Array) -> dict[int, Stack]:
            return {
                index: own
                for index, own in enumerate(side.cone.split(side.jvp(u)))
                if index in dense
            }

        stacks = images(dense_rows, side.size, dtype) if dense else {}
        signs, makers = side.cone.split(side.jvp(jnp.ones(side.size, dtype))), []
        values = blocks.entries.values(side.jvp, side.vjp, dtype) if blocks else jnp.zeros(0, dtype)
        values = jnp.pad(values, (1, 0))
        for index, (group, table) in enumerate(zip(side.cone.groups, tables, strict=True)):
            cone, size = group.cone, side.size
            if isinstance(table, Elements):
                makers.append(ElementBlock.maker(cone, size, table, values))
            elif isinstance(table, RowTables):
                assert isinstance(cone, SecondOrderCone)
                makers.append(RowBlock.maker(cone, size, table, values))
            elif table:
                assert isinstance(cone, PSDCone)
                makers.append(TermBlock.maker(cone, size, table, values))
            elif by_products[index]:
                makers.append(functools.partial(Products, cone, size, *_restricted(side, index)))
            elif index in dense:
                spread = cone.spread(jnp.moveaxis(stacks[index], 0, 2))
                makers.append(functools.partial(Dense, cone, spread))
            else:
                first = firsts[index]
                assert isinstance(cone, PSDCone) and first is not None
                makers.append(functools.partial(Whole, cone, size, first, signs[index]))
        return cls(makers, blocks and blocks.fronts)

    def rotated(self, side: Side, frame: Frame, careful: Array | None = None) -> Rotated:
        return Rotated(self, side, frame, careful)
