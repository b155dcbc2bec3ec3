"""Step responses of an uncertain model: the cases that are drawn, and what a search adds."""

from __future__ import annotations

import textwrap
from collections.abc import Iterator
from typing import Any, NamedTuple

import control as ct
import numpy as np

from ..linalg.arrays import Array
from ..linalg.realization import Realization
from ..models.checks import number
from ..uncertain_margins.steps import OVERSHOOT, StepSearch, Times, continuous_poles
from .common import joined
from .conventions.frame import Frame, Style, keep_in_view, once

# Points of the continuous-time step response from which its length is estimated.
_TIME_POINTS = 400
# On the time axis, a response ends once |y(t) − y(end)| ≤ _SETTLED · (max y − min y) from there on.
_SETTLED = 0.01
# After a search, the time axis is this multiple of the worst settling time, to show that it ends.
_BEYOND_SETTLING = 1.3
# Otherwise it is at most this multiple of the nominal model's, so that a slow worst case does not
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
    """For each channel, the member with the worst `OVERSHOOT` or `SETTLING_TIME`."""
    system = search.system
    for channel, (row, column) in enumerate(np.ndindex(system.shape)):
        figure, values = search.worst(kind, row, column)
        text = f"worst settling time found, {figure:.3g} s"
        if kind == OVERSHOOT:
            is_step = search.has_step[row, column]
            text = (
                f"worst overshoot found, {figure:.1%}"
                if is_step
                else f"worst peak found, {figure:.3g}"
            )
        label = joined(name, with_values(text, values) if system.issiso() else text)
        own = {"zorder": 4, "linestyle": "-" if kind == OVERSHOOT else "--", **style}
        yield Case(system.at(**values), label, own, channel=channel, kind=kind)


def _settling_time(sys: Any) -> float:
    """1.5 times the settling time, but no more than python-control's own final time."""
    run = ct.step_response(sys, timepts_num=None if sys.dt else _TIME_POINTS, squeeze=False)
    outputs = np.reshape(run.outputs, (-1, len(run.time)))
    is_moving = np.abs(outputs - outputs[:, -1:]) > _SETTLED * np.ptp(outputs, axis=1)[:, None]
    last = run.time[1:][is_moving.any(axis=0)[:-1]].max(initial=0.0)
    return float(min(1.5 * last, run.time[-1]) or run.time[-1])


def _times(cases: list[Case], timepts: Any, search: StepSearch | None) -> Times:
    """The times of the step responses, from the user's `timepts` or the settling times."""
    dt = float(cases[0].system.dt or 0)
    if np.ndim(timepts):
        steps = np.diff(np.asarray(timepts, float))
        is_sampled = not dt or np.allclose(steps, dt * np.round(steps / dt), atol=0)
        if not (
            steps.size and steps[0] > 0 and np.allclose(steps, steps[0], atol=0) and is_sampled
        ):
            raise ValueError("timepts must rise in equal steps, which are whole sampling periods")
        return Times(np.array([steps.mean()]), len(timepts))
    main = [case.system for case in cases if not case.is_sample]
    if timepts is None and search:
        timepts = _BEYOND_SETTLING * search.longest or None
    if timepts is None:
        ends = list(map(_settling_time, main))
        timepts = min(max(ends), _LONGEST * ends[0])
    # Only oscillations need a finer grid than the picture has.
    fastest = max(np.abs(continuous_poles(sys.A, dt).imag).max(initial=0.0) for sys in main)
    return Times.up_to(number(timepts, "timepts", above=0.0), fastest, dt)


def draw_steps(
    frame: Frame, cases: list[Case], timepts: Any, search: StepSearch | None
) -> list[list[Any]]:
    """Draw the step responses, in one axes for each output and input; return the lines of each.

    With a `search`, they lie in the envelope of all that it has tried and all that is drawn.
    """
    times = _times(cases, timepts, search)
    time = np.asarray(timepts, float) if np.ndim(timepts) else times.time

    def response(sys: Any) -> Array:
        """One row for each axes. An unstable sample may overflow, which cannot be drawn."""
        with np.errstate(over="ignore", invalid="ignore"):
            y = times.response(Realization(sys.A, sys.B, sys.C, sys.D), float(nominal.dt or 0))
        return np.asarray(np.clip(y.reshape(len(time), -1).T, -1e30, 1e30))

    nominal = cases[0].system
    before = [ax.get_ylim() if ax.has_data() else None for ax in frame.axes]
    lines: list[list[Any]] = [[] for _ in frame.axes]
    shown = list(map(response, search.members if search else ()))
    colors: dict[int | None, Any] = {}  # of the searched cases, which are alike in all axes
    for case in cases:
        outputs = response(case.system)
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
