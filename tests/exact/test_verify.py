"""`verify` proves true results and refutes forged ones."""

import copy
import pickle
from dataclasses import replace

import control as ct
import numpy as np
import pytest
import scipy.linalg
import scipy.signal
import scipy.sparse
from builders import (
    FIELDS,
    KINDS,
    normal,
    port_hamiltonian,
    s,
    stable,
    violating,
    with_margin,
)
from builders import with_mass as descriptor

import control_radii as cr

F1 = cr.examples.grivet_talocia()


def outcomes(result):
    return {item.outcome for item in cr.verify(result).claims}


def is_refuted(result, **changes):
    proof = cr.verify(replace(result, **changes))
    return proof.refuted and not proof


def scaled(radius, factor):
    """A forgery whose fields agree with each other."""
    changes = {name: getattr(radius, name) * factor for name in ("lower", "value", "upper")}
    return changes | {"perturbation": radius.perturbation * factor}


def random(seed, *arguments, **options):
    return stable(np.random.default_rng(seed), *arguments, **options)


STABILITY = {
    "ports": (random(0, 5, 2, 3), {}),
    "discrete": (random(1, 5, 3, 2, 0.1), {}),
    "complex": (random(2, 4, 2, 2, is_complex=True), {}),
    "mass": (descriptor(random(3), np.random.default_rng(3)), {}),
    "singular mass": (cr.DescriptorSystem(-np.eye(2), [1, 1], [1, 1], 0, np.diag([1, 0])), {}),
    "sparse": (cr.DescriptorSystem(scipy.sparse.csc_array(F1.A), F1.B, F1.C, F1.D), {}),
    "fractions": (ct.combine_tf([[1 / (s + 1), 2 / (s + 1)], [s / (s + 3), 1 / (s + 1)]]), {}),
    "zeros and poles": (scipy.signal.ZerosPolesGain([-3], [-1 + 2j, -1 - 2j], 2), {}),
    "at infinity": (s / (s + 1), {}),
    "matrix": (cr.examples.qiu().A, {}),
    "discrete matrix": (random(4, dt=1).A, {"dt": True}),
    "A with a mass": (descriptor(random(5), np.random.default_rng(5)), {"perturb": "A"}),
    "A of a fraction": (1 / (s**2 + s + 1), {"perturb": "A"}),
    "regions": (F1, {"region": cr.HalfPlane(0.1) & cr.Disc(3, -1)}),
    "sector": (F1, {"region": cr.Sector(0.3)}),
    "real": (s / (s + 1) ** 3, {"field": "real"}),
    "real, discrete": (random(6, 6, 1, 1, 1), {"field": "real"}),
    "real, complex data": (random(7, 4, 1, 1, is_complex=True), {"field": "real"}),
    "real, sector": (F1, {"field": "real", "region": cr.Sector(0.3)}),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", STABILITY)
def test_stability_radius_is_proven_and_its_forgeries_refuted(name):
    sys, options = STABILITY[name]
    r = cr.stability_radius(sys, **options)
    assert r.verify()
    assert is_refuted(r, lower=2 * r.lower)
    assert is_refuted(r, value=r.value * (1 - 1e-11))
    assert is_refuted(r, perturbation=-r.perturbation)
    assert is_refuted(r, perturbation=None)
    assert is_refuted(r, lower=r.lower / 2)
    assert cr.verify(replace(r, lower=r.lower / 2, exact=False))
    for factor, end in ((1 + 1e-7, "at least"), (1 - 1e-10, "at most")):
        claims = cr.verify(replace(r, **scaled(r, factor))).claims
        assert [c.outcome for c in claims if end in c.statement] == ["refuted"]


@pytest.mark.parametrize(
    "changes",
    [
        {"lower": np.nan},
        {"upper": np.nan},
        {"value": np.inf},
        {"point": None},
        {"point": 0.1 + 1j},
        {"perturbation": np.ones((3, 3))},
        {"perturbation": np.full((1, 1), np.nan)},
        {"lower": 0.0, "value": 0.0, "upper": 0.0, "perturbation": np.zeros((1, 1))},
        {"lower": np.inf, "value": np.inf, "upper": np.inf, "perturbation": None},
    ],
)
def test_nonsense_is_refuted(changes):
    assert is_refuted(cr.stability_radius(F1), **changes)


@pytest.mark.parametrize("field", FIELDS)
@pytest.mark.parametrize("sys", [1 / (s - 1), 1 / s, s + 1, ct.ss(-1, 1, 0, 0), ct.tf(2, 1)])
def test_degenerate_radii(sys, field):
    assert cr.verify(cr.stability_radius(sys, field=field))


def test_real_radius_with_several_ports():
    r = cr.stability_radius(cr.examples.qiu(), field="real")
    proof = cr.verify(r)
    assert not proof and not proof.refuted
    assert [c.statement[:22] for c in proof.claims if c.outcome != "proven"] == [
        "the radius is at least"
    ]
    assert cr.verify(replace(r, lower=0.39, exact=False))  # below the complex radius
    assert is_refuted(r, **scaled(r, 0.9))
    assert is_refuted(r, perturbation=r.perturbation * 1j)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("dt", [0, 0.1])
@pytest.mark.parametrize("fraction", [0.05, -0.05])
def test_verdicts(kind, dt, fraction):
    report = cr.check_passivity(with_margin(random(0, dt=dt), kind, fraction), kind=kind)
    assert report.verify()
    assert is_refuted(report, passive=not report.passive)
    assert is_refuted(report, passive=not report.passive, allowance=1e-8)
    assert is_refuted(report, strict=not report.strict)
    for margin in (report.margin * (1 + 1e-6), report.margin * (1 - 1e-6), -np.inf, np.nan):
        assert is_refuted(report, margin=margin)


@pytest.mark.parametrize(
    "sys", [1 / s, s + 1, 1 + 1 / s, 1 / (s + 1), 1 / s**2, -1 / (s - 1), 0 * s, 1 / s - 1]
)
def test_verdicts_at_the_edge(sys):
    report = cr.check_passivity(sys)
    assert cr.verify(report)
    assert is_refuted(report, passive=not report.passive)
    assert is_refuted(report, strict=True)


def test_the_weaker_claim_is_used_only_if_allowed_and_says_so():
    sys = port_hamiltonian(np.random.default_rng(0), 6, 2, rank=0)
    report = replace(cr.check_passivity(sys), allowance=1e-8)
    assert cr.verify(report)
    assert "to within the allowance 1e-08" in str(cr.verify(report))
    assert is_refuted(report, allowance=0.0)
    exactly = replace(cr.check_passivity(1 / s), allowance=1e-8)
    assert "allowance" not in str(cr.verify(exactly))


def test_an_uncertain_report_is_decided():
    proof = cr.verify(replace(cr.check_passivity(F1), proven=False, exact=False))
    assert proof and "did not claim certainty" in str(proof)


@pytest.mark.parametrize("index", ["input", "output", "io", "relative"])
def test_indices(index):
    sys = ct.tf([1, 1, 5, 0.1], [1, 2, 3, 4])
    found = cr.passivity_index(sys, index)
    assert found.verify()
    for value in (found.value * (1 + 1e-6), found.value * (1 - 1e-6), np.inf, -np.inf):
        assert is_refuted(found, value=value)
    assert outcomes(cr.passivity_index(sys, index, band=(1, 2))) == {"unchecked"}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("dt", [0, 0.1])
def test_passive_repairs(kind, dt):
    sys = violating(np.random.default_rng(0), kind, dt=dt)
    repair = cr.nearest_passive(sys, kind=kind)
    assert repair.verify()
    assert is_refuted(repair, system=sys, perturbation=0 * repair.perturbation, allowance=1e-8)
    assert is_refuted(repair, perturbation=repair.perturbation * (1 + 1e-9))


@pytest.mark.slow
@pytest.mark.parametrize("dt", [0, True])
@pytest.mark.parametrize("is_complex", [False, True])
def test_stable_repairs(dt, is_complex):
    A = normal(np.random.default_rng(0), 3, 3, is_complex=is_complex) + np.eye(3)
    repair = cr.nearest_stable(A, dt=dt, margin=0.1)
    Q, T = repair.schur
    assert cr.verify(repair)
    assert is_refuted(repair, distance=repair.distance * 0.999)
    assert is_refuted(repair, schur=(Q, T * 0.5))
    unchanged = {"system": A, "perturbation": 0 * A, "distance": 0.0}
    assert is_refuted(repair, schur=scipy.linalg.schur(A)[::-1], **unchanged)


def test_repairs_of_other_forms():
    assert cr.verify(cr.nearest_passive(1 / (s + 1) ** 2))
    assert cr.verify(cr.nearest_stable(1 / (s - 1)))
    rng = np.random.default_rng(0)
    assert cr.verify(cr.nearest_stable(descriptor(ct.ss(-F1.A, F1.B, F1.C, F1.D), rng)))


OTHER_RADII = {
    "passivity": lambda: cr.passivity_radius(ct.ss(-1, 4, 0.25, 1)),
    "masked": lambda: cr.passivity_radius(F1, field="real", norm="fro", perturb="BC"),
    "performance": lambda: cr.performance_radius(cr.examples.hu_qiu(), 3, 3),
    "polynomial": lambda: cr.polynomial_radius([1, 2, 3, 1]),
    "matrix polynomial": lambda: cr.polynomial_radius(
        [np.eye(2), [[0.4, -0.1], [-0.1, 0.3]], [[2, -1], [-1, 3]]], structure="diagonal"
    ),
    "storage": lambda: cr.storage_radius(ct.ss(-1, 2, 1, 1), [[1]]),
    "worst case": lambda: cr.worst_case_gain(cr.examples.hu_qiu(), 3, 3, size=0.1),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", OTHER_RADII)
def test_other_radii_are_checked_on_the_side_of_their_perturbation(name):
    r = OTHER_RADII[name]()
    assert sorted(c.outcome for c in cr.verify(r).claims)[-2:] == ["proven", "unchecked"]
    assert outcomes(r) == {"proven", "unchecked"}
    assert is_refuted(r, **scaled(r, 0.999))
    assert is_refuted(r, perturbation=r.perturbation * 1.001)


def test_radius_of_the_best_realization():
    r = cr.max_passivity_radius(ct.ss([[-1, 2], [-3, -0.5]], [[1], [0.5]], [[1, 1]], 0.6))
    assert cr.verify(r)
    assert is_refuted(r, **scaled(r, 1 + 1e-6))
    assert is_refuted(r, **scaled(r, 1 - 1e-6))


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("rank", [1, None])
def test_forms(rank, is_complex):
    form = cr.to_ph(port_hamiltonian(np.random.default_rng(0), 4, 2, rank, is_complex=is_complex))
    assert cr.verify(form)

    def is_refuted_with(**changes):
        forged = copy.copy(form)
        vars(forged).update(changes)
        return cr.verify(forged).refuted

    assert is_refuted_with(J=form.J + 1e-300 * np.eye(4))
    assert is_refuted_with(A=form.A * (1 + 1e-12))
    assert is_refuted_with(Q=-form.Q, A=-form.A, C=-form.C)


def test_a_form_is_semidefinite_exactly_or_to_rounding_or_not():
    def dissipation(corner):
        form = cr.ph(np.zeros((2, 2)), [[1e6, 1], [1, corner]], [1, 0])
        return cr.verify(form).claims[2]

    assert dissipation(1e-6 * (1 + 1e-15))[1:] == ("proven", "")
    assert "units of rounding" in dissipation(1e-6 * (1 - 1e-15)).note
    assert dissipation(1e-6 * (1 - 1e-13)).outcome == "refuted"


def test_a_proof_prints_and_pickles():
    r = cr.stability_radius(F1)
    proof = cr.verify(pickle.loads(pickle.dumps(replace(r, lower=r.lower / 2))))
    assert str(proof).startswith("Refuted: complex stability radius")
    assert "lower &lt;= value" in proof._repr_html_()
    assert pickle.loads(pickle.dumps(proof)) == proof
    assert b"control_radii.exact" not in pickle.dumps(proof)


def test_refusals():
    for wrong in (F1, 0.5, None, cr.Radius):
        with pytest.raises(TypeError, match="verify takes"):
            cr.verify(wrong)
    with pytest.raises(ValueError, match="built by hand"):
        cr.verify(cr.PassivityReport(True, True))
    with pytest.raises(ValueError, match="too large"):
        cr.verify(cr.check_passivity(ct.ss(-np.eye(201), np.ones((201, 1)), np.ones((1, 201)), 1)))
    with pytest.raises(ValueError, match="too large"):
        cr.verify(cr.stability_radius(-np.eye(101)))


def test_a_zero_radius_is_about_the_model_and_not_its_proper_part():
    assert cr.verify(cr.max_passivity_radius(s + 1))
