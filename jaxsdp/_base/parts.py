"""Outside any trace, Python drives a solve, and compiles each part when it first reaches it."""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.core
from jaxtyping import PyTree

from .sealed import sealed

T = TypeVar("T")

# These halve the wait, and make a kernel a few times slower.
_QUICK = {"xla_backend_optimization_level": 0, "xla_llvm_disable_expensive_passes": True}

# From the name of a part, its jitted function and its arguments, to what runs it.
Compiler = Callable[[str, Any, tuple], Callable]
_compiler = contextvars.ContextVar[Compiler]("compiler", default=lambda _, program, __: program)


@contextlib.contextmanager
def compile_with(compiler: Compiler) -> Iterator[None]:
    token = _compiler.set(compiler)
    try:
        yield
    finally:
        _compiler.reset(token)


def is_traced(tree: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def can_run_in_parts(tree: PyTree) -> bool:
    """Whether every leaf is an array with a value, and none lies on a mesh."""
    return (
        not is_traced(tree)
        and jax.sharding.get_abstract_mesh().empty
        and all(
            eqx.is_array(leaf) and jax.typeof(leaf).sharding.mesh.empty
            for leaf in jax.tree.leaves(tree)
        )
    )


def part(function: Callable[..., T]) -> Callable[..., T]:
    """Under a trace, the function itself. Outside one, a sealed program of its own.

    Its arguments are pytrees of arrays. The first has `is_light`: whether the program does so
    little that it is best compiled in haste.
    """
    inner = sealed(function)
    programs = jax.jit(inner), jax.jit(inner, compiler_options=_QUICK)

    @functools.wraps(function)
    def call(*arguments: Any) -> T:
        if is_traced(arguments):
            return function(*arguments)
        program = programs[arguments[0].is_light and jax.default_backend() == "cpu"]
        return _compiler.get()(function.__qualname__, program, arguments)(*arguments)

    return call
