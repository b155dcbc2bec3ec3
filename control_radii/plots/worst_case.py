"""The worst case of an uncertain model among random samples: Bode and step responses."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any, Literal, NamedTuple

import control as ct
import numpy as np
from control.exception import ControlNotImplemented
from numpy.typing import ArrayLike

from ..engine.response import Response
from ..linalg.arrays import Array, largest_singular_values
from ..models.admission import admit
from ..models.checks import choice
from ..radii.worst_case import worst_case_gain
from ..results import Radius
from ..uncertain.system import Uncertain, UncertainSystem, restored
from ..uncertain_margins.questions import as_system
from .common import are_frequencies, is_gain, is_uncertain_result, joined, with_omega
from .conventions.frame import Frame, Style, keep_in_view, line_style, once, setting
from .conventions.frequency_axes import FrequencyFrame, Panel
from .conventions.grids import to_rad_per_s
from .passivity import whole_values
from .radius_figure import mark_result

# Points of a continuous-time step response: about one for each pixel or two of the axes.
_TIME_POINTS = 400
# A step response has settled once |y(t) − y(end)| ≤ _SETTLED · (max y − min y) from there on.
_SETTLED = 0.01
# The time axis is at most this multiple of the nominal model's, so that a slow worst case does not
# squeeze the other responses against t = 0.
_LONGEST = 3.0
# The legend lists the worst values of at most this many parameters.
_MOST_LISTED = 4


class _Case(NamedTuple):
    """One model to draw. An unstable sample does not set the view of a step response."""

    system: Any
    label: str
    style: Style
    is_sample: bool = False
    sets_view: bool = True


def _system_and_result(model: Any, options: dict[str, Any]) -> tuple[UncertainSystem, Radius]:
    """The uncertain model and its result; for a model, `worst_case_gain` takes its `options`."""
    if isinstance(model, Uncertain):
        keys = [key for key in ("size", "tol", "effort", "progress") if key in options]
        return as_system(model), worst_case_gain(model, **{key: options.pop(key) for key in keys})
    if not (isinstance(model, Radius) and is_uncertain_result(model) and model._problem):
        raise TypeError(
            "worst_case_plot takes an UncertainSystem, or a Radius of one; build it from "
            "control_radii.Parameter and Dynamics"
        )
    if model._problem["function"] == "loop_margin":
        raise TypeError(
            "a loop margin has no closed loop to sample; call its plot(), or pass "
            "control_radii.feedback(L)"
        )
    return as_system(restored(model._problem["model"])), model


def _is_stable(sys: Any) -> bool:
    """Whether the computed poles are stable; this only colours a sample."""
    poles = sys.poles()
    return bool(np.all(np.abs(poles) < 1) if sys.dt else np.all(poles.real < 0))


def _cases(
    system: UncertainSystem, result: Radius, count: int, rng: Any, name: str, style: Style
) -> Iterator[_Case]:
    """The nominal model, the worst one if there is one, and the samples."""
    yield _Case(system.nominal, joined(name, "nominal"), {"zorder": 3, **style})
    if result.worst and result.system is not None:
        values = [
            f"{key} = {x:.4g}" if isinstance(x, float) else f"worst {key}"
            for key, x in result.worst.items()
        ]
        text = "worst case"
        if not is_gain(result):
            text += f", at {100 * result.value:.4g}% of the uncertainty"
        elif math.isinf(result.value):
            text = "at the limit of stability"
        text += f":\n{', '.join(values)}" * (0 < len(values) <= _MOST_LISTED)
        own = {key: value for key, value in style.items() if key != "color"}
        yield _Case(result.system, joined(name, text), {"zorder": 4, **own})
    size = result._problem["options"].get("size", 1.0) if result._problem else 1.0
    centres = {key: getattr(element, "nominal", 0) for key, element in system.elements.items()}
    for drawn in system.sample_values(count, rng):
        # The result covers `size` times the stated uncertainty, and so must the samples.
        scaled = {
            key: centres[key] + size * (x - centres[key]) if isinstance(x, float) else size * x
            for key, x in drawn.items()
        }
        is_stable = _is_stable(sample := system.at(**scaled))
        label, color = ("samples", "0.7") if is_stable else ("unstable samples", "pink")
        thin = {"color": color, "linewidth": 0.6}
        yield _Case(sample, label, thin, is_sample=True, sets_view=is_stable)


def _draw_bode(
    frame: FrequencyFrame, cases: list[_Case], result: Radius, *, deg: bool
) -> list[list[Any]]:
    """Draw each case's gain and, if there are two axes, its phase; return the lines of each."""
    models = [admit(case.system).model for case in cases]
    responses = [Response(model.core, model.boundary) for model in models]
    first, is_siso = models[0], len(frame.axes) == 2
    # At the limit of stability the response is infinite at the result's own frequency.
    is_peak = is_gain(result) and math.isfinite(result.value)
    marks = first.prewarped(np.array([result.frequency] * math.isfinite(result.frequency)))
    main = responses[: sum(not case.is_sample for case in cases)]
    # Every case is evaluated on the union of these grids, so each has 0.3 of the usual points.
    grids = [frame.asked.prewarped(response, first.dt, list(marks), 0.3) for response in main]
    omega = to_rad_per_s(first.boundary, np.unique(np.concatenate(grids)), first.dt)
    if not is_peak:
        omega = omega[~np.isclose(omega, result.frequency, rtol=2e-3, atol=0)]
    panels = [Panel(frame, ax, [omega], is_magnitude=not k) for k, ax in enumerate(frame.axes)]
    lines: list[list[Any]] = [[] for _ in panels]
    shown: list[list[Any]] = [[] for _ in panels]
    for case, model, response in zip(cases, models, responses, strict=True):
        G = whole_values(model, response, np.asarray, omega)
        label = once(panels[0].ax, case.label) if case.is_sample else case.label
        shown[0].append(largest_singular_values(G))
        lines[0] += panels[0].curve(omega, shown[0][-1], label=label, **case.style)
        if is_siso:
            phase = np.unwrap(np.angle(G[:, 0, 0]))
            # Across a pole on the boundary the phase jumps by ±180°. Take −180°, as for a stable
            # pole.
            is_pole = (np.diff(phase) > math.pi / 2) & (np.diff(omega > result.frequency))
            phase[1:] -= 2 * math.pi * np.cumsum(is_pole) * (not is_peak)
            phase *= 180 / math.pi if deg else 1.0
            turn = 360.0 if deg else 2 * math.pi
            # Start within half a turn of the nominal model's phase.
            phase -= turn * round((phase[0] - shown[1][0][0]) / turn) if shown[1] else 0.0
            shown[1].append(phase)
            style = case.style | {"color": lines[0][-1].get_color()}
            lines[1] += panels[1].curve(omega, phase, **style)
    if is_peak:
        shown[0].append(mark_result(panels[0], result, lines[0][len(main) - 1].get_color()))
    name = ct.config.defaults["freqplot.magnitude_label"] if is_siso else "Largest singular value"
    panels[0].show(shown[0], name, is_log=True)
    if is_siso:
        panels[1].show(shown[1], "")
        panels[1].ax.set_ylabel(f"Phase [{'deg' if deg else 'rad'}]")
    return lines


