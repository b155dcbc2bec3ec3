"""One attempt to prove a condition on the box of a margin, by all of its proofs in turn."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

from flint import fmpq

from ..matrices import nearest_float, rational
from .bernstein import Interval, interval, ray
from .conditions import Condition, Inequality, Proof
from .subdivision import Subdivision, forming_work

# The work of testing one member, in microseconds: a fixed part, and one for each term.
_MEMBER_WORK, _TERM_WORK = 150.0, 1.0


@dataclass(frozen=True)
class Range:
    """Of one parameter. The margin m stands for nominal + m · (end − nominal) at both ends."""

    nominal: float
    low: float
    high: float

    def ends(self, margin: float) -> tuple[fmpq, fmpq]:
        centre, size = rational(self.nominal), rational(margin)
        low, high = (centre + size * (rational(end) - centre) for end in (self.low, self.high))
        return low, high

    def interval(self, margin: float) -> Interval:
        """A range with one side may have an infinite margin."""
        if margin < math.inf:
            return interval(*self.ends(margin))
        assert self.is_one_sided
        return ray(
            rational(self.nominal), rational(self.low if self.high == self.nominal else self.high)
        )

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
        return (
            size
            if rational(size := nearest_float(exact)) >= exact
            else math.nextafter(size, math.inf)
        )

    def rounded_inward(self, value: fmpq) -> float:
        result = nearest_float(value)
        is_beyond = abs(rational(result) - rational(self.nominal)) > abs(
            value - rational(self.nominal)
        )
        return math.nextafter(result, self.nominal) if is_beyond else result


def member_work(condition: Condition) -> float:
    size = sum(map(len, condition.polynomials))
    return _MEMBER_WORK * (1 + condition.order**2 / 16) + _TERM_WORK * size


class _Run:
    """One proof under way: its inequalities, one after the other."""

    def __init__(self, proof: Proof) -> None:
        self.proof, self.work = proof, 0.0
        self.waiting: list[Inequality] | None = None
        self.subdivisions: list[Subdivision] = []

    @property
    def is_busy(self) -> bool:
        return bool(self.subdivisions) and not self.subdivisions[-1].is_proven


class Attempt:
    """After `run`, it `is_proven`, or `failure` is a member of the box that fails, or neither.

    The proof that has had the least work goes on, so the attempt costs a few times the best one.
    """

    def __init__(self, condition: Condition, ranges: Sequence[Range], margin: float) -> None:
        self.condition, self.ranges, self.work = condition, ranges, 0.0
        self.box = [
            own.interval(margin if k in condition.parameters else 1.0)
            for k, own in enumerate(ranges)
        ]
        self.failure: list[float] | None = None
        self._runs = [_Run(proof) for proof in condition.proofs]
        self._winner: _Run | None = None
        self._tested: set[tuple[float, ...]] = set()

    @property
    def is_proven(self) -> bool:
        return self._winner is not None

    def check(self, work: float) -> bool:
        """Whether the proof is repeated in integers, within this much work."""
        parts = self._winner.subdivisions if self._winner else []
        is_affordable = sum(part.checking_work for part in parts) <= work
        return self.is_proven and is_affordable and all(part.check() for part in parts)

    def run(self, work: float) -> Attempt:
        while self._runs and self.work < work and not (self._winner or self.failure):
            affordable = [
                x for x in self._runs if x.waiting is not None or x.proof.work < work - self.work
            ]
            run = min(affordable or self._runs, key=lambda run: run.work + run.proof.work)
            before = run.work
            self._advance(run)
            self.work += run.work - before
        return self

    def _advance(self, run: _Run) -> None:
        if run.waiting is None:
            if (inequalities := run.proof.inequalities()) is None:
                self._runs.remove(run)
                return
            run.waiting, run.work = inequalities[::-1], run.proof.work
        if not run.is_busy and run.waiting:
            inequality = run.waiting.pop()
            run.subdivisions.append(inequality.on(self.box, self.condition.space.nominal))
            run.work += forming_work(inequality.tensor)
        if run.is_busy:
            current = run.subdivisions[-1]
            before, corner = current.work, current.step()
            run.work += current.work - before
            if corner is not None:
                run.work += self._test(corner)
            if current.is_false:
                self._runs.remove(run)
        if not (run.is_busy or run.waiting):
            self._winner = run

    def _test(self, corner: dict[int, tuple[int, int]]) -> float:
        """Try the member at a corner, and return the work."""
        values = [own.nominal for own in self.ranges]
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
