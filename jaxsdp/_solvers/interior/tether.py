"""What keeps a step of the barrier method near its iterate. It is measured anew at each one.

The logarithm rewards every slack for growing, so alone it drives a bilinear problem to huge gains
and to ill-conditioned valleys. The term μ⟨D, S⟩ takes that reward away. With D the inverse of the
diagonal of S, the two have the gradient of −μ log det of the correlation matrix of S, which is
bounded below and depends on no unit.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._base.numerics import Packed, Scalar, Unknowns, probes, root_mean_square
from ..._model.problem import Model, Problem
from ..._model.units import PROBES, shared_in_matrices
from .barrier_settings import BarrierSettings


class Leash(NamedTuple):
    """What is known of each unknown from the start."""

    loose: Array  # an affine constraint holds it, or it enters only linearly
    grain: Unknowns  # the size below which it is anchored no tighter


class Tether(NamedTuple):
    anchor: Unknowns  # a
    stiffness: Unknowns  # w
    damping: Packed  # μD

    def cost(self, x: Unknowns, slack: Packed) -> Scalar:
        return self.damping @ slack + self.stiffness @ (x - self.anchor) ** 2 / 2


def held_by(problem: Problem, model: Model, constraints: np.ndarray) -> Array:
    """The unknowns that these entries of g depend on."""
    weights = constraints * probes(1, problem.cone.dimension)[0]
    return model.pull(jnp.asarray(weights, problem.dtype)) != 0


def linear_unknowns(problem: Problem, x: Unknowns) -> Array:
    """Those that have no curvature in f or g, as far as this point shows."""
    sizes = problem.cone.dimension, problem.size
    dual, direction = (jnp.asarray(probes(1, size)[0], x.dtype) for size in sizes)
    return problem.hessian(x, dual)(direction) == 0


def first_leash(problem: Problem, model: Model, x: Unknowns, bold: Array) -> Leash:
    """The entries of a large matrix share a unit, but its small ones must move less."""
    linear = linear_unknowns(problem, x)
    held = held_by(problem, model, problem.cone.mask(lambda group: group.affine))
    unit = problem.relative.x if problem.relative else jnp.ones_like(x)
    size = shared_in_matrices(problem, jnp.abs(x * unit))
    return Leash(held | linear, jnp.where(bold, 1, 1 / jnp.clip(size, 1, jnp.maximum(unit, 1))))


def worth_of(problem: Problem, f: Scalar, gradient: Unknowns, x: Unknowns) -> Scalar:
    """What a change of f is measured against. Its terms cap that, so a constant in f is ignored."""
    unit = problem.relative.f if problem.relative else 1.0
    floor = BarrierSettings.of(x.dtype).least_worth / jnp.maximum(unit, 1)
    return jnp.minimum(jnp.abs(f), jnp.abs(gradient) @ jnp.abs(x)) + floor


def _inverse_diagonal(problem: Problem, model: Model, x: Unknowns, slack: Packed) -> Packed:
    """A floor leaves the barrier its push on an entry that vanishes, and on any other cone.

    An affine g has no valleys, and there a diagonal that may not grow jams the steps.
    """
    settings, cone = BarrierSettings.of(x.dtype), problem.cone
    floor = settings.ample
    if not problem.structure.affine:
        changes = jax.vmap(model.push)(probes(PROBES, len(x)) * x)
        terms = jnp.abs(model.g) + root_mean_square(changes)
        floor = jnp.where(cone.in_matrices, settings.vanishing * terms, floor)
    return jnp.where(cone.identity(x) > 0, cone.identity(x) / (slack + floor), 0)


def tether_at(
    problem: Problem,
    model: Model,
    point: tuple[Unknowns, Packed],
    leash: Leash,
    t: Scalar,
    mu: Scalar,
) -> Tether:
    """While t > 0, the slacks and the loose unknowns may grow."""
    (x, slack), settings = point, BarrierSettings.of(mu.dtype)
    while_relaxed = jnp.where(leash.loose, settings.loose_stiffness, settings.tight_stiffness)
    least = settings.least_stiffness * worth_of(problem, model.f, model.gradient, x)
    stiffness = jnp.where(t > 0, while_relaxed * mu, jnp.maximum(settings.stiffness * mu, least))
    stiffness /= leash.grain**2 + shared_in_matrices(problem, x**2)
    share = jnp.where(t > 0, settings.relaxed_damping, 1)
    return Tether(x, stiffness, mu * share * _inverse_diagonal(problem, model, x, slack))
