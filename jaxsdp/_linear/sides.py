"""The two Schur complements of a Newton system: in the unknowns, or in the multipliers.

Each `Side` has unknowns u of its own, and a linear map K from them into a product of cones. For the
unknowns, u is the change of x and K is g′.

Where x is itself in a cone, as in X ⪰ 0, and f is linear, stationarity gives the multipliers of
those direct constraints in terms of the others. Then u is the change of the others, and Ku that
of all. This is the first side of the dual problem, so the slack and the multiplier swap roles. An
unknown that is in no cone adds an equality to that problem. So does one whose bound is absent or
idle, and since only the data tell that, the row of the bound is released to serve as the equality.

A quadratic f whose Hessian is RRᵀ on a few unknowns adds −Rᵀdx to u. Its entries act as the
multipliers of equalities that give way with a compliance of one.
"""

import abc
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from .._base.numerics import Packed, Scalar, Unknowns, epsilon, join, largest, parts, take
from .._base.settings import Settings
from .._cones.nonnegative import NonNegativeCone
from .._cones.product import Frame, Group, ProductCone
from .._cones.psd import PSDCone
from .._cones.zero import ZeroCone
from .._model.problem import Model, Problem
from .._model.structure import Structure
from .dense import DenseMatrix
from .frontal import FrontalMatrix, SparseHessian
from .matrices import images, objective_hessian


def entry_factors(frame: Frame) -> Packed:
    """What the frame multiplies each entry of `NonNegative` by; one for the other cones."""
    factors = [
        basis.ravel()
        if isinstance(group.cone, NonNegativeCone)
        else jnp.ones(group.dimension, frame.values.dtype)
        for group, basis in zip(frame.cone.groups, frame.bases, strict=True)
    ]
    return jnp.concatenate(factors)


class Side(abc.ABC):
    """Of the slack and the multiplier, one `moves` by Ku + r, and the other reacts."""

    released: Array | None = None  # the rows of the idle direct bounds; None if none can be

    def __init__(self, problem: Problem, model: Model, curvature: Any = None):
        """`curvature` is as the method of that name gives it."""
        self.problem, self.model, self.structure = problem, model, problem.structure
        self.hessian = curvature  # what is added to K* D K
        self.size, self.cone = self.shape(problem.structure)

    @staticmethod
    @abc.abstractmethod
    def shape(structure: Structure) -> tuple[int, ProductCone]:
        """The length of u, and the cone that K maps into."""

    @staticmethod
    @abc.abstractmethod
    def curvature(problem: Problem, x: Unknowns, slack: float) -> tuple[Any, Array]:
        """∇²f in the side's own form; and whether it is semidefinite, to this share of its size."""

    @classmethod
    def whole_blocks(cls, structure: Structure) -> list[int | None]:
        """For each group that is a single matrix and itself a run of u, where that run starts."""
        columns, firsts = cls._copied(structure), []
        for group in cls.shape(structure)[1].groups:
            copied, length = group.direct == (cls is InUnknowns), group.dimension
            single = group.members == 1 and isinstance(group.cone, PSDCone)
            firsts.append(int(columns[0]) if copied and single else None)
            columns = columns[copied * length :]
        return firsts

    @staticmethod
    @abc.abstractmethod
    def _copied(structure: Structure) -> np.ndarray:
        """The entries of u that Ku holds as they are, in its order."""

    @abc.abstractmethod
    def jvp(self, u: Array) -> Packed:
        """Ku."""

    @abc.abstractmethod
    def vjp(self, vector: Packed) -> Array:
        """K* times a vector."""

    @abc.abstractmethod
    def factors(self) -> tuple[Packed, Array]:
        """Those of the rows and of the columns, which turn the unscaled K into this one."""

    def mixed(self, u: Array) -> Array:
        """What the columns of the unscaled K take for u, before their factors."""
        return u

    def unmixed(self, rows: Array) -> Array:
        """The adjoint of `mixed`, along the last axis."""
        return rows

    def live_columns(self, group: Group) -> Array | None:
        """Those of K on this group that no absent bound has taken away; None if all are."""
        return None

    @abc.abstractmethod
    def roles(self, slack: Packed, dual: Packed) -> tuple[Packed, Packed]:
        """The one that moves, and the one that reacts. This is its own inverse."""

    @abc.abstractmethod
    def weights(self, frame: Frame, of_dual: Scalar, of_x: Scalar) -> Packed:
        """One in the cones. On equalities, they make a proximal step in Z or in x, with these δ."""

    @abc.abstractmethod
    def right_sides(self, violation: Packed, lagrangian: Unknowns) -> tuple[Packed, Array]:
        """r, and what K* times the reaction must be, to cancel g − S and ∇L."""

    @abc.abstractmethod
    def unknowns(self, u: Array, reaction: Packed, violation: Packed) -> Unknowns:
        """The change of x."""

    def where_released(self, there: ArrayLike, elsewhere: Packed) -> Packed:
        return elsewhere if self.released is None else jnp.where(self.released, there, elsewhere)

    def extended(self, frame: Frame) -> Frame:
        """A frame of the problem's cone, as one of this side's."""
        return frame


