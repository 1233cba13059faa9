"""The lightest cantilever truss whose lowest vibration frequency is at least a given one."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

import jaxsdp

jax.config.update("jax_enable_x64", True)

# Steel, in SI units: the data spans seventeen orders of magnitude, and needs no rescaling.
MODULUS, DENSITY, PAYLOAD, HERTZ, THINNEST = 2.1e11, 7850.0, 500.0, 30.0, 1e-6

# Nodes on a grid. The first two are fixed to a wall, and the last carries the payload.
nodes = np.array(list(itertools.product(range(4), range(2))), float)
bars = [(i, j) for i, j in itertools.combinations(range(8), 2) if j > 1 and j // 2 - i // 2 < 2]
lengths = np.array([np.linalg.norm(nodes[j] - nodes[i]) for i, j in bars])
stretch, ends = np.zeros((2, len(bars), 8, 2))
for bar, (i, j) in enumerate(bars):
    stretch[bar, [i, j]] = np.outer([-1, 1], nodes[j] - nodes[i]) / lengths[bar]
    ends[bar, [i, j]] = 0.5
stretch, ends = (array[:, 2:].reshape(len(bars), -1) for array in (stretch, ends))
payload = np.append(np.zeros(10), [PAYLOAD, PAYLOAD])


def stiffness(areas):
    return stretch.T * (MODULUS * areas / lengths) @ stretch


def mass(areas):
    return jnp.diag((DENSITY * areas * lengths) @ ends + payload)


def g(areas):
    vibration = stiffness(areas) - (2 * np.pi * HERTZ) ** 2 * mass(areas)
    return vibration, jaxsdp.NonNegative(areas - THINNEST)


solution = jaxsdp.solve(lambda areas: DENSITY * lengths @ areas, g, np.full(len(bars), 1e-3))


def lowest_frequency(areas):
    return scipy.linalg.eigvalsh(stiffness(areas), mass(areas))[0] ** 0.5 / (2 * np.pi)


areas = np.asarray(solution.x)
print(f"{solution}\n{solution.objective:.2f} kg, {lowest_frequency(areas):.4f} Hz")
assert np.isclose(lowest_frequency(areas), HERTZ, rtol=1e-6)

# The problem is convex, so it is enough that no design nearby is both lighter and fast enough.
for change in np.random.default_rng(0).standard_normal((200, len(bars))):
    other = np.maximum(areas * (1 + 0.01 * change), THINNEST)
    assert lengths @ other >= lengths @ areas or lowest_frequency(other) < HERTZ
