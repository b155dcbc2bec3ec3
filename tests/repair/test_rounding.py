"""Repairs that rounding would refuse or undo."""

import control as ct
import numpy as np
import oracles
import passive_trial
import pytest
from pytest import approx

import control_radii as cr
from control_radii.repair.convex import driver


def test_the_rounding_of_a_projected_feedthrough_is_no_violation():
    # The repaired D is skew, and its part on the one independent port is zero but for rounding.
    sys, _ = passive_trial.model_of(700017)
    repair = cr.nearest_passive(sys, margin=0.0)
    assert repair.exact
    assert repair.distance == approx(cr.nearest_passive(sys).distance, rel=1e-5)
    assert cr.is_passive(repair.system)
    assert oracles.least_margin(repair.system) >= -1e-14


def ill_conditioned(seed, dt):
    """(A model in states with a condition number near 1e6, the same in modal states.)"""
    rng = np.random.default_rng(seed)
    n = int(rng.integers(3, 13))
    poles, C = -(10 ** rng.uniform(-1, 1, n)), rng.normal(size=(1, n))
    decades = rng.uniform(2, 6)
    D, *_ = 0.3 * rng.integers([2, 2, 4, 2])
    U, V = (np.linalg.qr(rng.normal(size=(n, n)))[0] for _ in range(2))
    T = U * np.logspace(0, decades, n) @ V
    A, B = np.diag(np.exp(0.01 * poles) if dt else poles), np.full((n, 1), 0.01 if dt else 1.0)
    inverse = np.linalg.inv(T)
    return ct.ss(T @ A @ inverse, T @ B, C @ inverse, D, dt), ct.ss(A, B, C, D, dt)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("seed", "dt", "options"),
    [(1234, 1, {}), (1129, 0, {"kind": "bounded_real", "keep_dc": True})],
    ids=["toward the interior", "by a larger margin"],
)
def test_a_margin_that_rounding_uses_up_is_regained(seed, dt, options):
    # Rounded into these states, the optimum itself fails the passivity test.
    sys, modal = ill_conditioned(seed, dt)
    repair = cr.nearest_passive(sys, margin=0.0, **options)
    assert cr.is_passive(repair.system, kind=options.get("kind", "positive_real"))
    best = cr.nearest_passive(modal, margin=0.0, **options)
    assert repair.distance == approx(best.distance, rel=1e-2)


def test_a_repair_that_rounding_always_undoes_is_refused(monkeypatch):
    monkeypatch.setattr(driver, "_verified", lambda *_: None)
    with pytest.raises(cr.ConvergenceError, match="too ill conditioned"):
        cr.nearest_passive(ct.tf(1, [1, 2, 1]))
