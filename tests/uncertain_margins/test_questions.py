"""Margins with closed forms, and the ways in which a model can fail."""

import math
import pickle
from dataclasses import replace

import control as ct
import numpy as np
import pytest
import uncertain_cases as cases

import control_radii as cr

s = ct.tf("s")
m, c = cr.Parameter("m", 2, percent=10), cr.Parameter("c", 0.4, percent=40)
k = cr.Parameter("k", 9, percent=20)
oscillator = 1 / (m * s**2 + c * s + k)


def brackets(radius, value):
    return (
        radius.exact and radius.lower <= value * (1 + 1e-9) and value <= radius.upper * (1 + 1e-9)
    )


@pytest.mark.parametrize(("damping", "rate"), [(0.4, 1), (0.4, 1e9), (1e-2, 1)])
def test_an_oscillator_lasts_until_its_damping_is_gone(damping, rate):
    c = cr.Parameter("c", damping, percent=40)
    radius = cr.stability_radius(1 / (m * (s / rate) ** 2 + c * s / rate + k))
    assert brackets(radius, 2.5) and radius.worst["c"] == pytest.approx(0, abs=1e-6 * damping)
    assert radius.sensitivity["c"] == pytest.approx(1, abs=1e-3)


def test_each_side_of_a_range_scales_on_its_own():
    gain = cr.Parameter("gain", 2, range=(1.9, 5))
    radius = cr.stability_radius(cr.feedback(gain / (s + 1) ** 3))
    assert brackets(radius, 2) and radius.worst == pytest.approx({"gain": 8})
    one_sided = cr.Parameter("gain", 2, range=(1, 2))
    assert brackets(cr.stability_radius(cr.feedback(one_sided / (s + 1) ** 3)), 3)


@pytest.mark.parametrize(
    ("region", "value"),
    [
        (cr.HalfPlane(0.05), 0.2 / 0.18),  # c / 2m = 0.05
        (cr.Disc(3), 9 / 3.6),  # k / m = 9
        # c = 2 ζ √(km) at a vertex
        (cr.Sector(0.02), min(np.roots([0.16**2 - 0.0016 * 0.36, -0.128 - 0.0016 * 5.4, 0.1312]))),
    ],
)
def test_regions(region, value):
    radius = cr.stability_radius(oscillator, region=region)
    assert brackets(radius, value)
    assert not region.contains(oscillator.at(**radius.worst).poles() * (1 + 1e-9) + 1e-9).all()


def test_a_leading_coefficient_that_vanishes_is_called_a_division():
    lag = cr.Parameter("lag", 0.1, plus_minus=0.2)
    for T in (1 / (lag * s + 1), 1 / (lag * s + 1) ** 3):
        radius = cr.stability_radius(T)
        assert brackets(radius, 0.5) and radius.system is None
        assert "division by zero, as lag reaches 0" in radius.reason


def test_a_pole_that_runs_away_names_its_parameter():
    mass, spring = cr.Parameter("m", 1, percent=50), cr.Parameter("k", 4, percent=1)
    radius = cr.stability_radius(1 / (mass * s**2 + s + spring))
    assert radius.sensitivity == pytest.approx({"m": 1, "k": 0}, abs=1e-6)
    assert brackets(radius, 2) and radius.frequency == math.inf


def test_what_cannot_fail():
    radius = cr.stability_radius(k / (s + 1))
    assert radius.lower == math.inf and radius.exact and radius.worst is None
    radius = cr.stability_radius(1 / (s + 1 + (k - 9) ** 2))
    assert radius.upper == math.inf and radius.lower > 100 and not radius.exact


def test_what_fails_to_begin_with():
    radius = cr.stability_radius(k / s)
    assert radius.value == 0 and "loop_margin" in radius.reason
    assert cr.performance_radius(oscillator, level=0.2).value == 0
    assert cr.passivity_radius(oscillator).value == 0
    gain = cr.worst_case_gain(oscillator, size=3)
    assert gain.lower == math.inf and gain.system.poles().real.max() > -1e-9


def test_sensitivity_is_the_slope_of_the_margin():
    def margin(percent):
        k = cr.Parameter("k", 10, percent=percent)
        G = 18 / (s**2 + 1.8 * s + k) * (1 + 0.5 * cr.Dynamics("d"))
        return cr.stability_radius(cr.feedback(G * (2.3 + 3 / s + 0.38 * s)))

    before, after = margin(40), margin(40.04)
    assert before.sensitivity["k"] == pytest.approx(
        (1 - after.value / before.value) / 1e-3, rel=0.01
    )


def test_repeated_and_rectangular_dynamics():
    G, d = ct.ss(-1, [[1, 0]], [[1], [0]], [[0, 5], [0, 0.5]]), cr.Dynamics("d")
    assert brackets(cr.stability_radius(cr.uncertain_lft(G, [d, d])), 1)
    twice = cr.feedback(d / (s + 1) - d / (s + 2), 1)  # apart, the margin would be 2/3
    assert brackets(cr.stability_radius(twice), 2)
    wide = cr.Dynamics("wide", 1, 2)
    T = cr.feedback(
        wide * np.array([[3], [4]]) / (s + 1) + wide * np.array([[3], [4]]) * k / 9 / (s + 2)
    )
    radius = cr.stability_radius(T)
    assert brackets(radius, max(np.roots([0.5, 7.5, -1])))
    assert radius.worst["wide"].D.shape == (1, 2) and abs(radius.system.poles()).min() < 1e-6


