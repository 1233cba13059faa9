"""The stratified Gauss–Newton method with correction.

It is Algorithms 1 and 2 of Bao, Ding, Feng and Li, "Stratification for nonlinear semidefinite
programming". It descends φ = ½‖F‖².
"""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._base.numerics import Packed, Scalar, Unknowns, divide, epsilon, norm, parts
from .._base.settings import Settings
from .._driver.run import SingleMethod
from .._driver.solver import check_option, static
from .._jax.control import select, when
from .._kkt.geometry import Pair, correct, differential, pair_at, pair_from_dual, retract
from .._linear.choice import Linear, check_linear, joint_is_dense
from .._linear.least_squares import least_squares
from .._model.problem import Problem
from .._solution import Code, Phase, first_code
from .line_search import Trial, backtrack, sufficient_decrease
from .method import Iterate, Method
from .progress import Progress


class _Settings(Settings):
    armijo: float = 0.1
    most_forcing: float = 1e-2
    clear_decrease: float = 0.99  # of φ, for a corrected step: accepting an equal φ can cycle
    gain: float = 1 - 1e-6  # of φ, for a step to count as progress: the way may be slow
    patience: int = 5
    resolution: float = 8  # in roots of epsilon: φ is flat to rounding where s is smaller

    # With no `delta`
    most_damping: float = 0.01  # the published ‖F‖² makes a step from far away only 1/‖F‖ long
    fine_share: float = 0.1  # the second threshold over the first, in case that cuts a true value


_SETTINGS = _Settings()


class StratifiedGaussNewton(SingleMethod):
    """Takes the best of a Levenberg–Marquardt step along the stratum and two steps normal to it.

    φ never rises. The rate is quadratic under W-SOC and SRCQ. The method seeks any KKT point,
    saddles included, and far from one it can stall at a stationary point of φ: that is where
    the measure s, the longest of the three steps, falls below `tol` times min(1, ‖F‖).

    - `delta`: the threshold of the correction, in the user's units, for the published rule. It
      must be below the smallest nonzero |λ| at the solution. None scales the problem, caps the
      damping, and looks two steps ahead from the corrections with ‖F‖^⅓ and a tenth of that.
    """

    delta: float | None = static(None)
    linear: Linear = static("auto")
    default_max_steps: ClassVar[int] = 500

    def __check_init__(self) -> None:
        check_linear(self.linear)
        if self.delta is not None:
            check_option("delta", self.delta, 0)

    def _method(self, tol: Scalar) -> tuple[Method, bool]:
        return _GaussNewton(self), self.delta is None


class _State(NamedTuple):
    pair: Pair
    s: Scalar  # the stationarity of φ where the last step began
    progress: Progress  # of φ
    last: Array  # the tolerance is met, and one correction remains to be tried
    moved: Array


def _better(first: Pair, second: Pair) -> Pair:
    return select(second.merit < first.merit, second, first)


def _normal_step(problem: Problem, pair: Pair) -> tuple[Pair, Scalar]:
    """The better of the two steps off the stratum, and max(‖W₁‖, ‖W₂‖).

    With U = g′F₁, they follow W₁ = Π₋(−U_ββ) and W₂ = Π₊(−(U + F₂)_ββ). Along each, φ is a
    parabola: the lengths are its exact minimisers, and it falls by ‖W‖² times half the length.
    """
    model, frame, cone = problem.linearize(pair.x), pair.frame, problem.cone
    on_beta = frame.weighted(frame.normal().astype(problem.dtype))
    U = model.jvp(pair.stationarity)
    first, second = (
        cone.decompose(on_beta(vector)).positive_part() for vector in (U, -U - pair.feasibility)
    )
    W = jnp.stack([-first, second])
    squares, pulled = (jnp.sum(rows**2, axis=1) for rows in (W, jax.vmap(model.vjp)(W)))
    lengths = divide(squares, pulled + squares * jnp.arange(2))
    best = jnp.argmax(lengths * squares)
    moved = cone.decompose(pair.G + lengths[best] * W[best])
    return pair_at(problem, pair.x, moved.corrected(moved.rounding())), jnp.sqrt(jnp.max(squares))


