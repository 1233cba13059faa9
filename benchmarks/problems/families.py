"""Convex and control problems with independent answers, stated in random units.

A family's `draw(rng)` gives its data and its optimal value, which comes from a closed form, a
matrix equation or a planted solution, and never from a conic solver.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

import jaxsdp
from jaxsdp import PSD, NonNegative, Symmetric, Zero

N = 4
EYE = np.eye(N)


class Family(NamedTuple):
    draw: Callable
    f: Callable
    g: Callable  # returns a tuple of wrapped constraints
    x0: tuple[Any, ...]


def _decades(rng, count):
    return 10 ** rng.uniform(-count, count)


def _storable(array):
    """Rounded to float32. An answer that is sensitive to that must come from the rounded data."""
    return np.float32(array).astype(float)


def _complementary(rng, rank):
    """X and Z, both PSD, with XZ = 0 and X of this rank."""
    basis, values = np.linalg.qr(rng.normal(size=(N, N)))[0], rng.uniform(0.5, 2, N)
    kept = np.arange(N) < rank
    return basis * (values * kept) @ basis.T, basis * (values * ~kept) @ basis.T


def _planted_correlation(rng):
    """A correlation matrix, and a gradient that makes it optimal."""
    X, Z = _complementary(rng, 2)
    d = np.sqrt(np.diag(X))
    return X / np.outer(d, d), Z * np.outer(d, d) + np.diag(rng.normal(size=N))


def _unit_diagonal(x, data):
    return PSD(x[0]), Zero(jnp.diag(x[0]) - 1)


def _weighted(rng, spread):
    (X, gradient), W = _planted_correlation(rng), 1 + spread * rng.uniform(-1, 1, (N, N))
    W = (W + W.T) / 2
    return (X - gradient / W**2, W), np.sum((gradient / W) ** 2) / 2


def _distance(x, data):
    return jnp.sum((data[1] * (x[0] - data[0])) ** 2) / 2


def _max_cut(rng):
    X, C = _planted_correlation(rng)
    return C, np.sum(C * X)


def _rotations(rng):
    """Two rotations of the plane: the optimum is minus twice the nuclear norm."""
    M = rng.normal(size=(2, 2))
    return np.block([[0 * M, M], [M.T, 0 * M]]), -2 * np.linalg.norm(M, "nuc")


def _identity_blocks(x, data):
    return PSD(x[0]), Zero((x[0] - jnp.eye(N))[np.triu(np.kron(np.eye(2), np.ones((2, 2)))) > 0])


def _tomography(rng):
    V, (X, Z) = rng.normal(size=(3 * N, N)), _complementary(rng, 2)
    X, outer = X / np.trace(X), np.einsum("ki,kj->ijk", V, V).reshape(N * N, -1)
    errors = np.linalg.lstsq(2 * outer, (Z + rng.normal() * EYE).ravel())[0]
    return (V, np.sum(V @ X * V, 1) - errors), errors @ errors


def _log_det(X):
    return 2 * jnp.sum(jnp.log(jnp.diag(jnp.linalg.cholesky(X))))


def _covariance(rng):
    Y = rng.normal(size=(5 * N, N)) @ (EYE + 0.4 * rng.normal(size=(N, N))) * _decades(rng, 1)
    return Y.T @ Y / len(Y)


def _covariance_fit(rng):
    S = _covariance(rng)
    return S, N + np.linalg.slogdet(S)[1]


def _graphical_lasso(rng):
    """Every entry of the planted W is at the bound that the sign of W⁻¹ asks for."""
    W = _covariance(rng)
    width = 0.1 * np.mean(np.diag(W))
    return (W - width * np.sign(np.linalg.inv(W)), width), -np.linalg.slogdet(W)[1]


def _box(x, data):
    return PSD(x[0]), NonNegative(data[1] - x[0] + data[0]), NonNegative(data[1] + x[0] - data[0])


def _plant(rng, abscissa=-0.3):
    """A, B and C of a plant that is up to a hundred times faster or slower than usual."""
    A, speed = rng.normal(size=(N, N)) / N**0.5, _decades(rng, 2)
    A += (abscissa - np.linalg.eigvals(A).real.max()) * EYE
    return speed * A, speed * rng.normal(size=(N, 2)), rng.normal(size=(2, N))


def _lyapunov(rng):
    A = _plant(rng)[0]
    return A, np.trace(scipy.linalg.solve_continuous_lyapunov(A.T, -EYE))


def _least(holds):
    """The least level that passes a monotone test, by bisection."""
    low, high = 1e-9, 1e9
    for _ in range(50):
        middle = np.sqrt(low * high)
        low, high = (low, middle) if holds(middle) else (middle, high)
    return high


def _has_riccati_solution(A, R, Q):
    """Whether AᵀP + PA + PRP + Q = 0 has a stabilising solution P ⪰ 0."""
    balance = np.sqrt(np.linalg.norm(R) / np.linalg.norm(Q))
    H = np.block([[A, R / balance], [-Q * balance, -A.T]])
    values, vectors = np.linalg.eig(H)
    if np.abs(values.real).min() < 1e-9 * np.abs(values).max():
        return False
    top, bottom = np.split(vectors[:, values.real < 0], 2)
    spectrum = np.linalg.eigvalsh(np.linalg.solve(top.T, bottom.T).real)
    return spectrum[0] > -1e-9 * abs(spectrum[-1])


def _hinf_norm(rng):
    A, B, C = _plant(rng)
    return (A, B, C), _least(lambda level: _has_riccati_solution(A, B @ B.T / level**2, C.T @ C))


def _bounded_real(M, B, C, level):
    inputs, outputs = B.shape[1], len(C)
    zero = jnp.zeros((outputs, inputs), M.dtype)
    low = [
        [B.T, -level * np.eye(inputs, dtype=M.dtype), zero.T],
        [C, zero, -level * np.eye(outputs, dtype=M.dtype)],
    ]
    return PSD(-jnp.block([[M + M.T, B, C.T], *low]))


def _hinf_norm_constraints(x, plant):
    (P, level), (A, B, C) = x, plant
    return PSD(P), _bounded_real(P @ A, P @ B, C, level)


def _hinf_feedback(rng):
    A, B, C = _plant(rng)
    holds = lambda level: _has_riccati_solution(A, EYE / level**2 - B @ B.T, C.T @ C)  # noqa: E731
    return (A, B, C), _least(holds)


def _hinf_feedback_constraints(x, plant):
    (X, Y, level), (A, B, C) = x, plant
    return PSD(X), _bounded_real(
        A @ X + B @ Y, jnp.eye(N, dtype=X.dtype), jnp.vstack([C @ X, Y]), level
    )


def _h2_feedback(rng):
    A, B, _ = _plant(rng, abscissa=0.3)
    return (A, B), np.trace(scipy.linalg.solve_continuous_are(A, B, EYE, np.eye(2)))


def _h2_constraints(x, plant):
    (X, Y, W), M = x, plant[0] @ x[0] + plant[1] @ x[1]
    return PSD(-(M + M.T + jnp.eye(N))), PSD(jnp.block([[W, Y], [Y.T, X]]))


def _lipschitz(rng):
    """With orthogonal rows in, and orthogonal columns out, the bound is that of the best neuron."""
    a, b = _decades(rng, 1) * rng.uniform(0.3, 2, (2, N))
    first, second = np.linalg.qr(rng.normal(size=(2, N, N)))[0]
    return (a[:, None] * first, second * b), np.max(a * b) ** 2


def _lipschitz_constraints(x, W):
    (bound, slopes), T = x, jnp.diag(x[1])
    rows = [[bound * jnp.eye(N), -W[0].T @ T], [-T @ W[0], 2 * T - W[1].T @ W[1]]]
    return NonNegative(slopes), PSD(jnp.block(rows))


def _sextic(rng):
    """A polynomial of one variable, whose minimum both relaxations give exactly."""
    p = np.polynomial.Polynomial([*rng.normal(size=6), 1])
    p = p(np.polynomial.Polynomial([rng.normal(), _decades(rng, 0.5)]))
    p = np.polynomial.Polynomial(_storable(p.coef))
    roots = p.deriv().roots()
    return p.coef, np.min(p(roots.real))


_DEGREES = np.add.outer(np.arange(N), np.arange(N))


def _sum_of_squares(x, p):
    coefficients = jnp.zeros(len(p), p.dtype).at[_DEGREES].add(x[0])
    return PSD(x[0]), Zero(coefficients.at[0].add(x[1]) - p)


def _negated(draw):
    def negated(rng):
        data, value = draw(rng)
        return data, -value

    return negated


def _triangle(rng):
    """Steiner's ellipse, for a triangle up to thirty times its size from the origin."""
    points = _storable(_decades(rng, 1) * (rng.normal(size=(3, 2)) + 10 ** rng.uniform(-1, 1.5)))
    return points, np.linalg.slogdet(2 * np.cov(points.T, bias=True))[1]


