"""The dense Newton system in x for affine g, with its constant parts formed only once."""

import jax.numpy as jnp

from .._model.problem import Problem
from .base import Backend, Matrix, System
from .jacobian import ConstantJacobian
from .matrices import hessian_matrix, objective_hessian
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
