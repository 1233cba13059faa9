"""The constants of `diagnose`, in scaled units."""

from .._base.settings import Settings, by_precision


class DiagnoseSettings(Settings):
    tiny: float = by_precision(1e-4, 1e-2)  # a smaller leaf of x says nothing of its unit
    clear_slack: float = 1e3  # over the relative gap: a row with less room may be active
    kkt: float = by_precision(1e-6, 1e-3)  # the residual of a point that counts as a KKT point
    cutoff: float = by_precision(1e-10, 1e-5)  # of singular values, in the step to the solution
    noise_margin: float = 10  # over the length of that step: a smaller value may be zero
    least_noise: float = by_precision(1e-7, 1e-4)
    most_noise: float = 1e-2
    undecided: float = 30  # a margin up to this many times the noise decides nothing
    most_undecided: float = 2e-2
    auxiliary_tol: float = by_precision(1e-9, 1e-5)  # well below the noise
    rank_share: float = 1e-3  # of the lower margin: dropping such a direction changes no verdict
    starts: int = 8  # of the search for negative curvature on a cone
    largest_certificate: int = 8  # its products of pairs of entries grow with the square of this
    certificate_reach: float = 10  # the bound on its coefficients, over the norm of Q
    unit_norm: float = 0.99  # one, less rounding
    nudge: float = 1e-2  # moves x off a point where a derivative vanishes by chance
    asymmetry: float = 1e-2  # far above rounding
    wild_functions: float = 1e5  # a ratio of scales that deserves a warning
    wild_unknowns: float = 1e6
    most_digits: int = by_precision(9, 5)  # of a derivative: its linear solve is held to no more
    safety: float = 3  # over the estimate of its error
    other_slope: float = 0.1  # at a kink, in place of ½
    other_cutoff: float = 10  # times the rule's own
    free: float = 1e-2  # an unknown with this share in the null space is not unique


SETTINGS = DiagnoseSettings()
