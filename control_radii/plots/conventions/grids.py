"""The frequencies at which a curve is sampled."""

from __future__ import annotations

import math
import operator
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import control as ct
import numpy as np

from ...engine.response import Response
from ...linalg.arrays import Array
from ...linalg.boundary import Boundary, Timebase
from ...models.checks import numeric

# Around a marked position, in units of its distance from the nearest pole.
_AROUND = np.array([-2, -1, -0.5, -0.25, -0.1, 0, 0.1, 0.25, 0.5, 1, 2])
# On a circle the grid spans at least these positions, the upper 0.6% below the Nyquist frequency.
_CIRCLE = 0.03, 100.0


@dataclass(frozen=True)
class Grid:
    """What the user asked for, in rad/s: the frequencies, or their limits and their number."""

    omega: Array | None = None
    limits: tuple[float, float] | None = None
    count: int | None = None

    @classmethod
    def of(cls, omega: Any = None, omega_limits: Any = None, omega_num: Any = None) -> Grid:
        """As in python-control, a list or tuple of two frequencies is a pair of limits."""
        if omega is not None and omega_limits is not None:
            raise ValueError("give omega or omega_limits, not both")
        if isinstance(omega, list | tuple) and len(omega) == 2:
            omega, omega_limits = None, omega
        if omega_num is not None and operator.index(omega_num) < 2:
            raise ValueError(f"omega_num must be at least 2, not {omega_num}")
        if omega is not None:
            omega = np.unique(numeric(omega, "omega"))
            if not omega.size or np.iscomplexobj(omega):
                raise ValueError("omega must hold real frequencies in rad/s, and at least one")
            return cls(omega)
        if omega_limits is None:
            return cls(count=omega_num)
        pair = numeric(omega_limits, "omega_limits")
        if pair.shape != (2,) or np.iscomplexobj(pair) or not pair[0] < pair[1]:
            raise ValueError(f"frequency limits must be a pair low < high, not {omega_limits!r}")
        return cls(None, (float(pair[0]), float(pair[1])), omega_num)

    def frequencies(
        self, response: Response, dt: Timebase, marks: Sequence[float], share: float = 1.0
    ) -> Array:
        """Positions on the boundary. Unless given, they resolve the resonances and `marks`.

        Where points are costly, their default number is this `share` of python-control's.
        """
        boundary = response.boundary
        if self.omega is not None:
            return _within(positions_of(boundary, self.omega, dt), boundary.span)
        usual = ct.config.defaults["freqplot.number_of_samples"] or 50
        count = self.count or max(int(share * usual), 2)
        marked = np.array([mark for mark in marks if math.isfinite(mark) and mark])
        low, high = _default_range(response, marked)
        if self.limits is None:
            even, span = np.geomspace(low, high, count), response.span
            even = np.r_[even, -even]
        else:
            even = self._between_limits(boundary, dt, count, low)
            if not even.size:
                return even
            low, high = 0.0, math.inf
            span = max(even.min(), boundary.span[0]), min(even.max(), boundary.span[1])
        widths = [np.abs(1j * mark - response.axis_poles).min(initial=abs(mark)) for mark in marked]
        around = (marked[:, None] + np.outer(widths, _AROUND)).ravel()
        omega = _within(np.concatenate([even, around, response.starts(count)]), span)
        return np.asarray(omega[(np.abs(omega) >= low) & (np.abs(omega) <= high)])

    def _between_limits(self, boundary: Boundary, dt: Timebase, count: int, slow: float) -> Array:
        assert self.limits is not None
        low, high = self.limits
        if boundary.c:
            top = boundary.frequency(_CIRCLE[1] ** 2, dt) if dt else boundary.circle[1]
            low, high = max(low, -top), min(high, top)
            if low >= high:
                return np.zeros(0)
        if low > 0:
            return positions_of(boundary, np.geomspace(low, high, count), dt)
        unit = min(abs(boundary.frequency(slow, dt)) or slow, (high - low) / 10)
        even = unit * np.sinh(np.linspace(math.asinh(low / unit), math.asinh(high / unit), count))
        return positions_of(boundary, even, dt)


def _within(omega: Array, span: tuple[float, float]) -> Array:
    return np.unique(omega[(omega >= span[0]) & (omega <= span[1]) & np.isfinite(omega)])


def _default_range(response: Response, marked: Array) -> tuple[float, float]:
    poles = np.abs(response.axis_poles)
    if response.boundary.c:
        poles = poles[poles < 1e9]  # without z = −1
    features = np.r_[poles[poles > 1e-9 * poles.max(initial=0.0)], np.abs(marked)]
    features = features if features.size else np.ones(1)
    periphery = 10.0 ** ct.config.defaults["freqplot.feature_periphery_decades"]
    low, high = features.min() / periphery, features.max() * periphery
    return (min(low, _CIRCLE[0]), max(high, _CIRCLE[1])) if response.boundary.c else (low, high)


def frequencies(boundary: Boundary, omega: Array, dt: Timebase) -> Array:
    """Positions as frequencies in rad/s."""
    return np.array([boundary.frequency(float(w), dt) for w in omega])


def positions_of(boundary: Boundary, frequency: Array, dt: Timebase) -> Array:
    """The positions with these frequencies in rad/s, as far as the boundary reaches them."""
    if not boundary.c:
        return np.asarray((frequency - boundary.point(0.0).imag) / (boundary.a / boundary.d).real)
    if dt:
        angle = frequency * float(dt)
        return np.asarray(np.tan(angle[np.abs(angle) <= math.pi] / 2))
    centre, radius = boundary.circle
    sine = (frequency - centre.imag) / radius
    near = np.tan(np.arcsin(sine[np.abs(sine) <= 1]) / 2)
    # A disc in continuous time has two points at each height.
    return np.asarray(np.r_[near, 1 / near[near != 0]])
