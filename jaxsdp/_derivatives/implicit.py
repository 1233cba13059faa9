"""The derivative of a solution: one rule around the loop, whichever solver ran.

Differentiating F(x, Z, θ) = 0 gives a linear system in the square Jacobian with Ξ_ββ = ½. The rule
applies to its own point, and the projection in F is differentiable, so every order follows.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from .._base.numerics import Packed, Scalar, Unknowns, join, parts
from .._base.settings import Settings
from .._jax.control import select
from .._jax.derivative_rule import with_derivative
from .._jax.errors import raise_if
from .._jax.jaxprs import of_some
from .._jax.traces import is_traced
from .._kkt.geometry import Joint
from .._linear.choice import Linear, as_arrays, stabilized_systems
from .._linear.costs import is_polish_cheap
from .._linear.least_norm import least_norm
from .._linear.stabilized import StabilizedSystem
from .._model.problem import Problem, Scale
from .._model.taylor import expansion, has_costly_objective, with_objective
from .._scaling.at_a_solution import solution_units
from .central_path import center, finished, kkt_map
from .checked import checked_inverse
from .error import CAUSES
from .linearization import Linearization
from .stratum import stratum_at

_MESSAGES = [
    f"jaxsdp: the solve succeeded, but the derivative of its solution cannot be trusted: {own}. "
    "With throw=False it is NaN. The derivative of the objective is not affected."
    for own in CAUSES
]


class Options(NamedTuple):
    linear: Linear
    most_error: float
    throw: bool


class Solved(NamedTuple):
    """A solution in the user's units, with what its own units are measured from, and μ."""

    x: Unknowns
    dual: Packed
    objective: Scalar
    natural: Scale
    start: Scale
    origin: Unknowns
    success: Array
    usable: Array
    smoothing: Scalar | None


def _in_own_units(problem: Problem, solved: Solved) -> Problem:
    natural = solved.natural
    problem = dataclasses.replace(problem, natural=natural, origin=solved.origin)
    barrier = 0.0 if solved.smoothing is None else solved.smoothing / natural.f
    point = (solved.x - solved.origin) / natural.x, solved.dual / natural.dual
    return problem.scaled(solution_units(problem, *point, solved.start, barrier))


class _Local(NamedTuple):
    """The point at which the derivative is taken, with its factored system."""

    point: Linearization
    barrier: ArrayLike  # μ
    system: StabilizedSystem


def _localize(problem: Problem, scale: Scale, linear: Linear, solved: Solved) -> _Local:
    """At the solution, or with smoothing at the point of the central path."""
    sigma, systems = Settings.of(problem.dtype).stabilizer, stabilized_systems(problem, linear)
    x, dual, barrier = (solved.x - solved.origin) / scale.x, solved.dual / scale.dual, None
    if solved.smoothing is not None:
        barrier = solved.smoothing / scale.f
        x, dual = center(problem, systems, (x, dual), barrier)
    elif problem.structure.linear and problem.blocks and not is_polish_cheap(problem):
        x, dual = finished(problem, systems, (x, dual))
    stratum = stratum_at(problem, x, dual, barrier)
    system = systems(problem, (x, dual), stratum.frame, stratum.slopes, sigma, sigma)
    point = Linearization(problem, x, dual, stratum)
    return _Local(point, 0.0 if barrier is None else barrier, system)


def _solve(
    local: _Local, solved: Solved, options: Options, transposed: bool, _: object, target: Joint
) -> Joint:
    """The derivative of a `success` is right, or else it raises or is NaN."""

    def solve(cutoff: Scalar, regular: ArrayLike, wanted: ArrayLike, symmetric: Joint) -> Joint:
        return least_norm(local.system, cutoff, solved.usable & wanted, symmetric, regular)

    if solved.smoothing is not None:
        plain = functools.partial(solve, local.point.stratum.cutoff, False, True)
        return local.point.inverse(plain, transposed, target)
    result, errors = checked_inverse(local.point, solve, transposed, target)
    refused = solved.success & (jnp.max(errors) > options.most_error)
    if options.throw:
        return raise_if(result, refused, jnp.argmax(errors), _MESSAGES)
    return jnp.where(refused, jnp.nan, result)


def _response(solve: Callable, F: Callable, point: tuple, drift: tuple) -> tuple:
    """The changes of x and Z that cancel a change `drift` of F."""

    def jacobian(direction: Joint) -> Joint:
        return join(*jax.jvp(F, point, parts(direction, len(point[0])))[1])

    forward, backward = (functools.partial(solve, flag) for flag in (False, True))
    change = jax.lax.custom_linear_solve(jacobian, -join(*drift), forward, backward)
    return parts(change, len(point[0]))


def _rule(
    options: Options, tree: Any, result: list, leaves: list, changes: list
) -> tuple[Unknowns, Packed, Scalar]:
    """The changes of x, Z and the objective, for changes of the problem's parameters."""
    given, solved = jax.lax.stop_gradient(jax.tree.unflatten(tree, leaves))
    stands_in = has_costly_objective(given) and solved.smoothing is None
    cheap = with_objective(given, expansion(given, solved.x)) if stands_in else given
    fixed = _in_own_units(as_arrays(cheap), solved)
    scale = fixed.scale
    assert scale is not None
    local = _localize(fixed, scale, options.linear, solved)
    frame, barrier = local.point.stratum.frame, local.barrier
    # These differences are zero, and carry the derivatives that the next order needs.
    x = local.point.x + (result[0] - solved.x) / scale.x
    dual = local.point.dual + (result[1] - solved.dual) / scale.dual

    def problem_with(*leaves: Array) -> Problem:
        parameters = jax.tree.unflatten(tree, leaves)[0].parameters
        return dataclasses.replace(
            fixed.as_written(), structure=given.structure, parameters=parameters
        )

    def conditions(*leaves: Array) -> tuple[tuple[Unknowns, Packed], Scalar]:
        """F and L."""
        problem = problem_with(*leaves)
        f, g = problem.evaluate(x)
        return kkt_map(problem, frame, barrier, x, dual), f - dual @ g

    moving = [index for index, change in enumerate(changes) if change is not None]
    values, tangents = ([own[index] for index in moving] for own in (leaves, changes))
    _, (drift, objective) = jax.jvp(of_some(conditions, leaves, moving), values, tangents)
    F = functools.partial(kkt_map, problem_with(*leaves), frame, barrier)
    solve = functools.partial(_solve, local, solved, options)
    dx, dz = _response(solve, F, (x, dual), drift)
    return dx * scale.x, dz * scale.dual, objective * scale.f


def attach_derivative(problem: Problem, options: Options, solved: Solved) -> tuple:
    """x, Z and the objective as differentiable functions of the problem's parameters.

    An instance that is not `usable` is cut off at both ends, so that no NaN gets out of it in
    either mode.
    """

    def only_if_usable(tree: tuple) -> tuple:
        def cut(leaf: Array) -> Array:
            if not is_traced(leaf) or not jnp.issubdtype(leaf.dtype, jnp.inexact):
                return leaf
            return select(solved.usable, leaf, jax.lax.stop_gradient(leaf))

        return jax.tree.map(cut, tree)

    problem = dataclasses.replace(problem, parameters=only_if_usable(problem.parameters))
    leaves, tree = jax.tree.flatten((problem, solved))
    rule = functools.partial(_rule, options, tree)
    values = solved.x, solved.dual, solved.objective
    return only_if_usable(tuple(with_derivative(rule, values, leaves)))
