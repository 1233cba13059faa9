"""The constant map K of a side as a matrix, formed once, and its Gram matrix in any frame.

K is kept unscaled, so that the instances of a batch share it unless it depends on their data.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._base.numerics import Packed, stored
from .._cones.nonnegative import NonNegativeCone
from .._cones.product import Frame
from .._cones.zero import ZeroCone
from .._model.problem import Problem
from .base import AssembledMatrix, Jacobian
from .dense import DenseMatrix
from .jacobian_blocks import Block, Dense, Sparse, Whole, masked
from .matrices import Square, images
from .sides import Side, smaller_side


def unscaled_side(problem: Problem) -> Side:
    problem = problem.unscaled()
    model = problem.linearize(jnp.zeros(problem.size, problem.dtype))
    model = model._replace(jvp=model.raw_jvp, vjp=model.raw_vjp, absent=None)
    return smaller_side(problem.structure)(problem, model)


class Rotated(Jacobian):
    """The scaled K in the coordinates of a frame."""

    def __init__(self, makers: list[Callable[..., Block]], side: Side, frame: Frame):
        self._cone, (of_rows, self._factors) = side.cone, stored(side.factors())
        self._uneven = ZeroCone if side.released is None else (ZeroCone, NonNegativeCone)
        owns = zip(side.cone.groups, makers, frame.bases, side.cone.split(of_rows), strict=True)
        self._blocks = [
            masked(make(group.cone.rescaled(basis, own)), side.live_columns(group))
            for group, make, basis, own in owns
        ]

    def jvp(self, u: Array) -> Packed:
        stacks = [block.jvp(u * self._factors).ravel() for block in self._blocks]
        return jnp.concatenate(stacks or [u[:0]])

    def vjp(self, vector: Packed) -> Array:
        pairs = zip(self._blocks, self._cone.split(vector), strict=True)
        return self._factors * sum(block.vjp(own) for block, own in pairs)

    def matrix(self) -> Float[Array, "dimension size"]:
        stacks = [block.columns().reshape(-1, len(self._factors)) for block in self._blocks]
        return jnp.concatenate(stacks or [self._factors[None][:0]]) * self._factors

    def gram(self, weights: Packed, one_in_cones: bool = False) -> Square:
        """K* D K. With `one_in_cones`, D differs from one on equalities and released rows alone."""
        total = sum(
            block.gram(None if one_in_cones and not isinstance(block.cone, self._uneven) else own)
            for block, own in zip(self._blocks, self._cone.split(weights), strict=True)
        )
        return total * self._factors * self._factors[:, None]

    def assemble(self, weights: Packed, one_in_cones: bool = False) -> AssembledMatrix:
        return DenseMatrix(self.gram(weights, one_in_cones), (self, weights))


class ConstantJacobian(NamedTuple):
    makers: list[Callable[..., Block]]  # for each group, from a basis to K in it

    @classmethod
    def of(cls, problem: Problem) -> "ConstantJacobian":
        side, makers = unscaled_side(problem), []
        stacks = jax.vmap(side.cone.split, out_axes=2)(images(side.jvp, side.size, problem.dtype))
        signs = side.cone.split(side.jvp(jnp.ones(side.size, problem.dtype)))
        for index, first in enumerate(side.whole_blocks(problem.structure)):
            cone = side.cone.groups[index].cone
            entries = problem.entries[index] if problem.entries else None
            if first is not None:
                makers.append(functools.partial(Whole, cone, side.size, first, signs[index]))
            elif entries:
                makers.append(functools.partial(Sparse, cone, side.size, entries))
            else:
                makers.append(functools.partial(Dense, cone, cone.spread(stacks[index])))
        return cls(makers)

    def rotated(self, side: Side, frame: Frame) -> Rotated:
        return Rotated(self.makers, side, frame)
