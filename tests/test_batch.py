"""`solve_batch`: chunks, stragglers, masks, threads, meshes and processes."""

import os
import re
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from problems import correlation, stack

import jaxsdp
from jaxsdp import Symmetric
from jaxsdp._batch import blocks

ROOT = Path(__file__).parents[1]


def one_by_one(starts, Cs, **options):
    """The gradients of one entry, and the solutions."""

    def loss(C, start):
        x0 = Symmetric(start)
        solution = jaxsdp.solve(correlation.f, correlation.g, x0, C, throw=False, **options)
        return solution.x[0, 1], solution

    return stack(list(map(jax.grad(loss, has_aux=True), Cs, starts)))


def test_chunks_and_stragglers_give_the_answers_and_gradients_of_solve(capfd):
    Cs = correlation.random_matrices(69, 4)
    Cs[[3, 17, 68]] *= 1e3
    Cs[20] = np.nan

    def loss(Cs):
        options = {"chunk_size": 8, "in_axes": (0, 0), "progress": True}
        found = jaxsdp.solve_batch(correlation.f, correlation.g, Symmetric(Cs), Cs, **options)
        return found.x[:, 0, 1].sum(), found

    gradient, found = jax.jit(jax.grad(loss, has_aux=True))(Cs)
    expected_gradient, expected = one_by_one(Cs, Cs)
    assert found.success.sum() == 68 and found.status_name[20] == "nonfinite"
    np.testing.assert_array_equal(found.steps, expected.steps)
    np.testing.assert_allclose(found.x, expected.x, atol=1e-9)
    np.testing.assert_allclose(gradient, expected_gradient, atol=1e-8, equal_nan=False)
    jax.effects_barrier()
    assert "69/69" in capfd.readouterr().err


def test_a_large_vmap_gives_its_stragglers_the_answers_of_solve():
    Cs, hard = correlation.random_matrices(1100, 4), [3, 500, 1099]
    Cs[hard] *= 1e3
    Cs[700] = np.nan

    def solve(C):
        return jaxsdp.solve(correlation.f, correlation.g, Symmetric(C), C, throw=False)

    found, some = jax.jit(jax.vmap(solve))(Cs), np.array([*hard, 0, 701, 1098])
    expected = stack([solve(C) for C in Cs[some]])
    assert found.success.sum() == 1099 and found.status_name[700] == "nonfinite"
    assert found.steps[some[:3]].min() > 1.5 * np.quantile(found.steps, 0.9)
    np.testing.assert_array_equal(found.steps[some], expected.steps)
    np.testing.assert_allclose(found.x[some], expected.x, atol=1e-9)


def test_nested_vmaps_are_one_batch():
    Cs, scales = correlation.random_matrices(50, 3), np.array([0.5, 1, 3])

    def solve(scale, C):
        return correlation.solve(scale * C).x

    found = jax.vmap(jax.vmap(solve, (None, 0)), (0, None))(scales, Cs)
    np.testing.assert_allclose(
        found, correlation.reference(np.multiply.outer(scales, Cs)), atol=1e-7
    )


def nearest(Cs, **options):
    return jaxsdp.solve_batch(correlation.f, correlation.g, Symmetric(np.eye(3)), Cs, **options)


@pytest.mark.parametrize("transform", [lambda own: own, jax.jit], ids=["eager", "jit"])
def test_what_a_mask_leaves_out_is_finite_and_has_no_gradient(transform):
    Cs, mask = 2 * correlation.random_matrices(11, 3), np.arange(11) < 6
    mask[1] = False
    padded = np.where(mask[:, None, None], Cs, np.nan)

    def loss(Cs, mask):
        found = nearest(Cs, mask=mask, chunk_size=3, throw=True)
        return found.x[:, 0, 1].sum() + 0 * found.objective.sum(), found

    run = transform(jax.grad(loss, has_aux=True))
    gradient, found = run(padded, mask)
    expected_gradient, expected = one_by_one([np.eye(3)] * 5, Cs[mask])
    np.testing.assert_allclose(found.x[mask], expected.x, atol=1e-9)
    np.testing.assert_allclose(gradient[mask], expected_gradient, atol=1e-8)
    np.testing.assert_array_equal(found.status_name, np.where(mask, "success", "masked"))
    np.testing.assert_allclose(found.x[~mask], np.tile(np.eye(3), (6, 1, 1)), atol=1e-15)
    assert not (gradient[~mask].any() or found.steps[~mask].any() or found.objective[~mask].any())
    assert "6 masked, 5 success" in str(found) and "inf" not in str(found)
    gradient, found = run(padded, np.zeros(11, bool))
    assert not gradient.any() and set(found.status_name) == {"masked"}


