"""A KKT check in NumPy that uses nothing of jaxsdp but the constraint wrappers."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxsdp import PSD, NonNegative, SecondOrder, Zero

_WRAPPERS = PSD, NonNegative, SecondOrder, Zero


def _constraints(tree):
    leaves = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, _WRAPPERS))
    return [leaf if isinstance(leaf, _WRAPPERS) else PSD(leaf) for leaf in leaves]


def _violation(kind, value):
    if kind is PSD:
        value = np.linalg.eigvalsh((value + value.mT) / 2)
    elif kind is SecondOrder:
        value = value[..., 0] - np.linalg.norm(value[..., 1:], axis=-1)
    return np.max(np.abs(value) if kind is Zero else -value, initial=0)


def kkt_error(f, g, x, dual, symmetric=False):
    """The largest of the relative errors in stationarity, both feasibilities and the gap.

    With `symmetric`, every square unknown is taken as symmetric.
    """
    duals = [np.asarray(leaf) for leaf in jax.tree.leaves(dual)]

    def lagrangian(x):
        pairs = zip(duals, _constraints(g(x) if g else ()), strict=True)
        return f(x) - sum(jnp.sum(Z * constraint.value) for Z, constraint in pairs) + 0.0

    def size(tree):
        leaves = [np.asarray(leaf) for leaf in jax.tree.leaves(tree)]
        square = lambda v: symmetric and v.ndim > 1 and v.shape[-1] == v.shape[-2]  # noqa: E731
        return max(np.abs((v + v.mT) / 2 if square(v) else v).max() for v in leaves)

    errors = [size(jax.grad(lagrangian)(x)) / (1 + size(jax.grad(lambda x: f(x) + 0.0)(x)))]
    for Z, constraint in zip(duals, _constraints(g(x) if g else ()), strict=True):
        kind, value = type(constraint), np.asarray(constraint.value)
        errors.append(_violation(kind, value) / (1 + np.abs(value).max()))
        errors.append(0 if kind is Zero else _violation(kind, Z) / (1 + np.abs(Z).max()))
        errors.append(abs(np.sum(Z * value)) / (1 + abs(float(f(x)))))
    return float(np.max(errors))
