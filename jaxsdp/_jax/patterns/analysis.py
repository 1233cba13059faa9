"""The entries of a linear map that its program cannot prove to be zero.

Whatever can be computed from known arrays is computed. Of other values that the input does not
reach, only the zeros are followed.
"""

import functools
import importlib
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from ..interpreter.evaluator import CONTROL, numpy_function
from ..interpreter.graph import Graph
from ..jaxprs import Equation, Jaxpr, is_plain, plain_type, scan_counts, warn_unreadable
from . import links as sets
from .links import Links
from .rules import RULES, Operand

_MOST_UNROLLED = 1e5  # equations in all the passes of a scan


class _Traced(NamedTuple):
    """A value that is not known. If the input does not reach it, marks say where it is nonzero."""

    links: Links
    moves: bool


Value = Any  # a NumPy array, or else `_Traced`


def _moves(value: Value) -> bool:
    return isinstance(value, _Traced) and value.moves


def support(value: Value, shape: Sequence[int]) -> np.ndarray:
    return (sets.counts(value.links) > 0).reshape(shape) if type(value) is _Traced else value != 0


def _in_plain_operations(equation: Equation) -> Jaxpr | None:
    """What an operation on one of JAX's sparse matrices is compiled from."""
    name = equation.primitive.name
    if not name.startswith(("bcoo_", "bcsr_")):
        return None
    module = importlib.import_module(f"jax.experimental.sparse.{name[:4]}")
    if (function := getattr(module, f"_{name}_impl", None)) is None:
        return None
    types = (plain_type(atom.aval) for atom in equation.invars)
    return jax.make_jaxpr(functools.partial(function, **equation.params))(*types)


class Analysis:
    """Follows an input with so many entries."""

    def __init__(self, size: int):
        self._width, self._graph = size + 1, functools.cache(Graph)

    def unknown(self, shape: Sequence[int]) -> _Traced:
        return _Traced(sets.marked(np.ones(shape, bool), self._width), False)

    def links(self, value: Value, shape: Sequence[int], moves: bool) -> Links:
        if type(value) is _Traced and value.moves == moves:
            return value.links
        return sets.marked(np.zeros(shape, bool) if moves else support(value, shape), self._width)

    def run(self, jaxpr: Jaxpr, inputs: Sequence[Value]) -> list[Value]:
        graph = self._graph(jaxpr)
        values = {
            place: own if is_plain(own) else self.unknown(own.shape)
            for place, own in graph.constants.items()
        }
        values.update(zip(graph.inputs, inputs, strict=True))
        last_use = {place: node for node in graph.nodes for place in node.inputs}
        for node in graph.nodes:
            results = self.results(node.equation, [values[place] for place in node.inputs])
            values.update(zip(node.outputs, results, strict=True))
            for place in set(node.inputs).difference(graph.outputs):
                if last_use[place] is node:
                    del values[place]
        return [values[place] for place in graph.outputs]

    def results(self, equation: Equation, values: list[Value]) -> Sequence[Value]:
        name, moves = equation.primitive.name, any(map(_moves, values))
        if name in ("cond", "scan"):
            results = (self._cond if name == "cond" else self._scan)(equation, values)
            return results or self._mixed(equation, values)
        if body := _in_plain_operations(equation):
            return self.run(body, values)
        is_known = not any(type(own) is _Traced for own in values) and name not in CONTROL
        if is_known and (function := numpy_function(equation, values)):
            result = function(*values)
            return [*map(np.asarray, result if equation.primitive.multiple_results else [result])]
        shapes = (atom.aval.shape for atom in equation.invars)
        operands = [self._operand(*own, moves) for own in zip(values, shapes, strict=True)]
        if name in RULES and (results := RULES[name](equation, operands)):
            return [_Traced(own, moves) for own in results]
        return self._mixed(equation, values)

    def _operand(self, value: Value, shape: tuple[int, ...], moves: bool) -> Operand:
        known = None if type(value) is _Traced else value
        links = functools.partial(self.links, value, shape, moves)
        return Operand(shape, known, _moves(value), links, lambda: support(value, shape))

    def _mixed(self, equation: Equation, values: list[Value]) -> list[Value]:
        """Every entry of each result may depend on every entry of each operand."""
        shapes = [atom.aval.shape for atom in equation.outvars]
        moving = [own.links for own in values if _moves(own)]
        if not moving:
            return [*map(self.unknown, shapes)]
        rows = (sets.summed(own, np.zeros(own.shape[0], int), 1) for own in moving)
        row = functools.reduce(operator.add, rows)
        return [_Traced(sets.picked(row, np.zeros(shape, int)), True) for shape in shapes]

    def _cond(self, equation: Equation, values: list[Value]) -> list[Value] | None:
        (index, *inputs), branches = values, equation.params["branches"]
        if _moves(index):
            return None
        if type(index) is not _Traced:
            return self.run(branches[int(np.clip(index, 0, len(branches) - 1))], inputs)
        results = []
        for atom, *cases in zip(
            equation.outvars, *(self.run(own, inputs) for own in branches), strict=True
        ):
            moves = any(map(_moves, cases))
            links = (self.links(own, atom.aval.shape, moves) for own in cases)
            results.append(_Traced(functools.reduce(operator.add, links), moves))
        return results

    def _scan(self, equation: Equation, values: list[Value]) -> list[Value] | None:
        options, (split, carried) = equation.params, scan_counts(equation)
        length, body = options["length"], options["jaxpr"]
        if not 0 < length * (len(self._graph(body).nodes) + len(values)) <= _MOST_UNROLLED:
            return None

        def row(stack: Value, index: int) -> Value:
            if type(stack) is not _Traced:
                return np.asarray(stack[index])
            size = stack.links.shape[0] // length
            return stack._replace(links=stack.links[index * size : (index + 1) * size])

        direction, state, rows = -1 if options["reverse"] else 1, values[split:][:carried], []
        for index in range(length)[::direction]:
            own = (row(stack, index) for stack in values[split + carried :])
            results = self.run(body, [*values[:split], *state, *own])
            state = results[:carried]
            rows.append(results[carried:])
        stacks = zip(equation.outvars[carried:], *rows[::direction], strict=True)
        return [*state, *(self._stacked(own, atom.aval.shape[1:]) for atom, *own in stacks)]

    def _stacked(self, rows: list[Value], shape: Sequence[int]) -> Value:
        if not any(type(own) is _Traced for own in rows):
            return np.stack(rows)
        moves = any(map(_moves, rows))
        return _Traced(sets.stacked([self.links(own, shape, moves) for own in rows]), moves)


def pattern_of(operator: Callable, parameters: Sequence[Any], vector: Any) -> Links | None:
    """The links of `operator(parameters, vector)`, which is linear in the vector and returns one.

    A parameter is a NumPy array if its value is known, and else its type.
    """
    jaxpr, returned = jax.make_jaxpr(operator, return_shape=True)(parameters, vector)
    analysis = Analysis(vector.size)
    values = [
        own if isinstance(own, np.ndarray) else analysis.unknown(own.shape) for own in parameters
    ]
    try:
        with np.errstate(all="ignore"):
            (result,) = analysis.run(jaxpr, [*values, _Traced(sets.identity(vector.size), True)])
        return analysis.links(result, [returned.size], moves=True)
    except Exception as error:
        warn_unreadable("it takes their derivatives to be dense, which is slower", error)
        return None
