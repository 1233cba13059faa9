"""Raises from inside a program, on any device."""

from collections.abc import Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from equinox.internal import unvmap_max
from jaxtyping import Array

from .control import in_any_instance
from .device import device

T = TypeVar("T")


def raise_if(tree: T, failed: Array, index: Array, messages: Sequence[str]) -> T:
    """`tree`, which raises that message when it is computed, if some instance has `failed`.

    On a TPU, Equinox would wait for a key to be pressed. There the callback only raises, and if the
    runtime goes on all the same, the results are NaN.
    """
    if not device().is_tpu:
        return eqx.branched_error_if(tree, failed, index, messages)

    def fail(index: Any) -> Array:
        raise eqx.EquinoxRuntimeError(messages[int(index)])

    def called_back() -> Array:
        return jax.pure_callback(fail, jax.ShapeDtypeStruct((), bool), unvmap_max(index))

    failed = in_any_instance(failed)
    spoiled = jax.lax.cond(failed, called_back, lambda: jnp.asarray(False)) | failed

    def checked(leaf: Any) -> Any:
        if not eqx.is_array(leaf):
            return leaf
        return jnp.where(spoiled, jnp.nan if eqx.is_inexact_array(leaf) else leaf, leaf)

    return jax.tree.map(checked, tree)
