"""By how much one member violates a condition, in floats: what the local searches maximize.

This *excess* is positive where the condition fails. A member's coefficients are formed exactly, so
it is free of cancellation noise, whatever the units of the parameters. No proven bound rests on it:
it only says where to look.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from flint import ctx, fmpq, fmpq_poly

from ..exact.matrices import exponent, nearest_float, rational
from ..exact.parametric.band import Band
from ..exact.parametric.conditions import Condition, Point, Roots, Sign
from ..exact.parametric.evaluation import Family
from ..exact.parametric.ratios import member
from ..linalg.arrays import Array, largest_singular_values

# From the parameters of a member to its excess, and the frequency at which that is attained.
Excess = Callable[[Point], tuple[float, float]]

# The grid for a peak gain has the frequencies |Im p + k · Re p| of each pole p, for these k. A
# resonance has its half-power points at k = ±1, so they cover its top and both sides.
_OFFSETS = np.array([-3, -1.5, -0.6, 0, 0.6, 1.5, 3])
# Between resonances the gain is smooth, and gets _PER_DECADE points a decade. They reach a factor
# of _BEYOND past the slowest and the fastest root, where each is within 0.1% of its asymptote.
_PER_DECADE, _BEYOND = 5, 30.0
# The two steps around the best point are then resampled at 33 points, _ZOOMS times. Each time the
# step shrinks by 16, and the error of a smooth peak by 16², so by 1e-12 in all.
_ZOOMS, _ZOOM = 5, np.linspace(0, 1, 33)
# One log gain counts as higher than another if it is so by _HIGHER. That is well above the rounding
# of a sum of logarithms, which makes ripples on a flat asymptote.
_HIGHER = 1e-10
# The bits to which flint finds the roots of a polynomial that may be ill conditioned: about twice
# those of a float, so that the small real part of a lightly damped root is accurate too.
_PRECISE_BITS = 100


def roots_of(p: fmpq_poly, *, is_precise: bool = False) -> Array:
    """All roots of p, with their multiplicities: by flint if `is_precise`, or else in floats.

    The companion matrix is formed with the geometric mean of the nonzero roots as the unit of s, so
    that its entries rarely overflow. The clips keep extreme cases finite.
    """
    if is_precise:
        with ctx.workprec(_PRECISE_BITS):
            found: Any = p.complex_roots()
            return np.array([complex(x) for x, times in found for _ in range(times)])
    parts = p.coeffs()
    at_zero = next((k for k, c in enumerate(parts) if c), 0)
    parts, degree = parts[at_zero:], len(parts) - at_zero - 1
    if degree < 1:
        return np.zeros(at_zero, dtype=complex)
    bits = round(exponent(parts[0] / parts[-1]) / degree)
    unit, companion = fmpq(2) ** bits, np.eye(degree, k=-1)
    companion[0] = [-nearest_float(c / parts[-1] / unit**k) for k, c in enumerate(parts[-2::-1], 1)]
    roots = np.linalg.eigvals(np.clip(companion, -1e150, 1e150)) * 2.0 ** np.clip(bits, -400, 400)
    return np.concatenate([np.zeros(at_zero, dtype=complex), roots])


def _worst_root(condition: Roots, point: Point) -> tuple[float, float]:
    """max Re λ/|λ| over the roots, which is minus the least damping ratio, and that root's |Im λ|.

    For a sector, the roots are first rotated so that its edge is the imaginary axis.
    """
    roots = roots_of(member(condition.polynomial, point))
    if wedge := condition.wedge:
        rotation = complex(float(wedge.real), float(wedge.imag))
        roots = (roots.real + 1j * np.abs(roots.imag)) / rotation
    if not roots.size:
        return -1.0, math.nan
    cosines = roots.real / (np.abs(roots) + 1e-300)
    return float(cosines.max()), float(abs(roots[cosines.argmax()].imag))


class _SignExcess:
    """The excess of a `Sign` condition p(x) > 0, in x = ω²: −min p(x)/w(x), and the ω of that.

    The minimum is taken over 0, ∞ and the positive real parts of the roots of p′. The weight w
    makes it dimensionless: its coefficients are the moduli of those of a member next to the nominal
    one, since those of the nominal member itself may vanish.
    """

    def __init__(self, condition: Sign) -> None:
        self.condition, inside = condition, member(condition.polynomial, condition.space.inside)
        self.weight = fmpq_poly([abs(c) for c in inside.coeffs()])

    def __call__(self, point: Point) -> tuple[float, float]:
        p, w, order = member(self.condition.polynomial, point), self.weight, self.condition.order
        candidates = [(p[0] / (w[0] or 1), 0.0), (p[order] / (w[order] or 1), math.inf)]
        if order > 1:
            critical = roots_of(p.derivative()).real
            candidates += [
                (p(rational(x)) / w(rational(x)), x) for x in critical[critical > 0].tolist()
            ]
        value, x = min(candidates)
        omega = self.condition.band.omega(x) if self.condition.band else math.sqrt(x)
        return -float(np.clip(nearest_float(value), -1e150, 1e150)), omega


class FamilyGain:
    """σ₁(G(jω)) for the members of a family, from the roots of its factors.

    Each entry of G is a constant times a product of powers of polynomials. `powers[k, e]` is the
    exponent of `factors[k]` in entry e. Products are formed as sums of logarithms, against
    overflow. The peak is that within the `band`, if there is one.
    """

    def __init__(self, system: Family, band: Band | None = None) -> None:
        self.ends = band.ends if band else (0.0, math.inf)
        self.shape, self.entries = system.shape, [entry for row in system.G for entry in row]
        self.factors = list(dict.fromkeys(f for entry in self.entries for f in entry.powers))
        self.powers = np.array([[x.powers.get(f, 0) for x in self.entries] for f in self.factors])
        self.powers = self.powers.reshape(len(self.factors), len(self.entries))
        self._fixed: dict[int, Array] = {}

    def _roots(self, k: int, p: fmpq_poly, *, is_precise: bool) -> Array:
        """The roots of the member p of factor k; found only once if that has no parameters."""
        if any(self.factors[k].polynomial.degrees()[1:]):
            return roots_of(p, is_precise=is_precise)
        if k not in self._fixed:
            self._fixed[k] = roots_of(p, is_precise=p.degree() > 2)
        return self._fixed[k]

    def peak(self, point: Point, *, is_precise: bool = False) -> tuple[float, float]:
        """log max σ₁(G(jω)) of a member, as far as a grid finds it, and the ω of that peak."""
        members = [member(factor.polynomial, point) for factor in self.factors]
        each = [self._roots(k, p, is_precise=is_precise) for k, p in enumerate(members)]
        roots = np.concatenate([np.zeros(0), *each])
        powers = np.repeat(self.powers, list(map(len, each)), axis=0)
        leads = np.array([_logarithm(p.leading_coefficient()) for p in members])
        constants = np.array([_logarithm(x.constant) for x in self.entries]) + leads @ self.powers

        def log_gains(omega: Array) -> Array:
            """log σ₁(G(jω)); the tiny term keeps it finite at a root."""
            gaps = 1j * omega[:, None] - roots
            if len(self.entries) == 1:
                return np.asarray(constants.real + np.log(np.abs(gaps) + 1e-300) @ powers[:, 0])
            logs = constants + np.log(gaps + 1e-300) @ powers
            unit = logs.real.max(axis=1, keepdims=True)
            G = np.exp(logs - unit).reshape(-1, *self.shape)
            return np.asarray(unit[:, 0] + np.log(largest_singular_values(G)))

        sizes = np.abs(roots[roots != 0]) if roots.any() else np.ones(1)
        low, high = math.log10(sizes.min() / _BEYOND), math.log10(sizes.max() * _BEYOND)
        poles = roots[(powers < 0).any(axis=1)]
        near = np.abs(poles.imag[:, None] + poles.real[:, None] * _OFFSETS).ravel()
        wide = np.logspace(low, high, int(_PER_DECADE * (high - low)))
        # The last point stands for ω = ∞.
        first, last = self.ends
        far = last if last < math.inf else 1e7 * max(wide[-1], first)
        omega = np.unique(np.clip(np.r_[0.0, near, wide, far], first, far))
        values = log_gains(omega)
        k = int(values.argmax())
        if not (omega[k] == 0 or omega[k] == far < last):
            height, where = _zoomed(log_gains, omega, k)
            return height, min(where, last)
        # A peak between two points of the grid may still be higher than that end.
        before, here, after = values[:-2], values[1:-1], values[2:]
        is_top = (here >= np.maximum(before, after)) & (here > np.minimum(before, after) + _HIGHER)
        if is_top.any():
            top = 1 + int(np.where(is_top, here, -np.inf).argmax())
            if (inner := _zoomed(log_gains, omega, top))[0] > values[k] + _HIGHER:
                return inner
        return float(values[k]), math.inf if k else 0.0

    def attained(self, point: Point, omega: float) -> float:
        """σ₁(G(jω)) of a member, from entries that are exact until they are rounded once."""
        members = [member(factor.polynomial, point) for factor in self.factors]
        values = []
        for entry, powers in zip(self.entries, self.powers.T.tolist(), strict=True):
            top, bottom = fmpq_poly([entry.constant]), fmpq_poly([1])
            for p, power in zip(members, powers, strict=True):
                top, bottom = (top * p**power, bottom) if power > 0 else (top, bottom * p**-power)
            if math.isinf(omega):
                limit = top[bottom.degree()] / bottom.leading_coefficient()
                values.append(nearest_float(limit) + 0j)
                continue
            (a, b), (c, d) = (_at(p, rational(omega)) for p in (top, bottom))
            parts = (a * c + b * d) / (c * c + d * d), (b * c - a * d) / (c * c + d * d)
            values.append(complex(*map(nearest_float, parts)))
        return float(np.linalg.norm(np.reshape(values, self.shape), 2))


def _zoomed(function: Callable[[Array], Array], omega: Array, k: int) -> tuple[float, float]:
    """The maximum of a function between the neighbours of omega[k], and its frequency."""
    for _ in range(_ZOOMS):
        left, right = omega[max(k - 1, 0)], omega[min(k + 1, len(omega) - 1)]
        omega = left + (right - left) * _ZOOM
        values = function(omega)
        k = int(values.argmax())
    return float(values[k]), float(omega[k])


def _at(p: fmpq_poly, omega: fmpq) -> tuple[fmpq, fmpq]:
    """The real and the imaginary part of p(jω)."""
    u, v = (fmpq_poly(p.coeffs()[start::2])(-(omega**2)) for start in (0, 1))
    return u, omega * v


def _logarithm(value: fmpq) -> complex:
    """The complex logarithm of a rational of any size. For 0 it is −2000, whose exp is 0."""
    if not value:
        return -2000.0 + 0j
    bits = exponent(value)
    mantissa = nearest_float(value / fmpq(2) ** bits)
    return complex(math.log(abs(mantissa)) + bits * math.log(2), math.pi * (mantissa < 0))


def excess_of(condition: Condition) -> Excess:
    """The excess of a `Roots` or a `Sign` condition."""
    if isinstance(condition, Roots):
        return lambda point: _worst_root(condition, point)
    assert isinstance(condition, Sign)
    return _SignExcess(condition)


def failure_frequency(condition: Condition, point: Point, found: float) -> float:
    """The frequency at which a member fails a condition, given the one that its excess `found`.

    A `Sign` of degree 0 in ω has none of its own. It stands for a fixed frequency, or for a pair of
    roots that crosses the boundary.
    """
    if not isinstance(condition, Sign) or condition.order:
        return found
    return _worst_root(condition.modes, point)[1] if condition.modes else condition.frequency
