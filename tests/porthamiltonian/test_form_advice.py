"""Each error that gives advice is provoked, and the advice is followed."""

import re
import warnings

import control as ct
import numpy as np
import pytest
from builders import s
from built import chain
from control.exception import ControlNotImplemented
from pytest import approx

import control_radii as cr
from control_radii.porthamiltonian import fidelity, search
from control_radii.porthamiltonian.dissipation import continuous_forms

LAG = ct.ss(-1, 4, 0.25, 1)


def assert_is_form_of(form, sys, rel=1e-8):
    assert cr.verify(form)
    assert form(0.7j) == approx(sys(0.7j), rel=rel)


@pytest.mark.slow
@pytest.mark.parametrize(
    "sys", [1 / (s + 1) ** 2, 1 / s + 1 / (s + 1) ** 2, ct.tf(1, [1, -0.5], 0.1), -1 / (s + 1) - 1]
)
def test_repair_it_first(sys):
    with pytest.raises(ValueError, match="Repair it first with passivate"):
        cr.to_ph(sys)
    assert_is_form_of(cr.to_ph(cr.passivate(sys)), cr.passivate(sys))


@pytest.mark.slow
@pytest.mark.parametrize(
    "sys",
    [
        1 / (s - 1),
        1e9 / (s - 1e9),
        1 / (s * s - 0.1 * s + 1),
        ct.tf(1, [1, -2], 1),
        1 / s**2,
        -1 / s,
        1 / (s * s + 1),
    ],
)
def test_move_the_poles_first(sys):
    with pytest.raises(ValueError, match=r"nearest_stable.*then repair") as caught:
        cr.to_ph(sys)
    margin = float(re.search(r"margin=(\S+)\)", str(caught.value))[1])
    repaired = cr.passivate(cr.nearest_stable(sys, margin=margin).system)
    assert_is_form_of(cr.to_ph(repaired), repaired)


def test_subtract_or_roll_off_the_polynomial_part():
    sys = s + 1 / (s + 1)
    with pytest.raises(ControlNotImplemented, match="subtract its polynomial part, or add the pol"):
        cr.to_ph(sys)
    for proper in (sys - s, sys - s + s / (1e-3 * s + 1)):
        assert_is_form_of(cr.to_ph(proper), proper)


@pytest.mark.parametrize("function", [cr.storage_radius, lambda sys, X: cr.to_ph(sys, X=X)])
def test_eliminate_the_algebraic_equations(function):
    sys = cr.DescriptorSystem(-np.eye(2), [[1], [1]], [[1, 1]], 0, np.diag([1, 0]))
    with pytest.raises(ControlNotImplemented, match=r"DescriptorSystem.to_statespace\(\)"):
        function(sys, np.eye(2))
    proper = sys.to_statespace()
    assert not cr.verify(function(proper, proper.C / proper.B)).refuted


@pytest.mark.slow
def test_pass_the_tolerance_that_can_be_met():
    sys = chain(4, 1e-5, (0, 3), masses=np.array([1, 30, 0.1, 2]))
    with pytest.raises(cr.ConvergenceError, match="pass tol=") as caught:
        cr.to_ph(sys, tol=1e-14)
    tol = float(re.search(r"pass tol=(\S+)", str(caught.value))[1])
    form = cr.to_ph(sys, tol=tol)
    assert 1e-14 < form.error <= tol
    assert_is_form_of(form, sys)


def test_accept_an_unexplained_error(monkeypatch):
    def slightly_lossy(system, sensitivity):
        for parts in continuous_forms(system, sensitivity):
            yield parts._replace(R=parts.R * (1 + 1e-6))

    monkeypatch.setattr(fidelity, "continuous_forms", slightly_lossy)
    monkeypatch.setattr(search, "_DAMPINGS", ())
    with pytest.warns(UserWarning, match="keeps the response only to") as caught:
        warned = cr.to_ph(LAG)
    tol = float(re.search(r"pass tol=(\S+)", str(caught[0].message))[1])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert 1e-8 < warned.error <= tol and cr.to_ph(LAG, tol=tol).error <= tol


def test_no_advice_is_given_where_none_would_work(monkeypatch):
    def no_solution(*_, **__):
        raise np.linalg.LinAlgError

    monkeypatch.setattr(search, "storage_projection", no_solution)
    assert_is_form_of(cr.to_ph(LAG, method="min"), LAG)
    monkeypatch.setattr(search, "storing_states", no_solution)
    with pytest.raises(cr.ConvergenceError, match=r"keeps the response to 0.0001$"):
        cr.to_ph(LAG, method="min")


def test_leave_out_a_wrong_storage_matrix():
    with pytest.raises(ValueError, match="leave X out"):
        cr.to_ph(LAG, X=100)
    assert_is_form_of(cr.to_ph(LAG), LAG)


def test_give_either_a_storage_matrix_or_a_method():
    with pytest.raises(ValueError, match="either X or method"):
        cr.to_ph(LAG, X=1 / 16, method="min")
    for options in ({"X": 1 / 16}, {"method": "min"}):
        assert_is_form_of(cr.to_ph(LAG, **options), LAG)


def test_sample_a_form():
    with pytest.raises(ControlNotImplemented, match=r"sample_system\(sys, dt, 'bilinear'\)"):
        cr.ph(0, 1, 1, dt=0.1)
    sampled = ct.sample_system(cr.ph(0, 1, 1), 0.1, "bilinear")
    assert_is_form_of(cr.to_ph(sampled), sampled)


def test_build_complex_data_with_ph():
    with pytest.raises(ValueError, match=r"build the model with ph\(\)"):
        cr.PortHamiltonian(1j, 1, 1)
    assert cr.ph(1j, 1, 1)(0).item() == approx(1 / (1 - 1j))


@pytest.mark.parametrize("dt", [0, 0.1])
def test_change_a_plain_copy_or_build_anew(dt):
    form = cr.to_ph(LAG.sample(dt, "bilinear") if dt else LAG)
    before = form.A.item()
    with pytest.raises(AttributeError, match=r"new form with ph, or .* control.ss\(form\)"):
        form.A = [[-0.5]]
    editable = ct.ss(form)
    editable.A[0, 0] = -0.5
    assert (editable.poles().item(), form.A.item()) == (-0.5, before)
    assert cr.ph(0, 0.5, 1).A.item() == -0.5
