"""Everyday convex problems, each written once for jaxsdp and once for CVXPY."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

import jaxsdp
from jaxsdp import NonNegative, Symmetric, Zero


class Workload(NamedTuple):
    draw: Callable  # from a generator to the data of one instance, which is one array
    f: Callable
    g: Callable
    x0: Any
    model: Callable  # from the module cvxpy and the data to an objective and its constraints

    def batch(self, count):
        rng = np.random.default_rng(1)
        return np.stack([self.draw(rng) for _ in range(count)])

    def solve(self, data, warm_start=None, **options):
        options |= {"warm_start": warm_start, "throw": False}
        return jaxsdp.solve(self.f, self.g, self.x0, data, **options)

    def solve_batch(self, batch, **options):
        return jaxsdp.solve_batch(self.f, self.g, self.x0, batch, **options)


def _symmetric(rng, n):
    M = rng.normal(size=(n, n))
    return (M + M.T) / 2


def _stable(rng, n):
    A = rng.normal(size=(n, n)) / n**0.5
    return A - (np.linalg.eigvals(A).real.max() + 0.3) * np.eye(n)


def _unit_diagonal(X, _):
    return X, Zero(jnp.diag(X) - 1)


def correlation(n, weighted=False):
    W = np.random.default_rng(n).uniform(0.1, 3, (n, n)) if weighted else np.ones((n, n))
    W = (W + W.T) / 2

    def draw(rng):
        upper = np.triu(rng.uniform(-1, 1, (n, n)), 1)
        return upper + upper.T + np.eye(n)

    def f(X, C):
        return jnp.sum((W * (X - C)) ** 2) / 2

    def model(cp, C):
        X = cp.Variable((n, n), symmetric=True)
        return cp.sum_squares(cp.multiply(W, X - C)) / 2, [X >> 0, cp.diag(X) == 1]

    return Workload(draw, f, _unit_diagonal, Symmetric(np.eye(n)), model)


def max_cut(n):
    def model(cp, C):
        X = cp.Variable((n, n), symmetric=True)
        return cp.trace(C @ X), [X >> 0, cp.diag(X) == 1]

    x0 = Symmetric(np.eye(n))
    return Workload(lambda rng: _symmetric(rng, n), jnp.vdot, _unit_diagonal, x0, model)


def rotations(count):
    """The relaxation of synchronising 3×3 rotations: the diagonal blocks are the identity."""
    eye = np.eye(3 * count)
    mask = np.triu(np.kron(np.eye(count), np.ones((3, 3)))) > 0

    def draw(rng):
        R = np.concatenate([np.linalg.qr(rng.normal(size=(3, 3)))[0] for _ in range(count)])
        return -(R @ R.T + 0.2 * _symmetric(rng, len(eye)))

    def model(cp, C):
        X = cp.Variable(eye.shape, symmetric=True)
        return cp.trace(C @ X), [X >> 0, X[mask] == eye[mask]]

    return Workload(draw, jnp.vdot, lambda X, _: (X, Zero((X - eye)[mask])), Symmetric(eye), model)


def lyapunov(n):
    def g(P, A):
        return -(A.T @ P + P @ A + np.eye(n))

    def model(cp, A):
        P = cp.Variable((n, n), symmetric=True)
        return cp.trace(P), [g(P, A) >> 0]

    x0 = Symmetric(np.eye(n))
    return Workload(lambda rng: _stable(rng, n), lambda P, _: jnp.trace(P), g, x0, model)


def hinf_norm(n):
    fixed = np.random.default_rng(n)
    B, C = fixed.normal(size=(n, 2)), fixed.normal(size=(2, n))

    def lemma(block, P, level, A):
        return -block([[A.T @ P + P @ A + C.T @ C, P @ B], [B.T @ P, -level * np.eye(2)]])

    def g(x, A):
        return lemma(jnp.block, *x, A), x[0]

    def model(cp, A):
        P, level = cp.Variable((n, n), symmetric=True), cp.Variable()
        return level, [lemma(cp.bmat, P, level, A) >> 0, P >> 0]

    x0 = Symmetric(np.eye(n)), 1.0
    return Workload(lambda rng: _stable(rng, n), lambda x, _: x[1], g, x0, model)


def h2_feedback(n):
    """The least H2 cost of a state feedback K = YX⁻¹ for an unstable plant with two inputs."""
    B = np.random.default_rng(n).normal(size=(n, 2))

    def lemmas(block, X, Y, W, A):
        closed = A @ X + B @ Y
        return -(closed + closed.T + np.eye(n)), block([[W, Y], [Y.T, X]])

    def model(cp, A):
        X, W = (cp.Variable((size, size), symmetric=True) for size in (n, 2))
        blocks = lemmas(cp.bmat, X, cp.Variable((2, n)), W, A)
        return cp.trace(X) + cp.trace(W), [own >> 0 for own in blocks]

    def f(x, _):
        return jnp.trace(x[0]) + jnp.trace(x[2])

    def draw(rng):
        return rng.normal(size=(n, n)) / n**0.5

    x0 = Symmetric(np.eye(n)), np.zeros((2, n)), Symmetric(np.eye(2))
    return Workload(draw, f, lambda x, A: lemmas(jnp.block, *x, A), x0, model)


def tomography(n):
    """A PSD matrix of unit trace, from 3n noisy quadratic measurements."""
    V = np.random.default_rng(n).normal(size=(3 * n, n)) / n**0.5

    def draw(rng):
        U = rng.normal(size=(n, 2))
        return np.sum((V @ U) ** 2, 1) / np.sum(U**2) + 0.02 * rng.normal(size=3 * n) / n

    def f(X, y):
        return jnp.sum((jnp.sum(V @ X * V, 1) - y) ** 2)

    def model(cp, y):
        X = cp.Variable((n, n), symmetric=True)
        errors = cp.sum(cp.multiply(V @ X, V), axis=1) - y
        return cp.sum_squares(errors), [X >> 0, cp.trace(X) == 1]

    x0 = Symmetric(np.eye(n) / n)
    return Workload(draw, f, lambda X, _: (X, Zero(jnp.trace(X) - 1)), x0, model)


def graphical_lasso(n):
    """The dual form: maximise log det W with |W − S| ≤ 0.1."""

    def f(W, _):
        return -2 * jnp.log(jnp.diag(jnp.linalg.cholesky(W))).sum()

    def g(W, S):
        return W, NonNegative(0.1 - W + S), NonNegative(0.1 + W - S)

    def model(cp, S):
        W = cp.Variable((n, n), symmetric=True)
        return -cp.log_det(W), [W - S <= 0.1, S - W <= 0.1]

    x0 = Symmetric(np.eye(n))
    return Workload(lambda rng: np.cov(rng.normal(size=(n, 2 * n))), f, g, x0, model)


# Each with the size of its batch.
WORKLOADS = {
    "correlation-5": (correlation(5), 1024),
    "correlation-20": (correlation(20), 32),
    "weighted-10": (correlation(10, weighted=True), 128),
    "weighted-40": (correlation(40, weighted=True), 2),
    "maxcut-10": (max_cut(10), 128),
    "maxcut-30": (max_cut(30), 8),
    "maxcut-100": (max_cut(100), 1),
    "rotations-8": (rotations(8), 16),
    "lyapunov-6": (lyapunov(6), 256),
    "lyapunov-20": (lyapunov(20), 8),
    "hinf-8": (hinf_norm(8), 64),
    "h2-6": (h2_feedback(6), 128),
    "tomography-8": (tomography(8), 128),
    "glasso-10": (graphical_lasso(10), 64),
}
