"""The linearised KKT conditions as a symmetric system, and its stabilised inverse.

With u = √(1 − Ξ), the change of x and the frame coordinates y of that of Z = Π(G) − G solve

    ⎡ ∇²L   −g′* u ⎤ ⎡v⎤   ⎡a⎤
    ⎣ −u g′   −Ξ   ⎦ ⎣y⎦ = ⎣b⎦,      ΔZ = u y.

Replacing Ξ by Ξ + σ eliminates y, and leaves the Newton system with D = (1 − Ξ)/(Ξ + σ).
"""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from .._base.numerics import Packed, Unknowns
from .._cones.product import Frame
from .._model.problem import Problem
from .base import Backend, System


class StabilizedSystem:
    """The system at (x, Z), factored with the stabiliser σ and the shift ε of ∇²L."""

    def __init__(
        self,
        backend: Backend,
        problem: Problem,
        point: tuple[Unknowns, Packed],
        frame: Frame,
        slopes: Packed,
        stabilizer: ArrayLike,
        shift: ArrayLike,
    ):
        self.frame, self.slopes = frame, slopes
        self.model = problem.linearize(point[0])
        self.hessian: Callable[[Unknowns], Unknowns] = problem.hessian(*point)
        self.root = jnp.sqrt(jnp.maximum(1 - slopes, 0))
        self._compliance = slopes + stabilizer
        weights = self.root**2 / self._compliance
        self.factor = backend(System(problem, self.model, self.hessian, frame, weights))(shift)

    def push(self, v: Unknowns) -> Packed:
        return self.frame.rotate(self.model.push(v))

    def pull(self, y: Packed) -> Unknowns:
        return self.model.pull(self.frame.unrotate(y))

    def apply(self, v: Unknowns, y: Packed) -> tuple[Unknowns, Packed]:
        """The system itself, with no stabiliser."""
        return self.hessian(v) - self.pull(self.root * y), -self.root * self.push(
            v
        ) - self.slopes * y

    def solve(self, a: Unknowns, b: Packed, tolerance: ArrayLike) -> tuple[Unknowns, Packed, Array]:
        """(v, y), and whether the Newton matrix was positive definite."""
        v, definite = self.factor.solve(a - self.pull(self.root * b / self._compliance), tolerance)
        return v, -(b + self.root * self.push(v)) / self._compliance, definite
