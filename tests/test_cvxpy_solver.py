"""`JAXSDP`, by CVXPY's own standard tests and against other solvers."""

import subprocess
import sys

import cvxpy as cp
import jax
import numpy as np
import pytest
from cvxpy.tests import solver_test_helpers as standard

import jaxsdp
from jaxsdp._model.frontend import build_problem
from jaxsdp.cvxpy import JAXSDP
from jaxsdp.cvxpy._program import ConeProgram
from jaxsdp.cvxpy._solver import _cone_data

RNG = np.random.default_rng(0)
SUITES = "LPs", "QPs", "SOCPs", "SDPs", "InfeasibleProblems"
# Integers, other cones, one for SDPA's multiple precision, and two that inspect the data of solvers
# with bounds of their own.
OTHERS = "_mi_", "exp", "power", "lp_7", "p_bound_attr"
STANDARD = [
    test
    for suite in (getattr(standard, f"StandardTest{name}") for name in SUITES)
    for test in (getattr(suite, name) for name in dir(suite) if name.startswith("test"))
    if not any(part in test.__name__ for part in OTHERS)
]


@pytest.mark.parametrize("test", STANDARD, ids=lambda test: test.__name__)
def test_standard(test):
    test(JAXSDP())


@pytest.mark.parametrize("build", [standard.lp_bound_attr, standard.qp_bound_attr])
def test_standard_problems_with_bounds(build):
    (helper := build()).solve(JAXSDP())
    helper.verify_objective(places=6)
    helper.verify_primal_values(places=6)


def complex_normal(*shape):
    return RNG.normal(size=shape) + 1j * RNG.normal(size=shape)


def nearest_state():
    X, M = cp.Variable((4, 4), hermitian=True), complex_normal(4, 4)
    constraints = [X >> np.eye(4) / 20, cp.real(cp.trace(X)) == 1, 2 * X[:2, :2] << np.eye(2)]
    return cp.Minimize(cp.sum_squares(X - M - M.conj().T)), constraints


def every_cone():
    X, Y = cp.Variable((4, 4), symmetric=True), cp.Variable((4, 4))
    v, w, M = cp.Variable(3), cp.Variable(5, nonpos=True), RNG.normal(size=(5, 5))
    cost = cp.quad_form(w + 1, M @ M.T) + cp.sum_squares(X - M[1:, 1:]) + cp.sum_squares(Y + 1)
    constraints = [
        -3 * X << 1e-2 * np.eye(4),
        Y + X >> 2 * np.eye(4),
        cp.SOC(v[0], 2 * v[1:]),
        v[1:] + w[:2] == [3, 1],
        w[2:] <= np.array([9, -2, 4]),
    ]
    return cp.Maximize(7 - cost - v[0]), constraints


def all_defined():
    x = cp.Variable(2)
    return cp.Minimize(cp.sum_squares(x)), [x == [1, 2]]


def unconstrained():
    x = cp.Variable(3)
    return cp.Minimize(cp.sum_squares(RNG.normal(size=(5, 3)) @ x - 1)), []


@pytest.mark.parametrize("build", [nearest_state, every_cone, all_defined, unconstrained])
def test_values_and_duals_agree_with_scs(build):
    problem, found = cp.Problem(*build()), []
    for options in ({"solver": JAXSDP()}, {"solver": cp.SCS, "eps": 1e-11}):
        problem.solve(**options)
        leaves = [*problem.variables(), *(v for c in problem.constraints for v in c.dual_variables)]
        found.append([problem.solution.opt_val, *(own.value for own in leaves)])
    for ours, theirs in zip(*found, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-6)


def structure_of(problem):
    program = ConeProgram(_cone_data(problem.get_problem_data(JAXSDP())[0]))
    return build_problem(program.f, program.g, program.start(np.float64), [])[0].structure


def test_a_model_has_the_structure_of_its_f_and_g():
    structure = structure_of(cp.Problem(*nearest_state()))
    groups = [(type(own.cone).__name__, own.cone.size, own.direct) for own in structure.cone.groups]
    assert groups == [
        ("HermitianCone", 4, True),
        ("HermitianCone", 2, False),
        ("ZeroCone", 1, False),
    ]
    assert structure.unknowns.dimension == 16 and structure.convex and structure.separable
    blocks = [cp.Variable((3, 3), PSD=True) for _ in range(5)]
    (group,) = structure_of(cp.Problem(cp.Minimize(sum(map(cp.trace, blocks))))).cone.groups
    assert (group.members, group.direct) == (5, True)


