"""The solves of a derivative: one for its result, and those that estimate the error of that."""

import enum
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._base.numerics import Scalar, divide, epsilon, norm, parts, probes
from .._base.settings import Settings, by_precision
from .._jax.control import select, when
from .._kkt.geometry import Joint
from .error import CAUSES, POLE, after_step, may_matter, pole_condition
from .linearization import Linearization, jacobian_product

Solve = Callable[[Array, Joint], Joint]  # first takes whether its result is wanted


class _Settings(Settings):
    least_part: float = 1e-2  # of a result: its smaller part is judged against this
    exact: float = by_precision(1e-14, 1e-6)  # a smaller ‖F‖ is only rounding
    solved: float = by_precision(3e-11, 3e-4)  # a larger relative residual shows a null vector
    jitter: float = 3  # in epsilons: the rounding error of a result
    regular: float = 0.1  # a second solve stands if its error, and what it misses, are below this
    doubtful: float = 1e-2  # a larger error of the first solve calls for a second
    coarse: float = 10  # times ‖F‖: the cut-off of that one
    most_left: float = 1e-6  # of the target, beyond which no part of it is dropped
    hidden: float = 1e-2  # of rounding errors: less than this lies along any one singular vector


class Checked(NamedTuple):
    result: Joint
    errors: Array  # relative: one for each of the `CAUSES`


class _Pass(NamedTuple):
    """The three solves are passes of one loop, so that the solver is compiled once."""

    solves: Array  # made so far
    target: Joint
    result: Joint
    unreached: Joint  # the part of the first target that lies in the null space, or is rounding
    error: Scalar
    unresolved: Array
    goes_on: Array


def _relative(error: Joint, result: Joint, split: int) -> Scalar:
    least = _Settings.of(result.dtype).least_part * norm(result)
    pairs = zip(parts(error, split), parts(result, split), strict=True)
    return jnp.maximum(*(divide(norm(own), norm(whole) + least) for own, whole in pairs))


def _unreached(local: Linearization, transposed: bool, target: Joint, result: Joint) -> Joint:
    """t − Jd, or zero if that is negligible."""
    point = local.x, local.dual, local.stratum.frame
    left = target - jacobian_product(local.problem, point, jnp.asarray(transposed), result)
    return jnp.where(norm(left) > _Settings.of(left.dtype).solved * norm(target), left, 0)


def _estimated(
    local: Linearization, solve: Solve, transposed: bool, target: Joint, unreached: Callable
) -> _Pass:
    """Solves for the target, and if need be for the Newton step and the error."""

    def advance(last: _Pass) -> _Pass:
        is_first, is_step = last.solves == 0, last.solves == 1
        own = functools.partial(solve, last.goes_on)
        found = local.inverse(own, transposed & ~is_step, last.target)
        result = jnp.where(is_first, found, last.result)
        left = when(is_first, lambda _: unreached(found), last.unreached)
        singular = norm(left) > 0
        goes_on = may_matter(local, divide(norm(result), norm(target))) | singular
        goes_on &= (last.solves < 2) & (norm(target) > 0)
        following = 0 * target, last.unresolved
        following = when(is_first & goes_on, lambda own: (-local.conditions(), own[1]), following)
        stepped = functools.partial(after_step, local, transposed, found, result, singular)
        following = when(is_step, lambda _: stepped(), following)
        error = jnp.where(last.solves == 2, _relative(found, result, len(local.x)), 0)
        return _Pass(last.solves + 1, following[0], result, left, error, following[1], goes_on)

    zero, no = jnp.zeros((), target.dtype), jnp.asarray(False)
    start = _Pass(jnp.int32(0), target, 0 * target, jnp.zeros_like(target), zero, no, ~no)
    return jax.lax.while_loop(lambda last: last.goes_on, advance, start)


class _Kind(enum.IntEnum):
    """Of a round. The first may be followed by one of the others."""

    first = 0
    regular = 1  # nothing is cut off
    coarse = 2  # more is
    refining = 3  # its target is what the first has left
    none = 4


