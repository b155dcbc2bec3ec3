"""Lines and circles, against their elementary geometry."""

import numpy as np
import pytest
from pytest import approx

from control_radii.linalg.boundary import (
    IMAGINARY_AXIS,
    UNIT_CIRCLE,
    Boundary,
    band_spans,
    boundary_of,
    pole_frequency,
    resolving_frequencies,
    side_of,
)

TURN = np.exp(0.4j)


@pytest.mark.parametrize(
    "boundary, depth",
    [
        (IMAGINARY_AXIS, lambda p: -p.real),
        (UNIT_CIRCLE, lambda p: 1 - abs(p)),
        (Boundary(3.0, -2.0, 0.0, 1.0), lambda p: -2 - p.real),
        (Boundary(5.0, -1.0, -1.0, 1.0), lambda p: 2 - abs(p + 3)),
        (Boundary(TURN, 0.0, 0.0, 1.0), lambda p: -(p / TURN).real),
    ],
)
def test_geometry(boundary, depth):
    omega, points = np.array([-30, -1, 0, 1e-9, 2]), np.array([0.5j, -4 + 1j, 3, -1e8j])
    on_it = boundary.points(omega)
    assert depth(on_it) == approx(0, abs=1e-14)
    assert [boundary.point(w) for w in omega] == approx(on_it)
    assert boundary.to_axis(on_it) == approx(1j * omega)
    assert boundary.depth(points) == approx(depth(points))
    assert depth(points + boundary.outward(points) * depth(points)) == approx(0, abs=1e-7)


def test_infinite_frequency():
    assert UNIT_CIRCLE.point(np.inf) == UNIT_CIRCLE.points(np.array([-np.inf]))[0] == -1
    assert np.isinf(IMAGINARY_AXIS.point(np.inf))
    assert 1e16 < abs(UNIT_CIRCLE.to_axis(np.array([-1.0]))[0]) < np.inf
    assert UNIT_CIRCLE.frequency(np.inf, 0.1) == approx(10 * np.pi)


def test_frequencies_in_rad_per_second():
    assert boundary_of(None) is IMAGINARY_AXIS and boundary_of(True) is UNIT_CIRCLE
    [(low, high)] = band_spans((3, np.pi / 0.1), 0.1, is_real=True)
    assert UNIT_CIRCLE.point(low) == approx(np.exp(0.3j)) and high == np.inf
    assert UNIT_CIRCLE.frequency(low, 0.1) == approx(3)
    assert band_spans((1, 2), 0, is_real=False) == [(-2, -1), (1, 2)]
    assert band_spans((0, 2), 0, is_real=False) == [(-2, 2)]
    assert pole_frequency(0.5 * np.exp(-0.3j), 0.1, is_real=False) == approx(-3)
    assert pole_frequency(-1 - 2j, 0, is_real=True) == 2


def test_an_error_disc_that_touches_is_on_the_boundary():
    assert side_of(np.array([2, 1, 0, -1, -2]), 1).tolist() == [1, 0, 0, 0, -1]


@pytest.mark.parametrize(
    "poles", [[-1] * 20, [-1e-9 + 1j, -1e-9 - 1j, 1e-8 + 1.000001j], -np.logspace(-8, 8, 5)]
)
@pytest.mark.parametrize("step", [0.3, np.pi])
def test_the_grid_resolves_the_phase_out_to_infinity(poles, step):
    poles = np.array(poles, dtype=complex)
    omega = np.r_[-np.inf, resolving_frequencies(poles, step), np.inf]
    phase = 2 * np.arctan2(omega[:, None] - poles.imag, abs(poles.real)).sum(axis=1)
    assert (np.diff(omega) > 0).all() and np.diff(phase).max() <= step * (1 + 1e-9)
    assert len(omega) < 30 * np.pi * len(poles) / step
