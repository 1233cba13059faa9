"""Factorisations of a stack of matrices: by LAPACK, or in lanes if they are many and tiny.

A LAPACK call costs about a microsecond for each matrix, however small that is.
"""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._jax.device import device
from .._jax.primitives import on_stacks
from . import lanes

_LEAST_LANES = 16  # matrices in a stack, with the instances of a batch
_SERIAL_ENTRIES, _LARGEST_SERIAL = 1023, 63  # past these, a solve and a factor use the threads


def _in_lanes(own: Callable, largest: int) -> Callable[[Callable], Callable[..., list[Array]]]:
    """`own` takes the place of a function for matrices up to this side, where it is faster."""

    def decorate(plain: Callable[..., list[Array]]) -> Callable[..., list[Array]]:
        def compiled(*inputs: Array) -> list[Array]:
            stack = inputs[0].shape[:-2]
            if math.prod(stack) < _LEAST_LANES:
                return plain(*inputs)
            results = own(*(jnp.moveaxis(x.reshape(-1, *x.shape[-2:]), 0, -1) for x in inputs))
            return [jnp.moveaxis(x, -1, 0).reshape(*stack, *x.shape[:-1]) for x in results]

        def chosen(*inputs: Array) -> list[Array]:
            suits = 1 < inputs[0].shape[-1] <= largest and not jnp.iscomplexobj(inputs[0])
            return (either if suits and device().is_cpu else plain)(*inputs)

        either = on_stacks(f"jaxsdp_{own.__name__}", plain, compiled)
        return chosen

    return decorate


@_in_lanes(lanes.cholesky, largest=16)
def _cholesky(matrices: Array) -> list[Array]:
    return [jax.lax.linalg.cholesky(matrices, symmetrize_input=False)]


def cholesky(matrices: Array) -> Array:
    """The lower factor, which is NaN unless the matrix is positive definite."""
    return _cholesky(matrices)[0]


@_in_lanes(lanes.eigh, largest=8)
def eigh(matrices: Array) -> list[Array]:
    """The ascending eigenvalues, and the eigenvectors."""
    return list(jax.lax.linalg.eigh(matrices, symmetrize_input=False))[::-1]


@_in_lanes(lanes.tridiagonal, largest=16)
def tridiagonal(matrices: Array) -> list[Array]:
    """The diagonal of a similar tridiagonal matrix, and the entries beside it."""
    return list(jax.lax.linalg.tridiagonal(matrices))[1:3]


def solve_lower(lower: Array, targets: Array, transposed: bool = False) -> Array:
    """L⁻¹B or L⁻ᴴB. A small one takes a few columns at a time, so OpenBLAS wakes no threads."""
    solve = functools.partial(
        jax.lax.linalg.triangular_solve,
        lower,
        left_side=True,
        lower=True,
        transpose_a=transposed,
        conjugate_a=transposed,
    )
    *members, size, count = targets.shape
    blocks = math.ceil(count / max(_SERIAL_ENTRIES // size, 1))
    if blocks <= 1 or size > _LARGEST_SERIAL or not device().is_cpu:
        return solve(targets)
    padded = jnp.pad(targets, [(0, 0)] * (targets.ndim - 1) + [(0, -count % blocks)])
    solved = jax.lax.map(solve, jnp.moveaxis(padded.reshape(*members, size, blocks, -1), -2, 0))
    return jnp.moveaxis(solved, 0, -2).reshape(padded.shape)[..., :count]
