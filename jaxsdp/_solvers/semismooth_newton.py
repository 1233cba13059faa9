"""The semismooth Newton method with correction.

It is Algorithm 1 of Feng, Ding and Li, "A quadratically convergent semismooth Newton method for
nonlinear semidefinite programming without the subdifferential regularity".
"""

import dataclasses
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from .._base.control import select
from .._base.numerics import Packed, Scalar, Unknowns
from .._kkt.geometry import Pair, correct, differential, pair_at, pair_from_dual, within_domain
from .._linear.choice import Linear, check_linear, joint_is_dense
from .._linear.least_squares import square_solve
from .._model.problem import Problem
from .._solution import Code, Phase
from .loop import (
    Iterate,
    Method,
    Outcome,
    Solver,
    Task,
    check_option,
    first_code,
    run_alone,
    static,
)

_PATIENCE = 20
_LARGEST_THRESHOLD = 0.2


class SemismoothNewton(Solver):
    """Corrects, takes a full Newton step on F, and repeats. A local method.

    - `element`: Ξ on the ββ block. 0 is the paper's U₀, nonsingular under W-SOC and nondegeneracy;
      1 is U_I, nonsingular under S-SOSC and W-SRCQ; values between are convex combinations.
    - `delta`: the threshold of the correction, in the user's units; 0 turns it off. None scales
      the problem and lets the threshold shrink with ‖F‖.
    - `eta`, `tau`: a matrix-free step is solved to the relative residual min(eta, ‖F‖^tau). A
      dense step is exact.
    """

    element: float = static(0.0)
    delta: float | None = static(None)
    eta: float = static(0.01)
    tau: float = static(1.0)
    linear: Linear = static("auto")
    default_max_steps: ClassVar[int] = 100

    def __check_init__(self) -> None:
        check_linear(self.linear)
        check_option("element", self.element, 0, 1)
        check_option("eta", self.eta, 0, 0.4)
        check_option("tau", self.tau, 0, 1)
        if self.delta is not None:
            check_option("delta", self.delta, 0)

    def _run(self, task: Task) -> Outcome:
        return run_alone(_Newton(self), task, scaled=self.delta is None)


class _State(NamedTuple):
    pair: Pair
    raw: Pair  # before the correction
    threshold: Scalar
    least: Scalar
    idle: Array
    moved: Array


@dataclasses.dataclass(frozen=True)
class _Newton(Method):
    options: SemismoothNewton

    def init(self, problem: Problem, x: Unknowns, dual: Packed) -> _State:
        raw, delta = pair_from_dual(problem, x, dual, 0.0), self.options.delta
        automatic = jnp.minimum(raw.size ** (1 / 3), _LARGEST_THRESHOLD)
        threshold = automatic if delta is None else jnp.full_like(automatic, delta)
        pair = correct(problem, raw, threshold)
        return _State(pair, raw, threshold, pair.size, jnp.int32(0), jnp.asarray(True))

    def step(self, problem: Problem, state: _State) -> _State:
        options, pair, threshold = self.options, state.pair, state.threshold
        direction, regular = square_solve(
            differential(problem, pair, options.element),
            -pair.in_frame(),
            jnp.minimum(options.eta, pair.size**options.tau),
            joint_is_dense(problem, options.linear),
        )
        direction = jnp.where(regular, direction, 0)
        v, H = direction[: problem.size], pair.frame.unrotate(direction[problem.size :])
        raw = within_domain(
            lambda t: pair_at(problem, pair.x + t * v, problem.cone.decompose(pair.G + t * H)), pair
        )

        moved, retry = regular, jnp.asarray(False)
        if options.delta is None:
            # A threshold above a true eigenvalue spoils the step, so failure lowers it.
            corrected = jnp.any(pair.frame.values != state.raw.frame.values)
            retry = corrected & (~regular | (raw.size > 10 * state.raw.size))
            failed = retry | (corrected & (raw.size > 0.5 * state.raw.size))
            moved &= ~retry
            threshold = jnp.where(failed, 0.2, 1) * threshold
            threshold = jnp.where(moved, jnp.minimum(threshold, raw.size ** (1 / 3)), threshold)
        raw = select(moved, raw, state.raw)
        after = correct(problem, raw, threshold)
        idle = jnp.where(after.size < 0.99 * state.least, 0, state.idle + 1)
        idle = jnp.where(moved | retry, idle, _PATIENCE)
        return _State(after, raw, threshold, jnp.minimum(state.least, after.size), idle, moved)

    def iterate(self, state: _State) -> Iterate:
        pair, phase = state.pair, Phase.semismooth_newton
        measures = {"phi": pair.merit}
        return Iterate(
            pair.x, pair.projected_dual, pair.slack, phase, measures, pair.frame, state.moved
        )

    def terminate(self, state: _State, residual: Scalar, tol: Scalar) -> tuple[Array, _State]:
        stalled = state.idle >= _PATIENCE
        return first_code((residual <= tol, Code.success), (stalled, Code.stalled)), state
