"""One step of the predictor-corrector: its directions, and their lengths."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._base.numerics import Packed, Scalar, Unknowns, divide, epsilon, largest, stored
from ..._linear.costs import can_refactor
from ..._linear.interior import InteriorSystem, Memory
from ..._linear.jacobian import StoredJacobian
from ..._linear.sides import smaller_side
from ..._model.problem import Problem
from ..line_search import Trial, backtrack
from ..progress import Progress
from .boundary import pair_roots, step_to_boundary
from .convex_settings import ConvexSettings


class Lead(NamedTuple):
    """A direction in which to look for a ray."""

    wanted: Array
    move: Unknowns
    feasible: Array  # the iterate is


class State(NamedTuple):
    x: Unknowns
    slack: Packed
    dual: Packed
    mu: Scalar
    gap: Scalar  # ⟨S, Z⟩ over 1 + |f|
    converges_fast: Array  # the last step was accurate, and cut the gap well
    ambiguous: Array  # another step would help to tell whether some scalar row is active
    surprise: Scalar  # the error of the last step's model of ∇f
    has_ray: Array  # f falls along a ray, so all that is left is to find a feasible point
    lead: Lead
    memory: Memory
    grazed: Array  # a step went so near the boundary that rounding took it outside
    restarts: Array  # from deeper inside the cones
    moved: Array
    verdict: Array
    progress: Progress  # of the residual


class _Predictor(NamedTuple):
    """The affine-scaling changes of S and Z, in the frame, and what they achieve."""

    ds: Packed
    dz: Packed
    reach: Scalar  # the shorter of their two lengths
    ratio: Scalar  # of the gap at their ends to the gap now


class Direction(NamedTuple):
    x: Unknowns
    slack: Packed
    dual: Packed
    lengths: Array  # the primal and the dual one
    accurate: Array
    memory: Memory
    null_slope: Array  # of −f, between each repeated unknown and those that it repeats


class Step:
    """The Newton system at an iterate, factored, in the frame where S and Z are both diag(λ)."""

    def __init__(
        self,
        problem: Problem,
        state: State,
        jacobian: StoredJacobian,
        hessian: Any,
        weight: Array,
        again: Array,
    ):
        """`weight` says whether f counts, and `again` gives scalar rows room of about μ."""
        self.again = again
        self.settings, self.state, self.weight = ConvexSettings.of(problem.dtype), state, weight
        self.problem, self.hessian, cone = problem, hessian, problem.cone
        self.cone, self.model = cone, problem.linearize(state.x)
        self.side = side = smaller_side(problem.structure)(problem, self.model, hessian)
        self.frame = cone.nesterov_todd(*side.roles(state.slack, state.dual))
        self.values = jnp.where(cone.equal_values, 0, self.frame.values)
        self.point, self.degree = cone.embed(self.values), max(cone.degree, 1)
        self.mu = self.point @ self.point / self.degree
        gap = self.mu / jnp.maximum(jnp.abs(self.model.gradient @ state.x), 1)
        room = again * self.settings.relaxation * jnp.minimum(gap, 1)
        self.rows = cone.mask(lambda group: group.cone.rank == 1) & ~cone.equal
        self.violation = self.model.g + jnp.where(self.rows, room, 0) - state.slack
        self.system = InteriorSystem(
            side, jacobian, self.frame, self._deltas(), state.memory, self.violation
        )
        self.relative = stored(jnp.where(cone.equal, 0, 1 / pair_roots(cone, self.frame.values)))
        self.per_mean = stored(2 / jnp.add(*cone.pairs(self.frame.values)))

    def _deltas(self) -> Array:
        """The proximal weights of Z and of x: a share of the barrier's curvature, μ over size²."""
        settings, state = self.settings, self.state
        sizes = jnp.stack([largest(state.dual), jnp.maximum(largest(state.x), 1)])
        deltas = divide(settings.delta_share * self.mu, sizes**2)
        # Redundant equalities disagree by rounding, and each step adds that error over δ to Z.
        # So δ has a floor. A higher one would leave nearly parallel equalities unmet.
        deltas = deltas.at[0].max(settings.delta_rounding * self.problem.resolution)
        if not can_refactor(self.problem):
            deltas = jnp.maximum(deltas, state.memory.careful * settings.careful_delta)
        return jnp.clip(deltas, settings.least_delta, settings.most_delta)

    def _right_sides(self, goal: Scalar) -> tuple[Packed, Array]:
        cost = self.settings.damping * jnp.minimum(goal, 1) * self.cone.identity(goal)
        gradient = self.weight * self.model.gradient
        lagrangian = gradient - self.model.vjp(self.state.dual - cost)
        return self.side.right_sides(self.violation, lagrangian)

    def _tolerance(self) -> Scalar:
        """For the solve. Its error, times what the side moves, must stay below the gap."""
        size = largest(self.side.roles(self.state.x, self.state.dual)[0])
        return self.settings.accuracy * jnp.minimum(self.mu, 1) / jnp.maximum(size / self.degree, 1)

    def _lengths(self, inverse_steps: Array, fraction: Scalar | float) -> Array:
        """With curvature, a change of x changes ∇L, so S and Z must move alike."""
        if self.hessian is not None:
            inverse_steps = jnp.where(self.weight, inverse_steps.max(), inverse_steps)
        return step_to_boundary(-inverse_steps, fraction)

    def predictor(self) -> _Predictor:
        """The step towards μ = 0. Since dS + dZ = −λ, one spectrum gives both lengths."""
        point = self.point
        solved = self.system.solve(-point, self._right_sides(0 * self.mu))
        ds, dz = self.system.in_frame(solved, -point)
        primal, dual = self._lengths(jnp.stack(self.cone.inverse_steps(ds * self.relative)), 1.0)
        ratio = (point + primal * ds) @ (point + dual * dz) / (self.degree * self.mu)
        return _Predictor(ds, dz, jnp.minimum(primal, dual), jnp.clip(ratio, 0, 1))

    def centering(self, predictor: _Predictor) -> Scalar:
        """σμ for Mehrotra's σ, a power of the ratio. As in SDPT3, a short step lowers it."""
        exponent = jnp.maximum(1, self.settings.exponent * predictor.reach**2)
        least = jnp.minimum(self.settings.lag * self.state.surprise, self.mu)
        # Once μ nears its rounding error, full steps at a slower pace still cancel the residuals.
        least = jnp.maximum(least, self.state.grazed * self.settings.gentle * self.mu)
        return jnp.maximum(self.mu * predictor.ratio**exponent, least)

    def _target(self, guess: _Predictor, goal: Scalar) -> Packed:
        """dS + dZ with λ∘(dS + dZ) = goal − λ² − dS′∘dZ′, for a guess dS′ and dZ′ of them."""
        cone = self.cone
        product = cone.embed(goal - self.values**2) - cone.product(guess.ds, guess.dz)
        return stored(jnp.where(cone.equal, 0, product * self.per_mean))

    def better_guess(self, predictor: _Predictor, goal: Scalar, trust: Array) -> _Predictor:
        """Twice the way from the predictor's changes to those of a first corrector.

        Between a large and a small value of S, the last steps halve λᵢ + λⱼ, so a corrector removes
        only half of the error there.
        """
        target = self._target(predictor, goal)
        ds, dz = self.system.in_frame(self.system.solve(target, self._right_sides(goal)), target)
        share = 2 * trust * predictor.reach**self.settings.caution
        return predictor._replace(
            ds=predictor.ds + share * (ds - predictor.ds),
            dz=predictor.dz + share * (dz - predictor.dz),
        )

    def corrector(self, predictor: _Predictor, goal: Scalar) -> Direction:
        cone, settings, system = self.cone, self.settings, self.system
        target = self._target(predictor, goal)
        right, tolerance = self._right_sides(goal), self._tolerance()
        solved = system.solve(target, right, tolerance)
        accurate = largest(solved.error) <= settings.excess * tolerance
        changes = jnp.stack(system.in_frame(solved, target)) * self.relative
        fraction = settings.fraction + settings.more_fraction * predictor.reach
        lengths = self._lengths(jax.vmap(cone.inverse_steps)(changes)[0], fraction)
        slope = self._null_slope(solved.error)
        # Unknowns that only nearly repeat may have a far solution, so a second try lets them go.
        apart = self.again & self.state.memory.search & jnp.any(slope != 0)
        memory = system.memory._replace(frozen=system.memory.frozen & ~apart)
        return Direction(*system.changes(solved, right, target), lengths, accurate, memory, slope)

    def _null_slope(self, error: Array) -> Array:
        """The error that a step leaves by holding the repeated unknowns still.

        Those entries also repeat the error of the others, which is no slope.
        """
        frozen, noise = self.system.memory.frozen, self.problem.rounding(self.settings.flat)
        noise += self.settings.repeated_error * largest(error * ~frozen)
        return jnp.where(frozen & (jnp.abs(error) > noise), error, 0)

    def within_model(self, direction: Direction) -> tuple[Direction, Scalar]:
        """Halves the step until f is near its quadratic model. The error in ∇f comes with it."""
        if self.hessian is None or self.problem.structure.degree <= 2:
            return direction, self.state.surprise
        settings, model, x, dx = self.settings, self.model, self.state.x, direction.x
        gradient_change = self.hessian @ dx
        terms = jnp.abs(model.f) + jnp.abs(model.gradient) @ jnp.abs(x)

        def attempt(last: Trial) -> tuple[Scalar, Array, float]:
            length, there = last.length, self.problem.linearize(x + last.length * dx)
            curved, gap = length**2 * (gradient_change @ dx) / 2, length * self.degree * self.mu
            excess = there.f - model.f - length * (model.gradient @ dx) - curved
            allowed = settings.model_error * (curved + gap)
            allowed += settings.value_noise * epsilon(x.dtype) * terms
            surprise = largest(there.gradient - model.gradient - length * gradient_change)
            return surprise, (excess <= allowed) & jnp.isfinite(excess + surprise), 1 / 2

        trial = backtrack(attempt, direction.lengths[0], self.mu, settings.halvings)
        lengths = jnp.where(self.weight, trial.accepted * trial.length, direction.lengths)
        return direction._replace(lengths=lengths), self.weight * trial.point

    def _is_ambiguous(self, S: Packed, Z: Packed) -> Array:
        """Whether in some scalar row the one of S and Z that tends to zero is not yet smaller.

        Their ratios to the last iterate tell which one that is (Tapia's indicators). A row with a
        tiny slack at the solution looks active until μ is below the square of that slack.
        """
        if not self.rows.any():
            return jnp.asarray(False)
        ratio, decided = S / Z, self.settings.decided
        trend = ratio * self.state.dual / self.state.slack
        rising = (trend > self.settings.trend) & (ratio < decided)
        falling = (trend < 1 / self.settings.trend) & (ratio > 1 / decided)
        return jnp.any(self.rows & (rising | falling))

    def moved(self, direction: Direction, surprise: Scalar) -> State:
        state, (primal, dual) = self.state, direction.lengths
        S, Z = state.slack + primal * direction.slack, state.dual + dual * direction.dual
        gained = S @ Z < self.settings.converges_fast * self.degree * self.mu
        return state._replace(
            x=state.x + primal * direction.x,
            slack=S,
            dual=Z,
            mu=self.mu,
            gap=S @ Z / (1 + jnp.abs(self.model.f)),
            converges_fast=gained & ~state.memory.careful,
            ambiguous=gained & self._is_ambiguous(S, Z),
            surprise=surprise,
            memory=direction.memory,
            moved=jnp.asarray(True),
        )

    def unjammed(self, direction: Direction, after: State) -> State:
        """Short steps that raise μ show that the solution is far larger than the start was.

        They would go on until the iterates had grown to its size, so those are enlarged at once.
        """
        settings, pair = self.settings, (after.slack, after.dual)
        jammed = jnp.max(direction.lengths) < settings.jammed
        jammed &= (after.slack @ after.dual > self.degree * self.mu) & self.weight
        jammed &= largest(self.violation) > settings.visible
        jammed &= after.restarts < settings.restarts
        identity = jammed * settings.enlargement * self.cone.identity(self.mu)
        slack, dual = (own + largest(own) * identity for own in pair)
        return after._replace(slack=slack, dual=dual, restarts=after.restarts + jammed)

    def is_feasible_after(self, primal: Scalar) -> Array:
        tolerance = self.settings.feasible
        equalities = largest(jnp.where(self.cone.equal, self.violation, 0))
        return ((1 - primal) * largest(self.violation) <= tolerance) & (
            equalities <= tolerance**0.5
        )
