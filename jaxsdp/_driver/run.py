"""One run of a method: inside a program, or as a program of its own."""

import abc
from typing import Any

import equinox as eqx
import jax.numpy as jnp

from .._base.numerics import Scalar
from .._jax.parts import part
from .._linear.choice import dense_bytes, joint_is_dense
from .._linear.costs import joint_bytes
from .._methods.method import Method
from .._model.problem import Problem, Scale
from .._scaling.at_a_point import measure_scale, unit_scale
from .._solution import Code
from .loop import Loop
from .solver import Solver
from .task import Outcome, Task


class Run(eqx.Module):
    """What makes a `Loop`, as a pytree, so that it can be a `part`."""

    task: Task

    @abc.abstractmethod
    def loop(self) -> Loop: ...

    def result(self, outcome: Outcome, last: Any) -> Any:
        """What comes of the run, given the method's last state.

        The outcome holds the best point of this run, or the last one if that proves infeasibility
        or unboundedness.
        """
        return outcome

    @part
    def __call__(self) -> Any:
        _, state, outcome = self.loop().run()
        rounds, cut_short = outcome.rounds + 1, outcome.code == Code.max_steps
        return self.result(outcome._replace(rounds=rounds, cut_short=cut_short), state)


class _Alone(Run):
    method: Method
    scale: Scale
    blank: Outcome

    def loop(self) -> Loop:
        return Loop(self.method, self.task, self.scale, self.blank.point, self.blank)


@part
def _opening(task: Task) -> tuple[Outcome, Scale]:
    """No steps yet; and the user's units."""
    start = measure_scale(task.problem, task.typical, jnp.ones_like(task.x), jnp.asarray(True))
    own = Scale(*(1 / unit for unit in task.problem.natural or unit_scale(task.problem)))
    return task.blank_outcome()._replace(start=start), own


def run_alone(method: Method, task: Task, scaled: bool) -> Outcome:
    """One run from the start, in automatic units or the user's. The method must be a pytree."""
    blank, own = _opening(task)
    return _Alone(task, method, blank.start if scaled else own, blank)()


class SingleMethod(Solver):
    """A solver that is one run of one method."""

    @abc.abstractmethod
    def _method(self, tol: Scalar) -> tuple[Method, bool]:
        """With whether it works in automatic units."""

    def _footprint(self, problem: Problem) -> float:
        """That of the largest matrix that any of them forms."""
        joint = joint_is_dense(problem, "auto") * joint_bytes(problem)
        return super()._footprint(problem) + max(joint, dense_bytes(problem, self._linear()))

    def _run(self, task: Task) -> Outcome:
        method, scaled = self._method(task.tol)
        return run_alone(method, task, scaled)
