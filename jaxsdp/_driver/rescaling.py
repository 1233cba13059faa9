"""Solves in the best precision and in natural units, and again if those turn out wrong."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._atoms.verdict import with_true_atoms
from .._base.numerics import Unknowns, epsilon, largest
from .._base.precision import widen
from .._jax.control import select, when
from .._jax.parts import part
from .._jax.traces import is_traced
from .._linear.choice import as_arrays
from .._model.problem import Problem, Scale
from .._scaling.equilibration import (
    ScalingCheck,
    can_fit,
    check_scaling,
    fitted_units,
    typical_point,
)
from .._scaling.origin import View, first_view, idle_entries, view_from
from .._solution import Code, is_proof
from .solver import Solver
from .status import with_best_proof
from .task import ColdStart, Outcome, Point, Task

_WIDE_TOLERANCE = 1e-3  # of tol, in float64: the last digits cost a step, and settle the active set
_FINER = 1e-2  # a view that is no finer than this share of the last shows nothing new
_MOST_ATTEMPTS = 3  # each resolves about eight more decades


class _Attempts(NamedTuple):
    """A solve is repeated if the point that it reaches shows that its scale was wrong."""

    view: View  # of the next attempt
    outcome: Outcome  # in the user's units
    made: Array
    goes_on: Array
    far: Array  # the last point seems to be far from the origin, beside the room around it


def _seen_from(problem: Problem, view: View) -> Problem:
    return dataclasses.replace(problem, origin=view.origin, may_idle=view.may_idle)


@part
def _opened(task: Task) -> tuple[Task, _Attempts]:
    """A float32 problem is solved in float64 where it can be."""
    if task.has_dual:
        # A stopped batch has NaN for the instances that it had not begun.
        cold = task.cold.x, jnp.zeros_like(task.dual)
        x, dual = select(jnp.any(jnp.isnan(task.x)), cold, (task.x, task.dual))
        task = dataclasses.replace(task, x=x, dual=dual)
    problem = task.problem.widened()
    if problem.dtype != task.problem.dtype:
        task = widen(dataclasses.replace(task, tol=task.tol * _WIDE_TOLERANCE))
    task = dataclasses.replace(task, problem=as_arrays(problem))
    view = first_view(task.problem, task.x, may_move=task.rescales)
    yes = jnp.asarray(True)
    return task, _Attempts(view, task.blank_outcome(), jnp.int32(0), yes, ~yes)


@part
def _about_origin(task: Task, attempts: _Attempts) -> tuple[Task, ScalingCheck]:
    """The task about the origin of the view. An origin that has moved is the start too."""
    view, past, again = attempts.view, attempts.outcome, attempts.made > 0
    resumes = again & view.is_moved
    x, cold = (jnp.where(resumes, 0, own - view.origin) for own in (task.x, task.cold.x))
    near = resumes & (past.point.residual <= jnp.sqrt(task.tol))
    task = dataclasses.replace(
        task,
        problem=_seen_from(task.problem, view),
        x=x,
        dual=jnp.where(near, past.point.dual, task.dual),
        cold=ColdStart(cold, cold),
        max_steps=jnp.where(past.is_spent(task.max_steps), 0, task.max_steps),
        max_rounds=attempts.goes_on * task.max_rounds,
        past=(past.steps, past.history),
    )
    return task, check_scaling(task.problem, x, view)


@part
def _fitted(task: Task, found: ScalingCheck, view: View) -> Scale:
    return fitted_units(task.problem, task.x, found, view)


def _cold_start(task: Task, units: Scale, changed: Array) -> ColdStart:
    """Beside a warm start, x0 may only give the shapes, and lie outside the domain of f."""
    written = task.cold.x
    if task.has_dual and task.problem.structure.degree > 2:
        model = task.problem.linearize(written)
        written = jnp.where(jnp.isfinite(model.f + jnp.sum(model.gradient)), written, task.x)
    x = written / units.x
    return ColdStart(x, jnp.where(changed, typical_point(written, x), x))


@part
def _in_units(task: Task, units: Scale, changed: Array) -> Task:
    x, problem = task.x / units.x, dataclasses.replace(task.problem, natural=units)
    cold = _cold_start(task, units, changed)
    typical = x if task.has_dual else cold.typical
    return dataclasses.replace(
        task, problem=problem, x=x, dual=task.dual / units.dual, typical=typical, cold=cold
    )


def _in_own_units(outcome: Outcome, units: Scale, view: View) -> Outcome:
    x, dual, objective, *_ = outcome.point
    point = outcome.point._replace(
        x=x * units.x + view.origin, dual=dual * units.dual, objective=objective * units.f
    )
    return outcome._replace(point=point, natural=units, origin=view.origin)


def _is_claim(task: Task, point: Point) -> Array:
    """Whether the user would be told `success` or `inaccurate`."""
    widened = task.problem.structure.data_epsilon > epsilon(task.problem.dtype)
    return point.residual**2 <= task.tol / (_WIDE_TOLERANCE if widened else 1)


def _is_outside(task: Task, x: Unknowns, earlier: Outcome) -> Array:
    """Whether x plainly violates the constraints, in the units of an earlier attempt."""
    g = task.problem.evaluate(x)[1] / (earlier.natural.g * earlier.start.g)
    return largest(g - task.problem.cone.decompose(g).positive_part()) > jnp.sqrt(task.tol)


def _replaces(task: Task, new: Outcome, attempts: _Attempts) -> Array:
    """Far from the origin, the later attempt's stricter judge may withdraw an earlier claim.

    With no constraint idle, the units are coarser. They must not hide a violation.
    """
    before, tol = attempts.outcome.point, task.tol
    better = new.point.residual <= jnp.clip(before.residual, tol, jnp.sqrt(tol))
    coarser = better & ~attempts.view.may_idle & ~attempts.outcome.incumbent.feasible
    better = when(coarser, lambda _: ~_is_outside(task, new.point.x, attempts.outcome), better)
    withdrawn = attempts.far & _is_claim(task, before)
    return better | is_proof(new.code) | (attempts.made == 0) | withdrawn


@part
def _concluded(
    task: Task, attempts: _Attempts, outcome: Outcome, units: Scale
) -> tuple[_Attempts, Array]:
    """Takes the outcome of an attempt, and looks at the problem from its point.

    It also says whether the attempt may have failed for its choice of idle constraints.
    """
    view, past = attempts.view, attempts.outcome
    outcome = with_best_proof(outcome, task.tol)
    if task.problem.structure.tight:
        problem = dataclasses.replace(_seen_from(task.problem, view), natural=units)
        outcome = with_true_atoms(problem, outcome, task.tol)
    new = _in_own_units(outcome, units, view)
    if not task.rescales:
        return attempts._replace(outcome=new, goes_on=jnp.asarray(False)), jnp.asarray(False)
    best = select(_replaces(task, new, attempts), new, past)
    best = best._replace(
        steps=new.steps, history=new.history, cut_short=new.cut_short, halt=new.halt
    )
    solved, made = new.point.residual <= task.tol, attempts.made + 1
    may_go_on = jnp.isfinite(new.point.residual) & ~is_proof(new.code) & (made < _MOST_ATTEMPTS)
    may_go_on &= solved | (new.code != Code.unattained)  # then x is far because it keeps growing
    following, far = view_from(task.problem, new.point.x, new.point.residual, units.x)
    # With no steps left, another attempt still judges a claim from nearby.
    doubtful = far & _is_claim(task, new.point) & new.is_spent(task.max_steps)
    may_go_on &= solved | doubtful | ~new.cut_short
    finer = ~view.is_moved | (largest(following.size) < _FINER * largest(view.size))
    after = _Attempts(following, best, made, may_go_on & following.is_moved & finer, far)
    return after, may_go_on & ~solved & ~following.is_moved & ~view.is_moved


@part
def _with_other_idlers(task: Task, attempts: _Attempts, before: View) -> _Attempts:
    """After a failure with idle constraints, tries none; and else those that its point shows.

    No choice is tried twice.
    """
    views = first_view(task.problem, task.x, may_move=False), before, attempts.view
    idle = functools.partial(idle_entries, task.problem, task.x)
    first, last, shown = jax.vmap(idle)(jax.tree.map(lambda *own: jnp.stack(own), *views))
    view = attempts.view._replace(may_idle=~jnp.any(last))
    shown &= view.may_idle
    return attempts._replace(view=view, goes_on=jnp.any(shown != first) & jnp.any(shown != last))


def _attempt(solver: Solver, task: Task, attempts: _Attempts) -> _Attempts:
    own, found = _about_origin(task, attempts)
    units = when(found.unbalanced, lambda _: _fitted(own, found, attempts.view), found.own)
    outcome = solver._run(_in_units(own, units, found.unbalanced))
    after, doubt = _concluded(task, attempts, outcome, units)
    if not task.rescales:
        return after
    return when(doubt, lambda after: _with_other_idlers(task, after, attempts.view), after)


def solve_in_natural_units(solver: Solver, task: Task) -> Outcome:
    """The outcome is in the user's units, and in the precision of the solve."""
    rescales = solver._rescales(task.problem) and can_fit(task.problem)
    wide, attempts = _opened(dataclasses.replace(task, rescales=rescales))
    attempt = functools.partial(_attempt, solver, wide)
    if rescales and is_traced(attempts):
        attempts = jax.lax.while_loop(lambda own: own.goes_on, attempt, attempts)
    else:
        attempts = attempt(attempts)
        while rescales and attempts.goes_on:
            attempts = attempt(attempts)
    return attempts.outcome
