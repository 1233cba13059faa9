"""Newton matrices that are formed and factored by their structure, against dense ones."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import real_size

import jaxsdp
from jaxsdp import PSD, Hermitian, NonNegative, SecondOrder, Symmetric, Zero
from jaxsdp._linear.bordered import BorderedJacobian
from jaxsdp._linear.jacobian import StoredJacobian
from jaxsdp._linear.matrices import newton_hessian
from jaxsdp._linear.sides import InMultipliers, smaller_side
from jaxsdp._model.frontend import OMITTED
from jaxsdp._model.problem import Scale
from jaxsdp._solve import make_task

RNG = np.random.default_rng(0)


def pencil():
    """A full column beside sparse ones, in a complex block."""
    full = RNG.normal(size=(40, 40))
    return (
        jnp.sum,
        lambda v: v[0] * full + jnp.diag(v[1:41]) + (1 + 2j) * jnp.diag(v[41:] - v[2:41], 1),
        np.zeros(80),
    )


def grid(side=16):
    """Cones of every kind on a mesh, and a Hessian that couples neighbours."""

    def g(x):
        slopes = jnp.stack([2 + x[1:, 1:], x[1:, 1:] - x[:-1, 1:], x[1:, 1:] - x[1:, :-1]], -1)
        corners = jnp.stack([x[::2, ::2], x[1::2, ::2], x[::2, 1::2], x[1::2, 1::2]], -1)
        blocks = np.eye(2) + corners.reshape(-1, 2, 2) ** 2
        return SecondOrder(slopes), PSD(blocks), Zero(x[0] - 1), NonNegative(3 - x[::3])

    return lambda x: jnp.sum((x[2:] - x[:-2]) ** 4), g, np.zeros((side, side))


def linked_blocks():
    """Blocks that are large enough to be held by their terms, in a chain."""
    A = np.eye(12) + np.eye(12, k=1)

    def g(P):
        return PSD(P[1:] - A.T @ P[:-1] - P[:-1] @ A), PSD(P)

    return lambda P: jnp.einsum("kii->", P), g, Symmetric(np.zeros((14, 12, 12)))


def budget():
    """A row that holds every unknown of a chain."""
    f, g, x0 = real_size.steering(12)
    return f, lambda x: (*g(x), Zero(sum(map(jnp.sum, x)) - 1)), x0


def long_cones():
    """Two cones on the whole of a chain. The first has a head that holds every unknown."""

    def g(x):
        heads = jnp.stack([jnp.sum(x), x[0]])[:, None]
        tails = jnp.stack([jnp.diff(x), jnp.sin(x[1:])])
        return SecondOrder(jnp.hstack([heads, tails])), NonNegative(1 - x)

    return jnp.sum, g, np.zeros(700)


def least_norm():
    """A long cone of the unknowns themselves, on the multipliers' side."""
    A = RNG.normal(size=(150, 600)) * (RNG.random((150, 600)) < 0.01)
    return lambda x: x[0], lambda x: (SecondOrder(x), Zero(A @ x - 1)), np.zeros(600)


def separate_pairs():
    """Nothing joins one pair of unknowns to another."""
    return jnp.sum, lambda x: NonNegative(1 - jnp.sum(x**2, axis=1)), np.zeros((501, 2))


def few_rows():
    """A quadratic in three unknowns, one of them free, beside a large Hermitian one."""
    M = RNG.normal(size=(3, 3))

    def g(x):
        W, p, t = x
        return W, NonNegative(p), Zero(jnp.diag(W).real - p[0] - t), W[:2, :2] + p[1] * np.eye(2)

    def f(x):
        return jnp.sum((M @ jnp.append(x[1], x[2])) ** 2) + x[0][0, 1].imag

    return f, g, (Hermitian(np.eye(16)), np.ones(2), 0.0)


