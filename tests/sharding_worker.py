"""Solves and gradients on two devices, in one of JAX's styles: sharding_worker.py STYLE."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jaxsdp

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2)

ROWS, NEWTON = PartitionSpec("batch"), jaxsdp.SemismoothNewton()
explicit, auto = (
    jax.make_mesh((2,), ("batch",), (kind,)) for kind in (AxisType.Explicit, AxisType.Auto)
)
targets = np.random.default_rng(0).normal(size=(4, 2, 2))
values, vectors = np.linalg.eigh(targets + targets.mT)
expected = vectors * np.maximum(values[:, None] / 2, 0) @ vectors.mT
start = jaxsdp.Symmetric(np.eye(2))


def g(X, C):
    return X


def objective(weight):
    return lambda X, C: jnp.sum((X - jax.nn.relu(weight) * C) ** 2)


def one(weight, C, **options):
    return jaxsdp.solve(objective(weight), g, start, C, **options).x


def mapped(weight, Cs):
    return jax.vmap(lambda C: one(weight, C, solver=NEWTON))(Cs)


def warm(weight, C):
    """The start is split too."""
    options = {"dual0": 0 * C, "solver": NEWTON}
    return jaxsdp.solve(objective(weight), g, jaxsdp.Symmetric(C), C, **options).x


def batch(**options):
    return lambda w, Cs: jaxsdp.solve_batch(objective(w), g, start, Cs, solver=NEWTON, **options).x


def check(Cs, *solves):
    """The solution is linear in the weight, which all the instances share."""

    def with_slope(solve, weight, Cs):
        return jax.grad(lambda weight: ((Xs := solve(weight, Cs)).sum(), Xs), has_aux=True)(weight)

    for slope, Xs in jax.jit(lambda *both: [with_slope(own, *both) for own in solves])(1.0, Cs):
        np.testing.assert_allclose(Xs, expected, atol=1e-7)
        np.testing.assert_allclose(slope, expected.sum(), atol=1e-7)
        assert not Xs.sharding.is_fully_replicated


split = jax.device_put(targets, NamedSharding(explicit, ROWS))


def split_arrays():
    check(split, batch(), batch(mesh=explicit, chunk_size=1), mapped, jax.vmap(warm, (None, 0)))


def shard_map():
    specs = {"in_specs": (PartitionSpec(), ROWS), "out_specs": ROWS}
    check(targets, jax.shard_map(mapped, mesh=auto, **specs))


def set_mesh():
    with jax.set_mesh(explicit):
        check(split, mapped)
        check(targets, batch(mesh=explicit))
        odd = batch(mesh=explicit)(1.0, targets[:3])
        np.testing.assert_allclose(odd, expected[:3], atol=1e-7)


def one_problem():
    """Its data is split."""
    with jax.set_mesh(explicit):
        X = one(1.0, jax.device_put(targets[0], ROWS))
    np.testing.assert_allclose(X, expected[0], atol=1e-7)


globals()[sys.argv[1]]()
