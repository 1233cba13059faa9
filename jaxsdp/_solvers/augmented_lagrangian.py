"""The augmented Lagrangian method.

It follows Wang and Ding, "Local convergence analysis of augmented Lagrangian method for nonlinear
semidefinite programming", section 4, and Wang, Ding, Zhang and Zhao, "Strong variational
sufficiency for nonlinear semidefinite programming and its implications", section 4.
"""

import dataclasses
from typing import ClassVar, Literal, NamedTuple, get_args

import jax.numpy as jnp
from jaxtyping import Array

from .._base.control import select
from .._base.numerics import Packed, Scalar, Unknowns, by_precision, largest, norm
from .._kkt.certificates import has_diverged
from .._linear.choice import Linear, check_linear, newton_backend
from .._linear.matrix_free import matrix_free
from .._model.problem import Problem
from .._solution import Code, Phase
from .loop import (
    Iterate,
    Method,
    Outcome,
    Solver,
    Task,
    check_option,
    code,
    first_code,
    run_alone,
    static,
)
from .penalized import Penalized, PenalizedSolver

Stopping = Literal["residual", "a", "b", "c"]
Fallback = Literal["shift", "gradient"]

_PATIENCE = 12
_PENALTY = 10.0


class AugmentedLagrangian(Solver):
    """Minimises f + ‖Π°(Z − ρg)‖²/2ρ over x, then moves Z towards Π°(Z − ρg). A global method.

    A step is one such minimisation, by semismooth Newton steps.

    - `rho`: the first penalty; by default 10, or 1 for a scaled matrix-free problem. It grows
      whenever the violation falls by less than a factor of 5.
    - `rho_bar`: Z moves by the fraction (ρ − rho_bar)/ρ.
    - `stopping`: the inner solver stops at o(KKT residual), or by rule (4.3) a, b or c of the
      second paper.
    - `fallback`: where the generalised Hessian is not positive definite, `"shift"` adds a multiple
      of the identity, and `"gradient"` takes accelerated gradient steps.
    - `scale`: False works in the user's units.
    """

    rho: float | None = static(None)
    rho_bar: float = static(0.0)
    stopping: Stopping = static("residual")
    fallback: Fallback = static("shift")
    scale: bool = static(True)
    linear: Linear = static("auto")
    default_max_steps: ClassVar[int] = 200

    def __check_init__(self) -> None:
        check_linear(self.linear)
        check_option("rho_bar", self.rho_bar, 0)
        if self.rho is not None:
            check_option("rho", self.rho, 1e-12)
        if self.rho_bar >= (self.rho or _PENALTY):
            raise ValueError(
                f"rho_bar must be below rho, {self.rho or _PENALTY}, not {self.rho_bar}."
            )
        for name, kind in (("stopping", Stopping), ("fallback", Fallback)):
            if (value := getattr(self, name)) not in get_args(kind):
                raise ValueError(f"{name} must be one of {get_args(kind)}, not {value!r}.")

    def _run(self, task: Task) -> Outcome:
        return run_alone(MultiplierMethod(self, task.tol), task, self.scale)


class _State(NamedTuple):
    x: Unknowns
    multiplier: Packed
    dual: Packed  # the last Π°(Z − ρg), which is in the dual cone
    slack: Packed
    rho: Scalar
    taken: Array
    violation: Scalar
    size: Scalar  # ‖F‖
    first_objective: Scalar
    verdict: Array
    least: Scalar  # the smallest residual so far
    idle: Array


