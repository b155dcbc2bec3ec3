import control as ct
import numpy as np
import oracles
import pytest
import scipy.linalg
from builders import FIELDS, REFERENCE, needs_models, real_model, s, stable, with_mass
from evidence import check_bracket, check_feedback
from pytest import approx

import control_radii as cr

QIU = cr.examples.qiu()


@pytest.mark.parametrize(
    ("sys", "field", "value", "frequency"),
    [
        (QIU.A, "complex", 0.08233958, 9.92839),
        (QIU.A, "real", 0.15380625, 1.04967),
        (QIU, "complex", 0.39144430, 9.89722),
        (QIU, "real", 0.51414430, 1.37675),
        (-cr.examples.grcar(50), "complex", 4.655977e-7, None),
        (-np.triu(scipy.linalg.toeplitz(5.0 ** np.arange(5))), "complex", 8.0275408e-3, None),
        (1 / (s + 1) ** 3, "complex", 1, 0),
        (1 / (s + 1) ** 3, "real", 1, 0),
        (s / (s + 1) ** 3, "complex", 3 * 3**0.5 / 2, 0.5**0.5),
        (s / (s + 1) ** 3, "real", 8 / 3, 3**-0.5),
        (ct.ss([], [], [], 2), "real", 0.5, None),
        (ct.tf([1, -1.45, 0.475], [1, -1, 0.25], 0.5), "complex", 1 / 1.3, 2 * np.pi),
        (ct.tf([1, -1.45, 0.475], [1, -1, 0.25], True), "real", 1 / 1.3, np.pi),
    ],
)
def test_known_values(sys, field, value, frequency):
    radius = cr.stability_radius(sys, field=field)
    assert radius.exact
    assert radius.value == approx(value, rel=2e-7)
    assert frequency is None or radius.frequency == approx(frequency, rel=1e-5)
    check_bracket(radius, field=field)


@pytest.mark.parametrize("field", FIELDS)
@pytest.mark.parametrize("dt", [0, 0.1])
@pytest.mark.parametrize("shape", [(1, 1), (3, 1), (1, 3), (2, 3)])
def test_closed_loop_is_on_the_boundary(field, dt, shape):
    sys = stable(np.random.default_rng(sum(shape)), 5, *shape, dt, feedthrough=0.05)
    radius = cr.stability_radius(sys, field=field)
    check_feedback(sys, radius, field)
    assert radius.exact
    assert isinstance(radius.system, ct.StateSpace)
    assert radius.system.dt == dt
    assert oracles.depth(radius.system) == approx(0, abs=1e-8)
    assert np.abs(radius.system.poles() - radius.point).min() < 1e-7
    if field == "real":
        expected = ct.feedback(sys, radius.perturbation, sign=1)
        assert radius.system(2 + 1j) == approx(expected(2 + 1j))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_real_vector_case_against_a_sweep(seed):
    sys = stable(np.random.default_rng(seed), 6, 2 + seed % 2, 1)
    radius = cr.stability_radius(sys, field="real")
    swept = oracles.sweep(
        lambda w: oracles.real_mu(oracles.response(sys, w)), oracles.grid(sys, 200)
    )
    assert radius.value == approx(1 / max(swept, oracles.norm2(sys.D)), rel=1e-7)


def test_real_radius_where_only_the_whole_matrix_is_real():
    g = ct.ss(s / (s + 1) ** 3)
    assert cr.stability_radius(np.array([[3.0], [4.0]]) * g, field="real").value == approx(8 / 15)
    # Both entries are real at 1/√3 alone, and nowhere else nearly as large.
    pair = ct.combine_tf([[s / (s + 1) ** 3], [s / (s * s + 3 * s + 1 / 3)]])
    radius = cr.stability_radius(pair, field="real")
    assert radius.value == approx(1 / np.hypot(3 / 8, 1 / 3), rel=1e-8)
    assert radius.frequency == approx(3**-0.5)


@pytest.mark.parametrize("field", FIELDS)
def test_identical_channels_have_multiple_singular_values(field):
    g = ct.ss(1 / (s * s + 0.2 * s + 1))
    radius = cr.stability_radius(ct.append(g, g), field=field)
    check_feedback(ct.append(g, g), radius, field)
    assert radius.exact
    assert radius.value == approx(0.2 * np.sqrt(1 - 0.01))


