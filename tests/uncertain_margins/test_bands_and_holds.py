"""Bands, zero-order holds and robust performance, against closed forms and brute force."""

import pickle
from dataclasses import replace

import control as ct
import numpy as np
import pytest
import uncertain_cases as cases
import wired
from builders import s
from pytest import approx

import control_radii as cr

m, c = cr.Parameter("m", 2, percent=20), cr.Parameter("c", 4, percent=50)
# A Dynamics without any effect, which sends a question to the scalings.
IDLE = 1e-12 * cr.Dynamics("idle")
BOTH_PROOFS = pytest.mark.parametrize("one", [1, 1 + IDLE], ids=["polynomials", "scalings"])


def assert_brackets(result, truth):
    assert result.lower <= truth * (1 + 1e-8) and truth <= result.upper * (1 + 1e-8)
    assert result.exact and not cr.verify(pickle.loads(pickle.dumps(result))).refuted


@pytest.mark.slow
@pytest.mark.parametrize("seed", [*range(20), 20, 24, 37, 41, 56, 1016, 1058, 400454])
def test_seeded_loops(seed):
    assert wired.examine(seed, effort=0.2)["faults"] == []


@BOTH_PROOFS
def test_passivity_in_a_band(one):
    Y = one * s / ((m * s**2 + c * s + 200) * (0.01 * s + 1))
    radius = cr.passivity_radius(Y, band=(1, 12))
    assert_brackets(radius, 3.12 / 2.576)
    assert radius.frequency == approx(12) and "1 to 12 rad/s" in radius.quantity
    assert not cr.is_passive(radius.system, band=(1, 12))
    assert cr.passivity_radius(Y).code == "not_passive"


@BOTH_PROOFS
@pytest.mark.slow
def test_gain_in_a_band(one):
    G = one / (m * s**2 + c * s + 200)
    assert_brackets(cr.worst_case_gain(G, band=(0, 5)), 1 / abs(200 - 2.4 * 25 + 10j))
    assert_brackets(cr.worst_case_gain(G, band=(20, np.inf)), 1 / abs(200 - 1.6 * 400 + 40j))
    level = 1 / abs(200 - 2.2 * 25 + 15j)
    assert_brackets(cr.performance_radius(G, level=level, band=(0, 5)), 0.5)
    assert cr.worst_case_gain(G, band=(0, np.inf)).value == cr.worst_case_gain(G).value


@BOTH_PROOFS
@pytest.mark.parametrize(
    "ask",
    [
        lambda G: cr.performance_radius(G, level=1e3, band=(1, 2)),
        lambda G: cr.passivity_radius(G + 1, band=(1, 2)),
        lambda G: cr.passivity_radius(G, kind="bounded_real", band=(1, 2)),
    ],
)
def test_stability_is_asked_of_poles_outside_the_band(one, ask):
    radius = ask(one / (s**2 + c * s + 200))
    assert_brackets(radius, 2)
    assert radius.code == "pole_on_boundary"
    assert cr.worst_case_gain(one / (s**2 + c * s + 200), size=3, band=(1, 2)).value == np.inf


@pytest.mark.parametrize("part", [1 / s, s, s / (s**2 + 1e4)], ids=["0", "infinity", "100j"])
def test_a_residue_outside_the_band_must_stay_positive(part):
    radius = cr.passivity_radius(c * part + 1 / (s + 1) ** 2, band=(0.1, 0.5))
    assert_brackets(radius, 2)
    assert cr.verify(radius)


def test_a_pole_that_only_touches_the_boundary_ends_the_bound():
    damping = (c - 5) ** 2
    assert cr.passivity_radius(10 - s / (s**2 + damping * s + 100), band=(0, 1)).lower <= 0.5


