"""Co-design: tunes a plant by gradient descent through the design of its controller.

Saves its learning curve in the current folder.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from stabilise_then_optimise import cost_matrix, decay
from tqdm import trange

import jaxsdp

jax.config.update("jax_enable_x64", True)


def make_plant(design):
    """Two masses in a chain. The design is the logarithm of their coupling's spring and damper."""
    k, c = jnp.exp(design)
    A = jnp.array([[0, 1, 0, 0], [-1 - k, -c, k, c], [0, 0, 0, 1], [k, c, -k, -c]])
    return A, jnp.eye(4)[:, 1:2], jnp.eye(4)[:2]  # only the first mass is driven and measured


def g(x, plant):
    return decay(*x, plant), x[1]


x0 = jnp.zeros((1, 2)), jaxsdp.Symmetric(jnp.eye(4))
controller = jaxsdp.Layer(lambda x, plant: jnp.trace(x[1]), g, x0)
optimiser = optax.adam(0.05)


def loss(design, state):
    """The cost of control, plus a price on high gains and on the parts."""
    (K, P), state = controller(make_plant(design), state)
    return jnp.trace(P) + 0.5 * jnp.sum(K**2) + jnp.sum(jnp.exp(design)), state


@jax.jit
def step(design, moments, state):
    (value, state), gradient = jax.value_and_grad(loss, has_aux=True)(design, state)
    updates, moments = optimiser.update(gradient, moments)
    return optax.apply_updates(design, updates), moments, state, value


design = jnp.log(jnp.array([3.0, 0.1]))
moments, state, losses = optimiser.init(design), controller.init(make_plant(design)), []
for _ in (bar := trange(150, desc="co-design")):
    plant = make_plant(design)
    design, moments, state, value = step(design, moments, state)
    losses.append(float(value))
    bar.set_postfix(loss=f"{losses[-1]:.4f}", refresh=False)

plt.plot(losses)
plt.gca().set(xlabel="step", ylabel="cost", title="Plant and controller co-design")
plt.savefig("train_codesign.png")
print(f"cost {losses[0]:.3f} -> {losses[-1]:.3f}, spring and damper {np.exp(design).round(3)}")
print("saved train_codesign.png")
assert losses[-1] < 0.9 * losses[0]
assert np.isclose(state.objective, np.trace(cost_matrix(state.x[0], plant)), rtol=1e-6)
