"""Random awkward models against a dense sweep. RADII_TRIALS sets how many."""

import os

import numpy as np
import oracles
import pytest
from builders import FAMILIES, KINDS, awkward, with_margin
from evidence import check_feedback, check_passivity_witness
from pytest import approx

import control_radii as cr

TRIALS = int(os.environ.get("RADII_TRIALS", 36))


@pytest.fixture(params=range(TRIALS), ids=lambda seed: f"{FAMILIES[seed % len(FAMILIES)]}-{seed}")
def trial(request):
    rng = np.random.default_rng(request.param)
    return awkward(FAMILIES[request.param % len(FAMILIES)], rng), rng


@pytest.mark.slow
def test_complex_radius_misses_no_peak(trial):
    sys, _ = trial
    radius = cr.stability_radius(sys)
    check_feedback(sys, radius)
    assert radius.exact
    assert radius.lower * oracles.peak_gain(sys) <= 1 + 1e-10


@pytest.mark.slow
def test_real_radius_misses_no_peak(trial):
    sys, _ = trial
    radius = cr.stability_radius(sys, field="real")
    omega = oracles.grid(sys, 120)
    G = oracles.response(sys, omega)
    if sys.D.size == 1:
        g = G[:, 0, 0]
        crossings = np.flatnonzero(g.imag[:-1] * g.imag[1:] < 0)
        roots = [
            oracles.scipy.optimize.brentq(
                lambda w: oracles.response(sys, w).item().imag, *omega[k : k + 2], xtol=1e-300
            )
            for k in crossings
        ]
        swept = np.abs(oracles.response(sys, np.array(roots)).real).max(initial=0)
    else:
        swept = oracles.sweep(lambda w: oracles.real_mu(oracles.response(sys, w)), omega, 1)
    if np.isfinite(radius.value):
        check_feedback(sys, radius, "real")
    assert radius.exact
    assert swept <= (1 + 1e-9) / radius.lower
    assert radius.value >= cr.stability_radius(sys).lower


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_verdict_close_to_the_boundary(trial, kind):
    sys, rng = trial
    share = rng.choice([-1, 1]) * 10 ** rng.uniform(-7, -1)
    sys = with_margin(sys, kind, share)
    report, swept = cr.check_passivity(sys, kind=kind), oracles.least_margin(sys, kind)
    scale = max(oracles.peak_gain(sys, 100), abs(swept))
    assert report.margin <= swept + 1e-8 * abs(swept) + 1e-9 * scale
    at_worst = oracles.margins(oracles.response(sys, report.frequency), kind)[0]
    assert at_worst == approx(report.margin, abs=1e-9 * scale)
    assert report.passive == report.strict == (min(swept, at_worst) > 0)
    omega = oracles.grid(sys)
    margin = oracles.margins(oracles.response(sys, omega), kind)
    listed = np.zeros(len(omega), bool)
    for low, high in report.bands:
        listed |= (omega >= low) & (omega <= high)
    clear = np.abs(margin) > 1e-9 * scale
    assert (listed == (margin < 0))[clear].all()


@pytest.mark.slow
def test_passivity_radius_misses_no_peak(trial):
    sys, rng = trial
    kind = KINDS[rng.integers(2)]
    sys = with_margin(sys, kind, rng.uniform(0.02, 0.5))
    radius = cr.passivity_radius(sys, kind=kind)
    check_passivity_witness(sys, radius, kind)
    assert radius.exact
    values = oracles.complex_passivity_values(sys, oracles.grid(sys, 40), kind)
    assert radius.lower * values.max() <= 1 + 1e-8


@pytest.mark.slow
def test_repair_is_passive_by_the_sweep(trial):
    sys, rng = trial
    kind = KINDS[rng.integers(2)]
    sys = with_margin(sys, kind, -rng.uniform(0.01, 0.5))
    repair = cr.nearest_passive(sys, kind=kind)
    assert oracles.least_margin(repair.system, kind) >= 0
    assert repair.lower <= repair.distance <= repair.lower * (1 + 1e-3)


@pytest.mark.slow
def test_real_passivity_radius_is_attained(trial):
    sys, rng = trial
    kind = KINDS[rng.integers(2)]
    sys = with_margin(sys, kind, rng.uniform(0.02, 0.5))
    radius = cr.passivity_radius(sys, kind=kind, field="real")
    check_passivity_witness(sys, radius, kind, "real")
    assert radius.value >= cr.passivity_radius(sys, kind=kind).lower
    assert radius.lower >= 0.95 * radius.value
