"""Minimization of a unimodal function of one variable: by its slope, or by its values."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from ..linalg.arrays import EPS, Array

# The search ends at a bracket or a step of at most this. Arguments are logarithms of scalings, so
# it is a relative accuracy of the scaling, and 14 spacings of doubles at an argument of 40.
FINEST_STEP = 1e-13
# The first step in search of a bracket, and the factor by which steps grow. A search mostly starts
# from the minimum at a nearby frequency, so it looks close by; six steps still cover 100.
_FIRST_STEP, _STEP_GROWTH = 0.1, 4
# A slope with |f′| ≤ this · |f| is zero, and values that differ by this, relatively, are a tie: a
# few roundings explain either.
_FLAT = 4 * EPS
# After _INTERPOLATED_STEPS in a bracket, every second step bisects it. That leaves 49 bisections,
# which alone take a width of 56 down to `FINEST_STEP`.
_INTERPOLATED_STEPS, _MOST_STEPS = 12, 110
# The golden ratio 0.618, by which a bracket can shrink while one of its inner points is reused.
_GOLDEN = (math.sqrt(5) - 1) / 2

# (value, derivative) for each argument at which the function was called.
_Evaluations = dict[float, tuple[float, float]]


def minimize_unimodal(
    function: Callable[[float], tuple[float, float]],
    start: float,
    limits: tuple[float, float],
    floor: float = -math.inf,
) -> tuple[float, float]:
    """(least value, its argument) within `limits`, of a function that returns (f, f′).

    Growing steps downhill from `start` find a bracket, which `_within_bracket` narrows. The search
    ends at once if a value falls below `floor`.
    """
    evaluated: _Evaluations = {}

    def slope(x: float) -> float:
        """f′(x), or 0 where the search should end."""
        if x not in evaluated:
            evaluated[x] = function(x)
        value, derivative = evaluated[x]
        return 0.0 if value < floor or abs(derivative) <= _FLAT * abs(value) else derivative

    here = min(max(start, limits[0]), limits[1])
    step = -math.copysign(_FIRST_STEP, slope(here))
    while slope(here) * step < 0:
        there = min(max(here + step, limits[0]), limits[1])
        if there == here:
            break
        if slope(there) * step > 0:
            here = _within_bracket(slope, evaluated, *sorted((here, there)))
            break
        here, step = there, _STEP_GROWTH * step
    return evaluated[here][0], here


def _within_bracket(
    slope: Callable[[float], float], evaluated: _Evaluations, low: float, high: float
) -> float:
    """The point where the slope changes sign; `slope` records each (f, f′) in `evaluated`.

    At a smooth minimum the secant of the slopes converges fast. Where two eigenvalues cross, the
    slope does not shrink, but the two tangents meet ever closer to the kink.
    """
    other, here = sorted((low, high), key=lambda x: -abs(slope(x)))
    is_smooth = True
    for step in range(_MOST_STEPS):
        (at_low, slope_low), (at_high, slope_high) = evaluated[low], evaluated[high]
        if (width := high - low) <= FINEST_STEP:
            break
        if is_smooth and slope(here) != slope(other):
            x = here - slope(here) * (here - other) / (slope(here) - slope(other))
            if abs(x - here) <= FINEST_STEP:
                break
        else:
            # The tangents at the ends meet within about width² of the kink. A point closer than
            # that to one end would leave the other end where it is, so it keeps a margin.
            margin = max(width * min(width / 8, 1 / 8), FINEST_STEP / 2)
            x = low + (at_low - at_high + slope_high * width) / (slope_high - slope_low)
            x = min(max(x, low + margin), high - margin)
        if not low < x < high or (step >= _INTERPOLATED_STEPS and step % 2):
            x = (low + high) / 2
        other, here = here, x
        if not slope(x):
            break
        # Near a smooth minimum, the slope at least halves against the end that x replaces.
        is_smooth = abs(slope(x)) <= abs(slope_low if slope(x) < 0 else slope_high) / 2
        low, high = (x, high) if slope(x) < 0 else (low, x)
    return here


def golden_section(
    function: Callable[[Array], Array], low: Array, high: Array, width: float
) -> tuple[Array, Array]:
    """(least values, their arguments to within `width`) of many unimodal functions at once.

    `function` maps an array of arguments, one for each interval [low, high], to values ≥ 0. A tie
    goes toward `low`, so a function may be flat between its minimum and `high`.
    """
    left, right = high - _GOLDEN * (high - low), low + _GOLDEN * (high - low)
    at_left, at_right = function(left), function(right)
    while (high - low).max(initial=0.0) > width:
        down = at_left <= at_right * (1 + _FLAT)
        low, high = np.where(down, low, left), np.where(down, right, high)
        trial = np.where(down, high - _GOLDEN * (high - low), low + _GOLDEN * (high - low))
        value = function(trial)
        left, right = np.where(down, trial, right), np.where(down, left, trial)
        at_left, at_right = np.where(down, value, at_right), np.where(down, at_left, value)
    return at_left, left
