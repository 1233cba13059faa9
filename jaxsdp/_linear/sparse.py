"""The interior-point matrix of a linear problem, from the nonzero entries of a constant g′.

For a PSD block with the scaling W, entry (i, j) is tr(Fᵢ W Fⱼ W). Summed over the nonzero entries
of the Fᵢ that costs their number squared, in place of a pair of matrix products for each unknown
(Fujisawa, Kojima and Nakata, Mathematical Programming 79, 1997).
"""

from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._base.numerics import Packed
from .._base.sealed import sealed
from .._cones.product import Frame, Group
from .._cones.psd import PSDCone
from .._model.problem import Entries, Model, Problem
from .dense import Square, gram, images

# Looking for the entries costs a compilation, which only a large block repays.
_WORTHWHILE_FLOPS = 2e7
_CHUNK_ENTRIES = 2**22
_MAX_SCAN = 2e9
_MAX_ENTRIES = 6000  # in one block: the products of all their pairs are held at once
_MAX_FOUND = 60_000  # in all the blocks, before the search gives up
_GATHER_FLOPS = 100  # what one gathered product costs, in operations of a matrix product


def _dense_flops(group: Group, unknowns: int) -> float:
    cone = group.cone
    return unknowns * group.members * (4 * cone.size**3 + 2 * unknowns * cone.dimension)


def _is_candidate(group: Group, unknowns: int) -> bool:
    single = isinstance(group.cone, PSDCone) and group.members == 1
    return single and _dense_flops(group, unknowns) > _WORTHWHILE_FLOPS


@sealed
def _columns(problem: Problem, first: Array, count: int) -> Array:
    units = jax.nn.one_hot(first + jnp.arange(count), problem.size, dtype=problem.dtype)
    return jax.vmap(problem.linearize(jnp.zeros(problem.size, problem.dtype)).push)(units)


def _with_known_slope(problem: Problem) -> Problem | None:
    """The problem with concrete parameters, if g′ is known while tracing.

    A g′ that depends on `args` does not count: new values of those must not change a shape.
    """
    g, (f_parameters, parameters) = problem.structure.g, problem.parameters
    needed = frozenset().union(*(output.slope for output in g.dependence if output.degree))
    if any(i >= g.closed_over or isinstance(parameters[i], jax.core.Tracer) for i in needed):
        return None

    def blank(array: Array) -> Any:
        return np.zeros(array.shape, array.dtype)

    known = [array if i in needed else blank(array) for i, array in enumerate(parameters)]
    return Problem(problem.structure, ([blank(array) for array in f_parameters], known))


def _nonzeros(problem: Problem) -> tuple[np.ndarray, ...] | None:
    """The rows, columns and values of the nonzero entries of g′, unless they are too many."""
    count, found = min(problem.size, max(1, _CHUNK_ENTRIES // problem.cone.dimension)), []
    for first in range(0, problem.size, count):
        with jax.core.eval_context():
            chunk = np.asarray(_columns(problem, np.int32(first), count))
        columns, rows = np.nonzero(chunk)
        found.append((rows, columns + first, chunk[columns, rows]))
        if sum(len(part[0]) for part in found) > _MAX_FOUND:
            return None
    return tuple(np.concatenate(part) for part in zip(*found, strict=True))


def find_entries(problem: Problem) -> tuple[Entries | None, ...] | None:
    """The entries of a constant g′, on each group where they pay."""
    cone, size = problem.cone, problem.size
    wanted = [_is_candidate(group, size) for group in cone.groups]
    if not problem.structure.linear or not any(wanted) or size * cone.dimension > _MAX_SCAN:
        return None
    if (known := _with_known_slope(problem)) is None or (found := _nonzeros(known)) is None:
        return None
    rows, columns, values = found
    entries, start = [], 0
    for group, candidate in zip(cone.groups, wanted, strict=True):
        stop = start + group.members * group.cone.dimension
        inside = (rows >= start) & (rows < stop)
        number = int(inside.sum())
        pays = (
            candidate
            and number <= _MAX_ENTRIES
            and _GATHER_FLOPS * number**2 < _dense_flops(group, size)
        )
        parts = (rows[inside] - start, columns[inside], values[inside])
        entries.append(Entries(*map(jnp.asarray, parts)) if pays else None)
        start = stop
    return tuple(entries) if any(entry is not None for entry in entries) else None


def _block(problem: Problem, cone: PSDCone, basis: Array, entries: Entries, unit: Array) -> Square:
    a, b = (jnp.asarray(index)[entries.rows] for index in cone.pairs())
    values = entries.values * jnp.where(a == b, 0.5**0.5, 1) / unit[entries.rows]
    W = basis @ basis.T
    rows_a, rows_b = W[a], W[b]
    products = (rows_a[:, a] * rows_b[:, b] + rows_a[:, b] * rows_b[:, a]) * values
    for weight in (values[:, None], 1):
        products = jax.ops.segment_sum(
            products * weight, entries.columns, problem.size, indices_are_sorted=True
        ).T
    return products


def interior_matrix(problem: Problem, model: Model, frame: Frame, weights: Packed) -> Square:
    """g′* D g′ in a Nesterov–Todd frame, where D is one on the PSD blocks."""
    cone, scale, size = problem.cone, problem.scale, problem.size
    assert scale is not None
    matrix = jnp.zeros((size, size), problem.dtype)
    jacobian = jax.vmap(cone.split)(images(model.push, size, problem.dtype))
    entries = problem.entries or [None] * len(cone.groups)
    stacks = zip(jacobian, cone.split(weights), cone.split(scale.g), strict=True)
    for group, basis, known, (columns, weight, unit) in zip(
        cone.groups, frame.bases, entries, stacks, strict=True
    ):
        if known is not None and isinstance(group.cone, PSDCone):
            block = _block(problem, group.cone, basis[0], known, unit[0])
            matrix += block * scale.x * scale.x[:, None]
        else:
            rotated = jax.vmap(group.cone.rotate, (None, 0))(basis, columns)
            matrix += gram(rotated.reshape(size, -1), weight.reshape(-1))
    return matrix
