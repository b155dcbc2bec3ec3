"""One mode on or near the stability boundary, among many damped ones."""

import control as ct
import numpy as np
import pytest
import scipy.sparse
from pytest import approx

import control_radii as cr

RESONANCE = 1100**0.5
FAULTY = [(1, 1), (5, 1), (-1, 1), (1e-3, 1), (0, -1e-8)]


@pytest.fixture(autouse=True)
def _small_models_count_as_large():
    ct.set_defaults("radii", dense_states=1)


@pytest.fixture
def _no_eigenvalue_problem(monkeypatch):
    for name in ("unbounded.crossings", "bands.crossings", "check.examine_sparse"):
        monkeypatch.setattr(f"control_radii.passivity.{name}", None)


def with_mode(numerator, D, modes=250, block=((0, 1.0), (-1100, 0)), gain=1.0):
    """Passive damped modes, plus (a + b s)/(s² + 1100) for `numerator` = (a, b)."""
    w = np.geomspace(1, 1e3, modes)
    blocks = [[[-0.01 * x, -x], [x, -0.01 * x]] for x in w]
    A = scipy.sparse.block_diag([*map(np.array, blocks), np.array(block)], format="csc")
    B = np.r_[np.tile([1.0, 0], modes), 0, 1][:, None]
    return A, B, np.r_[gain * np.c_[0.02 * w, 0 * w].ravel(), numerator][None], D


def response(matrices, omega):
    return cr.DescriptorSystem(*matrices)(1j * omega).item()


@pytest.mark.slow
@pytest.mark.usefixtures("_no_eigenvalue_problem")
@pytest.mark.parametrize("is_dense", [False, True])
@pytest.mark.parametrize("numerator", FAULTY)
def test_faulty_residue_is_proven(numerator, is_dense):
    A, *ports = sys = with_mode(numerator, 0.1)
    report = cr.check_passivity((A.toarray(), *ports) if is_dense else sys)
    assert (report.passive, report.proven) == (False, True)
    assert report.frequency == approx(RESONANCE)
    assert "has a residue that is" in report.reason
    # A real residue adds nothing to Re G on the axis.
    assert len(report.bands) == (numerator[0] != 0)
    for low, high in report.bands:
        assert response(sys, (low + high) / 2).real < 0
        edge = high if numerator[0] > 0 else low
        assert response(sys, edge).real == approx(0, abs=1e-2)


@pytest.mark.slow
@pytest.mark.usefixtures("_no_eigenvalue_problem")
@pytest.mark.parametrize("is_dense", [False, True])
@pytest.mark.parametrize("residue", [1e-1, 1e-7])
def test_undamped_mode_is_not_bounded_real(residue, is_dense):
    A, *ports = sys = with_mode((0, residue), 0, gain=0.1)
    report = cr.check_passivity((A.toarray(), *ports) if is_dense else sys, kind="bounded_real")
    assert (report.passive, report.proven) == (False, True)
    ((low, high),) = report.bands
    assert low < RESONANCE < high
    assert [abs(response(sys, edge)) for edge in (low, high)] == approx([1, 1], rel=0.1)


@pytest.mark.usefixtures("_no_eigenvalue_problem")
def test_fault_counts_outside_the_band():
    report = cr.check_passivity(with_mode((1, 1), 0.1), band=(100, 200))
    assert (report.passive, report.proven, report.bands) == (False, True, [])


@pytest.mark.usefixtures("_no_eigenvalue_problem")
def test_rigid_body_seen_by_its_position():
    report = cr.check_passivity(with_mode((1, 0), 0.1, block=((0, 1.0), (0, 0))))
    assert (report.passive, report.proven) == (False, True)
    assert "not simple" in report.reason


@pytest.mark.usefixtures("_no_eigenvalue_problem")
@pytest.mark.parametrize("sign", [1, -1])
def test_mode_a_hair_inside(sign):
    sys = with_mode((0, sign * 1e-11), 0.1, block=((-2e-12, 33.0), (-33.0, -2e-12)))
    report = cr.check_passivity(sys)
    assert (report.passive, report.proven) == (response(sys, 33.0).real > 0, True)
    assert report.passive == (sign > 0)


@pytest.mark.slow
@pytest.mark.parametrize("numerator", [(1, 1), (-1, 1), (0, 1)])
def test_search_tests_the_phase_of_a_residue(numerator, monkeypatch):
    monkeypatch.setattr("control_radii.passivity.check.modal_report", lambda *_: None)
    report = cr.check_passivity(with_mode(numerator, 0.1, modes=120))
    assert report.passive == (numerator[0] == 0)
    assert report.passive or report.proven


@pytest.mark.slow
def test_search_does_not_overrule_an_undecided_modal_test():
    """Dividing by E moves a pole 1e-11 inside the circle enough to hide a violation of 1e-6."""
    rng = np.random.default_rng(0)
    poles = np.r_[1 - 1e-11, np.full(59, 0.9)] * np.exp(1j * np.linspace(0.2, 3, 60))
    A = scipy.sparse.block_diag([np.array([[p.real, -p.imag], [p.imag, p.real]]) for p in poles])
    B, C = np.tile([1.0, 0], 60)[:, None], np.r_[2e-11, 0, np.tile([1e-12, 0], 59)][None]
    E = scipy.sparse.diags_array(rng.uniform(1, 2, 120))
    for excess in (1e-6, 1e-2, -1e-2):
        sys = cr.DescriptorSystem(E @ A, E @ B, C * (1 + excess), E=E, dt=1)
        report = cr.check_passivity(sys, kind="bounded_real")
        assert report.passive == (excess < 0)
        assert report.proven or excess == 1e-6
