"""The predictor-corrector, on each side and from warm starts."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from problems import instance, stack, unattained, units, workloads
from problems.kkt_check import kkt_error

import jaxsdp
from jaxsdp import NonNegative, Phase, Symmetric, Zero

N = 5


def spectral(C, trace, slope, second):
    """tr X is given twice, and t is free. The minimum is trace·(λmin(C) + slope)."""

    def f(x):
        X, t = x
        return jnp.vdot(C, X) + slope * t

    def g(x):
        X, t = x
        return X, Zero(jnp.trace(X) - jnp.array([trace, second])), NonNegative(t - jnp.trace(X))

    return jaxsdp.solve(f, g, (Symmetric(np.eye(N)), 0.0), throw=False)


def test_the_multipliers_side_with_a_free_unknown_and_a_repeated_equality():
    Cs = np.random.default_rng(0).normal(size=(6, N, N))
    Cs = Cs + Cs.mT
    cases = [(1, 1, 1), (1e3, 1e-2, 1e3), (1e-3, 50, 1e-3), (-1, 1, -1), (1, 1, 2), (1, -1, 1)]
    (traces, slopes, seconds), weights = np.array(cases).T, np.cos(np.arange(N * N)).reshape(N, N)

    def loss(*data):
        solution = spectral(*data)
        return jnp.vdot(weights, solution.x[0]), solution

    def reference(C, trace):
        v = jnp.linalg.eigh(C)[1][:, 0]
        return trace * v @ weights @ v

    gradients, solutions = jax.vmap(jax.grad(loss, has_aux=True))(Cs, traces, slopes, seconds)
    assert list(solutions.status_name) == 3 * ["success"] + 2 * ["infeasible"] + ["unbounded"]
    values = traces * (np.linalg.eigvalsh(Cs)[:, 0] + slopes)
    np.testing.assert_allclose(solutions.objective[:3], values[:3], rtol=1e-8)
    for found, C, trace in zip(gradients[:3], Cs, traces, strict=False):
        np.testing.assert_allclose(found, jax.grad(reference)(C, trace), atol=1e-6 * trace)


@pytest.mark.parametrize(
    "work", [workloads.hinf_norm(4), workloads.tomography(4)], ids=["hinf", "tomography"]
)
def test_warm_starts(work):
    """A warm start of zeros, or of noise, is the cold start's equal."""
    batch, rng = work.batch(24), np.random.default_rng(0)

    def solve(batch, starts):
        return stack([work.solve(own, instance(starts, k)) for k, own in enumerate(batch)])

    blank = jax.tree.map(np.zeros_like, work.solve(batch[0]))
    first = solve(batch, stack([blank] * len(batch)))
    assert first.success.all()
    again = solve(batch, first)
    assert again.success.all() and again.steps.max() == 0
    near = solve(batch * (1 + 0.01 * rng.normal(size=batch.shape)), first)
    assert near.success.all() and np.median(near.steps) < 0.7 * np.median(first.steps)
    x, dual = jax.tree.map(lambda leaf: 1e6 * rng.normal(size=leaf.shape), (first.x, first.dual))
    wild = solve(batch, dataclasses.replace(first, x=x, dual=dual))
    assert wild.success.all()
    np.testing.assert_allclose(wild.objective, first.objective, rtol=1e-6, atol=1e-10)


def test_a_quadratic_is_handed_over_only_if_it_is_not_convex():
    """The minimum of xᵀQx on the unit ball is min(λmin(Q), 0)."""

    def solve(Q):
        ball = lambda x, _: jaxsdp.SecondOrder(jnp.append(1, x))  # noqa: E731
        return jaxsdp.solve(lambda x, Q: x @ Q @ x, ball, np.full(3, 0.1), Q, history=True)

    M = np.random.default_rng(0).normal(size=(3, 3))
    Qs = np.stack([M @ M.T, M + M.T, -M @ M.T])
    solutions = jax.vmap(solve)(Qs)
    least = np.minimum(np.linalg.eigvalsh(Qs)[:, 0], 0)
    np.testing.assert_allclose(solutions.objective, least, atol=1e-8)
    phases = [Phase.interior_point, Phase.newton, Phase.newton]
    assert list(solutions.history.phase[:, 0]) == phases and solutions.steps[0] < 12


def test_a_lyapunov_inequality_takes_one_step():
    work = workloads.lyapunov(5)
    for A in work.batch(10):
        solution = work.solve(A)
        expected = scipy.linalg.solve_continuous_lyapunov(A.T, -np.eye(5))
        assert solution.success and solution.steps == 1
        np.testing.assert_allclose(solution.x, expected, atol=1e-10)


