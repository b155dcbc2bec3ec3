"""Local maximization of a function of frequency, at many peaks at once, and its grids."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..linalg.arrays import EPS, Array

# The least normal double. It keeps inf · 0 out of the test of `within`.
_TINY = float(np.finfo(float).tiny)
# Parabolic steps usually resolve a smooth peak in three steps. After _SMOOTH_STEPS the wider side
# of the bracket is bisected too, at one more value a step, so that a kink converges as well.
_SMOOTH_STEPS = 3


def merge(*samples: tuple[Array, Array]) -> tuple[Array, Array]:
    """Join pairs (frequencies, values) into one sorted pair; of duplicates, the first is kept."""
    omega, values = (np.concatenate(parts) for parts in zip(*samples, strict=True))
    omega, first = np.unique(omega, return_index=True)
    return omega, values[first]


def unsampled(wanted: Array, omega: Array) -> Array:
    """The wanted frequencies that the sorted `omega` lacks."""
    if not len(omega):
        return wanted
    return np.asarray(wanted[omega.take(omega.searchsorted(wanted), mode="clip") != wanted])


def between(edges: Array, typical: float) -> Array:
    """One frequency strictly inside each gap of sorted `edges`, which may be infinite.

    It is the geometric mean of ends of equal sign, and otherwise their midpoint. An infinite end is
    replaced by three times the other, or by ±`typical` if that lies further out.
    """
    low, high = edges[:-1], edges[1:]
    a = np.where(np.isfinite(low), low, np.minimum(3 * np.minimum(high, 0), -typical))
    b = np.where(np.isfinite(high), high, np.maximum(3 * np.maximum(a, 0), typical))
    geometric = np.sign(a) * np.sqrt(np.abs(a)) * np.sqrt(np.abs(b))
    return np.asarray(np.where(np.sign(a) == np.sign(b), geometric, (a + b) / 2))


def bisected(edges: Array, is_wide: Callable[[Array, Array], Array]) -> Array:
    """Sorted `edges`, with each finite gap halved as long as `is_wide(middle, width)`."""
    pending = np.column_stack([edges[:-1], edges[1:]])
    pending = pending[np.isfinite(pending).all(axis=1)]
    while len(pending):
        pending = pending[is_wide(pending.mean(axis=1), np.diff(pending)[:, 0])]
        middle = pending.mean(axis=1)
        edges = np.r_[edges, middle]
        pending = np.r_[np.c_[pending[:, 0], middle], np.c_[middle, pending[:, 1]]]
    return np.unique(edges)


def local_maxima(values: Array) -> Array:
    """Indices of samples that no neighbour exceeds, the ends included; of a plateau, the first."""
    padded = np.concatenate([[-np.inf], values, [-np.inf]])
    return np.flatnonzero((values > padded[:-2]) & (values >= padded[2:]))


def climb(
    function: Callable[[Array], Array],
    omega: Array,
    values: Array,
    tol: float,
    *,
    noise: float = 0.0,
    above: float | None = None,
    below: float = np.inf,
    most: int = 4,
    steps: int = 70,
    within: float = np.inf,
) -> tuple[Array, Array]:
    """Add samples until the highest local maxima are resolved to tol · |value| + noise.

    Each step adds the vertex of a parabola through a peak and its neighbours, and a close point on
    either side of it, so smooth peaks converge quadratically. This is a local search, and proves
    nothing.

    `omega` is sorted, with values = function(omega); both are returned with the new samples. At
    most `most` peaks are followed at once, for at most `steps` steps. A peak of height h is
    followed only while it may reach `above` (by default the highest sample), h < `below`, and
    above − h ≤ `within` · |above|. A maximum without a finite neighbour on both sides is not
    followed. `most` and `steps` only bound the time.
    """
    for step in range(steps):
        peaks = local_maxima(values)
        peaks = peaks[(peaks > 0) & (peaks < len(omega) - 1)]
        peaks = peaks[np.isfinite(omega[peaks - 1]) & np.isfinite(omega[peaks + 1])]
        middle, top = omega[peaks], values[peaks]
        left, right = middle - omega[peaks - 1], omega[peaks + 1] - middle
        fall_left, fall_right = top - values[peaks - 1], top - values[peaks + 1]
        # The most that a concave function can rise between these samples.
        rise = np.maximum(fall_left * right / left, fall_right * left / right)
        wanted = tol * np.abs(top) + noise
        goal = values.max() if above is None else above
        # A peak is done once it cannot rise by `wanted`, its neighbours are level with it, or its
        # bracket is a few roundings wide.
        active = (
            (rise > wanted)
            & (np.maximum(fall_left, fall_right) > wanted / 4)
            & (left + right > 16 * EPS * np.abs(middle))
            & (top + rise >= goal)
            & (top < below)
            & (goal - top <= within * max(abs(goal), _TINY))
        )
        chosen = np.flatnonzero(active)
        if not chosen.size:
            break
        chosen = chosen[np.argsort(-top[chosen])[:most]]
        middle, left, right = middle[chosen], left[chosen], right[chosen]
        slope_left, slope_right = fall_left[chosen] / left, fall_right[chosen] / right
        # The parabola is −curvature · (ω − middle − shift)² plus a constant. The side points lie
        # where it has fallen by wanted/4, or further out while the vertex still moves.
        curvature = (slope_left + slope_right) / (left + right)
        shift = slope_left / (2 * curvature) - left / 2
        side_step = np.maximum(np.abs(shift) / 4, np.sqrt(wanted[chosen] / curvature) / 2)
        offsets = [shift, shift - side_step, shift + side_step]
        if step >= _SMOOTH_STEPS:
            offsets.append(np.where(left > right, -left, right) / 2)
        moves = np.array(offsets)
        fresh = unsampled((middle + moves)[(moves > -left) & (moves < right)], omega)
        if not fresh.size:
            break
        omega, values = merge((omega, values), (fresh, function(fresh)))
    return omega, values
