"""The pieces of one step of the barrier method, on a fixed subproblem."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._base.control import select
from ..._base.numerics import Packed, Scalar, Unknowns, epsilon, largest, norm, probes
from ..._linear.dense import images, rotated_jacobian
from ..._model.problem import Problem
from ..line_search import Trial, backtrack, sufficient_decrease
from .barrier_settings import BarrierSettings
from .boundary import pair_roots, relative_spectrum, step_to_boundary
from .direction import Direction, newton_direction
from .schedule import Subproblem, equality_violation


class State(NamedTuple):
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
    correction: Array  # of second order, for the next trial


class Step:
    """The subproblem at an iterate, in the frame where S is diag(λ).

    Z is diag(λ) too, unless it strays far from μS⁻¹. The last unknown is t.
    """

    def __init__(self, problem: Problem, state: State):
        self.problem, self.state, self.settings = problem, state, BarrierSettings.of(problem.dtype)
        cone, subproblem, equal = problem.cone, state.subproblem, problem.cone.equal
        self.model, self.mu, self.restoring = problem.linearize(state.x), subproblem.mu, state.t > 0
        self.here = jnp.append(state.x, state.t)
        self.stiffness = subproblem.stiffness(self.restoring, state.held, state.grain)

        slack = subproblem.slack(self.model.g, state.t)
        self.frame = frame = cone.nesterov_todd(slack, state.dual)
        deviation = self.settings.most_deviation
        products = jnp.clip(frame.values**2, 1 / deviation * self.mu, deviation * self.mu)
        dual_values = products / frame.values
        self.roots = pair_roots(cone, frame.values), pair_roots(cone, dual_values)
        self.weights = jnp.where(equal, 1 / subproblem.delta, self.roots[1] / self.roots[0])
        # Z as it is stored, as the step takes it, and as it would be on the central path.
        self.stored = jnp.where(equal, state.dual, cone.embed(frame.values))
        self.dual = jnp.where(equal, state.dual, cone.embed(dual_values))
        estimate = subproblem.estimate - slack / subproblem.delta
        self.central = jnp.where(equal, estimate, cone.embed(self.mu / frame.values))

        relaxation = self.restoring * frame.rotate(subproblem.relaxation)
        rows = rotated_jacobian(problem, self.model, frame)
        self.jacobian = jnp.concatenate([rows, relaxation[None]])

    def direction(self) -> Direction:
        """The Newton direction. Once t is zero, its row is that of the identity."""
        problem, state, model, subproblem = (
            self.problem,
            self.state,
            self.model,
            self.state.subproblem,
        )
        # Only changes of Z pass through the frame, whose rounding errors would spoil Z itself.
        multiplier = state.dual - self.settings.damping * self.mu * problem.cone.identity(self.mu)
        gradient = jnp.append(
            model.gradient
            - model.pull(multiplier)
            + self.stiffness * (state.x - subproblem.anchor),
            self.restoring * (subproblem.rho - multiplier @ subproblem.relaxation),
        )
        hessian = problem.hessian(
            state.x, multiplier + self.frame.unrotate(self.dual - self.stored)
        )
        curvature = jnp.nan_to_num(images(hessian, problem.size, problem.dtype), posinf=0, neginf=0)
        return newton_direction(
            jnp.pad(curvature, (0, 1)),
            jnp.append(self.stiffness, ~self.restoring),
            self.jacobian,
            self.weights,
            gradient,
            self.central - self.stored,
            self.mu,
        )

    def limits(self, direction: Direction) -> Limits:
        dual_change = self.central - self.dual - self.weights * direction.change
        changes, roots = jnp.stack([direction.change, dual_change]), jnp.stack(self.roots)
        spectra = jax.vmap(functools.partial(relative_spectrum, self.problem.cone))(changes, roots)
        lows = jnp.min(spectra, axis=1, initial=0.0)
        length, dual_length = step_to_boundary(lows, self.settings.fraction)
        fall = direction.move[-1]
        to_zero = jnp.where(fall < 0, -self.settings.overshoot * self.state.t / fall, 1)
        return Limits(jnp.minimum(length, to_zero), dual_length, dual_change, spectra[0])

    def _merit(self, position: Array, f: Scalar, g: Packed) -> Scalar:
        x, t = position[:-1], position[-1]
        return self.state.subproblem.merit(self.problem.cone, self.stiffness, x, t, f, g)

    def _noise(self, merit: Scalar) -> Scalar:
        model, state = self.model, self.state
        terms = model.pull(state.dual * probes(1, self.problem.cone.dimension)[0])
        size = jnp.abs(merit) + (jnp.abs(terms) + jnp.abs(model.gradient)) @ jnp.abs(state.x)
        return self.settings.noise * epsilon(size.dtype) * size

    def _correction(self, direction: Direction, move: Array, g: Packed) -> Array:
        """The step, in the metric, that cancels what the linear model of g missed."""
        if self.problem.structure.affine:
            return jnp.zeros_like(move)
        error = self.frame.rotate(g - self.model.g - self.model.push(move[:-1]))
        return -direction.metric.solve(self.jacobian @ (self.weights * error))

    def search(self, direction: Direction, length: Scalar) -> Trial:
        """Backtracks, and before each halving bends the step by second-order corrections."""
        settings, here, per_length = self.settings, self.here, self.settings.corrections + 1
        before = self._merit(here, self.model.f, self.model.g)
        noise, slope = self._noise(before), -direction.decrement

        def attempt(last: Trial) -> tuple[Candidate, Array, Array]:
            position = (here + last.length * direction.move + last.point.correction).at[-1].max(0)
            f, g = self.problem.evaluate(position[:-1])
            after = self._merit(position, f, g)
            accepted = sufficient_decrease(
                after, before, last.length, slope, settings.armijo, noise
            )
            correction = self._correction(direction, position - here, g)
            halve = (last.tried + 1) % per_length == 0
            correction = jnp.where(halve | ~jnp.isfinite(correction), 0, correction)
            return Candidate(position, f, g, correction), accepted, jnp.where(halve, 1 / 2, 1)

        origin = Candidate(here, self.model.f, self.model.g, jnp.zeros_like(here))
        return backtrack(attempt, length, origin, per_length * settings.halvings)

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
        convex = direction.negative > -settings.negative_curvature
        minimum = convex & (self.mu < settings.curvature_visible)
        return (
            self.state._replace(x=position[:-1], t=position[-1], dual=dual, minimum=minimum),
            f,
            g,
        )

    def is_centered(self, direction: Direction, limits: Limits, trial: Trial) -> Array:
        """Whether the subproblem is solved, or not worth more steps."""
        settings, mu, cone = self.settings, self.mu, self.problem.cone
        definite, decrement = direction.negative == 0, direction.decrement
        near = definite & (norm(limits.spectrum) < 1) & (decrement < max(cone.degree, 1) * mu)
        level = jnp.where(definite, settings.stationary, settings.stationary_at_saddle)
        # The barrier, not the objective, drives a long step uphill: μ is too large.
        uphill = ~self.restoring & (self.model.gradient @ direction.move[:-1] > 0)
        uphill &= (trial.length == 1) & (equality_violation(cone, trial.point.g) < mu)
        uphill &= jnp.min(limits.spectrum, initial=0.0) > -settings.far_from_boundary
        spent = ~trial.accepted | (self.state.subproblem.steps >= settings.steps_per_subproblem)
        # Once the gap is negligible, a smaller μ gains nothing until x and Z have caught up.
        worth = jnp.minimum(
            jnp.abs(self.model.f), jnp.abs(self.model.gradient) @ jnp.abs(self.state.x)
        )
        hurry = self.restoring | (max(cone.degree, 1) * mu > settings.negligible_gap * worth)
        return (hurry & (near | uphill)) | (decrement < level * mu) | spent
