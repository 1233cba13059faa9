"""`solve`: the checks, the derivative rule and the errors."""

import dataclasses
import functools
import time
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import ArrayLike, PyTree

from ._base.hints import Hint
from ._base.numerics import Packed, Scalar, Unknowns, default_tolerance, epsilon
from ._base.precision import narrow, widen
from ._derivatives.error import most_error
from ._derivatives.implicit import Options, Solved, attach_derivative
from ._driver.auto import Auto
from ._driver.entry import run_in_parts, run_task
from ._driver.solver import Solver
from ._driver.task import UNLIMITED, ColdStart, Outcome, Task
from ._driver.watch import Watch
from ._jax.device import device
from ._jax.errors import raise_if
from ._jax.parts import can_run_in_parts
from ._jax.sealed import sealed
from ._jax.traces import is_traced
from ._linear.choice import footprint
from ._linear.costs import has_brief_steps
from ._model.frontend import OMITTED, build_problem, pack_unknowns, read_dual
from ._model.problem import Problem
from ._solution import Code, Solution, failures, to_status
from ._sparsity.search import with_sparsity

_LEAST_TOLERANCE = 8  # in epsilons: the residual itself has rounding errors


def _known(value: Any, dtype: DTypeLike) -> Any:
    """An array made by NumPy, since outside a trace JAX would compile a program to make it."""
    return np.asarray(value, dtype)


def _number(value: Any, name: str, dtype: np.dtype, least: float, cure: str) -> Scalar:
    """A scalar option as an array; its value is checked unless it is traced."""
    if isinstance(value, bool) or not eqx.is_array_like(value) or np.shape(value) != ():
        raise TypeError(f"{name} must be a number, not {value!r}.")
    if not is_traced(value) and not least <= value < np.inf:
        raise ValueError(f"{name}={value} is out of reach: {cure}")
    return jnp.asarray(value, dtype) if isinstance(value, jax.Array) else _known(value, dtype)


def _tolerance(tol: ArrayLike | None, dtype: np.dtype) -> Scalar:
    least = _LEAST_TOLERANCE * epsilon(dtype)
    cure = f"in {dtype} it must be finite and at least {least:.1e}."
    if dtype == np.float32:
        cure += ' For more digits, call jax.config.update("jax_enable_x64", True) and pass float64.'
    return _number(default_tolerance(dtype) if tol is None else tol, "tol", dtype, least, cure)


def _read_warm_start(problem: Problem, warm_start: Any) -> tuple[Unknowns, Packed]:
    if not isinstance(warm_start, Solution):
        raise TypeError("warm_start must be a Solution. To give a point, use x0 and dual0.")
    layout = problem.structure.unknowns
    try:
        x = pack_unknowns(problem, layout.arrays(warm_start.x, "warm_start.x", "x0"))
        return x, read_dual(problem, warm_start.dual, "warm_start.dual", warm_start._atom_duals)
    except (TypeError, ValueError) as error:
        raise type(error)(
            f"{error} warm_start seems to come from another problem, or from a batch. It needs the "
            "same unknowns and constraints. If only the constraints differ, leave it out and pass "
            "its x as x0, wrapped as before."
        ) from None


def make_task(
    f: Callable,
    g: Callable | None,
    x0: PyTree,
    args: PyTree,
    *,
    solver: Solver,
    tol: ArrayLike | None = None,
    max_steps: int | None = None,
    dual0: PyTree = None,
    warm_start: Solution | None = None,
    history: bool = False,
    progress: bool = False,
    upcast: bool = True,
) -> Task:
    """Checks the arguments of `solve`, and flattens them."""
    if not isinstance(solver, Solver):
        raise TypeError(f"solver must be an instance such as jaxsdp.Auto(), not {solver!r}.")
    max_steps = solver.default_max_steps if max_steps is None else max_steps
    if isinstance(max_steps, bool) or not isinstance(max_steps, int | np.integer) or max_steps < 0:
        raise ValueError(f"max_steps must be a Python integer, at least 0, not {max_steps!r}.")
    if upcast not in (True, False):
        raise ValueError(f"upcast must be True or False, not {upcast!r}.")
    if isinstance(x0, Solution):
        raise TypeError("x0 is a Solution. Pass it as warm_start, beside an x0 of the same shapes.")
    problem, cold = build_problem(f, g, x0, args)
    x, dtype = cold, problem.dtype
    structure = dataclasses.replace(problem.structure, upcasts=bool(upcast) or dtype == np.float64)
    dual = _known(np.zeros(problem.cone.dimension), dtype)
    if dual0 is not None:
        dual = read_dual(problem, dual0, "dual0")
    if warm_start is not None:
        x, dual = _read_warm_start(problem, warm_start)
    problem = with_sparsity(dataclasses.replace(problem, structure=structure))
    solver._warn_of_size(problem)
    return Task(
        problem,
        x,
        dual,
        x,
        ColdStart(cold, cold),
        _tolerance(tol, dtype),
        _known(min(max_steps, UNLIMITED), np.int32),
        _known(UNLIMITED, np.int32),
        has_dual=dual0 is not None or warm_start is not None,
        history_rows=int(max_steps) + 1 if history else 0,
        history_filler=np.inf if jax.debug_nans.value else None,
        progress=bool(progress),
    )


