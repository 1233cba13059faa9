"""Evaluates a jaxpr with NumPy. A loop that has run long enough to repay it goes on compiled."""

import contextlib
import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.extend.core import primitives

from ..jaxprs import Equation, Jaxpr, Operation, scan_counts
from . import arrays, elementwise, indexing, linalg  # noqa: F401 (they register their rules)
from .costs import Tier, account, step_cost
from .graph import Graph, Node, on_host
from .registry import RULES, rule

_NATIVE = frozenset(map(np.dtype, "?bhilqBHILQfdFD"))
CONTROL = "cond", "while", "scan"
_FOLDED = 4096  # entries of a constant that is kept even if it comes from smaller ones


@functools.cache
def _is_namesake(primitive: Any) -> bool:
    """Whether another library has given its primitive the name of one of JAX's."""
    homes, name = (primitives, jax.lax, jax.lax.linalg), f"{primitive.name.replace('-', '_')}_p"
    known = [vars(home)[name] for home in homes if name in vars(home)]
    return bool(known) and primitive not in known


def _are_native(atoms: Sequence) -> bool:
    return all(atom.aval.dtype in _NATIVE for atom in atoms)


def numpy_function(equation: Equation, constants: Sequence) -> Callable | None:
    """None if the equation is left to JAX, as it is if a new JAX has changed its parameters."""
    name = equation.primitive.name
    if name not in RULES or _is_namesake(equation.primitive):
        return None
    with contextlib.suppress(KeyError, AttributeError):
        if _are_native(equation.outvars) and (name in CONTROL or _are_native(equation.invars)):
            return RULES[name](equation, constants)
    return None


def _by_jax(equation: Equation) -> Callable:
    operation = Operation.of(equation)
    if "callback" in operation.name:
        # This is where Equinox turns the failure of `error_if` into a readable exception.
        operation = eqx.filter_jit(operation.__call__)

    def function(*inputs: Any) -> Any:
        with equation.ctx.manager:
            results = list(map(on_host, operation(*inputs)))
        return results if equation.primitive.multiple_results else results[0]

    return function


def _is_worth_folding(node: Node, constants: Sequence) -> bool:
    equation = node.equation
    if any(own is None for own in constants) or equation.effects:
        return False
    most = max([_FOLDED, *(own.size for own in constants)])
    small = all(atom.aval.size <= most for atom in equation.outvars)
    return small and equation.primitive.name not in CONTROL


def _getter(places: Sequence[int]) -> Callable[[list], Sequence]:
    if len(places) > 1:
        return operator.itemgetter(*places)
    return operator.itemgetter(slice(places[0], places[0] + 1) if places else slice(0))


class Evaluator:
    """A jaxpr as steps over a list of registers. It is prepared when it is first called."""

    def __init__(self, jaxpr: Jaxpr):
        self._jaxpr = jaxpr

    @functools.cached_property
    def _program(self) -> tuple[list, list, Callable, float]:
        """The first registers, the steps, what reads the results, and the cost of a call."""
        graph, steps, cost = Graph(self._jaxpr), [], 0.0
        constants = graph.constants
        for node in graph.nodes:
            known = [constants.get(value) for value in node.inputs]
            function = numpy_function(node.equation, known)
            if function and _is_worth_folding(node, known):
                result, several = function(*known), node.equation.primitive.multiple_results
                constants.update(zip(node.outputs, result if several else [result], strict=True))
            else:
                steps.append((function or _by_jax(node.equation), node))
                cost += step_cost(node.equation, by_jax=function is None)
        return *_allocated(graph, steps), cost

    @property
    def cost(self) -> float:
        """Of a call, less that of its branches and loops."""
        return self._program[-1]

    def __call__(self, *inputs: Any) -> Sequence:
        blank, steps, results, cost = self._program
        account().spent += cost
        registers = [*inputs, *blank]
        for function, read, target in steps:
            if target.__class__ is int:
                registers[target] = function(*read(registers))
            else:
                for place, value in zip(target, function(*read(registers)), strict=True):
                    registers[place] = value
        return results(registers)


