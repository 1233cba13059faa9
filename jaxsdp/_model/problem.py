"""The problem on flat vectors, with every derivative by autodiff."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from .._base.numerics import Packed, Scalar, Unknowns
from .._base.precision import widen
from .._cones.product import ProductCone
from .layout import Layout
from .program import Program

# Unknowns and constraint entries together. Up to here every dense system fits in float64 too.
_LARGEST_WIDENED = 4500


@dataclasses.dataclass(frozen=True)
class Structure:
    """All that is known of a problem when it is traced."""

    f: Program
    g: Program
    unknowns: Layout
    constraints: Layout
    cone: ProductCone
    dtype: np.dtype
    degree: int  # of f: 1 or 2 for a polynomial of that degree, else 3
    sources: tuple[int | None, ...]  # for each direct constraint, its leaf of the unknowns

    @property
    def affine(self) -> bool:
        return self.cone.is_affine

    @property
    def linear(self) -> bool:
        return self.affine and self.degree == 1

    @property
    def convex(self) -> bool:
        """Whether the operations of f and g prove it. A solve finds out about the others."""
        return self.linear or (self.affine and self.degree == 2 and self.f.dependence[0].squares)

    @property
    def separable(self) -> bool:
        """Whether f looks like a weighted sum of squares of the unknowns, plus a linear term."""
        return self.degree == 2 and not self.f.dependence[0].mixed

    @property
    def may_all_be_active(self) -> bool:
        """Whether a linear problem, such as a Lyapunov inequality, can hold with equality."""
        return self.linear and self.cone.dimension <= self.unknowns.dimension

    @functools.cached_property
    def direct_columns(self) -> np.ndarray:
        """The unknown that each coordinate of the direct groups is, in their order."""
        spans = (
            self.unknowns.slices[source]
            for index in self.constraints.slices
            if (source := self.sources[index]) is not None
        )
        return np.concatenate([np.zeros(0, int), *(np.arange(s.start, s.stop) for s in spans)])

    @functools.cached_property
    def free_columns(self) -> np.ndarray:
        """The unknowns that no direct constraint holds."""
        return np.setdiff1d(np.arange(self.unknowns.dimension), self.direct_columns)

    @functools.cached_property
    def columns(self) -> np.ndarray:
        """All the unknowns: the direct ones, and then the free ones."""
        return np.concatenate([self.direct_columns, self.free_columns])

    @functools.cached_property
    def direct_rows(self) -> np.ndarray:
        return np.flatnonzero(self.cone.mask(lambda group: group.direct))

    @functools.cached_property
    def indirect_rows(self) -> np.ndarray:
        return np.flatnonzero(self.cone.mask(lambda group: not group.direct))


class Scale(NamedTuple):
    """The units of the unknowns, the objective and the constraints, in the user's units."""

    x: Unknowns
    f: Scalar
    g: Packed

    @property
    def dual(self) -> Packed:
        return self.f / self.g


class Entries(NamedTuple):
    """A sparse constant Jacobian on one group of constraints: a few full columns, and the rest."""

    rows: Int[Array, "members entries"]
    columns: Int[Array, "members entries"]
    values: Float[Array, "members entries"]  # padded with zeros
    full_columns: Int[Array, " full"]
    full_values: Float[Array, "members dimension full"]


class Model(NamedTuple):
    """The first-order model at a point: f, g, ∇f, v ↦ g′v and Z ↦ g′*Z."""

    f: Scalar
    g: Packed
    gradient: Unknowns
    push: Callable[[Unknowns], Packed]
    pull: Callable[[Packed], Unknowns]
    raw_push: Callable[[Unknowns], Packed]  # the same two, unscaled
    raw_pull: Callable[[Packed], Unknowns]


