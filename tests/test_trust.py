"""Ordinary ways to write a problem that must not change its verdict or its derivative."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
from scipy.signal import convolve2d

import jaxsdp
from jaxsdp import NonNegative, SecondOrder, Symmetric, Zero

CLAIMS = "success", "inaccurate"
rng, Polynomial = np.random.default_rng, np.polynomial.Polynomial


def symmetric(seed):
    M = rng(seed).normal(size=(3, 3))
    return M + M.T


def inner(X, data):
    return jnp.sum(data[0] * X)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-6), (np.float32, 1e-3)])
def test_idle_bounds_of_any_size(dtype, tolerance):
    def g(X, data):
        return X, Zero(jnp.trace(X) - 1), NonNegative(data[1] - X), NonNegative(data[1] + X)

    C, start = dtype(symmetric(0)), Symmetric(np.eye(3, dtype=dtype))
    for bound in (1e6, 1e9, 1e12, 1e20, 1e30):
        solution = jaxsdp.solve(inner, g, start, (C, dtype(bound)))
        assert solution.objective == pytest.approx(np.linalg.eigvalsh(C)[0], rel=tolerance)


def test_far_bounds_on_the_unknowns_themselves_whether_idle_or_not():
    f, g = lambda x, d: d[1] @ x, lambda x, d: (NonNegative(x - d[0]), Zero(d[2] @ x - 1))
    for r in map(rng, range(30)):
        lower = np.where(r.random(12) < 0.2, -(10 ** r.uniform(2, 12)), -r.random(12))
        c, A = r.random(12), r.normal(size=(4, 12))
        bounds = [(own, None) for own in lower]
        right = scipy.optimize.linprog(c, A_eq=A, b_eq=np.ones(4), bounds=bounds).fun
        assert jaxsdp.solve(f, g, np.zeros(12), (lower, c, A)).objective == pytest.approx(right)


def test_h2_feedback_with_large_gains_claims_only_the_riccati_value():
    def f(x, plant):
        return jnp.trace(plant[2] @ x[0] @ plant[2].T) + jnp.trace(x[2])

    def g(x, plant):
        (X, Y, Z), (A, B, _) = x, plant
        return -(A @ X + X @ A.T + B @ Y + Y.T @ B.T + jnp.eye(4)), jnp.block([[Z, Y], [Y.T, X]])

    start = Symmetric(np.eye(4)), np.zeros((2, 4)), Symmetric(np.eye(2))
    for r in map(rng, (1, 2, 3, 4)):
        B, C, A = 1e3 * r.normal(size=(4, 2)), 1e3 * r.normal(size=(2, 4)), r.normal(size=(4, 4))
        A -= (np.linalg.eigvals(A).real.max() + 0.3) * np.eye(4)
        solution = jaxsdp.solve(f, g, start, (A, B, C), throw=False)
        value = np.trace(scipy.linalg.solve_continuous_are(A, B, C.T @ C, np.eye(2)))
        right = solution.objective == pytest.approx(value, rel=1e-3)
        assert solution.status_name in ("stalled", "max_steps", *CLAIMS * right)


def test_no_solution_lies_beyond_a_pole():
    """tr S · tr S⁻¹ ≥ 9 for S ≻ 0, and the bounds allow 4.5."""

    def g(x, H):
        S, t = x
        budgets = jnp.array([1 - jnp.trace(S), 4.5 - jnp.trace(jnp.linalg.inv(S))])
        return S, NonNegative(1 + jnp.sum(H * (S @ H), 0) - t), NonNegative(budgets)

    for seed in range(2, 8):
        start, H = (Symmetric(np.eye(3) / 3), 0.0), rng(seed).normal(size=(3, 2))
        solution = jaxsdp.solve(lambda x, H: -x[1], g, start, H, throw=False)
        assert solution.status_name not in CLAIMS


@pytest.mark.parametrize("stiffness", [1e4, 1e5, 1e7])
def test_a_saddle_beside_a_stiff_direction(stiffness):
    U = np.array([[1, 1], [1, -1]]) / 2**0.5
    f, g = lambda x, Q: x @ Q @ x, lambda x, Q: NonNegative(1 - x @ x)
    solution = jaxsdp.solve(f, g, np.zeros(2), U * [-1, stiffness] @ U.T)
    assert solution.objective == pytest.approx(-1, rel=1e-5)
    stopped = jaxsdp.solve(f, g, np.zeros(2), U * [-1, stiffness] @ U.T, max_steps=0, throw=False)
    assert stopped.status_name == "max_steps" and stopped.feasible


def warped(x, data):
    """One to one, and zero at the centre."""
    return x - data[0] + jnp.sin(x[::-1] - data[0][::-1]) / 2


def warped_problem(data):
    """The point of {d ≥ θ, d₀ + d₁ ≤ budget} nearest d = 0, inside bounds of ±1e20."""

    def g(x, data):
        d = warped(x, data)
        rows = jnp.append(d - data[1], data[2] - d.sum())
        return NonNegative(rows), NonNegative(1e20 - x), NonNegative(1e20 + x)

    f = lambda x, data: jnp.sum(warped(x, data) ** 2)  # noqa: E731
    return jaxsdp.solve(f, g, data[0] + 1, data, throw=False)


@pytest.mark.parametrize("distance", [3, 30, 300])
def test_idle_bounds_beside_nonlinear_constraints_in_float32(distance):
    def total(theta, budget):
        data = np.float32([distance, -distance]), theta, np.float32(budget)
        solution = warped_problem(data)
        return warped(solution.x, data) @ np.float32([1, 2]), solution

    with jax.enable_x64(False):
        slope, solution = jax.grad(total, has_aux=True)(np.float32([0.5, -0.5]), 1)
        assert solution.success
        np.testing.assert_allclose(slope, [1, 0], atol=1e-2)
        for margin in (1e-3, 3e-3, 1e-2):
            assert not total(np.float32([0.5, -0.5]), -margin)[1].success


@pytest.mark.parametrize("sign", [1.0, -1.0])
def test_two_rows_that_meet_far_away(sign):
    rows = np.array([[1, -1], [1e-9 - 1, 1]])
    f, g = lambda x, s: s * x[0], lambda x, s: NonNegative(s * (rows @ x - np.array([0, 1])))
    solution = jaxsdp.solve(f, g, np.zeros(2), sign)
    assert solution.x[0] == pytest.approx(1e9, rel=1e-5)


@pytest.mark.parametrize("seed", range(3))
def test_a_small_infeasibility_beside_an_objective_is_proved(seed):
    def g(X, data):
        traces = Zero(jnp.trace(X) - 1), Zero(3 * jnp.trace(X) - data[1])
        return X, *traces, NonNegative(data[2] - inner(X, data))

    C = symmetric(seed)
    for trace, level in (3.1, 10.0), (3.0, float(np.linalg.eigvalsh(C)[0]) - 0.01):
        solution = jaxsdp.solve(inner, g, Symmetric(np.eye(3)), (C, trace, level), throw=False)
        Z, first, second, cut = solution.dual
        margin = first + trace * second - level * cut
        assert solution.status_name == "infeasible" and margin > 0
        assert np.abs(Z + (first + 3 * second) * np.eye(3) - cut * C).max() < 1e-9 * margin


def test_an_equality_as_two_inequalities():
    """The least peak sidelobe of 19 antennas. The value is Clarabel's."""
    grid = [(i + j / 2, j * 0.75**0.5) for i, j in np.ndindex(5, 5) if abs(i + j - 4) < 3]
    places = 0.7 * (np.array(grid) - np.mean(grid, 0))

    def steer(angle):
        return np.exp(2j * np.pi * np.stack([np.cos(angle), np.sin(angle)], -1) @ places.T)

    def g(x, data):
        (w, t), (around, ahead) = x, data
        lobes, miss = around @ w, jnp.array([(ahead @ w).real - 1, (ahead @ w).imag])
        cones = jnp.stack([t + 0 * lobes.real, lobes.real, lobes.imag], 1)
        return NonNegative(miss), NonNegative(-miss), SecondOrder(cones)

    data, start = (steer(np.radians(np.linspace(15, 345, 100))), steer(0.0)), np.zeros(19, complex)
    solution = jaxsdp.solve(lambda x, _: x[1], g, (start, 0.0), data, throw=False)
    assert solution.status_name in CLAIMS
    assert solution.objective == pytest.approx(0.558944, rel=1e-5)


