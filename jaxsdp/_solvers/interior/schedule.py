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

from ..._base.numerics import Packed, Scalar, Unknowns, by_precision, largest
from ..._cones.product import ProductCone
from ..._solution import Code
from ..loop import first_code

DAMPING = 1e-4  # κ
_THIN = 1e-4  # a t this small that still falls with μ/ρ suggests constraints with no interior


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

    def slack(self, g: Packed, t: Scalar) -> Packed:
        """S, with c on the equalities."""
        return g + t * self.relaxation - self.margin

    def stiffness(self, restoring: Array, held: Array, grain: Unknowns) -> Unknowns:
        """The weights w. While t > 0, unknowns that affine constraints hold are free to grow."""
        factor = jnp.where(restoring, jnp.where(held, 1e-6, 3.0), 1.0)
        return factor * self.mu / (grain**2 + self.anchor**2)

    def merit(
        self, cone: ProductCone, stiffness: Unknowns, x: Unknowns, t: Scalar, f: Scalar, g: Packed
    ) -> Scalar:
        slack = self.slack(g, t)
        c = jnp.where(cone.equal, slack, 0)
        barrier = DAMPING * (cone.identity(g) @ slack) - cone.log_det(slack)
        penalty = self.rho * t + c @ (c / (2 * self.delta) - self.estimate)
        return f + self.mu * barrier + penalty + stiffness @ (x - self.anchor) ** 2 / 2

    def stiffened(self) -> "Subproblem":
        """After a step that ran away from the constraints: the objective must weigh less."""
        return self._replace(mu=4 * self.mu, rho=20 * self.rho, delta=self.delta / 20)

    def following(
        self, cone: ProductCone, point: tuple, g: Packed, pull: Scalar, bold: Array
    ) -> tuple["Subproblem", Array]:
        """The next subproblem, once this one is solved, and a verdict if the violation is stuck.

        `pull` is the size of the objective's gradient times that of x. A `bold` schedule raises
        μ from the first, which lets the unknowns grow before the relaxation tightens.
        """
        x, t, dual = point
        dtype, restoring = x.dtype, t > 0
        violation = largest(jnp.where(cone.equal, g, 0))
        estimate = jnp.where(cone.equal, dual, 0)

        # At a centred point of a feasible problem, t is at most the gap νμ/ρ once ρ is large.
        excess = t * self.rho / (max(cone.degree, 1) * self.mu)
        explained = excess < 3
        thin = explained & (t < _THIN)
        stuck = excess > by_precision(dtype, 1e3, 1e2)
        raise_both = ~explained | bold
        rho_factor = jnp.where(thin, 1, jnp.where(stuck, 30, jnp.where(raise_both, 5, 3)))
        closing = violation <= jnp.maximum(self.violation / 4, jnp.minimum(self.mu, 1e-2))
        lower_mu = jnp.where(closing, 1 / jnp.where(self.steps <= 1, 20, 8), 1)
        mu = self.mu * jnp.where(restoring & ~thin, jnp.where(raise_both, 2, 1), lower_mu)
        tied = jnp.minimum(self.delta, jnp.maximum(1e-2 * mu, by_precision(dtype, 1e-8, 1e-4)))
        delta = jnp.where(closing, tied, self.delta / 10)

        proof, visible = by_precision(dtype, 1e6, 1e3), by_precision(dtype, 1e-7, 1e-4)
        blocks = (excess > proof) & (t > visible) & (t * self.rho > 1e3 * pull)
        equalities = (violation > jnp.maximum(0.9 * self.violation, visible)) & (
            largest(estimate) > 10 * proof * jnp.maximum(self.mu, 1 + pull)
        )
        has_margin = jnp.any(self.margin != 0)
        verdict = first_code(
            ((blocks | equalities) & ~has_margin, Code.infeasible),
            (mu < by_precision(dtype, 1e-17, 1e-10), Code.stalled),
            (delta < by_precision(dtype, 1e-18, 1e-10), Code.stalled),
        )
        margin = jnp.where(stuck | equalities, 0, self.margin)
        rho = jnp.where(restoring, rho_factor * self.rho, self.rho)
        steps = jnp.zeros_like(self.steps)
        after = Subproblem(mu, rho, delta, self.relaxation, margin, estimate, x, violation, steps)
        return after, verdict
