"""A pencil in limbs keeps its transfer function under ill-conditioned transformations."""

import numpy as np
import pytest
import scipy.linalg
from multiprecision import pencil_response, random, relative_error, response, rounded, summed

from control_radii.linalg.precise import Pencil
from control_radii.linalg.realization import Realization, parallel

SYSTEM = Realization.from_block(random((6, 6)), 4)


@pytest.mark.parametrize("is_complex", [False, True])
def test_transformations_keep_the_response_and_are_recorded(is_complex):
    E, T = random((2, 4, 4), 1, is_complex=is_complex)
    pencil = Pencil.of(SYSTEM, E).scaled(np.logspace(-1, 1, 4), np.logspace(1, 0, 4))
    pencil = pencil.transformed(scipy.linalg.hilbert(4), T * np.logspace(0, -9, 4) @ T, 3)
    pencil = pencil.rescaled(2.0 ** np.array([-40, 0, 3, 40]))
    assert relative_error(pencil_response(pencil, 1j), response(SYSTEM, 1j, E)) < 1e-15
    left, right = pencil.maps()
    assert relative_error(left @ SYSTEM.A @ right, pencil.A[0]) < 1e-12


def test_the_inverse_with_an_ill_conditioned_feedthrough():
    system = SYSTEM.with_ports(SYSTEM.B, SYSTEM.C, np.array([[1, 1], [1, 1 + 1e-9]]))
    A, B, C, D = (summed(M[None]) for M in system.matrices)
    inverse = Pencil.of(system).inverted()
    assert abs(rounded(summed(inverse.A) - (A - B * D**-1 * C))).max() < 1e-30
    product = pencil_response(inverse, 1j) @ response(system, 1j)
    assert relative_error(product, np.eye(2)) < 1e-6  # D⁻¹ itself is rounded to doubles


def test_rounding_keeps_a_second_limb_of_the_state_matrix():
    pencil = Pencil.of(SYSTEM, np.eye(4) + 1e-12 * random((4, 4), 2))
    system = pencil.rounded()
    error = summed([system.A, system.spectrum.remainder]) - summed(pencil.E) ** -1 * summed(
        pencil.A
    )
    assert abs(rounded(error)).max() < 1e-26
    assert relative_error(response(system, 1j), pencil_response(pencil, 1j)) < 1e-15


def test_a_part_of_a_block_diagonal_pencil():
    other = Realization(-np.eye(1), np.ones((1, 2)), np.ones((2, 1)), np.zeros((2, 2)))
    part = Pencil.of(parallel([other, SYSTEM])).restricted(slice(1, None))
    assert np.array_equal(part.rounded().block(), SYSTEM.block())
