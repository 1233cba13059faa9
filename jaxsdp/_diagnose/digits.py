"""How many digits of the derivative of x can be trusted.

The response of x to every change of the KKT conditions is formed as the derivative rule would, and
again one Newton step on, with another slope at kinks and a larger cut-off. What they share counts.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._base.numerics import Packed, Unknowns, divide, epsilon, largest, norm, parts
from .._base.precision import narrow, widen
from .._derivatives.error import (
    CAUSES,
    POLE,
    ROUGH,
    UNRESOLVED,
    after_step,
    may_matter,
    pole_condition,
)
from .._derivatives.linearization import Linearization
from .._derivatives.stratum import stratum_at
from .._jax.sealed import sealed
from .._linear.matrices import hessian_matrix, rotated_jacobian
from .._linear.pseudoinverse import inverse_spectrum
from .._model.problem import Problem, Scale
from .._scaling.at_a_solution import solution_units
from .settings import DiagnoseSettings


class _Response(NamedTuple):
    rows: Array  # one for each unknown
    freedom: Unknowns  # the share of each unknown that lies in the null space
    kink: Array
    errors: Array  # relative, and shared by all the unknowns: one for each of the `CAUSES`


def _response(problem: Problem, point: tuple, varied: Array) -> tuple[tuple, _Response]:
    """With the point after a Newton step."""
    settings, (x, dual), size = DiagnoseSettings.of(problem.dtype), point, problem.size
    pair, frame, slopes, cutoff, _ = stratum = stratum_at(problem, x, dual, None)
    slopes = jnp.where(varied & frame.normal(), settings.other_slope, slopes)
    model, root = problem.linearize(x), jnp.sqrt(jnp.maximum(1 - slopes, 0))
    B, hessian = rotated_jacobian(problem, model, frame) * root, problem.hessian(x, dual)
    matrix = jnp.block([[hessian_matrix(problem, hessian), -B], [-B.T, -jnp.diag(slopes)]])
    inverses, vectors = inverse_spectrum(
        matrix, cutoff * jnp.where(varied, settings.other_cutoff, 1)
    )

    local = Linearization(problem, x, dual, stratum._replace(slopes=slopes))
    step = local.inverse(
        lambda own: vectors @ (inverses * (own @ vectors)), False, -local.conditions()
    )
    stepped = jax.tree.map(jnp.add, point, parts(step, size))
    unresolved = after_step(local, False, step, step)[1] & may_matter(local, largest(inverses))

    rows = vectors[:size] * inverses @ vectors.T
    rows = jnp.hstack([rows[:, :size], jax.vmap(frame.unrotate)(rows[:, size:] * root)])
    freedom = norm(vectors[:size] * (inverses == 0), axis=1)
    error = pair.size + epsilon(x.dtype) * largest(matrix) * largest(inverses)
    errors = jnp.stack([error, unresolved, pole_condition(local) > 0])
    return stepped, _Response(rows, freedom, jnp.any(frame.normal()), errors)


@functools.partial(sealed, float64=lambda *_: True)
def _errors(problem: Problem, x: Unknowns, dual: Packed, natural: Scale, start: Scale) -> tuple:
    """Each leaf's relative error and freedom, whether there is a kink, and the shared errors."""
    wide = problem.widened()
    if wide.dtype != problem.dtype:
        x, dual, natural, start = widen((x, dual, natural, start))
    wide, x, dual = dataclasses.replace(wide, natural=natural), x / natural.x, dual / natural.dual
    units = solution_units(wide, x, dual, start)
    wide, point = wide.scaled(units), (x / units.x, dual / units.dual)
    both = jax.lax.scan(lambda *own: _response(wide, *own), point, jnp.array([False, True]))[1]
    errors, freedoms = {}, {}
    for index, span in problem.structure.unknowns.slices.items():
        first, second = both.rows[:, span]
        change = divide(norm(second - first), jnp.maximum(norm(first), norm(second)))
        errors[index] = change + jnp.sum(both.errors[0, : CAUSES.index(POLE)])
        freedoms[index] = largest(both.freedom[0, span])
    return narrow((errors, freedoms, both.kink[0], both.errors[0]), problem.dtype)


def trusted_digits(
    problem: Problem, x: Unknowns, dual: Packed, natural: Scale, start: Scale
) -> tuple[PyTree, str | None]:
    """The digits for each leaf of x at a KKT point, and the reason if some leaf has none."""
    settings, layout = DiagnoseSettings.of(problem.dtype), problem.structure.unknowns
    errors, freedoms, kink, causes = jax.device_get(_errors(problem, x, dual, natural, start))
    digits = [settings.most_digits] * len(layout.leaves)
    for index, error in errors.items():
        error = np.nan_to_num(settings.safety * error, nan=1) + (freedoms[index] > settings.free)
        digits[index] = int(-np.log10(np.clip(error, 10.0**-settings.most_digits, 1)))
    reason = None
    if min(digits) == 0 and causes[CAUSES.index(POLE)] > 0:
        reason = POLE
    elif max(freedoms.values()) > settings.free:
        reason = "x is not unique, or too nearly so to tell; a small ‖x‖² in f would cure that"
    elif min(digits) == 0 and kink:
        reason = "the solution is at a kink, or too near one to tell; smoothing would cure that"
    elif min(digits) == 0:
        reason = UNRESOLVED if causes[CAUSES.index(UNRESOLVED)] else ROUGH
    return layout.tree(digits), reason
