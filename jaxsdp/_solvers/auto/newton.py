"""Stabilised semismooth Newton steps: the first and last phases of `Auto`.

Full steps are taken for as long as ‖F‖ contracts and the Newton matrix is positive definite. With
a threshold, each step ends with the correction, and so moves along a stratum.
"""

import dataclasses
from typing import NamedTuple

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
    norm,
    probes,
)
from ..._kkt.geometry import Pair, pair_from_dual
from ..._linear.base import Backend
from ..._linear.stabilized import StabilizedSystem
from ..._model.problem import Problem
from ..._solution import Code
from ..loop import Iterate, Method, first_code

_CONTRACTION = 0.8
_PATIENCE = 3  # steps in a row that do not contract
_EXTRA_STEPS = 3  # past the tolerance, for x to settle


def kink_threshold(size: Scalar) -> Scalar:
    """Beside a kink, ‖F‖ can be the cube of the error: values below this may be tending to zero."""
    return 4 * jnp.maximum(size, epsilon(size.dtype)) ** (1 / 3)


class NewtonState(NamedTuple):
    pair: Pair
    least: Scalar  # the smallest ‖F‖ so far
    failures: Array
    extra: Array
    error: Scalar  # an estimate of the distance from x to its limit
    stabilizer: Scalar
    minimum: Array  # the curvature is known not to be negative
    inspect: Array  # the next step only tests the curvature
    moved: Array


@dataclasses.dataclass(frozen=True)
class StabilizedNewton(Method):
    backend: Backend
    threshold: Scalar
    phase: Array
    trusted: Array  # the start comes from a descent method, so its curvature needs no test

    def init(self, problem: Problem, x: Unknowns, dual: Packed) -> NewtonState:
        if problem.structure.linear:
            # With no curvature and no multipliers, the first step can only be a least-squares
            # one: it takes every constraint as active.
            guess = problem.evaluate(x)[1] + problem.cone.identity(x)
            dual = jnp.where(jnp.any(dual != 0), dual, guess)
        pair = pair_from_dual(problem, x, dual, self.threshold)
        zero, count, no = jnp.zeros((), x.dtype), jnp.int32(0), jnp.asarray(False)
        minimum = self.trusted | problem.structure.linear
        return NewtonState(pair, pair.size, count, count, zero, zero + jnp.nan, minimum, no, no)

    def step(self, problem: Problem, state: NewtonState) -> NewtonState:
        pair, dtype, inspect = state.pair, problem.dtype, state.inspect
        size, small = pair.size, default_tolerance(dtype) ** 0.5
        stabilizer = jnp.clip(
            0.01 * size, by_precision(dtype, 1e-7, 1e-3), by_precision(dtype, 1e-4, 1e-2)
        )
        shift = jnp.where(inspect, by_precision(dtype, 1e-6, 1e-3), 0.01 * stabilizer)

        # A constraint that is active with no multiplier does not hide negative curvature.
        slopes = pair.frame.corrected(inspect * small).slopes(inspect.astype(dtype))
        system = StabilizedSystem(
            self.backend,
            problem,
            (pair.x, pair.projected_dual),
            pair.frame,
            slopes,
            stabilizer,
            shift,
        )
        a = system.model.pull(pair.feasibility) - pair.stationarity
        b = -system.root * pair.frame.rotate(pair.feasibility)
        a = jnp.where(inspect, probes(1, problem.size)[0], a)
        tolerance = jnp.where(inspect, 1e-3, size * jnp.clip(size, 1e-5, 0.1) * 0.1)
        v, y, definite = system.solve(a, b, tolerance)

        dual = pair.projected_dual + pair.frame.unrotate(system.root * y)
        after = pair_from_dual(problem, pair.x + v, dual, self.threshold)
        moved = ~inspect & definite & (after.size < 1e3 * state.least)
        contracted = after.size <= _CONTRACTION * state.least
        clear = jnp.all(jnp.abs(after.frame.signed) > small) & system.factor.conclusive
        known = self.trusted | problem.structure.linear
        magnitudes = jnp.abs(after.frame.signed)
        doubtful = jnp.any((magnitudes > small**2) & (magnitudes <= kink_threshold(after.size)))
        error = jnp.where(doubtful, jnp.inf, norm(v) * jnp.minimum(after.size / size, 1))
        return NewtonState(
            pair=select(moved, after, pair),
            least=jnp.where(moved, jnp.minimum(state.least, after.size), state.least),
            failures=jnp.where(moved, jnp.where(contracted, 0, state.failures + 1), _PATIENCE),
            extra=state.extra,
            error=jnp.where(moved, error, state.error),
            stabilizer=stabilizer,
            minimum=known | jnp.where(inspect, definite, moved & clear),
            inspect=inspect,
            moved=moved,
        )

    def iterate(self, state: NewtonState) -> Iterate:
        pair, measures = state.pair, {"phi": state.pair.merit, "sigma": state.stabilizer}
        return Iterate(
            pair.x, pair.projected_dual, pair.slack, self.phase, measures, pair.frame, state.moved
        )

    def terminate(
        self, state: NewtonState, residual: Scalar, tol: Scalar
    ) -> tuple[Array, NewtonState]:
        """`inaccurate` asks for a correction: the residual is small, but x is still moving."""
        solved, settled = residual <= tol, state.error <= tol
        spent = (state.failures >= _PATIENCE) | (state.extra >= _EXTRA_STEPS)
        spent |= solved & (state.pair.size <= 100 * epsilon(tol.dtype))
        inspect = solved & (settled | spent) & ~state.minimum & ~state.inspect
        reason = first_code(
            (inspect, Code.running),
            (solved & settled & state.minimum, Code.success),
            (solved & spent & state.minimum, Code.inaccurate),
            (spent, Code.stalled),
        )
        return reason, state._replace(inspect=inspect, extra=state.extra + solved)
