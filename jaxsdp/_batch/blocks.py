"""A batch outside any trace: in blocks of one shape, which the cores of a CPU take side by side.

A block holds some chunks, and a mask says how much of it is filled. So one program serves every
size of batch.
"""

import contextlib
import dataclasses
import math
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._base.memory import capacity, chunk_that_fits
from .._base.settings import Settings
from .._driver.task import Outcome
from .._jax.device import device
from .._jax.interpreter.executable import always_compile
from .._jax.sealed import is_compiled, sealed
from .._jax.threads import cores, in_threads
from .._linear.choice import is_like_projection, largest_chunk
from .._linear.costs import cpu_chunk
from .._model.problem import Problem
from .._solution import Solution
from .._solve import without_gradient
from .programs import Batch, BatchPlan, Common, Share, outcomes_of, solutions_of


class _Settings(Settings):
    most_interpreted: int = 1024  # instances: more would repay the compilation within the call
    waste: int = 16  # a chunk this many times as large as the whole batch is not worth reusing
    chunks: int = 32  # in a block, which leaves its queue room to put off the hard instances
    block_bytes: float = 2**22  # of its data and outcomes, which are copied however empty it is
    outcome_vectors: int = 8  # of the length of x and Z


_SETTINGS = _Settings()


class Sizes(NamedTuple):
    """What the layout of the blocks depends on."""

    chunk: int  # the largest that suits the device
    cautious: int  # one that costs little when it is nearly empty
    footprint: float  # the bytes of an instance while it is solved
    results: float  # and of its outcome

    @classmethod
    def of(cls, problem: Problem, footprint: float) -> "Sizes":
        structure, chunk = problem.structure, largest_chunk(problem, footprint)
        cautious = cpu_chunk(problem, is_like_projection(problem), with_data=True)
        if structure.f.repeats or structure.g.repeats:
            cautious = min(cautious, _SETTINGS.waste)
        cautious *= 1 if device().is_cpu else _SETTINGS.waste
        length = _SETTINGS.outcome_vectors * (problem.size + problem.cone.dimension)
        return cls(chunk, min(cautious, chunk), footprint, length * problem.dtype.itemsize)


class _Layout(NamedTuple):
    chunk: int
    room: int  # for instances, in a block
    filled: int  # in each block but the last
    threads: int


def _layout(chunk: int | None, sizes: Sizes, batch: Batch) -> _Layout:
    data = sum(leaf.size * leaf.dtype.itemsize for leaf in batch.arrays) / batch.size
    usual = sizes.chunk if batch.size > _SETTINGS.most_interpreted else sizes.cautious
    if chunk is None or chunk > _SETTINGS.waste * batch.size:
        chunk = min(chunk or usual, usual, chunk_that_fits(data + sizes.results))
    held = min(
        math.ceil(_SETTINGS.block_bytes / (chunk * (data + sizes.results))), _SETTINGS.chunks
    )
    threads = cores() if device().is_cpu else 1
    threads = int(max(min(threads, capacity() / (2 * chunk * sizes.footprint)), 1))
    chunks = math.ceil(batch.size / chunk)
    blocks = threads * math.ceil(chunks / (threads * held))
    return _Layout(chunk, held * chunk, math.ceil(chunks / blocks) * chunk, threads)


@sealed
def _cut(batch: Batch, room: int, filled: int) -> list[Batch]:
    count = math.ceil(batch.size / filled)
    places = np.arange(count)[:, None] * filled + np.arange(room)
    present = (np.arange(room) < filled) & (places < batch.size)
    places = np.minimum(places, batch.size - 1)
    mask = jnp.asarray(present) if batch.mask is None else present & batch.mask[places]
    columns = [jnp.unstack(leaf[places]) for leaf in batch.arrays]
    return [Batch(arrays, own) for own, *arrays in zip(jnp.unstack(mask), *columns, strict=True)]


@sealed
def _joined(blocks: list[Solution], filled: int, size: int) -> Solution:
    def joined(*leaves: Array) -> Array:
        return jax.lax.collapse(jnp.stack(leaves)[:, :filled], 0, 2)[:size]

    return jax.tree.map(joined, *blocks)


def _outcomes(calls: list[tuple], threads: int) -> Iterator[Outcome]:
    """NumPy takes one block at a time, until the program has repaid its compilation."""
    while calls and not is_compiled(outcomes_of, *calls[0]):
        yield outcomes_of(*calls.pop(0))
    yield from in_threads(lambda own: jax.block_until_ready(outcomes_of(*own)), calls, threads)


def in_blocks(plan: BatchPlan, common: Common, batch: Batch, sizes: Sizes) -> Solution:
    (chunk, room, filled, threads), total = _layout(plan.chunk, sizes, batch), batch.size
    plan, blocks = dataclasses.replace(plan, chunk=chunk), _cut(batch, room, filled)

    def share(index: int) -> Share:
        before = (index - index % threads) * filled
        ends = np.array([before, min(before + threads * filled, total), total], np.int32)
        return Share(np.bool_(index % threads == 0), *ends)

    values = without_gradient((common, blocks))
    calls = [(plan, values[0], block, share(index)) for index, block in enumerate(values[1])]
    with always_compile() if total > _SETTINGS.most_interpreted else contextlib.nullcontext():
        pairs = zip(blocks, _outcomes(calls, threads), strict=True)
        solutions = [solutions_of(plan, common, *pair) for pair in pairs]
    return _joined(solutions, filled, total)
