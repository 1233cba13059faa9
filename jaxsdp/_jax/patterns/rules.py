"""How each primitive passes on the links of its operands. One with no rule mixes them all."""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax.lax import GatherScatterMode

from ..interpreter.evaluator import numpy_function
from ..interpreter.indexing import windows_of
from ..jaxprs import Equation
from .links import Links, counts, marked, mixed, multiplied, numbered, picked, stacked, summed


class Operand(NamedTuple):
    """Where the input reaches no operand of an equation, links mark what may be nonzero."""

    shape: tuple[int, ...]
    value: np.ndarray | None  # if it is known
    moves: bool  # it depends on the input
    links: Callable[[], Links]
    support: Callable[[], np.ndarray]  # the entries that may be nonzero


# It gives the links of each result, or None if it does not apply.
Rule = Callable[[Equation, Sequence[Operand]], Sequence[Links] | None]
RULES: dict[str, Rule] = {}


def _rule(*names: str) -> Callable[[Rule], Rule]:
    def register(function: Rule) -> Rule:
        RULES.update(dict.fromkeys(names, function))
        return function

    return register


def _shape(equation: Equation) -> tuple[int, ...]:
    return equation.outvars[0].aval.shape


def _spread(operand: Operand, shape: Sequence[int], kept: np.ndarray | None = None) -> Links:
    if operand.shape == shape and kept is None:
        return operand.links()
    rows = np.broadcast_to(numbered(operand.shape), shape)
    return picked(operand.links(), rows if kept is None else np.where(kept, rows, -1))


@_rule("add", "add_any", "sub", "neg", "complex", "real", "imag", "conj", "convert_element_type")
def _union(equation: Equation, operands: Sequence[Operand]) -> list[Links]:
    return [functools.reduce(operator.add, (_spread(own, _shape(equation)) for own in operands))]


@_rule("mul")
def _mul(equation: Equation, operands: Sequence[Operand]) -> Sequence[Links] | None:
    first, second = sorted(operands, key=lambda own: not own.moves)
    if second.moves:
        return _union(equation, operands)
    return [_spread(first, _shape(equation), second.support())]


@_rule("div")
def _div(equation: Equation, operands: Sequence[Operand]) -> Sequence[Links] | None:
    return _union(equation, operands if operands[1].moves else operands[:1])


@_rule("select_n")
def _select(equation: Equation, operands: Sequence[Operand]) -> Sequence[Links] | None:
    which, *cases = operands
    if which.value is None:
        return _union(equation, operands if which.moves else cases)
    chosen = (_spread(own, _shape(equation), which.value == i) for i, own in enumerate(cases))
    return [functools.reduce(operator.add, chosen)]


@_rule("broadcast_in_dim")
def _broadcast(equation: Equation, operands: Sequence[Operand]) -> list[Links]:
    (own,), shape = operands, _shape(equation)
    sizes = dict(zip(equation.params["broadcast_dimensions"], own.shape, strict=True))
    return [_spread(own._replace(shape=tuple(sizes.get(i, 1) for i in range(len(shape)))), shape)]


def _moved(equation: Equation, arrays: Sequence[Operand], others: Sequence) -> list[Links] | None:
    """The equation itself moves the number of each entry to its place."""
    if (function := numpy_function(equation, [None] * len(equation.invars))) is None:
        return None
    firsts = np.cumsum([0, *(math.prod(own.shape) for own in arrays)])
    numbers = (numbered(own.shape) + first for own, first in zip(arrays, firsts, strict=False))
    results, links = function(*numbers, *others), stacked([own.links() for own in arrays])
    results = results if equation.primitive.multiple_results else [results]
    return [picked(links, np.asarray(rows)) for rows in results]


@_rule("reshape", "squeeze", "transpose", "rev", "slice", "pad", "tile")
@_rule("concatenate", "stack", "unstack", "split")
def _rearrange(equation: Equation, operands: Sequence[Operand]) -> list[Links] | None:
    return _moved(equation, operands, ())


@_rule("dynamic_slice", "dynamic_update_slice")
def _window(equation: Equation, operands: Sequence[Operand]) -> list[Links] | None:
    count = len(operands) - len(operands[0].shape)
    starts = [own.value for own in operands[count:]]
    return (
        None if any(own is None for own in starts) else _moved(equation, operands[:count], starts)
    )


def _places(equation: Equation, indices: Operand) -> tuple[np.ndarray, Sequence[int]]:
    """Those in the operand, negative if outside; and the axes along which they are not known."""
    windows, unknown = windows_of(equation), indices.value is None
    places, inside = windows.places(np.zeros(indices.shape, int) if unknown else indices.value)
    if equation.params["mode"] == GatherScatterMode.CLIP:
        return places, windows.indexed * unknown
    is_dropped = equation.params["mode"] == GatherScatterMode.FILL_OR_DROP
    drops = is_dropped or equation.primitive.name != "gather"
    return np.where(inside, places, -1) if drops else places, windows.indexed * unknown


@_rule("gather")
def _gather(equation: Equation, operands: Sequence[Operand]) -> list[Links] | None:
    (array, indices), fills = operands, equation.params["fill_value"] not in (None, 0)
    places, axes = _places(equation, indices)
    if indices.moves or (fills and not array.moves and (axes or np.any(places < 0))):
        return None
    links = mixed(array.links(), array.shape, axes, array.shape) if axes else array.links()
    return [picked(links, places)]


