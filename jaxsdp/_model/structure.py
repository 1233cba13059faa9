"""What is known of a problem when it is traced: its shapes, its cones and its degree."""

import dataclasses
import functools
import operator

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._base.hints import Hint
from .._base.numerics import Packed, Unknowns, join, take
from .._cones.product import ProductCone
from .._jax.program import Program
from .layout import Layout


@dataclasses.dataclass(frozen=True)
class Structure:
    """All that is known of a problem when it is traced."""

    f: Program
    g: Program
    unknowns: Layout
    constraints: Layout
    cone: ProductCone
    dtype: np.dtype
    degree: int  # of f: 1 or 2 for a polynomial of that degree, else 3
    sources: tuple[int | None, ...]  # for each direct constraint, its leaf of the unknowns
    ceiling: float  # a bound whose value is this large is absent
    data_epsilon: float  # that of the user's precision, whatever the solve computes in
    tight: Program | None = None  # from the user's unknowns to the hidden ones, if there are atoms
    is_exact: bool = True  # it is proved that hidden unknowns gain nothing by exceeding their atoms
    upcasts: bool = True  # a problem in float32 may be solved in float64
    curved: tuple[int, ...] = ()  # the unknowns in the squares of f, if they are known to be few
    coupled: bool = False  # the pattern of ∇²f joins some unknown to several others
    in_unknowns: bool = False  # the Newton system in x is the cheaper one, even if it is larger

    @property
    def hints(self) -> Hint:
        found = (kink.hint for kink in self.f.kinks | self.g.kinks)
        return functools.reduce(operator.or_, found, Hint(0) if self.is_exact else Hint.atom)

    @property
    def affine(self) -> bool:
        return self.cone.is_affine

    @property
    def linear(self) -> bool:
        return self.affine and self.degree == 1

    @property
    def convex(self) -> bool:
        """Whether the operations of f and g prove it. A solve finds out about the others."""
        return self.linear or (self.affine and self.degree == 2 and self.f.dependence[0].squares)

    @property
    def may_have_poles(self) -> bool:
        return max(own.degree for own in (*self.f.dependence, *self.g.dependence)) > 2

    @property
    def separable(self) -> bool:
        """Whether f looks like a weighted sum of squares of the unknowns, plus a linear term."""
        return self.degree == 2 and not (self.f.dependence[0].mixed or self.curved or self.coupled)

    @property
    def may_all_be_active(self) -> bool:
        """Whether a linear problem, such as a Lyapunov inequality, can hold with equality."""
        return self.linear and self.cone.dimension <= self.unknowns.dimension

    @functools.cached_property
    def bounds(self) -> np.ndarray:
        """Which entries of g may be absent."""
        return self.constraints.mask([leaf.is_bound for leaf in self.constraints.leaves])

    @functools.cached_property
    def direct_columns(self) -> np.ndarray:
        """The unknown that each coordinate of the direct groups is, in their order."""
        spans = (
            self.unknowns.slices[source]
            for index in self.constraints.slices
            if (source := self.sources[index]) is not None
        )
        return np.concatenate([np.zeros(0, int), *(np.arange(s.start, s.stop) for s in spans)])

    @functools.cached_property
    def free_columns(self) -> np.ndarray:
        """The unknowns that no direct constraint holds."""
        return np.setdiff1d(np.arange(self.unknowns.dimension), self.direct_columns)

    @functools.cached_property
    def columns(self) -> np.ndarray:
        """All the unknowns: the direct ones, and then the free ones."""
        return np.concatenate([self.direct_columns, self.free_columns])

    @functools.cached_property
    def direct_rows(self) -> np.ndarray:
        return np.flatnonzero(self.cone.mask(lambda group: group.direct))

    @functools.cached_property
    def indirect_rows(self) -> np.ndarray:
        return np.flatnonzero(self.cone.mask(lambda group: not group.direct))

    def over_rows(self, direct: Array, indirect: Array) -> Packed:
        """One vector over all the constraints."""
        order = np.argsort(np.concatenate([self.direct_rows, self.indirect_rows]))
        return take(join(direct, indirect), order)

    def over_columns(self, direct: Array) -> Unknowns:
        """For each unknown, the entry of its direct constraint, or zero if it has none."""
        free = jnp.zeros(len(self.free_columns), direct.dtype)
        return take(join(direct, free), np.argsort(self.columns))
