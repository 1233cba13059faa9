"""From a task to its outcome: as one program under a trace, and in parts outside one."""

import jax

from .._cones.psd import PSDCone
from .._io.display import show_opening, show_step
from .._jax.chunks import scheduled
from .._jax.sealed import device_of, inside, sealed, x64_setting
from .._jax.traces import is_traced, outside_any_trace
from .._linear.choice import largest_chunk
from .queue import Queue
from .rescaling import solve_in_natural_units
from .solver import Solver
from .status import reported
from .task import Outcome, Task


def _described(solver: Solver, task: Task) -> str:
    problem, method = task.problem, solver._method_name(task)
    sides = (group.cone.size for group in problem.cone.groups if isinstance(group.cone, PSDCone))
    blocks = f", blocks up to {side}×{side}" if (side := max(sides, default=1)) > 1 else ""
    return f"unknowns {problem.size:,}, constraints {problem.cone.dimension:,}{blocks}: {method}"


def _outcome(solver: Solver, task: Task) -> Outcome:
    return reported(task, solve_in_natural_units(solver, task))


def _jaxsdp_solve(solver: Solver, task: Task) -> Outcome:
    """`Program.has_solve` knows a solve inside f by this name."""
    if task.progress:
        show_opening(_described(solver, task), is_traced(task))
    if is_traced(task):
        most = largest_chunk(task.problem, solver._footprint(task.problem))
        outcome = scheduled(_outcome, (solver, task), most, lambda *own: Queue(*own).solve())
    else:
        outcome = _outcome(solver, task)
    if (point := outcome.point).violation is not None:
        show_step(outcome.steps, -1, point.objective, point.violation, point.residual)
    return outcome


def _upcasts(_: Solver, task: Task) -> bool:
    return task.problem.structure.upcasts


run_task, run_instance = sealed(_jaxsdp_solve, _upcasts), sealed(_outcome, _upcasts)


def run_in_parts(solver: Solver, task: Task) -> Outcome:
    """`run_task` on known values, which traces only what this task needs."""
    device = device_of(jax.tree.leaves(task))
    # A `vmap` that maps none of them, as in `jacfwd`, would still have each part traced anew.
    with outside_any_trace(), inside(x64_setting(_upcasts(solver, task))):
        if device is None:
            return _jaxsdp_solve(solver, task)
        with jax.default_device(device):
            return jax.device_put(_jaxsdp_solve(solver, task), device)