def test_a_start_that_is_a_million_natural_units_out():
    """A region of attraction by sums of squares: 0.05 is the least |x|² on U = 1."""

    def form(M):
        return np.fliplr(np.diag([M[1, 1], 2 * M[0, 1], M[0, 0]]))

    def powers(low, high):
        return [(i, d - i) for d in range(low, high + 1) for i in range(d + 1)]

    def flat(p):
        return np.pad(p, (0, 17))[tuple(np.array(rows).T)]

    def g(x, L):
        squares = jnp.zeros(len(rows)).at[where].add(x[0])
        return x[0], Zero(flat(convolve2d(r7, r)) - x[2] * flat(r7) - L @ x[1] - squares)

    A, rows, basis = np.array([[1.0, 2], [3, 4]]), powers(4, 16), powers(2, 8)
    r, mirrored, r7 = form(np.eye(2)), A * [-1, 1], np.ones((1, 1))
    U = convolve2d(form(A.T @ A), form(mirrored.T @ mirrored))
    rate = 8 * (convolve2d(U, U) - np.pad(U, (0, 4)))
    for _ in range(7):
        r7 = convolve2d(r7, r)
    L = np.array([flat(np.pad(rate, ((i, 0), (j, 0)))) for i, j in powers(0, 8)]).T
    where = np.array([[rows.index((a + c, b + d)) for a, b in basis] for c, d in basis])
    start = Symmetric(np.eye(42)), np.zeros(45), 0.0
    solution = jaxsdp.solve(lambda x, _: -x[2], g, start, L, throw=False)
    assert solution.status_name in CLAIMS and solution.x[2] == pytest.approx(0.05, rel=1e-4)


