"""The program that a GPU or a TPU would run: lowered for it, and run on the CPU."""

import builtins
import contextlib
import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cuda_module import interior_point_step, lowered
from problems import correlation, disguises
from problems.kkt_check import kkt_error
from problems.workloads import WORKLOADS

import jaxsdp
from jaxsdp import Symmetric
from jaxsdp._base import memory
from jaxsdp._jax.device import as_if_on


@pytest.mark.parametrize("size", [4, 100])
def test_solve_and_gradient_lower_for_accelerators_with_no_callback(size):
    def loss(C):
        g = lambda X, C: (*correlation.g(X, C), jaxsdp.SecondOrder(X[0, :2] ** 2))  # noqa: E731
        return jaxsdp.solve(correlation.f, g, Symmetric(C), C, throw=False).x[0, 1]

    export = jax.export.export(
        jax.jit(jax.vmap(jax.value_and_grad(loss))), platforms=["cuda", "tpu"]
    )
    text = export(jax.ShapeDtypeStruct((2, size, size), np.float32)).mlir_module()
    assert "cusolver_syevd" in text and "@Eigh" in text and "lapack_" not in text
    assert not re.search(r"custom_call @\w*callback|stablehlo\.(send|recv)", text)


def test_a_step_waits_for_the_host_three_times_and_keeps_to_float32():
    work, _ = WORKLOADS["h2-6"]
    with jax.enable_x64(False):
        solve = jax.vmap(functools.partial(work.solve, upcast=False))
        program = lowered(jax.value_and_grad(lambda As: solve(As).x[1].sum()), work.batch(3))
    step = interior_point_step(program)
    assert step["host tests"] == 3 and step["eigh"] == 2  # one for each block's scaling
    assert "f64" not in program.as_text()


def test_layers_and_batches_keep_to_float32():
    problem = correlation.f, correlation.g, Symmetric(np.eye(3))
    options = {"upcast": False, "throw": False, "solver": jaxsdp.SemismoothNewton()}

    def loss(Cs):
        layer, batch = (
            jaxsdp.Layer(*problem, **options),
            jaxsdp.solve_batch(*problem, Cs, **options),
        )
        return layer(Cs[0])[0, 1] + batch.x[1, 0, 1]

    with jax.enable_x64(False):
        assert "f64" not in lowered(jax.grad(loss), correlation.random_matrices(2, 3)).as_text()


@pytest.mark.parametrize("name", ["linear", "least squares", "nonconvex"])
@pytest.mark.parametrize("precision", ["float64", "float32"])
def test_disguises_on_the_path_of_a_gpu(name, precision):
    """In float32 they stay in it, and may fail, but claim nothing false."""
    with as_if_on("cuda"):
        sweep = disguises.sweep(name, precision, range(16), jit=False, upcast=False)
        verdicts = [own for *_, own in sweep]
    assert not any(
        own.false or (own.slope_error or 0) > disguises.SLOPE_TOLERANCE for own in verdicts
    )
    assert np.mean([own.right for own in verdicts]) >= (0.9 if precision == "float64" else 0.5)


def test_in_float32_the_far_side_of_a_pole_is_no_solution():
    """The curvature there is 1e20, whose square overflows."""
    seeds = 1_000_011, 1_000_247, 1_000_595, 1_000_954
    sweep = disguises.sweep("pole", "float32", seeds, jit=False, upcast=False)
    assert [own.false for *_, own in sweep] == [False] * 4


@pytest.mark.parametrize(
    ("name", "seeds"),
    [
        ("projection", (368, 577, 606, 1415, 1462, 4679)),  # infeasible by 1e-3, at |x| of 100
        ("linear", (774, 1642, 1792, 2971, 3049, 4228)),  # singular values of 1e-4
    ],
)
def test_in_float32_a_far_origin_hides_nothing(name, seeds):
    verdicts = [own for *_, own in disguises.sweep(name, "float32", seeds, jit=False, upcast=False)]
    assert len(verdicts) == len(seeds)
    assert not any(own.false for own in verdicts)
    if name == "linear":
        assert max(own.slope_error for own in verdicts) < disguises.SLOPE_TOLERANCE


