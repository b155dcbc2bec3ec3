"""Polynomials from their values, which is how determinants of polynomial matrices are found.

In rationals interpolation is exact, so the points are simply small integers.
"""

from __future__ import annotations

import math
from functools import reduce

from flint import fmpq, fmpq_mat, fmpq_poly, fmpz_poly


def interpolated(points: list[fmpq], values: list[list[fmpq]]) -> list[fmpq_poly]:
    """For each column of `values`, the polynomial that takes them at the points (Lagrange)."""
    product = math.prod((fmpq_poly([-x, 1]) for x in points), start=fmpq_poly([1]))
    basis = [product // fmpq_poly([-x, 1]) for x in points]
    weights = fmpq_mat([(p / p(x)).coeffs() for p, x in zip(basis, points, strict=True)])
    return [fmpq_poly(row) for row in (fmpq_mat(values).transpose() * weights).tolist()]


def interpolated_on_axis(values: dict[int, fmpq]) -> fmpz_poly:
    """From {s: p(s)} of an even p, a positive multiple of p as a polynomial in ω² = −s²."""
    return interpolated([fmpq(-(s**2)) for s in values], [[x] for x in values.values()])[0].numer()


def determinant(coefficients: list[fmpq_mat]) -> fmpq_poly:
    """det(M₀sᵈ + M₁sᵈ⁻¹ + ... + M_d) for matrices of order n, from its values at nd + 1 points."""

    def value(s: fmpq) -> fmpq:
        return reduce(lambda total, M: total * s + M, coefficients).det()

    points = [fmpq(k) for k in range((len(coefficients) - 1) * coefficients[0].nrows() + 1)]
    return interpolated(points, [[value(s)] for s in points])[0]
