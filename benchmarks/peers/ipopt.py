"""IPOPT through CasADi on output feedback, with each matrix inequality written as g = LLᵀ."""

import numpy as np


def output_feedback(states, inputs, outputs):
    import casadi

    A, B, C, K = (
        casadi.SX.sym("M", *shape)
        for shape in ((states, states), (states, inputs), (outputs, states), (inputs, outputs))
    )
    lower, (columns, rows) = casadi.Sparsity.lower(states), np.triu_indices(states)
    triangle, first, second = (casadi.SX.sym("L", lower) for _ in range(3))
    P, F = casadi.tril2symm(triangle), A + B @ K @ C
    decay = -(F.T @ P + P @ F + casadi.SX.eye(states) + C.T @ K.T @ K @ C)
    equalities = [(M - L @ L.T)[lower].nz[:] for M, L in ((decay, first), (P, second))]
    program = {
        "x": casadi.vertcat(casadi.vec(K), triangle.nz[:], first.nz[:], second.nz[:]),
        "p": casadi.vertcat(*map(casadi.vec, (A, B, C))),
        "f": casadi.trace(P),
        "g": casadi.vertcat(*equalities),
    }
    quiet = {"print_time": False, "ipopt.print_level": 0, "ipopt.sb": "yes"}
    solver = casadi.nlpsol("feedback", "ipopt", program, quiet)

    def solve_one(K, P, A, B, C):
        F = A + B @ K @ C
        decay = -(F.T @ P + P @ F + np.eye(states) + C.T @ K.T @ K @ C)
        triangles = (
            M[rows, columns] for M in (P, np.linalg.cholesky(decay), np.linalg.cholesky(P))
        )
        data = np.concatenate([M.ravel("F") for M in (A, B, C)])
        x = solver(x0=np.concatenate([K.ravel("F"), *triangles]), p=data, lbg=0, ubg=0)["x"].full()[
            :, 0
        ]
        P = np.zeros_like(P)
        P[rows, columns] = P[columns, rows] = x[K.size : K.size + len(rows)]
        return x[: K.size].reshape(K.shape, order="F"), P

    def solve(batch):
        results = [solve_one(*instance) for instance in zip(*map(np.asarray, batch), strict=True)]
        return tuple(np.array(part) for part in zip(*results, strict=True))

    return solve
