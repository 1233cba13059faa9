"""Every solver, dense and matrix-free, on all four cones under `jit`, `vmap` and `grad`."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import correlation, planted, stack

import jaxsdp
from jaxsdp._driver.entry import run_task
from jaxsdp._solve import make_solution, make_task

SOLVERS = [jaxsdp.InteriorPoint(linear="dense"), jaxsdp.Auto(linear="matrix_free")] + [
    solver(linear=linear)
    for solver in (
        jaxsdp.StratifiedGaussNewton,
        jaxsdp.SemismoothNewton,
        jaxsdp.StabilizedSQSDP,
        jaxsdp.AugmentedLagrangian,
    )
    for linear in ("dense", "matrix_free")
]
# With loose inner solves, the last digit of the start changes how long full Newton steps wander.
SOLVERS.append(jaxsdp.SemismoothNewton(linear="matrix_free", eta=1e-8))
COMPILED = [SOLVERS[index] for index in (0, 1, 2, 6, 9, 10)]  # each class, and each way three times
WEIGHTS = np.arange(1.0, 15)


def task(solver, solution, data):
    is_global = isinstance(solver, jaxsdp.Auto | jaxsdp.InteriorPoint | jaxsdp.AugmentedLagrangian)
    start = jnp.zeros_like(solution) if is_global else jax.lax.stop_gradient(solution) + 0.01
    return make_task(planted.f, planted.g, start, data | {"solution": solution}, solver=solver)


def derivative(linear):
    """The second half of `solve`, which is the same for every solver."""
    solver = jaxsdp.Auto(linear=linear)

    def loss(solution, data, outcome):
        found = make_solution(solver, task(solver, solution, data).problem, outcome, None, True)
        return WEIGHTS @ found.x, found

    return jax.vmap(jax.grad(loss, has_aux=True))


@pytest.mark.default_flags
def test_the_solution_and_the_gradient_of_each_solver_compiled_and_interpreted():
    """Moving the planted solution moves x by just as much. One program shares their kernels."""
    shape = 14, 3, 3, 2, 1
    data = stack(
        [planted.generate(shape, seed, degenerate=False, decades=0.5) for seed in range(3)]
    )

    def run(solvers, data):
        return [run_task(solver, task(solver, data["solution"], data)) for solver in solvers]

    steps = []
    for solvers, transform in (SOLVERS, lambda function: function), (COMPILED, jax.jit):
        derivatives = {own: transform(derivative(own)) for own in ("dense", "matrix_free")}
        outcomes = transform(jax.vmap(functools.partial(run, solvers)))(data)
        steps.append([outcomes[solvers.index(solver)].steps for solver in COMPILED])
        for solver, outcome in zip(solvers, outcomes, strict=True):
            gradient, found = derivatives[solver._linear()](data["solution"], data, outcome)
            assert found.success.all(), solver
            np.testing.assert_allclose(found.x, data["solution"], atol=1e-6, err_msg=str(solver))
            np.testing.assert_allclose(gradient, [WEIGHTS] * 3, atol=1e-6, err_msg=str(solver))
    np.testing.assert_allclose(*steps, atol=1)  # rounding may decide whether a last step is needed


@pytest.mark.default_flags
def test_each_kind_of_derivative_compiled_and_interpreted():
    """On the Hermitian cone. The nearest PSD matrix to C(t) has the trace λ = √(1 + t²)."""

    def trace(t, smoothing=None):
        C = jnp.array([[1, 1j * t], [-1j * t, -1]])
        found = jaxsdp.solve(
            lambda X: jnp.sum(jnp.abs(X - C) ** 2) / 2,
            lambda X: X,
            jaxsdp.Hermitian(np.eye(2)),
            solver=jaxsdp.SemismoothNewton(),
            smoothing=smoothing,
        )
        return jnp.trace(found.x).real, found.objective

    def derivatives(t):
        reverse, second = jax.jvp(jax.grad(lambda t: trace(t)[0]), (t,), (1.0,))
        smoothed = jax.jvp(lambda t: trace(t, 0.25), (t,), (1.0,))[1][0]
        return reverse, second, *jax.jvp(trace, (t,), (1.0,))[1], smoothed

    # On the central path, the trace is √(λ² + 4μ).
    t, size = 0.75, 1.25
    expected = t / size, 1 / size**3, t / size, t, t / np.hypot(size, 1)
    np.testing.assert_allclose(derivatives(t), expected, rtol=1e-6)
    np.testing.assert_allclose(jax.jit(derivatives)(t), expected, rtol=1e-6)


def test_matrix_free_memory_is_of_the_order_of_the_unknowns():
    size = 120
    C = correlation.random_matrices(1, size)[0]
    loss = jax.value_and_grad(
        lambda C: ((s := correlation.solve(C)).objective + s.x[0, 1], s), has_aux=True
    )
    program = jax.jit(loss).lower(C).compile()
    assert program.memory_analysis().temp_size_in_bytes < 300 * 8 * size**2
    (_, solution), gradient = program(C)
    X = solution.x
    assert solution.steps <= 6  # Newton's: the augmented Lagrangian takes nine
    np.testing.assert_allclose(X, correlation.reference(C), atol=1e-7)
    direction = correlation.random_matrices(1, size, seed=1)[0]
    ahead, behind = (correlation.reference(C + step * direction)[0, 1] for step in (1e-5, -1e-5))
    expected = (ahead - behind) / 2e-5 + jnp.sum((C - X) * direction)
    assert jnp.sum(gradient * direction) == pytest.approx(float(expected), abs=1e-6)


@pytest.mark.parametrize("rank", [5, 50, 95])
def test_products_are_exact_at_low_and_high_rank(rank):
    rng = np.random.default_rng(rank)
    basis = np.linalg.qr(rng.standard_normal((100, 100)))[0]
    values = rng.uniform(0.5, 2, 100) * np.where(np.arange(100) < rank, 1, -1)
    C = basis * values @ basis.T
    solution = jaxsdp.solve(correlation.f, lambda X, C: X, jaxsdp.Symmetric(C), C)
    np.testing.assert_allclose(solution.x, basis * np.maximum(values, 0) @ basis.T, atol=1e-7)
    assert solution.steps <= 4


def test_a_large_sparse_linear_problem():
    """The max-cut relaxation of an odd cycle has the value n(1 + cos(π/n))/2."""
    size = 61
    cycle = np.roll(np.eye(size), 1, axis=0)
    laplacian = 2 * np.eye(size) - cycle - cycle.T
    solution = jaxsdp.solve(
        jnp.sum,
        lambda y: jnp.diag(y) - laplacian / 4,
        np.zeros(size),
        solver=jaxsdp.InteriorPoint(),
    )
    assert solution.objective == pytest.approx(size * (1 + np.cos(np.pi / size)) / 2, rel=1e-7)
    assert solution.steps <= 20
