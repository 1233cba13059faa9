"""`diagnose`: from a primal-dual pair to its report."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .._base.numerics import Packed, Unknowns, norm
from .._cones.product import Frame
from .._jax.sealed import sealed
from .._jax.traces import is_traced
from .._model.frontend import OMITTED, build_problem, read_dual
from .._model.layout import inertia, spectra
from .._model.problem import Problem, Scale
from .atoms import idle_values, with_atom_duals
from .conditions import (
    Thresholds,
    onto_margin,
)
from .digits import trusted_digits
from .local import Local, distance_to_solution, kkt_linearization, local_at, recentered, value_units
from .modelling_warnings import modelling_warnings
from .regularity import regularity_conditions
from .report import Condition, Report
from .settings import DiagnoseSettings

MAX_SIZE = 3000


def _without_idle_atoms(problem: Problem, local: Local, threshold: float) -> Local:
    """Their constraints count as inactive, and curvature holds the unknowns that this sets free."""
    if not (idle := idle_values(problem, local.frame, threshold)).any():
        return local
    frame, primal = (
        own.with_values(jnp.where(idle, 1, own.values)) for own in (local.frame, local.primal)
    )
    active = np.maximum(*problem.cone.pairs(frame.signed)) <= threshold
    held = np.any(np.asarray(local.jacobian)[active], axis=0)
    hessian = local.hessian + np.diag(problem.structure.unknowns.hidden & ~held)
    return local._replace(frame=frame, primal=primal, hessian=hessian)


def _check_options(problem: Problem, threshold: float | None, margins: tuple | None) -> None:
    size = problem.size + problem.cone.dimension
    if size > MAX_SIZE:
        raise ValueError(
            f"diagnose uses dense matrices, and its limit is {MAX_SIZE:,} unknowns and constraint "
            f"entries together; this problem has {size:,}. Diagnose a smaller instance."
        )
    if threshold is not None and not 0 <= threshold < np.inf:
        raise ValueError(f"threshold must be finite and not negative, not {threshold}.")
    if margins is not None and not (len(margins) == 2 and 0 < margins[0] <= margins[1]):
        raise ValueError(f"margins must be (lower, upper) with 0 < lower ≤ upper, not {margins}.")


def _check_values(local: Local) -> None:
    if is_traced(local.residual):
        raise TypeError("diagnose needs concrete values: call it outside jit, vmap and grad.")
    parts = map(np.asarray, (local.residual, local.jacobian, local.hessian))
    if not all(np.isfinite(part).all() for part in parts):
        raise ValueError("f, g or a derivative is NaN or infinite here. Check x, dual and args.")


def _default_margins(problem: Problem, x: Unknowns, local: Local) -> tuple[float, float]:
    """The size of a value that may be zero at the exact solution, and of one that cannot be."""
    settings = DiagnoseSettings.of(problem.dtype)
    error = distance_to_solution(problem, x, local) if local.is_kkt else 0.0
    noise = float(np.clip(settings.noise_margin * error, settings.least_noise, settings.most_noise))
    return noise, min(settings.undecided * noise, settings.most_undecided)


def _in_user_terms(problem: Problem, scale: Scale, condition: Condition) -> Condition:
    """With its direction as a unit pytree like x."""
    if condition.direction is None:
        return condition
    unknowns, direction = problem.structure.unknowns, condition.direction * scale.x
    direction = unknowns.tree(unknowns.unpack(direction / norm(direction)))
    return dataclasses.replace(condition, direction=direction)


def _stratum(problem: Problem, x: Unknowns, scale: Scale, frame: Frame) -> dict[str, Any]:
    """The fields of the report that describe the stratum of a corrected frame."""
    constraints = problem.structure.constraints
    in_user_units = frame.with_values(frame.values * value_units(frame, scale))
    tangent = np.pad(~np.asarray(frame.normal()), (problem.size, 0), constant_values=True)
    dF = np.asarray(kkt_linearization(problem, x, in_user_units)[0], float)[:, tangent]
    zero = (frame.signed == 0) | problem.cone.equal_values
    rows = spectra(constraints, np.where(zero, np.inf, np.abs(frame.values)))
    return {
        "inertia": constraints.tree(jax.device_get(inertia(constraints, frame))),
        "gap": constraints.tree([np.min(row, axis=-1, initial=np.inf) for row in rows]),
        "delta_limit": float(
            np.min(np.where(zero, np.inf, abs(in_user_units.values)), initial=np.inf)
        ),
        "sigma_min": onto_margin(dF.T),
    }


@sealed
def _absolute_errors(problem: Problem, x: Unknowns, dual: Packed) -> dict[str, Any]:
    """The fields of the report that are in the user's units."""
    cone, layout, g = problem.cone, problem.structure.constraints, problem.evaluate(x)[1]
    # Times the identity's largest entry, a second-order cone's violation is ‖v₁‖ − v₀.
    unit = cone.per_member(jnp.max, cone.identity(g), "dimension", "rank")
    values = cone.decompose(g).values
    violations = jnp.where(cone.equal_values, jnp.abs(values), -values * unit)
    rows = [jnp.max(row, axis=-1, initial=0.0) for row in spectra(layout, violations)]
    return {"violation": layout.tree(rows), "duality_gap": cone.gap(dual, g)}


