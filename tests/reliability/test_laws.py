"""Answers follow the known law under changes of units, states, ports and time base."""

import os

import control as ct
import numpy as np
import pytest
from builders import (
    FAMILIES,
    FIELDS,
    KINDS,
    awkward,
    build,
    stable,
    transformed,
    violating,
    with_margin,
)
from oracles import matrices, response
from pytest import approx

import control_radii as cr

TRIALS = int(os.environ.get("RADII_TRIALS", 36)) // 3
CONTINUOUS = [family for family in FAMILIES if family != "discrete"]
# Dense transformations round a model's slow or sharp modes into different ones.
FRAGILE = ("light", "stiff")


@pytest.fixture(
    params=range(TRIALS), ids=lambda seed: f"{CONTINUOUS[seed % len(CONTINUOUS)]}-{seed}"
)
def trial(request):
    rng, family = np.random.default_rng(request.param), CONTINUOUS[request.param % len(CONTINUOUS)]
    return with_margin(awkward(family, rng), "positive_real", rng.choice([-0.1, 0.1])), rng, family


def answers(sys):
    """Quantities of the transfer function, each in its units."""
    radii = [1 / cr.stability_radius(sys, field=field).value for field in FIELDS]
    report = cr.check_passivity(sys)
    assert report.passive == (report.margin > 0)
    return np.array([*radii, report.margin])


def rescaled(sys, time=1.0, gain=1.0):
    A, B, C, D = matrices(sys)
    return build(A * time, B * time, C * gain, D * gain, sys.dt)


def bilinear(sys):
    A, B, C, D = matrices(sys)
    K = np.linalg.inv(np.eye(len(A)) - A)
    return build(K @ (np.eye(len(A)) + A), K @ B, 2 * C @ K, D + C @ K @ B, 2.0)


def cayley(sys):
    A, B, C, D = matrices(sys)
    K = np.linalg.inv(np.eye(len(D)) + D)
    return build(A - B @ K @ C, B @ K, 2 * K @ C, np.eye(len(D)) - 2 * K)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("time", "gain"), [(1e12, 1), (1e-12, 1), (1, 1e12), (1, 1e-12), (1e12, 1e-12)]
)
def test_units(trial, time, gain):
    sys, _, _ = trial
    twin = rescaled(sys, time, gain)
    assert answers(twin) / gain == approx(answers(sys), rel=1e-7)
    bands = np.array(cr.check_passivity(sys).bands)
    assert np.array(cr.check_passivity(twin).bands) / time == approx(bands, rel=1e-6)
    distance = cr.nearest_passive(sys).distance
    assert cr.nearest_passive(twin).distance / (gain * time**0.5) == approx(distance, rel=1e-3)


@pytest.mark.slow
def test_states_transposition_and_port_order(trial):
    sys, rng, family = trial
    A, B, C, D = matrices(sys)
    order, d = rng.permutation(len(D)), 10 ** rng.uniform(-8, 8, len(A))
    twins = [
        build(A.T, C.T, B.T, D.T),
        build(A, B[:, order], C[order], D[order][:, order]),
        build(A * d[:, None] / d, B * d[:, None], C / d, D),
    ]
    expected = answers(sys)
    for twin in twins + ([] if family in FRAGILE else [transformed(sys, rng), bilinear(sys)]):
        assert answers(twin) == approx(expected, rel=1e-7)


@pytest.mark.slow
def test_cayley_map_swaps_the_kinds(trial):
    sys, _, _ = trial
    sys = rescaled(sys, gain=0.5 * cr.stability_radius(sys).value)
    first, second = cr.check_passivity(sys), cr.check_passivity(cayley(sys), kind="bounded_real")
    assert first.passive == second.passive
    assert np.array(second.bands) == approx(np.array(first.bands), rel=1e-6)
    assert cr.passivity_index(sys, "relative").value == approx(1 - second.margin, rel=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("factor", [1e12, 1e-12])
def test_every_other_function_under_scaling(factor):
    rng = np.random.default_rng(1)
    plant = with_margin(stable(rng, 4, 3, 3), "bounded_real", 0.3)
    passive = with_margin(stable(rng), "positive_real", 0.1)
    fast = rescaled(plant, time=factor)
    whole = build(*(factor * M for M in matrices(passive)))
    for field in FIELDS:
        for function in (cr.performance_radius, cr.worst_case_gain):
            expected = function(plant, 2, 1, field=field).value
            assert function(fast, 2, 1, field=field).value == approx(expected, rel=1e-7)
        expected = cr.passivity_radius(passive, field=field).value
        assert cr.passivity_radius(whole, field=field).value / factor == approx(expected, rel=1e-7)
        expected = cr.stability_radius(plant.A, field=field).value
        assert cr.stability_radius(fast.A, field=field).value / factor == approx(expected, rel=1e-7)
        expected = cr.polynomial_radius([1, 2, 3, 1], field=field).value
        found = cr.polynomial_radius(factor * np.array([1, 2, 3, 1]), field=field).value
        assert found / factor == approx(expected, rel=1e-7)
    best = cr.max_passivity_radius(passive).value
    assert cr.max_passivity_radius(whole).value / factor == approx(best, rel=1e-7)
    assert cr.passivity_radius(cr.to_ph(whole)).value / factor == approx(best, rel=1e-6)
    for twin, time in (
        (rescaled(passive, time=factor), factor),
        (rescaled(passive, gain=factor), 1),
    ):
        omega = time * np.geomspace(0.01, 100, 9)
        assert response(cr.to_ph(twin), omega) == approx(response(twin, omega), rel=1e-8, abs=0)
    expected = cr.passivity_index(passive, "output").value
    found = cr.passivity_index(rescaled(passive, factor, factor), "output").value
    assert found * factor == approx(expected, rel=1e-7)
    expected = cr.nearest_stable(-plant.A).distance
    assert cr.nearest_stable(-fast.A).distance / factor == approx(expected, rel=1e-5)
    broken = violating(rng, KINDS[0])
    expected = cr.nearest_passive(broken, perturb="ABCD").distance
    twin = build(*(factor * M for M in matrices(broken)))
    assert cr.nearest_passive(twin, perturb="ABCD").distance / factor == approx(expected, rel=1e-4)


@pytest.mark.parametrize("time", [1e12, 1e-12])
@pytest.mark.parametrize("gain", [1e12, 1e-12])
def test_transfer_functions_in_any_units(time, gain):
    s = ct.tf([1 / time, 0], 1)
    assert cr.stability_radius(gain * s / (s + 1) ** 3, field="real").value * gain == approx(8 / 3)
    assert cr.check_passivity(gain / (s + 1) ** 2).bands == [
        (approx(time, rel=1e-9, abs=0), np.inf)
    ]
    assert cr.is_passive(gain * (s + (s * s + 2) / (s * (s * s + 3)) + 1 / (s + 1)))
    assert cr.passivity_index(gain / (s + 1), "output").value * gain == approx(1)
