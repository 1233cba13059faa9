"""Stops a run of the barrier method that has stalled, or whose infimum is not attained."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from ..._base.numerics import Scalar, Unknowns, largest
from ..._base.settings import Settings, by_precision
from ..._jax.control import select, when
from ..._model.problem import Problem
from .barrier_settings import BarrierSettings


class _Settings(Settings):
    decrease: float = 1e-4  # of the scale of f: a smaller decrease is no progress
    patience: int = 50  # steps with none, at feasible points
    infeasible_patience: int = 150
    last_patience: int = 12  # once only the residual is left to gain
    contraction: float = 0.5  # of that, to count as progress
    vanished: float = by_precision(1e-10, 1e-6)  # a gap at which t can only be rounding
    growth_factor: float = 1.5  # the growth of an array of unknowns over which the gain is measured
    slow: int = 12  # steps for that growth: if it takes fewer, the tolerance will soon be met
    grown: float = 3  # over its least size, for the growth to look endless
    drop: float = 4  # a gain that is this much less than the last points to a minimum ahead
    noisy: float = 1e-5  # of the scale of f: a smaller gain depends on μ, and shows no drop
    far: float = 1e3  # a growth that is no accident; a bound within this factor may yet stop it
    gap_share: float = 0.5  # of νμ: about what a smaller μ would gain
    settled: float = 3e5  # times tol: what may remain to be gained
    most_settled: float = 3e-3


_SETTINGS = _Settings()


class Report(NamedTuple):
    """Where a step has ended."""

    x: Unknowns
    f: Scalar
    f_scale: Scalar  # what a change of f is measured against
    gap: Scalar  # νμ
    feasible: Array


class _Growth(NamedTuple):
    """For each array of unknowns, the last point at which it shrank, or grew by `growth_factor`."""

    size: Array
    objective: Array
    age: Array
    gain: Array  # the decrease of f over the growth before that


def _sizes(problem: Problem, x: Unknowns) -> Array:
    unit = problem.relative.x if problem.relative else jnp.ones_like(x)
    size = jnp.maximum(jnp.abs(x) * unit, jnp.minimum(unit, 1))
    return jnp.stack([largest(size[span]) for span in problem.structure.unknowns.slices.values()])


def _is_open(problem: Problem, x: Unknowns, growing: Array) -> Array:
    """Whether the constraints that could be bounds would let these arrays grow much further."""
    cone, spans = problem.cone, problem.structure.unknowns.slices.values()
    factors = jnp.where(growing, _SETTINGS.far, 1).astype(x.dtype)
    far = jnp.concatenate([factors[index] * x[span] for index, span in enumerate(spans)])
    bounds = cone.mask(lambda group: group.affine) | ~cone.in_matrices
    return jnp.isfinite(cone.log_det(jnp.where(bounds, problem.evaluate(far)[1], cone.identity(x))))


class StallMonitor(NamedTuple):
    inside: Array  # the last point is feasible, and strictly so: there is no equality
    best: Scalar  # of the feasible points
    mark: Scalar  # that when it last gained enough
    least_gap: Scalar
    least_residual: Scalar
    idle: Array  # the steps since one of these three fell
    patience: Array
    least_sizes: Array
    growth: _Growth
    remaining: Scalar  # the share of f that endless growth would still gain; infinite if unknown

    @classmethod
    def at(cls, problem: Problem, x: Unknowns) -> "StallMonitor":
        sizes, none = _sizes(problem, x), jnp.full((), jnp.inf, x.dtype)
        growth = _Growth(sizes, none + sizes, jnp.zeros(len(sizes), jnp.int32), none + sizes)
        no, idle, patience = jnp.asarray(False), jnp.int32(0), jnp.int32(1)
        return cls(no, none, none, none, none, idle, patience, sizes, growth, none)

    def after(self, problem: Problem, now: Report) -> "StallMonitor":
        best = jnp.where(now.feasible, jnp.minimum(now.f, self.best), self.best)
        gained = best < self.mark - _SETTINGS.decrease * now.f_scale
        negligible = BarrierSettings.of(best.dtype).negligible_gap * now.f_scale
        closed = now.gap < jnp.where(now.feasible, negligible, _Settings.of(best.dtype).vanished)
        idle = jnp.where(gained | ((now.gap < self.least_gap) & ~closed), 0, self.idle + 1)
        patience = jnp.where(now.feasible, _SETTINGS.patience, _SETTINGS.infeasible_patience)
        monitor = self._replace(
            inside=now.feasible & (not problem.cone.equal.any()),
            best=best,
            mark=jnp.where(gained, best, self.mark),
            least_gap=jnp.minimum(now.gap, self.least_gap),
            idle=idle,
            patience=jnp.int32(jnp.where(closed, _SETTINGS.last_patience, patience)),
        )
        return monitor._with_growth(problem, now)

    def _with_growth(self, problem: Problem, now: Report) -> "StallMonitor":
        """If f − inf f = c/size, and growth by a factor k gains Δ, then Δ/(k − 1) remains."""
        sizes, last = _sizes(problem, now.x), self.growth
        least, grew = (
            jnp.minimum(sizes, self.least_sizes),
            sizes > _SETTINGS.growth_factor * last.size,
        )
        endless = grew & (last.age >= _SETTINGS.slow) & (sizes > _SETTINGS.grown * least)
        gain = jnp.where(now.feasible, last.objective - self.best, jnp.inf)
        gains = jnp.where(grew, gain, last.gain)
        faint = gains < _SETTINGS.noisy * now.f_scale
        endless &= (_SETTINGS.drop * gains >= last.gain) | faint
        # Fast growth is left to meet the tolerance, but rounding may stop it first.
        endless |= self.is_stuck & now.feasible & faint & (sizes > _SETTINGS.far * least)
        gain = jnp.min(jnp.where(endless, gains, jnp.inf))
        rest = (
            jnp.maximum(gain / (_SETTINGS.growth_factor - 1), _SETTINGS.gap_share * now.gap)
            / now.f_scale
        )

        def unless_bounded(rest: Scalar) -> Scalar:
            growing = sizes > _SETTINGS.growth_factor * least
            return jnp.where(_is_open(problem, now.x, growing), rest, jnp.inf)

        new = _Growth(sizes, jnp.full_like(sizes, self.best), jnp.zeros_like(last.age), gains)
        return self._replace(
            least_sizes=least,
            growth=select(grew | (sizes < last.size), new, last._replace(age=last.age + 1)),
            remaining=when(rest <= _SETTINGS.most_settled, unless_bounded, rest),
        )

    def judged(self, residual: Scalar) -> "StallMonitor":
        fell = residual < _SETTINGS.contraction * self.least_residual
        return select(fell, self._replace(least_residual=residual, idle=0 * self.idle), self)

    @property
    def is_stuck(self) -> Array:
        return self.idle >= self.patience

    def has_settled(self, tol: Scalar) -> Array:
        """Whether f is near an infimum that it approaches as the unknowns grow without limit."""
        limit = jnp.minimum(_SETTINGS.settled * tol, _SETTINGS.most_settled)
        may_finish = self.is_stuck & (self.least_residual <= jnp.sqrt(tol))
        return (self.remaining <= limit) & ~may_finish
