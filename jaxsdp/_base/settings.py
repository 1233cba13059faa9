"""Frozen records of the constants that a method was tuned with."""

import dataclasses
import functools
from typing import Any, Self, dataclass_transform

import numpy as np
from jax.typing import DTypeLike


def by_precision(double: float, single: float) -> Any:
    """A setting with one value in float64 and another in float32."""
    return dataclasses.field(default=double, metadata={"single": single})


@dataclass_transform(frozen_default=True)
@dataclasses.dataclass(frozen=True)
class Settings:
    """The constants that several methods share, in scaled units. Each method's record extends it.

    `of` gives the values in one precision.
    """

    # Rounding errors, in epsilons
    value_noise: float = 16  # of f or a merit function, against its terms
    data_noise: float = 4  # of g, against its data
    residual_noise: float = 100  # a smaller ‖F‖ cannot fall further

    # Sizes
    feasible: float = by_precision(1e-8, 1e-4)  # a smaller violation, or depth, counts as none
    visible: float = by_precision(1e-7, 1e-4)  # a smaller violation proves nothing
    small: float = by_precision(1e-4, 1e-2)  # a value that may be zero: the root of the default tol
    floor: float = 1e-3  # of a unit: stands in for a value or terms that vanish at a solution
    idle: float = 1e3  # a constraint that is this many times farther than x must go is not in play
    curvature_rounding: float = by_precision(1e-13, 1e-5)  # less negative curvature is always noise
    curvature_visible: float = by_precision(1e-6, 1e-3)  # a larger shift, or μ, may hide a saddle

    # Steps
    armijo: float = 1e-4
    halvings: int = 30  # of a line search
    gain: float = 0.9  # a measure that keeps a larger share in a step has made no progress

    # Linear systems
    stabilizer: float = by_precision(1e-7, 1e-3)  # the least σ: the condition is about 1/σ
    forcing: float = 0.1  # the largest share of its right side that an iterative solve leaves

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True)(cls)

    @classmethod
    @functools.cache
    def of(cls, dtype: DTypeLike) -> Self:
        if np.dtype(dtype) == np.float64:
            return cls()
        fields = dataclasses.fields(cls)  # pyright: ignore[reportArgumentType]
        return cls(**{field.name: field.metadata["single"] for field in fields if field.metadata})
