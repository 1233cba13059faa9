"""The problem at a primal-dual pair: its scale, its frames and its dense derivatives."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._base.numerics import Packed, Scalar, Unknowns, divide, largest, probes
from .._cones.product import Frame
from .._jax.control import select
from .._jax.sealed import sealed
from .._kkt.geometry import differential, pair_at
from .._kkt.judge import judge
from .._linear.matrices import hessian_matrix, images, rotated_jacobian
from .._model.problem import Problem, Scale
from .._model.terms import PROBES, row_terms
from .._scaling.at_a_point import constraint_change, measure_scale
from .._scaling.equilibration import natural_units
from .._scaling.origin import View, first_view, view_from
from .settings import DiagnoseSettings


class Local(NamedTuple):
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
    solver_units: tuple[Scale, Scale]  # the natural ones, and those of a start here


@sealed
def recentered(problem: Problem, x: Unknowns, dual: Packed) -> tuple[Problem, Unknowns, View]:
    """About x itself, if that is far from the origin beside the room that the constraints leave."""
    model = problem.linearize(x)
    terms = jnp.abs(dual) @ row_terms(model.jvp, x[None])[0]
    error = divide(problem.cone.gap(dual, model.g), terms)
    seen, _ = view_from(problem, x, error)
    clear = largest(seen.size) > DiagnoseSettings.of(x.dtype).clear_slack * error * largest(x)
    view = select(seen.is_moved & clear, seen, first_view(problem, x, may_move=True))
    return dataclasses.replace(problem, origin=view.origin), x - view.origin, view


def _residual(
    problem: Problem, x: Unknowns, dual: Packed, view: View
) -> tuple[Scalar, tuple[Scale, Scale]]:
    """As a solve judges it, with the nearest points of the cones; and the units it does so in."""
    units, cone = natural_units(problem, x, view), problem.cone
    problem, x = dataclasses.replace(problem, natural=units), x / units.x
    start = measure_scale(problem, x, jnp.ones_like(x), jnp.asarray(False))
    dual = cone.decompose(-dual / units.dual).negative_part()
    slack = cone.decompose(problem.evaluate(x)[1]).positive_part()
    return judge(problem, start, x, dual, slack).residual, (units, start)


@sealed
def local_at(problem: Problem, x: Unknowns, dual: Packed, view: View) -> Local:
    cone, model, layout = problem.cone, problem.linearize(x), problem.structure.unknowns
    tiny = DiagnoseSettings.of(x.dtype).tiny
    extent = jnp.where(view.is_moved, view.size, x)
    overall = jnp.where(view.is_moved | (largest(x) > tiny), largest(extent), 1)
    own = [jnp.full_like(x[span], largest(extent[span])) for span in layout.slices.values()]
    unit = jnp.concatenate([jnp.where(size > tiny, size, overall) for size in own])
    directions = probes(PROBES, problem.size) * unit
    g_size = cone.per_member(jnp.max, jnp.maximum(*constraint_change(problem, model, x, unit)))
    curvature = jax.vmap(problem.hessian(x, None))(directions)
    f_size = jnp.maximum(largest(unit * model.gradient), largest(unit * curvature))
    constant = cone.per_member(jnp.max, jnp.abs(model.g))
    g_unit = jnp.where(g_size > 0, g_size, jnp.where(constant > 0, constant, 1))
    scale = Scale(unit, jnp.where(f_size > 0, f_size, 1), g_unit)

    primal, multiplier = cone.decompose(model.g / scale.g), cone.decompose(-dual / scale.dual)
    residual, units = _residual(problem, x, dual, view)
    residual = jnp.maximum(residual, jnp.max(multiplier.signed, initial=0.0))
    is_kkt = residual <= DiagnoseSettings.of(x.dtype).kkt

    # At a KKT point the split of G does not depend on the units. Elsewhere it is the user's.
    frame = cone.decompose(jnp.where(is_kkt, model.g / scale.g - dual / scale.dual, model.g - dual))
    frame = frame.with_values(frame.values / jnp.where(is_kkt, 1, value_units(frame, scale)))
    scaled = problem.scaled(scale)
    model = scaled.linearize(x / unit)
    B, primal_B = (rotated_jacobian(scaled, model, basis).T for basis in (frame, primal))
    hessian = hessian_matrix(scaled, scaled.hessian(x / unit, dual / scale.dual))
    sizes = jnp.append(g_size, f_size)
    return Local(scale, sizes, residual, is_kkt, frame, primal, B, primal_B, hessian, units)


def value_units(frame: Frame, scale: Scale) -> Array:
    """A positive value of G is one of g, and a negative one is one of Z."""
    g_unit = frame.cone.per_member(jnp.max, scale.g, "dimension", "rank")
    return jnp.where(frame.signed > 0, g_unit, scale.f / g_unit)


@sealed
def kkt_linearization(problem: Problem, x: Unknowns, frame: Frame) -> tuple[Array, Array]:
    pair = pair_at(problem, x, frame)
    F = pair.in_frame()
    return images(differential(problem, pair).apply, len(F), x.dtype).T, F


def distance_to_solution(problem: Problem, x: Unknowns, local: Local) -> float:
    """The length of a Newton step. It can be the square root of ‖F‖, and is taken as no more."""
    results = kkt_linearization(problem.scaled(local.scale), x / local.scale.x, local.frame)
    matrix, F = (np.asarray(result, float) for result in results)
    step = np.linalg.lstsq(matrix, F, rcond=DiagnoseSettings.of(x.dtype).cutoff)[0]
    return float(min(np.abs(step).max(), np.linalg.norm(F) ** 0.5))
