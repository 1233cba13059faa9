"""Row blocks of a Jacobian K: one for each group of cones, in a given basis."""

import abc
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._base.numerics import Operator, stored
from .._cones.base import Basis, Columns, Cone, Stack
from .._cones.psd import PSDCone
from .._sparsity.tables import added
from .matrices import Square, images


def _gram(columns: Columns, weights: Stack | None) -> Square:
    scaled = columns if weights is None else columns * stored(jnp.sqrt(weights))[:, :, None]
    rows = scaled.reshape(-1, columns.shape[-1])
    return rows.T @ rows


class Clique(NamedTuple):
    """A stack of dense matrices, each on some of the unknowns."""

    columns: Array
    matrices: Array
    roots: Array | None = None  # R, if each is RᵀR

    def placed(self, size: int) -> Square:
        count, width = self.columns.shape
        if width == size:
            return self.matrices[0] if count == 1 else jnp.sum(self.matrices, axis=0)
        index = self.columns[:, :, None], self.columns[:, None, :]
        return added(jnp.zeros((size + 1,) * 2, self.matrices.dtype), index, self.matrices)[
            :-1, :-1
        ]


class Block(abc.ABC):
    cone: Any
    size: int  # of u
    prefers_ones = False  # its Gram matrix is far cheaper with no weights

    @abc.abstractmethod
    def jvp(self, u: Array) -> Stack:
        """Ku."""

    @abc.abstractmethod
    def vjp(self, stack: Stack) -> Array:
        """K* times a stack."""

    @abc.abstractmethod
    def columns(self) -> Columns:
        """K itself."""

    def carefully(self, careful: Array) -> "Block":
        """The same, with a slower and more accurate Gram matrix where it must be `careful`."""
        return self

    def cliques(self, weights: Stack | None) -> list[Clique]:
        """The terms of `gram`, for a block that has them in place of that."""
        raise NotImplementedError

    def corrections(self, weights: Stack | None) -> tuple[list[Array], list[Array]]:
        """Matrices of a few rows, U and V, such that `gram` is the cliques plus ΣUᵀU − ΣVᵀV."""
        return [], []

    def gram(self, weights: Stack | None) -> Square:
        """K* D K for the diagonal weights D, which are one if they are None."""
        return sum((clique.placed(self.size) for clique in self.cliques(weights)), jnp.zeros(()))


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

    cone: PSDCone
    prefers_ones = True

    def __init__(self, cone: PSDCone, size: int, first: int, signs: Stack, basis: Basis):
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


class Products(Block):
    """K is never formed: each column of the Gram matrix is a product with it and one with K*."""

    prefers_ones = True

    def __init__(self, cone: Cone, size: int, jvp: Operator, vjp: Operator, basis: Basis):
        self.cone, self.size, self._jvp, self._vjp, self._basis = cone, size, jvp, vjp, basis
        self._dtype = jnp.finfo(jax.tree.leaves(basis)[0].dtype).dtype

    def jvp(self, u: Array) -> Stack:
        return self.cone.rotate(self._basis, self._jvp(u))

    def vjp(self, stack: Stack) -> Array:
        return self._vjp(self.cone.unrotate(self._basis, stack))

    def columns(self) -> Columns:
        return jnp.moveaxis(images(self.jvp, self.size, self._dtype), 0, -1)

    def gram(self, weights: Stack | None) -> Square:
        cone, basis = self.cone, self._basis
        if weights is None and isinstance(cone, PSDCone):
            weigh = functools.partial(cone.rotate, stored(basis @ basis.mT.conj()))
        else:
            weigh = Cone.weighted(
                cone, basis, jnp.ones((), self._dtype) if weights is None else weights
            )
        return images(lambda u: self._vjp(weigh(self._jvp(u))), self.size, self._dtype)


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
