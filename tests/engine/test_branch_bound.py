"""Real radii and indices by branch and bound, against the eigenvalue tests and exact proofs."""

import math
import os

import control as ct
import numpy as np
import oracles
import pytest
from builders import build, with_margin
from evidence import check_feedback
from modal_families import FAMILIES, as_sparse, certificate, member
from pytest import approx

import control_radii as cr
from control_radii.engine.certificates.branch_bound import unstable_zeros
from control_radii.engine.response import Response
from control_radii.models.intake import take
from control_radii.passivity.modal import modal_index

TRIALS = range(int(os.environ.get("RADII_TRIALS", 36)) // 4)


def trial(number):
    rng = np.random.default_rng(100 + number)
    return rng, member(FAMILIES[number % len(FAMILIES)], rng, 6), ("direct", "nested")[number % 2]


@pytest.mark.slow
@pytest.mark.parametrize("ports", [(1, 1), (1, 3), (3, 3)], ids=str)
@pytest.mark.parametrize("number", TRIALS)
def test_real_radii_agree(number, ports):
    _, sys, sums = trial(number)
    (p, m), (A, B, C, D) = ports, oracles.matrices(sys)
    sys = build(A, B[:, :m], C[:p], D[:p, :m], sys.dt)
    with certificate(sums):
        radius = cr.stability_radius(sys, field="real")
    other = cr.stability_radius(sys, field="real")
    assert radius.lower <= other.upper and other.lower <= radius.upper
    assert radius.upper <= other.upper * (1 + 1e-6) and radius.lower >= other.lower * (1 - 1e-5)
    if radius.value < math.inf:
        check_feedback(sys, radius, "real", tol=1e-6)


def test_a_crossing_on_the_edge_of_an_interval_is_attained():
    sys = ct.ss(ct.tf([0.02, 0], [1, 0.02, 1]))
    with certificate("direct"):
        radius = cr.stability_radius(sys, field="real")
    assert radius.exact and (radius.value, radius.frequency) == approx((1, 1))


@pytest.mark.parametrize("number", TRIALS)
def test_zeros_are_counted(number):
    rng, sys, sums = trial(number)
    A, B, C, D = oracles.matrices(sys)
    A, D = A + 0.05 * np.eye(len(A)), rng.normal(size=D.shape)
    zeros, model = np.linalg.eigvals(A - B @ np.linalg.solve(D, C)), take(build(A, B, C, D, sys.dt))
    with certificate(sums):
        count = unstable_zeros(Response(model.core, model.boundary))
    assert count == (model.boundary.depth(zeros) < 0).sum()


@pytest.mark.slow
@pytest.mark.parametrize("index", ["input", "output", "relative"])
@pytest.mark.parametrize("number", TRIALS)
def test_indices_agree(number, index):
    rng, sys, sums = trial(number)
    sys = with_margin(sys, "positive_real", rng.choice([-0.02, 0.01, 0.3]))
    band = (0.3, 2.0) if number % 3 == 2 else None
    other, model = cr.passivity_index(sys, index, band=band), take(sys)
    span = band and tuple(model.prewarped(np.array(band)))
    with certificate(sums):
        # Only where the error of the modal form matters may it leave the answer to the inverse.
        is_own = index == "input" or modal_index(
            model, is_output=index == "output", span=span, tol=1e-8
        )
        assert is_own or FAMILIES[number % len(FAMILIES)] in ("light", "twins")
        found = cr.passivity_index(sys, index, band=band) if is_own else other
    assert found.value == approx(other.value, rel=1e-7)
    assert not cr.verify(found).refuted


@pytest.mark.parametrize("index", ["input", "output", "io", "relative"])
def test_indices_of_a_sparse_model(index):
    ct.set_defaults("radii", dense_states=1)
    dense = cr.examples.modal(30, ports=2, feedthrough=0.3)
    expected = cr.passivity_index(dense, index).value
    ct.set_defaults("radii", memory_limit=10**5)  # which rules the dense path out
    assert cr.passivity_index(as_sparse(dense), index).value == approx(expected, rel=1e-7)
