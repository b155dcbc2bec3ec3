"""Bounds against frequency, worst cases among samples, and the disk on a Nyquist plot."""

import itertools
import pickle
from functools import cache

import control as ct
import numpy as np
import pytest
import uncertain_cases as cases
from builders import s
from pytest import approx

import control_radii as cr

m, k = cr.Parameter("m", 1, percent=20), cr.Parameter("k", 4, percent=25)
SPRING = 1 / (m * s**2 + 0.4 * s + k)
PID = 8 + 6 / s + 4 * s / (0.02 * s + 1)
L = ct.tf(25, [1, 10, 10, 10])


@pytest.fixture(autouse=True)
def _without_centring(monkeypatch):
    monkeypatch.setitem(ct.config.defaults, "freqplot.title_frame", "figure")


@cache
def worst_gain():
    return cr.worst_case_gain(SPRING)


def entries(plot):
    return [text.get_text() for text in plot.legend.get_texts()]


def points(plot, start):
    (line,) = (line for line in plot.axes[0, 0].lines if line.get_label().startswith(start))
    z = line.get_xydata() @ [1, 1j]
    return z[np.isfinite(z)]


@pytest.mark.parametrize("dt", [0, 0.1])
def test_bounds_hold_the_closed_form_of_two_complex_blocks(dt):
    G = ct.c2d(L, dt) if dt else L
    one, two = (cr.Dynamics(name, bound=bound) for name, bound in (("a", 0.1), ("b", 0.2)))
    margin = pickle.loads(pickle.dumps(cr.stability_radius(cr.feedback(G * (1 + one) + two))))
    plot = margin.plot(omega_num=8)
    (omega, lower), (_, upper) = (line.get_data() for line in plot.lines[0, 0])
    g = G(np.exp(1j * omega * dt) if dt else 1j * omega)
    true = abs(1 + g) / (0.1 * abs(g) + 0.2)
    assert np.all((lower <= true * (1 + 1e-9)) & (true <= upper * (1 + 1e-9)))
    assert lower == approx(upper, rel=0.04)
    assert entries(plot)[:2] == ["lower bound, proven at the dots", "upper bound, attained"]
    assert entries(plot)[-1] == "stated uncertainty"


def test_bounds_of_the_gain_hold_a_grid_of_the_parameters():
    response = cr.radius_response(SPRING, cr.worst_case_gain, omega=[0.5, 1.7, 2.2, 6.0])
    lower, upper = pickle.loads(pickle.dumps(response)).traces
    w = lower.omega
    grid = itertools.product(np.linspace(0.8, 1.2, 41), np.linspace(3, 5, 41))
    true = np.max([1 / abs(b - a * w**2 + 0.4j * w) for a, b in grid], axis=0)
    assert np.all((lower.values <= true * 1.001) & (true <= upper.values))
    assert entries(response.plot())[:2] == [
        "lower bound, attained",
        "upper bound, proven at the dots",
    ]


def test_worst_bode_response_tops_the_samples():
    plot = cr.worst_case_plot(worst_gain(), samples=6, Hz=True, dB=True, deg=False)
    nominal, worst, *samples = plot.lines[0, 0]
    jw = 2j * np.pi * nominal.get_xdata()
    for row, part in enumerate((lambda g: 20 * np.log10(abs(g)), np.angle)):
        for line, (a, b) in zip(plot.lines[row, 0], [(1, 4), (1.2, 3)], strict=False):
            assert line.get_ydata() == approx(part(1 / (a * jw**2 + 0.4 * jw + b)), abs=0.02)
    assert len(samples) == 6
    assert max(line.get_ydata().max() for line in samples) < worst.get_ydata().max()
    assert entries(plot)[:3] == ["nominal", "worst case:\nm = 1.2, k = 3", "samples"]


def step_of(mass, damping, spring, time):
    pole = np.roots([mass, damping, spring])[0]
    return (1 - (np.exp(pole * time) * (1 + 1j * pole.real / pole.imag)).real) / spring


