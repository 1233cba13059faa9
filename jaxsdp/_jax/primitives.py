"""Makes primitives, and gives them their rules."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from .caches import recent
from .interpreter.registry import CALLS, RULES
from .jaxprs import Equation, Jaxpr

_WIDE = ("float64", "complex128")


def is_zero(tangent: Any) -> bool:
    """Whether a rule was given a tangent or a cotangent that is known to be zero."""
    return isinstance(tangent, ad.Zero)


def zero_tangent(value: Array) -> Any:
    return ad.Zero(jax.typeof(value).to_tangent_aval())


def linear_type(operand: Any) -> Any | None:
    """The type of an operand that a transpose rule is asked for, and None for a known one."""
    return operand.aval if ad.is_undefined_primal(operand) else None


def add_rules(
    primitive: Primitive,
    batch: Callable,
    jvp: Callable | None = None,
    transpose: Callable | None = None,
) -> None:
    """`batch(inputs, axes, **options)` is called only if some input has an axis."""

    def batch_if_mapped(_: Any, inputs: Sequence, axes: Sequence, **options: Any) -> tuple:
        if any(axis is not None for axis in axes):
            return batch(inputs, axes, **options)
        result = primitive.bind(*inputs, **options)
        return result, [None] * len(result) if primitive.multiple_results else None

    batching.fancy_primitive_batchers[primitive] = batch_if_mapped
    if jvp:
        ad.primitive_jvps[primitive] = jvp
    if transpose:
        ad.primitive_transposes[primitive] = transpose


def scalar_primitive(
    name: str, interpreted: Callable, compiled: Callable, batch: Callable
) -> Callable[..., Array]:
    """One with no derivative, whose result has the type of its last input."""
    primitive = Primitive(name)
    RULES[name] = lambda *_: interpreted
    primitive.def_impl(compiled)
    primitive.def_abstract_eval(lambda *types: types[-1].update(weak_type=False))
    mlir.register_lowering(primitive, mlir.lower_fun(compiled, multiple_results=False))
    add_rules(primitive, batch)
    return primitive.bind


def _defined_by(primitive: Primitive, function: Callable) -> None:
    """Gives it the types of a function, which is also how it runs outside compiled code."""

    def traced(types: Sequence, options: dict[str, Any]) -> Jaxpr:
        # A program in float64 may be inspected from outside the solve, where JAX is in float32.
        x64 = jax.enable_x64.value or any(own.dtype.name in _WIDE for own in types)
        trace = jax.make_jaxpr(functools.partial(function, **options))
        with jax.enable_x64(x64):
            return recent((primitive, *types, *options.items(), x64), lambda: trace(*types))

    def call(equation: Equation) -> tuple[Jaxpr, range]:
        types = [atom.aval for atom in equation.invars]
        return traced(types, equation.params), range(len(types))

    def results(*types: Any, **options: Any) -> Any:
        found = traced(types, options).out_avals
        return found if primitive.multiple_results else found[0]

    CALLS[primitive.name] = call
    primitive.def_impl(function)
    primitive.def_abstract_eval(results)


def primitive_of(name: str, function: Callable[..., Array], **rules: Callable) -> Callable:
    """It computes `function(*inputs, **options)`, and is transformed by the `add_rules` given."""
    _defined_by(primitive := Primitive(name), function)
    mlir.register_lowering(primitive, mlir.lower_fun(function, multiple_results=False))
    add_rules(primitive, **rules)
    return primitive.bind


def on_stacks(name: str, function: Callable[..., list[Array]], compiled: Callable) -> Callable:
    """`function` maps over the leading axes of its inputs, and `compiled` computes the same.

    That one is traced last, so it sees the axes of every `vmap` among the leading ones.
    """
    primitive = Primitive(name)
    primitive.multiple_results = True

    def batch(inputs: Sequence, axes: Sequence) -> tuple:
        stacked = jax.vmap(lambda *own: own, tuple(axes))(*inputs)
        results = primitive.bind(*stacked)
        return results, [0] * len(results)

    def jvp(inputs: Sequence, tangents: Sequence) -> tuple:
        return jax.jvp(function, tuple(inputs), tuple(map(ad.instantiate_zeros, tangents)))

    _defined_by(primitive, function)
    mlir.register_lowering(primitive, mlir.lower_fun(compiled))
    add_rules(primitive, batch, jvp)
    return primitive.bind