# Each with the kinds of table that it must get, and whether its factor is sparse.
PROBLEMS = {
    "steering": (lambda: real_size.steering(12), {"Elements"}, True),
    "grid": (lambda: grid(24), {"Elements"}, True),
    "budget": (budget, {"Elements"}, True),
    "long cones": (long_cones, {"RowTables", "Elements"}, True),
    "least norm": (least_norm, {"RowTables"}, False),
    "separate pairs": (separate_pairs, {"Elements"}, True),
    "linked blocks": (linked_blocks, {"Terms"}, True),
    "truss": (lambda: real_size.truss_vibration(8, 4), {"Terms", "Elements"}, False),
    "material": (lambda: real_size.free_material(6, 3), {"Terms", "Elements"}, False),
    "pencil": (pencil, {"Terms"}, False),
    "power": (lambda: real_size.power_flow(20), {"Terms", "Elements"}, False),
    "few rows": (few_rows, {"Elements"}, False),
    "heat": (lambda: real_size.heat_feedback(7), {"Terms"}, False),
}


def scaled(f, g, x0):
    problem = make_task(f, g, x0, OMITTED, solver=jaxsdp.Auto()).problem
    rows = np.exp(RNG.normal(size=len(problem.cone.equal_values)) / 2)
    units = np.exp(RNG.normal(size=problem.size) / 2), 3.0, jnp.multiply(*problem.cone.rows(rows))
    return problem.scaled(Scale(*map(jnp.asarray, units)))


def assert_close(found, expected, digits=11):
    np.testing.assert_allclose(found, expected, atol=0.1**digits * np.abs(expected).max())


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_matrix_and_its_factor(name):
    build, kinds, is_sparse = PROBLEMS[name]
    problem = scaled(*build())
    assert kinds <= {type(table).__name__ for table in problem.blocks.tables}
    assert (problem.blocks.fronts is not None) == is_sparse
    kind, identity = smaller_side(problem.structure), problem.cone.identity(np.ones(()))
    size, cone = kind.shape(problem.structure)
    slack, dual = identity * RNG.uniform(1, 3, (2, 1)) + RNG.normal(size=(2, len(identity))) / 50
    x, (u, shift) = RNG.normal(size=problem.size), RNG.uniform(1, 2, (2, size))
    values = RNG.uniform(1, 2, len(cone.equal_values))
    ranks = cone.per_member(jnp.max, values, "rank", "rank") == values
    weights = {
        "any": jnp.add(*cone.pairs(values)) ** 2,
        "ones": np.where(cone.equal, 3.0, 1),
        "products": jnp.sqrt(jnp.multiply(*cone.pairs(values))),
    }
    low_rank = jnp.maximum(*cone.pairs(1.0 + ranks))

    @jax.jit
    def pairs():
        model = problem.linearize(x)
        root = kind.curvature(problem, x, 0.0)[0] if problem.structure.curved else None
        side = kind(problem, model, root)
        frame = side.extended(problem.cone.nesterov_todd(slack, dual))
        K = StoredJacobian.of(problem, model).rotated(side, frame, jnp.asarray(True))
        M, vector = jax.jacfwd(lambda u: frame.rotate(side.jvp(u)))(u), weights["any"]
        found = [(K.matrix(), M), (K.jvp(u), M @ u), (K.vjp(vector), vector @ M)]
        for form, own in (*weights.items(), ("any", low_rank)):
            matrix, dense = K.assemble(own, form), M.T * own @ M
            found += [(matrix.product(u), dense @ u)]
            factor = matrix.factor(shift * dense.max())
            dense += jnp.diag(shift * dense.max())
            found += [(factor.inverse(dense @ u), u), (factor.norm(u) ** 2, u @ dense @ u)]
            if name not in ("budget", "long cones"):  # whose pivots are those of a sparse part
                found += [(jnp.log(factor.inertia().pivots).sum(), jnp.linalg.slogdet(dense)[1])]
        if kind is not InMultipliers:
            M, own, v = jnp.column_stack([M, vector]), weights["products"], jnp.append(u, 2)
            dense = M.T * own @ M + M.max() ** 2 * np.eye(size + 1)
            matrix = BorderedJacobian(K, vector).assemble(own).plus_diagonal(M.max() ** 2 + 0 * v)
            factor = matrix.factor()
            found += [(factor.inverse(dense @ v), v), (factor.norm(v) ** 2, v @ dense @ v)]
            found += [(matrix.product(v), dense @ v)]
        if not problem.structure.linear:
            hessian = problem.hessian(x, dual)
            found += [(newton_hessian(problem, hessian) @ x, hessian(x))]
        return found

    for found, expected in pairs():
        assert_close(found, expected, digits=9)