@pytest.mark.parametrize("distance", [1e6, 1e9])
def test_a_vertex_far_from_the_origin(distance):
    f, g = lambda x, data: data[2] @ x, lambda x, data: NonNegative(data[1] @ x - data[0])
    for r in map(rng, range(6)):
        A = r.normal(size=(6, 3))
        A[:3] = np.linalg.qr(A[:3])[0]
        vertex = r.normal(size=3) + distance
        b, c = A @ vertex - np.r_[0, 0, 0, r.uniform(0.5, 2, 3)], r.uniform(0.5, 2, 3) @ A[:3]

        def total(b, A=A, c=c):
            solution = jaxsdp.solve(f, g, np.zeros(3), (b, A, c))
            return solution.x.sum(), solution

        gradient, solution = jax.grad(total, has_aux=True)(b)
        np.testing.assert_allclose(solution.x - vertex, 0, atol=1e-4)
        np.testing.assert_allclose(gradient, np.r_[A[:3].sum(1), 0, 0, 0], atol=1e-5)
    report = jaxsdp.diagnose(f, g, solution.x, solution.dual, (b, A, c))
    assert list(report.inertia) == [3, 0, 3] and report.derivative_digits >= 2


def test_a_wall_that_nearly_touches_the_solution_leaves_its_gradient():
    f, g = lambda x, data: data[2] @ x, lambda x, data: NonNegative(data[1] @ x - data[0])
    for r in map(rng, range(40)):
        A = r.normal(size=(6, 3))
        A[:3] = np.linalg.qr(A[:3])[0]
        A[3] = -r.uniform(0.5, 2, 3) @ A[:3]
        b = A @ r.normal(size=3) - np.r_[0, 0, 0, 10 ** r.uniform(-7, -4), r.uniform(0.5, 2, 2)]
        gradient = jax.grad(lambda b, A=A: jaxsdp.solve(f, g, np.zeros(3), (b, A, -A[3])).x.sum())
        np.testing.assert_allclose(gradient(b), np.r_[A[:3].sum(1), 0, 0, 0], atol=1e-5)