@pytest.mark.slow
def test_a_fast_peak_before_a_slow_tail_and_a_long_run_of_samples():
    stiff = cr.Parameter("stiff", 1e6, percent=20)
    plot = cr.worst_case_plot(0.1 / (100 * s + 1) + 0.9 * stiff / (s**2 + 100 * s + stiff), "step")
    highest, damping = plot.lines[0, 0][1], 50 / np.sqrt(1.2e6)
    peak = 0.9 * (1 + np.exp(-np.pi * damping / np.sqrt(1 - damping**2)))
    assert highest.get_ydata().max() == approx(peak, abs=2e-3)
    assert float(highest.get_label().split()[3].rstrip("%:")) == approx(100 * peak - 100, abs=0.2)
    slowest = cr.worst_case_plot((k / (s**2 + s + k)).sample(1e-5), "step").lines[0, 0][-1]
    assert 7 < float(slowest.get_label().split()[4]) < slowest.get_xdata()[-1] < 12


def test_a_radius_draws_its_own_worst_step_response():
    plot = cr.worst_case_plot(cr.worst_case_gain(SPRING, size=0.5), "step", samples=2, timepts=10)
    time, worst = plot.lines[0, 0][1].get_data()
    assert time[-1] == 10 and len(plot.lines[0, 0]) == 4
    assert worst == approx(step_of(1.1, 0.4, 3.5, time), abs=5e-3)


@pytest.mark.slow
def test_steps_are_searched_for_overshoot_and_settling():
    plot = SPRING.radii.worst_case_plot("step", samples=2, timepts=40, size=0.5)
    _, highest, *samples, slowest = plot.lines[0, 0]
    time, damping = highest.get_xdata(), 0.2 / np.sqrt(1.1 * 4.5)
    assert highest.get_ydata() == approx(step_of(1.1, 0.4, 4.5, time), abs=1e-9)
    overshoot = np.exp(-np.pi * damping / np.sqrt(1 - damping**2))
    assert highest.get_label().startswith(f"worst overshoot found, {overshoot:.1%}")
    fine = np.linspace(0, 40, 4001)
    grid = itertools.product(np.linspace(0.9, 1.1, 3), np.linspace(3.5, 4.5, 9))
    longest = max(ct.step_info(1 / (a * s**2 + 0.4 * s + b), fine)["SettlingTime"] for a, b in grid)
    assert longest - 0.1 < float(slowest.get_label().split()[4]) < 1.02 * longest
    assert "envelope: searched, not proven" in entries(plot)
    envelope = plot.axes[0, 0].collections[0].get_paths()[0].vertices[:, 1]
    assert envelope.max() >= max(line.get_ydata().max() for line in (highest, slowest, *samples))


@pytest.mark.parametrize("dt", [0, 0.05])
@pytest.mark.slow
def test_the_worst_overshoot_lies_inside_the_range(dt):
    q = cr.Parameter("q", 0.0, range=(-1, 2))
    G = 1 / (s**2 + (0.4 + (q - 1.23) ** 2) * s + 1)
    line = cr.worst_case_plot(G.sample(dt) if dt else G, "step", samples=0).lines[0, 0][1]
    assert float(line.get_label().split("=")[1]) == approx(1.23, abs=0.03)
    assert line.get_ydata().max() == approx(1 + np.exp(-np.pi * 0.2 / np.sqrt(0.96)), abs=3e-3)


@pytest.mark.slow
def test_the_search_of_dynamics_beats_the_samples():
    T = cr.feedback(2 / s * (1 + 0.5 * cr.Dynamics("d")) / (0.1 * s + 1))
    _, highest, *others = cr.worst_case_plot(T, "step", samples=10, timepts=10).lines[0, 0]
    assert highest.get_ydata().max() > max(1.1, *(x.get_ydata().max() - 1e-3 for x in others))