def chain(first_mass, damper):
    A = [[0, 0, 1, 0], [0, 0, 0, 1], [-2 * k / first_mass, k / first_mass, -damper / first_mass, 0]]
    A += [[k, -k, 0, -0.3]]
    return cr.uncertain_ss(A, [[0, 0], [0, 0], [1 / first_mass, 0], [0, 1]], np.eye(4)[2:], 0)


PASSIVE = {
    "mobility": (lambda: s * oscillator, 2.5),
    "impedance": (lambda: m * s + c + k / s, 2.5),
    "lag": (lambda: k / (s + c), 2.5),
    "lossless": (lambda: s / (m * s**2 + k), 5),
    "capacitor and resistor": (lambda: c + 1 / (m * s), 2.5),
    "two ports": (lambda: chain(m, c), 2.5),
    "loses at infinity": (lambda: (s + 0.7 * m) / (s**2 + 2 * s + k), 0.6 / 0.14),
    "antiresonance": (lambda: chain(2, c)[1, 1], 2.5),
    "sampled": (lambda: cr.uncertain_tf([1, c], [1, -0.2], 0.1), 0.6 / 0.16),
    "with dynamics": (lambda: 1 + cr.Dynamics("d", bound=0.5) + k / (s + 1), 2),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", PASSIVE)
def test_robust_passivity(name):
    make, value = PASSIVE[name]
    radius = cr.passivity_radius(make())
    assert brackets(radius, value)
    assert radius.system is None or not cr.check_passivity(radius.system).strict


def test_robust_contraction():
    assert brackets(cr.passivity_radius(c / (s + 1), kind="bounded_real"), 0.6 / 0.16)
    lowpass = 1 / (s**2 + m * s + 1)  # its gain is 1 at zero for every m
    assert brackets(cr.passivity_radius(lowpass, kind="bounded_real"), (2 - 2**0.5) / 0.2)


def test_passivity_without_any_margin_is_not_proven():
    radius = cr.passivity_radius(1 / (s + 1) + cr.Parameter("d", 0, plus_minus=1))
    assert radius.lower == 0 and radius.upper < 1e-5


def test_little_effort_gives_a_wide_bracket():
    radius = cr.stability_radius(cases.quartic(), effort=1e-3)
    assert 0 < radius.lower < 1.0898639714 <= radius.upper * (1 + 1e-9) and not radius.exact
    assert "`effort`" in radius.reason


def test_accessor_sweep_and_pickle():
    T = cases.pid_sensitivity()
    radius = T.radii.stability_radius()
    again = pickle.loads(pickle.dumps(radius))
    assert repr(again) == repr(radius) and again.worst["k"] == radius.worst["k"]
    assert np.array_equal(again.worst["delta"].A, radius.worst["delta"].A)
    assert b"control_radii.uncertain_margins" not in pickle.dumps(radius)
    table = cr.sweep(cr.stability_radius, [T, oscillator]).to_dict()
    assert table["value"] == pytest.approx([radius.value, 2.5])
    loop = T.plant(1j * radius.frequency)[1:, 1:] @ radius.perturbation
    assert np.abs(np.linalg.eigvals(loop) - 1).min() < 1e-7


def test_options_that_do_not_apply_are_refused():
    with pytest.raises(TypeError, match="field does not apply"):
        cr.stability_radius(oscillator, field="real")
    with pytest.raises(TypeError, match="nu does not apply"):
        cr.worst_case_gain(oscillator, 1, 1)
    with pytest.raises(ValueError, match="Parameter"):
        cr.stability_radius(-np.eye(2), perturb=np.eye(2, dtype=bool))


def test_verify_checks_the_worst_case_and_says_what_it_leaves():
    T = cases.pid_sensitivity()
    results = [cr.stability_radius(T), cr.performance_radius(T, level=1.5), cr.worst_case_gain(T)]
    for result in results:
        outcomes = [claim.outcome for claim in result.verify().claims]
        assert outcomes[-1] == "unchecked" and "refuted" not in outcomes
    assert {claim.outcome for claim in results[2].verify().claims[:-1]} == {"proven"}
    assert replace(results[0], value=1.5, lower=1.499, upper=1.5).verify().refuted
    assert replace(results[2], value=2, lower=2, upper=2).verify().refuted


@pytest.mark.slow
def test_a_divisor_that_is_too_large_to_examine_leaves_the_bracket_open():
    lags = ct.ss(-np.diag(np.arange(1.0, 61)), np.ones((60, 1)), np.full((1, 60), 1e-3), 0)
    T = (1 + cr.Dynamics("d")) / (1 + cr.Parameter("q", 1, percent=10) * lags)
    radius = cr.stability_radius(T, effort=0.1)
    assert radius.lower == 0 and not radius.exact and "divisor is too large" in radius.reason
    assert cr.stability_radius(T).exact
