"""What a round of the level-set method clears is below the level, whatever its scalings."""

import control as ct
import numpy as np
import pytest

import control_radii as cr
from control_radii.engine.certificates import levelset
from control_radii.engine.response import RememberingResponse, Response
from control_radii.engine.samples import Samples
from control_radii.measures.loop import ComplexLoop, RealLoop
from control_radii.measures.real_gain import RealGain
from control_radii.models.intake import take

MEASURES = {
    "real gain": lambda: RealGain(3, 3),
    "complex loop": lambda: ComplexLoop("bounded_real", (3, 3), 2, 2),
    "real loop": lambda: RealLoop("bounded_real", (3, 3), 2, 2),
}


def response_of(seed):
    rng = np.random.default_rng(seed)
    M, B, C = rng.standard_normal((6, 6)), rng.standard_normal((6, 3)), rng.standard_normal((3, 6))
    sys = ct.ss(M - M.T - 0.3 * np.eye(6), B, C, 0)
    model = take(sys * (0.8 * cr.stability_radius(sys).value))
    return Response(model.core, model.boundary)


@pytest.mark.slow
@pytest.mark.parametrize("name", MEASURES)
@pytest.mark.parametrize("bend", [-3.0, 0.0, 3.0])
@pytest.mark.parametrize("seed", range(3))
def test_varying_scalings_clear_exactly_where_their_bound_is_low(name, bend, seed):
    response, measure = response_of(seed), MEASURES[name]()
    samples = Samples(response, measure, 1e-8, -np.inf, 0.0, response.span)
    anchor = float(np.abs(response.axis_poles.imag).max())
    scaling = measure.scaling(response.at(anchor))
    scalings = levelset._Scalings(anchor, scaling, scaling * [0.7, -0.4][: len(scaling)], bend)
    omega = anchor + np.linspace(-0.2, 0.2, 200)
    bounds = levelset._frozen_bounds(samples, omega, scalings, np.inf)
    level = float(np.median(bounds))
    remaining, _ = levelset._uncleared(samples, np.array([response.span]), level, scalings)
    assert np.array_equal(levelset._interval_of(remaining, omega) >= 0, bounds > level)


def test_remembered_values_are_the_same_and_cannot_be_spoiled():
    plain = response_of(0)
    remembering = RememberingResponse(plain.system, plain.boundary)
    for omega in ([0.0, 1.0, np.inf], [2.0, 1.0, 2.0], [], [np.inf, 0.0]):
        G = remembering(np.array(omega))
        np.testing.assert_allclose(G, plain(np.array(omega)), rtol=1e-12, atol=1e-14)
        G[:] = np.nan


def test_worst_case_gain_of_the_distillation_column():
    """Skogestad and Postlethwaite's column, whose best scaling follows a narrow, curved valley."""
    s, gain = ct.tf("s"), np.array([[87.8, -86.4], [108.2, -109.6]])

    def twice(scalar):
        return ct.append(ct.ss(scalar), ct.ss(scalar))

    G = twice(1 / (75 * s + 1)) * gain
    K = twice(0.7 * (75 * s + 1) / (s + 1e-5)) * np.linalg.inv(gain)
    through = np.kron([[1, 0, 0], [0, 0, 1], [1, 0, 0]], np.eye(2))
    entry, exit_ = np.kron([[0, 1, 1]], np.eye(2)), np.kron([[1], [0], [1]], np.eye(2))
    weights = twice(0.5 * (10 * s + 1) / (10 * s + 1e-5)), twice((s + 0.2) / (0.5 * s + 1))
    plant = ct.append(*weights) * (exit_ * G * entry + through).lft(-K)
    worst = cr.worst_case_gain(plant, 2, 2)
    assert worst.exact and worst.value == pytest.approx(45.074, abs=2e-4)
    assert np.linalg.norm(worst.perturbation, 2) == pytest.approx(1)
    assert ct.linfnorm(worst.system)[0] == pytest.approx(worst.value, rel=1e-6)
