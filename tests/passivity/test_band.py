"""Passivity within a band of frequencies."""

import pickle
from dataclasses import replace

import control as ct
import numpy as np
import pytest
import scipy.sparse
from builders import KINDS, s, stable, with_margin
from built import chain
from pytest import approx

import control_radii as cr
from control_radii.sparse.subspace import Subspace

LAG = 1 / (s + 1) ** 2  # its real part is (1 − ω²)/(1 + ω²)²


def swept_margin(sys, kind, frequencies):
    points = np.exp(1j * frequencies * sys.dt) if sys.dt else 1j * frequencies
    G = sys.C @ np.linalg.solve(points[:, None, None] * np.eye(len(sys.A)) - sys.A, sys.B) + sys.D
    if kind == "bounded_real":
        return 1 - np.linalg.norm(G, 2, axis=(1, 2)).max()
    return np.linalg.eigvalsh(G + G.conj().swapaxes(1, 2)).min() / 2


def test_closed_form():
    inside, across = (cr.check_passivity(LAG, band=band) for band in [(0, 0.5), (0.5, 1.5)])
    assert (inside.strict, inside.margin, inside.frequency) == (True, approx(0.48), 0.5)
    assert str(inside).startswith("Strictly passive (positive real, 0 to 0.5 rad/s)")
    assert (across.passive, across.margin) == (False, approx(-1.25 / 3.25**2))
    assert across.bands == [approx((1, 1.5))]
    assert cr.is_passive(LAG, band=(0, 1)) and not cr.is_passive(LAG, band=(0, 1 + 1e-6))
    assert cr.check_passivity(LAG, band=(0, np.inf)).margin == approx(-0.125)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("dt", [0, 0.1])
@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("seed", range(4))
def test_against_a_sweep_and_a_proof(kind, dt, is_complex, seed):
    rng = np.random.default_rng(seed)
    sys = with_margin(stable(rng, 5, 2, 2, dt, is_complex=is_complex), kind, -0.2)
    low, high = np.sort(rng.uniform(0, 31 if dt else 4, 2)) * [seed % 2, 1]
    report, grid = (
        cr.check_passivity(sys, kind=kind, band=(low, high)),
        np.linspace(low, high, 4000),
    )
    swept = swept_margin(sys, kind, np.r_[grid, -grid])
    assert report.margin <= swept + 1e-8 and report.margin == approx(swept, abs=1e-3)
    assert report.passive == (swept > 0)
    assert all(
        low - 1e-12 <= abs(edge) <= high + 1e-12 or not low for edge in np.ravel(report.bands)
    )
    assert cr.verify(report)
    assert cr.verify(replace(report, passive=not report.passive)).refuted
    assert cr.verify(replace(report, margin=report.margin + 1e-5)).refuted


@pytest.mark.parametrize("sys", [5 + 1 / (s - 1), 5 - 1 / s, 5 + 1 / s**2, 5 - s])
def test_the_poles_still_count(sys):
    report = cr.check_passivity(sys, band=(1, 2))
    assert (report.passive, report.margin) == (False, -np.inf)
    assert cr.verify(report)
    assert not cr.verify(replace(report, passive=True, exact=False, allowance=1e-8))


@pytest.mark.slow
@pytest.mark.parametrize("dt", [0, 0.01])
@pytest.mark.parametrize("lossless", [1 / s, chain(3, 0), chain(3, 0, free=True)])
def test_lossless_poles_beside_a_violation(lossless, dt):
    sys = ct.ss(lossless) + ct.ss(LAG)
    sys = sys.sample(dt, "bilinear") if dt else sys
    for band, passive in [((0, 0.9), True), ((0.1, 1.1), False)]:
        report = cr.check_passivity(sys, band=band)
        assert (report.passive, report.proven) == (passive, True)
        assert not cr.verify(report).refuted
    assert cr.verify(replace(report, passive=True, exact=False, allowance=1e-8)).refuted


def test_the_band_is_cut_at_nyquist_and_survives_pickling():
    report = cr.check_passivity(LAG.sample(0.5), band=(3, 1e9))
    assert pickle.loads(pickle.dumps(report)).band == (3, 2 * np.pi)
    assert cr.verify(report)
    assert cr.verify(replace(cr.check_passivity(LAG, band=(0, 0.5)), band=None)).refuted
    with pytest.raises(ValueError, match="low < high"):
        cr.is_passive(LAG, band=(2, 1))


@pytest.mark.parametrize("by_windows", [False, True])
def test_a_large_sparse_model(by_windows, monkeypatch):
    if by_windows:
        monkeypatch.setattr(Subspace, "settles", lambda self: False)
    lag = ct.ss(LAG)
    A = scipy.sparse.block_diag([lag.A, scipy.sparse.diags_array(-np.linspace(1, 9, 700))])
    B, C = np.r_[lag.B, np.full((700, 1), 1e-4)], np.c_[lag.C, np.full((1, 700), 1e-4)]
    sys = cr.DescriptorSystem(A, B, C)
    assert cr.check_passivity(sys, band=(0, 0.5)).margin == approx(0.48, abs=1e-4)
    assert cr.check_passivity(sys, band=(0, 2)).bands == [approx((1, 2), abs=1e-3)]
