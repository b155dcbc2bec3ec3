"""Rational functions of s and the parameters, each kept as a product of irreducible polynomials.

A product then stays a product, a common factor cancels at once, and factors in different parameters
can be tested separately. Only a sum is multiplied out, and factored again.
"""

from __future__ import annotations

import itertools
import math
import operator
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import reduce
from typing import Any

from flint import fmpq, fmpq_mpoly, fmpq_mpoly_ctx, fmpq_poly, fmpz

Polynomial = fmpq_mpoly
Rows = list[list[Polynomial]]

# The work of a product is _PRODUCT_WORK · L(p) · L(q), and that of factoring is _FACTORING_WORK ·
# L(p) · (1 + n/8) for the degree n in s, each plus a small overhead for the call. The length is
# L(p) = terms · (1 + bits/_BITS): a coefficient of _BITS bits counts double.
_PRODUCT_WORK, _FACTORING_WORK, _BITS = 0.04, 8.0, 512


class TooLarge(Exception):
    """The polynomials would take more work than is allowed."""


class Factor:
    """An irreducible polynomial with coprime integer coefficients, the leading one positive.

    It is hashable, which flint's polynomials are not. `order` is its degree in s.
    """

    def __init__(self, polynomial: Polynomial) -> None:
        self.polynomial, degrees = polynomial, tuple(map(int, polynomial.degrees()))
        self.order = degrees[0]
        self._hash = hash((degrees, len(polynomial), polynomial.leading_coefficient().p))

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Factor) and self.polynomial == other.polynomial


Powers = Mapping[Factor, int]


def combined(first: Powers, second: Powers, times: int = 1) -> dict[Factor, int]:
    """The powers of first · second^times."""
    result = dict(first)
    for factor, power in second.items():
        result[factor] = result.get(factor, 0) + times * power
    return {factor: power for factor, power in result.items() if power}


@dataclass(frozen=True)
class Ratio:
    """constant · ∏ factor^power, with powers of either sign."""

    constant: fmpq
    powers: Powers = field(default_factory=dict)

    def __bool__(self) -> bool:
        return bool(self.constant)

    def __mul__(self, other: Ratio) -> Ratio:
        constant = self.constant * other.constant
        return Ratio(constant, combined(self.powers, other.powers) if constant else {})

    def __pow__(self, power: int) -> Ratio:
        return Ratio(self.constant**power, combined({}, self.powers, power))

    def __neg__(self) -> Ratio:
        return Ratio(-self.constant, self.powers)

    @property
    def degree(self) -> int:
        """The degree in s of the numerator, minus that of the denominator."""
        return sum(factor.order * power for factor, power in self.powers.items())


ZERO, ONE = Ratio(fmpq(0)), Ratio(fmpq(1))
Matrix = list[list[Ratio]]


def denominator(entries: Iterable[Ratio]) -> dict[Factor, int]:
    """The least common denominator of the entries, as powers of factors."""
    result: dict[Factor, int] = {}
    for entry in entries:
        for factor, power in entry.powers.items():
            if -power > result.get(factor, 0):
                result[factor] = -power
    return result


def coefficients(polynomial: Polynomial) -> list[Polynomial]:
    """The coefficients of 1, s, s², …, which are polynomials in the parameters."""
    s, result = polynomial.context().gen(0), []
    while polynomial:
        polynomial, lowest = divmod(polynomial, s)
        result.append(lowest)
    return result


def from_coefficients(parts: Sequence[Polynomial], zero: Polynomial) -> Polynomial:
    """Σ parts[k] · sᵏ, in the ring of `zero`."""
    s, result = zero.context().gen(0), zero
    for part in reversed(parts):
        result = result * s + part
    return result


def composed(parts: Sequence[Any], top: Any, bottom: Any) -> Any:
    """p(top/bottom) · bottomⁿ for p = Σ parts[k] · sᵏ, where k runs to n."""
    result, power = top * 0, top * 0 + 1
    for part in reversed(parts):
        result, power = result * top + part * power, power * bottom
    return result


