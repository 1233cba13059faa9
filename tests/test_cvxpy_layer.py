"""The layer of a CVXPY model, against SCS and its finite differences."""

import cvxpy as cp
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from cvxpy_models import MODELS, correlation

import jaxsdp
from jaxsdp.cvxpy import Layer


def dense(value):
    return value.toarray() if scipy.sparse.issparse(value) else value


def probe(arrays):
    """A real number in which every entry counts."""
    flat = jnp.concatenate([jnp.ravel(own) for own in arrays])
    return jnp.real(np.exp(1j * np.arange(len(flat))) @ flat)


@pytest.mark.parametrize("build", MODELS)
def test_values_and_gradients(build):
    problem, variables = build(np.random.default_rng(0))
    parameters, step = problem.parameters(), 1e-4
    values = [own.value for own in parameters]
    moves = [own.value for own in build(np.random.default_rng(1))[0].parameters()]
    layer = Layer(problem, parameters=parameters, variables=variables)

    def at(t):
        return [value + t * move for value, move in zip(values, moves, strict=True)]

    def scs(t):
        for parameter, value in zip(parameters, at(t), strict=True):
            parameter.value = value
        value = problem.solve(solver=cp.SCS, eps=1e-11)
        return value, [dense(own.value) for own in variables]

    def ours(t):
        solution = layer.solve(*at(t), throw=True)
        return probe(solution.x) + solution.objective, solution

    slope, solution = jax.grad(ours, has_aux=True)(0.0)
    value, arrays = scs(0)
    assert isinstance(solution.x, tuple) and float(solution.objective) == pytest.approx(
        value, abs=1e-7
    )
    for found, expected, variable in zip(solution.x, arrays, variables, strict=True):
        assert found.shape == variable.shape
        np.testing.assert_allclose(found, expected, atol=1e-7)
    after, before = (value + probe(arrays) for value, arrays in map(scs, (step, -step)))
    assert float(slope) == pytest.approx(float(after - before) / (2 * step), rel=1e-4)


@pytest.fixture(scope="module")
def shrunk():
    """x = max(b, 0)/(1 + weight), and the bound holds only if it is not negative."""
    b, weight, cap = cp.Parameter(3), cp.Parameter(nonneg=True), cp.Parameter()
    x = cp.Variable(3, nonneg=True)
    cost = cp.sum_squares(x - b) + weight * cp.sum_squares(x)
    return Layer(cp.Problem(cp.Minimize(cost), [x <= cap]), [b, weight, cap], [x])


B = np.random.default_rng(0).normal(size=(2, 4, 3))


def test_batch_axes_are_shared_or_not(shrunk):
    weights = np.arange(8.0).reshape(2, 4)
    (x,) = shrunk(B, 1, np.inf)
    np.testing.assert_allclose(x, np.maximum(B, 0) / 2, atol=1e-8)
    (x,) = shrunk(B[0, 0], weights, 9.0)
    np.testing.assert_allclose(x, np.maximum(B[0, 0], 0) / (1 + weights[..., None]), atol=1e-8)


def test_jit_vmap_and_hessian(shrunk):
    def total(layer, weight, b):
        return jnp.sum(layer(b, weight, 9.0)[0])

    curvature = jax.jit(jax.vmap(jax.hessian(total, 1), (None, None, 0)))
    np.testing.assert_allclose(curvature(shrunk, 1.0, B[0]), np.maximum(B[0], 0).sum(1) / 4, 1e-6)
    assert "callback" not in str(jax.make_jaxpr(lambda b: shrunk(b, 1.0, 9.0, throw=False))(B))


