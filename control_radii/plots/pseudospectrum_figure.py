"""Drawing spectral value sets, with the poles and the region."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ..linalg.arrays import Array
from ..models.regions import Region
from ..results import Radius
from .common import joined
from .conventions.frame import Style, current_view, keep_in_view, once


@dataclass(frozen=True, eq=False, repr=False)
class SampledSets:
    """The fields of a `PseudospectrumResponse`, which describes them."""

    x: Array
    y: Array
    values: dict[str, Array]
    on_real_axis: Array
    poles: Array
    radii: dict[str, Radius]
    region: Region
    dt: Any = 0
    sysname: str = ""


def draw_sets(
    ax: Axes,
    responses: Sequence[SampledSets],
    labels: Sequence[str],
    levels: list[float],
    style: Style,
) -> list[Any]:
    """Draw all, and return the lines that stand for the poles and the sets in the legend."""
    before = current_view(ax)
    is_alone = len(responses) == 1 and not ax.has_data()
    lines: list[Any] = []
    for response, name in zip(responses, labels, strict=True):
        poles = response.poles
        color = style.get("color", "black" if is_alone else None)
        lines += ax.plot(poles.real, poles.imag, "x", color=color, label=joined(name, "poles"))
        color = style.get("color", None if is_alone else lines[-1].get_color())
        for field in response.radii:
            own = {"linestyle": "-" if field == "complex" else "--"} | style | {"color": color}
            lines += _draw_field(ax, response, field, name, levels, own)
    for axis, view in zip("xy", before, strict=True):
        grids = np.concatenate([getattr(response, axis) for response in responses])
        keep_in_view(ax, axis, (grids.min(), grids.max()), view)
        ax.locator_params(axis=axis, nbins=5)  # type: ignore[arg-type]
    draw_region(ax, responses[0].region, responses[0].dt)
    return lines


def _draw_field(
    ax: Axes, response: SampledSets, field: str, name: str, levels: list[float], style: Style
) -> list[Any]:
    """Draw one field's sets: thinly for `levels`, and boldly the one that touches the boundary."""
    radius, lines = response.radii[field], []
    touches = 0 < radius.value < math.inf
    if not (levels or touches):
        # With no radius to draw, choose the sizes whose sets cover 10% and 40% of the grid.
        levels = list(1 / np.quantile(np.abs(response.values[field]), [0.9, 0.6]).clip(1e-300))
    for sizes, width in ((levels, 0.7), ([radius.value] * touches, 1.8)):
        if sizes:
            text = joined(name, field, "‖Δ‖ ≤ " + ", ".join(f"{size:.4g}" for size in sizes))
            own: dict[str, Any] = {"linewidth": width, **style}
            lines += ax.plot([], [], **own, label=text)
            style["color"] = lines[-1].get_color()
            for size in sizes:
                _draw_set(ax, response, field, size, lines[-1])
    if touches and radius.point is not None and np.isfinite(radius.point):
        z = complex(radius.point)
        is_in_view = response.x[0] <= z.real <= response.x[-1]
        is_in_view &= response.y[0] <= z.imag <= response.y[-1]
        text = f"touches at {z.real + 0.0:.4g}{z.imag:+.4g}j" + ", out of view" * (not is_in_view)
        ax.plot(z.real, z.imag, "o", color=style["color"], label=text, zorder=5)
    return lines


def _draw_set(ax: Axes, response: SampledSets, field: str, size: float, like: Any) -> None:
    """Draw the contour μ = 1/size in the style of the line `like`.

    μ_R jumps on the real axis, so a real set's part on that axis is drawn separately.
    """
    values, x, y = response.values[field], response.x, response.y
    style = {key: getattr(like, f"get_{key}")() for key in ("color", "linewidth", "linestyle")}
    lines: dict[str, Any] = {f"{key}s": [value] for key, value in style.items()}
    if np.iscomplexobj(values):
        # One real parameter moves the poles along the root locus, where G is real.
        reached = np.ma.masked_where(np.abs(values) * size < 1, np.sin(np.angle(values)))
        if reached.count():
            ax.contour(x, y, reached, [0.0], **lines)
    elif values.min() < 1 / size < values.max():
        ax.contour(x, y, np.log(np.maximum(values, 1e-300)), [-math.log(size)], **lines)
    if field == "real" and y[0] <= 0 <= y[-1]:
        # At the touching point this product is 1, but for the tolerance of the radius.
        is_reached = response.on_real_axis * size >= 1 - 1e-6
        ax.plot(x, np.where(is_reached, 0.0, np.nan), **style)


def draw_region(ax: Axes, region: Region, dt: Any) -> None:
    """Label the complex plane, and shade what of the present view lies outside the region."""
    unit = "" if dt else " [rad/s]"
    ax.set(xlabel=f"Real part{unit}", ylabel=f"Imaginary part{unit}")
    if dt:
        ax.set_aspect("equal")
    x, y = (np.linspace(*view, 200) for view in (ax.get_xlim(), ax.get_ylim()))
    plane = x + 1j * y[:, None]
    depth = np.min([boundary.depth(plane) for boundary in region.boundaries()], axis=0)
    if depth.min() < 0 < depth.max():
        ax.contourf(x, y, depth, [depth.min(), 0.0], colors="0.92", zorder=0)
        ax.contour(x, y, depth, [0.0], colors="black", linewidths=0.8)
        ax.plot([], [], color="black", linewidth=0.8, label=once(ax, "boundary of the region"))