def pulled_back(p: Polynomial, mobius: Sequence[fmpq], degree: int = 0) -> Polynomial:
    """p(λ(s)) · (cs + d)ⁿ for λ(s) = (as + b)/(cs + d), where n is the degree of p, or `degree`.

    If λ maps the axis onto a boundary, the roots are in the left half-plane if those of p are
    inside that boundary.
    """
    (a, b, c, d), s, parts = mobius, p.context().gen(0), coefficients(p)
    if a == d == 1 and not (b or c):
        return p
    result: Polynomial = composed(parts + [p * 0] * (degree + 1 - len(parts)), s * a + b, s * c + d)
    return result


def member(polynomial: Polynomial, values: Sequence[fmpq]) -> fmpq_poly:
    """The polynomial in s at these parameters."""
    fixed = polynomial.subs(dict(enumerate(values, 1))) if values else polynomial
    result = [fmpq(0)] * (int(fixed.degrees()[0]) + 1)
    for powers, coefficient in zip(fixed.monoms(), fixed.coeffs(), strict=True):
        result[powers[0]] = coefficient
    return fmpq_poly(result)


def _length(polynomial: Polynomial) -> float:
    """L(p) of the comment on `_BITS`. The leading coefficient stands for all."""
    lead = polynomial.leading_coefficient() if polynomial else fmpq(0)
    return len(polynomial) * (1 + (lead.p.bit_length() + lead.q.bit_length()) / _BITS)


