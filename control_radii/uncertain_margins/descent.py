"""Local searches over real parameters, which are given by their offsets from the nominal values.

They find the witnesses of `polynomial` and `polynomial_gain`. Each is local; the proof of the other
end of the bracket supplies a new start wherever it meets a member that is worse. A witness is
checked in exact arithmetic, so no bound depends on the constants here.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np
from flint import fmpq
from scipy.optimize import brentq, minimize

from ..exact.matrices import nearest_float, rational
from ..exact.parametric.boxes import Range
from ..linalg.arrays import Array

# A function of the offsets that is to be maximized. It is of order one, as those of `excess` are.
Function = Callable[[Array], float]

# The step of a difference quotient, as a fraction of the range, or of the parameter's size if that
# is smaller. Slopes then have a relative error of about _STEP, from truncation; it is well above
# √EPS since the functions come from computed roots, and are noisier than EPS.
_STEP = 1e-6
# A change of the function below this, some hundreds of EPS, is taken as noise.
_FLAT = 1e-13
# The evaluations, with gradients, that one run of L-BFGS-B gets. Few are needed, since it starts
# from the best vertex found, and the proof restarts it if it stops short.
_MOST_EVALUATIONS = 15
# A computed crossing may lie on either side of the true one. Its offsets are multiplied by
# 1 + step, for the least of these steps at which the member fails in exact arithmetic. The first
# is large enough for the failure to show in floats too, on a well-conditioned model, and the last
# is still 1% of the default tolerance.
OUTWARD_STEPS = (1e-9, 1e-7, 1e-5)
# An offset is lost in rounding if |offset| ≤ _LEAST_OFFSET · |nominal|, which is 45 EPS. For a
# nominal value of 0, the width of the range takes its place.
_LEAST_OFFSET = 1e-14


class Parameters:
    """The ranges of the real parameters, and local searches within their boxes.

    The box of the margin m is m · `below` ≤ offsets ≤ m · `above`. In all methods, `free` lists the
    indices of the parameters that may move.
    """

    def __init__(self, ranges: Sequence[Range]) -> None:
        self.ranges = ranges
        rows = [(r.nominal, r.low, r.high) for r in ranges]
        self.nominal, low, high = np.reshape(rows, (-1, 3)).T
        self.below, self.above = low - self.nominal, high - self.nominal
        self._exact = [rational(r.nominal) for r in ranges]

    def point(self, offsets: Array) -> list[fmpq]:
        """nominal + offsets, in exact arithmetic."""
        pairs = zip(self._exact, offsets.tolist(), strict=True)
        return [x + rational(d) if d else x for x, d in pairs]

    def margin(self, offsets: Array) -> float:
        """The least margin whose box holds these offsets."""
        ends = np.where(offsets < 0, self.below, self.above)
        return float(np.divide(offsets, ends, out=0 * offsets, where=ends != 0).max(initial=0.0))

    def values(self, offsets: Array) -> list[float]:
        """nominal + offsets as floats, rounded away from the nominal values."""
        values = []
        for exact, offset in zip(self.point(offsets), offsets.tolist(), strict=True):
            value = nearest_float(exact)
            if (exact - rational(value)) * rational(offset) > 0:
                value = math.nextafter(value, math.copysign(math.inf, offset))
            values.append(value)

        return values

    def values_within(self, offsets: Array, margin: float) -> list[float]:
        """nominal + offsets as floats, clipped to the box of `margin` and rounded inward."""
        values = []
        for k, (own, exact) in enumerate(zip(self.ranges, self.point(offsets), strict=True)):
            low, high = own.ends(margin)
            exact = low if offsets[k] <= margin * self.below[k] else max(exact, low)
            exact = high if offsets[k] >= margin * self.above[k] else min(exact, high)
            values.append(own.rounded_inward(exact))
        return values

    def is_negligible(self, offsets: Array) -> bool:
        """Whether the member is the nominal one, to within rounding."""
        size = np.where(self.nominal != 0, np.abs(self.nominal), self.above - self.below)
        return bool((np.abs(offsets) <= _LEAST_OFFSET * size).all())

    def slopes(
        self, function: Function, offsets: Array, value: float, margin: float, free: Sequence[int]
    ) -> Array:
        """The gradient at `offsets`, where the function has this `value`; 0 for what is not free.

        The differences are one-sided, toward the middle of the box, so that they stay inside it.
        """
        slopes = np.zeros(len(offsets))
        for k in free:
            low, high = margin * self.below[k], margin * self.above[k]
            nominal = self.nominal[k]
            size = max(abs(nominal + offsets[k]), abs(nominal), _STEP * (high - low))
            moved = offsets.copy()
            moved[k] += math.copysign(_STEP * min(high - low, size), (low + high) / 2 - offsets[k])
            slopes[k] = (function(moved) - value) / (moved[k] - offsets[k])
        return slopes

    def local_maximum(
        self, function: Function, start: Array, margin: float, free: Sequence[int]
    ) -> tuple[Array, float]:
        """A local maximum in the box of `margin`, as (offsets, value).

        A worst case is often a vertex, so both ends of each range are tried first, one parameter
        after the other. L-BFGS-B follows only if some slope then points into the box.
        """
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
            """The offsets for the free parameters x in the unit cube, with exact upper ends."""
            offsets = best.copy()
            offsets[free] = np.where(x < 1, low[free] + x * width, high[free])
            return offsets

        def objective(x: Array) -> tuple[float, Array]:
            """The decrease from `value` and its gradient, scaled to a largest first slope of 1."""
            found = function(offsets := placed(x))
            slopes = self.slopes(function, offsets, found, margin, free)
            return (value - found) / unit, -slopes[free] * width / unit

        # The gradient is only accurate to _STEP. A line search gets half of the evaluations.
        options = {"maxfun": _MOST_EVALUATIONS, "maxls": 8, "ftol": 1e-11, "gtol": _STEP}
        x = (best - low)[free] / width
        cube = [(0, 1)] * len(x)
        result = minimize(objective, x, jac=True, method="L-BFGS-B", bounds=cube, options=options)
        found = function(offsets := placed(result.x))
        return (offsets, found) if found > value else (best, value)

    def ray_crossing(
        self, function: Function, fails: Callable[[Array], bool], offsets: Array
    ) -> Array:
        """From offsets that fail, back along their ray to just outside where the failure starts.

        `fails` is the exact test, and `function` changes its sign about where that does. The
        crossing is bracketed by ever larger steps toward the nominal values, and then located on
        `function` by Brent's method. If the exact test does not confirm that, it is bisected
        itself.
        """
        factor = 4.0
        while not self.is_negligible(offsets) and fails(offsets / factor):
            offsets, factor = offsets / factor, 2 * factor
        low, high = 1 / factor, 1.0
        if self.is_negligible(offsets):
            return offsets
        if function(low * offsets) < 0 < function(offsets):
            # To 1% of the first outward step.
            root = brentq(lambda t: function(t * offsets), low, 1.0, rtol=1e-11, disp=False)
            for step in OUTWARD_STEPS:
                if (t := root * (1 + step)) >= 1 or fails(t * offsets):
                    return min(t, 1.0) * offsets
        while high - low > OUTWARD_STEPS[0] * high:
            middle = math.sqrt(low * high)
            low, high = (low, middle) if fails(middle * offsets) else (middle, high)
        return high * offsets

    def sensitivities(
        self, function: Function, offsets: Array, margin: float, free: Sequence[int]
    ) -> Array:
        """|∂f/∂q · (q − nominal)| for each parameter q, scaled to the sum 1; zeros if f is flat.

        At a worst case, that is the relative effect of widening each range on the margin or gain.
        """
        value = function(offsets)
        weights = np.abs(self.slopes(function, offsets, value, margin, free) * offsets)
        # Below ten times the error of the differences, a weight is 0, as at an interior maximum.
        weights[weights < 10 * _STEP * weights.max(initial=0.0)] = 0
        is_flat = not weights.sum() > _FLAT / _STEP**0.5  # a sum of 1e-10, for an f of order one
        return np.asarray(0 * weights if is_flat else weights / weights.sum())

    def tied_sensitivities(
        self,
        function: Function,
        offsets: Array,
        margin: float,
        free: Sequence[int],
        least: float,
        known: Sequence[Array] = (),
    ) -> list[Array]:
        """The sensitivities at other maxima in the box at which the function reaches `least`.

        It tries −offsets, and then maximizes over the parameters that have had no sensitivity so
        far, neither in those `known` nor in those found here.
        """
        found: list[Array] = []
        mirrored = -offsets
        if offsets.any() and self.margin(mirrored) <= margin and function(mirrored) >= least:
            found.append(self.sensitivities(function, mirrored, margin, free))
        while idle := [k for k in free if not any(weights[k] for weights in (*known, *found))]:
            other, value = self.local_maximum(function, 0 * offsets, margin, idle)
            if value < least:
                break
            if not (weights := self.sensitivities(function, other, margin, free))[idle].any():
                break
            found.append(weights)
        return found
