"""The plots take python-control's keywords and defaults, and show what was asked for."""

import pickle
from functools import cache, partial

import control as ct
import matplotlib.pyplot as plt
import numpy as np
import pytest
from builders import s
from control.exception import ControlDimension
from pytest import approx

import control_radii as cr

G = ct.tf([1, 300, 4e6], [1, 1e3, 1e6], name="G")
SAMPLED = ct.c2d(ct.ss(1 / (s * s + 0.02 * s + 1)), 0.05)


@cache
def repair():
    return cr.nearest_passive(G, kind="bounded_real")


# Each draws |G| or its reciprocal first.
GAINS = {
    "passivity": partial(cr.passivity_plot, G, kind="bounded_real"),
    "report": lambda **options: cr.check_passivity(G, kind="bounded_real").plot(**options),
    "radius": lambda **options: cr.stability_radius(G).plot(**options),
    "repair": lambda **options: repair().plot(**options),
}
ALL = GAINS | {
    "index": lambda **options: cr.passivity_index(G).plot(**options),
    "sets": partial(cr.pseudospectrum_plot, G, points=12),
}


@pytest.fixture(autouse=True)
def _without_centring(monkeypatch):
    """Centring a title lays the figure out, which is most of the cost of a plot."""
    monkeypatch.setitem(ct.config.defaults, "freqplot.title_frame", "figure")


def curve(plot):
    return plot.lines[0, 0][0].get_data()


def entries(plot):
    return [text.get_text() for text in plot.legend.get_texts()]


def in_view(line):
    (x, y), ax = line.get_data(), line.axes
    return all(
        low - 1e-9 * abs(low) <= np.min(v) and np.max(v) <= high + 1e-9 * abs(high)
        for v, (low, high) in ((x, ax.get_xlim()), (y, ax.get_ylim()))
    )


def test_list_of_two_is_a_pair_of_limits():
    omega, values = curve(cr.passivity_plot(G, [10, 3e4]))
    assert (omega[0], omega[-1]) == approx((10, 3e4))
    assert len(omega) >= 1000
    assert values == approx(G(1j * omega).real, abs=1e-9)
    assert len(cr.passivity_response(G, np.array([10, 3e4])).omega) == 2
    assert 20 <= len(cr.radius_response(G, omega=[10, 3e4], omega_num=20).traces[0].omega) < 70


@pytest.mark.slow
@pytest.mark.parametrize("by_default", [False, True])
@pytest.mark.parametrize("name", GAINS)
def test_hertz_and_decibels(monkeypatch, name, by_default):
    units = {"Hz": True, "dB": True}
    for key in list(units) if by_default else ():
        monkeypatch.setitem(ct.config.defaults, f"freqplot.{key}", units.pop(key))
    plot = GAINS[name](omega_limits=[5, 2e3], **units)
    (f, values), ax = curve(plot), plot.axes[0, 0]
    sign = -1 if name == "radius" else 1
    assert values == approx(sign * 20 * np.log10(abs(G(2j * np.pi * f))), abs=1e-9)
    assert (f[0], f[-1], *ax.get_xlim()) == approx((5, 2e3, 5, 2e3))
    assert (ax.get_xlabel(), ax.get_ylabel()[-4:]) == ("Frequency [Hz]", "[dB]")
    assert not any("rad/s" in text for text in entries(plot))
    assert in_view(plot.lines[0, 0][0])


def test_limits_mean_what_they_do_in_a_bode_plot():
    ours = cr.passivity_plot(G, omega_limits=[5, 2e3], Hz=True).axes[0, 0].get_xlim()
    plt.figure()
    assert ours == approx(ct.bode_plot(G, omega_limits=[5, 2e3], Hz=True).axes[0, 0].get_xlim())


def test_sampled_model_ends_at_the_nyquist_frequency():
    omega, values = curve(cr.stability_radius(SAMPLED).plot(omega=[0.1, 1e3]))
    assert omega[-1] == approx(np.pi / 0.05, rel=1e-3)
    assert 1 / values == approx(abs(SAMPLED(np.exp(0.05j * omega))), rel=1e-6)
    with pytest.raises(ValueError, match="Nyquist"):
        cr.passivity_plot(SAMPLED, [100, 1e3])


