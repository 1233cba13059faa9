"""The interface of a method, and the one loop that drives them all."""

import abc
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from .._base.control import select, when
from .._base.numerics import Packed, Scalar, Unknowns
from .._cones.product import Frame
from .._io.display import show_step
from .._kkt.judge import relative_residual
from .._model.layout import inertia
from .._model.problem import Problem, Scale
from .._model.units import measure_scale, unit_scale
from .._solution import Code, History, Phase

_MEASURES = ("phi", "s", "sigma", "mu", "rho")


class Iterate(NamedTuple):
    """What a method shows of its state: `slack` lies in the cone and `dual` in the dual cone."""

    x: Unknowns
    dual: Packed
    slack: Packed
    phase: Phase | Array
    measures: dict[str, Scalar]
    frame: Frame | None = None  # of G, if the method keeps one
    moved: ArrayLike = True  # False after a step that only looked around


class Point(NamedTuple):
    """A primal-dual pair in the user's units, with its verdict."""

    x: Unknowns
    dual: Packed
    objective: Scalar
    residual: Scalar


class Outcome(NamedTuple):
    point: Point
    code: Array  # the method's reason for stopping; only the residual can say `success`
    steps: Array
    history: History | None
    rounds: Array  # how many times a method was started
    start: Scale  # the units measured at the start
    interrupted: Array  # higher limits would have let the solve go on


class Task(eqx.Module):
    """A problem with its start, in the user's units, and the limits of the solve."""

    problem: Problem
    x: Unknowns
    dual: Packed
    tol: Scalar
    max_steps: Array
    max_rounds: Array
    has_dual: bool = eqx.field(static=True)
    history_rows: int = eqx.field(static=True)
    history_filler: float | None = eqx.field(static=True)  # in place of NaN, for `debug_nans`
    progress: bool = eqx.field(static=True)

    def blank_outcome(self) -> Outcome:
        nan = jnp.full((), jnp.nan, self.problem.dtype)
        point = Point(self.x, self.dual, nan, jnp.full_like(nan, jnp.inf))
        history = None
        if self.history_rows:
            layout, cone = self.problem.structure.constraints, self.problem.cone
            counts = jax.eval_shape(lambda: inertia(layout, cone.decompose(self.dual)))
            rows = self.history_rows
            history = History(
                phase=jnp.full(rows, -1, jnp.int32),
                inertia=layout.tree([jnp.full((rows, *c.shape), -1, jnp.int32) for c in counts]),
                **{name: jnp.full(rows, nan) for name in ("residual", "objective", *_MEASURES)},
            )
        zero = jnp.int32(0)
        scale, no = unit_scale(self.problem), jnp.asarray(False)
        return Outcome(point, code(Code.running), zero, history, zero, scale, no)


def code(value: Code) -> Array:
    return jnp.int32(int(value))


def first_code(*cases: tuple[ArrayLike, Code], otherwise: Code | Array = Code.running) -> Array:
    """The code of the first condition that holds."""
    result = code(otherwise) if isinstance(otherwise, Code) else otherwise
    for condition, value in reversed(cases):
        result = jnp.where(condition, code(value), result)
    return result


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

    def is_feasible(self, state: Any) -> Array:
        """Whether the state is known to satisfy the constraints."""
        return jnp.asarray(False)


def _record(history: History, problem: Problem, row: Array, now: Iterate, point: Point) -> History:
    layout = problem.structure.constraints
    frame = now.frame or problem.cone.decompose(problem.evaluate(now.x)[1] - now.dual)
    entry = History(
        residual=point.residual,
        objective=point.objective,
        phase=jnp.int32(now.phase),
        inertia=layout.tree(inertia(layout, frame)),
        **{name: jnp.asarray(now.measures.get(name, jnp.nan)) for name in _MEASURES},
    )
    return jax.tree.map(lambda rows, value: rows.at[row].set(value, mode="drop"), history, entry)


