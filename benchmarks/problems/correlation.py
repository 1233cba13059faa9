"""The nearest correlation matrix, and a reference that shares no code with jaxsdp."""

import jax.numpy as jnp
import numpy as np

import jaxsdp


def f(X, C):
    return jnp.sum((X - C) ** 2) / 2


def g(X, C):
    return X, jaxsdp.Zero(jnp.diag(X) - 1)


def solve(C, **options):
    return jaxsdp.solve(f, g, jaxsdp.Symmetric(C), args=C, **options)


def random_matrices(count, size, seed=0):
    """Unit diagonal, and the rest uniform in [−1, 1]."""
    upper = np.triu(np.random.default_rng(seed).uniform(-1, 1, (count, size, size)), 1)
    return upper + upper.mT + np.eye(size)


def reference(C):
    """Gradient ascent on the dual, X = Π(C + diag y), until the diagonal is one to 1e-13."""
    identity, y = np.eye(C.shape[-1]), np.zeros(C.shape[:-1])
    for _ in range(20_000):
        values, vectors = np.linalg.eigh(C + y[..., None] * identity)
        X = vectors * np.maximum(values, 0)[..., None, :] @ vectors.mT.conj()
        error = 1 - np.diagonal(X, axis1=-2, axis2=-1).real
        if np.abs(error).max() < 1e-13:
            return X
        y += 1.5 * error
    raise RuntimeError("The reference did not converge.")
