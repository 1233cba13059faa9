"""Under `vmap`, takes the instances of a batch a few at a time."""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jax.extend.core import jaxpr_as_fun
from jaxtyping import Array

from .control import when
from .flat import split
from .jaxprs import has_refs, trace

T = TypeVar("T")

_OVERHEAD = 0.2  # what a chunk costs however small, as a share of the work of the largest


def takes_chunks() -> bool:
    """A GPU wants the whole batch at once, and a gather would join a batch that is split."""
    return jax.default_backend() == "cpu" and jax.device_count() == 1


def even_chunk(size: int, most: int) -> int:
    """The size of chunk that wastes least, between filling up the last and having more of them."""
    overhead = _OVERHEAD * most
    return min(range(most, 0, -1), key=lambda own: math.ceil(size / own) * (own + overhead))


def _with_rule(function: Callable, rule: Callable, jaxpr: Any) -> Callable:
    if has_refs(jaxpr):  # JAX 0.10 cannot lower one inside a `custom_vmap`
        return function
    own = custom_vmap(function)
    own.def_vmap(rule)
    return own


def scheduled(function: Callable[..., T], arguments: tuple, most: int, schedule: Callable) -> T:
    """`function(*arguments)`, which closes over no traced value and has no derivative.

    A batch of over `most` instances gets `schedule(function, arguments_of, batch, chunk)`, where
    `batch` lists the batched arrays, and `arguments_of` takes those of one instance.
    """
    (arrays, form), forms = split(arguments), []

    def flat(*arrays: Array) -> list[Array]:
        results, own = split(function(*form.tree(arrays)))
        forms.append(own)
        return results

    jaxpr, constants = trace(flat, arrays)
    run = jaxpr_as_fun(jaxpr)

    def rule(size: int, mapped: list[bool], *inputs: Array) -> tuple[list[Array], list[bool]]:
        everywhere = [True] * len(jaxpr.out_avals)
        if size <= most or not takes_chunks():
            return jax.vmap(run, [0 if own else None for own in mapped])(*inputs), everywhere
        constants, pairs = inputs[: -len(arrays)], list(zip(inputs, mapped, strict=True))

        def traced(*arguments: Any) -> T:
            return forms[0].tree(run(*constants, *split(arguments)[0]))

        def arguments_of(instance: list[Array]) -> tuple:
            own = iter(instance)
            return form.tree([next(own) if axis else x for x, axis in pairs[len(constants) :]])

        batch = [array for array, has_axis in pairs if has_axis]
        return split(schedule(traced, arguments_of, batch, even_chunk(size, most)))[0], everywhere

    return forms[0].tree(_with_rule(lambda *inputs: run(*inputs), rule, jaxpr)(*constants, *arrays))


def _by_chunks(update: Callable, wanted: Array, values: list[Array], most: int) -> list[Array]:
    """`update(indices, values)` for the instances that are `wanted`."""
    chunk, needy = even_chunk(len(wanted), most), jnp.count_nonzero(wanted)
    order = jnp.argsort(~wanted)

    def advance(index: Array, values: list[Array]) -> list[Array]:
        # A last chunk that is not full repeats its last instance.
        indices = order[jnp.minimum(index * chunk + jnp.arange(chunk), needy - 1)]
        results = update(indices, [value[indices] for value in values])
        return [value.at[indices].set(own) for value, own in zip(values, results, strict=True)]

    return jax.lax.fori_loop(0, (needy + chunk - 1) // chunk, advance, values)


def _alone(run: Callable, wanted: Array, constants: list, leaves: list) -> list[Array]:
    return when(wanted, lambda leaves: run(*constants, *leaves), leaves)


def _batched(run: Callable, most: int, size: int, mapped: list, *arguments: Any) -> tuple:
    axes = jax.tree.map(lambda has_axis: 0 if has_axis else None, mapped)
    everywhere = [True] * len(arguments[2])
    # What the update makes of its closure alone would be computed again for each chunk.
    if size <= most or not any(mapped[1]) or not takes_chunks():
        return jax.vmap(functools.partial(_alone, run), axes)(*arguments), everywhere
    wanted, values = jax.vmap(lambda wanted, _, leaves: (wanted, leaves), axes)(*arguments)

    def some(indices: Array, values: list[Array]) -> list[Array]:
        pairs = zip(arguments[1], mapped[1], strict=True)
        own = [array[indices] if has_axis else array for array, has_axis in pairs]
        return jax.vmap(run, (*axes[1], *[0] * len(values)))(*own, *values)

    return _by_chunks(some, wanted, values, most), everywhere


def in_chunks(wanted: Array, update: Callable[[T], T], value: T, most: int) -> T:
    """`when`, for an update that few instances need and that takes much memory for each.

    It runs on those alone, at `most` so many at a time. It has no derivative.
    """
    leaves, structure = jax.tree.flatten(value)
    jaxpr, constants = trace(
        lambda *leaves: jax.tree.leaves(update(jax.tree.unflatten(structure, leaves))), leaves
    )
    run = jaxpr_as_fun(jaxpr)
    function = _with_rule(
        functools.partial(_alone, run), functools.partial(_batched, run, most), jaxpr
    )
    return jax.tree.unflatten(structure, function(jnp.asarray(wanted), constants, leaves))
