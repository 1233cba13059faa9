"""The wait for a first answer: each call is made in a new process, with no cache.

python benchmarks/first_call.py [--sdpa FILE] [--repeats 3]
"""

import argparse
import os
import pty
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from measuring import best_time, isolated, report, timed
from peers import lean
from problems import workloads

import jaxsdp

UNIT = "a bare interior-point method, on max-cut 10"


def _unit():
    rows = np.eye(10)[:, None] * np.eye(10)[:, :, None]
    solve = jax.jit(jax.vmap(lambda C: lean.solve(np.ones(10), C, jnp.asarray(rows))))
    return solve, workloads.max_cut(10).batch(1)


def _nearest(C):
    def f(X, C):
        return 0.5 * jnp.sum((X - C) ** 2)

    def g(X, C):
        return X, jaxsdp.Zero(jnp.diag(X) - 1)

    return jaxsdp.solve(f, g, jaxsdp.Symmetric(C), args=C).x


def _readme(transform):
    jax.config.update("jax_enable_x64", False)
    return transform(_nearest), jnp.array([[1.0, 0.9, -0.7], [0.9, 1.0, 0.8], [-0.7, 0.8, 1.0]])


def _norm(transform):
    own = workloads.hinf_norm(4)
    return transform(lambda A: jaxsdp.solve(own.f, own.g, own.x0, A).objective), own.batch(1)[0]


def _gradient(function):
    return jax.jit(jax.grad(lambda C: function(C)[0, 1]))


CALLS = {
    UNIT: _unit,
    "the README's example": lambda: _readme(lambda function: function),
    "the same under jit": lambda: _readme(jax.jit),
    "its gradient under jit": lambda: _readme(_gradient),
    "the H∞ norm of a 4-state plant": lambda: _norm(lambda function: function),
    "that under jit": lambda: _norm(jax.jit),
}


def measure(name):
    jax.config.update("jax_enable_compilation_cache", False)
    jaxsdp.solve, jax.devices()  # noqa: B018 (both load on first use)
    function, data = CALLS[name]()
    return {"first": timed(function, data)[0], "later": best_time(function, data, budget=0.2)[0]}


def on_terminal(file, cache):
    """The seconds that the command takes when its standard error is a terminal."""
    leader, follower = pty.openpty()
    environment = os.environ | {"XDG_CACHE_HOME": cache}
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    start, command = time.perf_counter(), [sys.executable, "-m", "jaxsdp", "solve", str(file)]
    subprocess.run(command, stdout=subprocess.DEVNULL, stderr=follower, env=environment, check=True)
    seconds = time.perf_counter() - start
    os.close(leader), os.close(follower)
    return {"first": seconds}


def one_round(file):
    times = {name: isolated(measure, name) for name in CALLS}
    with tempfile.TemporaryDirectory() as cache:
        for run in ("first", "second"):
            times[f"jaxsdp solve {file.name}, {run} run, with imports"] = on_terminal(file, cache)
    return times


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--sdpa", type=Path, default=Path(__file__).parents[1] / "examples/small.dat-s"
    )
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    rounds = [one_round(options.sdpa) for _ in range(options.repeats)]

    def median(name, key):
        return statistics.median(times[name][key] for times in rounds)

    rows = [
        {
            "call": name,
            "s": median(name, "first"),
            "units": median(name, "first") / median(UNIT, "first"),
        }
        | ({"later calls, ms": 1e3 * median(name, "later")} if name in CALLS else {})
        for name in rounds[0]
    ]
    report("first_call", {"First calls": rows})


if __name__ == "__main__":
    main()
