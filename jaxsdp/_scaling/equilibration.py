"""The natural units of a problem, from its coefficients alone.

They are those that bring the nonzero coefficients nearest to one, by least squares on their
logarithms (Curtis and Reid, 1972). Changing the unit of an unknown, of a row or of f shifts the
solution by just as much, so the balanced problem is the same whatever units it was written in.
A block's rows scale as in DMD, which keeps its cone. A g that is not affine has the coefficients of
its linearisation at the start.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from .._base.numerics import (
    Packed,
    Unknowns,
    divide,
    epsilon,
    largest,
    power_of_two,
    take,
)
from .._base.settings import Settings
from .._jax.caches import traced_once
from .._jax.control import when
from .._linear.conjugate_gradients import conjugate_gradients
from .._linear.matrices import sparse_hessian, unscaled_hessian
from .._model.problem import Problem, Scale
from .._model.terms import row_terms
from .at_a_point import shared_in_matrices, slopes_of_g, unit_scale
from .entries import entries_of
from .origin import View, base_point, idle_entries


class _Settings(Settings):
    """Sizes are logarithms to base two."""

    most_entries: float = 4e6  # of g′ and ∇²f, which are formed
    balanced: float = 4  # coefficients this near to one are left alone
    alike: float = 8  # those of a linearisation say less, and need only be this near one another
    cancelled: float = 64  # not a logarithm: a constant within this many epsilons of g′x is zero
    active: float = 1e-3  # not a logarithm: a constant below this share of the view is zero
    passes: int = 6  # of reweighting
    negligible: float = 2  # one below −this pulls no harder: it may be rounding, or a margin
    ridge: float = 1e-3  # leaves at one the units that no coefficient decides
    ordinary: float = 4  # not a logarithm: the largest entry of a start that suits the units
    accuracy: float = 1e-3
    iterations: int = 200


_SETTINGS = _Settings()


class _Coefficients(NamedTuple):
    jacobian: Array  # of the indirect constraints, as their `Entries` arrange it
    direct: Array  # the slope of each direct constraint in its own unknown, which is one
    constant: Array  # g(0)
    gradient: Array  # of a polynomial f at zero
    curvature: Array  # the diagonal of its Hessian


class _Exponents(NamedTuple):
    x: Array
    f: Array
    rows: Array  # of the diagonal entries of g


def _of_unknowns(problem: Problem, jacobian: Array, counted: Array) -> Unknowns:
    """The largest coefficient of each unknown in the `counted` constraints."""
    structure = problem.structure
    direct = structure.over_columns(take(counted, structure.direct_rows))
    entries = entries_of(problem)
    return jnp.maximum(entries.largest_by_unknown(jacobian * entries.of_rows(counted)), direct)


def _of_entries(problem: Problem, jacobian: Array, constant: Packed) -> Packed:
    """The largest coefficient of each entry of g."""
    ones = jnp.ones(len(problem.structure.direct_rows), constant.dtype)
    indirect = entries_of(problem).largest_by_row(jacobian)
    return jnp.maximum(problem.structure.over_rows(ones, indirect), constant)


def _linearization(problem: Problem, start: Unknowns) -> tuple[Array, Array]:
    """The sizes of the entries of g′ on the indirect constraints, and those of g − g′x."""
    x, structure = base_point(problem, start), problem.structure
    model, entries = problem.linearize(x), entries_of(problem)
    jacobian = jnp.abs(entries.values(model))
    if model.absent is not None:
        jacobian = jnp.where(entries.of_rows(model.absent), 0, jacobian)
    if structure.affine:
        return jacobian, jnp.abs(model.g)
    constant, size = jnp.abs(model.g - model.jvp(x)), jnp.abs(x)
    terms = structure.over_rows(
        take(size, structure.direct_columns), entries.product(jacobian, size)
    )
    noise = _SETTINGS.cancelled * epsilon(x.dtype) * terms
    return jacobian, jnp.where(constant > noise, constant, 0)


def _polynomial(problem: Problem) -> tuple[Unknowns, Unknowns]:
    """The sizes of the linear and the square coefficients of f, if it has no others."""
    zero, degree = jnp.zeros(problem.size, problem.dtype), problem.structure.degree
    gradient = problem.linearize(zero).gradient if degree <= 2 else zero
    if degree != 2:
        return jnp.abs(gradient), zero
    hessian = sparse_hessian(problem, problem.unscaled().hessian(zero, None))
    return jnp.abs(gradient), jnp.abs((hessian or unscaled_hessian(problem, zero)).diagonal())


def _is_near_one(problem: Problem, jacobian: Array, constant: Array) -> Array:
    """Whether the largest coefficient is, for each unknown, each entry of g, and g(0)."""
    # A constraint with no constant, such as X ⪰ 0, suits every unit of its unknowns alike.
    limit, counted = 2**_SETTINGS.balanced, jnp.sign(problem.cone.per_member(jnp.max, constant))
    telling = shared_in_matrices(problem, _of_unknowns(problem, jacobian, counted))
    if any(group.cone.rank > 1 and not group.direct for group in problem.cone.groups):
        # But two diagonal entries whose sizes are known bound the entry between them.
        entries, direct = entries_of(problem), take(telling, problem.structure.direct_columns)
        known = entries.largest_by_row(jacobian * entries.of_unknowns(limit * telling >= 1))
        bounded = problem.cone.by_rows(problem.structure.over_rows(direct, known)) * limit >= 1
        telling = jnp.maximum(
            telling,
            _of_unknowns(problem, jacobian, bounded & problem.cone.in_matrices) * (telling > 0),
        )
    of_unknowns = _of_unknowns(problem, jacobian, jnp.ones_like(constant))
    others = _of_entries(problem, jacobian, constant), largest(constant)[None]
    sizes = jnp.concatenate([of_unknowns, telling, *others])
    return ~jnp.any((sizes > 0) & ((sizes > limit) | (sizes < 1 / limit)))


def _has_tiny_minimum(problem: Problem, constant: Packed) -> Array:
    """Where g has no constant, only the minimum of a quadratic f tells the size of x."""
    zero = jnp.zeros(problem.size, problem.dtype)
    slope = largest(problem.linearize(zero).gradient)
    curvature = largest(row_terms(problem.hessian(zero, None), jnp.ones_like(zero)[None]))
    least = _Settings.of(zero.dtype).small * curvature
    return (largest(constant) == 0) & (slope > 0) & (slope < least)


def _is_even(problem: Problem, jacobian: Array, constant: Array) -> Array:
    """Whether the unknowns, and the rows, that would share a measured unit are alike in size."""
    of_unknowns = _of_unknowns(problem, jacobian, jnp.ones_like(constant))
    of_rows = problem.cone.by_rows(_of_entries(problem, jacobian, constant))
    sizes = of_unknowns, of_rows
    shared = shared_in_matrices(problem, of_unknowns), problem.cone.per_member(jnp.max, of_rows)
    shares = divide(jnp.concatenate(sizes), jnp.concatenate(shared))
    return ~jnp.any((shares > 0) & (jnp.log2(shares) < -_SETTINGS.alike))


def _shifts(problem: Problem, exponents: _Exponents) -> _Coefficients:
    """What these units add to the logarithm of each coefficient."""
    (x, f, rows), structure = exponents, problem.structure
    g = jnp.add(*problem.cone.rows(rows)) / 2
    direct = take(x, structure.direct_columns) - take(g, structure.direct_rows)
    indirect = entries_of(problem).of_unknowns(x) - entries_of(problem).of_rows(g)
    return _Coefficients(indirect, direct, -g, x - f, 2 * x - f)


def _fit(problem: Problem, coefficients: _Coefficients) -> _Exponents:
    """Minimises Huber's loss below zero and the square above it, by reweighted least squares."""
    present = jax.tree.map(lambda size: (size > 0) & jnp.isfinite(size), coefficients)
    logs = jax.tree.map(
        lambda size, there: jnp.where(there, jnp.log2(size), 0), coefficients, present
    )
    sizes = problem.size, (), len(problem.cone.equal_values)
    zero, unravel = ravel_pytree(_Exponents(*(jnp.zeros(size, problem.dtype) for size in sizes)))
    ridge = _SETTINGS.ridge * (jnp.arange(len(zero)) < problem.size)

    def shifts(vector: Array) -> _Coefficients:
        return _shifts(problem, unravel(vector))

    def weighted_sums(weights: _Coefficients, values: _Coefficients) -> Array:
        return jax.linear_transpose(shifts, zero)(jax.tree.map(jnp.multiply, weights, values))[0]

    def improve(index: Array, vector: Array) -> Array:
        errors = jax.tree.map(jnp.add, logs, shifts(vector))
        limit = _SETTINGS.negligible

        def weight(error: Array, there: Array) -> Array:
            return there * jnp.where(index > 0, limit / jnp.maximum(-error, limit), 1)

        weights = jax.tree.map(weight, errors, present)
        counts = jnp.abs(weighted_sums(weights, jax.tree.map(jnp.ones_like, errors))) + 1
        change, _ = conjugate_gradients(
            lambda v: weighted_sums(weights, shifts(v)) + ridge * v,
            lambda r: r / counts,
            -weighted_sums(weights, errors) - ridge * vector,
            _SETTINGS.accuracy,
            _SETTINGS.iterations,
        )
        return vector + change

    return unravel(jax.lax.fori_loop(0, _SETTINGS.passes, improve, zero))


