"""The evidence for `infeasible` and `unbounded`. The loop checks it, whichever method ran.

docs/statuses.md says how far each certificate reaches.
"""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._base.numerics import Packed, Scalar, Spectrum, Unknowns, epsilon, largest, norm
from .._base.settings import Settings, by_precision
from .._jax.control import when
from .._model.problem import Model, Problem, Scale
from .._model.terms import row_terms
from .._solution import Code, first_code


class _Settings(Settings):
    """Sizes are in the solver's units, unless they say otherwise."""

    far: float = by_precision(1e11, 1e6)  # an x this large has left every scale of the data
    fall: float = 10  # of f, so that a level ray is not taken for a falling one
    promising: float = by_precision(1e6, 1e3)  # a proof that reaches this far is worth testing
    exact: float = by_precision(1e-13, 1e-6)  # of its terms: a sum that is zero but for rounding
    usable: float = by_precision(1e-9, 3e-6)  # the same, for a proof on a face of the cone
    clear: float = by_precision(1e-12, 1e-4)  # of its terms: a smaller ⟨Z, g(0)⟩ may be rounding
    least_unit: float = 1e-5  # in the user's units: the solver's may only widen a proof
    straight: float = by_precision(1e-12, 1e-5)  # the angle by which a ray may leave the cone
    parabola: float = 10  # times the root of that angle: the slope that a curved cone may explain
    trimmed: float = by_precision(1e-8, 1e-4)  # of the largest entry of a direction
    local_radius: float = by_precision(1e5, 1e3)  # the ball for a linearisation, relative to x
    local_reach: float = 10  # and the least that any method's local claim must cover
    least_error: float = 1e-2  # keeps a direction of negligible size from passing


def has_diverged(x: Unknowns, change: Scalar) -> Array:
    """f has fallen past all bounds, or x has left them while f kept falling."""
    settings = _Settings.of(x.dtype)
    return (change < -(settings.far**2)) | ((largest(x) > settings.far) & (change < -settings.fall))


def is_locally_infeasible(model: Model, x: Unknowns, dual: Packed) -> Array:
    """⟨Z, g + g′d⟩ < 0 for every d within a radius, so the linearisation has no solution there."""
    settings = _Settings.of(x.dtype)
    error = norm(model.vjp(dual)) + settings.least_error
    return -(dual @ model.g) > settings.local_radius * (1 + largest(x)) * error


def may_be_ray(change: Scalar) -> Array:
    """Whether a move that changed f by this much is worth the test of `has_ray`."""
    return -change > _Settings.of(change.dtype).promising


def _margins(problem: Problem, model: Model, x: Unknowns, sizes: Unknowns) -> Spectrum:
    """The spectral values of g′x on the affine constraints, over its terms at an x of these sizes.

    Those of an equality count as negative.
    """
    cone = problem.cone
    most = cone.per_member(jnp.max, row_terms(model.jvp, sizes[None])[0])
    change = jnp.where(cone.mask(lambda group: group.affine) & (most > 0), model.jvp(x) / most, 0)
    values = cone.decompose(change).values
    return jnp.where(cone.equal_values, -jnp.abs(values), values)


def _leaves_cone(problem: Problem, model: Model, x: Unknowns) -> Scalar:
    """How far g′x is outside the cone, with each row of size ‖x‖∞."""
    return largest(jnp.minimum(_margins(problem, model, x / largest(x), jnp.ones_like(x)), 0))


def _bends(problem: Problem, x: Unknowns) -> Array:
    """Whether a quadratic f curves upward along x, if only as faintly as a beam in its first mode.

    The error of a true ray adds just its square to that, and a sum of squares rounds as little.
    """
    settings, hessian = _Settings.of(x.dtype), problem.hessian(jnp.zeros_like(x), None)
    (terms,), x = row_terms(hessian, jnp.ones_like(x)[None]), x / largest(x)
    rounding = settings.value_noise * epsilon(x.dtype)
    most = settings.straight**1.5 if problem.structure.convex else rounding
    return hessian(x) @ x > most * largest(terms) * (x @ x)


def _falls_along(problem: Problem, model: Model, x: Unknowns, margins: Spectrum) -> Array:
    """Whether the slope of f is more than a parabola gains inside a curved cone that x grazes.

    x² ≤ t has no ray along which εt − x falls, but it misses one by an angle of only ε². If no term
    of f rises at all, it does fall without limit along such a parabola.
    """
    settings, cone, terms = _Settings.of(x.dtype), problem.cone, model.gradient * x
    moves = cone.per_member(jnp.max, jnp.abs(margins), "rank", "rank") > 0
    curved = cone.mask(lambda group: group.cone.rank > 1, "rank") & moves
    angle = largest(jnp.where(curved, jnp.maximum(epsilon(x.dtype) - margins, 0), 0))
    steep = -jnp.sum(terms) > settings.parabola * jnp.sqrt(angle) * norm(model.gradient) * norm(x)
    return steep | (jnp.max(terms) <= -settings.straight * jnp.sum(terms))


