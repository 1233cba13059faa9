"""F, dF, the retraction, the correction and the projection."""

import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import pytest

import jaxsdp
from jaxsdp import PSD, NonNegative, SecondOrder, Zero, project_psd

rng = np.random.default_rng(0)


def normal(shape, dtype=float):
    return rng.standard_normal(shape) + (1j * rng.standard_normal(shape) if dtype is complex else 0)


def with_eigenvalues(values, dtype=float):
    basis = np.linalg.qr(normal((len(values),) * 2, dtype))[0]
    return basis * np.array(values, float) @ basis.conj().T


SPECTRA = [
    [2, 2, 0, 0, -1],
    [1, 0, -3, -3, -3],
    [0, 0, 0, 0, 0],
    [1, 1, 1, 1, 1],
    [3, 2, 1, -1, -2],
]
POINTS = {
    (PSD, float): (
        [with_eigenvalues(values) for values in SPECTRA],
        [(2, 2, 1), (1, 1, 3), (0, 5, 0), (5, 0, 0), (3, 0, 2)],
    ),
    (SecondOrder, float): (
        [[1, 0, 3, 4], [5, 3, 0, -4], [-5, 0, 3, 4], [0, 0, 0, 0], [2, 0, 0, 0], [-9, 1, 2, 3]],
        [(1, 0, 1), (1, 1, 0), (0, 1, 1), (0, 2, 0), (2, 0, 0), (0, 0, 2)],
    ),
    (NonNegative, float): ([[1, 1, 0, -2]], [(2, 1, 1)]),
    (Zero, float): ([[1, 0, -2]], [(0, 0, 3)]),
    (PSD, complex): (
        [with_eigenvalues(values, complex) for values in SPECTRA],
        [(2, 2, 1), (1, 1, 3), (0, 5, 0), (5, 0, 0), (3, 0, 2)],
    ),
    (SecondOrder, complex): (
        [[1, 3j, 4], [5, 0, 3 - 4j], [0, 0, 0]],
        [(1, 0, 1), (1, 1, 0), (0, 2, 0)],
    ),
    (Zero, complex): ([[1j, 0, -2]], [(0, 0, 6)]),
}


@pytest.mark.parametrize(("cone", "dtype"), POINTS)
def test_dF_matches_finite_differences_along_the_retraction(cone, dtype):
    shape = np.shape(POINTS[cone, dtype][0][0])
    weights, x = normal((*shape, 3), dtype) / (1 + 2 * (dtype is complex)), rng.standard_normal(3)
    weights = weights + weights.swapaxes(0, 1).conj() if cone is PSD else weights
    system = jaxsdp.KKTSystem(lambda x: jnp.sum(x**4), lambda x: cone(jnp.sin(weights @ x)), x)
    for G, inertia in zip(*POINTS[cone, dtype], strict=True):
        point = system.correct(system.point(x, np.sin(weights @ x) - G), 1e-9)
        assert tuple(system.inertia(point)) == inertia
        direction = system.tangent(point, jnp.asarray(rng.standard_normal(system.size)))
        ahead, behind = (system.retract(point, step * direction) for step in (1e-6, -1e-6))
        assert tuple(system.inertia(ahead)) == inertia
        operator = system.dF(point)
        assert isinstance(operator, lx.AbstractLinearOperator)
        difference = (system.F(ahead) - system.F(behind)) / 2e-6
        np.testing.assert_allclose(operator.mv(direction), difference, atol=2e-6)
        np.testing.assert_allclose(operator.T.as_matrix(), operator.as_matrix().T, atol=1e-12)


def test_retraction_and_correction_move_eigenvalues_to_beta():
    system = jaxsdp.KKTSystem(jnp.trace, lambda X: X, jaxsdp.Symmetric(np.eye(3)))
    X, zero = np.diag([2.0, 0.1, -1]), np.zeros((3, 3))
    point = system.point(X, zero)
    expected = system.flatten(np.eye(3), np.diag([0.0, 0, 1]))
    np.testing.assert_allclose(system.F(point), expected, atol=1e-14)
    crossed = system.retract(point, system.flatten(zero, np.diag([0, -0.5, 0])))
    for moved in (crossed, system.correct(point, 0.2)):
        assert tuple(system.inertia(moved)) == (1, 1, 1)
        np.testing.assert_allclose(system.primal_dual(moved)[1], np.diag([0, 0.1, 0]), atol=1e-14)


def projected(A):
    values, vectors = np.linalg.eigh((A + A.conj().T) / 2)
    return vectors * np.maximum(values, 0) @ vectors.conj().T


@jax.jit
def in_each_mode(A, H, W):
    """The value of ⟨W, Π(A + tH)⟩ at t = 0, two first derivatives and four second ones."""

    def along(t):
        return jnp.sum(W * project_psd(A + t * H)).real

    modes = jax.jacfwd, jax.jacrev
    firsts = [mode(along) for mode in modes]
    seconds = [mode(first) for first in firsts for mode in modes]
    return along(0.0), [own(0.0) for own in firsts], [own(0.0) for own in seconds]


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("values", [[2, 2, -1, -1], [1, 1, 1, 1], [-1, -1, -1, 3], [3, 2, -1, -2]])
def test_project_psd_has_exact_derivatives_at_repeated_eigenvalues(values, dtype):
    A, (H, W) = with_eigenvalues(values, dtype), normal((2, 4, 4), dtype)
    ahead, here, behind = (np.sum(W * projected(A + step * H)).real for step in (1e-4, 0, -1e-4))
    value, firsts, seconds = in_each_mode(A, H, W)
    assert value == pytest.approx(here, abs=1e-13)
    np.testing.assert_allclose(firsts, (ahead - behind) / 2e-4, atol=1e-6, rtol=0)
    np.testing.assert_allclose(seconds, (ahead - 2 * here + behind) / 1e-8, atol=1e-5, rtol=0)


def test_project_psd_is_finite_at_zero_eigenvalues_and_takes_stacks():
    stack = np.array([np.zeros((4, 4)), with_eigenvalues([1, 0, 0, -1])])
    np.testing.assert_allclose(project_psd(stack)[1], projected(stack[1]), atol=1e-14)
    np.testing.assert_allclose(
        jax.grad(lambda A: jnp.trace(project_psd(A)))(stack[0]), np.eye(4) / 2
    )
    assert np.abs(jax.hessian(project_psd)(stack)).max() < 10
    with pytest.raises(ValueError, match="square"):
        project_psd(np.ones((2, 3)))
