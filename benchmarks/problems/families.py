"""Convex and control problems with independent answers.

From `Draws`, a family gives its data, its optimal value and the `known` leaf of its solution. They
come from a closed form, a matrix equation or a planted solution, and never from a conic solver.
"""

import copy
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.special

from jaxsdp import PSD, NonNegative, Symmetric, Zero

N = 4
EYE = np.eye(N)


class Draws:
    """The random numbers of one instance, or of a neighbour a `step` away along `direction`."""

    def __init__(self, rng, direction=0, step=0.0, roundings=None):
        self._rng, self._first, self._step = rng, copy.deepcopy(rng), step
        self._moves, self._calls = np.random.default_rng(direction), itertools.count()
        self._roundings = roundings or {}

    def neighbour(self, direction, step):
        return Draws(copy.deepcopy(self._first), direction, step, self._roundings)

    def _moved(self, numbers):
        return numbers + self._step * self._moves.normal(size=np.shape(numbers))

    def normal(self, size=None):
        return self._moved(self._rng.normal(size=size))

    def uniform(self, low, high, size=None):
        return self._moved(self._rng.uniform(low, high, size))

    def storable(self, array):
        """Rounded to float32, for an answer that is sensitive to that. A neighbour moves alike."""
        return array + self._roundings.setdefault(next(self._calls), np.float32(array) - array)


class Family(NamedTuple):
    draw: Callable
    f: Callable
    g: Callable  # returns a tuple of wrapped constraints
    x0: tuple[Any, ...]
    known: int = 0  # a leaf of x that is unique


def _decades(rng, count):
    return 10 ** rng.uniform(-count, count)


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
    return (X - gradient / W**2, W), np.sum((gradient / W) ** 2) / 2, X


def _distance(x, data):
    return jnp.sum((data[1] * (x[0] - data[0])) ** 2) / 2


def _max_cut(rng):
    X, C = _planted_correlation(rng)
    return C, np.sum(C * X), X


def _rotations(rng):
    """Two rotations of the plane: the optimum is minus twice the nuclear norm."""
    M = rng.normal(size=(2, 2))
    R = -scipy.linalg.polar(M)[0]
    X = np.block([[np.eye(2), R], [R.T, np.eye(2)]])
    return np.block([[0 * M, M], [M.T, 0 * M]]), -2 * np.linalg.norm(M, "nuc"), X


def _identity_blocks(x, data):
    return PSD(x[0]), Zero((x[0] - jnp.eye(N))[np.triu(np.kron(np.eye(2), np.ones((2, 2)))) > 0])


def _tomography(rng):
    V, (X, Z) = rng.normal(size=(3 * N, N)), _complementary(rng, 2)
    X, outer = X / np.trace(X), np.einsum("ki,kj->ijk", V, V).reshape(N * N, -1)
    errors = np.linalg.lstsq(2 * outer, (Z + rng.normal() * EYE).ravel())[0]
    return (V, np.sum(V @ X * V, 1) - errors), errors @ errors, X


def _state(x, data):
    return PSD(x[0]), Zero(jnp.trace(x[0]) - 1)


def _log_det(X):
    return 2 * jnp.sum(jnp.log(jnp.diag(jnp.linalg.cholesky(X))))


def _covariance(rng):
    Y = rng.normal(size=(5 * N, N)) @ (EYE + 0.4 * rng.normal(size=(N, N))) * _decades(rng, 1)
    return Y.T @ Y / len(Y)


def _covariance_fit(rng):
    S = _covariance(rng)
    return S, N + np.linalg.slogdet(S)[1], np.linalg.inv(S)


def _spread_fit(rng):
    """The same, with variances over six decades, along any axes."""
    basis = np.linalg.qr(rng.normal(size=(N, N)))[0]
    S = basis * 10 ** rng.uniform(-3, 3, N) @ basis.T
    S = rng.storable((S + S.T) / 2)
    return S, N + np.linalg.slogdet(S)[1], np.linalg.inv(S)


def _misfit(x, S):
    return _inner(x, S) - _log_det(x[0])


def _definite(x, data):
    return (PSD(x[0]),)


def _softmax(rng):
    """The probabilities spread over up to nine decades."""
    energies = rng.uniform(1, 21, N + 2)
    return energies, -scipy.special.logsumexp(-energies), scipy.special.softmax(-energies)


