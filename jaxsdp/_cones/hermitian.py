"""The cone of complex positive semidefinite matrices."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._base.numerics import small_product, stored
from .base import Columns, Rows, Stack
from .psd import Matrices, PSDCone, indices, pick, take_along


class HermitianCone(PSDCone):
    """Coordinates are those of the real part, then √2 times the imaginary upper triangle.

    The inner product is Re tr(AᴴB), and a basis is a complex matrix.
    """

    @property
    def dimension(self) -> int:
        return self.size**2

    @property
    def rotation_flops(self) -> float:
        return 4 * super().rotation_flops

    @property
    def imaginary(self) -> np.ndarray:
        """Which coordinates are imaginary parts."""
        return np.arange(self.dimension) >= super().dimension

    def pairs(self) -> tuple[np.ndarray, np.ndarray]:
        rows, columns = (np.append(own, own[self.size :]) for own in super().pairs())
        return rows, columns

    def _parts(self, entries: Array) -> Array:
        imaginary = self.imaginary.reshape(1, -1, *[1] * (entries.ndim - 2))
        return jnp.where(imaginary, entries.imag, entries.real)

    def coordinates(self, entries: Array, which: Rows) -> Array:
        imaginary = (which >= super().dimension)[..., None]
        return super().coordinates(jnp.where(imaginary, entries.imag, entries.real), which)

    def term_factors(self, dtype: np.dtype) -> np.ndarray:
        diagonal, real = super().term_factors(dtype)
        return np.array(
            [diagonal, real, 1j * real, -1j * real], np.result_type(dtype, np.complex64)
        )

    def unpack(self, vectors: Stack) -> Matrices:
        entries = stored(vectors * jnp.asarray(self._factors()[None] ** -1, vectors.dtype))
        places, upper = indices(self.size)[2], np.triu(np.ones((self.size, self.size)), 1)
        signs = jnp.asarray((upper - upper.T)[None], vectors.dtype)
        imaginary = signs * take_along(entries, places + np.sum(self.imaginary, dtype=np.int32))
        return jax.lax.complex(take_along(entries, places), imaginary)

    def spread(self, columns: Columns) -> Array:
        return jax.vmap(self.unpack, 2, 2)(columns)

    def _ends(self, rows: Rows, values: Array) -> tuple[Array, Array, Array]:
        """w is complex, and the second term has its conjugate."""
        a, b, weights = super()._ends(rows, values)
        return a, b, jnp.where(rows >= super().dimension, 1j * weights, weights)

    def couplings(self, basis: Matrices, rows: Rows, values: Array) -> Array:
        """With W = PPᴴ, that of w(a, b) and v(c, d) is Re w(v̄ W_ca W_bd + v W_da W_bc)."""
        (a, b, weights), W = self._ends(rows, values), small_product(basis, basis.mT.conj())
        first, second = stored((pick(W, a).mT.conj() * weights[:, None], pick(W, b).mT))
        straight, crossed = pick(first, a) * pick(second, b), pick(first, b) * pick(second, a)
        return (straight * weights.conj()[:, :, None] + crossed * weights[:, :, None]).real
