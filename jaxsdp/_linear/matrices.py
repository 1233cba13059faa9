"""The one place where the derivatives of f and g are formed as dense matrices."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._base.numerics import Unknowns, stored, take
from .._cones.product import Frame
from .._jax.chunks import for_each
from .._jax.runner import for_many
from .._model.coefficients import Coefficients
from .._model.problem import Model, Problem
from .frontal import SparseHessian

T = TypeVar("T")
Square = Float[Array, "size size"]
Hessian = Square | SparseHessian


def images(operator: Callable[[Array], T], size: int, dtype: jnp.dtype) -> T:
    """The images of the unit vectors, one a row."""
    like = jax.ShapeDtypeStruct((size,), dtype)
    length = max(size, sum(own.size for own in jax.tree.leaves(jax.eval_shape(operator, like))))

    def image(index: Array) -> T:
        # The barrier keeps XLA from folding a constant Jacobian at compile time, which is slow.
        return operator(stored((jnp.arange(size) == index).astype(dtype)))

    return for_each(image, size, length)


def sparse_hessian(
    problem: Problem, product: Callable[[Unknowns], Unknowns]
) -> SparseHessian | None:
    """None unless its pattern is known."""
    if (pattern := problem.sparsity and problem.sparsity.hessian) is None:
        return None
    return SparseHessian(pattern, pattern.values(product, product, problem.dtype))


def hessian_matrix(problem: Problem, product: Callable[[Unknowns], Unknowns]) -> Square:
    if sparse := sparse_hessian(problem, product):
        return sparse.dense()
    return images(
        for_many(product, jnp.zeros(problem.size, problem.dtype)), problem.size, problem.dtype
    )


def newton_hessian(problem: Problem, product: Callable[[Unknowns], Unknowns]) -> Hessian:
    """Stored as the Newton matrix is."""
    sparse = problem.blocks and problem.blocks.fronts and sparse_hessian(problem, product)
    return sparse or hessian_matrix(problem, product)


def unscaled_hessian(problem: Problem, x: Unknowns) -> Square:
    """∇²f in the user's units, at an x in those."""
    if problem.coefficients is not None and problem.coefficients.hessian is not None:
        return problem.coefficients.hessian
    return hessian_matrix(problem, problem.unscaled().hessian(x, None))


def objective_hessian(problem: Problem, x: Unknowns) -> Hessian:
    """∇²f. That of a quadratic is formed unscaled and at zero, so a batch may share it."""
    if problem.blocks and problem.blocks.fronts:
        return newton_hessian(problem, problem.hessian(x, None))
    scale, size, dtype = problem.scale, problem.size, problem.dtype
    assert scale is not None
    x = problem.from_zero(x) * scale.x if problem.structure.degree > 2 else jnp.zeros(size, dtype)
    return unscaled_hessian(problem, x) * scale.x * stored(scale.x / scale.f)[:, None]


def indirect_jacobian(problem: Problem, model: Model) -> Float[Array, "unknowns indirect"]:
    """The unscaled g′ of the indirect constraints, by rows or by columns, whichever are fewer."""
    if problem.coefficients is not None:
        return problem.coefficients.jacobian
    rows, entries = problem.structure.indirect_rows, problem.cone.dimension
    if len(rows) >= problem.size:
        return images(lambda v: take(model.raw_jvp(v), rows), problem.size, problem.dtype)
    units = stored(jax.nn.one_hot(rows, entries, dtype=problem.dtype))
    return jax.vmap(model.raw_vjp, out_axes=1)(units)


def rotated_jacobian(problem: Problem, model: Model, frame: Frame) -> Array:
    """g′ in frame coordinates, one row for each unknown."""
    scale = problem.scale
    assert scale is not None
    per_g = model.where_present(1 / scale.g)
    rows = images(lambda v: frame.rotate(model.raw_jvp(v) * per_g), problem.size, problem.dtype)
    return rows * scale.x[:, None]


def coefficients_of(problem: Problem) -> Coefficients:
    """For affine g."""
    structure, zero = problem.structure, jnp.zeros(problem.size, problem.dtype)
    model = problem.unscaled().linearize(zero)
    signs = take(model.raw_jvp(jnp.ones_like(zero)), structure.direct_rows)
    hessian = unscaled_hessian(problem, zero) if structure.degree == 2 else None
    return Coefficients(signs, indirect_jacobian(problem, model), hessian)
