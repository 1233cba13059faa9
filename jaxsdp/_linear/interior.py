"""The predictor-corrector's Newton system, on either side, in a Nesterov–Todd frame."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._base.numerics import Packed, Scalar, Unknowns, epsilon, join, largest, parts
from .._base.settings import Settings
from .._cones.product import Frame
from .._jax.control import repeat_cheap, select, when, when_cheap
from .base import DirectFactor
from .costs import can_refactor
from .dense import DenseMatrix
from .jacobian import StoredJacobian
from .sides import Side, entry_factors


class _Settings(Settings):
    """The first two are powers of the machine epsilon."""

    null_pivot: float = 0.8  # a smaller share of its diagonal entry has lost all its digits
    ridge: float = 0.75  # keeps the accurate factor regular, well below what the first resolves
    passes: int = 3  # of refinement
    iterations: int = 30  # of conjugate gradients, where there is no accurate factor


class Memory(NamedTuple):
    """What one step's system tells the next."""

    frozen: Array  # the unknowns that repeat earlier ones: rounding would drive them apart
    search: Array  # for those, which needs well-conditioned weights
    careful: Array  # the Cholesky factor has lost too many digits


class Solved(NamedTuple):
    u: Array
    reaction: Packed  # in the frame. It is summed apart from u, whose errors K would magnify
    error: Array
    passes: Array


