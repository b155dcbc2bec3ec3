"""The certificate without an eigenvalue problem, against the Hamiltonian test and exact proofs.

RADII_TRIALS sets how many models are tried.
"""

import os

import control as ct
import numpy as np
import oracles
import pytest
from builders import KINDS, build, stable, with_margin
from evidence import check_feedback
from modal_families import FAMILIES, certificate, member, nearly_defective
from oracles import peak_gain
from pytest import approx

import control_radii as cr
from control_radii.engine import search
from control_radii.engine.certificates import expansions, subdivision
from control_radii.engine.certificates.subdivision import FEWEST_STATES
from control_radii.engine.response import Response
from control_radii.measures.gain import Gain
from control_radii.models.intake import take

TRIALS = range(int(os.environ.get("RADII_TRIALS", 36)) // 2)
REGIONS = [cr.HalfPlane(), cr.HalfPlane(1e-4), cr.Sector(0.001), cr.Disc(1), cr.Disc(40, -39)]


def trial(number, modes=8):
    """(generator, model, kind of sums): each family meets both kinds."""
    rng = np.random.default_rng(number)
    family = FAMILIES[number % len(FAMILIES)]
    return rng, member(family, rng, modes), ("direct", "nested")[number % 2]


def both(sums, function, *arguments, **options):
    results = []
    for name in (sums, "hamiltonian"):
        with certificate(name):
            results.append(function(*arguments, **options))
    return results


@pytest.mark.slow
@pytest.mark.parametrize("has_residues", [True, False])
@pytest.mark.parametrize("sums", ["direct", "nested"])
@pytest.mark.parametrize("region", REGIONS, ids=str)
def test_cubics_enclose_the_response(region, sums, has_residues, monkeypatch):
    monkeypatch.setattr("control_radii.linalg.modal_form._MOST_ENTRIES", 10**6 * has_residues)
    sys = member("modal", np.random.default_rng(1))
    response = Response(take(sys).core, region.boundaries()[0])
    edges = np.r_[-np.inf, expansions.seams(response), np.inf]
    with certificate(sums):
        roots = [root for root, _ in expansions.intervals_between(response, edges)]
    for intervals in roots:
        for _ in range(9):
            # The inner half of the intervals holds the resonances.
            chosen = np.argsort(np.abs(intervals.low + intervals.high))[:6]
            intervals = intervals.split(np.sort(chosen))[0]
            cubic = intervals._cubic(slice(None))
            for tau in (-0.999, -0.4, 0.1, 0.7, 0.999):
                true = oracles.at_points(sys, response.boundary.points(intervals.frequencies(tau)))
                fitted = np.tensordot(tau ** np.arange(4), cubic.coefficients, 1)
                assert (np.linalg.norm(true - fitted, axis=(1, 2)) <= cubic.remainder + 1e-11).all()


@pytest.mark.parametrize("family", ["light", "sampled", "complex"])
def test_a_table_gives_the_response(family, monkeypatch):
    monkeypatch.setattr(subdivision, "_TABLE_POLES", 2)
    model = take(member(family, np.random.default_rng(2), 20))
    response = Response(model.core, model.boundary)
    with certificate("nested"):
        table = subdivision.Table(response)
    omega = response.starts()
    assert table(omega) == approx(response(omega), rel=1e-9, abs=1e-11)


@pytest.mark.slow
@pytest.mark.parametrize("number", TRIALS)
def test_radii_agree(number):
    _, sys, sums = trial(number)
    radius, other = both(sums, cr.stability_radius, sys)
    assert radius.lower <= other.upper and other.lower <= radius.upper
    assert radius.lower == approx(other.value, rel=1e-7)
    check_feedback(sys, radius, tol=1e-7)
    assert cr.verify(radius)


@pytest.mark.parametrize("region", [*REGIONS[1:3], cr.Disc(30, -1)], ids=str)
def test_radii_agree_in_a_region(region):
    sys = member("modal", np.random.default_rng(3))
    radius, other = both("nested", cr.stability_radius, sys, region=region)
    assert radius.exact and 0 < radius.lower <= other.upper
    assert radius.value == approx(other.value, rel=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("number", TRIALS)
def test_verdicts_and_bands_agree(number, kind):
    rng, sys, sums = trial(number)
    fraction = rng.choice([-0.7, -0.5, -0.1, -1e-6, 1e-6])
    sys = with_margin(sys, kind, fraction / 2 if kind == "positive_real" else fraction * 3)
    report, other = both(sums, cr.check_passivity, sys, kind=kind)
    assert report.proven and (report.passive, report.strict) == (other.passive, other.strict)
    assert report.margin == approx(other.margin, rel=1e-7, abs=1e-9)
    # A gap that is missed joins two bands, which errs on the safe side.
    for low, high in other.bands:
        inside = (
            (low + high) / 2 if np.isfinite(high - low) else np.clip(0, low + 1e-3, high - 1e-3)
        )
        assert any(a <= inside <= b for a, b in report.bands)
    edges = np.ravel(other.bands)
    assert all(np.isclose(edge, edges, rtol=1e-7).any() for edge in np.ravel(report.bands))
    assert not cr.verify(report).refuted


def test_a_faint_band_beside_the_edge_of_another_is_found():
    def resonance(frequency, damping):
        return ct.ss(
            ct.tf([2 * damping * frequency, 0], [1, 2 * damping * frequency, frequency**2])
        )

    # Its real part changes sign near 1 rad/s, and the search starts from its strong resonances.
    sys = ct.ss(ct.tf(1, [1, 2.1, 1])) + sum(resonance(w, 1e-3) for w in range(100, 300, 10))
    for frequency in 1 - np.geomspace(1e-4, 0.03, 6):
        faint = -1.2 * sys(1j * frequency).real * resonance(frequency, 1e-7)
        with certificate("direct"):
            low, high = cr.check_passivity(sys + faint).bands[0]
        assert low < frequency < high < frequency + 1e-6


@pytest.mark.parametrize("size", [1e-120, 1e-85, 1e85, 1e120])
def test_the_size_of_the_gain_does_not_matter(size):
    real, imaginary = np.random.default_rng(0).normal(size=(2, 4, 5, 2, 2))
    cubic = (real + 1j * imaginary) * 0.1 ** np.arange(4)[:, None, None, None]
    parts = cubic, np.full(5, 1e-5), np.full(5, 4.0)
    scaled = Gain(2, 2).chord_deviation(*(size * part for part in parts))
    assert scaled / size == approx(Gain(2, 2).chord_deviation(*parts))


@pytest.mark.slow
def test_bad_eigenvectors_and_flat_responses_go_to_the_hamiltonian_test(monkeypatch):
    calls, original = [], search.cover_by_level_sets
    monkeypatch.setattr(search, "cover_by_level_sets", lambda s: calls.append(s) or original(s))
    rng = np.random.default_rng(4)
    defective = nearly_defective(rng, FEWEST_STATES)
    radius = cr.stability_radius(defective)
    assert calls and radius.value * peak_gain(defective) == approx(1, rel=1e-7)
    calls.clear()
    skew = rng.normal(size=(FEWEST_STATES + 10,) * 2)
    B = rng.normal(size=(len(skew), 2))
    all_pass = build(skew - skew.T - B @ B.T / 2, B, -B.T, np.eye(2))
    radius = cr.stability_radius(all_pass)
    assert calls and radius.exact and radius.value == approx(1, rel=1e-8)


def test_a_proof_that_runs_out_widens_the_bracket(monkeypatch):
    monkeypatch.setattr(
        "control_radii.engine.certificates.subdivision.interval_budget", lambda *_: 10
    )
    sys = with_margin(member("light", np.random.default_rng(5)), "positive_real", 1e-3)
    with certificate("nested"):
        radius, report = cr.stability_radius(sys), cr.check_passivity(sys)
        with pytest.warns(UserWarning, match="not certified"):
            cr.passivity_index(sys, band=(0.1, 10))
    assert not radius.exact and radius.lower * peak_gain(sys) <= 1
    assert not (report.passive or report.proven)


@pytest.mark.slow
@pytest.mark.parametrize("dt", [0, 0.1])
@pytest.mark.parametrize("ports", [1, 2])
def test_it_proves_the_peak_alone(monkeypatch, dt, ports):
    monkeypatch.delattr(search, "cover_by_level_sets")
    sys = stable(np.random.default_rng(ports), FEWEST_STATES + 20, ports, ports, dt)
    radius, gain = cr.stability_radius(sys), peak_gain(sys, 1000)
    assert radius.exact and radius.lower * gain <= 1
    assert radius.value * gain == approx(1, rel=1e-6)
