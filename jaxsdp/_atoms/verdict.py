"""From the outcome of the relaxed problem to that of the user's, in which each atom is exact."""

import jax.numpy as jnp

from .._base.numerics import Scalar
from .._driver.loop import slack_at
from .._driver.task import Outcome
from .._kkt.judge import judge
from .._model.problem import Problem
from .._solution import Code, first_code


def with_true_atoms(problem: Problem, outcome: Outcome, tol: Scalar) -> Outcome:
    """The point must be a solution with the true values too, and no worse for them."""
    point, reason = outcome.point, outcome.code
    exact, layout = problem.tightened(point.x), problem.structure.unknowns
    # One that is below its atom stays. That violation is judged against the terms of the atom.
    x = jnp.where(
        layout.mask([leaf.is_matrix for leaf in layout.leaves]), exact, jnp.minimum(point.x, exact)
    )
    true = judge(problem, outcome.start, x, point.dual, slack_at(problem, x))
    # Where ∇f vanishes, a maximum of the true f would pass that test.
    rise = jnp.maximum(true.objective - point.objective, 0) / jnp.minimum(outcome.start.f, 1)
    point = point._replace(
        x=x,
        objective=problem.evaluate(exact)[0],
        residual=jnp.fmax(jnp.maximum(point.residual, true.residual), jnp.minimum(rise, 1) ** 2),
        feasible=true.violation <= tol,
        violation=None if point.violation is None else true.violation,
    )
    if not problem.structure.is_exact:
        # Only a global proof of infeasibility carries over from a relaxation.
        local = (reason == Code.infeasible) & (not problem.structure.affine)
        doubtful = local | (reason == Code.unbounded) | (reason == Code.unattained)
        reason = first_code((doubtful, Code.stalled), otherwise=reason)
    return outcome._replace(point=point, code=reason)
