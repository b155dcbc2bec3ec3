"""Step responses of an uncertain model: the cases that are drawn, and what a search adds."""

from __future__ import annotations

import textwrap
from collections.abc import Iterator
from typing import Any, NamedTuple

import control as ct
import numpy as np

from ..linalg.arrays import Array
from ..uncertain_margins.steps import StepSearch
from .common import joined
from .conventions.frame import Frame, Style, keep_in_view, once

# Points of a continuous-time step response: about one for each pixel or two of the axes.
_TIME_POINTS = 400
# On the time axis, a response ends once |y(t) − y(end)| ≤ _SETTLED · (max y − min y) from there on.
_SETTLED = 0.01
# The time axis is at most this multiple of the nominal model's, so that a slow worst case does not
# squeeze the other responses against t = 0.
_LONGEST = 3.0
# The legend lists the worst values of at most _MOST_LISTED elements, in lines of _LINE_WIDTH
# characters, which is a third of the figure.
_MOST_LISTED, _LINE_WIDTH = 6, 36


class Case(NamedTuple):
    """One model to draw, in every axes or in that of one `channel`, which is a flat index.

    An unstable sample does not set the view of a step response. `kind` is that of a search.
    """

    system: Any
    label: str
    style: Style
    is_sample: bool = False
    sets_view: bool = True
    channel: int | None = None
    kind: int | None = None


def with_values(text: str, values: dict[str, Any]) -> str:
    """A legend entry, followed by the values of the elements if they are few."""
    if not 0 < len(values) <= _MOST_LISTED:
        return text
    # No-break spaces keep each value on one line.
    parts = [f"{k} = {x:.4g}" if isinstance(x, float) else f"worst {k}" for k, x in values.items()]
    listed = textwrap.fill(", ".join(part.replace(" ", "\xa0") for part in parts), _LINE_WIDTH)
    return f"{text}:\n" + listed.replace("\xa0", " ")


def searched_cases(search: StepSearch, kind: int, name: str, style: Style) -> Iterator[Case]:
    """For each channel, the member with the worst overshoot (`kind` 0) or settling time (1)."""
    system = search.system
    for channel, (row, column) in enumerate(np.ndindex(system.shape)):
        figure, values = search.worst(kind, row, column)
        text = f"worst settling time found, {figure:.3g} s"
        if not kind:
            is_step = search.has_step[row, column]
            text = (
                f"worst overshoot found, {figure:.1%}"
                if is_step
                else f"worst peak found, {figure:.3g}"
            )
        label = joined(name, with_values(text, values) if system.issiso() else text)
        own = {"zorder": 4, "linestyle": "--" if kind else "-", **style}
        yield Case(system.at(**values), label, own, channel=channel, kind=kind)


def _settling_time(sys: Any) -> float:
    """1.5 times the settling time, but no more than python-control's own final time."""
    run = ct.step_response(sys, timepts_num=None if sys.dt else _TIME_POINTS, squeeze=False)
    outputs = np.reshape(run.outputs, (-1, len(run.time)))
    is_moving = np.abs(outputs - outputs[:, -1:]) > _SETTLED * np.ptp(outputs, axis=1)[:, None]
    last = run.time[1:][is_moving.any(axis=0)[:-1]].max(initial=0.0)
    return float(min(1.5 * last, run.time[-1]) or run.time[-1])


def times(cases: list[Case], timepts: Any) -> Array:
    """The times of the step responses, from the user's `timepts` or the settling times."""
    nominal = cases[0].system
    if np.ndim(timepts):
        return np.asarray(timepts, float)
    if timepts is None:
        ends = [_settling_time(case.system) for case in cases if not case.is_sample]
        timepts = min(max(ends), _LONGEST * ends[0])
    if nominal.dt:
        return np.arange(max(round(timepts / nominal.dt), 1) + 1) * float(nominal.dt)
    return np.linspace(0, timepts, _TIME_POINTS)


def draw_steps(
    frame: Frame, cases: list[Case], time: Array, search: StepSearch | None
) -> list[list[Any]]:
    """Draw the step responses, in one axes for each output and input; return the lines of each.

    With a `search`, they lie in the envelope of all that it has tried and all that is drawn.
    """
    nominal = cases[0].system
    before = [ax.get_ylim() if ax.has_data() else None for ax in frame.axes]
    lines: list[list[Any]] = [[] for _ in frame.axes]
    shown = [y.reshape(len(time), -1).T for y in (search.envelope(time) if search else ())]
    colors: dict[int | None, Any] = {}  # of the searched cases, which are alike in all axes
    for case in cases:
        with np.errstate(over="ignore", invalid="ignore"):
            outputs = ct.step_response(case.system, time, squeeze=False).outputs
        # An unstable sample may overflow, which matplotlib cannot transform.
        outputs = np.clip(np.reshape(outputs, (len(frame.axes), -1)), -1e30, 1e30)
        style = {"drawstyle": "steps-post" if nominal.dt else "default", **case.style}
        if case.channel:
            style["color"] = colors[case.kind]
        label = once(frame.axes[0], case.label) if case.is_sample else case.label
        for k in range(len(frame.axes)) if case.channel is None else [case.channel]:
            is_listed = k == (case.channel or 0)
            lines[k] += frame.axes[k].plot(
                time, outputs[k], label=label if is_listed else None, **style
            )
            style["color"] = lines[k][-1].get_color()
        colors[case.kind] = style["color"]
        shown += [outputs] * case.sets_view
    low, high = np.min(shown, axis=0), np.max(shown, axis=0)
    for k, ax in enumerate(frame.axes):
        if search:
            label = None if k else once(ax, "envelope: searched, not proven")
            fill = {"color": lines[k][0].get_color(), "alpha": 0.15, "linewidth": 0}
            ax.fill_between(
                time, low[k], high[k], step="post" if nominal.dt else None, label=label, **fill
            )
        row, column = divmod(k, nominal.ninputs)
        ax.set(xlabel=ct.config.defaults["timeplot.time_label"], ylabel=nominal.output_labels[row])
        if nominal.ninputs > 1 and not row:
            ax.set_title(f"From {nominal.input_labels[column]}")
        padding = 0.06 * (high[k].max() - low[k].min()) or 0.1
        keep_in_view(ax, "y", (low[k].min() - padding, high[k].max() + padding), before[k])
        ax.margins(x=0)
    return lines
