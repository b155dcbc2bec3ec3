"""A band of frequencies, and the change of variable that stretches it to the whole half axis."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

from flint import fmpq

from ..matrices import rational
from ..real_roots import Span


class Band(NamedTuple):
    """The closed band `given` in rad/s, and its `ends` as values of ω on the imaginary axis."""

    given: tuple[float, float]
    ends: tuple[float, float]

    @classmethod
    def of(cls, given: Sequence[float], dt: float | bool | None) -> Band:
        """In discrete time ω = tan(frequency · dt/2), so the ends are right only to rounding.

        An end within a few units of rounding of the Nyquist frequency becomes ω = ∞.
        """
        low, high = given
        if not dt:
            return cls((low, high), (low, high))
        is_nyquist = high * float(dt) >= math.pi * (1 - 1e-15)
        last = math.inf if is_nyquist else math.tan(high * float(dt) / 2)
        return cls((low, high), (math.tan(low * float(dt) / 2), last))

    @property
    def span(self) -> Span:
        """The ends as values of ω²."""
        low, high = self.ends
        return rational(low) ** 2, None if high == math.inf else rational(high) ** 2

    def mobius(self, power: int) -> tuple[fmpq, fmpq, fmpq, fmpq]:
        """(a, b, c, d) such that ω^power = (at + b)/(ct + d) covers the band for 0 ≤ t ≤ ∞."""
        low, high, one = rational(self.ends[0]) ** power, self.ends[1], fmpq(1)
        return (
            (one, low, 0 * one, one)
            if high == math.inf
            else (rational(high) ** power, low, one, one)
        )

    def omega(self, t: float) -> float:
        """The ω at a value of t in `mobius(2)`."""
        low, high = self.ends
        if math.isinf(t) or math.isinf(high):
            return min(math.sqrt(low**2 + t), high)
        return min(max(math.sqrt((high**2 * t + low**2) / (t + 1)), low), high)
