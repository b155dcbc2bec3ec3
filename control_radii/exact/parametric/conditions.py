"""Conditions on single polynomials: the exact test of one member, and the ways to prove a box.

The first variable of a polynomial here is s, or a frequency (ω, or x = ω²) that runs from 0 to ∞
inclusive. A method of proof gives a list of inequalities, which together imply the condition on any
box around the nominal member, given that it holds there. Methods that keep the frequency have low
degrees. Those that eliminate it have high ones, but do not have to follow a sharp resonance as it
moves with the parameters.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property
from typing import NamedTuple, TypeVar

from flint import fmpq, fmpq_poly

from ..hurwitz import has_no_unstable_root, is_hurwitz
from ..matrices import exponent
from ..real_roots import has_positive_root, is_nonnegative
from ..stability import Part, Wedge
from .band import Band
from .bernstein import Interval, Tensor, common_degrees, ray
from .hulls import Dominant, HullTest, Nonzero, Positive
from .ratios import (
    Polynomial,
    Ratio,
    Ring,
    TooLarge,
    coefficients,
    composed,
    from_coefficients,
    member,
    pulled_back,
)
from .subdivision import Subdivision

Point = Sequence[fmpq]
_Value = TypeVar("_Value")

# No inequality has more Bernstein coefficients than this. Forming them on one box takes about a
# second, and a proof needs many boxes.
MOST_COEFFICIENTS = 200_000
# The frequency is eliminated only if the result is estimated at size ≤ _MOST_ELIMINATED
# coefficients. That is charged _ELIMINATION_WORK · size, which is over a second at the limit.
_MOST_ELIMINATED, _ELIMINATION_WORK = 60_000, 20.0
# If `resultant_size` ≤ _SMALL_RESULTANT, the resultant is formed at once, and conditions on its
# factors replace that on the roots. Its estimated work, 12,000, is then negligible.
_SMALL_RESULTANT = 600
# An elimination is given up after _LEAST_ELIMINATION_WORK + twice its estimated work. The fixed
# part covers small cases, where the overhead of the calls outweighs the estimate.
_LEAST_ELIMINATION_WORK = 5e4


@dataclass(frozen=True)
class Space:
    """The ring of a model's polynomials, and two points of its parameters.

    `inside` lies within the ranges, very near to `nominal`. It gives the sign of a polynomial that
    vanishes at the nominal point itself.
    """

    ring: Ring
    nominal: Point
    inside: Point


class Inequality(NamedTuple):
    """The claim that the polynomials of `tensor` pass `test` throughout a box."""

    tensor: Tensor
    test: HullTest

    def on(self, box: Sequence[Interval], nominal: Point) -> Subdivision:
        """A new subdivision for these intervals of the parameters, and all frequencies.

        The frequency axis is centred on the geometric mean of the nonzero nominal roots, which is
        |c_low / c_high|^(1/(high − low)) for the lowest and highest nonzero coefficients.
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


class ProofMethod(NamedTuple):
    """One way to prove a condition.

    `inequalities()` states what is to be shown, or returns None if the method does not apply or is
    too large. `work` is an estimate for that call.
    """

    work: float
    inequalities: Callable[[], list[Inequality] | None]


def _direct(polynomials: Sequence[Polynomial], test: HullTest) -> list[ProofMethod]:
    """The method that tests the polynomials as they are, in a list; [] if they are too large."""
    tensor = Tensor(polynomials)
    inequalities = [Inequality(tensor, test)]
    return [ProofMethod(tensor.size, lambda: inequalities)] * (tensor.size <= MOST_COEFFICIENTS)


def _within_work(ring: Ring, work: float, job: Callable[[], _Value]) -> _Value | None:
    """The result of `job`, or None if it takes more than `work`."""
    try:
        with ring.allowing(work):
            return job()
    except TooLarge:
        return None


def _eliminating(
    ring: Ring, size: float, state: Callable[[], list[Inequality] | None]
) -> list[ProofMethod]:
    """A method that eliminates the frequency, in a list; [] if its estimated `size` is too large.

    `state` forms the inequalities. It is called at most once, and only when they are needed.
    """
    work = _ELIMINATION_WORK * size
    inequalities = cache(lambda: _within_work(ring, _LEAST_ELIMINATION_WORK + 2 * work, state))
    return [ProofMethod(work, inequalities)] * (size <= _MOST_ELIMINATED)


