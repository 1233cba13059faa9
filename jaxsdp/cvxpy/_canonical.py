"""A parametrised CVXPY problem as a cone program, with the ways in and out as arrays.

CVXPY splits complex numbers and keeps only the free entries of a structured matrix. Each entry of
a result is then a multiple of one entry of the input, so two probes of its own code find the map.
"""

import copy
from collections.abc import Callable, Sequence
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse
from cvxpy.error import DPPError
from cvxpy.reductions.solution import Solution as Inverted
from cvxpy.reductions.solvers import utilities
from cvxpy.settings import PARAM_PROB

from ._affine import CONSTANT, Selection, Terms
from ._program import ConeData
from ._solver import JAXSDP


class _Parametric(JAXSDP):
    """Stops before the parameters get values, which they need not have."""

    REQUIRES_PARAM_TENSORS = True

    def apply(self, problem: Any) -> tuple:
        return self._prepare_data_and_inv_data(problem)[1:]


def _probed(function: Callable[[np.ndarray], list], size: int) -> list[Selection]:
    selections = []
    for factor, scaled in zip(
        function(np.ones(size)), function(np.arange(size) + 1.0), strict=True
    ):
        numbers = np.divide(scaled, factor, np.zeros(factor.shape), where=factor != 0)
        selections.append(Selection(np.rint(numbers).astype(int) - 1, factor))
    return selections


def _parts(value: Any, leaf: Any) -> np.ndarray:
    """With a last axis for the real part, and the imaginary one if there is any."""
    value = value.toarray() if scipy.sparse.issparse(value) else np.asarray(value)
    parts = [value.real, value.imag] if leaf.is_complex() or value.dtype.kind == "c" else [value]
    return np.stack(parts, -1).reshape(*leaf.shape, -1).astype(float)


def _terms(tensor: Any, rows: int, size: int) -> Terms:
    """A tensor has a column for each parameter, and the entries of [A, b] column by column."""
    tensor = scipy.sparse.coo_array((0, 1) if tensor is None or not rows else tensor)
    tensor.sum_duplicates()
    column, row = np.divmod(tensor.row.astype(int), max(rows, 1))
    column[column == size] = CONSTANT
    parameter = np.where(tensor.col == tensor.shape[1] - 1, CONSTANT, tensor.col)
    return Terms(row, column, parameter, tensor.data).where(tensor.data != 0)


class Canonical:
    def __init__(self, problem: cp.Problem, canon_backend: str | None):
        if problem.is_mixed_integer():
            raise ValueError(
                "This model has integer or boolean variables, and jaxsdp solves only continuous "
                "problems. Relax them, as to bounds=[0, 1]."
            )
        # A copy leaves the cache of the user's own solves alone.
        self._problem = cp.Problem(problem.objective, problem.constraints)
        try:
            data, chain, self._inverses = self._problem.get_problem_data(
                _Parametric(), enforce_dpp=True, canon_backend=canon_backend
            )
        except DPPError:
            raise ValueError(
                "This model is not DPP, so its data is not affine in its parameters. Make a "
                "parameter of each product or function of them, and compute that in JAX."
            ) from None
        assert chain is not None
        self._program, self._reductions = data[PARAM_PROB], chain.reductions

    def cone_data(self, parameters: Sequence[cp.Parameter]) -> ConeData:
        """θ is the real views of these parameters, end to end."""
        program, size = self._program, self._program.x.size
        sizes = [own.size * (1 + own.is_complex()) for own in parameters]

        def reduced(vector: np.ndarray) -> list[np.ndarray]:
            values, result = {}, np.zeros(program.total_param_size)
            for leaf, own in zip(parameters, np.split(vector, np.cumsum(sizes)), strict=False):
                values[leaf.id] = (own.view(complex) if leaf.is_complex() else own).reshape(
                    leaf.shape
                )
            for reduction in self._reductions:
                values = reduction.param_forward(values)
            for own in program.parameters:
                first = program.param_id_to_col[own.id]
                result[first : first + own.size] = np.ravel(values[own.id], "F")
            return [result]

        (selection,) = _probed(reduced, sum(sizes))
        tensors = (program.A, program.constr_size), (program.q, 1), (program.P, size)
        terms = (_terms(*own, size).substituted("parameter", selection) for own in tensors)
        return ConeData(size, program.cone_dims, *terms)

    def primal(self, variables: Sequence[cp.Variable]) -> list[Selection]:
        def values(x: np.ndarray) -> list[np.ndarray]:
            found = self._program.split_solution(x)
            for reduction in reversed(self._reductions):
                found = reduction.var_forward(found)
            return [_parts(found.get(own.id, np.zeros(own.shape)), own) for own in variables]

        return _probed(values, self._program.x.size)

    def dual(self, variables: Sequence[cp.Variable]) -> list[Selection]:
        """For some `dual_variables` of the constraints."""
        program, wanted = self._program, {own.id for own in variables}

        def values(z: np.ndarray) -> list[np.ndarray]:
            duals = utilities.get_dual_values(z, utilities.extract_dual_value, program.constraints)
            solution = Inverted(
                cp.OPTIMAL, 0.0, {program.x.id: np.zeros(program.x.size)}, duals, {}
            )
            for reduction, inverse in [*zip(self._reductions, self._inverses, strict=True)][-2::-1]:
                solution = reduction.invert(solution, inverse)
            found = {}
            for constraint in self._problem.constraints:
                if wanted.isdisjoint(names := [own.id for own in constraint.dual_variables]):
                    continue
                if constraint.id not in solution.dual_vars:
                    raise ValueError(f"CVXPY cannot recover the dual variables of {constraint}.")
                blank = copy.copy(constraint)
                blank.dual_variables = [copy.copy(own) for own in constraint.dual_variables]
                blank.save_dual_value(solution.dual_vars[constraint.id])
                found |= zip(names, (own.value for own in blank.dual_variables), strict=True)
            return [_parts(found[own.id], own) for own in variables]

        return _probed(values, program.constr_size) if variables else []
