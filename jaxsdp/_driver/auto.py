"""The default solver."""

import warnings
from typing import ClassVar

from .._linear.choice import Linear, check_linear, has_cheap_steps, has_costly_hessian
from .._linear.costs import barrier_fits, convex_fits, has_costly_barrier, is_polish_cheap
from .._methods.interior.convex import needs_barrier, suits_convex
from .._model.problem import Problem
from .._model.taylor import has_costly_objective
from .oversize import size_warning
from .plan import Plan
from .proximal import run_on_models
from .rounds import Driver
from .solver import Solver, static
from .stages import Kind
from .task import Outcome, Task


def _suits_newton(task: Task) -> bool:
    """Whether Newton steps are likely to solve a problem with affine g.

    They solve projections. With no curvature they need multipliers, or else must take every
    constraint as active.
    """
    structure = task.problem.structure
    if structure.linear:
        return task.has_dual or structure.may_all_be_active
    return structure.separable


class Auto(Solver):
    """Newton steps while they work; else a global method; then Newton steps along a stratum.

    The global method is the interior-point method where its dense system fits, with the augmented
    Lagrangian as its fallback, and the augmented Lagrangian alone elsewhere.
    """

    linear: Linear = static("auto")
    default_max_steps: ClassVar[int] = 1000

    def __check_init__(self) -> None:
        check_linear(self.linear)

    def _warn_of_size(self, problem: Problem) -> None:
        if self.linear == "auto" and (message := size_warning(problem)):
            warnings.warn(message, stacklevel=4)

    def _rescales(self, problem: Problem) -> bool:
        return not has_costly_objective(problem)

    def _method_name(self, task: Task) -> str:
        if has_costly_objective(task.problem):
            return "Auto, by proximal Newton steps"
        plan = self._plan(task)
        methods = {
            "Newton steps": plan.newton_first,
            "a matrix-free attempt": plan.matrix_free,
            "predictor-corrector": Kind.convex in plan.kinds,
            "barrier method": Kind.barrier in plan.kinds,
            "augmented Lagrangian": plan.fallback,
        }
        return "Auto, by " + ", else ".join(name for name, there in methods.items() if there)

    def _run(self, task: Task) -> Outcome:
        if has_costly_objective(task.problem):
            return run_on_models(self, task)
        return Driver(task, self._plan(task), self.linear).solve()

    def _plan(self, task: Task) -> Plan:
        problem, structure = task.problem, task.problem.structure
        dense = self.linear != "matrix_free"
        convex = dense and suits_convex(problem) and convex_fits(problem)
        barrier = dense and needs_barrier(problem) and barrier_fits(problem)
        # On affine constraints the interior-point methods do not jam, and a fallback would add a
        # third to the compile time.
        reliable = (convex and structure.convex) or (barrier and structure.affine)
        attempt = (convex or barrier) and has_costly_hessian(problem)
        attempt = self.linear == "auto" and (attempt or (barrier and has_costly_barrier(problem)))
        newton_first = not (convex and reliable) or _suits_newton(task)
        newton_first = task.has_dual if attempt else newton_first
        affordable = convex or barrier or has_cheap_steps(problem, self.linear)
        return Plan.of(
            task,
            {
                Kind.newton: True,
                Kind.convex: convex,
                Kind.barrier: barrier,
                Kind.lagrangian: attempt or not reliable,
            },
            matrix_free=attempt,
            fallback=not reliable,
            newton_first=newton_first and affordable,
            polish=not (convex and structure.linear) or is_polish_cheap(problem),
            warm=structure.affine and task.has_dual,
        )
