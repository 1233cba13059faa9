"""Bad input is refused while tracing, by name."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jaxsdp
from jaxsdp import PSD, Hermitian, NonNegative, SecondOrder, Symmetric, Zero
from jaxsdp._model.frontend import OMITTED, build_problem

GOOD = {"f": jnp.sum, "g": lambda x: {"box": NonNegative(x)}, "x0": np.ones(3)}
SPARSE = scipy.sparse.csr_array(np.eye(3))
BIG = {"g": lambda X: X, "x0": Symmetric(np.eye(300))}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"f": lambda x: x}, r"f must return a scalar.*\(3,\)"),
        ({"f": lambda x: (x[0], x[1])}, "f must return a scalar.*tuple"),
        ({"f": 3.0}, "f must be a function"),
        ({"g": lambda x: {"a": PSD(jnp.ones((2, 3)) * x)}}, r"PSD at g\(x\)\['a'\] must be square"),
        ({"g": lambda x: (NonNegative(x), x)}, r"g\(x\)\[1\] is a bare array.*NonNegative"),
        ({"g": lambda x: SecondOrder(x[0])}, "SecondOrder at g"),
        ({"g": lambda x: Symmetric(jnp.diag(x))}, "Use PSD"),
        ({"x0": {"P": Symmetric(np.ones((2, 3)))}}, r"Symmetric at x0\['P'\] must be square"),
        ({"x0": PSD(np.eye(2))}, "Use Symmetric"),
        ({"x0": ()}, "x0 holds no unknowns"),
        ({"x0": Symmetric(np.eye(3, dtype=complex))}, "Symmetric at x0 is complex.*Use Hermitian"),
        ({"x0": Hermitian(np.ones((2, 3)))}, "Hermitian at x0 must be square"),
        ({"g": lambda x: Hermitian(jnp.diag(x))}, "Use PSD"),
        ({"x0": np.ones(3, np.float16)}, "float16"),
        ({"f": lambda x: 1j * x[0]}, r"value of f is complex.*Take \.real"),
        ({"g": lambda x: [NonNegative(1j * x)]}, r"g\(x\)\[0\] is complex.*Take \.real"),
        ({"dual0": {"box": np.ones(3, complex)}}, r"dual0 is complex for g\(x\)\['box'\]"),
        ({"f": lambda x: x @ (SPARSE @ x)}, "f closes over a SciPy sparse matrix.*toarray.*BCOO"),
        ({"g": lambda x: NonNegative(x @ SPARSE)}, "g closes over a SciPy sparse matrix"),
        ({"g": lambda x: NonNegative(jnp.dot(SPARSE, x))}, "g closes over a SciPy sparse matrix"),
        ({"g": lambda x: jnp.diag(x) - SPARSE}, "g closes over a SciPy sparse matrix"),
        ({"f": lambda x, args: x[0]}, "f is called as f.x., because args was omitted"),
        ({"f": lambda x, a: x[0], "args": 1.0}, "g is called as g.x, args."),
        ({"dual0": {"box": np.ones(2)}}, r"dual0.*g\(x\)\['box'\] has shape \(2,\), not \(3,\)"),
        ({"dual0": np.ones(3)}, "dual0 must have the structure"),
        ({"warm_start": np.ones(3)}, "warm_start must be a Solution"),
        ({"g": lambda x: NonNegative(x <= 1)}, r"g\(x\) is a comparison.*NonNegative\(b - a\)"),
        ({"g": lambda x: [Zero(x.sum() == 1)]}, r"g\(x\)\[0\] is a comparison.*Zero\(a - b\)"),
        ({"g": lambda x: jnp.diag(x) >= 0}, r"is a comparison.*PSD\(A - B\)"),
        ({"g": lambda x: NonNegative(jnp.array([x[0] <= 1, x[1]]))}, "entry of g.x. is a compar"),
        ({"g": lambda x: Zero(jnp.concatenate([x == 1, x]))}, "entry of g.x. is a comparison"),
        ({"g": lambda x: NonNegative(x) >= 0}, "g compares or computes with a constraint"),
        ({"g": lambda x: -jaxsdp.PSD(jnp.diag(x))}, r"with a constraint.*PSD\(-M\)"),
        ({"g": lambda x: jaxsdp.SecondOrder(x[0], x[1:])}, r"several arrays.*append\(t, v\)"),
        ({"x0": jaxsdp.Solution(*[None] * 8)}, "x0 is a Solution.*warm_start"),
        ({"f": lambda x: x[0] > 0}, "value of f is a comparison"),
        ({"g": lambda x: jnp.diag(x) >> 0}, r"g uses >>.*PSD\(A - B\)"),
        ({"g": lambda x: np.diag(x)}, "g passes x or args to NumPy.*jnp"),
        ({"g": lambda x: NonNegative(0 <= x[0] <= 1)}, "g needs the value of x.*chained"),
        ({"f": lambda x: max(x)}, "f needs the value of x"),
        ({"g": lambda x: x[0] * jnp.eye(10**6)}, "500,000,500,000 constraint entries.*GB.*split"),
        ({"tol": 1e-17}, "tol=1e-17 is out of reach"),
        ({"tol": float("nan")}, "tol=nan"),
        ({"tol": 1e-8, "x0": np.ones(3, np.float32)}, "float32.*jax_enable_x64"),
        ({"max_steps": -1}, "max_steps"),
        ({"upcast": "no"}, "upcast must be True or False"),
        ({"smoothing": -1.0}, "smoothing"),
        ({"solver": jaxsdp.Auto}, "solver must be an instance"),
        (BIG | {"solver": jaxsdp.Auto(linear="dense")}, "45,150 unknowns.*GB.*matrix_free"),
        (BIG | {"solver": jaxsdp.SemismoothNewton(linear="dense")}, "GB.*matrix_free"),
        (BIG | {"solver": jaxsdp.InteriorPoint()}, "GB.*AugmentedLagrangian"),
    ],
)
def test_solve_refuses(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jax.eval_shape(lambda: jaxsdp.solve(**(GOOD | changes)))


@pytest.mark.parametrize("changes", [{"x0": np.ones(4)}, {"g": NonNegative}])
def test_a_warm_start_from_another_problem(changes):
    other = jaxsdp.Layer(lambda x, _: x[0], lambda x, _: GOOD["g"](x), GOOD["x0"]).init(None)
    with pytest.raises((TypeError, ValueError), match="another problem.*pass its x as x0"):
        jaxsdp.solve(**(GOOD | changes), warm_start=other)


def test_only_a_solve_of_jaxsdp_counts_as_one():
    def has_solve(f):
        return build_problem(f, None, np.ones(2), OMITTED)[0].structure.f.has_solve

    assert not has_solve(lambda x: jax.scipy.linalg.solve(jnp.diag(x), x, assume_a="pos")[0])
    assert has_solve(lambda x: jaxsdp.solve(lambda y: jnp.sum((y - x) ** 2), None, x).x[0])


@pytest.mark.parametrize(
    ("solver", "options"),
    [
        (jaxsdp.Auto, {"linear": "sparse"}),
        (jaxsdp.InteriorPoint, {"linear": "matrix_free"}),
        (jaxsdp.StratifiedGaussNewton, {"delta": -1}),
        (jaxsdp.SemismoothNewton, {"element": 2}),
        (jaxsdp.AugmentedLagrangian, {"rho_bar": 100}),
        (jaxsdp.AugmentedLagrangian, {"stopping": "d"}),
        (jaxsdp.StabilizedSQSDP, {"hessian": 1}),
    ],
)
def test_solvers_refuse_bad_options(solver, options):
    with pytest.raises((TypeError, ValueError), match=next(iter(options))):
        solver(**options)
