"""Conditions on single polynomials: the exact test of one member, and the ways to prove a box.

The first variable of a polynomial here is s, or a frequency that runs from 0 to ∞ inclusive. Each
proof is a list of inequalities, which together imply the condition on any box around the nominal
member, given that it holds there. Those that keep the frequency have low degrees. Those that
eliminate it have high ones, but do not have to follow a sharp resonance as it moves.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple, TypeVar

from flint import fmpq, fmpq_poly

from ..hurwitz import has_no_unstable_root, is_hurwitz
from ..matrices import exponent
from ..real_roots import has_positive_root, is_nonnegative
from ..stability import Part, Wedge
from .bernstein import Interval, Tensor, common_degrees, ray
from .hulls import Dominant, Nonzero, Positive, Test
from .ratios import Polynomial, Ratio, Ring, TooLarge, coefficients, from_coefficients, member
from .subdivision import Subdivision

Point = Sequence[fmpq]
Result = TypeVar("Result")

# No proof is tried with more Bernstein coefficients than this: forming them takes a second.
MOST_COEFFICIENTS = 200_000
# Eliminating the frequency is tried up to this many, as estimated, and takes about this much work,
# in microseconds, for each.
_MOST_ELIMINATED, _ELIMINATION_WORK = 60_000, 20.0
# A resultant of up to this many coefficients takes the place of its polynomial.
_SMALL_RESULTANT = 600
# An elimination is given up at twice that work, plus this.
_LEAST_ELIMINATION_WORK = 5e4


@dataclass(frozen=True)
class Space:
    """The ring, the nominal parameters, and a point `inside` the ranges that is next to them."""

    ring: Ring
    nominal: Point
    inside: Point


class Inequality(NamedTuple):
    tensor: Tensor
    test: Test

    def on(self, box: Sequence[Interval], nominal: Point) -> Subdivision:
        """Its proof for these intervals of the parameters, and all frequencies.

        Their middle is the geometric mean of the nominal roots.
        """
        sizes = [
            (k, exponent(c))
            for p in self.tensor.polynomials[:2]
            for k, c in enumerate(member(p, nominal).coeffs())
            if c
        ]
        (low, first), (high, last) = min(sizes, default=(0, 0)), max(sizes, default=(0, 0))
        middle = fmpq(2) ** round((first - last) / max(high - low, 1))
        return Subdivision(self.tensor, self.test, [ray(fmpq(0), middle), *box])


class Proof(NamedTuple):
    """The work of stating the inequalities, and how to; they are None if it does not apply."""

    work: float
    inequalities: Callable[[], list[Inequality] | None]


def _direct(polynomials: Sequence[Polynomial], test: Test) -> list[Proof]:
    tensor = Tensor(polynomials)
    inequalities = [Inequality(tensor, test)]
    return [Proof(tensor.size, lambda: inequalities)] * (tensor.size <= MOST_COEFFICIENTS)


def _within(ring: Ring, work: float, job: Callable[[], Result]) -> Result | None:
    """None if the job takes more work."""
    try:
        with ring.allowing(work):
            return job()
    except TooLarge:
        return None


def _eliminating(
    ring: Ring, size: float, state: Callable[[], list[Inequality] | None]
) -> list[Proof]:
    work = _ELIMINATION_WORK * size
    inequalities = cache(lambda: _within(ring, _LEAST_ELIMINATION_WORK + 2 * work, state))
    return [Proof(work, inequalities)] * (size <= _MOST_ELIMINATED)


def resultant_size(first: Polynomial, second: Polynomial) -> int:
    """A bound on how many Bernstein coefficients the resultant has, from Sylvester's matrix."""
    (n, *a), (m, *b) = common_degrees([first]), common_degrees([second])
    return math.prod(i * m + j * n + 1 for i, j in zip(a, b, strict=True))


def oriented(polynomial: Polynomial, point: Point) -> Polynomial:
    """With the sign that makes its highest coefficient positive at the point."""
    return -polynomial if member(polynomial, point).leading_coefficient() < 0 else polynomial


def nonzero_factors(space: Space, polynomial: Polynomial) -> list[Polynomial]:
    """Its irreducible factors, each of which must stay positive if it is to stay away from zero."""
    return [oriented(f.polynomial, space.nominal) for f in space.ring.factored(polynomial).powers]


def nonnegative_factors(space: Space, ratio: Ratio) -> list[Polynomial]:
    """Polynomials that are ≥ 0 on a box exactly if the ratio is. Its even powers do not matter."""
    sign, factors = ratio.constant, []
    for factor in (factor.polynomial for factor, power in ratio.powers.items() if power % 2):
        factors.append(oriented(factor, space.inside))
        sign = sign if factors[-1] is factor else -sign
    if sign >= 0:
        return factors
    return [math.prod(factors, start=space.ring.context.constant(-1))]


