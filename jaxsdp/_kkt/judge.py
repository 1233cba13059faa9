"""The relative KKT residual, on the user's own problem: the one judge of `success`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._base.numerics import (
    Packed,
    Scalar,
    Unknowns,
    default_tolerance,
    largest,
    probes,
    root_mean_square,
)
from .._base.settings import Settings, by_precision
from .._model.problem import Model, Problem, Scale


class _Settings(Settings):
    floor: float = 1e-3  # of the start's units: stands in where derivatives vanish at a solution
    rounding: float = by_precision(
        1e-4, 5e-2
    )  # times the default tol, is the error of a large term
    most_allowance: float = by_precision(1e3, 1e1)  # so that huge multipliers excuse no wrong point
    probes: int = 2  # products with random vectors that estimate the size of a row


class _Sizes(NamedTuple):
    """What the errors at x are measured against."""

    length: Unknowns  # a unit of x
    directions: Array  # random, and of that length
    curvature: Unknowns  # the change of ∇f over it
    force: Unknowns  # the size of each entry of ∇f
    allowance: Unknowns  # for the rounding errors of g′*Z


def _finite_size(rows: Array) -> Array:
    return jnp.nan_to_num(root_mean_square(rows), posinf=0)


def _sizes(problem: Problem, model: Model, start: Scale, x: Unknowns, dual: Packed) -> _Sizes:
    settings, size, gradient = _Settings.of(x.dtype), jnp.abs(x), jnp.abs(model.gradient)
    rounding = settings.rounding
    length = jnp.maximum(jnp.minimum(jnp.maximum(start.x, size), 1), rounding * size)
    directions = probes(settings.probes, problem.size) * length
    curvature = _finite_size(jax.vmap(problem.hessian(x, None))(directions))
    slope = jnp.minimum(largest(gradient), largest(gradient * start.x) / start.x)
    floor = settings.floor * jnp.minimum(start.f / start.x, 1)
    force = slope + curvature + rounding * largest(curvature * start.x) / start.x + floor
    terms = root_mean_square(jax.vmap(model.pull)(dual * probes(settings.probes, len(dual))))
    allowance = jnp.minimum(rounding * terms, settings.most_allowance * force)
    return _Sizes(length, directions, curvature, force, allowance)


def _stationarity(lagrangian: Unknowns, sizes: _Sizes) -> Scalar:
    """The allowance forgives errors of the size of rounding, and leaves large ones their size."""
    error, force = jnp.abs(lagrangian), sizes.force
    excess = error - default_tolerance(error.dtype) * sizes.allowance
    return jnp.max(jnp.maximum(error / (force + sizes.allowance), excess / force))


def _infeasibility(
    problem: Problem, model: Model, start: Scale, x: Unknowns, slack: Packed, sizes: _Sizes
) -> Scalar:
    settings, cone = _Settings.of(x.dtype), problem.cone
    changes = jax.vmap(model.push)(jnp.concatenate([x[None], sizes.directions]))
    change = cone.per_member(jnp.max, _finite_size(changes[1:]))
    parts = jnp.stack([model.g, changes[0], model.g - changes[0]])
    value, variable, constant = jnp.sqrt(jax.vmap(lambda v: cone.per_member(jnp.sum, v**2))(parts))
    # One steep entry must not excuse a violation as large as the constraint's constant term.
    capped = jnp.clip(value + variable, settings.rounding * change, change)
    change = jnp.where(constant > settings.floor * variable, capped, change)
    reach = change + settings.rounding * value + settings.floor * jnp.minimum(start.g, 1)
    return largest(jnp.sqrt(cone.per_member(jnp.sum, ((model.g - slack) / reach) ** 2)))


def _complementarity(
    model: Model, x: Unknowns, dual: Packed, slack: Packed, lagrangian: Unknowns, sizes: _Sizes
) -> Scalar:
    """Each of the three products with Z or x is a first-order estimate of an error in f."""
    size = jnp.abs(x)
    worth = jnp.minimum(jnp.abs(model.f), jnp.abs(model.gradient) @ size)
    worth += largest(sizes.force * sizes.length)
    gap = jnp.abs(dual @ slack) + jnp.abs(dual @ (model.g - slack))
    drift = jnp.abs(lagrangian @ x) / (worth + (sizes.curvature + sizes.allowance) @ size)
    return jnp.maximum(gap / worth, drift)


@jax.jit
def relative_residual(
    problem: Problem, start: Scale, x: Unknowns, dual: Packed, slack: Packed
) -> tuple[Scalar, Scalar]:
    """The objective and the residual, which is infinite if anything is not finite.

    `dual` lies in the dual cone and `slack` in the cone, so ‖g − slack‖ bounds the violation with
    no eigendecomposition. Each part is divided by derivatives of f or g at x, which scale with
    them. Large multipliers or a large x loosen the test only by an allowance for rounding.
    """
    model = problem.linearize(x)
    sizes, lagrangian = _sizes(problem, model, start, x, dual), model.gradient - model.pull(dual)
    infeasibility = _infeasibility(problem, model, start, x, slack, sizes)
    complementarity = _complementarity(model, x, dual, slack, lagrangian, sizes)
    residual = jnp.maximum(
        jnp.maximum(_stationarity(lagrangian, sizes), infeasibility), complementarity
    )
    finite = jnp.isfinite(model.f + jnp.sum(lagrangian) + jnp.sum(model.g) + residual)
    return model.f, jnp.where(finite, residual, jnp.inf)
