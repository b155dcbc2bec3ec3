"""Results about a model with a zero-order hold, which the proofs see only as an approximation.

Three things keep such a result from overstating. Its bound ends where the approximation stops being
accurate. Its bracket is much wider than the error of that. And on the way to the worst case, where
the bound is tightest, it is checked on the true hold.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

from ..exact.parametric.band import Band
from ..results import Radius
from ..uncertain.hold import accurate_to, holds_in, is_accurate
from ..uncertain.hold_error import ACCURACY
from ..uncertain.system import UncertainSystem
from .bracket import Bracket, Obstacle
from .polynomial_gain import GainBracket
from .worst import Members, moved, peak_gain

# The least tolerance for such a model: a hundred times the error of the approximation, which a
# margin feels amplified.
LEAST_TOL = 100 * ACCURACY
# The box of the approximation is enlarged at most _MOST_REFITS times, each by _GROWTH at most, and
# to _BEYOND times the bound, so that it holds the worst case too. Where no approximation is found,
# _BISECTIONS locate the largest box that has one, to 4%. They affect only how far a bound reaches.
_MOST_REFITS, _GROWTH, _BEYOND, _BISECTIONS = 4, 8.0, 1.02, 6

_NOTE = (
    f"; the bound rests on an approximation of the zero-order hold, to {ACCURACY:g} on the members "
    "tested, and a worst case is confirmed on the true hold"
)


def noted(radius: Radius, system: UncertainSystem) -> Radius:
    """The result, saying so if it rests on an approximation."""
    return replace(radius, reason=radius.reason + _NOTE) if holds_in(system._node) else radius


def refitted(system: UncertainSystem, size: float) -> UncertainSystem | None:
    """The model with its holds accurate in the box of `size`; None if they cannot be."""
    if (node := accurate_to(system._node, size)) is None:
        return None
    return system if node is system._node else system._with(node)


def within_accuracy(
    margin: Callable[[UncertainSystem], Radius], system: UncertainSystem, tol: float
) -> Radius:
    """margin(system), with the holds accurate as far as its lower bound reaches.

    `best` is the last result, with its bound cut off at the `size` where they are known to be.
    """
    radius, size, is_last = margin(system), 1.0, False
    if not holds_in(system._node):
        return radius
    best = replace(radius, lower=0.0)
    for refit in range(_MOST_REFITS + 1):
        if is_accurate(system._node, radius.lower):
            return noted(radius if radius.lower >= best.lower else best, system)
        size = size if size < radius.lower else 1.0  # other samples have shown it to be too large
        is_exact = size >= radius.upper * (1 - tol)
        is_unsaid = not is_exact and Obstacle.HOLD.value not in radius.reason
        reason = radius.reason + f"; {Obstacle.HOLD.value}" * is_unsaid
        best = replace(radius, lower=size, exact=is_exact, reason=reason)
        if is_last or refit == _MOST_REFITS:
            break
        wanted = min(radius.lower, _GROWTH * size)
        size, wider = _widest(system, size, wanted)
        radius, system, is_last = radius if wider is system else margin(wider), wider, size < wanted
    return noted(best, system)


def _widest(system: UncertainSystem, low: float, high: float) -> tuple[float, UncertainSystem]:
    """The largest size, up to a little beyond `high`, at which the holds can be accurate.

    They are so at `low`. With it comes that model.
    """
    for size in (_BEYOND * high, high):
        if (wider := refitted(system, size)) and is_accurate(wider._node, high):
            return size, wider
    for _ in range(_BISECTIONS):
        middle = math.sqrt(low * high)
        if wider := refitted(system, middle):
            low, system = middle, wider
        else:
            high = middle
    return low, system


def checked_on_hold(members: Members, bracket: Bracket) -> Bracket:
    """The bracket, widened until the true hold passes halfway between its ends, toward the witness.

    The approximation then shifts the margin along that ray by less than half of the gap.
    """
    if members.has_hold and bracket.obstacle is Obstacle.UNCONFIRMED:
        bracket = replace(bracket, obstacle=Obstacle.HOLD)
    if not (members.has_hold and bracket.values and bracket.lower and bracket.margin < math.inf):
        return bracket
    lower, margin = bracket.lower, bracket.margin
    elements = members.system._elements
    while lower and members.failure(moved(elements, bracket.values, (1 + lower / margin) / 2)):
        lower = max(margin - max(2 * (margin - lower), LEAST_TOL * margin), 0.0)
    return replace(bracket, lower=lower)


def gain_on_hold(members: Members, gain: GainBracket, band: Band | None) -> GainBracket:
    """The bracket with the gain of its worst case under the true hold.

    The bound rises by twice the amount by which the approximation fell short there.
    """
    if not members.has_hold:
        return gain
    peak = peak_gain(members.system.at(**gain.values), band)
    upper = max(
        gain.upper + 2 * max(peak.bound - gain.value, 0.0), peak.bound * (1 + LEAST_TOL / 2)
    )
    lower = max(peak.value - peak.error, 0.0)
    return replace(gain, value=peak.value, lower=lower, upper=upper, omega=peak.omega)
