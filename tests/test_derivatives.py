"""Derivatives of a solution, against closed forms and central differences."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from problems import correlation, feedback, instance, planted, stack, units

import jaxsdp
from jaxsdp import NonNegative, Symmetric, Zero

rng = np.random.default_rng(0)


def central(function, point, direction, step=1e-5):
    ahead, behind = (function(point + sign * step * direction) for sign in (1, -1))
    return jax.tree.map(lambda a, b: (a - b) / (2 * step), ahead, behind)


def outputs(solution):
    return ravel_pytree((solution.x, solution.dual, solution.objective))[0]


def all_cones():
    theta, unravel = ravel_pytree(
        planted.generate((14, 3, 3, 2, 1), 0, degenerate=False, decades=0.3)
    )

    def solve(theta, **options):
        data = jax.tree.map(lambda leaf: leaf.astype(theta.dtype), unravel(theta.astype(float)))
        return jaxsdp.solve(planted.f, planted.g, jnp.zeros(14, theta.dtype), data, **options)

    return solve, theta


def bilinear():
    plants, K = feedback.perturbed_plants(1)
    theta, unravel = ravel_pytree(instance(plants, 0))
    start = feedback.feasible_start(K, instance(plants, 0))

    def solve(theta, **options):
        x0, plant = jax.tree.map(
            lambda leaf: jnp.asarray(leaf, theta.dtype), (start, unravel(theta.astype(float)))
        )
        return jaxsdp.solve(feedback.f, lambda x, _: feedback.g(x, plant), x0, None, **options)

    return solve, theta


@pytest.mark.parametrize("problem", [all_cones, bilinear])
def test_first_and_second_derivatives_in_both_modes(problem):
    """The default solver runs in float32, and Newton steps take its answer on in float64."""
    solve, theta = problem()
    direction = 0.1 * rng.standard_normal(theta.shape)
    weights = rng.standard_normal(jax.eval_shape(lambda: outputs(solve(theta))).shape)

    def loss(theta):
        solution = solve(theta)
        return weights @ outputs(solution), solution

    single, rough = jax.grad(loss, has_aux=True)(theta.astype(np.float32))
    options = {"solver": jaxsdp.SemismoothNewton(), "warm_start": rough, "tol": 1e-12}

    def derivatives(theta):
        def with_gradient(theta):
            value, pull = jax.vjp(lambda theta: outputs(solve(theta, **options)), theta)
            return value, pull(weights)[0]

        return jax.jvp(with_gradient, (theta,), (direction,))

    (_, gradient), (tangent, curvature) = derivatives(theta)
    first, second = central(lambda theta: derivatives(theta)[0], theta, direction)
    np.testing.assert_allclose(tangent, first, atol=1e-6, rtol=1e-6)
    np.testing.assert_allclose(gradient @ direction, weights @ tangent, rtol=1e-8)
    np.testing.assert_allclose(curvature, second, atol=1e-4, rtol=1e-4)
    assert single.dtype == np.float32
    assert np.abs(single - gradient).max() < 1e-2 * np.abs(gradient).max()


def test_repeated_eigenvalues_and_duplicated_equalities():
    def g(X, C):
        return X, Zero(jnp.diag(X) - 1), Zero(2 * jnp.diag(X) - 2)

    def solve(C):
        return jaxsdp.solve(correlation.f, g, Symmetric(C), C, tol=1e-12).x

    C, direction = 1.9 * np.eye(4) - 0.9, correlation.random_matrices(1, 4)[0]
    forward, reverse = jax.jacfwd(solve)(C), jax.jacrev(solve)(C)
    np.testing.assert_allclose(forward, reverse, atol=1e-8)
    expected = central(correlation.reference, C, direction)
    np.testing.assert_allclose(np.tensordot(forward, direction), expected, atol=1e-6)


def clipped(theta, **options):
    return jaxsdp.solve(lambda x: (x - theta) ** 2 / 4, lambda x: NonNegative(x), 1.0, **options)


def test_a_kink_a_failure_and_the_start():
    """One shared factor meets the NaN inside f, and one before the solve."""

    def derivatives(theta, shared):
        def value(theta, shared, before, x0):
            centre = theta * before
            solution = jaxsdp.solve(
                lambda x: (x - centre * shared) ** 2 / 4, NonNegative, x0, throw=False
            )
            return solution.x + solution.objective

        point = theta, shared, shared, 1.0
        return (
            jax.jacfwd(value)(*point),
            jax.grad(value, (0, 1, 2, 3))(*point),
            jax.grad(jax.grad(value))(*point),
        )

    thetas = jnp.array([2.0, -2, 0, jnp.nan])
    forward, reverses, second = jax.vmap(derivatives, (0, None))(thetas, 1.0)
    reverse, shared, before, start = reverses
    np.testing.assert_allclose(forward[jnp.array([0, 1, 3])], [1, -1, 0], atol=1e-7)
    assert 0 < forward[2] < 1
    np.testing.assert_allclose(reverse[:3], forward[:3], atol=1e-9)
    np.testing.assert_allclose(second[:2], [0, 0.5], atol=1e-6)
    assert reverse[3] == 0 and np.all(start == 0)
    np.testing.assert_allclose(shared, [2, 2, 0, 0], atol=1e-7)
    assert np.isnan(before[3]) and np.isfinite(before[:3]).all()


def test_nan_data_leaves_a_shared_gradient_finite():
    """The weight meets a NaN in f in one instance, and in g in another."""

    def loss(weight, data):
        def solve(own):
            def f(x):
                return (x[0] - weight * own[0]) ** 2

            def g(x):
                return Zero(x[1] - weight * own[1])

            return jaxsdp.solve(f, g, jnp.zeros(2), solver=jaxsdp.SemismoothNewton(), throw=False).x

        return jnp.sum(jax.vmap(solve)(data))

    data = jnp.array([[1, 2], [jnp.nan, 1], [1, jnp.nan], [4, 8]])
    of_weight, of_data = jax.grad(loss, (0, 1))(3.0, data)
    assert of_weight == pytest.approx(15)
    np.testing.assert_allclose(of_data, [[3, 3], [0, 0], [0, 0], [3, 3]], atol=1e-7)


def test_a_failure_raises_though_only_its_gradient_is_used():
    def solve(centre):
        return jaxsdp.solve(
            lambda x: (x - centre) ** 2, None, 1.0, solver=jaxsdp.SemismoothNewton()
        ).x

    gradient = jax.jit(jax.grad(solve))
    assert gradient(2.0) == pytest.approx(1)
    with pytest.raises(Exception, match="nonfinite"):
        gradient(np.nan).block_until_ready()


def test_an_inaccurate_solve_has_the_derivative_at_its_point():
    """Newton steps on exp(x) − cx are cut short. At any x, the rule gives 1/exp(x)."""

    def solve(c):
        options = {
            "solver": jaxsdp.SemismoothNewton(),
            "max_steps": 3,
            "tol": 1e-12,
            "throw": False,
        }
        solution = jaxsdp.solve(lambda x: jnp.exp(x) - c * x, None, 1.3, **options)
        return solution.x, solution

    slope, solution = jax.grad(solve, has_aux=True)(3.0)
    assert solution.status_name == "inaccurate"
    assert slope == pytest.approx(np.exp(-solution.x), rel=1e-9) == pytest.approx(1 / 3, rel=1e-4)


def test_an_x_that_is_not_unique_changes_by_the_least_norm():
    A, b = rng.standard_normal((2, 4)), rng.standard_normal(2)

    def solve(b):
        return jaxsdp.solve(lambda x: jnp.sum((A @ x - b) ** 2), None, np.zeros(4)).x

    for found in jax.jacfwd(solve)(b), jax.jacrev(solve)(b):
        np.testing.assert_allclose(found, np.linalg.pinv(A), atol=1e-7)


def projection_and_slope(C, x0, **options):
    """Of the first entry."""

    def entry(C):
        problem = lambda X, C: jnp.sum((X - C) ** 2), lambda X, _: jaxsdp.PSD(X), Symmetric(x0)
        return jaxsdp.solve(*problem, C, **options).x.ravel()[0]

    value, gradient = jax.value_and_grad(entry)(C)
    return float(value), float(gradient.ravel()[0])


@pytest.mark.parametrize(("dtype", "ratio"), [(np.float64, 1e7), (np.float32, 1e3)])
def test_a_small_part_beside_a_large_one_keeps_its_derivative(dtype, ratio):
    C = np.array([[[1, 2], [2, -2]], ratio * np.array([[1.3, 0.2], [0.2, -0.2]])], dtype)
    assert projection_and_slope(C, 0 * C, upcast=False) == pytest.approx((1.6, 0.768), rel=1e-3)


@pytest.mark.parametrize(("dtype", "size"), [(np.float64, 1e-12), (np.float32, 1e-8)])
def test_tiny_data_from_an_ordinary_start(dtype, size):
    C = size * np.array([[1, 2], [2, -2]], dtype)
    value, slope = projection_and_slope(C, np.eye(2, dtype=dtype))
    assert (value / size, slope) == pytest.approx((1.6, 0.768), rel=1e-5)


def test_smoothing_on_a_matrix():
    """On the path X(X − C) = μI, so X = (C + √(C² + 4μ))/2."""

    def path(C):
        values, vectors = np.linalg.eigh(C)
        return vectors * (values + np.sqrt(values**2 + 4 * mu)) / 2 @ vectors.T

    def solve(C):
        return jaxsdp.solve(
            lambda X: correlation.f(X, C), lambda X: X, Symmetric(C), smoothing=mu
        ).x

    mu, (C, direction) = 0.05, correlation.random_matrices(2, 4) - np.eye(4)
    X, change = jax.jvp(solve, (C,), (direction,))
    np.testing.assert_allclose(X, jaxsdp.project_psd(C), atol=1e-7)
    np.testing.assert_allclose(change, central(path, C, direction), atol=1e-7)


@pytest.mark.parametrize("name", ["spread covariance fit", "entropy"])
def test_an_ill_scaled_solution_in_random_units(name):
    sweep = units.sweep(name, 120, "float64", slopes=True, jit=True)
    assert sweep.right.all()
    assert sweep.slope_errors.max() < units.PRECISIONS["float64"].slope_tolerance


@pytest.mark.parametrize("name", ["H∞ norm", "H∞ state feedback", "decay rate"])
def test_a_face_of_solutions_is_no_reason_to_refuse(name):
    """The value is unique, and its Lyapunov matrix is not."""
    errors = units.sweep(name, 16, "float64", slopes=True).slope_errors
    assert errors.max() < units.PRECISIONS["float64"].slope_tolerance


def test_smoothing_differentiates_the_central_path_and_keeps_the_solution():
    """On the path, x(x − θ)/2 = μ."""
    theta, mu = jnp.array([-1.0, 0, 1]), 0.05
    solve = jax.value_and_grad(lambda theta: clipped(theta, smoothing=mu).x)
    x, slope = stack(map(solve, theta))
    np.testing.assert_allclose(x, [0, 0, 1], atol=1e-7)
    np.testing.assert_allclose(slope, (1 + theta / np.sqrt(theta**2 + 8 * mu)) / 2, atol=1e-7)


class Target(eqx.Module):
    centre: jax.Array
    activation: callable
    power: int


def test_scan_checkpoint_a_module_as_args_and_batch_size_one():
    def f(x, target):
        return jnp.sum((x - target.activation(target.centre)) ** target.power)

    @jax.checkpoint
    def step(centre, _):
        x = jaxsdp.solve(
            f,
            lambda x, _: NonNegative(x),
            jnp.ones(2),
            Target(centre, jnp.sin, 2),
            solver=jaxsdp.SemismoothNewton(),
        ).x
        return x - 0.1, None

    def unrolled(centre):
        for _ in range(3):
            centre = jnp.maximum(jnp.sin(centre), 0) - 0.1
        return jnp.sum(centre**2)

    def scanned(centre):
        return jnp.sum(jax.lax.scan(step, centre, length=3)[0] ** 2)

    centre = jnp.array([[1.0, -1]])
    found, expected = (jax.jit(jax.vmap(jax.hessian(loss)))(centre) for loss in (scanned, unrolled))
    np.testing.assert_allclose(found, expected, atol=1e-6)


def test_second_derivatives_survive_a_scan_with_no_checkpoint():
    def by_solve(c):
        solver = jaxsdp.SemismoothNewton(delta=0.0)
        return jaxsdp.solve(lambda x: jnp.exp(x) - c * x, None, 1.0, solver=solver).x + 2

    def by_projection(c):
        return jaxsdp.project_psd(jnp.array([[c, 1], [1, -1]]))[0, 0]

    def scanned(step):
        return lambda c: jax.lax.scan(lambda c, _: (step(c), None), c, length=2)[0]

    for step, plain in ((by_solve, lambda c: jnp.log(c) + 2), (by_projection, by_projection)):
        expected = jax.hessian(lambda c, plain=plain: plain(plain(c)))(3.0)
        np.testing.assert_allclose(jax.jit(jax.hessian(scanned(step)))(3.0), expected, atol=1e-7)


def test_a_solve_inside_the_objective_of_another():
    solver = jaxsdp.SemismoothNewton(delta=0.0)

    def outer(target):
        def f(theta):
            return (clipped(theta, solver=solver).x - target) ** 2 + theta**2

        return jaxsdp.solve(f, None, 2.0, solver=solver).x

    np.testing.assert_allclose(jax.value_and_grad(outer)(3.0), [1.5, 0.5], atol=1e-6)
    assert jax.jit(outer).lower(3.0).out_info.shape == ()


def test_the_default_solver_around_another_solve():
    """The inner solve is max(θ, 0), and f is not convex."""

    def f(theta, args):
        inner = clipped(theta, solver=jaxsdp.SemismoothNewton(delta=0.0)).x
        return (inner**2 - args[0]) ** 2

    def outer(args):
        g = lambda theta, args: NonNegative(jnp.stack([theta - 0.1, args[1] - theta]))  # noqa: E731
        solution = jaxsdp.solve(f, g, 0.5, args, throw=False)
        return solution.x, solution

    run = jax.grad(outer, has_aux=True)
    for args, x, slopes in (
        ([9.0, 5], 3, [1 / 6, 0]),
        ([9.0, 2], 2, [0, 1]),
        ([0.04, 0.3], 0.2, [2.5, 0]),
    ):
        gradient, solution = run(np.array(args))
        assert solution.success and solution.x == pytest.approx(x, rel=1e-7)
        np.testing.assert_allclose(gradient, slopes, atol=1e-6)
    assert run(np.array([9.0, 0]))[1].status_name == "infeasible"


def test_layer_trains_its_objective_and_carries_warm_starts():
    class Objective(eqx.Module):
        offset: jax.Array

        def __call__(self, X, C):
            return correlation.f(X, C + self.offset)

    def step(layer, C, state):
        def loss(layer):
            X, new = layer(C, state)
            return X[0, 1], new

        return eqx.filter_grad(loss, has_aux=True)(layer)

    layer = jaxsdp.Layer(
        Objective(jnp.zeros((4, 4))), correlation.g, Symmetric(jnp.eye(4)), throw=False
    )
    C, direction = correlation.random_matrices(2, 4, seed=3)
    gradient, state = step(layer, C, layer.init(C))
    expected = central(correlation.reference, C, direction)[0, 1]
    assert jnp.sum(gradient.f.offset * direction) == pytest.approx(expected, abs=1e-6)
    assert step(layer, 1.001 * C, state)[1].steps <= 3 and step(layer, C, state)[1].steps == 0
    spoiled = step(layer, C * np.nan, state)[1]
    assert not spoiled.success and step(layer, C, spoiled)[1].steps == state.steps
