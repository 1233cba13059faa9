"""CVXPY models, solved by jaxsdp: `JAXSDP` for `problem.solve`, and `Layer` for JAX."""

import importlib.util as _util

if _util.find_spec("cvxpy") is None:
    raise ModuleNotFoundError('jaxsdp.cvxpy needs CVXPY: pip install "jaxsdp[cvxpy]"', name="cvxpy")

from ._layer import Layer
from ._solver import JAXSDP

__all__ = ["JAXSDP", "Layer"]
