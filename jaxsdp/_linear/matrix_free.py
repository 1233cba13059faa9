"""The Newton system through products alone, with memory of the order of the unknowns.

The preconditioner replaces ∇²L by its diagonal. A direct constraint such as X ⪰ 0 then adds a term
that is diagonal in its frame, and is inverted exactly. If the other constraints are few, they
enter exactly too, by the Woodbury identity, and a projection problem needs one iteration.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from .._base.numerics import (
    Operator,
    Unknowns,
    epsilon,
    norm,
    probes,
    small_product,
    stored,
    take,
)
from .._jax.control import in_any_instance
from .._model.structure import Structure
from .base import Factor, Matrix, System
from .conjugate_gradients import attainable, conjugate_gradients
from .dense import DenseMatrix

_MAX_PRODUCTS = 500
_WOODBURY_ROWS = 48  # each costs a product whenever the preconditioner is set up
_TINY = 1e-20  # in place of zero in a probe, whose norm divides


def is_exact_for_projections(structure: Structure) -> bool:
    return bool(len(structure.direct_columns)) and len(structure.indirect_rows) <= _WOODBURY_ROWS


def _row_sizes(operator: Operator, vectors: Array) -> Unknowns:
    """An estimate of the norm of each row, exact for a diagonal operator."""
    return norm(jax.vmap(operator)(vectors), axis=0) / norm(vectors, axis=0)


class _Core:
    """M = `diagonal` + g′* D g′ over the direct constraints, which is diagonal in their frame."""

    def __init__(self, system: System, diagonal: Unknowns):
        problem, scale = system.problem, system.problem.scale
        assert scale is not None
        self._columns, rows = problem.structure.direct_columns, problem.structure.direct_rows
        self._whole = np.array_equal(self._columns, np.arange(problem.size))
        self._frame, self._x_unit = system.frame.part(direct=True), scale.x
        self._g_unit = take(scale.g, rows)
        gain = stored(self._g_unit / self._restrict(scale.x))
        level = self._frame.cone.per_member(jnp.mean, self._restrict(diagonal) * gain**2)
        inverse = 1 / (level + take(system.weights, rows))
        self._gain, self._root, self._free_root, self.diagonal = stored(
            (gain, jnp.sqrt(inverse), diagonal**-0.5, self._merge(level / gain**2, diagonal))
        )
        self._inverse = inverse

    def _restrict(self, vector: Unknowns) -> Array:
        return take(vector, self._columns)

    def _merge(self, direct: Array, rest: Unknowns) -> Unknowns:
        return direct if self._whole else rest.at[self._columns].set(direct)

    def inverse(self) -> Operator:
        weighted, gain = self._frame.weighted(self._inverse), self._gain
        return lambda r: self._merge(
            weighted(self._restrict(r) * gain) * gain, r * self._free_root**2
        )

    def half(self, raw: Unknowns) -> Unknowns:
        """T r with M⁻¹ = TᵀT, for r given in the user's units."""
        direct = self._frame.rotate(self._restrict(raw) * self._g_unit) * self._root
        return self._merge(direct, raw * self._x_unit * self._free_root)

    def halves(self, rows: Array) -> Array:
        """`half` of each row, as columns. Rows that pick single entries need no whole rotation."""
        cone, bases = self._frame.cone, self._frame.bases
        stacks = jax.vmap(lambda row: cone.split(self._restrict(row)), out_axes=2)(rows)

        def by_entries() -> Array:
            columns = []
            for group, basis, stack, units in zip(
                cone.groups, bases, stacks, cone.split(self._g_unit), strict=True
            ):
                places = jnp.sum((stack != 0) * jnp.arange(stack.shape[1])[:, None], axis=1)
                values = jnp.sum(stack, axis=1) * jnp.take_along_axis(units, places, 1)
                columns.append(
                    group.cone.rotate_units(basis, places, values).reshape(-1, len(rows))
                )
            direct = jnp.concatenate(columns) * self._root[:, None]
            return jax.vmap(self._merge, (1, 0), 1)(direct, rows * self._x_unit * self._free_root)

        crowded = jnp.any(
            jnp.array([jnp.any(jnp.count_nonzero(own, axis=1) > 1) for own in stacks])
        )
        return jax.lax.cond(
            in_any_instance(crowded), lambda: jax.vmap(self.half, 0, 1)(rows), by_entries
        )

    def half_transposed(self, vector: Unknowns) -> Unknowns:
        direct = self._frame.unrotate(self._restrict(vector) * self._root)
        return self._merge(direct * self._gain, vector * self._free_root)


