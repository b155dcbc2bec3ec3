"""Models in SI units, lightly damped, sampled fast or inverted by hand, with known margins."""

import math

import control as ct
import formula_oracle as oracle
import numpy as np
import pytest
import uncertain_cases as cases
from builders import MODELS, needs_models
from pytest import approx

import control_radii as cr

s = ct.tf("s")


@pytest.mark.slow
@pytest.mark.parametrize("name", cases.HARD_CASES)
def test_the_bracket_holds_the_known_answer_and_is_proven(name):
    question, model, value = cases.HARD_CASES[name]
    result = question(model())
    assert result.exact and result.value == approx(value, rel=2e-6)
    assert result.lower <= value * (1 + 1e-6) and value <= result.upper * (1 + 1e-6)
    assert cr.verify(result)


@pytest.mark.parametrize("name", ["negative resistance", "high Q", "leaky capacitor"])
def test_a_circuit_fails_with_a_negative_resistance(name):
    question, model, _ = cases.HARD_CASES[name]
    assert question(model()).worst["R"] < 0


@pytest.mark.parametrize("masses", [cases.FIRST_MASSES, cases.SECOND_MASSES])
def test_an_inverse_by_hand_is_singular_only_where_its_determinant_vanishes(masses):
    T = cases.inverted_by_hand(*masses)
    radius = cr.stability_radius(T)
    assert "division by zero" in radius.reason and radius.system is None
    M = np.array(masses[0]) + radius.worst["f"] * np.array(masses[1])
    assert -1e-6 < np.linalg.det(M) <= 0
    for f in (0.0, 1 / 7, 0.9):
        assert approx(cases.inverted_by_hand(*masses, f).A, rel=1e-13) == T.at(f=f).A
    grid = max(ct.linfnorm(cases.inverted_by_hand(*masses, f))[0] for f in np.linspace(0, 1, 21))
    assert grid <= cr.worst_case_gain(T).upper <= 1.002 * grid


def test_products_keep_their_poles():
    poles = np.sort(cases.sampled_lags().at(a=2.5).poles().real)
    assert (1 - poles) / 1e-4 == approx([4, 3, 2.5, 2, 1], rel=1e-10)
    assert cases.close_modes().nominal.poles().real == approx(-0.001, rel=1e-9)


def test_a_sum_that_is_sampled_fast_keeps_its_poles():
    h, a = 1e-5, cr.Parameter("a", 2, percent=30)
    w = ct.tf([1, -1], [1], h) * a**0
    T = h**4 / ((w + a * h) * (w + h) * (w + 3 * h) * (w + 4 * h) + 5 * h**4)
    expected = np.roots(np.polyadd(np.poly([-2, -1, -3, -4]), [5]))
    assert np.sort_complex((T.nominal.poles() - 1) / h) == approx(
        np.sort_complex(expected), rel=1e-8
    )


def test_an_improper_member_is_the_formula():
    def formula(s, a):
        return (a * s * (1.3 + s) + 4e-6 * a**2) / (1 + 3.5e-6 * s)

    nominal = formula(s, cr.Parameter("a", 12, percent=10)).nominal
    for x in (1e-5j, 1j, 1e7j):
        assert nominal(x) == approx(formula(x, 12), rel=1e-13)


@pytest.mark.parametrize("extra", [1, 1 + 0.01 * cr.Dynamics("d")], ids=["polynomials", "scalings"])
def test_a_divisor_ends_the_margin_even_where_it_cancels(extra):
    a = cr.Parameter("a", 0, plus_minus=1)
    radius = cr.stability_radius(cr.feedback((1 + a) / (1 - a) * extra * (s + 2) / (s + 1) / 9, 1))
    assert radius.exact and radius.value == 1 and radius.worst["a"] == 1
    assert "division by zero" in radius.reason and not cr.verify(radius).refuted
    assert cr.worst_case_gain(1 / (1 - a) / (s + 1)).lower == math.inf


def test_a_leading_coefficient_of_a_part_does_not_end_the_margin():
    m, k = cr.Parameter("m", 1, percent=50), cr.Parameter("k", 1, percent=10)
    radius = cr.stability_radius(cr.feedback(1 / (m * s**2 + s + k), 2 * s**2))
    assert radius.exact and radius.value == approx(6) and cr.verify(radius)


@pytest.mark.parametrize("extra", [1, 1 + 0.01 * cr.Dynamics("d")], ids=["polynomials", "scalings"])
def test_a_margin_just_above_one_leaves_the_gain_finite(extra):
    gain = cr.worst_case_gain(extra / (cr.Parameter("T", 1, range=(5e-4, 2)) * s + 1))
    assert gain.exact and gain.value == approx(1, rel=0.011)


