"""From where the scale of a problem is fitted: an origin, and the constraints that have no say.

Coefficients alone cannot tell a far bound from a near one beside a tiny margin, nor a large
feasible set from a small one far from the origin. The point that a solve reaches can.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from .._base.numerics import Scalar, Unknowns, divide, epsilon, largest
from .._base.settings import Settings, by_precision
from .._jax.control import select
from .._model.problem import Problem
from .._model.terms import linear_range, row_terms


class _Settings(Settings):
    # The next three are ratios of a row's value to its terms |g′||x|.
    exact: float = 1e-11  # below this the row is active
    cancelled: float = by_precision(1e-2, 3e-2)  # below this its terms say little of its scale
    uncancelled: float = 0.5  # above this it may be a bound on x, near or far
    rounding: float = by_precision(1e2, 8)  # a row within so many epsilons of the data is active
    clear: float = by_precision(1e3, 1)  # over the error of x: a row with more room is not active
    majority: int = 3  # ordinary rows must outnumber cancelled ones by this, to keep the origin
    short_range: float = 0.1  # of x: f and g that bend within this are far from the origin


class View(NamedTuple):
    """In the user's units."""

    origin: Unknowns
    size: Unknowns  # how far x is thought to lie from the origin
    may_idle: Array  # False if even far constraints are taken to be in play

    @property
    def is_moved(self) -> Array:
        return jnp.any(self.origin != 0)


def base_point(problem: Problem, start: Unknowns) -> Unknowns:
    """Where the coefficients of g are read: at the origin if they are constant, else at the start.

    An entry at the level of rounding, as in a warm start, says nothing of its unit.
    """
    if problem.structure.affine:
        return jnp.zeros(len(start), start.dtype)
    return jnp.where(jnp.abs(start) <= epsilon(start.dtype), 0, start)


def _distance_to_minimum(problem: Problem, x: Unknowns, size: Unknowns) -> Scalar:
    """The slope of f over its curvature, in multiples of `size`. Infinite with no curvature."""
    slope = jnp.abs(problem.linearize(x).gradient) @ size
    curvature = row_terms(problem.hessian(x, None), size[None])[0] @ size
    return jnp.where((curvature > 0) & jnp.isfinite(slope), slope / curvature, jnp.inf)


def idle_entries(problem: Problem, start: Unknowns, view: View) -> Array:
    """Those of the constraints that hold with far more room than x is likely to need.

    `problem` has the origin of the view. x may go as far as the nearest constraint with a constant,
    unless the curvature of f stops it sooner.
    """
    cone, model = problem.cone, problem.linearize(base_point(problem, start))
    slopes = cone.per_member(jnp.max, row_terms(model.jvp, view.size[None])[0])
    values = cone.decompose(model.g).values
    lowest = cone.per_member(jnp.min, jnp.where(cone.equal_values, -abs(values), values), "rank")
    distances = divide(cone.per_member(jnp.max, jnp.abs(values), "rank"), slopes)
    nearest = jnp.min(jnp.where(distances > 0, distances, jnp.inf), initial=jnp.inf)
    nearest = jnp.minimum(nearest, _distance_to_minimum(problem, start, view.size))
    needed = jnp.maximum(largest(divide(jnp.minimum(lowest, 0), slopes)), jnp.maximum(nearest, 1))
    return (
        (lowest > _Settings.of(values.dtype).idle * needed * slopes) & (slopes > 0) & view.may_idle
    )


def first_view(problem: Problem, x: Unknowns, may_move: bool) -> View:
    """From the user's origin, unless f and g bend within a small share of the start x."""
    plain = View(jnp.zeros_like(x), jnp.maximum(jnp.abs(x), 1), jnp.asarray(True))
    if not may_move or (problem.structure.affine and problem.structure.degree <= 2):
        return plain
    ranges = linear_range(problem, problem.linearize(x), x, jnp.zeros((), x.dtype))
    reach = largest(jnp.where(jnp.isfinite(ranges), ranges, 0))
    far = (reach > 0) & (reach < _Settings.of(x.dtype).short_range)
    return select(far, View(x, reach * jnp.abs(x), plain.may_idle), plain)


def _cancellation(
    problem: Problem, x: Unknowns, least: ArrayLike, units: Unknowns | None = None
) -> tuple[Scalar, Array]:
    """The largest share of its terms to which an inequality cancels at x, if many do; else zero.

    Shares below `least` do not count, unless more rows cancel than could all be active. The second
    result says whether that is so.
    """
    settings, cone, model = _Settings.of(x.dtype), problem.cone, problem.linearize(x)
    sizes = jnp.abs(model.g), row_terms(model.jvp, problem.from_zero(x)[None])[0]
    values, terms = (cone.per_member(jnp.max, own) for own in sizes)
    shares, inequalities = divide(values, terms, 1), ~cone.equal & (terms > 0)
    exact = max(settings.exact, settings.rounding * problem.structure.data_epsilon)
    cancelled = inequalities & (shares < settings.cancelled)
    crowded = jnp.sum(cancelled | (cone.equal & (terms > 0))) > problem.size
    cancelled &= shares > jnp.maximum(exact, ~crowded * least)
    if units is not None and problem.blocks is not None:
        # Among many rows, and with no finish, some are tiny and not yet settled. They say nothing.
        (whole,) = row_terms(model.jvp, largest(x / units) * units[None])
        cancelled &= terms > settings.floor * cone.per_member(jnp.max, whole)
    ordinary = inequalities & (shares >= settings.cancelled) & (shares < settings.uncancelled)
    many = settings.majority * jnp.sum(cancelled) >= jnp.sum(ordinary)
    return largest(shares * (cancelled & many)), crowded


def may_be_far(problem: Problem, x: Unknowns) -> Array:
    """Whether rows cancel at x, because they are active or because x is far from the origin."""
    return _cancellation(problem, x, 0.0)[0] > 0


def view_from(
    problem: Problem, x: Unknowns, error: ArrayLike, units: Unknowns | None = None
) -> tuple[View, Array]:
    """From x itself if the inequalities cancel there, and not just to its relative `error`.

    The second result says that they cannot all be active, so that x is surely far out.
    """
    share, crowded = _cancellation(problem, x, _Settings.of(x.dtype).clear * error, units)
    far = share > 0
    size = jnp.where(far, share, 1) * jnp.abs(x)
    return View(jnp.where(far, x, 0), size, jnp.asarray(True)), far & crowded
