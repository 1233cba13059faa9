"""H∞ output feedback, checked by the norm of the closed loop; and what a failed solve returns."""

import io

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from problems import feedback, hinf, instance

import jaxsdp
from jaxsdp import NonNegative, Status

PLANTS, GAIN = feedback.perturbed_plants(4)


def plant(index, disturbance=1.0, effort=1.0):
    """The first two states and the input are penalised."""
    C1, D12 = np.diag([1.0, 1, 0, 0]), effort * np.eye(4, 2, -2)
    B1, D11, D21 = disturbance * np.eye(4)[:, [1, 3]], np.zeros((4, 2)), np.zeros((2, 2))
    return *instance(PLANTS, index), B1, C1, D11, D12, D21


def solve(x0, plant, **options):
    return jaxsdp.solve(hinf.f, hinf.g, x0, plant, **{"throw": False} | options)


def test_the_norm_of_an_oscillator():
    damping, none = 0.05, np.zeros((1, 1))
    A, B, C = np.array([[0, 1], [-1, -2 * damping]]), np.eye(2)[:, [1]], np.eye(1, 2)
    oscillator = A, B, C, B, C, none, none, none
    assert hinf.norm(none, oscillator) == pytest.approx(0.5 / damping / np.sqrt(1 - damping**2))
    assert hinf.norm(none + 2, oscillator) == np.inf


@pytest.mark.parametrize("disturbance", [1e-3, 1, 1e3, 1e6])
@pytest.mark.parametrize("start", ["feasible", "cold"])
@pytest.mark.parametrize("index", range(3))
def test_a_design_is_a_local_minimum_of_the_norm(index, start, disturbance):
    own = plant(index, disturbance)
    solution = solve(
        hinf.cold_start(own) if start == "cold" else hinf.feasible_start(GAIN, own), own
    )
    norm = hinf.norm(solution.x[0], own)
    assert solution.feasible and norm == pytest.approx(float(solution.objective), rel=1e-3)
    search = scipy.optimize.minimize(
        lambda K: hinf.norm(K.reshape(2, 2), own) / norm,
        np.ravel(solution.x[0]),
        method="Nelder-Mead",
        options={"maxfev": 200},
    )
    assert search.fun > 0.995


def test_a_solve_that_is_cut_short_keeps_a_stabilising_gain():
    own = plant(0)
    x0 = hinf.feasible_start(GAIN, own)
    objectives = [x0[2]]
    for steps in range(0, 20):
        solution = solve(x0, own, max_steps=steps)
        assert solution.status == Status.max_steps and solution.feasible
        assert str(solution).endswith("The point returned is feasible.")
        assert all(np.linalg.eigvalsh(block)[0] > 0 for block in hinf.g(solution.x, own))
        assert hinf.norm(solution.x[0], own) <= solution.objective <= objectives[-1]
        objectives.append(solution.objective)
    assert objectives[-1] < objectives[0] / 10


def test_only_a_feasible_point_is_called_so():
    own = plant(0)
    for steps in range(12):
        for unstable in (own, plant(1, 1e6)):  # where a huge γ must not excuse the other rows
            solution = solve(hinf.cold_start(unstable), unstable, max_steps=steps)
            assert ("is feasible" in str(solution)) == solution.feasible
            assert not solution.feasible or hinf.norm(solution.x[0], unstable) <= solution.objective
    with pytest.raises(Exception, match=r"max_steps\..*The point returned is feasible"):
        solve(hinf.feasible_start(GAIN, own), own, max_steps=2, throw=True)


def test_a_checkpoint_has_the_same_leaves_and_keeps_the_verdict():
    own, file = plant(0), io.BytesIO()
    solution = solve(hinf.feasible_start(GAIN, own), own, max_steps=2)
    eqx.tree_serialise_leaves(file, solution)
    file.seek(0)
    leaves = [np.load(file) for _ in jax.tree.leaves((solution.x, solution.dual, [0] * 5))]
    assert not file.read() and [leaf.dtype.kind for leaf in leaves[-5:]] == list("fbifi")
    file.seek(0)
    blank = jax.tree.map(jnp.zeros_like, solution)
    loaded = eqx.tree_deserialise_leaves(file, blank)
    assert jax.jit(lambda loaded: loaded.feasible & (loaded.status == Status.max_steps))(loaded)
    changed = eqx.tree_at(lambda own: own.status, blank, Status.stalled)
    assert changed.status_name == "stalled"


def test_an_infimum_at_infinite_gain_is_reported_and_a_bound_cures_it():
    own = plant(0, effort=0.0)
    own = (*own[:5], np.eye(4, 2), *own[6:])  # no gain changes this direct term, whose norm is one
    x0 = hinf.feasible_start(GAIN, own)
    solution, further = solve(x0, own), solve(x0, own, tol=1e-14)
    assert solution.status == Status.unattained and solution.feasible and solution.steps < 250
    assert "not to be attained" in str(solution) and "bound on the unknowns" in str(solution)
    assert 1 < further.objective < solution.objective < 1.01 * further.objective
    assert hinf.norm(solution.x[0], own) <= solution.objective

    # On some of these the gain grows fast, until rounding stops it.
    for change in 1e-9 * np.random.default_rng(0).normal(size=(40, 4, 4)):
        nearby = solve(x0, (own[0] + change, *own[1:]))
        assert nearby.status == Status.unattained and nearby.steps < 250

    limit = 100.0

    def bounded(x, plant):
        return *hinf.g(x, plant), NonNegative(jnp.stack([limit - x[0], limit + x[0]]))

    cured = jaxsdp.solve(hinf.f, bounded, x0, own, tol=1e-6)
    assert np.abs(cured.x[0]).max() == pytest.approx(limit, rel=1e-3)
    assert hinf.norm(cured.x[0], own) == pytest.approx(float(cured.objective), rel=1e-5)
