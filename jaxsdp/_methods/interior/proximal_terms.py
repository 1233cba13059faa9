"""The terms ½ Σ wⱼ(xⱼ − aⱼ)² and μ⟨D, S⟩ of the barrier function, which are set anew at each step.

The first is a proximal term about the iterate a. The second is linear damping, as in IPOPT (Wächter
and Biegler, 2006, section 3.7). Without it −μ log det S falls without limit as S grows, which
drives a bilinear problem to huge gains. With D the inverse of the diagonal of S, the two have the
gradient of −μ log det of the correlation matrix of S, which is bounded below and has no unit.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._base.numerics import Packed, Scalar, Unknowns, probes
from ..._model.problem import Model, Problem
from ..._model.terms import row_norms
from ..._scaling.at_a_point import shared_in_matrices
from .barrier_settings import BarrierSettings


class ProximalTerms(NamedTuple):
    center: Unknowns  # a
    weights: Unknowns  # w
    damping: Packed  # μD

    def cost(self, x: Unknowns, slack: Packed) -> Scalar:
        return self.damping @ slack + self.weights @ (x - self.center) ** 2 / 2


def held_by(problem: Problem, model: Model, constraints: np.ndarray) -> Array:
    """The unknowns that these entries of g depend on."""
    weights = constraints * probes(1, problem.cone.dimension)[0]
    return model.vjp(jnp.asarray(weights, problem.dtype)) != 0


def linear_unknowns(problem: Problem, x: Unknowns) -> Array:
    """Those that have no curvature in f or g, as far as this point shows."""
    sizes = problem.cone.dimension, problem.size
    dual, direction = (jnp.asarray(probes(1, size)[0], x.dtype) for size in sizes)
    return problem.hessian(x, dual)(direction) == 0


def may_grow(problem: Problem, model: Model, x: Unknowns) -> Array:
    """The unknowns that an affine constraint holds, or that enter only linearly."""
    held = held_by(problem, model, problem.cone.mask(lambda group: group.affine))
    return held | linear_unknowns(problem, x)


def objective_scale(problem: Problem, f: Scalar, gradient: Unknowns, x: Unknowns) -> Scalar:
    """min(|f|, |∇f|ᵀ|x|) plus a floor: the size of f, less any large constant in it."""
    unit = problem.relative.f if problem.relative else 1.0
    floor = BarrierSettings.of(x.dtype).floor / jnp.maximum(unit, 1)
    return jnp.minimum(jnp.abs(f), jnp.abs(gradient) @ jnp.abs(x)) + floor


def _inverse_diagonal(problem: Problem, model: Model, x: Unknowns, slack: Packed) -> Packed:
    """D, with the entries 1/(Sᵢᵢ + floor), so that the barrier still repels an Sᵢᵢ near zero.

    The floor is small only in the PSD blocks of a nonlinear g. Elsewhere damping jams the steps.
    """
    settings, cone = BarrierSettings.of(x.dtype), problem.cone
    floor = settings.ample
    if not problem.structure.affine:
        terms = jnp.abs(model.g) + row_norms(model.jvp, x)
        floor = jnp.where(cone.in_matrices, settings.vanishing * terms, floor)
    return jnp.where(cone.identity(x) > 0, cone.identity(x) / (slack + floor), 0)


def proximal_terms_at(
    problem: Problem,
    model: Model,
    point: tuple[Unknowns, Packed],
    growing: Array,
    t: Scalar,
    mu: Scalar,
) -> ProximalTerms:
    """While t > 0, the slacks and the unknowns that are `growing` are held back less."""
    (x, slack), settings = point, BarrierSettings.of(mu.dtype)
    while_relaxed = jnp.where(growing, settings.free_weight, settings.tight_weight)
    least = settings.least_weight * objective_scale(problem, model.f, model.gradient, x)
    squares = 1 + shared_in_matrices(problem, x**2)
    if problem.structure.affine and problem.structure.degree <= 2:
        # A soft direction may have far to take an unknown that is still near zero.
        least *= squares / jnp.max(squares)
    inside = jnp.maximum(settings.proximal_weight * mu, least)
    weights = jnp.where(t > 0, while_relaxed * mu, inside) / squares
    share = jnp.where(t > 0, settings.relaxed_damping, 1)
    return ProximalTerms(x, weights, mu * share * _inverse_diagonal(problem, model, x, slack))
