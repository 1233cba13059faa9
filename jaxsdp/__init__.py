"""Nonlinear semidefinite programming in JAX. The public names are listed in `__init__.pyi`."""

import importlib as _importlib
import sys as _sys

import lazy_loader

from ._jax.versions import while_loading as _while_loading

# Loading on first use lets `jaxsdp --help` answer without importing JAX.
_load, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> object:
    if name == "cvxpy":  # it needs an extra, so `import *` must not load it
        return _importlib.import_module(".cvxpy", __name__)
    if name not in __all__:
        return _load(name)
    with _while_loading():
        return _load(name)


# Loading `jax.extend` changes the key of `jit`'s cache. Were that to happen during a trace, the
# caller's function would be compiled again on its second call.
if "jax" in _sys.modules:
    __getattr__("solve")
