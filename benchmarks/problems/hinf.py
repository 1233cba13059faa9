"""H∞ static output feedback by the bounded real lemma, checked by the norm of the closed loop.

With the closed loop (F, G, H, J): minimise γ over K, P ⪰ 0 and γ, subject to
[[FᵀP + PF, PG, Hᵀ], [GᵀP, −γI, Jᵀ], [H, J, −γI]] ⪯ 0.
"""

import jax.numpy as jnp
import numpy as np
import scipy.linalg

import jaxsdp

MATRICES = "A", "B", "C", "B1", "C1", "D11", "D12", "D21"


def closed_loop(K, plant):
    A, B, C, B1, C1, D11, D12, D21 = plant
    return A + B @ K @ C, B1 + B @ K @ D21, C1 + D12 @ K @ C, D11 + D12 @ K @ D21


def f(x, plant):
    return x[2]


def g(x, plant):
    K, P, gamma = x
    F, G, H, J = closed_loop(K, plant)
    rows = [
        [F.T @ P + P @ F, P @ G, H.T],
        [G.T @ P, -gamma * jnp.eye(G.shape[1]), J.T],
        [H, J, -gamma * jnp.eye(len(H))],
    ]
    return -jnp.block(rows), P


def feasible_start(K, plant):
    F, G, H, J = closed_loop(K, plant)
    P = scipy.linalg.solve_continuous_lyapunov(F.T, -np.eye(len(F)))
    gamma = 2 * (np.linalg.norm(np.hstack([P @ G, H.T]), 2) ** 2 + np.linalg.norm(J, 2))
    return K, jaxsdp.Symmetric((P + P.T) / 2), gamma


def cold_start(plant):
    A, B, C = plant[:3]
    return np.zeros((B.shape[1], len(C))), jaxsdp.Symmetric(np.eye(len(A))), np.float64(1)


def _crossings(loop, level):
    """Frequencies among which are all those where a singular value equals `level`."""
    F, G, H, J = loop
    G, H, J = G / level**0.5, H / level**0.5, J / level
    R = np.linalg.inv(np.eye(J.shape[1]) - J.T @ J)
    E = F + G @ R @ J.T @ H
    hamiltonian = [[E, G @ R @ G.T], [-H.T @ (np.eye(len(J)) + J @ R @ J.T) @ H, -E.T]]
    return np.unique(np.abs(np.linalg.eigvals(np.block(hamiltonian)).imag))


def _largest_gain(loop, frequencies):
    F, G, H, J = loop
    resolvents = np.linalg.inv(1j * frequencies[:, None, None] * np.eye(len(F)) - F)
    return np.linalg.norm(H @ resolvents @ G + J, 2, axis=(1, 2)).max()


def norm(K, plant):
    """The H∞ norm, by the level sets of Bruinsma and Steinbuch (1990). Infinite if unstable."""
    F, _, _, J = loop = closed_loop(np.asarray(K), plant)
    if not np.isfinite(F).all() or np.linalg.eigvals(F).real.max() >= 0:
        return np.inf
    corners = np.append(np.abs(np.linalg.eigvals(F)), 0)
    peak, level = max(_largest_gain(loop, corners), np.linalg.norm(J, 2)), 0
    while peak > level:
        level = peak * (1 + 1e-9)
        ends = _crossings(loop, level)
        peak = max(peak, _largest_gain(loop, np.append((ends[1:] + ends[:-1]) / 2, ends)))
    return peak


def transformed(plant, rng):
    """The same loop in other state coordinates and with other weights, and the norm's factor."""
    A, B, C, B1, C1, D11, D12, D21 = plant
    T = 10 ** rng.uniform(-1, 1, (len(A), 1)) * np.linalg.qr(rng.normal(size=A.shape))[0]
    inverse, (w, z) = np.linalg.inv(T), 10 ** rng.uniform(-2, 2, 2)
    loop = T @ A @ inverse, T @ B, C @ inverse
    return (*loop, w * T @ B1, z * C1 @ inverse, w * z * D11, z * D12, w * D21), w * z
