"""The one Newton system, (∇²L + g′* D g′ + εI) d = r with D diagonal in a frame."""

from collections.abc import Callable
from typing import NamedTuple

from jaxtyping import Array, ArrayLike, Bool

from .._base.numerics import Packed, Unknowns
from .._cones.product import Frame
from .._model.problem import Model, Problem


class System(NamedTuple):
    problem: Problem
    model: Model
    hessian: Callable[[Unknowns], Unknowns]
    frame: Frame
    weights: Packed  # D


class Factor(NamedTuple):
    """A system that is ready for right-hand sides.

    `solve(r, tolerance)` returns d, with an absolute error in r of at most `tolerance` if it can,
    and False if the matrix was found not to be positive definite. Conjugate gradients see only the
    directions that r excites.
    """

    solve: Callable[[Unknowns, ArrayLike], tuple[Unknowns, Bool[Array, ""]]]


# Takes a system, and then the shift ε: several shifts share one assembly.
Backend = Callable[[System], Callable[[ArrayLike], Factor]]
