"""The published cases, each with its paper's own method and with the default."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import correlation, iterates, published, random_start
from problems.kkt_check import kkt_error

import jaxsdp
from jaxsdp import AugmentedLagrangian, SemismoothNewton, StabilizedSQSDP, StratifiedGaussNewton
from jaxsdp._cones.product import ProductCone
from jaxsdp._methods.stratified_gauss_newton import _normal_step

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
    """On the steps from below 0.01; or on the last one, with no constant, if there are none."""
    assert norms[-1] < 1e-9 and len(norms) > 1
    pairs = [pair for pair in zip(norms, norms[1:], strict=False) if pair[0] > 1e-11]
    near = [pair for pair in pairs if pair[0] <= 0.01] or pairs[-1:]
    assert near and all(after <= max(constant * before**2, 1e-13) for before, after in near), norms
    assert near[-1][0] <= 0.01 or near[-1][1] <= near[-1][0] ** 2, norms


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


def test_gauss_newton_is_linear_off_the_stratum_of_case_a():
    case, rng = CASES["A"], np.random.default_rng(0)
    for _ in range(10):
        solution, norms = run(
            case, published.at_distance(case, rng, 0.5), StratifiedGaussNewton(0.2)
        )
        if published.rate_of(norms) == "linear":
            assert final_inertia(solution) != INERTIA["A"]
            return
    pytest.fail("No start was linear.")


def test_gauss_newton_stops_as_soon_as_phi_is_stationary():
    case = published.Case(lambda x: x**3 / 3 + x, None, 0.0)
    for tol in 1e-3, 1e-6:
        solution, norms = run(case, (0.7, None), StratifiedGaussNewton(0.1), tol)
        assert solution.status_name == "stalled" and norms[-1] == pytest.approx(1, abs=1e-4)
        *before, last = solution.history.s[1 : solution.steps + 1]
        assert last <= tol < min(before)


@pytest.mark.parametrize(
    ("targets", "G", "measure"),
    [
        ([2.0, 0], [1, 0], 2),
        ([0, -3.0], [0, -3], 3),
        ([2.0, -1], [1, 0], 2),
        ([1.0, -1], [0, -1], 1),
    ],
)
def test_the_two_normal_steps(targets, G, measure):
    """For ½‖X − C‖² at X = Z = 0, W₁ = Π₋(C) has the length one, and W₂ = Π₊(C) a half."""
    Q = np.array([[0.6, 0.8], [-0.8, 0.6]])
    C, zero = Q * targets @ Q.T, np.zeros((2, 2))
    system = jaxsdp.KKTSystem(correlation.f, lambda X, _: X, jaxsdp.Symmetric(zero), C)
    after, size = jax.jit(_normal_step)(system._problem, system.point(zero, zero))
    np.testing.assert_allclose(system.primal_dual(after), [zero, -Q * G @ Q.T], atol=1e-14)
    assert size == pytest.approx(measure)


@pytest.mark.parametrize(("name", "expected"), [("B", 0.618), ("C", 0.276), ("D", 0.304)])
def test_u0_is_nonsingular_where_ui_is_singular(name, expected):
    assert iterates.smallest_singular_value(CASES[name], 0.0) == pytest.approx(expected, abs=5e-4)
    assert iterates.smallest_singular_value(CASES[name], 1.0) < 1e-12


@pytest.mark.parametrize(("name", "regular"), [("E", {0.3, 1.0}), ("F", {0.3})])
def test_which_jacobians_are_singular(name, regular):
    for element in (0.0, 0.3, 1.0):
        value = iterates.smallest_singular_value(CASES[name], element)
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
        assert solution.success and np.any(norms[: steps + 1] < 1e-10)
        np.testing.assert_allclose(solution.x, case.x.value, atol=1e-8)
        assert_quadratic(norms)


def test_newton_needs_its_correction_on_case_b():
    case, rng = CASES["B"], np.random.default_rng(0)
    for _ in range(5):
        start = published.at_distance(case, rng, 0.3)
        start = jax.tree.map(lambda X: X + 0.2 * np.eye(6), start[0]), start[1]
        assert run(case, start, SemismoothNewton(0.0, 0.5))[0].success
        assert run(case, start, SemismoothNewton(0.0, 0))[0].status_name == "stalled"


def test_inexact_newton_is_quadratic_with_tau_one_and_not_with_zero():
    case, rates = published.case_g_correlation(size=6), []
    start = iterates.with_error(case, np.random.default_rng(0), 0.1)
    for tau in 1.0, 0.0:
        solver = SemismoothNewton(delta=0, eta=0.3, tau=tau, linear="matrix_free")
        rates.append(published.rate_of(run(case, start, solver)[1]))
    assert rates == ["quadratic", "linear"]


@pytest.mark.parametrize("name", ["G channel", "G correlation", "G no interior"])
def test_sqsdp_is_superlinear(name):
    """The start is near its own answer from x0."""
    solver = StabilizedSQSDP(scale=False, published=True)
    for seed in range(5):
        case = published.CASES[name](seed)
        system = jaxsdp.KKTSystem(case.f, case.g, case.x)
        first, _ = run(case, (case.x, system.unflatten(np.zeros(system.size))[1]), solver, tol=1e-7)
        start = iterates.with_error(case, np.random.default_rng(seed), 1e-2, first)
        solution, _ = run(case, start, solver, tol=1e-9)
        sigma = np.asarray(solution.history.sigma)[: solution.steps + 1]
        sigma = sigma[: np.flatnonzero(sigma <= 1e-8)[0] + 1]
        ratios = sigma[1:] / sigma[:-1]
        assert 1e-3 < sigma[0] <= 1e-2 and len(ratios) >= 2 and ratios[-1] < ratios[0] / 5, sigma
        assert kkt_error(case.f, case.g, solution.x, solution.dual, symmetric=True) < 1e-7


@pytest.mark.parametrize("name", ["A", "C", "E", "G no interior", "H first", "I"])
def test_the_default_solver_from_x0_alone(name):
    case, rng = CASES[name], np.random.default_rng(0)
    for _ in range(10):
        solution = jaxsdp.solve(case.f, case.g, random_start(case, rng)[0])
        assert solution.objective == pytest.approx(case.optimum, abs=1e-7)
        assert kkt_error(case.f, case.g, solution.x, solution.dual, symmetric=True) < 1e-6
        if name == "C":  # here a small residual alone leaves x wrong by its square root
            np.testing.assert_allclose(solution.x, case.x.value, atol=1e-7)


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
        # Q ≥ 1 off the border, so stationarity gives ‖X‖² ≤ ⟨X, Z⟩ + ‖B∘X‖‖Z‖ + ‖X‖‖F‖ + ‖B∘X‖².
        error, multiplier = norms[-1], np.linalg.norm(solution.dual[0])
        assert solution.success and error < 1e-6
        assert np.sum(solution.x**2) <= error * (2 * multiplier + 1 + error)
        steps = np.flatnonzero(norms < 1e-5)[0]
        # Rule a promises convergence, and the other two a linear rate.
        assert steps <= 8
        assert stopping == "a" or np.all(norms[2 : steps + 1] < 0.7 * norms[1:steps])


def test_joint_steps_need_few_eigendecompositions_on_case_i(monkeypatch):
    """All but one eigenvalue end at zero, so steps in x alone would crawl."""
    case, calls, decompose = published.case_i(40, 60.0), [], ProductCone.decompose

    def counted(cone, point):
        jax.debug.callback(lambda _: calls.append(None), point[0])
        return decompose(cone, point)

    monkeypatch.setattr(ProductCone, "decompose", counted)
    x0, dual0 = published.case_i_start(case, np.random.default_rng(0))
    solver = AugmentedLagrangian(linear="matrix_free")
    solution = jaxsdp.solve(case.f, case.g, x0, dual0=dual0, solver=solver, tol=1e-6)
    jax.effects_barrier()
    assert kkt_error(case.f, case.g, solution.x, solution.dual, symmetric=True) < 1e-6
    assert 10 < len(calls) < 80


@pytest.mark.parametrize(("rho", "rho_bar"), [(8.0, 0.0), (8.0, 3.0)])
def test_a_fixed_penalty_has_the_rate_that_rho_bar_gives(rho, rho_bar):
    """For min x² with x = 1, each step multiplies the multiplier's error by (2 + ρ̄)/(2 + ρ)."""
    case = published.Case(lambda x: x**2, lambda x: jaxsdp.Zero(x - 1), 1.0)
    solver = AugmentedLagrangian(rho, rho_bar, "c", scale=False, update="fixed", published=True)
    solution, norms = run(case, (0.0, None), solver, tol=1e-6)
    assert solution.success and np.all(solution.history.rho[: solution.steps + 1] == rho)
    np.testing.assert_allclose(norms[2:6] / norms[1:5], (2 + rho_bar) / (2 + rho), rtol=0.02)

    residuals = np.asarray(solution.history.residual)
    near = int(np.argmax(residuals <= 1e-3))
    for steps, status in (near - 1, "max_steps"), (near, "inaccurate"):
        options = {"solver": solver, "tol": 1e-6, "max_steps": steps, "throw": False}
        assert jaxsdp.solve(case.f, case.g, 0.0, **options).status_name == status


