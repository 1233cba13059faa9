"""Between the user's pytrees and flat vectors in orthonormal coordinates."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PyTree

from .._base.sealed import replicated
from .._cones.base import Cone
from .._cones.nonnegative import NonNegativeCone
from .._cones.product import Frame, Group, ProductCone
from .._cones.psd import PSDCone
from .._cones.second_order import SecondOrderCone
from .._cones.zero import ZeroCone
from .wrappers import PSD, Constraint, NonNegative, SecondOrder, Symmetric, Zero


def real_array(value: Any, name: str) -> Array:
    """`value` as an array of floats."""
    try:
        array = jnp.asarray(value)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be an array of real numbers, not {value!r}.") from error
    if jnp.iscomplexobj(array):
        raise TypeError(
            f"{name} is complex, and jaxsdp works with real numbers only. Split it into real "
            "and imaginary parts: a Hermitian A + iB is PSD when [[A, -B], [B, A]] is."
        )
    if jnp.issubdtype(array.dtype, jnp.floating):
        return replicated(array)
    # The product is weakly typed, so integers do not decide the precision.
    with jax.numpy_dtype_promotion("standard"):
        return replicated(array) * 1.0


def require_square(shape: tuple[int, ...], name: str) -> None:
    if len(shape) < 2 or shape[-1] != shape[-2]:
        raise ValueError(f"{name} must be square, of shape [..., n, n], but has shape {shape}.")


def _is_wrapper(node: Any) -> bool:
    return isinstance(node, Symmetric | Constraint)


@dataclasses.dataclass(frozen=True)
class Leaf:
    """One array of a pytree, and the cone whose coordinates it is packed in."""

    name: str
    shape: tuple[int, ...]
    cone: Cone

    @property
    def is_matrix(self) -> bool:
        return isinstance(self.cone, PSDCone)

    @property
    def members(self) -> int:
        return math.prod(self.shape) // self.cone.size ** (2 if self.is_matrix else 1)

    @property
    def dimension(self) -> int:
        return self.members * self.cone.dimension


@dataclasses.dataclass(frozen=True)
class Layout:
    """Where each array of a pytree lies in a flat vector. `pack` and `unpack` are adjoint."""

    structure: Any
    constants: tuple[tuple[int, Any], ...]  # the leaves that are not arrays, by position
    leaves: tuple[Leaf, ...]
    runs: tuple[tuple[int, ...], ...]  # leaves that share a cone and are packed in one call

    @property
    def dimension(self) -> int:
        return sum(leaf.dimension for leaf in self.leaves)

    @functools.cached_property
    def slices(self) -> dict[int, slice]:
        """The coordinates of each leaf that is not empty."""
        slices, start = {}, 0
        for index in (index for run in self.runs for index in run):
            slices[index] = slice(start, start + self.leaves[index].dimension)
            start = slices[index].stop
        return slices

    @functools.partial(jax.jit, static_argnums=(0, 2))
    def pack(self, arrays: Sequence[Array], dtype: np.dtype) -> Array:
        parts = [jnp.zeros(0, dtype)]
        for run in self.runs:
            first = self.leaves[run[0]]
            shape = (-1,) + (first.cone.size,) * (2 if first.is_matrix else 1)
            stack = jnp.concatenate([arrays[index].astype(dtype).reshape(shape) for index in run])
            parts.append(first.cone.pack(stack).reshape(-1))
        return jnp.concatenate(parts)

    @functools.partial(jax.jit, static_argnums=0)
    def unpack(self, vector: Array) -> list[Array]:
        arrays = {}
        for run in self.runs:
            cone = self.leaves[run[0]].cone
            span = vector[self.slices[run[0]].start : self.slices[run[-1]].stop]
            stack = cone.unpack(span.reshape(-1, cone.dimension))
            counts = [self.leaves[index].members for index in run]
            arrays.update(zip(run, jax.lax.split(stack, counts), strict=True))
        return [
            arrays.get(index, jnp.zeros(0, vector.dtype)).reshape(leaf.shape)
            for index, leaf in enumerate(self.leaves)
        ]

    def tree(self, arrays: Sequence[Any]) -> PyTree:
        """The user's pytree with these arrays in it."""
        leaves = list(arrays)
        for position, constant in self.constants:
            leaves.insert(position, constant)
        return jax.tree.unflatten(self.structure, leaves)

    def arrays(self, tree: PyTree, name: str, like: str) -> list[Array]:
        """The arrays of a pytree that must be shaped like this layout."""
        plain = jax.tree.map(
            lambda node: node.value if _is_wrapper(node) else node, tree, is_leaf=_is_wrapper
        )
        try:
            found = self.structure.flatten_up_to(plain)
        except ValueError as error:
            raise ValueError(
                f"{name} must have the structure of {like}, {self.structure}, "
                f"but has {jax.tree.structure(plain)}."
            ) from error
        skipped = {position for position, _ in self.constants}
        found = [leaf for position, leaf in enumerate(found) if position not in skipped]
        arrays = [real_array(leaf, name) for leaf in found]
        for array, leaf in zip(arrays, self.leaves, strict=True):
            if array.shape != leaf.shape:
                raise ValueError(
                    f"{name} must be shaped like {like}: its entry for {leaf.name} has shape "
                    f"{array.shape}, not {leaf.shape}."
                )
        return arrays


