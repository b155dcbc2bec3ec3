"""One attempt to prove a condition on the box of a margin, with all its methods taking turns."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

from flint import fmpq

from ..matrices import nearest_float, rational
from .bernstein import Interval, interval, ray
from .conditions import Condition, Inequality, ProofMethod
from .subdivision import Subdivision, forming_work

# The work of the exact test of one member is _MEMBER_WORK · (1 + n²/16) + _TERM_WORK · terms: the
# test of its roots, for the degree n in s, and the substitution of the parameters into each term.
_MEMBER_WORK, _TERM_WORK = 150.0, 1.0


@dataclass(frozen=True)
class Range:
    """The range of one parameter.

    At the margin m it is [nominal − m (nominal − low), nominal + m (high − nominal)].
    """

    nominal: float
    low: float
    high: float

    def ends(self, margin: float) -> tuple[fmpq, fmpq]:
        """The exact ends at a finite margin."""
        centre, size = rational(self.nominal), rational(margin)
        low, high = (centre + size * (rational(end) - centre) for end in (self.low, self.high))
        return low, high

    def interval(self, margin: float) -> Interval:
        """The ends in the form of `bernstein`. Only a one-sided range may have margin = ∞."""
        if margin < math.inf:
            return interval(*self.ends(margin))
        assert self.is_one_sided
        far_end = self.low if self.high == self.nominal else self.high
        return ray(rational(self.nominal), rational(far_end))

    @property
    def is_one_sided(self) -> bool:
        return self.nominal in (self.low, self.high)

    def margin_of(self, value: float) -> float:
        """The least margin that holds the value, rounded up."""
        end = self.high if value > self.nominal else self.low
        if value == self.nominal or end == self.nominal:
            return 0.0 if value == self.nominal else math.inf
        centre = rational(self.nominal)
        exact = (rational(value) - centre) / (rational(end) - centre)
        size = nearest_float(exact)
        return size if rational(size) >= exact else math.nextafter(size, math.inf)

    def rounded_inward(self, value: fmpq) -> float:
        """The value as a float, rounded towards the nominal one so that it stays in its box."""
        result, centre = nearest_float(value), rational(self.nominal)
        is_beyond = abs(rational(result) - centre) > abs(value - centre)
        return math.nextafter(result, self.nominal) if is_beyond else result


def member_work(condition: Condition) -> float:
    """The work of one call of `condition.holds_at`."""
    size = sum(map(len, condition.polynomials))
    return _MEMBER_WORK * (1 + condition.order**2 / 16) + _TERM_WORK * size


class _ProofRun:
    """The progress of one method, whose inequalities are proven one after the other.

    `waiting` holds those not yet begun, and is None until the method has stated them.
    `subdivisions` has one entry for each that was begun.
    """

    def __init__(self, method: ProofMethod) -> None:
        self.method, self.work = method, 0.0
        self.waiting: list[Inequality] | None = None
        self.subdivisions: list[Subdivision] = []

    @property
    def is_busy(self) -> bool:
        """Whether an inequality has been begun and is not yet proven."""
        return bool(self.subdivisions) and not self.subdivisions[-1].is_proven


class Attempt:
    """An attempt to prove `condition` for all parameters within `margin` times their `ranges`.

    After `run`, either it `is_proven`, or `failure` holds parameters in the box at which the
    condition fails, or it is undecided. The method that has had the least work takes the next step,
    so the attempt costs about the work of the best method times the number of methods.
    """

    def __init__(self, condition: Condition, ranges: Sequence[Range], margin: float) -> None:
        self.condition, self.ranges, self.work = condition, ranges, 0.0
        # The other parameters do not matter, and may have no interval at an infinite margin.
        self.box = [
            each.interval(margin if k in condition.parameters else 1.0)
            for k, each in enumerate(ranges)
        ]
        self.failure: list[float] | None = None
        self._runs = [_ProofRun(method) for method in condition.proofs]
        self._winner: _ProofRun | None = None
        self._tested: set[tuple[float, ...]] = set()

    @property
    def is_proven(self) -> bool:
        return self._winner is not None

    def check(self, work: float) -> bool:
        """Repeat the proof in integers. False if there is none, or it would exceed `work`."""
        parts = self._winner.subdivisions if self._winner else []
        is_affordable = sum(part.checking_work for part in parts) <= work
        return self.is_proven and is_affordable and all(part.check() for part in parts)

    def run(self, work: float) -> Attempt:
        """Go on until it is decided, no method is left, or `work` is spent over all calls."""
        while self._runs and self.work < work and not (self._winner or self.failure):
            affordable = [
                x for x in self._runs if x.waiting is not None or x.method.work < work - self.work
            ]
            run = min(affordable or self._runs, key=lambda run: run.work + run.method.work)
            before = run.work
            self._advance(run)
            self.work += run.work - before
        return self

    def _advance(self, run: _ProofRun) -> None:
        """One step of a method, which is dropped if it does not apply or an inequality is false."""
        if run.waiting is None:
            if (inequalities := run.method.inequalities()) is None:
                self._runs.remove(run)
                return
            run.waiting, run.work = inequalities[::-1], run.method.work
        if not run.is_busy and run.waiting:
            inequality = run.waiting.pop()
            run.subdivisions.append(inequality.on(self.box, self.condition.space.nominal))
            run.work += forming_work(inequality.tensor)
        if run.is_busy:
            current = run.subdivisions[-1]
            before, corner = current.work, current.step()
            run.work += current.work - before
            if corner is not None:
                run.work += self._test_member(corner)
            if current.is_false:
                self._runs.remove(run)
        if not (run.is_busy or run.waiting):
            self._winner = run

    def _test_member(self, corner: dict[int, tuple[int, int]]) -> float:
        """Test the member at a corner exactly, keep it if it fails, and return the work.

        `corner` maps variables to ends of intervals. Variable 0 is the frequency, which the test
        covers as a whole, and variable k is parameter k − 1. A corner at infinity is no member.
        """
        values = [each.nominal for each in self.ranges]
        for variable, (top, bottom) in corner.items():
            if variable and not bottom:
                return 0.0
            if variable:
                values[variable - 1] = self.ranges[variable - 1].rounded_inward(fmpq(top, bottom))
        if tuple(values) in self._tested:
            return 0.0
        self._tested.add(tuple(values))
        if not self.condition.holds_at([rational(x) for x in values]):
            self.failure = values
        return member_work(self.condition)
