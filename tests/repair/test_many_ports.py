import control as ct
import numpy as np
import oracles
import pytest
from builders import MODELS, needs_models, real_model, s
from pytest import approx

import control_radii as cr
from control_radii.linalg.least_norm import LeastNorm, least_distance
from control_radii.repair.convex import penalized, search


@pytest.mark.parametrize(("ports", "poles"), [(1, 1), (2, 7), (4, 6)])
def test_generated_model_is_as_described(ports, poles):
    sys = cr.examples.many_port(ports, poles, peak_gain=1.2, rng=poles)
    G = oracles.response(sys, np.geomspace(0.1, 300, 20))
    assert sys.nstates == ports * poles
    assert approx(G.swapaxes(1, 2), abs=1e-14) == G
    assert oracles.peak_gain(sys) == approx(1.2, rel=1e-6)


def h2_change(sys, repair):
    change = repair.system.C - sys.C
    return np.sqrt(np.trace(change @ oracles.gramian(sys) @ change.T))


def band_change(sys, repair, band):
    difference = ct.ss(sys.A, sys.B, repair.system.C - sys.C, repair.system.D - sys.D)
    nodes, weights = np.polynomial.legendre.leggauss(8)
    edges = np.geomspace(*band, 301)
    half = np.diff(edges)[:, None] / 2
    G = oracles.response(difference, (edges[:-1, None] + half * (1 + nodes)).ravel())
    return np.sqrt((half * weights).ravel() @ np.linalg.norm(G, axis=(1, 2)) ** 2 / np.pi)


@pytest.mark.parametrize("band", [None, (1, 100)])
def test_many_ports_stay_reciprocal(band):
    sys = cr.examples.many_port(8, 6)
    repair = cr.nearest_passive(sys, kind="bounded_real", band=band)
    G = oracles.response(repair.system, np.geomspace(0.1, 300, 20))
    assert repair.exact
    assert approx(G.swapaxes(1, 2), abs=1e-14) == G
    assert oracles.peak_gain(repair.system, 200) <= 1
    measured = band_change(sys, repair, band) if band else h2_change(sys, repair)
    assert repair.distance == approx(measured, rel=1e-6)


@pytest.mark.parametrize("metric", ["h2", "fro"])
def test_shared_poles_give_the_optimum_of_the_semidefinite_program(metric):
    sys = cr.examples.many_port(2, 3, peak_gain=1.5)
    repair = cr.nearest_passive(sys, kind="bounded_real", perturb="C", metric=metric, margin=0)
    weight = oracles.h2_weight(sys) if metric == "h2" else np.eye(8)
    optimum = oracles.least_change_by_sdp(sys, "bounded_real", weight)
    assert repair.distance == approx(optimum, rel=3e-5)


@pytest.mark.slow
@pytest.mark.parametrize("max_hessian_cost", [0, np.inf])
@pytest.mark.parametrize(
    ("kind", "peak_gain", "options"),
    [
        ("bounded_real", 1.05, {}),
        ("bounded_real", 3, {"band": (1, 100)}),
        ("bounded_real", 3, {"keep_dc": True, "band": (1, 100)}),
        ("positive_real", 1, {"reciprocal": False}),
    ],
)
def test_the_lagrangian_agrees_with_the_cuts(
    monkeypatch, max_hessian_cost, kind, peak_gain, options
):
    sys = cr.examples.many_port(4, 4, peak_gain=peak_gain) + 0.3 * np.eye(4) * (peak_gain == 1)
    by_cuts = cr.nearest_passive(sys, kind=kind, **options)
    monkeypatch.setattr(search, "_ROUND_FRACTION", 0)
    monkeypatch.setattr(penalized, "_MAX_HESSIAN_COST", max_hessian_cost)
    repair = cr.nearest_passive(sys, kind=kind, tol=1e-3, **options)
    assert by_cuts.exact
    assert repair.lower <= by_cuts.distance
    assert by_cuts.lower <= repair.distance <= 1.005 * repair.lower
    assert oracles.least_margin(repair.system, kind, 200) >= 0


@pytest.mark.parametrize("shape", [(150, 400), (300, 120)])
def test_many_cuts_give_the_shortest_vector(shape):
    rng = np.random.default_rng(0)
    normals = rng.normal(size=shape)
    normals[::2] = normals[1::2] + 1e-4 * normals[::2]  # as the cuts at one peak
    limits = normals @ rng.normal(size=shape[1]) + rng.uniform(0, 1, shape[0])
    solution = LeastNorm(np.ones(shape[1]), np.zeros((0, shape[1])), np.zeros(0)).solve(
        normals, limits
    )
    assert solution.z == approx(-least_distance(normals, limits) @ normals, abs=1e-4)
    assert solution.lower == approx(np.linalg.norm(solution.z), rel=1e-7)
    assert (normals @ solution.z <= limits + 1e-7).all()


def test_the_bound_in_a_band_holds_for_a_huge_change_outside_it():
    # Removing the far resonance is 1e10 times larger over all frequencies than in the band.
    sys, band = (
        ct.ss(0.5 / (s + 1)) + ct.ss(1e9 / (s * s + 10 * s + 1e8)) * (s / (s + 1e4)) ** 2,
        (0.01, 1),
    )
    repair = cr.nearest_passive(sys, kind="bounded_real", band=band)
    rival = cr.nearest_passive(sys, kind="bounded_real", band=band, tol=1e-2, margin=1e-3)
    assert repair.lower <= min(band_change(sys, result, band) for result in (repair, rival)) * 1.001
    assert cr.is_passive(repair.system, kind="bounded_real")


@pytest.mark.slow
@needs_models
def test_a_fit_with_a_gain_of_a_thousand_outside_its_band():
    sys = real_model("hard/vf_hfss3gain_21")
    band = tuple(2 * np.pi * np.load(MODELS / "hard/vf_hfss3gain_21.npz")["f_band_hz"])
    repair = cr.nearest_passive(sys, kind="bounded_real", band=band)
    assert repair.lower <= band_change(sys, repair, band) * (1 + 1e-5) < 0.31
    assert oracles.peak_gain(repair.system) <= 1
