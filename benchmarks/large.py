"""Large problems, compilation included, and how time and memory grow with size.

python benchmarks/large.py [--data DIR] [--works case-i case-b ...]
"""

import argparse
import json
from pathlib import Path

import jax
import numpy as np
from measuring import best_time, compiled, isolated, report, timed
from problems import correlation, published, random_start

import jaxsdp


def _row(seconds, solution, error):
    return {
        "s": seconds,
        "status": solution.status_name,
        "steps": int(solution.steps),
        "error": float(error),
    }


def case_i(solver):
    """The error is the absolute KKT residual, recomputed in NumPy."""
    case = published.case_i(1000, 1500.0)
    x0, dual0 = published.case_i_start(case, np.random.default_rng(0))
    options = {"solver": solver, "tol": 1e-6, "dual0": dual0, "throw": False}
    seconds, solution = timed(lambda: jaxsdp.solve(case.f, case.g, x0, **options))
    X, (Z, Y) = jax.device_get((solution.x, solution.dual))
    equality, mask = (np.asarray(case.g(M)[1].value) for M in (X, np.ones_like(X)))
    values, vectors = np.linalg.eigh(X - Z)
    stationarity = jax.grad(case.f)(X) - Z - mask * (Y + Y.T) / 2
    parts = stationarity, equality, X - vectors * np.maximum(values, 0) @ vectors.T
    return _row(seconds, solution, sum(map(np.linalg.norm, parts)))


def case_b():
    case = published.case_b(100, 100)
    x0, dual0 = random_start(case, np.random.default_rng(0))
    options = {
        "solver": jaxsdp.StratifiedGaussNewton(),
        "dual0": dual0,
        "tol": 1e-10,
        "throw": False,
    }
    seconds, solution = timed(lambda: jaxsdp.solve(case.f, case.g, x0, **options))
    return _row(seconds, solution, np.abs(solution.x - case.x.value)[:100].max())


def correlation_with_gradient():
    """The error is that of the gradient along one direction, against a central difference."""
    C, weights, direction = correlation.random_matrices(3, 500)

    @jax.jit
    @lambda function: jax.value_and_grad(function, has_aux=True)
    def loss(C):
        solution = correlation.solve(C, throw=False)
        return (weights * solution.x).sum(), solution

    seconds, ((_, solution), gradient) = timed(loss, C)
    ahead, behind = (loss(C + step * direction)[0][0] for step in (1e-4, -1e-4))
    return _row(seconds, solution, abs((ahead - behind) / 2e-4 / (gradient * direction).sum() - 1))


def sdplib(path, optimum):
    problem = jaxsdp.read_sdpa(path)
    seconds, solution = timed(lambda: jaxsdp.solve(problem.f, problem.g, problem.x0, throw=False))
    return _row(seconds, solution, abs(solution.objective / optimum - 1))


def million():
    Cs = correlation.random_matrices(10**6, 5)
    x0, axes = jaxsdp.Symmetric(np.eye(5)), (None, 0)
    seconds, solution = timed(
        lambda: jaxsdp.solve_batch(
            correlation.f, correlation.g, x0, Cs, in_axes=axes, progress=True
        )
    )
    error = np.abs(solution.x[-1000:] - correlation.reference(Cs[-1000:])).max()
    status = f"{int(solution.success.sum()):,} success"
    return {
        "s": seconds,
        "status": status,
        "steps": int(solution.steps.max()),
        "error": float(error),
    }


def stragglers():
    """One in a hundred matrices is a thousand times larger, which the Newton phase cannot solve."""
    easy = correlation.random_matrices(4096, 5)
    mixed = easy * np.where(np.arange(len(easy)) % 100 == 0, 1e3, 1)[:, None, None]

    def batched(Cs):
        return jaxsdp.solve_batch(
            correlation.f, correlation.g, jaxsdp.Symmetric(Cs), Cs, in_axes=(0, 0)
        )

    rows = []
    for name, solve in (("solve_batch", batched), ("vmap", jax.vmap(correlation.solve))):
        solve = compiled(solve, easy)[1]
        (fast, _), (slow, solution) = (best_time(solve, Cs, budget=2) for Cs in (easy, mixed))
        steps = f"{np.median(solution.steps):.0f} and {np.median(solution.steps[::100]):.0f}"
        rows.append(
            {
                "by": name,
                "easy s": fast,
                "1% hard s": slow,
                "ratio": slow / fast,
                "steps, easy and hard": steps,
            }
        )
    return rows


def growth(size):
    C = correlation.random_matrices(1, size)[0]
    _, solve = compiled(correlation.solve, C)
    seconds, solution = best_time(solve, C)
    memory = solve.memory_analysis().temp_size_in_bytes / 2**20
    return {"n": size, "s": seconds, "steps": int(solution.steps), "working MB": memory}


def main():
    names = ["case-i", "case-b", "correlation", "sdplib", "million", "stragglers", "growth"]
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path, help="the folder that holds sdplib/")
    parser.add_argument("--works", nargs="+", choices=names, default=names)
    options = parser.parse_args()

    jobs = [
        ("case-i", "case I, n = 1000, AugmentedLagrangian()", case_i, jaxsdp.AugmentedLagrangian()),
        ("case-i", "case I, n = 1000, Auto()", case_i, jaxsdp.Auto()),
        ("case-b", "case B, 100+100, StratifiedGaussNewton()", case_b),
        ("correlation", "nearest correlation, n = 500, with a gradient", correlation_with_gradient),
        ("million", "a million 5×5 problems, solve_batch", million),
    ]
    if options.data:
        folder = options.data / "sdplib"
        for name, known in json.loads((folder / "optima.json").read_text()).items():
            if known["set"] == "large":
                jobs.append(("sdplib", name, sdplib, folder / f"{name}.dat-s", known["objective"]))
    tables = {"Large problems": []}
    for work, name, *job in jobs:
        if work in options.works:
            tables["Large problems"].append({"problem": name, **isolated(*job)})
            print(tables["Large problems"][-1], flush=True)
    if "stragglers" in options.works:
        tables["Hard instances in a batch of 4,096"] = stragglers()
    if "growth" in options.works:
        rows = [isolated(growth, size) for size in (50, 100, 200, 350, 500)]
        sizes = np.log([row["n"] for row in rows])
        powers = {
            key: float(np.polyfit(sizes, np.log([row[key] for row in rows]), 1)[0])
            for key in ("s", "working MB")
        }
        tables["Growth on nearest correlation"] = [*rows, {"n": "fitted power of n", **powers}]
    report("large", {title: rows for title, rows in tables.items() if rows})


if __name__ == "__main__":
    main()
