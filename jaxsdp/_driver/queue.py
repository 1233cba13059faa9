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
from jaxtyping import Array, ArrayLike

from .._base.settings import Settings
from .._jax.control import in_any_instance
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
    mask: Array | None = None  # the instances to solve, if not all
    ticket: Ticket | None = None
    report: Callable[..., Any] | None = (
        None  # takes the share done, if that is all, and if it halts
    )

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
    def _count(self) -> Any:
        return len(self.batch[0]) if self.mask is None else jnp.sum(self.mask, dtype=jnp.int32)

    def _rounded(self, count: Any) -> Any:
        return (count + self.chunk - 1) // self.chunk * self.chunk

    def _goes_on(self, state: _State) -> Array:
        """Queues that run side by side end together: one that is done repeats its last instance."""
        return in_any_instance((state.head < state.tail) & (state.halt == Code.running))

    def _advance(self, state: _State) -> _State:
        (order, head, tail, limits, outcomes, _), chunk = state, self.chunk
        indices, firsts = (
            order[jnp.minimum(head + jnp.arange(chunk), tail - 1)],
            self._rounded(self._count),
        )
        if min(chunk, len(order) // (2 * chunk)) < _SETTINGS.least:
            outcome = self._run_chunk(indices, None)
        else:
            limited = (head < firsts) & (firsts >= _SETTINGS.least * chunk)
            outcome = self._run_chunk(indices, jnp.where(limited, limits, UNLIMITED))
            put_off = outcome.cut_short & limited
            places = jnp.where(put_off, tail + jnp.cumsum(put_off) - 1, len(order))
            order = order.at[places].set(indices, mode="drop")
            tail, limits = tail + jnp.sum(put_off, dtype=jnp.int32), _next_limits(outcome, put_off)
        outcomes = jax.tree.map(lambda all, own: all.at[indices].set(own), outcomes, outcome)
        after = _State(order, head + chunk, tail, limits, outcomes, self._halt(head))
        if self.report is not None:
            left = jnp.maximum(tail - after.head, 0)
            self.report(1 - left / jnp.maximum(firsts, 1), left == 0, after.halt != Code.running)
        return after

    def _halt(self, head: Array) -> Array:
        return code(Code.running) if self.ticket is None else poll(self.ticket.at[1].set(1), head)

    def _first_order(self) -> Array:
        """A last chunk that is not full repeats its last instance."""
        places = jnp.arange(2 * self._rounded(len(self.batch[0])), dtype=jnp.int32)
        order = jnp.minimum(places, self._count - 1)
        return order if self.mask is None else jnp.argsort(~self.mask).astype(jnp.int32)[order]

    def solve(self, must_begin: ArrayLike = True) -> Outcome:
        """Unless it `must_begin`, it asks the watch before its first chunk too."""
        size, first = len(self.batch[0]), self.arguments([leaf[0] for leaf in self.batch])[1]
        blank = _not_begun(dataclasses.replace(first, ticket=self.ticket), size)
        head, tail = jnp.int32(0), jnp.int32(self._rounded(self._count))
        halt = jnp.where(must_begin, code(Code.running), self._halt(head))
        start = _State(self._first_order(), head, tail, jnp.int32([UNLIMITED] * 2), blank, halt)
        *_, outcomes, halt = jax.lax.while_loop(
            lambda own: self._goes_on(own), lambda own: self._advance(own), start
        )
        status = jnp.where(outcomes.cut_short, halted(outcomes.code, halt), outcomes.code)
        if self.mask is not None:
            status = jnp.where(self.mask, status, code(Code.masked))
        return outcomes._replace(code=status)
