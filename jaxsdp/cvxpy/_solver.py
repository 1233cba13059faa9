"""jaxsdp as one of CVXPY's conic solvers."""

import time
from typing import Any, NamedTuple

import cvxpy.settings as keys
import jax
import numpy as np
from cvxpy.constraints.exponential import ExpCone
from cvxpy.constraints.power import PowCone3D, PowConeND
from cvxpy.constraints.psd import SvecPSD
from cvxpy.constraints.second_order import SOC
from cvxpy.error import SolverError
from cvxpy.reductions.solution import Solution as Inverted
from cvxpy.reductions.solution import failure_solution
from cvxpy.reductions.solvers import utilities
from cvxpy.reductions.solvers.conic_solvers.conic_solver import ConicSolver
from cvxpy.utilities.psd_utils import TriangleKind

from .._solution import Solution
from .._solve import solve
from ._affine import Terms
from ._program import ConeData, ConeProgram

_STATUSES = {
    "success": keys.OPTIMAL,
    "inaccurate": keys.OPTIMAL_INACCURATE,
    "unattained": keys.OPTIMAL_INACCURATE,
    "infeasible": keys.INFEASIBLE,
    "unbounded": keys.UNBOUNDED,
    "max_steps": keys.USER_LIMIT,
    "time_limit": keys.USER_LIMIT,
}
_CURES = {
    "stalled": "Look for constraints that leave no interior, bring the variables and the data "
    "nearer to one in size, or loosen tol.",
    "nonfinite": "Check the data for infinities. Only a bound that always holds may have one.",
}
_OPTIONS = "solver", "tol", "max_steps", "time_limit", "history", "progress"


def checked_options(options: dict[str, Any], names: tuple[str, ...]) -> dict[str, Any]:
    if unknown := sorted(options.keys() - set(names)):
        raise TypeError(
            f"jaxsdp has no option {', '.join(unknown)} here. Its options are {', '.join(names)}. "
            "tol stands for the eps of other solvers, and max_steps for their max_iters."
        )
    return options


class _Result(NamedTuple):
    solution: Solution
    primal: np.ndarray
    dual: np.ndarray
    seconds: float


def _cone_data(data: dict) -> ConeData:
    size = len(data[keys.C])
    return ConeData(
        size,
        data[ConicSolver.DIMS],
        Terms.of_matrix(-data[keys.A], np.atleast_1d(data[keys.B])),
        Terms.of_matrix(data[keys.C][None]),
        Terms.of_matrix(data.get(keys.P, (size, size))),
    )


def _is_alike(program: ConeProgram, last: tuple | None) -> bool:
    """Whether the last solution has the arrays of this program, which other values may change."""
    pairs = zip((program.primal, program.dual), last or (), strict=False)
    return last is not None and all(np.array_equal(a.source, b.source) for a, b in pairs)


class JAXSDP(ConicSolver):
    """For `problem.solve(solver=JAXSDP())`. It works in float64, whatever JAX's setting.

    The options `solver`, `tol`, `max_steps`, `time_limit`, `history` and `progress` are those of
    `jaxsdp.solve`. All but the first may go to `problem.solve` too. The `Solution` is kept in
    `problem.solver_stats.extra_stats`.
    """

    SUPPORTED_CONSTRAINTS = [*ConicSolver.SUPPORTED_CONSTRAINTS, SOC, SvecPSD]
    PSD_TRIANGLE_KIND, PSD_SQRT2_SCALING = TriangleKind.LOWER, True

    def __init__(self, **options: Any):
        super().__init__()
        self._options = checked_options(options, _OPTIONS)

    def __eq__(self, other: object) -> bool:
        """CVXPY keeps its canonical form, and the warm start, while the solver stays equal."""
        return type(other) is type(self) and vars(other) == vars(self)

    def __hash__(self) -> int:
        return hash(type(self))

    def name(self) -> str:
        return "JAXSDP"

    def import_solver(self) -> None:
        """This module has imported it."""

    def cite(self, data: dict) -> str:
        return "@misc{jaxsdp, title = {jaxsdp: nonlinear semidefinite programming in JAX}}"

    def supports_quad_obj(self) -> bool:
        return True

    def can_solve(self, problem_form: Any) -> bool:
        cones = problem_form.cones(quad_obj=problem_form.has_quadratic_objective())
        if cones & {ExpCone, PowCone3D, PowConeND}:
            raise SolverError(
                f"This model needs {'exponential' if ExpCone in cones else 'power'} cones, which "
                "jaxsdp does not have. Write the logarithm, entropy or power directly in f or g, "
                "and call jaxsdp.solve: jaxsdp.linalg has those of a matrix."
            )
        return super().can_solve(problem_form)

    def solve_via_data(
        self,
        data: dict,
        warm_start: bool,
        verbose: bool,
        solver_opts: dict,
        solver_cache: dict | None = None,
    ) -> _Result:
        began, cache = time.perf_counter(), {} if solver_cache is None else solver_cache
        given = {name: own for name, own in solver_opts.items() if name != "use_quad_obj"}
        options: dict[str, Any] = {"progress": verbose, **self._options}
        options |= checked_options(given, _OPTIONS)
        program, last = ConeProgram(_cone_data(data)), cache.get(self.name())
        if warm_start and _is_alike(program, last):
            options["warm_start"] = cache[self.name()][-1]
        with jax.enable_x64(True):
            start = program.start(np.dtype(np.float64))
            solution = solve(program.f, program.g, start, [], throw=False, **options)
            results = program.results(solution, [])
            primal, dual = np.array(program.primal(results)), np.array(program.dual(results))
        if solution.status_name == "infeasible":
            dual /= -np.where(dual == 0, 0, data[keys.B]) @ dual
        if verbose:
            print(solution)
        if _STATUSES.get(str(solution.status_name)) in keys.SOLUTION_PRESENT:
            cache[self.name()] = program.primal, program.dual, solution
        return _Result(solution, primal, dual, time.perf_counter() - began)

    def invert(self, solution: _Result, inverse_data: Any) -> Inverted:
        own, equalities = solution.solution, inverse_data[self.DIMS].zero
        if (status := _STATUSES.get(str(own.status_name))) is None:
            summary, cure = str(own).splitlines()[0], _CURES[str(own.status_name)]
            raise SolverError(f"JAXSDP has failed, as {summary}. {cure}")
        statistics = {
            keys.SOLVE_TIME: solution.seconds,
            keys.NUM_ITERS: int(own.steps),
            keys.EXTRA_STATS: own,
        }
        duals, parts = {}, np.split(solution.dual, [equalities])
        for part, key in zip(parts, (self.EQ_CONSTR, self.NEQ_CONSTR), strict=True):
            duals |= utilities.get_dual_values(
                part, utilities.extract_dual_value, inverse_data[key]
            )
        if status not in keys.SOLUTION_PRESENT:
            return failure_solution(status, statistics, duals if status == keys.INFEASIBLE else {})
        value = float(own.objective) + inverse_data[keys.OFFSET]
        primal = {inverse_data[self.VAR_ID]: solution.primal}
        return Inverted(status, value, primal, duals, statistics)
