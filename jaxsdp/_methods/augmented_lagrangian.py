"""The augmented Lagrangian method.

It follows Wang and Ding, "Local convergence analysis of augmented Lagrangian method for nonlinear
semidefinite programming", section 4, and Wang, Ding, Zhang and Zhao, "Strong variational
sufficiency for nonlinear semidefinite programming and its implications", section 4.
"""

from typing import ClassVar, Literal, NamedTuple, get_args

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from .._base.numerics import Packed, Scalar, Unknowns, largest, norm
from .._base.settings import Settings, by_precision
from .._driver.run import SingleMethod
from .._driver.solver import check_option, static
from .._jax.control import select, when
from .._kkt.certificates import has_diverged, is_locally_infeasible
from .._linear.choice import Linear, check_linear, is_dense, newton_backend
from .._model.problem import Problem
from .._solution import Code, Phase, code, first_code
from .method import Iterate, Method
from .penalized import PenalizedSolver
from .primal_dual import PrimalDualSolver
from .progress import Progress

Stopping = Literal["residual", "a", "b", "c"]
Fallback = Literal["shift", "gradient"]
Update = Literal["violation", "residual", "fixed"]

PATIENCE = 12  # steps in a row with no progress


class _Settings(Settings):
    penalty: float = 10.0  # the first ρ
    gentle_penalty: float = 1.0  # keeps the first systems easy for conjugate gradients
    least_penalty: float = 1e-12  # that a user may choose: the step divides by it
    wanted_fall: float = 5  # of the violation in a step, for ρ to stay
    inner_error: float = 0.1  # a violation below this share of the gradient is not ρ's fault
    stuck: float = 0.8  # a violation that keeps this share has hardly fallen
    growth: float = 4
    contraction: float = 0.5  # c of Remark 4, whose ς is `growth`
    stuck_growth: float = 10
    joint_growth: float = 20  # steps in x and Z together bear a large ρ well
    joint_failures: int = 2  # after which they are not tried again
    diverged_growth: float = 30  # the penalty was too weak to hold the objective
    most_penalty: float = by_precision(1e7, 1e3)  # rounding errors in Z grow with ρ
    most_stuck_penalty: float = by_precision(1e12, 1e6)  # but a proof of infeasibility needs more
    order: float = 1.25  # the inner solver stops at forcing·‖F‖^order, which is o(‖F‖)
    first_epsilon: float = 0.01  # the summable εₖ of rule (4.3) start here
    epsilon_fall: float = 1.05
    least_accuracy: float = 1e-4  # of tol: the inner solver need not go further
    gain: float = 0.95  # of the residual, for a step to count as progress


class AugmentedLagrangian(SingleMethod):
    """Minimises f + ‖Π°(Z − ρg)‖²/2ρ over x, then moves Z towards Π°(Z − ρg). A global method.

    A step is one such minimisation, by semismooth Newton steps.

    - `rho`: the first penalty; by default 10, or 1 for a scaled matrix-free problem.
    - `update`: when ρ grows. `"violation"`: if that falls by less than a factor of 5.
      `"residual"`: if its sum with the gradient's norm does not halve, which is Remark 4 of the
      first paper. `"fixed"`: never.
    - `rho_bar`: Z moves by the fraction (ρ − rho_bar)/ρ.
    - `stopping`: the inner solver stops at o(KKT residual), or by rule (4.3) a, b or c of the
      second paper.
    - `fallback`: where the generalised Hessian is not positive definite, `"shift"` adds a multiple
      of the identity, and `"gradient"` takes accelerated gradient steps.
    - `scale`: False works in the user's units.
    - `published`: the inner solver is Algorithm 4.2 of the second paper as it stands, with none of
      the safeguards that leave saddles and save steps.
    """

    rho: float | None = static(None)
    rho_bar: float = static(0.0)
    stopping: Stopping = static("residual")
    fallback: Fallback = static("shift")
    scale: bool = static(True)
    linear: Linear = static("auto")
    update: Update = static("violation")
    published: bool = static(False)
    default_max_steps: ClassVar[int] = 200

    def __check_init__(self) -> None:
        check_linear(self.linear)
        check_option("rho_bar", self.rho_bar, 0)
        if self.rho is not None:
            check_option("rho", self.rho, _Settings().least_penalty)
        if self.rho_bar >= (rho := self.rho or _Settings().penalty):
            raise ValueError(f"rho_bar must be below rho, {rho}, not {self.rho_bar}.")
        for name, kind in (("stopping", Stopping), ("fallback", Fallback), ("update", Update)):
            if (value := getattr(self, name)) not in get_args(kind):
                raise ValueError(f"{name} must be one of {get_args(kind)}, not {value!r}.")

    def _method(self, tol: Scalar) -> tuple[Method, bool]:
        return MultiplierMethod(self, tol, np.int32(PATIENCE)), self.scale