@_rule("scatter", "scatter-add", "scatter-sub")
def _scatter(equation: Equation, operands: Sequence[Operand]) -> list[Links] | None:
    (array, indices, updates), sets = operands, equation.primitive.name == "scatter"
    if indices.moves or (sets and equation.params["update_jaxpr"] is not None):
        return None
    (places, axes), kept = _places(equation, indices), np.ones(math.prod(array.shape), bool)
    links = summed(updates.links(), places, len(kept))
    kept[places[places >= 0]] = bool(axes) or not sets
    links = mixed(links, array.shape, axes, array.shape) if axes else links
    return [links + _spread(array, array.shape, kept.reshape(array.shape))]


@_rule("reduce_sum")
def _sum(equation: Equation, operands: Sequence[Operand]) -> list[Links]:
    (own,), axes = operands, tuple(equation.params["axes"])
    places = np.expand_dims(numbered(_shape(equation)), axes)
    return [summed(own.links(), np.broadcast_to(places, own.shape), places.size)]


@_rule("cumsum", "fft")
def _along_axes(equation: Equation, operands: Sequence[Operand]) -> list[Links]:
    (own,), options = operands, equation.params
    last = range(len(own.shape) - len(options.get("fft_lengths", ())), len(own.shape))
    return [mixed(own.links(), own.shape, last or [options["axis"]], _shape(equation))]


@_rule("triangular_solve")
def _solve(equation: Equation, operands: Sequence[Operand]) -> list[Links] | None:
    matrix, target = operands
    axis = len(target.shape) - 1 - equation.params["left_side"]
    return None if matrix.moves else [mixed(target.links(), target.shape, [axis], target.shape)]


def _patches(numbers: np.ndarray, window: Sequence[int], *steps: Sequence) -> np.ndarray:
    """The entries under each place of a window on the last axes, with −1 for padding."""
    for axis, *own in zip(
        range(numbers.ndim - len(window), numbers.ndim), window, *steps, strict=True
    ):
        size, stride, (before, after), spread, dilation = own
        end = (numbers.shape[axis] - 1) * spread + 1
        starts = np.arange(-before, end + after - (size - 1) * dilation, stride)
        places = starts[:, None] + dilation * np.arange(size)
        places = np.where(
            (places >= 0) & (places < end) & (places % spread == 0), places // spread, -1
        )
        padded = np.insert(numbers, numbers.shape[axis], -1, axis)
        numbers = np.moveaxis(padded.take(places, axis), axis + 1, -1)
    return numbers


@_rule("reduce_window_sum")
def _moving_sum(equation: Equation, operands: Sequence[Operand]) -> list[Links]:
    names = "window_dimensions", "window_strides", "padding", "base_dilation", "window_dilation"
    (own,), count = operands, math.prod(_shape(equation))
    rows = _patches(numbered(own.shape), *map(equation.params.get, names)).reshape(count, -1)
    return [summed(picked(own.links(), rows), np.indices(rows.shape)[0], count)]


@_rule("conv_general_dilated")
def _convolution(equation: Equation, operands: Sequence[Operand]) -> list[Links] | None:
    (image, kernel), options = operands, equation.params
    if kernel.moves or not image.moves or options["batch_group_count"] > 1:
        return None
    of_image, of_kernel, of_result = options["dimension_numbers"]
    taps, groups = kernel.support().transpose(of_kernel), options["feature_group_count"]
    steps = map(options.get, ("window_strides", "padding", "lhs_dilation", "rhs_dilation"))
    rows = _patches(numbered(image.shape).transpose(of_image), taps.shape[2:], *steps)
    # As a product of matrices for each group: places by taps, and taps by features.
    batch, features, width = len(rows), len(taps) // groups, math.prod(taps.shape[2:])
    rows = rows.reshape(batch, groups, taps.shape[1], -1, width).transpose(1, 0, 3, 2, 4)
    rows, taps = rows.reshape(groups, -1, taps[0].size), taps.reshape(groups, features, -1)
    links = multiplied(picked(image.links(), rows), numbered(rows.shape), taps.mT)
    order = numbered((groups, batch, rows.shape[1] // batch, features)).transpose(1, 0, 3, 2)
    order = order.reshape([_shape(equation)[axis] for axis in of_result])
    return [picked(links, order.transpose(np.argsort(of_result)))]


def as_matrices(array: Any, batch: Sequence[int], summed: Sequence[int]) -> Any:
    """An operand of `dot_general` as a stack of matrices whose last axis is summed over."""
    groups = batch, [axis for axis in range(array.ndim) if axis not in (*batch, *summed)], summed
    sizes = [math.prod(array.shape[axis] for axis in group) for group in groups]
    return array.transpose([axis for group in groups for axis in group]).reshape(sizes)


@_rule("dot_general")
def _dot(equation: Equation, operands: Sequence[Operand]) -> list[Links] | None:
    if all(own.moves for own in operands):
        return None
    sums, batches = equation.params["dimension_numbers"]
    first, second = (1, 0) if operands[1].moves else (0, 1)
    rows = as_matrices(numbered(operands[first].shape), batches[first], sums[first])
    other = as_matrices(operands[second].support(), batches[second], sums[second]).mT
    links = operands[first].links()
    if operands[first].moves:
        links = multiplied(links, rows, other)
    else:
        live = (counts(links)[rows] > 0).astype(np.float32)
        links = marked(live @ other.astype(np.float32) > 0, links.shape[1])
    return [picked(links, numbered((*rows.shape[:2], other.shape[2])).mT) if first else links]
