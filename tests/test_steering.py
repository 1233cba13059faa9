"""The time limit, Ctrl-C and the progress display."""

import contextlib
import itertools
import os
import signal
import socket
import sys
import threading
import types

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import workloads

import jaxsdp
from jaxsdp._driver import watch
from jaxsdp._io import display

NORM = workloads.hinf_norm(2)
PLANTS = NORM.batch(6)
TIERS = {"interpreted": contextlib.nullcontext, "compiled": jaxsdp.always_compile}


def solve(A=PLANTS[0], **options):
    return jaxsdp.solve(NORM.f, NORM.g, NORM.x0, A, solver=jaxsdp.InteriorPoint(), **options)


def solve_batch(**options):
    options |= {"chunk_size": 2, "solver": jaxsdp.InteriorPoint()}
    return jaxsdp.solve_batch(NORM.f, NORM.g, NORM.x0, PLANTS, **options)


@pytest.fixture(autouse=True)
def default_handler():
    """A process that was started in the background ignores Ctrl-C."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler


@pytest.fixture
def at_poll(monkeypatch):
    """Does something just before a loop asks for the so-manyth time whether to stop."""

    def schedule(number, action):
        counter = itertools.count()

        class Watches(dict):
            def get(self, key):
                if next(counter) == number:
                    action()
                return super().get(key)

        monkeypatch.setattr(watch, "_watches", Watches())
        monkeypatch.setattr(watch, "_BRIEF_STEPS", 1)

    return schedule


def press_ctrl_c():
    signal.raise_signal(signal.SIGINT)


@pytest.fixture
def run_out_of_time(monkeypatch):
    late = types.SimpleNamespace(monotonic=lambda: sys.float_info.max)
    return lambda: monkeypatch.setattr(watch, "time", late)


@pytest.mark.parametrize("tier", TIERS)
def test_ctrl_c_and_the_time_limit_end_with_their_step(tier, at_poll, run_out_of_time):
    jax.clear_caches()
    with TIERS[tier]():
        three = solve(max_steps=3, throw=False)
        at_poll(3, press_ctrl_c)
        with pytest.raises(KeyboardInterrupt) as caught:
            solve()
        whole = solve(time_limit=1e6)
        at_poll(3, run_out_of_time)
        timed = solve(time_limit=1e6, throw=False)
    assert whole.success and whole.steps > 4 and "out of time" in str(timed)
    for name, cut in ("interrupted", caught.value.solution), ("time_limit", timed):
        assert cut.status == getattr(jaxsdp.Status, name) and cut.steps == 3
        assert eqx.tree_equal(
            (cut.x, cut.dual, cut.residual), (three.x, three.dual, three.residual)
        )


def test_ctrl_c_is_seen_while_the_main_thread_runs_no_python():
    interrupts, seen = watch._Interrupts(), []

    def press_and_look():
        press_ctrl_c()
        seen.append(signal.SIGINT in interrupts._read())

    with interrupts.deferred():
        (thread := threading.Thread(target=press_and_look)).start()
        thread.join()
    assert seen == [True]


def test_a_second_ctrl_c_is_raised_at_once(at_poll):
    jax.clear_caches()
    at_poll(1, lambda: (press_ctrl_c(), press_ctrl_c()))
    with pytest.raises(KeyboardInterrupt) as caught:
        solve()
    assert not hasattr(caught.value, "solution") and not watch._watches


def test_a_handler_of_the_program_is_left_alone(at_poll):
    presses = []
    signal.signal(signal.SIGINT, lambda *_: presses.append(True))
    at_poll(1, press_ctrl_c)
    assert solve().success and presses == [True]
    signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.mark.skipif(os.name != "posix", reason="needs a second signal")
def test_an_event_loop_gets_the_signals_that_arrived_meanwhile(at_poll):
    reader, writer = socket.socketpair()
    writer.setblocking(False)
    before = signal.set_wakeup_fd(writer.fileno()), signal.signal(signal.SIGUSR1, lambda *_: None)
    at_poll(1, lambda: signal.raise_signal(signal.SIGUSR1))
    with reader, writer:
        assert solve().success and signal.set_wakeup_fd(before[0]) == writer.fileno()
        assert reader.recv(8) == bytes([signal.SIGUSR1])
    signal.signal(signal.SIGUSR1, before[1])


def test_a_batch_keeps_the_instances_that_it_has_solved(at_poll, run_out_of_time):
    whole = solve_batch()
    in_second_chunk = int(whole.steps[:2].max()) + 4
    at_poll(in_second_chunk, press_ctrl_c)
    with pytest.raises(KeyboardInterrupt) as caught:
        solve_batch()
    at_poll(in_second_chunk, run_out_of_time)
    timed = solve_batch(time_limit=1e6)
    for name, found in ("interrupted", caught.value.solution), ("time_limit", timed):
        assert list(found.status_name) == 2 * ["success"] + 4 * [name]
        np.testing.assert_array_equal(found.objective[:2], whole.objective[:2])
        assert np.isfinite(found.objective[2:4]).all() and (found.steps[2:4] <= 3).all()
        assert np.isnan(jax.tree.leaves(found.x)[0][4:]).all() and not found.feasible[4:].any()
    resumed = solve_batch(warm_start=timed)
    assert resumed.success.all()
    np.testing.assert_allclose(resumed.objective, whole.objective, rtol=1e-7)


@pytest.mark.parametrize(
    "solver", [jaxsdp.Auto(), jaxsdp.AugmentedLagrangian(), jaxsdp.StratifiedGaussNewton()]
)
def test_with_no_time_the_start_is_judged(solver):
    f, g = lambda x: jnp.sum((x - 2) ** 4), lambda x: jaxsdp.NonNegative(9 - x**2)
    with pytest.raises(eqx.EquinoxRuntimeError, match="Raise time_limit") as caught:
        jaxsdp.solve(f, g, np.ones(2), solver=solver, time_limit=0)
    found = caught.value.solution
    assert found.status_name == "time_limit" and found.steps == 0 and found.objective == 2


def test_under_grad_alone_the_limit_holds_and_a_cut_solve_has_no_slope():
    slope = jax.grad(lambda A: solve(A, time_limit=0, throw=False).objective)(PLANTS[0])
    assert not slope.any()


@pytest.mark.parametrize(
    "call",
    [
        lambda: jax.jit(lambda A: solve(A, time_limit=1))(PLANTS[0]),
        lambda: jax.jit(lambda: solve(time_limit=1))(),
        lambda: jax.vmap(lambda A: solve(A, time_limit=1))(PLANTS),
        lambda: jax.jit(lambda: solve_batch(time_limit=1))(),
    ],
)
def test_a_time_limit_under_a_trace_points_to_max_steps(call):
    with pytest.raises(ValueError, match="max_steps"):
        call()


@pytest.mark.parametrize("limit", [-1, np.nan, "1 s", True, [1, 2]])
def test_a_bad_time_limit_is_refused(limit):
    with pytest.raises(ValueError, match="number of seconds"):
        solve(time_limit=limit)


def test_progress_opens_with_the_sizes_and_is_sparing_in_a_log(capsys, monkeypatch):
    monkeypatch.setattr(display, "time", types.SimpleNamespace(monotonic=lambda: 0.0))
    solution = solve(progress=True)
    opening, first, last = capsys.readouterr().err.splitlines()
    assert opening == "unknowns 4, constraints 13, blocks up to 4×4: InteriorPoint"
    assert first.split()[:3] == ["0", "interior", "point"]
    steps, done, _, objective, _, violation, _, residual = last.split()
    assert (int(steps), done) == (solution.steps, "done")
    assert float(objective) == pytest.approx(float(solution.objective), 1e-6)
    assert float(violation) <= float(residual) <= 1e-8
