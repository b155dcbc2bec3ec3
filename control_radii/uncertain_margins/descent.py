"""Local searches over real parameters, which are given by their offsets from the nominal values.

They find the attained end of a bracket. Each is local; the proof of the other end supplies a new
start wherever it meets a member that is worse.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np
import scipy.optimize
from flint import fmpq

from ..exact.matrices import nearest_float, rational
from ..exact.parametric.boxes import Range
from ..linalg.arrays import Array

Function = Callable[[Array], float]

# A slope is a difference over this fraction of the range, or of the value if that is smaller.
_STEP = 1e-6
# A function of order one that changes by less than this across a whole range is taken as flat.
_FLAT = 1e-13
_MOST_ITERATIONS = 15
# A crossing is moved outward by the least of these fractions at which it fails in exact arithmetic.
# The first is large enough for the failure to show in floats too, on a well-conditioned model.
NUDGES = (1e-9, 1e-7, 1e-5)
# Offsets below this fraction of their nominal values, or of their ranges, are lost in rounding.
_LEAST_OFFSET = 1e-14


class Parameters:
    """The ranges, as arrays."""

    def __init__(self, ranges: Sequence[Range]) -> None:
        self.ranges = ranges
        self.nominal, low, high = np.reshape(
            [(r.nominal, r.low, r.high) for r in ranges], (-1, 3)
        ).T
        self.below, self.above = low - self.nominal, high - self.nominal
        self._exact = [rational(r.nominal) for r in ranges]

    def point(self, offsets: Array) -> list[fmpq]:
        return [
            x + rational(d) if d else x for x, d in zip(self._exact, offsets.tolist(), strict=True)
        ]

    def margin(self, offsets: Array) -> float:
        ends = np.where(offsets < 0, self.below, self.above)
        return float(np.divide(offsets, ends, out=0 * offsets, where=ends != 0).max(initial=0.0))

    def values(self, offsets: Array) -> list[float]:
        """The floats at these offsets, or just beyond."""
        values = []
        for exact, offset in zip(self.point(offsets), offsets.tolist(), strict=True):
            is_short = (exact - rational(value := nearest_float(exact))) * rational(offset) > 0
            values.append(
                math.nextafter(value, math.copysign(math.inf, offset)) if is_short else value
            )
        return values

    def values_within(self, offsets: Array, margin: float) -> list[float]:
        """The floats at these offsets, where an end of the box is met as closely as it can be."""
        values = []
        for k, (own, exact) in enumerate(zip(self.ranges, self.point(offsets), strict=True)):
            low, high = own.ends(margin)
            exact = low if offsets[k] <= margin * self.below[k] else max(exact, low)
            exact = high if offsets[k] >= margin * self.above[k] else min(exact, high)
            values.append(own.rounded_inward(exact))
        return values

    def is_negligible(self, offsets: Array) -> bool:
        size = np.where(self.nominal != 0, np.abs(self.nominal), self.above - self.below)
        return bool((np.abs(offsets) <= _LEAST_OFFSET * size).all())

    def slopes(
        self, function: Function, offsets: Array, value: float, margin: float, free: Sequence[int]
    ) -> Array:
        """One-sided differences, toward the middle of the box."""
        slopes = np.zeros(len(offsets))
        for k in free:
            low, high = margin * self.below[k], margin * self.above[k]
            size = max(
                abs(self.nominal[k] + offsets[k]), abs(self.nominal[k]), _STEP * (high - low)
            )
            moved = offsets.copy()
            moved[k] += math.copysign(_STEP * min(high - low, size), (low + high) / 2 - offsets[k])
            slopes[k] = (function(moved) - value) / (moved[k] - offsets[k])
        return slopes

    def climbed(
        self, function: Function, start: Array, margin: float, free: Sequence[int]
    ) -> tuple[Array, float]:
        """A local maximum in the box of a margin: the ends of each range first, then L-BFGS-B."""
        low, high = margin * self.below, margin * self.above
        best = np.clip(start, low, high)
        value = function(best)
        for k in free:
            for end in {low[k], high[k]} - {best[k]}:
                trial = np.where(np.arange(len(best)) == k, end, best)
                if (found := function(trial)) > value + _FLAT * abs(value):
                    best, value = trial, found
        width = (high - low)[free]
        slopes = self.slopes(function, best, value, margin, free)
        is_blocked = np.where(slopes > 0, best >= high, best <= low)[free]
        unit = np.abs(slopes[free] * width).max(initial=0.0)
        if not (np.abs(slopes[free] * width)[~is_blocked] > _STEP * unit + _FLAT).any():
            return best, value

        def placed(x: Array) -> Array:
            offsets = best.copy()
            offsets[free] = np.where(x < 1, low[free] + x * width, high[free])
            return offsets

        def objective(x: Array) -> tuple[float, Array]:
            found = function(offsets := placed(x))
            slopes = self.slopes(function, offsets, found, margin, free)
            return (value - found) / unit, -slopes[free] * width / unit

        options = {"maxfun": _MOST_ITERATIONS, "maxls": 8, "ftol": 1e-11, "gtol": _STEP}
        x = (best - low)[free] / width
        result = scipy.optimize.minimize(
            objective, x, jac=True, method="L-BFGS-B", bounds=[(0, 1)] * len(x), options=options
        )
        found = function(offsets := placed(result.x))
        return (offsets, found) if found > value else (best, value)

    def shrunk(self, function: Function, fails: Callable[[Array], bool], offsets: Array) -> Array:
        """From offsets that fail, along their ray to just outside where the failure starts."""
        factor = 4.0
        while not self.is_negligible(offsets) and fails(offsets / factor):
            offsets, factor = offsets / factor, 2 * factor
        low, high = 1 / factor, 1.0
        if self.is_negligible(offsets):
            return offsets
        if function(low * offsets) < 0 < function(offsets):
            root = scipy.optimize.brentq(
                lambda t: function(t * offsets), low, 1.0, rtol=1e-11, disp=False
            )
            for nudge in NUDGES:
                if (t := root * (1 + nudge)) >= 1 or fails(t * offsets):
                    return min(t, 1.0) * offsets
        while high - low > NUDGES[0] * high:
            middle = math.sqrt(low * high)
            low, high = (low, middle) if fails(middle * offsets) else (middle, high)
        return high * offsets

    def shares(
        self, function: Function, offsets: Array, margin: float, free: Sequence[int]
    ) -> Array:
        """|∂f/∂q · (q − nominal)|, relative to their sum; zeros if the function is flat."""
        value = function(offsets)
        weights = np.abs(self.slopes(function, offsets, value, margin, free) * offsets)
        weights[weights < 10 * _STEP * weights.max(initial=0.0)] = 0
        return np.asarray(
            weights / weights.sum() if weights.sum() > _FLAT / _STEP**0.5 else 0 * weights
        )

    def tied_shares(
        self,
        function: Function,
        offsets: Array,
        margin: float,
        free: Sequence[int],
        least: float,
        known: Sequence[Array] = (),
    ) -> list[Array]:
        """The shares at other maxima that reach `least`: the mirror image of `offsets`, and those
        that need none of the parameters with a `known` share."""
        found: list[Array] = []
        mirrored = -offsets
        if offsets.any() and self.margin(mirrored) <= margin and function(mirrored) >= least:
            found.append(self.shares(function, mirrored, margin, free))
        while idle := [k for k in free if not any(shares[k] for shares in (*known, *found))]:
            other, value = self.climbed(function, 0 * offsets, margin, idle)
            if (
                value < least
                or not (shares := self.shares(function, other, margin, free))[idle].any()
            ):
                break
            found.append(shares)
        return found