class InteriorSystem:
    """Finds the changes that cancel g − S and ∇L, and have dS + dZ = target in the frame."""

    def __init__(
        self,
        side: Side,
        jacobian: StoredJacobian,
        frame: Frame,
        deltas: Array,
        memory: Memory,
        violation: Packed,
    ):
        self._side, self._frame = side, side.extended(frame)
        careful = None if can_refactor(side.problem) else memory.careful
        self._K = jacobian.rotated(side, self._frame, careful)
        self._weights = side.weights(frame, *deltas)
        self._hessian, self._violation = side.hessian, violation
        self._factors = 1.0 if side.released is None else entry_factors(frame)
        self._rough, self._factor, self.memory = self._factorize(self._weights, memory)

    def _factorize(
        self, weights: Packed, memory: Memory
    ) -> tuple[DirectFactor, DirectFactor, Memory]:
        """The plain factor, and the one to solve with, which is more accurate if need be."""
        settings, rounding = _Settings.of(weights.dtype), epsilon(weights.dtype)
        matrix = self._K.assemble(weights, "ones").plus(self._hessian)
        diagonal = matrix.diagonal()
        shift, least = memory.frozen * diagonal, rounding**settings.null_pivot * diagonal

        def repeated(factor: DirectFactor) -> Array:
            return memory.search & (factor.inertia().pivots < least)

        def improved(frozen: Array, factor: DirectFactor) -> DirectFactor:
            assert isinstance(matrix, DenseMatrix)
            ridge = jnp.where(frozen, 1, rounding ** (2 * settings.ridge)) * diagonal
            return matrix.accurate_factor(factor, ridge)

        def mended(_: tuple) -> tuple[DirectFactor, DirectFactor, Array]:
            rough = matrix.semidefinite_factor(shift, plain)
            frozen = memory.frozen | repeated(rough)
            best = rough.with_raised_pivots(repeated(rough) * diagonal)
            if can_refactor(self._side.problem):
                best = when(memory.careful, functools.partial(improved, frozen), best)
            return rough.for_many_solves(), best.for_many_solves(), frozen

        plain = matrix.lifted_factor(shift, rounding)
        amiss = memory.careful | ~plain.inertia().definite | jnp.any(repeated(plain))
        ready = plain.for_many_solves()
        rough, best, frozen = when(amiss, mended, (ready, ready, memory.frozen))
        return rough, best, Memory(frozen, jnp.asarray(False), memory.careful)

    def solve(
        self, target: Packed, right: tuple[Packed, Array], tolerance: Scalar | None = None
    ) -> Solved:
        """`right` is the side's `right_sides`. It refines until the error is within `tolerance`."""
        K, weights, hessian = self._K, self._weights, self._hessian
        target = self._side.where_released(0, target)
        target = join(target, jnp.zeros(len(weights) - len(target), target.dtype))
        unmoved = weights * (target - self._frame.rotate(right[0]))

        def refine(last: Solved, factor: DirectFactor = self._factor) -> Solved:
            change = factor.inverse(last.error)
            u, reaction = last.u + change, last.reaction - weights * K.jvp(change)
            error = K.vjp(reaction) - right[1] - (0 if hessian is None else hessian @ u)
            return Solved(u, reaction, error, last.passes + 1)

        def goes_on(last: Solved) -> Array:
            assert tolerance is not None
            return (last.passes == 0) | ((last.passes < most) & (largest(last.error) > tolerance))

        most = _Settings.of(target.dtype).passes
        start = Solved(0 * right[1], unmoved, K.vjp(unmoved) - right[1], jnp.int32(0))
        if tolerance is None:
            return refine(start)
        # The accurate factor moves far in flat directions, and the rounding of that move leaves an
        # error in the stiff ones. The plain factor hardly moves in the first, so it can mend that.
        solved = repeat_cheap(goes_on, refine, start, most)
        if not can_refactor(self._side.problem):
            improved = functools.partial(self._by_conjugate_gradients, right[1], tolerance)
            return when(largest(solved.error) > tolerance, improved, solved)
        return when_cheap(self.memory.careful, lambda last: refine(last, self._rough), solved)

    def _by_conjugate_gradients(self, right: Array, tolerance: Scalar, start: Solved) -> Solved:
        """The best of their iterates. Each restores a direction that the factor has lost."""
        K, weights, hessian = self._K, self._weights, self._hessian

        def curved(u: Array) -> Array:
            return jnp.zeros_like(u) if hessian is None else hessian @ u

        def advance(carry: tuple) -> tuple:
            last, best, move, before = carry
            change = self._factor.inverse(last.error)
            energy = change @ last.error
            move = change + energy / before * move
            image = K.jvp(move)
            length = move @ last.error / (image @ (weights * image) + move @ curved(move))
            u, reaction = last.u + length * move, last.reaction - length * weights * image
            new = Solved(u, reaction, K.vjp(reaction) - right - curved(u), last.passes + 1)
            return new, select(largest(new.error) < largest(best.error), new, best), move, energy

        def goes_on(carry: tuple) -> Array:
            most = _Settings.of(right.dtype).iterations
            return (largest(carry[0].error) > tolerance) & (carry[0].passes < most)

        first = start, start, jnp.zeros_like(start.u), jnp.ones_like(tolerance)
        return jax.lax.while_loop(goes_on, advance, first)[1]

    def null_vector(self, force: Array) -> Array:
        """The u with Ku = 0 and no curvature that a force on the frozen entries brings about."""
        return self._rough.inverse(force)

    def _own(self, vector: Packed) -> Packed:
        return parts(vector, self._side.problem.cone.dimension)[0]

    def in_frame(self, solved: Solved, target: Packed) -> tuple[Packed, Packed]:
        """dS and dZ in the frame, and zero on the equalities."""
        reaction = jnp.where(self._side.problem.cone.equal, 0, self._own(solved.reaction))
        reaction = self._side.where_released(self._violation / self._factors, reaction)
        return self._side.roles(target - reaction, reaction)

    def changes(
        self, solved: Solved, right: tuple[Packed, Array], target: Packed
    ) -> tuple[Unknowns, Packed, Packed]:
        """dx, dS and dZ. A released row has only found its unknown, and follows the path alone."""
        side, reaction = self._side, self._frame.unrotate(solved.reaction)
        dS, dZ = side.roles(self._own(side.jvp(solved.u) + right[0]), self._own(reaction))
        dS = side.where_released(self._violation, jnp.where(side.problem.cone.equal, 0, dS))
        dZ = side.where_released(self.in_frame(solved, target)[1] / self._factors, dZ)
        return side.unknowns(solved.u, reaction, self._violation), dS, dZ
