"""Where a derivative is taken: on the central path if it is smoothed, and else at its end."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from .._base.numerics import Packed, Scalar, Unknowns, norm
from .._base.settings import Settings, by_precision
from .._cones.product import Frame
from .._jax.control import select, when
from .._kkt.geometry import pair_from_dual
from .._linear.stabilized import Systems
from .._model.problem import Problem
from .projection import project


class _Settings(Settings):
    stabilizer: float = by_precision(1e-8, 1e-4)  # for multipliers or an x that are not unique
    forcing: float = 1e-3  # of ‖F‖, for an iterative solve
    trials: int = 100  # in all, accepted or not
    least_length: float = 1e-4  # shorter steps mean that there is no central path
    goal: float = by_precision(1e-12, 1e-5)  # for ‖F‖, near its rounding errors
    finishing: int = 4  # trials
    doubtful: float = 1e-3  # ‖F‖ over the smallest spectral value


def kkt_map(
    problem: Problem, frame: Frame, barrier: ArrayLike, x: Unknowns, dual: Packed
) -> tuple[Unknowns, Packed]:
    """F as a differentiable function of x, Z and the problem's data, near the point of `frame`."""
    model = problem.linearize(x)
    return model.gradient - model.vjp(dual), project(frame, model.g - dual, barrier) - model.g


def center(
    problem: Problem,
    systems: Systems,
    point: tuple[Unknowns, Packed],
    barrier: Scalar,
    trials: int = _Settings.trials,
) -> tuple[Unknowns, Packed]:
    """The pair with g∘Z = μ, by damped Newton steps on the smoothed F from a solution."""
    settings = _Settings.of(barrier.dtype)
    stabilizer = settings.stabilizer

    def advance(carry: tuple) -> tuple:
        count, length, size, point, direction = carry
        trial = jax.tree.map(lambda a, b: a + length * b, point, direction)
        frame = problem.cone.decompose(problem.evaluate(trial[0])[1] - trial[1])
        first, second = kkt_map(problem, frame, barrier, *trial)
        trial_size = jnp.hypot(norm(first), norm(second))
        slopes = frame.smoothed_slopes(barrier)
        system = systems(problem, trial, frame, slopes, stabilizer, stabilizer)
        a, b = system.model.vjp(second) - first, -system.root * frame.rotate(second)
        v, y, definite = system.solve(a, b, settings.forcing * trial_size)
        step = v, second + frame.unrotate(system.root * y)
        accepted = (trial_size < (1 - settings.armijo * length) * size) & definite
        kept = (length / 2, size, point, direction)
        return count + 1, *select(accepted, (jnp.ones_like(length), trial_size, trial, step), kept)

    def unfinished(carry: tuple) -> Array:
        count, length, size, _, _ = carry
        return (count < trials) & (length > settings.least_length) & (size > settings.goal)

    one, still = jnp.ones_like(barrier), jax.tree.map(jnp.zeros_like, point)
    start = jnp.int32(0), one, one * jnp.inf, point, still
    return jax.lax.while_loop(unfinished, advance, start)[3]


def finished(
    problem: Problem, systems: Systems, point: tuple[Unknowns, Packed]
) -> tuple[Unknowns, Packed]:
    """A few Newton steps, if the error of a solution leaves its active constraints in doubt."""
    pair, settings = pair_from_dual(problem, *point, 0.0), _Settings.of(problem.dtype)
    gap = jnp.min(jnp.abs(pair.frame.signed), initial=1)
    steps = functools.partial(center, problem, systems, barrier=0 * gap, trials=settings.finishing)
    return when(pair.size > settings.doubtful * gap, steps, point)
