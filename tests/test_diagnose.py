import collections

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import families, published, random_start

import jaxsdp
from jaxsdp import NonNegative, SecondOrder, Symmetric, Zero, diagnose

VERDICTS = {
    "A": {
        "w_soc": True,
        "w_srcq": True,
        "sosc": False,
        "srcq": False,
        "s_sosc": False,
        "nondegeneracy": False,
    },
    "B": {"w_soc": True, "nondegeneracy": True, "sosc": False},
    "C": {"w_soc": True, "nondegeneracy": True, "s_sosc": False, "sosc": False},
    "D": {"w_soc": True, "nondegeneracy": True, "s_sosc": False, "sosc": True},
    "E": {"s_sosc": True, "w_srcq": True, "rcq": False},
    "I": {"s_sosc": True, "rcq": False},
}
NAMES = "rcq srcq w_srcq nondegeneracy sosc s_sosc w_soc w_sonc strict_complementarity".split()


def verdicts(report, names=NAMES):
    return {name: getattr(report, name).holds for name in names}


def diagnosed(case, x, dual, rng=None):
    """With a generator, the first block is rotated and each constraint scaled at random."""
    duals, structure = jax.tree.flatten(dual)
    Q, scales = np.eye(len(duals[0])), np.ones(len(duals))
    if rng is not None:
        Q = np.linalg.qr(rng.standard_normal(Q.shape))[0]
        scales = 10 ** rng.uniform(-6, 6, len(duals))

    def g(x, args):
        values, wrappers = jax.tree.flatten(case.g(x))
        values[0] = args[0] @ values[0] @ args[0].T
        return jax.tree.unflatten(
            wrappers, [s * value for s, value in zip(args[1], values, strict=True)]
        )

    duals = [Z / s for Z, s in zip([Q @ duals[0] @ Q.T, *duals[1:]], scales, strict=True)]
    return diagnose(lambda x, _: case.f(x), g, x, jax.tree.unflatten(structure, duals), (Q, scales))


@pytest.mark.parametrize("name", VERDICTS)
def test_published_verdicts_in_any_basis_and_scale(name):
    case, rng = published.CASES[name](), np.random.default_rng(0)
    for source in None, rng, rng, rng:
        report = diagnosed(case, case.x, case.dual, source)
        assert report.is_kkt and verdicts(report, VERDICTS[name]) == VERDICTS[name]


@pytest.mark.parametrize("name", "CD")
@pytest.mark.parametrize(
    "solver", [jaxsdp.Auto(), jaxsdp.StratifiedGaussNewton()], ids=["auto", "gn"]
)
def test_verdicts_at_computed_solutions(name, solver):
    case, rng = published.CASES[name](), np.random.default_rng(0)
    for _ in range(3):
        solution = jaxsdp.solve(case.f, case.g, random_start(case, rng)[0], solver=solver)
        report = diagnosed(case, Symmetric(solution.x), solution.dual)
        assert verdicts(report, VERDICTS[name]) == VERDICTS[name]
        assert report.inertia[0].tolist() == [1, 1, 0] and "kink" in str(report)
        assert "SemismoothNewton(element=0)" in report.quadratic_solvers
        assert "SemismoothNewton(element=1)" not in report.quadratic_solvers


def test_only_the_rates_that_the_papers_prove_are_claimed():
    def report(f):
        return diagnose(f, lambda x: NonNegative(x[1]), np.zeros(2), 0.25)

    convex, curved = (
        report(lambda x: x[0] ** 2 + x[1] / 4),
        report(lambda x: x[1] / 4 - jnp.cos(x[0])),
    )
    assert len(convex.quadratic_solvers) == 5 and convex.delta_limit == pytest.approx(0.25)
    assert set(convex.quadratic_solvers) - set(curved.quadratic_solvers) == {
        "SemismoothNewton(element=0.5)"
    }
    assert report(lambda x: x[1] / 4 - x[0] ** 2).quadratic_solvers == ("StratifiedGaussNewton()",)
    assert "(element=0, delta=δ)" in str(convex) and "δ < 0.25. No paper covers" in str(convex)


def test_an_inexact_solution_gets_no_wrong_verdict():
    """An interior point of case C is off by the fourth root of its gap."""
    case = published.case_c()
    solution = jaxsdp.solve(case.f, case.g, case.x, solver=jaxsdp.InteriorPoint())
    report = diagnosed(case, Symmetric(solution.x), solution.dual)
    for name, expected in VERDICTS["C"].items():
        assert getattr(report, name).holds in (expected, None)
    assert report.is_kkt and report.nondegeneracy.holds and report.w_srcq.holds


