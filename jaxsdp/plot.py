"""Pictures of a solve that was run with `history=True`. They need Matplotlib."""

from typing import Any

import jax
import numpy as np

from ._solution import History, Phase, Solution

__all__ = ["history", "inertia", "residual"]


def _pyplot() -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("Plots need Matplotlib. Run: pip install matplotlib") from error
    return pyplot


def _rows(solution: Solution) -> History:
    if solution.history is None:
        raise ValueError("This solution has no history. Solve with history=True.")
    if np.ndim(solution.steps):
        raise ValueError("This is a batch. Pick one solve: jax.tree.map(lambda a: a[i], sol).")
    return jax.tree.map(lambda rows: np.asarray(rows)[: int(solution.steps) + 1], solution.history)


def _label(axes: Any, quantity: str) -> Any:
    axes.set(xlabel="step", ylabel=quantity)
    axes.xaxis.get_major_locator().set_params(integer=True)
    axes.grid(alpha=0.3)
    axes.legend()
    return axes


def residual(solution: Solution, ax: Any = None) -> Any:
    """The residual at each step, coloured by phase. Returns the axes."""
    rows = _rows(solution)
    axes = ax or _pyplot().subplots(layout="constrained")[1]
    values = np.maximum(rows.residual, np.finfo(rows.residual.dtype).eps / 10)
    axes.semilogy(values, color="0.7", linewidth=1)
    for phase in Phase:
        if len(steps := np.flatnonzero(rows.phase == phase)):
            name = phase.name.replace("_", " ")
            axes.plot(steps, values[steps], "o", markersize=4, color=f"C{int(phase)}", label=name)
    return _label(axes, "relative KKT residual")


def inertia(solution: Solution, ax: Any = None) -> Any:
    """|α|, |β| and |γ| at each step, summed over the blocks. Returns the axes."""
    rows = _rows(solution)
    axes = ax or _pyplot().subplots(layout="constrained")[1]
    total = np.zeros((len(rows.phase), 3), int)
    for counts in jax.tree.leaves(rows.inertia):
        total += counts.reshape(len(total), -1, 3).sum(axis=1)
    names = "|α| inactive", "|β| degenerate", "|γ| active"
    for counts, name, style in zip(total.T, names, ("-", "--", ":"), strict=True):
        axes.plot(counts, style, drawstyle="steps-mid", linewidth=2, label=name)
    axes.yaxis.get_major_locator().set_params(integer=True)
    return _label(axes, "eigenvalues of g − Z")


def history(solution: Solution) -> Any:
    """Both pictures, side by side. Returns the figure."""
    _rows(solution)
    figure, (left, right) = _pyplot().subplots(1, 2, figsize=(9, 3.4), layout="constrained")
    residual(solution, left)
    inertia(solution, right)
    return figure
