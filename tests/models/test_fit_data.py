import warnings

import pytest

import control_radii as cr

skrf = pytest.importorskip("skrf")
pytestmark = pytest.mark.filterwarnings("ignore:.*not passive")


def ring_slot_fit(letter):
    fit = skrf.vectorFitting.VectorFitting(skrf.data.ring_slot)
    fit.vector_fit(n_poles_real=3, n_poles_cmplx=0, parameter_type=letter)
    return fit


@pytest.mark.slow
@pytest.mark.parametrize(
    ("letter", "kind"), [("s", "bounded_real"), ("y", "positive_real"), ("z", "positive_real")]
)
def test_every_function_finds_the_kind_of_a_fit(letter, kind):
    fit = ring_slot_fit(letter)
    with warnings.catch_warnings(action="error"):
        report = cr.check_passivity(fit)
        assert report.kind == kind
        assert cr.is_passive(fit) == cr.is_passive(fit, kind=kind) == report.passive
        assert cr.passivity_response(fit).report.kind == kind
        assert kind.replace("_", " ") in str(cr.passivity_radius(fit))
        assert cr.is_passive(cr.passivate(fit), kind=kind)


@pytest.mark.parametrize(("letter", "wrong"), [("s", "positive_real"), ("z", "bounded_real")])
def test_a_kind_that_contradicts_the_data_is_obeyed_with_a_warning(letter, wrong):
    fit = ring_slot_fit(letter)
    with pytest.warns(UserWarning, match=f"{letter.upper()} parameters.*leave kind out"):
        assert cr.check_passivity(fit, kind=wrong).kind == wrong


def test_a_fit_that_does_not_show_its_kind():
    fit = ring_slot_fit("s")
    fit.residues, fit.constant_coeff = -fit.residues, -fit.constant_coeff
    with pytest.warns(UserWarning, match="resembles none.*state the kind"):
        assert cr.check_passivity(fit).kind == "positive_real"
    with warnings.catch_warnings(action="error"):
        assert cr.check_passivity(fit, kind="bounded_real").kind == "bounded_real"
        fit.network = None
        assert cr.check_passivity(fit).kind == "positive_real"


@pytest.mark.parametrize("function", [cr.passivity_index, cr.max_passivity_radius])
def test_functions_of_impedances_warn_of_a_scattering_fit(function):
    with pytest.warns(UserWarning, match="parameter_type='z'"):
        function(ring_slot_fit("s"))
    fit = ring_slot_fit("z")
    with warnings.catch_warnings(action="error"):
        function(fit)
