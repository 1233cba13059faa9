"""CVXPY's cone program as f and g, written as one would write them by hand.

It is to minimise ½xᵀPx + qᵀx + d with Ax + b in the cones. Its multipliers have jaxsdp's signs.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._solution import Solution, Status
from .._sparsity.elements import most_long_rows
from ._affine import CONSTANT, Affine, Selection, Table, Terms
from ._stacks import real_view, split_direct, stacks_of

_LEAST_LONG = 1000  # squared, a few long rows would fill a sparse Hessian


class ConeData(NamedTuple):
    size: int  # of x
    dims: Any  # CVXPY's `ConeDims`
    constraints: Terms  # Ax + b
    linear: Terms  # qᵀx + d, in one row
    quadratic: Terms  # Px


def _definitions(cone: ConeData) -> Terms:
    """The terms ±t of equalities that only define a t in the squares of f, one for each."""
    terms = cone.constraints.where(cone.constraints.column != CONSTANT)
    uses = np.bincount(terms.column, minlength=cone.size)[terms.column]
    long = np.bincount(terms.row) > _LEAST_LONG
    suits = (uses == 1) & (terms.row < cone.dims.zero) & (np.abs(terms.value) == 1)
    suits &= (terms.parameter == CONSTANT) & ~np.isin(terms.column, cone.linear.column)
    own = terms.where(suits & np.isin(terms.column, cone.quadratic.row))
    own = own.where(np.unique(own.row, return_index=True)[1])
    short = own.where(~long[own.row])
    if long.sum() <= most_long_rows(cone.size - len(short.row)):
        own = short
    return own.where(np.arange(min(len(own.row), cone.size - 1)))


class ConeProgram:
    """The unknowns are an array for each direct stack, and then the free ones.

    `data` has the value of each of the `tables`. `primal` and `dual` take CVXPY's vectors from the
    `results`.
    """

    def __init__(self, cone: ConeData):
        self.tables: list[Table] = []
        defined, is_free = _definitions(cone), np.ones(cone.size, bool)
        is_free[defined.column], terms = False, cone.constraints
        stacks = stacks_of(terms, cone.dims, defined.row)
        self._stacks = [own for stack in stacks for own in split_direct(stack, terms, is_free)]
        self._free = np.flatnonzero(is_free)
        kept, length = self._kept_unknowns(cone)
        self._rows = []
        for stack in self._stacks:
            own = stack.terms(terms).substituted("column", kept)
            own = own.where((own.column == CONSTANT) | (not stack.is_direct))
            count = len(stack.rows) * len(stack.kind.coordinates)
            self._rows.append(Affine(own, count, self.tables))
        self._linear = Affine(cone.linear.substituted("column", kept), 1, self.tables)
        curved = self._with_squares(cone, defined, kept)
        self.primal = Selection(*map(np.copy, kept))
        places = length + np.searchsorted(curved, defined.column)
        self.primal.source[defined.column], self.primal.factor[defined.column] = places, 1
        self.dual = self._multipliers(defined, places + len(curved), length + 2 * len(curved))

    def _kept_unknowns(self, cone: ConeData) -> tuple[Selection, int]:
        """CVXPY's x from the real views of ours, with zero for a defined one; and their length."""
        kept, first = Selection(np.full(cone.size, -1), np.zeros(cone.size)), 0
        for stack in self._stacks:
            if stack.is_direct:
                own = stack.terms(cone.constraints)
                own = own.where(own.column != CONSTANT)
                places = stack.in_real_view().source[:, stack.kind.coordinates].ravel()
                kept.source[own.column] = first + places[own.row]
                kept.factor[own.column] = 1 / own.value
                first += len(stack.rows) * stack.kind.length
        kept.source[self._free], kept.factor[self._free] = first + np.arange(len(self._free)), 1
        return kept, first + len(self._free)

    def _with_squares(self, cone: ConeData, defined: Terms, kept: Selection) -> np.ndarray:
        """Prepares the unknowns of CVXPY that P acts on, and returns which they are."""
        P = cone.quadratic
        curved, rows = np.unique(P.row, return_inverse=True)
        own = cone.constraints.in_rows(defined.row, -defined.value)
        own = own._replace(row=np.searchsorted(curved, defined.column)[own.row])
        every = np.arange(len(curved))
        own = own.plus(Terms(every, curved, 0 * every + CONSTANT, np.ones(len(curved))))
        self._curved = Affine(own.substituted("column", kept), len(curved), self.tables)
        P = P._replace(row=rows, column=np.searchsorted(curved, P.column))
        self._forces = Affine(P, len(curved), self.tables)
        # A plain sum of squares is known to be convex, so no other method is compiled for it.
        plain = np.all((P.row == P.column) & (P.parameter == CONSTANT) & (P.value > 0))
        self._roots = np.sqrt(np.bincount(P.row, P.value, len(curved)) / 2) if plain else None
        return curved

    def _multipliers(self, defined: Terms, forces: np.ndarray, first: int) -> Selection:
        """That of a definition balances the force on its t. An embedding has each entry twice."""
        count = len(defined.row) + sum(stack.rows.size for stack in self._stacks)
        dual = Selection(np.full(count, -1), np.zeros(count))
        dual.source[defined.row], dual.factor[defined.row] = forces, defined.value
        for stack in self._stacks:
            index, factor = stack.in_real_view()
            dual.source[stack.rows] = np.where(index < 0, -1, first + index)
            dual.factor[stack.rows] = factor / (1 + stack.kind.is_complex)
            first += len(stack.rows) * stack.kind.length
        return dual

    def start(self, dtype: np.dtype) -> list:
        direct = [stack.start(dtype) for stack in self._stacks if stack.is_direct]
        return direct + [np.zeros(len(self._free), dtype)] * bool(len(self._free))

    def f(self, x: Sequence[Array], data: Sequence[Array]) -> Array:
        flat = _flat(x)
        value = self._linear(flat, data)[0]
        if self._roots is None:
            curved = self._curved(flat, data)
            return value + jnp.sum(curved * self._forces(curved, data)) / 2
        if len(self._roots):
            value += jnp.sum((self._roots.astype(flat.dtype) * self._curved(flat, data)) ** 2)
        return value

    def g(self, x: Sequence[Array], data: Sequence[Array]) -> list:
        flat, direct, constraints = _flat(x), iter(x), []
        for stack, rows in zip(self._stacks, self._rows, strict=True):
            if not stack.is_direct:
                array = stack.array(rows(flat, data))
            elif (offset := rows.offset(data, flat.dtype)) is None:
                array = next(direct)
            else:
                array = next(direct) + stack.array(offset)
            constraints.append(stack.kind.wrapper(array))
        return constraints

    def results(self, solution: Solution, data: Sequence[Array]) -> Array:
        """f has no part in a proof of infeasibility, and so exerts no force there."""
        curved = self._curved(flat := _flat(solution.x), data)
        forces = jnp.where(solution.status == Status.infeasible, 0, self._forces(curved, data))
        return _flat([flat, curved, forces, *solution.dual])


def _flat(arrays: Sequence[Array]) -> Array:
    return jnp.concatenate([real_view(own) for own in arrays])