class InUnknowns(Side):
    @staticmethod
    def shape(structure: Structure) -> tuple[int, ProductCone]:
        return structure.unknowns.dimension, structure.cone

    @staticmethod
    def curvature(problem: Problem, x: Unknowns, slack: float) -> tuple[Any, Array]:
        hessian = objective_hessian(problem, x)
        if problem.structure.convex:
            return hessian, jnp.asarray(True)
        shift = slack * (largest(hessian.diagonal()) + epsilon(x.dtype))
        if isinstance(hessian, SparseHessian):
            assert problem.blocks and (fronts := problem.blocks.fronts)
            matrix = FrontalMatrix.zero(fronts, x.dtype).plus(hessian)
        else:
            matrix = DenseMatrix(hessian)
        return hessian, matrix.factor(shift).inertia().definite

    @staticmethod
    def _copied(structure: Structure) -> np.ndarray:
        return structure.direct_columns

    def jvp(self, u: Unknowns) -> Packed:
        return self.model.jvp(u)

    def vjp(self, vector: Packed) -> Unknowns:
        return self.model.vjp(vector)

    def factors(self) -> tuple[Packed, Unknowns]:
        assert self.problem.scale is not None
        return self.model.where_present(1 / self.problem.scale.g), self.problem.scale.x

    def roles(self, slack: Packed, dual: Packed) -> tuple[Packed, Packed]:
        return slack, dual

    def weights(self, frame: Frame, of_dual: Scalar, of_x: Scalar) -> Packed:
        return jnp.where(self.cone.equal, 1 / of_dual, 1)

    def right_sides(self, violation: Packed, lagrangian: Unknowns) -> tuple[Packed, Unknowns]:
        return violation, lagrangian

    def unknowns(self, u: Unknowns, reaction: Packed, violation: Packed) -> Unknowns:
        return u