def test_a_norm_of_many_variables_beside_their_bounds():
    x, costs = cp.Variable(20_000), RNG.normal(size=20_000)
    problem = cp.Problem(cp.Maximize(costs @ x), [cp.sum_squares(x) <= 4, x >= 0])
    best = 2 * np.maximum(costs, 0) / np.linalg.norm(np.maximum(costs, 0))
    assert problem.solve(solver=JAXSDP()) == pytest.approx(costs @ best, rel=1e-8)
    np.testing.assert_allclose(x.value, best, atol=1e-6)


def test_a_proof_of_infeasibility_leaves_the_objective_out():
    x, A, b = cp.Variable(2), np.array([[1, 0], [0, 1], [-1, -1]]), np.array([0, 0, -1])
    t = cp.Variable()
    problem = cp.Problem(cp.Minimize(t**2), [A @ x <= b, t == x[0] + 5])
    problem.solve(solver=JAXSDP())
    proof, other = (own.dual_value for own in problem.constraints)
    assert problem.status == cp.INFEASIBLE and other == 0 and proof.min() >= 0
    assert b @ proof == pytest.approx(-1)
    np.testing.assert_allclose(A.T @ proof, 0, atol=1e-10)


def correlation():
    X, C = cp.Variable((5, 5), PSD=True), cp.Parameter((5, 5), value=RNG.normal(size=(5, 5)))
    return cp.Problem(cp.Minimize(cp.trace(C @ X)), [cp.diag(X) == 1]), C


def test_warm_starts_statistics_and_options(capsys):
    problem, C = correlation()
    value = problem.solve(solver=JAXSDP(), verbose=True)
    cold = problem.solver_stats
    assert cold.solver_name == "JAXSDP" and cold.solve_time > 0 and cold.extra_stats.success
    assert f"success in {cold.num_iters} steps" in capsys.readouterr().out
    assert problem.solve(solver=JAXSDP(), warm_start=True) == pytest.approx(value)
    assert problem.solver_stats.num_iters == 0
    C.value = np.triu(C.value)
    expected = cp.Problem(problem.objective, problem.constraints).solve(solver=cp.CLARABEL)
    assert problem.solve(solver=JAXSDP(), warm_start=True) == pytest.approx(expected, abs=1e-6)
    with pytest.warns(UserWarning, match="inaccurate"):
        problem.solve(solver=JAXSDP(solver=jaxsdp.InteriorPoint()), max_steps=2)
    assert (problem.status, problem.solver_stats.num_iters) == (cp.USER_LIMIT, 2)
    with pytest.raises(TypeError, match="no option eps.*tol stands for"):
        problem.solve(solver=JAXSDP(), eps=1e-3)


def test_it_is_float64_and_changes_no_setting():
    problem, _ = correlation()
    with jax.enable_x64(False):
        problem.solve(solver=JAXSDP())
        assert not jax.config.jax_enable_x64
    assert np.max(problem.constraints[0].violation()) < 1e-9


@pytest.mark.parametrize(
    "objective, message",
    [
        (cp.sum(cp.entr(cp.Variable(2))), "exponential cones.*directly in f"),
        (cp.power(cp.Variable(), 0.3, approx=False), "power cones.*directly in f"),
        (-cp.abs(cp.Variable(integer=True)), "mixed-integer"),
    ],
)
def test_a_model_out_of_reach(objective, message):
    with pytest.raises(cp.SolverError, match=message):
        cp.Problem(cp.Maximize(objective)).solve(solver=JAXSDP())


def test_a_failure_names_a_cure_for_the_model():
    x = cp.Variable()
    with pytest.raises(cp.SolverError, match="nonfinite.*Check the data for infinities"):
        cp.Problem(cp.Minimize(x), [x >= np.inf]).solve(solver=JAXSDP())


def test_jaxsdp_alone_does_not_import_cvxpy():
    script = """
import sys, jaxsdp
[getattr(jaxsdp, name) for name in jaxsdp.__all__]
assert "cvxpy" not in sys.modules
sys.modules["cvxpy"] = None
jaxsdp.cvxpy
"""
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert 'pip install "jaxsdp[cvxpy]"' in result.stderr.splitlines()[-1]
