"""Evaluates the jaxpr of f or g as a solver needs it."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.experimental.layout import Layout, with_layout_constraint
from jax.extend import core
from jax.sharding import NamedSharding
from jaxtyping import Array

from .._base.precision import wide_dtype, widen
from .degree import LINEAR, PRODUCTS
from .jaxprs import (
    CUSTOM_JVP,
    CUSTOM_VJP,
    FORMULA,
    SEALED,
    Equation,
    Jaxpr,
    Operation,
    all_types,
    formula_of,
    inner_jaxprs,
    interpret,
    is_float,
    is_jaxpr,
    known,
    of_some,
    opened,
    plain_type,
    trace,
    uses,
)


def _tangents_by_pullback(function: Callable, point: list, tangents: list) -> tuple[list, list]:
    """`jax.jvp` for a function that has only a reverse rule."""
    values, pull = jax.vjp(function, *point)
    places = [index for index, value in enumerate(values) if is_float(value)]
    zeros = [_zero_tangent(value) for value in values]
    pull_floats = of_some(lambda *cotangents: pull(list(cotangents)), zeros, places)
    cotangents = [zeros[index] for index in places]
    if uses(jax.make_jaxpr(pull_floats)(*cotangents), "while"):
        # A loop has no transpose, so the Jacobian is formed, one output at a time.
        rows = jax.jacrev(lambda point: [function(*point)[index] for index in places])(point)
        changes = [
            sum(jnp.tensordot(J, v, v.ndim) for J, v in zip(row, tangents, strict=True))
            for row in rows
        ]
    else:
        changes = _transposed(pull_floats, cotangents, tuple(tangents))
    return values, of_some(lambda *outputs: list(outputs), zeros, places)(*changes)


def _transposed(pull: Callable, cotangents: list, tangents: tuple) -> tuple:
    try:
        return jax.linear_transpose(pull, *cotangents)(tangents)
    except (AssertionError, ValueError, NotImplementedError) as error:
        raise ValueError(
            "f or g calls a custom_vjp whose backward function is not linear in its cotangent, as "
            "with gradient clipping, or is a callback. A solve needs true first and second "
            "derivatives: remove the clipping, or write the rule in JAX."
        ) from error


def _zero_tangent(value: Array) -> Any:
    return jnp.zeros_like(value) if is_float(value) else np.zeros(value.shape, jax.dtypes.float0)


def _has_mesh(jaxpr: Jaxpr) -> bool:
    arrays = (kind for kind in all_types(jaxpr) if isinstance(kind, jax.core.ShapedArray))
    return any(not kind.sharding.mesh.empty for kind in arrays)


def can_widen(jaxpr: Jaxpr) -> bool:
    """Whether a `Runner` can evaluate it in float64. A ref keeps the type that it was made with."""
    return known(lambda: all(isinstance(k, jax.core.ShapedArray) for k in all_types(jaxpr)))


@functools.cache
def _takes_any_precision(primitive: core.Primitive) -> bool:
    """JAX's own arithmetic does. Callbacks, bit patterns and other libraries' primitives do not."""
    if primitive.name.startswith("jaxsdp_"):
        return primitive.name != SEALED
    if primitive.name in ("bitcast_convert_type", "nextafter", "rng_uniform", "random_gamma"):
        return False
    exported = (
        value
        for home in (core.primitives, jax.lax, jax.lax.linalg)
        for value in vars(home).values()
    )
    return primitive.name in LINEAR | PRODUCTS or any(value is primitive for value in exported)


def _by_inverse(equation: Equation, matrix: Array, target: Array) -> list[Array]:
    identity = jnp.broadcast_to(jnp.eye(matrix.shape[-1], dtype=matrix.dtype), matrix.shape)
    (inverse,) = Operation.of(equation)(matrix, identity)
    return [inverse @ target if equation.params["left_side"] else target @ inverse]


def _in_rows(array: Array) -> Array:
    """On a CPU, XLA may hand LAPACK's column-major layout on to an FFT, which then fails."""
    return with_layout_constraint(array, Layout(tuple(range(array.ndim))))


def for_many(operator: Callable[[Array], Array], like: Array) -> Callable[[Array], Array]:
    """A linear operator, in the form that is fastest for as many vectors as `like` has entries.

    The derivatives of a determinant solve with small factors, which LAPACK does slowly.
    """
    jaxpr, constants = trace(lambda vector: [operator(vector)], [like])
    runner = Runner(jax.enable_x64.value, inverts=len(like))
    return lambda vector: runner(jaxpr, *constants, vector)[0]


