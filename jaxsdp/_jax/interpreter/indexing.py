"""NumPy rules that index an array by another. An index out of range does what it does in XLA."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax.lax import GatherScatterMode

from ..jaxprs import Equation
from .registry import input_type, output_type, rule

_COMBINE = {"add": np.add, "sub": np.subtract, "mul": np.multiply}
_ORDERED = {"max": np.maximum, "min": np.minimum}


def _window(starts: Sequence, shape: Sequence[int], sizes: Sequence[int]) -> tuple[slice, ...]:
    """Moved, if need be, to lie inside the array."""
    triples = zip(starts, shape, sizes, strict=True)
    return tuple(slice(low := min(max(int(i), 0), n - k), low + k) for i, n, k in triples)


@rule("dynamic_slice")
def _dynamic_slice(equation: Equation, _: Any) -> Callable:
    sizes = output_type(equation).shape
    return lambda x, *starts: x[_window(starts, x.shape, sizes)]


@rule("dynamic_update_slice")
def _dynamic_update_slice(equation: Equation, _: Any) -> Callable:
    def update(x: Any, values: Any, *starts: Any) -> Any:
        result = np.array(x)
        result[_window(starts, x.shape, values.shape)] = values
        return result

    return update


class _Windows(NamedTuple):
    """The windows of an operand that a gather reads or a scatter writes, as one stacked array."""

    operand: tuple[int, ...]  # its shape
    stacked: tuple[int, ...]  # that of the stack
    along: dict[int, int]  # for an axis of the stack within a window, that of the operand
    indexed: tuple[int, ...]  # the axes of the operand that the indices refer to
    batched: dict[int, int]  # for a batch axis of the operand, that of the indices

    def places(self, indices: Any) -> tuple[np.ndarray, np.ndarray]:
        """The flat position of each entry with its window moved inside, and whether it was so."""
        strides = [math.prod(self.operand[axis + 1 :]) for axis in range(len(self.operand))]
        sizes = {own: self.stacked[axis] for axis, own in self.along.items()}
        last = [self.operand[axis] - sizes.get(axis, 1) for axis in self.indexed]
        if indices.dtype == np.uint64:
            indices = np.minimum(indices, np.iinfo(np.intp).max)
        spread = [1 if axis in self.along else size for axis, size in enumerate(self.stacked)]
        places, inside = np.zeros(spread, np.intp), np.ones(spread, bool)
        # One axis at a time, since NumPy is slow along a short last axis.
        for column, (axis, most) in enumerate(zip(self.indexed, last, strict=True)):
            wanted = indices[..., column].astype(np.intp).reshape(spread)
            starts = np.minimum(np.maximum(wanted, 0), most)
            inside &= starts == wanted
            places += strides[axis] * starts
        outer = [axis for axis in range(len(self.stacked)) if axis not in self.along]
        counted = self.along | {outer[axis]: own for own, axis in self.batched.items()}
        grid = np.indices(self.stacked, sparse=True)
        for axis, own in counted.items():
            places = places + strides[own] * grid[axis]
        return places, inside

    def locator(self, constant: np.ndarray | None) -> Callable:
        """`places`, computed once if the indices are constant."""
        if constant is None:
            return self.places
        known = self.places(constant)
        return lambda _: known


def windows_of(equation: Equation) -> _Windows:
    """For a gather or a scatter."""
    axes, dropped, indexed, batched, of_indices = equation.params["dimension_numbers"]
    is_gather, shape = equation.primitive.name == "gather", input_type(equation).shape
    stack = output_type(equation) if is_gather else input_type(equation, 2)
    kept = [axis for axis in range(len(shape)) if axis not in (*dropped, *batched)]
    along, batches = zip(axes, kept, strict=True), zip(batched, of_indices, strict=True)
    return _Windows(shape, stack.shape, dict(along), indexed, dict(batches))


@rule("gather")
def _gather(equation: Equation, constants: Sequence) -> Callable | None:
    options, kind = equation.params, output_type(equation)
    if input_type(equation).size == 0:
        return None
    locate = windows_of(equation).locator(constants[1])
    fills = options["mode"] == GatherScatterMode.FILL_OR_DROP
    if not fills or (constants[1] is not None and locate(constants[1])[1].all()):
        return lambda x, indices: x.take(locate(indices)[0])
    filler = np.array(options["fill_value"]).astype(kind.dtype)

    def gather_or_fill(x: Any, indices: Any) -> Any:
        places, inside = locate(indices)
        return np.where(inside, x.take(places), filler)

    return gather_or_fill


@rule("scatter", *(f"scatter-{name}" for name in _COMBINE | _ORDERED))
def _scatter(equation: Equation, constants: Sequence) -> Callable | None:
    options, name = equation.params, equation.primitive.name.removeprefix("scatter-")
    kind = output_type(equation)
    if name == "scatter":
        write = np.put if options["update_jaxpr"] is None else None
    else:
        known = {"b": {}, "c": _COMBINE}.get(kind.dtype.kind, _COMBINE | _ORDERED)
        write = known[name].at if name in known else None
    if write is None or kind.size == 0:
        return None
    locate = windows_of(equation).locator(constants[1])
    clips = options["mode"] == GatherScatterMode.CLIP

    def scatter(x: Any, indices: Any, values: Any) -> Any:
        (places, inside), result = locate(indices), x.flatten()
        if not (clips or inside.all()):
            inside = np.broadcast_to(inside, places.shape)
            places, values = places[inside], values[inside]
        write(result, places.ravel(), values.ravel())
        return result.reshape(x.shape)

    return scatter
