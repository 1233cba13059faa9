"""Constants that depend on the precision, and small guarded operations."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Float

Scalar = Float[Array, ""]
Unknowns = Float[Array, " unknowns"]
Packed = Float[Array, " constraints"]
Spectrum = Float[Array, " spectrum"]

UNROLLED_SIZE = 7
_DEFAULT_TOLERANCES = {"float64": 1e-8, "float32": 1e-4}  # about the root of epsilon
_PROBE_MAGNITUDES = 0.7, 1.3


def epsilon(dtype: DTypeLike) -> float:
    return float(np.finfo(np.dtype(dtype)).eps)


def default_tolerance(dtype: DTypeLike) -> float:
    return _DEFAULT_TOLERANCES[np.dtype(dtype).name]


def norm(vector: Array, axis: int | None = None) -> Array:
    return jnp.sqrt(jnp.sum(vector * vector, axis=axis))


def small_product(first: Array, second: Array) -> Array:
    """The matrix product. For tiny matrices a fused sum is ten times faster than a library call."""
    inner = first.shape[-1]
    if inner > UNROLLED_SIZE:
        return first @ second
    columns = jax.lax.split(first, [1] * inner, first.ndim - 1)
    rows = jax.lax.split(second, [1] * inner, second.ndim - 2)
    return functools.reduce(jnp.add, map(jnp.multiply, columns, rows))


def root_mean_square(rows: Array) -> Array:
    """Over a few rows. Written as a sum, it fuses with its neighbours."""
    return jnp.sqrt(functools.reduce(jnp.add, jnp.unstack(rows * rows)) / len(rows))


def largest(vector: Array) -> Scalar:
    """The largest absolute entry, and zero for an empty array."""
    return jnp.max(jnp.abs(vector), initial=0.0)


def divide(numerator: ArrayLike, denominator: Array, otherwise: ArrayLike = 0.0) -> Array:
    """The quotient, and `otherwise` where the denominator is zero."""
    zero = denominator == 0
    return jnp.where(zero, otherwise, numerator / jnp.where(zero, 1, denominator))


def power_of_two(exponent: Array) -> Array:
    """Two to the nearest whole exponent: a factor that scales exactly."""
    return jnp.ldexp(jnp.ones_like(exponent), jnp.round(exponent).astype(jnp.int32))


@functools.lru_cache(maxsize=32)
def _probes(count: int, size: int) -> np.ndarray:
    generator = np.random.default_rng(size)
    signs = generator.choice([-1.0, 1.0], (count, size))
    return (signs * generator.uniform(*_PROBE_MAGNITUDES, (count, size))).astype(np.float32)


def probes(count: int, size: int) -> Float[Array, "count size"]:
    """Fixed pseudo-random rows with entries near ±1.

    The magnitudes vary so that a difference such as x₁ − x₂ does not cancel.
    """
    return jnp.asarray(_probes(count, size))
