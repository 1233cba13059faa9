"""The stages of `Auto`, in the order in which they are tried. docs/solvers.md describes each."""

import enum

from jaxtyping import Array


class Stage(enum.IntEnum):
    """The Newton stages, which may follow any global one; then the global stages, in order."""

    newton = 0
    coarse_correction = 1
    fine_correction = 2
    matrix_free = 3
    warm_convex = 4
    convex = 5
    feasibility = 6
    convex_again = 7
    barrier = 8
    barrier_resumed = 9
    restart = 10
    restart_resumed = 11
    far_restart = 12
    far_restart_resumed = 13
    fallback = 14
    done = 15


NEWTON_STAGES = Stage.newton, Stage.coarse_correction, Stage.fine_correction
# These start from x0, whatever the warm start.
COLD_STAGES = Stage.convex, Stage.feasibility, Stage.convex_again
CONVEX_STAGES = Stage.warm_convex, *COLD_STAGES
FRESH_STAGES = Stage.barrier, Stage.restart, Stage.far_restart
RESUMED_STAGES = Stage.barrier_resumed, Stage.restart_resumed, Stage.far_restart_resumed
BARRIER_STAGES = *FRESH_STAGES, *RESUMED_STAGES
FROM_THE_START = Stage.matrix_free, *CONVEX_STAGES, *FRESH_STAGES, Stage.fallback


def is_one_of(stage: Array, *stages: Stage) -> Array:
    return (sum(1 << own for own in stages) >> stage) & 1 == 1
