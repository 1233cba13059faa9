"""The cheapest way to form and factor a Newton matrix, given where its terms have entries."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
import scipy.sparse

from .._cones.product import Group
from .._cones.psd import PSDCone
from .._cones.second_order import SecondOrderCone
from .._jax.patterns.links import summed
from .colouring import Coloured, coloured
from .elements import ElementPlan, Elements, touched
from .fronts import FrontPlan, Fronts
from .rows import RowPlan, RowTables
from .tables import GATHER_FLOPS, SCATTER_FLOPS, Pattern, same_rows, unit_rows
from .terms import Terms, cheapest_terms

LEAST_SPARSE = 200  # unknowns: a smaller matrix is factored as dense
_GAIN = 0.7  # an estimate must be below this share of that for dense matrices
_LARGEST_STORED = 3e7  # entries of a dense K
_LARGEST_WHOLE = 1e9  # flops of a weighted Gram matrix
_LEAST_TERMS = 10  # the side of a block
_MATRIX_COPIES, _JACOBIAN_COPIES = 4.0, 6.0  # that a step holds at once


class Blocks(eqx.Module):
    """How a step holds K on each group of cones: in tables, as products alone, or else densely."""

    entries: Coloured
    tables: tuple[Elements | Terms | RowTables | None, ...]
    fronts: Fronts | None  # None for a dense factor
    by_products: tuple[bool, ...] = eqx.field(static=True)
    flops: float = eqx.field(static=True)  # of an interior-point step
    weighted_flops: float = eqx.field(static=True)  # the most that one with any weights takes
    held: float = eqx.field(static=True)  # entries


def dense_flops(group: Group, size: Any) -> Any:
    """The Gram matrix of this many full columns, on one group."""
    return size * (group.rotation_flops + (2.0 * size + GATHER_FLOPS) * group.dimension)


def dense_entries(size: int, rows: int) -> float:
    """A dense step holds a few copies of its matrix and of K."""
    return size * (_MATRIX_COPIES * size + _JACOBIAN_COPIES * rows)


class _Choice(NamedTuple):
    flops: float
    weighted_flops: float
    held: float
    plan: Any = None
    by_products: bool = False


def _in_tables(group: Group, pattern: Pattern, may_fill: bool) -> _Choice:
    elements = ElementPlan(pattern, group.cone, may_fill)
    best = _Choice(elements.flops, elements.flops, elements.entries, elements)
    if isinstance(group.cone, PSDCone) and group.cone.size >= _LEAST_TERMS and pattern.nnz:
        terms = cheapest_terms(pattern, group.cone, may_fill)
        if terms.flops < best.flops:
            return _Choice(terms.flops, terms.flops + elements.flops, terms.entries, terms)
    if isinstance(group.cone, SecondOrderCone) and group.cone.size > group.cone.rank:
        rows = RowPlan(pattern, group.cone, may_fill)
        if rows.flops < best.flops:
            return _Choice(rows.flops, rows.flops, rows.entries, rows)
    return best


def _for_dense_factor(group: Group, size: int, pattern: Pattern | None, whole: bool) -> _Choice:
    flops, stored = dense_flops(group, size), float(size) * group.dimension
    if whole and flops <= _LARGEST_WHOLE:
        return _Choice(SCATTER_FLOPS * group.dimension**2, flops, 0)
    options = [_Choice(flops, flops, _JACOBIAN_COPIES * stored)] * (stored <= _LARGEST_STORED)
    # The cost of g's own derivatives is not known, and is taken to be that of two rotations.
    products = size * (3 * group.rotation_flops + 20 * GATHER_FLOPS * (group.dimension + size))
    others = [_Choice(products, 2 * products, 0, by_products=True)]
    others += [] if pattern is None else [_in_tables(group, pattern, may_fill=True)]
    best = min(others, key=lambda own: own.flops)
    return options[0] if options and _GAIN * flops <= best.flops else best


def _hessian_cliques(hessian: Pattern) -> Pattern:
    """Unknowns with equal rows are one node. Each node, and each edge, is then a clique."""
    size = hessian.shape[0]
    identity = unit_rows(size)
    firsts, kinds = same_rows(whole := (hessian + hessian.T + identity).tocsr())
    nodes, edges = summed(identity, kinds, len(firsts)), whole[firsts][:, firsts].tocoo()
    first, second = (own[edges.row < edges.col] for own in edges.coords)
    return scipy.sparse.vstack([nodes, nodes[first] + nodes[second]], "csr")


def _fronts(choices: Sequence[_Choice], hessian: Pattern) -> FrontPlan | None:
    parts = [*(choice.plan.cliques for choice in choices), _hessian_cliques(hessian)]
    cliques: Pattern = scipy.sparse.vstack(parts, "csr")
    return FrontPlan(cliques) if 2 * np.diff(cliques.indptr).max() <= hessian.shape[0] else None


def _may_be_sparse(group: Group, pattern: Pattern | None) -> bool:
    """A quick test that no PSD block holds most of the unknowns."""
    if pattern is None or not isinstance(group.cone, PSDCone):
        return pattern is not None
    return 2 * np.diff(touched(pattern, group.cone).indptr).max() <= pattern.shape[1]


@dataclasses.dataclass
class BlockPlan:
    size: int
    heights: list[int]  # of K on each group
    patterns: Sequence
    choices: list[_Choice]
    fronts: FrontPlan | None
    factor_flops: float
    factor_entries: float

    @property
    def flops(self) -> float:
        return self.factor_flops + sum(choice.flops for choice in self.choices)

    def blocks(self, hessian: Coloured | None) -> Blocks | None:
        """None if no group has anything to gain, or if the entries cannot be computed."""
        choices, tables, first = self.choices, [], 1
        parts = [scipy.sparse.csr_array((0, self.size), dtype=bool)]
        if not (self.fronts or any(choice.plan or choice.by_products for choice in choices)):
            return None
        for choice, height, pattern in zip(choices, self.heights, self.patterns, strict=True):
            shape = height, self.size
            tables.append(choice.plan and choice.plan.tables(first))
            parts.append(pattern if choice.plan else scipy.sparse.csr_array(shape, dtype=bool))
            first += parts[-1].nnz
        if (entries := coloured(scipy.sparse.vstack(parts, "csr"))) is None:
            return None
        fronts = None
        if self.fronts:
            cliques = (columns for own in tables for columns in own.cliques)
            apart = (flag for choice in choices for flag in choice.plan.apart)
            fronts = self.fronts.tables(
                [None if flag else own for own, flag in zip(cliques, apart, strict=True)],
                (hessian.rows, hessian.columns) if hessian else (np.zeros(0, int),) * 2,
            )
        weighted = self.factor_flops + sum(choice.weighted_flops for choice in choices)
        held = self.factor_entries + sum(choice.held for choice in choices)
        by_products = tuple(choice.by_products for choice in choices)
        costs = map(float, (self.flops, weighted, held))
        return Blocks(entries, tuple(tables), fronts, by_products, *costs)


def block_plan(
    groups: Sequence[Group],
    size: int,
    patterns: Sequence,
    wholes: Sequence,
    hessian: Pattern | None,
) -> BlockPlan:
    """A pattern is None where it is dense. Without that of the Hessian, so is the factor."""
    factor = size**3 / 3 + SCATTER_FLOPS * size**2
    heights = [group.dimension for group in groups]
    if hessian is not None and size >= LEAST_SPARSE and all(map(_may_be_sparse, groups, patterns)):
        choices = [_in_tables(*own, may_fill=False) for own in zip(groups, patterns, strict=True)]
        if (fronts := _fronts(choices, hessian)) and 2 * fronts.flops < factor:
            held = _MATRIX_COPIES * fronts.entries
            return BlockPlan(size, heights, patterns, choices, fronts, fronts.flops, held)
    triples = zip(groups, patterns, wholes, strict=True)
    choices = [
        _for_dense_factor(group, size, own, first is not None) for group, own, first in triples
    ]
    return BlockPlan(size, heights, patterns, choices, None, factor, dense_entries(size, 0))
