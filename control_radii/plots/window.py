"""The part of the complex plane that a pseudospectrum shows, and its grid."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

from ..linalg.arrays import Array
from ..linalg.realization import Realization
from ..models.regions import Region
from .conventions.grids import ordered_pair

_Window: TypeAlias = tuple[tuple[float, float], tuple[float, float]]

# A set of radius r is visible in a window of size w if r ≥ _VISIBLE · w: about 20 pixels.
_VISIBLE = 0.04
# A zoomed window extends _ZOOM · r from the first pole, and half as far from the others, so that
# the sets fit although they are not quite discs.
_ZOOM = 2.5
# Extra grid lines at pole + k · r, for these k, across a set of radius r < 4 grid steps, which the
# even grid would miss. The 0.02 stands for 0, and keeps the line off the pole itself.
_ACROSS = np.array([-2, -1.4, -1, -0.7, -0.35, 0.02, 0.35, 0.7, 1, 1.4, 2])


def grid_lines(
    system: Realization,
    touching: Sequence[complex | None],
    region: Region,
    limits: tuple[Any, Any],
    count: int,
    *,
    is_square: bool,
) -> tuple[Array, Array]:
    """The real and the imaginary parts of the grid, with about `count` points each.

    `touching` has the points at which the sets touch the boundary, and `limits` the user's xlim and
    ylim. Without these, the window is the widest of three in which the first set is visible: all
    poles, all touching sets, or that set alone. `is_square` says that both axes are drawn to the
    same scale.
    """
    poles = system.spectrum.poles
    points = np.array([z for z in touching if z is not None and np.isfinite(z)], complex)
    if system.is_real:
        points = np.r_[points, points.conj()]
    window = _overview(np.r_[poles, points], region)
    points = points if system.n else points[:0]
    centres = np.array([poles[np.abs(poles - z).argmin()] for z in points], complex)
    # A set that touches is roughly the disc about its nearest pole through the touching point.
    radii = np.abs(centres - points)
    if limits[0] is None and limits[1] is None and radii.size and radii[0] > 0:
        upper = slice(len(points) // (1 + system.is_real))
        wide = (window, _zoomed(centres[upper], radii[upper]))
        visible = (w for w in wide if _is_visible(w, radii[0], is_square=is_square))
        window = next(visible, _zoomed(centres[:1], radii[:1]))
    x, y = (
        _refined_grid(default if given is None else ordered_pair(given, name), count, part, radii)
        for given, default, part, name in zip(
            limits, window, (centres.real, centres.imag), ("xlim", "ylim"), strict=True
        )
    )
    # A real set may reach its touching point along the real axis only.
    on_axis = points.real[(points.imag == 0) & (points.real > x[0]) & (points.real < x[-1])]
    return np.union1d(x, on_axis), y


def _is_visible(window: _Window, radius: float, *, is_square: bool) -> bool:
    """Whether a set of this radius is large enough to see in the window."""
    width, height = (high - low for low, high in window)
    # On unequal scales, a contour that is flattened to a third can still be read.
    return bool(radius >= _VISIBLE * max(width, height if is_square else height / 3))


def _zoomed(centres: Array, radii: Array) -> _Window:
    """The window around discs with these centres and radii."""
    half_width = radii * np.r_[_ZOOM, np.full(len(radii) - 1, _ZOOM / 2)]
    x, y = (
        (float((part - half_width).min()), float((part + half_width).max()))
        for part in (centres.real, centres.imag)
    )
    return x, y


def boundary_points(region: Region) -> Array:
    """Points that bring the boundaries into view: a circle's four extremes, a line's at ω = 0."""
    points: list[complex] = []
    for boundary in region.boundaries():
        if boundary.c:
            centre, radius = boundary.circle
            points.extend(centre + radius * np.array([1, 1j, -1, -1j]))
        else:
            points.append(boundary.point(0.0))
    return np.array(points)


def _overview(points: Array, region: Region) -> _Window:
    """The window around the points and the boundary, padded for the sets about the points."""
    points = np.r_[points, boundary_points(region)]
    width, height = np.ptp(points.real), np.ptp(points.imag)
    width = width or height or 1.0
    # A disc is in view whole, but in an unbounded region the sets spread far beyond the poles, most
    # of all to the left, away from the boundary. The factors only affect the look.
    pad_x = (0.15 if region.is_bounded else 0.8) * width
    pad_y = max(0.15 * height, pad_x)
    return (
        (points.real.min() - 1.5 * pad_x, points.real.max() + pad_x),
        (points.imag.min() - pad_y, points.imag.max() + pad_y),
    )


def _refined_grid(limits: tuple[float, float], count: int, centres: Array, widths: Array) -> Array:
    """An even grid, refined where a set may be too thin for it."""
    step = (limits[1] - limits[0]) / count
    thin = (widths < 4 * step) & (widths > 0)
    even = np.linspace(*limits, count)
    if abs(limits[0] + limits[1]) < 1e-9 * step:
        even = (even - even[::-1]) / 2  # exactly symmetric, so that mirrored values are reused
    grid = np.union1d(even, centres[thin, None] + widths[thin, None] * _ACROSS)
    return np.asarray(grid[(grid >= even[0]) & (grid <= even[-1])])
