"""Where g′ and ∇²L can have entries, as the programs of f and g prove it."""

import hashlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array

from .._jax.jaxprs import is_plain
from .._jax.patterns.analysis import pattern_of
from .._jax.patterns.links import Links
from .._jax.program import Program
from .._jax.sealed import inside
from .._jax.traces import is_traced, outside_any_trace
from .._model.problem import Problem
from .tables import Pattern, unit_rows

_MOST_ENTRIES = 8e6


def digest(*arrays: np.ndarray) -> bytes:
    result = hashlib.sha1(usedforsecurity=False)
    for array in arrays:
        result.update(repr(array.shape).encode())
        result.update(np.ascontiguousarray(array).ravel().view(np.uint8).data)
    return result.digest()


def _explicit(links: Links | None) -> Pattern | None:
    """With every column in the rows that are marked. None if that is too many entries."""
    if links is None:
        return None
    size, marks = links.shape[1] - 1, links[:, -1:]
    if links.nnz + float(size) * marks.nnz > _MOST_ENTRIES:
        return None
    pattern = (links[:, :-1] + marks @ scipy.sparse.csr_array(np.ones((1, size), bool))).tocsr()
    pattern.sort_indices()
    return pattern


def _value(array: Array) -> np.ndarray | None:
    """Under `grad` alone, it is known."""
    array = jax.lax.stop_gradient(array) if is_traced(array) else array
    return np.asarray(array) if is_plain(array) else None


def slope_parameters(program: Program, least_degree: int) -> set[int]:
    """Those that the slopes of its outputs of at least this degree may depend on."""
    return {
        index for own in program.dependence if own.degree >= least_degree for index in own.slope
    }


class Known:
    """The structure of a problem, with those parameters that its derivatives may have zeros by.

    Without `with_args`, only what f and g close over counts, so new `args` need no new search.
    """

    def __init__(self, problem: Problem, with_args: bool):
        self.structure, self._parameters = problem.structure, []
        programs = self.structure.f, self.structure.g
        for program, own, least in zip(programs, problem.parameters, (2, 1), strict=True):
            wanted = slope_parameters(program, least)
            args = range(program.closed_over, len(own) - program.floats)
            for index, array in enumerate(own):
                counts = index in wanted and (with_args or index not in args)
                value = _value(array) if counts else None
                kind = jax.ShapeDtypeStruct(array.shape, array.dtype)
                self._parameters.append(kind if value is None else value)
        self._split = len(problem.parameters[0])
        values = (own for own in self._parameters if isinstance(own, np.ndarray))
        self.key = self.structure, tuple(map(type, self._parameters)), digest(*values)

    def _links(self, operator: Callable[[Problem, Array, Array], Callable]) -> Links | None:
        """Of the operator at any x and Z."""
        structure = self.structure
        sizes = structure.unknowns.dimension, structure.cone.dimension
        point = [jax.ShapeDtypeStruct((size,), structure.dtype) for size in sizes]

        def product(inputs: list[Any], vector: Array) -> Array:
            *parameters, x, dual = inputs
            problem = Problem(structure, (parameters[: self._split], parameters[self._split :]))
            return jnp.asarray(operator(problem, x, dual)(vector))

        with outside_any_trace(), inside(jax.enable_x64.value):
            return pattern_of(product, [*self._parameters, *point], point[0])

    def jacobian(self) -> list[Pattern | None]:
        """For each group of cones, or None if it is dense."""
        structure, patterns, start = self.structure, [], 0
        links, direct = (
            self._links(lambda own, x, _: own.linearize(x).raw_jvp),
            structure.direct_columns,
        )
        identity = unit_rows(structure.unknowns.dimension)
        for group in structure.cone.groups:
            if group.direct:
                own, direct = np.split(direct, [group.dimension])
                patterns.append(identity[own])
            else:
                rows = None if links is None else links[start : start + group.dimension]
                patterns.append(_explicit(rows))
            start += group.dimension
        return patterns

    def hessian(self) -> Pattern | None:
        """It is symmetric, so an entry that is zero on either side is zero."""
        if self.structure.linear:
            return scipy.sparse.csr_array((self.structure.unknowns.dimension,) * 2, dtype=bool)
        pattern = _explicit(self._links(Problem.hessian))
        if pattern is not None:
            pattern = pattern.multiply(pattern.T).tocsr()
            pattern.sort_indices()
        return pattern
