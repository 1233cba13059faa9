"""Trains a network to predict correlation matrices, through a layer that projects onto them.

Saves its learning curve in the current folder.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import optax
from tqdm import trange

import jaxsdp

n, features = 4, 3
keys = jax.random.split(jax.random.key(0), 3)

# The truth: each variable loads on two factors, by weights that depend on the input.
inputs = jax.random.normal(keys[0], (64, features))
loadings = 1 + jnp.einsum("bf,fik->bik", inputs, jax.random.normal(keys[1], (features, n, 2)))
loadings /= jnp.linalg.norm(loadings, axis=-1, keepdims=True)
targets = loadings @ loadings.mT
inputs = inputs.at[5, 0].set(jnp.nan)  # one reading is missing


def f(X, C):
    return jnp.sum((X - C) ** 2) / 2


def g(X, C):
    return X, jaxsdp.Zero(jnp.diag(X) - 1)


projection = jaxsdp.Layer(f, g, x0=jaxsdp.Symmetric, throw=False)  # starts from its own input
network = eqx.nn.MLP(features, n * n, width_size=64, depth=2, key=keys[2])
optimiser = optax.adam(5e-3)


def loss(network, state):
    # A NaN must go before the network sees it. Masking the loss is too late, since 0 × NaN is NaN.
    finite = jnp.isfinite(inputs).all(axis=1)
    outputs = jax.vmap(network)(jnp.where(finite[:, None], inputs, 0))
    predictions, state = jax.vmap(projection)(outputs.reshape(-1, n, n), state)
    usable = (finite & state.success)[:, None, None]
    return jnp.sum(jnp.where(usable, predictions - targets, 0) ** 2) / (n * n * usable.sum()), state


@eqx.filter_jit
def step(network, moments, state):
    (value, state), gradient = eqx.filter_value_and_grad(loss, has_aux=True)(network, state)
    updates, moments = optimiser.update(gradient, moments)
    return eqx.apply_updates(network, updates), moments, state, value


moments = optimiser.init(eqx.filter(network, eqx.is_array))
state, losses = jax.vmap(projection.init)(targets), []  # each example keeps its own warm start
for _ in (bar := trange(200, desc="training")):
    network, moments, state, value = step(network, moments, state)
    losses.append(float(value))
    bar.set_postfix(loss=f"{losses[-1]:.4f}", refresh=False)

plt.semilogy(losses)
plt.gca().set(xlabel="step", ylabel="mean squared error", title="A projection layer")
plt.savefig("train_correlation.png")
print(f"loss {losses[0]:.4f} -> {losses[-1]:.4f}; saved train_correlation.png")
assert losses[-1] < losses[0] / 5
assert jnp.linalg.eigvalsh(state.x).min() > -1e-3
assert jnp.allclose(jnp.diagonal(state.x, axis1=1, axis2=2), 1, atol=1e-3)
