"""Stacks of tiny matrices, which are factored in the lanes of a CPU's vectors, against NumPy."""

import jax
import numpy as np
import pytest
import scipy.linalg

from jaxsdp._base.factorizations import cholesky, eigh, tridiagonal

COUNT = 24


def with_spectra(spectra, seed=0):
    bases = np.linalg.qr(np.random.default_rng(seed).normal(size=(*spectra.shape, len(spectra.T))))[
        0
    ]
    matrices = bases * spectra[:, None] @ bases.mT
    return (matrices + matrices.mT) / 2


def awkward(size, dtype):
    """With repeated, zero and graded eigenvalues, and some that are diagonal already."""
    rng = np.random.default_rng(size)
    spectra = rng.normal(size=(COUNT, size))
    spectra[:4], spectra[4:8] = np.round(spectra[:4]), 10.0 ** rng.uniform(-12, 0, (4, size))
    matrices = with_spectra(spectra)
    matrices[8:12] = 0 * matrices[0], np.eye(size), np.diag(spectra[0]), np.ones((size, size))
    return matrices.astype(dtype)


def compiled(function, matrices):
    program = jax.jit(jax.vmap(function)).lower(matrices)
    assert "lapack" not in program.as_text()
    return jax.device_get(program.compile()(matrices))


def assert_close(found, expected, matrices):
    axes = tuple(range(1, found.ndim))
    errors, sizes = np.abs(found - expected).max(axes), np.abs(matrices).max((1, 2))
    assert np.all(errors <= 20 * len(matrices.T) * np.finfo(matrices.dtype).eps * sizes)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("size", [2, 3, 5, 8])
def test_eigh(size, dtype):
    matrices = awkward(size, dtype)
    matrices[12:14] *= np.finfo(dtype).max ** np.array([0.9, -0.7], dtype)[:, None, None]
    values, vectors = compiled(eigh, matrices)
    assert_close(values, np.linalg.eigvalsh(matrices.astype(float)), matrices)
    assert_close(vectors * values[:, None] @ vectors.mT, matrices, matrices)
    assert_close(vectors.mT @ vectors, np.eye(size), np.ones_like(matrices))


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("size", [2, 3, 7, 16])
def test_tridiagonal(size, dtype):
    matrices = awkward(size, dtype)
    bands = zip(*compiled(tridiagonal, matrices), strict=True)
    values = np.stack([scipy.linalg.eigvalsh_tridiagonal(*own) for own in bands])
    assert_close(values, np.linalg.eigvalsh(matrices.astype(float)), matrices)


@pytest.mark.parametrize("size", [2, 5, 16])
def test_cholesky_is_nan_unless_the_matrix_is_positive_definite(size):
    spectra = 10.0 ** np.random.default_rng(0).uniform(-6, 0, (COUNT, size))
    spectra[0, 0], spectra[1] = -1e-9, 0
    matrices = with_spectra(spectra)
    lower = compiled(cholesky, matrices)
    assert np.isnan(lower[:2, -1, -1]).all()
    assert np.array_equal(lower[2:], np.tril(lower[2:]))
    assert_close(lower[2:] @ lower[2:].mT, matrices[2:], matrices[2:])


@pytest.mark.parametrize("function", [cholesky, eigh, tridiagonal])
def test_no_matrix_changes_a_digit_of_another(function):
    matrices = with_spectra(np.random.default_rng(0).uniform(1, 2, (COUNT, 5)))
    others = np.concatenate([matrices[:4], awkward(5, np.float64)[4:]])
    others[-2:, 1, 1] = np.nan, np.inf
    results = (jax.tree.leaves(compiled(function, own)) for own in (matrices, others))
    for first, second in zip(*results, strict=True):
        assert np.array_equal(first[:4], second[:4])
        assert not np.isfinite(second[-2]).all()


def test_they_can_be_differentiated():
    matrices = with_spectra(np.random.default_rng(0).uniform(1, 2, (COUNT, 4)))

    def log_dets(matrices):
        by_factor = 2 * jax.numpy.log(cholesky(matrices).diagonal(0, 1, 2)).sum()
        return by_factor + jax.numpy.log(eigh(matrices)[0]).sum()

    gradient = jax.jit(jax.grad(lambda M: log_dets((M + M.mT) / 2)))(matrices)
    np.testing.assert_allclose(gradient, 2 * np.linalg.inv(matrices), atol=1e-12)
