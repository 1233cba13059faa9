"""A batch as one program: under a trace, or on a mesh."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AbstractMesh, Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, PyTree

from .._jax.sealed import replicated, sealed
from .._solution import Solution
from .._solve import without_gradient
from .programs import Batch, BatchPlan, Common, Share, outcomes_of, solutions_of


def batch_mesh(mesh: Mesh | None, batch: Batch) -> Mesh | AbstractMesh | None:
    """The mesh to split the batch over: by default, the one that it is split over already."""
    shardings = [jax.typeof(leaf).sharding for leaf in batch.arrays]
    if mesh is None:
        return next((sharding.mesh for sharding in shardings if sharding.spec[0]), None)
    in_use = [jax.sharding.get_abstract_mesh(), *(sharding.mesh for sharding in shardings)]
    # Where the user's types name no mesh, those of the results must not start to.
    return mesh if mesh.abstract_mesh in in_use else Mesh(mesh.devices, mesh.axis_names)


def as_one_program(
    plan: BatchPlan, common: Common, batch: Batch, total: int, reports: Array | np.bool_ = np.True_
) -> Solution:
    """`batch` is the whole `total`, or one device's part of it."""
    share = Share(reports, *np.array([0, total, total], np.int32))
    outcomes = outcomes_of(plan, *without_gradient((common, batch)), share)
    return solutions_of(plan, common, batch, outcomes)


def _sharded(run: Callable, mesh: Mesh | AbstractMesh, common: PyTree, batch: Batch) -> Solution:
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


@eqx.filter_jit
def on_mesh(plan: BatchPlan, common: Common, batch: Batch, mesh: Mesh | AbstractMesh) -> Solution:
    total, (arrays, rest) = batch.size, eqx.partition(common, eqx.is_array)
    if padding := -total % mesh.size:
        batch = _resized(batch, total + padding)

    def run(arrays: Common, part: Batch) -> Solution:
        reports = jax.lax.axis_index(mesh.axis_names) == 0
        return as_one_program(plan, eqx.combine(arrays, rest), part, total, reports)

    solution = _sharded(run, mesh, arrays, batch)
    return _resized(solution, total) if padding else solution
