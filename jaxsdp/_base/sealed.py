"""The boundary between the user's JAX and the library's.

A sealed function is one primitive to the program around it. Inside, arrays have a shape and a
dtype and nothing else, and JAX has its default settings with products at full precision. So the
solvers need not know of meshes, `shard_map`, strict promotion or `debug_nans`. A transformation
of a sealed function is the sealed transformation, so this holds for its derivatives too.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.sharding import AbstractMesh, NamedSharding, PartitionSpec
from jaxtyping import Array

from .._model.tracing import effects, is_float, of_some, plain_type
from .serial_lapack import with_serial_lapack

T = TypeVar("T")

_HAVE_FLOAT64 = "cpu", "gpu", "cuda", "rocm"

_primitive = Primitive("jaxsdp_sealed")
_primitive.multiple_results = True


@contextlib.contextmanager
def inside(x64: bool | None, platform: str | None = None) -> Iterator[None]:
    """With `x64` None, float64 is there if the platform computes in it."""
    if x64 is None:
        x64 = (platform or jax.default_backend()) in _HAVE_FLOAT64
    with (
        jax.default_matmul_precision("highest"),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.debug_nans(False),  # a failed Cholesky factor is how a method learns the inertia
        jax.debug_infs(False),
        jax.enable_x64(x64),
        jax.sharding.use_abstract_mesh(AbstractMesh((), ())),
    ):
        yield


def replicated(array: Array) -> Array:
    """The array, whole on every device if its type says that it is split."""
    sharding = jax.typeof(array).sharding
    if not any(sharding.spec):
        return array
    return jax.reshard(array, NamedSharding(sharding.mesh, PartitionSpec()))


def _bind(function: Callable, inputs: Sequence[Array], x64: bool | None) -> list[Array]:
    """Gives the inputs one type of placement, which the outputs then share."""
    varying = [jax.typeof(array).manual_axis_type.varying for array in inputs]
    everywhere = frozenset().union(*varying)
    inputs = [
        jax.lax.pcast(array, tuple(everywhere - own), to="varying") if everywhere - own else array
        for array, own in zip(map(replicated, inputs), varying, strict=True)
    ]
    return _primitive.bind(*inputs, function=function, x64=x64)


def _flat(function: Callable, structure: Any, static: Any, *leaves: Array) -> list[Array]:
    arguments = eqx.combine(jax.tree.unflatten(structure, leaves), static)
    return jax.tree.leaves(eqx.filter(function(*arguments), eqx.is_array))


def sealed(function: Callable[..., T], float64: bool = False) -> Callable[..., T]:
    """Seals and compiles a function of pytrees. It may close over no traced value."""
    traced_once = eqx.filter_jit(function)

    @eqx.filter_jit
    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        arrays, static = eqx.partition(arguments, eqx.is_array)
        leaves, structure = jax.tree.flatten(arrays)
        x64 = jax.enable_x64.value or (None if float64 else False)
        if not leaves:
            return function(*arguments)
        with inside(x64):
            types = [plain_type(jax.typeof(leaf)) for leaf in leaves]
            like = eqx.combine(jax.tree.unflatten(structure, map(_shape_of, types)), static)
            shapes = eqx.filter_eval_shape(traced_once, *like)
        shapes, rest = eqx.partition(shapes, lambda leaf: isinstance(leaf, jax.ShapeDtypeStruct))
        results = _bind(functools.partial(_flat, traced_once, structure, static), leaves, x64)
        return eqx.combine(jax.tree.unflatten(jax.tree.structure(shapes), results), rest)

    return call


def sealed_with_float64(function: Callable[..., T]) -> Callable[..., T]:
    """Lets the function use float64 inside, whatever JAX's setting, on a device that has it.

    It reads `jax.enable_x64.value` to find out, and must return the same types either way.
    """
    return sealed(function, float64=True)


def _shape_of(kind: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type)


def _run(*inputs: Array, function: Callable, x64: bool | None) -> list[Array]:
    with inside(x64):
        return function(*inputs)


def _types(*inputs: Any, function: Callable, x64: bool | None) -> tuple[list, Any]:
    with inside(x64):
        jaxpr = jax.make_jaxpr(function)(*map(plain_type, inputs))
    model = max(inputs, key=lambda kind: not kind.sharding.mesh.empty)
    placement = {
        "sharding": NamedSharding(model.sharding.mesh, PartitionSpec()),
        "manual_axis_type": model.manual_axis_type,
    }
    return [kind.update(**placement) for kind in jaxpr.out_avals], effects(jaxpr)


def _lower(context: Any, *inputs: Any, function: Callable, x64: bool | None, platform: str) -> Any:
    avals_in, avals_out = ([*map(plain_type, own)] for own in (context.avals_in, context.avals_out))
    plain = context.replace(avals_in=avals_in, avals_out=avals_out)
    plain = with_serial_lapack(plain) if platform == "cpu" else plain
    with inside(x64, platform):
        results = mlir.lower_fun(function)(plain, *inputs)
    context.set_tokens_out(plain.tokens_out)
    return results


def _tangents(function: Callable, moving: tuple[int, ...], *arrays: Array) -> list[Array]:
    inputs, tangents = arrays[: -len(moving)], arrays[-len(moving) :]
    point = tuple(inputs[index] for index in moving)
    values, changes = jax.jvp(of_some(function, inputs, moving), point, tangents)
    return [change for value, change in zip(values, changes, strict=True) if is_float(value)]


def _jvp(inputs: Sequence, tangents: Sequence, *, function: Callable, x64: bool | None) -> tuple:
    """The tangents are a call of their own, so reverse mode stores nothing but the inputs."""
    values = _bind(function, inputs, x64)
    moving = tuple(i for i, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero))
    derivative = functools.partial(_tangents, function, moving)
    changes = iter(_bind(derivative, [*inputs, *(tangents[i] for i in moving)], x64))
    return values, [
        next(changes) if is_float(value) else ad.Zero(jax.typeof(value).to_tangent_aval())
        for value in values
    ]


def _cotangents(function: Callable, types: tuple, used: tuple[int, ...], *arrays: Array) -> list:
    """The transpose in the inputs that have a type. The others come first, then the cotangents."""
    given = iter(arrays)
    inputs = [next(given) if kind is None else kind for kind in types]
    linear = [index for index, kind in enumerate(types) if kind is not None]

    def restricted(*values: Array) -> list[Array]:
        outputs = of_some(function, inputs, linear)(*values)
        return [outputs[index] for index in used]

    return list(jax.linear_transpose(restricted, *(types[index] for index in linear))(list(given)))


def _transpose(cotangents: Sequence, *inputs: Any, function: Callable, x64: bool | None) -> list:
    used = tuple(i for i, cotangent in enumerate(cotangents) if not isinstance(cotangent, ad.Zero))
    if not used:
        return [None] * len(inputs)
    types = tuple(plain_type(x.aval) if ad.is_undefined_primal(x) else None for x in inputs)
    known = [x for x in inputs if not ad.is_undefined_primal(x)]
    transposed = functools.partial(_cotangents, function, types, used)
    results = iter(_bind(transposed, [*known, *(cotangents[index] for index in used)], x64))
    return [None if kind is None else next(results) for kind in types]


def _mapped(function: Callable, axes: tuple, *inputs: Array) -> list[Array]:
    return jax.vmap(function, axes)(*inputs)


def _batch(inputs: Sequence, axes: Sequence, *, function: Callable, x64: bool | None) -> tuple:
    """A batch that its type splits over devices is solved shard by shard, with no communication."""
    inputs = [x if i is None else jnp.moveaxis(x, i, 0) for x, i in zip(inputs, axes, strict=True)]
    axes = tuple(None if axis is None else 0 for axis in axes)

    def run(*inputs: Array) -> list[Array]:
        return _bind(functools.partial(_mapped, function, axes), inputs, x64)

    sharding = jax.typeof(inputs[axes.index(0)]).sharding
    if split := sharding.spec[0]:
        specs = tuple(PartitionSpec() if axis is None else PartitionSpec(split) for axis in axes)
        names = set(split) if isinstance(split, tuple) else {split}
        run = jax.shard_map(
            run,
            mesh=sharding.mesh,
            in_specs=specs,
            out_specs=PartitionSpec(split),
            axis_names=names,
        )
    results = run(*inputs)
    return results, [0] * len(results)


_primitive.def_impl(_run)
_primitive.def_effectful_abstract_eval(_types)
mlir.register_lowering(_primitive, functools.partial(_lower, platform="other"), inline=False)
for _platform in ("cpu", "cuda", "rocm"):
    _rule = functools.partial(_lower, platform=_platform)
    mlir.register_lowering(_primitive, _rule, _platform, inline=False)
ad.primitive_jvps[_primitive] = _jvp
ad.primitive_transposes[_primitive] = _transpose
batching.primitive_batchers[_primitive] = _batch
