"""The augmented Lagrangian's subproblem, by Newton steps in x and the multiplier together.

In x alone, a large ρ magnifies the curvature of the cone, and the line search adds one eigenvalue
at a time to the active set. Here Z = Π°(−G) and S = Π(G) come from an unknown G, and satisfy

    ∇f − g′*Z = 0,        g + (Z − Zₖ)/ρ − S = 0.

They have no merit function, so the steps may fail, and `penalized` then takes over.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._base.numerics import Packed, Scalar, Unknowns, norm
from .._base.settings import Settings
from .._cones.product import Frame
from .._jax.control import select
from .._linear.base import Backend, System
from .._model.problem import Problem
from .penalized import PenalizedSettings
from .progress import Progress


class _Settings(Settings):
    steps: int = 30
    patience: int = 4  # steps with none: the first may overshoot while the active set changes
    share: float = 0.3  # of the violation: a smaller error would not speed up the multipliers
    forcing: float = 0.4  # of the error, for conjugate gradients
    smoothing: float = 2  # Ξ is smoothed over this many times the error of a typical value
    damping: float = 1e-3  # times the error


class Estimate(NamedTuple):
    x: Unknowns
    point: Packed  # G
    frame: Frame
    dual: Packed
    f: Scalar
    stationarity: Unknowns
    defect: Packed  # in the second equation

    @property
    def error(self) -> Scalar:
        return jnp.hypot(norm(self.stationarity), norm(self.defect))


class _State(NamedTuple):
    estimate: Estimate
    progress: Progress
    taken: Array
    solved: Array


@dataclasses.dataclass(frozen=True)
class PrimalDualSolver:
    problem: Problem  # in units where S and Z are comparable
    backend: Backend
    multiplier: Packed  # Zₖ
    rho: Scalar

    def at(self, x: Unknowns, point: Packed) -> Estimate:
        model, frame = self.problem.linearize(x), self.problem.cone.decompose(point)
        dual = frame.negative_part()
        defect = model.g + (dual - self.multiplier) / self.rho - (point + dual)
        return Estimate(x, point, frame, dual, model.f, model.gradient - model.vjp(dual), defect)

    def _moved(self, now: Estimate) -> tuple[Estimate, Array]:
        """After a full step; and whether its matrix was definite."""
        problem, frame, settings = self.problem, now.frame, _Settings.of(self.problem.dtype)
        width = settings.smoothing * now.error / max(problem.cone.degree, 1) ** 0.5
        slopes = frame.smoothed_slopes((width / 2) ** 2)
        compliance = slopes + (1 - slopes) / self.rho
        weights, model = (1 - slopes) / compliance, problem.linearize(now.x)
        system = System(problem, model, problem.hessian(now.x, now.dual), frame, weights)
        shift = settings.damping * jnp.minimum(now.error, 1)
        shift += PenalizedSettings.of(problem.dtype).least_shift
        target = -now.stationarity - model.vjp(frame.unrotate(weights * frame.rotate(now.defect)))
        factor = self.backend(system).factor(shift)
        move, definite = factor.solve(target, settings.forcing * now.error)
        change = frame.unrotate(frame.rotate(now.defect + model.jvp(move)) / compliance)
        return self.at(now.x + move, now.point + change), definite

    def solve(self, start: Estimate, last_violation: Scalar, enough: Scalar) -> tuple:
        """The last estimate, and whether its error is `enough` or small beside the violation."""
        settings = _Settings.of(self.problem.dtype)

        def step(state: _State) -> _State:
            after, definite = self._moved(state.estimate)
            violation = jnp.minimum(norm(after.dual - self.multiplier) / self.rho, last_violation)
            sound = definite & jnp.isfinite(after.error + after.f)
            solved = sound & (after.error <= jnp.maximum(settings.share * violation, enough))
            progress = state.progress.after(after.error, settings.gain)
            progress = select(sound, progress, progress.abandoned())
            return _State(after, progress, state.taken + 1, solved)

        def goes_on(state: _State) -> Array:
            spent = state.progress.has_stalled(settings.patience) | (state.taken >= settings.steps)
            return ~state.solved & ~spent

        # A start with next to no error may be a saddle, which only descent can leave.
        level = start.error <= PenalizedSettings.of(self.problem.dtype).level * enough
        progress = Progress.at(start.error)
        progress = select(level, progress.abandoned(), progress)
        first = _State(start, progress, jnp.int32(0), jnp.asarray(False))
        end = jax.lax.while_loop(goes_on, step, first)
        return end.estimate, end.solved
