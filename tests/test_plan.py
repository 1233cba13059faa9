"""Each transition of the plan of `Auto`, on outcomes that are made up, so nothing is solved."""

import dataclasses

import jax.numpy as jnp
import pytest

from jaxsdp._driver.plan import NewtonEnd, Plan
from jaxsdp._driver.stages import Stage
from jaxsdp._driver.task import Outcome, Point
from jaxsdp._model.problem import Scale
from jaxsdp._solution import Code, code

TOL = jnp.asarray(1e-8)
BARRIER_ONLY = Plan(TOL, affine=False, convex=False, quadratic=False, has_barrier=True)
NONCONVEX = dataclasses.replace(BARRIER_ONLY, has_newton=True, newton_first=True, has_fallback=True)
LARGE = dataclasses.replace(NONCONVEX, has_barrier=False)
BILINEAR = dataclasses.replace(NONCONVEX, can_enlarge=True)
LINEAR = Plan(TOL, affine=True, convex=True, quadratic=True, has_newton=True, has_convex=True)
CURVED = dataclasses.replace(LINEAR, convex=False, quadratic=False, has_barrier=True)
PROJECTION = dataclasses.replace(CURVED, newton_first=True)
WARM = dataclasses.replace(LINEAR, newton_first=True, warm=True)


def point(residual, objective=0.0, feasible=False):
    return Point(*jnp.array([residual, residual, objective, residual]), jnp.asarray(feasible))


def outcome(residual, reason=Code.stalled, rounds=1, steps=5, incumbent=None):
    counts = jnp.int32(steps), None, jnp.int32(rounds)
    units, incumbent = Scale(*jnp.ones(3)), incumbent or point(jnp.inf)
    return Outcome(point(residual), incumbent, code(reason), *counts, units, None, False)


def start(plan):
    return plan.start(outcome(jnp.inf, Code.running, rounds=0, steps=0))


def newton(plan, state, residual, reason=Code.stalled, gap=1.0, minimum=False):
    assert state.stage < Stage.matrix_free
    end = NewtonEnd(outcome(residual, reason), gap, jnp.asarray(1e-2), jnp.asarray(minimum))
    return plan.after_newton(state, end)


def globally(plan, state, residual, reason=Code.stalled, feasible=False, steps=5):
    assert Stage.matrix_free <= state.stage < Stage.done
    incumbent = point(50.0, feasible=feasible)
    return plan.after_global(state, outcome(residual, reason, steps=steps, incumbent=incumbent))


def first_global(plan):
    state = start(plan)
    return newton(plan, state, 1.0) if state.stage == Stage.newton else state


def to_the_end(plan, reason=Code.stalled, feasible=False):
    """The last state, and the names of the global stages, if each of them ends alike."""
    state, seen = first_global(plan), []
    while state.stage != Stage.done:
        seen.append(Stage(int(state.stage)).name)
        state = globally(plan, state, 1.0, reason, feasible)
    return state, seen


def conclusion(plan, state, max_steps=1000):
    return Code(int(plan.conclude(state, max_steps).code))


@pytest.mark.parametrize(
    ("plan", "reason", "stages"),
    [
        (NONCONVEX, Code.stalled, "barrier barrier_resumed restart restart_resumed fallback"),
        (NONCONVEX, Code.infeasible, "barrier restart fallback"),
        (BILINEAR, Code.infeasible, "barrier restart far_restart fallback"),
        (NONCONVEX, Code.stalled_inside, "barrier barrier_resumed"),
        (NONCONVEX, Code.unattained, "barrier"),
        (NONCONVEX, Code.unbounded, "barrier"),
        (NONCONVEX, Code.nonfinite, "barrier"),
        (
            PROJECTION,
            Code.stalled,
            "convex feasibility barrier barrier_resumed restart restart_resumed",
        ),
        (PROJECTION, Code.infeasible, "convex"),
        (LINEAR, Code.stalled, "convex feasibility convex_again"),
        (WARM, Code.stalled, "warm_convex convex feasibility convex_again"),
        (LARGE, Code.stalled, "fallback"),
        (BARRIER_ONLY, Code.stalled, "barrier barrier_resumed restart restart_resumed"),
    ],
)
def test_the_global_stages_when_each_ends_alike(plan, reason, stages):
    state, seen = to_the_end(plan, reason)
    assert seen == stages.split()
    unproved = reason in (Code.nonfinite, Code.stalled_inside)
    assert conclusion(plan, state) == (Code.stalled if unproved else reason)


