"""Units for the unknowns, the objective and each constraint, measured at a point.

Sensitivities come from a few products with fixed pseudo-random vectors, so no Jacobian is formed.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._base.numerics import (
    Packed,
    Unknowns,
    by_precision,
    divide,
    epsilon,
    largest,
    probes,
    root_mean_square,
)
from .problem import Model, Problem, Scale

PROBES = 4
_PASSES = 4


def _rounded(unit: Array) -> Array:
    """A power of two, so that scaling is exact; and one for data that is well scaled already."""
    exponent = jnp.round(jnp.log2(unit))
    keep = jnp.isfinite(exponent) & (jnp.abs(exponent) > 2)
    return jnp.ldexp(jnp.ones_like(unit), jnp.where(keep, exponent, 0).astype(jnp.int32))


def shared_in_matrices(problem: Problem, vector: Unknowns) -> Unknowns:
    """One value, the largest, for all the entries of each symmetric unknown."""
    layout = problem.structure.unknowns
    parts = []
    for index, span in layout.slices.items():
        leaf = layout.leaves[index]
        stack = vector[span].reshape(leaf.members, -1)
        parts.append(jnp.repeat(jnp.max(stack, axis=1), leaf.cone.dimension))
    return jnp.concatenate(parts)


def constraint_change(
    problem: Problem, model: Model, x: Unknowns, directions: Array
) -> tuple[Packed, Packed]:
    """The first- and second-order change of each member of the cone over one unit of x."""
    cone = problem.cone
    changes = jax.vmap(model.push)(directions)
    slope = root_mean_square(changes)
    if cone.equal.any():
        # An equality that is zero but for rounding is not homogeneous; it must not be scaled up.
        noise = root_mean_square(jax.vmap(model.push)(1.7 * directions) - 1.7 * changes)
        slope = jnp.where(cone.equal & (noise > 0.05 * slope), slope / epsilon(x.dtype), slope)
    slope = cone.per_member(jnp.max, slope)
    if problem.structure.affine:
        return slope, jnp.zeros_like(slope)

    def second_order(direction: Unknowns) -> Packed:
        def first_order(point: Unknowns) -> Packed:
            return problem.linearize(point).push(direction)

        return jax.jvp(first_order, (x,), (direction,))[1] / 2

    bend = jnp.nan_to_num(root_mean_square(jax.vmap(second_order)(directions)), posinf=0)
    return slope, cone.per_member(jnp.max, bend)


def _length(problem: Problem, size: Array, g: Packed, change: tuple, to_minimum: Array) -> Array:
    """The factor by which the data says that all the units of x are off."""
    cone, (slope, bend) = problem.cone, change

    def distance(value: Packed) -> Array:
        return largest(divide(2 * value, slope + jnp.sqrt(slope**2 + 4 * bend * value)))

    identity = cone.identity(g)
    mean = divide(cone.per_member(jnp.sum, identity * g), cone.per_member(jnp.sum, identity**2))
    violated = distance(jnp.where(cone.equal, jnp.abs(g), jnp.maximum(-mean, 0)))
    farthest = distance(jnp.abs(g))
    needed = jnp.maximum(violated, jnp.minimum(to_minimum, jnp.where(farthest > 0, farthest, 1e30)))
    everything = jnp.maximum(jnp.maximum(size, farthest), to_minimum)
    small = (everything > 0) & (everything < 1e-2)
    return jnp.where(needed > 1e2, jnp.minimum(needed, 1e12), jnp.where(small, everything, 1))


@jax.jit
def measure_scale(problem: Problem, x: Unknowns, floor: Unknowns, may_shrink: Array) -> Scale:
    """Units in which x, the first two derivatives of f and each constraint's are about one.

    An unknown's unit starts as its size, or `floor`. It grows if nothing depends much on the
    unknown, and all units move together if the data lies far from that length. Near a solution
    at the origin everything looks small, so only a start `may_shrink` them.
    """
    structure, cone = problem.structure, problem.cone
    model = problem.linearize(x)
    objective_hessian = problem.hessian(x, None)
    least = jnp.where(may_shrink, by_precision(x.dtype, 1e-7, 1e-4), 1) * floor

    def refine(carry: tuple) -> tuple:
        passes, unit, _ = carry
        directions = probes(PROBES, problem.size) * unit
        gradient = unit * jnp.abs(model.gradient)
        curvature = unit * root_mean_square(jax.vmap(objective_hessian)(directions))
        curvature = jnp.nan_to_num(curvature, posinf=0)
        f_unit = jnp.maximum(largest(gradient), largest(curvature))
        change = constraint_change(problem, model, x, directions)
        g_unit = jnp.maximum(*change)
        g_unit = _rounded(jnp.where(g_unit > 0, g_unit, cone.per_member(jnp.max, jnp.abs(model.g))))

        duals = probes(PROBES, cone.dimension) / g_unit
        influence = unit * root_mean_square(jax.vmap(model.pull)(duals))
        bending = divide(curvature, f_unit)
        if not structure.affine:
            constraint_hessian = problem.hessian(x, duals[0], objective=False)
            bending += unit * root_mean_square(jax.vmap(constraint_hessian)(directions))
        influence = shared_in_matrices(
            problem, influence + divide(gradient, f_unit) + jnp.sqrt(bending)
        )
        weak = (influence < 1e-3) & (influence > 1e-14)
        to_minimum = divide(largest(gradient), largest(curvature)) * (structure.degree == 2)
        length = _length(problem, largest(x / unit), model.g, change, to_minimum)
        factor = jnp.where(jnp.any(weak), jnp.where(weak, 0.1 / influence, 1), length)
        factor = jnp.where(may_shrink, factor, jnp.maximum(factor, 1))
        better = _rounded(jnp.maximum(unit * factor, least))
        return passes + 1, better, Scale(unit, _rounded(f_unit), g_unit)

    def unsettled(carry: tuple) -> Array:
        passes, unit, scale = carry
        return (passes < _PASSES) & jnp.any(unit != scale.x)

    unit = _rounded(shared_in_matrices(problem, jnp.maximum(jnp.abs(x), floor)))
    blank = Scale(jnp.zeros_like(x), jnp.zeros_like(model.f), jnp.zeros_like(model.g))
    return jax.lax.while_loop(unsettled, refine, (jnp.int32(0), unit, blank))[2]


def unit_scale(problem: Problem) -> Scale:
    """The user's own units."""
    shapes = problem.size, (), problem.cone.dimension
    return Scale(*(jnp.ones(shape, problem.dtype) for shape in shapes))
