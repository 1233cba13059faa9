"""The published cases at their published sizes, each with its paper's own method.

    python benchmarks/papers.py

Prints a table, and draws the convergence plots in results/papers.png.
"""

import time

import jax
import matplotlib.pyplot as plt
import numpy as np
from measuring import RESULTS, report
from problems import published, random_start

import jaxsdp
from jaxsdp import AugmentedLagrangian, SemismoothNewton, StabilizedSQSDP, StratifiedGaussNewton


def runs():
    """The title, the published figure, the case, its start, the solver, and the goal for ‖F‖."""
    rng, p = np.random.default_rng(0), published
    gauss_newton = StratifiedGaussNewton(delta=0.2)
    a, c, d = p.case_a(), p.case_c(), p.case_d()
    yield (
        "A, Gauss–Newton, on the stratum",
        "quadratic",
        a,
        p.case_a_start(rng),
        gauss_newton,
        1e-10,
    )
    b = p.case_b(100, 100)
    yield "B 100+100, Gauss–Newton", "quadratic", b, p.at_distance(b, rng, 10), gauss_newton, 1e-10
    yield "C, Gauss–Newton", "quadratic", c, random_start(c, rng), gauss_newton, 1e-10
    newton = SemismoothNewton(delta=0.5)
    b, e, f = p.case_b(60, 40), p.case_e(60, 40), p.case_f()
    yield "B 60+40, Newton U₀", "2 steps", b, p.at_distance(b, rng, 10), newton, 1e-10
    yield "C, Newton U₀", "7 steps", c, p.at_distance(c, rng, 10), newton, 1e-10
    yield "D, Newton U₀", "4 steps", d, p.at_distance(d, rng, 10), newton, 1e-10
    exact = SemismoothNewton(element=1.0, delta=0.5, eta=0.0)
    yield "E 60+40, Newton U_I", "1 step", e, p.at_distance(e, rng, 1), exact, 1e-10
    between = SemismoothNewton(element=0.5, delta=0.5)
    yield "F, Newton, element ½", "nonsingular", f, p.at_distance(f, rng, 0.2), between, 1e-10
    for name in ("G channel", "G correlation", "G no interior"):
        for seed in range(5):
            case = p.CASES[name](seed)
            yield (
                f"{name}, SQSDP",
                "superlinear",
                case,
                p.loose_start(case),
                StabilizedSQSDP(scale=False),
                1e-8,
            )
    for name in ("H first", "H second"):
        case = p.CASES[name]()
        yield (
            f"{name}, ALM",
            "linear",
            case,
            p.at_distance(case, rng, 0.1),
            AugmentedLagrangian(scale=False),
            1e-8,
        )
    solver = AugmentedLagrangian(100.0, 10.0, stopping="b", fallback="gradient", scale=False)
    for size, q, figure in (
        (3, 2, "8 steps, 0.22 s"),
        (100, 200, "11 steps, 3.1 s"),
        (1000, 1500, "21 steps, 1,083 s"),
    ):
        case = p.case_i(size, float(q))
        yield f"I, n = {size}, ALM", figure, case, p.case_i_start(case, rng), solver, 1e-5


def main():
    curves, rows = {}, {}
    for title, figure, case, (x0, dual0), solver, goal in runs():
        start, tol = time.perf_counter(), goal / 10
        solution = jaxsdp.solve(
            case.f, case.g, x0, dual0=dual0, solver=solver, tol=tol, history=True, throw=False
        )
        norms = np.sqrt(2 * np.asarray(solution.history.phi))[: int(solution.steps) + 1]
        reached = np.flatnonzero(norms <= goal)
        curves.setdefault(title, []).append(norms)
        row = rows.setdefault(
            title,
            {"case": title, "published": figure, "goal": goal, "steps": "", "last three ‖F‖": ""},
        )
        row["steps"] += (
            f"{', ' if row['steps'] else ''}{reached[0] if len(reached) else solution.status_name}"
        )
        row["last three ‖F‖"] = ", ".join(f"{norm:.0e}" for norm in norms[-3:])
        row["s, compiling included"] = time.perf_counter() - start
        print(row, flush=True)
        if len(curves[title]) == 5 or not title.startswith("G"):
            jax.clear_caches()

    singular = [
        {
            "case": name,
            "published": known,
            "σ_min(U₀)": published.smallest_singular_value(case, 0.0),
        }
        for name, known, case in (
            ("B 3+3", 0.618, published.case_b()),
            ("C", 0.276, published.case_c()),
            ("D", 0.304, published.case_d()),
        )
    ]
    report("papers", {"Convergence": list(rows.values()), "Smallest singular values": singular})
    figure, grid = plt.subplots(4, 4, figsize=(13, 10), layout="constrained")
    for axes, (title, lines) in zip(grid.flat, curves.items(), strict=True):
        for norms in lines:
            axes.semilogy(np.maximum(norms, 1e-17), "o-", markersize=3)
        axes.set(title=title, xlabel="step", ylabel="‖F‖")
        axes.xaxis.get_major_locator().set_params(integer=True)
    figure.savefig(RESULTS / "papers.png", dpi=80)


if __name__ == "__main__":
    main()
