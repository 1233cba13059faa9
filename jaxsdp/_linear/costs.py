"""Estimates of the operations and the memory that a step takes."""

import math
from typing import Any

from .._cones.hermitian import HermitianCone
from .._cones.product import Group
from .._cones.psd import PSDCone
from .._model.problem import Problem
from .sides import InUnknowns, Side, smaller_side

MEMORY_LIMIT = 2e9
LARGEST_SIDE = 5000  # past this, one factor takes seconds
_LARGEST_BARRIER = 3000  # unknowns: that method takes more steps, and two factors in each

_MATRIX_COPIES, _JACOBIAN_COPIES, _JOINT_COPIES = 4.0, 6.0, 8.0  # that a dense step holds at once
_PASS_FLOPS = 20.0  # what a pass over memory costs for each entry
_PAIR_FLOPS = 150.0  # and what a gathered and scattered product does
_SPECTRAL_ROTATIONS = 20  # what a step's decompositions and products cost, in rotations
_POLISH_STEPS, _CHEAP_POLISH_FLOPS = 3, 1e8
_STEP_PRODUCTS = 10  # what the rest of a step costs
_CHUNK_FLOPS = 1.4e7  # in a step of a whole chunk: less is mostly the overhead of its kernels
_LARGEST_CHUNK = 128
_BRIEF_FLOPS = 1e6


def _rotation_flops(group: Group) -> float:
    """Two matrix products for each block. A complex product is four real ones."""
    products = 4 if isinstance(group.cone, HermitianCone) else isinstance(group.cone, PSDCone)
    return 4.0 * group.members * group.cone.size**3 * products


def dense_flops(group: Group, size: Any) -> Any:
    """The Gram matrix of this many full columns, on one group."""
    return size * (_rotation_flops(group) + (2.0 * size + _PASS_FLOPS) * group.dimension)


def sparse_flops(group: Group, entries: Any, full: Any) -> Any:
    """The same from so many entries in each member, beside some full columns."""
    pairs = group.members * entries * (entries + full)
    return _PAIR_FLOPS * pairs + 2 * dense_flops(group, full)


def product_flops(problem: Problem) -> float:
    """One product with the Newton matrix: two rotations, and passes over memory."""
    rotations = 2 * sum(map(_rotation_flops, problem.cone.groups))
    return rotations + _PASS_FLOPS * (problem.size + problem.cone.dimension)


def newton_flops(problem: Problem, side: type[Side] = InUnknowns) -> float:
    """One dense Newton step."""
    size, cone = side.shape(problem.structure)
    return sum(dense_flops(group, size) for group in cone.groups) + size**3 / 3


def _bytes(problem: Problem, size: int, rows: int) -> float:
    return problem.dtype.itemsize * size * (_MATRIX_COPIES * size + _JACOBIAN_COPIES * rows)


def newton_bytes(problem: Problem, side: type[Side] = InUnknowns) -> float:
    """One dense Newton step holds a few copies of its matrix and of K."""
    size, cone = side.shape(problem.structure)
    return _bytes(problem, size, cone.dimension)


def joint_bytes(problem: Problem) -> float:
    """The same for a decomposition of dF, whose side is the unknowns and constraints together."""
    return _JOINT_COPIES * problem.dtype.itemsize * (problem.size + problem.cone.dimension) ** 2


def is_polish_cheap(problem: Problem) -> bool:
    """Whether a Newton step costs no more than a few of the predictor-corrector.

    Those can be far cheaper, because only their matrix is a sum over the entries of a sparse K.
    """
    side = smaller_side(problem.structure)
    size, cone = side.shape(problem.structure)
    spectral = _SPECTRAL_ROTATIONS * sum(map(_rotation_flops, cone.groups))
    step = size**3 / 3 + spectral + sum(dense_flops(g, size) for g in _dense_groups(problem))
    return newton_flops(problem, side) <= max(_POLISH_STEPS * step, _CHEAP_POLISH_FLOPS)


def _dense_groups(problem: Problem) -> list[Group]:
    groups = smaller_side(problem.structure).shape(problem.structure)[1].groups
    pairs = zip(groups, problem.entries or [None] * len(groups), strict=True)
    return [group for group, sparse in pairs if not sparse]


def convex_bytes(problem: Problem) -> float:
    """The predictor-corrector forms K only on the groups where it is not sparse."""
    size = smaller_side(problem.structure).shape(problem.structure)[0]
    return _bytes(problem, size, sum(group.dimension for group in _dense_groups(problem)))


def barrier_bytes(problem: Problem) -> float:
    """The barrier method keeps about twice as many matrices as a Newton step."""
    return 2 * newton_bytes(problem)


def convex_fits(problem: Problem) -> bool:
    size = smaller_side(problem.structure).shape(problem.structure)[0]
    return size <= LARGEST_SIDE and convex_bytes(problem) <= MEMORY_LIMIT


def barrier_fits(problem: Problem) -> bool:
    return problem.size <= _LARGEST_BARRIER and barrier_bytes(problem) <= MEMORY_LIMIT


def _step_flops(problem: Problem, by_products: bool) -> float:
    factor = 0 if by_products else newton_flops(problem, smaller_side(problem.structure))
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
