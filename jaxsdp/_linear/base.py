"""The one interface to the linear algebra of a Newton step: assemble, factor, solve, inertia.

Each method, the finish and the derivative reduce their step to the symmetric matrix H + K* D K,
where H is a Hessian, K a Jacobian in frame coordinates and D diagonal. A `Jacobian` assembles that
as a `Matrix`, and decides how it is stored.
"""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from .._base.numerics import Packed, Scalar, Unknowns, epsilon
from .._cones.product import Frame
from .._model.problem import Model, Problem
from .lanczos import ritz_pairs

ROUNDING_LIFT = 8  # the rounding error of a pivot, in epsilons of its diagonal entry
_LIFT_GROWTH = 30  # after a failure: few tries, and no more than needed by much


class Factor(abc.ABC):
    """A matrix that is ready for right-hand sides."""

    @abc.abstractmethod
    def solve(self, target: Array, tolerance: ArrayLike) -> tuple[Array, Array]:
        """A solution whose residual is within `tolerance` if it can be; and a test of inertia.

        That is False if the matrix was found not to be positive definite. An iterative solve sees
        only the directions that the target excites.
        """


class Inertia(NamedTuple):
    definite: Array
    pivots: Array  # the D of LDLᵀ, if so. One near zero marks an unknown that repeats others


class DirectFactor(Factor):
    """A factor by elimination. It is a pytree."""

    @abc.abstractmethod
    def inverse(self, target: Array) -> Array: ...

    @abc.abstractmethod
    def inertia(self) -> Inertia: ...

    @abc.abstractmethod
    def norm(self, vector: Array) -> Scalar:
        """√(vᵀMv)."""

    @abc.abstractmethod
    def with_raised_pivots(self, amounts: Array) -> "DirectFactor": ...

    def for_many_solves(self) -> "DirectFactor":
        return self

    def solve(self, target: Array, tolerance: ArrayLike) -> tuple[Array, Array]:
        return self.inverse(target), self.inertia().definite


class Matrix(abc.ABC):
    @abc.abstractmethod
    def factor(self, shift: ArrayLike) -> Factor:
        """Of the matrix plus shift·I. Several shifts share one assembly."""


class AssembledMatrix(Matrix):
    """One whose entries are known, as the interior-point methods need."""

    @abc.abstractmethod
    def factor(self, shift: ArrayLike = 0.0) -> DirectFactor:
        """It is lifted just clear of its own rounding errors."""

    def lifted_factor(self, shift: ArrayLike, lift: ArrayLike) -> DirectFactor:
        """Of the matrix plus diag(shift), with each diagonal entry raised by this share."""
        diagonal = self.diagonal() + shift
        return self.factor(lift * jnp.where(diagonal > 0, diagonal, 1) + shift)

    def semidefinite_factor(
        self, shift: ArrayLike = 0.0, first: DirectFactor | None = None
    ) -> DirectFactor:
        """The same for a matrix that is semidefinite but for rounding, with the lift that it needs.

        The `first` try has a lift of epsilon. It is apart, as a batched loop copies matrices.
        """
        least = jnp.asarray(epsilon(dtype := self.diagonal().dtype), dtype)

        def attempt(carry: tuple) -> tuple:
            lift = _LIFT_GROWTH * carry[1]
            return self.lifted_factor(shift, lift), lift

        def failed(carry: tuple) -> Array:
            factor, lift = carry
            return ~factor.inertia().definite & (_LIFT_GROWTH * lift < 1)

        first = first or self.lifted_factor(shift, least)
        return jax.lax.while_loop(failed, attempt, (first, least))[0]

    @abc.abstractmethod
    def diagonal(self) -> Array: ...

    @abc.abstractmethod
    def product(self, vector: Array) -> Array: ...

    @abc.abstractmethod
    def plus(self, hessian: Any) -> "AssembledMatrix":
        """With more curvature, which is stored as the matrix is. None adds nothing."""

    @abc.abstractmethod
    def plus_diagonal(self, diagonal: Array) -> "AssembledMatrix": ...

    def spectrum(self, metric: DirectFactor, target: Array) -> tuple[Array, Array]:
        """Ascending λ, and the rows v, with Mv = λBv and vᵀBv = 1 for the matrix B of `metric`.

        They need only be the lowest, and those that the target has a part in.
        """
        return ritz_pairs(self.product, metric.inverse, target)


class Jacobian(abc.ABC):
    """K, from the unknowns of a system to frame coordinates."""

    @abc.abstractmethod
    def jvp(self, u: Array) -> Packed: ...

    @abc.abstractmethod
    def vjp(self, vector: Packed) -> Array: ...

    @abc.abstractmethod
    def matrix(self) -> Array:
        """With one column for each unknown."""

    @abc.abstractmethod
    def assemble(self, weights: Packed) -> AssembledMatrix:
        """K* D K."""


class System(NamedTuple):
    """∇²L + g′* D g′, by its operators."""

    problem: Problem
    model: Model
    hessian: Callable[[Unknowns], Unknowns]
    frame: Frame
    weights: Packed  # D


Backend = Callable[[System], Matrix]
