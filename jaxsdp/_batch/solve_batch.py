"""`solve_batch`: many solves in chunks, on one device or a mesh."""

import contextlib
import dataclasses
import functools
import math
import time
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AbstractMesh, Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, PyTree

from .._driver.auto import Auto
from .._driver.entry import outcome_of
from .._driver.queue import Queue
from .._driver.solver import Solver
from .._driver.task import Outcome, Task
from .._driver.watch import Ticket, Watch
from .._io.display import show_count
from .._jax.chunks import even_chunk
from .._jax.interpreter.executable import always_compile
from .._jax.program import Program
from .._jax.sealed import replicated, sealed, sealed_with_float64
from .._jax.traces import is_traced
from .._linear.choice import cpu_chunk
from .._linear.costs import has_brief_steps, newton_bytes
from .._linear.sides import smaller_side
from .._model.layout import Layout
from .._model.problem import Problem
from .._solution import Solution
from .._solve import (
    delivered,
    make_solution,
    make_task,
    read_smoothing,
    without_gradient,
)
from .axes import split_by_axes

_MOST_INTERPRETED = 1024  # instances: more would repay the compilation within the call
_ACCELERATOR_BYTES = 2**28  # for a chunk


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


def _largest_chunk(problem: Problem) -> int:
    if jax.default_backend() == "cpu":
        return cpu_chunk(problem)
    return math.ceil(_ACCELERATOR_BYTES / newton_bytes(problem, smaller_side(problem.structure)))


@sealed
def _jaxsdp_solve_batch(
    plan: BatchPlan,
    total: int,
    first: Array,
    common: tuple[Solver, list, Ticket | None],
    batch: list,
) -> Outcome:
    """One shard. Only the `first` reports its progress. `Program.has_solve` knows this name."""
    solver, shared, ticket = common

    def arguments(instance: list[Array]) -> tuple[Solver, Task]:
        return solver, plan.task(shared, instance)

    def report(done: Array, last: Array) -> None:
        if plan.progress:
            show = functools.partial(show_count, done, len(batch[0]), total, last)
            jax.lax.cond(first, show, lambda: None)

    run = sealed_with_float64(outcome_of)
    return Queue(run, arguments, batch, plan.chunk, ticket, report).solve()


@sealed
def _finish(plan: BatchPlan, common: tuple, batch: list[Array], outcomes: Outcome) -> Solution:
    solver, shared, smoothing = common

    def finish(instance: tuple[list, Outcome]) -> Solution:
        problem = plan.task(shared, instance[0]).problem
        solution = make_solution(solver, problem, instance[1], smoothing, plan.throw)
        return eqx.filter(solution, eqx.is_array)

    return jax.lax.map(finish, (batch, outcomes), batch_size=plan.chunk)


def _sharded(run: Callable, mesh: Mesh | AbstractMesh, common: tuple, batch: list) -> Solution:
    split = PartitionSpec(mesh.axis_names)
    if mesh.explicit_axes:
        batch = jax.reshard(batch, NamedSharding(mesh, PartitionSpec(mesh.explicit_axes)))
    specs = PartitionSpec(), split
    return jax.shard_map(run, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False)(
        jax.tree.map(replicated, common), batch
    )


@sealed
def _resized(tree: PyTree, count: int) -> PyTree:
    """The first so many instances, with the last one repeated if there are too few."""

    def resized(leaf: Array) -> Array:
        padding = jnp.repeat(leaf[-1:], max(count - len(leaf), 0), axis=0)
        return jnp.concatenate([leaf[:count], padding])

    return jax.tree.map(resized, tree)


def _solve_all(plan: BatchPlan, common: tuple, batch: list[Array]) -> Solution:
    """`common` is the solver, the shared arrays, the ticket of the watch and the smoothing."""
    total, mesh = len(batch[0]), plan.mesh
    if padding := -total % (plan.chunk * (mesh.size if mesh else 1)):
        batch = _resized(batch, total + padding)
    common, rest = eqx.partition(common, eqx.is_array)

    def run(common: tuple, batch: list[Array]) -> Solution:
        solver, shared, ticket, smoothing = eqx.combine(common, rest)
        first = np.True_ if mesh is None else jax.lax.axis_index(mesh.axis_names) == 0
        values = without_gradient(((solver, shared, ticket), batch))
        outcomes = _jaxsdp_solve_batch(plan, total, first, *values)
        return _finish(plan, (solver, shared, smoothing), batch, outcomes)

    solution = _sharded(run, mesh, common, batch) if mesh else run(common, batch)
    if padding:
        solution = _resized(solution, total)
    x = plan.unknowns.tree(jax.tree.leaves(solution.x))
    return Solution(**vars(solution) | {"x": x})