def _matrix_cone(shape: tuple[int, ...], name: str) -> Cone:
    require_square(shape, name)
    return PSDCone(shape[-1]) if shape[-1] > 1 else NonNegativeCone(1)


def read_unknowns(x0: PyTree, root: str = "x0") -> tuple[Layout, list[Array]]:
    """The layout of the unknowns and their starting values."""
    found, structure = jax.tree.flatten_with_path(x0, is_leaf=_is_wrapper)
    constants, leaves, arrays = [], [], []
    for position, (path, node) in enumerate(found):
        name = root + jax.tree_util.keystr(path)
        if isinstance(node, Constraint):
            raise TypeError(
                f"{name} is wrapped in {type(node).__name__}, which marks what g returns. "
                "Use Symmetric or a plain array for an unknown, and return the constraint from g."
            )
        if isinstance(node, Symmetric):
            array = real_array(node.value, name)
            cone = _matrix_cone(array.shape, f"Symmetric at {name}")
        elif eqx.is_array_like(node) and not isinstance(node, bool):
            array, cone = real_array(node, name), NonNegativeCone(1)
        else:
            constants.append((position, node))
            continue
        leaves.append(Leaf(name, array.shape, cone))
        arrays.append(array)
    runs = tuple((index,) for index, leaf in enumerate(leaves) if leaf.dimension)
    if not runs:
        raise ValueError(f"{root} holds no unknowns. Pass an array, or a pytree of arrays.")
    return Layout(structure, tuple(constants), tuple(leaves), runs), arrays


def read_constraints(constraints: PyTree) -> tuple[Any, list[Leaf], list[Array]]:
    """The structure of what `g` returned, with the cone and the array of each leaf."""
    found, structure = jax.tree.flatten_with_path(constraints, is_leaf=_is_wrapper)
    leaves, arrays = [], []
    for path, node in found:
        name = "g(x)" + jax.tree_util.keystr(path)
        if isinstance(node, Symmetric):
            raise TypeError(f"{name} is wrapped in Symmetric, which marks unknowns. Use PSD.")
        array = real_array(node.value if isinstance(node, Constraint) else node, name)
        shape = array.shape
        if isinstance(node, Zero):
            cone = ZeroCone(1)
        elif isinstance(node, NonNegative):
            cone = NonNegativeCone(1)
        elif isinstance(node, SecondOrder):
            if not shape or not shape[-1]:
                raise ValueError(f"SecondOrder at {name} must have shape [..., k], not {shape}.")
            cone = SecondOrderCone(shape[-1]) if shape[-1] > 1 else NonNegativeCone(1)
        elif isinstance(node, PSD) or (len(shape) == 2 and shape[0] == shape[1]):
            cone = _matrix_cone(shape, f"PSD at {name}")
        else:
            raise ValueError(
                f"{name} is a bare array of shape {shape}, and only a square matrix may be bare. "
                "Wrap it in jaxsdp.NonNegative, Zero, SecondOrder or PSD."
            )
        leaves.append(Leaf(name, shape, cone))
        arrays.append(array)
    return structure, leaves, arrays


def group_constraints(
    structure: Any, leaves: Sequence[Leaf], affine: Sequence[bool], direct: Sequence[bool]
) -> tuple[Layout, ProductCone]:
    """Stacks the leaves of one kind, so that the compiled program holds each kind once."""
    runs: dict[tuple[Cone, bool, bool], list[int]] = {}
    for index, leaf in enumerate(leaves):
        if leaf.dimension:
            runs.setdefault((leaf.cone, affine[index], direct[index]), []).append(index)
    groups = tuple(
        Group(cone, sum(leaves[index].members for index in run), *flags)
        for (cone, *flags), run in runs.items()
    )
    layout = Layout(structure, (), tuple(leaves), tuple(map(tuple, runs.values())))
    return layout, ProductCone(groups)


def spectra(layout: Layout, values: Any) -> list[Array]:
    """The spectral values of each leaf: one row a block, and one row in all for entrywise cones."""
    rows, start = {}, 0
    for index in layout.slices:
        leaf = layout.leaves[index]
        stop = start + leaf.members * leaf.cone.rank
        blocks = leaf.shape[: -2 if leaf.is_matrix else -1] if leaf.cone.rank > 1 else ()
        rows[index], start = values[start:stop].reshape(*blocks, -1), stop
    return [rows.get(index, values[:0]) for index in range(len(layout.leaves))]


def inertia(layout: Layout, frame: Frame) -> list[Int[Array, "... 3"]]:
    """(|α|, |β|, |γ|) for each row of `spectra`."""
    return [
        jnp.sum(jnp.stack([row > 0, row == 0, row < 0], axis=-1), axis=-2, dtype=jnp.int32)
        for row in spectra(layout, frame.signed)
    ]
