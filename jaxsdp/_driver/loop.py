"""The one loop that drives every method: step, judge, record, keep the best."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from .._base.numerics import Packed, Unknowns
from .._io.display import show_step
from .._jax.control import select, when
from .._jax.device import device
from .._kkt.certificates import checked, may_be_farkas_proof
from .._kkt.judge import Judgement, judge
from .._methods.method import Iterate, Method
from .._model.layout import inertia
from .._model.problem import Problem, Scale
from .._solution import Code, History, first_code, is_proof
from .best import lower, nearer
from .task import MEASURES, Certificate, Outcome, Point, Task
from .watch import poll


class Carry(NamedTuple):
    started: Array  # False while the start itself is being judged
    state: Any
    outcome: Outcome


def _record(history: History, problem: Problem, row: Array, now: Iterate, point: Point) -> History:
    layout = problem.structure.constraints
    frame = now.frame or problem.cone.decompose(problem.evaluate(now.x)[1] - now.dual)
    entry = History(
        residual=point.residual,
        objective=point.objective * problem.units.f,
        phase=jnp.int32(now.phase),
        inertia=layout.tree(inertia(layout, frame)),
        **{name: jnp.asarray(now.measures.get(name, jnp.nan), now.x.dtype) for name in MEASURES},
    )
    return jax.tree.map(lambda rows, value: rows.at[row].set(value, mode="drop"), history, entry)


def _reason(own: Array, point: Point, started: Array, out_of_steps: Array) -> Array:
    """Why to stop: the method's `own` reason, or one that only the loop sees."""
    finite, running = jnp.isfinite(point.residual), own == Code.running
    return first_code(
        (~finite & ~started, Code.nonfinite),
        (~finite & running, Code.stalled),
        (running & out_of_steps, Code.max_steps),
        otherwise=own,
    )


def _point(task: Task, x: Unknowns, dual: Packed, verdict: Judgement) -> Point:
    feasible = (verdict.violation <= task.tol) & jnp.isfinite(verdict.residual)
    violation = verdict.violation if task.progress else None
    return Point(x, dual, verdict.objective, verdict.residual, feasible, violation)


def slack_at(problem: Problem, x: Unknowns) -> Packed:
    """g(x) if that is inside the cone, and otherwise its projection."""
    cone, g = problem.cone, problem.evaluate(x)[1]
    inside = jnp.isfinite(cone.log_det(g)) & ~cone.equal
    return jnp.where(inside, g, cone.decompose(g).positive_part())


def judged_start(task: Task, start: Scale) -> Point:
    """The user's own start, with no multipliers. A method may begin elsewhere."""
    dual, slack = jnp.zeros_like(task.dual), slack_at(task.problem, task.x)
    return _point(task, task.x, dual, judge(task.problem, start, task.x, dual, slack))


@dataclasses.dataclass(frozen=True)
class Loop:
    """Iterates from `origin` for at most `limit` steps more than `past` has taken.

    Under `vmap`, an instance that is not `wanted` does not keep the loop going.
    """

    method: Method
    task: Task
    scale: Scale
    origin: Point
    past: Outcome
    limit: ArrayLike | None = None
    wanted: ArrayLike = True
    until_feasible: ArrayLike = False

    @property
    def stop(self) -> Array:
        """The count of steps at which to stop."""
        most = self.task.max_steps
        return most if self.limit is None else jnp.minimum(most, self.past.steps + self.limit)

    @property
    def problem(self) -> Problem:
        return self.task.problem.scaled(self.scale)

    def _judged(self, now: Iterate, start: Scale) -> Point:
        x, dual, slack = now.x * self.scale.x, now.dual * self.scale.dual, now.slack * self.scale.g
        verdict = judge(now.stand_in or self.task.problem, start, x, dual, slack)
        return _point(self.task, x, dual, verdict)

    def _reported(self, outcome: Outcome, now: Iterate, point: Point, started: Array) -> Outcome:
        """Counts the step, and enters it in the history."""
        moved = started & now.moved
        steps, history = outcome.steps + moved, outcome.history
        if history is not None:
            is_new = moved | (~started & (outcome.rounds == 0))
            row = jnp.where(is_new, steps, self.task.history_rows)
            history = _record(history, self.problem, row, now, point)
        return outcome._replace(steps=steps, history=history)

    def _looked_at(self, carry: Carry) -> Carry:
        """Counts the last step, and judges its iterate unless that is surely a passing one."""
        (started, state, outcome), method, task = carry, self.method, self.task
        if task.ticket is not None:
            outcome = outcome._replace(halt=poll(task.ticket, outcome.steps))
        stepped, remote = Carry(started, state, outcome), method.is_remote(state, task.tol)
        if remote is None or task.progress or outcome.history is not None:
            return self._with_verdict(stepped)
        now = method.iterate(state)
        counted = outcome._replace(steps=outcome.steps + (started & now.moved))
        proof = may_be_farkas_proof(task.problem, outcome.start, now.dual * self.scale.dual)
        skip = remote & ~proof & ~counted.is_spent(self.stop)
        unjudged = Carry(jnp.asarray(True), state, counted)
        return when(~skip, lambda _: self._with_verdict(stepped), unjudged)

    def _with_verdict(self, carry: Carry) -> Carry:
        (started, state, outcome), method, tol = carry, self.method, self.task.tol
        state = method.reviewed(self.problem, state)
        now = method.iterate(state)
        point = self._judged(now, outcome.start)
        outcome = self._reported(outcome, now, point, started)
        if point.violation is not None:
            objective = point.objective * self.task.problem.units.f
            show_step(outcome.steps, now.phase, objective, point.violation, point.residual)
        reason, state = method.terminate(state, point.residual, tol)
        evidence = point.x, point.dual, point.feasible
        reason, error = checked(self.task.problem, outcome.start, reason, evidence)
        if (known := outcome.certificate) is not None:
            nearest = select(error < known.error, Certificate(point, error), known)
            outcome = outcome._replace(certificate=nearest)
        reason = first_code((self.until_feasible & point.feasible, Code.stalled), otherwise=reason)
        reason = _reason(reason, point, started, outcome.is_spent(self.stop))
        best = nearer(outcome.point, point, tol, is_proof(reason))
        best = select(jnp.isfinite(point.residual), best, outcome.point)
        outcome = outcome._replace(point=best, incumbent=lower(outcome.incumbent, point))
        return Carry(jnp.asarray(True), state, outcome._replace(code=reason))

    def run(self) -> Carry:
        origin, scale = self.origin, self.scale
        state = self.method.init(self.problem, origin.x / scale.x, origin.dual / scale.dual)
        unjudged = origin._replace(residual=jnp.full_like(origin.residual, jnp.inf))
        reason = first_code((self.wanted, Code.running), otherwise=Code.stalled)
        first = Carry(jnp.asarray(False), state, self.past._replace(point=unjudged, code=reason))

        def advance(carry: Carry) -> Carry:
            started, step = carry.started if device().is_cpu else True, self.method.step
            state = when(started, functools.partial(step, self.problem), carry.state)
            return self._looked_at(carry._replace(state=state))

        # On a CPU the start passes through the loop, so that the judge is compiled only once. An
        # accelerator would wait for the host in each step, to learn whether it is the first.
        if not device().is_cpu:
            first = select(self.wanted, self._looked_at(first), first)
        return jax.lax.while_loop(lambda own: own.outcome.code == Code.running, advance, first)
