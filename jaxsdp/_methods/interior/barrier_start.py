"""Where the barrier method begins, and its first subproblem."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._base.numerics import Packed, Scalar, Unknowns, largest
from ..._cones.product import ProductCone
from ..._model.problem import Model, Problem
from .barrier_settings import BarrierSettings
from .proximal_terms import held_by
from .schedule import Subproblem, equality_violation


def enlargeable(problem: Problem) -> np.ndarray:
    """The entries of the affine blocks, unless every constraint is affine."""
    blocks = problem.cone.mask(lambda group: group.affine) & problem.cone.in_matrices
    return blocks & (not problem.structure.affine)


def enlarged(problem: Problem, x: Unknowns, factor: Scalar) -> Unknowns:
    """With larger unknowns in the affine blocks, so that the terms without them weigh less."""
    cone, blocks = problem.cone, enlargeable(problem)
    if not blocks.any():
        return x
    large = jnp.where(held_by(problem, problem.linearize(x), blocks), factor * x, x)
    f, g = problem.evaluate(large)
    inside = cone.log_det(jnp.where(blocks, g, cone.identity(x)))
    return jnp.where(jnp.isfinite(f + jnp.sum(g) + inside), large, x)


def with_raised_objective(problem: Problem, x: Unknowns) -> Unknowns:
    """x + 10ᵏ sign ∇f, for the first k that cuts the violation nearly as much as any does.

    A bound such as the γ of γP ⪰ AᵀPA has too little slope to follow while it is far too low.
    """
    cone, settings = problem.cone, BarrierSettings.of(x.dtype)
    uphill = jnp.sign(problem.linearize(x).gradient)
    lengths = 10 ** jnp.arange(settings.decades, dtype=x.dtype) - 1

    def violation(length: Scalar) -> Scalar:
        frame = cone.decompose(problem.evaluate(x + length * uphill)[1])
        outside = jnp.where(cone.equal_values, frame.values, jnp.minimum(frame.values, 0))
        return jnp.nan_to_num(largest(outside), nan=jnp.inf)

    violations = jax.lax.map(violation, lengths)
    return x + lengths[jnp.argmax(violations <= settings.relief * jnp.min(violations))] * uphill


def _may_collapse(cone: ProductCone, x: Unknowns, model: Model) -> Array:
    """For each spectral value, whether its block would shrink to nearly zero with x.

    If g is not affine, that can be a local minimum of the violation, as P = 0 is for AᵀP + PA.
    """
    if cone.is_affine:
        return jnp.asarray(False)
    parts = model.g - model.jvp(x), model.g
    constant, whole = (cone.per_member(jnp.max, jnp.abs(own), target="rank") for own in parts)
    return 2 * constant <= whole


def first_subproblem(
    cone: ProductCone, x: Unknowns, model: Model, factor: Scalar
) -> tuple[Subproblem, Scalar, Packed]:
    """The subproblem for a start enlarged by `factor`, with its t and the central Z = μS⁻¹."""
    g, settings, frame = model.g, BarrierSettings.of(model.g.dtype), cone.decompose(model.g)
    # A feasible start is worth keeping however thin its margin, unless that has jammed before.
    inside = jnp.isfinite(cone.log_det(g)) & (factor == 1)
    floor = frame.rounding() * settings.thinnest + jnp.finfo(g.dtype).tiny ** settings.underflow
    values = jnp.where(inside, jnp.maximum(frame.values, floor), frame.values)
    margins = values - jnp.where(inside, 0, frame.rounding() + settings.doubt)
    lowest = cone.per_member(jnp.min, jnp.where(cone.equal_values, 1, margins), "rank", "rank")
    restoring = jnp.any(lowest <= 0)
    relaxation = jnp.where(lowest <= 0, 1 - settings.relaxation * lowest, 0)
    margin = jnp.clip(lowest / 2, 0, settings.most_margin * factor)
    margin *= restoring & _may_collapse(cone, x, model)
    dual = frame.compose(jnp.where(cone.equal_values, 0, 1 / (values + relaxation - margin)))
    relaxation, margin = (
        cone.identity(g) * cone.per_member(jnp.max, part, "rank") for part in (relaxation, margin)
    )
    one = jnp.ones((), g.dtype)
    mu = jnp.maximum(largest(model.gradient * x), 1)
    subproblem = Subproblem(
        mu=mu,
        rho=mu * relaxation @ dual,
        delta=settings.first_delta * one,
        relaxation=relaxation,
        margin=margin,
        estimate=jnp.zeros_like(dual),
        violation=equality_violation(cone, g),
        objective=model.f,
        steps=jnp.int32(0),
    )
    return subproblem, restoring.astype(g.dtype), mu * dual
