"""K on a group of cones whose members each depend on a few unknowns."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._base.numerics import small_product, stored
from .._cones.base import Basis, Columns, Cone, Stack
from .._sparsity.elements import Elements
from .._sparsity.tables import added, read
from .jacobian_blocks import Block, Clique


def widened(matrices: Array, columns: Array, size: int) -> Array:
    """A stack of matrices with some columns each, as one with all of them."""
    zero = jnp.zeros((len(matrices), size + 1, matrices.shape[1]), matrices.dtype)
    return jax.vmap(added)(zero, columns, matrices.mT)[:, :-1].mT


class ElementBlock(Block):
    def __init__(self, cone: Cone, size: int, elements: Elements, spreads: list, basis: Basis):
        self.cone, self.size, self._elements, self._parts = cone, size, elements, []
        for bucket, spread in zip(elements.buckets, spreads, strict=True):
            own = jax.tree.map(functools.partial(read, index=bucket.members.ravel()), basis)
            matrices = cone.rotate_columns(own, spread)
            shape = len(bucket.members), -1, matrices.shape[-1]
            self._parts.append((bucket, stored(matrices.reshape(shape))))

    @classmethod
    def maker(cls, cone: Cone, size: int, elements: Elements, values: Array) -> Callable:
        matrices = (read(values, jax.lax.collapse(own.sources, 0, 2)) for own in elements.buckets)
        return functools.partial(cls, cone, size, elements, [*map(cone.spread, matrices)])

    def jvp(self, u: Array) -> Stack:
        u, stacks = jnp.pad(u, (0, 1)), []
        for bucket, matrices in self._parts:
            images = small_product(matrices, read(u, bucket.columns)[:, :, None])
            stacks.append(images.reshape(-1, self.cone.dimension))
        zero = jnp.zeros((1, self.cone.dimension), u.dtype)
        return read(jnp.concatenate([*stacks, zero]), self._elements.places)

    def vjp(self, stack: Stack) -> Array:
        u = jnp.zeros(self.size + 1, stack.dtype)
        for bucket, matrices in self._parts:
            own = read(stack, bucket.members).reshape(len(matrices), 1, -1)
            u = added(u, bucket.columns, small_product(own, matrices)[:, 0])
        return u[:-1]

    def columns(self) -> Columns:
        shape = self.cone.dimension, self.size
        stacks = [
            widened(own, bucket.columns, self.size).reshape(-1, *shape)
            for bucket, own in self._parts
        ]
        zero = jnp.zeros((1, *shape), stacks[0].dtype if stacks else np.float32)
        return read(jnp.concatenate([*stacks, zero]), self._elements.places)

    def cliques(self, weights: Stack | None) -> list[Clique]:
        found = []
        for bucket, roots in self._parts:
            if weights is not None:
                own = read(jnp.sqrt(weights), bucket.members).reshape(len(roots), -1, 1)
                roots = roots * stored(own)
            found.append(Clique(bucket.columns, small_product(roots.mT, roots), roots))
        return found
