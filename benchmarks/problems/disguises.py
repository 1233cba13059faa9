"""Planted problems, rewritten at random in ways that keep their answers and their derivatives.

A disguise changes only the data, so one compiled program serves a whole family. Each answer is
taken back to the well-scaled problem that was planted, and checked there in NumPy.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxsdp
from jaxsdp import PSD, NonNegative, SecondOrder, Symmetric, Zero, atoms, linalg

from . import bases
from .bases import DIRECTIONS, Block


class Family(NamedTuple):
    objective: str  # linear, squares, quadratic (expanded), distance or softplus
    matrix: bool = False  # the unknown is a symmetric matrix, and in the PSD cone itself
    warped: bool = False  # by a smooth change of coordinates: not convex, with one local minimum
    pole: str | None = None  # tr h(G) is bounded, for this h of `bases.SPECTRAL`
    atoms: bool = False  # the inequalities are written with atoms, in place of cones

    @property
    def size(self):
        return 21 if self.matrix else 7

    @property
    def side(self):
        return 6 if self.matrix else 4

    @property
    def polynomial(self):
        return not (self.objective == "softplus" or self.warped or self.pole)


FAMILIES = {
    "linear": Family("linear"),
    "least squares": Family("squares"),
    "quadratic": Family("quadratic"),
    "linear in a matrix": Family("linear", matrix=True),
    "projection": Family("distance", matrix=True),
    "smooth convex": Family("softplus"),
    "pole": Family("linear", pole="inverse"),
    "nonconvex": Family("squares", warped=True),
    "entropy": Family("linear", pole="entropy"),
    "atoms": Family("linear", atoms=True),
}


class Precision(NamedTuple):
    """How many decades each disguise may span, and the errors that make a status false."""

    units: float
    origin: float
    coordinates: float
    congruence: float
    constant: float
    thin: float
    success: float
    inaccurate: float


PRECISIONS = {
    "float64": Precision(4, 8, 4, 2.5, 9, 6, 1e-4, 1e-2),
    "float32": Precision(2, 3, 1.5, 1, 4, 3, 1e-2, 1e-1),
}
SLOPE_TOLERANCE = 0.05
DISGUISES = (
    "units",
    "far origin",
    "coordinates",
    "congruence",
    "idle bounds",
    "idle ball",
    "repeated rows",
    "repeated unknown",
    "two inequalities",
    "constant",
    "thin",
    "face",
    "far start",
    "mixed equalities",
)
_SHARE = 0.25  # of the instances that have each disguise
_DEPENDENT = {"face", "repeated unknown", "two inequalities"}
_ROWS, _EQUALITIES = 10, 4
_CONES = {"psd": PSD, "cone": SecondOrder, "rows": NonNegative, "zero": Zero, "ball": SecondOrder}
_WITH_ATOMS = {
    "psd": lambda M: NonNegative(atoms.lambda_min(M)),
    "cone": lambda v: NonNegative(v[0] - atoms.norm(v[1:])),
    "rows": lambda v: NonNegative(-atoms.maximum(-v[::2], -v[1::2])),
}
_TRACES = {
    "inverse": lambda G: jnp.trace(jnp.linalg.inv(G)),
    "entropy": lambda G: -linalg.entropy(G),
}


class Instance(NamedTuple):
    data: dict
    start: np.ndarray
    base: bases.Base
    center: np.ndarray  # the y that u* became
    disguises: tuple[str, ...]
    sound: bool  # rounding the data does not change the answer


def _warp(d, M, numpy=jnp):
    """One to one, since ‖M‖ is one."""
    return d + 0.5 * numpy.sin(M @ d)


def _curved(objective, z, signs, numpy=jnp):
    if objective == "softplus":
        return numpy.sum(4 * numpy.logaddexp(0, z) - 2 * z - 4 * np.log(2).item())
    return numpy.sum(signs * z**2) / 2


def _flat(family, y):
    return jnp.tensordot(y, bases.symmetric_basis(6).astype(y.dtype), 2) if family.matrix else y


def _planted(family, y, data):
    """d, the offset from the solution in the planted coordinates."""
    d = data["T"] @ _flat(family, y) - data["shift"]
    return _warp(d, data["warp"]) if family.warped else d


def f(family, y, data):
    v = _planted(family, y, data) if family.warped else _flat(family, y)
    value = (data["c"] + data["dc"] @ data["θ"]) @ v + data["constant"]
    if family.objective == "linear":
        return value
    if family.objective == "quadratic":
        return value + v @ data["H"] @ v / 2
    if family.objective == "distance":
        return value + jnp.sum((data["weight"] * (y - data["target"])) ** 2) / 2
    z = data["R"] @ v - data["r"]
    if family.objective == "squares":
        return value + jnp.sum((data["weight"] * z) ** 2) / 2
    return value + data["weight"] ** 2 * _curved("softplus", z, 1)


def g(family, y, data):
    flat = _flat(family, y)
    v = _planted(family, y, data) if family.warped else flat

    def value(name, v):
        b, A, B = data[name]
        return b + A @ v + B @ data["θ"]

    values = {name: value(name, v) for name in _CONES if name != "ball"}
    if family.matrix:
        values["psd"] = y + (data["psd"].b + data["psd"].B @ data["θ"])
    else:
        values["ball"] = value("ball", flat)
    written = _CONES | (_WITH_ATOMS if family.atoms else {})
    constraints = [written[name](own) for name, own in values.items()]
    constraints.append(NonNegative(value("bounds", flat)))
    if family.pole:
        G, budget = value("pole", flat), data["budget"]
        left = budget[0] + budget[1:] @ data["θ"] - _TRACES[family.pole](G)
        constraints += [PSD(G), NonNegative(left)]
    return constraints


def _base(family, rng, chosen):
    n, side = family.size - ("repeated unknown" in chosen), family.side - (not family.matrix)
    kind = rng.choice(["solvable", "infeasible", "special"], p=[0.75, 0.15, 0.1])
    base = bases.solvable(rng, n, side, family.objective, family.matrix, family.pole)
    if kind == "infeasible":
        bases.make_infeasible(rng, base)
    elif kind == "special" and family.objective == "linear" and not family.pole:
        bases.make_unbounded(rng, base, family.matrix)
        chosen -= {"idle bounds", "idle ball", "thin"}
    elif kind == "special" and family.objective == "quadratic":
        bases.make_saddle(rng, base)
        chosen -= {"idle ball", "thin", "far start", "face"}
    return base


def _padded(block, count, fill):
    extra = Block(*(np.zeros((count - len(own), *own.shape[1:])) for own in block))
    return block + extra._replace(b=extra.b + fill)


def _restated(family, base, rng, chosen, limits):
    """The blocks, with constraints said twice or in other words. Still in the planted d."""
    blocks = dict(base.blocks)
    rows, zero = blocks["rows"], blocks["zero"]
    first = zero.map(lambda own: own[:1])
    if "thin" in chosen:
        # The objective pulls away from this new wall, whichever constraints are active.
        width = 10 ** -rng.uniform(1, limits.thin)
        rows += bases.row(width, -base.c)._replace(B=rng.normal(size=(1, DIRECTIONS)))
        base.margin = min(base.margin, width)
    if "repeated rows" in chosen:
        rows += rows.map(lambda own: 2 * own[:2])
        zero += zero.map(lambda own: 2 * own[1:2])
    if "two inequalities" in chosen:
        rows, zero = rows + first + first.map(np.negative), zero.map(lambda own: own[1:])
    if "mixed equalities" in chosen:
        mixing = _conditioned(rng, len(zero.b), limits.congruence)
        zero = zero.map(lambda own: mixing @ own)
        base.condition *= np.linalg.cond(mixing) ** 0.5
    blocks["rows"], blocks["zero"] = _padded(rows, _ROWS, 1), _padded(zero, _EQUALITIES, 0)
    if not family.matrix:
        # The last row and column: a constant, or an expression that is zero wherever u is feasible.
        corner = first if "face" in chosen else bases.row(1, 0 * base.c)
        grown = blocks["psd"].map(lambda own: np.pad(own, [(0, 1)] * 2 + [(0, 0)] * (own.ndim - 2)))
        for own, entry in zip(grown, corner, strict=True):
            own[-1, -1] = entry[0]
        blocks["psd"] = grown
    return blocks


def _conditioned(rng, size, decades):
    values = 10 ** (rng.uniform(0, decades) * np.linspace(-0.5, 0.5, size))
    return bases.orthogonal(rng, size) * values @ bases.orthogonal(rng, size)


def _congruence(C, array):
    return np.einsum("ai,bj,ij...->ab...", C, C, array)


def _coordinates(family, base, rng, chosen, limits, C, units):
    """T and the center, with d = T (y − center). A matrix unknown follows its block's C."""
    n = len(base.c)
    if family.matrix:
        basis = bases.symmetric_basis(family.side)
        square = T = np.tensordot(basis, _congruence(np.linalg.inv(C), basis), [(0, 1), (0, 1)])
    else:
        T = _conditioned(rng, n, limits.coordinates) if "coordinates" in chosen else np.eye(n)
        T = np.c_[T, T[:, : family.size - n]]
        T = T * units
        square = T[:, :n]
    offset = base.solution
    if "far origin" in chosen:
        some = rng.random(n) < rng.choice([0.5, 1])
        offset = offset + 10 ** rng.uniform(1, limits.origin) * rng.normal(size=n) * some
    inverse = np.pad(np.linalg.inv(square), ((0, family.size - n), (0, 0)))
    return T, inverse, inverse @ offset


