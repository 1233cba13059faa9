"""Problems and independent checks that the benchmarks and the tests share."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np


class Case(NamedTuple):
    f: Callable
    g: Callable | None
    x: Any  # a solution, written like x0
    dual: Any = None  # its multipliers
    optimum: float | None = None


def perturbed(tree, rng, size=1.0):
    """Adds normal noise to each array, symmetric for a square one."""

    def add(leaf):
        noise = rng.standard_normal(np.shape(leaf))
        square = noise.ndim >= 2 and noise.shape[-1] == noise.shape[-2]
        return leaf + size * ((noise + noise.mT) / 2 if square else noise)

    return jax.tree.map(add, tree)


def random_start(case, rng):
    """A standard normal x0 and dual0."""
    return perturbed(jax.tree.map(np.zeros_like, (case.x, case.dual)), rng)


def stack(trees):
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def instance(batch, index):
    return jax.tree.map(lambda leaf: np.asarray(leaf)[index], batch)