def _allocated(graph: Graph, steps: list[tuple[Callable, Node]]) -> tuple[list, list, Callable]:
    """Gives each value a register. One that is no longer read is reused, which frees its array."""
    last_use = {value: index for index, (_, node) in enumerate(steps) for value in node.inputs}
    last_use |= dict.fromkeys(graph.outputs, len(steps))
    places, blank, free, program = {value: value for value in graph.inputs}, [], [], []

    def new_register(contents: Any = None) -> int:
        blank.append(contents)
        return len(graph.inputs) + len(blank) - 1

    for value in last_use.keys() & graph.constants.keys():
        constant = graph.constants[value]
        # NumPy's scalars compute several times faster than its arrays of no dimension.
        is_scalar = isinstance(constant, np.ndarray) and constant.ndim == 0
        places[value] = new_register(constant[()] if is_scalar else constant)
    for index, (function, (equation, inputs, outputs)) in enumerate(steps):
        read = _getter([places[value] for value in inputs])
        free.extend(places[value] for value in set(inputs) if last_use[value] == index)
        targets = [free.pop() if free else new_register() for _ in outputs]
        places.update(zip(outputs, targets, strict=True))
        free.extend(places[value] for value in outputs if value not in last_use)
        several = equation.primitive.multiple_results
        program.append((function, read, targets if several else targets[0]))
    return blank, program, _getter([places[value] for value in graph.outputs])


@rule("cond")
def _cond(equation: Equation, _: Any) -> Callable:
    branches = list(map(Evaluator, equation.params["branches"]))
    return lambda index, *inputs: branches[min(max(int(index), 0), len(branches) - 1)](*inputs)


def _where_running(running: np.ndarray, new: Sequence, old: Sequence) -> list:
    """Under `vmap`, the instances that have ended keep their state."""
    return [
        np.where(running.reshape(running.shape + (1,) * (after.ndim - running.ndim)), after, before)
        for after, before in zip(new, old, strict=True)
    ]


@rule("while")
def _while(equation: Equation, _: Any) -> Callable:
    options, tier = equation.params, Tier.of_loop(equation)
    test, body = Evaluator(options["cond_jaxpr"]), Evaluator(options["body_jaxpr"])
    split, first = options["cond_nconsts"], options["cond_nconsts"] + options["body_nconsts"]

    def loop(*inputs: Any) -> Sequence:
        of_test, of_body, state, own = (
            inputs[:split],
            inputs[split:first],
            inputs[first:],
            account(),
        )
        while (running := test(*of_test, *state)[0]).any():
            if compiled := own.compiled(tier, now := (*inputs[:first], *state)):
                return list(map(on_host, compiled(*now)))
            before, new = own.spent, body(*of_body, *state)
            state = new if running.all() else _where_running(running, new, state)
            own.by_loop[tier] += own.spent - before
        return state

    return loop


@rule("scan")
def _scan(equation: Equation, _: Any) -> Callable:
    options, tier = equation.params, Tier.of_loop(equation)
    body, (split, carried) = Evaluator(options["jaxpr"]), scan_counts(equation)
    order = range(options["length"])[:: -1 if options["reverse"] else 1]
    stacked = [atom.aval for atom in equation.outvars[carried:]]

    def scan(*inputs: Any) -> Sequence:
        own = account()
        if compiled := own.compiled(tier, inputs, ahead=len(order) * body.cost):
            return list(map(on_host, compiled(*inputs)))
        constants, state, rows = inputs[:split], inputs[split:][:carried], inputs[split + carried :]
        stacks, before = [np.empty(kind.shape, kind.dtype) for kind in stacked], own.spent
        for index in order:
            results = body(*constants, *state, *[row[index] for row in rows])
            state = results[:carried]
            for stack, value in zip(stacks, results[carried:], strict=True):
                stack[index] = value
        own.by_loop[tier] += own.spent - before
        return [*state, *stacks]

    return scan
