import control as ct
import numpy as np
import oracles
import pytest
import scipy.linalg
from builders import FIELDS, MODELS, REFERENCE, needs_models, normal
from pytest import approx

import control_radii as cr

MCK = [np.eye(2), [[0.4, -0.1], [-0.1, 0.3]], [[2, -1], [-1, 3]]]
STRUCTURES = ["row", "column", "diagonal"]


def stack(coeffs):
    coeffs = np.array(coeffs)
    return coeffs[:, None, None] if coeffs.ndim == 1 else coeffs


def value_at(P, point):
    return P[0] if np.isinf(point) else sum(M * point**k for k, M in enumerate(P[::-1]))


def size(change, structure, p):
    if structure == "diagonal":
        return max(np.linalg.norm(M, p) for M in change)
    return np.linalg.norm((np.hstack if structure == "row" else np.vstack)(list(change)), p)


def check(coeffs, radius, structure="row", p=2):
    P, change = stack(coeffs), stack(radius.perturbation)
    assert radius.perturbation.shape == np.shape(coeffs)
    assert p is None or size(change, structure, p) == approx(radius.value, rel=1e-9)
    least = np.linalg.svd(value_at(P + change, radius.point), compute_uv=False)[-1]
    assert least <= 1e-7 * oracles.norm2(value_at(change, radius.point))
    assert radius.system == approx(np.array(coeffs) + radius.perturbation)


def random_polynomial(seed, n=2, dt=None, is_complex=False):
    rng = np.random.default_rng(seed)
    first, second = (normal(rng, n, n, is_complex=is_complex) for _ in range(2))
    if dt:
        first, second = (0.8 * M / np.abs(np.linalg.eigvals(M)).max() for M in (first, second))
    else:
        first, second = (
            M - (np.linalg.eigvals(M).real.max() + 0.2) * np.eye(n) for M in (first, second)
        )
    return (np.eye(n) + 0.3 * normal(rng, n, n)) @ np.array(
        [np.eye(n), -first - second, first @ second]
    )


def swept(P, structure, p, dt):
    """Theorem 14 of Genin, Ştefan and Van Dooren on a dense grid."""

    def values(omega):
        points = np.exp(2j * np.arctan(omega)) if dt else 1j * omega
        powers = points[:, None] ** np.arange(len(P))
        inverse = np.linalg.inv(np.einsum("wk,kij->wij", powers, P[::-1]))
        q = np.inf if p == 1 else 1 if p == np.inf else p / (p - 1)
        outer = {"row": p, "column": q, "diagonal": 1}[structure]
        return np.linalg.norm(powers, outer, axis=1) * np.linalg.norm(inverse, p, axis=(1, 2))

    half = np.geomspace(1e-4, 1e9, 1500)
    return 1 / oracles.sweep(values, np.r_[-half[::-1], 0, half])


@pytest.mark.parametrize(
    ("coeffs", "dt", "expected"),
    [
        ([1, 2, 3, 1], None, (0.78640411, 0.45128096, 1)),
        ([1, -0.5, 0.3], True, (0.35959082, 0.20760985, 0.8 / 3**0.5)),
        (MCK, None, (0.15955551, 0.09295827, 0.25907731)),
    ],
)
def test_known_values(coeffs, dt, expected):
    cases = [("complex", "row"), ("complex", "diagonal"), ("real", "row")]
    for (field, structure), value in zip(cases, expected, strict=True):
        radius = cr.polynomial_radius(coeffs, field=field, structure=structure, dt=dt)
        assert (radius.value, radius.exact) == (approx(value, abs=1e-8), True)
        check(coeffs, radius, structure)


@pytest.mark.slow
@pytest.mark.parametrize("p", [1, 2, np.inf])
@pytest.mark.parametrize("structure", STRUCTURES)
@pytest.mark.parametrize(
    ("seed", "dt", "is_complex"), [(0, None, False), (1, True, False), (2, None, True)]
)
def test_complex_radius_against_a_sweep(p, structure, seed, dt, is_complex):
    P = random_polynomial(seed, 3, dt, is_complex)
    radius = cr.polynomial_radius(P, structure=structure, norm=p, dt=dt)
    check(P, radius, structure, p)
    assert radius.exact
    assert radius.value == approx(swept(P, structure, p, dt), rel=1e-7)