def _settling_time(sys: Any) -> float:
    """1.5 times the settling time, but no more than python-control's own final time."""
    run = ct.step_response(sys, timepts_num=None if sys.dt else _TIME_POINTS, squeeze=False)
    outputs = np.reshape(run.outputs, (-1, len(run.time)))
    is_moving = np.abs(outputs - outputs[:, -1:]) > _SETTLED * np.ptp(outputs, axis=1)[:, None]
    last = run.time[1:][is_moving.any(axis=0)[:-1]].max(initial=0.0)
    return float(min(1.5 * last, run.time[-1]) or run.time[-1])


def _times(cases: list[_Case], timepts: Any) -> Array:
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


def _draw_steps(frame: Frame, cases: list[_Case], time: Array) -> list[list[Any]]:
    """Draw the step responses, in one axes for each output and input; return the lines of each."""
    nominal = cases[0].system
    before = [ax.get_ylim() if ax.has_data() else None for ax in frame.axes]
    lines: list[list[Any]] = [[] for _ in frame.axes]
    shown = []
    for case in cases:
        with np.errstate(over="ignore", invalid="ignore"):
            outputs = ct.step_response(case.system, time, squeeze=False).outputs
        # An unstable sample may overflow, which matplotlib cannot transform.
        outputs = np.clip(np.reshape(outputs, (len(frame.axes), -1)), -1e30, 1e30)
        style = {"drawstyle": "steps-post" if nominal.dt else "default", **case.style}
        label = once(frame.axes[0], case.label) if case.is_sample else case.label
        for k, ax in enumerate(frame.axes):
            lines[k] += ax.plot(time, outputs[k], label=None if k else label, **style)
            style["color"] = lines[k][-1].get_color()
        shown += [outputs] * case.sets_view
    for k, ax in enumerate(frame.axes):
        row, column = divmod(k, nominal.ninputs)
        ax.set(xlabel=ct.config.defaults["timeplot.time_label"], ylabel=nominal.output_labels[row])
        if nominal.ninputs > 1 and not row:
            ax.set_title(f"From {nominal.input_labels[column]}")
        values = np.array(shown)[:, k]
        padding = 0.06 * np.ptp(values) or 0.1
        keep_in_view(ax, "y", (values.min() - padding, values.max() + padding), before[k])
        ax.margins(x=0)
    return lines