@dataclasses.dataclass(frozen=True)
class Runner:
    """Evaluates a jaxpr as a solver needs it: on no mesh, and with a forward rule for everything.

    That of a `custom_vjp` is the transpose of its reverse rule.
    """

    x64: bool  # JAX's setting when the jaxpr was traced, which its derivative rules expect
    wide: bool = False  # float64 takes the place of float32, in the inputs and throughout
    inverts: int = 0  # a triangular solve up to this side becomes a product with the inverse

    def __call__(self, jaxpr: Jaxpr, *inputs: Array) -> list[Array]:
        inverts = self.inverts and uses(jaxpr, "triangular_solve")
        rewrites = self.wide or inverts or uses(jaxpr, CUSTOM_VJP, "fft", FORMULA)
        sums_products = uses(jaxpr, "dot_general") and uses(jaxpr, "reduce_sum")
        if rewrites or sums_products or known(_has_mesh, jaxpr):
            return interpret(jaxpr, inputs, self._constant, self._equation)
        return jax.core.eval_jaxpr(*opened(jaxpr), *inputs)

    def _dtype(self, dtype: Any) -> Any:
        return wide_dtype(dtype) if self.wide else dtype

    def _constant(self, value: Any) -> Any:
        kind = jax.typeof(value)
        if kind.sharding.mesh.empty and self._dtype(kind.dtype) == kind.dtype:
            return value
        return np.asarray(value, kind.dtype).astype(self._dtype(kind.dtype))

    def _option(self, value: Any) -> Any:
        """A parameter of an equation, for the operands that it now has."""
        if isinstance(value, NamedSharding):
            return None
        if isinstance(value, np.dtype):
            return self._dtype(value)
        if is_jaxpr(value):
            types = [plain_type(atom.aval) for atom in opened(value)[0].invars]
            types = [
                kind.update(dtype=wide_dtype(kind.dtype)) if self.wide else kind for kind in types
            ]
            jaxpr = jax.make_jaxpr(functools.partial(self, value))(*types)
            return jaxpr if hasattr(value, "consts") else jaxpr.jaxpr
        if isinstance(value, tuple) and any(inner_jaxprs(value)):
            return getattr(value, "_make", tuple)(map(self._option, value))
        return value

    def _equation(self, equation: Equation, inputs: list[Array]) -> list[Array]:
        name = equation.primitive.name
        if name in ("pvary", "reshard", "sharding_constraint"):
            return inputs
        if name == "jit":
            return self(equation.params["jaxpr"], *inputs)
        if formula := formula_of(equation):
            return self(formula, *inputs)
        if name in (CUSTOM_JVP, CUSTOM_VJP):
            return self._with_forward_rule(equation)(*inputs)
        if name == "triangular_solve" and inputs[0].shape[-1] <= self.inverts:
            return _by_inverse(equation, *inputs)
        if self.wide and not _takes_any_precision(equation.primitive):
            pairs = zip(inputs, equation.invars, strict=True)
            narrow = [
                jnp.asarray(value, atom.aval.dtype) if is_float(atom.aval) else value
                for value, atom in pairs
            ]
            return widen(Runner(self.x64)._equation(equation, narrow))
        options = tuple((key, self._option(value)) for key, value in equation.params.items())
        operation = Operation(equation.primitive, options)
        if name == "fft":
            return [_in_rows(*operation(_in_rows(*inputs)))]
        if name == "reduce_sum":  # on a CPU, it is slow when fused with a product that feeds it
            return operation(*jax.lax.optimization_barrier(inputs))
        return operation(*inputs)

    def _with_forward_rule(self, equation: Equation) -> Callable:
        """A `custom_jvp` or `custom_vjp` call, as a `custom_jvp` whose parts are run here."""
        operation, types = Operation.of(equation), [atom.aval for atom in equation.invars]
        forward = _tangents_by_pullback if operation.name == CUSTOM_VJP else jax.jvp

        def rule(inputs: tuple, tangents: tuple) -> tuple[list, list]:
            moving = [i for i, own in enumerate(tangents) if not isinstance(own, SymbolicZero)]

            def derivative(inputs: list, tangents: list) -> tuple[list, list]:
                function = of_some(operation, inputs, moving)
                return forward(function, [inputs[index] for index in moving], tangents)

            with equation.ctx.manager, jax.enable_x64(self.x64):
                jaxpr = jax.make_jaxpr(derivative)(types, [types[index] for index in moving])
            results = self(jaxpr, *inputs, *(tangents[index] for index in moving))
            return results[: len(results) // 2], results[len(results) // 2 :]

        function = jax.custom_jvp(functools.partial(self, equation.params["call_jaxpr"]))
        function.defjvp(rule, symbolic_zeros=True)
        return function
