"""What a change of the poles does to the frequency response. It is sampled, not bounded."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..engine.climb import climb
from ..engine.response import Response
from ..linalg.arrays import Array, frobenius, largest_singular_values
from ..models.model import Model
from ..results import rad_per_second
from ..results.wording import percent_text

# A relative change > _UNBOUNDED is reported as unbounded: it comes from a pole that is on the
# boundary but for rounding. One ≤ _NEGLIGIBLE is rounding, and is reported as zero. These and the
# next two values are empirical, and affect only the description of a result.
_UNBOUNDED, _NEGLIGIBLE = 1e6, 1e-9
# The size of each model's frequency grid, and the relative accuracy to which the largest change is
# refined: the three digits that are printed.
_GRID_SIZE, _PEAK_TOL = 200, 1e-3


def response_loss(before: Model, after: Model) -> dict[str, Any]:
    """The fields `response_change`, `dc_change` and `effect` of a `Repair`.

    For the old response G and the new one H,

        response_change = max over ω of ‖H − G‖ / max(‖G‖, median of ‖G‖).

    The median keeps a zero of G from dominating, and ‖G‖ does the same for an integrator.
    """
    old, new = (Response(model.core, model.boundary) for model in (before, after))
    lossless = old.axis_poles[old.spectrum.sides(old.boundary) == 0]

    def is_off_poles(omega: Array) -> Array:
        """Whether each jω is farther than 1e-6 · max |pole| from G's poles on the boundary."""
        gaps = np.hypot(omega[:, None] - lossless.imag, lossless.real)
        return np.asarray(gaps.min(axis=1, initial=math.inf) > old.pole_range[1] / _UNBOUNDED)

    grid = np.union1d(old.starts(_GRID_SIZE), new.starts(_GRID_SIZE))

    def gains(G: Array) -> Array:
        """σ1 of each matrix; infinite if an entry is not finite."""
        is_finite = np.isfinite(G).all(axis=(1, 2))
        values = np.full(len(G), math.inf)
        values[is_finite] = largest_singular_values(G[is_finite])
        return values

    def changes(omega: Array) -> Array:
        """Two rows: the relative change of G and of its gain; zero at a pole of G."""
        G, H = old(omega), new(omega)
        gain = gains(G)
        relative = np.array([gains(H - G), np.abs(gains(H) - gain)]) / np.maximum(gain, typical)
        is_defined = is_off_poles(omega) & np.isfinite(gain)
        return np.asarray(np.where(is_defined, np.fmin(relative, 2 * _UNBOUNDED), 0))

    with np.errstate(all="ignore"):  # on the poles themselves
        sampled = gains(old(grid[is_off_poles(grid)]))
        typical = float(np.median(sampled[np.isfinite(sampled)])) or np.finfo(float).tiny
        omega, values = climb(lambda omega: changes(omega)[0], grid, changes(grid)[0], _PEAK_TOL)
        worst, magnitude = (_rounded(part.max()) for part in changes(omega))
        dc_old, dc_new = (response(np.zeros(1))[0] for response in (old, new))
        has_dc = is_off_poles(np.zeros(1))[0]
        dc_change = float(np.linalg.norm(dc_new - dc_old)) if has_dc else 0.0
        dc_change = math.inf if math.isnan(dc_change) else dc_change

    where = rad_per_second(before.frequency(float(omega[values.argmax()])))
    words = [
        f"G changes {_extent(worst)}" + f" (at {where})" * (worst > 0),
        f"its magnitude {_extent(magnitude)}",
    ]
    if has_dc and dc_old.any():
        words.append(f"its DC gain {_extent(_rounded(dc_change / frobenius(dc_old)), 'by')}")
    return {"response_change": worst, "dc_change": dc_change, "effect": ", ".join(words)}


def _rounded(change: float) -> float:
    """A relative change, with the extremes replaced by infinity and zero."""
    return math.inf if change > _UNBOUNDED else float(change) if change > _NEGLIGIBLE else 0.0


def _extent(change: float, by: str = "by up to") -> str:
    """A relative change in words, such as "by up to 3%"."""
    if math.isinf(change):
        return "without bound"
    return f"{by} {percent_text(change)}" if change else "not at all"
