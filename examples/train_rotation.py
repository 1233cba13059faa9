"""Trains a network to weight point correspondences, through a certifiable estimate of a rotation.

The weighted least-squares rotation minimises a quadratic form in a unit quaternion q. Its
relaxation in X = qqᵀ is an SDP, and a solution of rank one proves that the estimate is the global
minimum. A third of the correspondences are wrong, and the network sees only a noisy hint of which.
All of it runs in float32. Saves its learning curve in the current folder.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from tqdm import trange

import jaxsdp

scenes, points = 32, 24


def rotation(X):
    """The rotation of the quaternion (w, v), which is linear in X = qqᵀ."""
    cross = jnp.cross(jnp.eye(3), X[0, 1:])
    return (X[0, 0] - jnp.trace(X[1:, 1:])) * jnp.eye(3) + 2 * X[1:, 1:] + 2 * cross


def scene(key):
    keys = jax.random.split(key, 5)
    q = jax.random.normal(keys[0], (4,))
    R, (a, stray, noise) = (
        rotation(jnp.outer(q, q) / (q @ q)),
        jax.random.normal(keys[1], (3, points, 3)),
    )
    wrong = jax.random.bernoulli(keys[2], 1 / 3, (points, 1))
    b = jnp.where(wrong, stray, a @ R.T + 0.01 * noise)
    hint = wrong + 0.3 * jax.random.normal(keys[3], (points, 1))
    stretch = jnp.linalg.norm(a, axis=1, keepdims=True) - jnp.linalg.norm(b, axis=1, keepdims=True)
    return a, b, jnp.hstack([hint, jnp.abs(stretch)]), R


def f(X, moments):
    """Σ w‖b − Ra‖² is a constant less twice ⟨R, Σ w baᵀ⟩."""
    return -jnp.vdot(rotation(X), moments)


def g(X, _):
    return X, jaxsdp.Zero(jnp.trace(X) - 1)


estimate = jaxsdp.Layer(f, g, jaxsdp.Symmetric(np.eye(4) / 4), throw=False, upcast=False)
network = eqx.nn.MLP(2, "scalar", width_size=16, depth=2, key=jax.random.key(0))
optimiser = optax.adam(1e-2)


def loss(network, key):
    a, b, features, R = jax.vmap(scene)(jax.random.split(key, scenes))
    weights = jax.nn.softmax(jax.vmap(jax.vmap(network))(features))
    moments = jnp.einsum("sp,spi,spj->sij", weights, b, a)
    solutions = jax.vmap(estimate.solve)(moments)
    errors = jnp.sum((jax.vmap(rotation)(solutions.x) - R) ** 2, axis=(1, 2))
    return jnp.mean(errors, where=solutions.success), (moments, solutions)


@eqx.filter_jit
def step(network, state, key):
    (value, found), gradient = eqx.filter_value_and_grad(loss, has_aux=True)(network, key)
    updates, state = optimiser.update(gradient, state)
    return eqx.apply_updates(network, updates), state, value, found


state, losses = optimiser.init(eqx.filter(network, eqx.is_array)), []
for index in (bar := trange(150, desc="training")):
    network, state, value, (moments, solutions) = step(network, state, jax.random.key(index))
    losses.append(float(value))
    bar.set_postfix(loss=f"{losses[-1]:.4f}", refresh=False)

plt.semilogy(losses)
plt.gca().set(xlabel="step", ylabel="squared error of the rotation", title="Learnt weights")
plt.savefig("train_rotation.png")
print(f"loss {losses[0]:.4f} -> {np.mean(losses[-10:]):.4f}; saved train_rotation.png")
assert np.mean(losses[-10:]) < losses[0] / 10

# Each estimate is certified, and agrees with Kabsch's closed form.
assert solutions.success.all() and np.linalg.eigvalsh(solutions.x)[:, -1].min() > 1 - 1e-3
U, _, Vt = np.linalg.svd(moments)
U[:, :, -1] *= np.linalg.det(U @ Vt)[:, None]
assert np.allclose(jax.vmap(rotation)(solutions.x), U @ Vt, atol=1e-2)
