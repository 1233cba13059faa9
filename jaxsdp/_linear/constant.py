"""The Newton system in x, with K stored by its structure, and formed once if it is constant."""

import jax.numpy as jnp

from .._model.problem import Problem
from .base import Backend, Matrix, System
from .jacobian import StoredJacobian
from .matrices import newton_hessian, objective_hessian
from .sides import InUnknowns


def stored_backend(system: System) -> Matrix:
    problem, model, hessian, frame, weights = system
    K = StoredJacobian.of(problem, model).rotated(InUnknowns(problem, model), frame)
    matrix = K.assemble(weights)
    return matrix if problem.structure.linear else matrix.plus(newton_hessian(problem, hessian))


def constant_backend(problem: Problem) -> Backend:
    """For this scaled problem alone, with its own ∇²L. Its g is affine."""
    jacobian, degree = StoredJacobian.of(problem), problem.structure.degree
    quadratic = objective_hessian(problem, jnp.zeros(problem.size)) if degree == 2 else None

    def backend(system: System) -> Matrix:
        _, model, hessian, frame, weights = system
        matrix = jacobian.rotated(InUnknowns(problem, model), frame).assemble(weights)
        return matrix.plus(newton_hessian(problem, hessian) if degree > 2 else quadratic)

    return backend