def run(
    method: Method,
    task: Task,
    scale: Scale,
    origin: Point,
    past: Outcome,
    limit: ArrayLike | None = None,
    wanted: ArrayLike = True,
) -> tuple[Outcome, Any]:
    """Iterates from `origin` for at most `limit` steps more than `past` has taken.

    The outcome holds the best point of this run, or the last one if that proves infeasibility or
    unboundedness. The method's last state comes with it. Under `vmap`, an instance that is not
    `wanted` does not keep the loop going.
    """
    problem = task.problem.scaled(scale)
    stop = task.max_steps if limit is None else jnp.minimum(task.max_steps, past.steps + limit)

    def advance(carry: tuple) -> tuple:
        started, state, outcome = carry
        # The start passes through the same judge, which is then compiled only once.
        state = when(started, lambda state: method.step(problem, state), state)
        now = method.iterate(state)
        x, dual = now.x * scale.x, now.dual * scale.dual
        point = Point(
            x, dual, *relative_residual(task.problem, past.start, x, dual, now.slack * scale.g)
        )
        moved = started & now.moved
        steps = outcome.steps + moved
        reason, state = method.terminate(state, point.residual, task.tol)
        finite = jnp.isfinite(point.residual)
        running = reason == Code.running
        reason = first_code(
            (~finite & ~started, Code.nonfinite),
            (~finite & running, Code.stalled),
            (running & (steps >= stop), Code.max_steps),
            otherwise=reason,
        )
        evidence = (reason == Code.infeasible) | (reason == Code.unbounded)
        better = (point.residual <= jnp.maximum(outcome.point.residual, task.tol)) | evidence
        history = outcome.history
        if history is not None:
            row = jnp.where(moved | (~started & (past.rounds == 0)), steps, task.history_rows)
            history = _record(history, problem, row, now, point)
        if task.progress:
            show_step(steps, now.phase, point.residual)
        best = select(better & finite, point, outcome.point)
        outcome = outcome._replace(point=best, code=reason, steps=steps, history=history)
        return jnp.asarray(True), state, outcome

    state = method.init(problem, origin.x / scale.x, origin.dual / scale.dual)
    unjudged = origin._replace(residual=jnp.full_like(origin.residual, jnp.inf))
    outcome = past._replace(
        point=unjudged, code=first_code((wanted, Code.running), otherwise=Code.stalled)
    )
    _, state, outcome = jax.lax.while_loop(
        lambda carry: carry[2].code == Code.running, advance, (jnp.asarray(False), state, outcome)
    )
    return outcome._replace(
        rounds=past.rounds + 1, interrupted=outcome.code == Code.max_steps
    ), state


class Solver(eqx.Module):
    """The options of a solver; the base of every class that `solve` accepts as `solver`."""

    default_max_steps: ClassVar[int]

    @abc.abstractmethod
    def _run(self, task: Task) -> Outcome:
        """Solves the task."""

    def _linear(self) -> Any:
        """How the derivative of the solution solves its Newton system."""
        return getattr(self, "linear", "auto")


def run_alone(method: Method, task: Task, scaled: bool) -> Outcome:
    """One run from the start, in automatic units or the user's."""
    start = measure_scale(task.problem, task.x, jnp.ones_like(task.x), jnp.asarray(True))
    blank = task.blank_outcome()._replace(start=start)
    return run(method, task, start if scaled else unit_scale(task.problem), blank.point, blank)[0]


def check_option(name: str, value: Any, low: float, high: float = float("inf")) -> None:
    """Refuses a number outside [low, high]."""
    if isinstance(value, bool) or not isinstance(value, int | float) or not low <= value <= high:
        raise ValueError(f"{name} must be a number in [{low}, {high}], not {value!r}.")


def static(default: Any) -> Any:
    """An option that is part of the compiled program."""
    return eqx.field(default=default, static=True)
