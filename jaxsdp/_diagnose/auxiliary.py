"""The small problems behind RCQ, SRCQ and SOSC, solved with jaxsdp.

Each is over a pencil M(w) = Σ wₖMₖ. Sizes are padded to powers of two, so that few get compiled.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._driver.interior_point import InteriorPoint
from .._jax.sealed import sealed
from .._model.wrappers import SecondOrder, Zero
from .._solve import solve
from .settings import DiagnoseSettings

TINY = 1e-300  # in place of zero in a divisor
_LEAST_BUCKET, _MOST_BUCKET = 8, 32  # past the second, padding costs more than compiling


def _bucket(size: int) -> int:
    return max(_LEAST_BUCKET, 1 << (size - 1).bit_length()) if size <= _MOST_BUCKET else size


def _padded(constant: np.ndarray, pencil: np.ndarray, filler: float) -> tuple[np.ndarray, ...]:
    count, size = len(pencil), len(constant)
    more, wider = _bucket(count) - count, _bucket(size) - size
    constant = np.pad(constant, (0, wider)) + filler * np.diag(np.arange(size + wider) >= size)
    return constant, np.pad(pencil, np.array([(0, more), (0, wider), (0, wider)]))


def lowest(matrix: np.ndarray) -> float:
    return float(np.linalg.eigvalsh(matrix)[0])


@sealed
def _maximize_lowest(constant: Array, pencil: Array) -> tuple[Array, Array]:
    def g(x: tuple) -> tuple:
        t, w = x
        matrix = constant + jnp.tensordot(w, pencil, 1) - t * jnp.eye(len(constant))
        return matrix, SecondOrder(jnp.pad(w, (1, 0), constant_values=1))

    x0 = jnp.zeros((), pencil.dtype), jnp.zeros(len(pencil), pencil.dtype)
    tol = DiagnoseSettings.of(pencil.dtype).auxiliary_tol
    solution = solve(lambda x: -x[0], g, x0, solver=InteriorPoint(), tol=tol, throw=False)
    return solution.x[1], solution.dual[0]


def best_lowest(constant: np.ndarray, pencil: np.ndarray) -> tuple[float, float]:
    """Bounds on the largest λmin(M₀ + M(w)) over ‖w‖ ≤ 1.

    Both are recomputed from the primal and the dual point, and hold however the solve ended.
    """
    size, filler = len(constant), 1 + np.linalg.norm(constant) + np.linalg.norm(pencil)
    w, Z = (
        np.asarray(a, float) for a in _maximize_lowest(*_padded(constant, pencil, float(filler)))
    )
    w = w[: len(pencil)] / max(1, np.linalg.norm(w))
    values, vectors = np.linalg.eigh(Z[:size, :size])
    Z = vectors * np.maximum(values, TINY) @ vectors.T
    above = (np.sum(constant * Z) + np.linalg.norm(np.tensordot(pencil, Z))) / np.trace(Z)
    return lowest(constant + np.tensordot(w, pencil, 1)), float(above)


@sealed
def _minimize_on_slice(form: Array, constant: Array, pencil: Array, start: Array) -> tuple:
    def g(w: Array) -> tuple:
        matrix = jnp.tensordot(w, pencil, 1)
        return constant + matrix, Zero(jnp.trace(matrix) - 1)

    solution = solve(lambda w: w @ form @ w, g, start, throw=False)
    return solution.x, solution.success


def least_on_slice(
    form: np.ndarray, pencil: np.ndarray, start: np.ndarray
) -> tuple[np.ndarray, bool]:
    """A local minimiser of wᵀQw with M(w) ⪰ 0 and tr M(w) = 1, and whether the solve succeeded."""
    count = len(pencil)
    constant, padded = _padded(np.zeros(pencil.shape[1:]), pencil, 1.0)
    wide = np.eye(len(padded))
    wide[:count, :count] = form
    w, success = _minimize_on_slice(wide, constant, padded, np.pad(start, (0, len(padded) - count)))
    return np.asarray(w, float)[:count], bool(success)
