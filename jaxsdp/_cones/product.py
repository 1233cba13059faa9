"""The product of a problem's cones, on one flat vector, and its spectral frames."""

import dataclasses
import functools
from collections.abc import Callable, Iterable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from .._base.numerics import Packed, Scalar, Spectrum, divide, epsilon
from .._jax.caches import traced_once
from .base import Basis, Cone
from .psd import PSDCone
from .zero import ZeroCone

_ROUNDING = 32  # the error of a spectral value, in epsilons of the largest in its member

# Each operation is traced once for a problem, however many solvers and steps call it.
_traced_once = traced_once(static_argnums=0)


@dataclasses.dataclass(frozen=True)
class Group:
    """All the members of one kind, handled in one batched call."""

    cone: Cone
    members: int
    affine: bool = False
    direct: bool = False  # the constraint is an unknown itself, plus a constant

    @property
    def dimension(self) -> int:
        return self.members * self.cone.dimension

    @property
    def rotation_flops(self) -> float:
        return self.members * self.cone.rotation_flops


def _join(parts: Iterable[Array], like: Array) -> Array:
    flat = [part.reshape(-1) for part in parts]
    return jnp.concatenate(flat) if flat else jnp.zeros(0, like.dtype)


@dataclasses.dataclass(frozen=True)
class ProductCone:
    """Vectors hold the groups one after the other; so do spectra."""

    groups: tuple[Group, ...]

    @property
    def dimension(self) -> int:
        return sum(group.dimension for group in self.groups)

    @property
    def degree(self) -> int:
        """The number of spectral values that have a barrier."""
        return int(np.sum(~self.equal_values))

    @property
    def is_affine(self) -> bool:
        return all(group.affine for group in self.groups)

    def mask(self, test: Callable[[Group], bool], width: str = "dimension") -> np.ndarray:
        """Which coordinates (or spectral values, for `width="rank"`) lie in such a group."""
        counts = [group.members * getattr(group.cone, width) for group in self.groups]
        return np.repeat(np.array([test(group) for group in self.groups], bool), counts)

    @functools.cached_property
    def equal(self) -> np.ndarray:
        """Which coordinates are equalities."""
        return self.mask(lambda group: isinstance(group.cone, ZeroCone))

    @functools.cached_property
    def equal_values(self) -> np.ndarray:
        return self.mask(lambda group: isinstance(group.cone, ZeroCone), "rank")

    @functools.cached_property
    def in_matrices(self) -> np.ndarray:
        """Which coordinates lie in PSD blocks of two rows or more."""
        return self.mask(lambda group: isinstance(group.cone, PSDCone) and group.cone.size > 1)

    def split(self, flat: Array, width: str = "dimension") -> list[Array]:
        """One stack for each group."""
        stacks, start = [], 0
        for group in self.groups:
            stop = start + group.members * getattr(group.cone, width)
            stacks.append(jax.lax.slice_in_dim(flat, start, stop).reshape(group.members, -1))
            start = stop
        return stacks

    def _each(self, method: str, *arguments: Iterable[Any]) -> list[Any]:
        return [
            getattr(group.cone, method)(*own)
            for group, *own in zip(self.groups, *arguments, strict=True)
        ]

    def identity(self, like: Array) -> Packed:
        """Spectral values of one in every cone, and zero on the equalities."""
        parts = (np.tile(group.cone.identity(), group.members) for group in self.groups)
        return jnp.asarray(np.concatenate([np.zeros(0), *parts]), like.dtype)

    @traced_once(static_argnums=(0, 1, 3, 4))
    def per_member(
        self, reduce: Callable, flat: Array, source: str = "dimension", target: str = "dimension"
    ) -> Array:
        """Reduces over each member, and repeats the result across that member."""
        parts = (
            jnp.repeat(reduce(stack, axis=1), getattr(group.cone, target))
            for group, stack in zip(self.groups, self.split(flat, source), strict=True)
        )
        return _join(parts, flat)

    def gap(self, dual: Packed, point: Packed) -> Scalar:
        """Σ|⟨Z, g⟩| over the members, so that no two of them cancel."""
        products = (jnp.sum(stack, axis=1) for stack in self.split(dual * point))
        return sum((jnp.sum(jnp.abs(own)) for own in products), jnp.zeros((), dual.dtype))

    def _frame(self, results: list[tuple[Array, Basis]], like: Array) -> "Frame":
        values = _join((values for values, _ in results), like)
        return Frame(self, values, tuple(basis for _, basis in results))

    @_traced_once
    def decompose(self, point: Packed) -> "Frame":
        return self._frame(self._each("decompose", self.split(point)), point)

    @_traced_once
    def nesterov_todd(self, slack: Packed, dual: Packed) -> "Frame":
        return self._frame(self._each("nesterov_todd", self.split(slack), self.split(dual)), dual)

    @_traced_once
    def rotate(self, bases: tuple[Basis, ...], vector: Packed) -> Packed:
        return _join(self._each("rotate", bases, self.split(vector)), vector)

    @_traced_once
    def unrotate(self, bases: tuple[Basis, ...], vector: Packed) -> Packed:
        return _join(self._each("unrotate", bases, self.split(vector)), vector)

    @_traced_once
    def compose(self, bases: tuple[Basis, ...], values: Spectrum) -> Packed:
        return _join(self._each("compose", bases, self.split(values, "rank")), values)

    @_traced_once
    def embed(self, values: Spectrum) -> Packed:
        return _join(self._each("embed", self.split(values, "rank")), values)

    @_traced_once
    def product(self, first: Packed, second: Packed) -> Packed:
        return _join(self._each("product", self.split(first), self.split(second)), first)

    @_traced_once
    def spectrum(self, vector: Packed) -> Spectrum:
        return _join(self._each("spectrum", self.split(vector)), vector)

    @_traced_once
    def inverse_steps(self, vector: Packed) -> tuple[Scalar, Scalar]:
        zero = jnp.zeros((), vector.dtype)
        own, mirrored = zip(
            (zero, zero), *self._each("inverse_steps", self.split(vector)), strict=True
        )
        return functools.reduce(jnp.maximum, own), functools.reduce(jnp.maximum, mirrored)

    @_traced_once
    def log_det(self, point: Packed) -> Scalar:
        return sum(self._each("log_det", self.split(point)), jnp.zeros((), point.dtype))

    def _gather(self, method: str, values: Array, width: str) -> tuple[Packed, Packed]:
        stacks = list(zip(self.split(values, width), self._each(method), strict=True))
        left, right = (
            _join((stack[:, index[side]] for stack, index in stacks), values) for side in (0, 1)
        )
        return left, right

    @_traced_once
    def pairs(self, values: Spectrum) -> tuple[Packed, Packed]:
        """The two spectral values of each frame coordinate."""
        return self._gather("pairs", values, "rank")

    @_traced_once
    def rows(self, values: Spectrum) -> tuple[Packed, Packed]:
        """The values of each coordinate's row and column."""
        return self._gather("rows", values, "rank")

    @_traced_once
    def by_rows(self, sizes: Packed) -> Packed:
        """√(sᵢᵢsⱼⱼ) for each entry of a block: dividing by these keeps the cone."""
        return jnp.multiply(*self._gather("rows", jnp.sqrt(sizes), "dimension"))

    def weighted(self, bases: tuple[Basis, ...], weights: Packed, direct: bool) -> Callable:
        operators = [
            group.cone.weighted(basis, own) if direct or not group.direct else jnp.zeros_like
            for group, basis, own in zip(self.groups, bases, self.split(weights), strict=True)
        ]
        return jax.jit(
            lambda vector: _join(
                (apply(stack) for apply, stack in zip(operators, self.split(vector), strict=True)),
                vector,
            )
        )


