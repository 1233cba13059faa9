"""The default solver."""

from typing import ClassVar

from ..._linear.choice import (
    MEMORY_LIMIT,
    Linear,
    check_linear,
    dense_flops,
    interior_bytes,
    newton_backend,
)
from ..augmented_lagrangian import AugmentedLagrangian, MultiplierMethod
from ..solver import Solver, static
from ..task import Outcome, Task
from .driver import Driver

_LARGEST_INTERIOR = 3000  # unknowns: past this, one factor takes seconds
_CHEAP_STEP_FLOPS = 1e6  # a step that costs about as much as its overhead


class Auto(Solver):
    """Newton steps while they work; else a global method; then Newton steps along a stratum.

    The global method is the interior-point method where its dense system fits, with the augmented
    Lagrangian as its fallback, and the augmented Lagrangian alone elsewhere.
    """

    linear: Linear = static("auto")
    default_max_steps: ClassVar[int] = 1000

    def __check_init__(self) -> None:
        check_linear(self.linear)

    def _run(self, task: Task) -> Outcome:
        problem = task.problem
        fits = interior_bytes(problem) <= MEMORY_LIMIT and problem.size <= _LARGEST_INTERIOR
        # With no multipliers, Newton steps seldom solve a linear problem: try only if it is cheap.
        hopeless = problem.structure.linear and not task.has_dual
        interior = fits and self.linear != "matrix_free"
        # On affine constraints the restarted barrier method does not jam, and a fallback would
        # add a third to the compile time.
        reliable = interior and problem.structure.affine and not problem.structure.linear
        fallback = MultiplierMethod(AugmentedLagrangian(linear=self.linear), task.tol)
        return Driver(
            task,
            newton=newton_backend(problem, self.linear),
            interior=interior,
            fallback=None if reliable else fallback,
            newton_first=not hopeless or dense_flops(problem) < _CHEAP_STEP_FLOPS,
        ).solve()
