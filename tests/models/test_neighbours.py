import numpy as np
import oracles
import pytest
from pytest import approx

import control_radii as cr

BOUNDED = {"kind": "bounded_real"}


def ring_slot_fit(**options):
    skrf = pytest.importorskip("skrf")
    from skrf.vectorFitting import VectorFitting

    fit = VectorFitting(skrf.data.ring_slot)
    fit.vector_fit(n_poles_real=3, n_poles_cmplx=0, **options)
    return fit


def fit_response(fit, hertz):
    rows = [[fit.get_model_response(i, j, hertz) for j in range(2)] for i in range(2)]
    return np.moveaxis(np.array(rows), 2, 0)


@pytest.mark.filterwarnings("ignore:.*not passive")
def test_vector_fit_goes_in_and_comes_back(tmp_path):
    fit = ring_slot_fit()
    residues = fit.residues.copy()
    report = cr.check_passivity(fit, **BOUNDED)
    assert np.array(report.bands) == approx(2 * np.pi * fit.passivity_test(), rel=1e-6)
    repaired = cr.passivate(fit, **BOUNDED)
    result = cr.to_vector_fitting(repaired, fit)
    assert result.is_passive()
    assert np.array_equal(fit.residues, residues)
    hertz = np.linspace(0, 2e11, 20)
    assert fit_response(result, hertz) == approx(oracles.response(repaired, 2 * np.pi * hertz))
    result.write_spice_subcircuit_s(str(tmp_path / "ring.sp"))
    assert ".SUBCKT" in (tmp_path / "ring.sp").read_text().upper()
    with pytest.raises(ValueError, match="states of this fit"):
        cr.to_vector_fitting(cr.examples.qiu(), fit)
    with pytest.raises(TypeError, match="VectorFitting"):
        cr.is_passive(fit.network)


@pytest.mark.filterwarnings("ignore:.*not passive")
def test_fit_with_a_proportional_term():
    fit = ring_slot_fit(parameter_type="z")
    fit.proportional_coeff = np.array([1e-11, 0, 0, 2e-11])
    fit.constant_coeff = fit.constant_coeff - [50, 0, 0, 0]
    repaired = cr.passivate(fit)
    result = cr.to_vector_fitting(repaired, fit)
    assert (cr.is_passive(fit), cr.is_passive(result)) == (False, True)
    assert fit_response(result, [1e11])[0] == approx(repaired(2e11j * np.pi))


@pytest.mark.slow
@pytest.mark.parametrize("sections", [4, 400])
def test_pymor_model_goes_in(sections):
    iosys = pytest.importorskip("pymor.models.iosys")
    sys = cr.examples.rlc_ladder(sections, R=1.0, G=1.0, L=2.0, sparse=True)
    model = iosys.LTIModel.from_matrices(sys.A, sys.B, sys.C, sys.D, sys.E)
    radius = cr.stability_radius(model)
    assert abs(model.transfer_function.eval_tf(1j * radius.frequency).item()) == approx(
        1 / radius.value
    )
    assert cr.is_passive(model)
    discrete = iosys.LTIModel.from_matrices(*np.full((3, 1, 1), 0.5), sampling_time=0.1)
    assert cr.stability_radius(discrete).system.dt == 0.1


@pytest.mark.parametrize(("period", "radius"), [(0, 0.75), (0.1, 0.25)])
def test_advice_for_a_parametric_pymor_model_works(period, radius):
    iosys = pytest.importorskip("pymor.models.iosys")
    from pymor.parameters.functionals import ProjectionParameterFunctional

    fixed = iosys.LTIModel.from_matrices(*np.ones((3, 1, 1)), sampling_time=period)
    sys = fixed.with_(A=fixed.A * ProjectionParameterFunctional("pole"))
    with pytest.raises(ValueError, match="parametric") as caught:
        cr.stability_radius(sys)
    advice = str(caught.value).partition("and pass ")[2]
    chosen = eval(advice, {"cr": cr, "sys": sys, "mu": -0.75})
    assert (chosen.dt, cr.stability_radius(chosen).value) == (period, approx(radius))
