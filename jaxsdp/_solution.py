"""What a solve returns."""

import enum

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from ._base.hints import Hint
from ._base.numerics import Scalar
from ._jax.traces import is_traced


class Status(eqx.Enumeration):
    """How a solve ended. `Status[sol.status]` is a sentence that says what to try.

    The values are `success`, `inaccurate`, `max_steps`, `stalled`, `infeasible`, `unbounded`,
    `unattained`, `nonfinite`, `time_limit`, `interrupted` and `masked`.
    """

    success = "The solve reached its tolerance."
    inaccurate = (
        "jaxsdp: inaccurate. The solve stopped short of tol, but within its square root. Loosen "
        "tol, use float64, or pass throw=False to accept the point. Constraints with no interior "
        "are a common cause."
    )
    max_steps = (
        "jaxsdp: max_steps. The solve ran out of steps. Raise max_steps, start nearer a solution, "
        "or pass throw=False to get the best point so far."
    )
    stalled = (
        "jaxsdp: stalled. The solve stopped making progress away from a solution. Try another "
        "start, the default solver or float64, and check that f and g are smooth; throw=False "
        "returns the best point, and jaxsdp.diagnose describes it."
    )
    infeasible = (
        "jaxsdp: infeasible. The violation of the constraints is at a local minimum above zero. "
        "If they are convex, no point satisfies them: check their signs. If not, a feasible point "
        "may lie elsewhere: try another start."
    )
    unbounded = (
        "jaxsdp: unbounded. The objective falls without limit along feasible points. Check the "
        "sign of f, and look for a missing constraint."
    )
    nonfinite = (
        "jaxsdp: nonfinite. f, g or a derivative is NaN or infinite at the start. Check x0 and "
        "args for NaN and infinity, and start inside the domain of any log or square root."
    )
    unattained = (
        "jaxsdp: unattained. The objective has settled while the unknowns keep growing, so its "
        "infimum seems not to be attained. A bound on the unknowns would cure that. Or pass "
        "throw=False to accept the point, or a smaller tol to follow the growth further."
    )
    time_limit = (
        "jaxsdp: time_limit. The solve ran out of time. Raise time_limit, or pass throw=False to "
        "get the best point so far, from which warm_start can go on."
    )
    interrupted = (
        "jaxsdp: interrupted. Ctrl-C stopped the solve. This is the best point so far, from which "
        "warm_start can go on."
    )
    masked = "jaxsdp: masked. The mask of solve_batch left this instance out, so x is x0."


class Code(enum.IntEnum):
    """`Status` as plain integers for the loops. The negative ones never reach the user."""

    declined = -4  # f is not convex, or the start so near a solution that Newton steps are better
    unsettled = -3  # Newton steps have met the tolerance, but x is still moving
    stalled_inside = -2  # the barrier method has stalled at a strictly feasible point
    running = -1
    success = 0
    inaccurate = 1
    max_steps = 2
    stalled = 3
    infeasible = 4
    unbounded = 5
    nonfinite = 6
    unattained = 7
    time_limit = 8
    interrupted = 9
    masked = 10


_HINTED = Code.inaccurate, Code.max_steps, Code.stalled, Code.nonfinite, Code.unattained

_NAMES = [item.name for item in Code if item >= 0]
# Added to the stored status of a failed solve whose point is feasible. A leaf of its own would
# keep the checkpoints of earlier releases from loading.
_FEASIBLE = 64
_HINTS = 128  # the same, times the value of its `Hint`
_FEASIBLE_NOTE = "The point returned is feasible."


def code(value: Code) -> Array:
    return jnp.int32(int(value))


def first_code(*cases: tuple[ArrayLike, Code], otherwise: Code | Array = Code.running) -> Array:
    """The code of the first condition that holds."""
    result = code(otherwise) if isinstance(otherwise, Code) else otherwise
    for condition, value in reversed(cases):
        result = jnp.where(condition, code(value), result)
    return result


def is_proof(reason: Array) -> Array:
    """Whether a code claims that the problem has no solution."""
    return (reason == Code.infeasible) | (reason == Code.unbounded)


def halted(status: Array, halt: Array) -> Array:
    """The status of a solve that was told to `halt`, unless that is `running`."""
    undecided = (status == Code.inaccurate) | (status == Code.max_steps)
    return jnp.where(undecided & (halt != Code.running), halt, status)


def _number(status: Status) -> Array:
    return jax.tree.leaves(status)[0]


def to_status(code: Int[Array, ""], feasible: Bool[Array, ""], hints: Hint) -> Status:
    """As `Solution` stores it."""
    number = jnp.where(feasible & (code != Code.success), code + _FEASIBLE, code)
    if hints:
        hinted = jnp.any(code == np.array(_HINTED, np.int32))
        number = jnp.where(hinted, number + _HINTS * hints.value, number)
    return jax.tree.map(lambda _: number, Status.success)


def _message(name: str, feasible: bool, hints: Hint) -> str:
    message = Status[getattr(Status, name)]
    message += f" {hints.advice()}" if hints and Code[name] in _HINTED else ""
    return f"{message} {_FEASIBLE_NOTE}" if feasible else message


