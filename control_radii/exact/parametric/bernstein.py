"""The Bernstein coefficients of polynomials on a box, in integers.

With an interval mapped to 0 ≤ t ≤ 1, the coefficients b_i of a polynomial of degree n are those of

    p = Σ b_i · C(n, i) · tⁱ (1 − t)ⁿ⁻ⁱ,

and likewise along each axis of a box. The weights are nonnegative, sum to 1, and are the same for
all polynomials of the same degrees. So the values lie in the convex hull of the coefficients, and
those at the corners are coefficients themselves (Zettler and Garloff [ZG98]).

An end of an interval is a pair (a, b) that stands for a/b, and (1, 0) is infinity. The point t is
(1 − t) · low + t · high, formed on the pairs, and p is taken as bⁿ p(a/b), which has the same sign.
Multiplying both numbers of an end by a positive factor moves the point t = 1/2, and nothing else.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise

import numpy as np
from flint import fmpq, fmpz_mat, fmpz_poly

from ..matrices import Array
from .ratios import Polynomial

End = tuple[int, int]
Interval = tuple[End, End]


def interval(low: fmpq, high: fmpq) -> Interval:
    """[low, high], whose ends have one denominator, so that t = 1/2 is the midpoint."""
    scale = math.lcm(int(low.q), int(high.q))
    return (int(low * scale), scale), (int(high * scale), scale)


def ray(start: fmpq, middle: fmpq) -> Interval:
    """From `start` to infinity, in the direction of `middle`, which is the point t = 1/2."""
    (a, b), (c, _) = interval(start, middle)
    return (a, b), (c - a, 0)


def half(ends: Interval, shift: int, side: int) -> Interval:
    """The lower (0) or upper (1) half, after the upper end is multiplied by 2^shift."""
    low, high = (
        (a << k, b << k) for (a, b), k in zip(ends, (max(-shift, 0), max(shift, 0)), strict=True)
    )
    middle = low[0] + high[0], low[1] + high[1]
    return (middle, (2 * high[0], 2 * high[1])) if side else ((2 * low[0], 2 * low[1]), middle)


def _conversion(ends: Interval, degree: int) -> fmpz_mat:
    """From the coefficients of 1, x, x², … to a positive multiple of the Bernstein coefficients."""
    top, bottom = (fmpz_poly([ends[0][k], ends[1][k]]) for k in (0, 1))
    columns = [top**j * bottom ** (degree - j) for j in range(degree + 1)]
    binomials = [math.comb(degree, i) for i in range(degree + 1)]
    scale = math.lcm(*binomials)
    return fmpz_mat([[p[i] * (scale // b) for p in columns] for i, b in enumerate(binomials)])


def common_degrees(polynomials: Sequence[Polynomial]) -> list[int]:
    """The greatest degree in each variable."""
    each = zip(*(p.degrees() for p in polynomials), strict=True)
    return [max(0, int(max(degrees))) for degrees in each]


class Tensor:
    """Polynomials whose Bernstein coefficients are formed together, at their common degrees.

    `variables` are the indices of those on which any polynomial depends, `shape` is degree + 1 for
    each of them, and `size` is the number of coefficients in all.
    """

    def __init__(self, polynomials: Sequence[Polynomial]) -> None:
        self.polynomials, degrees = polynomials, common_degrees(polynomials)
        self.variables = [k for k, degree in enumerate(degrees) if degree]
        self.shape = tuple(degrees[k] + 1 for k in self.variables)
        self.size = len(polynomials) * math.prod(self.shape)

    @cached_property
    def _monomial(self) -> Array:
        """The monomial coefficients times their common denominator, by powers and polynomial."""
        terms = [(p.monoms(), p.coeffs()) for p in self.polynomials]
        scale = math.lcm(*{int(c.q) for _, values in terms for c in values})
        result = np.zeros((*self.shape, len(terms)), dtype=object)
        for k, (monomials, values) in enumerate(terms):
            if values:
                powers = np.array(monomials, dtype=int)[:, self.variables]
                result[(*powers.T, np.full(len(values), k))] = [(c * scale).p for c in values]
        return result

    def on(self, box: Sequence[Interval]) -> Array:
        """A positive multiple of the Bernstein coefficients, for an interval of each variable.

        The result is an array of integers, of shape (polynomials, *shape).
        """
        entries = self._monomial.ravel().tolist()
        for ends, count in zip(box, self.shape, strict=True):
            # The transpose moves the axis that is done to the end.
            matrix = _conversion(ends, count - 1) * fmpz_mat(count, self.size // count, entries)
            entries = matrix.transpose().entries()
        return np.array(list(map(int, entries)), dtype=object).reshape(-1, *self.shape)


def halves(coefficients: Array, axis: int, shift: int) -> tuple[Array, Array]:
    """Positive multiples of the coefficients on the two intervals of `half`, along `axis`.

    Multiplying the upper end by 2^shift multiplies b_i by 2^(shift · i). De Casteljau's algorithm
    then takes repeated means of neighbours, here as sums, so that all numbers stay integers.
    """
    rows = list(np.moveaxis(coefficients, axis, 0))
    degree = len(rows) - 1
    if shift:
        rows = [row << (shift * k - min(shift, 0) * degree) for k, row in enumerate(rows)]
    lower, upper = [], []
    for level in range(degree + 1):
        lower.append(rows[0] << (degree - level))
        upper.append(rows[-1] << (degree - level))
        rows = [a + b for a, b in pairwise(rows)]
    return np.stack(lower, axis), np.stack(upper[::-1], axis)
