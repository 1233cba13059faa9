"""The stabilised sequential quadratic semidefinite programming method.

It is Algorithm 1 of Yamakawa, "Superlinear and quadratic convergence of a stabilized sequential
quadratic semidefinite programming method for nonlinear semidefinite programming problems".
"""

import dataclasses
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._base.control import select
from .._base.numerics import Packed, Scalar, Unknowns, epsilon, largest, norm
from .._kkt.certificates import has_diverged
from .._kkt.geometry import Pair, pair_from_dual, within_domain
from .._linear.choice import Linear, check_linear, newton_backend
from .._model.problem import Model, Problem
from .._solution import Code, Phase
from .loop import Iterate, Method, Outcome, Solver, Task, first_code, run_alone, static
from .penalized import PenalizedSolver

_PATIENCE = 30


class StabilizedSQSDP(Solver):
    """Minimises ∇f·d + ½ d·∇²L d + (σ/2)‖Π°(Z − (g + g′d)/σ)‖² at each step. A local method.

    σ is the sum of the norms of the parts of F. The rate is quadratic under SOSC and SRCQ.

    - `hessian`: an approximation of ∇²L, as `hessian(x, dual, v)`, which returns its product with
      v. `x` and `v` are shaped like `sol.x`, and `dual` like `sol.dual`. It must be symmetric.
    - `scale`: False works in the user's units.
    """

    hessian: Callable[[PyTree, PyTree, PyTree], PyTree] | None = None
    scale: bool = static(True)
    linear: Linear = static("auto")
    default_max_steps: ClassVar[int] = 200

    def __check_init__(self) -> None:
        check_linear(self.linear)
        if self.hessian is not None and not callable(self.hessian):
            raise TypeError("hessian must be a function hessian(x, dual, v), or None.")

    def _run(self, task: Task) -> Outcome:
        return run_alone(_SQSDP(self, task.tol), task, self.scale)


class _State(NamedTuple):
    pair: Pair
    sigma: Scalar
    least: Scalar
    idle: Array


def _sigma(pair: Pair) -> Scalar:
    equal = pair.frame.cone.equal
    parts = (jnp.where(mask, pair.feasibility, 0) for mask in (equal, ~equal))
    return norm(pair.stationarity) + sum(map(norm, parts))


@dataclasses.dataclass(frozen=True)
class _SQSDP(Method):
    options: StabilizedSQSDP
    tol: Scalar

    def _hessian(self, problem: Problem, pair: Pair) -> Callable[[Unknowns], Unknowns]:
        approximation, scale = self.options.hessian, problem.scale
        if approximation is None:
            return problem.hessian(pair.x, pair.dual)
        assert scale is not None
        layout = problem.structure.unknowns
        x, dual = problem.trees(pair.x * scale.x, pair.dual * scale.dual)

        def apply(direction: Unknowns) -> Unknowns:
            product = approximation(x, dual, layout.tree(layout.unpack(direction * scale.x)))
            arrays = layout.arrays(product, "What hessian returns", "x0")
            return layout.pack(arrays, problem.dtype) * scale.x / scale.f

        return apply

    def init(self, problem: Problem, x: Unknowns, dual: Packed) -> _State:
        pair = pair_from_dual(problem, x, dual, 0.0)
        return _State(pair, _sigma(pair), _sigma(pair), jnp.int32(0))

    def step(self, problem: Problem, state: _State) -> _State:
        pair, dtype = state.pair, problem.dtype
        model, hessian = problem.linearize(pair.x), self._hessian(problem, pair)

        def quadratic(d: Unknowns) -> Model:
            curved = hessian(d)
            value = (model.gradient + curved / 2) @ d
            return model._replace(
                f=value, g=model.g + model.push(d), gradient=model.gradient + curved
            )

        # Rounding errors in the new multiplier grow like 1/σ, and must stay below the goal.
        noise = 4 * epsilon(dtype) * (1 + largest(model.g)) / jnp.maximum(self.tol, state.sigma**2)
        sigma = jnp.maximum(state.sigma, jnp.minimum(noise, 1e-2))
        backend = newton_backend(problem, self.options.linear)
        solver = PenalizedSolver(
            problem, quadratic, lambda *_: hessian, backend, pair.dual, 1 / sigma
        )
        enough = 1e-2 * jnp.minimum(state.sigma, 1) ** 2
        inner = solver.minimize(jnp.zeros_like(pair.x), lambda _: enough)

        def trial(length: Scalar) -> Pair:
            dual = pair.dual + length * (inner.dual - pair.dual)
            return pair_from_dual(problem, pair.x + length * inner.x, dual, 0.0)

        after = within_domain(trial, pair)
        size = _sigma(after)
        idle = jnp.where(size < 0.99 * state.least, 0, state.idle + 1)
        moved = _State(after, size, jnp.minimum(state.least, size), idle)
        no_minimizer = has_diverged(inner.x, inner.value)
        return select(no_minimizer, state._replace(idle=jnp.int32(_PATIENCE)), moved)

    def iterate(self, state: _State) -> Iterate:
        pair, measures = state.pair, {"phi": state.pair.merit, "sigma": state.sigma}
        phase = Phase.stabilized_sqsdp
        return Iterate(pair.x, pair.projected_dual, pair.slack, phase, measures, pair.frame)

    def terminate(self, state: _State, residual: Scalar, tol: Scalar) -> tuple[Array, _State]:
        stalled = state.idle >= _PATIENCE
        return first_code((residual <= tol, Code.success), (stalled, Code.stalled)), state
