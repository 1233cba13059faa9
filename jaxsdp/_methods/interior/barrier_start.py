"""Where the barrier method begins, and its first subproblem."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._base.numerics import Packed, Scalar, Unknowns, largest
from ..._cones.product import ProductCone
from ..._jax.control import when
from ..._model.problem import Model, Problem
from .barrier_settings import BarrierSettings
from .proximal_terms import held_by, linear_unknowns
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


def with_raised_bounds(problem: Problem, x: Unknowns, is_restart: Array) -> tuple[Unknowns, Scalar]:
    """With each bound on the objective, such as γ, raised for as long as that cuts the violation.

    A bound that is far too low has no slope to follow. If it moves, the violation that is left
    comes with it, to set the size of the relaxation; otherwise that size is one. A restart also
    raises the unknowns of a linear f that multiply others, as in γP ⪰ AᵀPA.
    """
    cone, settings, one = problem.cone, BarrierSettings.of(x.dtype), jnp.ones((), x.dtype)
    if problem.structure.affine or not cone.in_matrices.any():
        return x, one
    model = problem.linearize(x)
    is_bound = linear_unknowns(problem, x) | (is_restart & (problem.structure.degree == 1))
    uphill = jnp.where(is_bound, jnp.sign(model.gradient), 0)
    lengths = 10 ** jnp.arange(settings.decades, dtype=x.dtype) - 1

    def violation(length: Scalar) -> tuple[Scalar, Array]:
        """With the number of violated values, which depends on no unit."""
        frame = cone.decompose(problem.evaluate(x + length * uphill)[1])
        margins = jnp.where(cone.equal_values, jnp.abs(frame.values), -frame.values)
        worst = jnp.nan_to_num(largest(jnp.maximum(margins, 0) + frame.rounding()), nan=jnp.inf)
        return worst, jnp.sum((margins > -frame.rounding()) & ~cone.equal_values)

    def raised(_: tuple) -> tuple:
        violations, counts = jax.lax.map(violation, lengths)
        low = violations <= settings.relief * jnp.min(violations)
        best = jnp.argmin(jnp.where(low, counts, cone.dimension + 1))
        return x + lengths[best] * uphill, jnp.where(best > 0, jnp.minimum(violations[best], 1), 1)

    return when(jnp.any(uphill != 0) & ~jnp.isfinite(cone.log_det(model.g)), raised, (x, one))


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
    cone: ProductCone, x: Unknowns, model: Model, spare: Scalar, factor: Scalar, resumed: Array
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
    relaxation = jnp.where(lowest <= 0, spare - settings.relaxation * lowest, 0)
    margin = jnp.clip(lowest / 2, 0, settings.most_margin * factor)
    margin *= restoring & _may_collapse(cone, x, model)
    dual = frame.compose(jnp.where(cone.equal_values, 0, 1 / (values + relaxation - margin)))
    relaxation, margin = (
        cone.identity(g) * cone.per_member(jnp.max, part, "rank") for part in (relaxation, margin)
    )
    one = jnp.ones((), g.dtype)
    mu = jnp.maximum(largest(model.gradient * x), 1)
    mu *= jnp.where(resumed & ~restoring, settings.resumed_mu, one)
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
