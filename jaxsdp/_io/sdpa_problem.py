"""An SDPA file as a problem for `solve`."""

import os
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._model.wrappers import PSD, NonNegative
from .sdpa_parser import Header, Table, parse
from .sdpa_text import SDPAError, decode, read_bytes, sections

# Past this density a matrix product is faster than a scatter, and takes comparable memory.
_DENSE = 0.05
_MARKS = {"INTEGER": "unknowns as integer", "RANK1": "blocks as of rank one"}


class _Stack(NamedTuple):
    """The blocks of one size, as entries of [F₀, F₁, …] on one flat array."""

    shape: tuple[int, ...]
    matrix: np.ndarray
    position: np.ndarray
    value: np.ndarray

    def at(self, weights: Array) -> PSD | NonNegative:
        length = int(np.prod(self.shape))
        if len(self.value) > _DENSE * length * len(weights):
            matrices = np.zeros((len(weights), length))
            matrices[self.matrix, self.position] = self.value
            flat = weights @ matrices.astype(weights.dtype)
        else:
            terms = self.value.astype(weights.dtype) * weights[self.matrix]
            flat = jnp.zeros(length, weights.dtype).at[self.position].add(terms)
        array = flat.reshape(self.shape)
        # The entries are the upper triangle, with the diagonal halved.
        return PSD(array + array.mT) if len(self.shape) == 3 else NonNegative(array)


class SDPAProblem:
    """Minimise cᵀx subject to Σ xᵢFᵢ − F₀ ⪰ 0, ready for `solve(p.f, p.g, p.x0)`.

    `g` returns one `PSD` stack for each block size, and one `NonNegative` for all the diagonal
    blocks. `c` is the objective, and `block_sizes` the file's own list.
    """

    def __init__(self, header: Header, table: Table):
        self.c = header.objective
        self.block_sizes = tuple(header.sizes)
        kinds: dict[int, int] = {}
        lengths: list[int] = []
        self._places = []
        for size in header.sizes:
            kind = kinds.setdefault(max(size, 0), len(kinds))
            lengths += [0] * (len(kinds) - len(lengths))
            self._places.append((kind, lengths[kind]))
            lengths[kind] += 1 if size > 0 else -size
        kind, offset = np.array(self._places)[table.block].T
        order = np.argsort(kind, kind="stable")
        groups = np.split(order, np.searchsorted(kind[order], np.arange(1, len(kinds))))
        self._stacks = []
        for size, length, own in zip(kinds, lengths, groups, strict=True):
            row, column, value = table.row[own], table.column[own], table.value[own]
            if size:
                shape, position = (length, size, size), (offset[own] * size + row) * size + column
                value = np.where(row == column, value / 2, value)
            else:
                shape, position = (length,), offset[own] + row
            self._stacks.append(_Stack(shape, table.matrix[own], position, value))

    @property
    def x0(self) -> Float[Array, " unknowns"]:
        return jnp.zeros(len(self.c))

    def f(self, x: Float[Array, " unknowns"]) -> Float[Array, ""]:
        return jnp.dot(self.c.astype(x.dtype), x)

    def g(self, x: Float[Array, " unknowns"]) -> tuple[PSD | NonNegative, ...]:
        weights = jnp.pad(jnp.asarray(x), (1, 0), constant_values=-1)
        return tuple(stack.at(weights) for stack in self._stacks)

    def blocks(self, stacks: Sequence) -> list[Array]:
        """`sol.dual` or `g(x)` as the file's blocks, in its order; a diagonal one is a vector."""
        arrays = [getattr(stack, "value", stack) for stack in stacks]
        return [
            arrays[kind][offset] if size > 0 else arrays[kind][offset : offset - size]
            for size, (kind, offset) in zip(self.block_sizes, self._places, strict=True)
        ]

    def __repr__(self) -> str:
        largest = max(map(abs, self.block_sizes))
        return (
            f"SDPAProblem({len(self.c)} unknowns, {len(self.block_sizes)} blocks up to {largest})"
        )


def read_sdpa(path: str | os.PathLike) -> SDPAProblem:
    """Reads a sparse (.dat-s) or dense (.dat) SDPA file, gzipped or not.

    A fault in the file raises `SDPAError`, a `ValueError` that names the line and the cause. An
    `*INTEGER` or `*RANK1` section gives a warning, and is ignored.
    """
    name = os.fsdecode(path)
    try:
        text = decode(read_bytes(path))
        problem = SDPAProblem(*parse(text, name))
    except SDPAError as error:
        raise SDPAError(f"{name}: {error}") from None
    for section in sections(text):
        warnings.warn(
            f"{name} marks some {_MARKS[section]}, which jaxsdp ignores: it solves the "
            "continuous relaxation, whose value is a lower bound.",
            stacklevel=2,
        )
    return problem