def read_smoothing(smoothing: ArrayLike | None, dtype: np.dtype) -> Scalar | None:
    if smoothing is None or (isinstance(smoothing, int | float) and smoothing == 0):
        return None
    return _number(smoothing, "smoothing", dtype, 0, "it must be finite and not negative.")


@functools.partial(
    sealed,
    float64=lambda _, problem, *__: problem.structure.upcasts,
    footprint=lambda solver, problem, *_: footprint(problem, solver._linear()),
)
def make_solution(
    solver: Solver, problem: Problem, outcome: Outcome, smoothing: Scalar | None, throw: bool
) -> Solution:
    """The outcome as the user's pytrees, differentiable in the problem's parameters."""
    point, success = outcome.point, outcome.code == Code.success
    usable = success | (outcome.code == Code.inaccurate)
    assert outcome.origin is not None and outcome.remainder is not None
    units, smoothing = (
        (outcome.natural, outcome.start, outcome.origin),
        jax.lax.stop_gradient(smoothing),
    )
    solved = Solved(*point[:3], *units, success, usable, smoothing)
    options = Options(solver._linear(), most_error(problem.dtype), throw)
    wide = problem.widened()
    if wide.dtype != problem.dtype:
        # The derivative is taken at the point that was solved for, before it was rounded.
        solved, (of_x, of_dual) = widen((solved, outcome.remainder))
        of_x, of_dual = jnp.where(usable, of_x, 0), jnp.where(usable, of_dual, 0)
        solved = solved._replace(x=solved.x + of_x, dual=solved.dual + of_dual)
    x, dual, objective = narrow(attach_derivative(wide, options, solved), problem.dtype)
    status = to_status(outcome.code, point.feasible, problem.structure.hints)
    report = objective, success, status, point.residual, outcome.steps, outcome.history
    return Solution(*problem.trees(x, dual), *report, problem.atom_duals(dual))


@sealed
def raise_on_failure(solution: Solution, hints: Hint) -> Solution:
    """A program of its own, because the persistent cache of JAX 0.10 skips any with a callback."""
    one = jnp.ones_like(solution.objective)
    solution, one = raise_if((solution, one), *failures(solution, hints))

    def checked(leaf: Any) -> Any:
        """A gradient needs this factor, so `jit` keeps the check even if it drops the solution."""
        if not eqx.is_inexact_array(leaf):
            return leaf
        return leaf * jnp.expand_dims(one, tuple(range(one.ndim, leaf.ndim))).astype(leaf.dtype)

    x, dual, objective = jax.tree.map(checked, (solution.x, solution.dual, solution.objective))
    return dataclasses.replace(solution, x=x, dual=dual, objective=objective)


def without_gradient(tree: PyTree) -> PyTree:
    """The value of a traced Python number is a number again, so it is made an array."""
    arrays, rest = eqx.partition(tree, eqx.is_array)
    values = jax.lax.stop_gradient(arrays)
    values = jax.tree.map(lambda leaf: leaf if eqx.is_array(leaf) else jnp.asarray(leaf), values)
    return eqx.combine(values, rest)


