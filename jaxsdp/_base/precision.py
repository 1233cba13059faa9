"""Between float32 and float64, over pytrees."""

from typing import Any, TypeVar

import jax
import numpy as np

T = TypeVar("T")

_WIDER = {"float32": np.dtype(np.float64), "complex64": np.dtype(np.complex128)}


def wide_dtype(dtype: Any) -> Any:
    """float64 for float32, and any other type as it is."""
    return _WIDER.get(dtype.name, dtype)


def widen(tree: T) -> T:
    return jax.tree.map(
        lambda a: a if a.dtype.name not in _WIDER else a.astype(wide_dtype(a.dtype)), tree
    )


def narrow(tree: T, dtype: np.dtype) -> T:
    """Gives every float64 array this type."""
    return jax.tree.map(lambda a: a.astype(dtype) if a.dtype == np.float64 else a, tree)
