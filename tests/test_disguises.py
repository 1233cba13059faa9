"""Planted problems in random disguises: a small part of the set in benchmarks/robustness.py."""

import functools

import numpy as np
import pytest
from problems import disguises
from problems.residual import residual

import jaxsdp


@pytest.mark.parametrize(
    ("name", "precision", "count"),
    [
        ("linear", "float64", 100),
        ("linear in a matrix", "float32", 60),
        ("quadratic", "float64", 60),
        ("pole", "float64", 20),
        ("atoms", "float64", 30),
        ("entropy", "float32", 6),
    ],
)
def test_no_false_status_and_no_wrong_derivative(name, precision, count):
    results = {seed: own for seed, _, own in disguises.sweep(name, precision, range(count), False)}
    slopes = [own.slope_error for own in results.values() if own.slope_error is not None]
    assert not {seed: own for seed, own in results.items() if own.false}
    assert np.nanmax(slopes) < disguises.SLOPE_TOLERANCE and np.mean(np.isnan(slopes)) < 0.1
    assert np.mean([own.right for own in results.values()]) >= (0.8 if name == "pole" else 0.95)


def test_a_saddle_that_no_method_can_leave_is_no_success():
    """The negative curvature is below the rounding errors of the largest."""
    verdicts = [own for *_, own in disguises.sweep("quadratic", "float64", [1157, 100138], False)]
    assert len(verdicts) == 2 and not any(own.false for own in verdicts)


@pytest.mark.parametrize(
    ("name", "seed"),
    [
        ("projection", 201313),  # infeasible, with a point that is nearly a solution
        ("least squares", 200756),  # two repeated unknowns could drift too far apart to round
    ],
)
def test_a_second_try_in_float32(name, seed):
    ((_, case, verdict),) = disguises.sweep(name, "float32", [seed], False)
    assert verdict.right and verdict.status == case.base.truth


def test_nearly_parallel_equalities_are_met_far_from_the_origin():
    ((_, _, verdict),) = disguises.sweep("linear", "float64", [500525], False)
    assert verdict.status == "success" and verdict.error < 2e-5


def test_the_error_of_a_solve_is_no_slope_between_repeated_unknowns():
    """If a second try let them go, they would drift apart until their sum had no digits."""
    only = ["far origin", "repeated unknown", "coordinates"]
    seeds = [710277, 711240, 712035, 712084]
    verdicts = [own for *_, own in disguises.sweep("linear", "float64", seeds, False, only)]
    assert len(verdicts) == 4 and all(own.right and not own.false for own in verdicts)


@pytest.mark.parametrize("name", ["linear", "quadratic"])
def test_a_user_can_recompute_the_residual(name):
    family = disguises.FAMILIES[name]
    f, g = functools.partial(disguises.f, family), functools.partial(disguises.g, family)
    for seed in range(30):
        case = disguises.instance(name, "float64", seed)
        for steps in (5, None):
            solution = jaxsdp.solve(f, g, case.start, case.data, max_steps=steps, throw=False)
            recomputed = residual(f, g, solution.x, solution.dual, case.data)
            assert recomputed <= 1.01 * solution.residual + 1e-14, seed
            assert recomputed <= 1e-8 or not solution.success


def test_the_formulas_reject_a_point_that_is_slightly_off():
    family = disguises.FAMILIES["linear"]
    f, g = functools.partial(disguises.f, family), functools.partial(disguises.g, family)
    case = disguises.instance("linear", "float64", 1, only=["idle bounds", "units"])
    solution = jaxsdp.solve(f, g, case.start, case.data)
    assert residual(f, g, solution.x * (1 + 1e-5), solution.dual, case.data) > 1e-7
    assert residual(f, g, solution.x, [Z * (1 + 1e-5) for Z in solution.dual], case.data) > 1e-7


def test_curvature_far_from_the_origin_does_not_pass_for_a_rounding_error_of_f():
    verdicts = [own for *_, own in disguises.sweep("smooth convex", "float64", [800024], False)]
    assert len(verdicts) == 1 and verdicts[0].right


def test_no_success_where_repeated_unknowns_have_drifted_apart():
    """With bounds of 1e20 in play, they reach ±1e11, and their sum has five digits."""
    verdicts = [own for *_, own in disguises.sweep("atoms", "float64", [901016], False)]
    assert len(verdicts) == 1 and not verdicts[0].false
