"""The plan of `Auto`, by what it returns and by the phases that its history shows."""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest

import jaxsdp
from jaxsdp import InteriorPoint, NonNegative, Phase, Symmetric, Zero

C = np.array([[1.0, 0.9, -0.7], [0.9, 1.0, 0.8], [-0.7, 0.8, 1.0]])
LOWEST = np.linalg.eigvalsh(C)[0]


def solved(f, g, x0, **options):
    """The solution, and the names of its phases in their order."""
    solution = jaxsdp.solve(f, g, x0, throw=False, history=True, **options)
    phases = np.asarray(solution.history.phase)[1 : int(solution.steps) + 1]
    return solution, [Phase(phase).name for phase, _ in itertools.groupby(phases.tolist())]


def in_a_box(f, x0, **options):
    return solved(f, lambda x: NonNegative(jnp.append(1 - x, 1 + x)), np.array(x0), **options)


def test_a_projection_needs_only_newton_steps():
    solution, phases = solved(lambda X: jnp.sum((X - C) ** 2), lambda X: X, Symmetric(C))
    assert solution.success and phases == ["newton"]
    assert solution.objective == pytest.approx(LOWEST**2)


def test_newton_steps_add_digits_to_an_interior_point():
    """x₀ ≤ 1 is active with no multiplier, so the central path nears it only as √μ."""

    def f(x):
        return jnp.sum((np.array([[1.0, 1], [1, -2]]) @ x - 1) ** 2)

    plain, own = in_a_box(f, [0.0, 0.0], solver=InteriorPoint())
    finished, phases = in_a_box(f, [0.0, 0.0])
    assert plain.success and own == ["interior_point"]
    assert finished.success and phases[-1] == "finish"
    assert np.abs(finished.x - np.eye(2)[0]).max() < 1e-10 < np.abs(plain.x - np.eye(2)[0]).max()


def test_a_start_that_is_nearly_a_solution_takes_no_interior_step():
    def f(shift):
        return lambda x: jnp.sum(jnp.exp(x)) + (x[0] + x[1] - 4 - shift) ** 2

    first, phases = in_a_box(f(0.0), [0.0, 0.0])
    assert first.success and "interior_point" in phases
    second, phases = in_a_box(f(1e-6), [0.0, 0.0], warm_start=first)
    assert second.success and phases == ["newton"]


def test_a_useless_warm_start_leaves_the_cold_answer():
    def g(X):
        return X, Zero(jnp.trace(X) - 1)

    useless = 1e9 * np.eye(3), -1e9
    solution, _ = solved(lambda X: jnp.vdot(C, X), g, Symmetric(np.eye(3)), dual0=useless)
    assert solution.success and solution.objective == pytest.approx(LOWEST, abs=1e-8)


def test_a_concave_objective_on_affine_constraints_reaches_a_vertex():
    solution, _ = in_a_box(lambda x: x[0] * x[1] - x @ x, [0.0, 0.0])
    assert solution.success and solution.objective == pytest.approx(-3)


@pytest.mark.parametrize(("bounds", "status"), [([-1, 0], "infeasible"), ([1, 1], "unbounded")])
def test_a_proof_on_affine_constraints_ends_the_solve(bounds, status):
    def g(x):
        return NonNegative(np.array(bounds) + x[0] * np.array([1, -1]))

    solution, phases = solved(lambda x: x[0] ** 2 + x[1], g, np.zeros(2))
    assert solution.status_name == status and solution.steps < 40
    assert "augmented_lagrangian" not in phases


def test_a_local_infeasible_stands_only_once_another_method_has_failed_too():
    solution, phases = solved(jnp.sum, lambda x: NonNegative(-1 - x @ x), np.ones(2))
    assert solution.status_name == "infeasible" and not solution.feasible
    assert {"interior_point", "augmented_lagrangian"} <= set(phases)


def test_a_feasible_start_is_never_called_infeasible():
    """The start is the only feasible point, and the violation has a local minimum beside it."""

    def g(x):
        return NonNegative(-(x**2) * ((x - 2) ** 2 + 0.1))

    solution, _ = solved(lambda x: -x, g, 0.0)
    assert solution.status_name not in ("infeasible", "unbounded")
    assert abs(solution.x) < 1e-2


def test_a_solve_that_is_cut_short_anywhere_is_no_worse_than_its_feasible_start():
    def f(x):
        return (1 - x[0]) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2

    def g(x):
        return NonNegative(1.5 - x @ x)

    def run(max_steps):
        return jaxsdp.solve(f, g, start, throw=False, max_steps=max_steps)

    start = np.array([-1.0, 0.5])
    whole = run(1000)
    assert whole.success
    for limit in range(0, int(whole.steps), 3):
        cut = run(limit)
        assert cut.steps <= limit and cut.status_name in ("max_steps", "inaccurate", "success")
        assert cut.feasible and whole.objective - 1e-7 <= cut.objective <= f(start)
        assert cut.status_name == "max_steps" or cut.objective < whole.objective + 1e-3


@pytest.mark.parametrize("seed", range(3))
def test_a_bound_that_must_grow_by_six_decades_is_not_called_infeasible(seed):
    """If a diagonal D makes DAD⁻¹ symmetric, its least norm over D is the spectral radius."""
    rng = np.random.default_rng(seed)
    M, sizes = 1e3 * rng.normal(size=(4, 4)), np.exp(rng.normal(size=4))
    A = (M + M.T) * sizes / sizes[:, None]

    def g(x):
        bound, d = x
        return NonNegative(d - 1), bound * jnp.diag(d) - A.T * d @ A

    solution = jaxsdp.solve(lambda x: x[0], g, (1.0, np.ones(4)))
    assert solution.objective == pytest.approx(np.abs(np.linalg.eigvals(A)).max() ** 2, rel=1e-6)


def test_the_decay_rates_of_fast_plants():
    """Rounding leaves about one solve in fifty just short of the tolerance."""

    def g(x, A):
        rate, P = x
        return P - np.eye(4), 2 * rate * P - A.T @ P - P @ A

    start, successes = (0.0, Symmetric(np.eye(4))), 0
    for seed in range(20, 32):
        A = 1e4 * np.random.default_rng(seed).normal(size=(4, 4))
        solution = jaxsdp.solve(lambda x, _: x[0], g, start, A, throw=False)
        assert solution.objective == pytest.approx(np.linalg.eigvals(A).real.max(), rel=1e-6)
        successes += int(solution.success)
    assert successes >= 10