def _gibbs_state(rng):
    basis, energies = np.linalg.qr(rng.normal(size=(N, N)))[0], rng.uniform(1, 15, N)
    state = basis * scipy.special.softmax(-energies) @ basis.T
    return basis * energies @ basis.T, -scipy.special.logsumexp(-energies), state


def _free_energy(x, energies):
    weights = x[0] if x[0].ndim == 1 else jnp.linalg.eigvalsh(x[0])
    return _inner(x, energies) + weights @ jnp.log(weights)


def _graphical_lasso(rng):
    """Every entry of the planted W is at the bound that the sign of W⁻¹ asks for."""
    W = _covariance(rng)
    width = 0.1 * np.mean(np.diag(W))
    return (W - width * np.sign(np.linalg.inv(W)), width), -np.linalg.slogdet(W)[1], W


def _box(x, data):
    return PSD(x[0]), NonNegative(data[1] - x[0] + data[0]), NonNegative(data[1] + x[0] - data[0])


def _plant(rng, abscissa=-0.3):
    """A, B and C of a plant that is up to a hundred times faster or slower than usual."""
    A, speed = rng.normal(size=(N, N)) / N**0.5, _decades(rng, 2)
    A += (abscissa - np.linalg.eigvals(A).real.max()) * EYE
    return speed * A, speed * rng.normal(size=(N, 2)), rng.normal(size=(2, N))


def _lyapunov(rng):
    return _with_gramian(_plant(rng)[0])


def _barely_stable(rng):
    return _with_gramian(rng.storable(_plant(rng, -(10 ** rng.uniform(-3, -2)))[0]))


def _with_gramian(A):
    P = scipy.linalg.solve_continuous_lyapunov(A.T, -EYE)
    return A, np.trace(P), P


def _dissipation(x, A):
    return (PSD(-(A.T @ x[0] + x[0] @ A + jnp.eye(N))),)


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
    level = _least(lambda level: _has_riccati_solution(A, B @ B.T / level**2, C.T @ C))
    return (A, B, C), level, level


def _stiff_plant(rng, decades, mixing):
    """With real poles over so many decades. The peak gain is found on the frequency axis."""
    poles = 10 ** (decades * (np.linspace(-0.5, 0.5, N) + rng.uniform(-0.05, 0.05, N)))
    basis = EYE + mixing * rng.normal(size=(N, N))
    inverse, B, C = np.linalg.inv(basis), rng.normal(size=(N, 2)), rng.normal(size=(2, N))
    A, B, C = map(rng.storable, (-basis * poles @ inverse, basis * poles @ B, C @ inverse))

    def loss(exponent):
        shifted = 1j * 10 ** np.asarray(exponent)[..., None, None] * EYE - A
        return -np.linalg.norm(C @ np.linalg.solve(shifted, B), 2, axis=(-2, -1))

    grid = np.arange(-decades / 2 - 7, decades / 2 + 2, 0.05)
    best = grid[np.argmin(loss(grid))]
    bounds, options = (best - 0.05, best + 0.05), {"xatol": 1e-9}
    level = -scipy.optimize.minimize_scalar(loss, bounds=bounds, options=options).fun
    return (A, B, C), level, level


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
    level = _least(holds)
    return (A, B, C), level, level


def _hinf_feedback_constraints(x, plant):
    (X, Y, level), (A, B, C) = x, plant
    return PSD(X), _bounded_real(
        A @ X + B @ Y, jnp.eye(N, dtype=X.dtype), jnp.vstack([C @ X, Y]), level
    )


def _h2_feedback(rng):
    A, B, _ = _plant(rng, abscissa=0.3)
    P = scipy.linalg.solve_continuous_are(A, B, EYE, np.eye(2))
    return (A, B), np.trace(P), scipy.linalg.solve_continuous_lyapunov(A - B @ B.T @ P, -EYE)


def _h2_constraints(x, plant):
    (X, Y, W), M = x, plant[0] @ x[0] + plant[1] @ x[1]
    return PSD(-(M + M.T + jnp.eye(N))), PSD(jnp.block([[W, Y], [Y.T, X]]))


def _lipschitz(rng):
    """With orthogonal rows in, and orthogonal columns out, the bound is that of the best neuron."""
    a, b = _decades(rng, 1) * rng.uniform(0.3, 2, (2, N))
    first, second = np.linalg.qr(rng.normal(size=(2, N, N)))[0]
    return (a[:, None] * first, second * b), np.max(a * b) ** 2, np.max(a * b) ** 2


