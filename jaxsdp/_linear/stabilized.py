"""The linearised KKT conditions as a symmetric system, and its stabilised inverse.

With u = √(1 − Ξ), the change of x and the frame coordinates y of that of Z = Π(G) − G solve

    ⎡ ∇²L   −g′* u ⎤ ⎡v⎤   ⎡a⎤
    ⎣ −u g′   −Ξ   ⎦ ⎣y⎦ = ⎣b⎦,      ΔZ = u y.

Replacing Ξ by Ξ + σ and adding ε to ∇²L lets either side be eliminated. D is (1 − Ξ)/(Ξ + σ).
"""

import abc
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from .._base.numerics import Packed, Unknowns, join, parts, stored, take
from .._base.settings import Settings
from .._cones.product import Frame
from .._model.problem import Problem
from .base import Backend, System
from .dense import DenseMatrix
from .jacobian import StoredJacobian
from .sides import InMultipliers


class StabilizedSystem(abc.ABC):
    """The system at (x, Z), factored with the stabiliser σ and the shift ε."""

    def __init__(
        self,
        problem: Problem,
        point: tuple[Unknowns, Packed],
        frame: Frame,
        slopes: Packed,
        stabilizer: ArrayLike,
        shift: ArrayLike,
    ):
        self.problem, self.frame = problem, frame
        self.model = problem.linearize(point[0])
        self.hessian: Callable[[Unknowns], Unknowns] = problem.hessian(*point)
        self.slopes = slopes = stored(slopes)
        root, compliance = jnp.sqrt(jnp.maximum(1 - slopes, 0)), slopes + stabilizer
        self.root, self._stiffness = stored((root, 1 / compliance))
        self._weights, self._shift = self.root**2 * self._stiffness, shift

    @abc.abstractmethod
    def solve(self, a: Unknowns, b: Packed, tolerance: ArrayLike) -> tuple[Unknowns, Packed, Array]:
        """(v, y), and whether the Newton matrix was positive definite."""

    def jvp(self, v: Unknowns) -> Packed:
        return self.frame.rotate(self.model.jvp(v))

    def vjp(self, y: Packed) -> Unknowns:
        return self.model.vjp(self.frame.unrotate(y))

    def apply(self, v: Unknowns, y: Packed) -> tuple[Unknowns, Packed]:
        """The system itself, with no stabiliser."""
        first = self.hessian(v) - self.vjp(self.root * y)
        return first, -self.root * self.jvp(v) - self.slopes * y


# Takes the arguments of a `StabilizedSystem`.
Systems = Callable[..., StabilizedSystem]


class UnknownsSystem(StabilizedSystem):
    """Eliminates y, which leaves the Newton system in x."""

    def __init__(self, backend: Backend, *arguments: Any):
        super().__init__(*arguments)
        system = System(self.problem, self.model, self.hessian, self.frame, self._weights)
        self._factor = backend(system).factor(self._shift)

    def solve(self, a: Unknowns, b: Packed, tolerance: ArrayLike) -> tuple[Unknowns, Packed, Array]:
        v, definite = self._factor.solve(a - self.vjp(self.root * b * self._stiffness), tolerance)
        return v, -(b + self.root * self.jvp(v)) * self._stiffness, definite


class MultiplierSystem(StabilizedSystem):
    """For an f with few curved unknowns: eliminates v and the y of the direct constraints.

    ε is added in the coordinates of those constraints, so that their part of the Newton matrix,
    D + ε, is diagonal in the frame. What is left is (Ξ + σ + U* K* (D + ε)⁻¹ K U) y for the other
    constraints, where U y = unrotate(u y).
    """

    def __init__(self, jacobian: StoredJacobian, *arguments: Any):
        super().__init__(*arguments)
        problem, root, self._definite = self.problem, None, jnp.asarray(True)
        if problem.structure.curved:
            slack = Settings.of(problem.dtype).curvature_rounding
            root, self._definite = InMultipliers.curvature(problem, 0 * self.model.gradient, slack)
        self._side = side = InMultipliers(problem, self.model, root)
        self._frame, self._rows = side.extended(self.frame), side.structure.indirect_rows
        direct = side.cone.mask(lambda group: group.direct)
        shifted = side.where_released(self._shift / side.slopes**2, self._weights + self._shift)
        self._yield = stored(jnp.where(direct, 1 / side.padded(shifted, self._shift), 0))
        self._K, self._others = jacobian.rotated(side, self._frame), self.frame.part(direct=False)
        self._root = take(self.root, self._rows)
        matrix = self._K.gram(self._yield)
        for _ in range(2):
            matrix = jax.vmap(self._into_frame, 1)(matrix)
        compliance = self._padded(1 / take(self._stiffness, self._rows), 1)
        self._factor = DenseMatrix(matrix + jnp.diag(compliance)).semidefinite_factor()

    def _padded(self, others: Array, fill: float) -> Array:
        return join(others, jnp.full(len(self.problem.structure.curved), fill, others.dtype))

    def _into_frame(self, u: Array) -> Array:
        """U*."""
        others, curved = parts(u, len(self._rows))
        return join(self._root * self._others.rotate(others), curved)

    def solve(self, a: Unknowns, b: Packed, tolerance: ArrayLike) -> tuple[Unknowns, Packed, Array]:
        side, K, still = self._side, self._K, jnp.zeros_like(self._root)
        forces = self._frame.rotate(side.placed(a, still))
        root = side.where_released(0, self.root)
        free = self._yield * (forces - side.padded(root * b * self._stiffness))
        target = self._into_frame(K.vjp(free)) - self._padded(take(b, self._rows), 0)
        others, curved = parts(self._factor.inverse(target), len(self._rows))
        u = join(self._others.unrotate(self._root * others), curved)
        change = free - self._yield * K.jvp(u)
        direct = -(b + root * side.own(change)) * self._stiffness
        is_direct = self.problem.cone.mask(lambda group: group.direct)
        y = jnp.where(is_direct, direct, side.own(side.placed(0 * a, others)))
        return side.position(self._frame.unrotate(change)), y, self._definite
