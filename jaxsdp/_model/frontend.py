"""From the user's `f`, `g`, `x0` and `args` to a `Problem`, refusing bad input on the way."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, PyTree

from .._atoms.lifting import Lifted
from .._base.memory import require_room
from .._base.numerics import Packed, Unknowns, epsilon
from .._cones.zero import ZeroCone
from .._jax.program import Program
from .._jax.sealed import replicated, sealed
from .._jax.traces import outside_any_trace
from .advice import advice
from .bounds import ceiling_of, keep_possible_bounds
from .layout import Layout
from .leaf import Leaf, Numbers, real_array, refuse_comparison
from .problem import Problem
from .reading import DIFFERENCES, group_constraints, read_constraints, read_unknowns, with_unknowns
from .structure import Structure


class _Omitted:
    def __repr__(self) -> str:
        return "<omitted>"


OMITTED: Any = _Omitted()


@sealed
def pack(layout: Layout, arrays: list[Array], dtype: np.dtype) -> Array:
    """`layout.pack`, for arrays as the user has them."""
    return layout.pack(arrays, dtype)


def _check_signature(function: Any, name: str, with_args: bool) -> None:
    if not callable(function):
        raise TypeError(f"{name} must be a function of x, not {type(function).__name__}.")
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):
        return
    try:
        signature.bind(*[None] * (1 + with_args))
    except TypeError:
        call, cure = (
            (f"{name}(x, args), because args was given", "Give f and g a second argument")
            if with_args
            else (f"{name}(x), because args was omitted", "Pass args=..., or close over the data")
        )
        raise TypeError(
            f"{name} is called as {call}, but its arguments are {signature}. {cure}; several "
            "unknowns or several data go in one tuple."
        ) from None


def _working_precision(x: list[Array], args: list[Array]) -> np.dtype:
    floats = [array for array in x + args if jnp.issubdtype(array.dtype, jnp.inexact)]
    with jax.numpy_dtype_promotion("standard"):
        dtype = np.dtype(jnp.finfo(jnp.result_type(*floats)).dtype)
    if dtype not in (np.float32, np.float64):
        raise TypeError(f"x0 and args are {dtype}, which is too coarse. Use float32 or float64.")
    return dtype


def _as_data(leaf: Any) -> Any:
    """A Python float is data, like an array; an integer may be a size, and stays as it is."""
    if scipy.sparse.issparse(leaf):
        from jax.experimental.sparse import BCOO  # it is slow to import

        with outside_any_trace():
            return BCOO.from_scipy_sparse(leaf)
    if not (eqx.is_array(leaf) or isinstance(leaf, float | complex)):
        return leaf
    return replicated(jnp.asarray(leaf))


def _trace(function: Callable, name: str, data: list[Array], x: list) -> tuple[Program, list]:
    try:
        program, parameters = Program.trace(function, data, x)
    except (TypeError, ValueError, NotImplementedError) as error:
        if (cure := advice(error)) is None:
            raise
        raise TypeError(f"{name} {cure}") from error
    if any(isinstance(parameter, jax.Ref) for parameter in parameters):
        raise TypeError(
            f"{name} closes over a jax.Ref, and a solve needs a pure function. Read the ref "
            "before the solve, and pass its value."
        )
    if program.has_while_loop:
        _require_reverse_mode(program, name, parameters, x)
    return program, parameters


@sealed
def _gradient(program: Program, parameters: list[Array], x: list[Array]) -> list[Array]:
    return jax.grad(lambda x: sum(map(jnp.sum, program(parameters, x)), 0.0).real)(x)


def _require_reverse_mode(program: Program, name: str, parameters: list[Array], x: list) -> None:
    try:
        jax.eval_shape(functools.partial(_gradient, program), parameters, x)
    except ValueError as error:
        if "does not work for lax.while_loop" not in str(error):
            raise
        raise ValueError(
            f"{name} passes x through a lax.while_loop, or a fori_loop with traced bounds, and JAX "
            "has no reverse derivative for those. Use lax.scan or a fori_loop with fixed bounds, "
            "or give the loop its derivative with jax.custom_jvp or jax.lax.custom_root."
        ) from None


def _direct_sources(g: Program, unknowns: Layout, leaves: list[Leaf]) -> tuple[int | None, ...]:
    """For each constraint, the unknown that it is, as in X ⪰ 0; each unknown at most once."""
    sources: list[int | None] = []
    for leaf, dependence in zip(leaves, g.dependence, strict=True):
        source = dependence.copy_of
        direct = (
            source is not None
            and source not in sources
            and leaf.is_matrix == unknowns.leaves[source].is_matrix
            and leaf.numbers == unknowns.leaves[source].numbers
            and leaf.numbers in (Numbers.real, Numbers.hermitian)
            and not isinstance(leaf.cone, ZeroCone)
        )
        sources.append(source if direct else None)
    return tuple(sources)


def _on_arrays(function: Callable, unknowns: Layout, args: PyTree) -> Callable:
    """The user's function as one of the arrays of `args` and those of x."""
    data, rest = eqx.partition(args, eqx.is_array)
    structure = jax.tree.structure(data)

    def call(data: list[Array], x: list[Array]) -> Any:
        own = eqx.combine(jax.tree.unflatten(structure, data), rest)
        return function(unknowns.tree(x)) if args is OMITTED else function(unknowns.tree(x), own)

    return call


