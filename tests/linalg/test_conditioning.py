"""Better states give, in doubles, the response and poles that the data define exactly."""

import numpy as np
import pytest
import scipy.signal
from multiprecision import eigenvalues, oscillator, random, relative_error, response
from pytest import approx

from control_radii.linalg.arrays import EPS
from control_radii.linalg.boundary import IMAGINARY_AXIS, UNIT_CIRCLE
from control_radii.linalg.conditioning import conditioned, nonnormality
from control_radii.linalg.precise import Pencil
from control_radii.linalg.realization import Realization, series
from control_radii.linalg.spectrum import Spectrum


def companion(poles):
    return Realization(*scipy.signal.tf2ss([1], np.poly(poles).real))


@pytest.mark.parametrize(
    "poles, boundary, omega",
    [
        (np.exp(-2e-3 * np.arange(1, 6)), UNIT_CIRCLE, 1e-3),
        (np.exp(1e-2 * np.array([-1e-3 + 1j, -1e-3 - 1j, -1, -2, 1])), UNIT_CIRCLE, 5e-3),
        (-1e-3 + 1j * np.outer([1, -1], [1, 1.002, 1.004]).ravel(), IMAGINARY_AXIS, 1.002),
    ],
)
def test_companion_forms(poles, boundary, omega):
    given, point = companion(poles), boundary.point(omega)
    core, left, right, plain = conditioned(Pencil.of(given), boundary)
    assert nonnormality(core.spectrum, boundary).max() <= 1e3 < nonnormality(plain, boundary).max()
    tol = 100 * EPS / abs(point - poles).min()  # what rounding a pole alone would cost, times 100
    assert relative_error(core.at(point), response(given, point)) < tol
    assert abs(core.spectrum.poles[:, None] - eigenvalues(given.A)).min(axis=0).max() < 1e-12
    assert relative_error(left @ given.B, core.B) < 1e-9
    assert relative_error(given.C @ right, core.C) < 1e-9


def test_a_cascade_in_bad_units_is_only_scaled():
    given = series(companion([-1, -2]), series(companion([-3]), companion([-1e-3, -1e3])))
    given = given.rescaled(2.0 ** np.array([90, 60, -80, 0, 40]))
    core, left, right, plain = conditioned(Pencil.of(given), IMAGINARY_AXIS)
    assert plain is core.spectrum and np.array_equal(left @ given.A @ right, core.A)
    states = core.spectrum.solve(np.array([1j]), core.B)
    assert relative_error(core.C @ states, response(given, 1j)) < 1e-11


def test_a_good_model_keeps_its_states():
    given = Realization(oscillator(1, 1e-9), random((2, 1)), random((1, 2)), np.eye(1))
    assert np.array_equal(conditioned(Pencil.of(given), IMAGINARY_AXIS).core.A, given.A)


def test_nonnormality_against_a_closed_form():
    Q = np.linalg.qr(random((2, 2)))[0]
    assert nonnormality(Spectrum(Q @ np.diag([-1, -1e6]) @ Q.T), IMAGINARY_AXIS) == approx(1)
    # At s = 0 the resolvent has a norm of 1e5/2, and the nearest pole is at a distance of 1.
    skewed = Spectrum(Q @ np.array([[-1, 1e5], [0, -2]]) @ Q.T)
    assert 5e3 < nonnormality(skewed, IMAGINARY_AXIS).item() < 5e5
