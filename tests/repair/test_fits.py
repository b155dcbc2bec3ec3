"""Terms in s, and what a scikit-rf fit gets unasked."""

import control as ct
import numpy as np
import oracles
import pytest
from builders import s
from pytest import approx

import control_radii as cr

pytestmark = pytest.mark.filterwarnings("ignore:.*not passive", "ignore:Vector Fitting")


def inductors(L):
    return ct.combine_tf([[(i == j) + L[i][j] * s for j in range(2)] for i in range(2)])


@pytest.mark.parametrize(
    ("L", "nearest"),
    [
        ([[1, 0.5], [0.500001, 1]], [[1, 0.5000005], [0.5000005, 1]]),
        ([[1, 2], [2, 1]], [[1.5, 1.5], [1.5, 1.5]]),
        ([[-1, 0], [0, -2]], [[0, 0], [0, 0]]),
    ],
)
def test_inductance_moves_to_the_nearest_semidefinite_matrix(L, nearest):
    repair = cr.nearest_passive(inductors(L))
    assert repair.system(3j) == approx(np.eye(2) + 3j * np.array(nearest), abs=1e-12)
    assert repair.slope_change == approx(np.linalg.norm(np.subtract(L, nearest)))
    assert "term in s:" in str(repair)
    assert cr.is_passive(repair.system)
    assert cr.verify(repair)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["positive_real", "bounded_real"])
@pytest.mark.parametrize("seed", range(3))
def test_descriptor_model_in_mixed_states(kind, seed):
    # G = 0.1 + 2/(s + 1)² − 0.3 s, with equations and unknowns mixed.
    A, E = np.diag([-1.0, -1, 1, 1]) + np.diag([1, 0, 0], -1), np.diag([1.0, 1, 0, 0])
    E[3, 2] = 1
    B, C = np.array([[1.0], [0], [-1], [0]]), np.array([[0, 2, 0, -0.3]])
    left, right = np.eye(4) + np.random.default_rng(seed).integers(-2, 3, (2, 4, 4)) / 8
    sys = cr.DescriptorSystem(left @ A @ right, left @ B, C @ right, 0.1, left @ E @ right)
    repair, proper = (cr.nearest_passive(G, kind=kind) for G in (sys, 0.1 + 2 / (s + 1) ** 2))
    assert repair.slope_change == approx(0.3)
    assert repair.distance == approx(proper.distance, rel=1e-4)
    assert repair.system(2j).item() == approx(proper.system(2j), abs=1e-2)
    assert approx(sys.C + repair.perturbation[4:, :4]) == repair.system.C
    assert cr.is_passive(repair.system, kind=kind)


def test_higher_powers_go_and_a_passive_term_stays():
    repair = cr.nearest_passive(1e-3 * s**2 + 2 * s + 1 / (s + 1))
    assert repair.system(3j).item() == approx(6j + 1 / (3j + 1))
    assert (repair.slope_change, repair.distance) == approx((1e-3, 0))
    assert cr.nearest_passive(2 * s + 1 / (s + 1) ** 2).slope_change == 0


def test_in_a_band_the_distance_includes_the_term_in_s():
    sys, band = 1 + 3 / (s + 20) + 1 / (s + 1) - 0.01 * s, (0.1, 2.0)
    repair, omega = cr.nearest_passive(sys, band=band), np.linspace(*band, 2001)
    error = [abs(repair.system(1j * w).item() - sys(1j * w)) ** 2 for w in omega]
    assert repair.distance == approx(np.sqrt(np.trapezoid(error, omega) / np.pi), rel=1e-4)
    # Merely dropping the term would cost far more.
    assert repair.exact
    assert repair.distance < 0.1 * 0.01 * np.sqrt(8 / 3 / np.pi)
    assert cr.is_passive(repair.system)


def ring_slot_fit(*poles, **options):
    skrf = pytest.importorskip("skrf")
    fit = skrf.vectorFitting.VectorFitting(skrf.data.ring_slot)
    (fit.vector_fit if poles else fit.auto_fit)(*poles, **options)
    return fit


