"""Published answers, with each worst case tried on the model itself."""

import control as ct
import numpy as np
import pytest
import uncertain_cases as cases
from builders import MODELS, needs_models

import control_radii as cr


@pytest.mark.slow
@pytest.mark.parametrize("name", cases.CASES)
def test_the_bracket_holds_the_known_answer(name):
    call, value, frequency = cases.CASES[name]
    result = call()
    assert result.exact and result.upper <= result.lower * 1.001
    assert result.value == pytest.approx(value, rel=2e-6)
    assert result.lower <= value * (1 + 2e-6) and value <= result.upper * (1 + 2e-6)
    if frequency:
        assert result.frequency == pytest.approx(frequency, rel=1e-4)


def test_the_worst_values_destabilize_the_loop_as_python_control_builds_it():
    radius, s = cr.stability_radius(cases.pid_sensitivity()), ct.tf("s")
    k, delta = radius.worst["k"], radius.worst["delta"]
    assert k == pytest.approx(10 - 4 * radius.value) or k == pytest.approx(10 + 4 * radius.value)
    assert delta.poles().real.max() < 0 and ct.linfnorm(delta)[0] == pytest.approx(radius.value)
    G = 18 / (s**2 + 1.8 * s + k) * (1 + 0.5 * delta)
    poles = ct.feedback(G * (2.3 + 3 / s + 0.38 * s / (0.001 * s + 1))).poles()
    assert abs(poles.real.max()) < 1e-7
    assert "tolerates 159.7% of the stated uncertainty; worst at k = " in repr(radius)


@pytest.mark.slow
def test_the_worst_gain_is_that_of_the_worst_model():
    T = cases.distillation()
    gain = cr.worst_case_gain(T)
    assert ct.linfnorm(T.at(**gain.worst))[0] == pytest.approx(gain.value, rel=1e-6)
    assert all(ct.linfnorm(delta)[0] <= 1 + 1e-9 for delta in gain.worst.values())


def test_the_island_is_met_in_the_middle_of_an_edge():
    assert cr.stability_radius(cases.island()).worst == pytest.approx(
        {"q1": 1.5, "q2": 1}, abs=1e-4
    )


@pytest.mark.slow
@needs_models
def test_the_aircraft():
    data = np.load(MODELS / "hard" / "ferreres_aircraft.npz")
    plant = ct.ss(*(data[key] for key in "ABCD"))
    radius = cr.stability_radius(cr.uncertain_lft(plant, cases.parameters([0] * 14, 1)))
    assert radius.exact and radius.value == pytest.approx(5.428118, rel=1e-6)
    closed = plant.A + plant.B @ np.diag(list(radius.worst.values())) @ plant.C
    assert abs(np.linalg.eigvals(closed).real.max()) < 1e-8


def test_a_stiff_controller_gets_its_worst_case():
    """As an optimal H∞ controller has: a pole near infinity, in states that mix it with others."""
    s, rng = ct.tf("s"), np.random.default_rng(1)
    mixing = np.linalg.qr(rng.normal(size=(3, 3)))[0]
    K = ct.similarity_transform(
        ct.ss((2 + 1 / (s + 1e-3)) / (0.1 * s + 1) / (1e-9 * s + 1)), mixing
    )
    L = (1 + 0.5 * cr.Dynamics("a")) / (s + 1) * K + 0.1 * cr.Dynamics("b")
    radius = cr.stability_radius(cr.feedback(L))
    assert radius.exact and not cr.verify(radius).refuted
