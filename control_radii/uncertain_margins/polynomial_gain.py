"""The worst gain over a box of real parameters, proven on the exact polynomials of the formula.

Method. An ascent finds a member with a high peak, and a level just above it is attempted on the
box. A member that exceeds the level starts the next ascent. If the work runs out, higher levels are
proven first, as `polynomial` does with margins. Work is counted in the same units as there.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..exact.matrices import rational
from ..exact.model import ExactModel
from ..exact.parametric.band import Band
from ..exact.parametric.boxes import Attempt
from ..exact.parametric.evaluation import Evaluation, Family, ranges_of
from ..exact.parametric.properties import GainBelow, on_axis, space_of
from ..exact.parametric.ratios import TooLarge
from ..linalg.arrays import EPS, Array
from ..progress import tick
from .bracket import GAP_FRACTION, TIE_FRACTION, Obstacle
from .descent import Parameters
from .excess import FamilyGain
from .polynomial import FIRST_WORK, GOAL_WORK_FACTOR, WORK_GROWTH

# Finding one member's peak counts as _PEAK_WORK + _TERM_WORK · (terms in all factors), in about
# microseconds: the sweep over frequency, and the exact evaluation. These estimates only set how far
# an effort goes.
_PEAK_WORK, _TERM_WORK = 600.0, 2.0
# If the level just above the attained gain stays undecided, these multiples of that gain are proven
# in turn. The first is to get any finite bound; the others cut the gap by factors of 3 or more,
# down to three times the default tolerance.
_WIDER_LEVELS = (1e3, 10.0, 2.0, 1.2, 1.04, 1.01, 1.003)


@dataclass(frozen=True)
class GainBracket:
    """lower ≤ the worst-case gain ≤ upper.

    The member at `values` has the gain `value` at the frequency `omega`, and `lower` is that less
    its rounding error. The other fields are those of a `Bracket`.
    """

    value: float
    lower: float
    upper: float
    omega: float
    values: dict[str, Any]
    sensitivities: dict[str, float] = field(default_factory=dict)
    obstacle: Obstacle | None = None
    deltas: dict[str, Array] = field(default_factory=dict)

    def settles(self, tol: float) -> bool:
        """Whether it is as narrow as asked."""
        return self.upper <= self.lower * (1 + tol)

    def narrowed(self, other: GainBracket) -> GainBracket:
        """The intersection of two brackets of the same gain, with the obstacle of this one."""
        worse = self if self.lower >= other.lower else other
        return replace(worse, upper=min(self.upper, other.upper), obstacle=self.obstacle)


class GainSearch:
    """The worst-case gain of a family that is stable in the box of `size`.

    The worst member so far is at `values`, with the gain `value` at `omega`; `value` is −1 before
    the first `run`. `upper` is the least proven level. `is_affordable` turns False if the
    conditions for a level are too large to state.
    """

    def __init__(
        self,
        evaluation: Evaluation,
        system: Family,
        nominal: ExactModel,
        size: float,
        tol: float,
        band: Band | None,
    ) -> None:
        self.evaluation, self.system, self.nominal = evaluation, system, nominal
        self.size, self.tol, self.space = size, tol, space_of(evaluation)
        self.parameters = Parameters(ranges_of(evaluation))
        self.gain = FamilyGain(on_axis(evaluation.ring, system, discrete=evaluation.discrete), band)
        self.band = band
        degrees = [factor.polynomial.degrees()[1:] for factor in self.gain.factors]
        self.free = [k for k, each in enumerate(zip(*degrees, strict=True)) if any(each) and size]
        self.values, self.value, self.omega = self.parameters.nominal.tolist(), -1.0, 0.0
        self.is_affordable = True
        self.upper = math.inf if system.entries else 0.0
        self.work, self.budget, self.work_limit = 0.0, 0.0, FIRST_WORK

    def _log_peak(self, offsets: Array) -> float:
        """The logarithm of a member's peak gain. The work is counted."""
        self.work += _PEAK_WORK + _TERM_WORK * sum(len(f.polynomial) for f in self.gain.factors)
        return self.gain.peak(self.parameters.point(offsets))[0]

    def _ascend(self, start: list[float]) -> None:
        """Maximize the peak gain locally from these values, and keep the worst member so far."""
        parameters, offsets = self.parameters, start - self.parameters.nominal
        offsets, _ = parameters.local_maximum(self._log_peak, offsets, self.size, self.free)
        for values in (start, parameters.values_within(offsets, self.size) if self.size else start):
            point = [rational(x) for x in values]
            omega = self.gain.peak(point, is_precise=True)[1]
            if (value := self.gain.attained(point, omega)) > self.value:
                self.values, self.value, self.omega = values, value, omega

    def _attempt(self, level: float, factor: float = 1.0) -> bool:
        """Try to prove a level, with `factor` times the work limit for each of its conditions.

        True if it is proven, or if a member that exceeds it has raised `value` by more than tol/2.
        """
        tick()
        wanted, before = GainBelow(rational(level), self.band), self.value
        self.work += _PEAK_WORK
        # The conditions for several ports only say that no singular value crosses the level.
        if min(self.system.shape) > 1 and not wanted.holds(self.nominal):
            return False
        for condition in wanted.bounds(self.space, self.system, discrete=self.evaluation.discrete):
            if not (condition.parameters and self.size) and condition.holds_at(self.space.nominal):
                continue
            if not condition.proofs:
                raise TooLarge
            attempt = Attempt(condition, self.parameters.ranges, self.size)
            attempt.run(min(factor * self.work_limit, max(self.budget - self.work, FIRST_WORK / 4)))
            self.work += attempt.work
            if attempt.failure is not None:
                self._ascend(attempt.failure)
            if not attempt.is_proven:
                return self.value > before * (1 + self.tol / 2)
        self.upper = min(self.upper, level)
        return True

    def run(self, work: float) -> GainBracket:
        """Go on for this much more work, and return the bracket."""
        self.budget += work
        if self.value < 0:
            self._ascend(self.values)
        try:
            self._close()
        except TooLarge:
            self.is_affordable = False
        names = self.evaluation.names
        return GainBracket(
            value=self.value,
            lower=self.value * (1 - 8 * EPS),  # for the rounding of the entries and of σ₁
            upper=self.upper,
            omega=self.omega,
            values=dict(zip(names, self.values, strict=True)),
            sensitivities=dict(zip(names, self._sensitivities().tolist(), strict=True)),
            obstacle=Obstacle.EFFORT,
        )

    def _close(self) -> None:
        """Attempt the level just above `value`, and wider ones while that is undecided."""
        while self.upper > (goal := self.value * (1 + GAP_FRACTION * self.tol)):
            if self.work < self.budget and self._attempt(goal, GOAL_WORK_FACTOR):
                continue
            for factor in (x for x in _WIDER_LEVELS if goal < x * self.value < self.upper):
                is_spent = self.work >= self.budget and self.upper < math.inf
                if is_spent or not self._attempt(factor * self.value):
                    break
            if self.work >= self.budget or self.work_limit > self.budget:
                return
            self.work_limit *= WORK_GROWTH

    def _sensitivities(self) -> Array:
        """The sensitivity to each parameter, averaged over all worst cases that tie."""
        parameters, offsets = self.parameters, self.values - self.parameters.nominal
        found = [parameters.sensitivities(self._log_peak, offsets, self.size, self.free)]
        if found[0].any() and self.work < self.budget:
            least = math.log(self.value) - TIE_FRACTION * self.tol
            size = self.size * (1 + 4 * EPS)  # so that rounding leaves the opposite vertex inside
            found += parameters.tied_sensitivities(
                self._log_peak, offsets, size, self.free, least, found
            )
        return np.asarray(np.mean(found, axis=0))
