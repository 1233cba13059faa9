"""The interface that every cone gives to the solvers."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

Stack = Float[Array, "members dimension"]
Values = Float[Array, "members rank"]
Columns = Float[Array, "members dimension count"]
Rows = Int[Array, "members count"]
Basis = Any


@dataclasses.dataclass(frozen=True)
class Cone(abc.ABC):
    """One kind and size of cone, acting on a stack of its members in orthonormal coordinates.

    A point has `rank` spectral values, ascending, and a basis. In the coordinates of that basis
    the point is its spectral values followed by zeros, and each coordinate belongs to a pair of
    spectral values, which fixes the derivative of the projection along it.
    """

    size: int

    @property
    @abc.abstractmethod
    def dimension(self) -> int:
        """The number of coordinates of a member."""

    @property
    @abc.abstractmethod
    def rank(self) -> int:
        """The number of spectral values of a member."""

    @property
    def rotation_flops(self) -> float:
        """Of the matrix products in `rotate`, for one member."""
        return 0.0

    @abc.abstractmethod
    def identity(self) -> np.ndarray:
        """The point whose spectral values are all one."""

    @abc.abstractmethod
    def pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """The two spectral values, by index, that each frame coordinate belongs to."""

    @abc.abstractmethod
    def decompose(self, points: Stack) -> tuple[Values, Basis]:
        """The spectral values and an orthonormal basis."""

    @abc.abstractmethod
    def nesterov_todd(self, slack: Stack, dual: Stack) -> tuple[Values, Basis]:
        """Values λ and a basis with `rotate(slack) = λ` and `unrotate(λ) = dual`."""

    @abc.abstractmethod
    def rotate(self, basis: Basis, vectors: Stack) -> Stack:
        """From standard to frame coordinates."""

    @abc.abstractmethod
    def unrotate(self, basis: Basis, vectors: Stack) -> Stack:
        """The adjoint of `rotate`, and its inverse for an orthonormal basis."""

    @abc.abstractmethod
    def rescaled(self, basis: Basis, factors: Stack) -> Basis:
        """The basis that multiplies by `factors` and then rotates. They must keep the cone."""

    @abc.abstractmethod
    def product(self, first: Stack, second: Stack) -> Stack:
        """The Jordan product, in frame coordinates."""

    @abc.abstractmethod
    def spectrum(self, vectors: Stack) -> Values:
        """The spectral values of vectors given in frame coordinates."""

    @abc.abstractmethod
    def log_det(self, points: Stack) -> Float[Array, ""]:
        """The sum of the logarithms of the spectral values; not finite outside the interior."""

    def rows(self) -> tuple[np.ndarray, np.ndarray]:
        """Two indices a, b for each coordinate, such that the factors √(rₐr_b) keep the cone.

        The coordinates where a = b, the diagonal ones, come first.
        """
        return self.pairs()

    def pack(self, array: Array) -> Stack:
        """From the user's array to a stack of members."""
        return array.reshape(-1, self.dimension)

    def unpack(self, vectors: Stack) -> Array:
        """The adjoint of `pack`, up to a reshape."""
        return vectors

    def embed(self, values: Values) -> Stack:
        """The frame coordinates of the point with these spectral values."""
        return jnp.pad(values, ((0, 0), (0, self.dimension - self.rank)))

    def compose(self, basis: Basis, values: Values) -> Stack:
        """The point with this basis and these spectral values."""
        return self.unrotate(basis, self.embed(values))

    def inverse_steps(self, vectors: Stack) -> tuple[Array, Array]:
        """1/α for the steps α that take I + αv, and I + α(−I − v), to the boundary of the cone.

        That is −λmin(v) and 1 + λmax(v), for v in frame coordinates. Upper bounds will do, and they
        need be close only where α is below about one.
        """
        values = self.spectrum(vectors)
        return -jnp.min(values), 1 + jnp.max(values)

    def spread(self, columns: Columns) -> Array:
        """Many vectors, in the form that `rotate_columns` is fastest on."""
        return columns

    def rotate_columns(self, basis: Basis, spread: Array) -> Columns:
        return jax.vmap(self.rotate, (None, 2), 2)(basis, spread)

    def rotate_units(self, basis: Basis, rows: Rows, values: Array) -> Columns:
        """The vectors that have these values in these coordinates, one each, rotated."""
        units = jax.nn.one_hot(rows, self.dimension, dtype=values.dtype, axis=1)
        return self.rotate_columns(basis, self.spread(units * values[:, None]))

    def weighted(self, basis: Basis, weights: Stack) -> Callable[[Stack], Stack]:
        """The operator that is diagonal in the frame, with these weights."""
        return lambda vectors: self.unrotate(basis, weights * self.rotate(basis, vectors))
