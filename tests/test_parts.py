"""Outside any trace, a solve is driven from Python: the same plan, compiled as it is reached."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from parity import assert_same
from problems import correlation, workloads

import jaxsdp
from jaxsdp._base.parts import compile_with

C = correlation.random_matrices(1, 4)[0]


def nearest(C):
    return correlation.solve(C, throw=False)


def test_the_same_status_and_answer_in_and_out_of_jit():
    norm = workloads.hinf_norm(4)
    compiled, (A, other) = jax.jit(norm.solve), norm.batch(2)
    for data in A, other, 1e-3 * A:
        assert_same(compiled(data), norm.solve(data), "success")
    assert_same(compiled(A + 2 * np.eye(4)), norm.solve(A + 2 * np.eye(4)), "infeasible")


def programs(call):
    """The lowered programs of the parts that a call runs."""
    found = []

    def record(name, program, arguments):
        found.append((f"{type(arguments[0]).__name__}.{name}", program.lower(*arguments).as_text()))
        return program

    with compile_with(record):
        call()
    return dict(found)


@pytest.mark.parametrize("transform", [lambda f: f, jax.grad], ids=["plain", "grad"])
def test_a_stage_that_is_not_reached_is_not_compiled(transform):
    names = " ".join(programs(lambda: transform(lambda C: nearest(C).x[0, 1])(np.float32(C))))
    assert "NewtonRun" in names
    assert not any(word in names for word in ("ConvexRun", "_fitted", "_reviewed"))


def test_a_jacobian_compiles_no_stage_again(caplog):
    data = np.float32(C)
    nearest(data)
    with jax.log_compiles():
        jax.jacfwd(lambda C: nearest(C).x)(data)
    assert "Compiling jit(make_solution)" in caplog.text and "jit(_whole)" not in caplog.text


def test_the_gradient_in_a_python_number_is_driven_from_python_too():
    def clipped(c):
        return jaxsdp.solve(lambda x: (x - c) ** 2, jaxsdp.NonNegative, 1.0).x

    slopes = []
    assert "NewtonRun" in " ".join(programs(lambda: slopes.append(jax.grad(clipped)(2.0))))
    assert slopes == pytest.approx([1])


def test_progress_takes_no_callback_and_says_when_it_compiles(capsys):
    def solve():
        return correlation.solve(jnp.asarray(C[:3, :3] * 3), progress=True)

    assert not any("callback" in text for text in programs(solve).values())
    first = capsys.readouterr().err
    solution = solve()
    second = capsys.readouterr().err
    assert "compiling" in first and "compiling" not in second
    assert "newton" in second and f"step {int(solution.steps):4}  done" in second
