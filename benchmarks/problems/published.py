"""The test cases A to I of the five papers that docs/mathematics.md credits."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxsdp import PSD, NonNegative, Symmetric, Zero

from . import Case, correlation, perturbed


def case_a():
    """An LMI where only the weak conditions hold (stratification, Example 1)."""

    def g(x):
        corner = x[3] + x[4]
        rows = [[1, 0, 0, corner], [0, x[3] - x[4], 0, x[2]], [0, 0, 0, x[1]]]
        return jnp.array([*rows, [corner, x[2], x[1], x[0]]])

    return Case(lambda x: x[0], g, np.zeros(5), np.diag([0.0, 0, 0, 1]), 0.0)


def case_b(first=3, second=3):
    """A continuum of solutions (stratification, Example 2)."""

    def f(X):
        return jnp.sum((X[:first, :first] - jnp.eye(first)) ** 2) / 2 + jnp.sum(
            X[:first, first:] ** 2
        )

    X = np.diag([1.0] * first + [0.0] * second)
    return Case(f, lambda X: X, Symmetric(X), np.zeros_like(X), 0.0)


def _on_the_simplex(f, optimum):
    def g(X):
        return X, NonNegative(1 - jnp.sum(X))

    return Case(f, g, Symmetric(np.diag([1.0, 0])), (np.zeros((2, 2)), np.zeros(())), optimum)


def case_c():
    """A KKT map that is not calm (stratification, Example 3)."""
    values, vectors = np.linalg.eigh([[1.5, -2], [-2, 3]])
    root = vectors * np.sqrt(values) @ vectors.T
    b = np.linalg.solve(root, [2.5, -1])
    return _on_the_simplex(lambda Y: jnp.sum((root @ jnp.diag(Y) - b) ** 2) / 2 + jnp.trace(Y), 9.5)


def case_d():
    """S-SOSC fails (semismooth Newton, Example 3)."""
    return _on_the_simplex(lambda X: ((X[0, 0] - 1) ** 2 + (X[1, 1] - 2 * X[0, 1]) ** 2) / 2, 0.0)


def case_e(first=3, second=2):
    """Nonconvex, with no interior (semismooth Newton, Examples 1 and 6)."""
    upper = np.triu_indices(second)

    def f(X):
        return (jnp.sum(X[:first, :first] ** 2) - jnp.sum(X[first:, first:] ** 2)) / 2

    def g(X):
        return X, Zero(X[:first, first:]), Zero(X[first:, first:][upper])

    X = np.zeros((first + second,) * 2)
    return Case(f, g, Symmetric(X), (X, np.zeros((first, second)), np.zeros(len(upper[0]))), 0.0)


def case_f():
    """Only the convex combinations are nonsingular (semismooth Newton, Example 2)."""
    X = np.zeros((2, 2))
    return Case(lambda X: 0.0, lambda X: (X, Zero(X[0, 1])), Symmetric(X), (X, np.zeros(())), 0.0)


def case_g_channel(seed=0, size=10):
    """The capacity of a Gaussian channel (stabilised SQSDP, problem 95). `x` is only a start."""
    a, r = np.random.default_rng(seed).uniform(size=(2, size))

    def g(z):
        x, t = z
        blocks = jnp.array([[1 - a * t, np.sqrt(r)], [np.sqrt(r), a * x + r]])
        return NonNegative(1 - jnp.mean(x)), NonNegative(x), NonNegative(t), PSD(blocks.T)

    return Case(lambda z: -jnp.sum(jnp.log1p(z[1])) / 2, g, (np.zeros(size), np.zeros(size)))


def case_g_correlation(seed=0, size=10):
    """Nearest correlation with X ⪰ 0.001 I (problem 96). `x` is only a start."""
    C = correlation.random_matrices(1, size, seed)[0]

    def g(X):
        return X - 1e-3 * jnp.eye(size), Zero(jnp.diag(X) - 1)

    return Case(lambda X: correlation.f(X, C), g, Symmetric(C))


def case_g_no_interior(seed=0, equalities=10, size=15):
    """A linear SDP with no interior (problem 97). `x` is only a start."""
    rng = np.random.default_rng(seed)
    V = np.linalg.qr(rng.standard_normal((size, size)))[0]
    alpha, b = np.append(rng.uniform(size=size - 1), 0), np.sign(np.arange(equalities))

    def along(X):
        return jnp.sum(V * (X @ V), axis=0)

    def g(X):
        return X, Zero(along(X)[:equalities] - b)

    return Case(
        lambda X: alpha @ along(X), g, Symmetric(np.eye(size)), None, alpha[:equalities] @ b
    )


def case_h_first():
    """Every PSD matrix is a multiplier (local convergence of ALM, Example 1)."""
    corner = np.diag([0.0, 0, 1])
    return Case(lambda x: x**3 / 2, lambda x: -(x**2) * corner, 0.0, np.diag([0.0, 1, 2]), 0.0)


def case_h_second():
    """A continuum of multipliers (Example 2), with one that is stationary."""
    A = np.array([[1.0, -2], [-2, 1]])

    def g(z):
        return z[1] * A - z[0] ** 2 * jnp.eye(2), NonNegative(z[1])

    dual = np.diag([0.0, 1]), np.ones(())
    return Case(lambda z: z[0] ** 2 / 2 + 2 * z[1], g, np.zeros(2), dual, 0.0)


def case_i(size=3, q=2.0):
    """Nonconvex, with unbounded multipliers (variational sufficiency, problem 5.1)."""
    B = np.ones((size, size))
    B[:-1, :-1] = 0
    Q = 1 - B + (q - 1) * np.eye(size)
    Q[-1, -1] = -1
    Z = np.zeros((size, size))
    Z[-1, -1] = 1
    f, g = lambda X: jnp.sum(Q * X * X) / 2, lambda X: (X, Zero(B * X))
    return Case(f, g, Symmetric(np.zeros_like(Z)), (Z, -Z), 0.0)


def case_i_start(case, rng):
    """A random X, and multipliers within 0.1 of the solution's in each entry."""

    def symmetric():
        noise = rng.uniform(-1, 1, case.dual[0].shape)
        return np.triu(noise) + np.triu(noise, 1).T

    return Symmetric(symmetric()), tuple(part + 0.1 * symmetric() for part in case.dual)


