"""Control flow that stays cheap under `vmap`."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from equinox.internal import unvmap_any as in_any_instance
from jaxtyping import Array, ArrayLike

from .device import device
from .primitives import scalar_primitive
from .traces import is_traced

T = TypeVar("T")

# A condition that holds for some instance. With no batch it is true, and XLA drops its selections.
_assumed = scalar_primitive(
    "jaxsdp_assumed", np.ones_like, jnp.ones_like, lambda inputs, axes: (inputs[0], axes[0])
)


def select(condition: ArrayLike, if_true: T, if_false: T) -> T:
    """`jnp.where` with a scalar condition, over a pytree."""
    condition = jnp.asarray(condition)

    def pick(first: Any, second: Any) -> Array:
        return first if first is second else jnp.where(condition, first, second)

    return jax.tree.map(pick, if_true, if_false)


def when(condition: ArrayLike, update: Callable[[T], T], value: T) -> T:
    """`update(value)` where the condition holds, else `value`.

    Under `vmap`, `lax.cond` on each instance's condition would always run both branches. This
    runs the update only if some instance of the batch needs it. With a known condition, nothing
    else is traced.
    """
    if not is_traced(condition):
        return update(value) if condition else value
    return jax.lax.cond(
        in_any_instance(condition),
        lambda value: select(_assumed(condition), update(value), value),
        lambda value: value,
        value,
    )


def when_cheap(condition: ArrayLike, update: Callable[[T], T], value: T) -> T:
    """`when`, for an update that costs an accelerator less than its wait for the host would."""
    if device().is_cpu:
        return when(condition, update, value)
    return select(condition, update(value), value)


def repeat_cheap(goes_on: Callable[[T], Array], update: Callable[[T], T], value: T, most: int) -> T:
    """A `while_loop` of such updates, which ends after `most` of them."""
    if device().is_cpu:
        return jax.lax.while_loop(goes_on, update, value)
    for _ in range(most):
        value = select(goes_on(value), update(value), value)
    return value
