"""A few large second-order cones by their rows, each as an element of its own."""

from typing import NamedTuple

from jaxtyping import Array

from .._cones.nonnegative import NonNegativeCone
from .._cones.second_order import SecondOrderCone
from .elements import ElementPlan, Elements
from .tables import GATHER_FLOPS, KERNEL_FLOPS, Pattern

ROW = NonNegativeCone(1)
_CORRECTIONS = 6  # full rows that a member adds to the Newton matrix, at most
_SOLVE_FLOPS = 1000  # with a sparse factor, for each unknown


class RowTables(NamedTuple):
    rows: Elements

    @property
    def cliques(self) -> list[Array]:
        return self.rows.cliques


class RowPlan:
    def __init__(self, pattern: Pattern, cone: SecondOrderCone, may_fill: bool):
        self._rows = rows = ElementPlan(pattern, ROW, may_fill)
        self.cliques, self.apart = rows.cliques, rows.apart
        height, size = map(float, pattern.shape)
        count = _CORRECTIONS * height / cone.dimension
        use = 2 * size if may_fill else _SOLVE_FLOPS + 2 * count
        each = GATHER_FLOPS * (height + pattern.nnz) + size * use
        self.flops = rows.flops + KERNEL_FLOPS + count * each
        self.entries = rows.entries + count * (height + pattern.nnz + 2 * size)

    def tables(self, first: int) -> RowTables:
        return RowTables(self._rows.tables(first))
