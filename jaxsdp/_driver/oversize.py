"""What `Auto` says of a problem that is too large for its interior-point methods."""

from .._base.memory import GIGABYTE
from .._linear.costs import (
    barrier_bytes,
    barrier_fits,
    convex_bytes,
    convex_fits,
    has_preconditioner,
    interior_flops,
    memory_limit,
)
from .._linear.sides import InUnknowns, smaller_side
from .._methods.interior.convex import suits_convex
from .._model.problem import Problem

_SLOW_FLOPS = 3e12  # of a step: about a minute on two cores


def _cures(problem: Problem) -> str:
    cures = ["split a block-diagonal constraint into its blocks"]
    if problem.blocks is None or any(problem.blocks.by_products):
        cures.append("close over sparse data, since the zeros of traced data cannot be seen")
    if not problem.structure.linear:
        cures.append("make f linear and g affine, with more unknowns if need be")
    if not len(problem.structure.direct_columns):
        cures.append("return an unknown that is in a cone from g as it is")
    return "What may help: " + "; ".join(cures) + "."


def size_warning(problem: Problem) -> str | None:
    convex = suits_convex(problem)
    fits = convex_fits(problem) if convex else barrier_fits(problem)
    size = (smaller_side(problem.structure) if convex else InUnknowns).shape(problem.structure)[0]
    sizes = (
        f"jaxsdp: this problem has {problem.size:,} unknowns and {problem.cone.dimension:,} "
        f"constraint entries, and its Newton matrix has {size:,} rows."
    )
    if (has_preconditioner(problem) and not problem.structure.curved) or not problem.cone.dimension:
        return None
    if fits:
        flops = interior_flops(problem)
        slow = f"{sizes} Each step takes {flops:.0e} operations: a minute or more on a few cores."
        return f"{slow} {_cures(problem)}" if flops > _SLOW_FLOPS else None
    needed = (convex_bytes if convex else barrier_bytes)(problem) / GIGABYTE
    return (
        f"{sizes} An interior-point step would need {needed:,.0f} GB, and may take "
        f"{memory_limit() / GIGABYTE:,.1f} GB here. So the matrix-free augmented Lagrangian is "
        f"used, which may be very slow, or gain no digit. {_cures(problem)} To go on without "
        'this warning, pass solver=jaxsdp.Auto(linear="matrix_free").'
    )
