"""Where the roots of an integer polynomial lie relative to the imaginary axis.

Method. Routh's table. Its exact entries grow with the square of the degree, so it is first
formed in ball arithmetic, whose signs are proven whenever it gives any.
"""

from __future__ import annotations

from typing import Any

from flint import arb_poly, ctx, fmpq_poly, fmpz_poly

from .real_roots import isolated_roots, without_repeats

# The working precisions of the balls, in bits, tried in turn before exact rationals. They affect
# only the time: a precision that is too low gives no answer, never a wrong one.
_PRECISIONS = (128, 1024, 8192)


def mirrored(p: fmpz_poly) -> fmpz_poly:
    """p(−s)."""
    return fmpz_poly([-c if k % 2 else c for k, c in enumerate(p.coeffs())])


def on_axis(p: fmpz_poly) -> tuple[fmpz_poly, fmpz_poly]:
    """(u, v) with p(jω) = u(ω²) + jω·v(ω²)."""
    coefficients = p.coeffs()
    return mirrored(fmpz_poly(coefficients[::2])), mirrored(fmpz_poly(coefficients[1::2]))


def _routh(coefficients: list[Any], row_type: Any) -> bool | None:
    """Whether the first column of Routh's table is positive; None if a ball contains zero.

    `coefficients` start at the leading one, which is positive. `row_type` is `arb_poly` for balls
    or `fmpq_poly` for rationals: a row is held as a polynomial, so that one operation updates it.
    """
    upper, lower = row_type(coefficients[::2]), row_type(coefficients[1::2])
    for _ in range(len(coefficients) - 1):
        if not lower[0] > 0:
            return False if lower[0] <= 0 else None
        upper, lower = lower, (upper - lower * (upper[0] / lower[0])).right_shift(1)
    return True


def is_hurwitz(p: fmpz_poly) -> bool:
    """Whether all roots have a negative real part."""
    if p.is_zero():
        return False
    coefficients = (p if p.leading_coefficient() > 0 else -p).coeffs()[::-1]
    if not all(c > 0 for c in coefficients):
        return False
    for bits in _PRECISIONS:
        with ctx.workprec(bits):
            if (answer := _routh(coefficients, arb_poly)) is not None:
                return answer
        if bits == _PRECISIONS[0] and p.gcd(mirrored(p)).degree() > 0:
            return False  # roots at s and −s put an exact zero into the table
    return bool(_routh(coefficients, fmpq_poly))


def has_no_unstable_root(p: fmpz_poly) -> bool:
    """Whether no root has a positive real part; roots on the axis may be multiple."""
    paired = p.gcd(mirrored(p))
    if not is_hurwitz(p // paired):
        return False
    # The roots of `paired` come as s and −s, so each must be on the axis: ω² is real and not
    # negative. It is an even or an odd polynomial, so one of its two parts is zero.
    even, odd = on_axis(paired)
    squares = without_repeats(even + odd)
    return sum(1 for _ in isolated_roots(squares)) + (squares[0] == 0) == squares.degree()
