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

from .._base.control import when
from .._base.numerics import Unknowns, divide, epsilon, largest, power_of_two
from .._base.settings import Settings
from .._linear.conjugate_gradients import conjugate_gradients
from .._linear.dense import images
from .problem import Problem, Scale
from .units import shared_in_matrices, unit_scale


class _Settings(Settings):
    """Sizes are logarithms to base two."""

    most_entries: float = 4e6  # of g′ and ∇²f, which are formed
    balanced: float = 4  # coefficients this near to one are left alone
    alike: float = 8  # those of a linearisation say less, and need only be this near one another
    cancelled: float = 64  # not a logarithm: a constant within this many epsilons of g′x is zero
    passes: int = 6  # of reweighting
    negligible: float = 2  # one below −this pulls no harder: it may be rounding, or a margin
    ridge: float = 1e-3  # leaves at one the units that no coefficient decides
    ordinary: float = 4  # not a logarithm: the largest entry of a start that suits the units
    accuracy: float = 1e-3
    iterations: int = 200


_SETTINGS = _Settings()


class _Coefficients(NamedTuple):
    jacobian: Array  # one row for each unknown
    constant: Array  # g(0)
    gradient: Array  # of a polynomial f at zero
    curvature: Array  # the diagonal of its Hessian


class _Exponents(NamedTuple):
    x: Array
    f: Array
    rows: Array  # of the diagonal entries of g


def _linearization(problem: Problem, x: Unknowns) -> tuple[Array, Array]:
    """The sizes of the entries of g′, and of g − g′x."""
    # An entry at the level of rounding, as in a warm start, says nothing of its unit.
    x = jnp.where((jnp.abs(x) <= epsilon(x.dtype)) | problem.structure.affine, 0, x)
    model = problem.linearize(x)
    jacobian = images(model.push, problem.size, problem.dtype)
    if problem.structure.affine:
        return jnp.abs(jacobian), jnp.abs(model.g)
    constant, jacobian = jnp.abs(model.g - x @ jacobian), jnp.abs(jacobian)
    noise = _SETTINGS.cancelled * epsilon(x.dtype) * (jnp.abs(x) @ jacobian)
    return jacobian, jnp.where(constant > noise, constant, 0)


def _polynomial(problem: Problem) -> tuple[Unknowns, Unknowns]:
    """The sizes of the linear and the square coefficients of f, if it has no others."""
    zero, degree = jnp.zeros(problem.size, problem.dtype), problem.structure.degree
    gradient = problem.linearize(zero).gradient if degree <= 2 else zero
    curvature = zero
    if degree == 2:
        curvature = jnp.diagonal(images(problem.hessian(zero, None), problem.size, problem.dtype))
    return jnp.abs(gradient), jnp.abs(curvature)


def _is_near_one(problem: Problem, jacobian: Array, constant: Array) -> Array:
    """Whether the largest coefficient is, for each unknown, each entry of g, and g(0)."""
    # A constraint with no constant, such as X ⪰ 0, suits every unit of its unknowns alike.
    telling = jacobian * (problem.cone.per_member(jnp.max, constant) > 0)
    of_unknowns = jnp.max(jacobian, 1), shared_in_matrices(problem, jnp.max(telling, 1))
    of_entries = jnp.maximum(jnp.max(jacobian, 0), constant)
    sizes = jnp.concatenate([*of_unknowns, of_entries, largest(constant)[None]])
    return ~jnp.any((sizes > 0) & (jnp.abs(jnp.log2(sizes)) > _SETTINGS.balanced))


def _is_even(problem: Problem, jacobian: Array, constant: Array) -> Array:
    """Whether the unknowns, and the rows, that would share a measured unit are alike in size."""
    of_unknowns = jnp.max(jacobian, 1)
    of_rows = problem.cone.by_rows(jnp.maximum(jnp.max(jacobian, 0), constant))
    sizes = of_unknowns, of_rows
    shared = shared_in_matrices(problem, of_unknowns), problem.cone.per_member(jnp.max, of_rows)
    shares = divide(jnp.concatenate(sizes), jnp.concatenate(shared))
    return ~jnp.any((shares > 0) & (jnp.log2(shares) < -_SETTINGS.alike))


def _shifts(problem: Problem, exponents: _Exponents) -> _Coefficients:
    """What these units add to the logarithm of each coefficient."""
    x, f, rows = exponents
    g = jnp.add(*problem.cone.rows(rows)) / 2
    return _Coefficients(x[:, None] - g, -g, x - f, 2 * x - f)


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


@jax.jit
def natural_units(problem: Problem, start: Unknowns) -> tuple[Scale, Array]:
    """Powers of two, and whether they differ from the user's units."""
    own, entries = unit_scale(problem), problem.size * (problem.size + problem.cone.dimension)
    if not problem.cone.groups or entries > _SETTINGS.most_entries:
        return own, jnp.asarray(False)
    jacobian, constant = _linearization(problem, start)

    def fitted(_: Scale) -> Scale:
        x, f, rows = _fit(problem, _Coefficients(jacobian, constant, *_polynomial(problem)))
        g = jnp.multiply(*problem.cone.rows(power_of_two(rows / 2)))
        return Scale(power_of_two(x), power_of_two(f), g)

    is_balanced = _is_near_one if problem.structure.affine else _is_even
    unbalanced = ~is_balanced(problem, jacobian, constant)
    return when(unbalanced, fitted, own), unbalanced


def typical_point(written: Unknowns, x: Unknowns) -> Unknowns:
    """Where to measure f: the start x, with each entry brought to the size of its natural unit.

    An entry that was `written` as small is meant to be small, and is not raised.
    """
    least = jnp.minimum(jnp.abs(written), 1) / _SETTINGS.ordinary
    return jnp.sign(x) * jnp.clip(jnp.abs(x), least, _SETTINGS.ordinary)