class _Round(NamedTuple):
    kind: Array
    best: Checked
    unreached: Joint


def _second_round(first: _Pass, error: Scalar, pole: Scalar) -> Array:
    doubtful = (error > _Settings.of(error.dtype).doubtful) & (pole == 0)
    singular = jnp.where(pole > 0, _Kind.refining, _Kind.regular)
    otherwise = jnp.where(doubtful, _Kind.coarse, _Kind.none)
    return jnp.where(norm(first.unreached) > 0, singular, otherwise).astype(jnp.int32)


def checked_inverse(
    local: Linearization, solve: Callable[..., Joint], transposed: bool, target: Joint
) -> Checked:
    """J⁺ or its transpose, times the target, by `solve(cutoff, regular, wanted, right side)`.

    A singular value that was cut off may be zero, or only small. So if one has hidden a part of the
    target, the solve is repeated as if J were regular. That result stands if it reaches this part,
    and the Newton step leaves it much the same: the step would take a zero singular value away.

    One that was kept may be zero too, if it is no larger than ‖F‖. So a result in doubt is found
    again without those, which stands if the target has no more than ‖F‖ along them either.

    Beside a pole no singular value is zero, and a hidden part counts as an error. There the second
    solve is for what the first has left. If it reaches that, it was only rounding.
    """
    settings, pole = _Settings.of(target.dtype), pole_condition(local)
    exact = (local.stratum.pair.size <= settings.exact) & (pole == 0)
    rough, zero = settings.coarse * local.stratum.pair.size, jnp.zeros_like(target)
    jitter = (zero + settings.jitter * epsilon(target.dtype)) * probes(1, len(target))[0]

    def attempt(last: _Round) -> _Round:
        first, regular, coarse, refining, none = (last.kind == kind for kind in _Kind)
        aim = jnp.where(refining, last.unreached, target)
        cutoff = jnp.maximum(local.stratum.cutoff, coarse * rough)

        def own(needed: Array, right: Joint) -> Joint:
            return solve(cutoff, regular, ~none & needed, right)

        def unreached(result: Joint) -> Joint:
            """Jitter keeps a huge multiple of a null vector from reaching the target by luck."""
            shaken = result * (1 + ~first * jitter)
            return when(~exact, lambda _: _unreached(local, transposed, aim, shaken), zero)

        with_cutoff = local._replace(stratum=local.stratum._replace(cutoff=cutoff))
        end = _estimated(with_cutoff, own, transposed, aim, unreached)
        left, size = norm(end.unreached), norm(end.result)
        share = divide(left, norm(last.unreached))
        error = jnp.where(jnp.isfinite(end.error + jnp.sum(end.result)), end.error, 1)
        hidden = jnp.where(pole * left > 0, pole * left / size, 0)
        new = Checked(end.result, jnp.stack([error, end.unresolved, hidden]))
        reaches = regular & (share < settings.regular)
        reaches |= coarse & (left <= jnp.minimum(rough, settings.most_left) * norm(target))
        stands = reaches & (error < settings.regular) & ~end.unresolved
        result, errors = select(first | stands, new, last.best)
        rounding = errors.at[CAUSES.index(POLE)].set(divide(size, norm(result)))
        errors = jnp.where(refining & (share < settings.hidden), rounding, errors)
        kind = jnp.where(first, _second_round(end, error, pole), jnp.int32(_Kind.none))
        return _Round(kind, Checked(result, errors), end.unreached)

    blank = Checked(0 * target, jnp.zeros(len(CAUSES), target.dtype))
    start = _Round(jnp.int32(_Kind.first), blank, zero)
    result, errors = jax.lax.while_loop(lambda last: last.kind != _Kind.none, attempt, start).best
    return Checked(result, jnp.where(jnp.isfinite(norm(target)) & (norm(target) > 0), errors, 0))
