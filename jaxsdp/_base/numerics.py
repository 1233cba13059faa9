"""Constants that depend on the precision, and small guarded operations."""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Float

T = TypeVar("T")
Scalar = Float[Array, ""]
Unknowns = Float[Array, " unknowns"]
Packed = Float[Array, " constraints"]
Spectrum = Float[Array, " spectrum"]
Operator = Callable[[Array], Array]

UNROLLED_SIZE = 7
_MOST_SLICES = 8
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
    return first @ second if first.shape[-1] > UNROLLED_SIZE else _unrolled_product(first, second)


@jax.custom_jvp
def _unrolled_product(first: Array, second: Array) -> Array:
    inner = first.shape[-1]
    columns = jax.lax.split(first, [1] * inner, first.ndim - 1)
    rows = jax.lax.split(second, [1] * inner, second.ndim - 2)
    return stored(functools.reduce(jnp.add, map(jnp.multiply, columns, rows)))


# The transpose of the sum would be one slow reduction for each of its terms.
_unrolled_product.defjvps(
    lambda change, _, first, second: change @ second,
    lambda change, _, first, second: first @ change,
)


def root_mean_square(rows: Array) -> Array:
    """Over a few rows. Written as a sum, it fuses with its neighbours."""
    return jnp.sqrt(functools.reduce(jnp.add, jnp.unstack(rows * rows)) / len(rows))


def stored(tree: T) -> T:
    """Computes these arrays once. XLA would otherwise repeat that for each entry they spread to."""
    return jax.lax.optimization_barrier(tree)


def take(vector: Array, index: np.ndarray) -> Array:
    """`vector[index]` for known indices, by slices if a few will do: they fuse, and are faster."""
    if not len(index):
        return jnp.zeros(0, vector.dtype)
    runs = np.split(index, np.flatnonzero(np.diff(index) != 1) + 1)
    if len(runs) > _MOST_SLICES:
        return vector[index]
    return jnp.concatenate([vector[run[0] : run[-1] + 1] for run in runs])


def join(first: Array, second: Array) -> Array:
    """Two vectors as one. An empty one is left out, since XLA miscompiles empty slices of these."""
    return (
        jnp.concatenate([first, second])
        if len(first) and len(second)
        else max(first, second, key=len)
    )


def parts(vector: Array, length: int) -> tuple[Array, Array]:
    """The inverse of `join`, given the length of the first."""
    if len(vector) == length:
        return vector, jnp.zeros(0, vector.dtype)
    return vector[:length], vector[length:]


def largest(vector: Array) -> Scalar:
    """The largest absolute entry, and zero for an empty array."""
    return jnp.max(jnp.abs(vector), initial=0.0)


def divide(numerator: ArrayLike, denominator: Array, otherwise: ArrayLike = 0.0) -> Array:
    """The quotient, and `otherwise` where the denominator is zero."""
    zero = denominator == 0
    return jnp.where(zero, otherwise, numerator / jnp.where(zero, 1, denominator))


def power_of_two(exponent: Array) -> Array:
    """Two to the nearest whole exponent in range: a factor that scales exactly."""
    kind = np.finfo(exponent.dtype)
    whole = jnp.clip(jnp.round(exponent), kind.minexp, kind.maxexp - 1).astype(f"int{kind.bits}")
    # `jnp.ldexp` takes a real power, which is ten times slower.
    return jax.lax.bitcast_convert_type((whole + (kind.maxexp - 1)) << kind.nmant, kind.dtype)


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
