"""Brute force on a formula itself: one member at a time, with no code of the package.

A member is a quotient of polynomials in rationals. Its poles and zeros come from flint's certified
root finder, so light damping and units cannot mislead it.
"""

import math

import numpy as np
from flint import ctx, fmpq, fmpq_mat, fmpq_poly

X = fmpq_poly([0, 1])


def exact(x):
    return x if isinstance(x, fmpq) else fmpq(*float(x).as_integer_ratio())


class Fraction:
    """num/den in lowest terms."""

    __array_ufunc__ = None

    def __init__(self, num, den=1):
        num, den = (p if isinstance(p, fmpq_poly) else fmpq_poly([exact(p)]) for p in (num, den))
        if den.is_zero():
            raise ZeroDivisionError
        common = num.gcd(den)
        self.num, self.den = num // common, den // common

    def __add__(self, other):
        other = lifted(other)
        return Fraction(self.num * other.den + other.num * self.den, self.den * other.den)

    def __mul__(self, other):
        other = lifted(other)
        return Fraction(self.num * other.num, self.den * other.den)

    def __pow__(self, n):
        return Fraction(self.num**n, self.den**n) if n >= 0 else Fraction(self.den, self.num) ** -n

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self):
        return self * -1

    def __sub__(self, other):
        return self + -other

    def __rsub__(self, other):
        return -self + other

    def __truediv__(self, other):
        return self * lifted(other) ** -1

    def __rtruediv__(self, other):
        return self**-1 * other

    def of(self, inner):
        """With another variable."""
        top, bottom = (
            sum((inner**k * c for k, c in enumerate(p.coeffs())), Fraction(0))
            for p in (self.num, self.den)
        )
        return top / bottom

    @property
    def constant(self):
        return self.num[0] / self.den[0]


def lifted(x):
    return x if isinstance(x, Fraction) else Fraction(x)


S = Fraction(X)


def feedback(forward, back=1):
    return forward / (1 + forward * back)


def state_space(A, B, C):
    """One input and output, by det(s − A + BC) = det(s − A) (1 + G)."""
    A, B, C = (fmpq_mat([[lifted(x).constant for x in row] for row in M]) for M in (A, B, C))
    return Fraction((A - B * C).charpoly(), A.charpoly()) - 1


def continuous(G, dt):
    """The model in s, where z = (1 + s)/(1 − s)."""
    return G.of((1 + S) / (1 - S)) if dt else G


def roots(p):
    with ctx.workprec(200):
        return [root for root, times in p.complex_roots() for _ in range(times)]


def is_stable(G, decay=0.0, damping=0.0):
    """Whether G is proper, with −Re λ > decay and −Re λ > damping · |λ| at every pole."""
    with ctx.workprec(200):
        return G.num.degree() <= G.den.degree() and all(
            -x.real > decay and -x.real > damping * abs(x) for x in roots(G.den)
        )


def peak(G):
    """A sweep of |G| in its factors, zoomed in around every pole."""
    if not is_stable(G):
        return math.inf
    if G.num.is_zero():
        return 0.0
    zeros, poles = (np.array([complex(x) for x in roots(p)]) for p in (G.num, G.den))
    gain = abs(float(G.num.leading_coefficient() / G.den.leading_coefficient()))
    if not poles.size:
        return gain

    def size(omega):
        top, bottom = (np.log(abs(1j * omega[:, None] - r) + 1e-300) for r in (zeros, poles))
        return gain * np.exp(top.sum(axis=1) - bottom.sum(axis=1))

    near = abs(poles.imag[:, None] + poles.real[:, None] * np.linspace(-4, 4, 33))
    wide = np.geomspace(abs(poles).min() / 1e5, abs(poles).max() * 1e5, 500)
    omega = np.unique(np.r_[0, near.ravel(), wide])
    values = size(omega)
    best = values.max()
    # Any peak may be the highest, whichever the first samples favour.
    is_peak = (values >= np.r_[0, values[:-1]]) & (values > np.r_[values[1:], 0])
    for k in sorted(np.flatnonzero(is_peak), key=lambda k: -values[k])[: len(poles) + 2]:
        best = max(best, zoomed_peak(size, omega, k))
    return best


def zoomed_peak(function, omega, k):
    """The greatest value on four ever finer grids around omega[k], each a tenth as wide."""
    best = -math.inf
    for _ in range(4):
        omega = np.linspace(omega[max(k - 2, 0)], omega[min(k + 2, len(omega) - 1)], 41)
        heights = function(omega)
        k, best = heights.argmax(), max(best, heights.max())
    return best


def is_positive_real(G):
    """Re G(jω) ≥ 0 between all the frequencies at which it vanishes, and 1/(1 + G) is stable."""
    even = (G.num * G.den(-X)).coeffs()[::2]
    real = fmpq_poly([c * (-1) ** k for k, c in enumerate(even)])  # in ω²
    if not real.is_zero():
        with ctx.workprec(200):
            edges = sorted(x.real.mid() for x in roots(real) if x.imag == 0 and x.real > 0)
        edges = [fmpq(0), *(fmpq(m) * fmpq(2) ** int(e) for m, e in (x.man_exp() for x in edges))]
        points = [(a + b) / 2 for a, b in zip(edges, [*edges[1:], 2 * edges[-1] + 1], strict=True)]
        if any(real(x) < 0 for x in points):
            return False
    return not (1 + G).num.is_zero() and is_stable(1 / (1 + G))
