"""Models as people build them, on which rounding once decided the answer, and their relatives."""

import control as ct
import numpy as np
import pytest
import scipy.linalg
import scipy.signal as signal
from builders import FIELDS, needs_models, real_model, s
from built import cascade, chain, fit, section
from pytest import approx

import control_radii as cr

BOUNDED = {"kind": "bounded_real"}
FOLLOWER = section([1, 1], [1, 1, 1], 0)
# The peak of |(s + 1)/(s² + s + 1)|, at ω² = √3 − 1.
FOLLOWER_GAIN = np.sqrt(1 + 2 / np.sqrt(3))


def proven(result):
    proof = cr.verify(result)
    assert proof, proof
    return result


def exact_radius(sys, **options):
    radius = proven(cr.stability_radius(sys, **options))
    assert radius.exact
    return radius.value


@pytest.mark.slow
@pytest.mark.parametrize(("count", "dt"), [(4, 1e-3), (6, 1e-3), (3, 1e-4)])
def test_series_of_sampled_sections_with_gain_two(count, dt):
    sampled = ct.c2d((s + 1) / (s * s + s + 1), dt)
    sys = cascade([section(sampled.num[0][0], sampled.den[0][0], dt)] * count)
    sys = sys * (2 / FOLLOWER_GAIN**count)
    assert proven(cr.check_passivity(sys, **BOUNDED)).margin == approx(-1, abs=1e-6)
    repair = proven(cr.nearest_passive(sys, **BOUNDED))
    assert repair.distance > 0
    assert exact_radius(repair.system) >= 1