def _warnings(problem: Problem, x: Unknowns, local: Local, limits: Thresholds) -> tuple[str, ...]:
    sizes = np.asarray(local.sizes)
    equalities = np.asarray(local.jacobian, float)[problem.cone.equal]
    return tuple(modelling_warnings(problem, x, equalities, sizes[sizes > 0], limits))


def diagnose(
    f: Callable,
    g: Callable | None,
    x: PyTree,
    dual: PyTree,
    args: PyTree = OMITTED,
    *,
    threshold: float | None = None,
    margins: tuple[float, float] | None = None,
) -> Report:
    """Says what kind of point a primal-dual pair is, KKT or not. It runs outside `jit`.

    - `x` is written like `x0`: wrap symmetric unknowns in `Symmetric`. `dual` is like `sol.dual`.
    - `threshold`: an eigenvalue of the scaled g − Z up to this size counts as zero. By default it
      is 1e-7 (1e-4 in float32), or ten times the estimated distance to an exact solution.
    - `margins`: `(lower, upper)`. A margin below the first fails, above the second holds, and
      between them is undecided. By default they are that default threshold and 30 times it.

    The unknowns and the constraints' entries may number 3,000 together.
    """
    written, given = build_problem(f, g, x, args, root="x")
    _check_options(written, threshold, margins)
    multipliers = read_dual(written, dual, "dual")
    if written.structure.tight:
        multipliers = with_atom_duals(written, given, multipliers)
    problem, point, view = recentered(written, given, multipliers)
    local = local_at(problem, point, multipliers, view)
    _check_values(local)

    noise, clear = _default_margins(problem, point, local)
    local = _without_idle_atoms(problem, local, noise)
    limits = Thresholds(*(margins or (noise, clear)))
    splits = (noise, limits.upper) if threshold is None else (threshold, threshold)
    found, unique = regularity_conditions(local, splits, limits)
    found = {name: _in_user_terms(problem, local.scale, own) for name, own in found.items()}
    saddle = local.is_kkt and found["srcq"].holds and found["sosc"].margin < -limits.upper
    errors = jax.device_get(_absolute_errors(problem, point, multipliers))
    digits, obstacle = None, None
    if local.is_kkt:
        digits, obstacle = trusted_digits(problem, point, multipliers, *local.solver_units)
    return Report(
        **found,
        **_stratum(problem, point, local.scale, local.frame.corrected(splits[0])),
        violation=errors["violation"],
        duality_gap=float(errors["duality_gap"]),
        derivative_digits=digits,
        derivative_obstacle=obstacle,
        convex=problem.structure.convex,
        threshold=splits[0],
        margins=(limits.lower, limits.upper),
        residual=float(local.residual),
        is_kkt=bool(local.is_kkt),
        unique_multipliers=unique if local.is_kkt else None,
        descent_direction=found["sosc"].direction if saddle else None,
        warnings=_warnings(written, given, local, limits),
    )
