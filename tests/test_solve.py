"""The interface of `solve`."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from parity import assert_same
from problems import correlation, instance
from problems.kkt_check import kkt_error

import jaxsdp
from jaxsdp import PSD, NonNegative, SecondOrder, Status, Symmetric, Zero

mapped = jax.vmap(lambda C: correlation.solve(C, throw=False))
batched = jax.jit(mapped)


def test_a_float32_instance_is_the_same_alone_as_under_jit():
    Cs = np.float32(correlation.random_matrices(1024, 5))
    Cs[2], Cs[3] = 1e3 * Cs[0], np.nan
    solutions = batched(Cs)
    for index, status in enumerate(3 * ["success"] + ["nonfinite"]):
        assert_same(instance(solutions, index), correlation.solve(Cs[index], throw=False), status)


@pytest.mark.parametrize(
    ("solve", "count", "size", "dtype", "accuracy"),
    [
        (mapped, 256, 10, np.float32, 1e-3),
        (mapped, 256, 10, np.float64, 1e-7),
        (batched, 1024, 5, np.float32, 1e-3),
        pytest.param(batched, 1024, 5, np.float64, 1e-7, marks=pytest.mark.default_flags),
    ],
)
def test_batches_of_nearest_correlation(solve, count, size, dtype, accuracy):
    Cs = correlation.random_matrices(count, size)
    solution = solve(Cs.astype(dtype))
    assert solution.success.all()
    assert solution.x.dtype == solution.dual[0].dtype == solution.objective.dtype == dtype
    np.testing.assert_allclose(solution.x, correlation.reference(Cs), atol=accuracy, rtol=0)


@pytest.mark.default_flags
def test_an_instance_is_the_same_alone_as_in_a_batch_with_bad_ones():
    Cs = correlation.random_matrices(1024, 5)
    Cs[1, 0, 1], Cs[2, 1, 1] = np.nan, np.inf
    Cs[3] *= 1e3
    solution = batched(Cs)
    assert list(solution.status_name[:4]) == ["success", "nonfinite", "nonfinite", "success"]
    assert solution.success.sum() == 1022
    assert "2 nonfinite, 1022 success" in str(solution)
    for index in (0, 3, 700):
        alone = correlation.solve(Cs[index])
        np.testing.assert_allclose(alone.x, solution.x[index], atol=1e-10)
        assert alone.steps == solution.steps[index]


@pytest.mark.default_flags
def test_new_args_and_new_closures_compile_nothing(caplog):
    def solve(C):
        f, g = lambda X, C: correlation.f(X, C), lambda X, C: correlation.g(X, C)
        return jaxsdp.solve(f, g, Symmetric(C), C, tol=float(1e-9 * (2 + C[0, 1])))

    first, second = correlation.random_matrices(2, 5)
    solve(first)
    with jax.log_compiles():
        solution = solve(second)
    assert "Compiling" not in caplog.text
    np.testing.assert_allclose(solution.x, correlation.reference(second), atol=1e-7)


@pytest.mark.default_flags
def test_failure_raises_with_advice_or_returns_the_best_point():
    C = correlation.random_matrices(1, 5)[0]
    with pytest.raises(Exception, match="Raise max_steps"):
        jax.block_until_ready(correlation.solve(C, max_steps=1))
    cut = [correlation.solve(C, max_steps=steps, tol=1e-7, throw=False) for steps in range(3)]
    errors = [np.abs(solution.x - correlation.reference(C)).max() for solution in cut]
    assert [own.status_name for own in cut] == ["max_steps", "max_steps", "inaccurate"]
    assert errors[2] < errors[1] < errors[0] and np.all(np.diff([own.residual for own in cut]) < 0)
    np.testing.assert_allclose(cut[0].x, C, atol=1e-15)
    with pytest.raises(Exception, match="NaN"):
        jax.block_until_ready(correlation.solve(C * np.nan))
    solution = instance(batched(correlation.random_matrices(1024, 5) * np.nan), 0)
    assert solution.status == Status.nonfinite and not solution.success
    assert "Check x0" in str(solution)


@pytest.mark.default_flags
def test_the_residual_agrees_with_an_independent_check():
    C = correlation.random_matrices(1, 5)[0]
    solution = correlation.solve(C)
    f, g = lambda X: correlation.f(X, C), lambda X: correlation.g(X, C)
    assert kkt_error(f, g, solution.x, solution.dual, symmetric=True) <= 1e-8
    assert f"success in {solution.steps} steps" in str(solution) and solution.residual <= 1e-8
    for steps in range(1, int(solution.steps)):
        cut = correlation.solve(C, max_steps=steps, throw=False)
        error = kkt_error(f, g, cut.x, cut.dual, symmetric=True)
        assert error < 1e-12 or error / 10 < cut.residual < 100 * error


@pytest.mark.default_flags
def test_warm_start_and_dual0():
    C = correlation.random_matrices(1, 5)[0]
    first = correlation.solve(C)
    assert correlation.solve(C, warm_start=first).steps == 0
    again = jaxsdp.solve(correlation.f, correlation.g, Symmetric(first.x), C, dual0=first.dual)
    assert again.steps == 0
    for change in correlation.random_matrices(10, 5, seed=1):
        assert correlation.solve(C * (1 + 1e-3 * change), warm_start=first).steps <= 3


def test_a_changed_closure_is_never_stale():
    def f(X):
        return correlation.f(X, data["C"])

    data = {}
    for C in correlation.random_matrices(2, 5):
        data["C"] = C
        solution = jaxsdp.solve(f, lambda X: correlation.g(X, None), Symmetric(C))
        np.testing.assert_allclose(solution.x, correlation.reference(C), atol=1e-7)


class Unknowns(eqx.Module):
    stack: Symmetric
    vectors: jax.Array
    scalar: float
    activation: callable


def test_pytrees_every_cone_stacks_and_history(capfd):
    rng = np.random.default_rng(0)
    A, V = rng.standard_normal((3, 2, 2)), rng.standard_normal((4, 3))

    def f(x):
        return jnp.sum((x.stack - A) ** 2) + jnp.sum((x.vectors - V) ** 2) + x.activation(x.scalar)

    def g(x):
        return {
            "first": x.stack[0],
            "rest": PSD(x.stack[1:]),
            "cones": [SecondOrder(x.vectors[:3]), NonNegative(x.vectors[3]), None],
            "fixed": Zero(x.scalar - 2),
            "empty": Zero(jnp.zeros(0)),
        }

    x0 = Unknowns(Symmetric(np.zeros((3, 2, 2), int)), np.ones((4, 3), int), 1, jnp.exp)
    solution = jaxsdp.solve(f, g, x0, history=True, progress=True)
    x, history, steps = solution.x, solution.history, int(solution.steps)
    np.testing.assert_allclose(x.stack, jaxsdp.project_psd(A), atol=1e-7)
    np.testing.assert_allclose(x.vectors[3], np.maximum(V[3], 0), atol=1e-7)
    np.testing.assert_allclose(solution.dual["fixed"], np.exp(2), rtol=1e-7)
    for v, found in zip(V[:3], x.vectors, strict=False):
        radius = np.linalg.norm(v[1:])
        low, high = np.maximum([v[0] - radius, v[0] + radius], 0) / 2
        np.testing.assert_allclose(found, [high + low, *((high - low) * v[1:] / radius)], atol=1e-7)
    assert solution.dual["rest"].shape == (2, 2, 2) and solution.dual["empty"].shape == (0,)

    assert history.residual[steps] == solution.residual and np.isnan(history.residual[steps + 1])
    assert history.phase[0] == jaxsdp.Phase.interior_point and history.phase[steps + 1] == -1
    positive = (np.linalg.eigvalsh(A + A.mT)[1:] > 0).sum(axis=1)
    np.testing.assert_array_equal(history.inertia["rest"][steps, :, 0], positive)
    jax.effects_barrier()
    assert "interior point" in capfd.readouterr().err
    left, right = jaxsdp.plot.history(solution).axes
    assert len(left.lines[0].get_ydata()) == steps + 1 and len(right.lines) == 3
    with pytest.raises(ValueError, match="history=True"):
        jaxsdp.plot.residual(dataclasses.replace(solution, history=None))


def test_the_precision_is_that_of_the_floats_in_x0_and_args():
    def precision(x0, args):
        solver = jaxsdp.SemismoothNewton()
        solution = jax.eval_shape(
            lambda: jaxsdp.solve(lambda x, _: x[0] * x[1], None, x0, args, solver=solver)
        )
        return solution.objective.dtype

    assert precision((np.float32(1), 2), (0.5, jax.random.key(0), "text")) == np.float32
    assert precision((np.float32(1), 2), np.ones(2)) == precision((1, 2), None) == np.float64


def test_many_blocks_are_one_copy_in_the_program():
    """They are large enough for LAPACK, whose calls can be counted."""

    def eigendecompositions(count):
        def solve(x):
            g = lambda x: [x[i] * jnp.eye(9) - jnp.ones((9, 9)) for i in range(count)]  # noqa: E731
            return jaxsdp.solve(jnp.sum, g, x, solver=jaxsdp.InteriorPoint()).x

        return jax.jit(solve).lower(jnp.ones(count)).as_text().count("syevd")

    assert 0 < eigendecompositions(40) == eigendecompositions(2)


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_scaling_f_a_constraint_or_the_data_leaves_x_right(scale):
    def f(X, args):
        return args[1] * correlation.f(X, args[0])

    def g(X, args):
        return args[2] * X, Zero(args[3] * (jnp.diag(X) - args[4]))

    C = correlation.random_matrices(1, 4, seed=3)[0]
    for scales in np.where(np.eye(4), scale, 1.0):
        size = scales[3]
        solution = jaxsdp.solve(f, g, Symmetric(np.zeros((4, 4))), (size * C, *scales))
        np.testing.assert_allclose(solution.x / size, correlation.reference(C), atol=1e-6)