@pytest.mark.parametrize("field", FIELDS)
@pytest.mark.parametrize("is_complex", [False, True])
def test_perturbing_a_with_a_mass_matrix(field, is_complex):
    rng = np.random.default_rng(3)
    sys = with_mass(stable(rng, is_complex=is_complex), rng)
    radius = cr.stability_radius(sys, field=field, perturb="A")
    check_bracket(radius, field=field)
    assert radius.exact
    assert approx(sys.A + radius.perturbation) == radius.system.A
    assert oracles.depth(radius.system) == approx(0, abs=1e-9)
    resolvent = cr.DescriptorSystem(sys.A, np.eye(4), np.eye(4), E=sys.E)
    assert radius.value * oracles.peak_gain(resolvent) >= 1 - 1e-8


def test_complex_change_of_a_state_space_doubles_it():
    radius = cr.stability_radius(QIU, perturb="A")
    assert radius.system.nstates == 8
    assert radius.system.input_labels[:3] == ["u[0]_re", "u[1]_re", "u[0]_im"]
    assert oracles.depth(radius.system) == approx(0, abs=1e-9)


def test_large_real_radius_of_a_matrix():
    A = stable(np.random.default_rng(0), 45).A
    radius = cr.stability_radius(A, field="real")
    check_bracket(radius, field="real")
    assert radius.exact
    assert np.linalg.eigvals(radius.system).real.max() == approx(0, abs=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("field", FIELDS)
@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize(
    "region",
    [
        cr.HalfPlane(0.5),
        cr.Disc(4, -4),
        cr.Sector(0.3),
        cr.Sector(0.3) & cr.HalfPlane(1) & cr.Disc(6),
    ],
    ids=str,
)
def test_regions(region, field, is_complex):
    rng = np.random.default_rng(5)
    A = np.array([[-2, 2, 1], [-2, -2, 0], [0, 0, -3]]) + 0.2j * is_complex
    sys = cr.DescriptorSystem(A, rng.normal(size=(3, 2)), rng.normal(size=(2, 3))).simplest()
    radius = cr.stability_radius(sys, field=field, region=region)
    check_feedback(sys, radius, field)
    assert radius.exact
    assert np.abs(oracles.poles(radius.system) - radius.point).min() < 1e-7

    def stays_inside(delta):
        return region.contains(np.linalg.eigvals(sys.A + sys.B @ delta @ sys.C)).all()

    assert not stays_inside(1.0001 * radius.perturbation)
    for _ in range(300):
        noise = rng.normal(size=(2, 2)) + (
            1j * rng.normal(size=(2, 2)) if field == "complex" else 0
        )
        delta = radius.perturbation + rng.choice([0.05, 5]) * radius.value * noise
        assert stays_inside(delta * (0.9999 * radius.lower / oracles.norm2(delta)))


def test_regions_in_closed_form():
    assert cr.stability_radius([[-2.0]], region=cr.Sector(0.6)).value == approx(1.6)
    assert cr.stability_radius([[0.2]], dt=True).value == approx(0.8)
    assert cr.stability_radius([[0.2]], dt=True, region=cr.Disc(0.5, 0.1)).value == approx(0.4)
    assert "outside the sector" in cr.stability_radius(QIU.A, region=cr.Sector(0.5)).reason


def test_ill_posed_loop_has_no_system():
    radius = cr.stability_radius((2 * s + 1) / (s + 1))
    assert (radius.value, radius.frequency, radius.system) == (approx(0.5), np.inf, None)
    assert "ill-posed" in radius.reason


@pytest.mark.slow
@needs_models
@pytest.mark.parametrize(
    ("name", "key"),
    [(name, key) for name, row in REFERENCE.items() for key in row if "radius" in key],
)
def test_reference_values(name, key):
    field, _, perturb = key.split("_")
    radius = cr.stability_radius(real_model(name), field=field, perturb=perturb)
    assert radius.exact
    assert radius.value == approx(REFERENCE[name][key], rel=2e-7, abs=0)


@needs_models
@pytest.mark.parametrize(
    "name", ["ctdsx_b767", "ctdsx_servo", "ctdsx_distillation11", "dtdsx_satellite"]
)
def test_unstable_real_models(name):
    radius = cr.stability_radius(real_model(name))
    assert radius.value == 0
    assert "not stable" in radius.reason


@pytest.mark.slow
@needs_models
def test_lightly_damped_real_radius_is_exact():
    sys = real_model("slicot_iss")
    radius = cr.stability_radius(sys, field="real")
    check_feedback(sys, radius, "real")
    assert radius.exact