def _ellipse(x, points):
    Z, z, s = x
    inside = 1 - (jnp.sum(points @ Z * points, 1) - 2 * points @ z + s)
    return (
        PSD(Z),
        PSD(jnp.block([[s.reshape(1, 1), z[None]], [z[:, None], Z]])),
        NonNegative(inside),
    )


def _decay(rng):
    poles = _decades(rng, 2) * 10 ** rng.uniform(0, 2, N)
    basis = EYE + 0.2 * rng.normal(size=(N, N))
    return -basis * poles @ np.linalg.inv(basis), -poles.min()


def _decay_constraints(x, A):
    return PSD(x[0] - jnp.eye(N)), PSD(-(A.T @ x[0] + x[0] @ A + 2 * x[1] * x[0]))


def _inner(x, C):
    return jnp.sum(C * x[0])


def _last(x, data):
    return x[-1]


MATRIX, ONE = Symmetric(EYE), np.ones(())
FAMILIES = {
    "correlation": Family(lambda rng: _weighted(rng, 0), _distance, _unit_diagonal, (MATRIX,)),
    "weighted": Family(lambda rng: _weighted(rng, 0.9), _distance, _unit_diagonal, (MATRIX,)),
    "max-cut": Family(_max_cut, _inner, _unit_diagonal, (MATRIX,)),
    "rotations": Family(_rotations, _inner, _identity_blocks, (MATRIX,)),
    "tomography": Family(
        _tomography,
        lambda x, data: jnp.sum((jnp.sum(data[0] @ x[0] * data[0], 1) - data[1]) ** 2),
        lambda x, data: (PSD(x[0]), Zero(jnp.trace(x[0]) - 1)),
        (MATRIX,),
    ),
    "graphical lasso": Family(_graphical_lasso, lambda x, _: -_log_det(x[0]), _box, (MATRIX,)),
    "covariance fit": Family(
        _covariance_fit,
        lambda x, S: _inner(x, S) - _log_det(x[0]),
        lambda x, _: (PSD(x[0]),),
        (MATRIX,),
    ),
    "Lyapunov": Family(
        _lyapunov,
        lambda x, _: jnp.trace(x[0]),
        lambda x, A: (PSD(-(A.T @ x[0] + x[0] @ A + jnp.eye(N))),),
        (MATRIX,),
    ),
    "H∞ norm": Family(_hinf_norm, _last, _hinf_norm_constraints, (MATRIX, ONE)),
    "H∞ state feedback": Family(
        _hinf_feedback, _last, _hinf_feedback_constraints, (MATRIX, np.zeros((2, N)), ONE)
    ),
    "H2 state feedback": Family(
        _h2_feedback,
        lambda x, _: jnp.trace(x[0]) + jnp.trace(x[2]),
        _h2_constraints,
        (MATRIX, np.zeros((2, N)), Symmetric(np.eye(2))),
    ),
    "Lipschitz bound": Family(
        _lipschitz, lambda x, _: x[0], _lipschitz_constraints, (ONE, np.ones(N))
    ),
    "moments": Family(
        _sextic,
        lambda x, p: p[0] + p[1:] @ x[0],
        lambda x, _: (PSD(jnp.pad(x[0], (1, 0), constant_values=1)[_DEGREES]),),
        (np.zeros(6),),
    ),
    "sum of squares": Family(
        _negated(_sextic), lambda x, _: -x[1], _sum_of_squares, (MATRIX, 0 * ONE)
    ),
    "ellipse": Family(
        _triangle,
        lambda x, _: -_log_det(x[0]),
        _ellipse,
        (Symmetric(np.eye(2)), np.zeros(2), 0 * ONE),
    ),
    "decay rate": Family(_decay, lambda x, _: -x[1], _decay_constraints, (MATRIX, 0 * ONE)),
}