class Ring:
    """Arithmetic on polynomials in s and `count` parameters, and on their ratios and matrices.

    Each operation is charged to `work_left` before it is done, and raises `TooLarge` if that is
    spent.
    """

    def __init__(self, count: int, work: float) -> None:
        self.context = fmpq_mpoly_ctx.get(("s", *(f"q{k}" for k in range(count))), "lex")
        self.s, *self.parameters = self.context.gens()
        self.zero, self.work_left = self.context.constant(0), work

    def spend(self, work: float) -> None:
        """Charge this work, and raise `TooLarge` if it is more than is left."""
        self.work_left -= work
        if self.work_left < 0:
            raise TooLarge

    @contextmanager
    def allowing(self, work: float) -> Iterator[None]:
        """Give the enclosed block its own budget of `work`, and restore the present one after."""
        before, self.work_left = self.work_left, work
        try:
            yield
        finally:
            self.work_left = before

    def times(self, first: Polynomial, second: Polynomial) -> Polynomial:
        """The product of two polynomials, with its work charged."""
        self.spend(2 + _PRODUCT_WORK * _length(first) * _length(second))
        return first * second

    def factored(self, polynomial: Polynomial) -> Ratio:
        """The polynomial as a constant times powers of irreducible factors."""
        if polynomial.is_constant():
            return Ratio(polynomial.leading_coefficient()) if polynomial else ZERO
        order = int(polynomial.degrees()[0])
        self.spend(30 + _FACTORING_WORK * _length(polynomial) * (1 + order / 8))
        constant, factors = polynomial.factor()
        return Ratio(constant, {Factor(factor): int(power) for factor, power in factors})

    def of_coefficients(self, parts: Sequence[fmpq | fmpz]) -> Polynomial:
        """A polynomial in s alone, the lowest power first."""
        return from_coefficients([self.context.constant(c) for c in parts], self.zero)

    def expanded(self, ratio: Ratio, multiplier: Powers | None = None) -> Polynomial:
        """ratio · multiplier, multiplied out. The multiplier must clear the denominator."""
        result = self.context.constant(ratio.constant)
        for factor, power in combined(ratio.powers, multiplier or {}).items() if ratio else ():
            assert power > 0
            for _ in range(power):
                result = self.times(result, factor.polynomial)
        return result

    def sum(self, terms: Iterable[Ratio]) -> Ratio:
        """The sum, factored. Common factors are taken out first, and are never multiplied out."""
        terms = [term for term in terms if term]
        if len(terms) <= 1:
            return terms[0] if terms else ZERO
        factors = dict.fromkeys(factor for term in terms for factor in term.powers)
        common = {factor: min(term.powers.get(factor, 0) for term in terms) for factor in factors}
        rest = combined({}, common, -1)
        total = sum((self.expanded(term, rest) for term in terms), self.zero)
        return self.factored(total) * Ratio(fmpq(1), common)

    def add(self, first: Matrix, second: Matrix) -> Matrix:
        """The sum of two matrices of one shape."""
        rows = zip(first, second, strict=True)
        return [[self.sum(pair) for pair in zip(*both, strict=True)] for both in rows]

    def multiply(self, left: Matrix, right: Matrix) -> Matrix:
        """The matrix product."""
        self.spend(len(left) * len(right) * len(right[0]))
        columns = list(zip(*right, strict=True))
        return [
            [self.sum(a * b for a, b in zip(row, column, strict=True) if a) for column in columns]
            for row in left
        ]

    def eliminated(self, matrix: Matrix, count: int) -> tuple[Ratio, Matrix]:
        """det M₁₁ and the Schur complement M₂₂ − M₂₁ M₁₁⁻¹ M₁₂, where M₁₁ is count × count.

        Returns (0, []) if M₁₁ is singular. Each row is cleared of its denominators, so that
        Bareiss's elimination divides exactly.
        """
        self.spend(len(matrix) * len(matrix[0]) * count)
        scales = [denominator(row) for row in matrix]
        rows = [[self.expanded(x, d) for x in row] for row, d in zip(matrix, scales, strict=True)]
        pivot, rows, sign = self._bareiss(rows, count)
        if not pivot:
            return ZERO, []
        inverses = [Ratio(fmpq(1), scale) ** -1 for scale in scales]
        last = self.factored(pivot)
        rest = [
            [self.factored(x) * inverse * last**-1 for x in row]
            for row, inverse in zip(rows, inverses[count:], strict=True)
        ]
        return reduce(operator.mul, inverses[:count], last * Ratio(fmpq(sign))), rest

    def substituted(self, ratios: Sequence[Ratio], mobius: Sequence[fmpq]) -> list[Ratio]:
        """The ratios with (as + b)/(cs + d) in place of s."""
        factors = {factor for ratio in ratios for factor in ratio.powers}
        images = {f: self.factored(pulled_back(f.polynomial, mobius)) for f in factors}
        bottom = self.factored(self.s * mobius[2] + mobius[3])
        # Each factor of degree n was multiplied by (cs + d)ⁿ.
        return [
            math.prod(
                (images[factor] ** power for factor, power in ratio.powers.items()),
                start=Ratio(ratio.constant) * bottom**-ratio.degree,
            )
            for ratio in ratios
        ]

    def sparsely_eliminated(self, matrix: Matrix, count: int) -> tuple[Ratio, Matrix]:
        """`eliminated`, for the sparse I − G of a signal-flow graph.

        A signal without a loop of its own has the pivot 1, and goes by multiplying the gains along
        its paths, which keeps products as products. The one with the fewest paths goes first
        (Markowitz). Only the signals that close the loops are left for `eliminated`.
        """
        while plain := [k for k in range(count) if matrix[k][k] == ONE]:
            paths = [sum(map(bool, matrix[k])) * sum(bool(x[k]) for x in matrix) for k in plain]
            k = plain[paths.index(min(paths))]
            self.spend(len(matrix) * count + 10 * min(paths))
            matrix = [
                [
                    self.sum([x, -row[k] * y]) if row[k] and y else x
                    for j, (x, y) in enumerate(zip(row, matrix[k], strict=True))
                    if j != k
                ]
                for row in matrix[:k] + matrix[k + 1 :]
            ]
            count -= 1
        return self.eliminated(matrix, count) if count else (ONE, matrix)

    def _bareiss(self, rows: Rows, count: int) -> tuple[Polynomial, Rows, int]:
        """Eliminate `count` columns, with the pivots of fewest terms from the first `count` rows.

        Returns the last pivot, the rows that are left, and the sign of the row permutation. Then
        det M₁₁ = sign · pivot, and the rows are pivot times the Schur complement. The pivot is 0 if
        M₁₁ is singular.
        """
        sign, pivot = 1, self.context.constant(1)
        for left in range(count, 0, -1):
            usable = [k for k in range(left) if rows[k][0]]
            if not usable:
                return self.zero, [], 0
            k = min(usable, key=lambda k: len(rows[k][0]))
            sign, top = sign * (-1) ** k, rows.pop(k)
            rows, pivot = self.bareiss_step(top, rows, pivot), top[0]
        return pivot, rows, sign

    def resultant(self, first: Polynomial, second: Polynomial) -> Polynomial:
        """A polynomial in the parameters that vanishes where the two have a common root in s.

        It is the determinant of Bézout's matrix: the resultant, up to its sign and a power of the
        leading coefficient of the polynomial of higher degree. flint's own resultant may take
        minutes, and cannot be stopped.
        """
        u, v = coefficients(first), coefficients(second)
        n = max(len(u), len(v)) - 1
        u, v = (parts + [self.zero] * (n + 1 - len(parts)) for parts in (u, v))
        rows = [[self.zero] * (n + 1) for _ in range(n)]
        for i, j in itertools.product(range(n), repeat=2):
            above = rows[i - 1][j + 1] if i else self.zero
            rows[i][j] = above + self.times(u[j + 1], v[i]) - self.times(u[i], v[j + 1])
        return self._bareiss([row[:n] for row in rows], n)[0]

    def bareiss_step(self, top: list[Polynomial], rows: Rows, previous: Polynomial) -> Rows:
        """One step of fraction-free elimination, with the pivot row `top`.

        Entry j ≥ 1 of a row becomes (row[j] · top[0] − row[0] · top[j]) / previous, where
        `previous` is the pivot of the step before. The result is a minor of the original matrix, so
        the division is exact.
        """

        def entry(row: list[Polynomial], j: int) -> Polynomial:
            minor = self.times(row[j], top[0]) if row[j] else self.zero
            minor = minor - self.times(row[0], top[j]) if row[0] and top[j] else minor
            return minor / previous

        return [[entry(row, j) for j in range(1, len(top))] for row in rows]

    def determinant(self, matrix: Matrix) -> Ratio:
        """The determinant of a square matrix."""
        return matrix[0][0] if len(matrix) == 1 else self.eliminated(matrix, len(matrix))[0]

    def divided(self, top: Matrix, bottom: Matrix) -> tuple[Ratio, Matrix]:
        """det(bottom) and top · bottom⁻¹; ZeroDivisionError if there is no inverse."""
        if len(bottom) == 1:
            return bottom[0][0], [[row[0] * bottom[0][0] ** -1] for row in top]
        size = len(bottom)
        # top · bottom⁻¹ is the Schur complement of [[bottom, −I], [top, 0]].
        rows = [row + extra for row, extra in zip(bottom, identity(size, -ONE), strict=True)]
        determinant, result = self.eliminated(rows + [row + [ZERO] * size for row in top], size)
        if not determinant:
            raise ZeroDivisionError
        return determinant, result


def identity(size: int, entry: Ratio = ONE) -> Matrix:
    """entry · I."""
    return [[entry if i == j else ZERO for j in range(size)] for i in range(size)]


def scaled(matrix: Matrix, factor: Ratio) -> Matrix:
    """factor · matrix."""
    return [[entry * factor for entry in row] for row in matrix]
