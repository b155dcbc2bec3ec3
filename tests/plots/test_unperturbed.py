"""Radii that have no curve over frequency draw the model instead."""

import pickle

import control as ct
import numpy as np
import pytest
import scipy.sparse
from builders import s
from pytest import approx

import control_radii as cr

Y = ct.ss((s + 3) / (s**2 + 4 * s + 2) + 0.2)
K = cr.Parameter("k", 8, percent=70)
TWO_PORT = ct.ss(-1, [[1, 1]], [[1], [1]], 0)


def drawn(plot, number=0):
    return plot.lines[0, 0][number].get_xydata() @ [1, 1j]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "sys"),
    [
        (cr.max_passivity_radius, Y),
        (lambda sys: cr.storage_radius(sys, np.eye(2)), Y),
        (cr.passivity_radius, Y - 0.5),
        (lambda sys: cr.passivity_radius(sys + cr.Parameter("d", 0, plus_minus=0.1)), Y - 0.5),
    ],
)
def test_passivity_margin(make, sys):
    radius = make(sys)
    plot = radius.plot()
    assert drawn(plot).imag == approx(sys(1j * drawn(plot).real).real)
    assert plot.figure.get_suptitle().startswith(radius.quantity)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "poles"),
    [
        (lambda: cr.stability_radius(ct.ss(-1, 1, 0, 0)), [-1]),
        (lambda: cr.stability_radius(1 / (s - 1)), [1]),
        (lambda: cr.stability_radius(ct.tf(1, [1, 2], 0.1), field="real"), [-2]),
        (lambda: cr.stability_radius(np.diag([0.5, 2]), dt=1), [0.5, 2]),
        (lambda: cr.stability_radius(scipy.sparse.diags_array([-1.0, 2])), [-1, 2]),
        (lambda: cr.stability_radius(1 / (s + 1), region=cr.HalfPlane(2)), [-1]),
        (lambda: cr.stability_radius(1 / (s - K)), [8]),
        (lambda: cr.polynomial_radius([1, 1, -2]), [-2, 1]),
        (lambda: cr.performance_radius(ct.ss(1, [[1, 1]], [[1], [1]], 0), 1, 1), [1]),
        (lambda: cr.worst_case_gain(TWO_PORT, 1, 1, size=2), [-1]),
    ],
)
def test_poles_against_the_region(make, poles):
    plot = pickle.loads(pickle.dumps(make())).plot(Hz=True)
    plot.figure.canvas.draw()
    assert np.sort(drawn(plot)) == approx(poles)
    assert "boundary of the region" in [text.get_text() for text in plot.legend.get_texts()]


@pytest.mark.slow
def test_infinite_gain_shows_the_poles_that_reach_the_boundary():
    plot = cr.worst_case_gain(cr.feedback(K / (s * (s + 1) * (s + 3)))).plot()
    assert sorted(drawn(plot, 1), key=np.imag) == approx([-(3**0.5) * 1j, -4, 3**0.5 * 1j], 1e-3)


@pytest.mark.slow
def test_gain_against_a_level_that_it_exceeds():
    for radius in (
        cr.performance_radius(TWO_PORT, 1, 1, level=0.5),
        cr.performance_radius(K / 8 / (s + 1), level=0.5),
    ):
        curve = drawn(radius.plot())
        assert curve.imag == approx(1 / abs(1j * curve.real + 1))


def test_curve_that_is_infinite_everywhere_leaves_the_axes_empty():
    plot = cr.radius_plot(ct.ss(-1, 1, 0, 0))
    plot.figure.canvas.draw()
    assert "radius inf" in [text.get_text() for text in plot.legend.get_texts()]
