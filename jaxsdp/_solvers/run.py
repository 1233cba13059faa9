"""One run of a method: inside a program, as a program of its own, or with pauses for progress."""

import abc
import time
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._base.numerics import Scalar
from .._base.parts import is_traced, part
from .._io.display import show_compiling, show_step
from .._model.problem import Scale
from .._model.units import measure_scale, unit_scale
from .._solution import Code
from .loop import Carry, Loop
from .method import Method
from .solver import Solver
from .task import Outcome, Task

_PAUSES = 0.05, 0.2  # seconds: the shortest and the longest wait between two lines of progress


class Run(eqx.Module):
    """What makes a `Loop`, as a pytree, so that it can be compiled whole or in parts."""

    task: Task

    @property
    def is_light(self) -> bool:
        """Only a method that takes few steps can be."""
        return False

    @abc.abstractmethod
    def loop(self) -> Loop: ...

    def result(self, outcome: Outcome, last: Any) -> Any:
        """What comes of the run, given the method's last state.

        The outcome holds the best point of this run, or the last one if that proves infeasibility
        or unboundedness.
        """
        return outcome

    @part
    def _ended(self, carry: Carry) -> Any:
        outcome = carry.outcome
        rounds, interrupted = outcome.rounds + 1, outcome.code == Code.max_steps
        return self.result(outcome._replace(rounds=rounds, interrupted=interrupted), carry.state)

    @part
    def _whole(self) -> Any:
        loop = self.loop()
        return self._ended(loop.iterated(loop.first()))

    @part
    def _begun(self) -> Carry:
        show_compiling()
        carry = self.loop().first()
        return carry._replace(shown=(jnp.int32(0), carry.outcome.point.residual))

    @part
    def _continued(self, carry: Carry, steps: Array) -> Carry:
        return self.loop().iterated(carry, carry.outcome.steps + steps)

    def __call__(self) -> Any:
        """Outside a trace, progress is shown in pauses: a callback costs the persistent cache."""
        if is_traced(self) or not self.task.progress:
            return self._whole()
        carry, steps = self._begun(), 1
        while int(carry.outcome.code) == Code.running:
            start = time.perf_counter()
            carry = self._continued(carry, np.int32(steps))
            assert carry.shown is not None
            show_step(carry.outcome.steps, *carry.shown)
            seconds = time.perf_counter() - start
            steps = 2 * steps if seconds < _PAUSES[0] else steps
            steps = max(steps // 2, 1) if seconds > _PAUSES[1] else steps
        return self._ended(carry)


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

    def _run(self, task: Task) -> Outcome:
        method, scaled = self._method(task.tol)
        return run_alone(method, task, scaled)
