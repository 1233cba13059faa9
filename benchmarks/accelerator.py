"""The convex workloads in batches on JAX's default device, and the program that a GPU would run.

    python benchmarks/accelerator.py [--works maxcut-10 ...] [--times 64] [--tables speed counts]

On a machine with a GPU this is the whole table. The counts and the buffers need none.
"""

import argparse
import functools

import jax
import jax.numpy as jnp
import numpy as np
from convex import with_gradient
from cuda_module import interior_point_step, lowered
from measuring import best_time, compiled, isolated, report
from problems import correlation
from problems.workloads import WORKLOADS

from jaxsdp._jax.device import as_if_on

PRECISIONS = {"float64": (True, True), "float32": (False, True), "upcast=False": (False, False)}
COUNTED = "weighted-10", "maxcut-10", "hinf-8", "h2-6"


def speed(name, times):
    """The errors are those of the values, against float64."""
    (work, count), row, exact = WORKLOADS[name], {"work": name}, None
    batch = work.batch(count * times)
    for label, (x64, upcast) in PRECISIONS.items():
        with jax.enable_x64(x64):
            data, solve = jnp.asarray(batch), functools.partial(work.solve, upcast=upcast)
            seconds, found = best_time(compiled(jax.vmap(solve), data)[1], data)
        found = jax.device_get(found)
        exact = found.objective if exact is None else exact
        errors = np.abs(found.objective - exact) / (1 + np.abs(exact))
        row |= {f"{label}, ms": 1e3 * seconds / len(batch)}
        row |= {f"{label}, success": f"{np.mean(found.success):.1%}"}
    return row | {"its error": float(np.max(errors, initial=0, where=found.success))}


def counts(name):
    work, count = WORKLOADS[name]
    with jax.enable_x64(False):
        batch, solve = jnp.asarray(work.batch(count)), functools.partial(work.solve, upcast=False)
        step = interior_point_step(lowered(jax.vmap(solve), batch))
        text = lowered(jax.vmap(functools.partial(with_gradient, solve)), batch).as_text()
    return {"work": name, **step, "float64 with upcast=False": text.count("f64")}


def buffers(upcast):
    """Of the gradient of 1,024 float32 projections of 30×30, as XLA assigns them for a CPU."""

    def loss(Cs):
        solve = functools.partial(correlation.solve, throw=False, upcast=upcast)
        return jax.vmap(solve)(Cs).x[:, 0, 1].sum()

    with jax.enable_x64(False), as_if_on("cuda"):
        program = compiled(jax.grad(loss), jax.ShapeDtypeStruct((1024, 30, 30), np.float32))[1]
    return {"upcast": upcast, "GB": program.memory_analysis().temp_size_in_bytes / 1e9}


def main():
    names = ["speed", "counts", "buffers"]
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--works", nargs="+", choices=WORKLOADS, default=list(WORKLOADS))
    parser.add_argument("--times", type=int, default=64, help="the batches over those of convex.py")
    parser.add_argument("--tables", nargs="+", choices=names, default=names)
    options = parser.parse_args()
    jobs = {
        "speed": [(speed, name, options.times) for name in options.works],
        "counts": [(counts, name) for name in COUNTED],
        "buffers": [(buffers, upcast) for upcast in (True, False)],
    }
    report("accelerator", {own: [isolated(*job) for job in jobs[own]] for own in options.tables})


if __name__ == "__main__":
    main()