def test_outside_jit_one_program_serves_every_size_and_every_thread(programs, monkeypatch, caplog):
    monkeypatch.setattr(blocks, "cores", lambda: 3)
    Cs = np.float32(correlation.random_matrices(5000, 3))
    expected = correlation.reference(np.float64(Cs))
    with jax.enable_x64(False):  # JAX keeps this setting for each thread
        first = nearest(Cs)
        with jax.log_compiles():
            others = [nearest(Cs[:size]) for size in (1, 300, 1111)]
    assert programs.count("_jaxsdp_solve_batch") == 1 and "Compiling" not in caplog.text
    for found in (first, *others):
        assert found.success.all() and found.x.dtype == np.float32
        np.testing.assert_allclose(found.x, expected[: len(found.x)], atol=1e-5)


def test_shared_arguments_other_axes_and_warm_starts(capfd):
    def f(x, args):
        return args["weight"] * ((x - args["target"]) ** 2).sum()

    targets = np.random.default_rng(0).standard_normal((2, 41))  # 41 × (1/41) < 1 in float32
    options = {
        "in_axes": {"args": {"weight": None, "target": 1}},
        "solver": jaxsdp.SemismoothNewton(),
    }
    problem = f, lambda x, _: jaxsdp.NonNegative(x), np.ones(2), {"weight": 2.0, "target": targets}
    first = jaxsdp.solve_batch(*problem, chunk_size=41, progress=True, **options)
    np.testing.assert_allclose(first.x, np.maximum(targets.T, 0), atol=1e-8)
    jax.effects_barrier()
    assert re.search(r"41/41 solved *\n$", capfd.readouterr().err)
    assert jaxsdp.solve_batch(*problem, warm_start=first, throw=True, **options).steps.max() <= 1


@pytest.mark.parametrize(
    ("args", "options", "message"),
    [
        ((np.ones(3), np.ones(4)), {}, r"args\[0\] has 3, args\[1\] has 4"),
        (np.ones(()), {}, "args has no batch axis"),
        (np.ones(0), {}, "positive batch size"),
        (np.ones(3), {"chunk_size": 0}, "chunk_size"),
        (np.ones(3), {"in_axes": "x"}, "in_axes"),
        (np.ones(3), {"mesh": 2}, "mesh"),
        (np.ones(3), {"mask": [1, 1, 0]}, "one boolean for each of the 3"),
        (np.ones(3), {"mask": np.ones(2, bool)}, r"shape \(2,\)"),
    ],
)
def test_bad_batches(args, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxsdp.solve_batch(lambda x, a: x**2, None, 0.0, args, **options)


def on_devices(folder, solver, processes, devices):
    """What each process found."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    environment["PYTHONPATH"] = str(ROOT / "benchmarks")
    command = sys.executable, ROOT / "tests" / "mesh_worker.py"
    outputs = [folder / f"{processes}-{devices}-{index}.npz" for index in range(processes)]
    workers = [
        subprocess.Popen(
            [*command, output, solver, *map(str, (port, processes, devices, index))],
            env=environment,
        )
        for index, output in enumerate(outputs)
    ]
    try:
        assert [worker.wait(timeout=400) for worker in workers] == [0] * processes
    finally:
        for worker in workers:
            worker.kill()
    return [dict(np.load(output)) for output in outputs]


@pytest.mark.parametrize(
    ("solver", "processes", "devices"), [("Auto", 1, 4), ("SemismoothNewton", 2, 1)]
)
def test_a_mesh_gives_the_answers_of_one_device(tmp_path, solver, processes, devices):
    results = on_devices(tmp_path, solver, processes, devices)
    Cs = results[0]["data"]
    gradients, expected = one_by_one([np.eye(4)] * len(Cs), Cs, solver=getattr(jaxsdp, solver)())
    for found in results:
        np.testing.assert_allclose(found["x"], expected.x, atol=1e-10)
        np.testing.assert_allclose(found["gradient"], gradients, atol=1e-9)
