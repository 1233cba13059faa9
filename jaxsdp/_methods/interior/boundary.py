"""How far a step may go before it leaves the cone."""

import jax.numpy as jnp

from ..._base.numerics import Packed, Scalar, Spectrum
from ..._cones.product import ProductCone


def relative_spectrum(cone: ProductCone, change: Packed, roots: Packed) -> Spectrum:
    """The spectrum of Λ^−½ ΔΛ Λ^−½ in a frame, for `roots` √(λᵢλⱼ); zero on the equalities."""
    return cone.spectrum(jnp.where(cone.equal, 0, change / roots))


def pair_roots(cone: ProductCone, values: Spectrum) -> Packed:
    return jnp.sqrt(jnp.multiply(*cone.pairs(values)))


def step_to_boundary(lowest: Scalar, fraction: Scalar | float) -> Scalar:
    """The step, at most one, that goes that fraction of the way to where 1 + α·lowest = 0."""
    return fraction / jnp.maximum(-lowest, fraction)
