"""`diagnose`: from a primal-dual pair to its report."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._base.numerics import Packed, Scalar, Unknowns, by_precision, largest, probes
from .._base.sealed import sealed
from .._cones.product import Frame
from .._kkt.geometry import differential, pair_at
from .._kkt.judge import relative_residual
from .._linear.dense import images, rotated_jacobian
from .._model.frontend import OMITTED, build_problem, read_dual
from .._model.layout import inertia, spectra
from .._model.problem import Problem, Scale
from .._model.units import PROBES, constraint_change, measure_scale
from .conditions import (
    Thresholds,
    beta_pencil,
    has_interior_direction,
    onto_margin,
    positive_on_cone,
    spectrum_on,
)
from .report import Condition, Report
from .slips import modelling_slips

MAX_SIZE = 3000


class _Local(NamedTuple):
    """The scaled problem at the pair."""

    scale: Scale
    sizes: Array  # the units of f and of the constraints that depend on x; zero for the others
    residual: Scalar
    is_kkt: Array
    frame: Frame  # of G
    primal: Frame  # of g
    jacobian: Array  # B, in the frame of G
    primal_jacobian: Array
    hessian: Array


@sealed
def _look(problem: Problem, x: Unknowns, dual: Packed) -> _Local:
    cone, model, layout = problem.cone, problem.linearize(x), problem.structure.unknowns
    tiny = by_precision(x.dtype, 1e-4, 1e-2)
    overall = jnp.where(largest(x) > tiny, largest(x), 1)
    own = [jnp.full_like(x[span], largest(x[span])) for span in layout.slices.values()]
    unit = jnp.concatenate([jnp.where(size > tiny, size, overall) for size in own])
    directions = probes(PROBES, problem.size) * unit
    g_size = jnp.maximum(*constraint_change(problem, model, x, directions))
    curvature = jax.vmap(problem.hessian(x, None))(directions)
    f_size = jnp.maximum(largest(unit * model.gradient), largest(unit * curvature))
    constant = cone.per_member(jnp.max, jnp.abs(model.g))
    g_unit = jnp.where(g_size > 0, g_size, jnp.where(constant > 0, constant, 1))
    scale = Scale(unit, jnp.where(f_size > 0, f_size, 1), g_unit)

    primal, multiplier = cone.decompose(model.g / scale.g), cone.decompose(-dual / scale.dual)
    start = measure_scale(problem, x, jnp.ones_like(x), jnp.asarray(False))
    witnesses = multiplier.negative_part() * scale.dual, primal.positive_part() * scale.g
    residual = relative_residual(problem, start, x, *witnesses)[1]
    residual = jnp.maximum(residual, jnp.max(multiplier.signed, initial=0.0))
    is_kkt = residual <= by_precision(x.dtype, 1e-6, 1e-3)

    # At a KKT point the split of G does not depend on the units. Elsewhere it is the user's.
    frame = cone.decompose(jnp.where(is_kkt, model.g / scale.g - dual / scale.dual, model.g - dual))
    frame = frame.with_values(frame.values / jnp.where(is_kkt, 1, _value_units(frame, scale)))
    scaled = problem.scaled(scale)
    model = scaled.linearize(x / unit)
    B, primal_B = (rotated_jacobian(scaled, model, basis).T for basis in (frame, primal))
    hessian = images(scaled.hessian(x / unit, dual / scale.dual), problem.size, x.dtype)
    sizes = jnp.append(g_size, f_size)
    return _Local(scale, sizes, residual, is_kkt, frame, primal, B, primal_B, hessian)


def _value_units(frame: Frame, scale: Scale) -> Array:
    """A positive value of G is one of g, and a negative one is one of Z."""
    g_unit = frame.cone.per_member(jnp.max, scale.g, "dimension", "rank")
    return jnp.where(frame.signed > 0, g_unit, scale.f / g_unit)


@sealed
def _linearisation(problem: Problem, x: Unknowns, frame: Frame) -> tuple[Array, Array]:
    pair = pair_at(problem, x, frame)
    F = pair.in_frame()
    return images(differential(problem, pair).apply, len(F), x.dtype).T, F


def _distance_to_solution(problem: Problem, x: Unknowns, local: _Local) -> float:
    """The length of a Newton step. It can be the square root of ‖F‖, and is taken as no more."""
    results = _linearisation(problem.scaled(local.scale), x / local.scale.x, local.frame)
    matrix, F = (np.asarray(result, float) for result in results)
    step = np.linalg.lstsq(matrix, F, rcond=by_precision(x.dtype, 1e-10, 1e-5))[0]
    return float(min(np.abs(step).max(), np.linalg.norm(F) ** 0.5))


def _conditions(local: _Local, threshold: float, limits: Thresholds) -> tuple[dict, bool | None]:
    """The nine conditions, and whether the multipliers are unique."""
    cone, frame = local.frame.cone, local.frame.corrected(threshold)
    B, primal_B, hessian = (
        np.asarray(matrix, float)
        for matrix in (local.jacobian, local.primal_jacobian, local.hessian)
    )
    left, right = (np.asarray(values, float) for values in cone.pairs(frame.signed))
    low, high = np.minimum(left, right), np.maximum(left, right)
    active, strict = B[high <= 0], B[(high <= 0) & (low < 0)]
    across = (low < 0) & (high > 0)
    Q = hessian + B[across].T * (-low[across] / high[across]) @ B[across]
    pencil = beta_pencil(cone, np.asarray(frame.signed) == 0, B)
    kernel = (np.asarray(local.primal.values) <= threshold) & ~cone.equal_values

    def positive(basis: np.ndarray) -> Condition:
        least, _, direction = spectrum_on(Q, basis)
        return limits.judge(least, direction)

    def definite(basis: np.ndarray) -> Condition:
        least, greatest, _ = spectrum_on(Q, basis)
        return limits.judge(max(least, -greatest))

    def not_negative(basis: np.ndarray) -> Condition:
        least, _, direction = spectrum_on(Q, basis)
        negative = limits.judge(-least).holds
        return Condition(
            None if negative is None else not negative, least, direction if negative else None
        )

    magnitudes = np.abs(np.asarray(frame.values))[~cone.equal_values]
    found = {
        "rcq": has_interior_direction(
            primal_B[cone.equal], beta_pencil(cone, kernel, primal_B), limits
        ),
        "srcq": has_interior_direction(strict, pencil, limits),
        "w_srcq": limits.judge(onto_margin(strict)),
        "nondegeneracy": limits.judge(onto_margin(active)),
        "sosc": limits.on_kernel(strict, lambda basis: positive_on_cone(Q, basis, pencil, limits)),
        "s_sosc": limits.on_kernel(strict, positive),
        "w_soc": limits.on_kernel(active, definite),
        "w_sonc": limits.on_kernel(active, not_negative),
        "strict_complementarity": limits.judge(np.min(magnitudes, initial=np.inf)),
    }
    # Without RCQ the multipliers are unbounded, and a null vector of g′* in γγ moves them freely.
    movable = found["rcq"].holds is False or onto_margin(B[high < 0]) < limits.lower
    polyhedral = all(group.cone.rank == 1 for group in cone.groups)
    several = movable or (polyhedral and found["srcq"].holds is False)
    return found, True if found["srcq"].holds else False if several else None


def _either_split(local: _Local, splits: tuple, limits: Thresholds) -> tuple[dict, bool | None]:
    """`_conditions`, undecided wherever a value between the two thresholds would change them."""
    found, unique = _conditions(local, splits[0], limits)
    magnitudes = np.abs(np.asarray(local.frame.values))[~local.frame.cone.equal_values]
    if not np.any((magnitudes > splits[0]) & (magnitudes <= splits[1])):
        return found, unique
    other, other_unique = _conditions(local, splits[1], limits)
    for name, condition in found.items():
        if condition.holds != other[name].holds:
            found[name] = Condition(None, condition.margin)
    return found, unique if unique == other_unique else None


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
    problem, point = build_problem(f, g, x, args, root="x")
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
    local = _look(problem, point, read_dual(problem, dual, "dual"))
    if isinstance(local.residual, jax.core.Tracer):
        raise TypeError("diagnose needs concrete values: call it outside jit, vmap and grad.")
    if not all(np.isfinite(part).all() for part in (local.residual, local.jacobian, local.hessian)):
        raise ValueError("f, g or a derivative is NaN or infinite here. Check x, dual and args.")

    error = _distance_to_solution(problem, point, local) if local.is_kkt else 0.0
    noise = float(np.clip(10 * error, by_precision(problem.dtype, 1e-7, 1e-4), 1e-2))
    limits = Thresholds(*(margins or (noise, min(30 * noise, 2e-2))))
    splits = (noise, limits.upper) if threshold is None else (threshold, threshold)
    threshold, (found, unique) = splits[0], _either_split(local, splits, limits)
    unknowns, constraints = problem.structure.unknowns, problem.structure.constraints
    for name, condition in found.items():
        if condition.direction is not None:
            direction = condition.direction * local.scale.x
            direction = unknowns.tree(unknowns.unpack(direction / jnp.linalg.norm(direction)))
            found[name] = dataclasses.replace(condition, direction=direction)
    sosc = found["sosc"]
    saddle = local.is_kkt and found["srcq"].holds and sosc.margin < -limits.upper

    frame = local.frame.corrected(threshold)
    in_user_units = frame.with_values(frame.values * _value_units(frame, local.scale))
    tangent = np.pad(~np.asarray(frame.normal()), (problem.size, 0), constant_values=True)
    dF = np.asarray(_linearisation(problem, point, in_user_units)[0], float)[:, tangent]
    nonzero = np.where(
        (frame.signed == 0) | problem.cone.equal_values, np.inf, np.abs(frame.values)
    )
    gaps = [np.min(row, axis=-1, initial=np.inf) for row in spectra(constraints, nonzero)]
    sizes, equalities = (
        np.asarray(local.sizes),
        np.asarray(local.jacobian, float)[problem.cone.equal],
    )
    return Report(
        **found,
        inertia=constraints.tree(jax.device_get(inertia(constraints, frame))),
        gap=constraints.tree(gaps),
        threshold=threshold,
        margins=(limits.lower, limits.upper),
        sigma_min=onto_margin(dF.T),
        residual=float(local.residual),
        is_kkt=bool(local.is_kkt),
        unique_multipliers=unique if local.is_kkt else None,
        descent_direction=sosc.direction if saddle else None,
        warnings=tuple(modelling_slips(problem, point, equalities, sizes[sizes > 0], limits)),
    )
