"""The parts of the convex core, each against NumPy or against the plain operators."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsdp import PSD, NonNegative, SecondOrder, Symmetric, Zero
from jaxsdp._base.factorizations import solve_lower
from jaxsdp._base.numerics import power_of_two
from jaxsdp._cones.psd import PSDCone
from jaxsdp._jax.chunks import in_chunks
from jaxsdp._jax.device import as_if_on
from jaxsdp._linear import matrix_free, pseudoinverse
from jaxsdp._linear.choice import as_arrays, stabilized_systems
from jaxsdp._linear.dense import DenseJacobian
from jaxsdp._linear.jacobian import StoredJacobian
from jaxsdp._linear.least_norm import least_norm
from jaxsdp._linear.matrices import hessian_matrix
from jaxsdp._linear.sides import InMultipliers, InUnknowns, smaller_side
from jaxsdp._model.frontend import OMITTED, build_problem
from jaxsdp._model.problem import Scale

N = 12
RNG = np.random.default_rng(0)
FULL = RNG.normal(size=(N, N))


def in_a_pencil(x):
    """One full column, a stack of sparse blocks, sparse bounds, and a block that is an unknown."""
    v, P = x
    stack = jnp.stack([jnp.diag(v[1:7]), jnp.diag(v[7:12], 1)])
    bounds = NonNegative(v[1:] - 2 * v[:-1]), Zero(v[3] + P[0, 1]), SecondOrder(v[:4])
    return v[0] * FULL + jnp.diag(v[1:]), PSD(stack), 1 - P, *bounds


def with_few_rows(x):
    """A free unknown, and unknowns that are in two cones, one of them negated."""
    t, X, s = x
    rows = Zero(jnp.diag(X) + t), NonNegative(jnp.sum(FULL * X) - s[0]), X[:2, :2] + t
    return *rows, 1 - X, NonNegative(s)


PROBLEMS = {
    InUnknowns: (in_a_pencil, (np.zeros(N + 1), Symmetric(np.eye(3)))),
    InMultipliers: (with_few_rows, (np.zeros(()), Symmetric(np.eye(N)), np.zeros(3))),
}


def scaled_problem(side):
    g, x0 = PROBLEMS[side]
    problem, _ = build_problem(lambda x: jnp.sum(x[1]), g, x0, OMITTED)
    assert smaller_side(problem.structure) is side
    rows = np.exp(RNG.normal(size=len(problem.cone.equal_values)))
    g_units = jnp.multiply(*problem.cone.rows(rows))
    return problem.scaled(Scale(np.exp(RNG.normal(size=problem.size)), jnp.asarray(3.0), g_units))


@pytest.mark.parametrize("kind", PROBLEMS)
def test_the_constant_jacobian_is_the_map_of_its_side(kind):
    problem = scaled_problem(kind)
    (size, cone), identity = kind.shape(problem.structure), problem.cone.identity(np.ones(()))
    slack, dual = identity * RNG.uniform(1, 3, (2, 1)) + RNG.normal(size=(2, len(identity))) / 20
    u, vector = RNG.normal(size=size), RNG.uniform(1, 2, cone.dimension)

    @jax.jit
    def both():
        side = kind(problem, problem.linearize(jnp.zeros(problem.size)))
        frame = side.extended(problem.cone.nesterov_todd(slack, dual))
        K = StoredJacobian.of(problem).rotated(side, frame)
        M = jax.jacfwd(lambda u: frame.rotate(side.jvp(u)))(u)
        ones = np.where(cone.equal, vector, 1)
        found = K.matrix(), K.jvp(u), K.vjp(vector), side.vjp(frame.unrotate(vector))
        found += K.gram(vector), K.gram(ones, "ones")
        return found, (M, M @ u, vector @ M, vector @ M, M.T * vector @ M, M.T * ones @ M)

    for found, expected in zip(*both(), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-11 * np.abs(expected).max())


@pytest.mark.parametrize("kind", PROBLEMS)
def test_a_problem_as_arrays_has_the_derivatives_of_its_functions(kind, monkeypatch):
    monkeypatch.setattr("jaxsdp._linear.choice._MOST_COEFFICIENTS", np.inf)
    g, x0 = PROBLEMS[kind]
    problem, _ = build_problem(lambda x: jnp.sum(x[1] @ x[1]), g, x0, OMITTED)
    problem = problem.scaled(scaled_problem(kind).scale)
    (x, v), z = RNG.normal(size=(2, problem.size)), RNG.normal(size=problem.cone.dimension)

    def products(problem):
        model = problem.linearize(x)
        return model.jvp(v), model.vjp(z), model.raw_jvp(v), problem.hessian(x, z)(v)

    arrays = jax.jit(as_arrays)(problem)
    assert arrays.coefficients.hessian is not None
    for found, expected in zip(*map(jax.jit(products), (arrays, problem)), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-13 * np.abs(expected).max())


@pytest.mark.parametrize("kind", PROBLEMS)
def test_each_side_gives_the_pseudoinverse(kind):
    """With most constraints inactive, x is far from unique, and the system has no solution."""
    problem = scaled_problem(kind)
    size, entries = problem.size, problem.cone.dimension
    G = RNG.normal(size=entries) + 2 * problem.cone.identity(np.ones(()))
    target = RNG.normal(size=size + entries)

    @jax.jit
    def solved():
        frame, point = problem.cone.decompose(G), (jnp.zeros(size), jnp.zeros(entries))
        system = stabilized_systems(problem, "auto")(
            problem, point, frame, frame.slopes(), 1e-7, 1e-7
        )
        matrix = jax.jacfwd(lambda w: jnp.concatenate(system.apply(w[:size], w[size:])))(target)
        return matrix, least_norm(system, 0.0, jnp.asarray(True), jnp.asarray(target))

    matrix, solution = solved()
    expected = np.linalg.pinv(matrix, 1e-12) @ target
    assert np.linalg.norm(matrix @ expected - target) > 0.1
    np.testing.assert_allclose(matrix @ solution, matrix @ expected, atol=1e-7)
    assert np.linalg.norm(solution) < 2 * np.linalg.norm(expected)


@pytest.mark.parametrize("largest_dense", [0, 100])
def test_the_stronger_method_resolves_what_the_stabiliser_hides(largest_dense, monkeypatch):
    """Eigenvalues of both signs down to 1e-10, and a target with a part in the null space."""
    settings = pseudoinverse._Settings(largest_dense=largest_dense)
    monkeypatch.setattr(pseudoinverse, "_SETTINGS", settings)
    values = np.append(np.geomspace(1e-10, 1, 37) * (-1) ** np.arange(37), np.zeros(3))
    basis, weights = np.linalg.qr(RNG.normal(size=(40, 40)))[0], RNG.uniform(1, 2, 40)
    matrix, stabilized = (
        basis * own @ basis.T for own in (values, 1 / (values + np.copysign(1e-7, values)))
    )
    solution = pseudoinverse.pseudoinverse(
        lambda v: matrix @ v, lambda v: stabilized @ v, jnp.asarray(basis @ weights), 1e-13, 1e-11
    )
    expected = basis @ np.append(weights[:37] / values[:37], np.zeros(3))
    assert np.linalg.norm(solution - expected) < 1e-3 * np.linalg.norm(expected)


def test_a_repeated_row_does_not_hide_a_small_singular_value():
    matrix = jnp.array([[1.0, 1, 0], [1, 1, 0], [0, 0, 1e-10]])
    solution = pseudoinverse.pseudoinverse(
        lambda v: matrix @ v, lambda v: v, jnp.ones(3), 1e-8, 1e-11, regular=True
    )
    np.testing.assert_allclose(solution, [0.5, 0.5, 1e10], rtol=1e-9)


def test_an_iteration_that_fails_gives_nan(monkeypatch):
    settings = pseudoinverse._Settings(largest_dense=0, iterations=10)
    monkeypatch.setattr(pseudoinverse, "_SETTINGS", settings)
    values = np.geomspace(1e-8, 1, 50)
    solution = pseudoinverse.pseudoinverse(
        lambda v: values * v, lambda v: v, jnp.ones(50), 0.0, 1e-11
    )
    assert np.isnan(solution).all()


@pytest.mark.parametrize("crowded", [False, True])
def test_the_preconditioner_of_a_projection_leaves_nothing_to_iterate_on(crowded, monkeypatch):
    """Its other constraints pick one entry of each cone, or many."""

    def g(x):
        X, s, v, t = x
        rows = (
            Zero(X[0, 1:] - 2 * s[1] + v[2] + t),
            NonNegative(jnp.trace(X) if crowded else X[2, 2]),
        )
        return *rows, -X, NonNegative(s), SecondOrder(v)

    x0 = Symmetric(np.eye(4)), np.zeros(2), np.zeros(3), np.zeros(())
    problem, _ = build_problem(lambda x: sum(jnp.sum(own**2) for own in x), g, x0, OMITTED)
    problem = problem.scaled(
        Scale(jnp.full(problem.size, 2.0), jnp.asarray(3.0), np.full(problem.cone.dimension, 0.5))
    )
    a, (G, b) = RNG.normal(size=problem.size), RNG.normal(size=(2, problem.cone.dimension))
    monkeypatch.setattr(matrix_free, "_MAX_PRODUCTS", 0)

    def solved(linear):
        frame = problem.cone.decompose(G)
        systems = stabilized_systems(problem, linear)
        return systems(problem, (0 * a, 0 * G), frame, frame.slopes(), 1e-3, 1e-3).solve(a, b, 0.0)[
            0
        ]

    found, expected = jax.jit(lambda: (solved("matrix_free"), solved("dense")))()
    np.testing.assert_allclose(found, expected, atol=1e-9)


@pytest.mark.parametrize(
    "f",
    [
        lambda W: jnp.log(jnp.linalg.cholesky(W).diagonal()).sum(),
        lambda W: jnp.linalg.slogdet(W)[1] + jnp.linalg.inv(W)[0, 1],
    ],
    ids=["cholesky", "lu"],
)
def test_a_hessian_by_inverted_factors(f):
    problem, x = build_problem(f, None, Symmetric(FULL[:4] @ FULL[:4].T), OMITTED)
    found = jax.jit(lambda x: hessian_matrix(problem, problem.hessian(x, None)))(x)
    expected = jax.jit(jax.hessian(lambda x: problem.evaluate(x)[0]))(x)
    np.testing.assert_allclose(found, expected, atol=1e-13)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_powers_of_two_are_exact_and_stay_in_range(dtype):
    found = power_of_two(jnp.array([-np.inf, -100.4, 0, 2.6, np.inf], dtype))
    kind = np.finfo(dtype)
    assert found.tolist() == [kind.tiny, 2.0**-100, 1, 8, 2.0 ** (kind.maxexp - 1)]


@pytest.mark.parametrize("platform", ["cpu", "cuda"])
@pytest.mark.parametrize("size", [2, 7, 40])
def test_inverse_steps_bound_the_spectrum_closely(size, platform):
    cone, M = PSDCone(size), RNG.normal(size=(60, 2, size, size)) / size**0.5
    M = (M + M.mT) * np.geomspace(0.01, 100, len(M))[:, None, None, None]
    M[0], M[1] = -np.eye(size), np.diag(np.arange(size) - 3.0)
    values = np.linalg.eigvalsh(M)
    with as_if_on(platform):
        found = jax.jit(jax.vmap(lambda M: cone.inverse_steps(cone.pack(M))))(M)
    for depth, true in zip(found, (-values.min((1, 2)), 1 + values.max((1, 2))), strict=True):
        assert np.all(depth >= true * (1 - 1e-12)) and np.all(depth <= 1.5 * np.maximum(true, 1))


@pytest.mark.parametrize("transposed", [False, True])
def test_a_triangular_solve_in_blocks(transposed):
    lower, B = np.tril(RNG.normal(size=(2, 37, 37))) + 9 * np.eye(37), RNG.normal(size=(2, 37, 37))
    solution = solve_lower(jnp.asarray(lower), jnp.asarray(B), transposed)
    np.testing.assert_allclose((lower.mT if transposed else lower) @ solution, B, atol=1e-12)


def test_chunks_update_those_that_need_it_and_hardly_any_others():
    updated = []

    def one(kind, factor, x):
        def update(x):
            jax.debug.callback(updated.append, x)
            return factor * x + 1

        return in_chunks(kind > 0, update, x, 4)

    kinds, (factors, x) = RNG.permutation([0] * 31 + [1, 2, 3] * 3), RNG.normal(size=(2, 40))
    expected = np.where(kinds, factors * x + 1, x)
    np.testing.assert_allclose(jax.jit(jax.vmap(one))(kinds, factors, x), expected)
    jax.effects_barrier()
    assert len(updated) == 12 and set(map(float, updated)) == set(x[kinds > 0])
    nested = jax.vmap(jax.vmap(one))(*(array.reshape(2, 20) for array in (kinds, factors, x)))
    np.testing.assert_allclose(nested.ravel(), expected)
    assert one(0, 2.0, 1.0) == 1 and one(5, 2.0, 1.0) == 3


def test_an_improved_factor_is_as_good_as_a_qr_decomposition():
    """The Gram matrix itself has the condition number 1e22."""
    U, V = (np.linalg.qr(RNG.normal(size=(count, 20)))[0] for count in (90, 20))
    rows = jnp.asarray(U * np.geomspace(1, 1e-11, 20) @ V)
    matrix = DenseJacobian(rows.T).assemble(jnp.ones(90))
    lower = matrix.accurate_factor(matrix.semidefinite_factor(), jnp.zeros(20)).lower
    np.testing.assert_allclose(np.linalg.svdvals(np.linalg.solve(lower, rows.T)), 1, rtol=1e-3)
