"""A primal-dual barrier method for nonlinear problems, with Nesterov–Todd scaling.

It has no slack unknowns: a nonlinear g drifts away from its slack until the steps jam. Every
iterate is strictly inside the relaxed constraints of `barrier_schedule`.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._base.control import select
from ..._base.numerics import (
    Packed,
    Scalar,
    Unknowns,
    by_precision,
    default_tolerance,
    epsilon,
    largest,
    norm,
    probes,
)
from ..._kkt.certificates import has_diverged
from ..._linear.dense import cholesky_solve, images, rotated_jacobian
from ..._model.problem import Problem
from ..._model.units import shared_in_matrices
from ..._solution import Code, Phase
from ..loop import Iterate, Method, code, first_code
from .convex import step_to_boundary
from .direction import newton_step
from .schedule import DAMPING, Subproblem

_CORRECTIONS = 3
_HALVINGS = 30
_STEPS_PER_SUBPROBLEM = 30


class _State(NamedTuple):
    x: Unknowns
    t: Scalar
    dual: Packed
    slack: Packed
    subproblem: Subproblem
    held: Array  # the unknowns that some affine constraint depends on
    grain: Unknowns  # the size below which an unknown is anchored no tighter
    first_objective: Scalar
    funnel: Scalar  # the violation of the equalities that no step may pass
    minimum: Array
    verdict: Array


class _Trial(NamedTuple):
    taken: Array
    length: Scalar
    correction: Array
    accepted: Array
    point: Array
    f: Scalar
    g: Packed


def _search(evaluate: Callable, correct: Callable, start: _Trial, direction: Array) -> _Trial:
    """Backtracks, and before each halving bends the step by second-order corrections.

    `evaluate(point, length)` returns whether the point is acceptable, with its f and g.
    """
    per_length = _CORRECTIONS + 1

    def attempt(trial: _Trial) -> _Trial:
        point = start.point + trial.length * direction + trial.correction
        point = point.at[-1].max(0)
        accepted, f, g = evaluate(point, trial.length)
        correction = correct(point - start.point, g)
        halve = ~accepted & ((trial.taken + 1) % per_length == 0)
        correction = jnp.where(halve | ~jnp.isfinite(correction), 0, correction)
        length = jnp.where(halve, trial.length / 2, trial.length)
        return _Trial(trial.taken + 1, length, correction, accepted, point, f, g)

    def unfinished(trial: _Trial) -> Array:
        return ~trial.accepted & (trial.taken < per_length * _HALVINGS)

    return jax.lax.while_loop(unfinished, attempt, start)


@dataclasses.dataclass(frozen=True)
class Barrier(Method):
    bold: Array

    def init(self, problem: Problem, x: Unknowns, dual: Packed) -> _State:
        cone, model = problem.cone, problem.linearize(x)
        frame, identity = cone.decompose(model.g), cone.identity(x)
        # A feasible start is worth keeping however thin its margin, unless that has jammed before.
        inside = jnp.isfinite(cone.log_det(model.g)) & ~self.bold
        doubt = frame.rounding() + by_precision(x.dtype, 1e-13, 1e-6)
        floor = frame.rounding() / 100 + jnp.finfo(x.dtype).tiny ** 0.25
        frame = frame.with_values(jnp.where(inside, jnp.maximum(frame.values, floor), frame.values))
        values = frame.values - jnp.where(inside, 0, doubt)
        lowest = cone.per_member(jnp.min, jnp.where(cone.equal_values, 1, values), "rank", "rank")
        restoring = jnp.any(lowest <= 0)
        relaxation = jnp.where(lowest <= 0, 1 - 1.5 * lowest, 0)
        margin = restoring * jnp.clip(lowest / 2, 0, 0.5)
        dual = frame.compose(
            jnp.where(cone.equal_values, 0, 1 / (frame.values + relaxation - margin))
        )
        relaxation, margin = (
            identity * cone.per_member(jnp.max, part, "rank") for part in (relaxation, margin)
        )
        one, t = jnp.ones_like(model.f), restoring.astype(x.dtype)
        violation = largest(jnp.where(cone.equal, model.g, 0))
        subproblem = Subproblem(
            one, relaxation @ dual, 1e-2 * one, relaxation, margin, jnp.zeros_like(dual), x,
            violation, jnp.int32(0),
        )  # fmt: skip
        affine = cone.mask(lambda group: group.affine) * probes(1, cone.dimension)[0]
        held = model.pull(jnp.asarray(affine, x.dtype)) != 0
        slack = jnp.where(cone.equal, 0, subproblem.slack(model.g, t))
        funnel, no = 10 * (1 + violation), jnp.asarray(False)
        # The entries of a large matrix share a unit, but its small ones must not move that freely.
        unit = problem.scale.x if problem.scale else jnp.ones_like(x)
        size = shared_in_matrices(problem, jnp.abs(x * unit))
        grain = jnp.where(self.bold, 1, 1 / jnp.clip(size, 1, jnp.maximum(unit, 1)))
        return _State(
            x, t, dual, slack, subproblem, held, grain, model.f, funnel, no, code(Code.running)
        )

    def step(self, problem: Problem, state: _State) -> _State:
        cone, dtype, model = problem.cone, problem.dtype, problem.linearize(state.x)
        subproblem, restoring = state.subproblem, state.t > 0
        mu, equal, degree = subproblem.mu, cone.equal, max(cone.degree, 1)
        slack = subproblem.slack(model.g, state.t)

        # In the frame S is diag(λ). Z is diag(λ) too, unless it strays far from μS⁻¹.
        frame = cone.nesterov_todd(slack, state.dual)
        dual_values = jnp.clip(frame.values**2, 1e-3 * mu, 1e3 * mu) / frame.values
        slack_root, dual_root = (
            jnp.sqrt(jnp.multiply(*cone.pairs(values))) for values in (frame.values, dual_values)
        )
        weights = jnp.where(equal, 1 / subproblem.delta, dual_root / slack_root)
        dual = jnp.where(equal, state.dual, cone.embed(dual_values))
        central = jnp.where(
            equal, subproblem.estimate - slack / subproblem.delta, cone.embed(mu / frame.values)
        )

        # The last unknown is t. Once it is zero, its row is that of the identity.
        damping = DAMPING * mu * cone.identity(slack)
        relaxation = restoring * frame.rotate(subproblem.relaxation)
        jacobian = jnp.concatenate([rotated_jacobian(problem, model, frame), relaxation[None]])
        stiffness = subproblem.stiffness(restoring, state.held, state.grain)
        # Only changes of Z pass through the frame, whose rounding errors would spoil Z itself.
        stored = jnp.where(equal, state.dual, cone.embed(frame.values))
        multiplier = state.dual - damping
        gradient = jnp.append(
            model.gradient - model.pull(multiplier) + stiffness * (state.x - subproblem.anchor),
            restoring * (subproblem.rho - multiplier @ subproblem.relaxation),
        )
        hessian = problem.hessian(state.x, multiplier + frame.unrotate(dual - stored))
        curvature = jnp.nan_to_num(images(hessian, problem.size, dtype), posinf=0, neginf=0)
        newton = newton_step(
            jnp.pad(curvature, (0, 1)),
            jnp.append(stiffness, ~restoring),
            jacobian,
            weights,
            gradient,
            central - stored,
            mu,
        )
        direction, change, decrement, negative, metric = newton

        dual_change = central - dual - weights * change
        relative = jnp.stack([change / slack_root, dual_change / dual_root])
        spectra = jax.vmap(cone.spectrum)(jnp.where(equal, 0, relative))
        lows = jnp.min(spectra, axis=1, initial=0.0)
        length, dual_length = step_to_boundary(lows, 0.99)
        # The step that takes t to zero overshoots a little, so that rounding cannot leave a rest.
        to_zero = jnp.where(direction[-1] < 0, -1.001 * state.t / direction[-1], 1)
        length = jnp.minimum(length, to_zero)

        def merit(point: Array, f: Scalar, g: Packed) -> Scalar:
            return subproblem.merit(cone, stiffness, point[:-1], point[-1], f, g)

        here = jnp.append(state.x, state.t)
        before = merit(here, model.f, model.g)
        terms = model.pull(state.dual * probes(1, cone.dimension)[0])
        size = jnp.abs(before) + (jnp.abs(terms) + jnp.abs(model.gradient)) @ jnp.abs(state.x)
        noise = 16 * epsilon(dtype) * size

        def evaluate(point: Array, length: Scalar) -> tuple[Array, Scalar, Packed]:
            f, g = problem.evaluate(point[:-1])
            after = merit(point, f, g)
            return jnp.isfinite(after) & (after <= before - 1e-4 * length * decrement + noise), f, g

        def correct(move: Array, g: Packed) -> Array:
            if problem.structure.affine:
                return jnp.zeros_like(move)
            error = frame.rotate(g - model.g - model.push(move[:-1]))
            return -cholesky_solve(metric, jacobian @ (weights * error))

        no = jnp.asarray(False)
        start = _Trial(jnp.int32(0), length, jnp.zeros_like(here), no, here, model.f, model.g)
        trial = _search(evaluate, correct, start, direction)

        violation = largest(jnp.where(equal, trial.g, 0))
        astray = (trial.point[-1] > 0) & (largest(trial.point) > by_precision(dtype, 1e9, 1e5))
        reach = state.funnel * (1 + by_precision(dtype, 1e-6, 1e-3) * largest(trial.point))
        runaway = trial.accepted & (astray | (trial.point[-1] > 10) | (violation > reach))
        taken = trial.accepted & ~runaway
        point, f, g = select(taken, (trial.point, trial.f, trial.g), (here, model.f, model.g))
        x, t = point[:-1], point[-1]
        dual_step = jnp.where(equal, trial.length, dual_length) * dual_change
        dual_step = jnp.where(runaway | ~jnp.isfinite(decrement), 0, dual_step)
        dual = state.dual + frame.unrotate(dual - stored + dual_step)

        definite = negative == 0
        centered = (
            (definite & (norm(spectra[0]) < 1) & (decrement < degree * mu))
            | (decrement < jnp.where(definite, 1e-3, 1e-5) * mu)
            # The barrier, not the objective, drives a long step uphill: μ is too large.
            | (~restoring & (model.gradient @ direction[:-1] > 0) & (trial.length == 1)
               & (lows[0] > -0.5) & (violation < mu))
            | ~trial.accepted
            | (subproblem.steps >= _STEPS_PER_SUBPROBLEM)
        )  # fmt: skip
        subproblem = subproblem._replace(
            margin=jnp.where(t > 0, subproblem.margin, 0), steps=subproblem.steps + 1
        )
        pull = jnp.abs(model.gradient) @ (1 + jnp.abs(x))
        following, verdict = subproblem.following(cone, (x, t, dual), g, pull, self.bold)
        centered &= ~runaway & (restoring == (t > 0))
        subproblem = select(
            centered, following, select(runaway, subproblem.stiffened(), subproblem)
        )
        verdict = first_code(
            ((t == 0) & has_diverged(x, f - state.first_objective), Code.unbounded),
            otherwise=jnp.where(centered, verdict, Code.running),
        )
        return state._replace(
            x=x,
            t=t,
            dual=dual,
            slack=jnp.where(equal, 0, subproblem.slack(g, t)),
            subproblem=subproblem,
            # A large μ hides negative curvature behind the anchor.
            minimum=(negative > -1e-4) & (mu < by_precision(dtype, 1e-6, 1e-3)),
            verdict=verdict,
        )

    def iterate(self, state: _State) -> Iterate:
        rho = jnp.where(state.t > 0, state.subproblem.rho, jnp.nan)
        measures = {"mu": state.subproblem.mu, "rho": rho}
        return Iterate(state.x, state.dual, state.slack, Phase.interior_point, measures)

    def is_feasible(self, state: _State) -> Array:
        return (state.t == 0) & (state.subproblem.violation < default_tolerance(state.x.dtype))

    def terminate(self, state: _State, residual: Scalar, tol: Scalar) -> tuple[Array, _State]:
        solved = (residual <= tol) & state.minimum
        return first_code((solved, Code.success), otherwise=state.verdict), state