@pytest.mark.slow
@pytest.mark.parametrize("letter", "syz")
@pytest.mark.parametrize("poles", [(2, 2), (3, 1)])
def test_the_term_in_s_of_a_fit_is_repaired_and_written_back(letter, poles):
    fit = ring_slot_fit(*poles, parameter_type=letter, fit_proportional=True)
    fit.proportional_coeff[1] *= 1.001  # as measured data are not quite reciprocal
    repair = cr.nearest_passive(fit)
    result = cr.to_vector_fitting(repair.system, fit)
    slope = result.proportional_coeff.reshape(2, 2)
    assert repair.slope_change == approx(
        np.linalg.norm(slope.ravel() - fit.proportional_coeff), abs=0
    )
    assert repair.slope_change > 0
    assert np.array_equal(slope, slope.T)
    assert not slope.any() if letter == "s" else np.linalg.eigvalsh(slope)[0] >= 0
    assert cr.is_passive(result)
    errors = [model.get_rms_error(parameter_type=letter) for model in (fit, result)]
    assert repair.rms_error == approx(errors, rel=1e-4)
    samples = getattr(fit.network, letter)
    assert errors[1] <= errors[0] + 0.02 * np.linalg.norm(samples) / len(samples) ** 0.5


def test_a_scattering_fit_keeps_its_accuracy():
    fit = ring_slot_fit(3, 0)
    repair = cr.nearest_passive(fit)
    assert repair.rms_error == approx((0.004, 0.004), abs=1e-3)
    assert oracles.peak_gain(repair.system) <= 1
    assert f"{repair.rms_error[0]:.4g} before, {repair.rms_error[1]:.4g} after" in str(repair)


def test_a_fit_is_kept_close_over_its_band():
    fit = ring_slot_fit()
    near, everywhere = (cr.nearest_passive(fit, band=band) for band in (None, (0, np.inf)))
    assert near.rms_error[1] < 1.3e-4 < 1e-2 < everywhere.rms_error[1]
    assert cr.to_vector_fitting(near.system, fit).is_passive()
    plain = cr.nearest_passive(cr.nearest_stable(fit).system, kind="bounded_real")
    assert everywhere.distance == plain.distance
    # A method without a band gets none.
    assert "rad/s" not in cr.nearest_passive(fit, metric="fro").metric


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["positive_real", "bounded_real"])
def test_the_poles_make_up_for_the_term_in_s_as_well_as_any_passive_model(kind):
    cvxpy = pytest.importorskip("cvxpy")
    poles, band = np.array([-1.0, -4, -20]), (0.1, 2.0)
    sys = 0.4 + 0.3 / (s + 1) - 2 / (s + 4) + 3 / (s + 20) - 0.2 * s
    repair = cr.nearest_passive(sys, kind=kind, band=band, margin=0)

    def basis(omega):
        return np.c_[1 / (1j * omega[:, None] - poles), np.ones(len(omega))]

    nodes, weights = np.polynomial.legendre.leggauss(40)
    omega, root = 1.05 + 0.95 * nodes, np.sqrt(0.95 * weights / np.pi)
    x, L = cvxpy.Variable(4), cvxpy.Variable(nonneg=True) * (kind == "positive_real")
    everywhere = basis(np.r_[0, np.geomspace(1e-2, 1e5, 1500)]) @ x
    passive = cvxpy.abs(everywhere) <= 1 if kind == "bounded_real" else cvxpy.real(everywhere) >= 0
    error = cvxpy.norm(
        (root[:, None] * basis(omega)) @ x + root * (1j * omega) * L - root * sys(1j * omega)
    )
    optimum = cvxpy.Problem(cvxpy.Minimize(error), [passive]).solve("CLARABEL")
    assert (repair.distance, repair.exact) == (approx(optimum, rel=1e-3), True)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "letter"), [("line", "z"), ("line", "y"), ("ring_slot_meas", "z")]
)
def test_a_fit_with_a_term_in_s_or_little_loss_keeps_its_accuracy(name, letter):
    skrf = pytest.importorskip("skrf")
    fit = skrf.vectorFitting.VectorFitting(getattr(skrf.data, name))
    fit.vector_fit(n_poles_real=1, n_poles_cmplx=3, parameter_type=letter, fit_proportional=True)
    repair = cr.nearest_passive(fit)
    result = cr.to_vector_fitting(repair.system, fit)
    before, after = (model.get_rms_error(parameter_type=letter) for model in (fit, result))
    assert after < 1.1 * before + 1e-3 * np.median(np.abs(getattr(fit.network, letter)))
    assert cr.is_passive(repair.system)
