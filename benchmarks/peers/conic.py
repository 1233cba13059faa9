"""Moreau and cvxpylayers as differentiable layers, on nearest correlation."""

import jax
import numpy as np
import scipy.sparse


def _packing(size):
    """Moreau's coordinates: the upper triangle by columns."""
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


def cvxpylayers_correlation(size):
    import cvxpy
    from cvxpylayers.jax import CvxpyLayer

    C, X = cvxpy.Parameter((size, size)), cvxpy.Variable((size, size), symmetric=True)
    objective = cvxpy.Minimize(cvxpy.sum_squares(X - C) / 2)
    layer = CvxpyLayer(cvxpy.Problem(objective, [X >> 0, cvxpy.diag(X) == 1]), [C], [X], "DIFFCP")
    return lambda batch: layer(batch)[0]
