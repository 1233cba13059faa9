"""The scheduler of a batch, for `vmap` and `solve_batch` alike.

A batched loop steps every instance until the last one ends. So a batch runs chunk by chunk, which
also bounds its memory, and the instances that would hold up their chunk are put off.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._base.settings import Settings
from .._solution import Code, code, halted
from .solver import Solver
from .task import UNLIMITED, Outcome, Task
from .watch import Ticket, poll


class _Settings(Settings):
    typical: float = 0.9  # the share of a chunk that the limits of a first try should serve
    spare: float = 1.5  # the limit on its steps, over what those needed
    least: int = 8  # chunks, and instances in each: with fewer, a second try costs more than a wait


_SETTINGS = _Settings()


class _State(NamedTuple):
    order: Array  # every instance once, and then those that were put off
    head: Array
    tail: Array
    limits: Array  # the steps and the rounds of a first try
    outcomes: Outcome
    halt: Array  # the last answer of the watch


def _next_limits(outcome: Outcome, put_off: Array) -> Array:
    """An instance that was put off is taken to need about twice what it had."""
    needs = jnp.stack([outcome.steps, outcome.rounds])
    needs = jnp.sort(jnp.where(put_off, 2 * needs + 1, needs))
    typical = needs[:, math.ceil(_SETTINGS.typical * (len(put_off) - 1))]
    return jnp.ceil(typical * jnp.array([_SETTINGS.spare, 1])).astype(jnp.int32)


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


@dataclasses.dataclass(frozen=True)
class Queue:
    """A first try gets only what most instances of the last chunk needed.

    The few that want more are solved afresh, together, at the end.
    """

    run: Callable[[Solver, Task], Outcome]
    arguments: Callable[[list[Array]], tuple[Solver, Task]]  # of `run`, from an instance's arrays
    batch: list[Array]
    chunk: int
    ticket: Ticket | None = None
    report: Callable[[Array, Array], Any] | None = None  # takes the count done, and if that is all

    def _run_chunk(self, indices: Array, limits: Array | None) -> Outcome:
        """`cut_short` marks the instances that only the limits stopped."""

        def run_one(instance: list[Array]) -> Outcome:
            solver, task = self.arguments(instance)
            own = dataclasses.replace(task, ticket=self.ticket)
            if limits is not None:
                steps = jnp.minimum(task.max_steps, limits[0])
                own = dataclasses.replace(own, max_steps=steps, max_rounds=limits[1])
            outcome = self.run(solver, own)
            return outcome._replace(cut_short=outcome.cut_short & (outcome.steps < task.max_steps))

        return jax.vmap(run_one)([leaf[indices] for leaf in self.batch])

    @property
    def _places(self) -> int:
        """For the first tries. A last chunk that is not full repeats its last instance."""
        return math.ceil(len(self.batch[0]) / self.chunk) * self.chunk

    def _goes_on(self, state: _State) -> Array:
        return (state.head < state.tail) & (state.halt == Code.running)

    def _advance(self, state: _State) -> _State:
        (order, head, tail, limits, outcomes, halt), chunk = state, self.chunk
        indices = order[jnp.minimum(head + jnp.arange(chunk), tail - 1)]
        if min(chunk, self._places // chunk) < _SETTINGS.least:
            outcome = self._run_chunk(indices, None)
        else:
            first_try = head < self._places
            outcome = self._run_chunk(indices, jnp.where(first_try, limits, UNLIMITED))
            put_off = outcome.cut_short & first_try
            places = jnp.where(put_off, tail + jnp.cumsum(put_off) - 1, len(order))
            order = order.at[places].set(indices, mode="drop")
            tail, limits = tail + jnp.sum(put_off, dtype=jnp.int32), _next_limits(outcome, put_off)
        outcomes = jax.tree.map(lambda all, own: all.at[indices].set(own), outcomes, outcome)
        halt = halt if self.ticket is None else poll(self.ticket.at[1].set(1), head)
        after = _State(order, head + chunk, tail, limits, outcomes, halt)
        if self.report is not None:
            self.report(self._places - jnp.maximum(tail - after.head, 0), ~self._goes_on(after))
        return after

    def solve(self) -> Outcome:
        count, first = len(self.batch[0]), self.arguments([leaf[0] for leaf in self.batch])[1]
        order = jnp.minimum(jnp.arange(2 * self._places, dtype=jnp.int32), count - 1)
        blank = _not_begun(dataclasses.replace(first, ticket=self.ticket), count)
        head, tail = jnp.int32(0), jnp.int32(self._places)
        start = _State(order, head, tail, jnp.int32([UNLIMITED] * 2), blank, code(Code.running))
        *_, outcomes, halt = jax.lax.while_loop(
            lambda own: self._goes_on(own), lambda own: self._advance(own), start
        )
        return outcomes._replace(
            code=jnp.where(outcomes.cut_short, halted(outcomes.code, halt), outcomes.code)
        )