@pytest.mark.parametrize("count", [20, 58])
def test_long_series(count):
    assert exact_radius(cascade([FOLLOWER] * count)) == approx(FOLLOWER_GAIN**-count, rel=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(("count", "gain"), [(65, 0.99), (70, 1.01), (70, 1 - 1e-7)])
def test_long_series_close_to_gain_one(count, gain):
    sys = cascade([FOLLOWER] * count) * (gain / FOLLOWER_GAIN**count)
    report = proven(cr.check_passivity(sys, **BOUNDED))
    assert (report.passive, report.margin) == (gain < 1, approx(1 - gain, rel=1e-5))


def test_feedback_around_a_long_series():
    loop = cascade([FOLLOWER] * 30) * (0.5 / FOLLOWER_GAIN**30)
    assert 0.5 <= exact_radius(ct.feedback(1, loop)) < 1


def test_real_radius_of_a_sampled_series():
    sys = cascade([section([0.1, -0.09], [1, -1.9, 0.91])] * 28)
    assert exact_radius(sys, field="real") == approx(3.704422e-6, rel=1e-6)


@pytest.mark.parametrize(("order", "edge"), [(12, 0.02), (20, 0.005)])
def test_sections_of_a_filter(order, edge):
    sos = signal.butter(order, edge, output="sos")
    assert exact_radius(cascade([section(row[:3], row[3:]) for row in sos]) * 0.5) == approx(2)


def roots_of(design, *arguments):
    return signal.ZerosPolesGain(*design(*arguments, output="zpk"), dt=1)


def test_zeros_and_poles():
    assert exact_radius(roots_of(signal.butter, 13, 0.02)) == approx(1, rel=1e-9)
    elliptic = roots_of(signal.ellip, 8, 1, 60, 0.02)
    assert exact_radius(elliptic, field="real") == approx(1.00354787, rel=1e-8)
    report = proven(cr.check_passivity(roots_of(signal.cheby1, 20, 1, 0.2)))
    assert (report.passive, report.margin) == (False, approx(-0.999, abs=1e-3))


@pytest.mark.parametrize(
    ("zeros", "poles"),
    [([1j, -1j], [-1, -2]), ([-1, -3], [-1 + 1j, -1 - 1j, -2]), ([-1, -2], [-3]), ([1], [1, -2])],
)
def test_roots_of_every_arrangement(zeros, poles):
    sys, fraction = signal.ZerosPolesGain(zeros, poles, 3), ct.zpk(zeros, poles, 3).minreal()
    assert proven(cr.stability_radius(sys)).value == approx(cr.stability_radius(fraction).value)
    assert proven(cr.check_passivity(sys)).margin == approx(cr.check_passivity(fraction).margin)


def test_coefficients_of_a_narrow_filter():
    b, a = signal.cheby1(6, 1, 0.005)
    report = proven(cr.check_passivity(ct.tf(2 * b, a, 1), **BOUNDED))
    assert 1 - report.margin == approx(2.006, abs=0.005)
    assert 1 / exact_radius(ct.tf(2 * b, a, 1)) == approx(1 - report.margin, rel=1e-8)


def test_a_fault_that_rounding_may_have_caused_says_so():
    b, a = signal.cheby1(6, 1, 0.005)
    sys = ct.tf(b, a, 1)
    report = cr.check_passivity(sys * (1.0001 * cr.stability_radius(sys).value), **BOUNDED)
    assert "zeros and poles" in proven(report).reason
    radius = proven(cr.stability_radius(ct.tf(*signal.butter(14, 0.01), 1)))
    assert (radius.value, "zeros and poles" in radius.reason) == (0, True)
    assert "ill conditioned" not in cr.check_passivity(2 / (s + 1), **BOUNDED).reason


def test_sampled_transfer_function_of_a_chain():
    sys = ct.c2d(ct.tf(chain(3, 0.02)), 0.01)
    assert not proven(cr.check_passivity(sys, **BOUNDED))
    assert 1 / exact_radius(sys) == approx(137, rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("damping", [0, 0.1])
def test_free_chains_are_passive(seed, damping):
    rng = np.random.default_rng(seed)
    n = 2 + seed // 2
    masses, springs = rng.uniform(0.2, 5, (2, n)) if seed % 2 else (None, None)
    sys = chain(n, damping, [0], True, masses, springs)
    report = proven(cr.check_passivity(sys))
    assert (report.passive, report.strict) == (True, False)
    position = ct.ss(sys.A, sys.B, np.roll(sys.C, n), 0)
    assert not proven(cr.check_passivity(position))
    assert proven(cr.stability_radius(sys)).value == 0


def test_a_pole_a_rounding_error_inside_is_no_exact_zero():
    inside = ct.ss([[-1e-17, 1], [-1, 0]], [[1], [0]], [[1, 0]], 0)
    radius = proven(cr.stability_radius(inside))
    assert (radius.lower, radius.exact) == (0, False)
    assert 1e-17 <= radius.upper < 1e-11
    assert proven(cr.stability_radius(chain(4, 0))).exact


@pytest.mark.filterwarnings("ignore:Vector Fitting")
def test_the_term_in_s_of_a_scattering_fit_is_kept():
    skrf = pytest.importorskip("skrf")
    model = skrf.vectorFitting.VectorFitting(skrf.data.ring_slot)
    model.vector_fit(2, 2, fit_proportional=True)
    report = cr.check_passivity(model, **BOUNDED)
    assert (report.passive, "improper" in report.reason) == (False, True)
    assert np.linalg.norm(cr.passivate(model, **BOUNDED)(2e15j * np.pi), 2) <= 1


@pytest.mark.parametrize("inductance", [-1.6e-12, -1e-20, 1.6e-12])
def test_the_sign_of_a_tiny_inductance_counts(inductance):
    pytest.importorskip("skrf")
    w = np.pi * 1e10
    model = fit([-w], [[50 * w]], 5, [inductance])
    assert proven(cr.check_passivity(model)).passive == (inductance > 0)


@pytest.mark.slow
@needs_models
def test_circuit_with_singular_mass_matrix():
    radius = cr.stability_radius(real_model("hard/slicot_peec"))
    assert (1 / radius.value, radius.frequency) == approx((0.3526141, 5.4634927), rel=2e-7)
    assert radius.exact


@pytest.mark.parametrize("field", FIELDS)
def test_graded_tridiagonal(field):
    A = -2 * np.eye(40) + 1.9 * np.eye(40, k=-1) + 0.1 * np.eye(40, k=1)
    sys = ct.ss(A, np.eye(40)[:, -1:], np.eye(40)[:1], 0)
    assert exact_radius(sys, field=field) == approx(1.4915064e50, rel=1e-7)


@pytest.mark.parametrize("dt", [0.5, 0.05, 0.01, 0.001])
def test_output_index_after_the_bilinear_map(dt):
    sys = ct.tf([1, 0], [1, 0.2, 1]).sample(dt, "bilinear")
    assert proven(cr.check_passivity(sys)).passive
    assert cr.passivity_index(sys, "output").value == approx(0.2, rel=1e-6)


@pytest.mark.parametrize(("order", "edge"), [(8, 0.02), (6, 0.05)])
def test_repair_of_a_companion_form_is_no_worse_than_scaling(order, edge):
    b, a = signal.cheby1(order, 1, edge)
    sys = ct.ss(*signal.tf2ss(1.02 * b, a), 1)
    repair = proven(cr.nearest_passive(sys, **BOUNDED))
    roots = roots_of(signal.cheby1, order, 1, edge)
    response = signal.freqz_zpk(roots.zeros, roots.poles, 1.02 * roots.gain, 2**16)[1]
    response *= 1 - exact_radius(sys)
    assert 0 < repair.lower <= repair.distance <= np.sqrt(np.mean(np.abs(response) ** 2))
    assert repair.distance <= 1.02 * repair.lower


def test_a_repair_along_strong_states_only_claims_no_global_optimum():
    n = 30
    A = (np.eye(n, k=1) + np.eye(n, k=-1) - 2 * np.eye(n)) * n
    sys = ct.ss(A, np.eye(n)[:, :1] * n, np.eye(n)[n // 2 : n // 2 + 1], 0.001)
    repair = proven(cr.nearest_passive(sys, perturb="C"))
    assert "directions" in repair.perturbed
    # The same poles with orthonormal states allow every change, and give the true optimum.
    poles = np.linalg.eigvalsh(A)
    b = np.sqrt(-2 * poles)[:, None]
    full = np.diag(poles) - np.tril(b @ b.T, -1)
    C = sys.C @ scipy.linalg.solve_sylvester(A, full.T, -sys.B @ b.T)
    best = cr.nearest_passive(ct.ss(full, b, C, sys.D), perturb="C")
    assert best.exact
    assert 0.5 * best.distance <= repair.lower <= best.distance <= repair.distance * (1 + 1e-4)


@pytest.mark.parametrize("field", FIELDS)
@pytest.mark.parametrize("perturb", ["A", "B", "C", "AB"])
def test_a_margin_of_zero_at_dc_with_fixed_feedthrough(field, perturb):
    sys = ct.ss(-1, 1, -1, 1)
    radius = cr.passivity_radius(sys, perturb=perturb, field=field)
    assert (radius.value, radius.exact, radius.frequency) == (0, True, 0)


def test_a_margin_of_zero_that_the_change_cannot_reach():
    # Under any real change of the damper, the velocity of a mass on a spring stays passive.
    mask = np.zeros((3, 3), bool)
    mask[1, 1] = True
    radius = cr.passivity_radius(chain(1, 0.5), perturb=mask, field="real")
    assert radius.lower <= 0.5 <= radius.upper * (1 + 1e-8)


@pytest.mark.parametrize("coeffs", [[2, 0.4, 50], [1, 1e-3, 1], [3, 7, 1e6]])
def test_relative_real_radius_of_an_oscillator(coeffs):
    radius = cr.polynomial_radius(coeffs, field="real", weights=coeffs)
    assert (radius.value, radius.exact) == (approx(1), True)


@pytest.mark.parametrize("damping", [0.1, 1e-3])
def test_real_radius_of_stiffness_and_damping(damping):
    sys = ([[0, 1], [-1, -damping]], [[0], [1]], [[1, 0], [0, damping]], 0)
    radius = cr.stability_radius(sys, field="real")
    assert (radius.value, radius.exact) == (approx(1), True)


@pytest.mark.parametrize("loop", [(2 * s + 1) / s**2, (3 * s * s + 3 * s + 1) / s**3])
def test_a_flat_phase_at_dc_is_no_crossing(loop):
    radius = proven(cr.stability_radius(ct.feedback(loop), field="real"))
    assert radius.exact
    assert radius.frequency == 0 or radius.frequency > 0.1


def test_a_discrete_system_without_a_period():
    for sys in (signal.dlti([1], [1, 0.5], dt=None), signal.dlti(-0.5, 1, 1, 0, dt=None)):
        assert exact_radius(sys) == approx(0.5)
    assert exact_radius(signal.dlti([], [-0.5], 1, dt=None)) == approx(0.5)


def test_a_cancellation_that_is_not_exact_proves_nothing():
    loop = 3.1 / (s - 0.7) / (0.13 * s + 1)
    radius, meant = proven(cr.stability_radius(loop / (1 + loop))), ct.feedback(loop)
    assert (radius.value, radius.lower) == (approx(exact_radius(meant)), 0)
    assert "minreal" in radius.reason
    assert cr.stability_radius((loop / (1 + loop)).minreal()).exact
    assert exact_radius((s - 1) / ((s - 1) * (s + 2))) == approx(2)


def test_poles_at_both_ends_of_the_circle():
    z = ct.tf("z")
    sys = -(z * z + 1) / (z * z - 1) + 1 / z + 0.5
    report = proven(cr.check_passivity(sys))
    assert report.bands == [approx((2 * np.pi / 3, np.pi))]


def test_a_breakdown_is_a_convergence_error(monkeypatch):
    def broken(*_, **__):
        raise np.linalg.LinAlgError("no convergence")

    monkeypatch.setattr(np.linalg, "eig", broken)
    for function in (cr.stability_radius, cr.passivity_index, cr.nearest_stable, cr.to_ph):
        with pytest.raises(cr.ConvergenceError, match="double precision"):
            function(ct.ss(-1, 1, 1, 1))
