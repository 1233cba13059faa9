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


class ProximalMetric(NamedTuple):
    """What the proximal weight of each unknown depends on. It is fixed at the start of a run."""

    may_grow: Array  # an affine constraint holds it, or it enters only linearly
    least_size: Unknowns  # its weight is inversely proportional to least_size² + x²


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


def proximal_metric_at(
    problem: Problem, model: Model, x: Unknowns, is_restart: Array
) -> ProximalMetric:
    """The entries of a large matrix share a unit, but its small ones must move less."""
    linear = linear_unknowns(problem, x)
    held = held_by(problem, model, problem.cone.mask(lambda group: group.affine))
    unit = problem.relative.x if problem.relative else jnp.ones_like(x)
    size = shared_in_matrices(problem, jnp.abs(x * unit))
    return ProximalMetric(
        held | linear, jnp.where(is_restart, 1, 1 / jnp.clip(size, 1, jnp.maximum(unit, 1)))
    )


def objective_scale(problem: Problem, f: Scalar, gradient: Unknowns, x: Unknowns) -> Scalar:
    """min(|f|, |∇f|ᵀ|x|) plus a floor: the size of f, less any large constant in it."""
    unit = problem.relative.f if problem.relative else 1.0
    floor = BarrierSettings.of(x.dtype).least_f_scale / jnp.maximum(unit, 1)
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
    proximal_metric: ProximalMetric,
    t: Scalar,
    mu: Scalar,
) -> ProximalTerms:
    """While t > 0, the slacks and the unknowns that `may_grow` are held back less."""
    (x, slack), settings = point, BarrierSettings.of(mu.dtype)
    while_relaxed = jnp.where(proximal_metric.may_grow, settings.free_weight, settings.tight_weight)
    least = settings.least_weight * objective_scale(problem, model.f, model.gradient, x)
    weights = jnp.where(
        t > 0, while_relaxed * mu, jnp.maximum(settings.proximal_weight * mu, least)
    )
    weights /= proximal_metric.least_size**2 + shared_in_matrices(problem, x**2)
    share = jnp.where(t > 0, settings.relaxed_damping, 1)
    return ProximalTerms(x, weights, mu * share * _inverse_diagonal(problem, model, x, slack))
