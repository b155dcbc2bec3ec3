"""A passivity index against frequency."""

from __future__ import annotations

import math
from typing import Any

import control as ct
import numpy as np

from ..engine.response import Response
from ..linalg.arrays import Array
from ..measures.gain import Violation
from ..measures.indices import ScatteringGain
from ..models.admission import admit
from ..models.record import recorded_model
from ..results import Index
from .common import labels_for, recorded_name
from .conventions.frame import line_style, once
from .conventions.frequency_axes import FrequencyFrame, Panel
from .conventions.grids import frequencies
from .passivity import whole_values

_NAMES = {
    "input": "Input index ν",
    "output": "Output index ρ",
    "io": "Input-output index τ",
    "relative": "Relative index R",
}
# A curve that rises to more than this multiple of the index gets a logarithmic scale.
_DWARFED = 100


def _pointwise(index: str, G: Array) -> Array:
    ports = G.shape[-1]
    if index == "input":
        return -Violation("positive_real", ports, ports).values(G)
    if index == "output":
        # The pseudoinverse leaves idle ports out, as the index does.
        return -Violation("positive_real", ports, ports).values(np.linalg.pinv(G))
    R = ScatteringGain(ports).values(G)
    return R if index == "relative" else np.asarray((1 - R**2) / (2 + 2 * R**2))


def index_plot(
    index: Index,
    *,
    ax: Any = None,
    label: str | None = None,
    title: str | bool | None = None,
    **options: Any,
) -> ct.ControlPlot:
    """See `Index.plot`."""
    frame = FrequencyFrame(ax, title, options)
    style = line_style(options, is_all=True)
    if not (index._problem and index._problem["model"]):
        raise ValueError("this index does not hold its model; compute it again to plot it")
    model = admit(recorded_model(index._problem["model"])).model
    response, band = Response(model.core, model.boundary), index._problem["options"].get("band")
    marks = model.prewarped(np.array([w for w in (index.frequency, *(band or ())) if w < math.inf]))
    omega = frequencies(
        model.boundary, frame.asked.frequencies(response, model.dt, list(marks)), model.dt
    )
    values = whole_values(model, response, lambda G: _pointwise(index.index, G), omega)
    is_gain = index.index == "relative"
    with frame.open([["index"]]):
        panel = Panel(frame, frame.axes[0], [omega], is_magnitude=is_gain)
        (name,) = labels_for(label, [recorded_name(index)])
        lines = panel.curve(omega, values, label=name, **style)
        color = lines[0].get_color()
        if band:
            panel.edges(band, color, "end of the band")
        panel.mark(index.frequency, index.value, f"index {index.value + 0.0:.4g}", color=color)
        panel.level(float(is_gain), once(panel.ax, "passivity limit"))
        size = abs(index.value)
        if not is_gain and 0 < _DWARFED * size < np.abs(values).max() < math.inf:
            panel.ax.set_yscale("symlog", linthresh=10 ** math.ceil(math.log10(size)))
        panel.show([values, index.value, float(is_gain)], _NAMES[index.index], is_log=is_gain)
        return frame.finish([lines], f"Passivity index ({index.index})")
