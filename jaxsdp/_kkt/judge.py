"""The relative KKT residual: the one judge of `success`. docs/statuses.md gives its formulas.

Each formula compares an error with the terms that it comes from, and holds in the user's units.
The solver's own scale enters only where it makes a test stricter. So do the estimates of sums such
as |g′||x|, which are lower bounds.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from .._base.numerics import Packed, Scalar, Unknowns, divide, epsilon, largest
from .._base.settings import Settings, by_precision
from .._jax.caches import traced_once
from .._model.problem import Model, Problem, Scale
from .._model.terms import linear_range, row_terms


class _Settings(Settings):
    rounding: float = by_precision(64, 8)  # the error of a sum, in epsilons of its terms
    likely_rounding: float = 0.1  # of that bound: the error that a sum is likely to have
    most_rounding: float = 1e-3  # of the unit of a row: a huge x excuses no more
    beyond_unit: float = by_precision(1e-4, 5e-2)  # the weight of terms larger than their unit
    least_floor: float = by_precision(1e-6, 1e-3)  # for a row whose constant gives it a scale
    least_move: float = 1e-6  # over which the slope in an unknown that is zero is measured
    own_move: float = 0.1  # the same, in the solver's units
    most_change: float = 1e2  # of ∇L over such a move, in multiples of its terms
    most_magnified: float = 1e2  # the terms of ⟨Z, g⟩ over those of f: larger ones excuse no more
    most_multipliers: float = by_precision(1e9, 1e2)  # over ∇f: larger ones excuse no more


class _Sizes(NamedTuple):
    """Of the unknowns."""

    exact: Unknowns  # |x|
    local: Unknowns  # no larger than their distance from the solver's origin, plus a unit
    typical: Unknowns  # max(‖x‖∞, 1) in the user's units, and no larger than a unit


def _sizes(problem: Problem, start: Scale, x: Unknowns) -> _Sizes:
    exact, own = jnp.abs(problem.from_zero(x)), problem.units.x
    typical = jnp.minimum(jnp.maximum(largest(exact * own), 1) / own, jnp.maximum(exact, 1))
    typical = jnp.minimum(typical, jnp.maximum(start.x, jnp.abs(x)))
    return _Sizes(exact, jnp.minimum(exact, jnp.abs(x) + start.x), typical)


def _relative(error: Array, size: Array, rounding: Array) -> Array:
    """(|error| − rounding)/size, except that an error within its rounding is small and not zero."""
    error = jnp.abs(error)
    within = divide(error, size + rounding / _noise(error.dtype))
    return jnp.where(error == 0, 0, jnp.fmax(within, (error - rounding) / size))


def _noise(dtype: jnp.dtype) -> float:
    return _Settings.of(dtype).rounding * epsilon(dtype)


class _Terms(NamedTuple):
    """Of the entries of g."""

    own: Packed  # T = |g| + |g′||x|
    by_rows: Packed  # √(TᵢᵢTⱼⱼ) in a block, and never zero


def _violation(
    problem: Problem, model: Model, start: Scale, x: Unknowns, sizes: _Sizes, slack: Packed
) -> tuple[Scalar, Scalar, _Terms]:
    """‖D⁻¹(g − S)D⁻¹‖ for the worst block, where D² is the diagonal of T.

    With it come the same before the solver's scale has tightened it, and T.
    """
    settings, cone, error = _Settings.of(x.dtype), problem.cone, model.g - slack
    moving, local, typical = row_terms(model.jvp, jnp.stack(sizes))
    terms, constant = jnp.abs(model.g) + moving, model.g - model.jvp(problem.from_zero(x))
    homogeneous = jnp.abs(constant) <= settings.least_floor * moving
    floor = jnp.minimum(typical + 1 / problem.units.g, jnp.minimum(start.g, 1))
    floor *= jnp.where(homogeneous, settings.floor, settings.least_floor)
    plain = cone.by_rows(terms + floor)
    rounding = problem.rounding(settings.rounding) * jnp.maximum(terms, plain)
    rounding = jnp.minimum(rounding, settings.most_rounding * cone.by_rows(start.g))
    size = jnp.minimum(terms + floor, start.g + settings.beyond_unit * local)
    # However large x is, a violation of a whole unit may be what makes the problem infeasible.
    size = jnp.minimum(cone.by_rows(size), cone.by_rows(start.g) ** 2 / jnp.abs(error))
    errors = jnp.sqrt(cone.per_member(jnp.sum, _relative(error, size, rounding) ** 2))
    return largest(errors), largest(error / plain), _Terms(terms, plain)


def _vanishing_terms(
    problem: Problem, forces: tuple[Unknowns, Unknowns], dual: Packed, sizes: _Sizes, terms: Packed
) -> Scalar:
    """What an f of zero is measured against, given |∇f| and |∇²f| times the typical sizes.

    That is the terms of f at an x of typical size. But a huge penalty on an unknown that is zero
    must not hide the rest, so beside the terms of L at x itself only the least of them counts. None
    does if f is not quadratic, since its slope may not reach that far.
    """
    (slope, curvature), cone = forces, problem.cone
    norms = (cone.per_member(jnp.max, own, target="rank") for own in (jnp.abs(dual), terms))
    at_x = slope @ sizes.exact + jnp.dot(*norms)
    if problem.structure.degree <= 2:
        typical = (slope + curvature) * sizes.typical
        at_x += jnp.min(typical, initial=jnp.inf, where=typical > 0)
    return jnp.minimum(at_x, slope @ sizes.typical)


def _reach(
    model: Model, hessian: Callable, terms: Packed, most_change: Unknowns, farthest: Unknowns
) -> Unknowns:
    """How far each unknown can move before a row changes by its terms, or ∇L by `most_change`.

    An unknown that is still near zero may have that far to go, whatever unit it is written in.
    """
    reach = jnp.minimum(1 / row_terms(model.vjp, 1 / terms[None])[0], farthest)
    (change,) = row_terms(hessian, reach[None])
    return reach * jnp.fmin(most_change / change, 1)


def _optimality(
    problem: Problem,
    model: Model,
    start: Scale,
    point: tuple[Unknowns, Packed, Packed],
    sizes: _Sizes,
    terms: _Terms,
) -> tuple[Scalar, Scalar]:
    """The errors in the value and in ∇L; and the size below which f counts as zero."""
    x, dual, slack = point
    settings, noise = _Settings.of(x.dtype), _noise(x.dtype)
    lagrangian, slope = model.gradient - model.vjp(dual), jnp.abs(model.gradient)
    hessian, position = problem.hessian(x, dual), problem.from_zero(x)
    curvature, local_curvature, typical = row_terms(problem.hessian(x, None), jnp.stack(sizes))
    one = jnp.minimum(1 / problem.units.f, jnp.minimum(start.f, 1))
    # Where ∇f vanishes the curvature is the only scale, but a stiff direction must excuse little.
    quadratic = local_curvature @ sizes.local
    quadratic = settings.least_floor * quadratic + jnp.minimum(quadratic, one)
    # Its terms cap the value, so that a constant in f loosens nothing.
    value = jnp.minimum(jnp.abs(model.f), slope @ sizes.local + quadratic)
    vanishing = _vanishing_terms(problem, (slope, typical), dual, sizes, terms.own) + one
    zero = settings.floor * jnp.minimum(vanishing, jnp.maximum(start.f, value))

    outside = problem.cone.gap(dual, model.g - slack)
    move = jnp.maximum(settings.least_move / problem.units.x, settings.own_move * start.x)
    move = jnp.maximum(move, sizes.local)
    force = slope + local_curvature
    (multipliers,) = row_terms(model.vjp, dual[None])
    most = settings.most_multipliers * (force + (value + zero) / move)
    multipliers = jnp.minimum(multipliers, most)
    limits = settings.most_change * (slope + multipliers), move / settings.least_floor
    move = jnp.maximum(move, _reach(model, hessian, terms.by_rows, *limits))
    if not problem.structure.affine:
        curvature = jnp.maximum(curvature, row_terms(hessian, sizes.exact[None])[0])
    rounding = noise * (slope + multipliers + curvature)
    # Along x itself, the curvature across a ray or beside a pole excuses nothing.
    along = jnp.nan_to_num(jnp.abs(hessian(position)), posinf=0)
    along_rounding = noise * (slope + multipliers + along) @ sizes.exact
    excess = jnp.maximum(jnp.abs(lagrangian) - rounding, 0) @ sizes.exact

    most = settings.most_magnified * (slope @ sizes.exact + zero)
    gap_terms = jnp.minimum(jnp.abs(dual) @ terms.own, most)
    outside = jnp.maximum(outside - (problem.rounding(settings.rounding) - noise) * gap_terms, 0)
    gap = jnp.abs(dual @ slack) + outside

    def against(scale: Scalar, slopes: Scalar) -> Scalar:
        errors = (
            _relative(gap, scale, noise * gap_terms),
            _relative(excess, scale, 0 * scale),
            _relative(lagrangian @ position, scale, along_rounding),
            jnp.max(_relative(lagrangian, force + slopes / move, rounding)),
        )
        return jnp.max(jnp.stack(errors))

    vanished = against(zero, settings.own_move * zero / settings.floor)
    vanished = jnp.maximum(vanished, _relative(value, zero, noise * slope @ sizes.exact))
    # Far out along a flat direction, rounding takes the digits of f, and would excuse any error.
    value_rounding = settings.likely_rounding * noise * (slope + multipliers) @ sizes.exact
    value_rounding /= jnp.maximum(value, start.f)
    return jnp.maximum(jnp.minimum(against(value, value), vanished), value_rounding**2), zero


class Judgement(NamedTuple):
    objective: Scalar
    residual: Scalar  # infinite if anything is not finite
    violation: Scalar  # the part of it that concerns x alone


@traced_once
def judge(problem: Problem, start: Scale, x: Unknowns, dual: Packed, slack: Packed) -> Judgement:
    """Judges (x, Z), given the solver's scale at the start.

    `dual` lies in the dual cone and `slack` in the cone, so g − slack bounds the violation with no
    eigendecomposition.
    """
    model, sizes = problem.linearize(x), _sizes(problem, start, x)
    violation, error, terms = _violation(problem, model, start, x, sizes, slack)
    optimality, zero = _optimality(problem, model, start, (x, dual, slack), sizes, terms)
    if problem.structure.may_have_poles:
        # Beside a pole the terms excuse anything, and x may even be on the wrong side of it.
        reach = jnp.min(linear_range(problem, model, x, zero))
        violation = jnp.maximum(
            violation, jnp.minimum(((error + epsilon(x.dtype)) / reach) ** 2, 1)
        )
    residual = jnp.maximum(violation, jnp.minimum(optimality, 1))
    values = model.f + jnp.sum(model.gradient - model.vjp(dual)) + jnp.sum(model.g)
    finite = jnp.isfinite(values + residual)
    return Judgement(model.f, jnp.where(finite, residual, jnp.inf), violation)
