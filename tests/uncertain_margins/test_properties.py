"""Seeded models against Kharitonov's theorem, the radii of one block, and brute force."""

import os

import control as ct
import numpy as np
import pytest
import uncertain_trial as trial

import control_radii as cr
from control_radii.uncertain_margins.loop import Loop
from control_radii.uncertain_margins.search import Search

TRIALS = int(os.environ.get("RADII_TRIALS", "5"))
SEEDS = range(FIRST := int(os.environ.get("RADII_FIRST_SEED", "0")), FIRST + TRIALS)


@pytest.mark.slow
@pytest.mark.parametrize("seed", SEEDS)
def test_interval_polynomials_follow_kharitonov(seed):
    T, margin = trial.interval_polynomial(seed)
    radius = cr.stability_radius(T)
    assert radius.exact and radius.lower <= margin <= radius.upper * (1 + 1e-7)
    assert sum(radius.sensitivity.values()) == pytest.approx(1)


@pytest.mark.slow
@pytest.mark.parametrize("seed", SEEDS)
def test_no_model_inside_the_bounds_fails(seed):
    T, formula, ends = trial.three_parameter_model(seed)
    rng, radius = np.random.default_rng(seed), cr.stability_radius(T)
    assert radius.exact
    if not radius.value:
        assert trial.depth(formula(1.0, 1.0, 1.0)) <= 0
        return
    inside = trial.points_within(ends, min(radius.lower, 50), rng)
    assert min(trial.depth(formula(*point)) for point in inside) > 0
    if radius.system is not None:
        worst = formula(*(radius.worst.get(name, 1.0) for name in "abc"))
        assert trial.depth(worst) < 1e-6

    size = min(0.7 * radius.lower, 1.5)
    gain = cr.worst_case_gain(T, size=size)
    models = [formula(*point) for point in trial.points_within(ends, size, rng, 6)]
    assert gain.exact and max(ct.linfnorm(ct.ss(model))[0] for model in models) <= gain.upper
    worst = formula(*(gain.worst.get(name, 1.0) for name in "abc"))
    assert ct.linfnorm(ct.ss(worst))[0] == pytest.approx(gain.value, rel=1e-4)
    assert cr.performance_radius(T, level=gain.value).lower <= size * (1 + 1e-9)
    assert cr.performance_radius(T, level=gain.upper).upper >= size * (1 - 1e-9)


def random_plant(seed, outputs, inputs):
    rng, dt = np.random.default_rng(seed), [0, 0.1][seed % 2]
    A, B, C = rng.normal(size=(5, 5)), rng.normal(size=(5, inputs)), rng.normal(size=(outputs, 5))
    poles = np.linalg.eigvals(A)
    A = A / (1.1 * np.abs(poles).max()) if dt else A - (poles.real.max() + 0.1) * np.eye(5)
    return ct.ss(A, B, C, rng.normal(size=(outputs, inputs)) * (seed % 3 == 0), dt)


@pytest.mark.slow
@pytest.mark.parametrize("seed", SEEDS)
def test_one_block_gives_the_exact_radii(seed):
    G = random_plant(seed, 1, 1)
    exact = cr.stability_radius(G, field="real")
    real = cr.stability_radius(cr.uncertain_lft(G, [cr.Parameter("q", 0, plus_minus=1)]))
    assert real.exact and real.value == pytest.approx(exact.value, rel=1e-5)

    P, delta = random_plant(seed, 3, 4), cr.Dynamics("d", 3, 2)
    T, level = cr.uncertain_lft(P, [delta]), 2 * ct.linfnorm(P[:1, :1])[0]
    exact, found = (
        cr.performance_radius(P, 3, 2, level=level),
        cr.performance_radius(T, level=level),
    )
    assert found.exact and found.lower <= exact.value <= found.upper * (1 + 1e-7)
    exact, found = (
        cr.worst_case_gain(P, 3, 2, size=exact.value),
        cr.worst_case_gain(T, size=exact.value),
    )
    assert found.exact and found.lower * (1 - 1e-7) <= exact.value <= found.upper


@pytest.mark.slow
@pytest.mark.parametrize("seed", SEEDS)
def test_the_proof_alone_stops_short_of_the_truth(seed, monkeypatch):
    """With no witness to aim below, the scalings must still refuse a margin 0.1% too large."""
    T, margin = trial.interval_polynomial(seed)
    loop = Loop.of(T)
    monkeypatch.setattr(Search, "offer", lambda self, witness: False)
    monkeypatch.setattr(Search, "_descend", lambda self, start: False)
    search = Search(loop.layout, [(r, r.span) for r in loop.responses], 1e-3, 1)
    search.cap = 1.001 * margin
    search._cover(search.roots, 0.0, 250)
    assert search.proven < margin
