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
class Settings:
    """Each subclass is a frozen dataclass, and `of` gives its values in one precision."""

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True)(cls)

    @classmethod
    @functools.cache
    def of(cls, dtype: DTypeLike) -> Self:
        if np.dtype(dtype) == np.float64:
            return cls()
        fields = dataclasses.fields(cls)  # pyright: ignore[reportArgumentType]
        return cls(**{field.name: field.metadata["single"] for field in fields if field.metadata})
