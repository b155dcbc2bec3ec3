"""Uncertain arithmetic against the same formula in plain complex numbers."""

import copy
import pickle
from fractions import Fraction

import control as ct
import numpy as np
import pytest
from control.exception import ControlDimension

import control_radii as cr
from control_radii.exact.matrices import rational

s = ct.tf("s")
m, c = cr.Parameter("m", 2, percent=30), cr.Parameter("c", 0.4, range=(0.1, 0.5))
k = cr.Parameter("k", 9, plus_minus=3)

# formula, its states, and the most copies of all parameters together
FORMULAS = {
    "oscillator": (lambda s, m, c, k: 1 / (m * s**2 + c * s + k), 2, 3),
    "transmissibility": (lambda s, m, c, k: (c * s + k) / (m * s**2 + c * s + k), 2, 3),
    "mobility": (lambda s, m, c, k: s / (s * s * m + s * c + k), 2, 3),
    "mode": (lambda s, m, c, k: k**2 / (s**2 + 2 * c * k * s + k**2), 2, 4),
    "corner frequency": (lambda s, m, c, k: m / (s / k + 1), 1, 2),
    "lags": (lambda s, m, c, k: 1 / ((m * s + 1) * (c * s + 1) * (k * s + 1)), 3, 3),
    "lead": (lambda s, m, c, k: (m * s + 1) / (c * s + 1) / (s + 3), 2, 2),
    "pid": (lambda s, m, c, k: (k + m / s + c * s) * (1 / (s + 1) ** 2), 3, 3),
    "pid last": (lambda s, m, c, k: 1 / (m * s + 1) ** 2 * (k + 1 / s + c * s), 3, 4),
    "two pids": (lambda s, m, c, k: (k + 1 / s + s) * (m + c / s + s) / (s + 1) ** 3, 5, 4),
    "sensitivity": (lambda s, m, c, k: 1 / (1 + k / (s * (m * s + c))), 2, 3),
    "closed loop": (lambda s, m, c, k: (L := k / (s * (m * s + c))) / (1 + L), 2, 3),
    "divider": (lambda s, m, c, k: (Z := 1 / (c * s)) / (k + Z), 1, 2),
    "parallel rlc": (lambda s, m, c, k: 1 / (1 / k + 1 / (m * s) + c * s), 2, 3),
    "two branches": (lambda s, m, c, k: 1 / (1 / (k + m * s) + 1 / (1 + c * s)), 2, 6),
    "improper": (lambda s, m, c, k: k + m * s + 1 / (c * s), 1, 3),
    "powers": (lambda s, m, c, k: (k - m) ** -2 * (s + c) ** -1 - m**0, 1, 5),
    "over a system": (lambda s, m, c, k: k / (s + m) ** 3 / ((s + 2) / (s + 1) ** 2), 4, 4),
    "tiny units": (lambda s, m, c, k: 1 / (1e-21 * m * s**2 + 1e-12 * c * s + k), 2, 3),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", FORMULAS)
def test_a_formula_means_what_it_says(name):
    formula, states, copies = FORMULAS[name]
    T = formula(s, m, c, k)
    assert T.nstates == states and sum(T.repeats.values()) <= copies
    rate = 1e10 if name == "tiny units" else 1
    for values in [{"m": 2, "c": 0.4, "k": 9}, {"m": 1.3, "c": 0.9, "k": 14}]:
        own = {key: values[key] for key in T.elements}
        for point in rate * np.array([0.3j, 1 + 2j, 40j]):
            assert T.at(**own)(point) == pytest.approx(formula(point, **values), rel=1e-11)


def test_a_chain_has_each_parameter_once():
    m1, m2, k1, k2, d = (cr.Parameter(x, 1.3, percent=20) for x in ("m1", "m2", "k1", "k2", "d"))

    def matrices(m1, m2, k1, k2, d):
        A = [[0, 0, 1, 0], [0, 0, 0, 1], [-(k1 + k2) / m1, k2 / m1, -d / m1, d / m1]]
        A += [[k2 / m2, -k2 / m2, d / m2, -d / m2]]
        return A, [0, 0, 1 / m1, 0], [0, 1, 0, 0], 0

    T = cr.uncertain_ss(*matrices(m1, m2, k1, k2, d))
    assert set(T.repeats.values()) == {1}
    values = {"m1": 1.0, "m2": 3.0, "k1": 0.5, "k2": 7.0, "d": 0.1}
    assert np.allclose(T.at(**values).A, matrices(**values)[0], rtol=1e-14, atol=0)


def test_a_rounded_rank_one_matrix_costs_one_copy_and_a_weak_dependence_is_kept():
    rng = np.random.default_rng(0)
    A0, A1 = rng.normal(size=(5, 5)), np.outer(rng.normal(size=5), rng.normal(size=5))
    ports = np.ones((5, 1)), np.ones((1, 5)), 0
    assert cr.uncertain_ss(A0 + k * A1, *ports).repeats == {"k": 1}
    weak = cr.uncertain_ss(k * np.diag([1, 1e-30, 0, 0, 0]), *ports)
    assert weak.at(k=3).A[1, 1] == pytest.approx(3e-30, rel=1e-14, abs=0)


@pytest.mark.parametrize("dt", [0, 0.1])
def test_connections_agree_with_python_control(dt):
    rng = np.random.default_rng(1)
    G = ct.ss(*(rng.normal(size=shape) for shape in [(3, 3), (3, 2), (2, 3), (2, 2)]), dt)
    X, delta = rng.normal(size=(2, 2)), cr.Dynamics("delta", 2, 2, bound=0.5)
    T = cr.uncertain_ss([[-k / m, 1], [0, -c]], np.eye(2), [[1, m], [0, 1]], 0, dt) + delta
    values = {"k": 7, "m": 1.5, "c": 0.2, "delta": ct.ss(-0.5, [[1, 2]], [[1], [3]], X, dt)}
    H = T.at(**values)
    for join in [
        lambda T: G * T - T * G,
        lambda T: X * T + (G - T * X) / 2,
        lambda T: ct.tf(G)[0, 1] * T + 1,
        lambda T: ct.feedback(T, G, 1),
        lambda T: cr.feedback(G, T),
        lambda T: ct.series(G, T, T),
        lambda T: ct.parallel(G, -T),
        lambda T: T**2 * T[[1, 0], 1:],
        lambda T: G / (T + G),
    ]:
        assert np.allclose(join(T).at(**values)(0.7j), join(H)(0.7j), rtol=1e-9)
        assert join(T).dt == dt


def test_the_plant_closes_to_the_model():
    T = cr.uncertain_tf([c, k], [m, c, k], inputs="road", outputs="body")
    assert T.plant.input_labels == ["road", "w_c[0]", "w_k[0]", "w_m[0]"]
    closed = T.plant.lft(ct.ss([], [], [], np.diag([-1, 0.5, 1])), 3, 3)
    assert closed(2j) == pytest.approx(T["body", "road"].at(c=0.1, k=10.5, m=2.6)(2j))


def test_an_lft_closes_the_last_channels_with_the_values_themselves():
    rng = np.random.default_rng(2)
    P = ct.ss(-np.eye(2), *(0.1 * rng.normal(size=shape) for shape in [(2, 4), (5, 2), (5, 4)]))
    T = cr.uncertain_lft(P, [c, cr.Dynamics("d", 1, 2), c])
    delta = ct.ss([], [], [], [[0.3, 0, 0, 0], [0, 1, 2, 0], [0, 0, 0, 0.3]])
    assert T.at(c=0.3, d=[[1, 2]])(1j) == pytest.approx(P.lft(delta, 3, 4)(1j))


@pytest.mark.parametrize("dt", [0, 0.05])
def test_samples_stay_within_the_stated_uncertainty(dt):
    T = cr.uncertain_tf([1], [k, c], dt) * cr.Dynamics("d", 2, 1, bound=3)
    for values, sample in zip(T.sample_values(5, rng=0), T.samples(5, rng=0), strict=True):
        assert 6 <= values["k"] <= 12 and 0.1 <= values["c"] <= 0.5
        assert cr.stability_radius(values["d"]).upper >= 1 / 3
        assert isinstance(sample, ct.StateSpace) and np.array_equal(sample.A, T.at(**values).A)


def test_pickles_and_copies():
    T = cr.uncertain_tf([k], [m, c, k], 0.1, inputs="f") * (1 + cr.Dynamics("d"))
    for again in (pickle.loads(pickle.dumps(T)), copy.deepcopy(T)):
        assert repr(again) == repr(T) and again.elements == T.elements
        assert np.array_equal(again.plant.A, T.plant.A) and again.input_labels == ["f"]
    assert pickle.loads(pickle.dumps(k)) == k and pickle.loads(pickle.dumps(k / m)).at(m=3) == 3
    assert b"control_radii.uncertain" not in pickle.dumps([T, k, cr.Dynamics("d"), k * m])


@pytest.mark.parametrize(
    ("attempt", "error", "words"),
    [
        (lambda: k + cr.Parameter("k", 9, percent=1), ValueError, "two different elements"),
        (lambda: 1 / cr.Parameter("a", 1, plus_minus=2), ZeroDivisionError, "holds zero"),
        (lambda: s / (k - 4 * m), ValueError, "holds zero"),
        (lambda: 1 / cr.Dynamics("d"), ZeroDivisionError, "zero at the nominal"),
        (lambda: cr.uncertain_tf([1], [k - 9, 1]), ZeroDivisionError, "leading coefficient"),
        (lambda: (1 / (m * s + 1)).at(m=0), ZeroDivisionError, "not defined"),
        (lambda: k**0.5, TypeError, "whole number"),
        (lambda: k * 1j, TypeError, "complex"),
        (lambda: ct.ss([[-k]], 1, 1, 0), TypeError, "uncertain_ss"),
        (lambda: cr.check_passivity(1 / (s + k)), TypeError, "passivity_radius"),
        (lambda: (1 / (s + k)).at(q=1), ValueError, "no element 'q'"),
        (lambda: cr.Parameter("a", 0, percent=10), ValueError, "plus_minus"),
        (lambda: cr.Parameter("a", 3, range=(0, 1)), ValueError, "must hold"),
        (lambda: cr.Parameter("a", 3), ValueError, "exactly one"),
        (lambda: cr.uncertain_ss([[k, 1]], 1, 1, 0), ControlDimension, "square"),
        (lambda: cr.uncertain_tf([k], [1, 1], 0.1) * (1 / s), ValueError, "timebase"),
        (lambda: cr.feedback(k / 9, 1, sign=1), ValueError, "ill-posed"),
    ],
)
def test_bad_input_names_its_cause(attempt, error, words):
    with pytest.raises(error, match=words):
        attempt()


@pytest.mark.parametrize("plain", [ct.ss, ct.tf])
def test_an_array_of_parameters_meets_a_plain_system(plain):
    P, gains = plain(ct.ss(-np.eye(2), [[1, 2], [3, 4]], np.eye(2), 0)), np.diag([k, m])
    for join in [lambda X: P * X, lambda X: X * P, lambda X: P + X, lambda X: X - P]:
        assert np.allclose(join(gains).at(k=7, m=1)(1j), join(np.diag([7.0, 1]))(1j))
    assert ct.append(k * P, P)[-1, -1].nominal(0) == pytest.approx(4)


def test_entries_of_a_transfer_matrix_share_their_poles():
    pendulum = cr.uncertain_tf([[[k]], [[k, 0]]], [[[1, 0, -m]], [[1, 0, -m]]])
    row = cr.uncertain_tf([[[k], [1, c]]], [[[1, 0], [1, 1, 0]]])
    square = cr.uncertain_tf([[[k], [1]], [[c], [m]]], [[[1, 0]] * 2] * 2)
    assert [T.nstates for T in (pendulum, row, square)] == [2, 2, 2]
    assert np.allclose(pendulum.at(k=7, m=3)(2j), [[-1], [-2j]])
    assert np.allclose(row.at(k=7, c=1)(2j), [[7 / 2j, 1 / 2j]])


def test_an_uncertain_delay():
    approximation = cr.uncertain_tf(*ct.pade(c, 3)).at(c=0.2)
    assert approximation(3j) == pytest.approx(ct.tf(*ct.pade(0.2, 3))(3j))
    with pytest.raises(TypeError, match="within its range"):
        assert c > 0.3


def test_a_transfer_matrix_goes_in_exactly_unless_its_unstable_poles_cancel_to_rounding():
    faint = ct.tf([[[1], [1]], [[1], [1 + 1e-13]]], [[[1, 1]] * 2] * 2)
    assert (k * faint).nstates == 2 and "realization" not in cr.verify(
        cr.stability_radius(k * faint)
    ).scope
    pendulum = ct.tf(ct.ss([[0.3, 1], [0.7, -1.1]], [[1, 0.1], [0.3, 1]], [[1, 0.7], [0.2, 1]], 0))
    margin = cr.stability_radius(cr.feedback(k * pendulum, np.eye(2)))
    assert margin.lower > 1 and "our realization" in cr.verify(margin).scope


def test_integers_and_fractions_become_rationals_without_rounding():
    for value in (2**70 + 1, Fraction(1, 3), 0.1, np.float32(0.1)):
        exact = rational(value)
        assert (exact.p, exact.q) == value.as_integer_ratio()