def test_the_penalty_grows_by_remark_four_until_the_residual_halves():
    """The rate above is 2/(2 + ρ), which is below a half from ρ = 2 on."""
    case = published.Case(lambda x: x**2, lambda x: jaxsdp.Zero(x - 1), 1.0)
    solver = AugmentedLagrangian(0.2, stopping="c", scale=False, update="residual")
    solution, _ = run(case, (0.0, None), solver, tol=1e-6)
    penalties = np.asarray(solution.history.rho)[: solution.steps + 1]
    assert solution.success and list(np.unique(penalties)) == pytest.approx([0.2, 0.8, 3.2])


@pytest.mark.parametrize("name", ["H first", "I"])
def test_the_multipliers_approach_their_set_at_a_linear_rate(name):
    case, rng = CASES[name], np.random.default_rng(0)
    start = published.case_i_start(case, rng) if name == "I" else (0.1, case.dual - 0.1 * np.eye(3))
    solver = AugmentedLagrangian(40.0, 10.0, "b", "gradient", False, update="fixed", published=True)
    found = iterates.until(1e-5, iterates.iterates(case, start, solver))
    distances = np.array([iterates.distance_to_multipliers(case, dual) for _, dual, _ in found])
    ratios = distances[1:] / distances[:-1]
    assert found[-1][-1] <= 1e-5 and np.all((ratios[1:6] > 0.1) & (ratios[1:6] < 0.9)), ratios


def test_first_order_fallback_descends_where_the_hessian_is_indefinite():
    solver = AugmentedLagrangian(fallback="gradient")
    solution = jaxsdp.solve(
        lambda x: jnp.sum((x**2 - 1) ** 2), None, np.array([0.1, -0.2]), solver=solver
    )
    np.testing.assert_allclose(solution.x, [1, -1], atol=1e-7)
