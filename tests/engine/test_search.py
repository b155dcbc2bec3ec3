import control as ct
import numpy as np
import oracles
import pytest
from builders import build, modal, stable, with_margin
from pytest import approx

import control_radii as cr
from control_radii.engine.certificates.crossings import crossings
from control_radii.engine.real_axis_crossings import largest_real_value
from control_radii.engine.response import Response
from control_radii.linalg.boundary import IMAGINARY_AXIS
from control_radii.linalg.realization import Realization
from control_radii.models.intake import take


@pytest.mark.parametrize("dt", [0, 1])
@pytest.mark.parametrize("n", [3, 20, 80])
@pytest.mark.parametrize("is_defective", [False, True])
def test_response_matches_direct_solves(dt, n, is_defective):
    A, B, C, D = oracles.matrices(stable(np.random.default_rng(n), n, 2, 3, dt))
    sys = build(-0.5 * np.eye(n) + 0.4 * np.eye(n, k=1) if is_defective else A, B, C, D, dt)
    model = take(sys)
    response = Response(model.core, model.boundary)
    for frequency in (np.array([0.7]), np.linspace(0, 3, 40)):
        assert response(model.prewarped(frequency)) == approx(
            oracles.response(sys, frequency), rel=1e-8
        )


@pytest.mark.slow
@pytest.mark.parametrize("family", range(3))
def test_eigenvalue_test_alone_finds_the_peak(monkeypatch, family):
    """With useless starting points, only the level sets can lead to the answer."""
    rng = np.random.default_rng(family)
    frequencies = [
        rng.uniform(1, 2, 20),
        10 ** rng.uniform(-6, 6, 20),
        10 ** rng.uniform(-1, 1, 4),
    ][family]
    A, B, C = modal(rng, frequencies, np.full(len(frequencies), 1e-3), 2, 2)
    sys = with_margin(build(A, B, C, 0), "bounded_real", 0.2)

    def radii():
        return [
            cr.stability_radius(sys).value,
            cr.stability_radius(sys, field="real").value,
            cr.check_passivity(sys).margin,
            cr.performance_radius(sys, 1, 1).value,
            cr.performance_radius(sys, 1, 1, field="real").value,
        ]

    expected = radii()
    monkeypatch.setattr(
        Response, "starts", lambda self, budget=None: np.array([0.0, 0.123, np.inf])
    )
    assert radii() == approx(expected, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("modes", [3, 25])
@pytest.mark.parametrize("decades", [1, 4])
@pytest.mark.parametrize("damping", [1e-2, 1e-5])
def test_level_at_the_feedthrough_still_finds_a_narrow_dip(monkeypatch, modes, decades, damping):
    """Sampling sees only the margin at infinity, where no Hamiltonian matrix exists."""
    rng = np.random.default_rng(modes)
    A, B, _ = modal(rng, 10 ** rng.uniform(-decades, decades, modes), np.full(modes, damping), 2, 2)
    for level in (1.0, 0.0):
        C = B.T * np.repeat([-0.1] + [1] * (modes - 1), 2)
        for kind, sys in (
            ("positive_real", build(A, B, C, level * np.eye(2))),
            ("bounded_real", build(A, B, -1e-3 * C, 0.9 * np.eye(2))),
        ):
            expected = cr.check_passivity(sys, kind=kind)
            with monkeypatch.context() as patch:
                patch.setattr(
                    Response, "starts", lambda self, budget=None: np.array([0.0, 0.123, np.inf])
                )
                found = cr.check_passivity(sys, kind=kind)
            assert (found.passive, found.margin) == (
                expected.passive,
                approx(expected.margin, rel=1e-7),
            )
            assert found.margin <= oracles.least_margin(sys, kind, 50) + 1e-8


@pytest.mark.parametrize("unit", [1, 1e10, 1e-10])
def test_crossings_do_not_depend_on_the_unit_of_the_states(unit):
    """The phase of 1/(s + 1)⁸ is an odd multiple of 90° where atan ω is one of 90°/8."""
    A, identity = np.eye(8, k=-1) - np.eye(8), np.eye(8)
    system = Realization(A, identity[:, :1] * unit, identity[-1:] / unit, np.zeros((1, 1)))
    found = crossings(Response(system, IMAGINARY_AXIS), np.array([[0, 0.5], [0.5, 0]]))
    for omega in np.tan(np.pi / 16 * np.array([1, 3, 5])):
        assert np.abs(found - omega).min() < 1e-8


@pytest.mark.parametrize("size", [0.01, 1.0, 3.0])
def test_a_response_that_only_touches_the_real_axis_is_bounded(size):
    """Im g ∝ ω(1 − ω²)² keeps its sign at ω = 1, where g = 1/4. At 0 and ∞, g = 0."""
    s = ct.tf("s")
    model = take(ct.ss((size * s * (s**2 + 1) ** 2 - s**2 * (1 - s**2)) / (1 - s**2) ** 3))
    peak = largest_real_value(Response(model.core, model.boundary), 1e-8)
    assert peak.value - peak.error <= 0.25 * (1 + 1e-12) and peak.bound >= 0.25
    assert peak.bound == approx(0.25, rel=1e-6)
