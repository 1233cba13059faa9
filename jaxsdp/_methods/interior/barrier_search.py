"""The line search of the barrier method, with second-order corrections for a curved g."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._base.numerics import Packed, Scalar, epsilon, probes
from ..._jax.control import select, when
from ..line_search import Trial, backtrack, sufficient_decrease
from .barrier_step import Candidate, Step
from .direction import Direction


class _Corrections(NamedTuple):
    tried: Array
    correction: Array  # for the next trial
    best: Candidate
    done: Array


class Search:
    def __init__(self, step: Step, direction: Direction):
        self.step, self.direction, self.settings = step, direction, step.settings
        self.origin = self._candidate(step.here, step.model.f, step.model.g)

    def _candidate(self, position: Array, f: Scalar, g: Packed) -> Candidate:
        step = self.step
        merit = step.state.subproblem.merit(step.problem.cone, step.proximal, position, f, g)
        return Candidate(position, f, g, jnp.where(jnp.isfinite(merit), merit, jnp.inf))

    def _noise(self) -> Scalar:
        model, state, cone = self.step.model, self.step.state, self.step.problem.cone
        terms = jnp.abs(model.vjp(state.dual * probes(1, cone.dimension)[0]))
        size = jnp.abs(self.origin.merit) + (terms + jnp.abs(model.gradient)) @ jnp.abs(state.x)
        return self.settings.value_noise * epsilon(size.dtype) * size

    def _correction(self, point: Candidate) -> Array:
        """The step, in the metric, that cancels the part of g beyond its linear model."""
        step, model = self.step, self.step.model
        beyond = point.g - model.g - model.jvp((point.position - step.here)[:-1])
        error = -step.weights * step.frame.rotate(beyond)
        correction = step.metric.inverse(step.jacobian.vjp(error))
        return jnp.where(jnp.isfinite(correction), correction, 0)

    def _corrected(self, move: Array, trials: int, goals: tuple) -> Candidate:
        """The best of a move and its corrections.

        They end at a merit of the first of `goals`, or of the second if the last gained nothing.
        """
        step, (ample, enough) = self.step, goals

        def correct(last: _Corrections) -> _Corrections:
            position = (step.here + move + last.correction).at[-1].max(0)
            point = self._candidate(position, *step.problem.evaluate(position[:-1]))
            better = point.merit < last.best.merit
            best = select(better, point, last.best)
            done = (best.merit <= jnp.where(better, ample, enough)) | (last.tried + 1 >= trials)
            return _Corrections(last.tried + 1, self._correction(point), best, done)

        none = self.origin._replace(merit=jnp.full_like(self.origin.merit, jnp.inf))
        start = _Corrections(jnp.int32(0), jnp.zeros_like(move), none, jnp.asarray(False))
        if trials == 1:
            return correct(start).best
        return jax.lax.while_loop(lambda last: ~last.done, correct, start).best

    def _shortened(self, length: Scalar) -> Trial:
        settings, direction, before = self.settings, self.direction, self.origin.merit
        trials = 1 if self.step.problem.structure.affine else 1 + settings.corrections
        noise, slope = self._noise(), -direction.decrement

        def attempt(last: Trial) -> tuple[Candidate, Array, float]:
            shares = settings.ample_decrease, settings.armijo
            goals = tuple(before + share * last.length * slope + noise for share in shares)
            point = self._corrected(last.length * direction.move, trials, goals)
            decrease = point.merit, before, last.length, slope, settings.armijo, noise
            return point, sufficient_decrease(*decrease), 1 / 2

        return backtrack(attempt, length, self.origin, settings.halvings)

    def _extended(self, trial: Trial) -> Trial:
        """Goes on along the soft directions, twice as far each time, while the merit falls."""
        settings, soft, unbeaten = self.settings, self.direction.soft, (-jnp.inf, -jnp.inf)
        reach = self.step.metric.norm(soft) / jnp.sqrt(self.step.mu)
        taken = trial.point.position - self.step.here

        def attempt(last: Trial) -> tuple[Candidate, Array, float]:
            move = taken + last.length * soft
            point = self._corrected(move, 2, unbeaten)
            better = point.merit < last.point.merit
            return select(better, point, last.point), ~better, 2

        wanted = trial.accepted & (reach > settings.least_reach) & ~self.step.restoring
        first = 1 / jnp.maximum(reach, 1)
        end = backtrack(attempt, first, trial.point, settings.doublings, wanted)
        return trial._replace(point=end.point)

    def result(self, length: Scalar) -> Trial:
        """From the longest step that the cones allow. Its length leaves out the extension."""
        return when(self.direction.negative < 0, self._extended, self._shortened(length))
