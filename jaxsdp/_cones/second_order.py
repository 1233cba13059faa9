"""The second-order cone v₀ ≥ ‖v₁‖."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._base.numerics import divide, norm
from .base import Cone, Stack, Values

_ROOT_HALF = math.sqrt(0.5)


class _Basis(NamedTuple):
    mirror: Array  # the unit normal of the reflection that takes the axis to ±e₁
    sign: Array  # that ±
    boost: Array  # the image of e₀ under a hyperbolic rotation; e₀ in an orthonormal basis
    factor: Array


def _dot(first: Array, second: Array) -> Array:
    return jnp.sum(first * second, axis=-1, keepdims=True)


def _reflect(mirror: Array, vectors: Array) -> Array:
    return vectors - 2 * _dot(mirror, vectors) * mirror


def _boost(boost: Array, vectors: Array) -> Array:
    tail = boost[:, 1:]
    along = vectors[:, :1] + _dot(tail, vectors[:, 1:]) / (1 + boost[:, :1])
    return jnp.concatenate([_dot(boost, vectors), vectors[:, 1:] + along * tail], axis=-1)


def _values(points: Stack) -> Values:
    radius = norm(points[:, 1:], axis=-1)
    return _ROOT_HALF * jnp.stack([points[:, 0] - radius, points[:, 0] + radius], axis=-1)


class SecondOrderCone(Cone):
    """The spectral values are (v₀ ∓ ‖v₁‖)/√2, so that the frame is orthonormal.

    The frame's other coordinates run across the axis v₁/‖v₁‖, and belong to both values.
    """

    @property
    def dimension(self) -> int:
        return self.size

    @property
    def rank(self) -> int:
        return 2

    def identity(self) -> np.ndarray:
        return math.sqrt(2) * np.eye(1, self.size)[0]

    def pairs(self) -> tuple[np.ndarray, np.ndarray]:
        index = np.arange(self.size)
        return (index == 1).astype(np.int32), (index >= 1).astype(np.int32)

    def rows(self) -> tuple[np.ndarray, np.ndarray]:
        return np.zeros(self.size, np.int32), np.zeros(self.size, np.int32)

    def decompose(self, points: Stack) -> tuple[Values, _Basis]:
        first = jnp.eye(1, self.size - 1, dtype=points.dtype)
        axis = divide(points[:, 1:], norm(points[:, 1:], axis=-1)[:, None], first)
        sign = jnp.where(axis[:, :1] < 0, 1, -1).astype(points.dtype)
        mirror = axis - sign * first
        mirror = mirror / norm(mirror, axis=-1)[:, None]
        no_boost = jnp.zeros_like(points).at[:, 0].set(1)
        return _values(points), _Basis(mirror, sign, no_boost, jnp.ones_like(sign))

    def nesterov_todd(self, slack: Stack, dual: Stack) -> tuple[Values, _Basis]:
        slack_size, dual_size = (
            jnp.sqrt(2 * jnp.prod(_values(point), axis=-1, keepdims=True))
            for point in (slack, dual)
        )
        unit_slack, unit_dual = slack / slack_size, dual / dual_size
        boost = unit_dual + unit_slack.at[:, 1:].multiply(-1)
        boost = boost / jnp.sqrt(2 + 2 * _dot(unit_slack, unit_dual))
        factor = jnp.sqrt(dual_size / slack_size)
        values, basis = self.decompose(factor * _boost(boost, slack))
        return values, basis._replace(boost=boost, factor=factor)

    def rotate(self, basis: _Basis, vectors: Stack) -> Stack:
        vectors = basis.factor * _boost(basis.boost, vectors)
        head, tail = vectors[:, :1], _reflect(basis.mirror, vectors[:, 1:])
        along = basis.sign * tail[:, :1]
        parts = [_ROOT_HALF * (head - along), _ROOT_HALF * (head + along), tail[:, 1:]]
        return jnp.concatenate(parts, axis=-1)

    def unrotate(self, basis: _Basis, vectors: Stack) -> Stack:
        low, high = vectors[:, :1], vectors[:, 1:2]
        tail = jnp.concatenate([basis.sign * _ROOT_HALF * (high - low), vectors[:, 2:]], axis=-1)
        parts = [_ROOT_HALF * (high + low), _reflect(basis.mirror, tail)]
        return basis.factor * _boost(basis.boost, jnp.concatenate(parts, axis=-1))

    def rescaled(self, basis: _Basis, factors: Stack) -> _Basis:
        return basis._replace(factor=basis.factor * factors[:, :1])

    def level(self, basis: _Basis, weights: Stack | None) -> Array:
        """What `weighted` multiplies a vector by, if it has no part in the `stretches`."""
        return basis.factor**2 * (1 if weights is None else weights[:, -1:])

    def stretches(self, basis: _Basis, weights: Stack | None) -> tuple[Array, Array]:
        """Stacks u and v with `weighted` = level·I + Σuuᵀ − Σvvᵀ in each member.

        The weights must depend on the pair of spectral values alone. None stands for ones.
        """
        # The boost multiplies one ray of the boundary by cosh + sinh, and divides the opposite one.
        cosh, tail = basis.boost[:, :1], basis.boost[:, 1:]
        sinh = norm(tail, axis=-1)[:, None]
        ray = jnp.concatenate([jnp.ones_like(cosh), divide(tail, sinh)], axis=-1)
        ray, root = ray * jnp.sqrt(self.level(basis, weights) * sinh), jnp.sqrt(cosh + sinh)
        raising, lowering = [ray * root], [ray.at[:, 1:].multiply(-1) / root]
        if weights is not None:
            for index in range(self.rank):
                own = self.unrotate(basis, jnp.zeros_like(weights).at[:, index].set(1))
                excess = weights[:, index, None] - weights[:, -1:]
                raising.append(jnp.sqrt(jnp.maximum(excess, 0)) * own)
                lowering.append(jnp.sqrt(jnp.maximum(-excess, 0)) * own)
        return jnp.stack(raising), jnp.stack(lowering)

    def product(self, first: Stack, second: Stack) -> Stack:
        ends = first[:, :2] * second[:, :2] + _dot(first[:, 2:], second[:, 2:]) / 2
        first_mean, second_mean = ((v[:, :1] + v[:, 1:2]) / 2 for v in (first, second))
        across = first_mean * second[:, 2:] + second_mean * first[:, 2:]
        return jnp.concatenate([ends, across], axis=-1)

    def spectrum(self, vectors: Stack) -> Values:
        mean, spread = (vectors[:, 1] + vectors[:, 0]) / 2, (vectors[:, 1] - vectors[:, 0]) / 2
        radius = jnp.sqrt(spread**2 + jnp.sum(vectors[:, 2:] ** 2, axis=-1) / 2)
        return jnp.stack([mean - radius, mean + radius], axis=-1)

    def log_det(self, points: Stack) -> Array:
        return jnp.sum(jnp.log(_values(points)))