def delivered(solution: Solution, hints: Hint, watch: Watch, throw: bool) -> Solution:
    """Outside a trace, whatever is raised holds the solution."""
    try:
        if watch.is_interrupted:
            raise KeyboardInterrupt("jaxsdp: the best point so far is the .solution of this.")
        if throw and device().is_tpu and not is_traced(solution.success):
            failed, index, messages = failures(solution, hints)
            if failed.any():  # it may drop the error of a callback, but not this one
                raise eqx.EquinoxRuntimeError(messages[index])
        return raise_on_failure(solution, hints) if throw else solution
    except (KeyboardInterrupt, eqx.EquinoxRuntimeError) as error:
        if not is_traced(known := without_gradient(solution)):
            vars(error)["solution"] = known
        raise


def solve(
    f: Callable,
    g: Callable | None,
    x0: PyTree,
    args: PyTree = OMITTED,
    *,
    solver: Solver = Auto(),  # noqa: B008 (solvers are frozen)
    tol: ArrayLike | None = None,
    max_steps: int | None = None,
    dual0: PyTree = None,
    warm_start: Solution | None = None,
    throw: bool = True,
    history: bool = False,
    progress: bool = False,
    smoothing: ArrayLike | None = None,
    time_limit: float | None = None,
    upcast: bool = True,
) -> Solution:
    """Finds a local minimum of f(x) subject to g(x). A pure function: `jit`, `vmap` and `grad` it.

    - `f`, `g`: called as `f(x, args)`, or `f(x)` if `args` is omitted. `f` returns a scalar, and
      `g` a pytree of `PSD`, `NonNegative`, `Zero` and `SecondOrder`, where a bare square matrix
      means `PSD`. `g=None` means no constraints. Both may close over traced values.
    - `x0`: the start, any pytree of arrays, feasible or not. Wrap a leaf in `Symmetric` or
      `Hermitian` for such a matrix. A complex leaf is a complex unknown.
    - `solver`: `Auto()`, or one of the methods by name.
    - `tol`: on the relative KKT residual; by default 1e-8 in float64 and 1e-4 in float32.
    - `max_steps`: by default, the solver's `default_max_steps`.
    - `dual0`: starting multipliers, shaped like `sol.dual`.
    - `warm_start`: an earlier `Solution`, whose `x` and `dual` replace `x0`'s values and `dual0`.
      If that fails on a convex problem, or its `x` holds a NaN, the solve starts from `x0`.
    - `throw`: True raises on any status but `success`. False returns the status, with the best
      feasible point that the solve met, or else the one nearest a solution.
    - `history`: records each step in `sol.history`.
    - `progress`: shows the step, the phase, the objective, the violation and the residual on
      standard error.
    - `smoothing`: μ > 0 takes derivatives at the central-path point g∘Z = μ, so that they see
      constraints that are not yet active. The solution itself is unchanged.
    - `time_limit`: in seconds, outside `jit` and `vmap`. The step that passes it is the last.
    - `upcast`: True solves a float32 problem in float64, on a device that has it. False keeps to
      float32, which most GPUs are far faster in, and which solves fewer problems.

    Outside `jit` and `vmap`, Ctrl-C too ends a solve with its step. The `KeyboardInterrupt` then
    has the best point so far as its `solution`, and so does the error of `throw=True`.
    """
    called = time.monotonic()
    task = make_task(
        f,
        g,
        x0,
        args,
        solver=solver,
        tol=tol,
        max_steps=max_steps,
        dual0=dual0,
        warm_start=warm_start,
        history=history,
        progress=progress,
        upcast=upcast,
    )
    smoothing = read_smoothing(smoothing, task.problem.dtype)
    # Under `grad` alone, the values are known.
    values = without_gradient(task) if is_traced(task) else task
    watch = Watch(time_limit, called, is_traced((solver, values)), bool(progress))
    with watch.running():
        values = dataclasses.replace(values, ticket=watch.ticket(has_brief_steps(task.problem)))
        if in_parts := can_run_in_parts((solver, values)):
            outcome = run_in_parts(solver, values)
        else:
            outcome = run_task(without_gradient(solver), values)
        solution = make_solution(solver, task.problem, outcome, smoothing, bool(throw))
    succeeded = in_parts and int(outcome.code) == Code.success
    return delivered(solution, task.problem.structure.hints, watch, bool(throw) and not succeeded)
