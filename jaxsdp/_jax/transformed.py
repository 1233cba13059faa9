"""The derivatives and the batches of a sealed function, as functions of arrays that have a hash."""

import dataclasses
from typing import Any

import jax
from jaxtyping import Array

from .._base.memory import chunk_that_fits
from .._base.numerics import stored
from .chunks import mapped_in_chunks
from .jaxprs import is_float, of_some


@dataclasses.dataclass(frozen=True)
class _Transformed:
    function: Any

    @property
    def name(self) -> str:
        return self.function.name

    @property
    def footprint(self) -> float:
        return self.function.footprint

    @property
    def directions(self) -> int:
        """How many of its last inputs are tangents or cotangents."""
        return self.function.directions


@dataclasses.dataclass(frozen=True)
class Tangents(_Transformed):
    """It takes the inputs, and then the tangents of those that are `moving`."""

    moving: tuple[int, ...]

    @property
    def directions(self) -> int:
        return len(self.moving)

    def __call__(self, *arrays: Array) -> list[Array]:
        inputs, tangents = arrays[: -self.directions], arrays[-self.directions :]
        point = tuple(inputs[index] for index in self.moving)
        values, changes = jax.jvp(of_some(self.function, inputs, self.moving), point, tangents)
        return [change for value, change in zip(values, changes, strict=True) if is_float(value)]


@dataclasses.dataclass(frozen=True)
class Cotangents(_Transformed):
    """The transpose in the inputs that have a type. The others come first, then the cotangents."""

    types: tuple
    used: tuple[int, ...]

    @property
    def directions(self) -> int:
        return len(self.used)

    def __call__(self, *arrays: Array) -> list[Array]:
        given = iter(arrays)
        inputs = [next(given) if kind is None else kind for kind in self.types]
        linear = [index for index, kind in enumerate(self.types) if kind is not None]

        def restricted(*values: Array) -> list[Array]:
            outputs = of_some(self.function, inputs, linear)(*values)
            return [outputs[index] for index in self.used]

        transposed = jax.linear_transpose(restricted, *(self.types[index] for index in linear))
        # XLA would take seconds to fold what it can of a constant cotangent, as that of a sum is.
        return list(transposed(stored(list(given))))


@dataclasses.dataclass(frozen=True)
class Mapped(_Transformed):
    """Over the first axis of the inputs that have one, in chunks that fit in memory."""

    axes: tuple[int | None, ...]
    size: int

    @property
    def _chunk(self) -> int | None:
        """None for the directions of a Jacobian, which share nearly all of their memory."""
        at_points = 0 in self.axes[: len(self.axes) - self.directions]
        each = self.function.footprint
        return min(chunk_that_fits(each), self.size) if each and at_points else None

    @property
    def footprint(self) -> float:
        return self.function.footprint * (self._chunk or 1)

    def __call__(self, *inputs: Array) -> list[Array]:
        return mapped_in_chunks(self.function, self.axes, inputs, self._chunk or self.size)
