"""Preconditioned conjugate gradients that report negative curvature, which Lineax's do not."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from .._base.numerics import Operator, epsilon, norm

_ROUNDING = 4  # in epsilons


class Iteration(NamedTuple):
    taken: Array
    solution: Array
    residual: Array
    direction: Array
    preimage: Array  # the preconditioning matrix times the direction
    energy: Array  # of the residual before, in the inverse of that matrix
    gain: Array  # twice the fall of the quadratic in the last step
    definite: Array  # the curvature was positive along every direction met


def attainable(target: Array) -> Array:
    """A residual of this size cannot fall further."""
    return _ROUNDING * epsilon(target.dtype) * norm(target)


def iterate_while(
    goes_on: Callable[[Iteration], Array],
    apply: Operator,
    precondition: Operator,
    target: Array,
    split: bool = False,
) -> Iteration:
    """From zero. It also stops at a direction whose curvature is not positive.

    With `split`, the matrix is `apply` plus the preconditioning matrix M. The products with M then
    follow from a recurrence, and cost nothing.
    """

    def iterate(last: Iteration) -> Iteration:
        preconditioned = precondition(last.residual)
        energy = last.residual @ preconditioned
        direction = preconditioned + energy / last.energy * last.direction
        preimage = last.residual + energy / last.energy * last.preimage if split else target
        image = apply(direction) + preimage if split else apply(direction)
        curvature = direction @ image
        length = jnp.where(curvature > 0, energy / curvature, 0)
        solution, residual = last.solution + length * direction, last.residual - length * image
        measures = energy, length * energy, curvature > 0
        return Iteration(last.taken + 1, solution, residual, direction, preimage, *measures)

    zero, one = jnp.zeros_like(target), jnp.ones((), target.dtype)
    finite = jnp.all(jnp.isfinite(target))
    start = Iteration(jnp.int32(0), zero, target, zero, zero, one, one, finite)
    return jax.lax.while_loop(lambda last: last.definite & goes_on(last), iterate, start)


def conjugate_gradients(
    apply: Operator,
    precondition: Operator,
    target: Array,
    tolerance: ArrayLike,
    limit: int,
    split: bool = False,
) -> tuple[Array, Array]:
    """The solution to that residual or after that many steps, and whether it was `definite`."""
    tolerance = jnp.maximum(tolerance, attainable(target))

    def goes_on(last: Iteration) -> Array:
        return (last.taken < limit) & (norm(last.residual) > tolerance)

    end = iterate_while(goes_on, apply, precondition, target, split)
    return end.solution, end.definite