def _all_positive(factors: Sequence[Polynomial], is_strict: bool = True) -> list[Inequality] | None:
    inequalities = [Inequality(Tensor([p]), Positive(is_strict)) for p in factors]
    is_small = all(tensor.size <= MOST_COEFFICIENTS for tensor, _ in inequalities)
    return sorted(inequalities, key=lambda x: x.tensor.size) if is_small else None


def real_and_imaginary(p: Polynomial, wedge: Wedge | None = None) -> tuple[Polynomial, Polynomial]:
    """The parts of p(jω), or of p(w · jω) on the edge of a wedge, as polynomials in ω."""
    a, b = (-wedge.imag, wedge.real) if wedge else (fmpq(0), fmpq(1))
    x, y, reals, imags = fmpq(1), fmpq(0), [], []
    for coefficient in coefficients(p):
        reals.append(coefficient * x)
        imags.append(coefficient * y)
        x, y = x * a - y * b, x * b + y * a
    return from_coefficients(reals, p * 0), from_coefficients(imags, p * 0)


def in_square(p: Polynomial, start: int = 0) -> Polynomial:
    """u, or with `start` = 1 v, in p(jω) = u(ω²) + jω v(ω²)."""
    parts = coefficients(p)[start::2]
    return from_coefficients([-c if k % 2 else c for k, c in enumerate(parts)], p * 0)


@dataclass(frozen=True, eq=False)
class Condition:
    """`failure` names what happens where it fails, on the boundary `part`.

    If it `is_strict`, the property fails between the nominal member and any that fails it.
    """

    space: Space
    polynomial: Polynomial
    is_strict: bool
    failure: str
    part: Part

    @property
    def polynomials(self) -> Sequence[Polynomial]:
        return [self.polynomial]

    @cached_property
    def parameters(self) -> list[int]:
        return [k for k, degree in enumerate(common_degrees(self.polynomials)[1:]) if degree]

    @cached_property
    def order(self) -> int:
        return common_degrees(self.polynomials)[0]

    def holds_at(self, point: Point) -> bool:
        raise NotImplementedError

    @cached_property
    def proofs(self) -> list[Proof]:
        raise NotImplementedError


def _is_positive(p: fmpq_poly, degree: int) -> bool:
    """From 0 to ∞, where the coefficient of this degree stands for the value."""
    return bool(p[0] > 0 and p[degree] > 0) and not has_positive_root(p.numer())


def _without_double_root(space: Space, p: Polynomial) -> list[Proof]:
    """A positive root can only enter at 0, at ∞, or as a double one: the discriminant is then 0."""
    order, *degrees = common_degrees([p])

    def state() -> list[Inequality] | None:
        if not _is_positive(member(p, space.nominal), order):
            return None
        ends = coefficients(p)
        slope = p.derivative(0)
        parts = [ends[0], ends[-1], space.ring.resultant(slope, order * p - space.ring.s * slope)]
        if not member(parts[-1], space.nominal):
            return None
        return _all_positive([f for part in parts for f in nonzero_factors(space, part)])

    size = math.prod(degree * (2 * order - 2) + 1 for degree in degrees)
    return _eliminating(space.ring, size * max(order / 4, 1) ** 2, state) if order > 1 else []


@dataclass(frozen=True, eq=False)
class Sign(Condition):
    """The polynomial is positive, or not negative, in x = ω² and the parameters.

    One that is free of x belongs to the `frequency`, or to where the roots of `modes` cross.
    """

    frequency: float = math.nan
    modes: Roots | None = None

    def holds_at(self, point: Point) -> bool:
        p = member(self.polynomial, point)
        return _is_positive(p, self.order) if self.is_strict else is_nonnegative(p.numer())

    @cached_property
    def proofs(self) -> list[Proof]:
        direct = _direct([self.polynomial], Positive(self.is_strict))
        return direct + _without_double_root(self.space, self.polynomial)


