"""Solves in dF, which the Gauss–Newton and semismooth Newton steps need."""

import jax.numpy as jnp
import lineax as lx
from jaxtyping import Array, ArrayLike

from .._base.numerics import epsilon, norm, probes
from .._kkt.geometry import Differential, Joint
from .conjugate_gradients import conjugate_gradients
from .matrices import images

_MAX_PRODUCTS = 2000
_SINGULAR = 1e-2  # a condition number that leaves a larger relative error counts as infinite
_LEAST_FORCING = 100  # in epsilons: the normal equations reach no smaller residual


def _solve(matrix: Array, target: Array, solver: lx.AbstractLinearSolver) -> Array:
    return lx.linear_solve(lx.MatrixLinearOperator(matrix), target, solver, throw=False).value


def least_squares(
    operator: Differential, target: Joint, damping: ArrayLike, forcing: ArrayLike, dense: bool
) -> Joint:
    """The minimiser of ‖dF d − target‖² + damping ‖d‖².

    Matrix-free, the normal equations are solved to the relative residual `forcing`.
    """
    size, dtype = len(target), target.dtype
    if dense:
        ridge = (jnp.sqrt(damping) + epsilon(dtype)) * jnp.eye(size, dtype=dtype)
        matrix = jnp.concatenate([images(operator.apply, size, dtype).T, ridge])
        return _solve(matrix, jnp.pad(target, (0, size)), lx.QR())

    def normal(direction: Joint) -> Joint:
        return operator.adjoint(operator.apply(direction)) + damping * direction

    gradient = operator.adjoint(target)
    tolerance = forcing * norm(gradient)
    return conjugate_gradients(normal, lambda v: v, gradient, tolerance, _MAX_PRODUCTS)[0]


def square_solve(
    operator: Differential, target: Joint, forcing: ArrayLike, dense: bool
) -> tuple[Joint, Array]:
    """d with ‖dF d − target‖ ≤ forcing ‖target‖, and False if dF seems singular."""
    size, dtype = len(target), target.dtype
    if dense:
        matrix, solver = lx.MatrixLinearOperator(images(operator.apply, size, dtype).T), lx.LU()
        state = solver.init(matrix, {})
        # A singular system can be consistent: a random right-hand side exposes it all the same.
        direction, response = (
            lx.linear_solve(matrix, vector, solver, state=state, throw=False).value
            for vector in (target, jnp.asarray(probes(1, size)[0], dtype))
        )
        condition = norm(matrix.matrix) * norm(response) / size
        return direction, condition < _SINGULAR / epsilon(dtype)

    def normal(vector: Joint) -> Joint:
        return operator.apply(operator.adjoint(vector))

    # On dF dF*, the residual of conjugate gradients is that of the Newton equation itself.
    tolerance = jnp.maximum(forcing, _LEAST_FORCING * epsilon(dtype)) * norm(target)
    vector, _ = conjugate_gradients(normal, lambda v: v, target, tolerance, _MAX_PRODUCTS)
    direction = operator.adjoint(vector)
    return direction, norm(operator.apply(direction) - target) < 0.5 * norm(target)