def _idle(family, rng, chosen, center, reach):
    """Bounds on y and a ball around its origin, both clear of the solution."""
    n, still = family.size, np.zeros((1, DIRECTIONS))
    picked = np.eye(n)[:: 21 if family.matrix else 1]
    A, sizes = np.r_[picked, -picked], np.abs(center) + reach
    bounds = Block(np.ones(len(A)), 0 * A, np.repeat(still, len(A), 0))
    if "idle bounds" in chosen:
        far = 10 ** rng.uniform(1, 20)
        options = far * np.abs(A) @ sizes, far * sizes.max(), max(1e20, 1e3 * sizes.max())
        b = np.broadcast_to(options[rng.integers(3)], len(A))
        bounds = bounds._replace(b=np.minimum(b, 1e30), A=A)
    ball = Block(np.eye(n + 1)[0], np.zeros((n + 1, n)), np.repeat(still, n + 1, 0))
    if "idle ball" in chosen:
        radius = 10 ** rng.uniform(1, 12) * np.linalg.norm(sizes)
        ball = ball._replace(b=radius * ball.b, A=np.eye(n + 1, n, -1))
    return {"bounds": bounds, "ball": ball}


def _objective(family, base, weight, T, center, C):
    """The data of f, as a user who knew only y would have them."""
    R, c, dc = base.root @ T, weight * base.c @ T, weight * T.T @ base.dc
    data = {"c": c, "dc": dc, "weight": np.sqrt(weight)}
    if family.objective == "quadratic":
        H = weight * R.T * base.signs @ R
        return data | {"H": H, "c": c - H @ center}
    if family.objective == "distance":
        scales, target = 1 / np.diag(C), bases.symmetric_basis(family.side) @ center
        return data | {"weight": np.sqrt(weight) * np.outer(scales, scales), "target": target}
    R = _with_columns(family.size, R.T).T  # rows of zeros, so that every instance has one shape
    return data if family.objective == "linear" else data | {"R": R, "r": R @ center}


