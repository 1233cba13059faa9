"""The global methods from ordinary starts, and the honesty of their statuses."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import classic, planted

import jaxsdp
from jaxsdp import AugmentedLagrangian, Auto, InteriorPoint, NonNegative, Symmetric, Zero
from jaxsdp._methods.interior.barrier import _in_dual_cone
from jaxsdp._model.frontend import OMITTED, build_problem

GLOBAL = pytest.mark.parametrize(
    "solver",
    [Auto(), InteriorPoint(), AugmentedLagrangian(), AugmentedLagrangian(linear="matrix_free")],
    ids=lambda s: f"{type(s).__name__}-{s.linear}",
)


def test_the_barriers_multiplier_keeps_its_small_entries():
    problem, _ = build_problem(jnp.trace, lambda X: X, Symmetric(np.eye(3)), OMITTED)
    cone, sizes = problem.cone.groups[0].cone, jnp.array([1, 1e-6, 1e6])
    graded = cone.pack((sizes * (np.eye(3) + 1) * sizes[:, None])[None])[0]
    np.testing.assert_allclose(_in_dual_cone(problem, graded), graded, rtol=1e-12)
    indefinite = jnp.ones((1, 3, 3)) - np.eye(3)
    found = cone.unpack(_in_dual_cone(problem, cone.pack(indefinite)[0])[None])
    np.testing.assert_allclose(found, 2 / 3, rtol=1e-12)


def test_planted_problems_with_scales_over_twelve_decades():
    shape = planted.SHAPES[0]
    for seed in range(40):
        data = planted.generate(shape, seed, degenerate=seed % 2)
        assert (
            planted.error(data, jaxsdp.solve(planted.f, planted.g, np.zeros(shape[0]), data)) < 1e-6
        )


def test_a_far_start_does_not_loosen_the_test_of_success():
    shape, rng, solved = planted.SHAPES[0], np.random.default_rng(0), 0
    for seed in range(20):
        data, x0 = planted.generate(shape, seed, seed % 2), 300 * rng.standard_normal(shape[0])
        solution = jaxsdp.solve(planted.f, planted.g, x0, data, throw=False)
        assert not solution.success or planted.error(data, solution) < 1e-6
        solved += solution.success
    assert solved >= 15


@pytest.mark.parametrize("name", ["Brown badly scaled", "HS40", "HS106", "Wächter–Biegler"])
def test_nonlinear_programs(name):
    case = classic.CASES[name]
    assert jaxsdp.solve(case.f, case.g, case.x).objective == pytest.approx(
        case.optimum, rel=1e-7, abs=1e-9
    )


def quadratic(x, p):
    return p["c"] @ x + p["h"] @ x**2 + p["q"] * jnp.sum(x**4)


def ring(x, p):
    return NonNegative(p["b"] + p["a"] @ x + p["r"] * (x @ x)), Zero(p["e"] * (x @ x) - p["d"])


def family(x0, solver, **changes):
    """Many small problems with one shape, so that each solver is compiled once."""
    p = {
        "c": [0, 0],
        "h": [0, 0],
        "q": 0,
        "a": [[0, 0]] * 2,
        "b": [1, 1],
        "r": [0, 0],
        "e": 0,
        "d": 0,
    }
    p = {name: np.array(value, float) for name, value in (p | changes).items()}
    return jaxsdp.solve(quadratic, ring, np.array(x0, float), p, solver=solver, throw=False)


@GLOBAL
@pytest.mark.parametrize(
    ("changes", "optimum"),
    [
        ({"h": [1, -1], "q": 0.5}, -0.5),
        ({"h": [-1, -2], "r": [-1, 0]}, -2),
        ({"h": [-1, 1], "a": [[1, 0], [-1, 0]], "b": [0, 1]}, -1),
        ({"c": [3, 4], "e": 1, "d": 1}, -5),
    ],
    ids=["saddle", "maximum", "maximum on a bound", "vanishing gradient of an equality"],
)
def test_leaves_a_stationary_start(solver, changes, optimum):
    solution = family([0, 0], solver, **changes)
    assert solution.success and solution.objective == pytest.approx(optimum, abs=1e-6)


@GLOBAL
@pytest.mark.parametrize(
    ("changes", "status"),
    [
        ({"h": [1, 1], "r": [-1, 0], "a": [[0, 0], [1, 0]], "b": [1, -2]}, "infeasible"),
        ({"c": [1, 0], "e": 1, "d": -1}, "infeasible"),
        ({"c": [-1, 0], "a": [[1, 0], [0, 1]]}, "unbounded"),
        ({"h": [-1, 1], "r": [1, 0], "b": [-9, 1]}, "unbounded"),
    ],
)
def test_nonlinear_problems_with_no_solution(solver, changes, status):
    solution = family([0.3, 0.2], solver, **changes)
    assert solution.status_name == status and solution.steps < 200


@pytest.mark.parametrize("solver", [Auto(), InteriorPoint()], ids=lambda s: type(s).__name__)
def test_no_solution_is_worse_than_a_feasible_start(solver):
    """Each unknown has two wells, and the starts lie low in the deeper ones."""
    rng = np.random.default_rng(0)
    for _ in range(40):
        c, x0 = rng.uniform(0.01, 0.3, 2), -1 + 0.1 * rng.standard_normal(2)
        ceiling = c @ x0 - 2 * x0 @ x0 + np.sum(x0**4)
        solution = family(x0, solver, c=c, h=[-2, -2], q=1, a=[[1, 0], [0, 1]], b=[1.4, 1.4])
        assert solution.success and solution.objective <= ceiling


@GLOBAL
def test_a_feasible_set_with_no_interior(solver):
    solution = family([3, 1], solver, c=[1, -2], h=[0, 1], a=[[1, 0], [-1, 0]], b=[-1, 1])
    assert solution.success
    np.testing.assert_allclose(solution.x, [1, 1], atol=1e-6)


@pytest.mark.parametrize(
    ("c", "constant", "slopes", "statuses"),
    [
        ([1, 1], [[0, 1], [1, 0]], [1, 1], {"success"}),
        ([1, 1], [[0, 1], [1, -1]], [1, 0], {"infeasible"}),
        ([-1, 1], [[0, 1], [1, 0]], [1, 1], {"unbounded"}),
        # Infeasible, but only in the limit: huge iterates must not pass for a solution.
        ([1, 0], [[0, 1], [1, 0]], [1, 0], {"infeasible", "stalled", "max_steps"}),
    ],
)
def test_linear_problems(c, constant, slopes, statuses):
    data = tuple(np.array(part, float) for part in (c, constant, slopes))
    solution = jaxsdp.solve(
        lambda x, p: p[0] @ x,
        lambda x, p: p[1] + jnp.diag(p[2] * x),
        np.zeros(2),
        data,
        throw=False,
    )
    assert solution.status_name in statuses
    assert len(statuses) > 1 or solution.steps < 30
    assert not solution.success or solution.objective == pytest.approx(2)


def test_huge_multipliers_do_not_make_a_wrong_point_a_solution():
    def g(x):
        return Zero(x[0] - x[1]), Zero(x[1] - x[0])

    def f(x):
        return jnp.sum((x - 1) ** 2)

    start = {"x0": np.zeros(2), "dual0": (1e14, 1e14), "throw": False}
    assert jaxsdp.solve(f, g, max_steps=0, **start).residual > 1e-3
    solution = jaxsdp.solve(f, g, **start)
    assert solution.success and np.allclose(solution.x, 1, atol=1e-5)


def test_redundant_and_identically_zero_equalities():
    rng = np.random.default_rng(0)
    C, Q = rng.standard_normal((2, 3, 3))

    def g(X):
        rotated = Q @ X @ Q.T
        return (
            X,
            Zero(X - X.T),
            Zero(rotated - rotated.T),
            Zero(jnp.array([1, 2]) * (jnp.trace(X) - 1)),
        )

    solution = jaxsdp.solve(lambda X: jnp.sum(C * X), g, Symmetric(np.zeros((3, 3))))
    assert solution.objective == pytest.approx(np.linalg.eigvalsh(C + C.T)[0] / 2, abs=1e-7)


def test_nan_at_a_trial_point_only_shortens_the_step():
    solve = jax.jit(lambda x0, c: jaxsdp.solve(lambda x: c * x - jnp.log(x), None, x0, throw=False))
    for x0 in (50.0, 1e-3, 1e4):
        assert solve(x0, 1.0).x == pytest.approx(1, abs=1e-7)
    assert solve(-1.0, 1.0).status_name == "nonfinite"
    # The gradient tends to zero, but there is no minimum.
    assert solve(1.0, 0.0).status_name == "unbounded"


def test_unknowns_in_very_different_units():
    units = np.array([1e-6, 1, 1e6])

    def g(x):
        y = x / units
        return jnp.array([[y[0], 1], [1, y[1]]]), NonNegative(y[2] - y[0] ** 2)

    solution = jaxsdp.solve(lambda x: jnp.array([0, 2, 1]) @ (x / units), g, np.zeros(3))
    np.testing.assert_allclose(solution.x / units, 1, atol=1e-6)
