"""The zeros that a program proves of its derivatives, against those that they have."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental import sparse

from jaxsdp._jax.patterns import links
from jaxsdp._jax.patterns.analysis import pattern_of
from jaxsdp._jax.program import Program
from jaxsdp._sparsity.colouring import coloured
from jaxsdp._sparsity.dissection import dissection

RNG = np.random.default_rng(0)
N = 12
B = RNG.normal(size=(7, N)) * (RNG.random((7, N)) < 0.25)
BCOO, BCSR = sparse.BCOO.fromdense(B), sparse.BCSR.fromdense(B)
LAYOUTS = "NWC", "WIO", "CNW"
PLACES = np.array([3, 3, 0, 11, 40, -2])


def blocks(x):
    return x.reshape(3, 2, 2) + 3 * np.eye(2)


def recurrence(x, reverse=False):
    return jax.lax.scan(lambda last, own: (own, own * last), 1.0, x, reverse=reverse)[1]


@jax.custom_jvp
def straight_through(x):
    return 0 * x


straight_through.defjvp(lambda x, change: (straight_through(*x), change[0][::-1]))

# Functions of x and of unknown data, whose patterns must be found exactly.
EXACT = {
    "known matrix": lambda x, _: B @ x,
    "assembly": lambda x, _: B * x @ B.T,
    "data in a known pattern": lambda x, data: (B * data) @ x,
    "einsum": lambda x, _: jnp.einsum("kij,jl->lki", blocks(x), np.eye(2, k=1)),
    "bilinear stack": lambda x, _: blocks(x) @ blocks(x).mT,
    "diagonal": lambda x, _: jnp.diag(jnp.diag(jnp.outer(x, x), 1), -1),
    "pad and slice": lambda x, _: jnp.pad(x[::-2], 2)[1:] + jnp.tile(x[:3], 3),
    "block": lambda x, _: jnp.block([[blocks(x)[0], np.eye(2)], [blocks(x)[2].T, blocks(x)[1]]]),
    "gather": lambda x, _: jnp.stack([x[PLACES], x.at[PLACES].get(mode="fill", fill_value=0)]),
    "scatter": lambda x, _: x.at[PLACES].add(x[:6] ** 2).at[5].set(x[0]),
    "mask": lambda x, _: jnp.where(np.arange(N) % 2, x, jnp.roll(x, 3)) + jnp.triu(blocks(x)).sum(),
    "window": lambda x, _: jax.lax.dynamic_update_slice(x, jax.lax.dynamic_slice(x, [9], [4]), [1]),
    "entrywise": lambda x, data: jnp.tanh(x[1:]) / (2 + x[:-1] ** 2) * data[1:],
    "complex": lambda x, _: ((x[:6] + 1j * x[6:]) ** 2).conj().imag,
    "scan": lambda x, _: jnp.stack([recurrence(x), recurrence(x, reverse=True)]),
    "map": lambda x, _: jax.lax.map(jnp.linalg.det, blocks(x)),
    "inverses": lambda x, _: jnp.linalg.inv(blocks(x)),
    "fft": lambda x, _: jnp.fft.fft(x.reshape(4, 3)).real,
    "stencil": lambda x, _: jax.scipy.signal.convolve2d(x.reshape(3, 4), np.tri(2), "same"),
    "convolution": lambda x, _: jax.lax.conv_general_dilated(
        x.reshape(1, 3, 4), B[:6, :4].reshape(2, 2, 6), [2], [(3, 1)], [3], [2], LAYOUTS, 2
    ),
    "moving sum": lambda x, _: jax.lax.reduce_window(
        x.reshape(3, 4), 0.0, jax.lax.add, (2, 3), (1, 2), [(1, 0), (-1, 3)], (2, 1), (1, 2)
    ),
    "bcoo": lambda x, _: jnp.append(BCOO @ x, x[:7] @ BCOO),
    "bcsr": lambda x, _: BCSR @ x,
    "a rule of its own": lambda x, _: straight_through(x),
}
# Those whose zeros depend on values that are not known, or on operations with no rule.
LOOSE = {
    "unknown zeros": lambda x, data: jnp.maximum(data, 0) * x,
    "unknown places": lambda x, data: x[jnp.argsort(data)[:3]].at[jnp.argmax(data[:3])].set(x[0]),
    "unknown window": lambda x, data: jax.lax.dynamic_slice(x, [jnp.argmax(data)], [3]),
    "branches": lambda x, data: jax.lax.cond(data[0] > 0, lambda: x[:3], lambda: x[3:6] ** 2),
    "kinks": lambda x, _: jnp.sort(x)[:2] + jnp.max(x[:4]),
    "sums": lambda x, _: jnp.cumsum(x),
    "as a kernel": lambda x, _: jnp.convolve(np.ones(20), x),
}


def found_and_seen(function):
    like = jax.ShapeDtypeStruct((N,), float)

    def slope(inputs, direction):
        return jax.jvp(lambda x: function(x, inputs[1]).ravel(), (inputs[0],), (direction,))[1]

    found = pattern_of(slope, [like, like], like).toarray()
    jacobian = jax.vmap(jax.jacfwd(lambda x, data: function(x, data).ravel()))
    return found[:, :-1] | found[:, -1:], np.any(
        jacobian(*RNG.normal(size=(2, 40, N))) != 0, axis=0
    )


@pytest.mark.parametrize("name", EXACT)
def test_a_pattern_is_exact(name):
    np.testing.assert_array_equal(*found_and_seen(EXACT[name]))


@pytest.mark.parametrize("name", [*EXACT, *LOOSE])
def test_no_entry_is_missed_when_there_is_no_room_for_the_links(name, monkeypatch):
    for room in (np.inf, 20, 0):
        monkeypatch.setattr(links, "MOST_LINKS", room)
        found, seen = found_and_seen((EXACT | LOOSE)[name])
        assert seen.any() and np.all(found >= seen)


def test_an_arrow_takes_a_few_products():
    matrix = np.diag(RNG.normal(size=50)) + np.diag(RNG.normal(size=49), 1)
    matrix[:2], matrix[:, 7] = RNG.normal(size=(2, 50)), RNG.normal(size=50)
    entries = coloured(scipy.sparse.csr_array(matrix != 0))
    values = entries.values(lambda v: matrix @ v, lambda v: v @ matrix, float)
    assert entries.products <= 6
    np.testing.assert_array_equal(values, matrix[matrix != 0])


GRAPHS = {
    "chain": [(i, i + 1) for i in range(999)],
    "tree": [(i, (i - 1) // 2) for i in range(1, 1000)],
    "star": [(i, 0) for i in range(1, 1000)],
    "mesh": [(i, i + step) for i in range(900) for step in (1, 30) if i + step < 900],
}


@pytest.mark.parametrize("name", GRAPHS)
def test_a_dissection_has_few_levels_and_little_fill(name):
    """Each node has five unknowns, and each edge couples those of its ends."""
    edges = np.array(GRAPHS[name])
    places = np.repeat(np.arange(len(edges)), 2), edges.ravel()
    cliques = scipy.sparse.kron(
        scipy.sparse.coo_array((np.ones(edges.size), places)), np.ones((1, 5))
    )
    levels = dissection(scipy.sparse.csr_array(cliques != 0))
    pivots, rest = (np.concatenate([own[part].sum(axis=1) for own in levels]) for part in (0, 1))
    assert sorted(np.concatenate([own.pivots.indices for own in levels])) == [
        *range(cliques.shape[1])
    ]
    assert len(levels) <= 12
    assert pivots @ (pivots + rest) < (250 if name == "mesh" else 60) * cliques.shape[1]


def test_a_product_of_sparse_constants_becomes_a_sum_over_pairs():
    C = RNG.normal(size=(2, 300, 200)) * (RNG.random((2, 300, 200)) < 0.01)

    def function(args, x):
        return [0.5 * C.mT * (x[0] * args[0]) @ C, straight_through(x[0]) * C[0].T @ C[1]]

    x, data = jnp.asarray(RNG.normal(size=(2, 300)))
    program, parameters = Program.trace(function, [data], [x])
    values = [
        np.asarray(own) if i < program.closed_over else None for i, own in enumerate(parameters)
    ]
    rewritten, tables = program.with_sparse_products(values)
    assert not rewritten.has_products
    found = jax.jvp(lambda x: rewritten([*tables, *parameters], [x]), (x,), (data,))
    expected = jax.jvp(lambda x: function([data], [x]), (x,), (data,))
    jax.tree.map(lambda *own: np.testing.assert_allclose(*own, atol=1e-13), found, expected)
