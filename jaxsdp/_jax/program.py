"""A user's function as a traced program: a value that can be compared."""

import copy
import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jaxtyping import Array

from .caches import recent, traced_once
from .degree import Dependence, dependence, returns_comparison
from .fingerprint import Fingerprint
from .floats import floats_of, with_floats_as_inputs
from .jaxprs import (
    ATOM,
    FORMULA,
    Jaxpr,
    exceeds,
    known,
    opened,
    plain_type,
    uses,
    without_constants,
)
from .kinks import Kink, find_kinks, warn_of_decompositions
from .moduli import smooth_jaxpr
from .patterns.products import SparseProducts
from .runner import Runner, can_widen
from .traces import readable
from .versions import while_running


class Program:
    """A function `(parameters, x) -> arrays` of lists of arrays.

    The parameters are the arrays that the function closed over, `args`, and the floats written in
    it. Programs that compute the same thing from those are equal, so a new closure reuses a traced
    solve, and a changed global never meets a stale one.
    """

    def __init__(self, jaxpr: Jaxpr, key: Fingerprint, floats: int, unknowns: int):
        # How many of the parameters come before `args`, and how many after.
        self.closed_over, self.floats = len(opened(jaxpr)[1]), floats
        self._jaxpr, self._key, self._unknowns = without_constants(jaxpr), key, unknowns
        self._runner, self._has_warned = Runner(jax.enable_x64.value), False

    @classmethod
    def trace(
        cls, function: Callable, args: Sequence[Array], x: Sequence[Any], with_floats: bool = True
    ) -> tuple["Program", list[Array]]:
        """Traces `function(args, x)`, and returns the program with its parameters."""

        def flat(*inputs: Array) -> list[Array]:
            return function(list(inputs[: len(args)]), list(inputs[len(args) :]))

        with while_running(), readable():
            jaxpr = smooth_jaxpr(flat, *args, *x)
            floats = (with_floats and known(floats_of, jaxpr)) or []
            key = Fingerprint(jaxpr, any_floats=bool(floats))
            program = recent((key, len(x)), lambda: cls(jaxpr, key, len(floats), len(x)))
        return program, [*opened(jaxpr)[1], *args, *floats]

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and (self._runner, self._key) == (
            other._runner,
            other._key,
        )

    @functools.cached_property
    def can_widen(self) -> bool:
        return can_widen(self._jaxpr)

    def widened(self) -> "Program":
        """The same operations, with float64 in place of float32."""
        program = copy.copy(self)
        program._runner = dataclasses.replace(self._runner, wide=True)
        return program

    def with_sparse_products(self, values: Sequence[Any]) -> "tuple[Program, list[Array]] | None":
        """An equal program for these values of the parameters, and those that it takes before them.

        `values` has a NumPy array for each parameter that is constant. None if nothing is gained.
        """
        count = len(self._jaxpr.in_avals) - self._unknowns
        jaxpr, rewriter = (
            with_floats_as_inputs(self._jaxpr) if self.floats else self._jaxpr,
            SparseProducts(),
        )
        types = [plain_type(kind) for kind in jaxpr.in_avals]
        floats, others = types[: self.floats], types[self.floats :][:count]

        def rewritten(parameters: list[Array], x: list[Array]) -> list[Array]:
            inputs = [*parameters[count:], *parameters[:count], *x]
            return rewriter(jaxpr, [*[None] * self.floats, *values[:count]], inputs)

        program, parameters = Program.trace(
            rewritten, [*others, *floats], types[-self._unknowns :], with_floats=False
        )
        return (program, parameters[: program.closed_over]) if rewriter.count else None

    @traced_once(static_argnums=0)
    def __call__(self, parameters: Sequence[Array], x: Sequence[Array]) -> list[Array]:
        if not self.floats:
            return self._runner(self._jaxpr, *parameters, *x)
        others, floats = parameters[: -self.floats], parameters[-self.floats :]
        return self._runner(with_floats_as_inputs(self._jaxpr), *floats, *others, *x)

    @functools.cached_property
    def dependence(self) -> tuple[Dependence, ...]:
        """How each output depends on x and on the parameters."""
        return dependence(self._jaxpr, self._unknowns)

    @functools.cached_property
    def returns_comparison(self) -> bool:
        return returns_comparison(self._jaxpr, self._unknowns)

    @functools.cached_property
    def kinks(self) -> set[Kink]:
        return find_kinks(self._jaxpr, self._unknowns)

    def warn_once(self) -> None:
        """Of operations whose derivatives are unsafe."""
        if not self._has_warned:
            warn_of_decompositions(self.kinks)
            self._has_warned = True

    @functools.cached_property
    def has_atoms(self) -> bool:
        return uses(self._jaxpr, ATOM)

    def exceeds(self, size: float) -> bool:
        return exceeds(self._jaxpr, size)

    @functools.cached_property
    def has_solve(self) -> bool:
        return uses(self._jaxpr, "_jaxsdp_solve", "_jaxsdp_solve_batch")

    @functools.cached_property
    def repeats(self) -> bool:
        """Whether it may do far more work than its size shows."""
        names = "while", "scan", "pure_callback", FORMULA
        return self.has_solve or uses(self._jaxpr, *names)

    @functools.cached_property
    def has_products(self) -> bool:
        return uses(self._jaxpr, "dot_general")

    @functools.cached_property
    def has_while_loop(self) -> bool:
        return uses(self._jaxpr, "while")
