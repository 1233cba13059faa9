"""Units for the unknowns, the objective and each constraint, measured at a point.

Sensitivities come from a few products with fixed pseudo-random vectors, so no Jacobian is formed.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._base.numerics import (
    Packed,
    Unknowns,
    divide,
    epsilon,
    largest,
    power_of_two,
    probes,
)
from .._base.settings import Settings, by_precision
from .._jax.caches import traced_once
from .._model.problem import Model, Problem, Scale
from .._model.terms import PROBES, row_norms, second_order


class _Settings(Settings):
    passes: int = 4  # the units of x and of g depend on one another
    near_one: int = 2  # a unit within this many powers of two of one is left at one
    stretch: float = 1.7  # not a power of two, so that it meets other rounding errors
    noisy: float = 0.05  # a slope whose rounding errors are this share of it is zero
    far: float = 1e2  # data that lies more units away than this moves all the units
    close: float = 1e-2  # and so does data that all lies within this
    longest: float = 1e12  # the most that they move at once
    shortest: float = by_precision(1e-7, 1e-4)  # of the floor
    weak: float = 1e-3  # an unknown with less influence gets a longer unit
    unused: float = 1e-14  # unless it has none
    strengthened: float = 0.1  # the influence that it then has


def _rounded(unit: Array) -> Array:
    """A power of two, so that scaling is exact; and one for data that is well scaled already."""
    exponent = jnp.round(jnp.log2(unit))
    keep = jnp.isfinite(exponent) & (jnp.abs(exponent) > _Settings.of(unit.dtype).near_one)
    return power_of_two(jnp.where(keep, exponent, 0))


def shared_in_matrices(problem: Problem, vector: Unknowns) -> Unknowns:
    """One value, the largest, for all the entries of each symmetric unknown."""
    layout = problem.structure.unknowns
    parts = []
    for index, span in layout.slices.items():
        leaf = layout.leaves[index]
        stack = vector[span].reshape(leaf.members, -1)
        parts.append(jnp.repeat(jnp.max(stack, axis=1), leaf.cone.dimension))
    return jnp.concatenate(parts)


def slopes_of_g(problem: Problem, model: Model, unit: Unknowns) -> tuple[Packed, Packed]:
    """The size of each constraint's slope; and that of its terms over it, as rounding shows them.

    An equality that is zero but for rounding is not homogeneous; it must not be scaled up.
    """
    settings, equal, jvp = _Settings.of(problem.dtype), problem.cone.equal, model.jvp
    if equal.any() and problem.coefficients is not None:
        jvp = problem.as_written().linearize(jnp.zeros(problem.size, problem.dtype)).jvp
    slope = row_norms(jvp, unit)
    if not equal.any():
        return slope, jnp.ones_like(slope)
    errors = row_norms(lambda v: jvp(settings.stretch * v) - settings.stretch * jvp(v), unit)
    noisy = errors > settings.noisy * slope
    return slope, jnp.where(equal & noisy, 1 / epsilon(problem.dtype), jnp.ones_like(slope))


def constraint_change(
    problem: Problem, model: Model, x: Unknowns, unit: Unknowns
) -> tuple[Packed, Packed]:
    """The first- and second-order change of each entry of g over one unit of x."""
    slope = jnp.multiply(*slopes_of_g(problem, model, unit))
    if problem.structure.affine:
        return slope, jnp.zeros_like(slope)
    curvature = row_norms(lambda v: second_order(problem, x, v) / 2, unit)
    return slope, jnp.nan_to_num(curvature, posinf=0)


def _length(problem: Problem, size: Array, g: Packed, change: tuple, to_minimum: Array) -> Array:
    """The factor by which the data says that all the units of x are off."""
    cone, (slope, second_order_change), settings = problem.cone, change, _Settings.of(g.dtype)

    def distance(value: Packed) -> Array:
        return largest(
            divide(2 * value, slope + jnp.sqrt(slope**2 + 4 * second_order_change * value))
        )

    identity = cone.identity(g)
    mean = divide(cone.per_member(jnp.sum, identity * g), cone.per_member(jnp.sum, identity**2))
    violated = distance(jnp.where(cone.equal, jnp.abs(g), jnp.maximum(-mean, 0)))
    farthest = distance(jnp.abs(g))
    needed = jnp.maximum(
        violated, jnp.minimum(to_minimum, jnp.where(farthest > 0, farthest, jnp.inf))
    )
    everything = jnp.maximum(jnp.maximum(size, farthest), to_minimum)
    small = (everything > 0) & (everything < settings.close)
    grown, shrunk = jnp.minimum(needed, settings.longest), jnp.where(small, everything, 1)
    return jnp.where(needed > settings.far, grown, shrunk)


def _influence(
    problem: Problem, model: Model, x: Unknowns, units: Scale, curvature: Unknowns
) -> Unknowns:
    """How much f and g change over one unit of each unknown, given the `curvature` of f."""
    slopes = units.x * row_norms(model.vjp, 1 / units.g)
    slopes += divide(units.x * jnp.abs(model.gradient), units.f)

    def curvature_along(hessian: Callable, lengths: Unknowns) -> Unknowns:
        return jnp.nan_to_num(units.x * row_norms(hessian, lengths), posinf=0)

    # The product of a weak unknown and a strong one grows in proportion to the weak one's unit.
    # A product of two weak ones grows with its square.
    among_weak = units.x * (slopes < _Settings.of(x.dtype).weak)
    products = divide(curvature, units.f)
    squares = divide(curvature_along(problem.hessian(x, None), among_weak), units.f)
    if not problem.structure.affine:
        dual = probes(PROBES, problem.cone.dimension)[0] / units.g
        hessian = problem.hessian(x, dual, objective=False)
        products += curvature_along(hessian, units.x)
        squares += curvature_along(hessian, among_weak)
    return shared_in_matrices(problem, slopes + products + jnp.sqrt(squares))


def _refined(problem: Problem, model: Model, x: Unknowns, unit: Unknowns) -> tuple[Scale, Array]:
    """The units of f and g that go with these of x, and the factors by which those of x are off."""
    structure, cone, settings = problem.structure, problem.cone, _Settings.of(x.dtype)
    gradient = unit * jnp.abs(model.gradient)
    curvature = unit * row_norms(problem.hessian(x, None), unit)
    curvature = jnp.nan_to_num(curvature, posinf=0)
    f_unit = jnp.maximum(largest(gradient), largest(curvature))
    slope, second_order_change = constraint_change(problem, model, x, unit)
    # XLA would take seconds to fold the maximum of a million zeros.
    change = (
        cone.per_member(jnp.max, slope),
        second_order_change if structure.affine else cone.per_member(jnp.max, second_order_change),
    )
    g_unit = jnp.maximum(*change)
    room = cone.per_member(jnp.min, jnp.where(cone.identity(x) > 0, model.g, jnp.inf))
    idle = ~cone.equal & (room > settings.idle * g_unit)
    g_unit = jnp.where(idle if problem.may_idle is None else idle & problem.may_idle, room, g_unit)
    g_unit = _rounded(jnp.where(g_unit > 0, g_unit, cone.per_member(jnp.max, jnp.abs(model.g))))

    influence = _influence(problem, model, x, Scale(unit, f_unit, g_unit), curvature)
    weak = (influence < settings.weak) & (influence > settings.unused)
    to_minimum = divide(largest(gradient), largest(curvature)) * (structure.degree == 2)
    length = _length(problem, largest(x / unit), model.g, change, to_minimum)
    factor = jnp.where(jnp.any(weak), jnp.where(weak, settings.strengthened / influence, 1), length)
    return Scale(unit, _rounded(f_unit), g_unit), factor


@traced_once
def measure_scale(problem: Problem, x: Unknowns, floor: Unknowns, may_shrink: Array) -> Scale:
    """Units in which x, the first two derivatives of f and each constraint's are about one.

    An unknown's unit starts as its size, or `floor`. It grows if nothing depends much on the
    unknown, and all units move together if the data lies far from that length. Near a solution
    at the origin everything looks small, so only a start `may_shrink` them.
    """
    settings, model = _Settings.of(x.dtype), problem.linearize(x)
    least = jnp.where(may_shrink, settings.shortest, 1) * floor

    def refine(carry: tuple) -> tuple:
        passes, unit, _ = carry
        scale, factor = _refined(problem, model, x, unit)
        factor = jnp.where(may_shrink, factor, jnp.maximum(factor, 1))
        return passes + 1, _rounded(jnp.maximum(unit * factor, least)), scale

    def unsettled(carry: tuple) -> Array:
        passes, unit, scale = carry
        return (passes < settings.passes) & jnp.any(unit != scale.x)

    unit = _rounded(shared_in_matrices(problem, jnp.maximum(jnp.abs(x), floor)))
    blank = Scale(jnp.zeros_like(x), jnp.zeros_like(model.f), jnp.zeros_like(model.g))
    return jax.lax.while_loop(unsettled, refine, (jnp.int32(0), unit, blank))[2]


def unit_scale(problem: Problem) -> Scale:
    """The user's own units."""
    shapes = problem.size, (), problem.cone.dimension
    return Scale(*(jnp.ones(shape, problem.dtype) for shape in shapes))
