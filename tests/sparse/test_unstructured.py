"""The complex radius of a sparse A."""

import pickle

import control as ct
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import sparse_families as families
from builders import MODELS, needs_models
from control.exception import ControlNotImplemented
from pytest import approx

import control_radii as cr
from control_radii.sparse.decoupled import _block_bounds


def with_mass(sys):
    M = scipy.sparse.diags_array([0.2, 1, 0.2], offsets=[-1, 0, 1], shape=sys.A.shape)
    return cr.DescriptorSystem(sys.A, sys.B, sys.C, E=M)


def rotating(sys):
    return cr.DescriptorSystem(sys.A - 3j * scipy.sparse.eye_array(sys.nstates), sys.B, sys.C)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sys", "region"),
    [
        (families.chain(25, 0.01), None),
        (families.convection(7, 0.7), None),
        (families.convection(7, 0.7), cr.Sector(0.3) & cr.HalfPlane(0.1)),
        (families.convection(7, 0.7, dt=0.2), None),
        (with_mass(families.convection(7, 0.7)), None),
        (rotating(families.chain(25, 0.01)), None),
    ],
)
def test_agrees_with_the_dense_path(sys, region):
    ct.set_defaults("radii", dense_states=10)
    radius, dense = (
        cr.stability_radius(m, perturb="A", region=region) for m in (sys, sys.to_dense())
    )
    assert radius.value == approx(dense.value, rel=1e-7)
    assert radius.lower <= dense.upper
    assert radius.upper >= dense.lower
    delta = radius.perturbation.toarray()
    assert np.linalg.norm(delta, 2) == approx(radius.value)
    E = np.eye(sys.nstates) if sys.E is None else sys.E.toarray()
    assert np.linalg.svd(radius.point * E - sys.A.toarray() - delta)[1][-1] < 1e-13
    changed = cr.DescriptorSystem(sys.A.toarray() + delta, sys.B, sys.C, E=E)
    assert radius.system(2 + 1j) == approx(changed(2 + 1j))


@pytest.mark.slow
@pytest.mark.parametrize("dt", [0, True])
def test_normal_matrix_is_certified_and_never_made_dense(dt):
    n = 6000
    diagonal = np.r_[0.8, np.full(n - 1, 0.1)] - (not dt)
    A = scipy.sparse.diags_array([0.2, diagonal, 0.2], offsets=[-1, 0, 1], shape=(n, n))
    radius = cr.stability_radius(A, dt=dt)
    assert radius.exact
    assert radius.value == approx(0.2 - 0.2**2 / 0.7, rel=1e-10)  # the bound state at the end
    assert pickle.loads(pickle.dumps(radius)).perturbation.shape == (n, n)


def test_decoupled_blocks_are_certified():
    rng = np.random.default_rng(5)
    omega, damping = 10 ** rng.uniform(0, 3, 2000), rng.uniform(0.01, 0.02, 2000)
    blocks = [
        np.array([[0, 1], [-(w**2), -2 * z * w]]) for w, z in zip(omega, damping, strict=True)
    ]
    order = rng.permutation(4001)
    A = scipy.sparse.block_diag([*blocks, [[-1.0]]], format="csr")[order][:, order]
    radius = cr.stability_radius(A)
    assert radius.exact
    nearest = np.argsort(2 * damping * omega**2 / (1 + omega**2))[:5]
    assert radius.value == approx(min(cr.stability_radius(blocks[k]).value for k in nearest))
    assert np.abs(np.linalg.eigvals(_changed_block(A, radius)) - radius.point).min() < 1e-8
    assert cr.stability_radius(scipy.sparse.block_diag([A, [[1e-9]]])).upper == 0


def _changed_block(A, radius):
    states = np.unique((radius.system - A).nonzero()[0])
    return radius.system.tocsr()[states][:, states].toarray()


@pytest.mark.parametrize("region", [cr.HalfPlane(), cr.Disc(3, -3), cr.Sector(0.2)])
def test_bound_of_a_block_is_never_above_its_radius(region):
    rng = np.random.default_rng(6)
    A = np.triu(rng.normal(size=(12, 3, 3)) * 0.5) - 2 * np.eye(3)
    A[:6] += rng.normal(size=(6, 3, 3)) * 0.2
    A[-1] = np.eye(3, k=1) - 2 * np.eye(3)
    lower = _block_bounds(A, None, region)[0]
    assert (lower <= [cr.stability_radius(block, region=region).upper for block in A]).all()
    assert (lower > 0).sum() > 8


def test_unstable_matrix_and_bad_questions():
    ct.set_defaults("radii", dense_states=10)
    sys = families.resonances(20, 0.01, 7, extra=1e-3 + 40j)
    assert cr.stability_radius(sys.A).upper == 0
    with pytest.raises(ValueError, match="no inputs"):
        cr.stability_radius(sys.A, perturb="feedback")
    with pytest.raises(ControlNotImplemented, match="singular"):
        cr.stability_radius(families.with_algebraic_states(sys), perturb="A")


@needs_models
def test_tolosa():
    A = scipy.io.loadmat(MODELS / "hard" / "tolosa4000.mat")["A"]
    radius = cr.stability_radius(A)
    assert radius.exact
    assert (radius.value, radius.frequency) == approx((0.0019997969, 155.99984), rel=1e-7)