def _lipschitz_constraints(x, W):
    (bound, slopes), T = x, jnp.diag(x[1])
    rows = [[bound * jnp.eye(N), -W[0].T @ T], [-T @ W[0], 2 * T - W[1].T @ W[1]]]
    return NonNegative(slopes), PSD(jnp.block(rows))


def _sextic(rng):
    """A polynomial of one variable, whose minimum both relaxations give exactly."""
    p = np.polynomial.Polynomial([*rng.normal(size=6), 1])
    p = p(np.polynomial.Polynomial([rng.normal(), _decades(rng, 0.5)]))
    p = np.polynomial.Polynomial(rng.storable(p.coef))
    best = min(p.deriv().roots().real, key=p)
    return p.coef, p(best), best ** np.arange(1, 7)


# JAX remembers the type that it gave a NumPy array, even after its 64-bit types are turned off.
_DEGREES = np.add.outer(np.arange(N), np.arange(N)).astype(np.int32)


def _sum_of_squares(x, p):
    coefficients = jnp.zeros(len(p), p.dtype).at[_DEGREES].add(x[0])
    return PSD(x[0]), Zero(coefficients.at[0].add(x[1]) - p)


def _lower_bound(rng):
    coefficients, least, _ = _sextic(rng)
    return coefficients, -least, least


def _triangle(rng):
    """Steiner's ellipse, for a triangle up to thirty times its size from the origin."""
    points = rng.storable(_decades(rng, 1) * (rng.normal(size=(3, 2)) + 10 ** rng.uniform(-1, 1.5)))
    shape = 2 * np.cov(points.T, bias=True)
    return points, np.linalg.slogdet(shape)[1], np.linalg.inv(shape)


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
    return -basis * poles @ np.linalg.inv(basis), -poles.min(), poles.min()


def _decay_constraints(x, A):
    return PSD(x[0] - jnp.eye(N)), PSD(-(A.T @ x[0] + x[0] @ A + 2 * x[1] * x[0]))


def _inner(x, C):
    return jnp.sum(C * x[0])


def _trace(x, data):
    return jnp.trace(x[0])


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
        _state,
        (MATRIX,),
    ),
    "graphical lasso": Family(_graphical_lasso, lambda x, _: -_log_det(x[0]), _box, (MATRIX,)),
    "covariance fit": Family(_covariance_fit, _misfit, _definite, (MATRIX,)),
    "spread covariance fit": Family(_spread_fit, _misfit, _definite, (MATRIX,)),
    "entropy": Family(
        _softmax,
        _free_energy,
        lambda x, _: (NonNegative(x[0]), Zero(jnp.sum(x[0]) - 1)),
        (np.ones(N + 2),),
    ),
    "matrix entropy": Family(
        _gibbs_state, _free_energy, _state, (Symmetric(np.diag(np.linspace(0.5, 2, N))),)
    ),
    "Lyapunov": Family(_lyapunov, _trace, _dissipation, (MATRIX,)),
    "barely stable Lyapunov": Family(_barely_stable, _trace, _dissipation, (MATRIX,)),
    "H∞ norm": Family(_hinf_norm, _last, _hinf_norm_constraints, (MATRIX, ONE), 1),
    "stiff H∞ norm": Family(
        lambda rng: _stiff_plant(rng, 7, 0), _last, _hinf_norm_constraints, (MATRIX, ONE), 1
    ),
    "stiff H∞ norm, mixed": Family(
        lambda rng: _stiff_plant(rng, 4, 0.2), _last, _hinf_norm_constraints, (MATRIX, ONE), 1
    ),
    "H∞ state feedback": Family(
        _hinf_feedback, _last, _hinf_feedback_constraints, (MATRIX, np.zeros((2, N)), ONE), 2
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
        _lower_bound, lambda x, _: -x[1], _sum_of_squares, (MATRIX, 0 * ONE), 1
    ),
    "ellipse": Family(
        _triangle,
        lambda x, _: -_log_det(x[0]),
        _ellipse,
        (Symmetric(np.eye(2)), np.zeros(2), 0 * ONE),
    ),
    "decay rate": Family(_decay, lambda x, _: -x[1], _decay_constraints, (MATRIX, 0 * ONE), 1),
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
