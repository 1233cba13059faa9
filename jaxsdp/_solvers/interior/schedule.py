"""The subproblems of the barrier method, and how one follows another.

For fixed parameters the method minimises, over x and t ≥ 0,

    f + ρt − μ log det S + κμ tr S − ⟨y, c⟩ + ‖c‖²/2δ + ½ Σ wⱼ (xⱼ − aⱼ)²,

where c are the equalities and S = g + tW − M is the rest of g.

- W relaxes the blocks that the start violates, and t is dropped once it reaches zero.
- M keeps the other blocks away from their boundaries meanwhile. Without it, the cheapest way to
  shrink a bilinear violation is to collapse one factor to zero, a local minimum.
- κ and the anchor a bound the subproblem, which the logarithm alone would not be.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from ..._base.numerics import Packed, Scalar, Unknowns, largest
from ..._cones.product import ProductCone
from ..._solution import Code, first_code
from .barrier_settings import BarrierSettings


def equality_violation(cone: ProductCone, g: Packed) -> Scalar:
    """‖c‖."""
    return largest(jnp.where(cone.equal, g, 0))


class Subproblem(NamedTuple):
    mu: Scalar
    rho: Scalar
    delta: Scalar
    relaxation: Packed  # W
    margin: Packed  # M
    estimate: Packed  # y, and zero off the equalities
    anchor: Unknowns
    violation: Scalar  # ‖c‖ when the subproblem was set
    steps: Array

    @property
    def settings(self) -> BarrierSettings:
        return BarrierSettings.of(self.mu.dtype)

    def slack(self, g: Packed, t: Scalar) -> Packed:
        """S, with c on the equalities."""
        return g + t * self.relaxation - self.margin

    def stiffness(self, restoring: Array, held: Array, grain: Unknowns) -> Unknowns:
        """The weights w."""
        while_relaxed = jnp.where(held, self.settings.held_stiffness, self.settings.free_stiffness)
        return jnp.where(restoring, while_relaxed, 1.0) * self.mu / (grain**2 + self.anchor**2)

    def merit(
        self, cone: ProductCone, stiffness: Unknowns, x: Unknowns, t: Scalar, f: Scalar, g: Packed
    ) -> Scalar:
        slack = self.slack(g, t)
        c = jnp.where(cone.equal, slack, 0)
        barrier = self.settings.damping * (cone.identity(g) @ slack) - cone.log_det(slack)
        penalty = self.rho * t + c @ (c / (2 * self.delta) - self.estimate)
        return f + self.mu * barrier + penalty + stiffness @ (x - self.anchor) ** 2 / 2

    def after_step(self, t: Scalar) -> "Subproblem":
        """The margin goes with the relaxation."""
        return self._replace(margin=jnp.where(t > 0, self.margin, 0), steps=self.steps + 1)

    def stiffened(self) -> "Subproblem":
        """After a step that ran away from the constraints."""
        mu, growth = self.settings.runaway_mu_growth * self.mu, self.settings.runaway_penalty_growth
        return self._replace(mu=mu, rho=growth * self.rho, delta=self.delta / growth)

    def following(
        self, cone: ProductCone, point: tuple, g: Packed, pull: Scalar, bold: Array
    ) -> tuple["Subproblem", Array]:
        """The next subproblem, once this one is solved, and a verdict if the violation is stuck.

        `pull` is the size of the objective's gradient times that of x. A `bold` schedule raises
        μ from the first.
        """
        (x, t, dual, stiffness), settings = point, self.settings
        violation, estimate = equality_violation(cone, g), jnp.where(cone.equal, dual, 0)
        # At a centred point of a feasible problem, t is at most the gap νμ/ρ once ρ is large.
        gap = max(cone.degree, 1) * self.mu
        excess = t * self.rho / gap
        mu, rho, delta = self._parameters(t, excess, violation, bold)
        # Only the anchor stopped x, and with a smaller μ it would creep on along the boundary.
        tethered = (t == 0) & (stiffness @ (x - self.anchor) ** 2 > settings.most_strain * gap)
        mu = jnp.where(tethered, self.mu, mu)
        if cone.is_affine:
            # Or the equalities would take up the violation, and Z would never become a proof.
            tied = jnp.minimum(self.delta, settings.delta_times_rho / rho)
            delta = jnp.where(rho > self.rho, tied, delta)

        blocks = (excess > settings.proof) & (t > settings.visible)
        blocks &= t * self.rho > settings.outweighs * pull
        equalities = violation > jnp.maximum(settings.unmoved * self.violation, settings.visible)
        equalities &= largest(estimate) > settings.multiplier_proof * jnp.maximum(self.mu, 1 + pull)
        verdict = first_code(
            ((blocks | equalities) & ~jnp.any(self.margin != 0), Code.infeasible),
            ((mu < settings.least_mu) | (delta < settings.least_delta), Code.stalled),
        )
        # The margin may be what stands in the way.
        margin = jnp.where((excess > settings.stuck) | equalities, 0, self.margin)
        steps = jnp.zeros_like(self.steps)
        after = Subproblem(mu, rho, delta, self.relaxation, margin, estimate, x, violation, steps)
        return after, verdict

    def _parameters(self, t: Scalar, excess: Scalar, violation: Scalar, bold: Array) -> tuple:
        """The next μ, ρ and δ: ρ rises until t is gone, and μ falls as the equalities close."""
        settings, explained = self.settings, excess < self.settings.explained
        tightening = (t > 0) & ~(explained & (t < settings.thin))
        raise_both = ~explained | bold
        growth = jnp.where(raise_both, settings.bold_rho_growth, settings.rho_growth)
        growth = jnp.where(excess > settings.stuck, settings.stuck_rho_growth, growth)
        rho = jnp.where(tightening, growth * self.rho, self.rho)

        closed = jnp.minimum(self.mu, settings.closed)
        closing = violation <= jnp.maximum(self.violation / settings.closing, closed)
        fall = jnp.where(self.steps <= 1, 1 / settings.quick_mu_fall, 1 / settings.mu_fall)
        rise = jnp.where(raise_both, settings.bold_mu_growth, 1)
        mu = self.mu * jnp.where(tightening, rise, jnp.where(closing, fall, 1))

        tied = jnp.maximum(settings.delta_share * mu, settings.least_tied_delta)
        delta = jnp.where(closing, jnp.minimum(self.delta, tied), self.delta / settings.delta_fall)
        return mu, rho, delta


def first_subproblem(
    cone: ProductCone, x: Unknowns, g: Packed, bold: Array
) -> tuple[Subproblem, Scalar, Packed]:
    """The subproblem for a start, with its t and the central Z = S⁻¹."""
    settings, frame = BarrierSettings.of(x.dtype), cone.decompose(g)
    # A feasible start is worth keeping however thin its margin, unless that has jammed before.
    inside = jnp.isfinite(cone.log_det(g)) & ~bold
    floor = frame.rounding() * settings.thinnest + jnp.finfo(x.dtype).tiny ** settings.underflow
    values = jnp.where(inside, jnp.maximum(frame.values, floor), frame.values)
    depths = values - jnp.where(inside, 0, frame.rounding() + settings.doubt)
    lowest = cone.per_member(jnp.min, jnp.where(cone.equal_values, 1, depths), "rank", "rank")
    restoring = jnp.any(lowest <= 0)
    relaxation = jnp.where(lowest <= 0, 1 - settings.relaxation * lowest, 0)
    # Only a nonconvex g has local minima of the violation to keep away from.
    margin = (restoring & (not cone.is_affine)) * jnp.clip(lowest / 2, 0, settings.most_margin)
    dual = frame.compose(jnp.where(cone.equal_values, 0, 1 / (values + relaxation - margin)))
    relaxation, margin = (
        cone.identity(x) * cone.per_member(jnp.max, part, "rank") for part in (relaxation, margin)
    )
    one = jnp.ones((), x.dtype)
    subproblem = Subproblem(
        mu=one,
        rho=relaxation @ dual,
        delta=settings.first_delta * one,
        relaxation=relaxation,
        margin=margin,
        estimate=jnp.zeros_like(dual),
        anchor=x,
        violation=equality_violation(cone, g),
        steps=jnp.int32(0),
    )
    return subproblem, restoring.astype(x.dtype), dual
