"""Common factors cancel, and near ones do not."""

import numpy as np
import pytest
import scipy.signal
from multiprecision import oscillator, relative_error, response

from control_radii.linalg.boundary import IMAGINARY_AXIS, UNIT_CIRCLE
from control_radii.linalg.minimal import minimal, scaled_minreal
from control_radii.linalg.realization import Realization, parallel


def with_roots(zeros, poles):
    system = Realization(*scipy.signal.zpk2ss(zeros, poles, 1))
    return system.rescaled(system.balancing())


@pytest.mark.parametrize("rate", [1e-6, 1, 1e9])
@pytest.mark.parametrize("common", [-3, 0, 3])
def test_a_common_factor_cancels_at_any_time_scale(rate, common):
    system = with_roots([common * rate], rate * np.array([common, -1, -2]))
    small, s = minimal(system, IMAGINARY_AXIS), 1j * rate
    assert small.n == 2 and 0 < small.spectrum.rounding < 1e-12
    assert relative_error(response(small, s), 1 / (s + rate) / (s + 2 * rate)) < 1e-12


def test_an_integrator_cancels_in_discrete_time():
    small = minimal(with_roots([1], [1, 0.875]), UNIT_CIRCLE)
    assert small.n == 1 and relative_error(response(small, 1j), 1 / (1j - 0.875)) < 1e-13


def test_a_near_cancellation_stays():
    system = with_roots([3 + 1e-8], [3, -1, -2])
    assert minimal(system, IMAGINARY_AXIS) is system


def test_a_weak_but_lightly_damped_mode_stays():
    weak = Realization(oscillator(1, 1e-9), np.array([[0], [1e-13]]), np.eye(2)[:1], np.eye(1))
    system = parallel([with_roots([], [-1]), weak])
    assert minimal(system, IMAGINARY_AXIS) is system


def test_ports_may_have_units_of_their_own():
    gains = 2.0 ** np.array([-60, 60])
    B, C = np.eye(3, 2) * gains, gains[:, None] * np.array([[1, 0, 1], [0, 1, 1]])
    system = Realization(np.diag([-1.0, -2, -3]), B, C, np.zeros((2, 2)))
    small = scaled_minreal(system, 1e-11, 0.0, 1.0, gains, gains)
    assert small.n == 2
    assert relative_error(small.at(0) / np.outer(gains, gains), np.diag([1, 0.5])) < 1e-14