class _State(NamedTuple):
    x: Unknowns
    multiplier: Packed
    dual: Packed  # the last Π°(Z − ρg), which is in the dual cone
    slack: Packed
    rho: Scalar
    taken: Array
    violation: Scalar
    gradient: Scalar  # its norm, or the error of the joint steps, where the inner solver stopped
    first_objective: Scalar
    failures: Array  # of the steps in x and Z together
    verdict: Array
    progress: Progress  # of the residual

    @property
    def size(self) -> Scalar:
        """‖F‖."""
        return jnp.hypot(self.violation, self.gradient)


class _Minimum(NamedTuple):
    """Where an inner solver has stopped."""

    x: Unknowns
    dual: Packed
    slack: Packed
    f: Scalar
    error: Scalar
    joint: Array  # steps in x and Z together found it


def _next_penalty(
    update: Update, state: _State, violation: Scalar, found: _Minimum, stuck: Array
) -> Scalar:
    settings, rho, gradient = _Settings.of(violation.dtype), state.rho, found.error
    if update == "fixed":
        return rho
    if update == "residual":
        fell = violation + gradient <= settings.contraction * (state.violation + state.gradient)
        return jnp.where(fell, rho, settings.growth * rho)
    slow = violation > state.violation / settings.wanted_fall
    slow &= violation > settings.inner_error * gradient
    ceiling = jnp.where(stuck, settings.most_stuck_penalty, settings.most_penalty)
    growth = jnp.where(found.joint, settings.joint_growth, settings.growth)
    grown = jnp.minimum(rho * jnp.where(stuck, settings.stuck_growth, growth), ceiling)
    return jnp.where(slow, jnp.maximum(grown, rho), rho)


