"""Trains a classifier with a certified bound on its Lipschitz constant as the regulariser.

For x ↦ W₂ tanh(W₁x + b), that constant is at most √ρ if some diagonal T makes a matrix
semidefinite (Fazlyab, Robey, Hassani, Morari and Pappas, NeurIPS 2019). The least ρ is an SDP, and
its gradient comes from the multiplier. Saves the learning curves in the current folder.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from tqdm import trange

import jaxsdp

width, keys = 12, jax.random.split(jax.random.key(0), 3)

# Points inside and outside a circle, with one label in ten flipped.
inputs = jax.random.uniform(keys[0], (256, 2), minval=-1.5, maxval=1.5)
inside = jnp.linalg.norm(inputs, axis=1) < 1.2
labels = inside ^ jax.random.bernoulli(keys[1], 0.1, inside.shape)


def g(x, weights):
    (rho, t), (W1, W2) = x, weights
    mixed = -t[:, None] * W1
    return jnp.block([[rho * jnp.eye(2), mixed.T], [mixed, 2 * jnp.diag(t) - W2.T @ W2]])


def certify(network):
    weights = [layer.weight for layer in network.layers]
    return jaxsdp.solve(lambda x, _: x[0], g, (1.0, jnp.ones(width)), weights, throw=False)


def loss(network, strength):
    certificate, logits = certify(network), jax.vmap(network)(inputs)
    misfit = optax.sigmoid_binary_cross_entropy(logits, labels).mean()
    return misfit + strength * jnp.sqrt(certificate.objective), certificate


optimiser = optax.adam(3e-2)


@eqx.filter_jit
def step(network, state, strength):
    gradient, certificate = eqx.filter_grad(loss, has_aux=True)(network, strength)
    updates, state = optimiser.update(gradient, state)
    return eqx.apply_updates(network, updates), state, certificate


def train(strength):
    network = eqx.nn.MLP(2, "scalar", width, depth=1, activation=jnp.tanh, key=keys[2])
    state, bounds = optimiser.init(eqx.filter(network, eqx.is_array)), []
    for _ in trange(400, desc=f"strength {strength}"):
        certified, (network, state, certificate) = (
            network,
            step(network, state, jnp.float32(strength)),
        )
        assert certificate.success
        bounds.append(float(certificate.objective) ** 0.5)
    plt.plot(bounds, label=f"strength {strength}")

    # The bound lies between the steepest slope met and the product of the layers' norms.
    steepest = jnp.linalg.norm(jax.vmap(jax.grad(certified))(inputs), axis=1).max()
    product = np.prod([np.linalg.norm(layer.weight, 2) for layer in certified.layers])
    accuracy = jnp.mean((jax.vmap(certified)(inputs) > 0) == inside)
    print(f"accuracy {accuracy:.0%}, slope {steepest:.2f} ≤ bound {bounds[-1]:.2f} ≤ {product:.2f}")
    assert steepest <= 1.001 * bounds[-1] <= product and accuracy > 0.9
    return bounds[-1]


assert train(0.01) < train(0.0) / 2
plt.gca().set(xlabel="step", ylabel="certified Lipschitz bound")
plt.legend()
plt.savefig("train_lipschitz.png")
print("saved train_lipschitz.png")
