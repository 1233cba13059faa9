"""Small nonlinear programs with known optima.

The numbered ones are from Hock and Schittkowski, "Test examples for nonlinear programming codes"
(1981), with their starts. Here `Case.x` is the start.
"""

import jax.numpy as jnp
import numpy as np

from jaxsdp import NonNegative, Zero

from . import Case


def _case(f, start, optimum, zero=None, nonnegative=None, low=None, high=None):
    def g(x):
        return (
            zero and Zero(jnp.array(zero(*x))),
            nonnegative and NonNegative(jnp.array(nonnegative(*x))),
            None if low is None else NonNegative(x - np.array(low)),
            None if high is None else NonNegative(np.array(high) - x),
        )

    return Case(lambda x: f(*x), g, np.array(start, float), optimum=optimum)


def _rosenbrock(x, y):
    return 100 * (y - x**2) ** 2 + (1 - x) ** 2


def _wood(a, b, c, d):
    coupling = 10.1 * ((b - 1) ** 2 + (d - 1) ** 2) + 19.8 * (b - 1) * (d - 1)
    return _rosenbrock(a, b) + 90 * (d - c**2) ** 2 + (1 - c) ** 2 + coupling


def _hs100(a, b, c, d, e, f, g):
    value = (a - 10) ** 2 + 5 * (b - 12) ** 2 + c**4 + 3 * (d - 11) ** 2 + 10 * e**6
    return value + 7 * f**2 + g**4 - 4 * f * g - 10 * f - 8 * g


def _hs100_constraints(a, b, c, d, e, f, g):
    return [
        127 - 2 * a**2 - 3 * b**4 - c - 4 * d**2 - 5 * e,
        282 - 7 * a - 3 * b - 10 * c**2 - d + e,
        196 - 23 * a - b**2 - 6 * f**2 + 8 * g,
        -4 * a**2 - b**2 + 3 * a * b - 2 * c**2 - 5 * f + 11 * g,
    ]


def _hs106_constraints(a, b, c, d, e, f, g, h):
    return [
        1 - 0.0025 * (d + f),
        1 - 0.0025 * (e + g - d),
        1 - 0.01 * (h - e),
        a * f - 833.33252 * d - 100 * a + 83333.333,
        b * g - 1250 * e - b * d + 1250 * d,
        c * h - 1250000 - c * e + 2500 * e,
    ]


CASES = {
    "Rosenbrock": _case(_rosenbrock, [-1.2, 1], 0),
    "Rosenbrock, far": _case(_rosenbrock, [-120, 100], 0),
    "Powell singular": _case(
        lambda a, b, c, d: (
            (a + 10 * b) ** 2 + 5 * (c - d) ** 2 + (b - 2 * c) ** 4 + 10 * (a - d) ** 4
        ),
        [3, -1, 0, 1],
        0,
    ),
    "Brown badly scaled": _case(
        lambda x, y: (x - 1e6) ** 2 + (y - 2e-6) ** 2 + (x * y - 2) ** 2, [1, 1], 0
    ),
    "HS6": _case(lambda x, y: (1 - x) ** 2, [-1.2, 1], 0, zero=lambda x, y: [10 * (y - x**2)]),
    "HS7": _case(
        lambda x, y: jnp.log(1 + x**2) - y,
        [2, 2],
        -(3**0.5),
        zero=lambda x, y: [(1 + x**2) ** 2 + y**2 - 4],
    ),
    "HS10": _case(
        lambda x, y: x - y,
        [-10, 10],
        -1,
        nonnegative=lambda x, y: [1 - 3 * x**2 + 2 * x * y - y**2],
    ),
    "HS18": _case(
        lambda x, y: x**2 / 100 + y**2,
        [2, 2],
        5,
        nonnegative=lambda x, y: [x * y - 25, x**2 + y**2 - 25],
        low=[2, 0],
        high=50,
    ),
    "HS26": _case(
        lambda x, y, z: (x - y) ** 2 + (y - z) ** 4,
        [-2.6, 2, 2],
        0,
        zero=lambda x, y, z: [(1 + y**2) * x + z**4 - 3],
    ),
    "HS27": _case(
        lambda x, y, z: (x - 1) ** 2 / 100 + (y - x**2) ** 2,
        [2, 2, 2],
        0.04,
        zero=lambda x, y, z: [x + z**2 + 1],
    ),
    "HS37": _case(
        lambda x, y, z: -x * y * z,
        [10, 10, 10],
        -3456,
        nonnegative=lambda x, y, z: [72 - x - 2 * y - 2 * z, x + 2 * y + 2 * z],
        low=0,
        high=42,
    ),
    "HS38": _case(_wood, [-3, -1, -3, -1], 0, low=-10, high=10),
    "HS39": _case(
        lambda a, b, c, d: -a,
        [2, 2, 2, 2],
        -1,
        zero=lambda a, b, c, d: [b - a**3 - c**2, a**2 - b - d**2],
    ),
    "HS40": _case(
        lambda a, b, c, d: -a * b * c * d,
        [0.8] * 4,
        -0.25,
        zero=lambda a, b, c, d: [a**3 + b**2 - 1, a**2 * d - c, d**2 - b],
    ),
    "HS64": _case(
        lambda x, y, z: 5 * x + 5e4 / x + 20 * y + 7.2e4 / y + 10 * z + 1.44e5 / z,
        [1, 1, 1],
        6299.842428,
        nonnegative=lambda x, y, z: [1 - 4 / x - 32 / y - 120 / z],
        low=1e-5,
    ),
    "HS71": _case(
        lambda a, b, c, d: a * d * (a + b + c) + c,
        [1, 5, 5, 1],
        17.0140173,
        zero=lambda a, b, c, d: [a**2 + b**2 + c**2 + d**2 - 40],
        nonnegative=lambda a, b, c, d: [a * b * c * d - 25],
        low=1,
        high=5,
    ),
    "HS78": _case(
        lambda a, b, c, d, e: a * b * c * d * e,
        [-2, 1.5, 2, -1, -1],
        -2.91970041,
        zero=lambda a, b, c, d, e: [
            a**2 + b**2 + c**2 + d**2 + e**2 - 10,
            b * c - 5 * d * e,
            a**3 + b**3 + 1,
        ],
    ),
    "HS100": _case(_hs100, [1, 2, 0, 4, 0, 1, 1], 680.6300573, nonnegative=_hs100_constraints),
    "HS106": _case(
        lambda a, b, c, *_: a + b + c,
        [5000, 5000, 5000, 200, 350, 150, 225, 425],
        7049.24802,
        nonnegative=_hs106_constraints,
        low=[100, 1000, 1000] + [10] * 5,
        high=[10000] * 3 + [1000] * 5,
    ),
    # Wächter and Biegler, Mathematical Programming 88 (2000): it jams many interior methods.
    "Wächter–Biegler": _case(
        lambda x, y, z: x,
        [-2, 1, 1],
        1,
        zero=lambda x, y, z: [x**2 - y - 1, x - z - 0.5],
        nonnegative=lambda x, y, z: [y, z],
    ),
}
