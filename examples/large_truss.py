"""The lightest truss of a thousand bars that carries a tonne with no vibration below 8 Hz.

Nothing is declared: jaxsdp finds that each bar has a few entries in the stiffness matrix.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import scipy.linalg
from matplotlib.collections import LineCollection

import jaxsdp

jax.config.update("jax_enable_x64", True)
MODULUS, DENSITY, PAYLOAD, HERTZ, THINNEST = 2.1e11, 7850.0, 1000.0, 8.0, 1e-6
COLUMNS, ROWS = 28, 10

# The first column of nodes is fixed to a wall. Each bar joins two neighbours.
nodes = np.array(list(np.ndindex(COLUMNS, ROWS)), float)
neighbours = np.abs(nodes[:, None] - nodes).max(axis=2) == 1
bars = np.argwhere(np.triu(neighbours) & (nodes[:, 0] > 0))
spans = nodes[bars[:, 1]] - nodes[bars[:, 0]]
lengths, tip = np.linalg.norm(spans, axis=1), len(nodes) - ROWS // 2
stretch, ends = np.zeros((2, len(bars), *nodes.shape))
for end, sign in zip(bars.T, (-1, 1), strict=True):
    stretch[np.arange(len(bars)), end] = sign * spans / lengths[:, None]
    ends[np.arange(len(bars)), end] = 0.5
stretch, ends = (array[:, ROWS:].reshape(len(bars), -1) for array in (stretch, ends))
payload = PAYLOAD * np.repeat(np.arange(ROWS, len(nodes)) == tip, 2)


def matrices(areas):
    masses = (DENSITY * areas * lengths) @ ends + payload
    return stretch.T * (MODULUS * areas / lengths) @ stretch, jnp.diag(masses)


def g(areas):
    K, M = matrices(areas)
    return K - (2 * np.pi * HERTZ) ** 2 * M, jaxsdp.NonNegative(areas - THINNEST)


solution = jaxsdp.solve(lambda areas: DENSITY * lengths @ areas, g, np.full(len(bars), 1e-3))
areas = np.asarray(solution.x)
hertz = scipy.linalg.eigvalsh(*matrices(areas))[0] ** 0.5 / (2 * np.pi)
print(f"{solution}\n{len(bars)} bars, {solution.objective:.0f} kg, {hertz:.4f} Hz")
assert np.isclose(hertz, HERTZ, rtol=1e-5)

figure, axes = plt.subplots(figsize=(9, 3.4), layout="constrained")
widths = 6 * np.sqrt(areas / areas.max())
axes.add_collection(LineCollection(nodes[bars], linewidths=widths, capstyle="round"))
axes.plot(*nodes[tip], "C3o", markersize=12)
axes.axvline(0, color="black", linewidth=3)
axes.set(aspect="equal", xlabel="metres", title=f"{solution.objective:.0f} kg at {hertz:.1f} Hz")
figure.savefig("large_truss.png", dpi=100)