def test_in_float32_a_barely_stable_plant_is_not_infeasible():
    A, I = np.float32([[-0.1003, 0], [-1.2, -0.0003]]), np.eye(2, dtype=np.float32)  # noqa: E741
    solution = jaxsdp.solve(
        jnp.trace, lambda P: (-(A.T @ P + P @ A + I), P), jaxsdp.Symmetric(I), upcast=False
    )
    assert solution.objective == pytest.approx(239526.69, rel=1e-3)


def test_stages_and_derivatives_in_chunks_of_bytes(monkeypatch):
    """The hard instances need the dense stage, which takes far more memory than the first."""
    monkeypatch.setattr(memory, "_CHUNK_BYTES", 2e5)
    Cs, direction = correlation.random_matrices(19, 6), correlation.random_matrices(19, 6, seed=1)
    Cs[[2, 11, 18]] *= 1e3

    def entries(Cs):
        solutions = jax.vmap(correlation.solve)(Cs)
        return solutions.x[:, 0, 1].sum(), solutions

    with as_if_on("cuda"):
        gradient, found = jax.grad(entries, has_aux=True)(Cs)
    for index, C in enumerate(Cs):
        f, g = (functools.partial(own, C=C) for own in (correlation.f, correlation.g))
        dual = jax.tree.map(lambda own, index=index: own[index], found.dual)
        assert kkt_error(f, g, found.x[index], dual, symmetric=True) < 1e-6
    ahead, behind = (
        np.array([correlation.solve(C, tol=1e-11).x[0, 1] for C in Cs + step * direction])
        for step in (1e-5, -1e-5)
    )
    slopes = np.sum(gradient * direction, axis=(1, 2))
    np.testing.assert_allclose(slopes, (ahead - behind) / 2e-5, atol=1e-5)


def test_the_memory_of_a_gradient_does_not_grow_with_the_batch(monkeypatch):
    monkeypatch.setattr(memory, "_CHUNK_BYTES", 2e6)
    work, _ = WORKLOADS["h2-6"]

    def largest_array(count):
        loss = jax.grad(lambda As: jax.vmap(work.solve)(As).x[1].sum())
        shapes = re.findall(r"tensor<([\dx]+)xf64>", lowered(loss, work.batch(count)).as_text())
        return max(np.prod([*map(int, shape.split("x"))]) for shape in set(shapes))

    side = 36  # of each instance's Newton matrix
    assert largest_array(4000) < 4000 * side**2 / 4


def logarithm(c):
    solver = jaxsdp.SemismoothNewton()
    return jaxsdp.solve(lambda x: jnp.exp(x) - c * x, None, 0.0, solver=solver).x


@pytest.mark.parametrize("drops_errors", [False, True])
def test_a_failure_on_a_tpu_raises_or_is_nan_and_waits_for_no_key(drops_errors, monkeypatch):
    def dropping(function, kinds, *inputs, original=jax.pure_callback):
        def call(*inputs):
            with contextlib.suppress(RuntimeError):
                return function(*inputs)
            return jax.tree.map(lambda kind: np.zeros(kind.shape, kind.dtype), kinds)

        return original(call, kinds, *inputs)

    jax.clear_caches()
    monkeypatch.setattr(builtins, "input", lambda *_: pytest.fail("it waited for a key"))
    if drops_errors:
        monkeypatch.setattr(jax, "pure_callback", dropping)
    raises = functools.partial(pytest.raises, (RuntimeError, ValueError), match="jaxsdp: nonfinite")
    with as_if_on("tpu"), jax.enable_x64(False):
        compiled = jax.jit(eager := jax.value_and_grad(logarithm))
        np.testing.assert_allclose([compiled(2.0), eager(2.0)], [[np.log(2), 0.5]] * 2, rtol=1e-3)
        with raises():
            eager(np.nan)
        with contextlib.nullcontext() if drops_errors else raises():
            assert np.isnan(compiled(np.nan)[0])