def test_the_minimiser_of_a_shifted_sextic_by_its_moments():
    degree = np.add.outer(np.arange(4), np.arange(4))

    def f(X, p):
        return jnp.sum((p / np.bincount(degree.ravel()))[degree] * X)

    def g(X, _):
        return X, Zero(
            jnp.array([X[0, 0] - 1, *(X[[0, 0, 1], [2, 3, 3]] - X[[1, 1, 2], [1, 2, 2]])])
        )

    def minimiser(p):
        solution = jaxsdp.solve(f, g, Symmetric(np.eye(4)), p, throw=False)
        return solution.x[0, 1], solution

    p = Polynomial([5, 2.6334, -4.3443, 0, 0.8055, -0.1334, 0.0389])
    roots = p.deriv().roots()
    best = min(roots[abs(roots.imag) < 1e-9].real, key=p)
    for shift in range(21):
        gradient, solution = jax.grad(minimiser, has_aux=True)(p(Polynomial([-shift, 1])).coef)
        exact = -np.arange(7) * (best + shift) ** np.arange(-1.0, 6) / p.deriv(2)(best)
        error = np.linalg.norm(gradient - exact) / np.linalg.norm(exact)
        assert (solution.success and error < 1e-2) or shift >= 7
        assert not (solution.success and error > 1e-2)


def test_a_derivative_that_rounding_hides_is_refused():
    """X = S⁻¹ minimises ⟨S, X⟩ − log det X, and the Hessian has the square of its condition."""
    basis = np.linalg.qr(rng(1).normal(size=(3, 3)))[0]

    def f(X, S):
        return jnp.sum(S * X) - 2 * jnp.sum(jnp.log(jnp.diag(jnp.linalg.cholesky(X))))

    def fit(S, X, throw):
        return jaxsdp.solve(f, None, Symmetric(X), S, throw=throw)

    def trace(S, X, throw):
        return jnp.trace(fit(S, X, throw).x)

    mild, severe = (
        [basis * k ** (sign * np.array([0.5, 0, -0.5])) @ basis.T for sign in (1, -1)]
        for k in (1e4, 1e8)
    )
    np.testing.assert_allclose(jax.grad(trace)(*mild, True), -mild[1] @ mild[1], rtol=1e-4)
    solution = fit(*severe, False)
    assert solution.success and np.isnan(jax.grad(trace)(*severe, False)).all()
    with pytest.raises(RuntimeError, match="near a pole"):
        jax.block_until_ready(jax.grad(trace)(*severe, True))
    slope = jax.grad(lambda S: fit(S, severe[1], True).objective)(severe[0])
    np.testing.assert_allclose(slope, severe[1], rtol=1e-4)
    report = jaxsdp.diagnose(f, None, Symmetric(solution.x), solution.dual, severe[0])
    assert report.derivative_digits == 0 and "near a pole" in report.derivative_obstacle


@pytest.mark.parametrize("penalty", [1e8, 1e11, 1e14])
def test_a_huge_penalty_on_a_slack_does_not_hide_the_rest_of_f(penalty):
    def g(x, _):
        return NonNegative(jnp.array([1 + x[2] - x[:2] @ x[:2], x[2]]))

    for start in ([0.3, 0.3, 1], [0.3, 0.3, 0], [0.0, 0, 0]):
        costs = np.array([1, 1, penalty])
        solution = jaxsdp.solve(jnp.dot, g, np.array(start), costs)
        assert solution.objective == pytest.approx(-(2**0.5), rel=1e-6)


