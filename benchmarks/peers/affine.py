"""A real linear problem, given as f and g, as the arrays that CSDP and Clarabel take."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from jaxsdp import PSD, NonNegative, Symmetric, Zero

_CHUNK = 64


class Block(NamedTuple):
    kind: type
    size: int


class Form(NamedTuple):
    """Minimise cᵀx + offset with b + Ax in the blocks. A matrix is its upper triangle."""

    c: np.ndarray
    offset: float
    A: Any
    b: np.ndarray
    blocks: list[Block]


def _unknowns(x0):
    """Their number, and the function that arranges a vector as x0."""
    leaves, tree = jax.tree.flatten(x0, is_leaf=lambda node: isinstance(node, Symmetric))
    places, count = [], 0
    for leaf in leaves:
        own = np.arange(np.size(value := getattr(leaf, "value", leaf))).reshape(np.shape(value))
        own = np.minimum(own, own.mT) if isinstance(leaf, Symmetric) else own
        distinct, own = np.unique(own, return_inverse=True)
        places.append(count + own.reshape(np.shape(value)))
        count += len(distinct)
    return count, lambda x: jax.tree.unflatten(tree, [x[own] for own in places])


def _entries(constraints):
    blocks, parts = [], []
    for leaf in jax.tree.leaves(
        constraints, lambda node: isinstance(node, PSD | NonNegative | Zero)
    ):
        value = getattr(leaf, "value", leaf)
        if isinstance(leaf, NonNegative | Zero):
            blocks.append(Block(type(leaf), value.size))
        else:
            blocks += [Block(PSD, size := value.shape[-1])] * (value.size // size**2)
            value = (value + value.mT)[(..., *np.tril_indices(size))] / 2
        parts.append(value.ravel())
    return blocks, jnp.concatenate(parts)


def form_of(f, g, x0):
    count, arranged = _unknowns(x0)
    zero = jnp.zeros(count)
    offset, c = jax.value_and_grad(lambda x: f(arranged(x)))(zero)
    b, slope = jax.linearize(lambda x: _entries(g(arranged(x)))[1], zero)
    columns = jax.jit(
        lambda first: jax.vmap(slope)(jax.nn.one_hot(first + np.arange(_CHUNK), count))
    )
    rows = [scipy.sparse.csr_array(np.asarray(columns(own))) for own in range(0, count, _CHUNK)]
    A = scipy.sparse.vstack(rows, "csr")[:count].T
    return Form(np.asarray(c), float(offset), A, np.asarray(b), _entries(g(arranged(zero)))[0])


def _pairs(block):
    """The row and the column of each entry."""
    return np.tril_indices(block.size)[::-1] if block.kind is PSD else [np.arange(block.size)] * 2


def write_sdpa(form, path):
    """It must have no equalities."""
    places = np.hstack(
        [
            np.vstack([0 * own[0] + index, *own]) + 1
            for index, own in enumerate(map(_pairs, form.blocks))
        ]
    )
    entries = scipy.sparse.hstack([scipy.sparse.coo_array(-form.b[:, None]), form.A]).tocoo()
    sizes = (own.size if own.kind is PSD else -own.size for own in form.blocks)
    head = len(form.c), len(form.blocks), " ".join(map(str, sizes)), " ".join(map(str, form.c))
    table = np.column_stack([entries.col, places.T[entries.row], entries.data])
    np.savetxt(path, table, "%d %d %d %d %.17g", header="\n".join(map(str, head)), comments="")


def clarabel(form):
    """A function that solves it, and gives the optimal value."""
    import clarabel

    kinds = {PSD: "PSDTriangleConeT", NonNegative: "NonnegativeConeT", Zero: "ZeroConeT"}
    cones = [getattr(clarabel, kinds[kind])(size) for kind, size in form.blocks]
    factors = np.concatenate([np.where(np.equal(*_pairs(own)), 1, 2**0.5) for own in form.blocks])
    A = scipy.sparse.csc_array(scipy.sparse.diags_array(-factors) @ form.A)
    P, settings = scipy.sparse.csc_array((len(form.c),) * 2), clarabel.DefaultSettings()
    settings.verbose, data = False, (P, form.c, A, factors * form.b, cones)
    return lambda: clarabel.DefaultSolver(*data, settings).solve().obj_val + form.offset
