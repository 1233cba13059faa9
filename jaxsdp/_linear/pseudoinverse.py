"""Least-squares solutions of least norm in a symmetric operator, however ill conditioned."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from .._base.numerics import Operator, Scalar, divide, epsilon, largest, norm
from .._base.settings import Settings
from .._jax.control import when
from .matrices import Square, images


class _Settings(Settings):
    largest_dense: int = 3000  # past this side, an eigendecomposition takes many seconds
    rounding: float = 8  # the error of an eigenvalue, in epsilons of the largest
    iterations: int = 200
    entries: int = 2**18  # of the directions that are kept: their memory is reserved in any case
    fewest_kept: int = 16
    new: float = 1e-4  # a smaller share of an image, beside those before it, is mostly rounding
    failed: float = 1e-3  # a relative residual that leaves nothing to trust


_SETTINGS = _Settings()


def inverse_spectrum(matrix: Square, cutoff: Scalar) -> tuple[Array, Square]:
    """The eigenvalues of the pseudoinverse, and its eigenvectors."""
    values, vectors = jnp.linalg.eigh(matrix)
    cutoff = jnp.maximum(cutoff, _SETTINGS.rounding * epsilon(matrix.dtype) * largest(values))
    return divide(1.0, jnp.where(jnp.abs(values) > cutoff, values, 0)), vectors


class _Krylov(NamedTuple):
    taken: Array
    directions: Array
    images: Array  # of the directions: orthonormal
    seed: Array  # of the next direction
    solution: Array
    residual: Array
    null: Array  # the last direction was


def _extended(apply: Operator, precondition: Operator, cutoff: Scalar, last: _Krylov) -> _Krylov:
    """One iteration of flexible GMRES, which keeps the latest directions.

    This is the adaptive simpler form of Jiránek and Rozložník, Numerical Algorithms 53, 2010.
    """
    direction = precondition(last.seed)
    image = whole = apply(direction)
    for _ in range(2):
        shares = last.images @ image
        direction, image = direction - shares @ last.directions, image - shares @ last.images
    null = norm(image) < cutoff * norm(direction)
    useful = ~null & (norm(image) > _SETTINGS.new * norm(whole))
    direction, image = (jnp.where(useful, own / norm(image), 0) for own in (direction, image))
    length, slot = image @ last.residual, last.taken % len(last.images)
    residual = last.residual - length * image
    stagnant = useful & (norm(residual) > _SETTINGS.gain * norm(last.residual))
    return _Krylov(
        last.taken + 1,
        useful * last.directions.at[slot].set(direction),
        useful * last.images.at[slot].set(image),
        jnp.where(stagnant, image, residual),
        last.solution + length * direction,
        residual,
        null,
    )


def _by_products(
    apply: Operator, precondition: Operator, target: Array, cutoff: Scalar, goal: Scalar
) -> Array:
    """A target outside the range drives a solution far along the null space. Its image does not."""
    kept = np.clip(_SETTINGS.entries // len(target), _SETTINGS.fewest_kept, _SETTINGS.iterations)
    cutoff = jnp.maximum(cutoff, _SETTINGS.rounding * epsilon(target.dtype))
    extend = functools.partial(_extended, apply, precondition, cutoff)

    def unfinished(state: _Krylov) -> Array:
        return ~state.null & (norm(state.residual) > goal) & (state.taken < _SETTINGS.iterations)

    def attempt(carry: tuple) -> tuple:
        tries, target, _, _ = carry
        none, no = jnp.zeros((kept, len(target)), target.dtype), jnp.asarray(False)
        start = _Krylov(jnp.int32(0), none, none, target, 0 * target, target, no)
        end = jax.lax.while_loop(unfinished, extend, start)
        image = apply(end.solution)
        solved = norm(target - image) <= _SETTINGS.failed * norm(target)
        return tries + 1, image, jnp.where(solved, end.solution, jnp.nan), end.null

    start = jnp.int32(0), target, target, jnp.asarray(True)
    return jax.lax.while_loop(lambda carry: (carry[0] < 2) & carry[3], attempt, start)[2]


def pseudoinverse(
    apply: Operator,
    precondition: Operator,
    target: Array,
    cutoff: Scalar,
    goal: Scalar,
    regular: ArrayLike = False,
) -> Array:
    """Singular values up to `cutoff` count as zero, unless the operator is taken to be `regular`.

    Elimination then keeps even those that are below the rounding error of the largest. If it meets
    a zero pivot, as from a repeated row, only those are cut off. A large system is iterated on
    until the residual is `goal`. If that fails, the result is NaN.
    """
    cutoff = jnp.where(regular, 0, cutoff)
    if len(target) > _SETTINGS.largest_dense:
        return _by_products(apply, precondition, target, cutoff, goal)
    matrix = images(apply, len(target), target.dtype)

    def by_spectrum(_: Array) -> Array:
        inverses, vectors = inverse_spectrum(matrix, cutoff)
        return vectors @ (inverses * (target @ vectors))

    result = when(regular, functools.partial(jnp.linalg.solve, matrix), target)
    return when(~(regular & jnp.isfinite(norm(result))), by_spectrum, result)
