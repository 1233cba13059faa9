"""The report of `diagnose`, and the conclusions that follow from its conditions."""

import dataclasses

import jax
import numpy as np
from jaxtyping import PyTree

CONDITIONS = {
    "rcq": "RCQ",
    "srcq": "SRCQ",
    "w_srcq": "W-SRCQ",
    "nondegeneracy": "nondegeneracy",
    "sosc": "SOSC",
    "s_sosc": "S-SOSC",
    "w_soc": "W-SOC",
    "w_sonc": "W-SONC",
    "strict_complementarity": "strict complementarity",
}
_LISTED_BLOCKS = 12


@dataclasses.dataclass(frozen=True)
class Condition:
    """`holds` is True, False, or None for undecided. `margin` is in scaled units.

    A second-order condition that fails has a `direction`, shaped like x, that shows it.
    """

    holds: bool | None
    margin: float
    direction: PyTree = None


@dataclasses.dataclass(frozen=True, repr=False)
class Report:
    """What kind of point a primal-dual pair is. Print it.

    `inertia` and `gap` are pytrees like `dual`: (|α|, |β|, |γ|) of each block, and its smallest
    scaled |λ| outside β. `threshold` is the scaled |λ| up to which a value is in β, and `margins`
    are the two limits of a verdict. `sigma_min` is the smallest singular value of dF along the
    stratum, in the user's units. `descent_direction` is given only at a proved saddle.

    Two fields are absolute, in the user's units. `violation` is a pytree like `dual`, with the
    depth of each block outside its cone, and `duality_gap` is Σ|⟨Z, g⟩| over the blocks.

    At a KKT point, `derivative_digits` is a pytree like x: the digits of each leaf's derivative
    that can be trusted. If some leaf has none, `derivative_obstacle` says why.

    `delta_limit` is the smallest |λ| outside β in the user's units, and `convex` says that the
    operations of f and g prove the problem so.
    """

    rcq: Condition
    srcq: Condition
    w_srcq: Condition
    nondegeneracy: Condition
    sosc: Condition
    s_sosc: Condition
    w_soc: Condition
    w_sonc: Condition
    strict_complementarity: Condition
    inertia: PyTree
    gap: PyTree
    threshold: float
    margins: tuple[float, float]
    sigma_min: float
    residual: float
    is_kkt: bool
    unique_multipliers: bool | None
    descent_direction: PyTree
    warnings: tuple[str, ...]
    violation: PyTree = None
    duality_gap: float = float("nan")
    derivative_digits: PyTree = None
    derivative_obstacle: str | None = None
    delta_limit: float = float("nan")
    convex: bool = False

    @property
    def quadratic_solvers(self) -> tuple[str, ...]:
        """The solvers whose papers prove a quadratic rate at this point.

        A proof needs the paper's own settings: a `delta` between zero and `delta_limit`, or for
        `StabilizedSQSDP`, `published=True`. No paper covers the defaults.
        """
        positive = self.w_soc.holds and self.w_sonc.holds
        proved = {
            "StratifiedGaussNewton()": self.w_soc.holds and self.srcq.holds,
            "SemismoothNewton(element=0)": positive and self.nondegeneracy.holds,
            "SemismoothNewton(element=1)": self.s_sosc.holds and self.w_srcq.holds,
            "SemismoothNewton(element=0.5)": positive and self.w_srcq.holds and self.convex,
            "StabilizedSQSDP()": self.sosc.holds and self.srcq.holds,
        }
        return tuple(name for name, holds in proved.items() if holds and self.is_kkt)

    def _kind(self) -> str:
        if self.sosc.holds:
            return "This is a strict local minimum."
        if self.descent_direction is not None:
            return "This is a saddle: f falls along a curve that starts in descent_direction."
        if self.sosc.margin < -self.margins[1] and self.sosc.holds is False:
            return (
                "The curvature is negative for these multipliers, but others may exist: no verdict."
            )
        if self.sosc.holds is False:
            return "The curvature is zero along sosc.direction: a minimum here may not be isolated."
        return "Second-order information does not settle what kind of point this is."

    def _smoothness(self) -> str:
        strict = self.strict_complementarity.holds
        if strict is False:
            return "The solution is at a kink: a gradient here is a generalised one."
        if strict and self.nondegeneracy.holds and self.w_soc.holds:
            return "The solution is differentiable."
        if strict and self.s_sosc.holds:
            return "The gradient of x is exact if x has one; that of the multipliers is a choice."
        return "The solution may have no derivative."

    def _digits(self) -> list[str]:
        named = jax.tree.leaves_with_path(self.derivative_digits)
        counts = ", ".join(f"{digits} for x{jax.tree_util.keystr(path)}" for path, digits in named)
        lines = [f"Digits of the gradient that can be trusted: {counts}."] if named else []
        if self.derivative_obstacle:
            lines.append(f"Where there are none, do not trust it: {self.derivative_obstacle}.")
        return lines

    def _rates(self) -> str:
        def as_published(name: str) -> str:
            option = "published=True" if "SQSDP" in name else "delta=δ"
            return name[:-1] + (option if name.endswith("()") else f", {option}") + ")"

        names = ", ".join(map(as_published, self.quadratic_solvers))
        if "δ" in names:
            limit = f" < {self.delta_limit:.2g}" if np.isfinite(self.delta_limit) else ""
            names += f", for 0 < δ{limit}. No paper covers delta=None"
        return (
            f"Quadratic here: {names}." if names else "No solver has a proved quadratic rate here."
        )

    @property
    def conclusions(self) -> tuple[str, ...]:
        """What the conditions imply, in plain sentences."""
        if not self.is_kkt:
            return ("This is not a KKT point, so the conditions say nothing of optimality.",)
        lines = [self._kind()]
        if self.s_sosc.holds:
            lines.append("Strong variational sufficiency holds.")
            if self.nondegeneracy.holds:
                lines.append("Strong regularity holds.")
        unique = {True: "are unique", False: "are not unique", None: "may or may not be unique"}
        lines += [f"The multipliers {unique[self.unique_multipliers]}.", self._smoothness()]
        lines += self._digits()
        return *lines, self._rates()

    def _blocks(self) -> list[str]:
        rows = []
        named = jax.tree.leaves_with_path(self.inertia)
        unknown = jax.tree.map(lambda gaps: np.full_like(gaps, np.nan), self.gap)
        violation = unknown if self.violation is None else self.violation
        columns = map(jax.tree.leaves, (self.gap, violation))
        for (path, counts), gaps, violations in zip(named, *columns, strict=True):
            for index in np.ndindex(counts.shape[:-1]):
                name = "g(x)" + jax.tree_util.keystr(path) + "".join(f"[{i}]" for i in index)
                inertia = "".join(f"{n:>5}" for n in counts[index])
                rows.append(f"{name:<24}{inertia}  {gaps[index]:<9.1e}{violations[index]:.1e}")
        if len(rows) > _LISTED_BLOCKS:
            rows[_LISTED_BLOCKS - 1 :] = [f"and {len(rows) - _LISTED_BLOCKS + 1} more blocks"]
        return [f"{'block':<24}  |α|  |β|  |γ|  {'gap':<9}violation", *rows, ""] if rows else []

    def __repr__(self) -> str:
        verdicts = {True: "holds", False: "fails", None: "undecided"}
        conditions = ((label, getattr(self, name)) for name, label in CONDITIONS.items())
        return "\n".join(
            [
                f"residual {self.residual:.1e}, threshold for zero {self.threshold:.1e}, "
                f"smallest singular value of dF {self.sigma_min:.2e}",
                f"duality gap {self.duality_gap:.1e}; it and the violations are in your units",
                "",
                *self._blocks(),
                f"{'condition':<26}{'verdict':<11}margin",
                *(f"{label:<26}{verdicts[c.holds]:<11}{c.margin:.1e}" for label, c in conditions),
                "",
                *self.conclusions,
                *(f"Warning: {warning}" for warning in self.warnings),
            ]
        )
