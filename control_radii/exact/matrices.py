"""Constant matrices of rationals: conversion from floats, semidefiniteness and norms.

A complex matrix is held as a real one of twice the size, each entry a + jb as [[a, −b], [b, a]].
That keeps sums, products, adjoints, singular values and definiteness.
"""

from __future__ import annotations

import math
from fractions import Fraction
from typing import Any

import numpy as np
import scipy.sparse
from flint import fmpq, fmpq_mat, fmpz
from numpy.typing import NDArray

Array = NDArray[Any]
Number = float | fmpq

# The characteristic polynomial of an n × n matrix has coefficients n times as long as its entries.
# For n > _SMALL_ORDER a test by congruence is tried first. Both are exact, so this affects time
# only.
_SMALL_ORDER = 8


def rational(value: Number | Fraction) -> fmpq:
    """The exact value of a float, an integer or a `Fraction`."""
    if isinstance(value, fmpq):
        return value
    return fmpq(*(value if isinstance(value, int | Fraction) else float(value)).as_integer_ratio())


def exponent(value: fmpq | int) -> int:
    """An integer within 1 of log₂|value|, for a nonzero value of any size."""
    return int(value.numerator.bit_length()) - int(value.denominator.bit_length())


def nearest_float(value: fmpq) -> float:
    """Correctly rounded; infinite beyond the range of floats."""
    try:
        return int(value.p) / int(value.q)
    except OverflowError:
        return math.inf if value > 0 else -math.inf


def square_root(value: fmpq) -> fmpq:
    """√value to about 16 digits, at any size."""
    half = exponent(value) // 2
    return rational(math.sqrt(nearest_float(value / fmpq(4) ** half))) * fmpq(2) ** half


def common_denominator(denominators: list[fmpz]) -> fmpz:
    """Their least common multiple."""
    return fmpz(math.lcm(*map(int, denominators)))


def dense(matrix: Any) -> Array:
    """An array of floats, which is complex only if an entry is."""
    if scipy.sparse.issparse(matrix) or hasattr(matrix, "toarray"):
        matrix = matrix.toarray()
    array = np.asarray(matrix)
    if np.iscomplexobj(array) and array.imag.any():
        return array.astype(complex)
    return np.asarray(array.real, dtype=float)


def has_complex(*matrices: Any) -> bool:
    """Whether any entry has an imaginary part."""
    return any(M is not None and np.iscomplexobj(dense(M)) for M in matrices)


def exact_matrix(matrix: Any, *, as_complex: bool = False) -> fmpq_mat:
    """The matrix itself, or with `as_complex` its real form."""
    array = np.atleast_2d(dense(matrix))
    if as_complex:
        array = np.kron(array.real, np.eye(2)) + np.kron(array.imag, [[0, -1], [1, 0]])
    entries = [fmpq(*entry.as_integer_ratio()) for entry in array.ravel().tolist()]
    return fmpq_mat(array.shape[0], array.shape[1], entries)


def rounded(matrix: fmpq_mat) -> Array:
    """The nearest floats."""
    entries = [nearest_float(entry) for entry in matrix.entries()]
    return np.array(entries).reshape(matrix.nrows(), matrix.ncols())


def diagonal(entries: list[fmpq]) -> fmpq_mat:
    """The matrix with this diagonal."""
    matrix = fmpq_mat(len(entries), len(entries))
    for k, entry in enumerate(entries):
        matrix[k, k] = entry
    return matrix


def identity(size: int) -> fmpq_mat:
    """The identity matrix."""
    return diagonal([fmpq(1)] * size)


def part(matrix: fmpq_mat, rows: range, columns: range) -> fmpq_mat:
    """A submatrix."""
    return fmpq_mat(len(rows), len(columns), [matrix[i, j] for i in rows for j in columns])


def sum_of_squares(matrix: fmpq_mat) -> fmpq:
    """The square of the Frobenius norm."""
    return sum((entry * entry for entry in matrix.entries()), fmpq(0))


def is_semidefinite(matrix: fmpq_mat, *, strict: bool = False) -> bool:
    """Whether a symmetric matrix is positive semidefinite, or with `strict` definite."""
    if (
        matrix.nrows() > _SMALL_ORDER
        and (answer := _definiteness_by_congruence(matrix)) is not None
    ):
        return answer
    # det(xI + M) has real roots only, so none is positive exactly if no coefficient is negative.
    coefficients = (-matrix).charpoly().coeffs()
    return all(c >= 0 for c in coefficients) and not (strict and coefficients[0] == 0)


def _definiteness_by_congruence(matrix: fmpq_mat) -> bool | None:
    """True if M is positive definite, False if it is not semidefinite, None if undecided.

    M is scaled to a diagonal near 1. With its eigenvectors V from floating point, W = VᵀMV is
    formed exactly, and is nearly diagonal. A negative W_ii refutes M ⪰ 0. If W, scaled to a unit
    diagonal, is strictly diagonally dominant, then W ≻ 0 and so M ≻ 0.
    """
    size = matrix.nrows()
    if any(matrix[k, k] < 0 for k in range(size)):
        return False
    units = diagonal([fmpq(2) ** -(exponent(matrix[k, k]) // 2) for k in range(size)])
    scaled = units * matrix * units
    guess = rounded(scaled)
    if not np.isfinite(guess).all():
        return None
    # Any V is valid. Multiples of 2⁻⁶⁰ keep its accuracy, and its denominators short.
    V = exact_matrix(np.round(np.linalg.eigh(guess)[1] * 2.0**60) / 2.0**60)
    W = rounded(V.transpose() * scaled * V)
    pivots = np.diag(W)
    if (pivots < 0).any():
        return False
    if (pivots < 1e-100).any():  # singular, or so near it that W_ii · W_jj might underflow
        return None
    # Gershgorin's theorem needs row sums below 2. The slack of 0.01 covers the rounding of W.
    return True if (np.abs(W) / np.sqrt(np.outer(pivots, pivots))).sum(1).max() < 1.99 else None


def norm_at_most(matrix: fmpq_mat, bound: fmpq) -> bool:
    """Whether ‖M‖₂ ≤ bound, which is bound² I − MᵀM ⪰ 0."""
    if matrix.nrows() < matrix.ncols():
        matrix = matrix.transpose()
    gap = identity(matrix.ncols()) * bound**2 - matrix.transpose() * matrix
    return bound >= 0 and is_semidefinite(gap)


def is_nearly_singular(matrix: fmpq_mat, bound: fmpq) -> bool:
    """Whether σ_min(M) ≤ bound, for a square matrix.

    A singular vector v from floating point usually shows ‖Mv‖ ≤ bound · ‖v‖. Otherwise the test is
    that MᵀM − bound² I is not positive definite.
    """
    guess = rounded(matrix)
    if np.isfinite(guess).all():
        witness = exact_matrix(np.linalg.svd(guess)[2][-1:].T)
        if sum_of_squares(matrix * witness) <= bound**2 * sum_of_squares(witness):
            return True
    gap = matrix.transpose() * matrix - identity(matrix.ncols()) * bound**2
    return not is_semidefinite(gap, strict=True)
