"""Figure, title, grid and legend, by the keywords and defaults of python-control."""

from __future__ import annotations

import textwrap
from contextlib import AbstractContextManager
from typing import Any, TypeAlias, cast

import control as ct
import matplotlib.pyplot as plt
import numpy as np
from control.exception import ControlDimension
from matplotlib.axes import Axes
from matplotlib.cbook import normalize_kwargs
from matplotlib.figure import Figure
from matplotlib.legend import Legend
from matplotlib.lines import Line2D

# Properties of a matplotlib line, by their full names.
Style: TypeAlias = dict[str, Any]

# The most passes of the layout engine. Each brings a wide legend nearer to fitting into the figure.
_MOST_LAYOUTS = 8
# A legend takes at most _LEGEND_FRACTION of the width and the height of its axes, which leaves its
# padding. These styles are tried in turn, and then labels are wrapped at _LEGEND_WIDTH characters.
_LEGEND_FRACTION, _LEGEND_WIDTH = 0.94, 40
_LEGEND_STYLES: tuple[Style, ...] = (
    {},
    {"fontsize": "x-small"},
    {"fontsize": "xx-small", "ncols": 2},
)


def setting(options: dict[str, Any], key: str, module: str = "freqplot") -> Any:
    """Take a keyword out of `options`, or else its default from python-control."""
    value = options.pop(key, None)
    return ct.config.defaults[f"{module}.{key}"] if value is None else value


def line_style(options: dict[str, Any], *, is_all: bool = False) -> Style:
    """Take matplotlib's line properties out of `options`; with `is_all`, nothing else may be."""
    style = {key: options.pop(key) for key in list(options) if hasattr(Line2D, f"set_{key}")}
    if is_all and options:
        raise TypeError(f"unrecognized keywords: {', '.join(options)}")
    return dict(normalize_kwargs(style, Line2D))


def keep_in_view(ax: Axes, axis: str, limits: Any, before: Any) -> None:
    """Set the limits of "x" or "y", without cutting into the view `before` an overlay."""
    low, high = limits
    if before is not None:
        low, high = min(low, *before), max(high, *before)
    if low < high:
        ax.set(**{f"{axis}lim": (low, high)})


def current_view(ax: Axes) -> tuple[Any, Any]:
    """The x and y limits that an overlay must keep; None for each if nothing is drawn yet."""
    return (ax.get_xlim(), ax.get_ylim()) if ax.has_data() else (None, None)


def show_points(ax: Axes, points: Any, padding: float, before: tuple[Any, Any]) -> None:
    """Set the view to complex points with `padding` around them, and to the view `before`."""
    for axis, part, view in zip("xy", (points.real, points.imag), before, strict=True):
        keep_in_view(ax, axis, (part.min() - padding, part.max() + padding), view)


def legend_note(ax: Axes, text: str) -> None:
    """Add a legend entry with nothing drawn."""
    ax.plot([], [], " ", color="none", label=text)


def once(ax: Axes, label: str) -> str | None:
    """The label, unless an earlier plot in these axes has put it in the legend."""
    return None if label in ax.get_legend_handles_labels()[1] else label


def _fitted_legend(
    ax: Axes, handles: list[Any], labels: list[str], place: dict[str, Any]
) -> Legend:
    """A legend that is no larger than the axes: in smaller type, in columns, or else cut short."""
    space, styles = ax.get_window_extent(), list(_LEGEND_STYLES)
    if "bbox_to_anchor" in place:  # beside the axes, columns would take their width
        styles = [style for style in styles if "ncols" not in style]

    def size(legend: Legend) -> Any:
        """The size of a legend as a fraction of the axes', without seeking its best place."""
        box = legend.get_children()[0].get_window_extent()
        return np.array([box.width / space.width, box.height / space.height]) / _LEGEND_FRACTION

    for style in styles:
        if size(legend := ax.legend(handles, labels, **place, **style)).max() <= 1:
            return legend
    labels = [
        "\n".join(textwrap.fill(x, _LEGEND_WIDTH) for x in text.split("\n")) for text in labels
    ]
    style, count = styles[-1], len(labels)
    if size(legend := ax.legend(handles, labels, **place, **style))[0] > 1:
        legend = ax.legend(handles, labels, **place, **(style := style | {"ncols": 1}))
    while count > 1 and (height := size(legend)[1]) > 1:
        count = max(min(count - 1, int(count / height)), 1)
        rest = Line2D([], [], linestyle="none"), f"and {len(labels) - count} more"
        legend = ax.legend(
            [*handles[:count], rest[0]], [*labels[:count], rest[1]], **place, **style
        )
    return legend


