"""Solves that go by the structure of a problem, against dense ones and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from jax.experimental.sparse import BCOO
from problems import real_size
from problems.kkt_check import kkt_error

import jaxsdp
from jaxsdp import PSD, NonNegative, SecondOrder, Zero
from jaxsdp._linear import costs
from jaxsdp._solve import make_task


def problem_of(f, g, x0, args):
    return make_task(f, g, x0, args, solver=jaxsdp.Auto()).problem


def budgeted():
    """A chain with one row that holds all of its controls."""
    f, g, x0 = real_size.steering(16)

    def with_budget(x, factor):
        return *g(x, 1.0), NonNegative(factor * 5.5 - jnp.einsum("kii->", x[2]) - x[0].sum() / 50)

    return f, with_budget, x0


def hanging_chain(links=400):
    """Its equalities are not convex, and every link keeps its length."""

    def g(x, factor):
        nodes = jnp.concatenate([np.zeros((1, 2)), x, np.array([[links / 2, 0]])])
        return Zero(jnp.sum(jnp.diff(nodes, axis=0) ** 2, axis=1) - factor)

    along = np.arange(1, links) / links
    start = links * np.column_stack([along / 2, -0.8 * np.minimum(along, 1 - along)])
    return lambda x, _: jnp.mean(x[:, 1]), g, start


def denoising(size=2000):
    """The signal with the least total variation, within a distance of the data."""
    rng = np.random.default_rng(0)
    data = np.repeat(rng.normal(size=size // 100), 100) + rng.normal(size=size) / 5

    def g(x, factor):
        (signal, jumps), radius = x, factor * size**0.5 / 5
        both = jnp.stack([jumps - jnp.diff(signal), jumps + jnp.diff(signal)])
        return SecondOrder(jnp.append(radius, signal - data)), NonNegative(both)

    return lambda x, _: jnp.sum(x[1]), g, (np.zeros(size), np.zeros(size - 1))


# Each with a function of x that is the same at every solution.
PROBLEMS = {
    "steering": (lambda: real_size.steering(20), lambda x: x[2].sum()),
    "budget": (budgeted, lambda x: x[0].sum()),
    "truss": (lambda: real_size.truss_vibration(8, 3), jnp.sum),
    "material": (lambda: real_size.free_material(8, 4), lambda E: jnp.einsum("eii->", E)),
    "power": (lambda: real_size.power_flow(24), lambda x: x[1] @ x[1]),
    "norm": (lambda: real_size.chain_norm(24), lambda x: x[1]),
    "heat": (lambda: real_size.heat_feedback(7), lambda x: x[0][0, 0]),
    "denoising": (denoising, lambda x: x[0] @ x[0]),
    "hanging chain": (hanging_chain, lambda x: x[100, 0]),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_a_solution_and_its_gradient(name):
    build, probe = PROBLEMS[name]
    f, g, x0 = build()
    assert problem_of(f, g, x0, 1.0).blocks

    def loss(factor):
        solution = jaxsdp.solve(f, g, x0, factor)
        return probe(solution.x), solution

    slope, solution = jax.grad(loss, has_aux=True)(1.0)
    if name != "power":
        functions = (lambda x, own=own: own(x, 1.0) for own in (f, g))
        assert kkt_error(*functions, solution.x, solution.dual, symmetric=True) < 1e-5
    np.testing.assert_allclose(slope, (loss(1.002)[0] - loss(0.998)[0]) / 0.004, rtol=2e-3)


def test_a_slender_truss_keeps_its_digits_with_no_accurate_factor(monkeypatch):
    """Its mode is a thousand times its strains."""
    monkeypatch.setattr(costs, "_LARGEST_REFACTORED", 0)
    f, g, x0 = real_size.truss_vibration(30, 4)
    solution = jaxsdp.solve(f, g, x0, tol=1e-9)
    assert kkt_error(f, g, solution.x, solution.dual) < 1e-7


@pytest.mark.parametrize("count", [2, 25])
def test_long_rows_fix_what_the_sparse_ones_leave_free(count):
    """The total variation of a signal does not see its level, and only the measurements do."""
    rng, size = np.random.default_rng(0), 800
    A, slopes = rng.normal(size=(count, size)), rng.normal(size=size - 1) / 100
    data = A @ np.repeat(rng.normal(size=4), size // 4)

    def g(x, _):
        errors = jnp.diff(x[0]) - slopes
        return NonNegative(jnp.stack([x[1] - errors, x[1] + errors])), Zero(A @ x[0] - data)

    problem = lambda x, _: jnp.sum(x[1]), g, (np.zeros(size), np.zeros(size - 1)), 0.0
    assert problem_of(*problem).blocks.fronts
    solution = jaxsdp.solve(*problem)
    functions = (lambda x, own=own: own(x, 0.0) for own in problem[:2])
    assert kkt_error(*functions, solution.x, solution.dual) < 1e-6


def test_a_batch_of_chains_under_jit():
    f, g, x0 = real_size.steering(12)
    solve, factors = (lambda own: jaxsdp.solve(f, g, x0, own, throw=False)), [1, np.nan, 2]
    assert problem_of(f, g, x0, 1.0).blocks.fronts
    found = jax.jit(jax.vmap(solve))(jnp.array(factors))
    assert found.success.tolist() == [True, False, True]
    np.testing.assert_allclose(found.objective[::2], [solve(1.0).objective, solve(2.0).objective])


def test_a_long_chain_in_float32_is_solved_in_float64():
    f, g, x0 = real_size.steering(100)
    with jax.enable_x64(False):
        assert jaxsdp.solve(f, g, x0).objective == pytest.approx(7.547706, rel=1e-5)


def test_a_fine_beam_is_not_unbounded():
    """Its tip lies 1e11 times as far as one node would move alone."""
    h = 1e-3
    solution = jaxsdp.solve(
        lambda u: h * jnp.sum((jnp.diff(u, 2) / h**2) ** 2) / 2 - h * jnp.sum(u),
        lambda u: Zero(u[:2]),
        np.zeros(1001),
    )
    moments = h**2 * np.arange(1, 1000) * np.arange(2, 1001) / 2
    assert solution.objective == pytest.approx(-h * moments @ moments / 2, rel=1e-7)


def test_smoothing_with_bounds_is_no_projection():
    data = np.random.default_rng(0).normal(size=4000)

    def f(x, _):
        return jnp.sum((x - data) ** 2) + 1e6 * jnp.sum(jnp.diff(x, 2) ** 2)

    problem = f, lambda x, _: NonNegative(x), np.zeros(4000), 0.0
    assert problem_of(*problem).blocks.fronts
    x = jaxsdp.solve(*problem).x
    np.testing.assert_allclose(np.minimum(x, jax.grad(f)(x, 0.0)), 0, atol=1e-6)


def test_no_constraints_and_a_sparse_hessian():
    def f(x, _):
        return jnp.sum(100 * (x[1::2] - x[::2] ** 2) ** 2 + (1 - x[::2]) ** 2)

    x0 = np.tile([-1.2, 1], 5000)
    assert problem_of(f, None, x0, 0.0).blocks.fronts
    np.testing.assert_allclose(jaxsdp.solve(f, None, x0, 0.0).x, 1, atol=1e-6)


def test_a_large_dense_barrier_step_does_not_come_first():
    def plan(f, g, x0):
        return jaxsdp.Auto()._method_name(make_task(f, g, x0, 0.0, solver=jaxsdp.Auto()))

    def concave(X, _):
        return X[0, 1].real - 5 * X[0, 0].real ** 2

    start = jaxsdp.Hermitian(np.eye(70))
    assert "barrier" not in plan(concave, lambda X, _: (X, Zero(jnp.trace(X).real - 1)), start)
    coupled = plan(lambda x, _: jnp.sum(jnp.cos(x + jnp.mean(x))), None, np.zeros(5000))
    assert "a matrix-free attempt, else barrier" in coupled


def smoothest(x, D):
    return jnp.sum((D @ x) ** 2) + jnp.sum((x - np.cos(np.arange(len(x)))) ** 2)


@pytest.mark.parametrize("kind", [np.asarray, scipy.sparse.csr_array, BCOO.fromdense])
def test_sparse_data_in_args(kind):
    size = 1500
    D, target = np.diff(np.eye(size), 2, axis=0), np.cos(np.arange(size))
    problem = smoothest, lambda x, D: Zero(x[:1] + (D @ x)[:1]), np.zeros(size), kind(D)
    assert problem_of(*problem).blocks.fronts
    row = np.eye(size)[:1] + D[:1]
    matrix = np.block([[D.T @ D + np.eye(size), row.T], [row, np.zeros((1, 1))]])
    expected = np.linalg.solve(matrix, np.append(target, 0))[:-1]
    np.testing.assert_allclose(jaxsdp.solve(*problem).x, expected, atol=1e-7)


def test_a_zero_in_traced_data_is_not_taken_for_structure():
    """The largest eigenvalue of a pencil, whose matrix is diagonal when it is first seen."""
    size, B = 60, np.diag(np.linspace(1, 2, 60))

    def level(B):
        def g(x):
            return PSD(x[0] * B - jnp.diag(x[1:])), NonNegative(x[1:] - 1)

        return jaxsdp.solve(lambda x: x[0], g, np.ones(size + 1)).x[0]

    solve, full = jax.jit(level), B + 0.2 * (np.eye(size, k=1) + np.eye(size, k=-1))
    for own in (B, full):
        assert solve(own) == pytest.approx(1 / scipy.linalg.eigvalsh(own)[0], rel=1e-7)


def test_a_problem_past_the_memory_is_announced(monkeypatch):
    monkeypatch.setattr(costs, "capacity", lambda: 1e6)
    with pytest.warns(UserWarning, match="821 unknowns.*GB.*augmented Lagrangian.*What may help"):
        jaxsdp.solve(*real_size.chain_norm(40), max_steps=0, throw=False)
