"""Under `vmap`, takes the instances of a batch a few at a time."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jax.extend.core import jaxpr_as_fun
from jaxtyping import Array

from .control import when
from .device import device, on_one_shard
from .flat import split
from .jaxprs import has_refs, trace

T = TypeVar("T")

_MOST_ENTRIES = 2**20


def _shards(size: int) -> int:
    return 1 if size % device().shards else device().shards


def _by_shards(function: Callable[[T], list[Array]], batch: T) -> list[Array]:
    """Gathering a chunk from all of a batch that is split over devices would join it on each."""
    size = len(jax.tree.leaves(batch)[0])
    if (shards := _shards(size)) == 1:
        return function(batch)
    parts = jax.tree.map(lambda own: own.reshape(shards, size // shards, *own.shape[1:]), batch)
    with on_one_shard():
        return [own.reshape(size, *own.shape[2:]) for own in jax.vmap(function)(parts)]


def even_chunk(size: int, most: int) -> int:
    """The size that makes the fewest chunks, and leaves the least room in the last."""
    return math.ceil(size / math.ceil(size / most))


def _with_rule(function: Callable, rule: Callable, jaxpr: Any) -> Callable:
    if has_refs(jaxpr):  # JAX 0.10 cannot lower one inside a `custom_vmap`
        return function
    own = custom_vmap(function)
    own.def_vmap(rule)
    return own


def mapped_in_chunks(function: Callable, axes: Sequence, inputs: Sequence, most: int) -> list:
    """`vmap` over the first axis of some arrays, for a function that may be differentiated."""
    batch, shared = eqx.partition(list(inputs), [axis == 0 for axis in axes])
    size = len(jax.tree.leaves(batch)[0])
    if (each := size // _shards(size)) <= most:
        return jax.vmap(function, tuple(axes))(*inputs)
    mapped, chunk = jax.vmap(function, tuple(axes)), even_chunk(each, most)
    # Reverse mode would otherwise keep the Newton matrices of all the chunks.
    run = jax.checkpoint(lambda part: mapped(*eqx.combine(part, shared)), prevent_cse=False)
    return _by_shards(lambda own: over_chunks(run, own, chunk), batch)


def over_chunks(function: Callable[[Any], T], batch: Any, chunk: int) -> T:
    """`function` of each chunk in turn. A last one that is not full repeats its last instance."""
    size = len(jax.tree.leaves(batch)[0])

    def chunks(leaf: Array) -> Array:
        if padding := -size % chunk:
            leaf = jnp.concatenate([leaf, jnp.repeat(leaf[-1:], padding, axis=0)])
        return leaf.reshape(len(leaf) // chunk, chunk, *leaf.shape[1:])

    results = jax.lax.map(function, jax.tree.map(chunks, batch))
    return jax.tree.map(lambda own: jax.lax.collapse(own, 0, 2)[:size], results)


def for_each(function: Callable[[Array], T], count: int, length: int) -> T:
    """`function` of 0, 1, …, stacked. It works on vectors of this length, in bounded memory."""
    chunk, numbers = even_chunk(count, max(_MOST_ENTRIES // length, 1)), jnp.arange(count)
    mapped = jax.vmap(function)
    return mapped(numbers) if chunk == count else over_chunks(mapped, numbers, chunk)


def _as_one_batch(
    rule: Callable, jaxpr: Any, size: int, mapped: list[bool], *inputs: Array
) -> tuple:
    """Applies a `rule` for one axis. Under another `vmap`, the two axes become that one."""

    def nested(outer: int, more: list[bool], *inputs: Array) -> tuple:
        def merged(array: Array, *has_axes: bool) -> Array:
            array = jnp.expand_dims(array, [axis for axis in (0, 1) if not has_axes[axis]])
            return jax.lax.collapse(jnp.broadcast_to(array, (outer, size, *array.shape[2:])), 0, 2)

        triples = list(zip(inputs, more, mapped, strict=True))
        either = [any(own[1:]) for own in triples]
        flat = [merged(*own) if any(own[1:]) else own[0] for own in triples]
        results, everywhere = _as_one_batch(rule, jaxpr, outer * size, either, *flat)
        return [own.reshape(outer, size, *own.shape[1:]) for own in results], everywhere

    results = _with_rule(lambda *own: rule(size, mapped, *own), nested, jaxpr)(*inputs)
    return results, [True] * len(results)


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

    def batched(size: int, mapped: list[bool], *inputs: Array) -> list[Array]:
        if (each := size // _shards(size)) <= most:
            return jax.vmap(run, [0 if own else None for own in mapped])(*inputs)
        constants, pairs = inputs[: -len(arrays)], list(zip(inputs, mapped, strict=True))

        def traced(*arguments: Any) -> T:
            return forms[0].tree(run(*constants, *split(arguments)[0]))

        def arguments_of(instance: list[Array]) -> tuple:
            own = iter(instance)
            return form.tree([next(own) if axis else x for x, axis in pairs[len(constants) :]])

        def queue(batch: list[Array]) -> list[Array]:
            return split(schedule(traced, arguments_of, batch, even_chunk(each, most)))[0]

        return _by_shards(queue, [array for array, has_axis in pairs if has_axis])

    rule = functools.partial(_as_one_batch, batched, jaxpr)
    return forms[0].tree(_with_rule(lambda *inputs: run(*inputs), rule, jaxpr)(*constants, *arrays))


def _by_chunks(update: Callable, wanted: Array, constants: list, values: list, most: int) -> list:
    """`update(constants, values)` for the instances that are `wanted`."""
    chunk, needy = even_chunk(len(wanted), most), jnp.count_nonzero(wanted)
    order = jnp.argsort(~wanted)

    def advance(index: Array, values: list[Array]) -> list[Array]:
        # A last chunk that is not full repeats its last instance.
        indices = order[jnp.minimum(index * chunk + jnp.arange(chunk), needy - 1)]
        results = update(*jax.tree.map(lambda own: own[indices], (constants, values)))
        return [value.at[indices].set(own) for value, own in zip(values, results, strict=True)]

    # Without the branch, XLA would move what the chunks share out of the loop, and always run it.
    loop = functools.partial(jax.lax.fori_loop, 0, (needy + chunk - 1) // chunk, advance)
    return when(needy > 0, loop, values)


def _alone(run: Callable, wanted: Array, constants: list, leaves: list) -> list[Array]:
    return when(wanted, lambda leaves: run(*constants, *leaves), leaves)


def _batched(run: Callable, most: int, size: int, mapped: list, *arguments: Any) -> tuple:
    axes = jax.tree.map(lambda has_axis: 0 if has_axis else None, mapped)
    everywhere = [True] * len(arguments[2])
    # What the update makes of its closure alone would be computed again for each chunk.
    if size // _shards(size) <= most or not any(mapped[1]):
        return jax.vmap(functools.partial(_alone, run), axes)(*arguments), everywhere
    wanted, values = jax.vmap(lambda wanted, _, leaves: (wanted, leaves), axes)(*arguments)

    constants, shared = eqx.partition(list(arguments[1]), list(mapped[1]))

    def update(constants: list, values: list[Array]) -> list[Array]:
        own = eqx.combine(constants, shared)
        return jax.vmap(run, (*axes[1], *[0] * len(values)))(*own, *values)

    batch = wanted, constants, values
    return _by_shards(lambda own: _by_chunks(update, *own, most), batch), everywhere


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