def test_other_defaults(monkeypatch):
    changes = {"grid": False, "freq_label": "ω in {units}", "number_of_samples": 30}
    for key, value in (changes | {"feature_periphery_decades": 3}).items():
        monkeypatch.setitem(ct.config.defaults, f"freqplot.{key}", value)
    plot = cr.stability_radius(1 / (s + 1)).plot(rcParams={"axes.labelsize": 17})
    ax, omega = plot.axes[0, 0], curve(plot)[0]
    assert (ax.get_xlabel(), ax.xaxis.label.get_size()) == ("ω in rad/s", 17)
    assert not ax.xaxis.get_gridlines()[0].get_visible()
    assert (omega[0], omega[-1]) == approx((1e-3, 1e3))
    assert 30 <= len(omega) < 50


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ALL)
def test_title_legend_and_line_properties(name):
    bare = ALL[name](title=False, legend_loc=False)
    assert (bare.figure.get_suptitle(), bare.axes[0, 0].get_title()) == ("", "")
    assert bare.legend is None and not any(ax.get_legend() for ax in bare.figure.axes)
    plot = ALL[name](legend_loc="lower left", color="red")
    plot.set_plot_title("Mine", frame="figure")
    assert (plot.figure.get_suptitle(), plot.axes[0, 0].get_title()) == ("Mine", "")
    assert plot.legend._loc == plot.legend.codes["lower left"]
    assert plot.lines[0, 0][0].get_color() == "red"
    with pytest.raises(TypeError, match="hertz"):
        ALL[name](hertz=True)


@pytest.mark.slow
@pytest.mark.parametrize("name", ALL)
def test_every_mark_has_a_legend_entry(name):
    plot = ALL[name]()
    marks = [line for line in plot.axes[0, 0].lines if line.get_marker() != "None"]
    assert marks and all(line.get_label() in entries(plot) for line in marks)


def test_partial_function():
    real = partial(cr.performance_radius, nu=3, ny=3, field="real")
    (line,) = cr.radius_plot(cr.examples.hu_qiu(), real, omega_num=10).lines[0, 0]
    assert line.get_ydata().min() == approx(0.3583333)
    rows = cr.radius_plot([1, 2, 3, 1], partial(cr.polynomial_radius, field="complex"))
    assert curve(rows)[1].min() == approx(0.78640411)


@pytest.mark.parametrize("draw", [cr.passivity_plot, partial(cr.radius_plot, field="complex")])
def test_overlay_keeps_every_curve_in_view(draw):
    first = draw(1 / (s + 1) ** 2, Hz=True)
    second = draw(1e3 / (s / 1e6 + 1) ** 2, ax=first.axes)
    lines = first.lines[0, 0] + second.lines[0, 0]
    assert all(map(in_view, lines))
    assert lines[0].get_color() != lines[1].get_color()
    assert np.max(lines[1].get_xdata()) == approx(1e6 * np.max(lines[0].get_xdata()), rel=1e-3)
    assert entries(second).count("passivity limit") <= 1


def test_overlay_of_sets_keeps_both_in_view():
    first = cr.pseudospectrum_plot(1 / (s + 1), points=12)
    second = cr.pseudospectrum_plot(1 / (s * s + 20 * s + 200), points=12, ax=first.axes)
    assert in_view(first.lines[0, 0][0]) and in_view(second.lines[0, 0][0])


@pytest.mark.parametrize("sys", [SAMPLED, 1 / ((s * s + 0.02 * s + 1) * (s + 1e3))])
def test_view_zooms_to_the_touching_contour(sys):
    ax = cr.pseudospectrum_plot(sys, points=30).axes[0, 0]
    contour = ax.collections[0].get_paths()[0].vertices
    assert (np.ptp(contour, axis=0) > 0.2 * np.ptp([ax.get_xlim(), ax.get_ylim()], axis=1)).all()
    radius = cr.stability_radius(sys)
    assert abs(sys(contour @ [1, 1j])) == approx(1 / radius.value, rel=0.02)


@pytest.mark.parametrize(
    ("sys", "kind"),
    [
        (1 - 2.002e-6 * s / (s * s + 2e-6 * s + 1), "positive_real"),
        (1.00001e9 * s / (s * s + 1e9 * s + 1e20), "bounded_real"),
    ],
)
def test_narrow_violation_is_enlarged(sys, kind):
    report = cr.check_passivity(sys, kind=kind)
    detail = report.plot().figure.axes[1]
    (low, high), limit = report.bands[0], float(kind == "bounded_real")
    assert 0.1 < (high - low) / np.ptp(detail.get_xlim()) < 0.5
    assert 0.1 < -report.margin / np.ptp(detail.get_ylim()) < 0.5
    values = detail.lines[0].get_ydata()
    assert np.sum((values - limit) * (2 * limit - 1) > 0) > 10
    assert len(report.plot(omega=[low / 2, 2 * high]).figure.axes) == 1


