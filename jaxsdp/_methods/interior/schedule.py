"""The subproblems of the barrier method, and how one follows another.

docs/mathematics.md gives the function that they minimise, and the purpose of each term.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from ..._base.numerics import Packed, Scalar, Unknowns, largest
from ..._cones.product import ProductCone
from ..._jax.control import select
from ..._model.problem import Problem
from ..._solution import Code, first_code
from .barrier_settings import BarrierSettings
from .proximal_terms import ProximalTerms


def equality_violation(cone: ProductCone, g: Packed) -> Scalar:
    """‖c‖."""
    return largest(jnp.where(cone.equal, g, 0))


def degree(cone: ProductCone) -> int:
    """ν, so that the gap is νμ."""
    return max(cone.degree, 1)


class Values(NamedTuple):
    f: Scalar
    g: Packed
    gradient_size: Scalar  # the size of the objective's gradient times that of x
    f_scale: Scalar  # what a change of f is measured against


class Subproblem(NamedTuple):
    mu: Scalar
    rho: Scalar
    delta: Scalar
    relaxation: Packed  # W
    margin: Packed  # M
    estimate: Packed  # y, and zero off the equalities
    violation: Scalar  # ‖c‖ when the subproblem was set
    objective: Scalar  # and f
    steps: Array

    @property
    def settings(self) -> BarrierSettings:
        return BarrierSettings.of(self.mu.dtype)

    def slack(self, g: Packed, t: Scalar) -> Packed:
        """S, with c on the equalities."""
        return g + t * self.relaxation - self.margin

    @property
    def penalty(self) -> Scalar:
        """1/δ. A μ above one only makes f weigh less, so this grows with it."""
        return jnp.maximum(self.mu, 1) / self.delta

    def merit(
        self, cone: ProductCone, proximal: ProximalTerms, position: Array, f: Scalar, g: Packed
    ) -> Scalar:
        x, t = position[:-1], position[-1]
        slack = self.slack(g, t)
        c = jnp.where(cone.equal, slack, 0)
        penalty = self.rho * t + c @ (self.penalty / 2 * c - self.estimate)
        return f - self.mu * cone.log_det(slack) + penalty + proximal.cost(x, slack)

    def is_thin(self, x: Unknowns, t: Scalar) -> Array:
        """Whether t is small, and not just because x has grown."""
        return t * jnp.maximum(largest(x), 1) < self.settings.thin

    def after_step(self, t: Scalar) -> "Subproblem":
        """The margin goes with the relaxation."""
        return self._replace(margin=jnp.where(t > 0, self.margin, 0), steps=self.steps + 1)

    def with_more_penalty(self) -> "Subproblem":
        """After a step that ran away from the constraints."""
        mu, growth = self.settings.runaway_mu_growth * self.mu, self.settings.runaway_penalty_growth
        return self._replace(mu=mu, rho=growth * self.rho, delta=self.delta / growth)

    def outweighing(
        self, x: Unknowns, t: Scalar, gradient_size: Scalar
    ) -> tuple["Subproblem", Scalar]:
        """Scales μ, ρ and y up until f cannot keep x from feasibility. Z takes the factor too."""
        growth = jnp.maximum(self.settings.lightness * gradient_size / self.mu, 1)
        growth = jnp.where(self.is_thin(x, t), 1, growth)
        mu, rho, estimate = growth * self.mu, growth * self.rho, growth * self.estimate
        return self._replace(mu=mu, rho=rho, estimate=estimate), growth

    def widened(self, cone: ProductCone, t: Scalar, f: Scalar, f_scale: Scalar) -> "Subproblem":
        """With a larger μ if f falls on and on: a step along a curved valley gains about μ."""
        settings, gain = self.settings, self.objective - f
        least = jnp.maximum(cone.degree * self.mu, settings.negligible_gap * f_scale)
        crawls = (t == 0) & (self.steps >= settings.crawl) & (gain > least) & (cone.degree > 0)
        mu = jnp.maximum(settings.widening * self.mu, settings.gain_share * gain / degree(cone))
        return select(crawls, self._replace(mu=mu, objective=f, steps=0 * self.steps), self)

    def following(
        self, problem: Problem, point: tuple, values: Values, is_restart: Array
    ) -> tuple["Subproblem", Array]:
        """The next subproblem, once this one is solved, and a verdict if the violation is stuck.

        In a restart, μ rises with ρ from the first subproblem on.
        """
        (x, t, dual), (f, g, gradient_size, f_scale), settings = point, values, self.settings
        cone, noise = problem.cone, settings.data_noise * problem.resolution
        # Redundant equalities may disagree by their rounding errors, which no penalty can close.
        violation = jnp.maximum(equality_violation(cone, g) - noise, 0)
        estimate = jnp.where(cone.equal, dual, 0)
        # At a centred point of a feasible problem, t is at most the gap νμ/ρ once ρ is large.
        excess = t * self.rho / (degree(cone) * self.mu)
        mu, rho, delta = self._parameters(t, self.is_thin(x, t), excess, violation, is_restart)
        # With no interior the multipliers are as large as ρ, and drown the digits of ∇L. So ρ
        # falls with μ at the end. While μ is above one, it is still needed to find the interior.
        ample = jnp.minimum(rho, settings.ample_rho * (1 + gradient_size))
        falls = (t > 0) & (mu < jnp.minimum(self.mu, 1))
        rho = jnp.where(falls, jnp.maximum(rho * mu / self.mu, ample), rho)

        blocks = (excess > settings.proof) & (t > settings.visible)
        blocks &= t * self.rho > settings.outweighs * gradient_size
        equalities = violation > jnp.maximum(settings.unmoved * self.violation, settings.visible)
        equalities &= largest(estimate) > settings.multiplier_proof * jnp.maximum(
            self.mu, 1 + gradient_size
        )
        spent = (mu < settings.least_mu * jnp.minimum(f_scale, 1)) | (delta < settings.least_delta)
        verdict = first_code(
            ((blocks | equalities) & ~jnp.any(self.margin != 0), Code.infeasible),
            (spent, Code.stalled),
        )
        # The margin may be what stands in the way.
        margin = jnp.where((excess > settings.stuck) | equalities, 0, self.margin)
        steps = jnp.zeros_like(self.steps)
        after = Subproblem(mu, rho, delta, self.relaxation, margin, estimate, violation, f, steps)
        return after, verdict

    def _parameters(
        self, t: Scalar, thin: Array, excess: Scalar, violation: Scalar, is_restart: Array
    ) -> tuple:
        """The next μ, ρ and δ: ρ rises until t is gone, and μ falls as the equalities close."""
        settings, explained = self.settings, excess < self.settings.explained
        tightening = (t > 0) & ~(explained & thin)
        raise_both = ~explained | is_restart
        growth = jnp.where(raise_both, settings.fast_rho_growth, settings.rho_growth)
        growth = jnp.where(excess > settings.stuck, settings.stuck_rho_growth, growth)
        rho = jnp.where(tightening, growth * self.rho, self.rho)

        closed = jnp.minimum(self.mu, settings.closed)
        closing = violation <= jnp.maximum(self.violation / settings.closing, closed)
        fall = jnp.where(self.steps <= 1, 1 / settings.quick_mu_fall, 1 / settings.mu_fall)
        rise = jnp.where(raise_both, settings.mu_growth, 1)
        mu = self.mu * jnp.where(tightening, rise, jnp.where(closing, fall, 1))

        tied = jnp.maximum(settings.delta_share * mu, settings.least_tied_delta)
        delta = jnp.where(closing, jnp.minimum(self.delta, tied), self.delta / settings.delta_fall)
        return mu, rho, delta
