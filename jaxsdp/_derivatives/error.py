"""An estimate of the error of a derivative.

The solution is only near the true one, and so is its Jacobian J. One Newton step w tells how near.
To first order, a result d = J⁺t is then wrong by J⁺(J′ − J)d, where J′ is the Jacobian after w.
That misses two things, which have tests of their own: a wrong active set, and a Hessian that
rounding has made singular.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array

from .._base.control import when
from .._base.numerics import Scalar, divide, epsilon, norm, parts, probes
from .._base.settings import Settings, by_precision
from .._kkt.geometry import Joint
from .._model.terms import row_terms
from .._model.units import PROBES
from .linearization import Linearization, jacobian_product

ROUGH = "the point is too rough for so ill-conditioned a problem; lower tol, in float64"
UNRESOLVED = (
    "the point is too rough to tell which constraints are active; lower tol, in float64, or use "
    "smoothing"
)
POLE = (
    "f or g is so near a pole that rounding hides part of its Hessian; change the coordinates so "
    "that the matrix in a log det or an inverse is nearer the identity"
)
CAUSES = ROUGH, UNRESOLVED, POLE


class _Settings(Settings):
    most_error: float = by_precision(1e-2, 2.5e-2)  # the estimate may be short by half
    negligible: float = 1e-7  # a rough bound on the error below this needs no estimate
    least_part: float = 1e-2  # of a result: its smaller part is judged against this
    rounding: float = 4  # the error of g, in epsilons of its terms
    persists: float = 0.5  # of the part of F that the linear model cannot remove
    steady: float = 0.1  # a spectral value that the step changes by more may yet change its sign
    settled: float = 0.5  # of ‖F‖: a value in β that is larger after the step is not zero
    nudge: float = by_precision(1e-9, 1e-5)  # of x, to see how fast the Hessian changes
    solved: float = by_precision(1e-9, 3e-4)  # a larger relative residual shows a null vector
    steep: float = by_precision(1e4, 1e2)  # a Hessian that changes more slowly hides nothing


def most_error(dtype: DTypeLike) -> float:
    """Of a derivative that is returned, in the user's precision."""
    return _Settings.of(dtype).most_error


def _data_noise(local: Linearization) -> Scalar:
    problem = local.problem
    (terms,) = row_terms(problem.linearize(local.x).push, problem.from_zero(local.x)[None])
    rounding = _Settings.of(terms.dtype).rounding * epsilon(terms.dtype)
    return max(rounding, problem.structure.data_epsilon) * (norm(terms) + 1)


def after_step(
    local: Linearization, transposed: bool, step: Joint, result: Joint
) -> tuple[Joint, Array]:
    """(J′ − J) times the result, and whether the step puts the active constraints in doubt."""
    problem, (pair, frame, *_), settings = local.problem, local.stratum, _Settings.of(step.dtype)
    x, dual = jax.tree.map(jnp.add, (local.x, local.dual), parts(step, problem.size))
    g, noise = problem.evaluate(x)[1], _data_noise(local)
    new = problem.cone.decompose(g - dual)
    stays = (frame.values == 0) & (jnp.abs(new.values) <= settings.settled * pair.size + noise)
    here = local.x, local.dual, frame
    there = x, dual, new.with_values(jnp.where(stays, 0, new.values))
    points = jax.tree.map(lambda *own: jnp.stack(own), there, here, here)
    flags, vectors = jnp.array([transposed, transposed, False]), jnp.stack([result, result, step])
    product = jax.vmap(functools.partial(jacobian_product, problem))
    after, before, gained = product(points, flags, vectors)
    # What the linear model cannot remove is of second order, unless an active constraint is not.
    left = parts(local.conditions() + gained, problem.size)[1]
    persists = left @ (new.positive_part() - g) > settings.persists * (left @ left)
    moved = jnp.abs(new.values - frame.values) > settings.steady * jnp.abs(frame.values)
    moved &= (frame.values != 0) & ~problem.cone.equal_values
    return after - before, (persists & (norm(left) > noise)) | jnp.any(moved)