def test_two_ports_in_a_band_and_in_discrete_time():
    G = cr.block([[1 / (s + c), 1 / (s + 2)], [0, m / (s + 1)]]).sample(0.2, "euler")
    gain = cr.worst_case_gain(G, band=(2, 100))
    assert_brackets(gain, np.linalg.norm(G.at(c=2, m=2.4)(np.exp(0.4j)), 2))
    assert (
        cr.verify(gain)
        and cr.verify(replace(gain, lower=0.0, value=0.0, upper=0.9 * gain.lower)).refuted
    )


def test_verify_refutes_a_wider_claim_in_a_band():
    radius = cr.passivity_radius(s / ((m * s**2 + c * s + 200) * (0.01 * s + 1)), band=(0, 12))
    assert cr.verify(radius) and cr.verify(replace(radius, lower=1.3, value=1.3, upper=1.3)).refuted


def test_bad_bands():
    with pytest.raises(ValueError, match="low < high"):
        cr.worst_case_gain(1 / (s + c), band=(2, 1))
    with pytest.raises(TypeError, match=r"pass uncertain_ss\(sys\)"):
        cr.worst_case_gain(1 / (s + 1), band=(1, 2))
    assert cr.worst_case_gain(cr.uncertain_ss(1 / (s + 1)), band=(1, 2)).value == approx(0.5**0.5)


def held_lag(gain, pole, h=0.5):
    """Its closed-loop pole is p − gain (1 − p)/pole, with p = exp(−pole · h)."""
    return cr.feedback((1 / (s + pole)).sample(h) * gain)


def test_a_margin_far_beyond_the_ranges_holds_for_the_true_hold():
    a = cr.Parameter("a", 1, range=(0.99, 1))
    radius = cr.stability_radius(held_lag(2.0, a))  # the pole reaches 1 at a = −2
    assert_brackets(radius, 300)
    assert "approximation of the zero-order hold" in str(radius)
    true = ct.feedback(2 * ct.c2d(ct.ss(-radius.worst["a"], 1, 1, 0), 0.5))
    assert abs(true.poles()).max() >= 1 and radius.system.poles() == approx(true.poles())
    assert not cr.verify(radius) and cr.stability_radius(held_lag(2.0, a), tol=1e-9).exact


@pytest.mark.slow
def test_no_bound_reaches_beyond_the_approximation():
    w = cr.Parameter("w", 1, range=(1, 1.5))
    radius = cr.stability_radius((1 / (s**2 + s + w**2)).sample(1.0), effort=0.1)
    assert 2 < radius.lower < 300 and radius.upper == np.inf and not radius.exact
    assert "could not be approximated beyond" in radius.reason
    with pytest.raises(cr.ConvergenceError, match="smaller size"):
        cr.worst_case_gain((1 / (m * s + 1)).sample(1.0), size=6)


@pytest.mark.slow
def test_a_vanishing_time_constant_ends_the_margin_of_a_hold():
    radius = cr.stability_radius(cr.feedback(0.5 * (1 / (m * s + 1)).sample(0.1)))
    assert_brackets(radius, 5)
    assert radius.code == "division_by_zero"


@pytest.mark.parametrize("period", [0.01, 0.1, 0.5])
@pytest.mark.parametrize("G", [c / (s**2 + 4), 1 / (m * s**2 + 2 * c)], ids=["fixed", "moving"])
def test_the_rounding_of_a_hold_is_no_damping(G, period):
    sampled = G.sample(period)
    assert cr.stability_radius(sampled).lower == 0
    assert cr.worst_case_gain(sampled, band=(5, 6)).upper == np.inf
    assert cr.passivity_radius(sampled + 1, band=(5, 6)).lower == 0


@pytest.mark.slow
def test_a_worst_case_far_away_does_not_spoil_the_bound_nearby():
    a, b = cr.Parameter("a", 1, percent=1), cr.Parameter("b", 1, percent=1)
    A = [[-1 / a, 0, 0], [1, -b, 0], [0, 30, -30]]
    G = cr.uncertain_ss(A, [[1 / a], [0], [0]], [[0, 0, 1]], 0).sample(0.036)
    gain = cr.worst_case_gain(cr.feedback(G) * (1 + 0.3 * cr.Dynamics("d")))
    assert_brackets(gain, 1.3 * ct.linfnorm(ct.feedback(G.at(a=0.99, b=0.99)), 1e-12)[0])