def resultant_size(first: Polynomial, second: Polynomial) -> int:
    """A bound on the number of Bernstein coefficients of the resultant in s.

    For the degrees n and m in s, and i and j in a parameter, Sylvester's determinant has a degree
    of at most i·m + j·n in that parameter.
    """
    (n, *a), (m, *b) = common_degrees([first]), common_degrees([second])
    return math.prod(i * m + j * n + 1 for i, j in zip(a, b, strict=True))


def oriented(polynomial: Polynomial, point: Point) -> Polynomial:
    """±polynomial, such that its member at `point` has a positive leading coefficient."""
    return -polynomial if member(polynomial, point).leading_coefficient() < 0 else polynomial


def nonzero_factors(space: Space, polynomial: Polynomial) -> list[Polynomial]:
    """The irreducible factors, oriented at the nominal point, where they are then positive."""
    return [oriented(f.polynomial, space.nominal) for f in space.ring.factored(polynomial).powers]


def nonnegative_factors(space: Space, ratio: Ratio) -> list[Polynomial]:
    """Polynomials that are all ≥ 0 on a box around the nominal point only if the ratio is.

    They are its factors of odd power, oriented at `space.inside`. If the ratio is negative there,
    the one polynomial −∏ factors is returned, which has its sign.
    """
    sign, factors = ratio.constant, []
    for factor in (factor.polynomial for factor, power in ratio.powers.items() if power % 2):
        factors.append(oriented(factor, space.inside))
        sign = sign if factors[-1] is factor else -sign
    if sign >= 0:
        return factors
    return [math.prod(factors, start=space.ring.context.constant(-1))]


def _all_positive(factors: Sequence[Polynomial], *, strict: bool = True) -> list[Inequality] | None:
    """p > 0, or p ≥ 0, for each factor, the smallest first; None if one is too large."""
    inequalities = [Inequality(Tensor([p]), Positive(is_strict=strict)) for p in factors]
    is_small = all(tensor.size <= MOST_COEFFICIENTS for tensor, _ in inequalities)
    return sorted(inequalities, key=lambda x: x.tensor.size) if is_small else None


def real_and_imaginary(p: Polynomial, wedge: Wedge | None = None) -> tuple[Polynomial, Polynomial]:
    """Re and Im of p(jω), or of p(w · jω) on the edge of the wedge w, as polynomials in ω."""
    # s = (a + jb) ω, and x + jy runs through the powers of a + jb.
    a, b = (-wedge.imag, wedge.real) if wedge else (fmpq(0), fmpq(1))
    x, y, reals, imags = fmpq(1), fmpq(0), [], []
    for coefficient in coefficients(p):
        reals.append(coefficient * x)
        imags.append(coefficient * y)
        x, y = x * a - y * b, x * b + y * a
    return from_coefficients(reals, p * 0), from_coefficients(imags, p * 0)


def in_square(p: Polynomial, start: int = 0) -> Polynomial:
    """u, or v if `start` is 1, of p(jω) = u(ω²) + jω v(ω²), as a polynomial in x = ω²."""
    parts = coefficients(p)[start::2]
    return from_coefficients([-c if k % 2 else c for k, c in enumerate(parts)], p * 0)


@dataclass(frozen=True, eq=False)
class Condition:
    """A requirement on a polynomial in s, or in the frequency, and the parameters.

    `failure` is the code in `properties` of what happens where it is violated, and `part` is the
    boundary on which that happens. If it `is_strict`, the model's property fails somewhere between
    the nominal member and any member that violates the condition. With a `band`, it is about those
    frequencies only.
    """

    space: Space
    polynomial: Polynomial
    is_strict: bool
    failure: str
    part: Part
    band: Band | None = field(default=None, kw_only=True)

    @property
    def polynomials(self) -> Sequence[Polynomial]:
        """All that the condition involves."""
        return [self.polynomial]

    @cached_property
    def parameters(self) -> list[int]:
        """The indices of the parameters on which it depends."""
        return [k for k, degree in enumerate(common_degrees(self.polynomials)[1:]) if degree]

    @cached_property
    def order(self) -> int:
        """The degree in the first variable."""
        return common_degrees(self.polynomials)[0]

    def holds_at(self, point: Point) -> bool:
        """The exact test of the member at these parameters, over all frequencies."""
        raise NotImplementedError

    @cached_property
    def proofs(self) -> list[ProofMethod]:
        """The methods that are small enough to try. Any one of them suffices."""
        raise NotImplementedError


