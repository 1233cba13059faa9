"""What a jaxpr proves of its outputs as functions of the unknowns: their degree, above all."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from .jaxprs import (
    Equation,
    Jaxpr,
    called_jaxpr,
    exponent,
    formula_of,
    interpret,
    is_float,
    known,
    opened,
    scan_counts,
    warn_unreadable,
)

NONLINEAR = 3


class Dependence(NamedTuple):
    """What is proved of a value as a function of the unknowns x and the parameters."""

    degree: int = 0  # as a polynomial in x, up to NONLINEAR for anything else
    parameters: frozenset[int] = frozenset()  # those that it may depend on
    slope: frozenset[int] = frozenset()  # those that its derivative in x may depend on
    copy_of: int | None = None  # the leaf of x that it is, up to a sign and a constant
    mixed: bool = False  # entries of x were summed while it was affine. Only a hint
    squares: bool = False  # it is a sum of squares of affine values, plus one, and so convex


# Linear in their floating-point operands together. An integer that depends on x is NONLINEAR.
LINEAR = frozenset(
    """add add_any sub neg copy broadcast_in_dim reshape squeeze transpose rev slice pad tile
    concatenate stack unstack split select_n gather dynamic_slice dynamic_update_slice scatter
    scatter-add scatter-sub reduce_sum cumsum reduce_window_sum real imag conj complex fft name
    optimization_barrier device_put sharding_constraint reshard pvary psum psum_invariant
    convert_element_type""".split()
)
PRODUCTS = frozenset(
    """mul dot_general conv_general_dilated bcoo_dot_general bcsr_dot_general bcoo_todense
    bcsr_todense coo_matvec coo_matmat csr_matvec csr_matmat""".split()
)
_SUMS = frozenset("reduce_sum cumsum reduce_window_sum fft scatter-add scatter-sub".split())
_SUMS |= PRODUCTS - {"mul"}
_COPIES = frozenset("add sub neg copy convert_element_type pvary".split())
MONOTONE = frozenset(
    """add add_any reduce_sum copy convert_element_type reshape squeeze transpose slice
    broadcast_in_dim concatenate stack pvary""".split()
)


def _combined(sources: Sequence[Dependence], degree: int) -> Dependence:
    """A value whose slope may depend on everything that the constant sources do."""
    parameters = frozenset().union(*(source.parameters for source in sources))
    slope = frozenset().union(*(s.slope if s.degree else s.parameters for s in sources))
    slope, mixed = slope if degree == 1 else parameters, any(source.mixed for source in sources)
    return Dependence(min(degree, NONLINEAR), parameters, slope, mixed=mixed)


def _either(sources: Sequence[Dependence], choosers: Sequence[Dependence] = ()) -> Dependence:
    """A sum of the sources, or a selection from them by the choosers."""
    moving = [source for source in sources if source.degree]
    degree = NONLINEAR if any(c.degree for c in choosers) else max(s.degree for s in sources)
    return _combined([*sources, *choosers], degree)._replace(
        slope=_combined([*moving, *choosers], degree).slope,
        mixed=any(source.mixed for source in sources if source.degree == degree),
    )


def _linear_operands(equation: Equation) -> range:
    """The operands that the equation is linear in, while the others are constant."""
    name, count = equation.primitive.name, len(equation.invars)
    if name == "div":
        return range(1)
    if name in ("triangular_solve", "tridiagonal_solve"):
        return range(count - 1, count)
    if name == "custom_linear_solve":
        return range(sum(equation.params["const_lengths"]), count)
    return range(0)


def _primitive_dependence(equation: Equation, sources: list[Dependence]) -> Dependence:
    name, operands = equation.primitive.name, [atom.aval for atom in equation.invars]
    moving = [index for index, source in enumerate(sources) if source.degree]
    if name in LINEAR:
        values = [s for s, kind in zip(sources, operands, strict=True) if is_float(kind)]
        indices = [s for s, kind in zip(sources, operands, strict=True) if not is_float(kind)]
        result = _either(values or indices, indices)
        copies = name in _COPIES and len(moving) == 1
        if copies and operands[moving[0]].shape == equation.outvars[0].aval.shape:
            return result._replace(copy_of=sources[moving[0]].copy_of)
        return result
    if name in PRODUCTS:
        return _combined(sources, sum(source.degree for source in sources))
    if (power := exponent(equation)) is not None:
        return _combined(sources, power * sources[0].degree)
    if all(index in _linear_operands(equation) for index in moving):
        return _combined(sources, max(source.degree for source in sources))
    return _combined(sources, NONLINEAR)


def _is_sum_of_squares(equation: Equation, sources: list[Dependence]) -> bool:
    """For a value of degree two."""
    name, operands = equation.primitive.name, equation.invars
    convex = [source.degree <= 1 or source.squares for source in sources]
    if not all(convex) or not jnp.issubdtype(equation.outvars[0].aval.dtype, jnp.floating):
        return False
    if name in ("mul", "div"):
        factors = [a.val for a in operands[name == "div" :] if isinstance(a, core.Literal)]
        return operands[0] is operands[1] or any(np.all(factor > 0) for factor in factors)
    subtracts_affine = name == "sub" and sources[1].degree <= 1
    return name in MONOTONE or subtracts_affine or exponent(equation) == 2


def _scan_dependence(equation: Equation, sources: list[Dependence], bits: int) -> list:
    body, (start, carried) = equation.params["jaxpr"], scan_counts(equation)
    stop = start + carried
    sources = [source._replace(copy_of=None) for source in sources]
    while True:
        results = _dependence(body, sources, bits)
        carry = [_either(pair) for pair in zip(sources[start:stop], results, strict=False)]
        if carry == sources[start:stop]:
            return [*carry, *(_either([result]) for result in results[len(carry) :])]
        sources[start:stop] = carry


def _dependence(jaxpr: Jaxpr, inputs: Sequence[Dependence], bits: int) -> list[Dependence]:
    def rounds(kind: Any) -> bool:
        return not is_float(kind) or jnp.finfo(kind.dtype).bits < bits

    def apply(equation: Equation, sources: list[Dependence]) -> list[Dependence]:
        name, options, count = equation.primitive.name, equation.params, len(equation.outvars)
        kinds = [atom.aval for atom in (*equation.invars, *equation.outvars)]
        if not all(isinstance(kind, jax.core.ShapedArray) for kind in kinds):
            return [_combined(sources, NONLINEAR)] * count  # anything may be written to a ref
        if body := called_jaxpr(equation):
            return _dependence(body, sources, bits)
        if not any(source.degree for source in sources):
            return [_combined(sources, NONLINEAR if equation.effects else 0)] * count
        if formula := formula_of(equation):
            return _dependence(formula, sources, bits)
        if name == "scan":
            return _scan_dependence(equation, sources, bits)
        if name == "cond":
            branches = [_dependence(branch, sources[1:], bits) for branch in options["branches"]]
            return [_either(results, sources[:1]) for results in zip(*branches, strict=True)]
        result = _primitive_dependence(equation, sources)
        result = result._replace(
            mixed=result.mixed or (result.degree == 1 and name in _SUMS),
            squares=result.degree == 2 and _is_sum_of_squares(equation, sources),
        )
        rounded = _combined(sources, NONLINEAR)
        return [rounded if rounds(atom.aval) else result for atom in equation.outvars]

    return interpret(jaxpr, inputs, lambda _: Dependence(), apply)


def dependence(jaxpr: Jaxpr, unknowns: int) -> tuple[Dependence, ...]:
    """Of each output, for a jaxpr that takes the parameters and then this many leaves of x."""
    count, outputs = len(jaxpr.in_avals) - unknowns, len(jaxpr.out_avals)
    parameters = [Dependence(0, frozenset([i]), frozenset([i])) for i in range(count)]
    x = [Dependence(1, copy_of=index) for index in range(unknowns)]
    try:
        bits = jnp.finfo(jaxpr.in_avals[-1].dtype).bits
        return tuple(_dependence(jaxpr, [*parameters, *x], bits))
    except Exception as error:
        warn_unreadable("it treats them as nonlinear, which is slower", error)
        return (_combined(parameters, NONLINEAR),) * outputs


_REARRANGING = (
    *("broadcast_in_dim", "concatenate", "convert_element_type", "reshape", "squeeze"),
    *("stack", "transpose"),
)


def returns_comparison(jaxpr: Jaxpr, unknowns: int) -> bool:
    """Whether some entries of an output are truth values that depend on the last inputs."""

    def apply(equation: Equation, inputs: list[tuple[bool, bool]]) -> list[tuple[bool, bool]]:
        moves = any(own for own, _ in inputs)
        carried = equation.primitive.name in _REARRANGING and any(own for _, own in inputs)
        kinds = (getattr(atom.aval, "dtype", None) for atom in equation.outvars)
        return [(moves, carried or (moves and kind == np.bool_)) for kind in kinds]

    def test() -> bool:
        fixed = len(opened(jaxpr)[0].invars) - unknowns
        inputs = [(False, False)] * fixed + [(True, False)] * unknowns
        return any(own for _, own in interpret(jaxpr, inputs, lambda _: (False, False), apply))

    return known(test)
