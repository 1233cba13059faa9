"""Random nonconvex problems on all four cones, built around a known KKT point."""

import numpy as np

from jaxsdp import PSD, NonNegative, SecondOrder, Zero

from .kkt_check import kkt_error

# Unknowns; then the sizes of the PSD, second-order, nonnegative and zero constraints.
SHAPES = ((6, 3, 3, 2, 1), (10, 4, 4, 3, 2), (15, 5, 3, 5, 3), (8, 5, 2, 4, 1), (20, 6, 5, 2, 6))


def _complementary(rng, rank, degenerate):
    """Spectral values of g and of Z, both zero in one place if `degenerate`."""
    side = rng.choice([-1, 1], rank)
    if degenerate:
        side[rng.integers(rank)] = 0
    size = rng.uniform(0.3, 2, rank)
    return size * (side > 0), size * (side < 0)


def generate(shape, seed, degenerate, decades=6.0):
    """The data of one problem: g_i = s_i (S_i + A_i d + B_i[d, d]/2), with d = x − x*."""
    rng = np.random.default_rng(seed)
    n, psd, cone, nonnegative, zero = shape
    basis = np.linalg.qr(rng.standard_normal((psd, psd)))[0]
    axis = rng.standard_normal(cone - 1)
    rays = np.array([np.r_[1, sign * axis / np.linalg.norm(axis)] for sign in (-1, 1)])
    pairs = [
        [basis * values @ basis.T for values in _complementary(rng, psd, degenerate)],
        [values @ rays for values in _complementary(rng, 2, degenerate and rng.random() < 0.5)],
        _complementary(rng, nonnegative, degenerate and rng.random() < 0.5),
        [np.zeros(zero), rng.standard_normal(zero)],
    ]
    root = rng.standard_normal((n, n)) / np.sqrt(n)
    gradient, hessian, blocks = np.zeros(n), root @ root.T + 0.5 * np.eye(n), []
    for S, Z in pairs:
        A, B = (
            rng.standard_normal((*S.shape, n)),
            0.3 * rng.standard_normal((*S.shape, n, n)) / n**0.5,
        )
        if S.ndim == 2:
            A, B = (A + A.swapaxes(0, 1)) / 2, (B + B.swapaxes(0, 1)) / 2
        B = (B + B.mT) / 2
        gradient += np.tensordot(Z, A, Z.ndim)
        hessian += np.tensordot(Z, B, Z.ndim)
        blocks.append((S, A, B))
    return {
        "solution": rng.standard_normal(n),
        "gradient": gradient,
        "hessian": hessian,
        "blocks": blocks,
        "scales": 10 ** rng.uniform(-decades, decades, 5),
    }


def f(x, data):
    d = x - data["solution"]
    return data["scales"][0] * (
        data["gradient"] @ d + d @ data["hessian"] @ d / 2 + (d @ d) ** 2 / 20
    )


def g(x, data):
    d = x - data["solution"]
    return tuple(
        cone(scale * (S + A @ d + B @ d @ d / 2))
        for cone, scale, (S, A, B) in zip(
            (PSD, SecondOrder, NonNegative, Zero), data["scales"][1:], data["blocks"], strict=True
        )
    )


def error(data, solution):
    """The KKT error of a solution on the same problem with all its scales one."""
    scales, unscaled = data["scales"], data | {"scales": np.ones(5)}
    dual = [
        np.asarray(Z) * scale / scales[0]
        for Z, scale in zip(solution.dual, scales[1:], strict=True)
    ]
    return kkt_error(lambda x: f(x, unscaled), lambda x: g(x, unscaled), solution.x, dual)
