"""Clusters of resonances, bad units and hidden poles, against the certified dense path."""

import control as ct
import numpy as np
import pytest
import scipy.sparse
import sparse_families as families
from builders import FIELDS, needs_models, real_model
from pytest import approx

import control_radii as cr
from control_radii.results.outcomes import Outcome
from control_radii.results.passivity import not_passive
from control_radii.sparse import piecewise

CLUSTERS = {
    "one port": lambda: families.resonances(70, 0.01, 11),
    "two ports": lambda: families.resonances(60, 0.002, 12, ports=2),
    "sampled": lambda: families.resonances(70, 0.01, 13, dt=0.003),
}


@pytest.fixture(autouse=True)
def _small_models_count_as_large():
    ct.set_defaults("radii", dense_states=10)


def assert_agrees(sys, reference=None, **options):
    radius = cr.stability_radius(sys, **options)
    dense = cr.stability_radius((reference or sys).to_dense(), **options)
    assert radius.value == approx(dense.value, rel=1e-7)
    assert radius.lower <= dense.upper
    assert radius.upper >= dense.lower
    assert not radius.exact
    loop = np.eye(sys.ninputs) - radius.perturbation @ sys(radius.point)
    assert np.linalg.svd(loop)[1][-1] < 1e-7
    return radius


@pytest.mark.slow
@pytest.mark.parametrize("field", FIELDS)
@pytest.mark.parametrize("name", CLUSTERS)
def test_radius_of_a_cluster(name, field):
    assert "windows" in assert_agrees(CLUSTERS[name](), field=field).reason


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "kind"), [("two ports", "positive_real"), ("sampled", "bounded_real")]
)
def test_bands_of_a_cluster(name, kind):
    sys = CLUSTERS[name]()
    report, dense = (cr.check_passivity(model, kind=kind) for model in (sys, sys.to_dense()))
    assert (report.passive, report.proven, report.exact) == (False, True, False)
    assert report.margin == approx(dense.margin, rel=1e-8)
    assert np.array(report.bands) == approx(np.array(dense.bands), rel=1e-6)


def test_a_search_that_runs_out_says_so_and_still_attains_its_value(monkeypatch):
    monkeypatch.setattr(piecewise, "_EFFORT", piecewise._EFFORT._replace(columns=8, work=1e8))
    sys = CLUSTERS["one port"]()
    radius = cr.stability_radius(sys)
    assert "unresolved" in radius.reason
    assert radius.value == approx(1 / abs(sys(radius.point).item()))


@pytest.mark.slow
@pytest.mark.parametrize("has_algebraic_states", [False, True])
def test_units_do_not_matter(has_algebraic_states):
    plain = families.chain(40, 0.05)
    sys = families.with_algebraic_states(plain) if has_algebraic_states else plain
    sys = families.in_other_units(sys, 9, seed=14)
    assert_agrees(sys, plain)
    margin = cr.check_passivity(plain.to_dense(), kind="bounded_real").margin
    assert cr.check_passivity(sys, kind="bounded_real").margin == approx(margin, rel=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("pole", "dt"),
    [
        (1e-4 + 37j, 0),
        (5 + 0j, 0),
        (300 + 200j, 0),
        (1.0001 * np.exp(2j), 0.003),
        (-30 + 0j, 0.003),
    ],
)
def test_unstable_mode_that_no_port_reaches_is_found(pole, dt):
    sys = families.resonances(70, 0.01, 15, dt=dt, extra=pole)
    radius = cr.stability_radius(sys)
    assert (radius.value, radius.upper, radius.exact) == (0, 0, True)
    assert f"{pole.real:.6g}" in radius.reason
    assert "unstable" in cr.check_passivity(sys).reason


@pytest.mark.slow
def test_pole_within_rounding_of_the_boundary_leaves_a_bracket():
    for sys in (families.chain(30, 0.01, grounded=0), families.chain(30, 0)):
        radius = cr.stability_radius(sys)
        assert radius.value == 0 < radius.upper < 1e-3
        assert not radius.exact
        assert "within rounding" in radius.reason
    n = 30  # an integrator that is one in the data, too
    A = scipy.sparse.diags_array([np.r_[0, -np.ones(n - 1)], np.ones(n - 1)], offsets=[0, 1])
    assert cr.stability_radius((A, np.ones(n), np.ones(n), 0)).upper == 0


@pytest.mark.slow
def test_lossless_model_passes_the_search_and_its_negative_does_not():
    sys = families.chain(30, 0)
    report = cr.check_passivity(sys)
    assert (report.passive, report.strict, report.proven) == (True, False, False)
    report = cr.check_passivity(cr.DescriptorSystem(sys.A, sys.B, -sys.C))
    assert (report.passive, report.proven, report.margin) == (False, True, -np.inf)


@pytest.mark.slow
@pytest.mark.parametrize("inductance", [1e-3, -1e-3])
def test_improper_model(inductance):
    ladder = cr.examples.rlc_ladder(10, R=1.0, G=1.0, sparse=True)
    A = scipy.sparse.block_diag([ladder.A, np.eye(2)])
    mass = scipy.sparse.eye_array(20) if ladder.E is None else ladder.E
    E = scipy.sparse.block_diag([mass, [[0, 1], [0, 0]]])
    B, C = np.r_[ladder.B.ravel(), 0, 1], np.r_[ladder.C.ravel(), -inductance, 0]
    sys = cr.DescriptorSystem(A, B, C, ladder.D, E)
    assert cr.check_passivity(sys).passive == (inductance > 0)
    radius = cr.stability_radius(sys)
    assert radius.value == 0 < radius.upper < 1e-6
    assert "improper" in radius.reason


def test_singular_pencil_is_refused():
    A = scipy.sparse.diags_array(np.r_[-np.ones(19), 0]) + scipy.sparse.eye_array(20, k=1)
    E = scipy.sparse.diags_array(np.r_[np.ones(19), 0])
    with pytest.raises(ValueError, match="singular for every s"):
        cr.stability_radius(cr.DescriptorSystem(A, np.ones(20), np.ones(20), E=E))


def test_undecided_small_model_is_no_claim_of_a_zero_radius(monkeypatch):
    def undecided(model, kind, tol):
        reason = Outcome.UNDECIDED.worded(what="a violation")
        return not_passive(reason, margin=0.0, frequency=1.0, kind=kind, proven=False)

    monkeypatch.setattr("control_radii.radii.passivity.examine", undecided)
    ladder = cr.examples.rlc_ladder(10, R=1.0, G=1.0, sparse=True)
    sys = cr.DescriptorSystem(ladder.A, ladder.B, 5 * ladder.C, ladder.D, ladder.E)
    radius = cr.passivity_radius(sys, perturb="C")
    assert radius.upper > 0
    assert not radius.exact


@pytest.mark.slow
@needs_models
def test_power_system():
    ct.set_defaults("radii", dense_states=600)
    sys = real_model("hard/rommes_bips98_606")
    assert "0.00294" in cr.stability_radius(sys).reason
    shifted = cr.DescriptorSystem(sys.A - 0.05 * sys.E, sys.B, sys.C, sys.D, sys.E)
    # The dense path gives this for the 606 states that are left by a sparse Schur complement.
    assert cr.stability_radius(shifted).value == approx(0.007137249, rel=1e-7)