def _is_positive(p: fmpq_poly, degree: int) -> bool:
    """Whether p(x) > 0 for 0 ≤ x ≤ ∞, where the coefficient of x^degree stands for p(∞)."""
    return bool(p[0] > 0 and p[degree] > 0) and not has_positive_root(p.numer())


def _without_double_root(space: Space, p: Polynomial) -> list[ProofMethod]:
    """The method that proves p(x) > 0 for all x ≥ 0 by its discriminant.

    If the nominal p is positive, a root can enter [0, ∞] only at 0, at ∞, or as a double root. So
    it suffices that the first and last coefficients and the discriminant never vanish. For the
    degree n, the last is the resultant of p′ and n·p − x·p′, of degree 2n − 2 in p's coefficients.
    """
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

    # Above n = 4 the estimate grows with n², as the entries of Bézout's matrix do in number.
    size = math.prod(degree * (2 * order - 2) + 1 for degree in degrees)
    return _eliminating(space.ring, size * max(order / 4, 1) ** 2, state) if order > 1 else []


@dataclass(frozen=True, eq=False)
class Sign(Condition):
    """The polynomial in x = ω² and the parameters is > 0 for all x ≥ 0; or ≥ 0 if not strict.

    With a `band`, its variable is already the t of `Band.mobius(2)`. One that is free of x does not
    show at which frequency it fails. That is then `frequency`, or else the frequency at which the
    roots of `modes` cross the boundary.
    """

    frequency: float = math.nan
    modes: Roots | None = None

    def holds_at(self, point: Point) -> bool:
        p = member(self.polynomial, point)
        return _is_positive(p, self.order) if self.is_strict else is_nonnegative(p.numer())

    @cached_property
    def proofs(self) -> list[ProofMethod]:
        """The signs of the Bernstein coefficients, and elimination by the discriminant."""
        direct = _direct([self.polynomial], Positive(self.is_strict))
        return direct + _without_double_root(self.space, self.polynomial)


@dataclass(frozen=True, eq=False)
class Roots(Condition):
    """The roots in s lie in the open left half-plane, or in the wedge that is `part`.

    If it is not strict, they may lie on the imaginary axis too. A strict one assumes that the first
    and last coefficients do not vanish, which separate `Sign` conditions must ensure.
    """

    @property
    def wedge(self) -> Wedge | None:
        """The wedge that must hold the roots; None for the left half-plane."""
        return self.part if isinstance(self.part, Wedge) else None

    def holds_at(self, point: Point) -> bool:
        p = member(self.polynomial, point).numer()
        if not self.is_strict:
            return p.is_zero() or has_no_unstable_root(p)
        is_inside = self.wedge.encloses if self.wedge else is_hurwitz
        return p.degree() == self.order and is_inside(p)

    @cached_property
    def parts(self) -> tuple[Polynomial, Polynomial]:
        """Re p and Im p / ω on the boundary. Both vanish at a root on it other than 0.

        They are polynomials in ω for a wedge, and in x = ω² for the axis.
        """
        if self.wedge:
            u, v = real_and_imaginary(self.polynomial, self.wedge)
            return u, v / self.space.ring.s
        return in_square(self.polynomial), in_square(self.polynomial, 1)

    def resultant_factors(self) -> list[Polynomial]:
        """The factors of the resultant of `parts`.

        It vanishes if a root is on the boundary, or two are mirror images in it (Orlando's
        formula). The second cannot come first, as all roots start on one side.
        """
        return nonzero_factors(self.space, self.space.ring.resultant(*self.parts))

    def as_signs(self) -> list[Condition]:
        """`Sign` conditions on the parameters alone that replace this one; [self] if too large."""
        job = self.resultant_factors if self.is_strict else self.minor_factors
        is_small = resultant_size(*self.parts) <= _SMALL_RESULTANT
        factors = _within_work(self.space.ring, _LEAST_ELIMINATION_WORK, job) if is_small else None
        if factors is None:
            return [self]
        common = self.is_strict, self.failure, self.part
        return [Sign(self.space, p, *common, modes=self) for p in factors]

    @cached_property
    def proofs(self) -> list[ProofMethod]:
        """Zero exclusion on the boundary, and elimination by the resultant or Hurwitz's minors."""
        ring, size = self.space.ring, resultant_size(*self.parts)
        direct = _direct(self.parts, Nonzero())
        if self.is_strict:
            factors = self.resultant_factors
            return direct + _eliminating(ring, size, lambda: _all_positive(factors()))
        by_minors = _eliminating(ring, size, self._hurwitz_minors)
        nominal = member(self.polynomial, self.space.nominal).numer()
        if not direct or nominal.degree() < self.order or not is_hurwitz(nominal):
            return by_minors

        def strictly_stable() -> list[Inequality] | None:
            """Zero exclusion, with the conditions on the end coefficients that it assumes."""
            first, *_, last = coefficients(self.polynomial)
            ends = _all_positive([oriented(c, self.space.nominal) for c in (first, last)])
            inside = direct[0].inequalities()
            return ends + inside if ends and inside else None

        return [*by_minors, ProofMethod(direct[0].work, strictly_stable)]

    def _hurwitz_minors(self) -> list[Inequality] | None:
        """That all `minor_factors` are ≥ 0."""
        factors = self.minor_factors()
        return None if factors is None else _all_positive(factors, strict=False)

    def minor_factors(self) -> list[Polynomial] | None:
        """The `nonnegative_factors` of the end coefficients and of Hurwitz's leading minors.

        If they are ≥ 0 on a box, almost every member is strictly stable, so by continuity no member
        has a root in the open right half-plane. None if a minor is identically 0.
        """
        ring, n = self.space.ring, self.order
        a = coefficients(oriented(self.polynomial, self.space.inside))[::-1]
        rows = [
            [a[k] if 0 <= (k := 2 * j - i + 1) <= n else ring.zero for j in range(n - 1)]
            for i in range(n - 1)
        ]
        # Without row exchanges, the pivots of Bareiss's elimination are the leading minors.
        minors, previous = [a[0], a[-1]], ring.zero + 1
        while rows and all(minors):
            minors.append(rows[0][0])
            rows, previous = ring.bareiss_step(rows[0], rows[1:], previous), rows[0][0]
        if not all(minors):
            return None
        return [f for p in minors for f in nonnegative_factors(self.space, ring.factored(p))]


