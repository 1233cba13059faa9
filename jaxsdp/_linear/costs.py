"""Estimates of the operations and the memory that a step takes."""

import math

from .._base.memory import capacity
from .._model.problem import Problem
from .._sparsity.plan import Blocks, dense_entries, dense_flops
from .sides import InUnknowns, Side, smaller_side

_MEMORY_SHARE = 0.5  # of the machine's, for the matrices of a step
_LARGEST_BESIDE_PRODUCTS = 5000  # the side of a dense factor, where conjugate gradients do well
_LARGEST_REFACTORED = 1e9  # bytes: a factor from all of a larger K costs as much as a whole solve

_JOINT_COPIES = 8.0  # that a dense step holds at once
_PASS_FLOPS = 20.0  # what a pass over memory costs for each entry
_SPECTRAL_ROTATIONS = 20  # what a step's decompositions and products cost, in rotations
_POLISH_STEPS, _CHEAP_POLISH_FLOPS = 3, 1e8
_STEP_PRODUCTS = 10  # what the rest of a step costs
_CHUNK_FLOPS = 1.4e7  # in a step of a whole chunk: less is mostly the overhead of its kernels
_LARGEST_CHUNK = 128
_BRIEF_FLOPS, _COSTLY_FLOPS = 1e6, 3e8


def memory_limit() -> float:
    return _MEMORY_SHARE * capacity()


def _rotation_flops(problem: Problem) -> float:
    return sum(group.rotation_flops for group in problem.cone.groups)


def product_flops(problem: Problem) -> float:
    """One product with the Newton matrix: two rotations, and passes over memory."""
    return 2 * _rotation_flops(problem) + _PASS_FLOPS * (problem.size + problem.cone.dimension)


def blocks_of(problem: Problem, side: type[Side]) -> Blocks | None:
    return problem.blocks if side is smaller_side(problem.structure) else None


def _dense_step_flops(problem: Problem, side: type[Side]) -> float:
    size, cone = side.shape(problem.structure)
    return sum(dense_flops(group, size) for group in cone.groups) + size**3 / 3


def has_costly_steps(problem: Problem) -> bool:
    """Whether a step in x with dense matrices takes many milliseconds."""
    return _dense_step_flops(problem, InUnknowns) > _COSTLY_FLOPS


def uses_blocks(problem: Problem) -> bool:
    """Whether the barrier method does. With dense matrices it has the whole spectrum."""
    return blocks_of(problem, InUnknowns) is not None and has_costly_steps(problem)


def newton_flops(problem: Problem, side: type[Side] = InUnknowns) -> float:
    """One Newton step with a factor, at most."""
    blocks = blocks_of(problem, side)
    return blocks.weighted_flops if blocks else _dense_step_flops(problem, side)


def interior_flops(problem: Problem) -> float:
    """The matrix of an interior-point step, and its factor."""
    side = smaller_side(problem.structure)
    return problem.blocks.flops if problem.blocks else _dense_step_flops(problem, side)


def _dense_bytes(problem: Problem, side: type[Side]) -> float:
    size, cone = side.shape(problem.structure)
    return problem.dtype.itemsize * dense_entries(size, cone.dimension)


def newton_bytes(problem: Problem, side: type[Side] = InUnknowns) -> float:
    """The matrices of one Newton step with a factor."""
    blocks = blocks_of(problem, side)
    return problem.dtype.itemsize * blocks.held if blocks else _dense_bytes(problem, side)


def can_refactor(problem: Problem) -> bool:
    """Whether the predictor-corrector may form all of K, for a more accurate factor."""
    needed = _dense_bytes(problem, smaller_side(problem.structure))
    is_sparse = problem.blocks and problem.blocks.fronts
    return not is_sparse and needed <= min(_LARGEST_REFACTORED, memory_limit())


def joint_bytes(problem: Problem) -> float:
    """The same for a decomposition of dF, whose side is the unknowns and constraints together."""
    return _JOINT_COPIES * problem.dtype.itemsize * (problem.size + problem.cone.dimension) ** 2


def is_polish_cheap(problem: Problem) -> bool:
    """Whether a Newton step costs no more than a few of the predictor-corrector.

    Those can be far cheaper, because only their matrix is a sum over the entries of a sparse K.
    """
    step = interior_flops(problem) + _SPECTRAL_ROTATIONS * _rotation_flops(problem)
    newton = newton_flops(problem, smaller_side(problem.structure))
    return newton <= max(_POLISH_STEPS * step, _CHEAP_POLISH_FLOPS)


def convex_bytes(problem: Problem) -> float:
    return newton_bytes(problem, smaller_side(problem.structure))


def barrier_bytes(problem: Problem) -> float:
    """The barrier method keeps about twice as many matrices as a Newton step."""
    return 2 * (newton_bytes if uses_blocks(problem) else _dense_bytes)(problem, InUnknowns)


def has_preconditioner(problem: Problem) -> bool:
    """Whether conjugate gradients do well: f is curved, and separable or of unknowns in cones."""
    structure = problem.structure
    direct = len(structure.direct_columns) == problem.size and not structure.linear
    return structure.affine and (structure.separable or direct)


def _is_large_and_dense(problem: Problem, side: type[Side], needed: float) -> bool:
    blocks, size = blocks_of(problem, side), side.shape(problem.structure)[0]
    large = size > _LARGEST_BESIDE_PRODUCTS or needed > _LARGEST_REFACTORED
    return large and not (blocks and blocks.fronts)


def _fits(problem: Problem, side: type[Side], needed: float) -> bool:
    """A large dense factor is left out where the matrix-free methods do well."""
    replaced = side is InUnknowns and has_preconditioner(problem)
    return needed <= memory_limit() and not (
        replaced and _is_large_and_dense(problem, side, needed)
    )


def has_costly_barrier(problem: Problem) -> bool:
    """Whether conjugate gradients deserve a try first. Only PSD blocks are too stiff for them."""
    large = _is_large_and_dense(problem, InUnknowns, barrier_bytes(problem))
    return large and not (problem.cone.in_matrices.any() or problem.structure.curved)


def convex_fits(problem: Problem) -> bool:
    return _fits(problem, smaller_side(problem.structure), convex_bytes(problem))


def barrier_fits(problem: Problem) -> bool:
    return _fits(problem, InUnknowns, barrier_bytes(problem))


def _step_flops(problem: Problem, by_products: bool) -> float:
    side = smaller_side(problem.structure)
    factor = (
        0 if by_products else min(newton_flops(problem, side), _dense_step_flops(problem, side))
    )
    return _STEP_PRODUCTS * product_flops(problem) + factor


def _data_flops(problem: Problem) -> float:
    data = sum(array.size for own in problem.parameters for array in own)
    return _STEP_PRODUCTS * _PASS_FLOPS * data


def cpu_chunk(problem: Problem, by_products: bool, with_data: bool = False) -> int:
    """Enough instances to hide the overhead of a step's kernels: a power of two, as batches are."""
    flops = _step_flops(problem, by_products) + with_data * _data_flops(problem)
    return min(2 ** round(math.log2(_CHUNK_FLOPS // flops + 1)), _LARGEST_CHUNK)


def has_brief_steps(problem: Problem) -> bool:
    """Whether a compiled step takes about a millisecond at most."""
    if problem.structure.f.repeats or problem.structure.g.repeats:
        return False
    return _step_flops(problem, False) + _data_flops(problem) <= _BRIEF_FLOPS
