"""Where the predictor-corrector starts: a slack and a multiplier on the central path."""

import jax.numpy as jnp
from jaxtyping import Array

from ..._base.numerics import Packed, Scalar, Spectrum, largest
from ..._cones.product import Frame
from ..._jax.control import select
from ..._model.problem import Model, Problem
from .convex_settings import ConvexSettings


def _margin(again: Array, like: Array) -> Scalar:
    settings = ConvexSettings.of(like.dtype)
    return jnp.where(again, settings.second_start, settings.start).astype(like.dtype)


def cold_start(problem: Problem, g: Packed, again: Array) -> tuple[Packed, Packed]:
    identity, margin = problem.cone.identity(g), _margin(again, g)
    return margin * jnp.maximum(largest(g), 1) * identity, margin * identity


def _smoothed(frame: Frame, error: Scalar) -> tuple[Spectrum, Scalar]:
    """S = (G + √(G² + 4μ))/2 for G = g − Z, with a μ that goes with the error of the pair."""
    settings = ConvexSettings.of(error.dtype)
    mu = settings.warm_share * jnp.maximum(error, settings.feasible) ** 2
    larger = (jnp.abs(frame.values) + jnp.hypot(frame.values, 2 * jnp.sqrt(mu))) / 2
    return jnp.where(frame.values > 0, larger, mu / larger), mu


def _kept_inside(frame: Frame, g: Packed, margin: Scalar) -> tuple[Spectrum, Scalar]:
    """S = g wherever that is inside its cone. It then stays so, and x stays in f's domain."""
    lowest = frame.cone.per_member(jnp.min, frame.values, "rank", "rank")
    size = margin * jnp.maximum(largest(g), 1)
    inside = lowest > ConvexSettings.of(g.dtype).feasible
    return jnp.where(inside, frame.values, size), margin * size


def _is_well_inside(frame: Frame) -> Array:
    settings, values = ConvexSettings.of(frame.values.dtype), frame.values
    deep = values > settings.roomy * jnp.maximum(largest(values), 1)
    return jnp.all(jnp.where(frame.cone.equal_values, jnp.abs(values) < settings.small, deep))


def _from_point(problem: Problem, model: Model, frame: Frame, again: Array) -> tuple:
    """S and μ with no multipliers, and whether they are better than `cold_start`.

    With curvature they are if x is feasible: an S far from g would drag x away, and ∇f with it.
    """
    settings, degree = ConvexSettings.of(problem.dtype), problem.structure.degree
    values, mu = _kept_inside(frame, model.g, _margin(again, model.g))
    feasible = _is_well_inside(frame) & ~again & (degree > 1)
    force = jnp.maximum(settings.feasible_start * largest(model.gradient), settings.least_force)
    return values, jnp.where(feasible, force * largest(frame.values), mu), feasible | (degree > 2)


def first_pair(
    problem: Problem, model: Model, dual: Packed, again: Array, warm: Array | None
) -> tuple[tuple[Packed, Packed], Scalar]:
    """S and Z, and the largest entry of F at a `warm` start. `warm` is None if none ever is."""
    cone, cold = problem.cone, cold_start(problem, model.g, again)
    error = jnp.full_like(model.f, jnp.inf)
    if warm is None and problem.structure.linear:
        return cold, error
    dual = 0 * dual if warm is None else jnp.where(warm, dual, 0)
    frame = cone.decompose(model.g - dual)
    values, mu, useful = _from_point(problem, model, frame, again)
    if warm is not None:
        F = model.gradient - model.vjp(dual), frame.positive_part() - model.g
        error = jnp.where(warm, jnp.maximum(*map(largest, F)), error)
        close = (error < ConvexSettings.of(error.dtype).useless) | (problem.structure.degree > 2)
        values, mu, useful = select(warm, (*_smoothed(frame, error), close), (values, mu, useful))
    slack = jnp.where(cone.equal, 0, frame.compose(values))
    pair = slack, jnp.where(cone.equal, dual, frame.compose(mu / values))
    return select(useful, pair, cold), error
