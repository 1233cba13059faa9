"""A bare predictor-corrector for min qᵀy subject to F₀ + Σ yᵢFᵢ ⪰ 0, with the HKM direction.

It has no scaling, no certificates and no finish. It shows the least that JAX asks for compiling an
interior-point method, and so serves as a unit of time that goes with the machine.
"""

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve, solve_triangular


def _reach(inverse_roots, steps):
    lowest = jnp.linalg.eigvalsh(inverse_roots @ steps @ inverse_roots.mT)[:, 0]
    return 1 / jnp.maximum(-lowest, 1e-3)


def solve(q, F0, F):
    """The steps, the optimal value and the error."""
    n, flat, eye = len(F0), F.reshape(len(F), -1), jnp.eye(len(F0))

    def push(y):
        return (y @ flat).reshape(n, n)

    def errors(y, S, Z):
        return F0 + push(y) - S, q - flat @ Z.ravel()

    def step(state):
        k, y, S, Z, _ = state
        primal, dual = errors(y, S, Z)
        roots = jax.lax.linalg.cholesky(jnp.stack([S, Z]), symmetrize_input=False)
        inverse_roots = solve_triangular(roots, jnp.stack([eye, eye]), lower=True)
        inverse = inverse_roots[0].T @ inverse_roots[0]
        half = (F.reshape(-1, n) @ roots[1]).reshape(F.shape)
        rows = (half.mT.reshape(-1, n) @ inverse_roots[0].T).reshape(len(F), -1)
        matrix = rows @ rows.T
        matrix += 1e-15 * jnp.diag(jnp.diag(matrix))
        factor, mu = jax.lax.linalg.cholesky(matrix, symmetrize_input=False), jnp.vdot(S, Z) / n

        def direction(target):
            dy = cho_solve((factor, True), flat @ (target - inverse @ primal @ Z).ravel() - dual)
            dS = push(dy) + primal
            dZ = target - inverse @ dS @ Z
            dZ = (dZ + dZ.T) / 2
            return dy, dS, dZ, _reach(inverse_roots, jnp.stack([dS, dZ]))

        _, dS, dZ, a = direction(-Z)
        a = jnp.minimum(a, 1)
        ratio = jnp.vdot(S + a[0] * dS, Z + a[1] * dZ) / (n * mu)
        sigma = ratio ** jnp.maximum(1, 3 * a.min() ** 2)
        dy, dS, dZ, b = direction(sigma * mu * inverse - Z - inverse @ dS @ dZ)
        b = jnp.minimum((0.9 + 0.09 * a.min()) * b, 1)
        y, S, Z = y + b[0] * dy, S + b[0] * dS, Z + b[1] * dZ
        primal, dual = errors(y, S, Z)
        error = jnp.abs(primal).max() + jnp.abs(dual).max() + jnp.vdot(S, Z)
        return k + 1, y, S, Z, error / (1 + jnp.abs(q @ y))

    start = 0, jnp.zeros_like(q), 10 * eye, 10 * eye, 1.0
    k, y, _, _, error = jax.lax.while_loop(lambda s: (s[-1] > 1e-8) & (s[0] < 40), step, start)
    return k, q @ y, error
