"""An estimate of the error of a derivative.

The solution is only near the true one, and so is its Jacobian J. One Newton step w tells how near.
To first order, a result d = J⁺t is then wrong by J⁺(J′ − J)d, where J′ is the Jacobian after w.
That misses two things, which have tests of their own: a wrong active set, and a Hessian that
rounding has made singular.
"""

import functools

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike

from .._base.numerics import Packed, Scalar, Unknowns, epsilon, norm, parts, probes
from .._base.settings import Settings, by_precision
from .._kkt.geometry import Joint
from .._model.terms import PROBES, row_terms
from .linearization import Linearization, jacobian_product

ROUGH = "the point is too rough for so ill-conditioned a problem; lower tol, in float64"
UNRESOLVED = (
    "the point is too rough to tell which constraints are active; lower tol, in float64, or use "
    "smoothing"
)
POLE = (
    "f or g is so near a pole that rounding hides part of its Hessian; change the coordinates so "
    "that the matrix in a log det or an inverse is nearer the identity, and x nearer the origin"
)
CAUSES = ROUGH, UNRESOLVED, POLE


class _Settings(Settings):
    most_error: float = by_precision(1e-2, 2.5e-2)  # the estimate may be short by half
    negligible: float = 1e-7  # a rough bound on the error below this needs no estimate
    rounding: float = 3  # the error of g, in epsilons of its terms
    persists: float = 0.5  # of the part of F that the linear model cannot remove
    projected: float = by_precision(1e3, 32)  # in epsilons: what Π's rounding leaves of that part
    second_order: float = 10  # times ‖F‖²: a smaller slope may be left by a kink
    steady: float = 0.1  # a spectral value that the step changes by more may yet change its sign
    settled: float = 0.5  # of ‖F‖: a value in β that is larger after the step is not zero
    nudge: float = by_precision(1e-9, 1e-5)  # of x, to see how fast the Hessian changes
    steep: float = by_precision(1e4, 1e2)  # a Hessian that changes more slowly hides nothing


def most_error(dtype: DTypeLike) -> float:
    """Of a derivative that is returned, in the user's precision."""
    return _Settings.of(dtype).most_error


def _noise(local: Linearization) -> Packed:
    """The rounding error of each entry of g."""
    problem = local.problem
    (terms,) = row_terms(problem.linearize(local.x).jvp, problem.from_zero(local.x)[None])
    return problem.rounding(_Settings.of(terms.dtype).rounding) * (terms + 1)


def _gradient_noise(local: Linearization) -> Unknowns:
    """The rounding error of each entry of ∇L."""
    problem, model = local.problem, local.problem.linearize(local.x)
    (forces,) = row_terms(model.vjp, local.dual[None])
    (curvature,) = row_terms(problem.hessian(local.x, local.dual), problem.from_zero(local.x)[None])
    terms = jnp.abs(model.gradient) + forces + curvature
    return problem.rounding(_Settings.of(terms.dtype).rounding) * (terms + 1)


def _persists(left: Array, after: Array, noise: Array) -> Array:
    """Whether what the linear model `left` of some conditions is still there `after` the step."""
    settings = _Settings.of(left.dtype)
    noise = jnp.abs(left) @ noise + settings.projected * epsilon(left.dtype) * norm(left)
    return (left @ after > settings.persists * (left @ left)) & (left @ left > noise)


def after_step(
    local: Linearization, transposed: bool, step: Joint, result: Joint, singular: ArrayLike = False
) -> tuple[Joint, Array]:
    """(J′ − J) times the result, and whether the step puts the active constraints in doubt.

    If J is `singular` for the target, so does any value that leaves β: J′ may then be regular.
    """
    problem, (pair, frame, *_), settings = local.problem, local.stratum, _Settings.of(step.dtype)
    x, dual = jax.tree.map(jnp.add, (local.x, local.dual), parts(step, problem.size))
    model, noise = problem.linearize(x), _noise(local)
    new = exact = problem.cone.decompose(model.g - dual)
    if local.stratum.idle is not None:
        new = new.with_values(jnp.where(local.stratum.idle, frame.values, new.values))
    stays = jnp.abs(new.values) <= settings.settled * pair.size + norm(noise)
    stays &= frame.values == 0
    here = local.x, local.dual, frame
    there = x, dual, new.with_values(jnp.where(stays, 0, new.values))
    points = jax.tree.map(lambda *own: jnp.stack(own), there, here, here)
    flags, vectors = jnp.array([transposed, transposed, False]), jnp.stack([result, result, step])
    product = jax.vmap(functools.partial(jacobian_product, problem))
    after, before, gained = product(points, flags, vectors)
    # What the linear model cannot remove is of second order, unless the active set is wrong. Too
    # many active constraints leave a violation, and too few leave a slope.
    slope, violation = parts(local.conditions() + gained, problem.size)
    slope_noise = _gradient_noise(local) + settings.second_order * pair.size**2
    # Along a face of solutions, a singular value that was cut off leaves a slope of its own size.
    slope_noise += local.stratum.cutoff
    wrong = _persists(violation, exact.positive_part() - model.g, noise)
    wrong |= _persists(slope, model.gradient - model.vjp(dual), slope_noise)
    moved = jnp.abs(new.values - frame.values) > settings.steady * jnp.abs(frame.values)
    moved = jnp.where(frame.values == 0, ~stays & singular, moved) & ~problem.cone.equal_values
    return after - before, wrong | jnp.any(moved)


def pole_condition(local: Linearization) -> Scalar:
    """A Hessian that changes within 1/k of x has a condition number of about k². Zero if mild.

    x is measured from the user's origin, as its rounding errors are.
    """
    problem, settings = local.problem, _Settings.of(local.x.dtype)
    if not problem.structure.may_have_poles:
        return jnp.zeros((), problem.dtype)
    x = problem.from_zero(local.x)
    directions = probes(PROBES, len(x)) * x
    points = local.x + settings.nudge * directions.at[0].set(0)
    images = jax.vmap(lambda point: problem.hessian(point, local.dual)(directions[0]))(points)
    size = jnp.abs(images[0]) @ jnp.abs(x) + settings.nudge
    change = jnp.max(jnp.abs(images[1:] - images[0]) @ jnp.abs(x)) / size
    rate = jnp.nan_to_num(change, nan=1) / settings.nudge
    return jnp.where(rate > settings.steep, rate**2, 0)


def may_matter(local: Linearization, growth: Scalar) -> Array:
    """Whether ‖F‖ could spoil a result that is `growth` times its target."""
    pair, frame, *_ = local.stratum
    values = jnp.abs(pair.frame.signed)
    nonzero = (frame.values != 0) | (values > norm(_noise(local)))
    gap = jnp.min(values, initial=1, where=nonzero)
    return pair.size * jnp.maximum(growth, 1) ** 2 > _Settings.of(gap.dtype).negligible * gap
