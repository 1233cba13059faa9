"""Everyday convex problems: jaxsdp against Moreau, Clarabel and SCS, in one run, in float64.

    python benchmarks/convex.py [--works maxcut-10 hinf-8 ...]

jaxsdp runs with default options: under jit(vmap(...)), which uses one core, and as `solve_batch`,
which uses all. Each contender has a process of its own. The tables go to the terminal and to
results/convex.json, and the ratios to results/convex.png.
"""

import argparse
import functools
import statistics
import sys

import jax
import jax.numpy as jnp
import numpy as np
from measuring import RESULTS, best_time, compiled, isolated, ratio_in_turns, report, timed
from peers import standard_form
from problems import instance
from problems.kkt_check import kkt_error
from problems.workloads import WORKLOADS

import jaxsdp

PEERS = {
    "Moreau": functools.partial(standard_form.moreau, direct=False),
    "Moreau, direct cones": functools.partial(standard_form.moreau, direct=True),
    "Clarabel": standard_form.clarabel,
    "SCS": standard_form.scs,
}
WAYS = "jit(vmap)", "solve_batch"
RIGHT = 1e-4  # a peer with a larger relative error in a value is left out of the ratio
CHECKED = 16  # instances of a batch whose KKT conditions are tested in NumPy
CHANGE = 0.01  # of the data, for a warm start


def milliseconds(function, *arguments):
    """The best time of a call, and its result. A slow call is not repeated."""
    seconds, result = timed(function, *arguments)
    if seconds < 10:
        seconds = min(seconds, best_time(function, *arguments)[0])
    return 1e3 * seconds, result


def largest_kkt_error(work, batch, solutions):
    def error(index):
        f, g = (lambda x, own=own: own(x, batch[index]) for own in (work.f, work.g))
        return kkt_error(f, g, *instance((solutions.x, solutions.dual), index), symmetric=True)

    return max(map(error, range(min(len(batch), CHECKED))))


def with_gradient(solve, data):
    def loss(data):
        X = jax.tree.leaves(solve(data).x)[0]
        return jnp.sum(np.cos(np.arange(X.size)).reshape(X.shape) * X)

    return jax.value_and_grad(loss)(data)


def warm_starts(work, batch, solutions, cold):
    """From the solutions of slightly different problems, and from those of the same ones."""
    changed = batch * (1 + CHANGE * np.random.default_rng(0).normal(size=batch.shape))
    if np.array_equal(batch, batch.mT):
        changed = (changed + changed.mT) / 2
    warm = compiled(jax.vmap(work.solve), batch, solutions)[1]
    after, again = warm(changed, solutions), warm(batch, solutions)
    return {
        "warm over cold": ratio_in_turns(lambda: warm(changed, solutions), lambda: cold(changed)),
        "warm, successes": int(after.success.sum()),
        "again, successes": int(again.success.sum()),
        "again, most steps": int(again.steps.max()),
    }


def ours(name):
    work, count = WORKLOADS[name]
    batch = jnp.asarray(work.batch(count))
    seconds, cold = compiled(jax.vmap(work.solve), batch)
    ms, solutions = milliseconds(cold, batch)
    gradient = compiled(jax.vmap(functools.partial(with_gradient, work.solve)), batch)[1]
    with jaxsdp.always_compile():
        work.solve_batch(batch)
        in_threads, again = milliseconds(work.solve_batch, batch)
    np.testing.assert_allclose(again.objective, solutions.objective, rtol=1e-6, atol=1e-8)
    return {
        "ms": dict(zip(WAYS, (ms / count, in_threads / count), strict=True)),
        "compile s": seconds,
        "successes": f"{solutions.success.sum()} of {count}",
        "most steps": int(solutions.steps.max()),
        "KKT error": largest_kkt_error(work, batch, solutions),
        "with gradient over without": ratio_in_turns(lambda: gradient(batch), lambda: cold(batch)),
        **warm_starts(work, batch, solutions, cold),
        "values": np.asarray(solutions.objective),
    }


def theirs(peer, name, values):
    import cvxpy

    work, count = WORKLOADS[name]
    models = (work.model(cvxpy, data) for data in work.batch(count))
    solve = PEERS[peer]([cvxpy.Problem(cvxpy.Minimize(f), g) for f, g in models])
    ms, found = milliseconds(solve)
    return {"ms": ms / count, "error": float(np.max(np.abs(found - values) / (1 + np.abs(values))))}


def contest(name):
    """A row of the comparison, and one of jaxsdp's own figures."""
    own = isolated(ours, name)
    values, ms = own.pop("values"), own.pop("ms")
    peers = {peer: isolated(theirs, peer, name, values) for peer in PEERS}
    right = [row for row in peers.values() if row["error"] <= RIGHT]
    fastest = min(right, key=lambda row: row["ms"])
    times = {peer: row["ms"] if row in right else "wrong" for peer, row in peers.items()}
    ratios = {f"times faster, {way}": fastest["ms"] / ms[way] for way in WAYS}
    print(name, ratios, file=sys.stderr)
    row = {"work": name, **ms, **times, **ratios, "fastest peer's error": fastest["error"]}
    return row, {"work": name, **own}


def plot(rows):
    import matplotlib.pyplot as plt

    ratios = np.array([[row[f"times faster, {way}"] for row in rows] for way in WAYS])
    figure, axes = plt.subplots(figsize=(7, 1 + 0.36 * len(rows)), layout="constrained")
    for way, own, shift in zip(WAYS, ratios, (-0.2, 0.2), strict=True):
        bars = axes.barh(np.arange(len(rows)) + shift, own - 1, 0.4, left=1, label=way)
        axes.bar_label(bars, [f"{ratio:.2g}" for ratio in own], padding=3, fontsize=8)
    axes.set_yticks(range(len(rows)), [row["work"] for row in rows])
    axes.legend(loc="lower right")
    axes.axvline(1, color="black", linewidth=0.8)
    axes.set(xscale="log", xlabel="speed of jaxsdp over that of the fastest peer")
    axes.set_xlim(ratios.min(initial=1) / 2, ratios.max(initial=1) * 2)
    axes.invert_yaxis()
    figure.savefig(RESULTS / "convex.png", dpi=110)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--works", nargs="+", choices=WORKLOADS, default=list(WORKLOADS))
    rows, own = zip(*map(contest, parser.parse_args().works), strict=True)
    keys = (f"times faster, {way}" for way in WAYS)
    means = {key: statistics.geometric_mean(row[key] for row in rows) for key in keys}
    rows = [*rows, {"work": "geometric mean", **means}]
    report("convex", {"Milliseconds for each problem": rows, "jaxsdp": own})
    plot(rows)


if __name__ == "__main__":
    main()
