"""The interface of a method: an iteration that the loop drives."""

import abc
from typing import Any, NamedTuple

from jaxtyping import Array, ArrayLike

from .._base.numerics import Packed, Scalar, Unknowns
from .._cones.product import Frame
from .._kkt.geometry import Pair
from .._model.problem import Problem
from .._solution import Phase


class Iterate(NamedTuple):
    """What a method shows of its state: `slack` lies in the cone and `dual` in the dual cone."""

    x: Unknowns
    dual: Packed
    slack: Packed
    phase: Phase | Array
    measures: dict[str, Scalar]
    frame: Frame | None = None  # of G, if the method keeps one
    moved: ArrayLike = True  # False after a step that only looked around
    stand_in: Problem | None = None  # equals the problem to second order at x, and costs less

    @classmethod
    def of_pair(
        cls, pair: Pair, phase: Phase | Array, moved: ArrayLike = True, **measures: Scalar
    ) -> "Iterate":
        measures = {"phi": pair.merit, **measures}
        return cls(pair.x, pair.projected_dual, pair.slack, phase, measures, pair.frame, moved)


class Method(abc.ABC):
    """An iteration on a scaled problem."""

    @abc.abstractmethod
    def init(self, problem: Problem, x: Unknowns, dual: Packed) -> Any:
        """The state at the start."""

    @abc.abstractmethod
    def step(self, problem: Problem, state: Any) -> Any:
        """The next state."""

    @abc.abstractmethod
    def iterate(self, state: Any) -> Iterate:
        """The point that the state stands for."""

    @abc.abstractmethod
    def terminate(self, state: Any, residual: Scalar, tol: Scalar) -> tuple[Array, Any]:
        """`Code.running` or why to stop; and the state, which may learn from the residual."""

    def is_remote(self, state: Any, tol: Scalar) -> Array | None:
        """Whether the iterate is finite, and so surely a passing one that it need not be judged.

        None if the method never knows that. One that does serves only affine constraints.
        """
        return None

    def reviewed(self, problem: Problem, state: Any) -> Any:
        """The state after any test that is too rare to be part of a step, before it is judged."""
        return state
