"""Functions of pytrees as functions of their arrays, each traced once for arrays of one type."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
from jaxtyping import Array, PyTree

from .caches import recent


class Form(NamedTuple):
    """All of a pytree but its arrays."""

    structure: Any
    others: tuple[tuple[int, Any], ...]  # the other leaves, with their places

    def tree(self, arrays: Sequence) -> PyTree:
        leaves = list(arrays)
        for place, leaf in self.others:
            leaves.insert(place, leaf)
        return jax.tree.unflatten(self.structure, leaves)


def split(tree: PyTree) -> tuple[list[Array], Form]:
    leaves, structure = jax.tree.flatten(tree)
    arrays, others = [], []
    for place, leaf in enumerate(leaves):
        if eqx.is_array(leaf):
            arrays.append(leaf)
        else:
            others.append((place, leaf))
    return arrays, Form(structure, tuple(others))


class Flat:
    """Takes the arrays of arguments of one form, and returns those of the result."""

    directions = 0  # none of them is a tangent

    def __init__(self, function: Callable, arguments: Form, footprint: float):
        self.name, self.footprint, self._forms = function.__qualname__, footprint, []
        forms = self._forms

        def flat(*arrays: Array) -> list[Array]:
            results, form = split(function(*arguments.tree(arrays)))
            forms[:] = [form]
            return results

        flat.__name__ = self.name
        self._jitted = jax.jit(flat)

    def __call__(self, *arrays: Array) -> list[Array]:
        return self._jitted(*arrays)

    def tree(self, results: Sequence) -> PyTree:
        """What the function returned, once it has been traced."""
        return self._forms[0].tree(results)


def flattened(
    function: Callable, arrays: Sequence, form: Form, x64: bool | None, footprint: Callable = int
) -> Flat:
    """Equal calls share one."""
    types = tuple((array.shape, array.dtype) for array in arrays)
    return recent((function, form, types, x64), lambda: Flat(function, form, footprint()))