def _precision(x: list[Array]) -> np.dtype:
    return np.finfo(x[0].dtype).dtype


def _objective(f: Callable, data: list[Array], x: list[Array]) -> list[Array]:
    value = f(data, x)
    if not eqx.is_array_like(value) or jnp.shape(value) != ():
        found = f"shape {jnp.shape(value)}" if eqx.is_array(value) else type(value).__name__
        raise ValueError(f"f must return a scalar, but returned {found}. Sum it or index it.")
    refuse_comparison(value, "The value of f", "Return a number that varies smoothly with x.")
    return [real_array(value, "The value of f", "Take .real of it.").astype(_precision(x))]


class _Constraints:
    """g as a function that returns arrays. A call leaves the structure and the leaves of those."""

    def __init__(self, read: Callable[[list, list], tuple[Any, list[Leaf], list[Array]]]):
        self._read = read

    def __call__(self, data: list[Array], x: list[Array]) -> list[Array]:
        self.tree, self.leaves, arrays = self._read(data, x)
        pairs = zip(self.leaves, arrays, strict=True)
        return [array.astype(leaf.dtype(_precision(x))) for leaf, array in pairs]


def _traced(
    f: Callable, g: _Constraints, unknowns: Layout, data: list[Array], dtype: np.dtype
) -> Problem:
    like, ceiling = unknowns.types(dtype), ceiling_of(dtype)
    f_program, f_parameters = _trace(f, "f", data, like)
    g_program, g_parameters = _trace(g, "g", data, like)
    if g_program.returns_comparison:
        raise TypeError(f"An entry of g(x) is a comparison, which is only 0 or 1. {DIFFERENCES}")
    leaves = keep_possible_bounds(g.leaves, g_program, g_parameters, ceiling)
    sources = _direct_sources(g_program, unknowns, leaves)
    layout, cone = group_constraints(
        g.tree,
        leaves,
        affine=[dependence.degree <= 1 for dependence in g_program.dependence],
        direct=[source is not None for source in sources],
    )
    require_room(unknowns.dimension, cone.dimension, dtype.itemsize)
    programs, degree = (f_program, g_program), max(f_program.dependence[0].degree, 1)
    limits = ceiling, epsilon(dtype)
    structure = Structure(*programs, unknowns, layout, cone, dtype, degree, sources, *limits)
    return Problem(structure, (f_parameters, g_parameters))


