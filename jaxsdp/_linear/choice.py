"""Dense or matrix-free, and on which side, by estimated cost and memory."""

import dataclasses
import functools
from typing import Literal, get_args

from .._base.memory import GIGABYTE, chunk_that_fits, vector_bytes
from .._jax.device import device
from .._model.problem import Problem
from .base import Backend
from .constant import constant_backend, stored_backend
from .costs import (
    blocks_of,
    cpu_chunk,
    joint_bytes,
    memory_limit,
    newton_bytes,
    newton_flops,
    product_flops,
)
from .dense import dense
from .jacobian import StoredJacobian
from .matrices import coefficients_of
from .matrix_free import MatrixFree, is_exact_for_projections
from .sides import InMultipliers, InUnknowns, Side, smaller_side
from .stabilized import MultiplierSystem, Systems, UnknownsSystem

Linear = Literal["auto", "dense", "matrix_free"]

# Conjugate gradients are less reliable than a factor, so they must be clearly cheaper to be used.
_TYPICAL_PRODUCTS = 2000
_CHEAP_FLOPS = 1e9  # a dense step below this is never worth avoiding
_SMALLEST_PROJECTION = 12  # unknowns: below this a factor beats even one iteration
_MOST_COEFFICIENTS = 2**12  # a larger matrix may be slower than the function that it stands for
_COSTLY_HESSIAN = 400  # unknowns
_LARGEST_JOINT = 600  # the side of dF, whose QR decomposition costs more than a Cholesky factor


def check_linear(linear: str) -> None:
    if linear not in get_args(Linear):
        raise ValueError(f"linear must be one of {get_args(Linear)}, not {linear!r}.")


def require_memory(needed: float, problem: Problem, cure: str) -> None:
    if needed > memory_limit():
        raise ValueError(
            f"A dense system for {problem.size:,} unknowns and {problem.cone.dimension:,} "
            f"constraint entries needs about {needed / GIGABYTE:,.1f} GB, and the limit is "
            f"{memory_limit() / GIGABYTE:.0f} GB. {cure}"
        )


_CURE = 'Use linear="matrix_free", or leave linear="auto".'


def is_like_projection(problem: Problem) -> bool:
    """Whether the matrix-free preconditioner is exact, if the Hessian is a multiple of I."""
    structure = problem.structure
    return (
        structure.affine
        and structure.separable
        and is_exact_for_projections(structure)
        and len(structure.direct_columns) == problem.size >= _SMALLEST_PROJECTION
    )


def as_arrays(problem: Problem) -> Problem:
    """With its constant derivatives as arrays, if g is affine and they are small."""
    structure = problem.structure
    columns = len(structure.indirect_rows) + problem.size * (structure.degree == 2)
    small = problem.size * columns <= _MOST_COEFFICIENTS
    if not (structure.affine and small) or is_like_projection(problem):
        return problem
    return dataclasses.replace(problem, coefficients=coefficients_of(problem))


def has_costly_hessian(problem: Problem) -> bool:
    """Whether conjugate gradients may solve the problem in the time of a few dense steps.

    Past the second degree, each dense step forms ∇²f anew, by one product for each unknown. With
    every unknown in a cone, the preconditioner has the stiff part of the matrix.
    """
    structure = problem.structure
    direct = len(structure.direct_columns) == problem.size
    return structure.affine and structure.degree > 2 and direct and problem.size >= _COSTLY_HESSIAN


def is_dense(problem: Problem, linear: Linear, side: type[Side] = InUnknowns) -> bool:
    needed = newton_bytes(problem, side)
    if linear == "dense":
        require_memory(needed, problem, _CURE)
    if linear != "auto":
        return linear == "dense"
    affordable = max(_TYPICAL_PRODUCTS * product_flops(problem), _CHEAP_FLOPS)
    cheap = newton_flops(problem, side) <= affordable
    # The cost of a step by structure is a loose bound, and such a problem has no preconditioner.
    cheap |= blocks_of(problem, side) is not None and not problem.structure.separable
    return cheap and needed <= memory_limit() and not is_like_projection(problem)


def has_cheap_steps(problem: Problem, linear: Linear) -> bool:
    """Whether a stabilised system has a factor or a good preconditioner.

    With neither, its active constraints cost hundreds of products in each step. A projection takes
    so few steps that they need no exact preconditioner.
    """
    structure = problem.structure
    projection = structure.convex and structure.separable
    easy = projection or is_exact_for_projections(structure) or not structure.cone.dimension
    return easy or is_dense(problem, linear, smaller_side(structure))


def newton_backend(problem: Problem, linear: Linear) -> Backend:
    """For the system in x."""
    if not is_dense(problem, linear):
        return MatrixFree
    return stored_backend if blocks_of(problem, InUnknowns) else dense


def stabilized_systems(problem: Problem, linear: Linear) -> Systems:
    """For the stabilised system of a scaled problem. It forms what is constant: call it once."""
    side = smaller_side(problem.structure)
    if not (problem.structure.affine and is_dense(problem, linear, side)):
        return functools.partial(UnknownsSystem, newton_backend(problem, linear))
    if side is InMultipliers:
        return functools.partial(MultiplierSystem, StoredJacobian.of(problem))
    return functools.partial(UnknownsSystem, constant_backend(problem))


def joint_is_dense(problem: Problem, linear: Linear) -> bool:
    """The same choice for dF, whose side is the unknowns and the constraints together."""
    side = problem.size + problem.cone.dimension
    if linear == "dense":
        require_memory(joint_bytes(problem), problem, _CURE)
    return linear == "dense" or (linear == "auto" and side <= _LARGEST_JOINT)


def dense_bytes(problem: Problem, linear: Linear, side: type[Side] = InUnknowns) -> float:
    """What a Newton step holds in matrices."""
    dense = linear == "dense" or is_dense(problem, linear, side)
    return dense * newton_bytes(problem, side)


def footprint(problem: Problem, linear: Linear) -> float:
    """The bytes of a Newton step of `Auto`, and so of a derivative, with all its vectors."""
    vectors = vector_bytes(max(problem.size, problem.cone.dimension), problem.dtype.itemsize)
    widening = 2 if problem.dtype.itemsize == 4 and problem.structure.upcasts else 1
    return widening * (vectors + dense_bytes(problem, linear, smaller_side(problem.structure)))


def largest_chunk(problem: Problem, bytes_each: float) -> int:
    """How many instances a device should solve at once: an accelerator, all that fit."""
    fitting = chunk_that_fits(bytes_each)
    return (
        min(fitting, cpu_chunk(problem, is_like_projection(problem)))
        if device().is_cpu
        else fitting
    )
