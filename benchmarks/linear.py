"""Single linear problems, up to large ones: jaxsdp against CSDP, in float64.

    python benchmarks/linear.py [--data DIR] [--works maxcut unattained theta1 ...]

jaxsdp's time leaves out compilation, and CSDP's includes starting it and reading the file. The
tables go to the terminal and to results/linear.json.
"""

import argparse
import json
import shutil
import sys
import tempfile
from pathlib import Path

import jax
import jax.flatten_util
import numpy as np
from measuring import best_time, compiled, isolated, report
from peers import csdp
from problems import unattained, workloads

import jaxsdp

MAX_CUT_SIZE, UNATTAINED_SIZE = 500, 100


def contest(solve, data, path, optimum=None, sign=1):
    """Errors are relative to the `optimum`, or else to CSDP's value times the `sign`."""
    seconds, solve = compiled(solve, data)
    ours, solution = best_time(solve, data, budget=0.5)
    theirs, value = best_time(csdp.objective, path, budget=0.5)
    return {
        "jaxsdp ms": 1e3 * ours,
        "CSDP ms": 1e3 * theirs,
        "over CSDP": ours / theirs,
        "compile s": seconds,
        "status": solution.status_name,
        "steps": int(solution.steps),
        "error": abs(float(solution.objective) / (optimum or sign * value) - 1),
        "CSDP's error": abs(sign * value / optimum - 1) if optimum else "",
    }


def max_cut(folder):
    """With a `Symmetric` X, whose entries are the unknowns. CSDP maximises."""
    n, work, path = MAX_CUT_SIZE, workloads.max_cut(MAX_CUT_SIZE), folder / "maxcut.dat-s"
    C = work.batch(1)[0]
    entries = [(0, i, j, -value) for (i, j), value in np.ndenumerate(C)]
    csdp.write(path, np.ones(n), n, entries + [(i + 1, i, i, 1) for i in range(n)])
    return contest(work.solve, C, path, sign=-1)


def without_minimum(folder):
    n, path = UNATTAINED_SIZE, folder / "unattained.dat-s"
    zero, unravel = jax.flatten_util.ravel_pytree(unattained.start(n))
    slopes = jax.jacfwd(lambda x: unattained.g(unravel(x)))(zero)
    matrices = np.concatenate([-unattained.g(unravel(zero))[None], np.moveaxis(slopes, -1, 0)])
    entries = zip(*np.nonzero(matrices), matrices[matrices != 0], strict=True)
    csdp.write(path, jax.grad(lambda x: unattained.f(unravel(x)))(zero), 2 * n + 1, entries)

    def solve(x0):
        return jaxsdp.solve(unattained.f, unattained.g, x0, throw=False)

    return contest(solve, unattained.start(n), path, n)


def sdplib(path, known):
    problem = jaxsdp.read_sdpa(path)

    def solve(x0):
        return jaxsdp.solve(problem.f, problem.g, x0, throw=False)

    row = contest(solve, problem.x0, path, known.get("objective"))
    if "status" in known:
        return row | {"error": "", "right": row["status"] == known["status"]}
    return row | {"right": row["error"] <= known["rtol"]}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path, help="the folder that holds sdplib/")
    parser.add_argument("--works", nargs="+", help="maxcut, unattained, or names of SDPLIB files")
    options = parser.parse_args()
    if not shutil.which("csdp"):
        return print(f"Skipping: this needs the csdp program ({csdp.PACKAGES}).", file=sys.stderr)
    if not csdp.has_openblas():
        print(f"Warning: CSDP is at its best on OpenBLAS ({csdp.PACKAGES}).", file=sys.stderr)

    def rows(jobs):
        wanted = (job for job in jobs if not options.works or job[0] in options.works)
        return [{"problem": name, **isolated(*job)} for name, *job in wanted]

    with tempfile.TemporaryDirectory() as folder:
        own = ("maxcut", max_cut, Path(folder)), ("unattained", without_minimum, Path(folder))
        tables = {"As users write them": rows(own)}
    if options.data:
        known = json.loads((options.data / "sdplib" / "optima.json").read_text())
        paths = {name: options.data / "sdplib" / f"{name}.dat-s" for name in known}
        if files := rows((name, sdplib, paths[name], known[name]) for name in known):
            mean = float(np.exp(np.mean([np.log(row["over CSDP"]) for row in files])))
            tables["SDPLIB"] = [*files, {"problem": "geometric mean", "over CSDP": mean}]
    report("linear", {title: rows for title, rows in tables.items() if rows})


if __name__ == "__main__":
    main()
