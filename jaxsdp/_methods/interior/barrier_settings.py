"""The constants of the barrier method, in scaled units. docs/mathematics.md defines its symbols."""

from ..._base.settings import Settings, by_precision


class BarrierSettings(Settings):
    # The start
    doubt: float = by_precision(1e-13, 1e-6)  # a start no deeper than this is not inside
    thinnest: float = 0.01  # of a value's rounding error: a feasible start is lifted to this
    underflow: float = 0.25  # and to this power of the least float, so that S⁻² stays finite
    relaxation: float = 1.5  # W is at most one plus this many times a block's violation
    most_margin: float = 0.5  # M is half a block's least eigenvalue, up to this
    first_delta: float = 1e-2
    funnel: float = 10  # times 1 + ‖c‖ at the start, bounds ‖c‖ from then on
    restart_scale: float = 1e3  # a restart multiplies the unknowns of affine blocks by this
    far_restart_scale: float = by_precision(1e9, 1e6)  # a far one; the rest keep some digits
    resumed_mu: float = 1e-4  # keeps a run that goes on from a feasible point in its valley
    decades: int = 17  # by which a bound on the objective may be raised
    relief: float = 2  # it is raised until the violation is within this factor of its least

    # The proximal and damping terms
    proximal_weight: float = 0.3
    least_weight: float = 1e-6  # of f: ends the drift along a set of solutions as μ vanishes
    free_weight: float = 1e-2  # while t > 0, unknowns such as a Lyapunov matrix may grow
    tight_weight: float = 3.0  # and the others, such as gains, move slowly
    relaxed_damping: float = 0.8  # of D while t > 0, so that the slacks grow
    vanishing: float = 1e-3  # of its terms: the floor of a block's diagonal entry in D
    ample: float = 1e4  # the floor in other cones

    # The direction
    most_deviation: float = 1e3  # of SZ from μ, either way, so that the matrix models the merit
    passes: int = 3  # of refinement: near the end D magnifies errors into the multipliers
    most_passes: int = 12  # where the factor is poor
    least_gain: float = 1e-6  # of the decrement: a pass that adds less is the last
    least_curvature: float = 0.6  # in the metric, bounds a reflected step
    soft_curvature: float = 0.05  # and this its extension
    faint_curvature: float = 1e-4  # in the metric: more negative curvature than this is never noise
    curvature_error: float = 100  # times μ
    stationary: float = 1e-3  # a decrement below this share of μ promises nothing
    saddle_step: float = 0.3  # times √μ, the step off a saddle: well inside the barrier's unit ball

    # The line search
    fraction: float = 0.99  # of the way to the boundary
    overshoot: float = 1.001  # of the step that takes t to zero, so that rounding leaves no rest
    ample_decrease: float = 0.45  # of the decrement: nearly all that a full Newton step gains
    corrections: int = 4  # of second order, before each halving
    doublings: int = 5  # of the extension
    least_reach: float = 0.1  # of the barrier's unit ball: a shorter extension is not tried
    astray: float = by_precision(1e20, 1e8)  # an x this large while t > 0 is chasing the objective
    most_t: float = 10  # t starts at one
    funnel_growth: float = by_precision(1e-6, 1e-3)  # with x, for the rounding errors of c

    # When a subproblem is solved
    near: float = 4  # the relative change of S in a last step
    negligible_gap: float = by_precision(1e-9, 1e-5)  # of f: a tenth of the default tol
    steps_per_subproblem: int = 30
    steps_when_closed: int = 8  # with a negligible gap, so that μ falls before the run has stalled

    # The next subproblem
    explained: float = 3  # tρ/νμ below this is only the gap of a feasible problem
    thin: float = 1e-4  # a t this small that falls with μ/ρ suggests constraints with no interior
    stuck: float = by_precision(1e3, 1e2)  # tρ/νμ above this: ρ is not moving t
    ample_rho: float = 1e3  # over |∇f|ᵀ(1 + |x|): a larger ρ falls with μ while t is thin
    rho_growth: float = 3
    fast_rho_growth: float = 5
    stuck_rho_growth: float = 30
    mu_growth: float = 2  # lets the unknowns grow before the relaxation tightens
    mu_fall: float = 8
    quick_mu_fall: float = 20  # after a subproblem that took one step
    lightness: float = 3  # while t > 0, μ is at least this many times |∇f|ᵀ(1 + |x|)
    crawl: int = 5  # steps, after which a subproblem that has gained over νμ has too small a μ
    widening: float = 3  # the least growth of μ then
    gain_share: float = 0.2  # and the least share of that gain in the next νμ
    closing: float = 4  # the fall of ‖c‖ that lets μ fall too
    closed: float = 1e-2  # ‖c‖ below this and μ need not fall
    delta_share: float = 1e-2  # δ follows μ while the equalities close
    least_tied_delta: float = by_precision(1e-8, 1e-4)
    delta_fall: float = 10  # while they do not
    runaway_mu_growth: float = 4  # after a step that ran away, the objective must weigh less
    runaway_penalty_growth: float = 20

    # Verdicts
    proof: float = by_precision(1e6, 1e3)  # tρ/νμ that no feasible problem reaches
    outweighs: float = 1e3  # the penalty over |∇f|ᵀ(1 + |x|): f is not what keeps t up
    unmoved: float = 0.9  # of ‖c‖
    multiplier_proof: float = by_precision(1e7, 1e4)  # ‖y‖ over |∇f|ᵀ(1 + |x|)
    least_mu: float = by_precision(1e-17, 1e-10)  # of the scale of f, if it is below one
    least_delta: float = by_precision(1e-18, 1e-10)
