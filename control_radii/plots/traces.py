"""Pointwise radii, sampled along the boundaries of a result."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..engine.evidence import Curve, Source
from ..engine.measure import Measure
from ..engine.real_axis_crossings import real_axis_crossings, some_roots
from ..engine.response import Response, evaluate
from ..linalg.arrays import Array
from ..measures.gain import Gain
from ..results import Radius
from ..uncertain_margins.curves import Bounds, bounds_over, lone_crossings, recorded_loop
from ..uncertain_margins.loop import Loop
from .common import is_gain, no_curve
from .conventions.grids import Grid, frequencies

# Where no real Δ does harm, the bound is rounding. It is raised to this share of its peak.
_HARMLESS = 1e-9
# Shares of python-control's number of points, where each is an optimization, or a whole search.
_SCALED_SHARE, _SEARCHED_SHARE = 0.1, 0.025
# The view follows a structured margin up to this multiple of its least value.
STRUCTURED_REACH = 30.0
# A margin that is in view on less than this share of the axis is sampled again, there alone.
_NARROW = 0.25


@dataclass(frozen=True, eq=False)
class Trace:
    """The pointwise radius on one boundary; `isolated` if it exists only at these points.

    For an uncertain model it is not known exactly, and this is its "lower" or "upper" `bound`.
    """

    field: str
    omega: Array
    values: Array
    isolated: bool
    bound: str = ""


def field_traces(field: str, source: Source, radii: list[Radius], grid: Grid) -> list[Trace]:
    """One trace for each boundary, on a grid that passes through all the `radii`."""
    groups: dict[Any, list[Curve]] = {}
    for curve in source.curves:
        groups.setdefault(curve.boundary, []).append(curve)
    traces = []
    for boundary, curves in groups.items():
        first = Response(curves[0].system, boundary)
        points = np.array(
            [r.point for r in radii if r.point is not None and np.isfinite(r.point)], complex
        )
        marks = boundary.to_axis(points).imag
        measures = [curve.measure or Gain(1, 1) for curve in curves]
        is_isolated = curves[0].measure is None
        if is_isolated:
            omega = (
                real_axis_crossings(first) if first.allows_dense_work else some_roots(first, marks)
            )
        else:
            marks = marks[np.abs(marks) < 1e12 * first.pole_range[1]]
            share = _SCALED_SHARE if measures[0].has_scalings else 1.0
            omega = grid.frequencies(first, source.dt, list(marks), share)
        sizes = np.zeros(len(omega))
        for curve, measure in zip(curves, measures, strict=True):
            sizes = np.maximum(sizes, _sizes(first.of(curve.system), measure, omega))
        if not is_isolated:
            sizes = np.maximum(sizes, _HARMLESS * sizes.max(initial=0.0) * (field == "real"))
        sizes = np.where(sizes > 0, sizes, np.nan)
        where = frequencies(boundary, omega, source.dt)
        traces.append(Trace(field, where, sizes if is_gain(radii[0]) else 1 / sizes, is_isolated))
    return traces


def _sizes(response: Response, measure: Measure, omega: Array) -> Array:
    if not measure.has_scalings:
        return evaluate(response, measure.values, omega)
    # One at a time, since a batch is only resolved near its peak.
    return evaluate(response, lambda G: np.array([measure.values(M[None])[0] for M in G]), omega)


def bound_traces(radius: Radius, grid: Grid) -> list[Trace]:
    """Both bounds of a structured margin or gain, on each boundary."""
    problem = radius._problem
    assert problem is not None
    is_lost = math.isinf(radius.value) if is_gain(radius) else not radius.lower
    if is_lost or not (loop := recorded_loop(problem)).responses:
        raise no_curve(radius)
    traces = []
    for k in range(len(loop.responses)):
        where, lower, upper = bounds = _bounds(radius, loop, k, grid)
        is_free = grid.omega is None and grid.limits is None and len(loop.responses) == 1
        if is_free and not is_gain(radius) and (limits := _action(bounds, radius)):
            where, lower, upper = _bounds(radius, loop, k, replace(grid, limits=limits))
        traces.append(Trace("structured", where, lower, False, "lower"))
        traces.append(Trace("structured", where, upper, False, "upper"))
    return traces


def _bounds(radius: Radius, loop: Loop, boundary: int, grid: Grid) -> Bounds:
    problem, response = radius._problem, loop.responses[boundary]
    assert problem is not None
    points = np.array([] if radius.point is None else [radius.point], complex)
    marks = response.boundary.to_axis(points[np.isfinite(points)]).imag
    is_own = not is_gain(radius) and len(loop.responses) == 1
    own = [(omega, radius.value) for omega in marks.tolist() if is_own]
    crossings = lone_crossings(loop, boundary)
    near = [omega for omega, margin in crossings if margin < STRUCTURED_REACH * radius.value]
    marks = np.r_[marks[np.abs(marks) < 1e12 * response.pole_range[1]], near]
    omega = grid.frequencies(response, problem["model"]["dt"], list(marks), _SEARCHED_SHARE)
    if grid.omega is None and omega.size:
        omega = np.union1d(omega, [x for x, _ in crossings if omega[0] <= x <= omega[-1]])
    where, lower, upper = bounds_over(problem, loop, omega, boundary, crossings + own)
    # What the result proves holds at each frequency, where the brief search may fall short.
    if is_gain(radius):
        return Bounds(where, lower, np.minimum(upper, radius.upper))
    return Bounds(where, np.maximum(lower, radius.lower), upper)


def _action(bounds: Bounds, radius: Radius) -> tuple[float, float] | None:
    """Limits around the frequencies at which the margin is in view, if these are few."""
    omega = bounds.frequency
    seen = np.flatnonzero(bounds.lower < STRUCTURED_REACH * radius.value)
    if not (seen.size and 0 < omega[0] < radius.frequency < omega[-1] and min(np.diff(omega)) > 0):
        return None
    low, high = omega[max(seen[0] - 1, 0)], omega[min(seen[-1] + 1, len(omega) - 1)]
    if math.log(high / low) > _NARROW * math.log(omega[-1] / omega[0]):
        return None
    room = (high / low) ** _NARROW
    return max(low / room, omega[0]), min(high * room, omega[-1])