class Frame(eqx.Module):
    """A point of the product space, as spectral values and bases.

    A value that is exactly zero is in β, so the frame carries its stratum: `eigh` would return
    that value as ±1e-16.
    """

    cone: ProductCone = eqx.field(static=True)
    values: Spectrum
    bases: tuple[Basis, ...]

    def rotate(self, vector: Packed) -> Packed:
        return self.cone.rotate(self.bases, vector)

    def unrotate(self, vector: Packed) -> Packed:
        return self.cone.unrotate(self.bases, vector)

    def compose(self, values: Spectrum) -> Packed:
        return self.cone.compose(self.bases, values)

    def weighted(self, weights: Packed, direct: bool = True) -> Callable[[Packed], Packed]:
        """v ↦ unrotate(weights ∘ rotate(v)), with or without the direct groups."""
        return self.cone.weighted(self.bases, weights, direct)

    def with_values(self, values: Spectrum) -> "Frame":
        return Frame(self.cone, values, self.bases)

    def part(self, direct: bool) -> "Frame":
        """The frame of the direct groups alone, or of the others."""
        kept = [index for index, group in enumerate(self.cone.groups) if group.direct == direct]
        cone = ProductCone(tuple(self.cone.groups[index] for index in kept))
        stacks = self.cone.split(self.values, "rank")
        values = _join((stacks[index] for index in kept), self.values)
        return Frame(cone, values, tuple(self.bases[index] for index in kept))

    @property
    def signed(self) -> Spectrum:
        """The values, with −1 for each equality: α, β and γ are its signs."""
        return jnp.where(self.cone.equal_values, -1, self.values)

    def positive_part(self) -> Packed:
        """Π(G), the projection onto the cone."""
        return self.compose(jnp.maximum(self.signed, 0))

    def negative_part(self) -> Packed:
        """Π(G) − G, the projection of −G onto the dual cone."""
        return self.compose(jnp.where(self.signed < 0, -self.values, 0))

    def slopes(self, element: ArrayLike = 0.0) -> Packed:
        """Ξ, the derivative of Π in the frame: (λᵢ₊ + λⱼ₊)/(|λᵢ| + |λⱼ|), and `element` on ββ."""
        left, right = self.cone.pairs(self.signed)
        positive = jnp.maximum(left, 0) + jnp.maximum(right, 0)
        return divide(positive, jnp.abs(left) + jnp.abs(right), element)

    def smoothed_slopes(self, barrier: ArrayLike) -> Packed:
        """Ξ for the projection (G + √(G² + 4μ))/2, with μ = `barrier`; ½ on ββ when μ is zero."""
        magnitudes = jnp.hypot(self.values, 2 * jnp.sqrt(barrier))
        parts = (self.values + magnitudes) / 2, magnitudes
        rise, run = (jnp.add(*self.cone.pairs(part)) for part in parts)
        return jnp.where(self.cone.equal, 0, divide(rise, run, 0.5))

    def normal(self) -> Array:
        """Which frame coordinates are in ββ, normal to the stratum."""
        left, right = self.cone.pairs(self.signed)
        return (left == 0) & (right == 0)

    def corrected(self, threshold: ArrayLike) -> "Frame":
        """The correction: each value within `threshold` of zero joins β."""
        small = (jnp.abs(self.values) <= threshold) & ~self.cone.equal_values
        return self.with_values(jnp.where(small, 0, self.values))

    def rounding(self) -> Spectrum:
        """The size below which a computed value cannot be told from zero."""
        size = self.cone.per_member(jnp.max, jnp.abs(self.values), "rank", "rank")
        return _ROUNDING * epsilon(size.dtype) * size

    def on_stratum_of(self, other: "Frame") -> "Frame":
        """The nearest point with the inertia of `other`; a value that crossed zero joins β."""
        kept = (jnp.sign(self.values) == jnp.sign(other.values)) | self.cone.equal_values
        return self.with_values(jnp.where(kept, self.values, 0))
