"""A parametrised CVXPY problem as a JAX function."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from .._batch.solve_batch import solve_batch
from .._jax.sealed import sealed
from .._solution import Solution
from .._solve import solve, without_gradient
from ._canonical import Canonical
from ._program import ConeProgram
from ._solver import checked_options
from ._stacks import from_real_view, real_view

_OPTIONS = (
    *("solver", "tol", "max_steps", "time_limit", "history", "progress"),
    *("throw", "smoothing", "upcast"),
)


class LayerSolution(Solution):
    """A `Solution` whose `x` is the tuple of variables, and whose objective is the model's."""

    _own_x: list[Array] | None = eqx.field(default=None, repr=False)


def _check(problem: cp.Problem, parameters: Sequence, variables: Sequence) -> None:
    if not isinstance(problem, cp.Problem):
        raise TypeError(f"problem must be a cvxpy.Problem, not {type(problem).__name__}.")
    if sorted(map(id, parameters)) != sorted(map(id, problem.parameters())):
        raise ValueError(
            "parameters must list each parameter of the problem once, in the order of the layer's "
            f"arguments. Those are {', '.join(own.name() for own in problem.parameters())}."
        )
    duals = (own for constraint in problem.constraints for own in constraint.dual_variables)
    known = {*map(id, problem.variables()), *map(id, duals)}
    if not variables or not known.issuperset(map(id, variables)):
        raise ValueError(
            "variables must list some variables of the problem, or dual_variables of its "
            "constraints. Compute any expression of them in JAX, from the layer's results."
        )


class _Model:
    """It is equal only to itself, so it can be a static argument."""

    def __init__(
        self, problem: cp.Problem, parameters: list, variables: list, canon_backend: str | None
    ):
        _check(problem, parameters, variables)
        canonical, own = Canonical(problem, canon_backend), {*map(id, problem.variables())}
        self.program = program = ConeProgram(canonical.cone_data(parameters))
        primal = iter(canonical.primal([leaf for leaf in variables if id(leaf) in own]))
        dual = iter(canonical.dual([leaf for leaf in variables if id(leaf) not in own]))
        self.selections = [
            program.primal.then(next(primal)) if id(leaf) in own else program.dual.then(next(dual))
            for leaf in variables
        ]
        self.parameters = [(leaf.name(), leaf.shape, leaf.is_complex()) for leaf in parameters]
        self.sign = -1 if isinstance(problem.objective, cp.Maximize) else 1
        sizes = [leaf.size * (1 + leaf.is_complex()) for leaf in parameters]
        self.owners = [table.owners(sizes) for table in program.tables]

    def read(self, values: Sequence) -> tuple[list[Array], list[tuple[int, ...]]]:
        """The arguments as arrays, and the batch axes of each."""
        if len(values) != len(self.parameters):
            names = ", ".join(name for name, *_ in self.parameters)
            raise ValueError(
                f"The layer takes one array for each of its parameters ({names}), and got "
                f"{len(values)}."
            )
        arrays, batches = [*map(jnp.asarray, values)], []
        for array, (name, shape, is_complex) in zip(arrays, self.parameters, strict=True):
            batches.append(array.shape[: max(array.ndim - len(shape), 0)])
            if array.shape != batches[-1] + shape:
                raise ValueError(
                    f"The parameter {name} has the shape {shape}, after any batch axes, but its "
                    f"value has {array.shape}."
                )
            if 0 in batches[-1]:
                raise ValueError(f"The batch of {name} is empty. Give it at least one instance.")
            if jnp.iscomplexobj(array) and not is_complex:
                raise TypeError(f"The value of {name} is complex. Declare it with complex=True.")
        if len(set(batches) - {()}) > 1:
            raise ValueError(
                f"The batched parameters must agree on their batch axes, but have {batches}. Leave "
                "the axes out to share a value."
            )
        return arrays, batches


def _precision(arrays: Sequence[Array]) -> np.dtype:
    """The widest among them, and at least float32. Integers and Python numbers have no say."""
    floats = [own for own in arrays if jnp.issubdtype(own.dtype, jnp.inexact) and not own.weak_type]
    bits = max((jnp.finfo(own.dtype).bits for own in floats), default=64)
    return jax.dtypes.canonicalize_dtype(np.float64 if bits == 64 else np.float32)


@sealed
def _data(model: _Model, arrays: list[Array], dtype: np.dtype) -> list[Array]:
    """With one batch axis on the tables that a batched parameter is in."""
    parts = []
    for array, (_, shape, is_complex) in zip(arrays, model.parameters, strict=True):
        own = real_view(array.astype(np.result_type(dtype, 1j) if is_complex else dtype))
        size = math.prod(shape) * (1 + is_complex)
        parts.append(own.reshape(-1, size) if array.ndim > len(shape) else own)
    axes = [0 if own.ndim > 1 else None for own in parts]

    def value(table: Any, owners: list[int]) -> Array:
        if all(axes[own] is None for own in owners):
            return table.value([own[0] if own.ndim > 1 else own for own in parts])
        return jax.vmap(table.value, (axes,))(parts)

    return [value(*own) for own in zip(model.program.tables, model.owners, strict=True)]


