"""The relative KKT residual: the one judge of `success`. docs/statuses.md states its three parts.

It sees the problem in its natural units, and measures each error against the terms that it comes
from. A size of "one" below is one natural unit.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._base.numerics import (
    Packed,
    Scalar,
    Unknowns,
    default_tolerance,
    divide,
    largest,
    probes,
    root_mean_square,
)
from .._base.settings import Settings, by_precision
from .._model.problem import Model, Problem, Scale


class _Settings(Settings):
    floor: float = 1e-3  # of a unit: stands in for terms that vanish at a solution
    rounding: float = by_precision(1e-4, 5e-2)  # times the default tol, the error of a large term
    spread: float = by_precision(1e-6, 5e-4)  # and of a term that only rounding passes on
    most_allowance: float = by_precision(1e3, 1e1)  # so that huge multipliers excuse no wrong point
    least_reach: float = by_precision(1e-6, 1e-3)  # of a unit, for an unknown that is zero
    worst_case: float = 0.1  # the weight of Σ|∂ⱼL||xⱼ|, in which no errors cancel
    fallen: float = by_precision(1e6, 1e4)  # an f this many units below zero may be on a ray
    probes: int = 2  # products with random vectors that estimate the size of a row


class _Sizes(NamedTuple):
    """What the errors in f and its gradient are measured against."""

    f: Scalar  # the change of f over a unit of x
    bend: Scalar  # xᵀ|∇²f|x
    swing: Scalar | None  # |∇²f x|ᵀ|x|, unless f is quadratic: what rounding x does to ⟨∇f, x⟩
    level: Array  # f has not fallen so far that the curvature can excuse nothing
    steady: Array  # and it is a quadratic's. Any other may be huge here, and excuses no gap
    force: Unknowns  # the size of each entry of ∇f
    allowance: Unknowns  # for the rounding errors of g′*Z


def _finite_size(rows: Array) -> Array:
    return jnp.nan_to_num(root_mean_square(rows), posinf=0)


def _sizes(problem: Problem, model: Model, start: Scale, x: Unknowns, dual: Packed) -> _Sizes:
    settings, size, gradient = _Settings.of(x.dtype), jnp.abs(x), jnp.abs(model.gradient)
    unit = jnp.maximum(jnp.minimum(jnp.maximum(start.x, size), 1), settings.rounding * size)
    # The curvature of a quadratic holds everywhere, and any other only over the size of x.
    quadratic = problem.structure.degree <= 2
    reach = unit if quadratic else jnp.clip(size, settings.least_reach * unit, unit)
    directions = probes(settings.probes, problem.size) * jnp.stack([reach, size])[:, None]
    curvature, over_x = map(_finite_size, jax.vmap(jax.vmap(problem.hessian(x, None)))(directions))
    swing = None
    if not quadratic:
        swing = jnp.nan_to_num(jnp.abs(problem.hessian(x, None)(x)) @ size, posinf=0)
        # Beside a pole, as in x log x at zero, the curvature holds over far less than the reach.
        curvature = jnp.minimum(curvature, over_x + start.f / start.x)
    slope = jnp.minimum(largest(gradient), largest(gradient * start.x) / start.x)
    slope += settings.floor * jnp.minimum(start.f / start.x, 1)
    noise = settings.rounding * largest(curvature * start.x * (reach / unit)) / start.x
    force = slope + curvature + noise
    terms = root_mean_square(jax.vmap(model.pull)(dual * probes(settings.probes, len(dual))))
    allowance = jnp.minimum(settings.rounding * terms, settings.most_allowance * force)
    # Far along a ray, the curvature across it would excuse the whole slope along it.
    level = model.f > -settings.fallen * start.f
    f = largest((slope + (quadratic & level) * curvature) * unit)
    return _Sizes(f, over_x @ size, swing, level, quadratic & level, force, allowance)


def _relative(error: Array, size: Array, allowance: Array) -> Array:
    """The allowance forgives errors of the size of rounding, and leaves large ones their size."""
    error = jnp.abs(error)
    excess = error - default_tolerance(error.dtype) * allowance
    return jnp.maximum(error / (size + allowance), excess / size)


def _violation(problem: Problem, model: Model, start: Scale, x: Unknowns, slack: Packed) -> tuple:
    """‖D⁻¹(g − S)D⁻¹‖ for each block, where D² is the diagonal of T = |g − g′x| + |g′||x|.

    With it comes the largest entry, with no allowance for the other rows of its block.
    """
    settings, cone = _Settings.of(x.dtype), problem.cone
    changes = jax.vmap(model.push)(jnp.vstack([x, probes(settings.probes, len(x)) * x]))
    terms = jnp.abs(model.g - changes[0]) + _finite_size(changes[1:])
    # Terms beyond the constraint's unit excuse only their rounding errors.
    size = jnp.clip(terms, settings.floor * jnp.minimum(start.g, 1), start.g)
    allowance = settings.rounding * terms + settings.spread * cone.per_member(jnp.max, terms)
    strict = largest((model.g - slack) / cone.by_rows(size + settings.rounding * terms))
    size, allowed = cone.by_rows(size), cone.by_rows(size + allowance)
    errors = _relative(model.g - slack, size, allowed - size)
    return largest(jnp.sqrt(cone.per_member(jnp.sum, errors**2))), strict


def _objective_error(
    model: Model, x: Unknowns, dual: Packed, slack: Packed, lagrangian: Unknowns, sizes: _Sizes
) -> Scalar:
    """|⟨Z, g⟩| and ⟨∇L, x⟩, over |f|. Its terms cap that, so a constant in f loosens nothing."""
    settings, size = _Settings.of(x.dtype), jnp.abs(x)
    terms = jnp.abs(model.gradient) @ size
    worth = jnp.minimum(jnp.abs(model.f), terms + sizes.bend)
    worth += settings.rounding * terms + settings.floor * sizes.f
    gap = jnp.abs(dual @ slack) + jnp.abs(dual @ (model.g - slack))
    along, forgiven = jnp.abs(lagrangian @ x), sizes.allowance @ size
    drift = jnp.maximum(along, settings.worst_case * jnp.abs(lagrangian) @ size)
    drift /= worth + sizes.level * settings.spread * sizes.bend + forgiven
    if sizes.swing is not None:
        # Across x, log det X can curve so sharply that it would excuse any error along x.
        forgiven += settings.spread * sizes.swing + settings.most_allowance * worth
        drift = jnp.maximum(drift, _relative(along, worth, forgiven))
    gap /= worth + sizes.steady * settings.spread * sizes.bend
    return jnp.maximum(gap, drift)


def _gain_nearby(
    problem: Problem, model: Model, start: Scale, x: Unknowns, lagrangian: Unknowns
) -> Scalar:
    """How far f falls within the tolerance of x, relative. At a pole, its terms excuse anything."""
    settings, terms = _Settings.of(x.dtype), lagrangian * x
    direction = divide(terms * x, largest(terms))
    slope, bend = lagrangian @ direction, jnp.abs(direction @ problem.hessian(x, None)(direction))
    gain = slope * jnp.fmin(slope / bend, default_tolerance(x.dtype))
    return gain / (jnp.abs(model.f) + settings.floor * jnp.minimum(start.f, 1))


class Judgement(NamedTuple):
    objective: Scalar
    residual: Scalar  # infinite if anything is not finite
    violation: Scalar  # the part of it that concerns x alone
    strict_violation: Scalar  # in which one huge row excuses no other


@jax.jit
def judge(problem: Problem, start: Scale, x: Unknowns, dual: Packed, slack: Packed) -> Judgement:
    """Judges (x, Z), given the units at the start.

    `dual` lies in the dual cone and `slack` in the cone, so g − slack bounds the violation with no
    eigendecomposition.
    """
    model = problem.linearize(x)
    sizes, lagrangian = _sizes(problem, model, start, x, dual), model.gradient - model.pull(dual)
    violation, strict = _violation(problem, model, start, x, slack)
    stationarity = jnp.max(_relative(lagrangian, sizes.force, sizes.allowance))
    objective = _objective_error(model, x, dual, slack, lagrangian, sizes)
    if problem.structure.degree > 2:
        objective = jnp.maximum(objective, _gain_nearby(problem, model, start, x, lagrangian))
    residual = jnp.maximum(violation, jnp.maximum(stationarity, objective))
    finite = jnp.isfinite(model.f + jnp.sum(lagrangian) + jnp.sum(model.g) + residual)
    return Judgement(model.f, jnp.where(finite, residual, jnp.inf), violation, strict)