class Problem(eqx.Module):
    """Minimise f(x) subject to g(x) ∈ K, in the units of `scale`, or else the user's.

    Those are the `natural` units times the `relative` ones.
    """

    structure: Structure = eqx.field(static=True)
    parameters: tuple[list[Array], list[Array]]
    entries: tuple[Entries | None, ...] | None = None
    natural: Scale | None = None
    relative: Scale | None = None

    @property
    def scale(self) -> Scale | None:
        if self.natural is None or self.relative is None:
            return self.natural or self.relative
        return Scale(*map(jnp.multiply, self.natural, self.relative))

    @property
    def cone(self) -> ProductCone:
        return self.structure.cone

    @property
    def dtype(self) -> np.dtype:
        return self.structure.dtype

    @property
    def size(self) -> int:
        return self.structure.unknowns.dimension

    def scaled(self, relative: Scale) -> "Problem":
        return dataclasses.replace(self, relative=relative)

    def unscaled(self) -> "Problem":
        """In the user's units, where a batch shares whatever does not depend on its data."""
        return dataclasses.replace(self, natural=None, relative=None)

    def widened(self) -> "Problem":
        """The same problem in float64, if it is in float32 and the device and the memory allow."""
        structure = self.structure
        wanted = self.dtype == np.float32 and self.size + self.cone.dimension <= _LARGEST_WIDENED
        if not (
            wanted and jax.enable_x64.value and structure.f.can_widen and structure.g.can_widen
        ):
            return self
        f, g, dtype = structure.f.widened(), structure.g.widened(), np.dtype(np.float64)
        structure = dataclasses.replace(structure, f=f, g=g, dtype=dtype)
        return Problem(
            structure, *widen((self.parameters, self.entries, self.natural, self.relative))
        )

    def trees(self, x: Unknowns, dual: Packed) -> tuple[PyTree, PyTree]:
        """Flat vectors as the user's pytrees."""
        unknowns, constraints = self.structure.unknowns, self.structure.constraints
        return unknowns.tree(unknowns.unpack(x)), constraints.tree(constraints.unpack(dual))

    # Autodiff sees only the user's arrays. Packing is transposed by hand, because JAX would turn
    # its gathers into scatters, which are several times slower.
    def _to_arrays(self, x: Unknowns) -> list[Array]:
        return self.structure.unknowns.unpack(x * self.scale.x if self.scale else x)

    def _from_arrays(self, arrays: list[Array]) -> Unknowns:
        vector = self.structure.unknowns.pack(arrays, self.dtype)
        return vector * self.scale.x if self.scale else vector

    def _to_cone(self, arrays: list[Array]) -> Packed:
        vector = self.structure.constraints.pack(arrays, self.dtype)
        return vector / self.scale.g if self.scale else vector

    def _from_cone(self, dual: Packed) -> list[Array]:
        return self.structure.constraints.unpack(dual / self.scale.g if self.scale else dual)

    def _f(self, arrays: list[Array]) -> Scalar:
        (value,) = self.structure.f(self.parameters[0], arrays)
        return value / self.scale.f if self.scale else value

    def _g(self, arrays: list[Array]) -> list[Array]:
        return self.structure.g(self.parameters[1], arrays)

    @jax.jit
    def evaluate(self, x: Unknowns) -> tuple[Scalar, Packed]:
        arrays = self._to_arrays(x)
        return self._f(arrays), self._to_cone(self._g(arrays))

    @jax.jit
    def _linearize(self, x: Unknowns) -> tuple[Scalar, Packed, Unknowns, Callable]:
        arrays = self._to_arrays(x)
        f, gradient = jax.value_and_grad(self._f)(arrays)
        g, jacobian = jax.linearize(self._g, arrays)
        return f, self._to_cone(g), self._from_arrays(gradient), jacobian

    @jax.jit
    def _push(self, jacobian: Callable, direction: Unknowns) -> Packed:
        return self._to_cone(jacobian(self._to_arrays(direction)))

    @jax.jit
    def _pull(self, jacobian: Callable, dual: Packed) -> Unknowns:
        like = [
            jax.ShapeDtypeStruct(leaf.shape, self.dtype) for leaf in self.structure.unknowns.leaves
        ]
        (arrays,) = jax.linear_transpose(jacobian, like)(self._from_cone(dual))
        return self._from_arrays(arrays)

    def linearize(self, x: Unknowns) -> Model:
        f, g, gradient, jacobian = self._linearize(x)
        raw = self.unscaled()
        products = self._push, self._pull, raw._push, raw._pull
        return Model(f, g, gradient, *(functools.partial(apply, jacobian) for apply in products))

    @functools.partial(jax.jit, static_argnames="objective")
    def _hessian(self, x: Unknowns, dual: Packed | None, objective: bool) -> Callable:
        def lagrangian(arrays: list[Array]) -> Scalar:
            value = self._f(arrays) if objective else jnp.zeros((), self.dtype)
            if dual is not None and not self.structure.affine:
                pairs = zip(self._from_cone(dual), self._g(arrays), strict=True)
                value -= sum(jnp.vdot(multiplier, block) for multiplier, block in pairs)
            return value

        return jax.linearize(jax.grad(lagrangian), self._to_arrays(x))[1]

    @jax.jit
    def _curve(self, hessian: Callable, direction: Unknowns) -> Unknowns:
        return self._from_arrays(hessian(self._to_arrays(direction)))

    def hessian(
        self, x: Unknowns, dual: Packed | None, objective: bool = True
    ) -> Callable[[Unknowns], Unknowns]:
        """v ↦ ∇²L v for L = f − ⟨Z, g⟩; without g if `dual` is None, or without f."""
        objective = objective and self.structure.degree > 1
        if not objective and (dual is None or self.structure.affine):
            return jnp.zeros_like
        return functools.partial(self._curve, self._hessian(x, dual, objective=objective))
