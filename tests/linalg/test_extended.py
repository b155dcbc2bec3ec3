"""Arithmetic in limbs, against rationals."""

from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse
from multiprecision import random

from control_radii.linalg import extended
from control_radii.linalg.arrays import EPS

rational = np.vectorize(Fraction, otypes=[object])


def value(limbs):
    return rational(limbs).sum(axis=0)


def graded(shape, seed, decades=8):
    return random(shape, seed) * 10 ** (decades * random(shape, seed + 100))


def test_sums_and_products_are_error_free():
    a, b = graded((2, 100), 0, decades=20)
    assert (value(extended.two_sum(a, b)) == rational(a) + rational(b)).all()
    assert (value(extended.two_product(a, b)) == rational(a) * rational(b)).all()


@pytest.mark.parametrize("limbs", [1, 2, 3])
def test_a_sum_that_cancels_keeps_its_error_bound(limbs):
    terms = graded((8, 20), 1)
    terms = np.vstack([terms, -terms.sum(axis=0)])
    error = abs(value(extended.total(terms, limbs)) - value(terms))
    assert (error <= (len(terms) * EPS) ** limbs * abs(terms).sum(axis=0)).all()


@pytest.mark.parametrize("limbs", [2, 3])
@pytest.mark.parametrize("inner, decades", [(1, 8), (5, 8), (64, 0)])
def test_a_matrix_product_keeps_its_error_bound(limbs, inner, decades):
    # Entries of one sign are the worst case for the sums of slices.
    X, Y = (
        extended.from_fractions(rational(abs(graded(shape, seed, decades))) / 3, limbs)
        for seed, shape in enumerate([(2, inner), (inner, 3)])
    )
    error = abs(value(extended.product(X, Y, limbs)) - value(X) @ value(Y))
    assert (error <= inner * EPS**limbs * np.outer(X[0].max(axis=1), Y[0].max(axis=0))).all()


@pytest.mark.parametrize("is_complex", [False, True])
def test_dense_and_sparse_products_with_complex_columns(is_complex):
    A = np.triu(random((4, 4), is_complex=is_complex), 1)  # the last row is empty
    X = random((4, 2), 1, is_complex=True)
    a, b, x, y = map(rational, (A.real, A.imag, X.real, X.imag))
    dense = extended.product(A[None], X[None], 2)
    for result in (dense, extended.sparse_product(scipy.sparse.csr_array(A), X)):
        assert abs(value(result.real) - (a @ x - b @ y)).max() < 16 * EPS**2
        assert abs(value(result.imag) - (a @ y + b @ x)).max() < 16 * EPS**2


def test_limbs_of_fractions():
    numbers = np.array([Fraction(1, 3), Fraction(0), Fraction(-(10**40), 7)])
    X = extended.from_fractions(numbers, 3)
    assert (abs(value(X) - numbers) <= EPS**3 * abs(numbers)).all()
    assert (value(extended.padded(X, 4)) == value(X)).all()
    error = abs(value(extended.times(X, np.full(3, 21.0), 3)) - 21 * numbers)
    assert (error <= 21 * EPS**3 * abs(numbers)).all()


def test_singularity_is_decided_exactly():
    A = np.array([[1.0, 2, 3], [4, 5, 6], [7, 8, 9]]) * 2.0 ** np.array([-1060, 0, 900])
    assert not extended.is_no_eigenvalue(A, 0.0)
    A[1, 1] = np.nextafter(5, 6)
    assert extended.is_no_eigenvalue(A, 0.0)
    stochastic = np.array([[0.25, 0.75], [0.5, 0.5]])
    assert not extended.is_no_eigenvalue(stochastic, 1.0)
    assert extended.is_no_eigenvalue(stochastic, 1 + EPS)
