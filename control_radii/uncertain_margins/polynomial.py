"""Margins against real parameters, proven on the exact polynomials of the formula.

Method. Each condition of `exact.parametric.properties` is attempted on the box of a margin just
below that of the best witness. An attempt proves it, or meets a member that fails, from which a
descent finds a better witness. If it runs out of work, smaller margins are proven first, so that a
bound is at hand when the effort is spent, and then it gets more work.

Work is counted, in about microseconds, and not timed, so the machine's speed changes no result.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..exact.matrices import nearest_float, rational
from ..exact.parametric.boxes import Attempt, Range, member_work
from ..exact.parametric.conditions import Condition
from ..exact.parametric.properties import DIVISION, GAIN
from ..exact.parametric.ratios import member
from ..exact.stability import Part, Wedge
from ..linalg.arrays import Array
from ..linalg.boundary import Boundary
from ..progress import tick
from .bracket import GAP_FRACTION, TIE_FRACTION, Bracket, Obstacle
from .descent import NUDGES, Parameters
from .excess import Excess, excess_of, position_of

# The work that a first attempt gets, and the factor by which it grows for one that resists.
FIRST_WORK, WORK_GROWTH = 1e5, 4.0
# The goal itself gets this multiple of that work; and more if this fraction of it resists too.
GOAL_SHARE, _HOPELESS = 8, 1e-3
# Without a witness, the proof goes to where each range is this multiple of its nominal value.
_FAR = 1e6
# After this many members in a row that fail, margins are bisected: the descents are not helping.
_MOST_FAILURES = 4
_MOST_DESCENT_STEPS = 8
# With no bound in hand and the effort spent, each condition is tried this often on smaller boxes.
_LAST_TRIES = 4


def boundary_of_part(part: Part) -> Boundary:
    if isinstance(part, Wedge):
        return Boundary(complex(float(part.real), float(part.imag)), 0.0, 0.0, 1.0, (0.0, math.inf))
    a, b, c, d = map(nearest_float, part)
    return Boundary(a, b, c, d)


@dataclass
class _Task:
    """A condition, the margin up to which it is `proven`, and the least one that is `resisting`."""

    condition: Condition
    measure: Excess
    proven: float = 0.0
    resisting: float = math.inf
    # It fails from this margin on, though the property does not.
    ceiling: float = math.inf
    allowance: float = FIRST_WORK
    failures: int = 0
    unfinished: tuple[float, Attempt] | None = None


class _Witness(NamedTuple):
    margin: float
    values: list[float]
    task: _Task


class PolynomialSearch:
    """The least margin at which a condition fails. `run` may be called again with more work.

    `fails` tests the property itself on the formula, and `gain` is the excess of a gain bound.
    Margins beyond `enough` are of no interest. Unless the conditions `are_necessary`, a member
    that fails one is a witness only if it `fails`.
    """

    def __init__(
        self,
        conditions: Sequence[Condition],
        names: Sequence[str],
        ranges: Sequence[Range],
        fails: Callable[[dict[str, float]], bool],
        tol: float,
        enough: float = math.inf,
        gain: Excess | None = None,
        are_necessary: bool = True,
    ) -> None:
        self.names, self.parameters, self.tol, self.enough = names, Parameters(ranges), tol, enough
        self._fails = fails
        self.tasks = [
            _Task(c, gain if gain and c.failure == GAIN else excess_of(c))
            for c in conditions
            if c.parameters or not c.holds_at(c.space.nominal)
        ]
        self.witness: _Witness | None = None
        self.work, self.budget, self.is_on_edge = 0.0, 0.0, False
        sizes = [abs(r.nominal) / max(r.high - r.nominal, r.nominal - r.low) for r in ranges]
        self.far = _FAR * max([1.0, *sizes])
        self.is_unbounded, self.are_necessary = False, are_necessary

    def fails(self, values: Sequence[float]) -> bool:
        return self._fails(dict(zip(self.names, values, strict=True)))

    def _goal(self, task: _Task) -> float:
        attained = self.witness.margin if self.witness else math.inf
        goal = attained * (1 - GAP_FRACTION * self.tol) if self.witness else self.far
        if self.enough < math.inf:
            goal = self.enough if attained > self.enough else 0.0
        return min(goal, task.ceiling * (1 - GAP_FRACTION * self.tol))

    def _open_tasks(self) -> list[_Task]:
        return [] if self.is_on_edge else [t for t in self.tasks if t.proven < self._goal(t)]

    def run(self, work: float) -> Bracket:
        self.budget += work
        while self.work < self.budget and (tasks := self._open_tasks()):
            self._advance(min(tasks, key=lambda task: (task.allowance, task.proven)))
        for task in self._open_tasks():
            task.proven = task.proven or self._any_bound(task)
        if not (self.witness or self._open_tasks() or self.is_on_edge) and self.enough == math.inf:
            self.is_unbounded = all(map(self._holds_without_end, self.tasks))
        return self._bracket()

    def _any_bound(self, task: _Task) -> float:
        """A small margin takes next to no work, so even a spent effort can prove one."""
        start = min(self._goal(task), task.resisting, 1.0)
        for margin in (math.ldexp(start, -3 * k) for k in range(1, _LAST_TRIES + 1)):
            if (
                Attempt(task.condition, self.parameters.ranges, margin)
                .run(FIRST_WORK / 4)
                .is_proven
            ):
                return margin
        return 0.0

    def _holds_without_end(self, task: _Task) -> bool:
        ranges = self.parameters.ranges
        is_orthant = all(ranges[k].is_one_sided for k in task.condition.parameters)
        return is_orthant and Attempt(task.condition, ranges, math.inf).run(FIRST_WORK).is_proven

    def _advance(self, task: _Task) -> None:
        """One attempt: at the goal, or between what is proven and what resists."""
        tick()
        goal = margin = self._goal(task)
        low, high = task.proven, task.resisting
        if high <= goal:
            margin = high - (high - low) / 4 if high < 2 * low else math.sqrt(low * high)
            margin = margin or min(high / 2, 1.0)
        if task.unfinished and task.unfinished[0] == margin:
            attempt = task.unfinished[1]
        else:
            attempt = Attempt(task.condition, self.parameters.ranges, margin)
        # Beside a witness the goal is most likely true, and the work on it is kept.
        share = GOAL_SHARE if margin == goal and (self.witness or self.enough < math.inf) else 1
        before = attempt.work
        attempt.run(before + min(share * task.allowance, self.budget - self.work))
        self.work += attempt.work - before + member_work(task.condition)
        if attempt.is_proven:
            task.proven, task.failures = margin, 0
        elif attempt.failure is None:
            task.resisting = margin
            task.unfinished = (margin, attempt) if margin == goal else task.unfinished
        else:
            self._descend(task, attempt.failure)
            task.failures += 1
            task.resisting = self._goal(task) if task.failures >= _MOST_FAILURES else math.inf
        # Once the margin that resists is located, the goal gets more work.
        goal, low, high = self._goal(task), task.proven, task.resisting
        is_located = low > 0 and high - low < max((goal - low) / 2, self.tol * goal)
        if is_located or high < _HOPELESS * min(goal, 1.0):
            task.resisting, task.allowance = math.inf, task.allowance * WORK_GROWTH

    def _function(self, task: _Task) -> Callable[[Array], float]:
        def excess(offsets: Array) -> float:
            self.work += member_work(task.condition) * (3 if task.condition.failure == GAIN else 1)
            return task.measure(self.parameters.point(offsets))[0]

        return excess

    def _descend(self, task: _Task, start: list[float]) -> None:
        """From a member that fails, alternately shrink its ray and climb in its box."""
        parameters, condition, excess = self.parameters, task.condition, self._function(task)

        def fails(offsets: Array) -> bool:
            self.work += member_work(condition)
            return not condition.holds_at(parameters.point(offsets))

        offsets, candidates = start - parameters.nominal, [start]
        offsets = parameters.shrunk(excess, fails, offsets) if fails(offsets) else offsets
        for _ in range(_MOST_DESCENT_STEPS if len(condition.parameters) > 1 else 0):
            margin = parameters.margin(offsets) * (1 - 3 * NUDGES[0])
            if self.work >= self.budget or parameters.is_negligible(offsets):
                break
            worse = parameters.climbed(excess, offsets, margin, condition.parameters)[0]
            if not fails(worse):
                break
            offsets = parameters.shrunk(excess, fails, worse)
        candidates += [parameters.values(offsets * (1 + nudge)) for nudge in (0.0, *NUDGES[1:])]
        for values in sorted(candidates, key=self._margin_of):
            is_failure = not condition.holds_at([rational(x) for x in values])
            if is_failure and ((condition.is_strict and self.are_necessary) or self.fails(values)):
                if not self.witness or self._margin_of(values) < self.witness.margin:
                    self.witness = _Witness(self._margin_of(values), values, task)
                break
        reached = parameters.margin(offsets)
        if not self.witness or self.witness.margin > reached * (1 + self.tol / 2):
            task.ceiling = reached
        self.is_on_edge |= parameters.is_negligible(offsets)

    def _margin_of(self, values: Sequence[float]) -> float:
        pairs = zip(self.parameters.ranges, values, strict=True)
        return max((own.margin_of(value) for own, value in pairs), default=0.0)

    def _at_root(self, witness: _Witness) -> _Witness:
        """At the very zero of a condition that is linear in one parameter, if that is a float."""
        condition = witness.task.condition
        if (
            condition.order
            or len(condition.parameters) > 1
            or condition.polynomial.total_degree() > 1
        ):
            return witness
        (k,), values = condition.parameters, list(witness.values)
        zero, one = (member(condition.polynomial, [rational(x)] * len(values))[0] for x in (0, 1))
        values[k] = nearest_float(root := zero / (zero - one))
        return (
            _Witness(self._margin_of(values), values, witness.task)
            if rational(values[k]) == root
            else witness
        )

    def _far_ends(self) -> dict[str, float]:
        """Infinite, on the side of its range, for each parameter that a condition depends on."""
        used = {k for task in self.tasks for k in task.condition.parameters}
        return {
            name: (math.inf if own.high > own.nominal else -math.inf) if k in used else own.nominal
            for k, (name, own) in enumerate(zip(self.names, self.parameters.ranges, strict=True))
        }

    def _bracket(self) -> Bracket:
        lower = min((task.proven for task in self.tasks), default=math.inf)
        obstacle = Obstacle.EFFORT if self._open_tasks() else None
        if not obstacle and any(task.ceiling < math.inf for task in self.tasks):
            obstacle = Obstacle.UNCONFIRMED
        obstacle = Obstacle.ON_EDGE if self.is_on_edge else obstacle
        if self.is_unbounded and self.tasks:
            return Bracket(math.inf, values=self._far_ends())
        if (witness := self.witness) is None:
            return Bracket(lower, obstacle=obstacle)
        condition = witness.task.condition
        # Nothing fails beyond a zero of even order, and a formula is defined again beyond a pole.
        if condition.failure == DIVISION or (
            condition.is_strict and not self.fails(witness.values)
        ):
            witness = self._at_root(witness)
        point = [rational(x) for x in witness.values]
        return Bracket(
            min(lower, witness.margin),
            witness.margin,
            position_of(condition, point, witness.task.measure(point)[1]),
            boundary_of_part(condition.part),
            shares=dict(zip(self.names, self._shares(witness).tolist(), strict=True)),
            obstacle=obstacle,
            values=dict(zip(self.names, witness.values, strict=True)),
            failure=condition.failure,
        )

    def _shares(self, witness: _Witness) -> Array:
        """The mean over all worst cases that tie."""
        parameters, own = self.parameters, witness.task
        offsets, stretch = witness.values - parameters.nominal, 1 + TIE_FRACTION * self.tol
        found = [
            parameters.shares(
                self._function(own), offsets, witness.margin, own.condition.parameters
            )
        ]
        if not found[0].any():
            found = [(offsets != 0) / max(np.count_nonzero(offsets), 1)]
        for task in self.tasks if self.work < self.budget and not self.is_on_edge else ():
            start, free = offsets * stretch * (task is own), task.condition.parameters
            margin = witness.margin * stretch * (1 + NUDGES[0])
            if task.proven < margin:
                found += parameters.tied_shares(
                    self._function(task), start, margin, free, 0.0, found
                )
        return np.asarray(np.mean(found, axis=0))
