"""Nonlinear semidefinite programming in JAX. The public names are listed in `__init__.pyi`."""

import lazy_loader

# Loading on first use lets `jaxsdp --help` answer without importing JAX.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