def planted_objective(x, p):
    return p["c"] @ x + x @ p["H"] @ x / 2


def planted_constraints(x, p):
    cones = jaxsdp.PSD, SecondOrder, NonNegative, Zero
    return tuple(cone(S + A @ x) for cone, S, A in zip(cones, p["S"], p["A"], strict=True))


def test_implications_on_planted_degeneracy():
    seen = collections.defaultdict(set)
    for seed in range(40):
        rng = np.random.default_rng(seed)
        side = rng.choice([1, 0, -1], 7, p=[0.55, 0.2, 0.25])
        S, Z = (
            (np.diag(v[:3]), np.array([v[3] + v[4], v[3] - v[4], 0]), v[5:], np.array([extra]))
            for v, extra in ((1.0 * (side > 0), 0.0), (1.0 * (side < 0), 1.0))
        )
        rank = rng.choice([2, 4, 7, 7])
        span = rng.standard_normal((rank, 7))
        A = [rng.standard_normal((*block.shape, rank)) @ span for block in S]
        A[0] += A[0].swapaxes(0, 1)
        root = rng.standard_normal((7, 7))
        H = root * rng.choice([1, 0, -1], 7, p=[0.65, 0.2, 0.15]) @ root.T
        data = {
            "S": S,
            "A": A,
            "H": H,
            "c": sum(np.tensordot(z, a, z.ndim) for z, a in zip(Z, A, strict=True)),
        }
        report = diagnose(planted_objective, planted_constraints, np.zeros(7), Z, data)
        holds = verdicts(report)
        assert report.is_kkt
        for chain in (
            ("nondegeneracy", "srcq", "w_srcq"),
            ("s_sosc", "sosc", "w_soc"),
            ("srcq", "rcq"),
        ):
            for strong, weak in zip(chain, chain[1:], strict=False):
                assert not holds[strong] or holds[weak], (seed, strong, weak)
        assert not (holds["w_soc"] and holds["w_srcq"]) or report.sigma_min > 1e-8
        for name, verdict in holds.items():
            seen[name].add(verdict)
    assert all({True, False} <= values for values in seen.values()), seen


def test_the_curvature_of_a_second_order_cone_enters_q():
    """On the unit circle, y + c·x²/2 has the curvature 1 + c at (0, −1)."""
    g, dual = lambda x, c: SecondOrder(jnp.append(1, x)), np.array([1.0, 0, 1])
    minimum, flat, saddle = (
        diagnose(lambda x, c: x[1] + c * x[0] ** 2 / 2, g, np.array([0.0, -1]), dual, c)
        for c in (-0.9, -1.0, -1.1)
    )
    for phrase in (
        "strict local minimum",
        "Strong regularity",
        "variational sufficiency",
        "are unique",
        "differentiable",
    ):
        assert phrase in str(minimum)
    assert flat.sosc.holds is False and flat.w_sonc.holds and flat.descent_direction is None
    assert "saddle" in str(saddle) and saddle.w_soc.holds and saddle.w_sonc.holds is False
    np.testing.assert_allclose(np.abs(saddle.descent_direction), [1, 0], atol=1e-12)


@pytest.mark.parametrize(("coupling", "holds"), [(3.0, True), (-3.0, False)])
def test_sosc_for_an_indefinite_form_on_the_orthant(coupling, holds):
    report = diagnose(
        lambda x, c: x @ x + c * x[0] * x[1],
        lambda x, c: NonNegative(x),
        np.zeros(2),
        np.zeros(2),
        coupling,
    )
    assert report.s_sosc.holds is False and report.sosc.holds is holds
    assert report.w_soc.holds and report.w_soc.margin == np.inf
    assert holds or np.all(report.descent_direction > 0)


def test_negative_curvature_is_no_saddle_without_unique_multipliers():
    report = diagnose(lambda x: -(x**2), lambda x: Zero(x**2), 0.0, 0.0)
    assert report.sosc.holds is False and report.unique_multipliers is False
    assert "saddle" not in str(report)


def test_thresholds_and_points_that_are_not_kkt():
    def at(x, **options):
        return diagnose(
            lambda x: x[0], lambda x: NonNegative(x), np.array(x), np.array([1.0, 0]), **options
        )

    assert at([0, 1e-3]).strict_complementarity.holds is True
    assert at([0, 1e-6]).strict_complementarity.holds is not False
    assert at([0, 1e-14]).strict_complementarity.holds is False
    assert at([0, 1e-3], margins=(1e-9, 2.0)).strict_complementarity.holds is None
    assert at([0, 1e-5], threshold=1e-3).inertia.tolist() == [0, 1, 1]
    report = at([3.0, -1])
    assert (
        not report.is_kkt
        and "not a KKT point" in str(report)
        and report.inertia.tolist() == [1, 0, 1]
    )


