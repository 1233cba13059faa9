"""How well one use can tell a unitary channel from the identity: their diamond distance.

The program is that of Watrous, Theory of Computing 5, 2009. Its value has a closed form, from the
distance between the origin and the convex hull of the unitary's eigenvalues.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxsdp
from jaxsdp import Hermitian, Zero

jax.config.update("jax_enable_x64", True)

N = 3
BASIS = np.linalg.qr(np.random.default_rng(0).normal(size=(N, N, 2)) @ [1, 1j])[0]


def choi(U):
    """Of ρ ↦ UρUᴴ, with the output as the first factor."""
    return jnp.outer(U.ravel(), U.conj().ravel())


def f(x, difference):
    return -2 * jnp.vdot(difference, x[0]).real


def g(x, _):
    W, rho = x
    return W, jnp.kron(jnp.eye(N), rho) - W, Zero(jnp.trace(rho).real - 1)


def distance(angle):
    """For the unitary whose eigenvalues span an arc of this angle."""
    U = BASIS * jnp.exp(1j * angle * np.array([0, 0.3, 1])) @ BASIS.conj().T
    x0 = Hermitian(np.zeros((N * N, N * N))), Hermitian(np.eye(N) / N)
    return -jaxsdp.solve(f, g, x0, choi(U) - choi(jnp.eye(N))).objective


for angle in 0.1, 1.0, 2.5:
    value, slope = jax.value_and_grad(distance)(angle)
    print(f"arc {angle}: distance {value:.8f}, which changes by {slope:.6f} a radian")
    assert np.isclose(value, 2 * np.sin(angle / 2), rtol=1e-7)
    assert np.isclose(slope, np.cos(angle / 2), rtol=1e-5)