def test_one_bad_instance_spoils_no_other(shrunk):
    caps, b = np.array([9, -1, 9.0]), B[0, :3] * np.array([[1], [1], [np.nan]])

    def loss(weight):
        solution = shrunk.solve(b, weight, caps)
        return jnp.sum(jnp.where(solution.success[:, None], solution.x[0], 0)), solution

    slope, solution = jax.grad(loss, has_aux=True)(1.0)
    assert solution.status_name.tolist() == ["success", "infeasible", "nonfinite"]
    assert "3 solves" in str(solution) and (solution.status == jaxsdp.Status.infeasible)[1]
    assert float(slope) == pytest.approx(-np.maximum(b[0], 0).sum() / 4)
    with pytest.raises(eqx.EquinoxRuntimeError, match="infeasible"):
        shrunk(b[0], 1.0, -1.0)
    assert shrunk(b[0], 1.0, -1.0, solver_args={"throw": False})[0].shape == (3,)


@pytest.mark.parametrize("x64", [False, True])
def test_float32_and_warm_starts(x64):
    problem, (X, _) = correlation(np.random.default_rng(0))
    (C,), _ = problem.parameters(), problem.solve(solver=cp.CLARABEL)
    layer, values = Layer(problem, [C], [X]), np.float32([C.value, -C.value])
    with jax.enable_x64(x64), jax.numpy_rank_promotion("raise"):
        cold = layer.solve(values)
        warm = layer.solve(values, warm_start=cold)
    assert cold.x[0].dtype == np.float32 and np.all(warm.steps < cold.steps)
    np.testing.assert_allclose(warm.x[0][0], X.value, atol=1e-3)


def test_structured_parameters_need_no_values():
    pattern = np.array([0, 1]), np.array([1, 2])
    D, S = cp.Parameter((3, 3), diag=True), cp.Parameter((3, 3), sparsity=pattern)
    J, X = cp.Parameter((3, 3), imag=True), cp.Variable((3, 3), complex=True)
    layer = Layer(cp.Problem(cp.Minimize(cp.sum_squares(X - D - S - J))), [J, S, D], [X])
    M = np.arange(9.0).reshape(3, 3) + 1
    expected = np.triu(np.tril(M, 1)) + 1j * M
    np.testing.assert_allclose(layer(1j * M, M, M)[0], expected, atol=1e-8)


def test_errors_name_their_cause(shrunk):
    p, x, n = cp.Parameter(name="p"), cp.Variable(), cp.Variable(integer=True)
    for cost, variable, message in (
        (p * p * x + x**2, x, "not DPP"),
        (p * n + n**2, n, "integer"),
        (cp.exp(x) - p * x, x, "exponential cones.*directly in f"),
        (x**2, x, "each parameter of the problem once"),
        (x**2 + p * x, 2 * x, "variables must list"),
    ):
        with pytest.raises((ValueError, cp.SolverError), match=message):
            Layer(cp.Problem(cp.Minimize(cost)), [p], [variable])
    for values, message in (
        ((B, 1), "one array for each"),
        ((B[..., :2], 1, 1), r"shape \(3,\)"),
        ((B, np.ones(2), 1), "agree on their batch axes"),
        ((B, 1j, 1), "is complex"),
        ((B[:0], 1, 1), "is empty"),
    ):
        with pytest.raises((ValueError, TypeError), match=message):
            shrunk(*values)


def test_the_gradient_in_a_small_bound_on_a_sum_of_squares():
    """CVXPY's cone holds 1 ± 1e-5, which gives the conditions a singular value of 1e-10."""
    weights, costs = np.random.default_rng(0).normal(size=(2, 2000))
    x, bound = cp.Variable(2000), cp.Parameter()
    problem = cp.Problem(cp.Minimize(costs @ x), [x >= 0, cp.sum_squares(x) <= bound])
    layer, best = Layer(problem, [bound], [x]), np.maximum(-costs, 0)
    with jax.enable_x64(False):
        slope = jax.grad(lambda bound: weights @ layer(bound)[0])(1e-5)
    assert slope == pytest.approx(weights @ best / np.linalg.norm(best) / 2 / 1e-5**0.5, rel=1e-3)
