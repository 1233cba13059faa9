"""K on a few large second-order cones, whose rows each depend on a few unknowns.

The frame of such a cone mixes all its rows. But its weights differ from a multiple of the identity
only along a few directions, so the Gram matrix is that of the rows plus a term of low rank.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._cones.base import Basis, Columns, Stack
from .._cones.second_order import SecondOrderCone
from .._sparsity.rows import ROW, RowTables
from .element_block import ElementBlock
from .jacobian_blocks import Block, Clique
from .matrices import Square


class RowBlock(Block):
    cone: SecondOrderCone

    def __init__(self, cone: SecondOrderCone, rows: ElementBlock, basis: Basis):
        self.cone, self.size, self._rows, self._basis = cone, rows.size, rows, basis

    @classmethod
    def maker(cls, cone: SecondOrderCone, size: int, tables: RowTables, values: Array) -> Callable:
        ones = jnp.ones((len(tables.rows.places), 1), values.dtype)
        return functools.partial(
            cls, cone, ElementBlock.maker(ROW, size, tables.rows, values)(ones)
        )

    def jvp(self, u: Array) -> Stack:
        return self.cone.rotate(self._basis, self._rows.jvp(u).reshape(-1, self.cone.dimension))

    def vjp(self, stack: Stack) -> Array:
        return self._rows.vjp(self.cone.unrotate(self._basis, stack).reshape(-1, 1))

    def columns(self) -> Columns:
        columns = self._rows.columns().reshape(-1, self.cone.dimension, self.size)
        return self.cone.rotate_columns(self._basis, columns)

    def cliques(self, weights: Stack | None) -> list[Clique]:
        level = self.cone.level(self._basis, weights)
        return self._rows.cliques(jnp.repeat(level, self.cone.dimension, axis=0))

    def corrections(self, weights: Stack | None) -> tuple[list[Array], list[Array]]:
        def rows(vectors: Array) -> Array:
            alone = jnp.eye(vectors.shape[1], dtype=vectors.dtype)[:, None, :, None] * vectors
            return jax.vmap(self._rows.vjp)(alone.reshape(-1, vectors[0].size, 1))

        raising, lowering = self.cone.stretches(self._basis, weights)
        return [rows(raising)], [rows(lowering)]

    def gram(self, weights: Stack | None) -> Square:
        (raising,), (lowering,) = self.corrections(weights)
        return super().gram(weights) + raising.T @ raising - lowering.T @ lowering