@pytest.mark.parametrize(("before", "stage"), [(False, Stage.restart_resumed), (True, Stage.done)])
def test_the_run_that_finds_the_first_feasible_point_is_resumed(before, stage):
    state = globally(BARRIER_ONLY, start(BARRIER_ONLY), 1.0, feasible=before)
    assert globally(BARRIER_ONLY, state, 1e-6, Code.stalled_inside, feasible=True).stage == stage


@pytest.mark.parametrize(
    ("feasible", "stages"),
    [(False, "far_restart far_restart_resumed fallback"), (True, "fallback")],
)
def test_the_far_restart_is_only_for_a_first_feasible_point(feasible, stages):
    _, seen = to_the_end(BILINEAR, feasible=feasible)
    assert seen[3:] == ["restart_resumed", *stages.split()]


def test_the_first_stage():
    stages = [start(plan).stage for plan in (NONCONVEX, LINEAR, BARRIER_ONLY)]
    assert stages == [Stage.newton, Stage.convex, Stage.barrier]


@pytest.mark.parametrize(
    ("residual", "reason", "options", "stage"),
    [
        (1e-9, Code.success, {"gap": 0.0, "minimum": True}, Stage.done),
        (jnp.inf, Code.nonfinite, {}, Stage.done),
        (1e-9, Code.unsettled, {"minimum": True}, Stage.done),
        (1e-9, Code.stalled, {}, Stage.barrier),  # a saddle
        (1e-9, Code.unsettled, {"gap": 1e-3, "minimum": True}, Stage.coarse_correction),
        (1e-5, Code.stalled, {"gap": 1e-3}, Stage.coarse_correction),
        (1e-3, Code.stalled, {"gap": 1e-3}, Stage.barrier),  # too far for a first correction
        (1e-5, Code.stalled, {}, Stage.barrier),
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
    assert state.stage == Stage.barrier_resumed
    assert state.current.residual == state.outcome.point.residual == 1e-3


def test_a_global_solution_is_finished_if_there_are_newton_steps():
    assert globally(BARRIER_ONLY, start(BARRIER_ONLY), 1e-9, Code.success).stage == Stage.done
    state = globally(LINEAR, start(LINEAR), 1e-9, Code.success)
    assert state.stage == Stage.newton
    state = newton(LINEAR, state, 1e-3)
    assert state.stage == Stage.done and state.outcome.point.residual == 1e-9


def test_costly_newton_steps_follow_only_a_stage_that_fell_short():
    plan = dataclasses.replace(LINEAR, polish=False)
    assert globally(plan, start(plan), 1e-9, Code.success).stage == Stage.done
    assert globally(plan, start(plan), 1e-6).stage == Stage.newton


@pytest.mark.parametrize(("steps", "stage"), [(20, Stage.feasibility), (60, Stage.done)])
def test_a_linear_problem_that_crept_near_its_infimum_gets_no_second_try(steps, stage):
    state = globally(LINEAR, start(LINEAR), 1e-6, steps=steps)
    end = NewtonEnd(outcome(1e-6, steps=steps), 1.0, jnp.asarray(1e-2), jnp.asarray(False))
    state = LINEAR.after_newton(state, end)
    assert state.stage == stage
    if stage != Stage.done:
        assert globally(LINEAR, state, 1.0, feasible=True, steps=25).stage == Stage.convex_again


def test_a_long_warm_try_does_not_cost_the_second_cold_one():
    state = globally(WARM, first_global(WARM), 1.0, steps=90)
    state = globally(WARM, state, 1e-6, steps=110)
    end = NewtonEnd(outcome(1e-6, steps=111), 1.0, jnp.asarray(1e-2), jnp.asarray(False))
    state = WARM.after_newton(state, end)
    assert state.stage == Stage.feasibility
    assert globally(WARM, state, 1.0, feasible=True, steps=115).stage == Stage.convex_again


def test_newton_steps_come_first_after_all_if_the_convex_stage_declines():
    state = globally(CURVED, start(CURVED), 1e3, steps=0)
    assert state.stage == Stage.newton and state.outcome.rounds == 0 and not state.minimum
    assert newton(CURVED, state, 1.0).stage == Stage.feasibility
    assert globally(CURVED, start(CURVED), 1e3, feasible=True).stage == Stage.barrier


def test_infeasible_keeps_its_evidence_until_a_later_run_refutes_it():
    state = globally(NONCONVEX, first_global(NONCONVEX), 7.0, Code.infeasible)
    assert state.outcome.point.residual == 7
    assert globally(NONCONVEX, state, 0.5).verdict == Code.infeasible
    assert globally(NONCONVEX, state, 1e-3).verdict == Code.stalled
    assert globally(NONCONVEX, state, 0.5, feasible=True).verdict == Code.stalled


@pytest.mark.parametrize(("residual", "feasible"), [(1.0, True), (1e-5, False)])
def test_a_feasible_or_nearly_optimal_point_outweighs_a_later_infeasible(residual, feasible):
    state = globally(BARRIER_ONLY, start(BARRIER_ONLY), residual, feasible=feasible)
    state = globally(BARRIER_ONLY, state, 7.0, Code.infeasible, feasible)
    assert state.verdict == Code.stalled and state.outcome.point.residual == residual


def test_a_plan_that_is_cut_short_says_max_steps():
    state = first_global(LARGE)
    assert conclusion(LARGE, state) == Code.max_steps and LARGE.conclude(state, 1000).cut_short
    state = globally(LARGE, state, 1.0)
    assert conclusion(LARGE, state, max_steps=5) == Code.max_steps
    assert conclusion(LARGE, state) == Code.stalled and not LARGE.conclude(state, 1000).cut_short


def test_a_proof_on_affine_constraints_outweighs_a_nearly_optimal_point():
    state = newton(PROJECTION, start(PROJECTION), 1e-5)
    state = globally(PROJECTION, state, 7.0, Code.infeasible)
    assert state.stage == Stage.done and conclusion(PROJECTION, state) == Code.infeasible


@pytest.mark.parametrize(
    ("plan", "residual", "kept"),
    [(NONCONVEX, 1e-9, True), (NONCONVEX, 1e-6, False), (LINEAR, 1e-6, True), (LINEAR, 0.1, False)],
)
def test_an_infeasible_point_yields_to_a_feasible_one(plan, residual, kept):
    state = globally(plan, first_global(plan), residual, feasible=True)
    assert plan.conclude(state, 1000).point.residual == (residual if kept else 50)


@pytest.mark.parametrize(
    ("objective", "feasible", "stage"),
    [(-1.0, True, Stage.barrier), (-1.0, False, Stage.done), (-1e-9, True, Stage.done)],
)
def test_a_solution_worse_than_a_feasible_start_is_not_the_end(objective, feasible, stage):
    state = newton(NONCONVEX, start(NONCONVEX), 1e-9, Code.success, minimum=True)
    state = NONCONVEX.after_review(state, point(1.0, objective, feasible))
    assert state.stage == stage
    assert NONCONVEX.conclude(state, 1000).point.objective == (stage != Stage.done) * objective


def test_a_feasible_start_refutes_infeasible():
    state = globally(LARGE, first_global(LARGE), 7.0, Code.infeasible)
    end = LARGE.conclude(LARGE.after_review(state, point(1.0, feasible=True)), 1000)
    assert end.code == Code.stalled and end.point.feasible