def _with_axes(tree: PyTree, before: tuple[int, ...], after: tuple[int, ...]) -> PyTree:
    if before == after:
        return tree
    return jax.tree.map(lambda own: own.reshape(after + own.shape[len(before) :]), tree)


@sealed
def _delivered(
    model: _Model, solution: Solution, data: list[Array], axes: tuple, batch: tuple
) -> LayerSolution:
    def variables(own: Solution, data: list[Array]) -> tuple[Array, ...]:
        results = model.program.results(own, data)
        parts = (selection(results) for selection in model.selections)
        return tuple(from_real_view(own, own.shape[-1] == 2) for own in parts)

    x = (jax.vmap(variables, (0, list(axes))) if batch else variables)(solution, data)
    fields = vars(solution) | {"x": x, "objective": model.sign * solution.objective}
    found = LayerSolution(**fields, _own_x=solution.x)
    return _with_axes(found, found.steps.shape, batch)


def _warm_start(warm_start: Any, batch: tuple[int, ...]) -> Solution | None:
    if warm_start is None or isinstance(warm_start, bool):
        return None
    if not isinstance(warm_start, LayerSolution) or warm_start.steps.shape != batch:
        raise TypeError("warm_start must come from this layer's solve, with the same batch axes.")
    own = without_gradient(dataclasses.replace(warm_start, x=warm_start._own_x))
    return _with_axes(own, batch, (math.prod(batch),) if batch else ())


class Layer(eqx.Module):
    """Maps values of the `parameters` of a DPP problem to a tuple of its optimal `variables`.

        layer = Layer(problem, parameters=[A, b], variables=[x])
        (x_value,) = layer(A_value, b_value)

    A value may have leading batch axes, and one without them is shared. `variables` may also hold
    the `dual_variables` of constraints. It is pure JAX: `jit`, `vmap`, `grad` and `hessian` work.

    The options are `solver`, `tol`, `max_steps`, `time_limit`, `history`, `progress`, `throw`,
    `smoothing` and `upcast`, as in `jaxsdp.solve`. Give them here or in a call, by name or in the
    dictionary `solver_args`.
    """

    _model: _Model = eqx.field(static=True, repr=False)
    _options: tuple[tuple[str, Any], ...] = eqx.field(static=True)

    def __init__(
        self,
        problem: cp.Problem,
        parameters: Sequence[cp.Parameter],
        variables: Sequence[cp.Variable],
        *,
        gp: bool = False,
        verbose: bool = False,
        canon_backend: str | None = None,
        solver_args: dict[str, Any] | None = None,
        **options: Any,
    ):
        if gp:
            raise ValueError(
                "gp=True needs exponential cones, which jaxsdp does not have. Write the program in "
                "the logarithms of its variables, directly in f and g."
            )
        options = {"progress": verbose} | (solver_args or {}) | options
        self._options = tuple(checked_options(options, _OPTIONS).items())
        self._model = _Model(problem, list(parameters), list(variables), canon_backend)

    def solve(
        self,
        *values: ArrayLike,
        warm_start: Solution | bool | None = None,
        solver_args: dict[str, Any] | None = None,
        **options: Any,
    ) -> Solution:
        """The whole `Solution`, with the tuple as its `x`. A failure only sets its status.

        `warm_start` is an earlier result of this method. A layer keeps no state, so True does
        nothing.
        """
        options = {"throw": False} | dict(self._options) | (solver_args or {}) | options
        checked_options(options, _OPTIONS)
        model, program = self._model, self._model.program
        arrays, batches = model.read(values)
        dtype, batch = _precision(arrays), max(batches, key=len, default=())
        data, axes, run = _data(model, arrays, dtype), (), solve
        if batch:
            axes = tuple(0 if any(batches[i] for i in own) else None for own in model.owners)
            # One more array carries the batch, in case no table depends on it.
            data, axes = [*data, np.zeros(math.prod(batch), dtype)], (*axes, 0)
            run = functools.partial(solve_batch, in_axes=(None, list(axes)))
        options["warm_start"] = _warm_start(warm_start, batch)
        solution = run(program.f, program.g, program.start(dtype), data, **options)
        return _delivered(model, solution, data, axes, batch)

    def __call__(self, *values: ArrayLike, **options: Any) -> tuple[Array, ...]:
        """Takes what `solve` does. It raises if a solve fails, unless `throw` is False."""
        given = dict(self._options) | (options.get("solver_args") or {}) | options
        return self.solve(*values, **options | {"throw": given.get("throw", True)}).x