def pole_condition(local: Linearization) -> Scalar:
    """A Hessian that changes within 1/k of x has a condition number of about k². Zero if mild."""
    problem, x, settings = local.problem, local.x, _Settings.of(local.x.dtype)
    if not problem.structure.may_have_poles:
        return jnp.zeros((), x.dtype)
    directions = probes(PROBES, len(x)) * x
    points = x + settings.nudge * directions.at[0].set(0)
    images = jax.vmap(lambda point: problem.hessian(point, local.dual)(directions[0]))(points)
    size = jnp.abs(images[0]) @ jnp.abs(x) + settings.nudge
    change = jnp.max(jnp.abs(images[1:] - images[0]) @ jnp.abs(x)) / size
    rate = jnp.nan_to_num(change, nan=1) / settings.nudge
    return jnp.where(rate > settings.steep, rate**2, 0)


def _pole_error(local: Linearization, transposed: bool, target: Joint, result: Joint) -> Scalar:
    """Beside a pole, what the solve took for a null vector is none."""

    def magnified(condition: Scalar) -> Scalar:
        point = local.x, local.dual, local.stratum.frame
        left = target - jacobian_product(local.problem, point, jnp.asarray(transposed), result)
        error = condition * norm(left) / norm(result)
        return jnp.where(norm(left) > _Settings.of(left.dtype).solved * norm(target), error, 0)

    condition = pole_condition(local)
    return when(condition > 0, magnified, condition)


def may_matter(local: Linearization, growth: Scalar) -> Array:
    """Whether ‖F‖ could spoil a result that is `growth` times its target."""
    pair, frame, *_ = local.stratum
    values = jnp.abs(pair.frame.signed)
    gap = jnp.min(values, initial=1, where=(frame.values != 0) | (values > _data_noise(local)))
    return pair.size * jnp.maximum(growth, 1) ** 2 > _Settings.of(gap.dtype).negligible * gap


class Checked(NamedTuple):
    result: Joint
    errors: Array  # relative: one for each of the `CAUSES`


class _Pass(NamedTuple):
    """The three solves are passes of one loop, so that the solver is compiled once."""

    done: Array
    target: Joint
    result: Joint
    error: Scalar
    unresolved: Array
    goes_on: Array


def _relative(error: Joint, result: Joint, split: int) -> Scalar:
    least = _Settings.of(result.dtype).least_part * norm(result)
    pairs = zip(parts(error, split), parts(result, split), strict=True)
    return jnp.maximum(*(divide(norm(own), norm(whole) + least) for own, whole in pairs))


def checked_inverse(
    local: Linearization, solve: Callable[[Array, Joint], Joint], transposed: bool, target: Joint
) -> Checked:
    """J⁺ or its transpose, times the target. `solve` first takes whether its result is wanted."""

    def advance(last: _Pass) -> _Pass:
        is_step, own = last.done == 1, functools.partial(solve, last.goes_on)
        found = local.inverse(own, transposed & ~is_step, last.target)
        result = jnp.where(last.done == 0, found, last.result)
        following = -local.conditions(), last.unresolved
        following = when(is_step, lambda _: after_step(local, transposed, found, result), following)
        error = jnp.where(last.done == 2, _relative(found, result, len(local.x)), 0)
        goes_on = (last.done < 2) & (norm(result) > 0)
        goes_on &= may_matter(local, norm(result) / norm(target))
        return _Pass(last.done + 1, following[0], result, error, following[1], goes_on)

    zero, no = jnp.zeros((), target.dtype), jnp.asarray(False)
    start = _Pass(jnp.int32(0), target, 0 * target, zero, no, ~no)
    end = jax.lax.while_loop(lambda last: last.goes_on, advance, start)
    pole = _pole_error(local, transposed, target, end.result)
    lost = ~jnp.isfinite(end.error + jnp.sum(end.result))
    errors = jnp.stack([jnp.where(lost, 1, end.error), end.unresolved, pole])
    return Checked(
        end.result, jnp.where(jnp.isfinite(norm(target)) & (norm(target) > 0), errors, 0)
    )
