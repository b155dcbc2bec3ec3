"""Block diagonal models are certified without dense work, against the dense path."""

import pickle

import control as ct
import numpy as np
import oracles
import pytest
import scipy.sparse
from builders import KINDS, with_margin
from modal_families import as_sparse, member
from pytest import approx

import control_radii as cr

FAMILIES = ["fit", "light", "stiff", "faint", "sampled"]


@pytest.fixture(autouse=True)
def _small_models_count_as_large():
    ct.set_defaults("radii", dense_states=1)


def by_modes(sys, omega):
    """G of `examples.modal`, from its definition."""
    stiffness, loss = sys.A.diagonal(1)[::2] ** 2, -sys.A.diagonal()[1::2]
    s = 1j * np.reshape(omega, (-1, 1))
    weights = s / (s * s + loss * s + stiffness)
    return (sys.C[:, 1::2] * weights[:, None]) @ sys.B[1::2] + sys.D


@pytest.mark.slow
@pytest.mark.parametrize("has_mass", [False, True])
@pytest.mark.parametrize("family", FAMILIES)
def test_radius(family, has_mass):
    rng = np.random.default_rng(1)
    dense = member(family, rng)
    sys = as_sparse(dense, rng if has_mass else None)
    radius = pickle.loads(pickle.dumps(cr.stability_radius(sys)))
    assert radius.value == approx(cr.stability_radius(dense).value, rel=1e-7)
    assert radius.lower == approx(radius.value, rel=1e-7)
    assert radius.system.is_sparse
    assert np.abs(oracles.poles(radius.system.to_dense()) - radius.point).min() < 1e-6
    assert not cr.verify(radius).refuted


@pytest.mark.slow
@pytest.mark.parametrize("relative_margin", [-0.2, 1e-4])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("family", FAMILIES)
def test_verdict(family, kind, relative_margin):
    rng = np.random.default_rng(2)
    dense = with_margin(member(family, rng), kind, relative_margin)
    report, other = (cr.check_passivity(sys, kind=kind) for sys in (as_sparse(dense, rng), dense))
    assert report.proven and not report.searched and report.passive == other.passive
    assert report.margin == approx(other.margin, rel=1e-6)
    assert np.ravel(report.bands) == approx(np.ravel(other.bands), rel=1e-6)


@pytest.mark.parametrize("dt", [0, 0.01])
def test_an_unstable_mode_that_no_port_reaches(dt):
    plain = cr.examples.modal(20, collocated=False, decades=1)
    plain = plain.sample(dt) if dt else plain
    sys = as_sparse(plain + ct.ss(1e-6 + bool(dt), 0, 0, 0, dt))
    radius, report = cr.stability_radius(sys), cr.check_passivity(sys)
    assert (radius.upper, radius.exact, report.passive, report.proven) == (0, True, False, True)
    assert np.ravel(report.bands) == approx(np.ravel(cr.check_passivity(plain).bands))


@pytest.mark.slow
@pytest.mark.parametrize("dt", [0, 0.002])
@pytest.mark.parametrize("feedthrough", [0.1, -0.1])
@pytest.mark.parametrize("block", [[[0, 1], [-1, 0]], [[0, 1], [0, 0]], [[0, 1], [0, -0.1]]])
def test_lossless_blocks_are_set_apart(block, feedthrough, dt):
    damped = cr.examples.modal(10, feedthrough=feedthrough)
    sys = damped + ct.ss(block, [[0], [1]], [[0, 1]], 0)
    sys = sys.sample(dt, "bilinear") if dt else sys
    report, dense = cr.check_passivity(as_sparse(sys)), cr.check_passivity(sys)
    assert report.proven and not (report.searched or report.strict)
    assert report.passive == (feedthrough > 0)
    assert report.margin == approx(dense.margin, rel=1e-7)
    assert np.ravel(report.bands) == approx(np.ravel(dense.bands), rel=1e-6)
    radius = cr.stability_radius(as_sparse(sys))
    assert radius.value == 0 and (radius.exact or dt)


@pytest.mark.parametrize("output", [[[0, -1]], [[1, 0]]])
def test_a_rigid_body_that_is_not_passive(output):
    sys = cr.examples.modal(10, feedthrough=1) + ct.ss([[0, 1], [0, 0]], [[0], [1]], output, 0)
    assert not cr.is_passive(as_sparse(sys))