class ScalingCheck(NamedTuple):
    """The coefficients of g at the start, and whether they call for other units than `own`."""

    own: Scale
    unbalanced: Array
    sizes: tuple[Array, Array] | None  # None if they are too many to form


def can_fit(problem: Problem) -> bool:
    """Whether g′ and the Hessian of a quadratic f are small or sparse enough to be formed."""
    structure, sparsity = problem.structure, problem.sparsity
    rows = 0 if sparsity and sparsity.jacobian else len(structure.indirect_rows)
    rows += 0 if sparsity and sparsity.hessian else problem.size * (structure.degree == 2)
    return bool(problem.cone.groups) and problem.size * rows <= _SETTINGS.most_entries


def check_scaling(problem: Problem, start: Unknowns, view: View) -> ScalingCheck:
    own = unit_scale(problem)
    if not can_fit(problem):
        return ScalingCheck(own, jnp.asarray(False), None)
    sizes = _linearization(problem, start)
    is_balanced = _is_near_one if problem.structure.affine else _is_even
    unbalanced = view.is_moved | ~is_balanced(problem, *sizes)
    if problem.structure.affine and problem.structure.degree == 2:
        unbalanced |= _has_tiny_minimum(problem, sizes[1])
    return ScalingCheck(own, unbalanced, sizes)