class Phase(enum.IntEnum):
    """The values of `History.phase`: which method took a step.

    They are `newton`, `interior_point`, `augmented_lagrangian`, `finish`,
    `stratified_gauss_newton`, `semismooth_newton` and `stabilized_sqsdp`.
    """

    newton = 0
    interior_point = 1
    augmented_lagrangian = 2
    finish = 3
    stratified_gauss_newton = 4
    semismooth_newton = 5
    stabilized_sqsdp = 6


class History(eqx.Module):
    """Row k describes the point after k steps. There are `max_steps + 1` rows.

    Those past `sol.steps` hold NaN, or −1. Under `jax.debug_nans`, infinity stands in for NaN.

    `residual` and `objective` are as in `Solution`, and `phase` is a `Phase`. `inertia` is a pytree
    like `sol.dual` with (|α|, |β|, |γ|) on its last axis: one for each block, and one in all for a
    `NonNegative` or `Zero` leaf.

    The rest are the methods' own measures, in their own units, and NaN for a method that has no
    such measure. `phi` is ½‖F‖², `s` the stationarity of φ at the point that the step left, `mu`
    the barrier parameter and `rho` the penalty of the next step. `sigma` is the stabiliser; that of
    `StabilizedSQSDP` is recorded before its floor.
    """

    residual: Float[Array, " rows"]
    objective: Float[Array, " rows"]
    phase: Int[Array, " rows"]
    inertia: PyTree[Int[Array, "rows ... 3"]]
    phi: Float[Array, " rows"]
    s: Float[Array, " rows"]
    sigma: Float[Array, " rows"]
    mu: Float[Array, " rows"]
    rho: Float[Array, " rows"]


class Solution(eqx.Module):
    """The result of `solve`; under `vmap`, every array has a leading batch axis.

    `x` is shaped like `x0` and `dual` like what `g` returns, with L = f − Σ⟨dual, g⟩. `residual`
    is the relative KKT residual of that pair, and `success` says that it is at most `tol`.
    `objective` is f there, `steps` counts the steps of all the methods, and `history` is None
    unless it was asked for. `print` gives a summary, of a batch too.
    """

    x: PyTree
    dual: PyTree
    objective: Scalar
    success: Bool[Array, ""]
    status: Status
    residual: Scalar
    steps: Int[Array, ""]
    history: History | None
    # Those of the hidden constraints, for a warm start. With no atoms this adds no leaf.
    _atom_duals: list[Array] | None = eqx.field(default=None, repr=False)

    @property
    def feasible(self) -> Bool[Array, ""]:
        """Whether `x` is known to meet the constraints within `tol`, whatever the status."""
        return self.success | (_number(vars(self)["status"]) % _HINTS >= _FEASIBLE)

    @property
    def status_name(self) -> str | np.ndarray:
        """The name of the status, or an array of names for a batch. Not for use under `jit`."""
        names = np.array(_NAMES)[np.asarray(_number(vars(self)["status"])) % _FEASIBLE]
        return names if names.ndim else str(names)

    def __str__(self) -> str:
        if is_traced((self.steps, self.objective)):
            return repr(self)
        hints = Hint(int(np.max(_number(vars(self)["status"]), initial=0)) // _HINTS)
        if self.steps.ndim == 0:
            summary = (
                f"{self.status_name} in {self.steps} step{'s' * int(self.steps != 1)}: "
                f"objective {float(self.objective):.9g}, residual {float(self.residual):.1e}"
            )
            advice = _message(str(self.status_name), bool(self.feasible), hints).split(". ", 1)[-1]
            return summary if self.success else f"{summary}\n{advice}"
        names, counts = np.unique(self.status_name, return_counts=True)
        tally = ", ".join(f"{count} {name}" for name, count in zip(names, counts, strict=True))
        if not np.all(self.success):
            tally += f"; {np.sum(self.feasible)} feasible"
        residual = np.max(np.asarray(self.residual), initial=0, where=self.status_name != "masked")
        return (
            f"{self.steps.size} solves: {tally}; at most {np.max(self.steps, initial=0)} steps, "
            f"largest residual {residual:.1e}"
        ) + bool(hints) * f"\n{hints.advice()}"


def _plain_status(solution: Solution) -> Status:
    """With nothing added; the stored object where that is possible, which `eqx.tree_at` needs."""
    stored = vars(solution)["status"]
    numbers = filter(eqx.is_array, jax.tree.leaves(stored))  # a tree of shapes has none
    with jax.ensure_compile_time_eval():
        marked = any(is_traced(n) or jnp.any(n >= _FEASIBLE) for n in numbers)
    return jax.tree.map(lambda number: number % _FEASIBLE, stored) if marked else stored


def _store_status(solution: Solution, status: Status) -> None:
    vars(solution)["status"] = status


Solution.status = property(_plain_status, _store_status)  # pyright: ignore[reportAttributeAccessIssue]


def failures(solution: Solution, hints: Hint) -> tuple[Array, Array, list[str]]:
    """Which instances have failed, and the place of the message for one of them among these."""
    messages = [_message(name, feasible, hints) for feasible in (False, True) for name in _NAMES]
    index = _number(solution.status) + len(_NAMES) * solution.feasible.astype(jnp.int32)
    failed = ~solution.success & (_number(solution.status) != Code.masked)
    return failed, jnp.max(jnp.where(failed, index, 0)), messages