@dataclass(frozen=True, eq=False)
class Roots(Condition):
    """The roots lie in the open left half-plane, or in the wedge; if not strict, on the axis too.

    A strict one leaves the first and the last coefficient to `Sign`s of their own.
    """

    @property
    def wedge(self) -> Wedge | None:
        return self.part if isinstance(self.part, Wedge) else None

    def holds_at(self, point: Point) -> bool:
        p = member(self.polynomial, point).numer()
        if not self.is_strict:
            return p.is_zero() or has_no_unstable_root(p)
        return p.degree() == self.order and (
            self.wedge.encloses(p) if self.wedge else is_hurwitz(p)
        )

    @cached_property
    def parts(self) -> tuple[Polynomial, Polynomial]:
        """A root is on the boundary, away from 0, where both of these vanish."""
        if self.wedge:
            u, v = real_and_imaginary(self.polynomial, self.wedge)
            return u, v / self.space.ring.s
        return in_square(self.polynomial), in_square(self.polynomial, 1)

    def resultant_factors(self) -> list[Polynomial]:
        """The resultant vanishes if two roots are mirror images in the boundary (Orlando)."""
        return nonzero_factors(self.space, self.space.ring.resultant(*self.parts))

    def as_signs(self) -> list[Condition]:
        """`Sign`s that say the same, if the resultant is small: its factors are simpler."""
        job = self.resultant_factors if self.is_strict else self.minor_factors
        is_small = resultant_size(*self.parts) <= _SMALL_RESULTANT
        factors = _within(self.space.ring, _LEAST_ELIMINATION_WORK, job) if is_small else None
        if factors is None:
            return [self]
        return [
            Sign(self.space, p, self.is_strict, self.failure, self.part, modes=self)
            for p in factors
        ]

    @cached_property
    def proofs(self) -> list[Proof]:
        size = resultant_size(*self.parts)
        if self.is_strict:
            by_resultant = _eliminating(
                self.space.ring, size, lambda: _all_positive(self.resultant_factors())
            )
            return _direct(self.parts, Nonzero()) + by_resultant
        by_minors = _eliminating(self.space.ring, size, self._hurwitz_minors)
        nominal = member(self.polynomial, self.space.nominal).numer()
        if nominal.degree() < self.order or not is_hurwitz(nominal):
            return by_minors

        def with_ends(inside: list[Inequality] | None) -> list[Inequality] | None:
            first, *_, last = coefficients(self.polynomial)
            ends = _all_positive([oriented(c, self.space.nominal) for c in (first, last)])
            return ends + inside if ends and inside else None

        direct = _direct(self.parts, Nonzero())
        return by_minors + [Proof(p.work, lambda p=p: with_ends(p.inequalities())) for p in direct]  # type: ignore[misc]

    def _hurwitz_minors(self) -> list[Inequality] | None:
        return None if (factors := self.minor_factors()) is None else _all_positive(factors, False)

    def minor_factors(self) -> list[Polynomial] | None:
        """Of Hurwitz's minors: if they are ≥ 0, almost every member is strictly stable.

        None if a minor is identically 0.
        """
        ring, n = self.space.ring, self.order
        a = coefficients(oriented(self.polynomial, self.space.inside))[::-1]
        rows = [
            [a[k] if 0 <= (k := 2 * j - i + 1) <= n else ring.zero for j in range(n - 1)]
            for i in range(n - 1)
        ]
        minors, previous = [a[0], a[-1]], ring.zero + 1
        while rows and all(minors):
            minors.append(rows[0][0])
            rows, previous = ring.bareiss_step(rows[0], rows[1:], previous), rows[0][0]
        if not all(minors):
            return None
        return [f for p in minors for f in nonnegative_factors(self.space, ring.factored(p))]


@dataclass(frozen=True, eq=False)
class Bounded(Condition):
    """|polynomial(jω)| > the length of the vector of `numerators`, at ω = ∞ too."""

    numerators: Sequence[Polynomial] = ()

    @property
    def polynomials(self) -> Sequence[Polynomial]:
        return [self.polynomial, *self.numerators]

    def holds_at(self, point: Point) -> bool:
        x, squares = fmpq_poly([0, 1]), []
        for p in self.polynomials:
            values = member(p, point).coeffs()
            u, v = (fmpq_poly(values[start::2])(-x) for start in (0, 1))
            squares.append(u * u + x * v * v)
        return _is_positive(squares[0] - sum(squares[1:], fmpq_poly()), self.order)

    @cached_property
    def _difference(self) -> Polynomial:
        ring, squares = self.space.ring, []
        for p in self.polynomials:
            u, v = in_square(p), in_square(p, 1)
            squares.append(ring.times(u, u) + ring.s * ring.times(v, v))
        return squares[0] - sum(squares[1:], ring.zero)

    @cached_property
    def proofs(self) -> list[Proof]:
        parts = [part for p in self.polynomials for part in real_and_imaginary(p)]
        proofs = _direct(parts[:2] + [p for p in parts[2:] if p], Dominant())
        order, *degrees = common_degrees(self.polynomials)
        if (order + 1) * math.prod(2 * degree + 1 for degree in degrees) > MOST_COEFFICIENTS:
            return proofs
        difference = self._difference
        return (
            proofs
            + _direct([difference], Positive())
            + _without_double_root(self.space, difference)
        )
