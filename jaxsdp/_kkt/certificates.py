"""When a descent method may call a problem unbounded."""

from jaxtyping import Array

from .._base.numerics import Scalar, Unknowns, by_precision, largest


def has_diverged(x: Unknowns, change: Scalar) -> Array:
    """In scaled units: f has fallen past all bounds, or x has left them while f kept falling."""
    far = by_precision(x.dtype, 1e11, 1e6)
    return (change < -(far**2)) | ((largest(x) > far) & (change < -10))
