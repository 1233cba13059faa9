"""The entries of g′ on the indirect constraints: all of them, or those of its sparse pattern."""

import jax.numpy as jnp
from jaxtyping import Array

from .._base.numerics import Packed, Unknowns, take
from .._linear.matrices import indirect_jacobian
from .._model.problem import Model, Problem
from .._sparsity.colouring import Coloured
from .._sparsity.tables import added, read


class Entries:
    """An array over them has one row for each unknown."""

    def __init__(self, problem: Problem):
        self._problem, self._rows = problem, problem.structure.indirect_rows

    def values(self, model: Model) -> Array:
        """Unscaled."""
        return indirect_jacobian(self._problem, model)

    def of_unknowns(self, vector: Unknowns) -> Array:
        return vector[:, None]

    def of_rows(self, vector: Packed) -> Array:
        return take(vector, self._rows)

    def largest_by_unknown(self, sizes: Array) -> Unknowns:
        return jnp.max(sizes, 1, initial=0)

    def largest_by_row(self, sizes: Array) -> Array:
        return jnp.max(sizes, 0)

    def product(self, values: Array, vector: Unknowns) -> Array:
        return vector @ values


class _SparseEntries(Entries):
    def __init__(self, problem: Problem, pattern: Coloured):
        super().__init__(problem)
        self._pattern = pattern

    def values(self, model: Model) -> Array:
        structure, dtype = self._problem.structure, self._problem.dtype
        zero = jnp.zeros(len(structure.direct_rows), dtype)
        return self._pattern.values(
            lambda v: take(model.raw_jvp(v), self._rows),
            lambda z: model.raw_vjp(structure.over_rows(zero, z)),
            dtype,
        )

    def of_unknowns(self, vector: Unknowns) -> Array:
        return read(vector, self._pattern.columns)

    def of_rows(self, vector: Packed) -> Array:
        return read(take(vector, self._rows), self._pattern.rows)

    def largest_by_unknown(self, sizes: Array) -> Unknowns:
        return jnp.zeros(self._problem.size, sizes.dtype).at[self._pattern.columns].max(sizes)

    def largest_by_row(self, sizes: Array) -> Array:
        return jnp.zeros(len(self._rows), sizes.dtype).at[self._pattern.rows].max(sizes)

    def product(self, values: Array, vector: Unknowns) -> Array:
        zero = jnp.zeros(len(self._rows), values.dtype)
        return added(zero, self._pattern.rows, values * self.of_unknowns(vector))


def entries_of(problem: Problem) -> Entries:
    pattern = problem.sparsity and problem.sparsity.jacobian
    return _SparseEntries(problem, pattern) if pattern else Entries(problem)
