"""The nearest correlation matrix whose condition number is at most κ."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import brentq

import jaxsdp

jax.config.update("jax_enable_x64", True)

KAPPA, n = 10.0, 6
upper = np.triu(np.random.default_rng(0).uniform(-1, 1, (n, n)), 1)
C = upper + upper.T + np.eye(n)


def f(x):
    return jnp.sum((x[0] - C) ** 2) / 2


def g(x):
    X, t = x  # every eigenvalue of X lies in [t, κt]
    return X - t * jnp.eye(n), KAPPA * t * jnp.eye(n) - X, jaxsdp.Zero(jnp.diag(X) - 1)


solution = jaxsdp.solve(f, g, (jaxsdp.Symmetric(C), 0.0))
X = solution.x[0]
print(f"{solution}\ncondition number {np.linalg.cond(X):.6f}")


def clip_spectrum(M):
    """The nearest matrix with condition number at most κ."""
    values, vectors = np.linalg.eigh(M)

    def slope(t):
        return np.sum(np.maximum(t - values, 0) - KAPPA * np.maximum(values - KAPPA * t, 0))

    t = brentq(slope, 0, values[-1], xtol=1e-14)
    return vectors * np.clip(values, t, KAPPA * t) @ vectors.T


# Check against ascent on the multipliers of the diagonal.
y = np.zeros(n)
for _ in range(2000):
    reference = clip_spectrum(C + np.diag(y))
    y += 1 - np.diag(reference)
assert np.allclose(X, reference, atol=1e-6)
