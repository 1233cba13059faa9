"""The Newton system through products alone, with memory of the order of the unknowns.

The preconditioner replaces ∇²L by its diagonal. A direct constraint such as X ⪰ 0 then adds a term
that is diagonal in its frame, and is inverted exactly. If the other constraints are few, they
enter exactly too, by the Woodbury identity, and a projection problem needs one iteration.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from .._numerics import Unknowns, epsilon, largest, norm, probes
from .._problem import Structure
from .base import Factor, System
from .conjugate_gradients import conjugate_gradients
from .dense import cholesky, cholesky_solve

Operator = Callable[[Unknowns], Unknowns]

_MAX_PRODUCTS = 500
_WOODBURY_ROWS = 48


def indirect_rows(structure: Structure) -> np.ndarray:
    return np.flatnonzero(structure.cone.mask(lambda group: not group.direct))


def is_exact_for_projections(structure: Structure) -> bool:
    return bool(len(structure.direct_columns)) and len(indirect_rows(structure)) <= _WOODBURY_ROWS


def _row_sizes(operator: Operator, vectors: Array) -> Unknowns:
    """An estimate of the norm of each row, exact for a diagonal operator."""
    return norm(jax.vmap(operator)(vectors), axis=0) / norm(vectors, axis=0)


def _direct_inverse(system: System, diagonal: Unknowns) -> Operator:
    """The inverse of `diagonal` + g′* D g′ over the direct constraints."""
    problem = system.problem
    columns, scale = problem.structure.direct_columns, problem.scale
    if not len(columns):
        return lambda residual: residual / diagonal
    frame, weights = system.frame.direct(system.weights)
    whole = np.array_equal(columns, np.arange(problem.size))

    def restrict(vector: Unknowns) -> Array:
        return vector if whole else vector[columns]

    slope = restrict(scale.x) / system.frame.direct(scale.g)[1] if scale else 1.0
    level = frame.cone.per_member(jnp.mean, restrict(diagonal) / slope**2)
    inverse = frame.weighted(1 / (level + weights))

    def apply(residual: Unknowns) -> Unknowns:
        part = inverse(restrict(residual) / slope) / slope
        return part if whole else (residual / diagonal).at[columns].set(part)

    return apply


def _with_indirect_rows(system: System, inverse: Operator) -> Operator:
    """(M + UᵀU)⁻¹ from M⁻¹, where UᵀU is g′* D g′ over the other constraints."""
    problem, model, _, frame, weights = system
    rows = indirect_rows(problem.structure)
    if not len(rows):
        return inverse
    units = jax.lax.optimization_barrier(
        jax.nn.one_hot(rows, problem.cone.dimension, dtype=problem.dtype)
    )
    gradients = jax.vmap(lambda unit: model.pull(frame.unrotate_indirect(unit)))(units)
    gradients *= jnp.sqrt(weights[rows])[:, None]
    solved = jax.vmap(inverse)(gradients)
    lower, _ = cholesky(solved @ gradients.T, 1.0)
    return lambda residual: inverse(residual) - cholesky_solve(lower, solved @ residual) @ solved


def matrix_free(system: System) -> Callable[[ArrayLike], Factor]:
    problem, model, hessian, frame, weights = system
    structure, dtype = problem.structure, problem.dtype
    weighted = frame.weighted(weights)

    def constraint_term(direction: Unknowns) -> Unknowns:
        return model.pull(weighted(model.push(direction)))

    vectors = jnp.asarray(probes(2, problem.size), dtype)
    diagonal = _row_sizes(hessian, vectors)
    # With a diagonal Hessian that is not negative, the matrix is definite whatever D is.
    excess = largest(hessian(vectors[0]) - diagonal * vectors[0])
    convex = excess <= 32 * epsilon(dtype) * largest(diagonal)
    woodbury = is_exact_for_projections(structure)
    if not woodbury and len(structure.direct_columns) < problem.size:
        free = np.ones(problem.size, bool)
        free[structure.direct_columns] = False
        sizes = _row_sizes(constraint_term, vectors * free + 1e-20)
        diagonal += jnp.where(free, sizes, 0)

    def factor(shift: ArrayLike) -> Factor:
        precondition = _direct_inverse(system, diagonal + shift + epsilon(dtype))
        if woodbury:
            precondition = _with_indirect_rows(system, precondition)

        def apply(direction: Unknowns) -> Unknowns:
            return hessian(direction) + constraint_term(direction) + shift * direction

        def solve(target: Unknowns, tolerance: ArrayLike) -> tuple[Unknowns, Array]:
            return conjugate_gradients(apply, precondition, target, tolerance, _MAX_PRODUCTS)

        return Factor(solve, convex)

    return factor
