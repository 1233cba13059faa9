"""How often the default solver succeeds, and whether each success is real.

    python benchmarks/robustness.py --data DIR [--sets compleib sdplib ...] [--jobs 2]

DIR holds compleib.json, compleib_hinf.json and sdplib/, as docs/benchmarks.md describes.
"""

import argparse
import collections
import contextlib
import functools
import json
import multiprocessing
import os
import sys
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from problems import classic, disguises, feedback, hinf, planted, published, random_start, units
from problems.kkt_check import kkt_error

import jaxsdp
from jaxsdp._jax.device import as_if_on

sys.path.append(str(Path(__file__).parents[1] / "examples"))
import stabilise_then_optimise  # noqa: E402

jax.config.update("jax_enable_x64", True)

KKT_TOLERANCE = 1e-6
NO_INTERIOR = ("hinf", "qap6")
DERIVATIVES = "their derivatives through x"
GROUPS = (
    "H∞ feedback, feasible start",
    "H∞ feedback, cold start",
    "H∞ feedback, other coordinates and weights",
    "LQ feedback, feasible start",
    "LQ feedback, cold start",
    "LQ feedback, stabilise and then optimise",
    "SDPLIB, core",
    "published cases, from x0 alone",
    "planted problems",
    "classic nonlinear programs",
    "random units, float64",
    "random units, float32",
    f"{DERIVATIVES}, float64",
    f"{DERIVATIVES}, float32",
    "infeasible or unbounded, in random units",
)
DISGUISED = "disguised"
FIRST_SEED = 400_000  # the solver's constants were chosen on lower ones


class Result(NamedTuple):
    group: str
    name: str
    status: str
    steps: int
    accepted: bool  # by the independent check
    false: bool = False  # the status claims what is not so
    unstable: bool = False  # the design's closed loop
    slope_error: float | None = None  # of a disguised `success`; NaN if its derivative was refused


def result(group, name, solution, check, allowed=("success",)):
    if solution is None:
        return Result(group, name, "no gain found", 0, False)
    status = solution.status_name
    accepted = status in allowed and bool(check(solution))
    return Result(
        group, name, status, int(solution.steps), accepted, status == "success" and not accepted
    )


def plants(entries, recipe):
    for name, entry in entries:
        plant = tuple(np.array(entry[key]) for key in "ABC")
        starts = {
            "feasible start": feedback.feasible_start(np.array(entry["stabilising_gain"]), plant),
            "cold start": feedback.cold_start(plant),
        }
        solutions = {
            label: jaxsdp.solve(feedback.f, feedback.g, x0, plant, throw=False)
            for label, x0 in starts.items()
        }
        if recipe:
            solutions["stabilise and then optimise"] = stabilise_then_optimise.design(plant)
        for label, solution in solutions.items():
            yield result(
                f"LQ feedback, {label}",
                name,
                solution,
                lambda s, p=plant: feedback.verified(s.x, p),
            )


def hinf_plants(entries, best):
    """Here a design counts if its true norm is within 1% of the best known, whatever its status."""
    for name, entry in entries:
        given = tuple(np.array(entry[key], float) for key in hinf.MATRICES)
        other, weight = hinf.transformed(given, np.random.default_rng(list(name.encode())))
        gain = np.array(entry["stabilising_gain"])
        for label, x0, plant, factor in (
            ("feasible start", hinf.feasible_start(gain, given), given, 1),
            ("cold start", hinf.cold_start(given), given, 1),
            ("other coordinates and weights", hinf.feasible_start(gain, other), other, weight),
        ):
            solution = jaxsdp.solve(hinf.f, hinf.g, x0, plant, throw=False)
            norm = hinf.norm(solution.x[0], plant) / factor
            good = norm <= 1.01 * best[name]["norm"] + 1e-6
            false = solution.success and norm > (1 + 1e-4) * solution.objective / factor + 1e-6
            own = name, solution.status_name, int(solution.steps)
            yield Result(f"H∞ feedback, {label}", *own, good, bool(false), norm == np.inf)


def sdplib(path, known):
    problem, name = jaxsdp.read_sdpa(path), path.name.removesuffix(".dat-s")
    solution = jaxsdp.solve(problem.f, problem.g, problem.x0, throw=False)
    if "status" in known:
        yield result("SDPLIB, core", name, solution, lambda s: True, (known["status"],))
        return

    def check(solution):
        right = abs(solution.objective - known["objective"]) <= known["rtol"] * abs(
            known["objective"]
        )
        error = kkt_error(problem.f, problem.g, solution.x, solution.dual)
        return right and (error <= KKT_TOLERANCE or not solution.success)

    allowed = ("success", "inaccurate") if name.startswith(NO_INTERIOR) else ("success",)
    yield result("SDPLIB, core", name, solution, check, allowed)


