"""Poles, solves and their error bounds, against mpmath."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from multiprecision import eigenvalues, exact, mp, oscillator, random, relative_error, rounded
from pytest import approx

from control_radii.linalg.arrays import EPS
from control_radii.linalg.boundary import IMAGINARY_AXIS, UNIT_CIRCLE, Boundary
from control_radii.linalg.spectrum import Spectrum, entry_error


def mixed(A, seed=0):
    T = random(A.shape, seed)
    return T @ A @ np.linalg.inv(T)


def companion(poles):
    return scipy.linalg.companion(np.poly(poles))


MODES = scipy.linalg.block_diag(oscillator(1, 1e-15), oscillator(30, 1e-9))
UNITS = np.logspace(-6, 6, 4)
MATRICES = {
    "dense": random((4, 4)),
    "complex": random((3, 3), is_complex=True),
    "light damping": mixed(MODES),
    "bad scaling": mixed(MODES) * UNITS / UNITS[:, None],
    "cascade": MODES + np.eye(4, k=-2),
    "stiff": companion([-1e-8, -1, -1e8]),
    "rigid body": mixed(scipy.linalg.block_diag(np.eye(2, k=1), -1)),
    "triple pole": mixed(np.eye(3, k=1)),
    "fast sampling": companion(np.exp(-1e-4 * np.arange(1, 5))),
}
each_matrix = pytest.mark.parametrize("A", MATRICES.values(), ids=MATRICES)


@each_matrix
def test_pole_errors_bound_the_error_and_no_side_is_wrong(A):
    spectrum, true = Spectrum(A), eigenvalues(A)
    for k, pole in enumerate(spectrum.poles):
        through_pole = Boundary(1.0, pole.real, 0.0, 1.0)
        assert abs(true - pole).min() <= spectrum.pole_errors(through_pole)[k]
    for boundary in (IMAGINARY_AXIS, UNIT_CIRCLE):
        sides, depth = spectrum.sides(boundary), boundary.depth(true)
        assert (sides > 0).sum() <= (depth > 0).sum() and (sides < 0).sum() <= (depth < 0).sum()


def test_error_bounds_are_not_needlessly_wide():
    for A in (
        oscillator(1, 1e-13),
        companion([-1.0] * 4),
        mixed(np.eye(2, k=1) - 1e-5 * np.eye(2)),
    ):
        assert (Spectrum(A).sides(IMAGINARY_AXIS) == 1).all()
    assert not Spectrum(MATRICES["triple pole"]).sides(IMAGINARY_AXIS).any()


@each_matrix
def test_the_defect_bounds_the_error_of_the_decomposition(A):
    spectrum = Spectrum(A)
    V, T = spectrum.basis[0], np.diag(spectrum.poles) if spectrum.is_modal else spectrum.schur[0]
    defect = abs(rounded(exact(V) ** -1 * exact(A) * exact(V) - exact(T)))
    # The bound is of first order, and nearly attained for badly scaled states.
    assert (defect <= 1.001 * spectrum.defect_times(np.eye(len(A)))).all()


@each_matrix
def test_solves_are_accurate_to_their_condition(A):
    b, point = random((len(A), 1), 1), 0.5 + 2j
    shifted = exact(point * np.eye(len(A))) - exact(A)
    tol = 1e3 * EPS * np.linalg.norm(A) * np.linalg.norm(rounded(shifted**-1))
    for conjugated, matrix in ((False, shifted), (True, shifted.H)):
        x = Spectrum(A).solve(np.array([point]), b, conjugated=conjugated)
        assert relative_error(x, rounded(mp.lu_solve(matrix, exact(b)))) < tol


def test_modes_of_a_cascade():
    A = np.array([[-1, 0], [1e3, -2]])
    poles, right, left, condition = Spectrum(A).modes
    assert poles.tolist() == [-1, -2] and condition == approx(np.hypot(1, 1e3))
    assert relative_error(right * poles @ left, A) < 1e-15
    jordan = Spectrum(np.eye(3, k=1) - np.eye(3))
    assert not jordan.is_modal and np.isfinite(jordan.condition).all()
    assert jordan.block_condition == approx(1)


def test_a_sparse_matrix_is_treated_like_the_dense_one():
    A = scipy.linalg.block_diag(oscillator(2, 0), -3, oscillator(1, 0.1))
    dense, sparse = Spectrum(A), Spectrum(scipy.sparse.csr_array(A))
    assert sparse.is_block_diagonal and sparse.width == 2 and sparse.poles == approx(dense.poles)
    assert sparse.sides(IMAGINARY_AXIS).tolist() == [0, 0, 1, 1, 1]
    assert sparse.solve(np.full(5, 1j), np.eye(5)) == approx(np.linalg.inv(1j * np.eye(5) - A))
    assert sparse.entry_error.toarray() / EPS == approx(dense.entry_error / EPS)
    assert sparse.block_norms(np.ones((5, 1))).ravel() ** 2 == approx([2, 1, 2])


def test_entry_errors():
    assert (entry_error(np.array([[4, 1e-9], [0, 9]])) / EPS).tolist() == [[4, 6], [0, 9]]
    assert entry_error(np.zeros((0, 0))).shape == (0, 0)
