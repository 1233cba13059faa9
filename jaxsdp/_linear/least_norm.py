"""The pseudoinverse of the linearised KKT conditions, from their stabilised factor."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from .._base.memory import chunk_that_fits
from .._base.numerics import Scalar, join, norm, parts
from .._base.settings import Settings, by_precision
from .._jax.chunks import in_chunks
from .._jax.control import select
from .._jax.device import device
from .._kkt.geometry import Joint
from .costs import joint_bytes
from .pseudoinverse import pseudoinverse
from .stabilized import StabilizedSystem


class _Settings(Settings):
    refinements: int = 30
    forcing: float = 1e-4  # of each one, for an iterative solve
    contraction: float = 0.7  # slower than this, the system probably has no solution
    goal: float = by_precision(1e-11, 2e-6)  # for the relative residual
    solved: float = by_precision(1e-9, 1e-5)  # a larger one may hide a small singular value
    null: float = by_precision(1e-13, 1e-5)  # the image of a unit null vector, for its rounding
    rounds: int = 9


def _apply(system: StabilizedSystem, vector: Joint) -> Joint:
    return join(*system.apply(*parts(vector, system.problem.size)))


def _nearly_inverted(system: StabilizedSystem, vector: Joint) -> Joint:
    tolerance = _Settings.of(vector.dtype).forcing * norm(vector)
    return join(*system.solve(*parts(vector, system.problem.size), tolerance)[:2])


def _refined(system: StabilizedSystem, target: Joint, goal: Scalar) -> tuple[Joint, Joint]:
    """The solution and its residual, by refinement with the stabilised factor.

    That is a proximal iteration, so it finds the solution of least norm if there is one. If not,
    the residual tends to the part of `target` that lies in the null space.
    """
    settings = _Settings.of(target.dtype)

    def refine(carry: tuple) -> tuple:
        count, solution, residual, _ = carry
        solution = solution + _nearly_inverted(system, residual)
        return count + 1, solution, target - _apply(system, solution), norm(residual)

    def gaining(carry: tuple) -> Array:
        count, _, residual, before = carry
        contracting = (count < 2) | (norm(residual) < settings.contraction * before)
        return (count < settings.refinements) & (norm(residual) > goal) & contracting

    start = jnp.int32(0), jnp.zeros_like(target), target, norm(target)
    return jax.lax.while_loop(gaining, refine, start)[1:3]


class _Attempt(NamedTuple):
    """Rounds alternate: one solves for the target, and the next cleans its residual."""

    rounds: Array
    target: Joint  # less the null vectors found so far
    solution: Joint
    residual: Joint
    solved: Array
    goes_on: Array


def least_norm(
    system: StabilizedSystem,
    cutoff: Scalar,
    wanted: Array,
    target: Joint,
    regular: ArrayLike = False,
) -> Joint:
    """Singular values up to `cutoff` count as zero, unless the system is taken to be `regular`.

    A residual that will not fall is cleaned of its rounding errors and, if it is then a null
    vector, taken out of the target. Failing that, some singular values lie between the cut-off and
    the stabiliser, and a stronger method takes over.
    """
    settings, size = _Settings.of(target.dtype), norm(target)
    flat = jnp.maximum(cutoff, settings.null)

    def advance(last: _Attempt) -> _Attempt:
        cleans = last.rounds % 2 == 1
        right = jnp.where(cleans, _apply(system, last.residual), last.target)
        goal = jnp.where(cleans, flat * norm(last.residual), settings.goal * size)
        solution, residual = _refined(system, right, jnp.where(last.goes_on, goal, jnp.inf))
        null, solved = last.residual - solution, norm(residual) <= settings.solved * size
        is_null = norm(residual) <= flat * norm(null)
        cleaned = last._replace(target=last.target - null, goes_on=is_null)
        tried = last._replace(solution=solution, residual=residual, solved=solved, goes_on=~solved)
        return select(cleans, cleaned, tried)._replace(rounds=last.rounds + 1)

    def general(target: Joint) -> Joint:
        apply, invert = (functools.partial(own, system) for own in (_apply, _nearly_inverted))
        return pseudoinverse(apply, invert, target, cutoff, settings.goal * size, regular)

    wanted &= jnp.isfinite(size)
    refines = wanted & jnp.logical_not(regular)
    start = _Attempt(jnp.int32(0), target, 0 * target, target, jnp.asarray(False), refines)
    end = jax.lax.while_loop(lambda a: a.goes_on & (a.rounds < settings.rounds), advance, start)
    failed = wanted & ~end.solved
    most = 1 if device().is_cpu else chunk_that_fits(joint_bytes(system.problem))
    return in_chunks(failed, general, jnp.where(failed, target, end.solution), most)
