"""Tolerances that mean the same in every measure, radius and plot."""

from ..linalg.arrays import EPS

# What is this small beside the norm of its matrix may be rounding alone.
ROUNDING = 20 * EPS
# A computed eigenvalue is real if its imaginary part is below this share of its modulus.
REAL_EIGENVALUE = 1e-10
# An ascent has stalled once a step gains less than this share.
STALLED = 1e-12
# A computed margin or singular value is zero if it is below this share of its scale.
SINGULAR = 1e-12
# A vector that stands out of a basis by less than this share adds only rounding to it.
NEW_DIRECTION = 1e-9
# A nominal gain is compared with a level, so it is found to nearly the last digit.
NOMINAL_TOL = 1e-12
# The allowance excuses a violation of passivity only if violation ≤ CEILING · gain. This is about
# √ε: the rounding of well-conditioned data stays far below it, and no measurement resolves it.
CEILING = 1e-8
# A smaller `tol` lowers that ceiling down to this, 4500 ε, which doubles can still decide.
_LOWEST_CEILING = 1e-12


def ceiling_for(tol: float) -> float:
    """The ceiling of the allowance: `tol`, clipped to [1e-12, 1e-8]."""
    return min(max(tol, _LOWEST_CEILING), CEILING)
