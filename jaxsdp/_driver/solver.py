"""The base of the classes that users pass as `solver`."""

import abc
from typing import Any, ClassVar

import equinox as eqx

from .._linear.choice import footprint
from .._model.problem import Problem
from .task import Outcome, Task


class Solver(eqx.Module):
    """The options of a solver; the base of every class that `solve` accepts as `solver`."""

    default_max_steps: ClassVar[int]

    @abc.abstractmethod
    def _run(self, task: Task) -> Outcome:
        """Solves the task."""

    def _method_name(self, task: Task) -> str:
        """For the line that opens the progress display."""
        return type(self).__name__

    def _warn_of_size(self, problem: Problem) -> None:  # noqa: B027 (most have nothing to say)
        """Before the solve, if it is unlikely to finish."""

    def _rescales(self, problem: Problem) -> bool:
        """Whether it may start again, in the units that the point it has reached calls for."""
        return False

    def _footprint(self, problem: Problem) -> float:
        """The bytes that each instance of a chunk needs."""
        return footprint(problem, self._linear())

    def _linear(self) -> Any:
        """How the derivative of the solution solves its Newton system."""
        return getattr(self, "linear", "auto")


def check_option(name: str, value: Any, low: float, high: float = float("inf")) -> None:
    """Refuses a number outside [low, high]."""
    if isinstance(value, bool) or not isinstance(value, int | float) or not low <= value <= high:
        raise ValueError(f"{name} must be a number in [{low}, {high}], not {value!r}.")


def static(default: Any) -> Any:
    """An option that is part of the compiled program."""
    return eqx.field(default=default, static=True)
