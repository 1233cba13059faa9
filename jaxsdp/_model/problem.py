"""The problem on flat vectors, with every derivative by autodiff."""

import dataclasses
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._base.numerics import Packed, Scalar, Unknowns, epsilon, largest
from .._base.precision import widen
from .._cones.product import ProductCone
from .._jax.caches import traced_once
from .coefficients import Coefficients
from .structure import Structure

if TYPE_CHECKING:
    from .._sparsity.plan import Blocks
    from .._sparsity.search import Sparsity

# Unknowns and constraint entries together. Up to here every dense system fits in float64 too.
# A larger problem is widened only if it has the structure for a factor, which needs the digits.
_LARGEST_WIDENED = 4500


class Scale(NamedTuple):
    """The units of the unknowns, the objective and the constraints, in the user's units."""

    x: Unknowns
    f: Scalar
    g: Packed

    @property
    def dual(self) -> Packed:
        return self.f / self.g


class Model(NamedTuple):
    """The first-order model at a point: f, g, ∇f, v ↦ g′v and Z ↦ g′*Z."""

    f: Scalar
    g: Packed
    gradient: Unknowns
    jvp: Callable[[Unknowns], Packed]
    vjp: Callable[[Packed], Unknowns]
    raw_jvp: Callable[[Unknowns], Packed]  # the same two, unscaled and with no bound absent
    raw_vjp: Callable[[Packed], Unknowns]
    absent: Array | None  # None if no bound can be

    def where_present(self, vector: Packed) -> Packed:
        return _where_present(self.absent, vector)


def _where_present(absent: Array | None, vector: Packed, otherwise: float = 0) -> Packed:
    return vector if absent is None else jnp.where(absent, otherwise, vector)


def _conjugates(arrays: list[Array]) -> list[Array]:
    """JAX pairs a cotangent with a tangent as Re Σ ab, and the cones do as Re Σ āb."""
    return [array.conj() if jnp.iscomplexobj(array) else array for array in arrays]