def _with_hidden_unknowns(plain: Problem, f: Callable, g: _Constraints, data: list) -> Problem:
    """The relaxation in which they stand for the atoms."""
    unknowns, dtype = plain.structure.unknowns, plain.dtype
    like, count, found = unknowns.types(dtype), len(unknowns.leaves), []
    lifted = Lifted(f, data, like, [None]), Lifted(g, data, like, g.leaves)
    if not any(own.sites for own in lifted):
        return plain

    def tight(data: list[Array], x: list[Array]) -> list[Array]:
        layout, arrays = read_unknowns([own.tight(data, x) for own in lifted], "an atom")
        found.append(layout)
        return arrays

    def relaxed(which: int, data: list[Array], x: list[Array]) -> tuple[list[Array], PyTree]:
        hidden = found[0].tree(x[count:])[which] if found else lifted[which].sites
        return lifted[which].relaxed(data, x[:count], hidden)

    def constraints(data: list[Array], x: list[Array]) -> tuple[Any, list[Leaf], list[Array]]:
        (_, of_f), (arrays, of_g) = relaxed(0, data, x), relaxed(1, data, x)
        _, leaves, epigraphs = read_constraints([of_f, of_g])
        return g.tree, [*g.leaves, *leaves], [*arrays, *epigraphs]

    functions = lambda data, x: relaxed(0, data, x)[0], _Constraints(constraints)
    if not any(own.is_relaxed for own in lifted):
        return _traced(*functions, unknowns, data, dtype)
    program, parameters = Program.trace(tight, data, like)
    problem = _traced(*functions, with_unknowns(unknowns, found[0].leaves), data, dtype)
    is_exact = all(own.is_exact for own in lifted)
    structure = dataclasses.replace(problem.structure, tight=program, is_exact=is_exact)
    parameters = jax.lax.stop_gradient(parameters)
    return dataclasses.replace(problem, structure=structure, tight_parameters=parameters)


def build_problem(
    f: Callable, g: Callable | None, x0: PyTree, args: PyTree, root: str = "x0", lift: bool = True
) -> tuple[Problem, Unknowns]:
    """The problem and its start, as a flat vector. Without `lift`, atoms are plain functions."""
    g = (lambda *_: None) if g is None else g
    for function, name in ((f, "f"), (g, "g")):
        _check_signature(function, name, with_args=args is not OMITTED)
    unknowns, start = read_unknowns(x0, root)
    args = jax.tree.map(_as_data, args)
    data = jax.tree.leaves(eqx.filter(args, eqx.is_array))
    f_of_arrays, g_of_arrays = (_on_arrays(function, unknowns, args) for function in (f, g))
    objective = functools.partial(_objective, f_of_arrays)
    constraints = _Constraints(lambda data, x: read_constraints(g_of_arrays(data, x)))
    problem = _traced(objective, constraints, unknowns, data, _working_precision(start, data))
    if lift and (problem.structure.f.has_atoms or problem.structure.g.has_atoms):
        problem = _with_hidden_unknowns(problem, objective, constraints, data)
    for program in (problem.structure.f, problem.structure.g):
        program.warn_once()
    return problem, pack_unknowns(problem, problem.structure.unknowns.padded(start))


_tightened = sealed(Problem.tightened)


def pack_unknowns(problem: Problem, arrays: list[Array]) -> Unknowns:
    """As a flat vector, in which the hidden ones have the values of their atoms."""
    x = pack(problem.structure.unknowns, arrays, problem.dtype)
    return _tightened(problem, x) if problem.structure.tight else x


def read_dual(problem: Problem, dual: PyTree, name: str, of_atoms: list | None = None) -> Packed:
    """Multipliers shaped like what `g` returns, as a flat vector. Those of atoms are a guess."""
    layout = problem.structure.constraints
    arrays = layout.arrays(dual, name, "what g returns")
    if of_atoms and [*map(np.shape, of_atoms)] == [*map(np.shape, arrays[layout.visible :])]:
        arrays[layout.visible :] = of_atoms
    return pack(layout, arrays, problem.dtype)
