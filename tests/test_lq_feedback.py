"""LQ output feedback, checked by Lyapunov solves."""

import jax
import numpy as np
import pytest
from parity import assert_same
from problems import feedback, instance

import jaxsdp


def test_output_feedback_from_feasible_cold_and_warm_starts():
    plants, K = feedback.perturbed_plants(6)
    for index in range(6):
        plant = instance(plants, index)
        first, second = (
            jaxsdp.solve(feedback.f, feedback.g, x0, plant)
            for x0 in (feedback.feasible_start(K, plant), feedback.cold_start(plant))
        )
        assert feedback.verified(first.x, plant) and feedback.verified(second.x, plant)
        rng = np.random.default_rng(index)
        changed = tuple(M * (1 + 1e-3 * rng.standard_normal(M.shape)) for M in plant)
        warm = jaxsdp.solve(
            feedback.f, feedback.g, feedback.cold_start(plant), changed, warm_start=first
        )
        assert warm.steps <= 3 and feedback.verified(warm.x, changed)


@pytest.mark.parametrize(
    ("gain", "units"),
    [(1e-2, [1, 1, 1, 1]), (1e-4, [1, 1, 1, 1]), (1, [1, 1, 1, 1e-4]), (1, [1, 1, 1e4, 1e4])],
)
def test_a_cold_start_with_a_weak_actuator_or_states_in_other_units(gain, units):
    """P = 0 is a local minimum of the violation, and a feasible P is far larger than the start."""
    (A, B, C), units = instance(feedback.perturbed_plants(6)[0], 1), np.array(units)
    plant = A * units / units[:, None], gain * B / units[:, None], C * units
    solution = jaxsdp.solve(feedback.f, feedback.g, feedback.cold_start(plant), plant)
    assert feedback.verified(solution.x, plant)


@pytest.mark.parametrize("growth", [1, 1e-3, 0])
def test_no_p_is_large_enough_to_hide_a_mode_that_no_gain_moves(growth):
    A = np.array([[growth, 1, 0, 0], [-1, growth, 0, 0], [0.3, 0, 0.2, 1], [0, 0, -1, -0.5]])
    plant = A, np.eye(4)[:, 2:], np.random.default_rng(0).normal(size=(2, 4))
    solution = jaxsdp.solve(feedback.f, feedback.g, feedback.cold_start(plant), plant, throw=False)
    assert not solution.feasible and (solution.status_name == "infeasible" or growth == 0)


def test_the_same_design_in_and_out_of_jit():
    def design(plant):
        return jaxsdp.solve(feedback.f, feedback.g, feedback.cold_start(plant), plant, throw=False)

    compiled, plants = jax.jit(design), feedback.perturbed_plants(2)[0]
    for plant in instance(plants, 0), instance(plants, 1):
        assert_same(compiled(plant), design(plant), "success")
