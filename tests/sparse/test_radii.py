import control as ct
import numpy as np
import oracles
import pytest
import scipy.sparse
from builders import FIELDS, changed, needs_models, real_model
from pytest import approx

import control_radii as cr


@pytest.fixture
def ladder():
    """Small enough for the dense path too, but sent down the sparse one."""
    ct.set_defaults("radii", dense_states=10)
    return cr.examples.rlc_ladder(12, L=2.0, sparse=True)


@pytest.mark.slow
@pytest.mark.parametrize("field", FIELDS)
@pytest.mark.parametrize("ports", [1, 2])
def test_stability_radius_agrees_with_the_dense_path(field, ports):
    ct.set_defaults("radii", dense_states=10)
    sys = cr.examples.rlc_ladder(100, G=0.3, ports=ports, sparse=True)
    radius, dense = (cr.stability_radius(model, field=field) for model in (sys, sys.to_dense()))
    assert radius.value == approx(dense.value, rel=1e-8)
    assert 0 < radius.lower <= dense.lower
    assert not radius.exact
    assert radius.system.is_sparse
    assert np.abs(oracles.poles(radius.system.to_dense()) - radius.point).min() < 1e-7


def test_symmetric_model_is_certified_and_unstable_one_is_found():
    n = 2000
    A = scipy.sparse.diags_array([1.0, -2.1, 1.0], offsets=[-1, 0, 1], shape=(n, n))
    B = np.ones((n, 1))
    radius = cr.stability_radius(cr.DescriptorSystem(A, B, B.T))
    assert radius.exact
    assert radius.value == approx(1 / cr.DescriptorSystem(A, B, B.T)(0).real.item())
    assert radius.system.A.nnz < 10 * n
    unstable = cr.DescriptorSystem(A + scipy.sparse.diags_array(3.0 * (np.arange(n) == 0)), B, B.T)
    assert cr.stability_radius(unstable).value == 0
    assert "unstable" in cr.check_passivity(unstable).reason


def test_discrete_time():
    A = scipy.sparse.diags_array([0.4, 0.1, -0.45], offsets=[-1, 0, 1], shape=(700, 700))
    sys = cr.DescriptorSystem(A, np.eye(700, 1), np.eye(1, 700) + np.eye(1, 700, 1), dt=0.1)
    short = cr.DescriptorSystem(A.tocsr()[:200, :200], sys.B[:200], sys.C[:, :200], dt=0.1)
    assert cr.stability_radius(sys).value == approx(cr.stability_radius(short).value, rel=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("perturb", ["C", "A", "AB"])
@pytest.mark.parametrize("delta", [None, 0.01])
def test_low_rank_and_full_flows_agree(ladder, perturb, delta):
    options = {"field": "real", "norm": "fro", "perturb": perturb, "hamiltonian_margin": delta}
    radius, dense = (cr.passivity_radius(sys, **options) for sys in (ladder, ladder.to_dense()))
    assert radius.value == approx(dense.value, rel=1e-6)
    assert (radius.lower, radius.exact) == (0, False)
    assert isinstance(radius.perturbation, cr.LowRank) == ("A" in perturb)
    change = radius.perturbation.toarray()
    assert np.linalg.norm(change) == approx(radius.value)
    edge = changed(ladder.to_dense(), change)
    assert radius.system(1 + 1j) == approx(edge(1 + 1j))
    if delta:
        assert oracles.hamiltonian_margin(edge.to_statespace(), "positive_real") == approx(
            delta, rel=1e-3
        )
    else:
        assert min(abs(oracles.least_margin(edge)), abs(oracles.depth(edge))) < 1e-7


@pytest.mark.slow
def test_large_model_is_never_made_dense():
    sys = cr.examples.rlc_ladder(5000, R=1.0, G=1.0, sparse=True)
    short = cr.examples.rlc_ladder(30, R=1.0, G=1.0)
    assert cr.stability_radius(sys).value == approx(cr.stability_radius(short).value, rel=1e-8)
    options = {"field": "real", "norm": "fro", "perturb": "C"}
    expected = cr.passivity_radius(short, **options).value
    assert cr.passivity_radius(sys, **options).value == approx(expected, rel=1e-6)
    with pytest.raises(ValueError, match="memory_limit"):
        cr.to_ph(sys)


@pytest.mark.slow
@needs_models
@pytest.mark.parametrize("name", ["slicot_fom", "oberwolfach_rail1357"])
def test_real_models_agree_with_the_dense_path(name):
    sys = real_model(name)
    dense = cr.stability_radius(sys.to_dense())
    assert dense.exact
    assert cr.stability_radius(sys).value == approx(dense.value, rel=1e-8)
    assert cr.check_passivity(sys, kind="bounded_real").margin == approx(
        1 - 1 / dense.value, rel=1e-7
    )


@pytest.mark.slow
def test_tuples_take_a_period_as_a_keyword_or_as_a_fifth_entry():
    n = 20_000
    A = scipy.sparse.diags_array([0.4, 0.1, -0.3], offsets=[-1, 0, 1], shape=(n, n))
    B, C = np.eye(n, 1), np.eye(1, n) + np.eye(1, n, 1)
    short = cr.stability_radius((A.tocsr()[:60, :60], B[:60], C[:, :60], 0, 0.1))
    for radius in (
        cr.stability_radius((A, B, C, 0), dt=0.1),
        cr.stability_radius((A, B, C, 0, 0.1)),
    ):
        assert radius.value == approx(short.value, rel=1e-8)
        assert radius.frequency == approx(short.frequency, rel=1e-3)
        assert (radius.system.dt, radius.system.is_sparse) == (0.1, True)
    with pytest.raises(ValueError, match="contradicts"):
        cr.stability_radius((A, B, C, 0, 0.1), dt=0.2)
