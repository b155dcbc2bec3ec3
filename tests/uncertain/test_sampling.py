"""Sampling against python-control's, member by member."""

import pickle

import control as ct
import numpy as np
import pytest
import wired
from builders import s
from control.exception import ControlNotImplemented
from pytest import approx

import control_radii as cr
from control_radii.exact.parametric.evaluation import Evaluation
from control_radii.uncertain.substitution import as_control, at_values

k, m = cr.Parameter("k", 4, percent=25), cr.Parameter("m", 2, percent=20)
SPRING = cr.uncertain_tf(1 / (m * s**2 + 0.4 * s + k), inputs="f", outputs="x", name="spring")
Z = np.exp(1j * np.array([0.01, 0.15, 1.0, 3.0]))


def by_polynomials(T, values):
    evaluation = Evaluation(T._data(), np.inf, values)
    G = evaluation.exact_model(evaluation.family()).G
    num, den = ([int(c) / int(G.den[0]) for c in p.coeffs()][::-1] for p in (G.num[0][0], G.den))
    return np.polyval(num, Z) / np.polyval(den, Z)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "tustin"},
        {"method": "bilinear", "prewarp_frequency": 3.0},
        {"method": "euler"},
        {"method": "backward_diff"},
        {"method": "gbt", "alpha": 0.3},
    ],
    ids=str,
)
def test_members_are_those_of_c2d(options):
    T, values = pickle.loads(pickle.dumps(ct.c2d(SPRING, 0.1, **options))), {"k": 5.0, "m": 1.7}
    member, expected = T.at(**values), ct.c2d(SPRING.at(**values), 0.1, **options)
    for key in "ABCD":
        assert getattr(member, key) == approx(getattr(expected, key), rel=1e-12, abs=1e-15)
    assert (member.dt, member.name, member.input_labels) == (0.1, expected.name, ["f"])
    assert by_polynomials(T, values) == approx(expected(Z), rel=1e-9 if options else 1e-6)
    assert not options or T.repeats == SPRING.repeats


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(24))
def test_the_approximate_hold_agrees_throughout_the_ranges(seed):
    loop = wired.Loop(seed)
    period = wired.decades(loop.rng, -4, 0) / loop.rate
    declared = {x: cr.Parameter(x, loop.constants[x], range=r) for x, r in loop.ranges.items()}
    P = cr.uncertain_ss(*loop.matrices(**loop.constants | declared), 0)
    T, z = P.sample(period), np.exp(1j * np.geomspace(loop.rate * period / 30, 3, 200))
    assert max(T.repeats.values()) <= 7
    for values in T.sample_values(10, seed):
        approximation = as_control(*at_values(T._form, T._elements, values, period))
        assert approximation(z) == approx(ct.c2d(P.at(**values), period)(z), rel=1e-6, abs=0)


@pytest.mark.parametrize(("gain", "period"), [(1e11, 0.03), (1e-11, 0.03), (1.0, 1e-7)])
def test_extreme_units_and_periods(gain, period):
    g, c = cr.Parameter("g", gain, percent=30), cr.Parameter("c", 0.02, percent=30)
    T = cr.uncertain_ss([[0, 1], [-0.3, -c / m]], [[0], [g / m]], [[1, 0]], 0).sample(period)
    values = {"g": 1.3 * gain, "c": 0.015, "m": 1.6}
    approximation = as_control(*at_values(T._form, T._elements, values, period))
    assert approximation(Z) == approx(T.at(**values)(Z), rel=1e-6, abs=0)


@pytest.mark.parametrize("period", [0.001, 0.05, 0.5])
def test_two_free_masses(period):
    A = [[0, 1, 0, 0], [-k, -0.1, k, 0.1], [0, 0, 0, 1], [k / m, 0.1 / m, -k / m, -0.1 / m]]
    P, values = cr.uncertain_ss(A, [0, 1, 0, 0], [1, 0, 0, 0], 0), {"k": 3.3, "m": 2.4}
    T = P.sample(period)
    approximation = as_control(*at_values(T._form, T._elements, values, period))
    assert approximation(Z) == approx(ct.c2d(P.at(**values), period)(Z), rel=1e-6, abs=0)


def test_a_range_of_many_decades_and_a_hidden_mode():
    tau = cr.Parameter("tau", 0.1, range=(1e-4, 1))
    P = cr.uncertain_ss([[-1 / tau, 0], [0, -k]], [[1 / tau], [0]], [[1, 0]], 0)
    T = P.sample(0.1)
    for value in np.geomspace(1e-4, 1, 30).tolist():
        values = {"tau": value, "k": 5.0}
        approximation = as_control(*at_values(T._form, T._elements, values, 0.1))
        assert approximation(Z) == approx(ct.c2d(P.at(**values), 0.1)(Z), rel=1e-6)
        assert abs(approximation.poles() - np.exp(-0.5)).min() < 1e-6


def test_tustin_keeps_dynamics_and_margins():
    T = cr.feedback(1, 3 * SPRING * (s + 1) / (s + 5) * (1 + 0.2 * cr.Dynamics("d")))
    sampled, delta = T.sample(0.3, "tustin"), ct.ss(-2, 1, 1, 0.3)
    radius = cr.worst_case_gain(sampled)
    assert radius.value == approx(cr.worst_case_gain(T).value, rel=1e-5)
    assert not cr.verify(radius).refuted
    expected = T.at(d=delta).sample(0.3, "tustin")(Z)
    assert by_polynomials(sampled, {"d": delta.sample(0.3, "tustin")}) == approx(expected)
    with pytest.raises(ControlNotImplemented, match="only method='tustin' maps the Dynamics d"):
        T.sample(0.3)


def test_bad_requests():
    with pytest.raises(ValueError, match="continuous-time"):
        SPRING.sample(0.1).sample(0.1)
    with pytest.raises(ValueError, match="Ts must be"):
        SPRING.sample(0)
    with pytest.raises(ValueError, match="method must be"):
        SPRING.sample(0.1, "foh")
    with pytest.raises(ValueError, match="improper"):
        (k * s).sample(0.1, "tustin")
    with pytest.raises(ValueError, match="pole at 4 to infinity"):
        (1 / (s - k)).sample(0.5, "tustin")
    with pytest.warns(UserWarning, match="prewarp_frequency ignored"):
        SPRING.sample(0.1, prewarp_frequency=1)
    with pytest.raises(cr.ConvergenceError, match="method='tustin'"):
        SPRING.sample(1000)
    assert SPRING.sample(1000, "tustin").dt == 1000
