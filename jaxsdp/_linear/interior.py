"""The factors of the predictor-corrector's matrix, g′* D g′."""

import jax.numpy as jnp
from jaxtyping import Array

from .._base.control import when
from .._base.numerics import Packed, epsilon
from .._base.settings import Settings, by_precision
from .._cones.product import Frame
from .._model.problem import Model, Problem
from .choice import MEMORY_LIMIT, dense_bytes
from .dense import Square, lifted_cholesky, rotated_jacobian
from .sparse import interior_matrix


class _Settings(Settings):
    """The first four are powers of the machine epsilon."""

    accurate_pivot: float = 0.6  # a smaller share of its diagonal entry has lost most of its digits
    null_pivot: float = 0.8  # and one below this has lost them all
    qr_ridge: float = 0.75  # keeps R regular, well below what Cholesky could resolve
    unused_ridge: float = 0.5  # for an unknown that nothing depends on
    ridge: float = by_precision(1e-5, 1e-3)  # a flatter direction holds only rounding errors
    ridge_matters: float = 10  # a pivot this many times the ridge does not feel it


def _lower_of_rows(rows: Square, ridge: Square) -> Square:
    return jnp.linalg.qr(jnp.concatenate([rows, ridge]), mode="r").T


def interior_factor(
    problem: Problem, model: Model, frame: Frame, weights: Packed, frozen: Array, search: Array
) -> tuple[Square, Array]:
    """The lower factor of g′* D g′, stiffened so that the `frozen` unknowns do not move, and those.

    With `search`, D must be well conditioned. An unknown that then repeats earlier ones is frozen
    too, or rounding errors would drive the two apart without limit.

    Forming the matrix squares the condition number. Near a degenerate solution this loses the
    last digits, so there the factor comes from a QR decomposition of √D g′ instead.
    """
    settings, rounding = _Settings.of(problem.dtype), epsilon(problem.dtype)
    matrix = interior_matrix(problem, model, frame, weights)
    diagonal = jnp.diagonal(matrix)
    lower = lifted_cholesky(matrix + jnp.diag(frozen * diagonal))
    repeated = search & (jnp.diagonal(lower) ** 2 < rounding**settings.null_pivot * diagonal)
    lower, frozen = lower + jnp.diag(repeated * jnp.sqrt(diagonal)), frozen | repeated
    if dense_bytes(problem) > MEMORY_LIMIT:
        return lower, frozen

    def orthogonal(_: Square) -> Square:
        rows = (rotated_jacobian(problem, model, frame) * jnp.sqrt(weights)).T
        ridge = jnp.where(frozen, 1, rounding**settings.qr_ridge) * jnp.sqrt(diagonal)
        ridge = jnp.where(diagonal > 0, ridge, rounding**settings.unused_ridge)
        return _lower_of_rows(rows, jnp.diag(ridge))

    accurate = jnp.all(jnp.diagonal(lower) ** 2 >= rounding**settings.accurate_pivot * diagonal)
    return when(~accurate, orthogonal, lower), frozen


def with_ridge(lower: Square) -> Square:
    """The factor for refinement, which must not chase rounding errors along flat directions."""
    settings = _Settings.of(lower.dtype)

    def add(lower: Square) -> Square:
        return _lower_of_rows(lower.T, settings.ridge * jnp.eye(len(lower), dtype=lower.dtype))

    flat = jnp.min(jnp.abs(jnp.diagonal(lower))) < settings.ridge_matters * settings.ridge
    return when(flat, add, lower)
