"""Minimization of a unimodal function of one variable: by its slope, or by its values."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from ..linalg.arrays import EPS, Array

# Arguments are logarithms of scalings, so this is a relative accuracy near that of floats.
FINEST_STEP = 1e-13
# A search mostly starts from the minimum at a nearby frequency, so it first looks close by.
_FIRST_STEP, _STEP_GROWTH = 0.1, 4
# Relative differences of values, and slopes, up to this are rounding.
_FLAT = 4 * EPS
# After this many steps in a bracket every second one bisects it, which ends within the most.
_PATIENCE, _MOST_STEPS = 12, 110
_GOLDEN = (math.sqrt(5) - 1) / 2


def minimize_unimodal(
    function: Callable[[float], tuple[float, float]],
    start: float,
    limits: tuple[float, float],
    floor: float = -math.inf,
) -> tuple[float, float]:
    """(least value, its argument) of a function that returns its value and derivative.

    The search ends at once if a value falls below `floor`.
    """
    seen: dict[float, tuple[float, float]] = {}

    def slope(x: float) -> float:
        if x not in seen:
            seen[x] = function(x)
        value, derivative = seen[x]
        return 0.0 if value < floor or abs(derivative) <= _FLAT * abs(value) else derivative

    here = min(max(start, limits[0]), limits[1])
    step = -math.copysign(_FIRST_STEP, slope(here))
    while slope(here) * step < 0:
        there = min(max(here + step, limits[0]), limits[1])
        if there == here:
            break
        if slope(there) * step > 0:
            here = _within_bracket(slope, seen, *sorted((here, there)))
            break
        here, step = there, _STEP_GROWTH * step
    return seen[here][0], here


def _within_bracket(
    slope: Callable[[float], float], seen: dict[float, tuple[float, float]], low: float, high: float
) -> float:
    """The point where the slope changes sign; `slope` records values and derivatives in `seen`.

    At a smooth minimum the secant of the slopes converges fast. Where two eigenvalues cross, the
    slope does not shrink, but the two tangents meet ever closer to the kink.
    """
    other, here = sorted((low, high), key=lambda x: -abs(slope(x)))
    is_smooth = True
    for step in range(_MOST_STEPS):
        (at_low, fall), (at_high, rise), width = seen[low], seen[high], high - low
        if width <= FINEST_STEP:
            break
        if is_smooth and slope(here) != slope(other):
            x = here - slope(here) * (here - other) / (slope(here) - slope(other))
            if abs(x - here) <= FINEST_STEP:
                break
        else:
            # A tangent is off by about width², so a point closer than that to one end would
            # leave the other end where it is.
            margin = max(width * min(width / 8, 1 / 8), FINEST_STEP / 2)
            x = low + (at_low - at_high + rise * width) / (rise - fall)
            x = min(max(x, low + margin), high - margin)
        if not low < x < high or (step >= _PATIENCE and step % 2):
            x = (low + high) / 2
        other, here = here, x
        if not slope(x):
            break
        is_smooth = abs(slope(x)) <= abs(fall if slope(x) < 0 else rise) / 2
        low, high = (x, high) if slope(x) < 0 else (low, x)
    return here


def golden_section(
    function: Callable[[Array], Array], low: Array, high: Array, width: float
) -> tuple[Array, Array]:
    """(least values, their arguments to within `width`) of many functions at once.

    A tie goes toward `low`, so a function may be flat between its minimum and `high`.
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
