"""Problems at the sizes that engineers bring, written as they write them.

Each builder gives f, g and x0. Both functions take a `factor` on some data, to differentiate in.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.linalg
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.spatial import Delaunay

from jaxsdp import PSD, Hermitian, NonNegative, Symmetric, Zero

MODULUS, DENSITY, THINNEST = 2.1e11, 7850, 1e-6  # steel, in SI units


def _traces(X):
    return jnp.trace(X, axis1=1, axis2=2)


def steering(horizon):
    """Covariance steering of a double integrator in space: a chain of small blocks."""
    h, eye, (i, j) = 4 / horizon, np.eye(3), np.triu_indices(6)
    A, B = np.block([[eye, h * eye], [0 * eye, eye]]), np.vstack([h * h / 2 * eye, h * eye])
    noise, first = h * np.diag([1e-3] * 3 + [1e-2] * 3), np.diag([1, 2, 0.5, 0.2, 0.1, 0.3])

    def f(x, factor=1.0):
        return h * (np.trace(first) + _traces(x[0][:-1]).sum() + _traces(x[2]).sum())

    def g(x, factor=1.0):
        after, U, Y = x
        S = jnp.concatenate([first[None], after[:-1]])
        error = A @ S @ A.T + B @ U @ A.T + A @ U.mT @ B.T + B @ Y @ B.T + factor * noise - after
        joint, last = jnp.block([[S, U.mT], [U, Y]]), 0.05 * np.eye(6)
        return Zero(error[:, i, j]), PSD(joint), NonNegative(1.5 - _traces(Y)), last - after[-1]

    S, Y = (Symmetric(np.tile(own, (horizon, 1, 1))) for own in (first, eye))
    return f, g, (S, np.zeros((horizon, 3, 6)), Y)


def _truss(columns, rows):
    """A grid, clamped at the left: each bar's length, stretch, turn and ends; and the tip."""
    nodes, moves = np.ndindex(columns, rows), ((1, 0), (0, 1), (1, 1), (1, -1))
    pairs = ((i, j, i + a, j + b) for i, j in nodes for a, b in moves)
    ends = np.array([own for own in pairs if 0 < own[2] < columns and 0 <= own[3] < rows])
    bars, span = ends[:, ::2] * rows + ends[:, 1::2], ends[:, 2:] - ends[:, :2]
    length = np.hypot(*span.T)

    def at_ends(first, second):
        M, each = np.zeros((len(bars), columns * rows, 2)), np.arange(len(bars))
        M[each, bars[:, 0]], M[each, bars[:, 1]] = first, second
        return M[:, rows:].reshape(len(bars), -1)

    along = span / length[:, None]
    across, tip = along[:, ::-1] * [-1, 1], 2 * ((columns - 2) * rows + rows // 2)
    return length, at_ends(-along, along), at_ends(-across, across), at_ends(0.5, 0.5), tip


def _lightest(length, g):
    return lambda areas, factor=1.0: DENSITY * length @ areas, g, np.full(len(length), 1e-2)


def truss_vibration(columns, rows):
    """The lightest truss that carries a tonne at 8 Hz or more."""
    length, stretch, _, ends, tip = _truss(columns, rows)
    payload = 1000.0 * np.isin(np.arange(stretch.shape[1]), (tip, tip + 1))

    def g(areas, factor=1.0):
        stiffness = stretch.T * (MODULUS * areas / length) @ stretch
        mass = (DENSITY * areas * length) @ ends + payload
        vibration = stiffness - factor * (2 * np.pi * 8) ** 2 * jnp.diag(mass)
        return vibration, NonNegative(areas - THINNEST)

    return _lightest(length, g)


def truss_buckling(columns, rows):
    """The lightest truss that does not buckle under an axial load. Its g is not affine."""
    length, stretch, turn, _, tip = _truss(columns, rows)
    load, most = -1e6 * (np.arange(stretch.shape[1]) == tip), 1e12 * (columns - 1) / MODULUS / 5e-3

    def g(areas, factor=1.0):
        springs = MODULUS * areas / length
        K = stretch.T * springs @ stretch
        u = jnp.linalg.solve(K, factor * load)
        geometric = turn.T * (springs * (stretch @ u) / length) @ turn
        return K + geometric, NonNegative(most - load @ u), NonNegative(areas - THINNEST)

    return _lightest(length, g)


def _square_element():
    """The stiffness of a bilinear element for each entry of its elasticity matrix."""
    sx, sy, strain = np.array([-1, 1, 1, -1]), np.array([-1, -1, 1, 1]), np.zeros((4, 3, 8))
    for point, own in enumerate(strain):
        dx, dy = sx * (1 + sy * sy[point] / 3**0.5) / 2, sy * (1 + sx * sx[point] / 3**0.5) / 2
        own[0, ::2], own[1, 1::2], own[2, ::2], own[2, 1::2] = dx, dy, dy / 2**0.5, dx / 2**0.5
    return np.einsum("qai,qbj->abij", strain, strain) / 4


def free_material(columns, rows):
    """A cantilever with an elasticity matrix in each element, a compliance and a frequency."""
    element, count, fixed = _square_element(), columns * rows, 2 * (rows + 1)
    firsts = np.array([i * (rows + 1) + j for i, j in np.ndindex(columns, rows)])
    corners, size = firsts[:, None] + [0, rows + 1, rows + 2, 1], fixed * (columns + 1)
    places = (2 * corners[:, :, None] + [0, 1]).reshape(count, 8)
    shares, tip = np.zeros((size, count)), size - 2 * fixed + 2 * (rows // 2)
    shares[places, np.arange(count)[:, None]] = 0.25
    load = 1.0 * (np.arange(size - fixed) == tip + 1)
    payload = count / 10 * np.isin(np.arange(size - fixed), (tip, tip + 1))

    def matrices(E):
        stiffnesses = jnp.einsum("eab,abij->eij", E, element)
        K = jnp.zeros((size, size)).at[places[:, :, None], places[:, None, :]].add(stiffnesses)
        return K[fixed:, fixed:], jnp.diag(shares[fixed:] @ jnp.einsum("eii->e", E) + payload)

    start = np.tile(np.eye(3) / 3, (count, 1, 1))
    K, M = map(np.array, matrices(start))
    compliance, lowest = load @ np.linalg.solve(K, load), 2.5 * scipy.linalg.eigvalsh(K, M)[0]

    def g(E, factor=1.0):
        K, M = matrices(E)
        bounds = PSD(E - 1e-4 * np.eye(3)), NonNegative(3 - jnp.einsum("eii->e", E))
        return *bounds, K - factor * np.outer(load, load) / compliance, K - factor * lowest * M

    return lambda E, factor=1.0: jnp.einsum("eii->", E), g, Symmetric(start)


def _admittances(rng, buses):
    """Of a meshed grid in the plane."""
    places = rng.random((buses, 2)) * buses**0.5
    far, Y = np.linalg.norm(places[:, None] - places, axis=2), np.zeros((buses, buses), complex)
    tree = zip(*minimum_spanning_tree(far).nonzero(), strict=True)
    sides = ((own[i], own[i - 1]) for own in Delaunay(places).simplices for i in range(3))
    lines, others = ({tuple(sorted(map(int, pair))) for pair in own} for own in (tree, sides))
    for i, j in lines | set(sorted(others - lines, key=far.__getitem__)[: int(1.2 * buses) : 3]):
        y = 1 / ((0.01 + 0.04j) * (0.3 + far[i, j]))
        Y[[i, j], [i, j]] += y + 0.01j
        Y[[i, j], [j, i]] -= y
    return Y


def power_flow(buses):
    """The relaxation of AC optimal power flow: a Hermitian unknown, and a quadratic cost."""
    Y, count = _admittances(rng := np.random.default_rng(1), buses), buses // 4
    load, placed = rng.uniform(0.1, 0.5, buses), np.eye(buses)[:, :count]
    square, linear = rng.uniform(1, 5, count), rng.uniform(20, 40, count)

    def f(x, factor=1.0):
        return square @ x[1] ** 2 + linear @ x[1]

    def g(x, factor=1.0):
        W, p, q = x
        power, voltage = jnp.sum(W * Y.conj(), 1), jnp.diag(W).real
        balances = power.real - placed @ p + factor * load, power.imag - placed @ q + 0.3 * load
        limits = voltage - 0.94**2, 1.06**2 - voltage, p, 3 - p, 2 - q, 2 + q
        return W, [*map(Zero, balances)], [*map(NonNegative, limits)]

    return f, g, (Hermitian(np.eye(buses)), np.ones(count), np.zeros(count))


def _springs(masses):
    return 2 * np.eye(masses) - np.eye(masses, k=1) - np.eye(masses, k=-1)


def chain_norm(states):
    """The H∞ norm of a chain of masses, by the bounded real lemma."""
    m, eye, zero = states // 2, np.eye(states), np.zeros((2, 2))
    T, B, C = _springs(m), eye[:, [m, -1]], eye[[m // 2, m - 1]]
    A = np.block([[0 * T, np.eye(m)], [-T, -0.05 * T - 0.1 * np.eye(m)]])

    def g(x, factor=1.0):
        P, level, output = x[0], x[1] * np.eye(2), factor * C
        rows = [A.T @ P + P @ A, P @ B, output.T], [B.T @ P, -level, zero], [output, zero, -level]
        return -jnp.block(list(rows)), P

    return lambda x, factor=1.0: x[1], g, (Symmetric(eye), 1.0)


def heat_feedback(side):
    """LQ output feedback of heat flow on a square grid: a bilinear inequality, with four gains."""
    eye, T = np.eye(side**2), _springs(side)
    A = 0.5 * eye - 0.05 * (side + 1) ** 2 * (np.kron(T, np.eye(side)) + np.kron(np.eye(side), T))
    X, Y = (own.ravel() for own in np.meshgrid(*[np.linspace(0, 1, side + 2)[1:-1]] * 2))

    def spot(a, b):
        return np.exp(-((X - a) ** 2 + (Y - b) ** 2) / 0.03)

    B, C = (
        np.c_[spot(0.25, 0.3), spot(0.7, 0.75)],
        np.array([spot(0.3, 0.6), spot(0.7, 0.4)]) / side,
    )

    def g(x, factor=1.0):
        K, P = x
        F = A + B @ K @ C
        return -(F.T @ P + P @ F + eye + factor * C.T @ K.T @ K @ C), P

    start = np.zeros((2, 2)), Symmetric(2 * scipy.linalg.solve_continuous_lyapunov(A.T, -eye))
    return lambda x, factor=1.0: jnp.trace(x[1]), g, start


class Work(NamedTuple):
    build: Callable
    optimum: float | None
    probe: Callable | None  # a function of x that the data determine well, if there is one


WORKS = {
    # The values are Clarabel's, CSDP's, python-control's for the norm, and BFGS's for the gains.
    # That of the material is ours, and its dual bound agrees to 1e-8. CSDP stops 4e-6 below it.
    "steering-100": Work(lambda: steering(100), 7.547706, lambda x: x[2].sum()),
    "steering-1000": Work(lambda: steering(1000), 7.474363, lambda x: x[2].sum()),
    "truss-1000": Work(lambda: truss_vibration(41, 7), 27946.71, None),
    "material-200": Work(lambda: free_material(20, 10), 39.791085, lambda E: E[:, 0, 0].sum()),
    "power-118": Work(lambda: power_flow(118), 1021.745, lambda x: x[1] @ x[1]),
    "chain-100": Work(lambda: chain_norm(100), 1.1358204, lambda x: x[1]),
    "heat-64": Work(lambda: heat_feedback(8), 3.6076286, lambda x: x[0][0, 0]),
    "buckling-420": Work(lambda: truss_buckling(21, 6), None, jnp.sum),
}
