"""The semismooth Newton method with correction.

It is Algorithm 1 of Feng, Ding and Li, "A quadratically convergent semismooth Newton method for
nonlinear semidefinite programming without the subdifferential regularity".
"""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from .._base.numerics import Packed, Scalar, Unknowns, parts
from .._base.settings import Settings
from .._driver.run import SingleMethod
from .._driver.solver import check_option, static
from .._jax.control import select
from .._kkt.geometry import Pair, correct, differential, pair_at, pair_from_dual
from .._linear.choice import Linear, check_linear, joint_is_dense
from .._linear.least_squares import square_solve
from .._model.problem import Problem
from .._solution import Code, Phase, first_code
from .line_search import within_domain
from .method import Iterate, Method
from .progress import Progress


class _Settings(Settings):
    most_threshold: float = 0.2  # scaled eigenvalues that are not zero are seldom smaller
    slow: float = 0.5  # a corrected step that keeps this share of ‖F‖ may have cut a true value
    spoiled: float = 10  # one that multiplies ‖F‖ by this has, and is taken back
    threshold_fall: float = 0.2  # after either
    most_eta: float = 0.4  # a solve that leaves half of F is taken for a singular one
    gain: float = 0.99  # of ‖F‖, for a step to count as progress
    patience: int = 20  # full steps often wander before they converge


_SETTINGS = _Settings()


class SemismoothNewton(SingleMethod):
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
        check_option("eta", self.eta, 0, _SETTINGS.most_eta)
        check_option("tau", self.tau, 0, 1)
        if self.delta is not None:
            check_option("delta", self.delta, 0)

    def _method(self, tol: Scalar) -> tuple[Method, bool]:
        return _Newton(self), self.delta is None


class _State(NamedTuple):
    pair: Pair
    raw: Pair  # before the correction
    threshold: Scalar
    progress: Progress  # of ‖F‖
    moved: Array


def _adapted(state: _State, raw: Pair, regular: Array) -> tuple[Scalar, Array]:
    """The next automatic threshold, and whether to take the step to `raw` back and try again."""
    corrected = jnp.any(state.pair.frame.values != state.raw.frame.values)
    retry = corrected & (~regular | (raw.size > _SETTINGS.spoiled * state.raw.size))
    failed = retry | (corrected & (raw.size > _SETTINGS.slow * state.raw.size))
    threshold = jnp.where(failed, _SETTINGS.threshold_fall, 1) * state.threshold
    shrunk = jnp.minimum(threshold, raw.size ** (1 / 3))
    return jnp.where(regular & ~retry, shrunk, threshold), retry


class _Newton(Method, eqx.Module):
    options: SemismoothNewton

    def init(self, problem: Problem, x: Unknowns, dual: Packed) -> _State:
        raw, delta = pair_from_dual(problem, x, dual, 0.0), self.options.delta
        automatic = jnp.minimum(raw.size ** (1 / 3), _SETTINGS.most_threshold)
        threshold = automatic if delta is None else jnp.full_like(automatic, delta)
        pair = correct(problem, raw, threshold)
        return _State(pair, raw, threshold, Progress.at(pair.size), jnp.asarray(True))

    def _newton_step(self, problem: Problem, pair: Pair) -> tuple[Pair, Array]:
        """The pair after the step d with dF d = −F, and False if dF seems singular."""
        options = self.options
        direction, regular = square_solve(
            differential(problem, pair, options.element),
            -pair.in_frame(),
            jnp.minimum(options.eta, pair.size**options.tau),
            joint_is_dense(problem, options.linear),
        )
        v, H = parts(jnp.where(regular, direction, 0), problem.size)
        H = pair.frame.unrotate(H)

        def along(length: Scalar) -> Pair:
            return pair_at(
                problem, pair.x + length * v, problem.cone.decompose(pair.G + length * H)
            )

        return within_domain(along, pair), regular

    def step(self, problem: Problem, state: _State) -> _State:
        raw, regular = self._newton_step(problem, state.pair)
        threshold, retry = state.threshold, jnp.asarray(False)
        if self.options.delta is None:
            threshold, retry = _adapted(state, raw, regular)
        moved = regular & ~retry
        raw = select(moved, raw, state.raw)
        after = correct(problem, raw, threshold)
        progress = state.progress.after(after.size, _SETTINGS.gain)
        progress = select(moved | retry, progress, progress.abandoned())
        return _State(after, raw, threshold, progress, moved)

    def iterate(self, state: _State) -> Iterate:
        return Iterate.of_pair(state.pair, Phase.semismooth_newton, state.moved)

    def terminate(self, state: _State, residual: Scalar, tol: Scalar) -> tuple[Array, _State]:
        stalled = state.progress.has_stalled(_SETTINGS.patience)
        return first_code((residual <= tol, Code.success), (stalled, Code.stalled)), state