class Frame:
    """The axes of one plot. It takes its keywords out of `options`, and draws nothing yet.

    Call `open`, draw in `axes` within that context, and return `finish`. `given` holds the user's
    axes, or None if the figure is our own.
    """

    def __init__(self, ax: Any, title: str | bool | None, options: dict[str, Any]) -> None:
        self.given = None if ax is None else list(np.ravel(ax))
        self.title = title
        self.grid = setting(options, "grid")
        self.rc = setting(options, "rcParams", "ctrlplot")
        self.title_frame = setting(options, "title_frame")
        if self.title_frame not in ("axes", "figure"):
            raise ValueError(f"title_frame must be 'axes' or 'figure', not {self.title_frame!r}")
        self.legend_loc = options.pop("legend_loc", None)
        if not isinstance(self.legend_loc, int | str | None):
            raise ValueError(f"legend_loc must be a string or an int, not {self.legend_loc!r}")
        is_hidden = options.pop("show_legend", None) is False
        self.has_legend = not is_hidden and self.legend_loc is not False
        self.axes: list[Axes] = []

    def open(
        self, mosaic: list[list[str]], size: tuple[float, float] | None = None, **layout: Any
    ) -> AbstractContextManager[Any]:
        """Make or take the axes, and return the context in which to draw.

        `mosaic` and `layout` are as for `Figure.subplot_mosaic`, and `size` is in inches. A panel
        called "detail" is made only in a figure of our own, and is not one of `axes`.
        """
        names = [name for name in dict.fromkeys(np.ravel(mosaic)) if name not in (".", "detail")]
        if self.given is not None:
            if len(self.given) != len(names):
                raise ControlDimension(
                    f"this plot is drawn in {len(names)} axes, but ax has {len(self.given)}"
                )
            self.axes = self.given
        else:
            # Outside the context, which would undo what a notebook's backend sets on first use.
            is_blank = plt.get_fignums() and not plt.gcf().axes
            figure = plt.gcf() if is_blank else plt.figure(figsize=size)
            with plt.rc_context(self.rc):
                panels = figure.subplot_mosaic(mosaic, **layout)  # type: ignore[arg-type]
            # `ControlPlot.set_plot_title` works with this engine only.
            figure.set_layout_engine("tight")
            self.axes = [panels[name] for name in names]
        return plt.rc_context(self.rc)

    @property
    def figure(self) -> Figure:
        return cast(Figure, self.axes[0].figure)

    @property
    def detail(self) -> Axes | None:
        """The enlargement beside the first panel, from this plot or the one that it overlays."""
        return next((ax for ax in self.figure.axes if ax.get_label() == "detail"), None)

    def _legend(self, ax: Axes, *, is_crowded: bool) -> Legend | None:
        """Make the legend of one axes anew, or remove it if none is wanted."""
        handles, labels = ax.get_legend_handles_labels()
        old = ax.get_legend()
        if not self.has_legend or not handles:
            if old is not None:
                old.remove()
            return None
        may_go_beside = self.given is None or (old is not None and old.get_gid() == "beside")
        is_beside = self.legend_loc is None and is_crowded and may_go_beside
        place: dict[str, Any] = {"loc": "best" if self.legend_loc is None else self.legend_loc}
        if is_beside:
            place = {"loc": "upper left", "bbox_to_anchor": (1.01, 1)}
        legend = _fitted_legend(ax, handles, labels, place)
        legend.set_gid("beside" if is_beside else None)
        return legend

    def finish(
        self, lines: list[list[Any]], title: str, *, is_crowded: bool = False
    ) -> ct.ControlPlot:
        """Add grid, legends and title. As in python-control, given axes get no default title.

        If the axes are crowded, the legend of a figure of our own goes beside them.
        """
        for ax in (*self.axes, self.detail):
            if ax is not None and not ax.images:
                ax.grid(True, alpha=0.3) if self.grid else ax.grid(False)
        legends = [self._legend(ax, is_crowded=is_crowded) for ax in self.axes]
        cells, panels = (np.empty((len(self.axes), 1), object) for _ in range(2))
        for k, ax in enumerate(self.axes):
            cells[k, 0], panels[k, 0] = lines[k], ax
        text = self.title if isinstance(self.title, str) else title
        if self.given is None:
            self._fit_legend(legends[0])
            if self.title is not False:
                self._set_title(text)
        elif isinstance(self.title, str):
            is_whole = set(self.figure.axes) <= {*self.axes, self.detail}
            if is_whole and self.figure.get_suptitle():
                self._set_title(text)
            else:
                self.axes[0].set_title(text)
        return ct.ControlPlot(cells, panels, self.figure, legends[0])

    def _fit_legend(self, legend: Legend | None) -> None:
        """Repeat the layout until a legend beside the axes lies within the figure.

        One pass is not enough if the axes have a fixed aspect.
        """
        engine = self.figure.get_layout_engine()
        if engine and legend and legend.get_gid() == "beside":
            for _ in range(_MOST_LAYOUTS):
                self.axes[0].apply_aspect()
                if legend.get_window_extent().x1 <= self.figure.bbox.x1:
                    break
                engine.execute(self.figure)

    def _set_title(self, text: str) -> None:
        """Set the figure's title, centred over the axes or the figure as `title_frame` says."""
        heading = self.figure.suptitle(text)
        engine = self.figure.get_layout_engine()
        if self.title_frame == "axes" and engine is not None:
            engine.execute(self.figure)
            boxes = [ax.get_position() for ax in self.figure.axes]
            heading.set_x((min(box.x0 for box in boxes) + max(box.x1 for box in boxes)) / 2)
