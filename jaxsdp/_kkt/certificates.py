"""The evidence on which a method may call a problem infeasible or unbounded, in scaled units."""

import jax.numpy as jnp
from jaxtyping import Array

from .._base.numerics import Packed, Scalar, Unknowns, largest, norm
from .._base.settings import Settings, by_precision
from .._model.problem import Model, Problem
from .._solution import Code, first_code


class _Settings(Settings):
    far: float = by_precision(1e11, 1e6)  # an x this large has left every scale of the data
    fall: float = 10  # of f, so that a level ray is not taken for a falling one
    linear_radius: float = by_precision(1e8, 1e4)  # the ball that a linear proof must cover
    local_radius: float = by_precision(1e5, 1e3)  # the same for a linearisation, relative to x
    least_error: float = 1e-2  # keeps a certificate of negligible size from passing


def has_diverged(x: Unknowns, change: Scalar) -> Array:
    """f has fallen past all bounds, or x has left them while f kept falling."""
    settings = _Settings.of(x.dtype)
    return (change < -(settings.far**2)) | ((largest(x) > settings.far) & (change < -settings.fall))


def _excludes_ball(model: Model, dual: Packed, radius: Scalar | float) -> Array:
    """Farkas: ⟨Z, g + g′d⟩ < 0 for every ‖d‖ ≤ radius, so no such d is feasible."""
    error = norm(model.pull(dual)) + _Settings.of(dual.dtype).least_error
    return -(dual @ model.g) > radius * error


def is_locally_infeasible(model: Model, x: Unknowns, dual: Packed) -> Array:
    """Z proves that the constraints, linearised at x, have no solution anywhere near."""
    return _excludes_ball(model, dual, _Settings.of(x.dtype).local_radius * (1 + largest(x)))


def linear_certificate(problem: Problem, x: Unknowns, slack: Packed, dual: Packed) -> Array:
    """Tests Z as a Farkas proof of infeasibility, and x as a ray along which f falls."""
    settings, model = _Settings.of(x.dtype), problem.linearize(jnp.zeros_like(x))
    error = norm(model.push(x) - slack) + settings.least_error
    return first_code(
        (_excludes_ball(model, dual, settings.linear_radius), Code.infeasible),
        (-(model.gradient @ x) > settings.linear_radius * error, Code.unbounded),
    )