def _allowed(family):
    excluded = {"coordinates", "repeated unknown", "face", "idle ball"} if family.matrix else set()
    excluded |= {"congruence"} if family.objective == "distance" else set()
    excluded |= {"far start"} if family.pole else set()
    return [name for name in DISGUISES if name not in excluded]


def instance(name, precision, seed, only=None):
    """With `only`, just those disguises."""
    family, limits = FAMILIES[name], PRECISIONS[precision]
    rng = np.random.default_rng([seed, *name.encode()])
    drawn = {own for own in _allowed(family) if rng.random() < _SHARE}
    chosen = drawn if only is None else set(only) & set(_allowed(family))
    base = _base(family, rng, chosen)
    blocks = _restated(family, base, rng, chosen, limits)

    # Rounded to float32, rows or columns that were dependent are not, and the answer changes.
    twice = len(base.blocks["zero"].b) > 2 or "repeated rows" in chosen
    fragile = precision == "float32" and (twice or bool(_DEPENDENT & chosen))
    broken = "mixed equalities" in chosen and (twice or "face" in chosen)
    broken |= {"face", "congruence"} <= chosen

    def unit(*shape):
        decades = rng.uniform(-limits.units, limits.units, shape) * ("units" in chosen)
        return 4 ** np.round(decades * np.log(10) / np.log(4)) if fragile else 10**decades

    mixing = np.eye(family.side)
    if "congruence" in chosen:
        mixing = _conditioned(rng, family.side, limits.congruence)
    C = np.sqrt(unit(family.side))[:, None] * mixing
    T, inverse, center = _coordinates(family, base, rng, chosen, limits, C, unit(family.size))
    blocks["psd"] = blocks["psd"].map(functools.partial(_congruence, C))
    for key in ("cone", "rows", "zero"):
        factors = np.broadcast_to(
            unit(1 if key == "cone" else len(blocks[key].b)), blocks[key].b.shape
        )
        blocks[key] = blocks[key].map(lambda own, factors=factors: (factors * own.T).T)

    weight, n = unit(), len(base.c)
    warp = bases.orthogonal(rng, n)
    grow = functools.partial(_with_columns, family.size)
    if family.warped:
        into, at = grow(np.eye(n)), np.zeros(family.size)
    else:
        into, at = T, center
    data = _idle(family, rng, chosen, center, np.abs(inverse).sum(1) + np.abs(center).min())
    for key, (b, A, B) in (blocks | ({"pole": base.pole} if family.pole else {})).items():
        data[key] = Block(b - A @ into @ at, A @ into, B)
    if family.matrix and "far origin" not in chosen:
        data["psd"] = data["psd"]._replace(b=0 * data["psd"].b)
    data |= _objective(family, base, weight, into, at, C)
    constant = rng.normal() * 10 ** rng.uniform(0, limits.constant) * ("constant" in chosen)
    data |= {"constant": weight * constant, "θ": np.zeros(DIRECTIONS), "budget": base.budget}
    data |= {"T": grow(T.T).T, "shift": grow(T @ center), "warp": grow(grow(warp).T).T}
    data["probe"] = grow(np.zeros(n) if base.motion is None else base.motion[:, 0])

    # A nonlinear problem starts near its solution, as its user would see to.
    near = not family.polynomial or base.value != 0 or rng.random() < 0.25
    start = near * (center - inverse @ base.solution)
    if "far start" in chosen:
        start = start + inverse @ rng.normal(size=n) * 10 ** rng.uniform(
            0, 1 + 3 * family.polynomial
        )
    spread = np.linalg.cond(mixing) ** 2
    sound = _is_sound(base, T, inverse, center, spread, precision) and not (fragile and broken)
    if base.ray is not None and "congruence" in chosen and precision == "float32":
        # The constant corner of the block gets a slope from rounding, which may end the ray.
        along = data["psd"].A.astype(precision) @ (inverse @ base.ray)
        sound &= family.matrix or bool(np.linalg.eigvalsh(along)[0] >= 0)
    return Instance(data, start, base, center, tuple(sorted(chosen)), sound)


