"""Nonlinear semidefinite programming in JAX. The public names are listed in `__init__.pyi`."""

import sys as _sys

import lazy_loader

# Loading on first use lets `jaxsdp --help` answer without importing JAX.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

# Loading `jax.extend` changes the key of `jit`'s cache. Were that to happen during a trace, the
# caller's function would be compiled again on its second call.
if "jax" in _sys.modules:
    __getattr__("solve")
