"""The disk of `loop_margin` on a Nyquist plot.

A factor f breaks the loop where L = −1/f. So the factors of a disk margin α exclude the region
|1/(1 + L) + (σ − 1)/2| > 1/α around −1, which the Nyquist curve touches.
"""

from __future__ import annotations

import math
from typing import Any

import control as ct
import numpy as np
from matplotlib.axes import Axes

from ..engine.response import Response
from ..linalg.arrays import Array
from ..models.admission import admit
from ..results import Radius
from ..uncertain.system import restored
from ..uncertain_margins.disks import factor, sensitivity_of
from ..uncertain_margins.questions import as_system
from .common import joined, rounded_outward, size_text
from .conventions.frame import keep_in_view, line_style, once
from .conventions.frequency_axes import FrequencyFrame
from .conventions.grids import Grid

_SAMPLES = 12
# Steps along the curve are halved, so many times at most, until they are this short near −1.
_HALVINGS, _STEP = 8, 0.02
# The curve is broken off beyond this magnitude, as it is at a pole of L on the boundary.
_FAR = 1e3
# The view holds the unit circle, and what else matters if it is this near to the origin.
_WIDEST = 5.0


def nyquist_curve(S: Any, channel: int, grid: Grid, frequency: float) -> Array:
    """L of one channel with the others closed, which is 1/Sₖₖ − 1, by rising frequency."""
    model = admit(S[channel, channel]).model
    response = Response(model.core, model.boundary)
    marks = model.prewarped(np.array([frequency] * math.isfinite(frequency)))
    omega = grid.frequencies(response, model.dt, list(marks), share=0.3)
    if not omega.size:
        raise ValueError("all frequencies that were asked for lie beyond the Nyquist frequency")
    if grid.omega is None and grid.limits is None:
        tails = np.geomspace([omega[0] / _FAR, omega[-1]], [omega[0], omega[-1] * _FAR], 12)
        omega = np.union1d(omega, tails)
    for _ in range(_HALVINGS * (grid.omega is None) + 1):
        values = response(omega)[:, 0, 0]
        L = 1 / np.where(values == 0, 1e-30, values) - 1
        # The distance on the Riemann sphere, on which a pole of L is a point like any other.
        scale = np.hypot(1, np.abs(L))
        is_long = np.abs(np.diff(L)) > _STEP * scale[1:] * scale[:-1]
        if not is_long.any():
            break
        omega = np.union1d(omega, ((omega[1:] + omega[:-1]) / 2)[is_long])
    # Across a pole, the line would come back through the view.
    is_jump = (np.abs(L[1:]) > _WIDEST) & ((L[1:] * L[:-1].conj()).real < 0)
    return np.where((np.abs(L) > _FAR) | np.r_[False, is_jump], np.nan, L)


def _rim(alpha: float, skew: float) -> Array:
    factors = factor(alpha * np.exp(2j * np.pi * np.linspace(0, 1, 721)), skew)
    with np.errstate(all="ignore"):
        rim = -1 / factors
    return np.where(np.abs(rim) < _FAR / 100, rim, np.nan)


def _shade(ax: Axes, alpha: float, skew: float, color: Any) -> None:
    """By its inequality, since the region may be a half-plane or the outside of a circle."""
    x, y = (np.linspace(*view, 200) for view in (ax.get_xlim(), ax.get_ylim()))
    shifted = 1 + x + 1j * y[:, None]
    depth = alpha * np.abs(1 + (skew - 1) / 2 * shifted) - np.abs(shifted)
    if depth.max() > 0:
        ax.contourf(x, y, depth, [0.0, depth.max()], colors=[color], alpha=0.15)


