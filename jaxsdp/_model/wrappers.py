"""The markers that users put around unknowns and constraints."""

import equinox as eqx
from jaxtyping import ArrayLike


class Symmetric(eqx.Module):
    """Marks a leaf of `x0`, of shape `[..., n, n]`, as symmetric: n(n+1)/2 unknowns a matrix.

    `f`, `g` and `sol.x` see a plain symmetric array in its place.
    """

    value: ArrayLike


class Constraint(eqx.Module):
    """A leaf of what `g` returns: an array and the cone that it must lie in."""

    value: ArrayLike


class PSD(Constraint):
    """The symmetric part of each matrix in a `[..., n, n]` array is positive semidefinite."""


class NonNegative(Constraint):
    """Every entry of an array of any shape is at least zero."""


class Zero(Constraint):
    """Every entry of an array of any shape is zero."""


class SecondOrder(Constraint):
    """Each vector v along the last axis of a `[..., k]` array has `v[0] ≥ ‖v[1:]‖`."""