class Problem(eqx.Module):
    """Minimise f(x) subject to g(x) ∈ K, in the units of `scale`, or else the user's.

    Those are the `natural` units times the `relative` ones, and x is measured from `origin`. An
    absent bound reads 1 ≥ 0.
    """

    structure: Structure = eqx.field(static=True)
    parameters: tuple[list[Array], list[Array]]
    sparsity: "Sparsity | None" = None
    natural: Scale | None = None
    relative: Scale | None = None
    origin: Unknowns | None = None  # in the user's units
    may_idle: Array | None = None  # as in a `View`
    tight_parameters: list[Array] | None = None
    coefficients: Coefficients | None = None  # if given, they take the place of autodiff

    @property
    def scale(self) -> Scale | None:
        if self.natural is None or self.relative is None:
            return self.natural or self.relative
        return Scale(*map(jnp.multiply, self.natural, self.relative))

    @property
    def blocks(self) -> "Blocks | None":
        return self.sparsity.blocks if self.sparsity else None

    @property
    def units(self) -> Scale:
        """The natural ones."""
        return self.natural or Scale(*[jnp.ones((), self.dtype)] * 3)

    def from_zero(self, x: Unknowns) -> Unknowns:
        """x as measured from the user's origin."""
        if self.origin is None:
            return x
        return x + (self.origin / self.scale.x if self.scale else self.origin)

    def rounding(self, epsilons: float) -> float:
        """The relative error of a value of g: so many epsilons of the solve, or two of the data.

        Data in float32 makes redundant constraints inconsistent, whatever the solve computes in.
        """
        return max(epsilons * epsilon(self.dtype), 2 * self.structure.data_epsilon)

    @property
    def resolution(self) -> Scalar:
        """What rounding the data does to a g of order one, which may make it inconsistent."""
        offset = self.from_zero(jnp.zeros(self.size, self.dtype))
        return self.structure.data_epsilon * jnp.maximum(largest(offset), 1)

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
        return dataclasses.replace(self, natural=None, relative=None, origin=None, may_idle=None)

    def as_written(self) -> "Problem":
        """With every derivative by autodiff, and so with the rounding errors of f and g."""
        return dataclasses.replace(self, coefficients=None)

    def widened(self) -> "Problem":
        """The same problem in float64, if it is in float32 and the device and the memory allow."""
        structure = self.structure
        small = self.size + self.cone.dimension <= _LARGEST_WIDENED
        wanted = self.dtype == np.float32 and (small or self.blocks is not None)
        possible = jax.enable_x64.value and structure.f.can_widen and structure.g.can_widen
        if not (structure.upcasts and wanted and possible):
            return self
        f, g, dtype = structure.f.widened(), structure.g.widened(), np.dtype(np.float64)
        tight = structure.tight and structure.tight.widened()
        structure = dataclasses.replace(structure, f=f, g=g, tight=tight, dtype=dtype)
        return dataclasses.replace(widen(self), structure=structure)

    def trees(self, x: Unknowns, dual: Packed) -> tuple[PyTree, PyTree]:
        """Flat vectors as the user's pytrees."""
        unknowns, constraints = self.structure.unknowns, self.structure.constraints
        return unknowns.tree(unknowns.unpack(x)), constraints.tree(constraints.unpack(dual))

    def atom_duals(self, dual: Packed) -> list[Array] | None:
        layout = self.structure.constraints
        return layout.unpack(dual)[layout.visible :] if self.structure.tight else None

    def tightened(self, x: Unknowns) -> Unknowns:
        """With the hidden unknowns at the true values of their atoms."""
        layout, tight = self.structure.unknowns, self.structure.tight
        if tight is None:
            return x
        arrays = self._to_arrays(self.from_zero(jax.lax.stop_gradient(x)))[: layout.visible]
        true = layout.pack([*arrays, *tight(self.tight_parameters, arrays)], self.dtype)
        true = (true / self.scale.x if self.scale else true) - self.from_zero(jnp.zeros_like(x))
        return jnp.where(layout.hidden, true, x)

    # Autodiff sees only the user's arrays. Packing is transposed by hand, because JAX would turn
    # its gathers into scatters, which are several times slower.
    def _to_arrays(self, x: Unknowns) -> list[Array]:
        return self.structure.unknowns.unpack(self._times_x(x))

    def _from_arrays(self, arrays: list[Array]) -> Unknowns:
        return self._times_x(self.structure.unknowns.pack(_conjugates(arrays), self.dtype))

    def _from_cone(self, dual: Packed) -> list[Array]:
        return _conjugates(self.structure.constraints.unpack(self._over_g(dual)))

    def _times_x(self, vector: Unknowns) -> Unknowns:
        return vector * self.scale.x if self.scale else vector

    def _over_g(self, vector: Packed) -> Packed:
        return vector / self.scale.g if self.scale else vector

    def _value(self, arrays: list[Array]) -> tuple[Packed, Array | None]:
        """g, and which of its bounds are absent."""
        structure, vector = self.structure, self.structure.constraints.pack(arrays, self.dtype)
        absent = (
            structure.bounds & (vector >= structure.ceiling) if structure.bounds.any() else None
        )
        return self._over_g(_where_present(absent, vector, 1)), absent

    def _f(self, arrays: list[Array]) -> Scalar:
        (value,) = self.structure.f(self.parameters[0], arrays)
        return value / self.scale.f if self.scale else value

    def _g(self, arrays: list[Array]) -> list[Array]:
        return self.structure.g(self.parameters[1], arrays)

    @traced_once
    def evaluate(self, x: Unknowns) -> tuple[Scalar, Packed]:
        arrays = self._to_arrays(self.from_zero(x))
        return self._f(arrays), self._value(self._g(arrays))[0]

    @traced_once
    def _linearize(self, x: Unknowns) -> tuple[Scalar, tuple, Unknowns, Any]:
        arrays = self._to_arrays(self.from_zero(x))
        f, gradient = jax.value_and_grad(self._f)(arrays)
        if self.coefficients is None:
            g, jacobian = jax.linearize(self._g, arrays)
        else:
            g, jacobian = self._g(arrays), None
        return f, self._value(g), self._from_arrays(gradient), jacobian

    @traced_once
    def _jvp(self, jacobian: Callable, absent: Array | None, direction: Unknowns) -> Packed:
        if self.coefficients is None:
            arrays = jacobian(self._to_arrays(direction))
            change = self.structure.constraints.pack(arrays, self.dtype)
        else:
            change = self.coefficients.jvp(self.structure, self._times_x(direction))
        return _where_present(absent, self._over_g(change))

    @traced_once
    def _vjp(self, jacobian: Callable, absent: Array | None, dual: Packed) -> Unknowns:
        like, dual = self.structure.unknowns.types(self.dtype), _where_present(absent, dual)
        if self.coefficients is not None:
            return self._times_x(self.coefficients.vjp(self.structure, self._over_g(dual)))
        (arrays,) = jax.linear_transpose(jacobian, like)(self._from_cone(dual))
        return self._from_arrays(arrays)

    def linearize(self, x: Unknowns) -> Model:
        f, (g, absent), gradient, jacobian = self._linearize(x)
        jvp, vjp, raw_jvp, raw_vjp = (
            functools.partial(apply, jacobian, mask)
            for own, mask in ((self, absent), (self.unscaled(), None))
            for apply in (own._jvp, own._vjp)
        )
        return Model(f, g, gradient, jvp, vjp, raw_jvp, raw_vjp, absent)

    @traced_once(static_argnames="objective")
    def _hessian(self, x: Unknowns, dual: Packed | None, objective: bool) -> Callable:
        def lagrangian(arrays: list[Array]) -> Scalar:
            value = self._f(arrays) if objective else jnp.zeros((), self.dtype)
            if dual is not None and not self.structure.affine:
                blocks = self._g(arrays)
                present = _where_present(self._value(blocks)[1], dual)
                pairs = zip(self._from_cone(present), blocks, strict=True)
                value -= sum(jnp.dot(own.ravel(), block.ravel()).real for own, block in pairs)
            return value

        return jax.linearize(jax.grad(lagrangian), self._to_arrays(self.from_zero(x)))[1]

    @traced_once
    def _curve(self, hessian: Callable, direction: Unknowns) -> Unknowns:
        return self._from_arrays(hessian(self._to_arrays(direction)))

    def hessian(
        self, x: Unknowns, dual: Packed | None, objective: bool = True
    ) -> Callable[[Unknowns], Unknowns]:
        """v ↦ ∇²L v for L = f − ⟨Z, g⟩; without g if `dual` is None, or without f."""
        objective = objective and self.structure.degree > 1
        if not objective and (dual is None or self.structure.affine):
            return jnp.zeros_like
        if self.coefficients is not None and (matrix := self.coefficients.hessian) is not None:
            unit = self.scale.f if self.scale else 1
            return lambda direction: self._times_x(self._times_x(direction) @ matrix) / unit
        return functools.partial(self._curve, self._hessian(x, dual, objective=objective))
