"""Preconditioned conjugate gradients that report negative curvature, which Lineax's do not."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from .._base.numerics import epsilon, norm

_ROUNDING = 4  # in epsilons


class _State(NamedTuple):
    taken: Array
    solution: Array
    residual: Array
    direction: Array
    preimage: Array  # the preconditioning matrix times the direction
    energy: Array
    definite: Array


def attainable(target: Array) -> Array:
    """A residual of this size cannot fall further."""
    return _ROUNDING * epsilon(target.dtype) * norm(target)


def conjugate_gradients(
    apply: Callable[[Array], Array],
    precondition: Callable[[Array], Array],
    target: Array,
    tolerance: ArrayLike,
    limit: int,
    split: bool = False,
) -> tuple[Array, Array]:
    """The last iterate, and whether the curvature was positive along every direction met.

    With `split`, the matrix is `apply` plus the preconditioning matrix M. The products with M then
    follow from a recurrence, and cost nothing.
    """
    tolerance = jnp.maximum(tolerance, attainable(target))

    def unfinished(state: _State) -> Array:
        return state.definite & (state.taken < limit) & (norm(state.residual) > tolerance)

    def iterate(state: _State) -> _State:
        preconditioned = precondition(state.residual)
        energy = state.residual @ preconditioned
        direction = preconditioned + energy / state.energy * state.direction
        preimage = state.residual + energy / state.energy * state.preimage if split else target
        image = apply(direction) + preimage if split else apply(direction)
        curvature = direction @ image
        length = jnp.where(curvature > 0, energy / curvature, 0)
        solution, residual = state.solution + length * direction, state.residual - length * image
        return _State(
            state.taken + 1, solution, residual, direction, preimage, energy, curvature > 0
        )

    zero, one = jnp.zeros_like(target), jnp.ones((), target.dtype)
    start = _State(jnp.int32(0), zero, target, zero, zero, one, jnp.all(jnp.isfinite(target)))
    end = jax.lax.while_loop(unfinished, iterate, start)
    return end.solution, end.definite
