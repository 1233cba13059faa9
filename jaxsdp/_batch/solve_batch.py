"""`solve_batch`: many solves in chunks, on one device or a mesh."""

import functools
import time
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike, PyTree

from .._driver.auto import Auto
from .._driver.watch import Watch
from .._jax.program import Program
from .._jax.sealed import is_on_a_mesh
from .._jax.traces import is_traced
from .._linear.costs import has_brief_steps
from .._solution import Solution
from .._solve import delivered, make_task, read_smoothing, without_gradient
from .axes import split_by_axes
from .blocks import Sizes, in_blocks
from .programs import Batch, BatchPlan, Common
from .whole import as_one_program, batch_mesh, on_mesh


def _read_mask(mask: Any, size: int) -> Array | None:
    if mask is None:
        return None
    mask = mask if eqx.is_array(mask) else np.asarray(mask)
    if mask.dtype != bool or mask.shape != (size,):
        raise ValueError(
            f"mask must hold one boolean for each of the {size} instances, but it is {mask.dtype} "
            f"of shape {mask.shape}. For padding after n instances, pass jnp.arange({size}) < n."
        )
    return mask


def solve_batch(
    f: Callable,
    g: Callable | None,
    x0: PyTree,
    args: PyTree,
    *,
    mask: ArrayLike | None = None,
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
    - `mask`: False for an instance that is only padding. That is not solved and has no gradient,
      whatever its data. Its status is `masked`, its x is `x0` and its objective is zero.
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
    shared, arrays, join = split_by_axes({"x0": x0, "args": args, **starts}, in_axes)
    batch, found = Batch(arrays, _read_mask(mask, len(arrays[0]))), []

    def build(shared: list, instance: list) -> list[Array]:
        task = make_task(f, g, solver=solver, **join(shared, instance), **options)
        (leaves, tree), problem = jax.tree.flatten(task), task.problem
        sizes = Sizes.of(problem, solver._footprint(problem))
        found.extend([tree, problem.structure, sizes, has_brief_steps(problem)])
        return leaves

    canonical = functools.partial(jax.dtypes.canonicalize_dtype, allow_extended_dtype=True)
    like = [jax.ShapeDtypeStruct(leaf.shape[1:], canonical(leaf.dtype)) for leaf in arrays]
    program, shared = Program.trace(build, [jnp.asarray(leaf) for leaf in shared], like)
    tree, structure, sizes, brief = found
    plan = BatchPlan(program, tree, chunk_size and int(chunk_size), bool(progress), bool(throw))
    # Under `jit`, even `device_put` of a constant is traced.
    values = without_gradient((solver, shared, batch))
    traced = is_traced((values, jax.device_put(np.True_)))
    watch = Watch(time_limit, called, traced, bool(progress))
    common = Common(solver, shared, watch.ticket(brief), read_smoothing(smoothing, structure.dtype))
    with watch.running():
        if devices := batch_mesh(mesh, batch):
            solution = on_mesh(plan, common, batch, devices)
        elif traced or is_on_a_mesh(jax.tree.leaves(values)):
            solution = as_one_program(plan, common, batch, batch.size)
        else:
            solution = in_blocks(plan, common, batch, sizes)
    x = structure.unknowns.tree(jax.tree.leaves(solution.x))
    solution = eqx.tree_at(lambda own: own.x, solution, x)
    return delivered(solution, structure.hints, watch, bool(throw))
