"""The test for no progress, for every method that can stall."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from .._base.numerics import Scalar

_FOR_EVER = 2**30


class Progress(NamedTuple):
    """The record of a measure that should fall."""

    least: Scalar
    idle: Array  # the steps since it last fell clearly

    @classmethod
    def at(cls, value: Scalar) -> "Progress":
        return cls(value, jnp.int32(0))

    def after(self, value: Scalar, gain: ArrayLike, counted: ArrayLike = True) -> "Progress":
        """A step is idle, if it is `counted`, unless it brings the measure below `gain`·least."""
        idle = jnp.where(value < gain * self.least, 0, self.idle + jnp.int32(counted))
        return Progress(jnp.minimum(self.least, value), idle)

    def abandoned(self) -> "Progress":
        """For a method that cannot take its step."""
        return self._replace(idle=jnp.int32(_FOR_EVER))

    def has_stalled(self, patience: ArrayLike) -> Array:
        return self.idle >= patience
