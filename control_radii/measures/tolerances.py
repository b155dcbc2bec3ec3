"""Tolerances that mean the same in every measure, radius and plot."""

from ..linalg.arrays import EPS

# A part x of a matrix M counts as zero if ‖x‖ ≤ ROUNDING · ‖M‖: the error of the few products and
# sums that formed M.
ROUNDING = 20 * EPS
# A computed eigenvalue counts as real if |Im λ| ≤ REAL_EIGENVALUE · |λ|. That allows for a
# condition number of about 10⁵, and stays far below the residual that a witness may have.
REAL_EIGENVALUE = 1e-10
# An ascent stops once new ≤ (1 + STALLED) · old, a gain far below any usual `tol`. Every iterate is
# a witness, so stopping early can only widen a bracket.
STALLED = 1e-12
# A computed margin or singular value counts as zero if it is ≤ SINGULAR · (its scale). That is 4500
# ε, for the error of a solve and a decomposition in a row.
SINGULAR = 1e-12
# A vector v extends a basis only if its part outside it exceeds NEW_DIRECTION · ‖v‖. The new
# direction then has about seven correct digits; a much smaller part would be mostly rounding.
NEW_DIRECTION = 1e-9
# The `tol` of a nominal gain. It is subtracted from a level that may be close to it, so it is found
# to nearly the last digit.
NOMINAL_TOL = 1e-12
# The allowance excuses a violation of passivity only if violation ≤ CEILING · gain. This is about
# √ε: the rounding of well-conditioned data stays far below it, and no measurement resolves it.
CEILING = 1e-8
# A smaller `tol` lowers that ceiling down to this, 4500 ε, which doubles can still decide.
_LOWEST_CEILING = 1e-12


def ceiling_for(tol: float) -> float:
    """The ceiling of the allowance: `tol`, clipped to [1e-12, 1e-8]."""
    return min(max(tol, _LOWEST_CEILING), CEILING)
