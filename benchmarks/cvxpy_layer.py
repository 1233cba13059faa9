"""The convex workloads as CVXPY models: jaxsdp's layer against cvxpylayers, with a gradient.

    python benchmarks/cvxpy_layer.py [--works maxcut-10 hinf-8 ...]

Each contender has its default options and a process of its own, and runs under jit if it can.
Times leave out compilation and CVXPY's canonicalisation.
"""

import argparse
import statistics
import sys

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
from measuring import best_time, compiled, isolated, report, timed
from problems.workloads import WORKLOADS

from jaxsdp.cvxpy import Layer

LAYER, BY_HAND, PEERS = "Layer", "f and g", ("DIFFCP", "MOREAU")
WORKS = [name for name in WORKLOADS if not name.startswith("glasso")]  # it needs exponential cones


def solver_of(contender, work, shape):
    """From a batch to the first symmetric unknown of each instance."""
    if contender == BY_HAND:
        return jax.vmap(lambda data: jax.tree.leaves(work.solve(data).x)[0])
    objective, constraints = work.model(cp, data := cp.Parameter(shape))
    problem = cp.Problem(cp.Minimize(objective), constraints)
    first = min((own for own in problem.variables() if own.ndim == 2), key=lambda own: own.id)
    if contender == LAYER:
        layer = Layer(problem, parameters=[data], variables=[first])
    else:
        from cvxpylayers.jax import CvxpyLayer

        layer = CvxpyLayer(problem, parameters=[data], variables=[first], solver=contender)
    return lambda batch: layer(batch)[0]


def run(contender, name):
    work, count = WORKLOADS[name]
    batch = jnp.asarray(work.batch(count))
    solve, seconds = solver_of(contender, work, batch.shape[1:]), 0.0

    def loss(batch):
        X = solve(batch)
        return jnp.sum(np.cos(np.arange(X[0].size)).reshape(1, *X.shape[1:]) * X)

    function = jax.grad(loss)
    if contender != "DIFFCP":
        seconds, function = compiled(function, batch)
    time, gradient = timed(function, batch)
    if time < 20:
        time = best_time(function, batch)[0]
    return {"ms": 1e3 * time / count, "compile s": seconds, "gradient": np.asarray(gradient)}


def contest(name):
    """A difference is the median over the batch, of a gradient from that of f and g."""
    runs = {own: isolated(run, own, name) for own in (BY_HAND, LAYER, *PEERS)}
    row, ours = {"work": name} | {f"{own}, ms": runs[own]["ms"] for own in runs}, runs[LAYER]["ms"]
    row |= {"over f and g": ours / runs[BY_HAND]["ms"], "compile s": runs[LAYER]["compile s"]}
    row |= {f"times {own}'s speed": runs[own]["ms"] / ours for own in PEERS}
    exact = runs[BY_HAND]["gradient"]
    for own in (LAYER, *PEERS):
        pairs = zip(runs[own]["gradient"], exact, strict=True)
        errors = [np.linalg.norm(a - b) / (np.linalg.norm(b) + 1e-9) for a, b in pairs]
        row[f"{own}'s difference"] = float(np.median(errors))
    print(row, file=sys.stderr, flush=True)
    return row


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--works", nargs="+", choices=WORKS, default=WORKS)
    rows = [*map(contest, parser.parse_args().works)]
    keys = "over f and g", *(f"times {own}'s speed" for own in PEERS)
    means = {key: statistics.geometric_mean(row[key] for row in rows) for key in keys}
    report("cvxpy_layer", {"Each problem": [*rows, {"work": "geometric mean", **means}]})


if __name__ == "__main__":
    main()
