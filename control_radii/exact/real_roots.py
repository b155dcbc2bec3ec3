"""Positive real roots of integer polynomials, and the signs that they decide.

Method. Descartes' rule of signs with bisection (Collins and Akritas). Wide intervals are split
at their geometric middle, so that roots many decades apart cost little.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import pairwise
from math import prod

from flint import fmpq, fmpq_poly, fmpz_poly

from .matrices import exponent

# A bounded open interval (low, high).
Interval = tuple[fmpq, fmpq]
# An open interval of the positive axis; None stands for infinity.
Span = tuple[fmpq, fmpq | None]
# The whole positive axis; as values of ω², all frequencies.
EVERYWHERE: tuple[Span, ...] = ((fmpq(0), None),)


def sign_at(p: fmpz_poly, x: fmpq) -> int:
    """The sign of p(x)."""
    value = p(x)
    return int(value > 0) - int(value < 0)


def _sign_changes(p: fmpz_poly) -> int:
    """The number of sign changes in the coefficients, which bounds that of the positive roots."""
    signs = [c > 0 for c in p.coeffs() if c]
    return sum(a != b for a, b in pairwise(signs))


def _most_roots(p: fmpz_poly, low: fmpq, high: fmpq) -> int:
    """Descartes' bound on the number of roots in (low, high); it is exact if it is 0 or 1.

    With q(t) = p(low + (high − low)t) of degree n, these roots correspond to the positive roots
    of (1 + x)ⁿ q(1/(1 + x)).
    """
    on_unit_interval = fmpq_poly(p)(fmpq_poly([low, high - low])).numer()
    return _sign_changes(fmpz_poly(on_unit_interval.coeffs()[::-1])(fmpz_poly([1, 1])))


def _root_exponent(bits: list[int]) -> int:
    """An e with |x| < 2^e for all roots, from Fujiwara's bound |x| ≤ 2 maxₖ |aₙ₋ₖ/aₙ|^(1/k).

    `bits` are the bit lengths of the coefficients aₙ, aₙ₋₁, ..., a₀.
    """
    return 2 + max(-((bits[0] - 1 - size) // k) for k, size in enumerate(bits) if k and size)


def _root_range(p: fmpz_poly) -> Interval:
    """An open interval that holds all positive roots; p has at least two terms."""
    bits = [int(c.bit_length()) for c in p.coeffs()]
    # Drop the roots at 0. The lower bound is then that of the reversed polynomial, inverted.
    bits = bits[next(k for k, size in enumerate(bits) if size) :]
    return fmpq(2) ** -_root_exponent(bits), fmpq(2) ** _root_exponent(bits[::-1])


def _split_point(p: fmpz_poly, low: fmpq, high: fmpq) -> fmpq:
    """A point inside (low, high) that is no root: near the middle, or the geometric middle."""
    first, last = exponent(low), exponent(high)
    # Each exponent is right to within one, so beyond a gap of 3 this power of two is inside.
    middle = fmpq(2) ** ((first + last) // 2) if last - first > 3 else (low + high) / 2
    while not sign_at(p, middle):
        middle = (low + middle) / 2
    return middle


def isolated_roots(p: fmpz_poly, span: Span = EVERYWHERE[0]) -> Iterator[Interval]:
    """An open interval around each root in `span` of a polynomial without repeated roots."""
    if not _sign_changes(p):
        return
    low, high = _root_range(p)
    low, high = max(low, span[0]), high if span[1] is None else min(high, span[1])
    pending = [(low, high)] if low < high else []
    while pending:
        low, high = pending.pop()
        count = _most_roots(p, low, high)
        if count == 1:
            yield low, high
        elif count:
            middle = _split_point(p, low, high)
            pending += [(middle, high), (low, middle)]


def _product_of_factors(p: fmpz_poly, *, odd_only: bool) -> fmpz_poly:
    """The polynomial with each root of p once; with `odd_only`, each root of odd multiplicity.

    Its leading coefficient has the sign of p's, so with `odd_only` it has p's sign wherever p ≠ 0.
    """
    factors = (factor for factor, power in p.factor_squarefree()[1] if power % 2 or not odd_only)
    product = prod(factors, start=fmpz_poly([1]))
    return product if product.leading_coefficient() * p.leading_coefficient() > 0 else -product


def without_repeats(p: fmpz_poly) -> fmpz_poly:
    """The polynomial that has each root of p once."""
    return _product_of_factors(p, odd_only=False)


def has_positive_root(p: fmpz_poly) -> bool:
    """Whether p, which is not zero, has a root above 0."""
    return bool(_sign_changes(p)) and any(isolated_roots(without_repeats(p)))


def is_nonnegative(p: fmpz_poly, spans: Sequence[Span] = EVERYWHERE) -> bool:
    """Whether p(x) ≥ 0 throughout the spans."""
    if not _sign_changes(p):
        return not spans or bool(p.leading_coefficient() >= 0)
    crossing = _product_of_factors(p, odd_only=True)
    for low, high in spans:
        inside = low + 1 if high is None else (low + high) / 2
        if sign_at(crossing, inside) <= 0 or any(isolated_roots(crossing, (low, high))):
            return False
    return True


def is_nonnegative_at_roots(p: fmpz_poly, where: fmpz_poly) -> bool:
    """Whether p(x) ≥ 0 at every positive root x of `where`, which is not zero."""
    if p.is_zero():
        return True
    where = without_repeats(where)
    where = where // where.gcd(p)  # at a common root, p = 0 and the inequality holds
    for low, high in isolated_roots(where):
        steps, first_sign = 4, sign_at(where, low)
        # p is not zero at the root, so some interval around it is free of the roots of p. A
        # bisection costs far less than Descartes' test, so their number doubles between tests.
        while _most_roots(p, low, high):
            for _ in range(steps):
                middle = _split_point(where, low, high)
                is_beyond = sign_at(where, middle) == first_sign
                low, high = (middle, high) if is_beyond else (low, middle)
            steps *= 2
        if sign_at(p, (low + high) / 2) < 0:
            return False
    return True
