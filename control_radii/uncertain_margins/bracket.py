"""What a search knows of a margin, whichever method found it."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from enum import Enum
from typing import Any

from ..linalg.arrays import Array
from ..linalg.boundary import IMAGINARY_AXIS, Boundary

# The bound to prove lies this fraction of the tolerance away from the attained value. The rest is
# for moving the worst case to where it clearly fails.
GAP_FRACTION = 0.95
# Two worst cases tie if their margins agree to this fraction of the tolerance.
TIE_FRACTION = 0.1


class Obstacle(Enum):
    """Why a bracket is open, and what would narrow it."""

    EFFORT = "the effort ran out, and a larger `effort` narrows the bracket"
    COMPLEX_GAP = (
        "the scalings are not tight for these Dynamics, whatever the effort; they are for up to "
        "three blocks, so merge some into one matrix block"
    )
    ROUNDING = (
        "rounding in the model's response keeps the bracket open; a larger `tol` accepts it, and "
        "a model in factors or in balanced states is more accurate"
    )
    UNCONFIRMED = (
        "the proof stops at values where the formula itself does not fail; cancel by hand any "
        "factor that vanishes there"
    )
    ON_EDGE = (
        "the nominal model is on the very edge, and the least change breaks it; move the nominal "
        "value inside, or keep its range to the harmless side"
    )
    NO_LOSS = (
        "the nominal model is passive without any margin, and a proof for that takes a small model "
        "without Dynamics; add the losses that the device has"
    )
    PASSIVE_BY_ROUNDING = (
        "nothing is proven, since the nominal model is passive only to within the rounding of "
        "its data; add the losses that the device has"
    )


@dataclass(frozen=True)
class Bracket:
    """Nothing fails within the margin `lower`. At `margin`, the δ of each name in `deltas` does.

    Once that is confirmed on the formula, `values` are those of the elements, and `failure` is one
    of the codes of `exact.parametric.properties`.
    """

    lower: float
    margin: float = math.inf
    omega: float = math.nan
    boundary: Boundary = IMAGINARY_AXIS
    deltas: dict[str, Array] = field(default_factory=dict)
    shares: dict[str, float] = field(default_factory=dict)
    obstacle: Obstacle | None = None
    values: dict[str, Any] | None = None
    failure: str = ""

    def combined(self, other: Bracket) -> Bracket:
        """The bracket against both ways to fail."""
        weaker = self if self.lower <= other.lower else other
        first = self if self.margin <= other.margin else other
        return replace(first, lower=weaker.lower, obstacle=weaker.obstacle or first.obstacle)

    def narrowed(self, other: Bracket) -> Bracket:
        """What two brackets of the same margin say together."""
        stronger = self if self.lower >= other.lower else other
        first = self if self.margin <= other.margin else other
        return replace(first, lower=stronger.lower, obstacle=stronger.obstacle)

    def settles(self, tol: float, enough: float) -> bool:
        """Whether it is as narrow as asked; or, for a finite `enough`, on one side of that."""
        if enough < math.inf:
            return self.lower >= enough or self.margin <= enough
        return self.lower >= self.margin * (1 - tol)
