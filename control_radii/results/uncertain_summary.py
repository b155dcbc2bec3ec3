"""How the margins of uncertain models and of loops are printed."""

from __future__ import annotations

import cmath
import math
from typing import TYPE_CHECKING, Any

import numpy as np

from .wording import bracket_text, rad_per_second

if TYPE_CHECKING:
    from .radius import Radius

_MOST_LISTED = 8
# A bracket this narrow is printed as one number.
_SHARP = 1e-7
# A gain margin beyond this factor is a half-plane of factors, but for the width of the bracket.
_UNBOUNDED = 1e6


def rounded_down(value: float, digits: int = 4) -> str:
    """A guaranteed amount, which printing must not enlarge."""
    if value and math.isfinite(value):
        unit = 10.0 ** (math.floor(math.log10(abs(value))) + 1 - digits)
        value = math.floor((value + _SHARP * abs(value)) / unit) * unit
    return f"{value + 0.0:.{max(digits, 6)}g}"


def _listed(parts: list[str]) -> str:
    rest = len(parts) - _MOST_LISTED
    return ", ".join(parts[:_MOST_LISTED]) + (f", and {rest} more" if rest > 0 else "")


def _worst_text(radius: Radius) -> str:
    worst = radius.worst or {}
    # Enough digits to show where in its range a value lies.
    elements = radius._problem["model"]["elements"] if radius._problem else ()
    digits = {
        name: max(6, 3 + math.ceil(math.log10(1 + abs(nominal) / (high - low))))
        for name, nominal, low, high, *_ in elements
    }
    parts = [
        f"{name} = {x:.{digits.get(name, 6)}g}" for name, x in worst.items() if isinstance(x, float)
    ]
    parts += [
        _dynamics_text(name, x, radius.point)
        for name, x in worst.items()
        if not isinstance(x, float)
    ]
    return _listed(parts)


def _dynamics_text(name: str, system: Any, point: complex | None) -> str:
    """Its gain and, for a scalar, its phase at the worst frequency."""
    value = system.D if point is None or not cmath.isfinite(point) else system(point, squeeze=False)
    gain = float(np.linalg.norm(np.reshape(value, system.D.shape), 2))
    if not gain:
        return f"{name} = 0"
    if system.D.size > 1:
        return f"{name} of gain {gain:.4g}"
    degrees = math.degrees(cmath.phase(np.ravel(value)[0]))
    return f"{name} of gain {gain:.4g} and phase {round(degrees, 1) + 0.0:g} degrees"


def _loop_rows(radius: Radius) -> dict[str, str]:
    if radius.gain_margin is None or radius.phase_margin is None or not radius.lower:
        return {}
    low, high = radius.gain_margin
    loops = radius.loops if radius.loops and len(radius.loops) > 1 else ()
    least = "nearly 0" if 0 < low < 1 / _UNBOUNDED else f"{-float(rounded_down(-low)) + 0.0:g}"
    most = f"over {_UNBOUNDED:.0e}" if _UNBOUNDED < high < math.inf else rounded_down(high)
    return {
        "gain margin": f"factors from {least} to {most}",
        "phase margin": f"{rounded_down(radius.phase_margin)} degrees",
        "one at a time": _listed([rounded_down(loop.lower) for loop in loops]),
    }


def structured_summary(radius: Radius) -> tuple[str, dict[str, str]]:
    """The title and the rows."""
    is_sharp = radius.lower >= radius.upper * (1 - _SHARP)
    size = f"{radius.value:.7g}" if is_sharp else bracket_text(radius.lower, radius.upper)
    is_gain = (radius._problem or {}).get("function") == "worst_case_gain"
    verdict = _worst_text(radius) if radius.value and (is_gain or radius.value < math.inf) else ""
    verdict = verdict and f"worst at {verdict}"
    if not is_gain and radius.gain_margin is None:
        share = (
            f"{rounded_down(100 * radius.lower)}%" if radius.lower < math.inf else "any multiple"
        )
        verdict = "; ".join(filter(None, [f"tolerates {share} of the stated uncertainty", verdict]))
    shares = sorted((radius.sensitivity or {}).items(), key=lambda item: -item[1])
    return f"{radius.quantity}: {size}", {
        "perturbed": radius.perturbed if radius.gain_margin else "",
        **_loop_rows(radius),
        "verdict": verdict,
        "outcome": radius.reason,
        "frequency": "" if math.isnan(radius.frequency) else rad_per_second(radius.frequency),
        "shares": _listed([f"{name} {share:.0%}" for name, share in shares]) if shares[1:] else "",
    }
