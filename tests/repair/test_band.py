"""In a finite band: the term in s is optimized, and the margin has the band's own scale."""

import control as ct
import numpy as np
import pytest
import scipy.linalg
from builders import s
from pytest import approx

import control_radii as cr
from control_radii.repair.convex import target

POLES, BAND = np.array([-1.0, -8.0]), (0.1, 2.0)
NODES, WEIGHTS = np.polynomial.legendre.leggauss(30)
OMEGA, ROOT = 1.05 + 0.95 * NODES, np.sqrt(0.95 * WEIGHTS / np.pi)


def fitted(ports, seed, is_reciprocal=False, is_complex=False):
    """R₁/(s + 1) + R₂/(s + 8) + D + Ls at random, as a descriptor model."""
    rng, eye = np.random.default_rng(seed), np.eye(ports)
    parts = rng.normal(size=(4, ports, ports))
    parts = parts + 1j * rng.normal(size=parts.shape) if is_complex else parts
    R1, R2, D, L = parts + parts.swapaxes(1, 2) if is_reciprocal else parts
    return cr.DescriptorSystem(
        np.kron(np.diag([*POLES, 1, 1]), eye),
        np.kron([[1], [1], [-1], [0]], eye),
        np.hstack([R1, 8 * R2, 0 * eye, 0.3 * L]),
        D + 2 * eye,
        np.kron(scipy.linalg.block_diag(np.eye(2), np.eye(2, k=-1)), eye),
    )


def values(sys, omega):
    return np.array([np.atleast_2d(sys(1j * w)) for w in omega])


def distance(first, second):
    errors = [values(first, side * OMEGA) - values(second, side * OMEGA) for side in (1, -1)]
    return np.linalg.norm(np.array(errors) * ROOT[:, None, None]) / np.sqrt(2)


def optimum(sys, keep_dc):
    """By the positive real lemma, as a semidefinite program."""
    cvxpy, m = pytest.importorskip("cvxpy"), len(sys.D)
    A, B = sys.A[: 2 * m, : 2 * m], sys.B[: 2 * m]
    C, D = cvxpy.Variable((m, 2 * m)), cvxpy.Variable((m, m))
    L, X = cvxpy.Variable((m, m), PSD=True), cvxpy.Variable((2 * m, 2 * m), PSD=True)
    W = cvxpy.bmat([[-A.T @ X - X @ A, C.T - X @ B], [C - B.T @ X, D + D.T]])
    states = [np.linalg.solve(1j * w * np.eye(2 * m) - A, B) for w in OMEGA]
    basis = np.hstack(
        [
            r * np.vstack([x, np.eye(m), 1j * w * np.eye(m)])
            for r, x, w in zip(ROOT, states, OMEGA, strict=True)
        ]
    )
    wanted = np.hstack(list(values(sys, OMEGA) * ROOT[:, None, None]))
    basis, wanted = (np.hstack([M.real, M.imag]) for M in (basis, wanted))
    error = cvxpy.norm(cvxpy.hstack([C, D, L]) @ basis - wanted, "fro")
    kept = [D - C @ np.linalg.solve(A, B) == sys(0).real] * keep_dc
    return cvxpy.Problem(cvxpy.Minimize(error), [W >> 0, *kept]).solve("CLARABEL")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("ports", "seed", "is_reciprocal"),
    [(1, 0, False), (2, 0, False), (2, 1, True), (3, 2, False), (3, 3, True), (5, 4, True)],
)
def test_the_term_in_s_is_optimized_with_the_rest(ports, seed, is_reciprocal):
    sys = fitted(ports, seed, is_reciprocal)
    repair = cr.nearest_passive(sys, band=BAND, margin=0)
    assert repair.distance == approx(optimum(sys, False), rel=2e-5)
    assert repair.distance == approx(distance(sys, repair.system), rel=1e-8)
    assert repair.exact
    assert cr.is_passive(repair.system)
    n = len(sys.A)
    assert approx(sys.C + repair.perturbation[n:, :n]) == repair.system.C
    assert repair.slope_change == approx(np.linalg.norm((repair.system.C - sys.C)[:, -ports:]))


def test_the_term_in_s_with_a_fixed_dc_gain():
    sys = fitted(2, 5)
    sys = cr.DescriptorSystem(sys.A, sys.B, sys.C, sys.D - sys(0).real + np.eye(2), sys.E)
    repair = cr.nearest_passive(sys, band=BAND, margin=0, keep_dc=True)
    assert repair.distance == approx(optimum(sys, True), rel=2e-5)
    assert repair.system(0) == approx(np.eye(2), abs=1e-9)


def test_the_term_in_s_of_a_complex_model():
    sys = fitted(2, 0, is_complex=True)
    repair = cr.nearest_passive(sys, band=BAND)
    assert repair.distance == approx(distance(sys, repair.system), rel=1e-8)
    assert repair.exact
    assert cr.is_passive(repair.system)


def test_a_passive_term_in_s_gives_way_to_the_pole_that_cancels_it():
    repair = cr.nearest_passive(1 + 2 * s - 1e4 * s / (s + 1e4), band=(0, 1))
    # What is left is ω²/10⁴, less its mean.
    assert repair.distance == approx(1e-4 * np.sqrt(4 / 45 / np.pi), rel=1e-3)
    assert repair.system(1j).item() == approx(1 + 1j, abs=1e-4)
    assert cr.verify(repair)


def test_a_passive_model_keeps_its_term_in_s():
    repair = cr.nearest_passive(1 + 2 * s + 1 / (s + 1), band=BAND)
    assert (repair.distance, repair.slope_change, repair.perturbation.any()) == (0, 0, False)


def test_no_bound_is_claimed_for_a_term_that_is_too_large_to_search(monkeypatch):
    monkeypatch.setattr(target, "_MOST_ENTRIES", 0)
    sys = fitted(2, 0)
    repair = cr.nearest_passive(sys, band=BAND)
    assert (repair.lower, repair.exact) == (0, False)
    assert repair.distance == approx(distance(sys, repair.system), rel=1e-8)
    assert cr.is_passive(repair.system)


def test_no_bound_is_claimed_for_a_lossless_pole_outside_the_band():
    sys = 1 + 2 / s - 1 / (s + 1e-4)
    assert cr.nearest_passive(sys, band=BAND).lower <= distance(sys, 1 + 1 / s)


def test_the_bound_says_that_it_is_for_the_new_feedthrough():
    assert "with the new D, no admissible" in str(cr.nearest_passive(-0.1 + 1 / (s + 1) ** 2))


@pytest.mark.parametrize("band", [None, BAND])
def test_the_margin_ignores_the_peaks_of_sharp_resonances(band):
    # The peaks reach 10⁷; between them the impedance is about one.
    sys = -1e-6 + sum(s / (s**2 + 1e-7 * s + w**2) for w in (0.5, 1.2, 3))
    repair = cr.nearest_passive(ct.ss(sys), band=band)
    assert 1e-8 < repair.system.D.item() < 1e-4
    assert cr.is_passive(repair.system)
