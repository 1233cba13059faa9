"""An active car suspension by H∞ and by mixed H2/H∞ static output feedback, in SI units."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.linalg import solve_continuous_lyapunov

import jaxsdp

jax.config.update("jax_enable_x64", True)

# A quarter of a car. The state is the spring's deflection, the body's velocity, the tyre's
# deflection and the wheel's velocity. The road's vertical velocity disturbs it.
body, wheel, spring, damper, tyre = 320.0, 40.0, 18e3, 1e3, 200e3
A = np.array(
    [
        [0, 1, 0, -1],
        np.array([-spring, -damper, 0, damper]) / body,
        [0, 0, 0, 1],
        np.array([spring, damper, -tyre, -damper]) / wheel,
    ]
)
B, G = np.array([[0], [1 / body], [0], [-1 / wheel]]), np.array([[0.0], [0], [-1], [0]])
C = np.array([[1.0, 0, 0, 0], [0, 1, 0, -1], [0, 1, 0, 0]])  # nothing measures the tyre


def closed_loop(K):
    """With the rows for the body's acceleration and the force's, and for the tyre's load."""
    F, weight = A + B @ K @ C, 9.81 * (body + wheel)
    return F, jnp.vstack([F[1], K @ C / body]), np.array([[0, 0, tyre / weight, 0]])


def bounded_real(F, H, P, gamma):
    """Where this and P are positive definite, the peak gain from the road to Hx is below gamma."""
    zero = jnp.zeros((len(H), 1))
    rows = [
        [F.T @ P + P @ F, P @ G, H.T],
        [G.T @ P, -gamma * jnp.eye(1), zero.T],
        [H, zero, -gamma * jnp.eye(len(H))],
    ]
    return -jnp.block(rows)


def peak_gain(F, H):
    frequencies = np.geomspace(0.1, 1e3, 40_001)[:, None, None]
    return np.linalg.norm(H @ np.linalg.solve(1j * frequencies * np.eye(4) - F, G), axis=1).max()


def energy(F, H):
    """The square of the H2 norm."""
    return (G.T @ solve_continuous_lyapunov(F.T, -H.T @ H) @ G).item()


def hinf(x):
    F, comfort, grip = closed_loop(x["K"])
    return bounded_real(F, jnp.vstack([comfort, grip]), x["P"], x["gamma"]), x["P"]


passive, identity = np.zeros((1, 3)), jaxsdp.Symmetric(np.eye(4))
design = jaxsdp.solve(lambda x: x["gamma"], hinf, {"K": passive, "P": identity, "gamma": 1.0})
(F0, *rows0), (F, *rows) = closed_loop(passive), closed_loop(design.x["K"])
before, after = peak_gain(F0, np.vstack(rows0)), peak_gain(F, np.vstack(rows))
print(f"H∞: {design}\nK = {design.x['K']}, peak gain {before:.3f} -> {after:.3f}")
assert np.linalg.eigvals(F).real.max() < 0 and np.isclose(design.objective, after, rtol=1e-5)

# The best comfort in the H2 norm, with a peak load on the tyre no worse than the passive car's.
limit = peak_gain(F0, rows0[1])


def mixed(x):
    F, comfort, grip = closed_loop(x["K"])
    decay = -(F.T @ x["Q"] + x["Q"] @ F + comfort.T @ comfort)
    return decay, x["Q"], bounded_real(F, grip, x["P"], limit), x["P"]


start = {"K": passive, "P": identity, "Q": identity}
design = jaxsdp.solve(lambda x: jnp.trace(G.T @ x["Q"] @ G), mixed, start)
F, comfort, grip = closed_loop(design.x["K"])
before, after = energy(F0, rows0[0]), energy(F, comfort)
print(f"H2/H∞: {design}\nK = {design.x['K']}, squared H2 norm {before:.1f} -> {after:.1f}")
assert np.linalg.eigvals(F).real.max() < 0 and np.isclose(design.objective, after, rtol=1e-6)
assert peak_gain(F, grip) <= limit * (1 + 1e-6)