@pytest.mark.slow
@pytest.mark.parametrize("count", [4, 40])
def test_legends_stay_inside_the_figure(count):
    models = [ct.tf(1, [1, 1, 1 + j], name=f"a model with a long name, {j}") for j in range(count)]
    plots, ax = [cr.radius_plot(models, field="complex", omega_num=5)], None
    for j in range(count // 4):
        plot = cr.worst_case_plot(SPRING, "step", samples=1, ax=ax, label=f"design {j}" * 6)
        ax = plot.axes
    for one in (*plots, plot):
        one.figure.canvas.draw()
        box, figure = one.axes[0, 0].get_legend().get_window_extent(), one.figure.bbox
        assert figure.contains(box.x0, box.y0) and figure.contains(box.x1, box.y1)


@pytest.mark.slow
def test_robust_performance_draws_mu():
    T = 0.5 * cr.feedback(1, 2 / s * (1 + 0.2 * cr.Dynamics("d")))
    for plot in (cr.robust_performance(T).plot(), cr.radius_plot(T, cr.robust_performance)):
        omega, mu = plot.lines[0, 0][0].get_data()
        assert mu == approx((0.5 * omega + 0.4) / np.hypot(omega, 2), rel=3e-3)


@pytest.mark.slow
def test_the_curves_of_a_band_stay_in_it():
    response = cr.radius_response(SPRING, cr.worst_case_gain, band=(3, 8))
    lower, upper = response.traces
    truth = 1 / abs(5 - 0.8 * lower.omega**2 + 0.4j * lower.omega)
    assert (lower.omega.min(), lower.omega.max()) == (3, 8)
    assert (lower.values <= truth * (1 + 1e-6)).all() and (truth <= upper.values).all()


def test_sampled_model_with_two_inputs_and_unstable_samples():
    a = cr.Parameter("a", 0.8, plus_minus=0.5)
    T = cr.uncertain_ss([[a]], [[1, 2]], [[1]], [[0, 0]], dt=0.1)
    steps = cr.worst_case_plot(T, "step", samples=8)
    assert steps.axes.shape == (1, 2) and "unstable samples" in entries(steps)
    time, outputs = steps.lines[0, 1][0].get_data()
    assert outputs == approx(10 * (1 - 0.8 ** np.round(time / 0.1)))
    assert cr.worst_case_plot(T, samples=0).axes.shape == (1, 1)


@pytest.mark.slow
@pytest.mark.parametrize("skew", [0, 1])
@pytest.mark.parametrize("loop", [L, 3 * (s + 1) / (s * (s - 1)), ct.c2d(L, 0.1)])
def test_nyquist_curve_touches_the_disk_and_stays_outside(loop, skew):
    margin = cr.loop_margin(loop, skew=skew)
    plot = margin.plot()

    def depth(z):
        return abs(1 / (1 + z) + (skew - 1) / 2) * margin.value

    assert depth(points(plot, "disk margin")) == approx(1, rel=1e-4)
    assert depth(points(plot, "L")).max() == approx(1, rel=1e-4)
    w = margin.frequency
    assert points(plot, "touches") == approx([loop(np.exp(0.1j * w) if loop.dt else 1j * w)], 1e-4)


def test_disk_of_an_uncertain_loop_touches_its_worst_case():
    margin = cr.loop_margin(SPRING * PID)
    plot = margin.plot()
    nominal, worst = (
        abs(1 / (1 + points(plot, name)) - 0.5).max() for name in ("nominal", "worst case")
    )
    assert 1 / nominal > 1.01 * margin.value
    assert 1 / worst == approx(margin.value, rel=2e-3)
    (text,) = (text for text in entries(plot) if text.startswith("disk margin"))
    assert float(text.partition(":")[0].split()[-1]) <= round(margin.lower, 4)
    plot.figure.canvas.draw()
    assert plot.legend.get_window_extent().x1 <= plot.figure.bbox.x1


def test_each_channel_has_a_curve():
    satellite = ct.ss([[0, 10], [-10, 0]], np.eye(2), [[1, 10], [-10, 1]], 0)
    plot = cr.loop_margin(satellite, np.eye(2)).plot(omega=np.array([1.0, 2.0, 4.0]))
    # With the other loop closed, each is an integrator.
    for line in plot.lines[0, 0]:
        assert line.get_xydata() @ [1, 1j] == approx(1 / (1j * np.array([1, 2, 4])))
    assert any(text.startswith("all at once, disk margin 0.09975") for text in entries(plot))


def test_what_cannot_be_drawn_says_why():
    assert "no margin: not stable" in entries(cr.loop_margin(10 * L).plot())
    with pytest.raises(ValueError, match="nominal gain"):
        cr.radius_plot(cr.performance_radius(SPRING, level=0.1))
    with pytest.raises(TypeError, match="field does not apply"):
        worst_gain().plot(field="real")
    with pytest.raises(TypeError, match="UncertainSystem"):
        cr.worst_case_plot(L)
    with pytest.raises(TypeError, match="feedback"):
        cr.worst_case_plot(cr.loop_margin(L))


def test_proven_curve_is_nowhere_below_the_proven_margin():
    k, a, b = (cr.Parameter(name, 1, percent=20) for name in "kab")
    carts = k / (s**2 * (a * b * s**2 + k * (a + b)))
    margin = cr.stability_radius(cr.feedback(carts * 100 * ((s + 1) / (0.001 * s + 1)) ** 3))
    lower, upper = cr.radius_response(margin, omega=[margin.frequency]).traces
    assert (*lower.values, *upper.values) == approx((2.886359, 2.886359), rel=0.03)


GAIN = cr.Parameter("k", 3, percent=30)
CUBIC = 1 / (s * (s + 1) * (s + 3))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("loop", "margin"),
    [(GAIN * CUBIC, 10), (GAIN * CUBIC * GAIN / 3, 3 / 0.9), (GAIN * ct.c2d(CUBIC, 0.5), None)],
)
def test_crossing_of_one_parameter_is_sampled(loop, margin):
    factor, _, frequency, _ = ct.margin(loop.nominal)
    plot = cr.stability_radius(cr.feedback(loop)).plot(omega_limits=[0.5, 5], omega_num=4)
    for line in plot.lines[0, 0]:
        omega, values = line.get_data()
        there = np.abs(omega - frequency).argmin()
        assert omega[there] == approx(frequency, rel=1e-5)
        assert values[there] == approx(margin or (factor - 1) / 0.3, rel=0.04)
    assert plot.lines[0, 0][1].get_markevery()[there]
    assert {"upper bound, attained", "between the bounds"} <= set(entries(plot))