def _pencil(rng, count=3):
    F = rng.normal(size=(count + 1, N, N))
    return F + F.mT


def _no_solution(rng):
    """Some Z ≻ 0 is orthogonal to every coefficient, and has ⟨Z, F₀⟩ < 0."""
    F, Z = _pencil(rng), sum(_complementary(rng, 2))
    excess = np.tensordot(F, Z) + np.eye(1, len(F))[0] * rng.uniform(0.5, 2)
    return (F - excess[:, None, None] * Z / np.sum(Z**2), rng.normal(size=3)), np.nan


def _ray(rng):
    """Zero is feasible, and f falls along a direction d with Σ dᵢFᵢ ≻ 0."""
    F, (c, d) = _pencil(rng), rng.normal(size=(2, 3))
    F[0] = sum(_complementary(rng, 2))
    F[1:] += d[:, None, None] * (sum(_complementary(rng, 2)) - np.tensordot(d, F[1:], 1)) / (d @ d)
    return F, c - d * (c @ d + 1) / (d @ d), d


def _with_ray(rng):
    return _ray(rng)[:2], np.nan


def _with_flat_ray(rng):
    """The same, with a term that does not change along the ray."""
    (F, c, d), a = _ray(rng), rng.normal(size=3)
    return (F, c, a - d * (a @ d) / (d @ d)), np.nan


def _in_pencil(x, data):
    return (PSD(data[0][0] + jnp.tensordot(x[0], data[0][1:], 1)),)


