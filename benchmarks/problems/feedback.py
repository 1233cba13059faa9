"""LQ static output feedback, a bilinear matrix inequality, checked by Lyapunov solves.

With F = A + BKC: minimise tr P subject to −(FᵀP + PF + I + CᵀKᵀKC) ⪰ 0 and P ⪰ 0.
"""

import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.optimize

import jaxsdp


def f(x, plant):
    return jnp.trace(x[1])


def g(x, plant):
    (K, P), (A, B, C) = x, plant
    F = A + B @ K @ C
    return -(F.T @ P + P @ F + jnp.eye(len(A)) + C.T @ K.T @ K @ C), P


def lyapunov(K, plant):
    """The cost matrix of a gain, or None if it does not stabilise."""
    A, B, C = plant
    F = A + B @ K @ C
    if not np.isfinite(F).all() or np.linalg.eigvals(F).real.max() >= 0:
        return None
    return scipy.linalg.solve_continuous_lyapunov(F.T, -np.eye(len(A)) - C.T @ K.T @ K @ C)


def feasible_start(K, plant):
    return K, jaxsdp.Symmetric(2 * lyapunov(K, plant))


def cold_start(plant):
    A, B, C = plant
    return np.zeros((B.shape[1], len(C))), jaxsdp.Symmetric(np.eye(len(A)))


def _cost_and_gradient(gain, plant):
    A, B, C = plant
    K = gain.reshape(B.shape[1], len(C))
    P = lyapunov(K, plant)
    if P is None:
        return np.inf, np.zeros_like(gain)
    covariance = scipy.linalg.solve_continuous_lyapunov(A + B @ K @ C, -np.eye(len(A)))
    return np.trace(P), 2 * ((B.T @ P + K @ C) @ covariance @ C.T).ravel()


def verified(x, plant):
    """K stabilises, tr P is its cost to 1e-5, and BFGS from K gains less than 1e-4."""
    K, P = map(np.asarray, x)
    cost = _cost_and_gradient(K.ravel(), plant)[0]
    if not np.isfinite(cost) or abs(np.trace(P) - cost) > 1e-5 * cost:
        return False
    with np.errstate(all="ignore"):
        best = scipy.optimize.minimize(_cost_and_gradient, K.ravel(), (plant,), "BFGS", jac=True)
    return not cost - best.fun >= 1e-4 * cost


def perturbed_plants(count, seed=0):
    """Variations of 5% on one unstable plant with 4 states, and a gain that stabilises them all."""
    A = np.array([[0.2, 1, 0, 0], [-1, 0.1, 0.5, 0], [0, -0.4, -0.6, 1], [0.3, 0, -2, -0.5]])
    B, C = (
        np.array([[0.0, 0.1], [1, 0], [0, 0], [0.2, 1]]),
        np.array([[0.0, 1, 0, 0], [1, 0, 0, 1]]),
    )
    rng = np.random.default_rng(seed)
    plants = tuple(M * (1 + 0.05 * rng.standard_normal((count, *M.shape))) for M in (A, B, C))
    return plants, np.array([[-2.0, -0.5], [0, -0.5]])