def _draw_curve(ax: Axes, L: Array, label: str, style: dict[str, Any]) -> list[Any]:
    """With its mirror image, and an arrow where it first comes near the origin."""
    lines = ax.plot(L.real, L.imag, label=label, **style)
    color = lines[0].get_color()
    mirror = once(ax, "negative frequencies")
    ax.plot(L.real, -L.imag, color=color, linestyle="--", linewidth=0.7, label=mirror)
    near = np.flatnonzero((np.abs(L[:-1]) < 1.2) & (np.abs(np.diff(L)) > _STEP / 10))
    if near.size:
        tail, head = (L[near[len(near) // 8] + k] for k in (0, 1))
        arrow = {"arrowstyle": "-|>", "color": color, "shrinkA": 0, "shrinkB": 0}
        ax.annotate("", (head.real, head.imag), (tail.real, tail.imag), arrowprops=arrow)
    return lines


def _disk_text(margin: Radius) -> str:
    text = f"disk margin {size_text(margin)}"
    if margin.gain_margin is None or margin.phase_margin is None:
        return text
    low, high = margin.gain_margin
    gains = f"{rounded_outward(low, True, 3)} to {rounded_outward(high, False, 3)}"
    return f"{text}:\ngain {gains},\nphase ±{rounded_outward(margin.phase_margin, False, 3)}°"


def disk_plot(
    margin: Radius,
    *,
    ax: Any = None,
    label: str | None = None,
    title: str | bool | None = None,
    **options: Any,
) -> ct.ControlPlot:
    """What `Radius.plot` draws for a result of `loop_margin`."""
    assert margin._problem is not None
    frame = FrequencyFrame(ax, title, options)
    style, question = line_style(options, is_all=True), margin._problem["options"]
    S = sensitivity_of(as_system(restored(margin._problem["model"])))
    channels, skew, is_uncertain = question["channels"], question["skew"], bool(S.elements)
    with frame.open([["nyquist"]], (8.6, 4.6)):
        axes, lines, nominal = frame.axes[0], [], S.nominal
        before = (axes.get_xlim(), axes.get_ylim()) if axes.has_data() else (None, None)
        for sample in S.samples(_SAMPLES * (is_uncertain and len(channels) == 1), 0):
            L = nyquist_curve(sample, channels[0], frame.asked, margin.frequency)
            axes.plot(L.real, L.imag, color="0.75", linewidth=0.6, label=once(axes, "samples"))
        for k, channel in enumerate(channels):
            name = "nominal" if is_uncertain else "" if label else "L"
            if len(channels) > 1 and margin.loops:
                where = margin.loops[k].perturbed.removeprefix("gain and phase of ")
                name = f"{where}: {size_text(margin.loops[k])} alone"
            L = nyquist_curve(nominal, channel, frame.asked, margin.frequency)
            lines += _draw_curve(axes, L, joined(label or "", name), style)
        color = lines[0].get_color() if ax is not None else "C3"
        if margin.worst and len(channels) == 1:
            L = nyquist_curve(S.at(**margin.worst), channels[0], frame.asked, margin.frequency)
            lines += axes.plot(L.real, L.imag, color="C1", label="worst case")
        shown = _draw_disk(axes, frame, margin, skew, color)
        if not shown.size:
            # Without a disk, the crossings of the negative real axis tell what is wrong.
            crossings = L[1:][L.imag[1:] * L.imag[:-1] < 0]
            shown = crossings[(crossings.real < 0) & (np.abs(crossings) < _WIDEST)]
        circle = np.exp(2j * np.pi * np.linspace(0, 1, 200))
        unit = once(axes, "unit circle")
        axes.plot(circle.real, circle.imag, ":", color="0.4", linewidth=0.8, label=unit)
        axes.plot(-1, 0, "+", color="black", label=once(axes, "−1"))
        shown = np.r_[circle, shown, shown.conj()]
        for axis, part, view in zip("xy", (shown.real, shown.imag), before, strict=True):
            keep_in_view(axes, axis, (part.min() - 0.4, part.max() + 0.4), view)
        if 0 < margin.lower < math.inf:
            _shade(axes, margin.lower, skew, color)
        axes.set(xlabel="Real axis", ylabel="Imaginary axis", aspect="equal")
        if ax is None:
            axes.set_anchor("W")  # which leaves the spare width to the legend
        return frame.finish([lines], margin.quantity, is_crowded=True)


def _draw_disk(ax: Axes, frame: FrequencyFrame, margin: Radius, skew: float, color: Any) -> Array:
    """Draw the rim and the touching point, and return what of them belongs in view."""
    if not 0 < margin.lower < math.inf:
        text = "any factor is tolerated" if margin.lower else "no margin: not known to be stable"
        text = "no margin: not stable" if not margin.upper else text
        ax.plot([], [], " ", color="none", label=text)
        return np.zeros(0, complex)
    shown = _rim(margin.lower, skew)
    is_joint = margin._problem is not None and len(margin._problem["options"]["channels"]) > 1
    text = "all at once, " * is_joint + _disk_text(margin)
    ax.plot(shown.real, shown.imag, color=color, linewidth=1.0, label=text)
    if not (np.abs(shown) < _WIDEST).all():
        shown = np.array([-_WIDEST / 2 + 0j])
    if not is_joint and margin.factors is not None and margin._problem is not None:
        harmful = margin.factors[margin._problem["options"]["channels"][0]]
        point = complex(-1 / harmful if harmful else math.inf)
        text = f"touches{frame.frequency_text(margin.frequency)}"
        if abs(point) < _WIDEST:
            ax.plot(point.real, point.imag, "o", color=color, label=text, zorder=5)
            return np.append(shown, point)
        ax.plot([], [], " ", color="none", label=f"{text}, out of view")
    return np.asarray(shown)
