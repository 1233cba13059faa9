"""What a solver is given, and what it gives back."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._base.numerics import Packed, Scalar, Unknowns
from .._model.layout import inertia
from .._model.problem import Problem, Scale
from .._scaling.at_a_point import unit_scale
from .._solution import Code, History, code
from .watch import Ticket

UNLIMITED = 2**30
MEASURES = ("phi", "s", "sigma", "mu", "rho")


class Point(NamedTuple):
    """A primal-dual pair in the user's units, with its verdict."""

    x: Unknowns
    dual: Packed
    objective: Scalar
    residual: Scalar
    feasible: Array  # to the tolerance
    violation: Scalar | None = None  # kept only to show progress


class Certificate(NamedTuple):
    """The iterate whose multiplier came nearest to proving that no point is feasible."""

    point: Point
    error: Scalar


class Outcome(NamedTuple):
    point: Point
    incumbent: Point  # the feasible point with the lowest objective, once there is one
    code: Array  # the method's reason for stopping; only the residual can say `success`
    steps: Array
    history: History | None
    rounds: Array  # how many times a method was started
    start: Scale  # the units measured at the start
    natural: Scale  # the problem's natural units, which `start` is relative to
    cut_short: Array  # higher limits would have let the solve go on
    origin: Unknowns | None = None  # that of the natural units
    certificate: Certificate | None = None  # None unless g is affine
    remainder: tuple[Unknowns, Packed] | None = None  # what rounding to float32 took from x and Z
    halt: Array | None = None  # the last answer of the task's watch, if it has one

    def is_spent(self, max_steps: Array) -> Array:
        """Whether it may take no more steps."""
        spent = self.steps >= max_steps
        return spent if self.halt is None else spent | (self.halt != Code.running)


class ColdStart(NamedTuple):
    """`Task.x` and `Task.typical` as they would be with no multipliers and no warm start."""

    x: Unknowns
    typical: Unknowns


class Task(eqx.Module):
    """A problem with its start, in the user's units, and the limits of the solve."""

    problem: Problem
    x: Unknowns
    dual: Packed
    typical: Unknowns  # where the first units are measured
    cold: ColdStart
    tol: Scalar
    max_steps: Array
    max_rounds: Array
    has_dual: bool = eqx.field(static=True)
    history_rows: int = eqx.field(static=True)
    history_filler: float | None = eqx.field(static=True)  # in place of NaN, for `debug_nans`
    progress: bool = eqx.field(static=True)
    rescales: bool = eqx.field(static=True, default=False)  # it may be solved again, in other units
    past: tuple[Array, History | None] | None = None  # the steps of such earlier attempts
    ticket: Ticket | None = None  # of its watch; None under a trace

    def blank_outcome(self) -> Outcome:
        nan, no = jnp.full((), jnp.nan, self.problem.dtype), jnp.asarray(False)
        point = Point(self.x, self.dual, nan, jnp.full_like(nan, jnp.inf), no)
        point = point._replace(violation=nan if self.progress else None)
        steps, history = self.past or (jnp.int32(0), None)
        if self.history_rows and history is None:
            layout, cone = self.problem.structure.constraints, self.problem.cone
            counts = jax.eval_shape(lambda: inertia(layout, cone.decompose(self.dual)))
            rows = self.history_rows
            history = History(
                phase=jnp.full(rows, -1, jnp.int32),
                inertia=layout.tree([jnp.full((rows, *c.shape), -1, jnp.int32) for c in counts]),
                **{name: jnp.full(rows, nan) for name in ("residual", "objective", *MEASURES)},
            )
        counts, scale = (code(Code.running), steps, history, jnp.int32(0)), unit_scale(self.problem)
        certificate = Certificate(point, point.residual) if self.problem.structure.affine else None
        origin, halt = jnp.zeros_like(self.x), None if self.ticket is None else code(Code.running)
        return Outcome(point, point, *counts, scale, scale, no, origin, certificate, halt=halt)
