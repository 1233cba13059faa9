"""Parametrised CVXPY models of different kinds. Each gives a problem, its parameters with values,
and the variables of interest."""

import cvxpy as cp
import numpy as np


def _parameter(rng, *shape, **attributes):
    value = rng.normal(size=shape)
    if attributes.keys() & {"complex", "hermitian"}:
        value = value + 1j * rng.normal(size=shape)
    if attributes.keys() & {"symmetric", "hermitian"}:
        value = value + value.conj().T
    value = np.abs(value) + 0.2 if "nonneg" in attributes else value
    return cp.Parameter(shape, value=value, **attributes)


def lasso(rng):
    A, b, weight, x = (
        _parameter(rng, 9, 5),
        _parameter(rng, 9),
        _parameter(rng, nonneg=True),
        cp.Variable(5),
    )
    return cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b) + 3 * weight * cp.norm1(x))), [x]


def robust_fit(rng):
    A, b, x = _parameter(rng, 12, 3), _parameter(rng, 12), cp.Variable(3, nonneg=True)
    return cp.Problem(cp.Minimize(cp.sum(cp.huber(A @ x - b, 0.5)) - cp.sum(x))), [x]


def chebyshev(rng):
    A, b, x = _parameter(rng, 10, 3), _parameter(rng, 10), cp.Variable(3)
    return cp.Problem(cp.Minimize(cp.norm_inf(A @ x - b)), [x <= 1]), [x]


def portfolio(rng):
    mean, root, w = _parameter(rng, 5), _parameter(rng, 5, 5), cp.Variable(5)
    constraints = [cp.norm(root @ w) <= 2, cp.sum(w) == 1, w >= -0.2]
    duals = [*constraints[0].dual_variables, *constraints[1].dual_variables]
    return cp.Problem(cp.Maximize(mean @ w), constraints), [w, *duals]


def control(rng):
    """A short horizon, with bounded inputs and weights that are parameters."""
    A, start, weights = _parameter(rng, 2, 2), _parameter(rng, 2), _parameter(rng, 6, nonneg=True)
    x, u = cp.Variable((2, 7)), cp.Variable(6, bounds=[-0.3, 0.3])
    steps = x[:, 1:] == A @ x[:, :-1] / 2 + cp.vstack([u, u / 2])
    cost = cp.sum_squares(x) + weights @ cp.square(u)
    return cp.Problem(cp.Minimize(cost), [x[:, 0] == start, steps]), [u, x]


def correlation(rng):
    C, X = _parameter(rng, 4, 4, symmetric=True), cp.Variable((4, 4), symmetric=True)
    constraints = [X >> 0, cp.diag(X) == 1]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X - C)), constraints)
    return problem, [X, *constraints[0].dual_variables]


def lyapunov(rng):
    A, Q, P = _parameter(rng, 3, 3), _parameter(rng, 3, nonneg=True), cp.Variable((3, 3), PSD=True)
    return cp.Problem(cp.Minimize(cp.trace(P)), [A.T @ P + P @ A - 8 * P << -cp.diag(Q)]), [P]


def denoising(rng):
    M, X = _parameter(rng, 3, 4), cp.Variable((3, 4))
    return cp.Problem(cp.Minimize(cp.sum_squares(X - M) + 2 * cp.normNuc(X))), [X]


def eigenvalue(rng):
    A, d = _parameter(rng, 4, 4, symmetric=True), cp.Variable((4, 4), diag=True)
    return cp.Problem(cp.Minimize(cp.lambda_max(A + d) + cp.sum_squares(d)), [cp.trace(d) == 0]), [
        d
    ]


def ground_state(rng):
    H, rho = _parameter(rng, 3, 3, hermitian=True), cp.Variable((3, 3), hermitian=True)
    constraints = [rho >> 0, cp.real(cp.trace(rho)) == 1]
    problem = cp.Problem(cp.Minimize(cp.real(cp.trace(H @ rho))), constraints)
    return problem, [rho, *constraints[0].dual_variables]


def beamforming(rng):
    A, b = _parameter(rng, 2, 4, complex=True), _parameter(rng, 2, complex=True)
    w = cp.Variable(4, complex=True)
    return cp.Problem(cp.Minimize(cp.sum(cp.abs(w)) + cp.sum_squares(w)), [A @ w == b]), [w]


MODELS = [
    lasso,
    robust_fit,
    chebyshev,
    portfolio,
    control,
    correlation,
    lyapunov,
    denoising,
    eigenvalue,
    ground_state,
    beamforming,
]