def _with_columns(count, array):
    return np.pad(array, [(0, 0)] * (array.ndim - 1) + [(0, count - array.shape[-1])])


def _is_sound(base, T, inverse, center, spread, precision):
    """From a first-order bound on what rounding the data does to the planted problem."""
    mixed = np.max(np.abs(T) @ np.abs(inverse))
    terms = spread * (np.max(np.abs(T) @ np.abs(center)) + mixed)
    curvature = np.linalg.norm(base.root, 2) ** 2
    change = np.finfo(precision).eps * terms * max(1, curvature * mixed)
    return bool(
        change * base.condition < PRECISIONS[precision].success and 30 * change < base.margin
    )


def solve(name, data, start, **options):
    """The solution, and the gradient in θ of one planted coordinate of it."""
    family = FAMILIES[name]
    if family.matrix:
        start = Symmetric(jnp.asarray(bases.symmetric_basis(family.side), start.dtype) @ start)

    def loss(parameters):
        own = data | {"θ": parameters}
        functions = functools.partial(f, family), functools.partial(g, family)
        solution = jaxsdp.solve(*functions, start, own, throw=False, **options)
        return data["probe"] @ _planted(family, solution.x, own), solution

    return jax.grad(loss, has_aux=True)(data["θ"])[::-1]


