"""Descriptor models built from a known Weierstrass form, and mass matrices."""

import numpy as np
import pytest
import scipy.linalg
from multiprecision import oscillator, pencil_response, random, relative_error, response
from pytest import approx

from control_radii.linalg.pencil import standard_form
from control_radii.linalg.realization import Realization


@pytest.mark.parametrize("index", [1, 2, 3])
@pytest.mark.parametrize("bits", [0, 30])
def test_the_polynomial_part_is_split_off(index, bits):
    n, N, F = index + 2, np.eye(index, k=1), oscillator(1, 2.0**-21)
    B, C = np.arange(1.0, n + 1)[:, None], np.ones((1, n))
    # Small integers and powers of two mix the equations and the unknowns without rounding.
    mix, units = scipy.linalg.pascal(n).astype(float), 2.0 ** (bits * (np.arange(n) % 3 - 1))
    left, right = units[:, None] * mix, mix[::-1] * units[::-1]
    E = left @ scipy.linalg.block_diag(N, np.eye(2)) @ right
    A = left @ scipy.linalg.block_diag(np.eye(index), F) @ right
    proper, polynomial = standard_form(Realization(A, left @ B, C @ right, np.zeros((1, 1))), E)
    constant, *rest = (-B[k:index].sum() for k in range(index))  # −C Nᵏ B
    assert [term.item() for term in polynomial] == approx(rest, rel=1e-10)
    expected = Realization(F, B[index:], C[:, index:], np.array([[constant]]))
    for point in (0, 1j, 1e9j):
        assert relative_error(pencil_response(proper, point), response(expected, point)) < 1e-10


@pytest.mark.parametrize("E", [np.diag([1e-20, 1, 3, 1e20]), scipy.linalg.hilbert(4)])
def test_a_definite_mass_matrix_keeps_the_symmetry(E):
    M, B = random((4, 4)), random((4, 2), 1)
    given = Realization(-M @ M.T, B, B.T, np.zeros((2, 2)))
    proper, polynomial = standard_form(given, E)
    assert polynomial == () and proper.mass[0] == approx(np.eye(4), abs=1e-11)
    assert proper.A[0] == approx(proper.A[0].T) and proper.B[0] == approx(proper.C[0].T)
    assert relative_error(pencil_response(proper, 1j), response(given, 1j, E)) < 1e-15


def test_a_fast_pole_is_not_taken_for_an_infinite_one():
    E = np.array([[1, 1], [1, 1 + 1e-10]]) * [1, -1]
    given = Realization.from_block(random((3, 3)), 2)
    proper, _ = standard_form(given, E)
    assert proper.rounded().n == 2
    assert relative_error(pencil_response(proper, 1e10j), response(given, 1e10j, E)) < 1e-14


def test_a_singular_pencil_is_refused():
    A = np.diag([1.0, 0])
    with pytest.raises(ValueError, match="singular for every s"):
        standard_form(Realization(A, A, A, A), A)