@pytest.mark.parametrize("slope", [1e12, 1e14])
def test_a_minimum_very_near_a_pole(slope):
    f, g = lambda x, c: c * x - jnp.log(x), lambda x, _: NonNegative(x)
    assert jaxsdp.solve(f, g, 1.0, slope).objective == pytest.approx(1 + np.log(slope))


@pytest.mark.parametrize("bounds", [(1e-6, 1e6), (1.0, 1e20)])
def test_a_far_bound_does_not_hide_that_a_plant_is_unstable(bounds):
    def g(P, data):
        A, low, high = data
        return P - low * jnp.eye(3), -(A.T @ P + P @ A), high * jnp.eye(3) - P

    for seed in range(8):
        A = rng(seed).normal(size=(3, 3))
        A += (0.1 - np.linalg.eigvals(A).real.max()) * np.eye(3)
        start, data = Symmetric(np.eye(3)), (A, *bounds)
        solution = jaxsdp.solve(lambda P, _: -jnp.trace(P), g, start, data, throw=False)
        assert solution.status_name == "infeasible"


@pytest.mark.parametrize("bound", [1e20, 1e30])
def test_least_squares_whose_only_constant_is_an_idle_bound(bound):
    f = lambda x, data: jnp.sum((data[0] @ x - data[1]) ** 2)  # noqa: E731
    g = lambda x, data: (NonNegative(x), NonNegative(data[2] - x))  # noqa: E731
    for r in map(rng, range(12)):
        A, b = np.vstack([np.full(4, 100), r.normal(size=(6, 4))]), np.r_[100, r.normal(size=6)]
        solution = jaxsdp.solve(f, g, np.zeros(4), (A, b, bound))
        np.testing.assert_allclose(solution.x, scipy.optimize.nnls(A, b)[0], atol=1e-6)


def test_a_small_singular_value_is_not_cut_off_from_a_derivative():
    """The largest P solves a Riccati equation, and its derivative a Lyapunov equation."""

    def g(P, data):
        A, B, q = data
        return jnp.block([[A.T @ P + P @ A + q * jnp.eye(3), P @ B], [B.T @ P, jnp.eye(1)]])

    def trace(q, A, B):
        start = Symmetric(np.eye(3, dtype=np.float32))
        return jnp.trace(jaxsdp.solve(lambda P, _: -jnp.trace(P), g, start, (A, B, q)).x)

    for seed, stiffness in (1, 1e2), (133, 1e2), (8, 1e3):
        r = rng(seed)
        A = np.float32(np.geomspace(1, stiffness, 3)[:, None] * r.normal(size=(3, 3)))
        B = np.float32(r.normal(size=(3, 1)))
        with jax.enable_x64(False):
            slope = jax.grad(trace)(1.0, A, B)
        A, B = np.float64(A), np.float64(B)
        closed = A - B @ B.T @ scipy.linalg.solve_continuous_are(A, B, np.eye(3), np.eye(1))
        exact = scipy.linalg.solve_continuous_lyapunov(closed.T, -np.eye(3))
        assert slope == pytest.approx(np.trace(exact), rel=1e-2)


def test_a_singular_value_that_is_zero_but_for_rounding_is_cut_off():
    """x₀ and x₂ share one column, so the change of least norm moves them together."""

    def g(x, data):
        A, b, ratio = data
        return NonNegative(jnp.c_[A, ratio * A[:, 0]] @ x - b)

    def f(x, data):
        return jnp.sum(g(x, data).value[:2])

    def first(b, A, ratio):
        return jaxsdp.solve(f, g, np.zeros(3), (A, b, ratio), solver=jaxsdp.InteriorPoint()).x[0]

    for r in map(rng, range(100)):
        A, ratio = np.linalg.qr(r.normal(size=(2, 2)))[0][[0, 1, 0]], r.uniform(0.7, 1.4)
        gradient = jax.grad(first)(np.array([0.3, 0.6, -0.7]), A, ratio)
        share = gradient[:2] @ A[:2, 0]
        assert 0 < share < 1
        np.testing.assert_allclose(gradient, np.r_[share * A[:2, 0], 0], atol=1e-6)


