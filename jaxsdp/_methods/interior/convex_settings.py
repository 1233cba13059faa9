"""The constants of the predictor-corrector, in scaled units."""

from ..._base.settings import Settings, by_precision


class ConvexSettings(Settings):
    # The start
    start: float = 5  # S and Z start this far inside, which suits most problems
    second_start: float = 1e3  # too near costs many steps, and too far only a few
    roomy: float = 1e-3  # an x this deep inside every cone starts with S = g
    least_force: float = 1e-3  # and with a Z of at least this, and this share
    feasible_start: float = 0.2  # of ∇f, which curvature will shrink
    warm_share: float = 0.2  # a warm start's μ, over its squared error: √μ is how far S and Z move
    useless: float = 1e1  # the error of a warm start that is worse than a cold one
    jammed: float = 0.25  # a step this short that raises μ calls for a new start
    enlargement: float = 1e2  # of S and Z at that start
    restarts: int = 2

    # The system
    delta_share: float = 1e-3  # δ follows μ/‖Z‖², so the equalities hold as the gap closes
    least_delta: float = by_precision(1e-11, 1e-5)  # the system's condition is about 1/δ
    careful_delta: float = by_precision(1e-8, 1e-4)  # in place of a more accurate factor
    most_delta: float = 1e-4
    delta_rounding: float = 1e-2  # the least δ of Z, over the rounding error of the data
    damping: float = 1e-5  # with no dual interior S would grow until rounding ends the solve
    relaxation: float = 1e-3  # of μ: room in scalar rows, or Z would grow on two opposite ones
    accuracy: float = 1e-1  # of μ: a smaller error in the solve does not hold up the residual
    excess: float = 1e1  # an error this many times that calls for a better factor
    flat: float = by_precision(1e7, 1e3)  # in epsilons: a smaller slope of f may be rounding
    repeated_error: float = 1e2  # the most that a repeated unknown magnifies the others' error
    concave: float = by_precision(1e-12, 1e-5)  # of ∇²f: less negative curvature is rounding

    # The step
    exponent: float = 2.5  # of the centring, after a predictor that was not blocked
    gentle: float = 0.2  # the least centring, after rounding has taken a step out of the cone
    caution: float = 3  # the power of the predictor's length that trusts the second guess
    fraction: float = 0.9  # of the way to the boundary, after a predictor that was blocked at once
    more_fraction: float = 0.099  # and this much more after one that was not
    model_error: float = 0.5  # of the curvature's term and the gap, allowed in f's quadratic model
    lag: float = 1e-2  # μ keeps this share of the force that f's model got wrong

    # The end
    remote: float = 3  # times √tol: with a wider gap, a point is not even `inaccurate`
    unfinished: float = 3  # times tol: with a wider gap it is no `success`, so fast steps go on
    converges_fast: float = 0.3  # of the gap
    trend: float = 5  # a step that changes S/Z by this factor shows which of them tends to zero
    decided: float = 1e2  # and S/Z must be this far from one, since the finish takes other units
    patience: int = 6
    watch_below: float = 1e-3  # far from a solution the residual may well rise
