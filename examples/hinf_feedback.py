"""H∞ static output feedback: a bilinear matrix inequality, checked by a frequency sweep."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxsdp

jax.config.update("jax_enable_x64", True)

# Two masses on springs. We push the first and measure its motion; a disturbance hits the second.
A = np.array([[0.0, 1, 0, 0], [-2, -0.1, 1, 0], [0, 0, 0, 1], [1, 0, -1, -0.1]])
B, Bw, C = np.eye(4)[:, [1]], np.eye(4)[:, [3]], np.eye(4)[:2]
Cz, Du = np.array([[0.0, 0, 1, 0], [0, 0, 0, 0]]), np.array([[0.0], [0.5]])


def closed_loop(K):
    return A + B @ K @ C, Cz + Du @ K @ C


def g(x):
    """The bounded real lemma: the gain from the disturbance is at most gamma."""
    (F, H), P, gamma = closed_loop(x["K"]), x["P"], x["gamma"]
    rows = [
        [F.T @ P + P @ F, P @ Bw, H.T],
        [Bw.T @ P, -gamma * jnp.eye(1), jnp.zeros((1, 2))],
        [H, jnp.zeros((2, 1)), -gamma * jnp.eye(2)],
    ]
    return -jnp.block(rows), P


x0 = {"K": np.zeros((1, 2)), "P": jaxsdp.Symmetric(np.eye(4)), "gamma": 1.0}
solution = jaxsdp.solve(lambda x: x["gamma"], g, x0, tol=1e-6)
K = np.asarray(solution.x["K"])


def peak_gain(K):
    F, H = closed_loop(K)
    frequencies = np.linspace(0, 5, 20_001)[:, None, None]
    return np.linalg.norm(H @ np.linalg.solve(1j * frequencies * np.eye(4) - F, Bw), axis=1).max()


print(f"{solution}\nK = {K}, peak gain {peak_gain(0 * K):.4f} -> {peak_gain(K):.4f}")
assert np.linalg.eigvals(closed_loop(K)[0]).real.max() < 0
assert np.isclose(solution.objective, peak_gain(K), rtol=1e-4)
