"""Curves against frequency: units, scales, and views that overlays only widen."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import AutoLocator, NullLocator, ScalarFormatter

from ...linalg.arrays import Array
from .frame import Frame, keep_in_view, legend_note, setting
from .grids import Grid


class FrequencyFrame(Frame):
    """A `Frame` that also takes `omega`, `omega_limits`, `omega_num`, `Hz`, `dB` and the labels.

    `asked` is the user's grid in rad/s, and `unit` is one unit of the axis in rad/s.
    """

    def __init__(self, ax: Any, title: str | bool | None, options: dict[str, Any]) -> None:
        super().__init__(ax, title, options)
        if self.given and self.given[0].has_data():
            # An overlay is in the units of what is there.
            if "Frequency" in (text := self.given[-1].get_xlabel()):
                options.setdefault("Hz", "Hz" in text)
            options.setdefault("dB", any("[dB]" in ax.get_ylabel() for ax in self.given))
        self.Hz, self.dB = bool(setting(options, "Hz")), bool(setting(options, "dB"))
        self.unit = 2 * math.pi if self.Hz else 1.0
        units = "Hz" if self.Hz else "rad/s"
        self.freq_label = setting(options, "freq_label").format(units=units)
        self.magnitude_label = options.pop("magnitude_label", None)
        omega, limits, count = (options.pop(f"omega{key}", None) for key in ("", "_limits", "_num"))
        self.asked = Grid.of(omega, limits, count)
        if limits is not None and self.asked.limits is not None:
            # With Hz=True, omega_limits are in Hz, but omega is not.
            low, high = self.asked.limits
            self.asked = Grid(limits=(low * self.unit, high * self.unit), count=count)

    def frequency_text(self, frequency: float) -> str:
        """Where a mark is, for the legend."""
        if math.isnan(frequency):
            return ""
        if math.isinf(frequency):
            return " at infinite frequency"
        return f" at {frequency / self.unit + 0.0:.4g} {'Hz' if self.Hz else 'rad/s'}"


class Panel:
    """One axes, which takes frequencies in rad/s, and values that are not yet in dB.

    Its `span` of frequencies is the user's limits, or else covers the `grids` that will be drawn.
    Only a magnitude is ever shown in dB.
    """

    def __init__(
        self, frame: FrequencyFrame, ax: Axes, grids: Sequence[Array], *, is_magnitude: bool = True
    ) -> None:
        self.frame, self.ax, self.dB = frame, ax, frame.dB and is_magnitude
        omega = np.concatenate(grids)
        limits = frame.asked.limits
        if not omega.size or (limits and (omega.min() > limits[1] or omega.max() < limits[0])):
            raise ValueError(
                "no frequency that was asked for is on the curve; a sampled model ends at the "
                "Nyquist frequency, and a response that is already sampled at its last point"
            )
        self.span = limits or (float(omega.min()), float(omega.max()))
        self.is_overlay = ax.has_data()
        before = ax.get_xlim() if self.is_overlay and not limits else None
        self.heights = ax.get_ylim() if self.is_overlay else None
        ax.set_autoscaley_on(False)  # curves may leave the view, which `show` sets
        if self.span[0] <= 0:
            # The axis is linear up to a decade above the least nonzero frequency, to take in 0.
            slowest = np.abs(omega[omega != 0]).min(initial=max(map(abs, self.span)) or 1.0)
            ax.set_xscale("symlog", linthresh=10 * slowest / frame.unit)
        elif not self.is_overlay or ax.get_xscale() == "log":
            ax.set_xscale("log")
        keep_in_view(ax, "x", np.array(self.span) / frame.unit, before)
        ax.set_xlabel(frame.freq_label)
        _plain_ticks(ax.xaxis)

    def height(self, values: Any) -> Array:
        """Values as they are drawn."""
        with np.errstate(divide="ignore"):
            return np.asarray(20 * np.log10(values) if self.dB else values)

    def curve(self, omega: Array, values: Array, *fmt: str, **style: Any) -> list[Any]:
        """Draw values against frequency, and return the lines."""
        return self.ax.plot(omega / self.frame.unit, self.height(values), *fmt, **style)

    def between(self, omega: Array, low: Array, high: Array, color: Any, label: str | None) -> None:
        """Shade the gap between two bounds."""
        heights = self.height(low), self.height(high)
        style: dict[str, Any] = {"color": color, "alpha": 0.12, "lw": 0, "label": label}
        self.ax.fill_between(omega / self.frame.unit, *heights, **style)

    def level(self, value: float, label: str | None, **style: Any) -> None:
        """A horizontal line."""
        style = {"color": "black", "linewidth": 0.8, "linestyle": "--", **style}
        self.ax.axhline(float(self.height(value)), label=label, **style)

    def band(self, edges: Sequence[float], color: Any, label: str | None) -> bool:
        """Shade a range of frequencies, and say whether any of it is in view."""
        if edges[1] < self.span[0] or edges[0] > self.span[1]:
            return False
        # The outline keeps a band visible that is narrower than a pixel.
        self.ax.axvspan(
            *np.clip(edges, *self.span) / self.frame.unit,
            facecolor=(color, 0.12),
            edgecolor=(color, 0.45),
            linewidth=0.7,
            label=label,
        )
        return True

    def edges(self, omega: Sequence[float], color: Any, label: str) -> None:
        """Vertical lines at those of the frequencies that are in view."""
        inside = [edge for edge in omega if self.span[0] <= edge <= self.span[1]]
        for k, edge in enumerate(inside):
            style: dict[str, Any] = {"color": color, "linestyle": "-.", "linewidth": 0.9}
            self.ax.axvline(edge / self.frame.unit, label=None if k else label, **style)

    def mark(self, frequency: float, value: float, text: str | None, **style: Any) -> None:
        """A dot and its legend entry; beyond the curve, as at 0 or ∞, an arrowhead at its end."""
        if math.isnan(frequency) or not np.isfinite(self.height(value)):
            if text:
                legend_note(self.ax, text)
            return
        low, high = self.span
        # A frequency that is beyond the end only by rounding still gets a dot.
        slack = 1e-9 * abs(frequency) if math.isfinite(frequency) else 0.0
        marker = "<" if frequency + slack < low else ">" if frequency - slack > high else "o"
        label = text and text + self.frame.frequency_text(frequency)
        where = np.clip(frequency, low, high) / self.frame.unit
        (dot,) = self.ax.plot(where, self.height(value), marker, zorder=5, label=label, **style)
        dot.set(clip_on=False, in_layout=False)

    def within(self, omega: Array, values: Array) -> Array:
        """The values of a curve that are in view, with a relative 1e-9 for rounding at the ends."""
        low, high = self.span
        return np.asarray(values[(omega >= low - 1e-9 * abs(low)) & (omega <= high + 1e-9 * high)])

    def show(self, values: Sequence[Any], label: str, *, is_log: bool = False) -> None:
        """Label the ordinate, and bring these values into view."""
        label = self.frame.magnitude_label or label
        self.ax.set_ylabel(f"{label} [dB]" if self.dB else label)
        if is_log and not self.dB:
            if not self.is_overlay:
                self.ax.set_ylim(0.1, 10)  # which stays if no value is finite
            self.ax.set_yscale("log")
        scale = self.ax.yaxis.get_transform()
        every = np.concatenate([np.ravel(part) for part in values])
        heights = self.height(every[every > 0] if is_log else every)
        heights = scale.transform(heights[np.isfinite(heights)])
        if heights.size:
            # Pad by 6% of the range. A curve that is constant to nine digits is padded by 10% of
            # its value instead, so that its rounding errors do not fill the view.
            padding = max(0.06 * np.ptp(heights), 1e-9 * np.abs(heights).max())
            padding = padding if np.ptp(heights) > padding else 0.1 * np.abs(heights).max() or 1.0
            ends = np.array([heights.min() - padding, heights.max() + padding])
            keep_in_view(self.ax, "y", scale.inverted().transform(ends), self.heights)
        _plain_ticks(self.ax.yaxis)


def _plain_ticks(axis: Axis) -> None:
    """Within a decade, 1.05 reads better than 1.05 × 10⁰."""
    low, high = axis.get_view_interval()
    if axis.get_scale() == "log" and high < 10 * low:
        axis.set_major_locator(AutoLocator())
        axis.set_major_formatter(ScalarFormatter(useOffset=False))
        axis.set_minor_locator(NullLocator())