def test_modelling_slips():
    def g(x):
        a = x["used"]
        return (
            jnp.array([[1, a[0]], [0, 1]]),
            Zero(jnp.array([a[1], 2 * a[1]])),
            NonNegative(1e9 * a[0]),
        )

    x = {"used": np.ones(2), "spare": np.zeros(3)}
    text = str(
        diagnose(lambda x: jnp.sum(x["used"] ** 2), g, x, (np.zeros((2, 2)), np.zeros(2), 0.0))
    )
    for phrase in (
        "g(x)[0] is far from symmetric",
        "1 of the 2 equalities",
        "3 of the unknowns in x['spare']",
        "scales of f",
    ):
        assert phrase in text


def test_refusals():
    with pytest.raises(ValueError, match="limit is 3,000"):
        diagnose(jnp.trace, lambda X: X, Symmetric(np.eye(100)), np.eye(100))
    with pytest.raises(ValueError, match="NaN"):
        diagnose(lambda x: -(x**2), lambda x: Zero(x**2), np.nan, 0.0)


def test_violations_and_the_gap_are_absolute():
    def g(x):
        return {
            "block": jnp.diag(jnp.array([1e6, -300.0]) * x),
            "cone": jaxsdp.SecondOrder(jnp.array([[1.0, 3, 4], [9, 3, 4]]) * x),
            "signs": jaxsdp.NonNegative(jnp.array([-0.5, 7]) * x),
            "zero": jaxsdp.Zero(jnp.array([1e-3, -2e-3]) * x),
        }

    dual = {"block": np.diag([0, 2.0]), "cone": np.zeros((2, 3)), "signs": np.ones(2)}
    report = jaxsdp.diagnose(lambda x: x, g, 1.0, dual | {"zero": np.zeros(2)})
    for name, expected in {"block": 300, "cone": [4, 0], "signs": 0.5, "zero": 2e-3}.items():
        np.testing.assert_allclose(report.violation[name], expected, atol=1e-9)
    assert report.duality_gap == pytest.approx(600 + 0.5 + 7)
    assert "3.0e+02" in str(report) and "duality gap 6.1e+02" in str(report)


def test_trusted_digits_follow_the_conditioning():
    """The derivative of X = S⁻¹ solves a system whose condition number is the square of S's."""
    family, basis = families.FAMILIES["covariance fit"], np.linalg.qr(np.vander([1.0, 2, 3, 4]))[0]

    def report(condition, error=0.0):
        S = basis * np.geomspace(1, condition, 4) @ basis.T / condition**0.5
        X = Symmetric((1 + error) * np.linalg.inv(S))
        return diagnose(family.f, family.g, (X,), (0 * S,), S)

    good, rough, poor, lost = report(10), report(10, 1e-7), report(1e6), report(1e9)
    assert good.derivative_digits == (9,) and "trusted: 9 for x[0]" in str(good)
    assert rough.derivative_digits[0] in (5, 6) and poor.derivative_digits[0] in (2, 3, 4)
    assert poor.derivative_obstacle is None and report(10, 0.1).derivative_digits is None
    assert lost.derivative_digits == (0,) and lost.derivative_obstacle in str(lost)


def test_only_the_leaves_that_have_no_derivative_lose_their_digits():
    def f(x, args):
        return (x["smooth"] - 1) ** 2 + args[0] * (x["bounded"] - args[1]) ** 2

    def report(weight, centre):
        x = {"smooth": 1.0, "bounded": centre}
        return diagnose(
            f, lambda x, _: NonNegative(x["bounded"]), x, 0.0, jnp.array([weight, centre])
        )

    for own, word in ((report(1.0, 0.0), "kink"), (report(0.0, 1.0), "not unique")):
        assert own.derivative_digits == {"smooth": 9, "bounded": 0}
        assert word in own.derivative_obstacle


def test_a_pole_of_f_is_no_solution():
    """There the slope and the curvature of log det X are large enough to excuse any error."""
    family, basis = families.FAMILIES["covariance fit"], np.linalg.qr(np.vander([1.0, 2, 3, 4]))[0]
    variances = np.geomspace(1e-5, 1e5, 4)

    def residual(factors):
        S, X = (basis * own @ basis.T for own in (variances, factors / variances))
        return jaxsdp.diagnose(family.f, family.g, (Symmetric(X),), (0 * S,), S).residual

    assert residual(np.ones(4)) < 1e-8
    assert residual(np.array([1, 1, 1, 1e-5])) > 1e-4 and residual(np.array([0.2, 1, 1, 1])) > 1e-6