class MultiplierMethod(Method, eqx.Module):
    options: AugmentedLagrangian
    tol: Scalar
    patience: ArrayLike

    def _first_penalty(self, problem: Problem) -> float:
        options, settings = self.options, _Settings.of(problem.dtype)
        iterative = not is_dense(problem, options.linear)
        gentle = options.scale and not options.rho_bar and iterative
        return options.rho or (settings.gentle_penalty if gentle else settings.penalty)

    def init(self, problem: Problem, x: Unknowns, dual: Packed) -> _State:
        # Zero is in both cones, so the start is judged with no eigendecomposition.
        zero, f = jnp.zeros_like(dual), problem.evaluate(x)[0]
        rho, unknown = jnp.full_like(f, self._first_penalty(problem)), jnp.full_like(f, jnp.inf)
        running, progress, none = code(Code.running), Progress.at(unknown), jnp.int32(0)
        return _State(x, dual, zero, zero, rho, none, unknown, unknown, f, none, running, progress)

    def _enough(self, state: _State, dual: Packed) -> Scalar:
        """The norm of the gradient at which the inner solver stops."""
        rule, step = self.options.stopping, state.rho - self.options.rho_bar
        settings = _Settings.of(step.dtype)
        if rule == "residual":
            bound = settings.forcing * jnp.minimum(state.size, 1) ** settings.order
        else:
            violation = norm(dual - state.multiplier) / state.rho
            taken = state.taken.astype(step.dtype)
            summable = settings.first_epsilon / settings.epsilon_fall**taken
            bound = summable * jnp.minimum(1, step * violation) ** "abc".index(rule) / step**0.5
        return jnp.maximum(bound, settings.least_accuracy * self.tol)

    def _by_descent(self, problem: Problem, state: _State) -> _Minimum:
        solver = PenalizedSolver(
            problem,
            problem.linearize,
            problem.hessian,
            newton_backend(problem, self.options.linear),
            state.multiplier,
            state.rho,
            first_order=self.options.fallback == "gradient",
            published=self.options.published,
        )
        end = solver.minimize(state.x, lambda point: self._enough(state, point.dual))
        slack = end.frame.positive_part() / state.rho
        return _Minimum(end.x, end.dual, slack, end.f, norm(end.gradient), jnp.asarray(False))

    def _jointly(self, problem: Problem, state: _State) -> _Minimum:
        backend = newton_backend(problem, self.options.linear)
        solver = PrimalDualSolver(problem, backend, state.multiplier, state.rho)
        first = problem.evaluate(state.x)[1] - state.multiplier
        start = solver.at(state.x, jnp.where(state.taken > 0, state.slack - state.dual, first))
        end, solved = solver.solve(start, state.violation, self._enough(state, start.dual))
        return _Minimum(end.x, end.dual, end.frame.positive_part(), end.f, end.error, solved)

    def _minimize(self, problem: Problem, state: _State) -> _Minimum:
        """Descent alone serves where a step is cheap, and the papers' settings."""
        options, zero = self.options, jnp.zeros_like(state.rho)
        usual = options.scale and options.stopping == "residual" and options.fallback == "shift"
        if not usual or options.published or is_dense(problem, options.linear):
            return self._by_descent(problem, state)
        found = _Minimum(state.x, state.dual, state.slack, zero, zero, jnp.asarray(False))
        hopeful = state.failures < _Settings.of(problem.dtype).joint_failures
        found = when(hopeful, lambda _: self._jointly(problem, state), found)
        return when(~found.joint, lambda _: self._by_descent(problem, state), found)

    def step(self, problem: Problem, state: _State) -> _State:
        settings, rho = _Settings.of(problem.dtype), state.rho
        point = self._minimize(problem, state)
        change = point.dual - state.multiplier
        violation = norm(change) / rho

        diverged = has_diverged(point.x, point.f - state.first_objective)
        feasible = violation <= settings.feasible * (1 + largest(point.x))
        stuck = violation > jnp.maximum(settings.stuck * state.violation, settings.visible)
        proof = is_locally_infeasible(problem.linearize(point.x), point.x, point.dual)
        after = state._replace(
            x=point.x,
            multiplier=state.multiplier + (rho - self.options.rho_bar) / rho * change,
            dual=point.dual,
            slack=point.slack,
            rho=_next_penalty(self.options.update, state, violation, point, stuck),
            taken=state.taken + 1,
            violation=violation,
            gradient=point.error,
            failures=state.failures + ~point.joint,
            verdict=first_code(
                (diverged & feasible, Code.unbounded), (stuck & proof, Code.infeasible)
            ),
        )
        again = state._replace(rho=settings.diverged_growth * rho)
        if self.options.update == "fixed":
            again = state._replace(verdict=code(Code.stalled))
        return select(diverged & ~feasible, again, after)

    def iterate(self, state: _State) -> Iterate:
        measures = {"phi": jnp.where(state.taken > 0, state.size**2 / 2, jnp.nan), "rho": state.rho}
        return Iterate(state.x, state.dual, state.slack, Phase.augmented_lagrangian, measures)

    def terminate(self, state: _State, residual: Scalar, tol: Scalar) -> tuple[Array, _State]:
        # The start has not been through the inner solver, which is what leaves a saddle.
        settings, started = _Settings.of(tol.dtype), state.taken > 0
        progress = select(started, state.progress.after(residual, settings.gain), state.progress)
        reason = first_code(
            ((residual <= tol) & started, Code.success),
            (progress.has_stalled(self.patience) & (state.verdict == Code.running), Code.stalled),
            otherwise=state.verdict,
        )
        return reason, state._replace(progress=progress)
