"""How far one member is beyond a condition, in floats: the functions that the descents climb.

A member's coefficients are formed exactly, so these are smooth in the parameters, whatever their
units. No bound rests on them: they only say where to look.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from flint import ctx, fmpq, fmpq_poly

from ..exact.matrices import exponent, nearest_float, rational
from ..exact.parametric.conditions import Condition, Point, Roots, Sign
from ..exact.parametric.evaluation import Family
from ..exact.parametric.ratios import member
from ..linalg.arrays import Array, largest_singular_values

# For a member: how far it is beyond a condition, and the position on the boundary at which it is.
Excess = Callable[[Point], tuple[float, float]]

# The gain is sampled at these multiples of each pole's distance from the axis, beside the pole; at
# this many frequencies a decade; and this factor beyond the slowest and the fastest root.
_OFFSETS, _PER_DECADE, _BEYOND = np.array([-3, -1.5, -0.6, 0, 0.6, 1.5, 3]), 5, 30.0
# Its peak is then zoomed in on this often, by a factor of 16 each time: its height is right to
# 16^(−2 · _ZOOMS) of the last samples' spread.
_ZOOMS, _ZOOM = 5, np.linspace(0, 1, 33)
# Bits with which flint finds the roots of a polynomial that may be ill conditioned.
_PRECISE_BITS = 100


def roots_of(p: fmpq_poly, *, is_precise: bool = False) -> Array:
    """In the unit of their geometric mean, no coefficient overflows."""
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
    """Re λ/|λ| of the least damped root, seen from the boundary, and its position."""
    roots = roots_of(member(condition.polynomial, point))
    if wedge := condition.wedge:
        roots = (roots.real + 1j * np.abs(roots.imag)) / complex(
            float(wedge.real), float(wedge.imag)
        )
    if not roots.size:
        return -1.0, math.nan
    sines = roots.real / (np.abs(roots) + 1e-300)
    return float(sines.max()), float(abs(roots[sines.argmax()].imag))


class _Dip:
    """The least value of p(x)/w(x) at the ends and the critical points of p, and where it is.

    w has the moduli of the coefficients of a member that is next to the nominal one.
    """

    def __init__(self, condition: Sign) -> None:
        self.condition, inside = condition, member(condition.polynomial, condition.space.inside)
        self.weight = fmpq_poly([abs(c) for c in inside.coeffs()])

    def __call__(self, point: Point) -> tuple[float, float]:
        p, w, order = member(self.condition.polynomial, point), self.weight, self.condition.order
        dips = [(p[0] / (w[0] or 1), 0.0), (p[order] / (w[order] or 1), math.inf)]
        if order > 1:
            critical = roots_of(p.derivative()).real
            dips += [(p(rational(x)) / w(rational(x)), x) for x in critical[critical > 0].tolist()]
        value, x = min(dips)
        return -float(np.clip(nearest_float(value), -1e150, 1e150)), math.sqrt(x)


class FamilyGain:
    """The largest singular value of a family on the axis, from the roots of its factors."""

    def __init__(self, system: Family) -> None:
        self.shape, self.entries = system.shape, [entry for row in system.G for entry in row]
        self.factors = list(dict.fromkeys(f for entry in self.entries for f in entry.powers))
        self.powers = np.array([[x.powers.get(f, 0) for x in self.entries] for f in self.factors])
        self.powers = self.powers.reshape(len(self.factors), len(self.entries))
        self._fixed: dict[int, Array] = {}

    def _roots(self, k: int, p: fmpq_poly, is_precise: bool) -> Array:
        if any(self.factors[k].polynomial.degrees()[1:]):
            return roots_of(p, is_precise=is_precise)
        if k not in self._fixed:
            self._fixed[k] = roots_of(p, is_precise=p.degree() > 2)
        return self._fixed[k]

    def peak(self, point: Point, *, is_precise: bool = False) -> tuple[float, float]:
        """The logarithm of the greatest gain that is found, and its position."""
        members = [member(factor.polynomial, point) for factor in self.factors]
        each = [self._roots(k, p, is_precise) for k, p in enumerate(members)]
        roots = np.concatenate([np.zeros(0), *each])
        powers = np.repeat(self.powers, list(map(len, each)), axis=0)
        leads = np.array([_logarithm(p.leading_coefficient()) for p in members])
        constants = np.array([_logarithm(x.constant) for x in self.entries]) + leads @ self.powers

        def heights(omega: Array) -> Array:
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
        omega = np.unique(np.r_[0.0, near, wide, 1e7 * wide[-1]])
        for zoom in range(_ZOOMS + 1):
            values = heights(omega)
            k = int(values.argmax())
            if zoom == _ZOOMS or (not zoom and k in (0, len(omega) - 1)):
                break
            left, right = omega[max(k - 1, 0)], omega[min(k + 1, len(omega) - 1)]
            omega = left + (right - left) * _ZOOM
        return float(values[k]), math.inf if not zoom and k else float(omega[k])

    def attained(self, point: Point, omega: float) -> float:
        """The gain at one position, from entries that are exact until they are rounded."""
        members = [member(factor.polynomial, point) for factor in self.factors]
        values = []
        for entry, powers in zip(self.entries, self.powers.T.tolist(), strict=True):
            top, bottom = fmpq_poly([entry.constant]), fmpq_poly([1])
            for p, power in zip(members, powers, strict=True):
                top, bottom = (top * p**power, bottom) if power > 0 else (top, bottom * p**-power)
            if math.isinf(omega):
                values.append(
                    nearest_float(top[bottom.degree()] / bottom.leading_coefficient()) + 0j
                )
                continue
            (a, b), (c, d) = (_at(p, rational(omega)) for p in (top, bottom))
            parts = (a * c + b * d) / (c * c + d * d), (b * c - a * d) / (c * c + d * d)
            values.append(complex(*map(nearest_float, parts)))
        return float(np.linalg.norm(np.reshape(values, self.shape), 2))


def _at(p: fmpq_poly, omega: fmpq) -> tuple[fmpq, fmpq]:
    """The real and the imaginary part of p(jω)."""
    u, v = (fmpq_poly(p.coeffs()[start::2])(-(omega**2)) for start in (0, 1))
    return u, omega * v


def _logarithm(value: fmpq) -> complex:
    """At any size; that of 0 is below that of every float."""
    if not value:
        return -2000.0 + 0j
    bits = exponent(value)
    mantissa = nearest_float(value / fmpq(2) ** bits)
    return complex(math.log(abs(mantissa)) + bits * math.log(2), math.pi * (mantissa < 0))


def excess_of(condition: Condition) -> Excess:
    """A function that is positive where a `Roots` or `Sign` fails, and the position of that."""
    if isinstance(condition, Roots):
        return lambda point: _worst_root(condition, point)
    assert isinstance(condition, Sign)
    return _Dip(condition)


def position_of(condition: Condition, point: Point, found: float) -> float:
    """Where a condition fails, given the position that its excess `found`."""
    if not isinstance(condition, Sign) or condition.order:
        return found
    return _worst_root(condition.modes, point)[1] if condition.modes else condition.frequency
