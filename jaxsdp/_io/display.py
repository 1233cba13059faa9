"""Live progress on standard error. From inside a solve, it takes a callback."""

import functools
import math
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap
from jaxtyping import Array
from tqdm import tqdm

from .._jax.traces import is_traced
from .._solution import Phase

_WIDTH = 79
_ON_TERMINAL, _IN_A_LOG = 0.1, 5.0  # seconds between two lines


class _Line:
    """On a terminal it is redrawn in place. Anywhere else, each is a line of its own."""

    def __init__(self) -> None:
        self._drawn = -math.inf

    def write(self, text: str, urgent: bool = False, stays: bool = False) -> None:
        on_terminal, now = sys.stderr.isatty(), time.monotonic()
        pause = (0 if urgent else _ON_TERMINAL) if on_terminal else _IN_A_LOG
        if stays or now - self._drawn >= pause:
            text = f"\r{text:<{_WIDTH}}" + "\n" * stays if on_terminal else f"{text}\n"
            print(text, end="", file=sys.stderr, flush=True)
            self._drawn = -math.inf if stays else now


_line = _Line()


@custom_vmap
def _worst(values: Array) -> Array:
    """The identity, and under `vmap` the maximum over the batch: one line serves all of it."""
    return values


@_worst.def_vmap
def _worst_of_batch(size: int, batched: list[bool], values: Array) -> tuple[Array, bool]:
    return _worst(jnp.nanmax(values, axis=0)), False


def show_opening(text: str, traced: bool) -> None:
    write = functools.partial(_line.write, text, stays=True)
    jax.debug.callback(write) if traced else write()


def show_compiling() -> None:
    _line.write("compiling", urgent=True)


def _step_line(values: Array | np.ndarray) -> None:
    steps, phase, objective, violation, residual = np.asarray(values).tolist()
    name = "done" if phase < 0 else Phase(int(phase)).name.replace("_", " ")
    measures = f"objective {objective:< 13.7g} violation {violation:.0e}  residual {residual:.0e}"
    _line.write(f"{steps:4.0f} {name[:14]:<14} {measures}", stays=phase < 0)


def show_step(steps: Array, phase: Array | int, *measures: Array) -> None:
    """With the objective, the violation and the residual. A negative phase ends the line."""
    values = steps, phase, *measures
    if is_traced(values):
        line = jnp.stack([jnp.asarray(value, measures[0].dtype) for value in values])
        jax.debug.callback(_step_line, _worst(line))
    else:
        _step_line(np.array(values, float))


def _draw_bar(solved: Array, total: Array, last: Array) -> None:
    layout = "{l_bar}{bar}| {n_fmt}/{total_fmt} solved"
    bar = tqdm.format_meter(int(solved), int(total), 0, _WIDTH, bar_format=layout)
    _line.write(bar, stays=bool(last))


def show_count(solved: Array, total: Array, last: Array) -> None:
    """Redraws the bar of a batch."""
    jax.debug.callback(_draw_bar, solved, total, last)