class InMultipliers(Side):
    def __init__(self, problem: Problem, model: Model, curvature: Any = None):
        super().__init__(problem, model)
        structure, self._entries = self.structure, problem.cone.dimension
        self._root, self._curved = curvature, np.array(structure.curved, int)
        self.others = len(structure.indirect_rows)
        if curvature is not None:
            self.hessian = jnp.diag((np.arange(self.size) >= self.others).astype(problem.dtype))
        free = self._entries + np.arange(len(structure.free_columns))
        self._own_rows = np.concatenate([structure.direct_rows, free])
        self._order = np.argsort(np.concatenate([self._own_rows, structure.indirect_rows]))
        self.slopes = model.jvp(jnp.ones(problem.size, problem.dtype))
        bounds = problem.cone.mask(lambda group: group.direct and group.cone.rank == 1)
        if problem.scale is not None and bounds.any():
            idle = Settings.idle * jnp.abs(self.slopes) < model.g  # an absent bound has no slope
            self.released = idle & bounds & (Settings.idle * jnp.abs(self.slopes) < 1)
            self.slopes = model.raw_jvp(problem.scale.x) / problem.scale.g
        gains = 1 / take(self.slopes, structure.direct_rows)
        self._gains = join(gains, jnp.ones(len(free), problem.dtype))

    @staticmethod
    def shape(structure: Structure) -> tuple[int, ProductCone]:
        free = len(structure.free_columns)
        added = (Group(ZeroCone(1), free, affine=True, direct=True),) if free else ()
        size = len(structure.indirect_rows) + len(structure.curved)
        return size, ProductCone(structure.cone.groups + added)

    @staticmethod
    def curvature(problem: Problem, x: Unknowns, slack: float) -> tuple[Any, Array]:
        """R, for the positive part of the Hessian."""
        curved, product = np.array(problem.structure.curved), problem.hessian(x, None)

        def restricted(vector: Array) -> Array:
            return take(product(jnp.zeros_like(x).at[curved].set(vector)), curved)

        hessian = images(restricted, len(curved), x.dtype)
        sizes = jnp.sqrt(jnp.where(hessian.diagonal() > 0, hessian.diagonal(), 1))
        values, vectors = jnp.linalg.eigh(hessian / sizes / sizes[:, None])
        root = sizes[:, None] * vectors * jnp.sqrt(jnp.maximum(values, 0))
        return root, values[0] >= -slack * largest(values)

    def mixed(self, u: Array) -> Array:
        return u if self._root is None else join(u[: self.others], self._root @ u[self.others :])

    def unmixed(self, rows: Array) -> Array:
        if self._root is None:
            return rows
        others, curved = jnp.split(rows, [self.others], axis=-1)
        return jnp.concatenate([others, curved @ self._root], axis=-1)

    @staticmethod
    def _copied(structure: Structure) -> np.ndarray:
        return np.arange(len(structure.indirect_rows))

    def placed(self, forces: Unknowns, u: Array) -> Packed:
        """The multipliers of the direct constraints that exert these forces, and u for the rest."""
        direct = take(forces, self.structure.columns) * self._gains
        return take(join(direct, parts(u, self.others)[0]), self._order)

    def position(self, vector: Packed) -> Unknowns:
        """The change of x that changes the direct constraints by this much."""
        return take(take(vector, self._own_rows) * self._gains, np.argsort(self.structure.columns))

    def own(self, vector: Packed) -> Packed:
        """The part of a vector that lies in the problem's cone."""
        return parts(vector, self._entries)[0]

    def padded(self, vector: Packed, fill: ArrayLike = 0) -> Packed:
        return join(vector, jnp.full(len(self.structure.free_columns), fill, vector.dtype))

    def _felt(self, violation: Packed) -> Packed:
        return self.padded(self.where_released(0, violation))

    def jvp(self, u: Array) -> Packed:
        alone = self.own(self.placed(jnp.zeros(self.problem.size, u.dtype), u))
        forces = self.model.vjp(alone)
        if len(self._curved):
            forces = forces.at[self._curved].add(self.mixed(u)[self.others :])
        return self.placed(-forces, u)

    def vjp(self, vector: Packed) -> Array:
        position = self.position(vector)
        rest = take(self.own(vector) - self.model.jvp(position), self.structure.indirect_rows)
        return self.unmixed(join(rest, -take(position, self._curved)))

    def factors(self) -> tuple[Packed, Array]:
        scale, structure = self.problem.scale, self.structure
        assert scale is not None
        rows = join(scale.g, take(scale.x, structure.free_columns))
        return rows, 1 / join(take(scale.g, structure.indirect_rows), take(scale.x, self._curved))

    def live_columns(self, group: Group) -> Array | None:
        """The multiplier of an absent bound exerts no force."""
        absent = self.model.absent
        if absent is None or not group.direct:
            return None
        return join(~take(absent, self.structure.indirect_rows), jnp.ones(len(self._curved), bool))

    def roles(self, slack: Packed, dual: Packed) -> tuple[Packed, Packed]:
        return dual, slack

    def weights(self, frame: Frame, of_dual: Scalar, of_x: Scalar) -> Packed:
        own = jnp.where(self.problem.cone.equal, of_dual, 1)
        if self.released is not None:
            own = self.where_released((self.slopes / entry_factors(frame)) ** 2 / of_x, own)
        return self.padded(own, 1 / of_x)

    def right_sides(self, violation: Packed, lagrangian: Unknowns) -> tuple[Packed, Array]:
        still = jnp.zeros(self.size, violation.dtype)
        return self.placed(lagrangian, still), self.vjp(self._felt(violation))

    def unknowns(self, u: Array, reaction: Packed, violation: Packed) -> Unknowns:
        return self.position(reaction - self._felt(violation))

    def extended(self, frame: Frame) -> Frame:
        ones = jnp.ones(len(self.structure.free_columns), frame.values.dtype)
        added = (ones[:, None],) if len(ones) else ()
        return Frame(self.cone, join(frame.values, ones), frame.bases + added)


def smaller_side(structure: Structure) -> type[Side]:
    others, curved = len(structure.indirect_rows), len(structure.curved)
    suits = (structure.linear or curved > 0) and others > 0 and not structure.in_unknowns
    return (
        InMultipliers if suits and others + curved < len(structure.direct_columns) else InUnknowns
    )