def _solved(case, solution):
    right = case.optimum is None or np.isclose(solution.objective, case.optimum, 1e-6, 1e-6)
    return right and kkt_error(case.f, case.g, solution.x, solution.dual, True) <= KKT_TOLERANCE


def published_case(name):
    case, rng = published.CASES[name](), np.random.default_rng(0)
    starts = [random_start(case, rng)[0] for _ in range(9)]
    # A standard normal start could leave the domain of the channel's logarithm.
    starts = [jax.tree.map(np.abs, x0) for x0 in starts] if "channel" in name else starts
    for index, x0 in enumerate([jax.tree.map(np.zeros_like, starts[0]), *starts]):
        solution = jaxsdp.solve(case.f, case.g, x0, throw=False)
        yield result(
            "published cases, from x0 alone",
            f"{name} {index}",
            solution,
            lambda s: _solved(case, s),
        )


def classic_case(name):
    case = classic.CASES[name]
    solution = jaxsdp.solve(case.f, case.g, case.x, throw=False)
    yield result("classic nonlinear programs", name, solution, lambda s: _solved(case, s))


def planted_shape(index):
    shape = planted.SHAPES[index]
    for seed in range(100 * index, 100 * index + 100):
        data = planted.generate(shape, seed, degenerate=seed % 2)
        solution = jaxsdp.solve(planted.f, planted.g, np.zeros(shape[0]), data, throw=False)
        yield result(
            "planted problems",
            str(seed),
            solution,
            lambda s, d=data: planted.error(d, s) <= KKT_TOLERANCE,
        )


def random_units(name, precision):
    """Here a solve counts if its value is right, whatever its status."""
    sweep = units.sweep(name, 160, precision, slopes=True, jit=True)
    for index, (status, steps, right, error) in enumerate(zip(*sweep, strict=True)):
        false = status in ("infeasible", "unbounded") or (status == "success" and not right)
        own = f"{name} {index}", status, steps
        yield Result(f"random units, {precision}", *own, right and not false, false)
        if right:
            close = error <= units.PRECISIONS[precision].slope_tolerance
            yield Result(f"{DERIVATIVES}, {precision}", *own, close)


def hopeless(name):
    group, truth = "infeasible or unbounded, in random units", name.split()[0]
    sweep = units.sweep(name, 84, "float64", jit=True)
    for index, (status, steps) in enumerate(zip(sweep.statuses, sweep.steps, strict=True)):
        false = status not in (truth, "stalled", "max_steps")
        yield Result(group, f"{name} {index}", status, steps, status == truth, false)


def disguised(name, precision, seeds, upcast):
    """Here a solve counts if it is a right `success`, `inaccurate`, `infeasible` or `unbounded`."""
    for seed, _, own in disguises.sweep(name, precision, seeds, upcast=upcast):
        group, outcome = f"{DISGUISED}: {name}, {precision}", (own.steps, own.right, own.false)
        yield Result(group, str(seed), own.status, *outcome, slope_error=own.slope_error)


def compleib(data):
    return json.loads((data / "compleib.json").read_text())


def by_shape(entries, keys):
    """In groups that share a compiled program."""
    groups = collections.defaultdict(list)
    for name, entry in entries.items():
        groups[tuple(np.shape(entry[key]) for key in keys)].append((name, entry))
    return groups.values()


def jobs(data, sets, seeds, upcast):
    if "disguises" in sets:
        names = reversed(disguises.FAMILIES)  # the slow ones first
        precisions = disguises.PRECISIONS if upcast else ["float32"]
        yield from ((disguised, name, p, seeds, upcast) for name in names for p in precisions)
    if "hinf" in sets:
        best = json.loads((data / "compleib_hinf.json").read_text())
        yield from ((hinf_plants, own, best) for own in by_shape(compleib(data), hinf.MATRICES))
    if "compleib" in sets:
        yield from ((plants, own, "recipe" in sets) for own in by_shape(compleib(data), "ABC"))
    if "sdplib" in sets:
        for name, known in json.loads((data / "sdplib" / "optima.json").read_text()).items():
            if known["set"] == "core":
                yield sdplib, data / "sdplib" / f"{name}.dat-s", known
    if "published" in sets:
        yield from ((published_case, name) for name in published.CASES)
    if "planted" in sets:
        yield from ((planted_shape, index) for index in range(len(planted.SHAPES)))
    if "classic" in sets:
        yield from ((classic_case, name) for name in classic.CASES)
    if "units" in sets:
        yield from ((random_units, name, p) for p in units.PRECISIONS for name in units.FAMILIES)
        yield from ((hopeless, name) for name in units.HOPELESS)


