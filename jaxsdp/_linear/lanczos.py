"""The part of the spectrum of a large pencil that matters to one Newton direction."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._base.numerics import Operator, probes

_MOST_VECTORS = 60
_NEW = 1e-3  # a smaller share of a vector, beside those before it, ends its sequence


class _Basis(NamedTuple):
    made: Array
    vectors: Array  # q, orthonormal in B
    duals: Array  # Bq
    images: Array  # Mq, after the two seeds


def ritz_pairs(product: Operator, inverse: Operator, target: Array) -> tuple[Array, Array]:
    """Ascending λ, and the rows v, with Mv ≈ λBv and vᵀBv = 1, given M and B⁻¹.

    They span two Krylov spaces of B⁻¹M: that of the target, and that of a fixed random vector,
    which finds negative curvature where the target has no part. Rows that are not needed are zero.
    """
    most = min(_MOST_VECTORS, len(target))

    def extend(last: _Basis) -> _Basis:
        made, vectors, duals, images = last
        shares = vectors @ images[made]
        dual = images[made] - shares @ duals
        dual -= vectors @ dual @ duals
        # Solved last: if q were updated beside Bq, their errors would grow apart in each round.
        square = dual @ (vector := inverse(dual))
        new = square > _NEW**2 * (shares @ shares)
        dual, vector = (jnp.where(new, own * jax.lax.rsqrt(square), 0) for own in (dual, vector))
        rows = vectors.at[made].set(vector), duals.at[made].set(dual)
        return _Basis(made + 1, *rows, images.at[made + 2].set(product(vector)))

    def goes_on(last: _Basis) -> Array:
        return (last.made < most) & jnp.any(jax.lax.dynamic_slice_in_dim(last.images, last.made, 2))

    none = jnp.zeros((most, len(target)), target.dtype)
    seeds = jnp.concatenate([target[None], probes(1, len(target)), none])
    end = jax.lax.while_loop(goes_on, extend, _Basis(jnp.int32(0), none, none, seeds))
    unused = jnp.diag(~jnp.any(end.vectors, axis=1))
    values, rotation = jnp.linalg.eigh(end.vectors @ end.images[2:].T + unused)
    return values, rotation.T @ end.vectors
