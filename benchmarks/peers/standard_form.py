"""Moreau, Clarabel and SCS, called directly on the standard form that CVXPY gives them.

Each takes a list of CVXPY problems and does the modelling at once. It returns a function of no
arguments that solves them all and gives their optimal values.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse


class _Form(NamedTuple):
    """Minimise ½xᵀPx + qᵀx + offset with b − Ax in a cone."""

    P: Any
    q: np.ndarray
    A: Any
    b: np.ndarray
    offset: float
    dims: Any
    direct: list  # the cones that hold unknowns themselves, which only Moreau takes


def _form(problem, solver):
    data, _, inverse = problem.get_problem_data(solver)
    P = data.get("P", scipy.sparse.csc_array((len(data["c"]),) * 2))
    offset, direct = float(inverse[-1]["offset"]), data.get("dir_cones", [])
    return _Form(P, data["c"], data["A"], data["b"], offset, data["dims"], direct)


def _with_upper_triangle(problems, solver):
    forms = (_form(problem, solver) for problem in problems)
    return [form._replace(P=scipy.sparse.triu(form.P, format="csc")) for form in forms]


def clarabel(problems):
    from clarabel import DefaultSettings, DefaultSolver
    from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import dims_to_solver_cones

    forms, settings = _with_upper_triangle(problems, "CLARABEL"), DefaultSettings()
    settings.verbose, cones = False, dims_to_solver_cones(forms[0].dims)
    return lambda: np.array(
        [DefaultSolver(*form[:4], cones, settings).solve().obj_val + form.offset for form in forms]
    )


def scs(problems):
    from cvxpy.reductions.solvers.conic_solvers.scs_conif import dims_to_solver_dict
    from scs import SCS

    forms = _with_upper_triangle(problems, "SCS")
    cones = dims_to_solver_dict(forms[0].dims)

    def value(form):
        data = {"P": form.P, "c": form.q, "A": form.A, "b": form.b}
        solver = SCS(data, cones, eps_abs=1e-6, eps_rel=1e-6, verbose=False)
        return solver.solve()["info"]["pobj"] + form.offset

    return lambda: np.array([value(form) for form in forms])


def _in_packed_coordinates(form):
    """Moreau wants √2 times the off-diagonal entries of an unknown in a direct PSD cone."""
    units = np.ones(len(form.q))
    for cone in form.direct:
        if cone.kind == "psd_triangle":
            units[cone.indices] = np.where(
                np.equal(*np.tril_indices(cone.extras["psd_k"])), 1, 0.5**0.5
            )
    D = scipy.sparse.diags_array(units)
    return form._replace(P=D @ form.P @ D, q=units * form.q, A=form.A @ D)


def _on_one_pattern(matrices):
    """The pattern that holds them all, and the values of each on it."""
    pattern = scipy.sparse.csr_array(sum(abs(matrix) for matrix in matrices))
    pattern.sort_indices()
    rows, columns = pattern.tocoo().coords
    values = [matrix.toarray()[rows, columns] for matrix in matrices]
    return (pattern.indptr, pattern.indices), np.array(values)


def moreau(problems, direct):
    """One batch, on all cores. With `direct`, a cone on the unknowns themselves needs no slack."""
    from cvxpy.reductions.solvers.conic_solvers.moreau_conif import dims_to_solver_cones
    from moreau import CompiledSolver, DirectConeSpec, Settings

    forms = [_in_packed_coordinates(_form(p, "MOREAU" if direct else "CLARABEL")) for p in problems]
    Ps, qs, As, bs, offsets, dims, direct_cones = zip(*forms, strict=True)
    (P_pattern, Ps), (A_pattern, As) = _on_one_pattern(Ps), _on_one_pattern(As)
    qs, bs, cones = np.array(qs), np.array(bs), dims_to_solver_cones(dims[0])
    cones.dir_cones = [
        DirectConeSpec(kind=cone.kind, indices=cone.indices, **cone.extras)
        for cone in direct_cones[0]
    ]
    settings = Settings(device="cpu", batch_size=len(forms), verbose=False)
    solver = CompiledSolver(qs.shape[1], bs.shape[1], *P_pattern, *A_pattern, cones, settings)

    def solve():
        solver.setup(Ps, As)
        solver.solve(qs, bs)
        return np.ravel(solver.info.obj_val) + offsets

    return solve
