"""Which of the points that a solve has met it keeps, and which it returns."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from .._base.numerics import Scalar
from .._base.settings import Settings
from .._jax.control import select
from .._model.structure import Structure
from .task import Outcome, Point


def is_nearly_solved(point: Point, tol: Scalar) -> Array:
    """Whether its status would be `inaccurate` or better."""
    return point.residual <= jnp.sqrt(tol)


def exceeds(outcome: Outcome, objective: Scalar, tol: Scalar) -> Array:
    """Whether its point is worse by more than a violation within the tolerance could explain."""
    f_scale = jnp.abs(objective) + Settings.floor * jnp.minimum(outcome.start.f, 1)
    return outcome.point.objective > objective + jnp.sqrt(tol) * f_scale


def nearer(old: Point, new: Point, tol: Scalar, proves: ArrayLike = False) -> Point:
    """The one with the smaller residual, unless the new one `proves` that there is no solution.

    Within the tolerance the new one wins, since it has had more steps to settle.
    """
    wins = (new.residual <= jnp.maximum(old.residual, tol)) | proves
    return select(wins, new, old)


def lower(old: Point, new: Point) -> Point:
    """The feasible one with the lower objective, if either is feasible."""
    return select(new.feasible & ~(old.feasible & (old.objective < new.objective)), new, old)


def of_two_runs(structure: Structure, old: Point, new: Point, tol: Scalar) -> Point:
    """The `nearer`. On a curved g, a feasible near solution yields to no infeasible one."""
    if structure.affine:
        return nearer(old, new, tol)
    holds = old.feasible & is_nearly_solved(old, tol) & ~new.feasible & ~(new.residual <= tol)
    return select(holds, old, nearer(old, new, tol))


def to_return(structure: Structure, outcome: Outcome, tol: Scalar, proves: ArrayLike) -> Point:
    """A solution or a proof; else a near solution that is no worse; else the lowest feasible point.

    A near solution has a derivative, so on affine g it may even be a little outside.
    """
    point, incumbent = outcome.point, outcome.incumbent
    as_low = ~exceeds(outcome, incumbent.objective, tol) | structure.convex
    near = is_nearly_solved(point, tol) & as_low & (point.feasible | structure.affine)
    return select((point.residual <= tol) | proves | near | ~incumbent.feasible, point, incumbent)
