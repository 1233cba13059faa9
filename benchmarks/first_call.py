"""The wait for a first answer: each call is made in a new process, with no cache.

python benchmarks/first_call.py [--sdpa FILE] [--repeats 3] [--long]
"""

import argparse
import itertools
import operator
import os
import pty
import statistics
import subprocess
import sys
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
    return jax.grad(lambda C: function(C)[0, 1])


def _feedback():
    """The tutorial's."""
    B, M = np.array([[0.0], [1.0]]), np.array([[0.0, 1.0]])

    def stable(x, A):
        (K, P), F = x, A + B @ x[0] @ M
        return -(F.T @ P + P @ F + jnp.eye(2) + M.T @ K.T @ K @ M), P

    def design(A):
        x0 = np.zeros((1, 1)), jaxsdp.Symmetric(np.eye(2))
        return jaxsdp.solve(lambda x, _: jnp.trace(x[1]), stable, x0, A).x

    jax.config.update("jax_enable_x64", False)
    return design, np.array([[0.0, 1.0], [-1.0, 0.5]])


def _state_feedback(states=3, weight=1.0, decay=None, most_gain=None, cost=jnp.trace):
    """An H2 design, as an LMI in X, Y = KX and W."""
    rng = np.random.default_rng(0)
    A, B = rng.normal(size=(states, states)), rng.normal(size=(states, 2))

    def g(x):
        X, Y, W = x
        rate = -(A @ X + X @ A.T + B @ Y + Y.T @ B.T)
        blocks = [rate - np.eye(states), jnp.block([[W, Y], [Y.T, X]])]
        blocks += [] if decay is None else [rate - 2 * decay * X]
        return blocks + ([] if most_gain is None else [jaxsdp.NonNegative(most_gain - W.trace())])

    x0 = jaxsdp.Symmetric(np.eye(states)), np.zeros((2, states)), jaxsdp.Symmetric(np.eye(2))
    return jaxsdp.solve(lambda x: x[0].trace() + weight * cost(x[2]), g, x0).objective


def _five_edits(_):
    """Each changes the program, and not just its data."""
    edits = {}, {"decay": 0.5}, {"most_gain": 1e3}, {"states": 4}, {"cost": lambda W: (W**2).sum()}
    return [_state_feedback(**own) for own in itertools.accumulate(edits, operator.or_)]


def _further_float():
    _state_feedback(weight=1.0)
    weights = itertools.count(1.5, 0.25)
    return lambda _: _state_feedback(weight=next(weights)), None


def _same(function):
    return function


def _blocks(listed):
    """The largest ⟨1, x⟩ with 100 inequalities of 3×3 in five unknowns."""
    data = np.random.default_rng(0).normal(size=(100, 3, 3, 5))

    def g(x, F):
        return [np.eye(3) + own @ x for own in F] if listed else jaxsdp.PSD(np.eye(3) + F @ x)

    def solve(F):
        return jaxsdp.solve(lambda x, _: -jnp.sum(x), g, np.zeros(5), F).objective

    return jax.jit(solve), data + data.swapaxes(1, 2)


CALLS = {
    UNIT: _unit,
    "the README's example": lambda: _readme(_same),
    "its gradient": lambda: _readme(_gradient),
    "the H∞ norm of a 4-state plant": lambda: _norm(_same),
    "the tutorial's output feedback": _feedback,
    "five edits of a small LMI, in all": lambda: (_five_edits, None),
    "each further value of a closed-over float": _further_float,
    "the README's example under jit": lambda: _readme(jax.jit),
    "its gradient under jit": lambda: _readme(lambda function: jax.jit(_gradient(function))),
    "the H∞ norm under jit": lambda: _norm(jax.jit),
    "100 blocks under jit, as a stack": lambda: _blocks(listed=False),
    "100 blocks under jit, as a list": lambda: _blocks(listed=True),
}
REPEATED = "the README's example", "the H∞ norm of a 4-state plant"


def _loaded():
    jax.config.update("jax_enable_compilation_cache", False)
    jaxsdp.solve, jax.devices()  # noqa: B018 (both load on first use)


def measure(name):
    _loaded()
    function, data = CALLS[name]()
    own = {"first": timed(function, data)[0], "later": best_time(function, data, budget=0.2)[0]}
    if hasattr(function, "lower"):
        own["fusions"] = function.lower(data).compile().as_text().count(" fusion(")
    return own


def many_calls(name):
    _loaded()
    function, data = CALLS[name]()
    times = [timed(function, data)[0] for _ in range(1000)]
    return {"calls": f"1,000 of {name}", "s": sum(times), "last, ms": 1e3 * min(times[-20:])}


def many_shapes():
    _loaded()

    def solve(shape):
        C = np.random.default_rng(0).normal(size=(shape[0], shape[0]))
        f = lambda x: jnp.sum((x[0] - C) ** 2) + jnp.sum((x[1] - 1) ** 2)  # noqa: E731
        g = lambda x: (x[0], jaxsdp.NonNegative(x[0][0, 0] - x[1]))  # noqa: E731
        return jaxsdp.solve(f, g, (jaxsdp.Symmetric(C @ C.T), np.zeros(shape[1]))).success

    shapes = itertools.product(range(2, 12), range(1, 31))
    return {"calls": "300 different shapes", "s": timed(lambda: list(map(solve, shapes)))[0]}


def on_terminal(file):
    """The seconds that the command takes when its standard error is a terminal."""
    leader, follower = pty.openpty()
    environment = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    start, command = time.perf_counter(), [sys.executable, "-m", "jaxsdp", "solve", str(file)]
    subprocess.run(command, stdout=subprocess.DEVNULL, stderr=follower, env=environment, check=True)
    seconds = time.perf_counter() - start
    os.close(leader), os.close(follower)
    return {"first": seconds}


def one_round(file):
    times = {name: isolated(measure, name) for name in CALLS}
    return times | {f"jaxsdp solve {file.name}, with imports": on_terminal(file)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--sdpa", type=Path, default=Path(__file__).parents[1] / "examples/small.dat-s"
    )
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--long", action="store_true", help="also many calls, and many shapes")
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
        | ({"fusions": median(name, "fusions")} if "fusions" in rounds[0][name] else {})
        for name in rounds[0]
    ]
    tables = {"First calls": rows}
    if options.long:
        repeated = [isolated(many_calls, name) for name in REPEATED]
        tables["In one process"] = [*repeated, isolated(many_shapes)]
    report("first_call", tables)


if __name__ == "__main__":
    main()
