"""The stratum of a computed solution, and what its error hides of the linearised conditions."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from .._base.numerics import Packed, Scalar, Unknowns, norm
from .._base.settings import Settings, by_precision
from .._cones.product import Frame
from .._kkt.geometry import Pair, pair_from_dual
from .._model.layout import atom_spectra
from .._model.problem import Problem


class _Settings(Settings):
    # Not every solver lands on a stratum: values no larger than the error count as zero.
    zero_margin: float = 10  # over ‖F‖
    # A singular value that is zero at the exact solution stays below these shares of F₂.
    turned: float = 5e-3  # in a block that is active in part, whose eigenvectors it turns
    dependent: float = 1e-3  # anywhere: rounded data makes redundant constraints independent
    most_dependent: float = by_precision(1e-10, 1e-5)


class Stratum(NamedTuple):
    pair: Pair
    frame: Frame  # that of the pair, with its doubtful values in β
    slopes: Packed
    cutoff: Scalar  # a smaller singular value of the linearised conditions may be zero
    idle: Array | None = None  # the values of atoms with no multiplier, whose signs do not matter


def _with_idle_atoms(problem: Problem, frame: Frame) -> tuple[Frame, Array | None]:
    """An atom with no multiplier holds nothing back, even at a kink, where more values are 0.

    Away from a kink its hidden unknowns just follow it, which keeps the derivative in a weight of
    zero.
    """
    if not problem.structure.tight:
        return frame, None
    values, idle = frame.values, jnp.zeros(len(frame.values), bool)
    layout = problem.structure.constraints
    for leaf, places in zip(layout.leaves[layout.visible :], atom_spectra(layout), strict=True):
        own = frame.values[places]
        is_idle = jnp.all(own >= 0, axis=1, keepdims=True)
        at_kink = jnp.sum(own == 0, axis=1, keepdims=True) > leaf.nullity
        values = values.at[places].set(jnp.where(is_idle & at_kink, 1, own))
        idle = idle.at[places].set(is_idle)
    return frame.with_values(values), idle


def stratum_at(problem: Problem, x: Unknowns, dual: Packed, barrier: ArrayLike | None) -> Stratum:
    """In the units of the solution. A point of the central path has its `barrier` μ, and no β."""
    settings, pair = _Settings.of(x.dtype), pair_from_dual(problem, x, dual, 0.0)
    if barrier is not None:
        return Stratum(
            pair, pair.frame, pair.frame.smoothed_slopes(barrier), jnp.zeros((), x.dtype)
        )
    frame = pair.frame.corrected(jnp.minimum(settings.zero_margin * pair.size, settings.small))
    frame, idle = _with_idle_atoms(problem, frame)
    slopes, errors = frame.smoothed_slopes(0.0), pair.feasibility
    in_part = problem.cone.per_member(jnp.max, slopes * (1 - slopes)) > 0
    dependent = jnp.minimum(settings.dependent * norm(errors), settings.most_dependent)
    cutoff = jnp.maximum(settings.turned * norm(in_part * errors), dependent)
    return Stratum(pair, frame, slopes, cutoff, idle)
