"""Each transition of the plan of `Auto`, on outcomes that are made up, so nothing is solved."""

import dataclasses

import jax.numpy as jnp
import pytest

from jaxsdp._solution import Code, code
from jaxsdp._solvers.auto.plan import GlobalEnd, NewtonEnd, Plan, Stage
from jaxsdp._solvers.task import Outcome, Point

NONCONVEX = Plan(jnp.asarray(1e-8), True, True, True, True, affine=False, linear=False)
CONVEX = dataclasses.replace(NONCONVEX, affine=True, has_fallback=False)
LINEAR = dataclasses.replace(NONCONVEX, affine=True, linear=True, newton_first=False)
LARGE = dataclasses.replace(NONCONVEX, has_interior=False)
INTERIOR_ONLY = dataclasses.replace(NONCONVEX, has_newton=False, has_fallback=False)


def outcome(residual, reason=Code.stalled, rounds=1):
    point = Point(*jnp.full(4, residual, float))
    return Outcome(point, code(reason), jnp.int32(5), None, jnp.int32(rounds), None, None, False)


def start(plan):
    return plan.start(outcome(jnp.inf, Code.running, rounds=0))


def newton(plan, state, residual, reason=Code.stalled, gap=1.0, minimum=False):
    assert state.stage < Stage.interior
    end = NewtonEnd(outcome(residual, reason), gap, jnp.asarray(1e-2), jnp.asarray(minimum))
    return plan.after_newton(state, end)


def globally(plan, state, residual, reason=Code.stalled, feasible=False):
    assert Stage.interior <= state.stage < Stage.done
    return plan.after_global(state, GlobalEnd(outcome(residual, reason), jnp.asarray(feasible)))


def first_global(plan):
    state = start(plan)
    return newton(plan, state, 1.0) if state.stage == Stage.newton else state


def conclusion(plan, state, max_steps=1000):
    return Code(int(plan.conclude(state, max_steps).code))


@pytest.mark.parametrize(
    ("plan", "reason", "stages"),
    [
        (NONCONVEX, Code.stalled, "interior interior_resumed fallback bold_interior bold_resumed"),
        (NONCONVEX, Code.infeasible, "interior fallback bold_interior"),
        (NONCONVEX, Code.unbounded, "interior"),
        (NONCONVEX, Code.nonfinite, "interior"),
        (CONVEX, Code.stalled, "interior interior_resumed bold_interior bold_resumed"),
        (CONVEX, Code.infeasible, "interior"),
        (LINEAR, Code.stalled, "interior fallback bold_interior"),
        (LARGE, Code.stalled, "fallback"),
        (INTERIOR_ONLY, Code.stalled, "interior interior_resumed bold_interior bold_resumed"),
    ],
)
def test_the_global_stages_when_each_ends_alike(plan, reason, stages):
    state, seen = first_global(plan), []
    while state.stage != Stage.done:
        seen.append(Stage(int(state.stage)).name)
        state = globally(plan, state, 1.0, reason)
    assert seen == stages.split()
    assert conclusion(plan, state) == (Code.stalled if reason == Code.nonfinite else reason)


def test_the_first_stage():
    stages = [start(plan).stage for plan in (NONCONVEX, LINEAR, INTERIOR_ONLY)]
    assert stages == [Stage.newton, Stage.interior, Stage.interior]


@pytest.mark.parametrize(
    ("residual", "reason", "options", "stage"),
    [
        (1e-9, Code.success, {"gap": 0.0, "minimum": True}, Stage.done),
        (jnp.inf, Code.nonfinite, {}, Stage.done),
        (1e-9, Code.inaccurate, {"minimum": True}, Stage.done),
        (1e-9, Code.stalled, {}, Stage.interior),  # a saddle
        (1e-9, Code.inaccurate, {"gap": 1e-3, "minimum": True}, Stage.coarse_correction),
        (1e-5, Code.stalled, {"gap": 1e-3}, Stage.coarse_correction),
        (1e-3, Code.stalled, {"gap": 1e-3}, Stage.interior),  # too far for a first correction
        (1e-5, Code.stalled, {}, Stage.interior),
    ],
)
def test_after_the_first_newton_steps(residual, reason, options, stage):
    assert newton(NONCONVEX, start(NONCONVEX), residual, reason, **options).stage == stage


@pytest.mark.parametrize(("gap", "corrections"), [(1e-5, 2), (5e-3, 1), (1.0, 0)])
def test_the_finish_corrects_while_a_value_is_below_the_threshold(gap, corrections):
    state = globally(NONCONVEX, first_global(NONCONVEX), 1e-3)
    assert state.stage == Stage.newton
    state = newton(NONCONVEX, state, 1e-3, gap=gap)
    for stage, threshold in [(Stage.coarse_correction, 1e-2), (Stage.fine_correction, 1e-3)][
        :corrections
    ]:
        assert state.stage == stage and state.threshold == pytest.approx(threshold)
        state = newton(NONCONVEX, state, 0.5)
    assert state.stage == Stage.interior_resumed
    assert state.current.residual == state.outcome.point.residual == 1e-3


def test_a_global_solution_is_finished_if_there_are_newton_steps():
    assert globally(INTERIOR_ONLY, start(INTERIOR_ONLY), 1e-9, Code.success).stage == Stage.done
    state = globally(LINEAR, start(LINEAR), 1e-9, Code.success)
    assert state.stage == Stage.newton
    state = newton(LINEAR, state, 1e-3)
    assert state.stage == Stage.done and state.outcome.point.residual == 1e-9


def test_a_linear_problem_at_its_rounding_errors_skips_the_fallback():
    state = newton(LINEAR, globally(LINEAR, start(LINEAR), 1e-6), 1e-6)
    assert state.stage == Stage.bold_interior


def test_infeasible_keeps_its_evidence_until_a_later_run_refutes_it():
    state = globally(NONCONVEX, first_global(NONCONVEX), 7.0, Code.infeasible)
    assert state.outcome.point.residual == 7
    assert globally(NONCONVEX, state, 0.5).verdict == Code.infeasible
    assert globally(NONCONVEX, state, 1e-3).verdict == Code.stalled
    assert globally(NONCONVEX, state, 0.5, feasible=True).verdict == Code.stalled


@pytest.mark.parametrize(("residual", "feasible"), [(1.0, True), (1e-5, False)])
def test_a_feasible_or_nearly_optimal_point_outweighs_a_later_infeasible(residual, feasible):
    state = globally(INTERIOR_ONLY, start(INTERIOR_ONLY), residual, feasible=feasible)
    state = globally(INTERIOR_ONLY, state, 7.0, Code.infeasible)
    assert state.verdict == Code.stalled and state.outcome.point.residual == residual


def test_a_plan_that_is_cut_short_says_max_steps():
    state = first_global(LARGE)
    assert conclusion(LARGE, state) == Code.max_steps and LARGE.conclude(state, 1000).interrupted
    state = globally(LARGE, state, 1.0)
    assert conclusion(LARGE, state, max_steps=5) == Code.max_steps
    assert conclusion(LARGE, state) == Code.stalled and not LARGE.conclude(state, 1000).interrupted


def test_a_proof_on_affine_constraints_outweighs_a_nearly_optimal_point():
    state = newton(CONVEX, start(CONVEX), 1e-5)
    state = globally(CONVEX, state, 7.0, Code.infeasible)
    assert state.stage == Stage.done and conclusion(CONVEX, state) == Code.infeasible
