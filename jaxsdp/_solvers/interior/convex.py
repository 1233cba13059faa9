"""Mehrotra's predictor-corrector with Nesterov–Todd scaling, for linear f and affine g.

The slack S is an unknown of its own, so the start need not be feasible. Equalities take proximal
multiplier steps with the weight 1/δ, which makes redundant ones harmless.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._base.control import select, when
from ..._base.numerics import (
    Packed,
    Scalar,
    Unknowns,
    by_precision,
    default_tolerance,
    epsilon,
    largest,
    norm,
)
from ..._cones.product import Frame
from ..._linear.choice import MEMORY_LIMIT, dense_bytes
from ..._linear.dense import Square, cholesky_solve, lifted_cholesky, rotated_jacobian
from ..._linear.sparse import interior_matrix
from ..._model.problem import Model, Problem
from ..._solution import Code, Phase
from ..loop import Iterate, Method, code, first_code

_PATIENCE = 6
_START = 1e3  # S and Z start this far inside: too small costs many steps, too large few
_DAMPING = 1e-5


class _State(NamedTuple):
    x: Unknowns
    slack: Packed
    dual: Packed
    mu: Scalar
    has_ray: Array  # f falls along a ray, so all that is left is to find a feasible point
    verdict: Array
    least: Scalar  # the smallest residual so far
    idle: Array


def step_to_boundary(lowest: Scalar, fraction: Scalar | float) -> Scalar:
    """The step, at most one, that goes that fraction of the way to where 1 + α·lowest = 0."""
    return fraction / jnp.maximum(-lowest, fraction)


def _certificate(problem: Problem, x: Unknowns, slack: Packed, dual: Packed) -> Array:
    """Tests Z as a Farkas proof of infeasibility, and x as a ray along which f falls."""
    model = problem.linearize(jnp.zeros_like(x))
    margin = by_precision(x.dtype, 1e8, 1e4)
    return first_code(
        (-(dual @ model.g) > margin * (norm(model.pull(dual)) + 1e-2), Code.infeasible),
        (-(model.gradient @ x) > margin * (norm(model.push(x) - slack) + 1e-2), Code.unbounded),
    )


def _factor(problem: Problem, model: Model, frame: Frame, weights: Packed) -> Square:
    """The lower factor of g′* D g′.

    Forming that matrix squares the condition number. Near a degenerate solution this loses the
    last digits, so there the factor comes from a QR decomposition of √D g′ instead.
    """
    matrix, rounding = interior_matrix(problem, model, frame, weights), epsilon(problem.dtype)
    lower, diagonal = lifted_cholesky(matrix), jnp.diagonal(matrix)
    if dense_bytes(problem) > MEMORY_LIMIT:
        return lower

    def orthogonal(_: Square) -> Square:
        rows = (rotated_jacobian(problem, model, frame) * jnp.sqrt(weights)).T
        ridge = jnp.where(diagonal > 0, rounding**0.75 * jnp.sqrt(diagonal), rounding**0.5)
        return jnp.linalg.qr(jnp.concatenate([rows, jnp.diag(ridge)]), mode="r").T

    accurate = jnp.all(jnp.diagonal(lower) ** 2 >= rounding**0.6 * diagonal)
    return when(~accurate, orthogonal, lower)


def _with_ridge(lower: Square) -> Square:
    """The factor for refinement, which must not chase rounding errors along flat directions."""
    ridge = by_precision(lower.dtype, 1e-5, 1e-3)

    def add(lower: Square) -> Square:
        rows = jnp.concatenate([lower.T, ridge * jnp.eye(len(lower), dtype=lower.dtype)])
        return jnp.linalg.qr(rows, mode="r").T

    return when(jnp.min(jnp.abs(jnp.diagonal(lower))) < 10 * ridge, add, lower)


@dataclasses.dataclass(frozen=True)
class PredictorCorrector(Method):
    again: Array  # a second try, whose nearer start meets other rounding errors

    def init(self, problem: Problem, x: Unknowns, dual: Packed) -> _State:
        identity = problem.cone.identity(x)
        start = jnp.where(self.again, _START / 10, _START).astype(x.dtype)
        size = start * jnp.maximum(largest(problem.evaluate(x)[1]), 1)
        infinity = jnp.full_like(size, jnp.inf)
        slack, dual = size * identity, start * identity
        no, running = jnp.asarray(False), code(Code.running)
        return _State(x, slack, dual, start * size, no, running, infinity, jnp.int32(0))

    def step(self, problem: Problem, state: _State) -> _State:
        cone, dtype, model = problem.cone, problem.dtype, problem.linearize(state.x)
        frame = cone.nesterov_todd(state.slack, state.dual)
        left, right = cone.pairs(frame.values)
        values = jnp.where(cone.equal_values, 0, frame.values)
        point, degree = cone.embed(values), max(cone.degree, 1)
        mu = point @ point / degree
        delta = jnp.clip(1e-3 * mu, by_precision(dtype, 1e-11, 1e-5), 1e-4)
        weights = jnp.where(cone.equal, 1 / delta, 1)
        lower = _factor(problem, model, frame, weights)
        cautious = _with_ridge(lower)
        violation = model.g - state.slack

        def direction(target: Packed, goal: Scalar, passes: int) -> tuple[Unknowns, Packed]:
            """dx and dZ, in the frame, with dS + dZ = target; later passes refine the first."""
            # With no dual interior, S grows until rounding ends the solve. A cost on it holds it.
            damped = state.dual - _DAMPING * jnp.minimum(goal, 1) * cone.identity(goal)

            def refine(index: Array, carry: tuple) -> tuple:
                dx, dz = carry
                error = model.pull(damped + frame.unrotate(dz)) - ~state.has_ray * model.gradient
                change = cholesky_solve(jnp.where(index > 0, cautious, lower), error)
                return dx + change, dz - weights * frame.rotate(model.push(change))

            start = jnp.zeros_like(state.x), weights * (target - frame.rotate(violation))
            return jax.lax.fori_loop(0, passes, refine, start)

        def relative_spectrum(change: Packed) -> Array:
            return cone.spectrum(jnp.where(cone.equal, 0, change / jnp.sqrt(left * right)))

        def lowest(spectrum: Array) -> Scalar:
            return jnp.min(jnp.where(cone.equal_values, 0, spectrum), initial=0.0)

        dz = jnp.where(cone.equal, 0, direction(-point, 0 * mu, 1)[1])
        ds, spectrum = -point - dz, relative_spectrum(dz)
        primal, dual = (step_to_boundary(lowest(s), 1.0) for s in (-1 - spectrum, spectrum))
        reached = jnp.minimum(primal, dual)
        ratio = jnp.clip((point + primal * ds) @ (point + dual * dz) / (degree * mu), 0, 1)
        centering = ratio ** jnp.maximum(1, 3 * reached**2)

        goal = cone.embed(centering * mu - values**2) - cone.product(ds, dz)
        target = jnp.where(cone.equal, 0, 2 * goal / (left + right))
        dx, dz = direction(target, centering * mu, 3)
        lows = jax.vmap(lambda change: lowest(relative_spectrum(change)))(
            jnp.stack([target - dz, dz])
        )
        primal, dual = step_to_boundary(lows, 0.9 + 0.09 * reached)

        x = state.x + primal * dx
        slack = state.slack + primal * jnp.where(cone.equal, 0, model.push(dx) + violation)
        multiplier = state.dual + dual * frame.unrotate(dz)
        # A slack or a multiplier that rounding has pushed out of its cone must not be judged.
        inside = jnp.isfinite(jnp.sum(jax.vmap(cone.log_det)(jnp.stack([slack, multiplier]))))
        verdict = _certificate(problem, x, slack, multiplier)
        x = jnp.where(inside | (verdict != Code.running), x, jnp.nan)
        feasible = (1 - primal) * largest(violation) <= default_tolerance(dtype)
        feasible &= largest(jnp.where(cone.equal, violation, 0)) <= default_tolerance(dtype) ** 0.5
        ray = state.has_ray | (verdict == Code.unbounded)
        verdict = first_code(
            (ray & feasible, Code.unbounded), (verdict == Code.infeasible, Code.infeasible)
        )
        after = state._replace(x=x, slack=slack, dual=multiplier, mu=mu, verdict=verdict)
        restart = ray & ~state.has_ray & (verdict == Code.running)
        afresh = self.init(problem, jnp.zeros_like(x), multiplier)._replace(has_ray=restart)
        return select(restart, afresh, after)

    def iterate(self, state: _State) -> Iterate:
        return Iterate(state.x, state.dual, state.slack, Phase.interior_point, {"mu": state.mu})

    def terminate(self, state: _State, residual: Scalar, tol: Scalar) -> tuple[Array, _State]:
        near = (state.least < 1e-3) | (state.mu < epsilon(residual.dtype))
        idle = jnp.where(residual < 0.9 * state.least, 0, state.idle + near)
        reason = first_code(
            (residual <= tol, Code.success),
            (
                (idle >= _PATIENCE) | ((state.least < 1e-5) & (residual > 1e2 * state.least)),
                Code.stalled,
            ),
            otherwise=state.verdict,
        )
        return reason, state._replace(least=jnp.minimum(state.least, residual), idle=idle)
