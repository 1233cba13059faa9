"""Finds, while tracing, the structure of a problem that is large enough to gain by it."""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse

from .._jax.caches import bounded_cache
from .._jax.jaxprs import is_plain
from .._jax.traces import outside_any_trace
from .._linear.choice import is_like_projection
from .._linear.costs import has_costly_steps, interior_flops
from .._linear.sides import InUnknowns, smaller_side
from .._model.problem import Problem
from .._model.structure import Structure
from .._scaling.equilibration import can_fit
from .colouring import Coloured, coloured
from .detection import Known, digest, slope_parameters
from .plan import LEAST_SPARSE, BlockPlan, Blocks, block_plan, dense_flops
from .tables import GATHER_FLOPS, Pattern, unit_rows

_WORTHWHILE_FLOPS = 1e6  # of one group: the search takes longer than many steps of a smaller one
_ARGS_FLOPS = 1e9  # a step that costs more repays a search for each new value of `args`
_FEW_ENTRIES = 1e5  # of a dense g′, for the units
_KEPT = 32  # searches and plans, whose tables can be large
_FEW_CURVED = 100  # unknowns, or as many as there are multipliers


class Sparsity(NamedTuple):
    """Each part is None where dense matrices serve as well."""

    jacobian: Coloured | None  # g′ on the indirect constraints, for the units
    hessian: Coloured | None
    blocks: Blocks | None  # for the smaller side


_remembered = bounded_cache(_KEPT)


def _indirect(structure: Structure, jacobian: Sequence) -> Pattern | None:
    pairs = zip(structure.cone.groups, jacobian, strict=True)
    parts = [own for group, own in pairs if not group.direct]
    if not parts or any(own is None for own in parts):
        return None
    return scipy.sparse.vstack(parts, "csr")


def _patterns_of_side(structure: Structure, jacobian: Sequence) -> list[Pattern | None]:
    """Those of K, for each group of the side's cone."""
    size, cone = (side := smaller_side(structure)).shape(structure)
    if side is InUnknowns:
        return list(jacobian)
    if (indirect := _indirect(structure, jacobian)) is None:
        return [None] * len(cone.groups)
    unknowns = unit_rows(indirect.shape[1])
    forces = scipy.sparse.vstack([indirect, unknowns[list(structure.curved)]]).T.tocsr()
    rows = {
        True: forces[structure.columns],
        False: unit_rows(size),
    }
    patterns = []
    for group in cone.groups:
        own = rows[group.direct]
        patterns.append(own[: group.dimension].sorted_indices())
        rows[group.direct] = own[group.dimension :]
    return patterns


def _plan(structure: Structure, jacobian: Sequence, hessian: Pattern | None) -> BlockPlan:
    side, patterns = smaller_side(structure), _patterns_of_side(structure, jacobian)
    size, cone = side.shape(structure)
    hessian = hessian if side is InUnknowns else None
    return block_plan(cone.groups, size, patterns, side.whole_blocks(structure), hessian)


def _with_curved(structure: Structure, hessian: Pattern | None) -> Structure:
    """Notes the unknowns in the squares of f, if so few that the multipliers' side wins.

    It also notes squares that couple them by more than an entry with its transpose.
    """
    if hessian is None or not (structure.affine and structure.degree == 2):
        return structure
    structure = dataclasses.replace(structure, coupled=bool(np.diff(hessian.indptr).max() > 2))
    curved = tuple(np.unique(hessian.indices).tolist())
    noted, others = dataclasses.replace(structure, curved=curved), len(structure.indirect_rows)
    few = len(curved) <= max(others, _FEW_CURVED) and 2 * len(curved) < len(
        structure.direct_columns
    )
    return noted if few and smaller_side(noted) is not InUnknowns else structure


def _for_units(structure: Structure, jacobian: Sequence) -> Coloured | None:
    if (indirect := _indirect(structure, jacobian)) is None:
        return None
    gains = math.prod(indirect.shape) > max(GATHER_FLOPS * indirect.nnz, _FEW_ENTRIES)
    return coloured(indirect) if gains or not can_fit(Problem(structure, ([], []))) else None


def _planned(structure: Structure, jacobian: Sequence, hessian: Pattern | None) -> tuple:
    size = structure.unknowns.dimension
    products = coloured(hessian) if hessian is not None and hessian.nnz else None
    hessian = hessian if products or structure.linear else None
    plans = {structure: _plan(structure, jacobian, hessian)}
    if smaller_side(structure) is not InUnknowns and len(structure.indirect_rows) >= LEAST_SPARSE:
        other = dataclasses.replace(structure, curved=(), in_unknowns=True)
        if (plan := _plan(other, jacobian, hessian)).fronts:
            plans[other] = plan
    structure, plan = min(plans.items(), key=lambda own: own[1].flops)
    blocks = plan.blocks(products)
    gains = products and max(2 * products.products, LEAST_SPARSE) <= size
    products = products if gains or (blocks and blocks.fronts) else None
    found = Sparsity(_for_units(structure, jacobian), products, blocks)
    return structure, found if any(found) else None


def _search(known: Known) -> tuple[Structure, Sparsity | None]:
    hessian = known.hessian()
    structure = _with_curved(known.structure, hessian)
    if is_like_projection(Problem(structure, ([], []))):
        return structure, None
    patterns = hessian, *(jacobian := known.jacobian())
    key = tuple(None if own is None else digest(own.indptr, own.indices) for own in patterns)
    return _remembered((structure, key), lambda: _planned(structure, jacobian, hessian))


def _is_worthwhile(problem: Problem) -> bool:
    structure, side = problem.structure, smaller_side(problem.structure)
    size, cone = side.shape(structure)
    if structure.f.has_solve or structure.g.has_solve:
        return False
    if not structure.affine:
        return has_costly_steps(problem)
    least = max(_WORTHWHILE_FLOPS, size**3 / 3)
    pairs = zip(cone.groups, side.whole_blocks(structure), strict=True)
    costly = any(first is None and dense_flops(group, size) > least for group, first in pairs)
    return costly or size >= LEAST_SPARSE


def _with_sparse_products(problem: Problem) -> Problem:
    """Only constants count here, since the rewritten g is the one that is differentiated."""
    structure, (of_f, of_g) = problem.structure, problem.parameters
    wanted = slope_parameters(structure.g, 1)
    known = [
        np.asarray(own) if i in wanted and is_plain(own) else None for i, own in enumerate(of_g)
    ]
    known[len(of_g) - structure.g.floats :] = [None] * structure.g.floats

    def rewritten() -> tuple | None:
        with outside_any_trace():
            return structure.g.with_sparse_products(known)

    key = structure.g, tuple(map(type, known)), digest(*(own for own in known if own is not None))
    if (found := _remembered(key, rewritten)) is None:
        return problem
    structure = dataclasses.replace(structure, g=found[0])
    return dataclasses.replace(problem, structure=structure, parameters=(of_f, [*found[1], *of_g]))


def with_sparsity(problem: Problem) -> Problem:
    def searched(known: Known) -> Problem:
        structure, sparsity = _remembered(known.key, lambda: _search(known))
        return dataclasses.replace(problem, structure=structure, sparsity=sparsity)

    if not _is_worthwhile(problem):
        return problem
    found = searched(Known(problem, with_args=False))
    if interior_flops(found) > _ARGS_FLOPS and not is_like_projection(found):
        better = searched(Known(problem, with_args=True))
        found = better if 2 * interior_flops(better) < interior_flops(found) else found
    return _with_sparse_products(found) if found.structure.g.has_products else found
