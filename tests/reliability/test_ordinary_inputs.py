"""Everyday models that other tools get wrong, through every function that takes them."""

import control as ct
import numpy as np
import oracles
import pytest
from builders import FIELDS, KINDS, s
from control.exception import ControlNotImplemented
from pytest import approx

import control_radii as cr

# Each row: the model, whether it is positive real, and its complex feedback radius.
ORDINARY = {
    "2": (ct.ss([], [], [], 2), True, 0.5),
    "0": (ct.ss([], [], [], 0), True, np.inf),
    "1": (ct.tf(1, 1), True, 1),
    "-1": (ct.tf(-1, 1), False, 1),
    "1/s": (1 / s, True, 0),
    "s/(s²+1)": (s / (s * s + 1), True, 0),
    "1/(s+1)": (1 / (s + 1), True, 1),
    "s+1": (s + 1, True, 0),
    "1/s²": (1 / s**2, False, 0),
    "-1/s": (-1 / s, False, 0),
    "-1/(s-1)": (-1 / (s - 1), False, 0),
    "1/(s-1)": (1 / (s - 1), False, 0),
    "1/(s+1)²": (1 / (s + 1) ** 2, False, 1),
    "tiny": (1e-9 / (s + 1) ** 2, False, 1e9),
    "fast": (ct.ss(np.diag([-3e12, -2e12]), [[0], [1]], [[-1, 2]], 0), True, 1e12),
    "blind": (ct.ss(-1, 1, 0, 0), True, np.inf),
    "discrete": (ct.tf([1, -1.45, 0.475], [1, -1, 0.25], True), True, 1 / 1.3),
}


@pytest.fixture(params=ORDINARY)
def case(request):
    return ORDINARY[request.param]


def is_improper(sys):
    return sys is ORDINARY["s+1"][0]


@pytest.mark.slow
def test_verdicts_and_radii(case):
    sys, is_passive, feedback = case
    report = cr.check_passivity(sys)
    assert report.passive == is_passive
    assert (cr.passivity_index(sys).value >= 0) == is_passive
    assert (cr.passivity_index(sys, "output").value >= 0) == is_passive
    assert (cr.passivity_index(sys, "relative").value <= 1 + 1e-12) >= is_passive
    assert cr.is_passive(sys, kind="bounded_real") == (feedback >= 1)
    for field in FIELDS:
        radius = cr.stability_radius(sys, field=field)
        assert (radius.value, radius.exact) == (approx(feedback), True)
        assert (cr.stability_radius(sys, field=field, perturb="A").value > 0) == (
            feedback > 0 or is_improper(sys)
        )
        if not is_improper(sys):
            assert (cr.passivity_radius(sys, field=field).value > 0) == report.strict
            assert (cr.passivity_radius(sys, field=field, kind="bounded_real").value > 0) == (
                feedback > 1
            )
        if isinstance(sys, ct.TransferFunction):
            assert (cr.polynomial_radius(sys, field=field).value > 0) == (
                feedback > 0 or is_improper(sys)
            )


@pytest.mark.slow
@pytest.mark.parametrize("field", FIELDS)
def test_as_a_performance_plant(case, field):
    sys, _, feedback = case
    plant = ct.combine_tf([[ct.tf(sys)] * 2] * 2)
    worst = cr.worst_case_gain(plant, 1, 1, size=min(feedback / 2, 1e20), field=field)
    assert worst.value == approx(2 / feedback if feedback else np.inf, rel=1e-7, abs=0)
    if 0 < feedback < np.inf:
        radius = cr.performance_radius(plant, 1, 1, level=2 / feedback, field=field)
        assert radius.value == approx(feedback / 2)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("perturb", ["CD", "ABCD"])
def test_repairs(case, kind, perturb):
    sys, _, feedback = case
    if is_improper(sys) and perturb == "CD":
        assert cr.is_passive(cr.passivate(sys, kind=kind), kind=kind)
    elif is_improper(sys):
        with pytest.raises(ControlNotImplemented, match="proper"):
            cr.passivate(sys, kind=kind, perturb=perturb)
    elif perturb == "CD" and not feedback and not cr.is_passive(sys, kind=kind):
        with pytest.raises(ValueError, match="perturb='ABCD'"):
            cr.passivate(sys, kind=kind)
    else:
        repaired = cr.passivate(sys, kind=kind, perturb=perturb)
        assert cr.is_passive(repaired, kind=kind)
        omega = np.geomspace(0.0113, 3, 50)
        assert oracles.margins(oracles.response(repaired, omega), kind).min() >= -1e-12


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*states were dropped")
def test_forms_and_plots(case):
    sys, is_passive, feedback = case
    assert np.isfinite(cr.passivity_plot(sys).lines[0, 0][0].get_ydata()).all()
    if is_improper(sys):
        with pytest.raises(ControlNotImplemented):
            cr.to_ph(sys)
        return
    assert (cr.max_passivity_radius(sys).value > 0) == cr.check_passivity(sys).strict
    assert sys.dt or cr.is_passive(cr.passivate(sys, method="shift"))
    assert feedback == 0 or cr.nearest_stable(sys).distance == 0
    if is_passive:
        assert cr.to_ph(sys)(0.7j) == approx(sys(0.7j), rel=1e-8, abs=0)
    else:
        with pytest.raises(ValueError, match="passivate"):
            cr.to_ph(sys)