@pytest.mark.parametrize("p", [1.5, 3])
def test_other_norms_are_bracketed(p):
    coeffs = [1.0, 2, 3, 1]
    radius = cr.polynomial_radius(coeffs, norm=p)
    check(coeffs, radius, p=None)
    assert np.linalg.norm(radius.perturbation, p / (p - 1)) == approx(radius.value)
    omega = np.linspace(0, 10, 100001)
    gains = np.linalg.norm(np.vander(omega, 4), p, axis=1) / np.abs(np.polyval(coeffs, 1j * omega))
    assert radius.lower <= 1 / gains.max() == approx(radius.value, rel=1e-7)
    radius = cr.polynomial_radius(MCK, norm=p)
    check(MCK, radius, p=None)
    assert 0.8 * radius.value < radius.lower < radius.value


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_real_radii_and_the_inequalities_of_lemma_10(seed):
    dt = True if seed % 2 else None
    P = random_polynomial(seed, 2, dt)
    radii = {
        (field, structure): cr.polynomial_radius(P, field=field, structure=structure, dt=dt)
        for field in FIELDS
        for structure in STRUCTURES
    }
    for (field, structure), radius in radii.items():
        check(P, radius, structure)
        assert field == "complex" or radius.perturbation.dtype == float
        assert radius.exact or (field, structure) == ("real", "diagonal")
        assert radii["real", structure].value >= radii["complex", structure].lower
    for field in FIELDS:
        row, diagonal = radii[field, "row"], radii[field, "diagonal"]
        assert row.lower / 3**0.5 <= diagonal.lower * (1 + 1e-8)
        assert diagonal.value <= row.value * (1 + 1e-8)
    omega = np.geomspace(0.01, 100, 300)
    points = np.exp(2j * np.arctan(omega)) if dt else 1j * omega
    M = np.array(
        [np.kron(z ** np.arange(3)[:, None], np.linalg.inv(value_at(P, z))) for z in points]
    )
    assert radii["real", "row"].lower * oracles.real_mu(M).max() <= 1 + 1e-9


def test_real_diagonal_finds_the_interval_radius():
    # Kharitonov: the cubic stays stable while (2 − r)(3 − r) > (1 + r)².
    radius = cr.polynomial_radius([1, 2, 3, 1], field="real", structure="diagonal")
    assert radius.lower <= 5 / 7 <= radius.value <= 5 / 7 * (1 + 1e-5)


def test_weights_and_frozen_coefficients():
    radius = cr.polynomial_radius([1, 0.4, 2], field="real", weights=[0, 2, 0])
    assert radius.value == approx(0.2)
    assert radius.perturbation == approx([0, -0.4, 0])
    assert cr.polynomial_radius([1, 1], weights=[0, 0]).value == np.inf


@pytest.mark.parametrize("field", FIELDS)
def test_shared_perturbation(field):
    left, right = np.array([[1.0], [0.5]]), np.array([[[0, 0]], [[1, 0]], [[0.5, -1]]])
    radius = cr.polynomial_radius(MCK, field=field, left=left, right=right)
    check(MCK, radius, p=None)
    assert radius.perturbation == approx(left @ radius.parameters @ right)
    P = stack(MCK)
    A = np.block([[np.zeros((2, 2)), np.eye(2)], [-P[2], -P[1]]])
    sys = ct.ss(A, np.vstack([0 * left, left]), np.hstack([right[2], right[1]]), 0)
    assert radius.value == approx(cr.stability_radius(sys, field=field).value)


def test_singular_leading_coefficient():
    coeffs = [np.diag([1.0, 0]), np.eye(2), np.eye(2)]
    for dt in (None, True):
        radius = cr.polynomial_radius(coeffs, dt=dt)
        assert radius.value == 0
        assert "leading coefficient is singular" in radius.reason
    assert cr.polynomial_radius([0, 1, 2], weights=[0, 0, 1]).value == approx(2)


@pytest.mark.slow
@pytest.mark.parametrize("field", FIELDS)
@pytest.mark.parametrize("region", [cr.Sector(0.05), cr.HalfPlane(0.05) & cr.Disc(3)], ids=str)
@pytest.mark.parametrize("structure", STRUCTURES)
def test_regions(field, region, structure):
    radius = cr.polynomial_radius(MCK, field=field, region=region, structure=structure)
    check(MCK, radius, structure)
    assert not region.contains(radius.point * (1 + 1e-7) + 1e-6)
    M, C, K = stack(MCK) + 0.999 * radius.perturbation * radius.lower / radius.value
    zero, identity = np.zeros((2, 2)), np.eye(2)
    roots = scipy.linalg.eigvals(
        np.block([[zero, identity], [-K, -C]]), scipy.linalg.block_diag(identity, M)
    )
    assert region.contains(roots).all()


def test_transfer_function_stands_for_its_denominator():
    radius = cr.polynomial_radius(ct.tf([1, 1], [1, -0.5, 0.3], 0.1), field="real")
    assert radius.value == approx(0.8 / 3**0.5)
    assert radius.system.dt == 0.1
    assert radius.system(2) == approx(
        3 / np.polyval(np.add([1, -0.5, 0.3], radius.perturbation), 2)
    )


@pytest.mark.slow
@needs_models
@pytest.mark.parametrize(
    ("name", "key"),
    [(name, key) for name, row in REFERENCE.items() if "nlevp" in name for key in row],
)
def test_reference_values(name, key):
    field, structure = key.split("_")
    data = np.load(MODELS / f"{name}.npz")
    radius = cr.polynomial_radius(
        [data[k] for k in ("P2", "P1", "P0")], field=field, structure=structure
    )
    assert (radius.value, radius.exact) == (approx(REFERENCE[name][key], rel=2e-7), True)
