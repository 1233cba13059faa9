"""Factorisations of many tiny real matrices, with one matrix in each lane of a CPU's vectors.

The stack is the last axis here, so each operation on an entry serves the whole stack. No matrix
has any effect on the digits of another.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .numerics import epsilon, power_of_two, stored

Matrices = Float[Array, "size size stack"]
Vectors = Float[Array, "size stack"]

_MOST_SWEEPS = 30  # they converge quadratically, and about six are the rule


def _total(terms: Array) -> Array:
    """The sum over the first axis, written out so that it fuses with its neighbours."""
    return functools.reduce(jnp.add, jnp.unstack(terms))


def _row(array: Array, index: Array) -> Array:
    return jax.lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def _rows(array: Array, index: Array | np.ndarray, axis: int = 0) -> Array:
    chosen = array.at[(*[slice(None)] * axis, index)]
    return chosen.get(mode="promise_in_bounds", wrap_negative_indices=False)


def _places(array: Array) -> np.ndarray:
    return np.arange(len(array), dtype=np.int32)[:, None]


def _diagonal(A: Matrices, offset: int = 0) -> Vectors:
    return A.reshape(len(A) ** 2, -1)[offset :: len(A) + 1]


def cholesky(A: Matrices) -> list[Matrices]:
    """From the lower triangle. It is NaN unless the matrix is positive definite."""
    places = _places(A)

    def eliminate(k: Array, A: Matrices) -> Matrices:
        row = _row(A, k)
        row = stored(jnp.where(places >= k, row / jnp.sqrt(_row(row, k)), 0))
        return jnp.where(places[:, None] == k, row, A - row[:, None] * row)

    upper = jax.lax.fori_loop(0, len(A), eliminate, A.swapaxes(0, 1))
    return [jnp.where(jnp.isfinite(upper[-1, -1]), upper.swapaxes(0, 1), jnp.nan)]


def tridiagonal(A: Matrices) -> list[Vectors]:
    """The diagonal of a similar tridiagonal matrix, and the entries beside it, by Householder."""
    places = _places(A)

    def reflect(k: Array, A: Matrices) -> Matrices:
        row = _row(A, k)
        v, first = jnp.where(places > k, row, 0), _row(row, k + 1)
        length = jnp.sqrt(_total(v * v))
        weight = length * (length + jnp.abs(first))
        weight = jnp.where(weight > np.finfo(A.dtype).tiny, jax.lax.rsqrt(weight), 0)
        shift, weight = stored((jnp.where(first < 0, -length, length), weight))
        v = stored(weight * jnp.where(places == k + 1, v + shift, v))
        image = stored(_total(A * v[:, None]))
        w = stored(image - stored(_total(image * v) / 2) * v)
        return A - v[:, None] * w - w[:, None] * v

    A = jax.lax.fori_loop(0, len(A) - 2, reflect, A) if len(A) > 2 else A
    return [_diagonal(A), _diagonal(A, 1)]


def _tournament(size: int) -> np.ndarray:
    """Each index's partner in each round, so that every pair meets once. An odd one sits out."""
    rounds = size - 1 + size % 2
    partners = (np.arange(rounds)[:, None] - np.arange(rounds)) % rounds
    if rounds < size:
        alone = partners == np.arange(rounds)
        partners = np.column_stack([np.where(alone, rounds, partners), alone.argmax(axis=1)])
    return partners.astype(np.int32)


def _rotate(pair: tuple[Matrices, Matrices], partners: Array) -> tuple[tuple, None]:
    """One round of Jacobi's rotations, on a matrix of order one and on the rows of its vectors."""
    (A, V), size, own = pair, len(partners), np.arange(len(partners), dtype=np.int32)
    entries = A.reshape(size * size, -1)
    gap = _rows(entries, partners * (size + 1)) - _diagonal(A)
    twice = _rows(entries, own * size + partners) + _rows(entries, partners * size + own)
    needed = (jnp.abs(twice) > epsilon(A.dtype)) & (partners != own)[:, None]
    rising = jnp.where(gap == 0, (partners > own)[:, None], gap > 0)
    tangent = jnp.where(rising, twice, -twice) / (jnp.abs(gap) + jnp.sqrt(gap**2 + twice**2))
    tangent = stored(jnp.where(needed, tangent, 0))
    cosine = stored(jnp.where(tangent == 0, 1, jax.lax.rsqrt(1 + tangent**2)))
    A, V = stored([cosine[:, None] * (M - tangent[:, None] * _rows(M, partners)) for M in (A, V)])
    A = cosine * (A - tangent * _rows(A, partners, axis=1))
    return (jnp.where((partners[:, None] == own)[:, :, None] & (tangent != 0), 0, A), V), None


def _ascending(values: Vectors, rows: Matrices) -> list[Array]:
    places = _places(values)
    lower = (values[:, None] < values) | ((values[:, None] == values) & (places[:, None] < places))
    chosen = stored(_total(lower.astype(values.dtype)))[:, None] == places.astype(values.dtype)
    vectors = _total(jnp.where(chosen[:, None], rows[:, :, None], 0))
    return [_total(jnp.where(chosen, values[:, None], 0)), vectors]


def eigh(A: Matrices) -> list[Array]:
    """Ascending eigenvalues, and the vectors as columns, by Jacobi's method in rounds.

    For the order of the rotations see Brent and Luk, SIAM J. Sci. Stat. Comput. 6, 1985.
    """
    identity, rounds = np.eye(len(A), dtype=A.dtype)[:, :, None], _tournament(len(A))
    size = functools.reduce(jnp.maximum, jnp.unstack(jnp.abs(A).max(axis=0)))
    unit = stored(power_of_two(jnp.log2(size) + 1))

    def goes_on(state: tuple) -> Array:
        (A, _), sweeps = state
        beside = (jnp.abs(A + A.swapaxes(0, 1)) > epsilon(A.dtype)) & (identity == 0)
        return jnp.any(beside) & (sweeps < _MOST_SWEEPS)

    def sweep(state: tuple) -> tuple:
        return jax.lax.scan(_rotate, state[0], jnp.asarray(rounds))[0], state[1] + 1

    start = A / unit, jnp.broadcast_to(identity, A.shape)
    (A, V), _ = jax.lax.while_loop(goes_on, sweep, (start, 0))
    finite = jnp.isfinite(size)
    return [jnp.where(finite, own, jnp.nan) for own in _ascending(_diagonal(A) * unit, V)]
