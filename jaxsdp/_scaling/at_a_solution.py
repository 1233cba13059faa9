"""The units of a solution: those in which the terms of its KKT conditions are about one.

They follow the solution entry by entry, so a stiff plant or a probability of 1e-9 leaves the
linearised conditions as well conditioned as any scaling of their rows can.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from .._base.numerics import (
    Packed,
    Scalar,
    Unknowns,
    largest,
    power_of_two,
)
from .._base.settings import Settings, by_precision
from .._model.problem import Model, Problem, Scale
from .._model.terms import row_norms
from .at_a_point import constraint_change


class _Settings(Settings):
    cancelling: float = 1e2  # the most that the multipliers' forces count, over ∇f
    passes: int = 3  # of Ruiz's equilibration of ∇²L
    flat: float = by_precision(1e14, 1e6)  # curvature that needs a longer unit is rounding
    longest: float = 1e6  # the most that a unit grows because little depends on its unknown
    least_row: float = by_precision(1e-14, 1e-6)  # of the largest in a block: the rest is rounding
    alike: float = 8  # units this near the largest take it: a least norm is then the user's norm


def _flattened(problem: Problem, hessian: Callable, f: Scalar, longest: Unknowns) -> Unknowns:
    """The longest units over which ∇²L changes L by no more than `f`."""
    if problem.structure.linear:
        return longest

    def equilibrate(_: Array, unit: Unknowns) -> Unknowns:
        return jnp.fmin(jnp.sqrt(unit * f / row_norms(hessian, unit)), longest)

    return jax.lax.fori_loop(0, _Settings.of(f.dtype).passes, equilibrate, longest)


def _of_constraints(problem: Problem, model: Model, x: Unknowns, unit: Unknowns) -> Packed:
    cone, settings = problem.cone, _Settings.of(x.dtype)
    change = jnp.maximum(*constraint_change(problem, model, x, unit))
    terms = jnp.abs(model.g - model.jvp(x)) + change
    most = cone.per_member(jnp.max, terms)
    most = jnp.where(most > 0, most, 1)
    if problem.structure.separable:
        # A Hessian near a multiple of I must stay so, for the matrix-free preconditioner.
        return _evened(most)
    terms = jnp.where(terms > settings.least_row * most, terms, most)
    return cone.by_rows(_evened(jnp.where(settings.alike * terms > most, most, terms)))


def _evened(units: Array) -> Array:
    most = largest(units)
    near = _Settings.of(units.dtype).alike * units > most
    return power_of_two(jnp.log2(jnp.where(near, most, units)))


def solution_units(
    problem: Problem, x: Unknowns, dual: Packed, start: Scale, least: ArrayLike = 0.0
) -> Scale:
    """Relative to the natural ones, in which `problem` is. The unit of f is at least `least`.

    An unknown's size is a lower bound on its unit, and the forces on it give an upper one. Where
    both say little, as for one that is zero, its curvature decides, or its unit at the `start`.
    """
    settings, size = _Settings.of(x.dtype), jnp.abs(x)
    if problem.origin is not None:
        # An origin that has moved lies at the solution, or near it.
        size += jnp.minimum(jnp.minimum(start.x, 1), jnp.abs(problem.from_zero(0 * x)))
    model, hessian = problem.linearize(x), problem.hessian(x, dual)
    force = jnp.abs(model.gradient) + row_norms(model.vjp, dual)
    # With no interior, huge multipliers cancel one another, and say nothing of f.
    useful = jnp.minimum(
        largest(size * force), settings.cancelling * largest(size * model.gradient)
    )
    f = jnp.maximum(useful, largest(size * row_norms(hessian, size)))
    f = jnp.maximum(jnp.maximum(f, least), settings.floor * jnp.minimum(start.f, 1))
    usual = jnp.minimum(start.x, 1)
    unit = _flattened(problem, hessian, f, jnp.minimum(settings.flat * usual, f / force))
    is_curved = unit * row_norms(hessian, unit) > f / settings.alike
    unit = jnp.maximum(jnp.where(is_curved, unit, jnp.minimum(unit, usual)), size)
    g = _of_constraints(problem, model, x, unit)
    unit = jnp.minimum(1 / row_norms(model.vjp, 1 / g), settings.longest * unit)
    return Scale(_evened(_flattened(problem, hessian, f, unit)), power_of_two(jnp.log2(f)), g)
