"""The projection onto a cone, differentiable to every order."""

import functools
import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Inexact

from .._base.numerics import Packed, divide
from .._base.sealed import sealed
from .._cones.hermitian import HermitianCone
from .._cones.product import Frame, Group, ProductCone
from .._cones.psd import PSDCone
from .._model.leaf import number_array, require_square
from .primitive import with_derivative


def _absolute_rule(cone: ProductCone, values: list, operands: list, changes: list) -> list[Packed]:
    """|A|∘|A| − A∘A is constant, so |A|∘d|A| = A∘dA.

    That equation divides by sums of magnitudes and never by gaps, so repeated eigenvalues are
    harmless. On ββ it is singular, and its least-norm solution gives Π the slope ½.
    """
    (absolute,), (point, magnitudes) = values, operands
    left, right = cone.pairs(magnitudes)
    inverse = divide(2.0, left + right)
    change = jax.lax.custom_linear_solve(
        lambda change: cone.product(absolute, change),
        # As a derivative, the product has a fast transpose.
        jax.jvp(functools.partial(cone.product, point), (point,), (changes[0],))[1],
        lambda _, target: inverse * target,
        symmetric=True,
    )
    return [change]


def project(frame: Frame, point: Packed, barrier: ArrayLike = 0.0) -> Packed:
    """Π(G) = (G + |G|)/2, where the constant `frame` is the decomposition of G = `point`.

    With `barrier` = μ, |G| is √(G² + 4μ): the smoothing whose fixed points are the central path.
    """
    cone = frame.cone
    diagonal = cone.embed(frame.values) + frame.rotate(point - jax.lax.stop_gradient(point))
    magnitudes = jnp.hypot(frame.values, 2 * jnp.sqrt(barrier))
    rule = functools.partial(_absolute_rule, cone)
    (absolute,) = with_derivative(rule, [cone.embed(magnitudes)], [diagonal, magnitudes])
    return frame.unrotate(jnp.where(cone.equal, 0, (diagonal + absolute) / 2))


def project_psd(A: Inexact[ArrayLike, "... n n"]) -> Inexact[Array, "... n n"]:
    """The nearest positive semidefinite matrix to each matrix of `A`, in the Frobenius norm.

    Derivatives of every order are exact wherever no eigenvalue is zero, however many are
    repeated. At a zero eigenvalue they are finite, with the slope ½ on the null space. `A` may
    be complex.
    """
    A = number_array(A, "the argument of project_psd")
    require_square(A.shape, "the argument of project_psd")
    return _project_psd(A) if A.size else A


@sealed
def _project_psd(A: Array) -> Array:
    psd = (HermitianCone if jnp.iscomplexobj(A) else PSDCone)(A.shape[-1])
    members = math.prod(A.shape[:-2])
    point = psd.pack(A).reshape(-1)
    frame = ProductCone((Group(psd, members),)).decompose(jax.lax.stop_gradient(point))
    projected = project(frame.corrected(frame.rounding()), point)
    return psd.unpack(projected.reshape(members, -1)).reshape(A.shape)
