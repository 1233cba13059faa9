"""From the reason why a solve stopped to its status."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._base.numerics import Scalar, largest, stored
from .._base.precision import narrow, widen
from .._jax.control import select
from .._jax.parts import part
from .._kkt.certificates import is_usable_proof
from .._solution import Code, code, first_code, halted, is_proof
from .task import Outcome, Task


def _status(outcome: Outcome, tol: Scalar) -> Array:
    """Only the residual can say `success` or `inaccurate`."""
    residual, reason = outcome.point.residual, outcome.code
    status = first_code(
        (reason == Code.unbounded, Code.unbounded),
        (residual <= tol, Code.success),
        (~jnp.isfinite(residual), Code.nonfinite),
        (reason == Code.infeasible, Code.infeasible),
        (reason == Code.unattained, Code.unattained),
        (residual <= jnp.sqrt(tol), Code.inaccurate),
        (reason == Code.max_steps, Code.max_steps),
        otherwise=Code.stalled,
    )
    return status if outcome.halt is None else halted(status, outcome.halt)


def with_best_proof(outcome: Outcome, tol: Scalar) -> Outcome:
    """A proof that rounding kept short of exact stands if nothing near a feasible point was met."""
    if outcome.certificate is None:
        return outcome
    stands = is_usable_proof(outcome.certificate.error) & ~is_proof(outcome.code)
    stands &= ~outcome.incumbent.feasible & (outcome.point.residual > jnp.sqrt(tol))
    proved = outcome._replace(point=outcome.certificate.point, code=code(Code.infeasible))
    return select(stands, proved, outcome)


def _rounded(outcome: Outcome, dtype: np.dtype) -> Outcome:
    pair = outcome.point.x, outcome.point.dual
    if outcome.point.x.dtype == dtype:
        return outcome._replace(remainder=jax.tree.map(jnp.zeros_like, pair))
    # Without the barrier, XLA may drop a rounding that is undone at once.
    remainder = jax.tree.map(jnp.subtract, pair, widen(stored(narrow(pair, dtype))))
    outcome = narrow(outcome._replace(remainder=remainder), dtype)
    point = outcome.point
    in_range = jnp.isfinite(largest(point.x) + largest(point.dual) + point.objective)
    residual = jnp.where(in_range, point.residual, jnp.inf)
    return outcome._replace(
        point=point._replace(residual=residual, feasible=point.feasible & in_range)
    )


@part
def reported(task: Task, outcome: Outcome) -> Outcome:
    """In the user's precision, and with its status."""
    outcome = _rounded(outcome, task.problem.dtype)
    if task.problem.structure.bounds.any():
        dual = task.problem.linearize(outcome.point.x).where_present(outcome.point.dual)
        assert outcome.remainder is not None
        remainder = outcome.remainder[0], jnp.where(dual == 0, 0, outcome.remainder[1])
        outcome = outcome._replace(point=outcome.point._replace(dual=dual), remainder=remainder)
    history = outcome.history
    if task.history_filler is not None:
        fill = functools.partial(jnp.nan_to_num, nan=task.history_filler, posinf=np.inf)
        history = jax.tree.map(fill, history)
    return outcome._replace(code=_status(outcome, task.tol), history=history)