def _stability(x, A):
    return PSD(x[0] - jnp.eye(N)), PSD(-(A.T @ x[0] + x[0] @ A + jnp.eye(N)))


def _too_correlated(x, entry):
    return *_unit_diagonal(x, None), NonNegative(x[0][0, 1] - entry)


def _linear(x, data):
    return data[1] @ x[0]


VECTOR = (np.zeros(3),)
# Each name starts with the right status.
HOPELESS = {
    "infeasible LMI": Family(_no_solution, _linear, _in_pencil, VECTOR),
    "infeasible projection": Family(
        _no_solution, lambda x, data: jnp.sum((x[0] - data[1]) ** 2), _in_pencil, VECTOR
    ),
    "infeasible stability test": Family(
        lambda rng: (_plant(rng, abscissa=0.5)[0], np.nan), lambda x, _: 0.0, _stability, (MATRIX,)
    ),
    "infeasible correlation": Family(
        lambda rng: (rng.uniform(1.1, 3), np.nan),
        lambda x, _: jnp.sum(x[0] ** 2),
        _too_correlated,
        (MATRIX,),
    ),
    "unbounded LMI": Family(_with_ray, _linear, _in_pencil, VECTOR),
    "unbounded quadratic": Family(
        _with_flat_ray, lambda x, data: _linear(x, data) + (data[2] @ x[0]) ** 2, _in_pencil, VECTOR
    ),
    "unbounded hyperbola": Family(
        _with_flat_ray,
        lambda x, data: _linear(x, data) + jnp.hypot(1, data[2] @ x[0]),
        _in_pencil,
        VECTOR,
    ),
    "unbounded Lyapunov matrix": Family(
        _lyapunov, lambda x, _: -jnp.trace(x[0]), _stability, (MATRIX,)
    ),
}


def _values(leaves):
    return tuple(getattr(leaf, "value", leaf) for leaf in leaves)


def _random_units(leaves, rng, decades):
    """Factors for each entry, up to 10^±decades. A matrix M becomes DMD, and keeps its cone."""

    def draw(leaf, value):
        if isinstance(leaf, Symmetric | PSD):
            roots = 10 ** rng.uniform(-decades / 2, decades / 2, value.shape[0])
            # With the 11 bits of float16, the products are exact in float32: still only units.
            return np.outer(*[np.float16(roots).astype(float)] * 2)
        return 10 ** rng.uniform(-decades, decades, value.shape)

    return tuple(map(draw, leaves, _values(leaves)))


def instances(name, count, decades, seed=0):
    """A batch of data with units for f, x and g, and the optimal values in those units."""
    family, rng, batch = (FAMILIES | HOPELESS)[name], np.random.default_rng(seed), []
    constraints = jax.eval_shape(family.g, _values(family.x0), family.draw(rng)[0])
    for _ in range(count):
        (data, value), f_unit = family.draw(rng), _decades(rng, decades)
        units = (_random_units(leaves, rng, decades) for leaves in (family.x0, constraints))
        batch.append(((data, f_unit, *units), f_unit * value))
    return jax.tree.map(lambda *leaves: np.stack(leaves), *batch)


def solve(name, args):
    """Solves one instance, from the same ordinary start whatever its units."""
    family, dtype = (FAMILIES | HOPELESS)[name], args[1].dtype

    def f(y, args):
        data, f_unit, x_units, _ = args
        return f_unit * family.f(tuple(map(jnp.multiply, x_units, y)), data)

    def g(y, args):
        data, _, x_units, g_units = args
        constraints = family.g(tuple(map(jnp.multiply, x_units, y)), data)
        return [type(own)(unit * own.value) for own, unit in zip(constraints, g_units, strict=True)]

    x0 = jax.tree.map(lambda leaf: np.asarray(leaf, dtype), family.x0)
    return jaxsdp.solve(f, g, x0, args, throw=False)


class Precision(NamedTuple):
    decades: float  # of the units
    tolerance: float  # on the optimal value, relative


PRECISIONS = {"float64": Precision(4, 1e-4), "float32": Precision(2, 1e-2)}


def sweep(name, count, precision, decades=None):
    """The status and the steps of each solve, and whether its value is right.

    float32 runs as it does by default, with JAX's 64-bit types off.
    """
    default, tolerance = PRECISIONS[precision]
    with jax.enable_x64(precision == "float64"):
        batch, values = instances(name, count, default if decades is None else decades)
        batch = jax.tree.map(jnp.asarray, batch)
        solutions = jax.jit(lambda batch: jax.lax.map(lambda args: solve(name, args), batch))(batch)
    right = np.abs(np.asarray(solutions.objective) - values) <= tolerance * np.abs(values)
    return solutions.status_name, np.asarray(solutions.steps), right
