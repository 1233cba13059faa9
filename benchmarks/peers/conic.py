"""Moreau and cvxpylayers on nearest correlation and on Lyapunov inequalities."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse


def _basis(size):
    """The symmetric matrices of Moreau's packed coordinates: the upper triangle by columns."""
    columns, rows = np.tril_indices(size)
    basis = np.zeros((len(rows), size, size))
    index, weight = np.arange(len(rows)), np.where(rows == columns, 1, 0.5**0.5)
    basis[index, rows, columns] = basis[index, columns, rows] = weight
    return basis


def _packing(size):
    columns, rows = np.tril_indices(size)
    weight, place = np.where(rows == columns, 1, 2**0.5), np.zeros((size, size), int)
    place[rows, columns] = place[columns, rows] = np.arange(len(rows))
    return lambda M: M[..., rows, columns] * weight, lambda v: (v / weight)[..., place]


def _moreau(P, A, **cones):
    import moreau
    import moreau.jax

    P, A = scipy.sparse.csr_array(P), scipy.sparse.csr_array(A)
    solver = moreau.jax.Solver(
        A.shape[1], A.shape[0], P.indptr, P.indices, A.indptr, A.indices, moreau.Cones(**cones)
    )
    return solver, P.data, A.data


def moreau_correlation(size, direct):
    """With `direct`, the cone is on the unknowns themselves and needs no slack."""
    import moreau

    (pack, unpack), count = _packing(size), size * (size + 1) // 2
    A, cones = np.eye(count)[pack(np.eye(size)) > 0], {"num_zero_cones": size}
    if direct:
        cone = moreau.DirectConeSpec(kind="psd_triangle", indices=list(range(count)), psd_k=size)
        cones["dir_cones"] = [cone]
    else:
        A, cones["psd_dims"] = np.vstack([A, -np.eye(count)]), [size]
    solver, P_values, A_values = _moreau(np.eye(count), A, **cones)
    b = (np.arange(len(A)) < size).astype(float)
    return jax.vmap(lambda C: unpack(solver.solve(P_values, A_values, -pack(C), b).x))


def moreau_lyapunov(size):
    (pack, unpack), basis = _packing(size), _basis(size)
    count, identity = len(basis), pack(np.eye(size))
    solver, P_values, _ = _moreau(
        np.zeros((count, count)), np.ones((count, count)), psd_dims=[size]
    )

    def solve(A):
        operator = pack(A.T @ basis + basis @ A).T
        return unpack(solver.solve(P_values, jnp.ravel(operator), identity, -identity).x)

    return jax.vmap(solve)


def _layer(size, build):
    import cvxpy
    from cvxpylayers.jax import CvxpyLayer

    data, X = cvxpy.Parameter((size, size)), cvxpy.Variable((size, size), symmetric=True)
    objective, constraints = build(cvxpy, X, data)
    layer = CvxpyLayer(cvxpy.Problem(cvxpy.Minimize(objective), constraints), [data], [X], "DIFFCP")
    return lambda batch: layer(batch)[0]


def cvxpylayers_correlation(size):
    return _layer(size, lambda cp, X, C: (cp.sum_squares(X - C) / 2, [X >> 0, cp.diag(X) == 1]))


def cvxpylayers_lyapunov(size):
    return _layer(size, lambda cp, P, A: (cp.trace(P), [A.T @ P + P @ A + np.eye(size) << 0]))
