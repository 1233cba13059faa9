"""A user's function as a traced program: comparable, and open to analysis."""

import functools
from collections.abc import Callable, Hashable, Sequence
from types import FunctionType
from typing import Any, NamedTuple

import jax
import jax.core
import numpy as np
from jax.extend import core
from jaxtyping import Array


class _Identity:
    """Compares an object, hashable or not, by identity."""

    def __init__(self, value: Any):
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and self.value is other.value


def _fingerprint(value: Any, origin: Hashable) -> Hashable:
    """Equal for two jaxprs that compute the same thing."""
    if isinstance(value, core.ClosedJaxpr):
        return _fingerprint(value.jaxpr, origin), tuple(map(_Identity, value.consts))
    if isinstance(value, core.Jaxpr):
        numbers: dict[Any, int] = {}

        def name(atom: Any) -> Hashable:
            if isinstance(atom, core.Literal):
                return atom.aval, np.asarray(atom.val).tobytes()
            return atom.aval, numbers.setdefault(atom, len(numbers))

        inputs = tuple(map(name, [*value.constvars, *value.invars]))
        equations = tuple(
            (
                equation.primitive,
                tuple(map(name, [*equation.invars, *equation.outvars])),
                _fingerprint(tuple(equation.params.items()), origin),
            )
            for equation in value.eqns
        )
        return inputs, equations, tuple(map(name, value.outvars))
    if isinstance(value, tuple | list):
        return tuple(_fingerprint(item, origin) for item in value)
    # A derivative rule is a new, opaque object in each trace: the user's function vouches for it.
    opaque = isinstance(value, FunctionType | functools.partial) or hasattr(value, "call_wrapped")
    return origin if opaque or not isinstance(value, Hashable) else value


class Program:
    """A function `(parameters, x) -> arrays` of lists of arrays.

    The parameters are `args` and everything the function closed over. Programs that compute the
    same thing are equal, so a new closure reuses a compiled solve, and a changed global never
    meets a stale one.
    """

    def __init__(self, jaxpr: core.Jaxpr, unknowns: int, origin: Any):
        self.jaxpr = jaxpr
        self.closed_over = len(jaxpr.constvars)  # these parameters come first
        self._unknowns = jaxpr.invars[len(jaxpr.invars) - unknowns :]
        self._parameters = [*jaxpr.constvars, *jaxpr.invars[: len(jaxpr.invars) - unknowns]]
        self._key = _fingerprint(jaxpr, _Identity(origin))
        self._hash = hash(self._key)

    @classmethod
    def trace(
        cls, function: Callable, args: Sequence[Array], x: Sequence[Any], origin: Any
    ) -> tuple["Program", list[Array]]:
        """Traces `function(args, x)`, and returns the program with its parameters."""
        closed = jax.make_jaxpr(function)(list(args), list(x))
        return cls(closed.jaxpr, len(x), origin), [*closed.consts, *args]

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self._key == other._key

    @functools.partial(jax.jit, static_argnums=0)
    def __call__(self, parameters: Sequence[Array], x: Sequence[Array]) -> list[Array]:
        constants, args = parameters[: self.closed_over], parameters[self.closed_over :]
        return jax.core.eval_jaxpr(self.jaxpr, constants, *args, *x)

    def derivative(self, order: int) -> core.Jaxpr:
        """The jaxpr of `(parameters, x, direction) -> ` that directional derivative."""

        def differentiate(parameters: list, x: list, direction: list) -> list:
            function = functools.partial(self, parameters)
            for _ in range(order):
                function = functools.partial(_directional, function, direction)
            return function(x)

        parameters, x = (
            [jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in variables]  # pyright: ignore
            for variables in (self._parameters, self._unknowns)
        )
        return jax.make_jaxpr(differentiate)(parameters, x, x).jaxpr

    @functools.lru_cache(maxsize=256)  # noqa: B019 (programs are values)
    def dependence(self, order: int) -> tuple["Dependence", ...]:
        """What each output's derivative of this order depends on."""
        parameters, unknowns = len(self._parameters), len(self._unknowns)
        inputs = [
            *(Dependence(parameters=frozenset([index])) for index in range(parameters)),
            *(Dependence(on_x=True) for _ in range(unknowns)),
            *(Dependence(copy_of=index) for index in range(unknowns)),
        ]
        return tuple(_propagate(self.derivative(order), inputs))


def _directional(function: Callable, direction: list, x: list) -> list:
    return jax.jvp(function, (x,), (direction,))[1]


class Dependence(NamedTuple):
    """Read off the operations of a derivative, so it errs only towards depending on more."""

    on_x: bool = False
    parameters: frozenset[int] = frozenset()
    copy_of: int | None = None  # the leaf of the direction that the value is, up to sign


def _merged(sources: Sequence[Dependence]) -> Dependence:
    parameters = frozenset().union(*(source.parameters for source in sources))
    return Dependence(any(source.on_x for source in sources), parameters)


def _propagate(jaxpr: core.Jaxpr, inputs: Sequence[Dependence]) -> list[Dependence]:
    known: dict[Any, Dependence] = dict(zip(jaxpr.invars, inputs, strict=True))

    def read(atom: Any) -> Dependence:
        return Dependence() if isinstance(atom, core.Literal) else known.get(atom, Dependence())

    for equation in jaxpr.eqns:
        sources = [read(atom) for atom in equation.invars]
        name, options = equation.primitive.name, equation.params
        if name == "jit":
            results = _propagate(options["jaxpr"].jaxpr, sources)
        elif name in ("neg", "copy", "convert_element_type"):
            results = sources
        elif name == "integer_pow" and options["y"] == 0:
            results = [Dependence()]
        elif name == "cond":
            branches = [_propagate(branch.jaxpr, sources[1:]) for branch in options["branches"]]
            results = [_merged([sources[0], *outputs]) for outputs in zip(*branches, strict=True)]
        else:
            results = [_merged(sources)] * len(equation.outvars)
        known.update(zip(equation.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars]