def test_a_defective_block_is_left_to_the_search():
    sys = cr.examples.modal(10, feedthrough=0.1) + ct.ss([[-1, 1], [0, -1]], [0, 1], [1, 0], 0)
    for function, field in ((cr.stability_radius, "value"), (cr.check_passivity, "margin")):
        sparse, dense = (getattr(function(model), field) for model in (as_sparse(sys), sys))
        assert sparse == approx(dense, rel=1e-7)


@pytest.mark.slow
def test_a_large_dense_model_gets_no_eigenvalue_problem(monkeypatch):
    def eig(stack, original=np.linalg.eig):
        assert stack.shape[-1] <= 16
        return original(stack)

    ct.set_defaults("radii", dense_states=100)
    monkeypatch.setattr(np.linalg, "eig", eig)
    monkeypatch.setattr(np.linalg, "eigvals", lambda stack: eig(stack)[0])
    dense, sparse = (cr.examples.modal(400, ports=2, feedthrough=0.1, sparse=s) for s in (0, 1))
    for options in ({"field": "real"}, {"perturb": "A"}):
        radius, other = (cr.stability_radius(sys, **options) for sys in (dense, sparse))
        assert radius.exact and radius.value == approx(other.value, rel=1e-8)
    assert np.linalg.norm(radius.perturbation, 2) == approx(radius.value)
    pencil = radius.point * np.eye(400) - dense.A - radius.perturbation
    assert np.linalg.svd(pencil, compute_uv=False)[-1] < 1e-12
    assert 0 < cr.passivity_index(dense, "io").value < 0.1
    free = cr.examples.modal(1600) + ct.ss([[0, 1], [0, 0]], [[0], [1]], [[0, 1]], 0)
    assert (
        cr.is_passive(free) and cr.check_passivity(free)._problem["model"]["form"] == "statespace"
    )


@pytest.mark.slow
def test_the_rounding_of_long_sums_is_no_violation(monkeypatch):
    monkeypatch.setattr("control_radii.engine.certificates.subdivision._MOST_COST", 1e8)
    n = 700  # equal parts of a unit delay
    sys = cr.DescriptorSystem(scipy.sparse.csc_array((n, n)), np.ones(n) / n, np.ones(n), dt=1)
    report = cr.check_passivity(sys, kind="bounded_real")
    assert report.passive and not report.bands


def test_a_doubled_input_is_still_a_scalar_loop():
    sys = cr.examples.modal(700, sparse=True)
    radius = cr.stability_radius((sys.A, np.c_[sys.B, sys.B], sys.C, 0), field="real")
    assert radius.exact
    assert radius.value * 2**0.5 == approx(cr.stability_radius(sys, field="real").value)


def test_results_can_be_plotted():
    sys = cr.examples.modal(20, collocated=False, sparse=True)
    radius = cr.stability_radius(sys, field="real")
    trace = next(trace for trace in cr.radius_response(radius).traces if trace.field == "real")
    assert np.nanmin(trace.values) == approx(radius.value)
    report = cr.check_passivity(sys)
    assert report.plot().lines.size and not cr.passivity_response(sys).report.searched


@pytest.mark.slow
def test_twenty_thousand_states():
    sys = cr.examples.modal(20_000, ports=2, damping=1e-3, collocated=False, sparse=True)
    before = scipy.sparse.csc_array(sys.A, copy=True)
    radius, report = cr.stability_radius(sys), cr.check_passivity(sys, band=(0, 500))
    assert radius.exact and report.exact and not (before != sys.A).nnz
    assert oracles.gains(by_modes(sys, radius.frequency)) * radius.value == approx(1)
    omega = np.geomspace(0.9, 500, 300)
    G, edges = by_modes(sys, omega), np.ravel(report.bands)
    assert oracles.gains(G).max() * radius.lower <= 1
    margins = oracles.margins(G, "positive_real")
    assert margins.min() >= report.margin and len(edges) > 200
    assert (np.searchsorted(edges, omega[:-1]) % 2 == (margins[:-1] < 0)).all()
    assert oracles.margins(by_modes(sys, edges[1:-1:5]), "positive_real") == approx(0, abs=1e-6)
