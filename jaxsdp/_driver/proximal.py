"""Proximal Newton steps, for an f that is too costly to compile more than twice.

Each step minimises the quadratic model of f, plus λ/2 times the squared distance from its center,
over the true constraints. It stands if f falls by a fair share of what the model promised.
"""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from .._base.numerics import Packed, Scalar, Unknowns, epsilon, largest
from .._base.settings import Settings
from .._jax.control import select
from .._jax.parts import part
from .._kkt.certificates import has_diverged
from .._methods.method import Iterate, Method
from .._methods.progress import Progress
from .._model.problem import Problem
from .._model.taylor import Taylor, expansion, with_objective
from .._solution import Code, Phase, code, first_code, is_proof
from .best import to_return
from .loop import slack_at
from .run import run_alone
from .solver import Solver
from .task import ColdStart, Outcome, Task


class _Settings(Settings):
    first_weight: float = 1  # λ, in units where the first two derivatives of f are about one
    change: float = 8  # of λ, after a step that is refused or that the model foretold well
    least_growth: float = 1e-3  # the least λ after a refusal
    fair: float = 0.1  # of the promised fall
    good: float = 0.7
    noise: float = 1e3  # in epsilons of f, which comes from a solve
    steps: int = 200  # for each model
    patience: int = 20


_SETTINGS = _Settings()


class _State(NamedTuple):
    x: Unknowns
    dual: Packed
    slack: Packed
    model: Taylor
    weight: Scalar
    fell: Array  # f did so clearly in the last step
    solved: Array  # x solves some model, so it is feasible and no saddle
    verdict: Array
    progress: Progress  # of the residual


class _Proximal(Method, eqx.Module):
    solver: Solver
    task: Task  # with the true f
    first: Taylor

    def init(self, problem: Problem, x: Unknowns, dual: Packed) -> _State:
        weight, no = jnp.full_like(self.first.value, _SETTINGS.first_weight), jnp.asarray(False)
        start, running = (x, 0 * dual, slack_at(problem, x), self.first), code(Code.running)
        return _State(*start, weight, no, no, running, Progress.at(jnp.full_like(weight, jnp.inf)))

    def _minimum(self, problem: Problem, state: _State) -> Outcome:
        assert problem.scale is not None and problem.relative is not None
        stiffness = jnp.diag(state.weight * problem.scale.f / problem.scale.x**2)
        model = state.model._replace(hessian=state.model.hessian + stiffness)
        x, steps = state.x * problem.relative.x, jnp.int32(_SETTINGS.steps)
        start = {"x": x, "typical": x, "cold": ColdStart(x, x), "dual": 0 * state.dual}
        plain = {"has_dual": False, "history_rows": 0, "progress": False, "past": None}
        own = with_objective(self.task.problem, model, local=False)
        limits = {"max_steps": steps, "max_rounds": steps, "ticket": None}
        return self.solver._run(
            dataclasses.replace(self.task, problem=own, **start, **plain, **limits)
        )

    def step(self, problem: Problem, state: _State) -> _State:
        (scale, units), last = (problem.scale, problem.relative), state.model
        assert scale is not None and units is not None
        outcome = self._minimum(problem, state)
        x, dual = outcome.point.x / units.x, outcome.point.dual / units.dual
        model = expansion(self.task.problem, x * scale.x)
        fall, promise = last.value - model.value, -last.change(model.center)
        noise = _SETTINGS.noise * epsilon(x.dtype) * (jnp.abs(last.value) + jnp.abs(scale.f))
        usable = outcome.point.residual <= jnp.sqrt(self.task.tol)
        usable &= jnp.isfinite(model.value + jnp.sum(model.hessian))
        violation = largest(state.slack - problem.evaluate(state.x)[1])
        feasible = state.solved | (violation <= self.task.tol)
        stands = usable & (~feasible | (fall + noise >= _SETTINGS.fair * promise))
        lighter = jnp.where(fall + noise >= _SETTINGS.good * promise, 1 / _SETTINGS.change, 1)
        heavier = jnp.maximum(_SETTINGS.change * state.weight, _SETTINGS.least_growth)
        moved = state._replace(x=x, dual=dual, slack=slack_at(problem, x), model=model)
        infeasible = (outcome.code == Code.infeasible) & ~feasible
        state = select(stands, moved, state._replace(dual=jnp.where(infeasible, dual, state.dual)))
        diverged = has_diverged(state.x, (state.model.value - self.first.value) / scale.f)
        return state._replace(
            weight=jnp.where(stands, lighter * state.weight, heavier),
            fell=stands & (fall > noise),
            solved=state.solved | stands,
            verdict=first_code((infeasible, Code.infeasible), (diverged, Code.unbounded)),
        )

    def iterate(self, state: _State) -> Iterate:
        iterate = Iterate(state.x, state.dual, state.slack, Phase.newton, {"sigma": state.weight})
        return iterate._replace(stand_in=with_objective(self.task.problem, state.model))

    def terminate(self, state: _State, residual: Scalar, tol: Scalar) -> tuple[Array, _State]:
        progress = state.progress.after(residual, _SETTINGS.gain, ~state.fell)
        reason = first_code(
            ((residual <= tol) & state.solved, Code.success),
            (progress.has_stalled(_SETTINGS.patience), Code.stalled),
            otherwise=state.verdict,
        )
        return reason, state._replace(progress=progress)


@part
def _first_model(task: Task) -> tuple[Taylor, Task]:
    assert task.problem.natural is not None
    first = expansion(task.problem, task.x * task.problem.natural.x)
    return first, dataclasses.replace(task, problem=with_objective(task.problem, first))


def run_on_models(solver: Solver, task: Task) -> Outcome:
    """`solver` minimises each model."""
    first, local = _first_model(task)
    outcome = run_alone(_Proximal(solver, task, first), local, scaled=True)
    return _with_best_point(task, outcome)


@part
def _with_best_point(task: Task, outcome: Outcome) -> Outcome:
    proves = is_proof(outcome.code)
    return outcome._replace(point=to_return(task.problem.structure, outcome, task.tol, proves))
