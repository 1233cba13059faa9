"""The published cases, each with its paper's own method."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import correlation, published, random_start
from problems.kkt_check import kkt_error

import jaxsdp
from jaxsdp import AugmentedLagrangian, SemismoothNewton, StabilizedSQSDP, StratifiedGaussNewton

CASES = {name: make() for name, make in published.CASES.items()}
INERTIA = {
    "A": [[1, 2, 1]],
    "C": [[1, 1, 0], [0, 1, 0]],
    "D": [[1, 1, 0], [0, 1, 0]],
    "B": [[3, 3, 0]],
}


def run(case, start, solver, tol=1e-10):
    """The solution, and ‖F‖ at each step."""
    options = {"solver": solver, "tol": tol, "history": True, "throw": False}
    solution = jaxsdp.solve(case.f, case.g, start[0], dual0=start[1], **options)
    return solution, np.sqrt(2 * np.asarray(solution.history.phi))[: int(solution.steps) + 1]


def assert_quadratic(norms, constant=50):
    assert norms[-1] < 1e-9
    for before, after in zip(norms, norms[1:], strict=False):
        assert before > 0.01 or after <= max(constant * before**2, 1e-13), norms


def final_inertia(solution):
    return [rows[solution.steps].tolist() for rows in jax.tree.leaves(solution.history.inertia)]


@pytest.mark.parametrize("name", "ABCD")
def test_gauss_newton_from_random_starts(name):
    case, rng = CASES[name], np.random.default_rng(0)
    for _ in range(20):
        solution, norms = run(case, random_start(case, rng), StratifiedGaussNewton())
        assert solution.success and np.all(np.diff(norms) <= 0)
        assert solution.objective == pytest.approx(case.optimum, abs=1e-8)
        if name in "CD":
            np.testing.assert_allclose(solution.x, case.x.value, atol=1e-8)


@pytest.mark.parametrize("delta", [0.2, None])
@pytest.mark.parametrize("name", "ABCD")
def test_gauss_newton_identifies_the_stratum_and_is_quadratic(name, delta):
    case, rng = CASES[name], np.random.default_rng(1)
    for _ in range(5):
        start = (
            published.case_a_start(rng) if name == "A" else published.at_distance(case, rng, 0.03)
        )
        solution, norms = run(case, start, StratifiedGaussNewton(delta))
        assert solution.success and solution.steps <= 5 and np.all(np.diff(norms) <= 0)
        assert final_inertia(solution) == INERTIA[name]
        assert_quadratic(norms)


def test_gauss_newton_stalls_at_a_stationary_point_of_phi():
    case = published.Case(lambda x: x**3 / 3 + x, None, 0.0)
    solution, norms = run(case, (1.0, None), StratifiedGaussNewton(0.1))
    assert solution.status_name == "stalled" and norms[-1] == pytest.approx(1, abs=1e-4)
    assert solution.history.s[solution.steps] < 1e-2


@pytest.mark.parametrize(("name", "expected"), [("B", 0.618), ("C", 0.276), ("D", 0.304)])
def test_u0_is_nonsingular_where_ui_is_singular(name, expected):
    assert published.smallest_singular_value(CASES[name], 0.0) == pytest.approx(expected, abs=5e-4)
    assert published.smallest_singular_value(CASES[name], 1.0) < 1e-12


@pytest.mark.parametrize(("name", "regular"), [("E", {0.3, 1.0}), ("F", {0.3})])
def test_which_jacobians_are_singular(name, regular):
    for element in (0.0, 0.3, 1.0):
        value = published.smallest_singular_value(CASES[name], element)
        assert value > 1e-2 if element in regular else value < 1e-12


@pytest.mark.parametrize(
    ("name", "element", "distance", "steps"),
    [
        ("B", 0.0, 0.3, 2),
        ("C", 0.0, 0.2, 6),
        ("D", 0.0, 0.2, 5),
        ("E", 1.0, 0.2, 1),
        ("F", 0.5, 0.2, 1),
    ],
)
def test_semismooth_newton(name, element, distance, steps):
    case, rng = CASES[name], np.random.default_rng(0)
    for _ in range(5):
        solution, norms = run(
            case, published.at_distance(case, rng, distance), SemismoothNewton(element, 0.5)
        )
        assert solution.success and np.argmax(norms < 1e-10) <= steps
        np.testing.assert_allclose(solution.x, case.x.value, atol=1e-8)
        assert_quadratic(norms)


def test_newton_needs_its_correction_on_case_b():
    case, rng = CASES["B"], np.random.default_rng(0)
    for _ in range(5):
        start = published.at_distance(case, rng, 0.3)
        start = jax.tree.map(lambda X: X + 0.2 * np.eye(6), start[0]), start[1]
        assert run(case, start, SemismoothNewton(0.0, 0.5))[0].success
        assert run(case, start, SemismoothNewton(0.0, 0))[0].status_name == "stalled"


def test_inexact_newton_is_quadratic_with_tau_one():
    case, solver = CASES["D"], SemismoothNewton(delta=0.5, eta=0.1, linear="matrix_free")
    assert_quadratic(
        run(case, published.at_distance(case, np.random.default_rng(0), 0.2), solver)[1]
    )


@pytest.mark.parametrize("name", ["G channel", "G correlation", "G no interior"])
def test_sqsdp_is_superlinear(name):
    for seed in range(5):
        case = published.CASES[name](seed)
        solution, _ = run(case, published.loose_start(case), StabilizedSQSDP(scale=False))
        sigma = np.asarray(solution.history.sigma)[: solution.steps + 1]
        assert solution.success and sigma[0] <= 1e-2 and sigma[-1] <= 1e-8
        assert np.argmax(sigma <= 1e-8) <= 5 and np.min(sigma[1:] / sigma[:-1]) < 1e-2
        assert kkt_error(case.f, case.g, solution.x, solution.dual, symmetric=True) < 1e-8


def test_sqsdp_uses_the_given_hessian():
    C = correlation.random_matrices(1, 4)[0]
    solver = StabilizedSQSDP(
        hessian=jax.tree_util.Partial(lambda c, x, dual, v: c * v, jnp.ones(()))
    )
    exact, rough = (
        correlation.solve(C, solver=jax.tree.map(lambda c, k=k: k * c, solver)) for k in (1, 2)
    )
    assert exact.steps < rough.steps / 2
    np.testing.assert_allclose([exact.x, rough.x], [correlation.reference(C)] * 2, atol=1e-7)


@pytest.mark.parametrize("name", ["H first", "H second"])
def test_augmented_lagrangian_without_unique_multipliers(name):
    case = CASES[name]
    start = published.at_distance(case, np.random.default_rng(0), 0.1)
    solution, norms = run(case, start, AugmentedLagrangian(scale=False), tol=1e-8)
    assert solution.success and np.abs(solution.x).max() < 1e-7
    assert kkt_error(case.f, case.g, solution.x, solution.dual) < 1e-7
    assert np.abs(jax.tree.leaves(solution.dual)[0] - jax.tree.leaves(case.dual)[0]).max() < 1
    assert np.all(norms[2:] < 0.7 * norms[1:-1])


@pytest.mark.parametrize(
    ("stopping", "fallback"), [("a", "shift"), ("b", "gradient"), ("c", "shift")]
)
def test_augmented_lagrangian_on_case_i(stopping, fallback):
    case, rng = CASES["I"], np.random.default_rng(0)
    solver = AugmentedLagrangian(100.0, 10.0, stopping, fallback, scale=False)
    for _ in range(3):
        solution, norms = run(case, published.case_i_start(case, rng), solver, tol=1e-6)
        # Without RCQ, X is within only the square root of the residual.
        assert solution.success and np.abs(solution.x).max() < 1e-5**0.5
        steps = np.flatnonzero(norms < 1e-5)[0]
        # Rule a promises convergence, and the other two a linear rate.
        assert steps <= 8
        assert stopping == "a" or np.all(norms[2 : steps + 1] < 0.7 * norms[1:steps])


def test_first_order_fallback_descends_where_the_hessian_is_indefinite():
    solver = AugmentedLagrangian(fallback="gradient")
    solution = jaxsdp.solve(
        lambda x: jnp.sum((x**2 - 1) ** 2), None, np.array([0.1, -0.2]), solver=solver
    )
    np.testing.assert_allclose(solution.x, [1, -1], atol=1e-7)
