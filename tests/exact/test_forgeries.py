"""Forged fields that hide in the allowance, or that a proof might not read."""

from dataclasses import replace

import control as ct
import numpy as np
import pytest
import scipy.signal
from builders import s

import control_radii as cr

PASSIVE = {"passive": True, "bands": [], "margin": 0.0, "exact": False, "allowance": 1e-8}
PROPER = [
    1 / (s - 50) + 1e14 / (s + 1e14),
    1 / s + 1 / (s - 50) + 1e14 / (s + 1e14),
    50 - 0.01 / s + 50e10 / (s + 1e10),
    1 - 1e-9 * s / (s * s + 1) + 1e6 / (s + 1e6),
    1 + 1e-9 / (s * s + 1) + 1e6 / (s + 1e6),
]


@pytest.mark.parametrize(
    "sys",
    [
        *PROPER,
        *map(ct.ss, PROPER[:3]),
        ct.ss(1 - 1e-9 * s / (s * s + 1)) + ct.ss(1e6 / (s + 1e6)),
        1e-6 * s - 2e-9 + 1 / (1e-9 * s + 1e9),
        ct.ss(np.diag([50, -1e14]), [[0], [1e14]], [[0, 1]], 0),
        scipy.signal.ZerosPolesGain([49], [50, -1e14], 1e14),
    ],
)
def test_a_fast_pole_excuses_nothing(sys):
    report = cr.check_passivity(sys)
    assert not report.passive and not cr.verify(report).refuted
    assert cr.verify(replace(report, **PASSIVE)).claims[0].outcome == "refuted"


@pytest.mark.parametrize("allowance", [2e-8, 0.5, 3.0, -1.0, np.nan])
def test_the_allowance_has_a_ceiling(allowance):
    sys = 1 / (s + 1) - 1e-9
    for result in (cr.check_passivity(1 / s), cr.nearest_passive(sys)):
        assert cr.verify(replace(result, allowance=allowance)).refuted


@pytest.mark.parametrize("dt", [0, 0.1])
def test_frequencies_are_checked(dt):
    sys = ct.ss(1 / (s * s + 0.2 * s + 1))
    sys = sys.sample(dt) if dt else sys
    radii = [cr.stability_radius(sys), cr.stability_radius(sys, perturb="A")]
    verdicts = [cr.check_passivity(sys, kind=kind) for kind in ("positive_real", "bounded_real")]
    for result in radii + verdicts:
        assert cr.verify(result) and "frequency" not in cr.verify(result).scope
        for forged in (result.frequency * 1.01, 0.0, np.inf, np.nan):
            assert cr.verify(replace(result, frequency=forged)).refuted


def test_what_is_not_read_is_listed():
    sys = ct.ss(-1, 4, 0.25, 1)
    assert ".system" in cr.verify(cr.stability_radius(sys)).scope
    assert "the frequency; that .system" in cr.verify(cr.passivity_radius(sys)).scope
    assert "the frequency" in cr.verify(cr.passivity_index(sys)).scope


def test_an_undecided_verdict_claims_nothing():
    report = cr.check_passivity(1 + 1 / (s + 1))
    proof = cr.verify(replace(report, passive=False, strict=False, proven=False, exact=False))
    assert not proof and not proof.refuted and "it is passive" in str(proof)
