"""The stabilised sequential quadratic semidefinite programming method.

It is Algorithm 1 of Yamakawa, "Superlinear and quadratic convergence of a stabilized sequential
quadratic semidefinite programming method for nonlinear semidefinite programming problems".
"""

import dataclasses
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._base.numerics import Packed, Scalar, Unknowns, epsilon, largest, norm
from .._base.settings import Settings
from .._driver.run import SingleMethod
from .._driver.solver import static
from .._jax.control import select
from .._kkt.certificates import has_diverged
from .._kkt.geometry import Pair, pair_from_dual
from .._linear.choice import Linear, check_linear, newton_backend
from .._model.problem import Model, Problem
from .._solution import Code, Phase, first_code
from .line_search import within_domain
from .method import Iterate, Method
from .penalized import Penalized, PenalizedSolver
from .progress import Progress


class _Settings(Settings):
    tol_share: float = 0.1  # for the errors of the multiplier, which the judge sums over x
    most_error: float = 1e-11  # where f is zero, the judge asks a thousandth of the default tol
    most_floor: float = 1e-2  # of σ, which must stay small to be a stabiliser
    accuracy: float = 1e-2  # of σ², for the subproblem: that keeps the rate quadratic
    gain: float = 0.99  # of σ, for a step to count as progress
    patience: int = 30  # full steps often wander before they converge


_SETTINGS = _Settings()


class StabilizedSQSDP(SingleMethod):
    """Minimises ∇f·d + ½ d·∇²L d + (σ/2)‖Π°(Z − (g + g′d)/σ)‖² at each step. A local method.

    σ is the sum of the norms of the parts of F. The rate is quadratic under SOSC and SRCQ.

    - `hessian`: an approximation of ∇²L, as `hessian(x, dual, v)`, which returns its product with
      v. `x` and `v` are shaped like `sol.x`, and `dual` like `sol.dual`. It must be symmetric.
    - `scale`: False works in the user's units.
    - `published`: σ has no floor, and each subproblem is solved to the level of rounding.
    """

    hessian: Callable[[PyTree, PyTree, PyTree], PyTree] | None = None
    scale: bool = static(True)
    linear: Linear = static("auto")
    published: bool = static(False)
    default_max_steps: ClassVar[int] = 200

    def __check_init__(self) -> None:
        check_linear(self.linear)
        if self.hessian is not None and not callable(self.hessian):
            raise TypeError("hessian must be a function hessian(x, dual, v), or None.")

    def _method(self, tol: Scalar) -> tuple[Method, bool]:
        return _SQSDP(self, tol), self.scale


class _State(NamedTuple):
    pair: Pair
    sigma: Scalar
    progress: Progress  # of σ


def _sigma(pair: Pair) -> Scalar:
    equal = pair.frame.cone.equal
    parts = (jnp.where(mask, pair.feasibility, 0) for mask in (equal, ~equal))
    return norm(pair.stationarity) + sum(map(norm, parts))


class _SQSDP(Method, eqx.Module):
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
        return _State(pair, _sigma(pair), Progress.at(_sigma(pair)))

    def _stabilizer(self, model: Model, sigma: Scalar) -> tuple[Scalar, Scalar]:
        """σ for the subproblem, and the norm of the gradient to which that is solved."""
        if self.options.published:
            return jnp.maximum(sigma, epsilon(sigma.dtype)), jnp.zeros_like(sigma)
        # Rounding errors in the new multiplier grow like 1/σ, and must stay below the goal.
        noise = _SETTINGS.data_noise * epsilon(sigma.dtype) * (1 + largest(model.g))
        error = jnp.minimum(_SETTINGS.tol_share * self.tol, _SETTINGS.most_error)
        floor = jnp.minimum(noise / jnp.maximum(error, sigma**2), _SETTINGS.most_floor)
        return jnp.maximum(sigma, floor), _SETTINGS.accuracy * jnp.minimum(sigma, 1) ** 2

    def _subproblem(self, problem: Problem, state: _State) -> Penalized:
        """The minimiser d of the stabilised quadratic model, with its multiplier."""
        pair = state.pair
        model, hessian = problem.linearize(pair.x), self._hessian(problem, pair)

        def quadratic(d: Unknowns) -> Model:
            curved = hessian(d)
            value = (model.gradient + curved / 2) @ d
            return model._replace(
                f=value, g=model.g + model.jvp(d), gradient=model.gradient + curved
            )

        sigma, enough = self._stabilizer(model, state.sigma)
        if self.options.hessian is not None:  # it may have entries where ∇²L has none
            problem = dataclasses.replace(problem, sparsity=None)
        backend, rho = newton_backend(problem, self.options.linear), 1 / sigma
        solver = PenalizedSolver(problem, quadratic, lambda *_: hessian, backend, pair.dual, rho)
        return solver.minimize(jnp.zeros_like(pair.x), lambda _: enough)

    def step(self, problem: Problem, state: _State) -> _State:
        pair, inner = state.pair, self._subproblem(problem, state)

        def along(length: Scalar) -> Pair:
            dual = pair.dual + length * (inner.dual - pair.dual)
            return pair_from_dual(problem, pair.x + length * inner.x, dual, 0.0)

        after = within_domain(along, pair)
        moved = _State(after, _sigma(after), state.progress.after(_sigma(after), _SETTINGS.gain))
        no_minimizer = has_diverged(inner.x, inner.value)
        return select(no_minimizer, state._replace(progress=state.progress.abandoned()), moved)

    def iterate(self, state: _State) -> Iterate:
        return Iterate.of_pair(state.pair, Phase.stabilized_sqsdp, sigma=state.sigma)

    def terminate(self, state: _State, residual: Scalar, tol: Scalar) -> tuple[Array, _State]:
        stalled = state.progress.has_stalled(_SETTINGS.patience)
        return first_code((residual <= tol, Code.success), (stalled, Code.stalled)), state