def worst_case_plot(
    model: Uncertain | Radius,
    response: Literal["bode", "step"] | ArrayLike = "bode",
    *,
    samples: int = 20,
    rng: Any = 0,
    timepts: Any = None,
    ax: Any = None,
    label: str | None = None,
    title: str | bool | None = None,
    **options: Any,
) -> ct.ControlPlot:
    """Plot T(δ) for the worst δ, among the nominal model and random samples::

        δ = argmax { ‖T(δ)‖∞ : δ within the stated uncertainty }

    That δ is the worst for the gain. Its step response need not overshoot most.

    Parameters
    ----------
    model : UncertainSystem or Radius
        A model, whose `worst_case_gain` is computed; or any radius of one, whose `worst` is drawn.
    response : {"bode", "step"}
        With several inputs or outputs, "bode" shows the largest singular value. Frequencies in
        this place are the `omega` of a Bode plot.
    samples : int
        How many to draw. They show the usual spread, and bound nothing.
    rng : int or numpy.random.Generator
        For the samples.
    timepts : float or array_like, optional
        The final time of the step responses, or all their times.
    ax : array of matplotlib.axes.Axes, optional
        Where to draw; a new figure by default.
    label : str, optional
        Starts the entries of the legend.
    title : str or False, optional
        Replaces or removes the default title.
    **options
        `size`, `tol`, `effort` and `progress` of `worst_case_gain`, the keywords of
        `control.bode_plot`, such as `Hz`, `dB` and `deg`, and line properties; see :doc:`plots`.

    Returns
    -------
    control.ControlPlot
        In each axes, `lines` holds the nominal model, the worst case, and then the samples.

    Examples
    --------
    >>> s, k = ct.tf("s"), cr.Parameter("k", 4, percent=25)
    >>> cplt = cr.worst_case_plot(1 / (s**2 + 0.5 * s + k), "step", samples=5)
    """
    if are_frequencies(response):
        response, options = "bode", with_omega(options, response)
    is_bode = choice(response, "response", ("bode", "step")) == "bode"
    if is_bode and timepts is not None:
        raise TypeError("timepts is for response='step'; a Bode plot takes omega or omega_limits")
    frame = (FrequencyFrame if is_bode else Frame)(ax, title, options)
    deg = setting(options, "deg") if is_bode else True
    system, result = _system_and_result(model, options)
    style = line_style(options, is_all=True)
    cases = list(_cases(system, result, samples, rng, label or "", style))
    if isinstance(frame, FrequencyFrame):
        is_siso = system.shape == (1, 1)
        with frame.open([["gain"], ["phase"]] if is_siso else [["gain"]], (6.8, 4.6 + is_siso)):
            return frame.finish(_draw_bode(frame, cases, result, deg=deg), result.quantity)
    if not all(isinstance(case.system, ct.StateSpace) for case in cases):
        raise ControlNotImplemented("an improper model has no step response; use response='bode'")
    time, (rows, columns) = _times(cases, timepts), system.shape
    with frame.open([[f"{i}, {j}" for j in range(columns)] for i in range(rows)]):
        plot = frame.finish(_draw_steps(frame, cases, time), "Step responses")
    plot.lines, plot.axes = plot.lines.reshape(rows, columns), plot.axes.reshape(rows, columns)
    return plot
