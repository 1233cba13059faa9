"""The sweep of units: each family stated in random units, against its independent answers."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxsdp
from jaxsdp import PSD, Symmetric

from . import instance, stack
from .families import FAMILIES, HOPELESS, Draws

_STEP, _DIRECTIONS = 1e-5, 3


def _values(leaves):
    return tuple(getattr(leaf, "value", leaf) for leaf in leaves)


def _random_units(leaves, rng, decades):
    """Factors for each entry, up to 10^±decades. A matrix M becomes DMD, and keeps its cone."""

    def draw(leaf, value):
        if isinstance(leaf, Symmetric | PSD):
            roots = 10 ** rng.uniform(-decades / 2, decades / 2, value.shape[0])
            # With the 11 bits of float16, the products are exact in float32: still only units.
            return np.outer(*[np.float16(roots).astype(float)] * 2)
        return 10 ** rng.uniform(-decades, decades, value.shape)

    return tuple(map(draw, leaves, _values(leaves)))


def _chords(family, draws):
    """Central differences of an instance's data, and of its known leaf, in a few directions."""

    def chord(direction):
        ends = (family.draw(draws.neighbour(direction, step))[::2] for step in (_STEP, -_STEP))
        return jax.tree.map(np.subtract, *ends)

    return stack(map(chord, range(_DIRECTIONS)))


def instances(name, count, decades, seed=0):
    """A batch of data with units for f, x and g, the optimal values in those units, and chords."""
    family, rng, batch = (FAMILIES | HOPELESS)[name], np.random.default_rng(seed), []
    constraints = jax.eval_shape(family.g, _values(family.x0), family.draw(Draws(rng))[0])
    for _ in range(count):
        draws = Draws(rng)
        (data, value, *_), f_unit = family.draw(draws), 10 ** rng.uniform(-decades, decades)
        chords = _chords(family, draws) if name in FAMILIES else None
        units = (_random_units(leaves, rng, decades) for leaves in (family.x0, constraints))
        batch.append(((data, f_unit, *units), f_unit * value, chords))
    return stack(batch)


def unscaled(name, data):
    """The arguments that state this data with every unit one, for the sweep's own program."""
    return data, *instance(instances(name, 1, 0)[0], 0)[1:]


def statement(name, args):
    """f, g and x0 of one instance. The start is the same ordinary one, whatever its units."""
    family, dtype = (FAMILIES | HOPELESS)[name], args[1].dtype

    def f(y, args):
        data, f_unit, x_units, _ = args
        return f_unit * family.f(tuple(map(jnp.multiply, x_units, y)), data)

    def g(y, args):
        data, _, x_units, g_units = args
        constraints = family.g(tuple(map(jnp.multiply, x_units, y)), data)
        return [type(own)(unit * own.value) for own, unit in zip(constraints, g_units, strict=True)]

    return f, g, jax.tree.map(lambda leaf: np.asarray(leaf, dtype), family.x0)


def solve(name, args):
    return jaxsdp.solve(*statement(name, args), args, throw=False)


def with_gradient(name, args, weights):
    """The solution, and the gradient in the data of a weighted sum of its known leaf."""

    def loss(data):
        solution, known = solve(name, (data, *args[1:])), FAMILIES[name].known
        return jnp.sum(weights * args[2][known] * solution.x[known]), solution

    return jax.grad(loss, has_aux=True)(args[0])[::-1]


def _slope_errors(gradients, weights, chords):
    """Relative, over the directions of each instance together."""

    def along(covectors, vectors):
        flat = np.reshape(vectors, (len(vectors), _DIRECTIONS, -1))
        return np.einsum("ik,idk->id", np.reshape(covectors, (len(vectors), -1)), flat)

    found, right = (
        sum(jax.tree.leaves(jax.tree.map(along, gradients, chords[0]))),
        along(weights, chords[1]),
    )
    return np.linalg.norm(found - right, axis=1) / np.linalg.norm(right, axis=1)


class Precision(NamedTuple):
    decades: float  # of the units
    tolerance: float  # on the optimal value, relative
    slope_tolerance: float


PRECISIONS = {"float64": Precision(4, 1e-4, 1e-3), "float32": Precision(2, 1e-2, 5e-2)}


class Sweep(NamedTuple):
    statuses: np.ndarray
    steps: np.ndarray
    right: np.ndarray  # the value is
    slope_errors: np.ndarray | None  # of a derivative through `sol.x`


def sweep(name, count, precision, slopes=False, jit=False):
    """float32 runs as it does by default, with JAX's 64-bit types off.

    Under `jit` the solves are faster, but every stage is compiled, reached or not.
    """
    decades, tolerance, _ = PRECISIONS[precision]
    batch, values, chords = instances(name, count, decades)
    weights = np.random.default_rng(0).normal(size=chords[1][:, 0].shape) if slopes else None

    def run(own):
        return with_gradient(name, *own) if slopes else (solve(name, own[0]), None)

    with jax.enable_x64(precision == "float64"):
        inputs = jax.tree.map(jnp.asarray, (batch, weights))
        if jit:
            solutions, gradients = jax.device_get(
                jax.jit(lambda own: jax.lax.map(run, own))(inputs)
            )
        else:
            solutions, gradients = stack([run(instance(inputs, index)) for index in range(count)])
    right = np.abs(solutions.objective - values) <= tolerance * np.abs(values)
    errors = _slope_errors(gradients, weights, chords) if slopes else None
    return Sweep(solutions.status_name, solutions.steps, right, errors)
