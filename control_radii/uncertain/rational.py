"""Arrays of rationals, in which a formula is realized without any rounding.

They are NumPy arrays of objects: Python's integers, and flint's `fmpq`. Mixing a float into them
raises, so no rounding can slip in unnoticed.
"""

from __future__ import annotations

from fractions import Fraction

import numpy as np
from flint import fmpq_mat

from ..exact.matrices import rational
from ..linalg.arrays import Array
from ..linalg.extended import from_fractions

# `product` leaves it to flint if (nonzero products) > _DENSE_TERMS · (entries of both factors).
# flint multiplies far faster than Python objects do, but every entry must be converted for it. The
# value is empirical, and affects time only.
_DENSE_TERMS = 4


class SingularError(ZeroDivisionError, ValueError):
    """A division by zero, or a loop whose equations have no solution."""


def exact(array: Array) -> Array:
    """An array of floats as one of rationals; one of rationals as it is."""
    return array if array.dtype == object else from_stored(array)


def zeros(shape: int | tuple[int, ...]) -> Array:
    """An array of exact zeros."""
    return np.zeros(shape, dtype=object)


def eye(rows: int, columns: int | None = None, offset: int = 0) -> Array:
    """`numpy.eye`, with exact entries."""
    return np.eye(rows, columns, offset, dtype=object)


def rounded(array: Array) -> Array:
    """The nearest floats."""
    try:
        return array.astype(float)
    except OverflowError:
        raise OverflowError(
            "an entry of the model's matrices is beyond 1e308; choose units that bring its "
            "coefficients closer to 1, or write it as a product of factors"
        ) from None


def limbs(array: Array, count: int) -> Array:
    """`count` arrays of floats, the largest first, whose sum is the array to 2^(−53 · count)."""
    return from_fractions(as_fractions(array), count)


def as_fractions(array: Array) -> Array:
    """The array with Python's `Fraction`s, which a pickle may hold, in place of flint's."""
    result, where = zeros(array.shape), np.nonzero(array)
    result[where] = [Fraction(int(x.numerator), int(x.denominator)) for x in array[where]]
    return result


def from_stored(array: Array) -> Array:
    """An array of rationals, from floats or from the result of `as_fractions`."""
    result, where = zeros(array.shape), np.nonzero(array)
    result[where] = [rational(x) for x in array[where].tolist()]
    return result


def as_flint(matrix: Array) -> fmpq_mat:
    """The matrix as flint's type."""
    return fmpq_mat(matrix.shape[0], matrix.shape[1], matrix.ravel().tolist())


def from_flint(matrix: fmpq_mat) -> Array:
    """Undo `as_flint`."""
    result = zeros(matrix.nrows() * matrix.ncols())
    result[:] = matrix.entries()
    return result.reshape(matrix.nrows(), matrix.ncols())


def product(left: Array, right: Array) -> Array:
    """left · right. Only the pairs of nonzero entries are multiplied, as diagrams are sparse."""
    left, right = exact(left), exact(right)
    (i, k), (rows, j) = np.nonzero(left), np.nonzero(right)
    per_row = np.bincount(rows, minlength=len(right))
    partners = per_row[k]  # for each nonzero of `left`, the number of products that it enters
    if partners.sum() > _DENSE_TERMS * (left.size + right.size):
        return from_flint(as_flint(left) * as_flint(right))
    # Pair each nonzero left[i, k] with every nonzero of row k of `right`. `first` and `second`
    # index the two lists of nonzeros, in which those of a row are consecutive.
    first = np.repeat(np.arange(len(k)), partners)
    second = np.arange(len(first)) + (np.cumsum(per_row)[k] - np.cumsum(partners))[first]
    result = zeros((len(left), right.shape[1]))
    np.add.at(result, (i[first], j[second]), left[i, k][first] * right[rows, j][second])
    return result


def solve(matrix: Array, right: Array) -> Array:
    """matrix⁻¹ · right."""
    try:
        return from_flint(as_flint(matrix).solve(as_flint(right)))
    except ZeroDivisionError:
        raise SingularError("the matrix is singular") from None
