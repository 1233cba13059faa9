"""The relative KKT residual, on the user's own problem: the one judge of `success`."""

import jax
import jax.numpy as jnp

from .._base.numerics import (
    Packed,
    Scalar,
    Unknowns,
    by_precision,
    default_tolerance,
    largest,
    probes,
    root_mean_square,
)
from .._model.problem import Problem, Scale

# Where the derivatives vanish at a solution, the units of the start, times this, stand in.
_FLOOR = 1e-3


def _finite_size(rows: jax.Array) -> jax.Array:
    return jnp.nan_to_num(root_mean_square(rows), posinf=0)


@jax.jit
def relative_residual(
    problem: Problem, start: Scale, x: Unknowns, dual: Packed, slack: Packed
) -> tuple[Scalar, Scalar]:
    """The objective and the residual, which is infinite if anything is not finite.

    `dual` lies in the dual cone and `slack` in the cone, so ‖g − slack‖ bounds the violation with
    no eigendecomposition. Each part is divided by derivatives of f or g at x, which scale with
    them. Large multipliers or a large x loosen the test only by an allowance for rounding.
    """
    cone, model = problem.cone, problem.linearize(x)
    rounding = by_precision(x.dtype, 1e-4, 5e-2)
    size = jnp.abs(x)
    length = jnp.maximum(jnp.minimum(jnp.maximum(start.x, size), 1), rounding * size)
    directions = probes(2, problem.size) * length

    gradient = jnp.abs(model.gradient)
    curvature = _finite_size(jax.vmap(problem.hessian(x, None))(directions))
    slope = jnp.minimum(largest(gradient), largest(gradient * start.x) / start.x)
    floor = _FLOOR * jnp.minimum(start.f / start.x, 1)
    force = slope + curvature + rounding * largest(curvature * start.x) / start.x + floor
    terms = root_mean_square(jax.vmap(model.pull)(dual * probes(2, cone.dimension)))
    allowance = jnp.minimum(rounding * terms, by_precision(x.dtype, 1e3, 1e1) * force)
    lagrangian = model.gradient - model.pull(dual)
    # The allowance forgives errors of the size of rounding, and leaves large ones their size.
    excess = jnp.abs(lagrangian) - default_tolerance(x.dtype) * allowance
    stationarity = jnp.max(jnp.maximum(jnp.abs(lagrangian) / (force + allowance), excess / force))

    changes = jax.vmap(model.push)(jnp.concatenate([x[None], directions]))
    change = cone.per_member(jnp.max, _finite_size(changes[1:]))
    parts = jnp.stack([model.g, changes[0], model.g - changes[0]])
    value, variable, constant = jnp.sqrt(jax.vmap(lambda v: cone.per_member(jnp.sum, v**2))(parts))
    # One steep entry must not excuse a violation as large as the constraint's constant term.
    capped = jnp.clip(value + variable, rounding * change, change)
    change = jnp.where(constant > _FLOOR * variable, capped, change)
    reach = change + rounding * value + _FLOOR * jnp.minimum(start.g, 1)
    infeasibility = largest(jnp.sqrt(cone.per_member(jnp.sum, ((model.g - slack) / reach) ** 2)))

    # Each of these three sums is a first-order estimate of an error in the objective.
    worth = jnp.minimum(jnp.abs(model.f), gradient @ size) + largest(force * length)
    gap = jnp.abs(dual @ slack) + jnp.abs(dual @ (model.g - slack))
    drift = jnp.abs(lagrangian @ x) / (worth + (curvature + allowance) @ size)
    complementarity = jnp.maximum(gap / worth, drift)

    residual = jnp.maximum(jnp.maximum(stationarity, infeasibility), complementarity)
    finite = jnp.isfinite(model.f + jnp.sum(lagrangian) + jnp.sum(model.g) + residual)
    return model.f, jnp.where(finite, residual, jnp.inf)