@dataclass(frozen=True, eq=False)
class Bounded(Condition):
    """|polynomial(jω)|² > Σ |numerator(jω)|² for 0 ≤ ω ≤ ∞: a gain bound on a row or column."""

    numerators: Sequence[Polynomial] = ()

    @property
    def polynomials(self) -> Sequence[Polynomial]:
        return [self.polynomial, *self.numerators]

    def holds_at(self, point: Point) -> bool:
        """Whether `_difference` is positive for this member, without forming it for all."""
        x, squares = fmpq_poly([0, 1]), []
        for p in self.polynomials:
            values = member(p, point).coeffs()
            u, v = (fmpq_poly(values[start::2])(-x) for start in (0, 1))
            squares.append(u * u + x * v * v)
        difference = squares[0] - sum(squares[1:], fmpq_poly())
        if self.band:
            a, b, c, d = self.band.mobius(2)
            parts = [difference[k] for k in range(self.order + 1)]
            difference = composed(parts, a * x + b, c * x + d)
        return _is_positive(difference, self.order)

    def _in_band(self, p: Polynomial, power: int) -> Polynomial:
        """A polynomial in ω^power, as one in the band's t. All get one positive factor."""
        return pulled_back(p, self.band.mobius(power), self.order) if self.band else p

    @cached_property
    def _difference(self) -> Polynomial:
        """|polynomial(jω)|² − Σ |numerator(jω)|² in x = ω², by |p(jω)|² = u(x)² + x v(x)²."""
        ring, squares = self.space.ring, []
        for p in self.polynomials:
            u, v = in_square(p), in_square(p, 1)
            squares.append(ring.times(u, u) + ring.s * ring.times(v, v))
        return self._in_band(squares[0] - sum(squares[1:], ring.zero), 2)

    @cached_property
    def proofs(self) -> list[ProofMethod]:
        """The comparison of the moduli; and the sign of `_difference`, of twice the degrees."""
        parts = [self._in_band(x, 1) for p in self.polynomials for x in real_and_imaginary(p)]
        proofs = _direct(parts[:2] + [p for p in parts[2:] if p], Dominant())
        order, *degrees = common_degrees(self.polynomials)
        if (order + 1) * math.prod(2 * degree + 1 for degree in degrees) > MOST_COEFFICIENTS:
            return proofs
        proofs += _direct([self._difference], Positive())
        return proofs + _without_double_root(self.space, self._difference)
