"""Problems of real size with default options, beside Clarabel or CSDP where those can solve them.

    python benchmarks/real_size.py [--works steering-100 truss-1000 ...] [--no-gradients]

Times leave out compilation, and the peers' modelling. Each contender has a process of its own.
"""

import argparse
import functools
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from measuring import best_time, compiled, isolated, report
from peers import affine, csdp
from problems.kkt_check import kkt_error
from problems.real_size import WORKS

import jaxsdp

PEERS = {
    "steering-100": "Clarabel",
    "steering-1000": "Clarabel",
    "truss-1000": "CSDP",
    "material-200": "CSDP",
    "chain-100": "CSDP",
}
STEP = 1e-3  # of a central difference


def ours(name):
    """The error is that of the value, or if that is not known, of the KKT conditions."""
    build, optimum, _ = WORKS[name]
    f, g, x0 = build()
    seconds, solve = compiled(functools.partial(jaxsdp.solve, f, g, throw=False), x0)
    time, found = best_time(solve, x0)
    error = abs(found.objective / optimum - 1) if optimum else kkt_error(f, g, found.x, found.dual)
    row = {"s": time, "compile s": seconds, "status": found.status_name, "steps": int(found.steps)}
    return row | {"error": float(error)}


def with_gradient(name):
    """Of a function of x, or else of the objective, in a factor on some data."""
    (f, g, x0), probe = WORKS[name].build(), WORKS[name].probe

    def loss(factor):
        solution = jaxsdp.solve(f, g, x0, factor, throw=False)
        return probe(solution.x) if probe else solution.objective

    value, both = (compiled(own, 1.0)[1] for own in (loss, jax.value_and_grad(loss)))
    times, values = zip(*(best_time(value, 1 + own) for own in (STEP, -STEP)), strict=True)
    alone, difference = np.mean(times), np.subtract(*values) / (2 * STEP)
    together, (_, slope) = best_time(both, 1.0)
    return {"over the solve": together / alone, "error": float(abs(slope / difference - 1))}


def in_even_units(f, g, x0):
    """In SI units, CSDP gives up 1% from the truss's optimum."""

    def even(x):
        vibration, bounds = g(1e-2 * x)
        return 1e-9 * vibration, jaxsdp.NonNegative(1e2 * bounds.value)

    return lambda x: f(1e-2 * x), even, x0


def theirs(name):
    f, g, x0 = WORKS[name].build()
    form = affine.form_of(*(in_even_units(f, g, x0) if name == "truss-1000" else (f, g, x0)))
    if PEERS[name] == "Clarabel":
        seconds, value = best_time(affine.clarabel(form))
    else:
        with tempfile.TemporaryDirectory() as folder:
            affine.write_sdpa(form, path := Path(folder) / "problem.dat-s")
            seconds, value = best_time(csdp.objective, path)
        value += form.offset
    return {"s": seconds, "error": abs(value / WORKS[name].optimum - 1)}


def cholesky_seconds():
    """The speed of the machine: the time to factor a 3000×3000 matrix."""
    factor = jax.jit(functools.partial(jnp.linalg.cholesky, symmetrize_input=False))
    factor(matrix := jnp.asarray(np.eye(3000) + 1))
    return {"s": best_time(factor, matrix)[0]}


def contest(name):
    row = {"work": name, **isolated(ours, name)}
    if name in PEERS:
        peer = isolated(theirs, name)
        row |= {"peer": PEERS[name], "its s": peer["s"], "its error": peer["error"]}
        row |= {"over the peer": row["s"] / peer["s"]}
    print(row, flush=True)
    return row


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--works", nargs="+", choices=WORKS, default=list(WORKS))
    parser.add_argument("--no-gradients", action="store_true")
    options = parser.parse_args()
    tables = {"Cholesky": [isolated(cholesky_seconds)], "Solves": [*map(contest, options.works)]}
    if not options.no_gradients:
        tables["With a gradient"] = [
            {"work": own, **isolated(with_gradient, own)} for own in options.works
        ]
    report("real_size", tables)


if __name__ == "__main__":
    main()