def test_bound_that_is_nowhere_attained_is_not_in_the_legend():
    plot = cr.radius_plot(cr.feedback(GAIN * CUBIC), [3, 20], omega_num=3)
    assert plot.axes[0, 0].get_xlim() == approx((3, 20))
    assert "upper bound, attained" not in entries(plot)


@pytest.mark.slow
def test_view_zooms_to_a_narrow_dip():
    margin = cr.stability_radius(cr.feedback(cr.Parameter("k", 11, percent=5) * CUBIC))
    low, high = margin.plot().axes[0, 0].get_xlim()
    assert low < margin.frequency < high < 5 * low


def test_limits_by_position_and_decibels_in_the_legend():
    plot = cr.worst_case_plot(worst_gain(), [0.5, 20], samples=0, dB=True)
    assert plot.axes[0, 0].get_xlim() == approx((0.5, 20))
    (dot,) = points(plot, "peak")
    assert float(entries(plot)[-1].split("(")[1].split()[0]) == approx(dot.imag, abs=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("label", [None, "a loop with a name that is a good deal too long"])
def test_long_legend_stays_in_the_figure(label):
    plot = cr.loop_margin(1 / (s + 1)).plot(label=label)
    plot.figure.canvas.draw()
    assert plot.legend.get_window_extent().x1 <= plot.figure.bbox.x1


@pytest.mark.slow
def test_the_column_has_the_curve_of_the_textbook():
    omega, margins = [0.001, 0.1, 1.4635, 10], np.array([0.695, 0.560, 0.173, 0.317])
    response = cr.radius_response(cases.column_performance(), omega=omega)
    assert [trace.values for trace in response.traces] == [approx(margins, rel=3e-3)] * 2
    plot = response.plot(mu=True)
    for line in plot.lines[0, 0]:
        assert line.get_ydata() == approx(1 / margins, rel=3e-3)
    assert plot.axes[0, 0].get_yscale() == "linear" and "peak μ ≤ 5.788" in entries(plot)[2]
    (level,) = (line for line in plot.axes[0, 0].lines if line.get_label().startswith("μ = 1"))
    assert list(level.get_ydata()) == [1, 1]
    with pytest.raises(ValueError, match="mu=True"):
        worst_gain().plot(mu=True)


def test_a_lossless_model_shows_the_margin_that_is_proven():
    radius = cr.passivity_radius(s / (s**2 + k))
    lower, _ = cr.radius_response(radius, omega=[0.5, 1.0, 3.0]).traces
    assert lower.values == approx(radius.lower) and radius.value == approx(4)
