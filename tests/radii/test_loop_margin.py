import math
import pickle

import control as ct
import numpy as np
import pytest
import uncertain_cases as cases
from control.exception import ControlDimension

import control_radii as cr

s = ct.tf("s")
LOOPS = {
    "pid with a delay": (1 + 0.5 / s + 0.3 * s) / (s + 1) ** 2 * ct.tf(*ct.pade(0.4, 5)),
    "unstable plant": 3 * (s + 0.3) / (s * (s - 1)),
    "double integrator": (2 * s + 1) / (s**2 * (0.1 * s + 1)),
    "sampled": ct.c2d(ct.ss(2 / (s * (s + 1))), 0.05),
    "two loops": ct.ss(
        ct.tf([[[2], [1]], [[-1], [3]]], [[[1, 1, 0], [1, 2]], [[1, 3], [1, 2, 0]]])
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("skew", [0, 1, -0.5])
@pytest.mark.parametrize("name", LOOPS)
def test_it_agrees_with_python_control_on_a_fine_grid(name, skew):
    L = LOOPS[name]
    margin = cr.loop_margin(L, skew=skew)
    omega = np.geomspace(1e-3, math.pi / L.dt if L.dt else 1e4, 150)
    omega = np.sort(
        np.r_[omega, np.clip(margin.frequency * np.linspace(0.99, 1.01, 21), *omega[[0, -1]])]
    )
    disk, gain, phase = ct.disk_margins(L, omega, skew=skew)
    assert margin.exact and margin.lower <= disk and margin.value == pytest.approx(disk, rel=1e-4)
    if not skew:
        assert ct.mag2db(margin.gain_margin[1]) == pytest.approx(gain, rel=1e-3)
        assert margin.phase_margin == pytest.approx(phase, rel=1e-3)
    if math.isfinite(margin.frequency) and np.isfinite(margin.factors).all() and margin.frequency:
        broken = np.eye(L.ninputs) + np.atleast_2d(L(margin.point)) * margin.factors
        assert np.linalg.svd(broken, compute_uv=False)[-1] < 1e-6
        assert np.abs(margin.system.poles() - margin.point).min() < 1e-6
    for factor in margin.gain_margin:
        poles = ct.feedback(np.clip(factor, -1e3, 1e3) * L, np.eye(L.ninputs)).poles()
        assert (np.abs(poles).max() - 1 if L.dt else poles.real.max()) < 1e-7


def test_a_peak_that_a_grid_misses():
    w = 37.123
    L = 1 / s + 4e-4 * -w * s / (s**2 + 2e-4 * w * s + w**2) * 0.45
    margin = cr.loop_margin(L)
    coarse = ct.disk_margins(L, np.geomspace(1e-2, 1e3, 2000))[0]
    fine = ct.disk_margins(L, w * np.linspace(0.999, 1.001, 4001))[0]
    assert margin.value == pytest.approx(fine, rel=1e-3) and coarse > 5 * margin.value


@pytest.mark.slow
def test_channels():
    P, K = cases.satellite()
    both = cr.loop_margin(P, K, at="both")
    assert [loop.value for loop in both.loops] == pytest.approx([2] * 4)
    assert both.loops[0].gain_margin[0] == pytest.approx(0, abs=1e-7)
    assert both.loops[0].phase_margin == pytest.approx(90)
    assert cr.loop_margin(P, K, at="output").value == pytest.approx(cr.loop_margin(P * K).value)
    assert repr(pickle.loads(pickle.dumps(both))) == repr(both)
    tall, gain = ct.ss([[0, 1], [0, 0]], [[0], [1]], np.eye(2), 0), np.array([[1, 2]])
    assert cr.loop_margin(tall, gain).value == pytest.approx(
        cr.loop_margin((2 * s + 1) / s**2).value
    )
    assert len(cr.loop_margin(tall, gain, at="both").loops) == 3
    with pytest.raises(ControlDimension, match="controller"):
        cr.loop_margin(tall)


def test_a_loop_that_is_not_stable_has_no_margin():
    assert cr.loop_margin(9 / (s + 1) ** 3).value == 0
    hidden = cr.loop_margin(1 / (s - 1), (s - 1) / s)
    assert hidden.value == 0 and "closed loop is not stable" in hidden.reason


def test_an_uncertain_loop_has_the_margin_of_its_worst_member():
    gain, lag = cr.Parameter("gain", 1, percent=30), cr.Parameter("lag", 0.5, percent=40)
    L = gain / (s * (lag * s + 1) * (0.2 * s + 1))
    margin = cr.loop_margin(L)
    assert margin.exact and margin.worst == pytest.approx({"gain": 1.3, "lag": 0.7})
    assert margin.value == pytest.approx(cr.loop_margin(L.at(**margin.worst)).value, rel=1e-5)
    assert all(cr.loop_margin(sample).value >= margin.lower for sample in L.samples(10, rng=0))
    broken = cr.loop_margin(5.5 * L)
    assert broken.value == 0 and broken.gain_margin == (1, 1) and broken.worst["gain"] > 1


@pytest.mark.parametrize("name", ["pid with a delay", "sampled", "two loops"])
def test_the_allpass_breaks_the_loop(name):
    L = ct.ss(LOOPS[name])
    margin, eye = cr.loop_margin(L), ct.ss([], [], [], np.eye(L.ninputs), L.dt)
    delta = margin.allpass()
    broken = ct.feedback(L * (eye + delta / 2) * ct.feedback(eye, delta / 2, 1), eye)
    assert np.abs(broken.poles() - margin.point).min() < 1e-6


def test_a_half_plane_of_factors_prints_as_such():
    assert "from nearly 0 to over 1e+06\n  phase margin:  90 degrees" in repr(cr.loop_margin(2 / s))


@pytest.mark.slow
@pytest.mark.parametrize("order", [1, 2, 3])
def test_a_transfer_matrix_whose_entries_share_integrators(order):
    rows = [[(12.8, 16.7, 1), (-18.9, 21, 3)], [(6.6, 10.9, 7), (-19.4, 14.4, 3)]]  # Wood and Berry
    P = ct.combine_tf(
        [[g / (T * s + 1) * ct.tf(*ct.pade(delay, order)) for g, T, delay in row] for row in rows]
    )
    K = ct.combine_tf(
        [[0.375 * (1 + 1 / (8.29 * s)), 0 * s], [0 * s, -0.075 * (1 + 1 / (23.6 * s))]]
    )
    apart = cr.loop_margin(P, K, at="output")
    assert apart.value > 0.5 and cr.loop_margin(P * K).value == pytest.approx(apart.value, rel=1e-6)
