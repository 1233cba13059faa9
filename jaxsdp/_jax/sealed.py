"""The boundary between the user's JAX and the library's.

A sealed function is one primitive to the program around it. Inside, arrays have a shape and a
dtype and nothing else, and JAX has its default settings with products at full precision. So the
solvers need not know of meshes, `shard_map`, strict promotion or `debug_nans`. A transformation
of a sealed function is the sealed transformation, so this holds for its derivatives too.
"""

import contextlib
import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, mlir
from jax.sharding import AbstractMesh, NamedSharding, PartitionSpec
from jaxtyping import Array

from .caches import recent
from .device import device, lowering_for
from .flat import flattened, split
from .interpreter.executable import Executable
from .interpreter.registry import CALLS
from .jaxprs import Equation, Jaxpr, effects, is_float, plain_type
from .primitives import add_rules, is_zero, zero_tangent
from .serial_lapack import with_serial_lapack
from .traces import readable
from .transformed import Cotangents, Mapped, Tangents
from .versions import while_running

T = TypeVar("T")

_primitive = Primitive("jaxsdp_sealed")
_primitive.multiple_results = True


@contextlib.contextmanager
def inside(x64: bool | None) -> Iterator[None]:
    """With `x64` None, float64 is there if the device computes in it."""
    with (
        while_running(),
        readable(),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.debug_nans(False),  # a failed Cholesky factor is how a method learns the inertia
        jax.debug_infs(False),
        jax.disable_jit(False),
        jax.enable_x64(not device().is_tpu if x64 is None else x64),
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
    kinds = list(map(jax.typeof, inputs))
    if not all(kind.sharding.mesh.empty for kind in kinds):
        varying = [kind.manual_axis_type.varying for kind in kinds]
        everywhere = frozenset().union(*varying)
        inputs = [
            jax.lax.pcast(x, tuple(everywhere - own), to="varying") if everywhere - own else x
            for x, own in zip(map(replicated, inputs), varying, strict=True)
        ]
    name = getattr(function, "name", "loop")
    return _primitive.bind(*inputs, function=function, x64=x64, name=name)


def x64_setting(float64: bool) -> bool | None:
    """For `inside`: JAX's own, or with `float64` on wherever the device has it."""
    return jax.enable_x64.value or (None if float64 else False)


def sealed(
    function: Callable[..., T],
    float64: Callable[..., bool] = lambda *_: False,
    footprint: Callable[..., float] = lambda *_: 0,
) -> Callable[..., T]:
    """Seals a function of pytrees. It may close over no traced value.

    The others are functions of its arguments too. `float64` lets it use that inside, whatever JAX's
    setting: it reads `jax.enable_x64.value` to find out, and must return the same types either way.
    `footprint` is the bytes that it needs with its derivative, by which `vmap` sizes its chunks.
    """

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        x64, (arrays, form) = x64_setting(float64(*arguments)), split(arguments)
        flat = flattened(function, arrays, form, x64, lambda: footprint(*arguments))
        return flat.tree(_bind(flat, arrays, x64)) if arrays else function(*arguments)

    return call


def is_compiled(function: Any, *arguments: Any) -> bool:
    """Whether a call of a sealed function will run compiled code. If that is due, it compiles."""
    x64, (arrays, form) = x64_setting(False), split(arguments)
    own = executable(
        flattened(function.__wrapped__, arrays, form, x64), [*map(jax.typeof, arrays)], x64
    )
    with jax.disable_jit(False), jax.debug_nans(False), jax.debug_infs(False):
        return own.compiled(arrays) is not None


@sealed
def _jaxsdp_formula(function: Callable[..., T], *arguments: Any) -> T:
    """`jaxprs.formula_of` knows this name."""
    return function(*arguments)


def sealed_formula(function: Callable[..., T]) -> Callable[..., T]:
    """Seals a function that users may call in f and g. A solve opens it, and runs it as theirs."""
    return functools.partial(_jaxsdp_formula, function)


def _jitted(jit: Callable, x64: bool | None, function: Callable, **options: Any) -> Any:
    def program(*inputs: Array) -> list[Array]:
        return _bind(function, inputs, x64)

    program.__name__ = getattr(function, "name", "loop")
    return jit(program, **options)


def executable(
    function: Callable, inputs: Sequence, x64: bool | None, jit: Callable = eqx.filter_jit
) -> Executable:
    """`inputs` are arrays or their types. Equinox's `jit` makes a failed `error_if` readable."""
    types = tuple((own.shape, own.dtype) for own in inputs)

    def traced() -> Executable:
        with inside(x64):
            jaxpr = jax.make_jaxpr(function)(*itertools.starmap(jax.ShapeDtypeStruct, types))
        return Executable(jaxpr, function, functools.partial(_jitted, jit, x64))

    return recent((function, types, x64, device()), traced)


def device_of(arrays: Sequence) -> Any:
    """The device that some of them are committed to, if there is one."""
    placed = (own for own in arrays if isinstance(own, jax.Array) and own.committed)
    return next((device for array in placed for device in array.devices()), None)


def is_on_a_mesh(arrays: Sequence) -> bool:
    return not jax.sharding.get_abstract_mesh().empty or any(
        isinstance(own.sharding, NamedSharding) or own.sharding.num_devices > 1
        for own in arrays
        if isinstance(own, jax.Array)
    )


def _run(*inputs: Array, function: Callable, x64: bool | None, name: str) -> Sequence[Array]:
    own = executable(function, kinds := list(map(jax.typeof, inputs)), x64)
    with jax.disable_jit(False), jax.debug_nans(False), jax.debug_infs(False):
        if compiled := own.compiled(inputs, required=is_on_a_mesh(inputs)):
            return compiled(*inputs)
    with inside(x64):
        pairs = zip(inputs, kinds, strict=True)
        results = own.interpreted(
            *(x if isinstance(x, jax.Array) else np.asarray(x, kind.dtype) for x, kind in pairs)
        )
        # JAX may take over the memory of a NumPy array, and the user's own may be among these.
        copies = [x if isinstance(x, jax.Array) else np.array(x) for x in results]
        return jax.device_put(copies, device_of(inputs))


def _types(*inputs: Any, function: Callable, x64: bool | None, name: str) -> tuple[list, Any]:
    jaxpr = executable(function, inputs, x64).jaxpr
    model = max(inputs, key=lambda kind: not kind.sharding.mesh.empty)
    placement = {
        "sharding": NamedSharding(model.sharding.mesh, PartitionSpec()),
        "manual_axis_type": model.manual_axis_type,
        "weak_type": False,
    }
    return [kind.update(**placement) for kind in jaxpr.out_avals], effects(jaxpr)


def _call(equation: Equation) -> tuple[Jaxpr, range]:
    options, types = equation.params, [atom.aval for atom in equation.invars]
    return executable(options["function"], types, options["x64"]).jaxpr, range(len(types))


def _lower(
    context: Any, *inputs: Any, function: Callable, x64: bool | None, name: str, platform: str
) -> Any:
    # The function was traced for strong types, and weak ones would have it traced again.
    avals_in = [plain_type(kind).update(weak_type=False) for kind in context.avals_in]
    plain = context.replace(avals_in=avals_in, avals_out=[*map(plain_type, context.avals_out)])
    plain = with_serial_lapack(plain) if platform == "cpu" else plain
    with lowering_for(platform, context), inside(x64):
        results = mlir.lower_fun(function)(plain, *inputs)
    context.set_tokens_out(plain.tokens_out)
    return results


def _jvp(
    inputs: Sequence, tangents: Sequence, *, function: Callable, x64: bool | None, name: str
) -> tuple:
    """The tangents are a call of their own, so reverse mode stores nothing but the inputs."""
    values = _bind(function, inputs, x64)
    moving = tuple(i for i, tangent in enumerate(tangents) if not is_zero(tangent))
    derivative = Tangents(function, moving)
    changes = iter(_bind(derivative, [*inputs, *(tangents[i] for i in moving)], x64))
    return values, [next(changes) if is_float(value) else zero_tangent(value) for value in values]


def _transpose(
    cotangents: Sequence, *inputs: Any, function: Callable, x64: bool | None, name: str
) -> list:
    used = tuple(i for i, cotangent in enumerate(cotangents) if not is_zero(cotangent))
    if not used:
        return [None] * len(inputs)
    types = tuple(plain_type(x.aval) if ad.is_undefined_primal(x) else None for x in inputs)
    known = [x for x in inputs if not ad.is_undefined_primal(x)]
    transposed = Cotangents(function, types, used)
    results = iter(_bind(transposed, [*known, *(cotangents[index] for index in used)], x64))
    return [None if kind is None else next(results) for kind in types]


def _batch(
    inputs: Sequence, axes: Sequence, *, function: Callable, x64: bool | None, name: str
) -> tuple:
    """A batch that its type splits over devices is solved shard by shard, with no communication."""
    inputs = [x if i is None else jnp.moveaxis(x, i, 0) for x, i in zip(inputs, axes, strict=True)]
    axes = tuple(None if axis is None else 0 for axis in axes)

    def run(*inputs: Array) -> list[Array]:
        return _bind(Mapped(function, axes, len(inputs[axes.index(0)])), inputs, x64)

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


CALLS[_primitive.name] = _call
_primitive.def_impl(_run)
_primitive.def_effectful_abstract_eval(_types)
mlir.register_lowering(_primitive, functools.partial(_lower, platform="other"), inline=False)
for _platform in ("cpu", "cuda", "rocm"):
    _rule = functools.partial(_lower, platform=_platform)
    mlir.register_lowering(_primitive, _rule, _platform, inline=False)
add_rules(_primitive, _batch, _jvp, _transpose)