def _with_indirect_rows(system: System, core: _Core) -> Operator:
    """(M + UᵀU)⁻¹, where UᵀU is g′* D g′ over the other constraints."""
    problem, model, _, frame, weights = system
    rows, scale = problem.structure.indirect_rows, problem.scale
    assert scale is not None
    units = stored(jax.nn.one_hot(rows, problem.cone.dimension, dtype=problem.dtype))
    halves = core.halves(jax.vmap(model.raw_vjp)(units))
    roots, per_g, per_x = stored(
        (jnp.sqrt(take(weights, rows)), 1 / take(scale.g, rows), 1 / scale.x)
    )
    mixing = jax.vmap(frame.part(direct=False).unrotate)(jnp.diag(roots)) * per_g
    capacitance = DenseMatrix(small_product(small_product(mixing, halves.T @ halves), mixing.T))
    mixing = capacitance.factor(1.0).whiten(mixing)

    def apply(residual: Unknowns) -> Unknowns:
        half = core.half(residual * per_x)
        return core.half_transposed(half - halves @ (mixing @ (half @ halves) @ mixing))

    return apply


def _constraint_term(system: System, direct: bool) -> Operator:
    """g′* D g′, with or without the direct constraints."""
    model, weighted = system.model, system.frame.weighted(system.weights, direct)
    return lambda direction: model.vjp(weighted(model.jvp(direction)))


def _diagonal(system: System, indirect_term: Operator) -> Unknowns:
    """The preconditioner's diagonal."""
    problem, structure = system.problem, system.problem.structure
    vectors = jnp.asarray(probes(2, problem.size), problem.dtype)
    diagonal = _row_sizes(system.hessian, vectors)
    if not is_exact_for_projections(structure) and len(structure.direct_columns) < problem.size:
        free = np.isin(np.arange(problem.size), structure.free_columns)
        diagonal += jnp.where(free, _row_sizes(indirect_term, vectors * free + _TINY), 0)
    return diagonal


class MatrixFree(Matrix):
    def __init__(self, system: System):
        self.system = system = system._replace(weights=system.model.where_present(system.weights))
        self.constraint_term = _constraint_term(system, direct=True)
        self.indirect_term = _constraint_term(system, direct=False)
        self.diagonal = _diagonal(system, self.indirect_term)

    def factor(self, shift: ArrayLike) -> Factor:
        return _Preconditioned(self, shift)


class _Preconditioned(Factor):
    def __init__(self, matrix: MatrixFree, shift: ArrayLike):
        system, structure = matrix.system, matrix.system.problem.structure
        self._matrix, self._shift, self._hessian = matrix, shift, system.hessian
        self._few_rows = is_exact_for_projections(structure) and len(structure.indirect_rows) > 0
        self._core = core = _Core(system, matrix.diagonal + shift + epsilon(structure.dtype))
        self._precondition = _with_indirect_rows(system, core) if self._few_rows else core.inverse()

    def _rest(self, direction: Unknowns) -> Unknowns:
        """The matrix less the one that the preconditioner inverts."""
        image = self._hessian(direction) + (self._shift - self._core.diagonal) * direction
        return image if self._few_rows else image + self._matrix.indirect_term(direction)

    def solve(self, target: Unknowns, tolerance: ArrayLike) -> tuple[Unknowns, Array]:
        first = 0
        if self._few_rows:
            # The Woodbury identity loses digits on the stiff part of a target, so that goes first,
            # with a true residual.
            first = self._precondition(target)
            tolerance = jnp.maximum(tolerance, attainable(target))
            curved = self._hessian(first) + self._shift * first
            target -= curved + self._matrix.constraint_term(first)
        more, definite = conjugate_gradients(
            self._rest, self._precondition, target, tolerance, _MAX_PRODUCTS, split=True
        )
        return first + more, definite
