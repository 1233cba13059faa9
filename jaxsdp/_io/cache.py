"""The command line's folder of compiled programs.

JAX finds a program in its cache only after tracing it, which takes longer than a small solve. The
f and g of an SDPA file are plain enough for their text to identify them, so the parts of its solve
are kept under that.
"""

import contextlib
import functools
import hashlib
import io
import os
import pickle
import platform
import stat
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jaxlib.version
import numpy as np
from jax.experimental.serialize_executable import deserialize_and_load, serialize

from .._base.parts import compile_with
from .._model.problem import Problem, Structure
from .atomic import write_atomically

_DIGEST_BYTES = hashlib.sha256().digest_size
_LEAST_SECONDS = "jax_persistent_cache_min_compile_time_secs"


def _make_private(folder: Path) -> None:
    """Whoever can write to the cache can run code as its user."""
    folder.mkdir(mode=stat.S_IRWXU, parents=True, exist_ok=True)
    if os.name != "posix":
        return
    status = folder.stat()
    if status.st_uid != os.getuid():
        print(f"jaxsdp: {folder} belongs to another user, so nothing is cached.", file=sys.stderr)
        raise PermissionError(folder)
    folder.chmod(stat.S_IRWXU)
    if status.st_mode & (stat.S_IWGRP | stat.S_IWOTH):
        # Others could write here until now, so the programs in it cannot be trusted.
        for entry in folder.glob("*-cache"):
            entry.unlink()


@functools.cache
def _installation() -> tuple:
    """All else that a compiled program depends on."""
    sources = [path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py"))]
    settings = sorted(item for item in os.environ.items() if item[0].startswith(("JAX_", "XLA_")))
    versions = sys.version, jax.__version__, jaxlib.version.__version__, np.__version__
    machine = platform.node(), platform.machine(), os.cpu_count(), jax.device_count()
    return hashlib.sha256(b"".join(sources)).digest(), settings, versions, machine


class _Pickler(pickle.Pickler):
    """A problem's structure cannot be pickled, and whoever reads the file has an equal one."""

    def persistent_id(self, obj: Any) -> str | None:
        return "structure" if isinstance(obj, Structure) else None


def _written(compiled: Any) -> bytes:
    """The structure of a pytree does not survive pickling, but a pytree of numbers does."""
    program, _, results = serialize(compiled)
    _Pickler(file := io.BytesIO()).dump((program, results.unflatten(range(results.num_leaves))))
    return hashlib.sha256(file.getvalue()).digest() + file.getvalue()


def _read(contents: bytes, arguments: tuple) -> Callable:
    nodes = jax.tree.leaves(arguments, is_leaf=lambda node: isinstance(node, Problem))

    class Unpickler(pickle.Unpickler):
        def persistent_load(self, pid: Any) -> Structure:
            return next(node.structure for node in nodes if isinstance(node, Problem))

    digest, body = contents[:_DIGEST_BYTES], contents[_DIGEST_BYTES:]
    if hashlib.sha256(body).digest() != digest:
        raise ValueError("damaged")
    program, results = Unpickler(io.BytesIO(body)).load()
    trees = jax.tree.structure((arguments, {})), jax.tree.structure(results)
    return deserialize_and_load(program, *trees, execution_devices=jax.devices()[:1])


def _compiled_afresh(program: Any, arguments: tuple) -> Any:
    """Keeps it out of JAX's cache: a program that came from there cannot be stored again."""
    least = getattr(jax.config, _LEAST_SECONDS)
    jax.config.update(_LEAST_SECONDS, np.inf)
    try:
        return program.lower(*arguments).compile()
    finally:
        jax.config.update(_LEAST_SECONDS, least)


class _Store:
    def __init__(self, folder: Path):
        self._folder, self._loaded = folder, {}
        # JAX finds LAPACK as it lowers a call to it, and a stored program is never lowered.
        jax.jit(jax.lax.linalg.cholesky).lower(np.eye(1))

    def __call__(self, name: str, program: Any, arguments: tuple) -> Callable:
        leaves, tree = jax.tree.flatten(arguments)
        key = repr((_installation(), name, tree, [*map(jax.typeof, leaves)]))
        if key not in self._loaded:
            path = self._folder / f"jaxsdp-{hashlib.sha256(key.encode()).hexdigest()}-cache"
            self._loaded[key] = self._fetched(path, program, arguments)
        return self._loaded[key]

    def _fetched(self, path: Path, program: Any, arguments: tuple) -> Callable:
        """Whatever goes wrong with the file, the solve is only slower."""
        with contextlib.suppress(Exception):
            return _read(path.read_bytes(), arguments)
        compiled = _compiled_afresh(program, arguments)
        with contextlib.suppress(Exception):
            write_atomically(path, lambda file: file.write(_written(compiled)))
        return compiled


def _own_folder() -> Path | None:
    """With no home to write to, the solve is only slower."""
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxsdp"
        _make_private(folder)
    except (OSError, RuntimeError):
        return None
    return folder


def use_cache() -> contextlib.AbstractContextManager:
    """Turns on JAX's cache, and gives the context in which to solve an SDPA file.

    A folder that the user chose may be shared with other machines, so JAX alone writes there.
    """
    if _LEAST_SECONDS.upper() not in os.environ:
        jax.config.update(_LEAST_SECONDS, 0)
    if "JAX_COMPILATION_CACHE_DIR" in os.environ or (folder := _own_folder()) is None:
        return contextlib.nullcontext()
    jax.config.update("jax_compilation_cache_dir", str(folder))
    on_cpu = jax.default_backend() == "cpu"
    return compile_with(_Store(folder)) if on_cpu else contextlib.nullcontext()