def test_a_pole_that_only_touches_the_axis():
    radius = cr.stability_radius(1 / (s + (cr.Parameter("k", 7, plus_minus=1) - 9) ** 2))
    assert radius.exact and radius.worst == {"k": 9} and cr.verify(radius)


def test_a_pole_that_cancels_at_the_nominal_value_alone_counts():
    k = cr.Parameter("k", 0, plus_minus=1)
    T = cr.uncertain_tf([[[k], [1]]], [[[1, -1], [1, 1]]])
    assert cr.stability_radius(T).upper == 0
    improper = cr.stability_radius(1 / (s + 1) + k * s)
    assert improper.upper == 0 and cr.verify(improper)


def test_lossless_resonators_may_cross():
    a, b = cr.Parameter("a", 1, percent=40), cr.Parameter("b", 1.2, percent=10)
    radius = cr.passivity_radius(cr.uncertain_tf([2, 0, a + b, 0], [1, 0, a + b, 0, a * b]))
    assert radius.exact and radius.value == approx(2.5) and cr.verify(radius)


@pytest.mark.slow
def test_a_long_ladder_is_passive_while_its_parts_are():
    Z = cr.Parameter("R", 50, percent=30)
    for k in range(8):
        L, C = cr.Parameter(f"L{k}", 1e-9, percent=10 + k), cr.Parameter(f"C{k}", 4e-13, percent=20)
        Z = L * s + 1 / (C * s + 1 / Z)
    radius = cr.passivity_radius(Z)
    assert radius.exact and radius.value == approx(1 / 0.3) and cr.verify(radius)


def test_a_nominal_model_that_is_passive_only_to_rounding_has_no_proof():
    lossless = ct.ss([[1e-17, 1], [-1, 1e-17]], [[0], [1]], [[0, 1]], 0)
    radius = cr.passivity_radius(lossless + cr.Parameter("R", 1, percent=50))
    assert radius.lower == 0 and not radius.exact and "rounding" in radius.reason


def test_an_infinite_gain_margin():
    L = (s + 0.1) / (s**2 * (s + 1))
    up = cr.stability_radius(cr.feedback(cr.Parameter("g", 1, range=(1, 2)) * L))
    assert up.worst["g"] == up.lower == math.inf and up.exact and cr.verify(up)
    down = cr.stability_radius(cr.feedback(cr.Parameter("g", 1, range=(0, 1)) * L))
    assert down.worst["g"] == approx(0, abs=1e-8)


def test_a_gain_of_several_ports():
    m, k = cr.Parameter("m", 2e-6, percent=20), cr.Parameter("k", 3e4, percent=30)
    A = [[0, 1], [-k / m, -0.01 / m]]
    T = cr.uncertain_ss(A, [[0, 1e-3], [1 / m, 0]], [[1e5, 0], [0, 1]], 0)
    gain = cr.worst_case_gain(T)
    vertices = [T.at(m=a, k=b) for a in (1.6e-6, 2.4e-6) for b in (2.1e4, 3.9e4)]
    assert gain.exact and gain.value == approx(max(ct.linfnorm(G)[0] for G in vertices), rel=1e-6)
    margin = cr.performance_radius(T, level=gain.value)
    assert margin.value == approx(1, rel=1e-5) and cr.verify(gain) and cr.verify(margin)


def test_the_oracle_itself():
    x = oracle.S
    assert oracle.peak(1 / (x**2 + 2e-7 * x + 1)) == approx(5e6, rel=1e-9)
    assert oracle.is_positive_real(x / (x**2 + 1)) and not oracle.is_positive_real(-1 / x)
    assert not oracle.is_positive_real(1 / (x + 1) ** 2)
    assert oracle.is_stable(1 / (x**2 + x + 1), damping=0.49)
    assert not oracle.is_stable(1 / (x**2 + x + 1), damping=0.51)


@pytest.mark.slow
@needs_models
def test_the_engine_of_seven_parameters():
    data = np.load(MODELS / "hard" / "fiat_dedra.npz")
    ranges = zip(data["nominal"], data["low"], data["high"], strict=True)
    q = [cr.Parameter(f"q{k}", x, range=ends) for k, (x, *ends) in enumerate(ranges)]
    den = sum(
        math.prod((x ** int(n) for x, n in zip(q, powers, strict=True) if n), start=c) * s ** int(k)
        for k, c, *powers in data["terms"]
    )
    radius = cr.stability_radius(1 / den)
    assert radius.exact and radius.value == approx(1.463330, rel=2e-6) and cr.verify(radius)


def test_a_double_pole_that_any_change_brings_out_is_found():
    weight = cr.Parameter("weight", 0, range=(0, 1))
    radius = cr.passivity_radius(s / (s * s + 1) + weight * s / (s * s + 1) ** 2)
    assert radius.lower == 0 and radius.upper < 1e-5 and cr.verify(radius)
