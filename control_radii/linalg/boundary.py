"""Stability boundaries, each an image of the imaginary axis."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from .arrays import EPS, Array

Timebase: TypeAlias = float | bool | None


@dataclass(frozen=True)
class Boundary:
    """The curve λ = (a·jω + b)/(c·jω + d); the left half-plane maps to its good side.

    ω is called the position on the boundary. `span` is the range of positions that counts.
    """

    a: complex
    b: complex
    c: complex
    d: complex
    span: tuple[float, float] = (-math.inf, math.inf)

    @property
    def coefficients(self) -> tuple[complex, complex, complex, complex]:
        return self.a, self.b, self.c, self.d

    @property
    def is_real(self) -> bool:
        return not any(isinstance(value, complex) for value in self.coefficients)

    def points(self, omega: Array) -> Array:
        """λ at each position; `inf` where a line runs out."""
        finite = np.isfinite(omega)
        if self.coefficients == (1, 0, 0, 1) and finite.all():
            return 1j * omega
        s = 1j * np.where(finite, omega, 0.0)
        far = self.a / self.c if self.c else np.inf
        return np.where(finite, (self.a * s + self.b) / (self.c * s + self.d), far)

    def point(self, omega: float) -> complex:
        if math.isinf(omega):
            return complex(self.a / self.c if self.c else math.inf)
        return complex((self.a * 1j * omega + self.b) / (self.c * 1j * omega + self.d))

    def to_axis(self, points: Array) -> Array:
        """The preimages s of points λ."""
        if self is IMAGINARY_AXIS:
            return np.asarray(points)
        denominator = self.a - self.c * points
        return np.asarray(
            (self.d * points - self.b) / np.where(denominator == 0, 1e-17, denominator)
        )

    def depth(self, points: Array) -> Array:
        """Distance of each point from the boundary, positive on the good side."""
        if self is IMAGINARY_AXIS:
            return np.asarray(-points.real)
        if self.c:
            centre, radius = self.circle
            return np.asarray(radius - np.abs(points - centre))
        return np.asarray(-self.to_axis(points).real * abs(self.a / self.d))

    def outward(self, points: Array) -> Array:
        """The unit direction in which each point's depth falls."""
        away = points - self.circle[0] if self.c else np.full(np.shape(points), self.a / self.d)
        return np.asarray(np.exp(1j * np.angle(away)))

    @property
    def circle(self) -> tuple[complex, float]:
        """Centre and radius, if the boundary is a circle."""
        first, last = self.b / self.d, self.a / self.c
        return (first + last) / 2, abs(first - last) / 2

    def frequency(self, omega: float, dt: Timebase) -> float:
        """In rad/s: the angle over dt on a discrete-time circle, otherwise Im λ."""
        if self.c and dt:
            return 2 * math.atan(omega) / float(dt)
        if math.isinf(omega) and not self.c:
            return omega
        return self.point(omega).imag


def side_of(depth: Array | float, error: Array | float) -> Array:
    """Where poles lie: +1 if depth > error, −1 if depth < −error, and otherwise 0.

    This is the one test of whether a pole is on a boundary: it is, if its error disc meets the
    boundary. Callers differ only in the errors that they count:

    - `Spectrum.sides`: rounding of A, and of the eigenvalue problem. This is the default, and the
      next three widen it.
    - `linalg.conditioning`: a multiple of that, so close that no change of states can help.
    - `passivity.poles`: rounding of the user's data too, which may be ill conditioned.
    - `porthamiltonian.fidelity`: the residual that a storage function may leave.
    - `engine.boundary_poles.reaches_boundary`: what is left after a correction in extended
      precision, since a radius of exactly 0 needs certainty.
    - `sparse.poles`: the residual of an inverse iteration.
    """
    return np.asarray(np.sign(depth) * (np.abs(depth) > error))


def pole_frequency(pole: complex, dt: Timebase, is_real: bool) -> float:
    """In rad/s: Im p, or arg(p)/dt in discrete time; its modulus if poles come in pairs."""
    if not np.isfinite(pole):
        return math.inf
    frequency = float(np.angle(pole)) / float(dt) if dt else pole.imag
    return abs(frequency) if is_real else frequency


IMAGINARY_AXIS = Boundary(1.0, 0.0, 0.0, 1.0)


UNIT_CIRCLE = Boundary(1.0, 1.0, -1.0, 1.0)


def boundary_of(dt: Timebase) -> Boundary:
    """The stability boundary of a time base."""
    return UNIT_CIRCLE if dt else IMAGINARY_AXIS


def band_spans(band: tuple[float, float], dt: Timebase, is_real: bool) -> list[tuple[float, float]]:
    """The positions of a band in rad/s. With complex data, negative frequencies count too."""
    low, high = band
    if dt:
        angles = (edge * float(dt) / 2 for edge in band)
        low, high = (math.tan(angle) if math.cos(angle) > 1e-15 else math.inf for angle in angles)
    if is_real:
        return [(low, high)]
    return [(-high, -low), (low, high)] if low else [(-high, high)]


def resolving_frequencies(axis_poles: Array, step: float) -> Array:
    """Frequencies between which the all-pass with these poles turns by `step` radians at most.

    A rational function with these poles changes no faster than that phase times its peak
    (Borwein and Erdélyi, "Sharp extensions of Bernstein's inequality to rational spaces"), so
    the grid resolves it however the poles cluster. No pole may lie on the axis.
    """
    distinct, counts = np.unique(axis_poles, return_counts=True)
    centre, width = distinct.imag, np.abs(distinct.real)

    def phase(omega: Array) -> Array:
        return np.asarray(2 * np.arctan((omega[:, None] - centre) / width) @ counts)

    far = 4 * (np.abs(centre).max() + counts @ width) / step
    omega = np.unique(np.r_[-far, 0.0, far, centre - width, centre, centre + width])
    turned = phase(omega)
    for _ in range(60):
        pieces = np.ceil(np.diff(turned) / step).astype(int)
        wide = np.flatnonzero((pieces > 1) & (np.diff(omega) > 1e3 * EPS * np.abs(omega[1:])))
        if not wide.size:
            break
        # The phase is steepest at the ends of a gap, where the poles are.
        low, high = omega[wide], omega[wide + 1]
        fresh = (low[:, None] + (high - low)[:, None] * [0.05, 0.5, 0.95])[pieces[wide] > 2]
        fresh = np.r_[fresh.ravel(), ((low + high) / 2)[pieces[wide] == 2]]
        omega, first = np.unique(np.r_[omega, fresh], return_index=True)
        turned = np.r_[turned, phase(fresh)][first]
    return omega
