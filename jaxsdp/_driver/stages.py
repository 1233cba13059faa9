"""`Auto` as a table: each stage is a method, its start, and when it applies.

docs/solvers.md says what each one is for.
"""

import enum
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike


class Kind(enum.Enum):
    newton = enum.auto()
    convex = enum.auto()  # the predictor-corrector
    barrier = enum.auto()
    lagrangian = enum.auto()


class Start(enum.Enum):
    given = enum.auto()  # the warm start, or else x0
    cold = enum.auto()  # x0
    lowest = enum.auto()  # the best feasible point, or else the last
    last = enum.auto()  # where the stage before has ended


class Variant(enum.Enum):
    plain = enum.auto()
    impatient = enum.auto()  # it gives up after a few steps with no progress
    without_f = enum.auto()
    deep = enum.auto()  # it begins further inside the cones
    deepest = enum.auto()


class Known(NamedTuple):
    """Of the problem, and of the stages that have run."""

    matrix_free: bool  # conjugate gradients may be far faster than the dense methods
    fallback: bool  # the interior-point methods may jam, or do not fit
    warm: bool
    quadratic: bool
    can_enlarge: bool  # some blocks are affine, and others are not
    feasible: Array  # a feasible point was met
    near: Array  # or one that is nearly a solution
    descended: Array  # the barrier method has stopped gaining strictly inside the constraints
    infeasible: Array  # the last global stage has said so
    restarted: Array  # it began deep inside


class Stage(NamedTuple):
    kind: Kind
    start: Start
    applies: Callable[[Known], ArrayLike] | None  # None for the finish, which may follow any stage
    variant: Variant = Variant.plain


STAGES = {
    "newton": Stage(Kind.newton, Start.last, None),
    "coarse_correction": Stage(Kind.newton, Start.last, None),
    "fine_correction": Stage(Kind.newton, Start.last, None),
    "matrix_free": Stage(Kind.lagrangian, Start.given, lambda k: k.matrix_free, Variant.impatient),
    "warm_convex": Stage(Kind.convex, Start.given, lambda k: k.warm),
    "convex": Stage(Kind.convex, Start.cold, lambda k: True),
    "feasibility": Stage(Kind.convex, Start.cold, lambda k: ~k.feasible, Variant.without_f),
    "convex_again": Stage(Kind.convex, Start.cold, lambda k: k.quadratic, Variant.deep),
    "barrier": Stage(Kind.barrier, Start.given, lambda k: True),
    "barrier_resumed": Stage(Kind.barrier, Start.lowest, lambda k: ~k.infeasible),
    "restart": Stage(Kind.barrier, Start.given, lambda k: ~k.descended, Variant.deep),
    "far_restart": Stage(
        Kind.barrier,
        Start.given,
        lambda k: k.can_enlarge & ~(k.descended | k.feasible | k.near),
        Variant.deepest,
    ),
    "restart_resumed": Stage(Kind.barrier, Start.lowest, lambda k: ~k.infeasible & k.restarted),
    "fallback": Stage(Kind.lagrangian, Start.given, lambda k: k.fallback & ~k.descended),
}
# A solve knows a stage by its place in the table.
NEWTON, COARSE_CORRECTION, FINE_CORRECTION = range(3)
DONE = len(STAGES)


def has(place: Array, *traits: Kind | Start | Variant) -> Array:
    """Whether the stage at that place has one of these."""
    places = (index for index, stage in enumerate(STAGES.values()) if set(traits) & set(stage))
    return (sum(1 << index for index in places) >> place) & 1 == 1


def next_stage(after: Array, kinds: tuple[Kind, ...], known: Known) -> Array:
    """The place of the first later stage that applies and is of one of these kinds, or `DONE`."""
    result = jnp.int32(DONE)
    for place, stage in reversed(list(enumerate(STAGES.values()))):
        if stage.applies is not None and stage.kind in kinds:
            result = jnp.where((after < place) & stage.applies(known), place, result)
    return result
