"""Nearly reciprocal and lossless models, dependent ports, and values that violate slightly."""

import control as ct
import numpy as np
import oracles
import pytest
from builders import KINDS, needs_models, real_model, s, stable, transformed, violating
from pytest import approx

import control_radii as cr
from control_radii.repair.convex import problem

BOUNDED = {"kind": "bounded_real"}


def h2_change(sys, repair):
    change = repair.system.C - sys.C
    return np.sqrt(np.trace(change @ oracles.gramian(sys) @ change.T))


def with_ports(sys, left, right):
    return ct.ss(sys.A, sys.B @ right, left @ sys.C, left @ sys.D @ right, sys.dt)


@pytest.mark.slow
@pytest.mark.parametrize("asymmetry", [0, 1e-15, 1e-13, 1e-10, 5e-9, 1e-7])
@pytest.mark.parametrize("is_transformed", [False, True])
def test_nearly_reciprocal_model(asymmetry, is_transformed):
    C = [[-0.5, 0.2, 0.1, 0.3], [0.2 + asymmetry, 0.1, 0.3, -0.2]]
    sys = ct.ss(np.diag([-1.0, -1, -3, -3]), np.tile(np.eye(2), (2, 1)), C, 0)
    sys = transformed(sys, np.random.default_rng(0)) if is_transformed else sys
    repair = cr.nearest_passive(sys)
    assert (repair.distance, repair.exact) == (approx(0.46221, abs=1e-5), True)
    assert h2_change(sys, repair) == approx(repair.distance)
    assert oracles.least_margin(repair.system) >= -1e-14
    assert cr.is_passive(repair.system)


def test_dependent_inputs():
    sys = ct.ss([[0, 1], [-1, -1]], [[0, 0], [1, 2]], np.eye(2), 0)
    repair = cr.nearest_passive(sys)
    assert (repair.distance, repair.exact) == (approx(2.5**0.5), True)
    assert approx(np.outer([1, 2], [1, 2]) / 5, abs=1e-5) == repair.system.C
    assert cr.is_passive(repair.system)


@pytest.mark.parametrize("copies", [2, 3])
def test_repeated_port(copies):
    single = ct.ss((s * s + 0.2 * s + 4) / (s * s + s + 1))
    repair = cr.nearest_passive(with_ports(single, np.ones((copies, 1)), np.ones((1, copies))))
    assert (repair.distance, repair.exact) == (approx(1.01605 * copies / 2, rel=2e-5), True)
    assert oracles.least_margin(repair.system) >= -1e-14


@pytest.mark.parametrize("metric", ["h2", "fro"])
@pytest.mark.parametrize("dt", [0, 1])
def test_ports_that_are_combinations_of_others(metric, dt):
    rng = np.random.default_rng(5)
    small, frame = violating(rng, KINDS[0], dt=dt), np.linalg.qr(rng.normal(size=(4, 2)))[0]
    options = {"perturb": "C", "metric": metric}
    repair = cr.nearest_passive(with_ports(small, frame, frame.T), **options)
    assert repair.distance == approx(cr.nearest_passive(small, **options).distance, rel=1e-4)
    assert repair.exact
    assert oracles.least_margin(repair.system) >= -1e-13


def test_only_the_zero_model_is_passive():
    # In discrete time D is the mean of G, so D = 0 leaves no other choice.
    sys = transformed(
        stable(np.random.default_rng(1), dt=1, feedthrough=0), np.random.default_rng(0)
    )
    repair = cr.nearest_passive(sys, perturb="C")
    assert (repair.system.C.any(), repair.relative_change) == (False, approx(1))


def test_dependent_ports_beside_a_feedthrough_that_moves():
    rng = np.random.default_rng(2)
    small = stable(rng, 4, 3, 3, feedthrough=0) + np.diag([-1.0, -2, 1])
    frame = np.linalg.qr(rng.normal(size=(4, 3)))[0]
    repair = cr.nearest_passive(with_ports(small, frame, frame.T))
    assert (repair.distance, repair.exact) == (
        approx(cr.nearest_passive(small).distance, rel=2e-3),
        True,
    )
    assert cr.is_passive(repair.system)


@pytest.mark.parametrize("excess", [7e-14, 1e-9, 1e-3])
def test_lossless_two_port(excess):
    # A series LC between two loads: S has two unit singular values at every frequency.
    through = 2 * s / (s * s + 2 * s + 1.5)
    sys = ct.ss(ct.combine_tf([[1 - through, through], [through, 1 - through]])) * (1 + excess)
    repair = cr.nearest_passive(sys, **BOUNDED)
    assert oracles.peak_gain(repair.system) <= 1
    assert repair.distance <= 3 * (excess + 1e-6)


@pytest.mark.parametrize("band", [None, (0.1, 5)])
@pytest.mark.parametrize(
    ("kind", "sys", "passive_dc"),
    [
        ("bounded_real", (1 + 1e-7) * (2 * s + 1) / (s + 1) ** 2, 1),
        ("positive_real", (s * s + 0.2 * s - 1e-7) / (s * s + s + 1), 0),
    ],
)
def test_a_dc_gain_that_violates_slightly_moves(kind, sys, passive_dc, band):
    repair = cr.nearest_passive(sys, kind=kind, keep_dc=True, band=band)
    assert repair.system.dcgain() == approx(passive_dc, abs=1e-13)
    assert repair.dc_change == approx(1e-7, rel=1e-6)
    assert "DC gain: moved by 1e-07" in " ".join(str(repair).split())
    assert oracles.least_margin(repair.system, kind) >= -1e-13


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("ports", [2, 4])
@pytest.mark.parametrize("band", [None, (0.1, 3)])
def test_a_search_without_effort_returns_a_passive_model(monkeypatch, kind, ports, band):
    sys = violating(np.random.default_rng(4), kind, 6, ports)
    best = cr.nearest_passive(sys, kind=kind, band=band)
    monkeypatch.setattr(problem, "_OPERATIONS", 3e7)
    monkeypatch.setattr(problem, "_DECOMPOSITIONS", 0)
    hasty = cr.nearest_passive(sys, kind=kind, band=band)
    assert not hasty.exact
    assert hasty.lower <= best.distance
    assert best.lower <= hasty.distance
    assert oracles.least_margin(hasty.system, kind) >= 0
    assert "the least possible change is between" in str(hasty)


def test_the_change_is_given_relative_to_the_model():
    sys = stable(np.random.default_rng(0), feedthrough=0) * 1e4
    repair = cr.nearest_passive(sys)
    assert repair.relative_change == approx(repair.distance / ct.norm(sys, 2))
    assert f"({100 * repair.relative_change:.3g}% of the model)" in str(repair)
    by_entries = cr.nearest_passive(sys, perturb="C", metric="fro")
    assert by_entries.relative_change == approx(by_entries.distance / np.linalg.norm(sys.C))


@pytest.mark.slow
@needs_models
@pytest.mark.parametrize(
    ("name", "distance"),
    [
        ("vf_bandpass_18", 0.052914),
        ("vf_hfss3port_153", 306944),
        ("vf_board8port_184", 808061),
        ("vf_hfss3gain_21", 4.7398e8),
        ("compleib_tl", 0),
        ("compleib_uwv", 641.18),
    ],
)
def test_real_models(name, distance):
    sys, kind = real_model(f"hard/{name}"), KINDS[name.startswith("vf")]
    repair = cr.nearest_passive(sys, kind=kind)
    assert (repair.distance, repair.exact) == (approx(distance, rel=2e-5), True)
    assert cr.is_passive(repair.system, kind=kind)
