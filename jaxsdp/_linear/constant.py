"""The dense Newton system in x for affine g, with its constant parts formed only once."""

import jax
import jax.numpy as jnp

from .._base.numerics import stored
from .._jax.control import when
from .._model.problem import Problem
from .base import Backend, Matrix, System
from .dense import DenseJacobian
from .jacobian import ConstantJacobian
from .matrices import hessian_matrix, images, objective_hessian
from .sides import InUnknowns


def constant_backend(problem: Problem) -> Backend:
    """For this scaled problem alone, with its own ∇²L."""
    jacobian, degree = ConstantJacobian.of(problem), problem.structure.degree
    quadratic = objective_hessian(problem, jnp.zeros(problem.size)) if degree == 2 else None

    def backend(system: System) -> Matrix:
        _, model, hessian, frame, weights = system
        matrix = jacobian.rotated(InUnknowns(problem, model), frame).assemble(weights)
        return matrix.plus(hessian_matrix(problem, hessian) if degree > 2 else quadratic)

    return backend


def square_backend(problem: Problem) -> Backend:
    """For a linear problem whose constraints may all be active. The frame does not matter then."""
    scale, raw = problem.scale, problem.unscaled().linearize(jnp.zeros(problem.size, problem.dtype))
    assert scale is not None
    per_g = stored(raw.where_present(1 / scale.g))
    rows = images(raw.raw_jvp, problem.size, problem.dtype) * per_g * scale.x[:, None]

    def backend(system: System) -> Matrix:
        weights = system.weights
        uneven = jnp.any(weights != problem.cone.per_member(jnp.max, weights))
        return DenseJacobian(when(uneven, jax.vmap(system.frame.rotate), rows)).assemble(weights)

    return backend