def run(as_gpu, job):
    function, *arguments = job
    with as_if_on("cuda") if as_gpu else contextlib.nullcontext():
        results = list(function(*arguments))
    jax.clear_caches()
    return results


def print_designs(results, names):
    """The solver's constants were chosen on every other plant, from the first."""
    print("\n| set | plants | good | of them `success` | unstable loops | median steps of all |")
    print("|---|---|---|---|---|---|")
    for group in (group for group in GROUPS if "feedback" in group):
        for half, chosen in {"tuned on": names[::2], "held out": names[1::2], "all": names}.items():
            if own := [item for item in results if item.group == group and item.name in chosen]:
                good = [item.status == "success" for item in own if item.accepted]
                unstable = sum(item.unstable for item in own) if "H∞" in group else ""
                steps = np.median([item.steps for item in own])
                print(
                    f"| {group} | {half} | {len(good)} | {sum(good)} | {unstable} | {steps:.0f} |"
                )


def print_disguises(results):
    print("\n| family | problems | right | false statuses | gradients | wrong | refused |")
    print("|---|---|---|---|---|---|---|")
    labels = [f"{name}, {p}" for name in disguises.FAMILIES for p in disguises.PRECISIONS]
    for label in (*labels, "all"):
        own = [item for item in results if label == "all" or item.group == f"{DISGUISED}: {label}"]
        if not own:
            continue
        errors = np.array([item.slope_error for item in own if item.slope_error is not None])
        print(
            f"| {label} | {len(own):,} | {np.mean([item.accepted for item in own]):.1%} "
            f"| {sum(item.false for item in own)} | {len(errors):,} "
            f"| {np.sum(errors > disguises.SLOPE_TOLERANCE)} | {np.sum(np.isnan(errors))} |"
        )


def report_failures(batch):
    for item in batch:
        wrong = (item.slope_error or 0) > disguises.SLOPE_TOLERANCE
        if wrong or item.false or not item.accepted:
            notes = ", false" * item.false + ", wrong gradient" * wrong
            print(
                f"{item.group}: {item.name}: {item.status}, {item.steps} steps{notes}", flush=True
            )


def main():
    with_data = ["hinf", "compleib", "recipe", "sdplib"]
    names = [*with_data, "published", "planted", "classic", "units", "disguises"]
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path)
    parser.add_argument("--sets", nargs="+", choices=names, default=names)
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--first-seed", type=int, default=FIRST_SEED, help="of the disguises")
    parser.add_argument("--seeds", type=int, default=1500, help="for each family and precision")
    parser.add_argument("--no-upcast", action="store_true", help="disguises in float32 throughout")
    parser.add_argument("--as-gpu", action="store_true", help="run the program that a GPU would")
    options = parser.parse_args()
    if options.data is None and set(with_data) & set(options.sets):
        parser.error(f"these sets need --data: {', '.join(with_data)}")
    seeds = range(options.first_seed, options.first_seed + options.seeds)

    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # the workers already fill the cores
    results = []
    with multiprocessing.get_context("spawn").Pool(options.jobs, maxtasksperchild=12) as pool:
        chosen = jobs(options.data, options.sets, seeds, not options.no_upcast)
        for batch in pool.imap_unordered(functools.partial(run, options.as_gpu), chosen):
            results += batch
            report_failures(batch)
    if "disguises" in options.sets:
        print_disguises([item for item in results if item.group.startswith(DISGUISED)])
        results = [item for item in results if not item.group.startswith(DISGUISED)]

    print("\n| set | solved and checked | median steps |\n|---|---|---|")
    for group in GROUPS:
        if own := [item for item in results if item.group == group]:
            steps = [item.steps for item in own if item.accepted]
            print(f"| {group} | {len(steps)} of {len(own)} | {np.median(steps):.0f} |")
    false = [item.false for item in results if not item.group.startswith(DERIVATIVES)]
    print(f"| a status that the check rejects | {sum(false)} of {len(false)} | |")
    if {"hinf", "compleib"} & set(options.sets):
        print_designs(results, list(compleib(options.data)))


if __name__ == "__main__":
    main()
