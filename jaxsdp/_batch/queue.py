"""Runs a batch chunk by chunk, and puts off the instances that would hold up their chunk."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AbstractMesh, Mesh
from jaxtyping import Array

from .._base.settings import Settings
from .._driver.entry import run_task
from .._driver.solver import Solver
from .._driver.task import Outcome, Task
from .._driver.watch import Ticket, poll
from .._jax.program import Program
from .._model.layout import Layout
from .._solution import Code, code, halted
from .._solve import (
    UNLIMITED,
)


class _Settings(Settings):
    chunks: int = 32  # in a batch, so that the first ones show what the rest will need
    least_chunk: int = 16  # a smaller one is all overhead
    most_chunk: int = 256  # a larger one leaves a CPU's cache
    chunk_bytes: int = 2**28
    typical: float = 0.9  # the share of a chunk that the limits of a first try should serve
    first_steps: int = 30  # before anything is known
    unfinished_steps: int = 3  # an instance that was put off is taken to need this many times more
    unfinished_rounds: int = 2  # and this many more rounds
    most_steps: int = 2**20  # keeps that from overflowing
    spare_share: int = 4  # the limit is the typical need, plus that over this, plus
    spare_steps: int = 2


_SETTINGS = _Settings()


@dataclasses.dataclass(frozen=True)
class BatchPlan:
    """The static part of a batch: how to make one instance's task, and how to run them all."""

    program: Program
    structure: Any
    unknowns: Layout
    chunk: int
    mesh: Mesh | AbstractMesh | None
    progress: bool
    throw: bool

    def task(self, shared: list[Array], instance: list[Array]) -> Task:
        return jax.tree.unflatten(self.structure, self.program(shared, instance))


class _Queue(NamedTuple):
    order: Array  # every instance once, and then those that were put off
    head: Array
    tail: Array
    steps: Array  # the limits of a first try
    rounds: Array
    outcomes: Outcome
    halt: Array  # the last answer of the watch


def _typical(values: Array) -> Array:
    return jnp.sort(values)[int(_SETTINGS.typical * (len(values) - 1))]


def _run_chunk(
    task_of: Callable[[list], Task], solver: Solver, batch: list, steps: Array, rounds: Array
) -> Outcome:
    """`cut_short` marks the instances that only these limits stopped."""

    def run_one(instance: list) -> Outcome:
        task = task_of(instance)
        limit = jnp.minimum(task.max_steps, steps)
        outcome = run_task(solver, dataclasses.replace(task, max_steps=limit, max_rounds=rounds))
        return outcome._replace(cut_short=outcome.cut_short & (outcome.steps < task.max_steps))

    return jax.vmap(run_one)(batch)


def _next_limits(queue: _Queue, outcome: Outcome, again: Array) -> tuple[Array, Array]:
    """The steps and the rounds for the first try of the next chunk."""
    more_steps = jnp.minimum(_SETTINGS.unfinished_steps * queue.steps, _SETTINGS.most_steps)
    steps = _typical(jnp.where(again, more_steps, outcome.steps))
    rounds = _typical(jnp.where(again, queue.rounds + _SETTINGS.unfinished_rounds, outcome.rounds))
    return steps + steps // _SETTINGS.spare_share + _SETTINGS.spare_steps, rounds


def _not_begun(task: Task, count: int) -> Outcome:
    blank = task.blank_outcome()
    x, dual = (jnp.full_like(own, jnp.nan) for own in (task.x, task.dual))
    blank = blank._replace(
        point=blank.point._replace(x=x, dual=dual),
        code=code(Code.max_steps),
        cut_short=jnp.asarray(True),
        remainder=(x, dual),
    )
    return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (count, *leaf.shape)), blank)


def run_queue(
    plan: BatchPlan,
    report: Callable,
    solver: Solver,
    shared: list,
    ticket: Ticket | None,
    batch: list,
) -> Outcome:
    """Solves a whole number of chunks.

    A chunk runs until its slowest instance ends. So a first try gets only what most instances of
    the last chunk needed, and the few that want more are solved afresh, together, at the end.
    """
    count, chunk = len(batch[0]), plan.chunk

    def task_of(instance: list) -> Task:
        return dataclasses.replace(plan.task(shared, instance), ticket=ticket)

    def goes_on(queue: _Queue) -> Array:
        return (queue.head < queue.tail) & (queue.halt == Code.running)

    def advance(queue: _Queue) -> _Queue:
        # A last chunk that is not full repeats its last instance.
        indices = queue.order[jnp.minimum(queue.head + jnp.arange(chunk), queue.tail - 1)]
        first_try = (queue.head < count) & (count > chunk)
        steps, rounds = (
            jnp.where(first_try, limit, UNLIMITED) for limit in (queue.steps, queue.rounds)
        )
        outcome = _run_chunk(task_of, solver, [leaf[indices] for leaf in batch], steps, rounds)
        again = outcome.cut_short & first_try
        places = jnp.where(again, queue.tail + jnp.cumsum(again) - 1, len(queue.order))
        tail, head = queue.tail + jnp.sum(again, dtype=jnp.int32), queue.head + chunk
        after = _Queue(
            queue.order.at[places].set(indices, mode="drop"),
            head,
            tail,
            *_next_limits(queue, outcome, again),
            jax.tree.map(lambda all, own: all.at[indices].set(own), queue.outcomes, outcome),
            queue.halt if ticket is None else poll(ticket.at[1].set(1), head),
        )
        report(count - jnp.maximum(tail - head, 0), ~goes_on(after))
        return after

    order, one = jnp.arange(2 * count, dtype=jnp.int32), jnp.int32(1)
    blank, running = _not_begun(task_of([leaf[0] for leaf in batch]), count), code(Code.running)
    start = _Queue(order, 0 * one, count * one, _SETTINGS.first_steps * one, one, blank, running)
    end = jax.lax.while_loop(goes_on, advance, start)
    outcomes = end.outcomes
    return outcomes._replace(
        code=jnp.where(outcomes.cut_short, halted(outcomes.code, end.halt), outcomes.code)
    )


def default_chunk(instances: int, instance_bytes: float) -> int:
    wanted = np.clip(instances // _SETTINGS.chunks, _SETTINGS.least_chunk, _SETTINGS.most_chunk)
    return max(1, min(int(wanted), int(_SETTINGS.chunk_bytes / instance_bytes)))