def fitted_units(problem: Problem, start: Unknowns, found: ScalingCheck, view: View) -> Scale:
    """Powers of two. An idle constraint has no say, and takes its constant as its unit."""
    if found.sizes is None:
        return found.own
    (jacobian, constant), structure = found.sizes, problem.structure
    model = problem.linearize(base_point(problem, start))
    idle = idle_entries(problem, start, view)
    # At an origin that a solve has reached, the constants of the active rows are its errors.
    errors = view.is_moved * _SETTINGS.active * row_terms(model.jvp, view.size[None])[0]
    factors = jnp.where(idle, 0, slopes_of_g(problem, model, found.own.x)[1])
    of_g = (
        jacobian * entries_of(problem).of_rows(factors),
        take(factors, structure.direct_rows),
        jnp.where(constant > errors, constant * factors, 0),
    )
    x, f, rows = _fit(problem, _Coefficients(*of_g, *_polynomial(problem)))
    g = jnp.multiply(*problem.cone.rows(power_of_two(rows / 2)))
    room = power_of_two(jnp.log2(problem.cone.per_member(jnp.max, constant)))
    return Scale(power_of_two(x), power_of_two(f), jnp.where(idle, room, g))


@traced_once
def natural_units(problem: Problem, start: Unknowns, view: View) -> Scale:
    found = check_scaling(problem, start, view)
    return when(found.unbalanced, lambda _: fitted_units(problem, start, found, view), found.own)


def typical_point(written: Unknowns, x: Unknowns) -> Unknowns:
    """Where to measure f: the start x, with each entry brought to the size of its natural unit.

    An entry that was `written` as small is meant to be small, and is not raised.
    """
    least = jnp.minimum(jnp.abs(written), 1) / _SETTINGS.ordinary
    return jnp.sign(x) * jnp.clip(jnp.abs(x), least, _SETTINGS.ordinary)
