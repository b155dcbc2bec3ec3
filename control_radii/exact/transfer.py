"""Transfer matrices as integer polynomials over one denominator.

The denominator is a multiple of that of every minor, as a characteristic polynomial is. Gaussian
elimination then divides exactly (Bareiss), and degrees stay at the order of the model however
many ports it has.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple, TypeVar

from flint import fmpq, fmpq_mat, fmpq_poly, fmpz, fmpz_poly

from .hurwitz import is_hurwitz
from .matrices import common_denominator

# A matrix of integer polynomials, row by row.
Rows = list[list[fmpz_poly]]
Entry = TypeVar("Entry", fmpq, fmpq_poly)
ZERO = fmpz_poly([])


class Boundary(NamedTuple):
    """The map λ = (as + b)/(cs + d), which takes the left half-plane to the stable side."""

    a: fmpq
    b: fmpq
    c: fmpq
    d: fmpq

    @classmethod
    def half_plane(cls, decay: fmpq) -> Boundary:
        """Re λ < −decay."""
        return cls(fmpq(1), -decay, fmpq(0), fmpq(1))

    @classmethod
    def disc(cls, radius: fmpq, center: fmpq) -> Boundary:
        """|λ − center| < radius."""
        return cls(radius - center, radius + center, fmpq(-1), fmpq(1))

    def pulled_back(self, p: fmpz_poly, degree: int) -> fmpq_poly:
        """p(λ(s)) · (cs + d)^degree, which is a polynomial in s for degree ≥ deg p."""
        a, b, c, d = self
        if not c:
            return fmpq_poly(p)(fmpq_poly([b / d, a / d])) * d**degree
        # λ = a/c + (b − ad/c)/(cs + d), and reversing the coefficients inverts the variable.
        shifted = fmpq_poly(p)(fmpq_poly([a / c, b - a * d / c]))
        reverse = (shifted.numer().coeffs() + [fmpz(0)] * (degree + 1))[: degree + 1][::-1]
        return fmpq_poly(fmpz_poly(reverse))(fmpq_poly([d, c])) / shifted.denom()

    def encloses(self, p: fmpz_poly) -> bool:
        """Whether all roots of p are strictly on the stable side."""
        image = self.pulled_back(p, p.degree()).numer()
        # The degree drops if p has a root at λ(∞), which is on the boundary.
        return image.degree() == p.degree() and is_hurwitz(image)


# The stability boundaries of continuous and discrete time: λ = s, and λ = (1 + s)/(1 − s).
AXIS = Boundary.half_plane(fmpq(0))
UNIT_CIRCLE = Boundary.disc(fmpq(1), fmpq(0))


def along_ray(p: fmpz_poly, real: fmpq, imag: fmpq) -> tuple[fmpq_poly, fmpq_poly]:
    """The real and imaginary coefficients of p(ws), for w = real + j·imag."""
    x, y, reals, imags = fmpq(1), fmpq(0), [], []
    for c in p.coeffs():
        reals.append(x * c)
        imags.append(y * c)
        x, y = x * real - y * imag, x * imag + y * real
    return fmpq_poly(reals), fmpq_poly(imags)


def real_form(real: list[list[Entry]], imag: list[list[Entry]]) -> list[list[Entry]]:
    """Each entry a + jb as [[a, −b], [b, a]]."""
    rows = []
    for reals, imags in zip(real, imag, strict=True):
        pairs = list(zip(reals, imags, strict=True))
        rows += [[p for a, b in pairs for p in (a, -b)], [p for a, b in pairs for p in (b, a)]]
    return rows


def real_form_matrix(real: fmpq_mat, imag: fmpq_mat) -> fmpq_mat:
    """The real form of the constant matrix real + j·imag."""
    return fmpq_mat(real_form(real.tolist(), imag.tolist()))


@dataclass(frozen=True)
class Transfer:
    """G = num/den, with real coefficients."""

    num: Rows
    den: fmpz_poly

    @classmethod
    def of(cls, num: Sequence[Sequence[fmpq_poly]], den: fmpq_poly) -> Transfer:
        """The same G from polynomials with rational coefficients, scaled to integers."""
        scale = common_denominator([den.denom(), *(p.denom() for row in num for p in row)])
        whole = [[p.numer() * (scale // p.denom()) for p in row] for row in num]
        return cls(whole, den.numer() * (scale // den.denom()))._without_content()

    def _without_content(self) -> Transfer:
        """The same G, with the greatest common divisor of all coefficients divided out."""
        content = reduce(fmpz.gcd, (p.content() for p in self.entries), self.den.content())
        return self._divided(fmpz_poly([content]))

    def _divided(self, factor: fmpz_poly) -> Transfer:
        """The same G, with a common factor of the numerators and the denominator divided out."""
        return Transfer([[p // factor for p in row] for row in self.num], self.den // factor)

    @property
    def entries(self) -> list[fmpz_poly]:
        """The numerators, row by row."""
        return [p for row in self.num for p in row]

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.num), len(self.num[0]) if self.num else 0

    @property
    def degree(self) -> int:
        """The highest degree among the denominator and the numerators."""
        return max(p.degree() for p in [self.den, *self.entries])

    @property
    def is_proper(self) -> bool:
        return self.degree == self.den.degree()

    def poles(self) -> fmpz_poly:
        """The least common denominator of the entries."""
        return self.den // reduce(fmpz_poly.gcd, self.entries, self.den)

    def is_stable(self) -> bool:
        """Whether G is proper, with all its poles in Re s < 0."""
        return self.is_proper and is_hurwitz(self.poles())

    def cancelled(self) -> Transfer:
        """A row or column in lowest terms. Other shapes keep the denominator, for their minors."""
        return self if min(self.shape) > 1 else self._divided(self.den // self.poles())

    def transposed(self) -> Transfer:
        return Transfer([list(column) for column in zip(*self.num, strict=True)], self.den)

    def select(self, rows: slice, columns: slice) -> Transfer:
        """The submatrix G[rows, columns]."""
        return Transfer([row[columns] for row in self.num[rows]], self.den)

    def affine(self, factor: fmpq, offset: fmpq) -> Transfer:
        """factor · G + offset · I."""
        a, b = factor.p * offset.q, offset.p * factor.q
        num = [
            [p * a + self.den * b if i == j else p * a for j, p in enumerate(row)]
            for i, row in enumerate(self.num)
        ]
        return Transfer(num, self.den * (factor.q * offset.q))

    def mapped_to_axis(self, boundary: Boundary) -> Transfer:
        """G(λ(s)), whose values on the imaginary axis are those of G on the boundary."""
        if boundary == AXIS:
            return self
        # Poles at infinity become finite, and a minor may have them once for each of its rows.
        degree = self.den.degree() + (self.degree - self.den.degree()) * min(self.shape)
        num = [[boundary.pulled_back(p, degree) for p in row] for row in self.num]
        return Transfer.of(num, boundary.pulled_back(self.den, degree))

    def rotated(self, real: fmpq, imag: fmpq) -> Transfer:
        """The real form of G(ws), for w = real + j·imag."""
        # Each entry is (a + jb)/(c + jd) = ((ac + bd) + j(bc − ad))/(c² + d²).
        c, d = along_ray(self.den, real, imag)
        pairs = [[along_ray(p, real, imag) for p in row] for row in self.num]
        reals = [[a * c + b * d for a, b in row] for row in pairs]
        imags = [[b * c - a * d for a, b in row] for row in pairs]
        return Transfer.of(real_form(reals, imags), c * c + d * d)

    def doubled(self) -> Transfer:
        """The real form of G, taken as complex."""
        return self.rotated(fmpq(1), fmpq(0))

    def at(self, real: fmpq, imag: fmpq) -> tuple[fmpq_mat, fmpq_mat]:
        """The real and imaginary part of G at a point; ZeroDivisionError at a pole."""

        def value(p: fmpz_poly) -> tuple[fmpq, fmpq]:
            # Horner's rule on integers, at the point (x + jy)/scale; the division comes last.
            u, v, power = fmpz(0), fmpz(0), fmpz(1)
            for c in p.coeffs()[::-1]:
                power *= scale
                u, v = u * x - v * y + c * power, u * y + v * x
            return fmpq(u, power), fmpq(v, power)

        scale = common_denominator([real.q, imag.q])
        x, y = (real * scale).p, (imag * scale).p
        (c, d), values = value(self.den), [value(p) for p in self.entries]
        size = c * c + d * d
        return (
            fmpq_mat(*self.shape, [(a * c + b * d) / size for a, b in values]),
            fmpq_mat(*self.shape, [(b * c - a * d) / size for a, b in values]),
        )

    def at_infinity(self) -> fmpq_mat:
        """The limit of a proper G."""
        k = self.den.degree()
        return fmpq_mat(*self.shape, [fmpq(p[k], self.den[k]) for p in self.entries])

    def complement(self) -> Transfer:
        """The Schur complement G₂₂ − G₂₁G₁₂/g₁₁ of the first entry, by one step of Bareiss.

        Its `den` is a positive multiple of the numerator of g₁₁.
        """
        (pivot, *top), content = self.num[0], self.den.content()
        primitive = self.den // fmpz_poly([content])
        num = [
            [(p * pivot - row[0] * q) / primitive for p, q in zip(row[1:], top, strict=True)]
            for row in self.num[1:]
        ]
        return Transfer(num, pivot * content)._without_content()

    def eliminated(self, count: int) -> Transfer | None:
        """The Schur complement of the leading block of order `count`; None if that is singular.

        Its `den` is a positive multiple of `self.den` times the determinant of the block.
        """
        rest = self
        for left in range(count, 0, -1):
            rows = list(rest.num)
            k = next((k for k in range(left) if not rows[k][0].is_zero()), None)
            if k is None:
                return None
            if k:  # the sign keeps the determinant
                rows[0], rows[k] = rows[k], [-p for p in rows[0]]
            rest = Transfer(rows, rest.den).complement()
        return rest

    def inverse(self) -> Transfer | None:
        """G⁻¹, as the Schur complement of G in [[G, I], [−I, 0]]; None if det G is zero."""
        size = len(self.num)
        unit = [[self.den if i == j else ZERO for j in range(size)] for i in range(size)]
        top = [row + extra for row, extra in zip(self.num, unit, strict=True)]
        bottom = [[-p for p in row] + [ZERO] * size for row in unit]
        return Transfer(top + bottom, self.den).eliminated(size)

    def closed(self, delta: fmpq_mat) -> Transfer | None:
        """The lower LFT G₁₁ + G₁₂Δ(I − G₂₂Δ)⁻¹G₂₁; None if det(I − G₂₂Δ) is zero for all s.

        The feedback u = Δy closes the last ports. The `den` of the result is a positive multiple of
        self.den · det(I − G₂₂Δ), so its roots are the closed-loop poles.
        """
        whole, scale = delta.numer_denom()
        nu, ny = delta.nrows(), delta.ncols()
        nz, nw = self.shape[0] - ny, self.shape[1] - nu
        den = self.den * scale
        # The matrix [[I − G₂₂Δ, G₂₁], [−G₁₂Δ, G₁₁]].
        rows = [
            [-sum((row[nw + k] * whole[k, j] for k in range(nu)), ZERO) for j in range(ny)]
            + [p * scale for p in row[:nw]]
            for row in self.num[nz:] + self.num[:nz]
        ]
        for k in range(ny):
            rows[k][k] += den
        return Transfer(rows, den).eliminated(ny)

    def closed_if_well_posed(self, delta: fmpq_mat) -> Transfer | None:
        """`closed` for a proper G, but None unless det(I − D₂₂Δ) > 0, with D = G(∞).

        Otherwise the loop is ill-posed for tΔ with some 0 < t ≤ 1: a pole passes through infinity.
        """
        loop = self.closed(delta)
        if loop is None or loop.den.degree() < self.den.degree():
            return None
        return loop if loop.den.leading_coefficient() * self.den.leading_coefficient() > 0 else None


def approximate_roots(p: fmpz_poly) -> list[complex]:
    """The distinct roots, rounded to floats."""
    roots: list[Any] = p.complex_roots()
    return [complex(root) for root, _ in roots]


def root_moduli(p: fmpz_poly) -> list[fmpq]:
    """Rough moduli of the roots other than 0, as powers of two, in ascending order.

    The Newton polygon is the upper convex hull of the points (k, log₂|aₖ|). An edge of slope m
    and width w stands for w roots of modulus about 2⁻ᵐ.
    """
    points = [(k, int(c.bit_length())) for k, c in enumerate(p.coeffs()) if c]
    sizes: list[fmpq] = []
    while len(points) > 1:
        start, height = points[0]
        slope, end = max(((bits - height) / (k - start), k) for k, bits in points[1:])
        sizes += [fmpq(2) ** -math.floor(slope)] * (end - start)
        points = [point for point in points if point[0] >= end]
    return sizes
