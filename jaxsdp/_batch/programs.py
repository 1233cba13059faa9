"""The two programs of a batch: one finds the outcomes, and one makes differentiable solutions."""

import dataclasses
import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from .._driver.entry import run_instance
from .._driver.queue import Queue
from .._driver.solver import Solver
from .._driver.task import Outcome, Task
from .._driver.watch import Ticket
from .._io.display import show_count
from .._jax.chunks import even_chunk, over_chunks
from .._jax.control import in_any_instance, select
from .._jax.program import Program
from .._jax.sealed import sealed
from .._linear.choice import largest_chunk
from .._solution import Code, Solution
from .._solve import make_solution


class Batch(NamedTuple):
    arrays: list[Array]  # with the batch on their first axis
    mask: Array | None  # the instances to solve, if not all

    @property
    def size(self) -> int:
        return len(self.arrays[0])


class Common(NamedTuple):
    """What all the instances share."""

    solver: Solver
    arrays: list[Array]
    ticket: Ticket | None
    smoothing: Array | None


class Share(NamedTuple):
    """Where the progress bar stands before and after a part of the batch, and its length."""

    reports: ArrayLike  # of the parts that run side by side, only one does
    before: ArrayLike
    after: ArrayLike
    total: ArrayLike


@dataclasses.dataclass(frozen=True)
class BatchPlan:
    """The static part of a batch: how to make one instance's task, and how to run them all."""

    program: Program
    structure: Any
    chunk: int | None  # by default, what suits the device
    progress: bool
    throw: bool

    def task(self, common: Common, instance: list[Array]) -> Task:
        return jax.tree.unflatten(self.structure, self.program(common.arrays, instance))

    def chunk_of(self, common: Common, batch: Batch) -> int:
        if self.chunk is not None:
            return min(self.chunk, batch.size)
        problem = self.task(common, [leaf[0] for leaf in batch.arrays]).problem
        return even_chunk(batch.size, largest_chunk(problem, common.solver._footprint(problem)))


def _jaxsdp_solve_batch(plan: BatchPlan, common: Common, batch: Batch, share: Share) -> Outcome:
    """`Program.has_solve` knows this name."""

    def arguments(instance: list[Array]) -> tuple[Solver, Task]:
        return common.solver, plan.task(common, instance)

    def report(done: Array, ended: Array, halted: Array) -> None:
        reports, before, after, total = map(jnp.asarray, share)
        solved = jnp.where(ended, after, before + (done * (after - before)).astype(after.dtype))
        show = functools.partial(show_count, solved, total, halted | (ended & (after == total)))
        jax.lax.cond(reports, show, lambda: None)

    chunk, watched = (
        plan.chunk_of(common, batch),
        (common.ticket, report if plan.progress else None),
    )
    queue = Queue(run_instance, arguments, batch.arrays, chunk, batch.mask, *watched)
    return queue.solve(must_begin=jnp.logical_and(share.reports, share.before == 0))


outcomes_of = sealed(_jaxsdp_solve_batch)


def _left_out(task: Task, outcome: Outcome) -> Outcome:
    """Finite values, which a loss may multiply by zero."""
    blank = task.blank_outcome()
    point = blank.point._replace(x=task.cold.x, dual=jnp.zeros_like(task.dual), objective=0)
    point = select(outcome.code == Code.masked, jax.lax.stop_gradient(point), outcome.point)
    return outcome._replace(point=point)


@sealed
def _solutions_of_chunk(plan: BatchPlan, common: Common, chunk: tuple[Batch, Outcome]) -> Solution:
    """It is sealed, so that reverse mode keeps only its inputs for each chunk."""
    (arrays, mask), outcomes = chunk

    def finish(shared: list[Array], instance: list[Array], outcome: Outcome) -> Solution:
        task = plan.task(common._replace(arrays=shared), instance)
        outcome = outcome if mask is None else _left_out(task, outcome)
        found = make_solution(common.solver, task.problem, outcome, common.smoothing, plan.throw)
        return eqx.filter(found, eqx.is_array)

    def solutions(data: tuple) -> Solution:
        return jax.vmap(finish, (None, 0, 0))(data[0], data[1], outcomes)

    def constant(data: tuple) -> Solution:
        return solutions(jax.lax.stop_gradient(data))

    data = common.arrays, arrays
    if mask is None:
        return solutions(data)
    return jax.lax.cond(in_any_instance(jnp.any(mask)), solutions, constant, data)


@sealed
def solutions_of(plan: BatchPlan, common: Common, batch: Batch, outcomes: Outcome) -> Solution:
    """Without the leaves that are no arrays."""
    finish = functools.partial(_solutions_of_chunk, plan, common)
    return over_chunks(finish, (batch, outcomes), plan.chunk_of(common, batch))
