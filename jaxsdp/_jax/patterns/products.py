"""Rewrites the matrix products of a program that are mostly products of known zeros.

Users assemble a stiffness matrix as `B.T * springs @ B`, with a B that is sparse but stored as
dense. As a sum over the pairs of its entries, that and all its derivatives cost next to nothing.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array

from ..jaxprs import Equation, Jaxpr, Operation, called_jaxpr, interpret, is_plain
from .analysis import Analysis, Value, support
from .links import numbered
from .rules import as_matrices

_LEAST_FLOPS = 1e7  # of a product that is worth a look
_PAIR_FLOPS = 1e3  # what a gathered and scattered product costs, with room to spare


class _Both(NamedTuple):
    array: Any
    known: Value


def _pairs(equation: Equation, operands: Sequence[Value]) -> tuple[np.ndarray, ...] | None:
    """The flat places of each term in the two operands and in the result. None if they are many."""
    shapes = [atom.aval.shape for atom in equation.invars]
    sums, batches = equation.params["dimension_numbers"]
    flops = 2.0 * equation.outvars[0].aval.size * math.prod(shapes[0][axis] for axis in sums[0])
    if flops < _LEAST_FLOPS:
        return None
    left, right = map(as_matrices, map(support, operands, shapes), batches, sums)
    if _PAIR_FLOPS * np.sum(left.sum(axis=1) * right.sum(axis=1)) > flops:
        return None
    member, row, inner = np.nonzero(left)
    spread = scipy.sparse.csr_array(right.mT.reshape(-1, right.shape[1]))[
        member * left.shape[2] + inner
    ]
    member, row, inner = (np.repeat(own, np.diff(spread.indptr)) for own in (member, row, inner))
    first, second = map(as_matrices, map(numbered, shapes), batches, sums)
    result = (member * left.shape[1] + row) * right.shape[1] + spread.indices
    return first[member, row, inner], second[member, spread.indices, inner], result


def _by_pairs(equation: Equation, pairs: Sequence[np.ndarray], operands: Sequence[Array]) -> Array:
    kind, options = (
        equation.outvars[0].aval,
        {"mode": "promise_in_bounds", "wrap_negative_indices": False},
    )
    *places, result = (own.astype(np.int32) for own in pairs)
    first, second = (
        jnp.ravel(array).at[own].get(**options).astype(kind.dtype)
        for array, own in zip(operands, places, strict=True)
    )
    return (
        jnp.zeros(kind.size, kind.dtype)
        .at[result]
        .add(first * second, **options)
        .reshape(kind.shape)
    )


class SparseProducts:
    """Evaluates a jaxpr with such products rewritten, and counts them."""

    def __init__(self) -> None:
        self.count, self._analysis = 0, Analysis(0)

    def _both(self, array: Any, known: bool = True) -> _Both:
        value = np.asarray(array) if known and is_plain(array) else None
        return _Both(array, self._analysis.unknown(np.shape(array)) if value is None else value)

    def _apply(self, equation: Equation, inputs: list[_Both]) -> list[_Both]:
        if equation.primitive.name == "jit" and (body := called_jaxpr(equation)):
            return interpret(body, inputs, self._both, self._apply)
        arrays, values = [own.array for own in inputs], [own.known for own in inputs]
        if equation.primitive.name == "dot_general" and (pairs := _pairs(equation, values)):
            results, self.count = [_by_pairs(equation, pairs, arrays)], self.count + 1
        else:
            with equation.ctx.manager:
                results = Operation.of(equation)(*arrays)
        # It knows no call, and so none with a derivative of its own, which a zero may have too.
        return [*map(_Both, results, self._analysis.results(equation, values))]

    def __call__(self, jaxpr: Jaxpr, known: Sequence, inputs: Sequence[Array]) -> list[Array]:
        """`known` has a NumPy array for each of the first inputs whose value is known."""
        values = [*known, *[None] * (len(inputs) - len(known))]
        both = [
            _Both(array, own) if isinstance(own, np.ndarray) else self._both(array, known=False)
            for array, own in zip(inputs, values, strict=True)
        ]
        with np.errstate(all="ignore"), jax.numpy_dtype_promotion("standard"):
            return [own.array for own in interpret(jaxpr, both, self._both, self._apply)]