def _is_ray(problem: Problem, x: Unknowns) -> Array:
    """Each row is measured against its own terms, or a chain of small steps could hide a bound."""
    settings, origin = _Settings.of(x.dtype), jnp.zeros_like(x)
    model, hessian = problem.linearize(origin), problem.hessian(origin, None)
    (terms,), curvature = row_terms(hessian, jnp.ones_like(x)[None]), hessian(x)
    relative_curvature = largest(jnp.where(curvature == 0, 0, curvature / terms))
    margins = _margins(problem, model, x, jnp.abs(x))
    angle = jnp.maximum(relative_curvature, largest(jnp.minimum(margins, 0)))
    # Large multipliers would turn that angle into a slope, and so would rounded data.
    least_slope = jnp.sqrt(angle + epsilon(x.dtype)) + problem.rounding(settings.data_noise)
    falls = model.gradient @ x < -least_slope * jnp.abs(model.gradient) @ jnp.abs(x)
    falls &= _falls_along(problem, model, x, margins)
    return falls & (angle <= settings.straight) & ~_bends(problem, x)


def has_ray(problem: Problem, directions: Array) -> Array:
    """For affine g and a convex quadratic f: f falls straight along some d, with g′d in the cone.

    Each is also tried without its smallest entries, which may belong to unknowns that stay bounded.
    """
    directions = directions / jnp.max(jnp.abs(directions), axis=1, keepdims=True)
    trimmed = jnp.where(jnp.abs(directions) < _Settings.of(directions.dtype).trimmed, 0, directions)
    test = jax.vmap(functools.partial(_is_ray, problem))
    return jnp.any(test(jnp.concatenate([directions, trimmed])))


def _is_blocked(problem: Problem, x: Unknowns) -> Array:
    """Whether an affine constraint, however far, stops iterates that have diverged to x."""
    error = _leaves_cone(problem, problem.linearize(x), x)
    return error > _Settings.of(x.dtype).straight ** 0.5


def may_be_farkas_proof(problem: Problem, start: Scale, dual: Packed) -> Array:
    """A cheap test that `farkas_error` starts with."""
    settings, model = _Settings.of(dual.dtype), problem.linearize(jnp.zeros_like(start.x))
    return -(dual @ model.g) > settings.promising * (jnp.abs(model.vjp(dual)) @ start.x)


def farkas_error(problem: Problem, start: Scale, dual: Packed) -> Scalar:
    """How far Z in the dual cone is from a proof that ⟨Z, g⟩ < 0 for all x. Infinite if very far.

    For affine g that needs ⟨Z, g(0)⟩ < 0 and g′*Z = 0. Each entry of g′*Z is measured against its
    own terms or, if that gives less, by the share of ⟨Z, g(0)⟩ that it could undo over a unit of x.
    """
    settings, origin = _Settings.of(dual.dtype), jnp.zeros_like(start.x)
    none = jnp.full((), jnp.inf, dual.dtype)
    if not problem.structure.affine:
        return none

    def measured(_: Scalar) -> Scalar:
        model = problem.linearize(origin)
        constants = model.g - model.jvp(problem.from_zero(origin))
        clear = max(settings.clear, settings.data_noise * problem.structure.data_epsilon)
        margin = -(dual @ model.g) - clear * (jnp.abs(dual) @ jnp.abs(constants))
        unit = jnp.maximum(start.x, settings.least_unit / problem.units.x)
        sizes = jnp.maximum(row_terms(model.vjp, dual[None])[0], margin / unit)
        return jnp.where(margin > 0, largest(model.vjp(dual) / sizes), none)

    return when(may_be_farkas_proof(problem, start, dual), measured, none)


def is_usable_proof(error: Scalar) -> Array:
    """Whether a `farkas_error` will do once no method can lower it, or find a feasible point."""
    return error <= _Settings.of(error.dtype).usable


def _is_local_proof(problem: Problem, start: Scale, x: Unknowns, dual: Packed) -> Array:
    """⟨Z, g + g′d⟩ < 0 for every d up to a multiple of the size of x."""
    model, reach = problem.linearize(x), _Settings.of(x.dtype).local_reach * (jnp.abs(x) + start.x)
    return -(dual @ model.g) > jnp.abs(model.vjp(dual)) @ reach


def checked(
    problem: Problem, start: Scale, claim: Array, point: tuple[Unknowns, Packed, Array]
) -> tuple[Array, Scalar]:
    """A method's reason for stopping, held against x, Z and whether x is feasible.

    `unbounded` needs a feasible point. On affine constraints the multiplier alone decides
    `infeasible`, and a method goes on until its claim is proved. On others that claim is local,
    and needs such a proof for their linearisation. The `farkas_error` comes with the reason.
    """
    (x, dual, feasible), no = point, jnp.asarray(False)
    infeasible, error = claim == Code.infeasible, farkas_error(problem, start, dual)
    unfounded = (claim == Code.unbounded) & ~feasible
    if not problem.structure.convex and any(group.affine for group in problem.cone.groups):
        blocked = when(claim == Code.unbounded, lambda _: _is_blocked(problem, x), no)
        claim = first_code((blocked, Code.stalled), otherwise=claim)
    if not problem.structure.affine:
        unfounded |= infeasible & (feasible | ~_is_local_proof(problem, start, x, dual))
        return first_code((unfounded, Code.stalled), otherwise=claim), error
    if problem.structure.degree == 2:
        size = largest(x / jnp.minimum(start.x, 1))
        diverged = (claim == Code.unbounded) & (size > _Settings.of(x.dtype).far)
        unfounded |= when(diverged, lambda _: _bends(problem, x), no)
    proved = (error <= _Settings.of(x.dtype).exact) & (claim != Code.success)
    reason = first_code(
        (proved, Code.infeasible), (infeasible | unfounded, Code.running), otherwise=claim
    )
    return reason, error