def test_radius_draws_its_own_field_and_calls_a_bound_a_bound():
    sys = cr.examples.qiu()
    assert entries(cr.stability_radius(sys).plot()) == ["complex Δ", "radius 0.3914 at 9.897 rad/s"]
    real = cr.polynomial_radius([1, 2, 3, 1], field="real").plot()
    assert entries(real)[0] == "real Δ, lower bound"
    assert np.isfinite(curve(real)[1]).all()
    both = cr.stability_radius(s / (s + 1) ** 3).plot(field="both")
    assert entries(both)[2:] == [
        "real Δ, which acts only where G is real",
        "radius 2.667 at 0.5774 rad/s",
    ]


@pytest.mark.slow
def test_bracket_shows_both_ends():
    mask = np.array([[0, 0, 1], [0, 0, 0], [1, 0, 0]], bool)
    sys = ct.ss([[-1, 2], [-3, -0.5]], [[1], [0.5]], [[1, 1]], 0.6)
    radius = cr.passivity_radius(sys, perturb=mask, norm="fro")
    bound, attained, proven = entries(radius.plot(omega_num=10))
    assert bound.endswith("lower bound") and attained.startswith(f"attained {radius.value:.4g}")
    assert 0.999 * radius.lower < float(proven.removeprefix("proven lower bound")) <= radius.lower


def test_axis_labels_name_the_quantity():
    two = cr.examples.qiu()
    plots = cr.passivity_plot(G), cr.passivity_plot(two), GAINS["passivity"](), GAINS["radius"]()
    assert [plot.axes[0, 0].get_ylabel() for plot in plots] == [
        "Re G",
        "Least eigenvalue of (G + G*)/2",
        "|G|",
        "Smallest harmful ‖Δ‖",
    ]


@pytest.mark.parametrize(
    ("index", "formula"),
    [
        ("input", lambda g: g.real),
        ("output", lambda g: g.real / abs(g) ** 2),
        ("io", lambda g: g.real / (1 + abs(g) ** 2)),
        ("relative", lambda g: abs((1 - g) / (1 + g))),
    ],
)
def test_index_curves(index, formula):
    sys = ct.tf([1, 1, 5, 0.1], [1, 2, 3, 4])
    result = pickle.loads(pickle.dumps(cr.passivity_index(sys, index, band=(0.5, 3))))
    omega, values = curve(result.plot())
    assert values == approx(formula(sys(1j * omega)))
    inside = values[(omega >= 0.5) & (omega <= 3)]
    assert (inside.max() if index == "relative" else inside.min()) == approx(result.value)


def test_bad_keywords_name_their_cause():
    for options, message in [
        ({"omega": [3, 1]}, "low < high"),
        ({"omega_limits": [1, 2, 3]}, "a pair"),
        ({"omega": [1, 2], "omega_limits": [1, 2]}, "not both"),
        ({"omega_num": 1}, "at least 2"),
        ({"legend_loc": 1.5}, "legend_loc"),
    ]:
        with pytest.raises(ValueError, match=message):
            cr.passivity_plot(G, **options)
    with pytest.raises(TypeError, match="twice"):
        cr.radius_plot(G, [1, 10], omega=[2, 3])
    with pytest.raises(ControlDimension, match="2 axes"):
        repair().plot(ax=plt.subplots()[1])
    with pytest.raises(ValueError, match="does not hold its model"):
        cr.PassivityReport(True, True).plot()


def test_models_beside_a_result_take_its_kind():
    report = cr.check_passivity(G, kind="bounded_real")
    after = cr.passivity_plot([report, repair().system]).lines[0, 0][1]
    assert after.get_ydata() == approx(abs(repair().system(1j * after.get_xdata())))


def test_report_on_a_band_shows_where_that_ends():
    plot = cr.check_passivity(1 / (s + 1) ** 2, band=(0, 0.5)).plot()
    (edge,) = (line for line in plot.axes[0, 0].lines if "tested band" in line.get_label())
    assert edge.get_xdata()[0] == 0.5
    assert "violated" not in entries(plot)
