"""Gradients and nonconvex problems against peers, in float64.

    python benchmarks/speed.py [--works correlation feedback ...]

Each contender runs in a process of its own, one after the other, on JAX's default device. The
tables go to the terminal and to results/speed.json.
"""

import argparse
import importlib.util
import sys

import jax
import jax.numpy as jnp
import numpy as np
from measuring import best_time, compiled, isolated, report, timed
from peers import conic, ipopt
from problems import correlation, feedback, instance

import jaxsdp

CORRELATIONS = (5, 1024), (20, 32)  # the size and the count


def measure(function, batch, jit=True):
    """Milliseconds for each problem, the compile time, and the result."""
    seconds, function = compiled(function, batch) if jit else (float("nan"), function)
    if jit:
        timed(function, batch)
    best, result = best_time(function, batch)
    count = len(jax.tree.leaves(batch)[0])
    return {"ms": 1e3 * best / count, "compile s": seconds if jit else ""}, result


def correlation_run(contender, size, count):
    Cs, jit = jnp.asarray(correlation.random_matrices(count, size)), contender != "cvxpylayers"
    solve = {
        "jaxsdp": lambda: jax.vmap(lambda C: correlation.solve(C).x),
        "Moreau": lambda: conic.moreau_correlation(size, direct=False),
        "Moreau, direct cone": lambda: conic.moreau_correlation(size, direct=True),
        "cvxpylayers": lambda: conic.cvxpylayers_correlation(size),
    }[contender]()
    row, X = measure(solve, Cs, jit)
    weights = correlation.random_matrices(count, size, seed=1)
    with_gradient, _ = measure(jax.value_and_grad(lambda Cs: jnp.sum(weights * solve(Cs))), Cs, jit)
    row |= {"with gradient, ms": with_gradient["ms"]}
    return row | {"error": float(np.abs(X - correlation.reference(np.asarray(Cs))).max())}


def feedback_run(contender, count=256):
    plants, K = feedback.perturbed_plants(count)
    Ps = np.array([2 * feedback.lyapunov(K, instance(plants, i)) for i in range(count)])

    def ours(data):
        x0 = data[0], jaxsdp.Symmetric(data[1])
        return jaxsdp.solve(feedback.f, feedback.g, x0, data[2:], throw=False).x

    solve = jax.vmap(ours) if contender == "jaxsdp" else ipopt.output_feedback(4, *K.shape)
    batch = tuple(map(jnp.asarray, (np.broadcast_to(K, (count, *K.shape)), Ps, *plants)))
    row, x = measure(solve, batch, jit=contender == "jaxsdp")
    verified = sum(feedback.verified(instance(x, i), instance(plants, i)) for i in range(count))
    return row | {
        "verified": f"{verified} of {count}",
        "per second": 1e3 * verified / count / row["ms"],
    }


def installed(contenders):
    modules = {"Moreau": "moreau", "cvxpylayers": "cvxpylayers", "IPOPT": "casadi"}
    missing = [
        c
        for c in contenders
        if not importlib.util.find_spec(modules.get(c.split(",")[0], "jaxsdp"))
    ]
    if missing:
        print(f"Skipping {', '.join(missing)}: install the bench extra.", file=sys.stderr)
    return [contender for contender in contenders if contender not in missing]


def contest(work, run, contenders, *arguments):
    """jaxsdp's row gets its speed over that of the fastest peer."""
    rows = [
        {"work": work, "solver": own, **isolated(run, own, *arguments)}
        for own in installed(contenders)
    ]
    ours, *peers = rows
    for key, name in ("ms", "times faster"), ("with gradient, ms", "with gradient"):
        if peers and key in ours:
            ours[name] = min(peer[key] for peer in peers) / ours[key]
    print(ours, file=sys.stderr, flush=True)
    return rows


def main():
    names = ["correlation", "feedback"]
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--works", nargs="+", choices=names, default=names)
    works, tables = parser.parse_args().works, {}
    if "correlation" in works:
        contenders = ["jaxsdp", "Moreau", "Moreau, direct cone", "cvxpylayers"]
        tables["Nearest correlation"] = [
            row
            for size, count in CORRELATIONS
            for row in contest(f"{size} × {count}", correlation_run, contenders, size, count)
        ]
    if "feedback" in works:
        tables["LQ output feedback"] = contest("4 × 256", feedback_run, ["jaxsdp", "IPOPT"])
    report("speed", tables)


if __name__ == "__main__":
    main()
