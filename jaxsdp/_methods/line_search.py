"""Backtracking, for every method that shortens a step."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from .._base.numerics import Scalar
from .._base.settings import Settings
from .._kkt.geometry import Pair


class Trial(NamedTuple):
    """The last point tried. If it was refused, `length` is the one to try next."""

    tried: Array
    length: Scalar
    accepted: Array
    point: Any


def backtrack(
    attempt: Callable[[Trial], tuple[Any, Array, ArrayLike]],
    length: Scalar,
    origin: Any,
    limit: int,
    wanted: ArrayLike = True,
) -> Trial:
    """Tries at most `limit` points, from this length down, until one is accepted.

    `attempt(last)` returns the point at `last.length`, whether it is acceptable, and the factor by
    which to shorten the step if not. At first `last.point` is `origin`.
    """

    def advance(last: Trial) -> Trial:
        point, accepted, factor = attempt(last)
        length = jnp.where(accepted, last.length, factor * last.length)
        return Trial(last.tried + 1, length, accepted, point)

    def searching(last: Trial) -> Array:
        return ~last.accepted & (last.tried < limit) & wanted

    first = Trial(jnp.int32(0), length, jnp.asarray(False), origin)
    return jax.lax.while_loop(searching, advance, first)


def sufficient_decrease(
    after: Scalar, before: Scalar, length: Scalar, slope: Scalar, share: float, noise: ArrayLike = 0
) -> Array:
    """Armijo's test: the value falls by that share of what the slope predicts, up to `noise`."""
    return jnp.isfinite(after) & (after <= before + share * length * slope + noise)


def within_domain(pair_at: Callable[[Scalar], Pair], origin: Pair) -> Pair:
    """`pair_at(1)`, with the length halved for as long as f or g is not finite there."""

    def attempt(last: Trial) -> tuple[Pair, Array, float]:
        pair = pair_at(last.length)
        return pair, jnp.isfinite(pair.merit), 1 / 2

    return backtrack(attempt, jnp.ones_like(origin.merit), origin, Settings.halvings).point