def test_holds_that_cancel_are_refused_and_the_advice_works():
    near, plain = 1 / (s + c + 1e-7 * m), 1 / (s + c)
    with pytest.raises(cr.ConvergenceError, match="cancel so far"):
        cr.worst_case_gain(near.sample(0.1) - plain.sample(0.1))
    assert cr.worst_case_gain((near - plain).sample(0.1, "tustin")).value == approx(6e-8)
    assert_brackets(cr.worst_case_gain(plain.sample(0.1) - plain.nominal.sample(0.1)), 0.25)


def test_the_rounding_of_a_hold_is_no_violation_of_passivity():
    assert cr.passivity_radius((c / (s + c)).sample(0.1), kind="bounded_real").upper >= 2


def test_a_feedthrough_that_cancels_the_load_of_the_scattering_form():
    radius = cr.passivity_radius((c - s) / (c + s) * (1 + IDLE), band=(0.1, 1))
    assert_brackets(radius, 1.5)


def test_a_hold_with_certain_poles_is_accurate_at_any_size():
    G = (c / (s + 1)).sample(0.1)
    assert G.repeats == {"c": 1} and cr.stability_radius(G).lower == np.inf
    assert cr.worst_case_gain(G, size=1e6).value == approx(2e6 + 4)


def test_gain_and_disk_margin_are_those_of_the_true_hold():
    L = (c / (s * (m * s + 1))).sample(0.05)
    true = ct.c2d(ct.ss(6 / (s * (2.4 * s + 1))), 0.05)
    assert_brackets(
        cr.worst_case_gain(cr.feedback(1, L)), ct.linfnorm(ct.feedback(1, true), 1e-12)[0]
    )
    margin = cr.loop_margin(L)
    assert_brackets(margin, 1 / ct.linfnorm(ct.feedback(1, true) - 0.5, 1e-12)[0])
    assert "zero-order hold" in margin.reason


@pytest.mark.slow
def test_robust_performance_of_the_column():
    mu = cr.robust_performance(cases.distillation())
    assert mu.lower <= 5.781814 and 5.781812 <= mu.upper <= 5.79 and mu.exact
    assert ct.linfnorm(mu.system)[0] >= mu.value * (1 - 1e-7)
    assert all(ct.linfnorm(x)[0] <= (1 + 1e-7) / mu.value for x in mu.worst.values())


@BOTH_PROOFS
def test_robust_performance_with_real_parameters(one):
    mu = cr.robust_performance(one * 3 / (s + c))  # μ = 3/(4 − 2/μ)
    assert_brackets(mu, 1.25)
    assert mu.worst["c"] == approx(2.4) and "below 1.252 within 79.92%" in str(mu)
    assert cr.verify(replace(mu, lower=1.2, value=1.2, upper=1.2)).refuted
    assert cr.verify(replace(mu, lower=1.3, value=1.3, upper=1.3)).refuted


def test_robust_performance_of_plain_zero_and_unstable_models():
    assert_brackets(cr.robust_performance(2 / (s + 1)), 2)
    assert_brackets(cr.robust_performance(0 * (1 / (s + c))), 0.5)  # stability alone
    assert cr.robust_performance(1 / (s - c)).lower == np.inf


@pytest.mark.parametrize("question", [cr.robust_performance, cr.worst_case_gain])
def test_the_advice_for_a_weight_with_an_integrator_works(question):
    S = cr.feedback(1, c / (s + 1) * (1 + 1 / s) * (1 + 0.2 * cr.Dynamics("d")))
    assert "write 1/(s + 0.0001) in place of 1/s" in question((s / 2 + 0.05) / s * S).reason
    result = question((s / 2 + 0.05) / (s + 0.0001) * S)
    assert result.exact and 0.5 <= result.value < 1
