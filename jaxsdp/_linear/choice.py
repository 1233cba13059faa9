"""Dense or matrix-free, by estimated cost and memory."""

from typing import Literal, get_args

from .._cones.psd import PSDCone
from .._model.problem import Problem
from .base import Backend
from .dense import dense
from .matrix_free import is_exact_for_projections, matrix_free

Linear = Literal["auto", "dense", "matrix_free"]

MEMORY_LIMIT = 2e9
# Conjugate gradients are less reliable than a factor, so they must be clearly cheaper to be used.
_TYPICAL_PRODUCTS = 2000
_CHEAP_FLOPS = 1e9  # a dense step below this is never worth avoiding
_SMALLEST_PROJECTION = 12  # unknowns: below this a factor beats even one iteration
_LARGEST_JOINT = 600  # the side of dF, whose QR decomposition is dearer than a Cholesky factor
_MATRIX_COPIES, _JACOBIAN_COPIES, _JOINT_COPIES = 4.0, 6.0, 8.0  # that a dense step holds at once
_PASS_FLOPS = 20.0  # what a pass over memory costs for each entry
_GIGABYTE = 1e9


def check_linear(linear: str) -> None:
    if linear not in get_args(Linear):
        raise ValueError(f"linear must be one of {get_args(Linear)}, not {linear!r}.")


def dense_bytes(problem: Problem, use_entries: bool = False) -> float:
    """The memory of one dense Newton system: a few copies of the matrix and of g′."""
    groups = problem.cone.groups
    entries = (use_entries and problem.entries) or [None] * len(groups)
    width = sum(
        group.members * group.cone.dimension
        for group, known in zip(groups, entries, strict=True)
        if known is None
    )
    return (
        problem.dtype.itemsize
        * problem.size
        * (_MATRIX_COPIES * problem.size + _JACOBIAN_COPIES * width)
    )


def interior_bytes(problem: Problem) -> float:
    """The barrier method keeps about twice as many matrices as the predictor-corrector."""
    return dense_bytes(problem, use_entries=True) * (1 if problem.structure.linear else 2)


def require_memory(needed: float, problem: Problem, cure: str) -> None:
    if needed > MEMORY_LIMIT:
        raise ValueError(
            f"A dense system for {problem.size:,} unknowns and {problem.cone.dimension:,} "
            f"constraint entries needs about {needed / _GIGABYTE:,.1f} GB, and the limit is "
            f"{MEMORY_LIMIT / _GIGABYTE:.0f} GB. {cure}"
        )


_CURE = 'Use linear="matrix_free", or leave linear="auto".'


def product_flops(problem: Problem) -> float:
    """One product with the Newton matrix: four matrix products a block, and passes over memory."""
    blocks = (group for group in problem.cone.groups if isinstance(group.cone, PSDCone))
    rotations = sum(8.0 * group.members * group.cone.size**3 for group in blocks)
    return rotations + _PASS_FLOPS * (problem.size + problem.cone.dimension)


def dense_flops(problem: Problem) -> float:
    size = problem.size
    return size * (product_flops(problem) / 2 + 2.0 * size * problem.cone.dimension + size**2 / 3)


def newton_backend(problem: Problem, linear: Linear) -> Backend:
    if linear == "dense":
        require_memory(dense_bytes(problem), problem, _CURE)
    if linear != "auto":
        return dense if linear == "dense" else matrix_free
    structure = problem.structure
    projection = (
        structure.affine
        and structure.degree == 2
        and is_exact_for_projections(structure)
        and len(structure.direct_columns) == problem.size >= _SMALLEST_PROJECTION
    )
    cheaper = dense_flops(problem) > max(_TYPICAL_PRODUCTS * product_flops(problem), _CHEAP_FLOPS)
    return matrix_free if projection or cheaper or dense_bytes(problem) > MEMORY_LIMIT else dense


def joint_is_dense(problem: Problem, linear: Linear) -> bool:
    """The same choice for dF, whose side is the unknowns and the constraints together."""
    side = problem.size + problem.cone.dimension
    if linear == "dense":
        require_memory(_JOINT_COPIES * problem.dtype.itemsize * side**2, problem, _CURE)
    return linear == "dense" or (linear == "auto" and side <= _LARGEST_JOINT)
