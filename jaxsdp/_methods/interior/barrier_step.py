"""One step of the barrier method, on a fixed subproblem."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._base.numerics import Packed, Scalar, Unknowns, largest, norm
from ..._jax.control import select
from ..._linear.bordered import BorderedJacobian, Padded
from ..._linear.costs import uses_blocks
from ..._linear.dense import DenseJacobian
from ..._linear.jacobian import StoredJacobian
from ..._linear.matrices import hessian_matrix, newton_hessian, rotated_jacobian
from ..._linear.sides import InUnknowns
from ..._model.problem import Problem
from ..line_search import Trial
from .barrier_settings import BarrierSettings
from .boundary import pair_roots, relative_spectrum, step_to_boundary
from .direction import Direction, System, is_negative, newton_direction
from .proximal_terms import proximal_terms_at
from .schedule import Subproblem, degree, equality_violation
from .stall_monitor import StallMonitor


class State(NamedTuple):
    x: Unknowns
    t: Scalar
    dual: Packed
    slack: Packed
    multiplier: Packed  # Z − μD, in the dual cone
    subproblem: Subproblem
    may_grow: Array  # the unknowns that the proximal term holds back less while t > 0
    monitor: StallMonitor
    hessian_diagonal: Unknowns  # the size of the last Hessian's diagonal
    entry: Array  # f and the size of x where the run came inside, or is if it has not
    funnel: Scalar  # the violation of the equalities that no step may pass
    minimum: Array
    verdict: Array


class Limits(NamedTuple):
    """How far a direction may be followed inside the cones."""

    length: Scalar
    dual_length: Scalar
    dual_change: Packed  # in the frame
    spectrum: Array  # of the relative change of S


class Candidate(NamedTuple):
    position: Array  # x, and then t
    f: Scalar
    g: Packed
    merit: Scalar


class Step:
    """The subproblem at an iterate, in the frame where S is diag(λ).

    Z is diag(λ) too, unless it strays far from μS⁻¹. The last unknown is t.
    """

    def __init__(self, problem: Problem, state: State):
        self.problem, self.state, self.settings = problem, state, BarrierSettings.of(problem.dtype)
        cone, subproblem, equal = problem.cone, state.subproblem, problem.cone.equal
        self.model, self.mu, self.restoring = problem.linearize(state.x), subproblem.mu, state.t > 0
        self.here = jnp.append(state.x, state.t)
        slack = subproblem.slack(self.model.g, state.t)
        self.proximal = proximal_terms_at(
            problem, self.model, (state.x, slack), state.may_grow, state.t, self.mu
        )

        self.frame = frame = cone.nesterov_todd(slack, state.dual)
        deviation = self.settings.most_deviation
        products = jnp.clip(frame.values**2, 1 / deviation * self.mu, deviation * self.mu)
        dual_values = products / frame.values
        self.roots = pair_roots(cone, frame.values), pair_roots(cone, dual_values)
        self.weights = jnp.where(equal, subproblem.penalty, self.roots[1] / self.roots[0])
        # Z as it is stored, as the step takes it, and as it would be on the central path.
        self.stored = jnp.where(equal, state.dual, cone.embed(frame.values))
        self.dual = jnp.where(equal, state.dual, cone.embed(dual_values))
        estimate = subproblem.estimate - slack * subproblem.penalty
        self.central = jnp.where(equal, estimate, cone.embed(self.mu / frame.values))

        relaxation = self.restoring * frame.rotate(subproblem.relaxation)
        if uses_blocks(problem):
            side = InUnknowns(problem, self.model)
            K = StoredJacobian.of(problem, self.model).rotated(side, frame)
            self.jacobian = BorderedJacobian(K, relaxation)
        else:
            rows = rotated_jacobian(problem, self.model, frame)
            self.jacobian = DenseJacobian(jnp.concatenate([rows, relaxation[None]]))

        self.system = self._system()
        self.convex = self.system.convex_part()
        curvature = jnp.pad(state.hessian_diagonal, (0, 1))
        self.metric = self.convex.plus_diagonal(curvature).semidefinite_factor()

    def _system(self) -> System:
        """Once t is zero, its row is that of the identity."""
        model, subproblem = self.model, self.state.subproblem
        # Only changes of Z pass through the frame, whose rounding errors would spoil Z itself.
        multiplier = self.state.dual - self.proximal.damping
        gradient = jnp.append(
            model.gradient - model.vjp(multiplier),
            self.restoring * (subproblem.rho - multiplier @ subproblem.relaxation),
        )
        diagonal = jnp.append(self.proximal.weights, ~self.restoring)
        return System(diagonal, self.jacobian, self.weights, gradient, self.central - self.stored)

    def direction(self) -> tuple[Direction, Unknowns]:
        """The Newton direction, and the size of the Hessian's diagonal.

        Beside a bilinear term, any error in Z makes the matrix indefinite. So the Hessian takes
        the Z of a step without it, which is stationary in the unknowns that enter linearly.
        """
        problem, state, system = self.problem, self.state, self.system
        uphill = self.jacobian.jvp(self.metric.inverse(system.gradient))
        change = system.target + self.weights * uphill
        multiplier = state.dual - self.proximal.damping + self.frame.unrotate(change)
        product = problem.hessian(state.x, multiplier)
        hessian = (newton_hessian if uses_blocks(problem) else hessian_matrix)(problem, product)
        hessian = jax.tree.map(lambda own: jnp.nan_to_num(own, posinf=0, neginf=0), hessian)
        padded = Padded(hessian) if uses_blocks(problem) else jnp.pad(hessian, (0, 1))
        direction = newton_direction(system, self.convex, padded, self.metric, self.mu)
        # Once t is zero, no rounding error may raise it again.
        move, soft = (v.at[-1].multiply(self.restoring) for v in (direction.move, direction.soft))
        return direction._replace(move=move, soft=soft), jnp.abs(hessian.diagonal())

    def limits(self, direction: Direction) -> Limits:
        dual_change = self.central - self.dual - self.weights * direction.change
        changes, roots = jnp.stack([direction.change, dual_change]), jnp.stack(self.roots)
        spectra = jax.vmap(functools.partial(relative_spectrum, self.problem.cone))(changes, roots)
        lows = jnp.min(spectra, axis=1, initial=0.0)
        length, dual_length = step_to_boundary(lows, self.settings.fraction)
        fall = direction.move[-1]
        to_zero = jnp.where(fall < 0, -self.settings.overshoot * self.state.t / fall, 1)
        return Limits(jnp.minimum(length, to_zero), dual_length, dual_change, spectra[0])

    def runs_away(self, trial: Trial) -> Array:
        """The merit fell only because the objective outweighs the constraints."""
        settings, position = self.settings, trial.point.position
        size, t = largest(position), position[-1]
        astray = (t > 0) & (size > settings.astray)
        reach = self.state.funnel * (1 + settings.funnel_growth * size)
        outside = equality_violation(self.problem.cone, trial.point.g) > reach
        return trial.accepted & (astray | (t > settings.most_t) | outside)

    def moved(
        self, direction: Direction, limits: Limits, trial: Trial, runaway: Array
    ) -> tuple[State, Scalar, Packed]:
        """The state after the step, on the same subproblem, with f and g there."""
        settings, stay = self.settings, (self.here, self.model.f, self.model.g)
        go = trial.point.position, trial.point.f, trial.point.g
        position, f, g = select(trial.accepted & ~runaway, go, stay)
        lengths = jnp.where(self.problem.cone.equal, trial.length, limits.dual_length)
        change = jnp.where(
            runaway | ~jnp.isfinite(direction.decrement), 0, lengths * limits.dual_change
        )
        dual = self.state.dual + self.frame.unrotate(self.dual - self.stored + change)
        minimum = ~is_negative(direction.negative, self.mu) & (self.mu < settings.curvature_visible)
        return (
            self.state._replace(x=position[:-1], t=position[-1], dual=dual, minimum=minimum),
            f,
            g,
        )

    def is_centered(self, direction: Direction, limits: Limits, trial: Trial) -> Array:
        """Whether the subproblem is solved, or not worth more steps."""
        settings, mu, cone = self.settings, self.mu, self.problem.cone
        definite, decrement, gap = direction.negative == 0, direction.decrement, mu * degree(cone)
        near = definite & (norm(limits.spectrum) < settings.near) & (decrement < gap)
        # Once the gap is negligible, a smaller μ gains nothing until x and Z have caught up.
        f_scale = jnp.minimum(
            jnp.abs(self.model.f), jnp.abs(self.model.gradient) @ jnp.abs(self.state.x)
        )
        may_stop_early = self.restoring | (gap > settings.negligible_gap * f_scale)
        most = jnp.where(may_stop_early, settings.steps_per_subproblem, settings.steps_when_closed)
        spent = ~trial.accepted | (self.state.subproblem.steps >= most)
        return (may_stop_early & near) | (decrement < settings.stationary * mu) | spent
