"""How far the spectrum of a symmetric matrix reaches below zero, by matrix products alone.

With s no less than its norm, sI − M is semidefinite, and its largest eigenvalue is at most
‖(sI − M)ᵖ‖^(1/p) in the Frobenius norm. For n rows that is at most n^(1/2p) times too high.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._base.numerics import Scalar, small_product

Matrices = Float[Array, "members size size"]

_ROUNDS = 4
_SQUARINGS = 3  # in a round: more of them could underflow in float32


def _norms(matrices: Matrices) -> Array:
    norms = jnp.linalg.norm(matrices, axis=(1, 2), keepdims=True)
    return jnp.maximum(norms, np.finfo(matrices.dtype).tiny)


def _depth(matrices: Matrices) -> Scalar:
    """An upper bound on −λmin, and not below zero."""
    rows = jnp.max(jnp.sum(jnp.abs(matrices), axis=2, keepdims=True), axis=1, keepdims=True)
    shift = jnp.minimum(rows, _norms(matrices))
    power = shift * jnp.eye(matrices.shape[-1], dtype=shift.dtype) - matrices
    bound = size = _norms(power)
    for done in range(1, _ROUNDS + 1):
        power /= size
        for _ in range(_SQUARINGS):
            power = small_product(power, power)
        size = _norms(power)
        bound *= size ** (0.5 ** (done * _SQUARINGS))
    return jnp.max(bound - shift, initial=0)


def inverse_steps_by_squaring(matrices: Matrices) -> tuple[Scalar, Scalar]:
    """`Cone.inverse_steps` for a stack of matrices."""
    return _depth(matrices), _depth(-jnp.eye(matrices.shape[-1], dtype=matrices.dtype) - matrices)