class _GaussNewton(Method, eqx.Module):
    options: StratifiedGaussNewton

    def _tangent_step(self, problem: Problem, pair: Pair) -> tuple[Pair, Scalar]:
        """Backtracks along d = −(‖F‖²I + dF*dF)⁻¹ dF*F, and returns ‖d‖ too."""
        operator, F, damping = differential(problem, pair), pair.in_frame(), 2 * pair.merit
        if self.options.delta is None:
            damping = jnp.minimum(damping, _SETTINGS.most_damping)
        dense = joint_is_dense(problem, self.options.linear)
        forcing = jnp.minimum(_SETTINGS.forcing * pair.size, _SETTINGS.most_forcing)
        d = least_squares(operator, -F, damping, forcing, dense)
        slope = F @ operator.apply(d)
        v, H = parts(d, problem.size)
        H = pair.frame.unrotate(H)

        def attempt(last: Trial) -> tuple[Pair, Array, float]:
            length, trial = last.length, retract(problem, pair, last.length * v, last.length * H)
            accepted = sufficient_decrease(trial.merit, pair.merit, length, slope, _SETTINGS.armijo)
            return trial, accepted, 1 / 2

        end = backtrack(attempt, jnp.ones_like(slope), pair, _SETTINGS.halvings, wanted=slope < 0)
        return select(end.accepted, end.point, pair), norm(d)

    def _descend(self, problem: Problem, pair: Pair, normal: Array) -> tuple[Pair, Scalar]:
        """The best candidate, with or without the normal ones, and s."""
        after, length = self._tangent_step(problem, pair)

        def with_normal(_: tuple) -> tuple[Pair, Scalar]:
            candidate, size = _normal_step(problem, pair)
            return _better(after, candidate), jnp.maximum(length, size)

        return when(normal & jnp.any(pair.frame.signed == 0), with_normal, (after, length))

    def _published(self, problem: Problem, state: _State) -> tuple[Pair, Scalar]:
        """Steps from the corrected point, or failing a clear decrease, from the current one."""
        pair, delta = state.pair, self.options.delta
        assert delta is not None

        def attempt(carry: tuple) -> tuple:
            count, _, _ = carry
            origin = select(count == 0, correct(problem, pair, delta), pair)
            return count + 1, *self._descend(problem, origin, jnp.asarray(True))

        def refused(carry: tuple) -> Array:
            count, after, _ = carry
            return (count == 0) | (
                (count == 1) & ~(after.merit < _SETTINGS.clear_decrease * pair.merit)
            )

        return jax.lax.while_loop(refused, attempt, (jnp.int32(0), pair, state.s))[1:]

    def _look_ahead(self, problem: Problem, state: _State) -> tuple[Pair, Scalar]:
        """The best of an ordinary step and of two tangent steps from each of two corrections.

        Where ‖F‖ is of the order of the squared distance, one step from the corrected point does
        not yet beat the current one.
        """
        pair = state.pair
        # The ordinary step, and then two moves from each correction.
        shares = np.repeat([0, 1, _SETTINGS.fine_share], [1, 2, 2])
        thresholds = pair.size ** (1 / 3) * jnp.asarray(shares, problem.dtype)
        fine = jnp.asarray(shares == _SETTINGS.fine_share)
        magnitudes = jnp.abs(pair.frame.signed)
        counts = jnp.sum((magnitudes <= thresholds[:, None]) & ~problem.cone.equal_values, axis=1)
        # A correction that changes nothing, or the same values as the last, is not tried.
        wanted = (counts > counts[0]) & (~fine | (counts < counts[1]))

        def move(index: Array, carry: tuple) -> tuple:
            def descend(carry: tuple) -> tuple:
                best, latest, s = carry
                origin = select(index % 2 == 1, correct(problem, pair, thresholds[index]), latest)
                after, size = self._descend(problem, origin, index == 0)
                # Below the rounding errors of F, the point with more values on β is the better.
                tie = (after.size <= _SETTINGS.residual_noise * epsilon(problem.dtype)) & (
                    after.merit <= pair.merit
                )
                best = select(tie & ~fine[index], after, _better(best, after))
                return best, after, jnp.where(index == 0, size, s)

            return when(wanted[index] | ((index == 0) & ~state.last), descend, carry)

        best, _, s = jax.lax.fori_loop(0, len(shares), move, (pair, pair, state.s))
        return best, s

    def init(self, problem: Problem, x: Unknowns, dual: Packed) -> _State:
        pair, no = pair_from_dual(problem, x, dual, 0.0), jnp.asarray(False)
        return _State(pair, jnp.full_like(pair.merit, jnp.nan), Progress.at(pair.merit), no, no)

    def step(self, problem: Problem, state: _State) -> _State:
        rule = self._look_ahead if self.options.delta is None else self._published
        after, s = rule(problem, state)
        moved = after.merit <= state.pair.merit
        after = select(moved, after, state.pair)
        progress = state.progress.after(after.merit, _SETTINGS.gain)
        moved &= (progress.idle == 0) | ~state.last
        return _State(after, s, progress, state.last, moved)

    def iterate(self, state: _State) -> Iterate:
        return Iterate.of_pair(state.pair, Phase.stratified_gauss_newton, state.moved, s=state.s)

    def terminate(self, state: _State, residual: Scalar, tol: Scalar) -> tuple[Array, _State]:
        solved, magnitudes = residual <= tol, jnp.abs(state.pair.frame.signed)
        nearly_zero = jnp.any((magnitudes > 0) & (magnitudes <= state.pair.size ** (1 / 3)))
        last = solved & nearly_zero & ~state.last & (self.options.delta is None)
        least = jnp.maximum(tol, _SETTINGS.resolution * epsilon(tol.dtype) ** 0.5)
        stationary = ~solved & (state.s <= least * jnp.minimum(state.pair.size, 1))
        reason = first_code(
            (solved & ~last, Code.success),
            (stationary, Code.stalled),
            (state.progress.has_stalled(_SETTINGS.patience), Code.stalled),
        )
        return reason, state._replace(last=last)
