"""The constant derivatives of a small problem with affine g, as arrays in the user's units.

A product with one is a single kernel, where autodiff would compile the user's function again. The
values of f and g still come from those functions, since an expansion about zero can lose digits.
"""

from typing import NamedTuple

from jaxtyping import Array, Float

from .._base.numerics import Packed, Unknowns, take
from .structure import Structure


class Coefficients(NamedTuple):
    """A direct constraint such as X ⪰ 0 needs no rows in the Jacobian, only its sign."""

    signs: Float[Array, " direct"]
    jacobian: Float[Array, "unknowns indirect"]
    hessian: Float[Array, "unknowns unknowns"] | None  # of a quadratic f

    def jvp(self, structure: Structure, direction: Unknowns) -> Packed:
        direct = self.signs * take(direction, structure.direct_columns)
        return structure.over_rows(direct, direction @ self.jacobian)

    def vjp(self, structure: Structure, dual: Packed) -> Unknowns:
        direct = structure.over_columns(self.signs * take(dual, structure.direct_rows))
        return direct + self.jacobian @ take(dual, structure.indirect_rows)