def at_distance(case, rng, distance):
    """The solution, with x and the multipliers each moved that far in a random direction."""

    def move(tree):
        noise = perturbed(jax.tree.map(np.zeros_like, tree), rng)
        size = np.sqrt(sum(np.sum(leaf**2) for leaf in jax.tree.leaves(noise)))
        return jax.tree.map(lambda leaf, step: leaf + distance / size * step, tree, noise)

    return move(case.x), move(case.dual)


def case_a_start(rng, distance=0.04):
    """A point near the solution where g − Z has one positive and one negative eigenvalue."""
    case = case_a()
    x, dual = at_distance(case, rng, distance)
    values, vectors = np.linalg.eigh(case.g(x) - dual)
    return x, np.asarray(case.g(x)) - vectors * (values * [1, 0, 0, 1]) @ vectors.T


def rate_of(norms):
    """How a run ends: "quadratic", "linear", or None if it does not converge or is too short."""
    norms = np.asarray(norms)
    pairs = [(a, b) for a, b in zip(norms, norms[1:], strict=False) if 1e-11 < a < 1e-2]
    if not pairs or norms[-1] > 1e-6:
        return None
    if norms[-1] < 1e-10 and all(b <= max(50 * a**2, 1e-13) for a, b in pairs[-2:]):
        return "quadratic"
    return "linear" if len(pairs) > 5 and all(b > 0.05 * a for a, b in pairs[-5:]) else None


CASES = {
    "A": case_a,
    "B": case_b,
    "C": case_c,
    "D": case_d,
    "E": case_e,
    "F": case_f,
    "G channel": case_g_channel,
    "G correlation": case_g_correlation,
    "G no interior": case_g_no_interior,
    "H first": case_h_first,
    "H second": case_h_second,
    "I": case_i,
}