@dataclasses.dataclass(frozen=True)
class MultiplierMethod(Method):
    options: AugmentedLagrangian
    tol: Scalar

    def init(self, problem: Problem, x: Unknowns, dual: Packed) -> _State:
        # Zero is in both cones, so the start is judged with no eigendecomposition.
        zero, f, count = jnp.zeros_like(dual), problem.evaluate(x)[0], jnp.int32(0)
        options = self.options
        # A small penalty keeps the first systems easy for conjugate gradients.
        gentle = (
            options.scale
            and not options.rho_bar
            and newton_backend(problem, options.linear) is matrix_free
        )
        rho, unknown = (
            jnp.full_like(f, options.rho or (1.0 if gentle else _PENALTY)),
            jnp.full_like(f, jnp.inf),
        )
        running = code(Code.running)
        return _State(x, dual, zero, zero, rho, count, unknown, unknown, f, running, unknown, count)

    def _enough(self, state: _State, point: Penalized) -> Scalar:
        """The norm of the gradient at which the inner solver stops."""
        rule, step = self.options.stopping, state.rho - self.options.rho_bar
        violation = norm(point.dual - state.multiplier) / state.rho
        if rule == "residual":
            bound = 0.1 * jnp.minimum(state.size, 1) ** 1.25
        else:
            summable = 0.01 / 1.05 ** state.taken.astype(step.dtype)
            bound = summable * jnp.minimum(1, step * violation) ** "abc".index(rule) / step**0.5
        return jnp.maximum(bound, 1e-4 * self.tol)

    def step(self, problem: Problem, state: _State) -> _State:
        options, rho, dtype = self.options, state.rho, problem.dtype
        backend, first_order = (
            newton_backend(problem, options.linear),
            options.fallback == "gradient",
        )
        solver = PenalizedSolver(
            problem, problem.linearize, problem.hessian, backend, state.multiplier, rho, first_order
        )
        point = solver.minimize(state.x, lambda point: self._enough(state, point))
        change, gradient = point.dual - state.multiplier, norm(point.gradient)
        violation = norm(change) / rho
        model = problem.linearize(point.x)

        diverged = has_diverged(point.x, point.f - state.first_objective)
        feasible = violation <= by_precision(dtype, 1e-9, 1e-5) * (1 + largest(point.x))
        stuck = violation > jnp.maximum(0.8 * state.violation, by_precision(dtype, 1e-7, 1e-4))
        # Z proves that the linearised constraints have no solution anywhere near.
        radius = by_precision(dtype, 1e5, 1e3) * (1 + largest(point.x))
        proof = -(point.dual @ model.g) > radius * (norm(model.pull(point.dual)) + 1e-2)
        verdict = first_code(
            (diverged & feasible, Code.unbounded), (stuck & proof, Code.infeasible)
        )

        slow = (violation > state.violation / 5) & (violation > 0.1 * gradient)
        ceiling = jnp.where(stuck, by_precision(dtype, 1e12, 1e6), by_precision(dtype, 1e7, 1e3))
        grown = jnp.maximum(jnp.minimum(rho * jnp.where(stuck, 10, 4), ceiling), rho)
        after = state._replace(
            x=point.x,
            multiplier=state.multiplier + (rho - options.rho_bar) / rho * change,
            dual=point.dual,
            slack=point.frame.positive_part() / rho,
            rho=jnp.where(slow, grown, rho),
            taken=state.taken + 1,
            violation=violation,
            size=jnp.hypot(violation, gradient),
            verdict=verdict,
        )
        # The penalty was too weak to hold the objective: try again from the same point.
        return select(diverged & ~feasible, state._replace(rho=30 * rho), after)

    def iterate(self, state: _State) -> Iterate:
        measures = {"phi": jnp.where(state.taken > 0, state.size**2 / 2, jnp.nan), "rho": state.rho}
        return Iterate(state.x, state.dual, state.slack, Phase.augmented_lagrangian, measures)

    def terminate(self, state: _State, residual: Scalar, tol: Scalar) -> tuple[Array, _State]:
        # The start has not been through the inner solver, which is what leaves a saddle.
        started = state.taken > 0
        idle = jnp.where(residual < 0.95 * state.least, 0, state.idle + 1)
        reason = first_code(
            ((residual <= tol) & started, Code.success),
            ((idle >= _PATIENCE) & (state.verdict == Code.running), Code.stalled),
            otherwise=state.verdict,
        )
        least = jnp.where(started, jnp.minimum(state.least, residual), state.least)
        return reason, state._replace(least=least, idle=idle)