def test_an_infimum_that_is_not_attained_is_approached():
    solution = jaxsdp.solve(unattained.f, unattained.g, unattained.start(20), throw=False)
    assert solution.status_name in ("success", "inaccurate") and solution.steps < 120
    np.testing.assert_allclose(solution.objective, 20, rtol=1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_a_graph_bisection_is_solved_though_its_dual_has_no_interior(seed):
    edges = np.triu(np.random.default_rng(seed).random((20, 20)) < 0.25, 1) * 1.0
    L = np.diag(edges.sum(0) + edges.sum(1)) - edges - edges.T
    f, g = lambda y: -y[1:].sum(), lambda y: L / 4 + y[0] - jnp.diag(y[1:])
    solution = jaxsdp.solve(f, g, np.zeros(21))
    assert kkt_error(f, g, solution.x, solution.dual) <= 1e-6


def test_a_quadratic_that_falls_along_a_flat_ray_is_unbounded():
    statuses = units.sweep("unbounded quadratic", 40, "float64").statuses
    assert set(statuses) == {"unbounded"}


@pytest.mark.parametrize(("size", "factor"), [(45, 2.0), (300, 1.1)])
def test_a_chain_of_small_steps_to_a_far_bound_is_not_unbounded(size, factor):
    def g(x):
        return NonNegative(jnp.append(1, factor * x[:-1]) - x), NonNegative(x)

    solution = jaxsdp.solve(lambda x: -x[-1], g, np.zeros(size))
    assert solution.objective == pytest.approx(-(factor ** (size - 1)), rel=1e-7)


def test_a_thin_wedge_is_not_unbounded_beside_unknowns_that_drift():
    def g(x):
        return NonNegative(jnp.r_[x[1] + 1 - x[0], (1 - 1e-9) * x[0] - x[1], x[2:] - x[0]])

    solution = jaxsdp.solve(lambda x: -x[0], g, np.zeros(100))
    assert solution.objective == pytest.approx(-1e9, rel=1e-6)


@pytest.mark.parametrize("price", [0.0, 1e-6])
def test_a_fall_along_a_parabola_is_unbounded_only_if_it_has_no_price(price):
    def g(x, _):
        return jaxsdp.SecondOrder(jnp.r_[1 + x[0], 1 - x[0], 2 * x[1:]])

    solution = jaxsdp.solve(
        lambda x, p: p * x[0] - x[1:].sum(), g, np.zeros(301), price, throw=False
    )
    assert (solution.status_name == "unbounded") == (price == 0)


@pytest.mark.parametrize("ridge", [1e-8, 1e-9, 1e-12])
def test_a_faint_ridge_bounds_a_least_squares_problem(ridge):
    rng = np.random.default_rng(0)
    A, c = rng.normal(size=(100, 200)), rng.normal(size=200)
    _, singular, V = np.linalg.svd(A)

    def f(x):
        return jnp.sum((A @ x) ** 2) + jnp.sum((ridge**0.5 * x) ** 2) + c @ x

    best = -np.sum((V @ c) ** 2 / (np.pad(singular, (0, 100)) ** 2 + ridge)) / 4
    assert jaxsdp.solve(f, None, np.zeros(200)).objective == pytest.approx(best, rel=1e-7)


@pytest.mark.parametrize("is_curved", [False, True])
def test_a_ray_through_many_rows_is_unbounded(is_curved):
    """Every row rises along the ray. The equalities and the squares are level along it."""
    rng, size = np.random.default_rng(0), 60

    def across(x, ray):
        return ray[1::2] * x[::2] - ray[::2] * x[1::2]

    def f(x, data):
        return jnp.sum((across(x, data[0])[1::2] - 1) ** 2) - data[0] @ x

    def g(x, data):
        ray, A, inside = data
        level = across(x - inside, ray)[: size * is_curved : 2]
        return NonNegative(A @ (x - inside) + 0.5), Zero(level)

    objective = f if is_curved else lambda x, data: -data[0] @ x
    for _ in range(8):
        (ray, inside), A = rng.normal(size=(2, size)), rng.normal(size=(2 * size, size))
        data = ray, A * np.sign(A @ ray)[:, None], 10 * inside
        solution = jaxsdp.solve(objective, g, np.zeros(size), data, throw=False)
        assert solution.status_name == "unbounded"
        assert np.min(data[1] @ (solution.x - data[2])) > -0.5 - 1e-6
