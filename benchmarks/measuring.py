"""Timing, memory and tables for the benchmarks."""

import json
import multiprocessing
import os
import platform
import statistics
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import jax

jax.config.update("jax_enable_x64", True)

RESULTS = Path("results")


def timed(function, *arguments):
    start = time.perf_counter()
    result = jax.block_until_ready(function(*arguments))
    return time.perf_counter() - start, result


def best_time(function, *arguments, budget=1.0):
    """The fastest of the calls that fit in `budget` seconds, and the result."""
    times, result = [], None
    while sum(times) < budget and len(times) < 20:
        seconds, result = timed(function, *arguments)
        times.append(seconds)
    return min(times), result


def ratio_in_turns(call, baseline, rounds=30):
    """The median ratio of the times of two calls. In turns, they share the machine's drift."""
    return statistics.median(timed(call)[0] / timed(baseline)[0] for _ in range(rounds))


def compiled(function, *arguments):
    """The seconds that tracing and compiling take, and the compiled function."""
    start = time.perf_counter()
    executable = jax.jit(function).lower(*arguments).compile()
    return time.perf_counter() - start, executable


def peak_megabytes():
    """The most resident memory that this process has held. Linux only."""
    status = Path("/proc/self/status")
    lines = status.read_text().splitlines() if status.exists() else []
    return next((int(line.split()[1]) / 1024 for line in lines if "VmHWM" in line), float("nan"))


def _with_memory(function, arguments):
    return function(*arguments) | {"peak MB": peak_megabytes()}


def isolated(function, *arguments):
    """Runs a function that returns a dict in a new process, and adds that process's peak memory."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_memory, function, arguments).result()


def table(rows):
    columns = list(dict.fromkeys(key for row in rows for key in row))

    def cell(value):
        if not isinstance(value, float):
            return str(value)
        return (
            f"{value:,.0f}"
            if 100 <= value < 1e7
            else f"{value:.1e}"
            if value < 1e-3
            else f"{value:.3g}"
        )

    lines = [
        columns,
        ["---"] * len(columns),
        *([cell(row.get(key, "")) for key in columns] for row in rows),
    ]
    return "\n".join("| " + " | ".join(line) + " |" for line in lines)


def report(name, tables):
    """Prints each table, and saves them all as results/NAME.json."""
    device = isolated(_device)["device"]
    machine = f"{platform.machine()}, {os.cpu_count()} cores, JAX {jax.__version__} on {device}"
    print(f"\n{machine}")
    for title, rows in tables.items():
        print(f"\n{title}\n\n{table(rows)}")
    RESULTS.mkdir(exist_ok=True)
    (RESULTS / f"{name}.json").write_text(json.dumps({"machine": machine, **tables}, indent=1))


def _device():
    return {"device": jax.devices()[0].device_kind}
