"""The capacity of a Gaussian channel with several antennas, checked by water-filling."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import brentq

import jaxsdp

jax.config.update("jax_enable_x64", True)

H, POWER = np.random.default_rng(0).standard_normal((4, 4)), 2.0


def f(Q, power):
    return -jnp.linalg.slogdet(jnp.eye(4) + H @ Q @ H.T)[1] / 2


def g(Q, power):
    return Q, jaxsdp.NonNegative(power - jnp.trace(Q))


def capacity(power):
    return -jaxsdp.solve(f, g, jaxsdp.Symmetric(np.zeros((4, 4))), power).objective


nats, marginal = jax.value_and_grad(capacity)(POWER)
print(f"capacity {nats:.8f} nats, and {marginal:.8f} more for each unit of power")

# Water-filling gives each mode the power that lifts its noise to a common level.
noise = 1 / np.linalg.svd(H, compute_uv=False) ** 2
level = brentq(lambda level: np.maximum(level - noise, 0).sum() - POWER, 0, POWER + noise.max())
assert np.isclose(nats, np.log(np.maximum(level / noise, 1)).sum() / 2, rtol=1e-7)
assert np.isclose(marginal, 1 / (2 * level), rtol=1e-6)
