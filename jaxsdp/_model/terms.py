"""The sizes of the terms of f and g at a point, from a few products with their derivatives."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._base.numerics import Packed, Scalar, Unknowns, probes, root_mean_square
from .problem import Model, Problem

PROBES = 4  # for a scaling
_PROBES = 2  # for the judge, which needs them at every step


def _directions(sizes: Float[Array, "... columns"]) -> Float[Array, "... probes columns"]:
    """No entry is larger than its size."""
    signs = probes(_PROBES, sizes.shape[-1])
    return signs / jnp.max(jnp.abs(signs), initial=1) * sizes[..., None, :]


def _size(images: Array) -> Array:
    size = root_mean_square(images)
    if images.dtype == jnp.float32:  # beside a pole, the squares overflow
        size = jnp.where(jnp.isinf(size), jnp.max(jnp.abs(images), axis=0), size)
    return jnp.nan_to_num(size, posinf=0)


def row_terms(
    operator: Callable[[Array], Array], sizes: Float[Array, "count columns"]
) -> Float[Array, "count rows"]:
    """A lower bound on |A||v|, near the norm of each row's terms, for each row v of `sizes`."""
    return jax.vmap(_size)(jax.vmap(jax.vmap(operator))(_directions(sizes)))


def row_norms(operator: Callable[[Array], Array], units: Array) -> Array:
    """An estimate of the norm of each row of A diag(units)."""
    return root_mean_square(jax.vmap(operator)(probes(PROBES, len(units)) * units))


def second_order(problem: Problem, x: Unknowns, direction: Unknowns) -> Packed:
    """g″[d, d]."""

    def first_order(point: Unknowns) -> Packed:
        return problem.linearize(point).jvp(direction)

    return jax.jvp(first_order, (x,), (direction,))[1]


def linear_range(problem: Problem, model: Model, x: Unknowns, least_f: Scalar) -> Array:
    """For f and each entry of g: the relative change of x over which it stays near its tangent.

    It is infinite where there is no curvature. f counts as no smaller than `least_f`.
    """
    size, g_curvature = jnp.abs(problem.from_zero(x)), jnp.zeros_like(model.g)
    if not problem.structure.affine:
        g_curvature = _size(jax.vmap(second_order, (None, None, 0))(problem, x, _directions(size)))
    f_curvature = row_terms(problem.hessian(x, None), size[None])[0] @ size
    slopes = jnp.append(row_terms(model.jvp, size[None])[0], jnp.abs(model.gradient) @ size)
    values = jnp.append(jnp.abs(model.g), jnp.abs(model.f) + least_f)
    curvatures = jnp.append(g_curvature, f_curvature)
    return jnp.where(curvatures > 0, slopes / curvatures + jnp.sqrt(values / curvatures), jnp.inf)
