"""A primal-dual barrier method for nonlinear problems, with Nesterov–Todd scaling.

It has no slack unknowns: a nonlinear g drifts away from its slack until the steps jam. Every
iterate is strictly inside the relaxed constraints of `schedule`.
"""

import dataclasses

import jax.numpy as jnp
from jaxtyping import Array

from ..._base.numerics import Packed, Scalar, Unknowns, largest
from ..._jax.control import select
from ..._kkt.certificates import has_diverged
from ..._model.problem import Problem
from ..._solution import Code, Phase, code, first_code
from ..method import Iterate, Method
from .barrier_search import Search
from .barrier_settings import BarrierSettings
from .barrier_start import enlarged, first_subproblem, with_raised_bounds
from .barrier_step import State, Step
from .proximal_terms import may_grow, objective_scale
from .schedule import Values, degree, equality_violation
from .stall_monitor import Report, StallMonitor


def _extent(x: Unknowns, f: Scalar) -> Array:
    return jnp.stack([f, jnp.maximum(largest(x), 1)])


def _in_dual_cone(problem: Problem, dual: Packed) -> Packed:
    """Adds what is missing. Composed anew from its eigenvalues, Z would lose its small entries."""
    return dual + problem.cone.decompose(-dual).positive_part()


@dataclasses.dataclass(frozen=True)
class Barrier(Method):
    is_restart: Array  # an earlier run from this start has jammed: enlarge it, and raise ρ faster
    is_far_restart: Array  # enlarge it so much that only the terms with its largest unknowns count
    resumed: Array  # the start is the best that a run before has reached

    def init(self, problem: Problem, x: Unknowns, dual: Packed) -> State:
        settings = BarrierSettings.of(x.dtype)
        factor = jnp.where(self.is_restart, settings.restart_scale, jnp.ones((), x.dtype))
        factor = jnp.where(self.is_far_restart, settings.far_restart_scale, factor)
        x, spare = with_raised_bounds(problem, enlarged(problem, x, factor), self.is_restart)
        model = problem.linearize(x)
        subproblem, t, dual = first_subproblem(problem.cone, x, model, spare, factor, self.resumed)
        return State(
            x=x,
            t=t,
            dual=dual,
            slack=jnp.where(problem.cone.equal, 0, subproblem.slack(model.g, t)),
            multiplier=dual,
            subproblem=subproblem,
            may_grow=may_grow(problem, model, x),
            monitor=StallMonitor.at(problem, x),
            hessian_diagonal=jnp.zeros_like(x),
            entry=_extent(x, model.f),
            funnel=settings.funnel * (1 + subproblem.violation),
            minimum=jnp.asarray(False),
            verdict=code(Code.running),
        )

    def step(self, problem: Problem, state: State) -> State:
        step = Step(problem, state)
        direction, hessian_diagonal = step.direction()
        limits = step.limits(direction)
        trial = Search(step, direction).result(limits.length)
        runaway = step.runs_away(trial)
        after, f, g = step.moved(direction, limits, trial, runaway)
        same_kind = (state.t > 0) == (after.t > 0)
        centered = step.is_centered(direction, limits, trial) & ~runaway & same_kind
        multiplier = _in_dual_cone(problem, after.dual - step.proximal.damping)
        entry = jnp.where(step.restoring, _extent(after.x, f), state.entry)
        after = after._replace(
            multiplier=multiplier, hessian_diagonal=hessian_diagonal, entry=entry
        )
        gradient_size = jnp.abs(step.model.gradient) @ (1 + jnp.abs(after.x))
        values = Values(
            f, g, gradient_size, objective_scale(problem, f, step.model.gradient, after.x)
        )
        after = self._scheduled(problem, after, values, centered, runaway)
        return self._reported(problem, after, values)

    def _scheduled(
        self, problem: Problem, state: State, values: Values, centered: Array, runaway: Array
    ) -> State:
        """The state with its next subproblem, and with a verdict if there is none."""
        cone, x, t, (first, size) = problem.cone, state.x, state.t, state.entry
        same = state.subproblem.after_step(t)
        following, verdict = same.following(problem, (x, t, state.dual), values, self.is_restart)
        same = select(
            runaway, same.with_more_penalty(), same.widened(cone, t, values.f, values.f_scale)
        )
        subproblem, growth = select(centered, following, same).outweighing(
            x, t, values.gradient_size
        )
        verdict = first_code(
            ((t == 0) & has_diverged(x / size, (values.f - first) / size), Code.unbounded),
            otherwise=jnp.where(centered, verdict, Code.running),
        )
        slack, dual = jnp.where(cone.equal, 0, subproblem.slack(values.g, t)), growth * state.dual
        return state._replace(slack=slack, dual=dual, subproblem=subproblem, verdict=verdict)

    def _reported(self, problem: Problem, state: State, values: Values) -> State:
        cone, settings = problem.cone, state.subproblem.settings
        feasible = (state.t == 0) & (equality_violation(cone, values.g) < settings.feasible)
        gap = degree(cone) * state.subproblem.mu
        report = Report(state.x, values.f, values.f_scale, gap, feasible)
        return state._replace(monitor=state.monitor.after(problem, report))

    def iterate(self, state: State) -> Iterate:
        rho = jnp.where(state.t > 0, state.subproblem.rho, jnp.nan)
        measures = {"mu": state.subproblem.mu, "rho": rho}
        return Iterate(state.x, state.multiplier, state.slack, Phase.interior_point, measures)

    def terminate(self, state: State, residual: Scalar, tol: Scalar) -> tuple[Array, State]:
        goes_on, monitor = state.verdict == Code.running, state.monitor.judged(residual)
        stuck = (goes_on & monitor.is_stuck) | (state.verdict == Code.stalled)
        reason = first_code(
            ((residual <= tol) & state.minimum, Code.success),
            (goes_on & monitor.has_settled(tol), Code.unattained),
            (stuck & monitor.inside, Code.stalled_inside),
            (stuck, Code.stalled),
            otherwise=state.verdict,
        )
        return reason, state._replace(monitor=monitor)
