"""Mechanical models whose rigid-body poles rounding has displaced."""

import re

import control as ct
import numpy as np
import pytest
import scipy.linalg
from builders import transformed
from passive_trial import value_at
from pytest import approx

import control_radii as cr

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*states were dropped", "ignore:this mechanical model", "error:the form keeps"
)
CHAIN = np.array([[1, -1, 0], [-1, 2, -1], [0, -1, 1.0]])


def structure(M, D, K, ports):
    inverse, F = np.linalg.inv(M), np.eye(len(M))[:, ports]
    A = np.block([[0 * M, np.eye(len(M))], [-inverse @ K, -inverse @ D]])
    return ct.ss(A, np.vstack([0 * F, inverse @ F]), np.hstack([0 * F.T, F.T]), 0)


def free_beam(elements):
    """(M, K, the highest frequency) of an aluminium strip of 500 x 20 x 2 mm."""
    h, rigidity, density = 0.5 / elements, 70e9 * 0.02 * 0.002**3 / 12, 2700 * 0.02 * 0.002
    units = np.outer([1, h, 1, h], [1, h, 1, h])
    bending = [[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]] * units
    inertia = [[156, 22, 54, -13], [22, 4, 13, -3], [54, 13, 156, -22], [-13, -3, -22, 4]] * units
    M, K = np.zeros((2, 2 * elements + 2, 2 * elements + 2))
    for k in range(0, 2 * elements, 2):
        K[k : k + 4, k : k + 4] += rigidity / h**3 * bending
        M[k : k + 4, k : k + 4] += density * h / 420 * inertia
    return M, K, np.sqrt(scipy.linalg.eigvalsh(K, M)[-1])


def assert_keeps_response(form, sys, omega, rel=1e-6):
    for point in np.exp(1j * np.array(omega) * sys.dt) if sys.dt else 1j * np.array(omega):
        G = value_at(sys, point)
        assert np.linalg.norm(value_at(form, point) - G) <= rel * np.linalg.norm(G)


@pytest.mark.parametrize("method", ["optimal", "min"])
@pytest.mark.parametrize(("dt", "drag"), [(0.1, 0.001), (0.01, 0)])
def test_a_sampled_free_chain(dt, drag, method):
    sys = structure(np.eye(3), 0.01 * CHAIN + drag * np.eye(3), CHAIN, [0]).sample(dt, "bilinear")
    form = cr.to_ph(sys, method=method)
    assert cr.verify(form) and form.dropped_states == 1
    assert_keeps_response(form, sys, [0.01, 0.3, 1, 1.7, 20])


@pytest.mark.slow
@pytest.mark.parametrize("damping", ["none", "stiffness", "tip"])
@pytest.mark.parametrize(("elements", "ports"), [(4, [-2]), (4, [0, -2, -1]), (10, [-2])])
def test_a_free_beam_gets_its_physical_energy(elements, ports, damping):
    M, K, fastest = free_beam(elements)
    D = 0.05 / fastest * K * (damping == "stiffness")
    D[-1, -1] += 0.01 * fastest * M[-1, -1] * (damping == "tip")
    sys = structure(M, D, K, ports)
    form = cr.to_ph(sys)
    assert form.dropped_states == 2 and form.error <= 1e-5
    assert_keeps_response(form, sys, [10, 100, 1e3, 1e4], 1e-5)
    # A bent beam that a blow at the port has just set moving.
    q, v = np.random.default_rng(0).normal(size=len(M)), sys.B[len(M) :, 0]
    assert form.energy(form.transform @ np.r_[q, 0 * v]) == approx(q @ K @ q / 2, rel=1e-6)
    assert form.energy(form.transform @ np.r_[0 * q, v]) == approx(v @ M @ v / 2, rel=1e-6)


def test_a_sampled_beam_without_damping():
    M, K, fastest = free_beam(4)
    sys = structure(M, 0 * K, K, [-2]).sample(1 / fastest, "bilinear")
    assert_keeps_response(cr.to_ph(sys), sys, [10, 100, 1e3, 1e4], 1e-5)


def test_the_slow_resonance_of_a_stiff_sampled_stage_is_judged_too():
    stretch = np.eye(4) - np.eye(4, k=-1)
    M, K = np.diag([20, 2, 0.05, 1e-3]), stretch.T * [1e4, 1e7, 1e8, 3e8] @ stretch
    sys = structure(M, 0 * K, K, [2]).sample(
        1 / np.sqrt(scipy.linalg.eigvalsh(K, M)[-1]), "bilinear"
    )
    form = cr.to_ph(sys)
    assert_keeps_response(form, sys, [5, 19.6, 100, 2e3], max(10 * form.error, 1e-8))


def test_the_verdict_stays_with_the_model_as_given():
    sys = structure(np.eye(3), 0.01 * CHAIN, CHAIN - 1e-13 * np.eye(3), [0])
    assert not cr.check_passivity(sys).passive
    with pytest.warns(UserWarning, match=r"only to within the rounding.* from \S+ rad/s on"):
        assert cr.verify(cr.to_ph(sys))


@pytest.mark.parametrize(("spring", "damper"), [(-1e-9, 0.01), (0, -1e-8)])
def test_more_than_rounding_is_refused(spring, damper):
    sys = structure(np.eye(3), damper * np.eye(3), CHAIN + spring * np.eye(3), [0])
    with pytest.raises(ValueError, match="not passive"):
        cr.to_ph(sys)


def test_the_advised_margin_spares_the_low_frequencies():
    stiff = np.diag([1e8, 0, 0]) + np.pad(CHAIN[:2, :2] - np.diag([0, 1]), (1, 0))
    sys = structure(np.eye(3), 0 * stiff, stiff - 1e-9 * np.eye(3), [0, 1])
    sys = transformed(sys, np.random.default_rng(0))
    with pytest.raises(ValueError, match="nearest_stable") as caught:
        cr.to_ph(sys)
    margin = float(re.search(r"margin=(\S+)\)", str(caught.value))[1])
    assert_keeps_response(cr.nearest_stable(sys, margin=margin).system, sys, [10, 100], 0.02)
