"""Control flow that stays cheap under `vmap`."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

T = TypeVar("T")


def select(condition: ArrayLike, if_true: T, if_false: T) -> T:
    """`jnp.where` with a scalar condition, over a pytree."""
    condition = jnp.asarray(condition)

    def pick(first: Any, second: Any) -> Array:
        return first if first is second else jnp.where(condition, first, second)

    return jax.tree.map(pick, if_true, if_false)


def when(condition: ArrayLike, update: Callable[[T], T], value: T) -> T:
    """`update(value)` where the condition holds, else `value`.

    Under `vmap`, `lax.cond` always runs both branches. A loop of at most one pass runs only if
    some instance of the batch needs it.
    """
    _, value = jax.lax.while_loop(
        lambda carry: carry[0],
        lambda carry: (jnp.asarray(False), update(carry[1])),
        (jnp.asarray(condition), value),
    )
    return value