_solve_on_mesh = eqx.filter_jit(_solve_all)


def _batch_mesh(mesh: Mesh | None, batch: list[Array]) -> Mesh | AbstractMesh | None:
    """The mesh to split the batch over: by default, the one that it is split over already."""
    shardings = [jax.typeof(leaf).sharding for leaf in batch]
    if mesh is None:
        return next((sharding.mesh for sharding in shardings if sharding.spec[0]), None)
    in_use = [jax.sharding.get_abstract_mesh(), *(sharding.mesh for sharding in shardings)]
    # Where the user's types name no mesh, those of the results must not start to.
    return mesh if mesh.abstract_mesh in in_use else Mesh(mesh.devices, mesh.axis_names)


def solve_batch(
    f: Callable,
    g: Callable | None,
    x0: PyTree,
    args: PyTree,
    *,
    chunk_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
    in_axes: Any = (None, 0),
    **options: Any,
) -> Solution:
    """Solves a batch, like `vmap(solve)`, in bounded memory and without waiting on hard instances.

    - `args` and `warm_start` have a leading batch axis; `x0` and `dual0` are shared.
    - `in_axes` changes that. It is a pair for `(x0, args)`, or a dict with any of those four
      names; each entry is an axis, None, or a pytree of them, as for `jax.vmap`.
    - `chunk_size`: how many instances a device solves at once. The default depends on their size.
    - `mesh`: a `jax.sharding.Mesh`. The batch is split over all of its devices.
    - `progress`: shows a bar on standard error.
    - `options` are those of `solve`, but `throw` is False by default. `time_limit` is for the
      whole batch. After it, or after Ctrl-C, an instance that was not begun has an x of NaN.
    """
    called = time.monotonic()
    if chunk_size is not None and (not isinstance(chunk_size, int | np.integer) or chunk_size < 1):
        raise ValueError(f"chunk_size must be a positive integer or None, not {chunk_size!r}.")
    if mesh is not None and not isinstance(mesh, Mesh):
        raise TypeError(f"mesh must be a jax.sharding.Mesh or None, not {type(mesh).__name__}.")
    solver, throw = options.pop("solver", Auto()), options.pop("throw", False)
    smoothing, time_limit = options.pop("smoothing", None), options.pop("time_limit", None)
    starts = {name: options.pop(name, None) for name in ("dual0", "warm_start")}
    shared, batch, join = split_by_axes({"x0": x0, "args": args, **starts}, in_axes)
    found = []

    def build(shared: list, instance: list) -> list[Array]:
        task = make_task(f, g, solver=solver, **join(shared, instance), **options)
        leaves, structure = jax.tree.flatten(task)
        size = _largest_chunk(task.problem)
        found.extend([structure, task.problem.structure, size, has_brief_steps(task.problem)])
        return leaves

    canonical = functools.partial(jax.dtypes.canonicalize_dtype, allow_extended_dtype=True)
    like = [jax.ShapeDtypeStruct(leaf.shape[1:], canonical(leaf.dtype)) for leaf in batch]
    program, shared = Program.trace(build, [jnp.asarray(leaf) for leaf in shared], like)
    tree, structure, size, brief = found
    devices = _batch_mesh(mesh, batch)
    each = math.ceil(len(batch[0]) / (devices.size if devices else 1))
    if chunk_size is None:
        chunk_size = even_chunk(each, min(size, each))
    chunk = min(int(chunk_size), each)
    plan = BatchPlan(program, tree, structure.unknowns, chunk, devices, bool(progress), bool(throw))
    # Under `jit`, even `device_put` of a constant is traced.
    traced = is_traced((without_gradient((solver, shared, batch)), jax.device_put(np.True_)))
    watch = Watch(time_limit, called, traced, bool(progress))
    common = solver, shared, watch.ticket(brief), read_smoothing(smoothing, structure.dtype)
    is_large = len(batch[0]) > _MOST_INTERPRETED
    with watch.running(), always_compile() if is_large else contextlib.nullcontext():
        solution = (_solve_on_mesh if devices else _solve_all)(plan, common, batch)
    return delivered(solution, structure.hints, watch, bool(throw))
