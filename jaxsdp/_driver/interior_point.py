"""The interior-point method as a solver of its own."""

from typing import ClassVar, Literal

from .._linear.choice import require_memory
from .._linear.costs import barrier_bytes, convex_bytes
from .._methods.interior.convex import needs_barrier, suits_convex
from .._model.problem import Problem
from .plan import Plan
from .rounds import Driver
from .solver import Solver, static
from .stages import Kind
from .task import Outcome, Task


class InteriorPoint(Solver):
    """A primal-dual interior-point method with Nesterov–Todd scaling. A global method.

    With convex f and affine g it is Mehrotra's predictor-corrector. Otherwise it is a barrier
    method with a line search, restarted if it jams. It is always dense, and ignores `dual0`.
    """

    linear: Literal["auto", "dense"] = static("auto")
    default_max_steps: ClassVar[int] = 1000

    def __check_init__(self) -> None:
        if self.linear not in ("auto", "dense"):
            raise ValueError(
                f'InteriorPoint needs a dense system, so linear must be "auto" or "dense", not '
                f"{self.linear!r}. AugmentedLagrangian and Auto can work matrix-free."
            )

    def _rescales(self, problem: Problem) -> bool:
        return True

    def _run(self, task: Task) -> Outcome:
        cure = "Use Auto() or AugmentedLagrangian(), which can work matrix-free."
        problem = task.problem
        barrier = needs_barrier(problem)
        require_memory(barrier_bytes(problem) if barrier else convex_bytes(problem), problem, cure)
        plan = Plan.of(task, {Kind.convex: suits_convex(problem), Kind.barrier: barrier})
        return Driver(task, plan).solve()
