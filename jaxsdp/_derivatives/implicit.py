"""The derivative of a solution: one rule around the loop, whichever solver ran.

Differentiating F(x, Z, θ) = 0 gives a linear system in the square Jacobian with Ξ_ββ = ½. The rule
applies to its own point, and the projection in F is differentiable, so every order follows.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.core
import jax.numpy as jnp
from jaxtyping import Array

from .._base.control import select, when
from .._base.numerics import Packed, Scalar, Unknowns, by_precision, default_tolerance, norm
from .._kkt.geometry import Differential, Joint, pair_from_dual
from .._linear.choice import Linear, newton_backend
from .._linear.dense import images
from .._linear.least_squares import least_squares
from .._linear.stabilized import StabilizedSystem
from .._model.problem import Problem, Structure
from .._model.units import measure_scale
from .central_path import center, kkt_map
from .primitive import with_derivative

_REFINEMENTS = 30
_LARGEST_PSEUDOINVERSE = 1500


class Solved(NamedTuple):
    """A solution in the user's units, with the floor of the units of x and the smoothing μ."""

    x: Unknowns
    dual: Packed
    objective: Scalar
    floor: Unknowns
    usable: Array
    smoothing: Scalar | None


def _least_norm(system: StabilizedSystem, split: int, usable: Array, target: Joint) -> Joint:
    """The pseudoinverse of the symmetric system, applied to `target`.

    Refinement with the stabilised factor is a proximal iteration, so it finds the solution of
    least norm if there is one. Otherwise a general least-squares solve takes over.
    """
    dtype, size = target.dtype, norm(target)
    goal = by_precision(dtype, 1e-11, 1e-5) * size

    def apply(vector: Joint) -> Joint:
        return jnp.concatenate(system.apply(vector[:split], vector[split:]))

    def refine(carry: tuple) -> tuple:
        count, solution, residual, _ = carry
        v, y, _ = system.solve(residual[:split], residual[split:], 1e-4 * norm(residual))
        solution = solution + jnp.concatenate([v, y])
        return count + 1, solution, target - apply(solution), norm(residual)

    def gaining(carry: tuple) -> Array:
        count, _, residual, before = carry
        contracting = (count < 2) | (norm(residual) < 0.7 * before)
        return usable & (count < _REFINEMENTS) & (norm(residual) > goal) & contracting

    start = jnp.int32(0), jnp.zeros_like(target), target, size
    _, solution, residual, _ = jax.lax.while_loop(gaining, refine, start)

    def general(_: Joint) -> Joint:
        if len(target) > _LARGEST_PSEUDOINVERSE:
            return least_squares(Differential(apply, apply), target, 0.0, goal / size, dense=False)
        matrix = images(apply, len(target), dtype)
        cutoff = by_precision(dtype, 1e-12, 1e-5)
        return jnp.linalg.pinv(matrix, rtol=cutoff, hermitian=True) @ target

    converged = norm(residual) <= by_precision(dtype, 1e-9, 3e-4) * size
    return when(usable & ~converged & jnp.isfinite(size), general, solution)


def _rule(
    structure: Structure, linear: Linear, tree: Any, result: list, leaves: list, changes: list
) -> tuple[Unknowns, Packed, Scalar]:
    """The changes of x, Z and the objective, for changes of the problem's parameters."""
    parameters, solved = jax.tree.unflatten(tree, leaves)
    solved = jax.lax.stop_gradient(solved)
    moving = [i for i, change in enumerate(changes) if change is not None]

    fixed = Problem(structure, jax.lax.stop_gradient(parameters))
    scale = measure_scale(fixed, solved.x, solved.floor, jnp.asarray(False))
    fixed, backend = fixed.scaled(scale), newton_backend(fixed, linear)
    x, dual, barrier = solved.x / scale.x, solved.dual / scale.dual, 0.0
    if solved.smoothing is not None:
        barrier = solved.smoothing / scale.f
        x, dual = center(fixed, backend, x, dual, barrier)
    pair = pair_from_dual(fixed, x, dual, 0.0)
    frame = pair.frame
    if solved.smoothing is None:
        # Not every solver lands on a stratum: values no larger than the error count as zero.
        frame = frame.corrected(jnp.minimum(10 * pair.size, default_tolerance(x.dtype) ** 0.5))
    stabilizer = by_precision(x.dtype, 1e-7, 1e-3)
    slopes = frame.smoothed_slopes(barrier)
    system = StabilizedSystem(backend, fixed, (x, dual), frame, slopes, stabilizer, stabilizer)
    # These differences are zero, and carry the derivatives that the next order needs.
    point = x + (result[0] - solved.x) / scale.x, dual + (result[1] - solved.dual) / scale.dual

    def with_values(values: list[Array]) -> Problem:
        changed = dict(zip(moving, values, strict=True))
        merged = [changed.get(i, leaf) for i, leaf in enumerate(leaves)]
        return dataclasses.replace(fixed, parameters=jax.tree.unflatten(tree, merged)[0])

    def conditions(values: list[Array]) -> tuple[tuple[Unknowns, Packed], Scalar]:
        problem = with_values(values)
        f, g = problem.evaluate(point[0])
        return kkt_map(problem, frame, barrier, *point), f - point[1] @ g

    values = [leaves[i] for i in moving]
    _, (drift, objective) = jax.jvp(conditions, (values,), ([changes[i] for i in moving],))

    def jacobian(direction: Joint) -> Joint:
        F = functools.partial(kkt_map, with_values(values), frame, barrier)
        return jnp.concatenate(jax.jvp(F, point, tuple(jnp.split(direction, [len(x)])))[1])

    def solve(transposed: bool, _: object, target: Joint) -> Joint:
        """The Jacobian is the symmetric system between two shears."""
        a, b = jnp.split(target, [len(x)])
        a = a if transposed else a - system.model.pull(b)
        symmetric = jnp.concatenate([a, system.root * frame.rotate(b)])
        v, y = jnp.split(_least_norm(system, len(x), solved.usable, symmetric), [len(x)])
        z = frame.unrotate(system.root * y) - b
        return jnp.concatenate([v, z - system.model.push(v) if transposed else z])

    forward, backward = (functools.partial(solve, transposed) for transposed in (False, True))
    change = jax.lax.custom_linear_solve(jacobian, -jnp.concatenate(drift), forward, backward)
    dx, dz = jnp.split(change, [len(x)])
    return dx * scale.x, dz * scale.dual, objective * scale.f


def attach_derivative(problem: Problem, linear: Linear, solved: Solved) -> tuple:
    """x, Z and the objective as differentiable functions of the problem's parameters.

    An instance that is not `usable` is cut off at both ends, so that no NaN gets out of it in
    either mode.
    """

    def only_if_usable(tree: tuple) -> tuple:
        def cut(leaf: Array) -> Array:
            if not isinstance(leaf, jax.core.Tracer) or not jnp.issubdtype(leaf.dtype, jnp.inexact):
                return leaf
            return select(solved.usable, leaf, jax.lax.stop_gradient(leaf))

        return jax.tree.map(cut, tree)

    leaves, tree = jax.tree.flatten((only_if_usable(problem.parameters), solved))
    rule = functools.partial(_rule, problem.structure, linear, tree)
    values = solved.x, solved.dual, solved.objective
    return only_if_usable(tuple(with_derivative(rule, values, leaves)))
