"""A primal-dual barrier method for nonlinear problems, with Nesterov–Todd scaling.

It has no slack unknowns: a nonlinear g drifts away from its slack until the steps jam. Every
iterate is strictly inside the relaxed constraints of `schedule`.
"""

import dataclasses

import jax.numpy as jnp
from jaxtyping import Array

from ..._base.control import select
from ..._base.numerics import Packed, Scalar, Unknowns, probes
from ..._kkt.certificates import has_diverged
from ..._model.problem import Model, Problem
from ..._model.units import shared_in_matrices
from ..._solution import Code, Phase, code, first_code
from ..method import Iterate, Method
from .barrier_settings import BarrierSettings
from .barrier_step import State, Step
from .schedule import first_subproblem


def _held(problem: Problem, model: Model) -> Array:
    """The unknowns that some affine constraint depends on."""
    cone = problem.cone
    affine = cone.mask(lambda group: group.affine) * probes(1, cone.dimension)[0]
    return model.pull(jnp.asarray(affine, problem.dtype)) != 0


@dataclasses.dataclass(frozen=True)
class Barrier(Method):
    bold: Array  # the second schedule, for a start from which the first has jammed

    def _grain(self, problem: Problem, x: Unknowns) -> Unknowns:
        """The entries of a large matrix share a unit, but its small ones must move less."""
        unit = problem.relative.x if problem.relative else jnp.ones_like(x)
        size = shared_in_matrices(problem, jnp.abs(x * unit))
        return jnp.where(self.bold, 1, 1 / jnp.clip(size, 1, jnp.maximum(unit, 1)))

    def init(self, problem: Problem, x: Unknowns, dual: Packed) -> State:
        model = problem.linearize(x)
        subproblem, t, dual = first_subproblem(problem.cone, x, model.g, self.bold)
        return State(
            x=x,
            t=t,
            dual=dual,
            slack=jnp.where(problem.cone.equal, 0, subproblem.slack(model.g, t)),
            subproblem=subproblem,
            held=_held(problem, model),
            grain=self._grain(problem, x),
            first_objective=model.f,
            funnel=BarrierSettings.of(x.dtype).funnel * (1 + subproblem.violation),
            minimum=jnp.asarray(False),
            verdict=code(Code.running),
        )

    def step(self, problem: Problem, state: State) -> State:
        step = Step(problem, state)
        direction = step.direction()
        limits = step.limits(direction)
        trial = step.search(direction, limits.length)
        runaway = step.runs_away(trial)
        after, f, g = step.moved(direction, limits, trial, runaway)
        same_kind = (state.t > 0) == (after.t > 0)
        centered = step.is_centered(direction, limits, trial) & ~runaway & same_kind
        pull = jnp.abs(step.model.gradient) @ (1 + jnp.abs(after.x))
        return self._scheduled(problem, after, (f, g, pull), centered, runaway)

    def _scheduled(
        self, problem: Problem, state: State, values: tuple, centered: Array, runaway: Array
    ) -> State:
        """The state with its next subproblem, and with a verdict if there is none."""
        (f, g, pull), cone, t = values, problem.cone, state.t
        same = state.subproblem.after_step(t)
        point = state.x, t, state.dual, same.stiffness(t > 0, state.held, state.grain)
        following, verdict = same.following(cone, point, g, pull, self.bold)
        subproblem = select(centered, following, select(runaway, same.stiffened(), same))
        verdict = first_code(
            ((t == 0) & has_diverged(state.x, f - state.first_objective), Code.unbounded),
            otherwise=jnp.where(centered, verdict, Code.running),
        )
        slack = jnp.where(cone.equal, 0, subproblem.slack(g, t))
        return state._replace(slack=slack, subproblem=subproblem, verdict=verdict)

    def iterate(self, state: State) -> Iterate:
        rho = jnp.where(state.t > 0, state.subproblem.rho, jnp.nan)
        measures = {"mu": state.subproblem.mu, "rho": rho}
        return Iterate(state.x, state.dual, state.slack, Phase.interior_point, measures)

    def is_feasible(self, state: State) -> Array:
        tolerance = BarrierSettings.of(state.x.dtype).feasible
        return (state.t == 0) & (state.subproblem.violation < tolerance)

    def terminate(self, state: State, residual: Scalar, tol: Scalar) -> tuple[Array, State]:
        solved = (residual <= tol) & state.minimum
        return first_code((solved, Code.success), otherwise=state.verdict), state