def test_a_ground_state_with_an_energy_offset_has_its_derivative_or_none():
    def coherence(H):
        g = lambda rho, _: (rho, Zero(jnp.trace(rho) - 1))  # noqa: E731
        return jaxsdp.solve(inner, g, Symmetric(np.eye(3) / 3), (H,), throw=False).x[0, 1]

    for r in map(rng, range(100)):
        states, change = np.linalg.qr(r.normal(size=(3, 3)))[0], symmetric(1)
        gaps, offset = np.array([10 ** r.uniform(-3, 0), 2]), 10 ** r.uniform(0, 8)
        ground, excited = states[:, 0], states[:, 1:]
        motion = -excited @ (excited.T @ change @ ground / gaps)
        exact = motion[0] * ground[1] + ground[0] * motion[1]
        slope = np.vdot(jax.grad(coherence)(states * (np.r_[0, gaps] + offset) @ states.T), change)
        refused = offset > 1e3 * gaps[0] and np.isnan(slope)
        assert refused or slope == pytest.approx(exact, rel=5e-2)


@pytest.mark.parametrize("unit", [1e-3, 1e-4, 1e-5, 1e-6, 1e-9])
@pytest.mark.parametrize(("x0", "dual0"), [(0.5, None), (1.0, np.eye(3)[0])])
def test_a_gentle_slope_counts_in_an_unknown_that_has_far_to_go(unit, x0, dual0):
    def f(x, unit):
        return -x[0] - 1e-3 * unit * x[1]

    def g(x, unit):
        return NonNegative(jnp.array([1 - x[0], x[0] - 0.1, 1 - unit * x[0] * x[1]]))

    solution = jaxsdp.solve(f, g, np.array([x0, 0]), unit, dual0=dual0)
    np.testing.assert_allclose(solution.x, [1, 1 / unit], rtol=1e-4)


def tilted_trough(x, slope):
    return (x[0] + x[1] - 1) ** 2 + slope * x[0]


def nonnegative_sum(x, slope):
    return NonNegative(x[0] + x[1])


@pytest.mark.parametrize("slope", [1, -0.1, 1e-4, 1e-6])
def test_a_slope_between_repeated_unknowns_is_unbounded(slope):
    solution = jaxsdp.solve(tilted_trough, nonnegative_sum, np.zeros(2), slope, throw=False)
    assert solution.status_name == "unbounded" and solution.feasible


@pytest.mark.parametrize("slope", [1e-7, 3e-8, 1e-8, -1e-8, 3e-9])
def test_no_solution_is_claimed_where_rounding_leaves_f_no_digit(slope):
    """Such a slope is too faint for a proof, and may send the iterates out to 1e28."""
    solution = jaxsdp.solve(tilted_trough, nonnegative_sum, np.zeros(2), slope, throw=False)
    assert solution.status_name not in CLAIMS or np.abs(solution.x).max() < 2


@pytest.mark.parametrize(("slope", "bound"), [(0.1, 1e9), (1e-4, 1e4), (1e-6, 1e6)])
def test_a_far_bound_stops_a_slope_between_repeated_unknowns(slope, bound):
    def g(x, data):
        return NonNegative(jnp.array([x[0] + x[1], x[0] + data[1]]))

    solution = jaxsdp.solve(
        lambda x, data: tilted_trough(x, data[0]), g, np.zeros(2), (slope, bound)
    )
    np.testing.assert_allclose(solution.objective, -slope * bound, rtol=1e-6)
