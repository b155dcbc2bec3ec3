import control as ct
import matplotlib.pyplot as plt
import numpy as np
import oracles
import pytest
from builders import s, stable
from pytest import approx

import control_radii as cr

ex = cr.examples
DISCRETE = ct.tf([1, 0.2], [1, -1, 0.5], 0.1)
COMPLEX = stable(np.random.default_rng(0), is_complex=True)
PLOTS = {
    "passivity": lambda: cr.passivity_plot(
        [ex.reduced_ladder(), cr.to_ph(cr.passivate(ex.reduced_ladder()))]
    ),
    "gain": lambda: cr.passivity_response([DISCRETE, 1 / (s + 1)], kind="bounded_real").plot(),
    "complex data": lambda: cr.passivity_plot(COMPLEX),
    "sparse": lambda: cr.passivity_plot(ex.rlc_ladder(400, R=1.0, G=1.0, sparse=True)),
    "stability": lambda: cr.radius_plot([ex.qiu(), s / (s + 1) ** 3]),
    "discrete": lambda: cr.stability_radius(DISCRETE, field="real").plot(),
    "performance": lambda: cr.radius_plot(ex.hu_qiu(), cr.performance_radius, nu=3, ny=3),
    "worst case": lambda: cr.worst_case_gain(ex.hu_qiu(), 3, 3, size=0.2).plot(),
    "passivity radius": lambda: cr.passivity_radius(ex.fazzi(), kind="bounded_real").plot(),
    "polynomial": lambda: cr.radius_plot(ex.mass_spring_matrices(2), cr.polynomial_radius, norm=1),
    "matrix sets": lambda: cr.pseudospectrum_plot(ex.qiu().A, points=25, levels=[0.01]),
    "unstable sets": lambda: cr.pseudospectrum_plot(ex.grcar(6), points=25, field="complex"),
    "polynomial sets": lambda: cr.pseudospectrum_plot(
        [1, 2, 3, 1], points=25, region=cr.Sector(0.2)
    ),
    "root locus": lambda: cr.pseudospectrum_plot([DISCRETE, 2 * DISCRETE], points=25),
    "repair": lambda: cr.nearest_passive(ex.grivet_talocia(), kind="bounded_real").plot(),
    "stable repair": lambda: cr.nearest_stable(ex.grcar(4), dt=True).plot(),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", PLOTS)
def test_labelled_and_nothing_clipped(name):
    plot = PLOTS[name]()
    assert isinstance(plot, ct.ControlPlot)
    assert plot.legend.get_texts()
    assert all(ax.get_xlabel() and ax.get_ylabel() for ax in plot.axes.flat)
    plot.figure.canvas.draw()
    drawn, (width, height) = plot.figure.get_tightbbox(), plot.figure.get_size_inches()
    assert min(drawn.x0, drawn.y0, width - drawn.x1, height - drawn.y1) >= 0


def test_narrow_violation_is_on_the_grid_and_shaded():
    sys = 1 - 2.002e-6 * s / (s * s + 2e-6 * s + 1)
    response = cr.passivity_response(sys)
    assert response.values.min() == approx(-1e-3, rel=1e-6)
    assert response.values == approx(sys(1j * response.omega).real, abs=1e-5)
    ax = plt.subplots()[1]
    plot = response.plot(ax=ax, label="notch", title="Mine")
    assert (plot.axes[0, 0], ax.get_title(), len(ax.patches)) == (ax, "Mine", 1)
    assert plot.legend.get_texts()[0].get_text() == "notch"


def test_radius_curves_are_the_pointwise_radii():
    sys = ex.qiu()
    response = cr.radius_response(sys)
    for trace, oracle in zip(response.traces, (oracles.gains, oracles.real_mu), strict=True):
        assert 1 / trace.values == approx(oracle(oracles.response(sys, trace.omega)), rel=1e-6)
        assert trace.values.min() == approx(response.radii[trace.field].value)
    with pytest.raises(ValueError, match="not stable"):
        cr.radius_plot(cr.stability_radius(1 / (s - 1)))


@pytest.mark.slow
def test_spectral_values():
    A = ex.qiu().A
    response = cr.pseudospectrum_response(A, points=12)
    points = (response.x + 1j * response.y[:, None]).ravel()
    G = np.linalg.inv(points[:, None, None] * np.eye(4) - A)
    assert response.values["complex"].ravel() == approx(oracles.gains(G))
    assert response.values["real"].ravel() == approx(oracles.real_mu(G), rel=1e-2)