class Verdict(NamedTuple):
    status: str
    steps: int
    error: float  # in the planted value and constraints
    right: bool
    false: bool  # the status claims what is not so
    slope_error: float | None  # of a `success` with a planted derivative; NaN if it was refused


def error(name, case, y):
    """The larger of the error in the value and the violation, in the planted problem."""
    family, base = FAMILIES[name], case.base
    y = np.asarray(y, float)
    y = np.tensordot(y, bases.symmetric_basis(family.side), 2) if family.matrix else y
    d = case.data["T"] @ (y - case.center)
    d = (_warp(d, case.data["warp"], np) if family.warped else d)[: len(base.c)]
    errors = [bases.violation(key, b + A @ d) for key, (b, A, _) in base.blocks.items()]
    errors.append(
        base.c @ d + _curved(family.objective, base.root @ d, base.signs, np) - base.value
    )
    if family.pole:
        values = np.linalg.eigvalsh(base.pole.b + base.pole.A @ d)
        trace = np.sum(bases.SPECTRAL[family.pole][0](np.abs(values)))
        errors.append(max(trace - base.budget[0], -values[0], 0))
    return float(np.max(np.abs(errors)))


def verdict(name, precision, case, solution, gradient):
    limits, status, base = PRECISIONS[precision], str(solution.status_name), case.base
    off = error(name, case, solution.x)
    if status in ("success", "inaccurate"):
        false = base.truth != "success" and (status == "success" or base.margin > limits.inaccurate)
        false |= not off <= getattr(limits, status)
        right = base.truth == "success" and off <= limits.success
    else:
        right = status == base.truth
        false = status in ("infeasible", "unbounded") and not right
    slope_error = None
    if status == "success" and base.motion is not None:
        planted = base.motion[:, 0] @ base.motion
        slope_error = float(np.linalg.norm(gradient - planted) / np.linalg.norm(planted))
    return Verdict(status, int(solution.steps), off, right, bool(false), slope_error)


def sweep(name, precision, seeds, jit=True, only=None, **options):
    """The seed, the instance and the verdict of each sound instance."""
    run = functools.partial(solve, name, **options)
    run = jax.jit(run) if jit else run
    for seed in seeds:
        if (case := instance(name, precision, seed, only)).sound:
            with jax.enable_x64(precision == "float64"):
                inputs = jax.tree.map(lambda a: np.asarray(a, precision), (case.data, case.start))
                results = jax.device_get(run(*inputs))
            yield seed, case, verdict(name, precision, case, *results)
