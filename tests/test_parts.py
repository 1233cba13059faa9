"""Outside any trace, a solve is driven from Python: interpreted, and compiled once that repays."""

import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from parity import assert_same
from problems import correlation, workloads

import jaxsdp
from jaxsdp._jax import caches
from jaxsdp._jax.interpreter import costs
from jaxsdp._model.frontend import build_problem

C = correlation.random_matrices(1, 4)[0]
NEWTON = jaxsdp.SemismoothNewton()


def nearest(C):
    return correlation.solve(C, throw=False)


def clipped(c, **options):
    f = lambda x: jnp.sum((x - c) ** 2)  # noqa: E731
    return jaxsdp.solve(f, jaxsdp.NonNegative, np.ones(np.shape(c)), **options)


@pytest.fixture
def compiled(caplog):
    """What XLA has compiled so far."""
    with jax.log_compiles():
        yield lambda: [own.split()[1] for own in caplog.messages if own.startswith("Compiling")]


@jaxsdp.always_compile()
def test_the_same_status_and_answer_in_and_out_of_jit():
    norm = workloads.hinf_norm(4)
    compiled, (A, other) = jax.jit(norm.solve), norm.batch(2)
    for data in A, other, 1e-3 * A:
        assert_same(compiled(data), norm.solve(data), "success")
    assert_same(compiled(A + 2 * np.eye(4)), norm.solve(A + 2 * np.eye(4)), "infeasible")


@pytest.mark.parametrize("transform", [lambda f: f, jax.grad], ids=["plain", "grad"])
def test_a_stage_that_is_not_reached_is_not_traced(transform, programs):
    jax.clear_caches()
    transform(lambda C: nearest(C).x[0, 1])(np.float32(C))
    assert programs.count("Run.__call__") == 1
    assert "_fitted" not in programs and "Driver._reviewed" not in programs


def test_a_jacobian_traces_no_stage_again(programs):
    data = np.float32(C)
    nearest(data)
    programs.clear()
    jax.jacfwd(lambda C: nearest(C).x)(data)
    assert set(programs) <= {"make_solution", "pack"} and programs


def test_the_gradient_in_a_python_number_is_driven_from_python_too(programs):
    assert jax.grad(lambda c: clipped(c).x)(2.0) == pytest.approx(1)
    assert "Run.__call__" in programs


def test_a_first_solve_and_its_derivative_compile_nothing(compiled):
    solution, pull = jax.vjp(lambda C: nearest(C).x, C[:3, :3])
    assert all(isinstance(own, jax.Array) for own in (solution, *pull(solution)))
    assert set(compiled()) <= {"jit(stage)", "jit(convert_element_type)", "jit(add)"}  # JAX's own


def test_a_new_float_in_a_closure_traces_nothing(programs):
    assert clipped(0.5).x == pytest.approx(0.5)
    programs.clear()
    for c in (0.25, np.float64(3), 1.0):
        assert clipped(c).x == pytest.approx(c)
    assert not programs


def test_many_calls_switch_to_compiled_code_at_the_same_call(compiled):
    def calls():
        jax.clear_caches()
        before, results = len(compiled()), []
        while "jit(Run.__call__)" not in compiled()[before:]:
            results.append(np.asarray(clipped(C[0], solver=NEWTON).x))
            assert len(results) < 2000
        return np.array(results)

    first = calls()
    assert len(first) > 3
    np.testing.assert_allclose(first - np.maximum(C[0], 0), 0, atol=1e-9)
    np.testing.assert_array_equal(calls(), first)


def test_a_long_loop_goes_on_compiled_from_where_it_is(compiled, monkeypatch):
    norm = workloads.hinf_norm(2)
    expected = norm.solve(norm.batch(1)[0])

    def after_some_steps(tier, spent, in_loop=False):
        return tier.equations[0].primitive.name == "while" and spent > 5e-3

    monkeypatch.setattr(costs.Tier, "is_repaid_by", after_some_steps)
    found = norm.solve(norm.batch(1)[0])
    assert "jit(loop)" in compiled() and found.steps == expected.steps
    assert found.success and found.objective == pytest.approx(float(expected.objective), 1e-10)


def test_a_long_scan_in_f_is_compiled_alone(compiled):
    def f(x):
        return jnp.sum(jax.lax.fori_loop(0, 100_000, lambda _, y: y + x / 1e5, -C[0]) ** 2)

    np.testing.assert_allclose(jaxsdp.solve(f, None, np.ones(4), solver=NEWTON).x, C[0], atol=1e-7)
    assert "jit(loop)" in compiled()


def test_compilation_can_be_forced(compiled):
    with jaxsdp.always_compile():
        slopes = jax.grad(lambda c: clipped(c, solver=NEWTON).x.sum())(np.array([2.0, -1]))
    np.testing.assert_allclose(slopes, [1, 0], atol=1e-9)
    assert "jit(Run.__call__)" in compiled() and compiled().count("jit(make_solution)") == 2


def test_a_result_does_not_share_memory_with_the_start():
    x0 = np.full(64, -1.0)
    solution = jaxsdp.solve(lambda x: jnp.log(x).sum(), None, x0, solver=NEWTON, throw=False)
    x0[:] = 5
    assert solution.status_name == "nonfinite" and (solution.x == -1).all()


def test_old_problems_are_let_go(monkeypatch):
    def f(x):
        return jnp.sum((x - 2) ** 4)

    jax.clear_caches()
    monkeypatch.setattr(caches._recent, "_kept", 16)
    jaxsdp.solve(f, None, np.ones(11), solver=NEWTON, throw=False)
    program = weakref.ref(build_problem(f, None, np.ones(11), jaxsdp._solve.OMITTED)[0].structure.f)
    for size in range(1, 4):
        clipped(np.ones(size), solver=NEWTON)
    gc.collect()
    assert program() is None
