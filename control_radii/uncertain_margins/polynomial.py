"""Margins against real parameters, proven on the exact polynomials of the formula.

Method. Each condition of `exact.parametric.properties` is attempted on the box of its *goal*, a
margin just below that of the best witness. An attempt proves it, or meets a member that fails, from
which a descent finds a better witness. Or it runs out of work, and the margin is *undecided*. Then
smaller margins are proven first, so that a bound is at hand when the effort is spent, before the
goal gets more work.

Work is counted, in about microseconds, and not timed, so the machine's speed changes no result. The
constants below are empirical. They decide where the work goes, and no proof depends on them.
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
from .descent import OUTWARD_STEPS, Parameters
from .excess import Excess, excess_of, failure_frequency

# The work limit of a first attempt, about 0.1 s, and the factor by which it grows when it proves
# too small. With geometric growth, the rounds that fell short cost a fraction of the last one.
FIRST_WORK, WORK_GROWTH = 1e5, 4.0
# An attempt at the goal itself gets this multiple of the limit, since success ends the search.
GOAL_WORK_FACTOR = 8
# The limit also grows if even a margin below _TINY_MARGIN · min(goal, 1) is undecided: the size of
# the box is then not what makes the proof costly.
_TINY_MARGIN = 1e-3
# Without a witness, the goal is the least margin of _FAR or more at which every range reaches
# _FAR · |nominal| from its nominal value: far beyond any physical meaning, but finite.
_FAR = 1e6
# After this many attempts in a row that meet a failing member, the descents are gaining too little
# each time. The goal then counts as undecided, so that margins are bisected.
_MOST_FAILURES = 4
# One descent alternates between its box and its ray this often at most. If it stops short, the
# next attempt meets a failing member and restarts it.
_MOST_DESCENT_STEPS = 8
# With nothing proven and the effort spent, a condition is tried on this many boxes, each an eighth
# of the last. Each try has the limit FIRST_WORK/4, so together they cost one first attempt.
_LAST_TRIES = 4


def boundary_of_part(part: Part) -> Boundary:
    """A boundary of the exact arithmetic, in floats."""
    if isinstance(part, Wedge):
        return Boundary(complex(float(part.real), float(part.imag)), 0.0, 0.0, 1.0, (0.0, math.inf))
    a, b, c, d = map(nearest_float, part)
    return Boundary(a, b, c, d)


@dataclass
class _Task:
    """The state of the proof of one condition.

    It is `proven` up to that margin, and the last attempt at `undecided` ran out of work. It fails
    from the margin `cap` on, though the property was not seen to. `work_limit` is for one attempt,
    and `failures` counts the attempts that met a failing member since the last proof. `unfinished`
    keeps an attempt at the goal, with its margin, to be resumed.
    """

    condition: Condition
    excess: Excess
    proven: float = 0.0
    undecided: float = math.inf
    cap: float = math.inf
    work_limit: float = FIRST_WORK
    failures: int = 0
    unfinished: tuple[float, Attempt] | None = None


class _Witness(NamedTuple):
    """Parameter `values` that fail the property, their margin, and the task that found them."""

    margin: float
    values: list[float]
    task: _Task


class PolynomialSearch:
    """The least margin at which a condition fails. `run` may be called again with more work.

    `fails` tests the property itself on the formula, and `gain` is the excess of a gain bound.
    Margins beyond `enough` are of no interest. Unless the conditions `are_necessary`, a member
    that fails one is a witness only if it `fails`. Without a witness, the proof ends at the
    `horizon`.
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
        *,
        are_necessary: bool = True,
        horizon: float = math.inf,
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
        self.far = min(_FAR * max([1.0, *sizes]), horizon)
        self.is_unbounded, self.are_necessary = False, are_necessary

    def fails(self, values: Sequence[float]) -> bool:
        """Whether the formula itself lacks the property at these values."""
        return self._fails(dict(zip(self.names, values, strict=True)))

    def _goal(self, task: _Task) -> float:
        """The margin to prove. With a finite `enough` it is that, or 0 once a witness is within."""
        attained = self.witness.margin if self.witness else math.inf
        goal = attained * (1 - GAP_FRACTION * self.tol) if self.witness else self.far
        if self.enough < math.inf:
            goal = self.enough if attained > self.enough else 0.0
        return min(goal, task.cap * (1 - GAP_FRACTION * self.tol))

    def _open_tasks(self) -> list[_Task]:
        """The tasks that are short of their goals; none if the margin is 0 to within rounding."""
        return [] if self.is_on_edge else [t for t in self.tasks if t.proven < self._goal(t)]

    def run(self, work: float) -> Bracket:
        """Go on for this much more work, always with the cheapest task, and return the bracket."""
        self.budget += work
        while self.work < self.budget and (tasks := self._open_tasks()):
            self._advance(min(tasks, key=lambda task: (task.work_limit, task.proven)))
        for task in self._open_tasks():
            task.proven = task.proven or self._any_bound(task)
        if not (self.witness or self._open_tasks() or self.is_on_edge) and self.enough == math.inf:
            self.is_unbounded = all(map(self._holds_without_end, self.tasks))
        return self._bracket()

    def _any_bound(self, task: _Task) -> float:
        """A small margin that can be proven with next to no work, or else 0."""
        start = min(self._goal(task), task.undecided, 1.0)
        for margin in (math.ldexp(start, -3 * k) for k in range(1, _LAST_TRIES + 1)):
            attempt = Attempt(task.condition, self.parameters.ranges, margin)
            if attempt.run(FIRST_WORK / 4).is_proven:
                return margin
        return 0.0

    def _holds_without_end(self, task: _Task) -> bool:
        """Whether the condition is proven for an infinite margin, which takes one-sided ranges."""
        ranges = self.parameters.ranges
        is_orthant = all(ranges[k].is_one_sided for k in task.condition.parameters)
        return is_orthant and Attempt(task.condition, ranges, math.inf).run(FIRST_WORK).is_proven

    def _advance(self, task: _Task) -> None:
        """One attempt: at the goal, or between the proven margin and the undecided one."""
        tick()
        goal = margin = self._goal(task)
        low, high = task.proven, task.undecided
        if high <= goal:
            # Bisect geometrically, or within a factor of 2, three quarters of the way up.
            margin = high - (high - low) / 4 if high < 2 * low else math.sqrt(low * high)
            margin = margin or min(high / 2, 1.0)
        if task.unfinished and task.unfinished[0] == margin:
            attempt = task.unfinished[1]
        else:
            attempt = Attempt(task.condition, self.parameters.ranges, margin)
        # Beside a witness the goal is most likely true, and the work on it is kept.
        factor = (
            GOAL_WORK_FACTOR if margin == goal and (self.witness or self.enough < math.inf) else 1
        )
        before = attempt.work
        attempt.run(before + min(factor * task.work_limit, self.budget - self.work))
        self.work += attempt.work - before + member_work(task.condition)
        if attempt.is_proven:
            task.proven, task.failures = margin, 0
        elif attempt.failure is None:
            task.undecided = margin
            task.unfinished = (margin, attempt) if margin == goal else task.unfinished
        else:
            self._descend(task, attempt.failure)
            task.failures += 1
            task.undecided = self._goal(task) if task.failures >= _MOST_FAILURES else math.inf
        goal, low, high = self._goal(task), task.proven, task.undecided
        # Once bisection has little more to gain at this work limit, raise it and try the goal.
        is_located = low > 0 and high - low < max((goal - low) / 2, self.tol * goal)
        if is_located or high < _TINY_MARGIN * min(goal, 1.0):
            task.undecided, task.work_limit = math.inf, task.work_limit * WORK_GROWTH

    def _excess_function(self, task: _Task) -> Callable[[Array], float]:
        """The excess of a task as a function of the offsets, which counts its own work."""

        def excess(offsets: Array) -> float:
            # A peak gain needs a search over frequency, and counts as three members.
            self.work += member_work(task.condition) * (3 if task.condition.failure == GAIN else 1)
            return task.excess(self.parameters.point(offsets))[0]

        return excess

    def _descend(self, task: _Task, start: list[float]) -> None:
        """From a member that fails the condition, find one of smaller margin, and record it.

        It alternates between going back along the ray to where the failure starts, and maximizing
        the excess in the box of that margin.
        """
        parameters, condition, excess = self.parameters, task.condition, self._excess_function(task)

        def fails(offsets: Array) -> bool:
            self.work += member_work(condition)
            return not condition.holds_at(parameters.point(offsets))

        offsets = start - parameters.nominal
        offsets = parameters.ray_crossing(excess, fails, offsets) if fails(offsets) else offsets
        for _ in range(_MOST_DESCENT_STEPS if len(condition.parameters) > 1 else 0):
            # Inside the crossing, which lies an outward step back: a failure there is progress.
            margin = parameters.margin(offsets) * (1 - 3 * OUTWARD_STEPS[0])
            if self.work >= self.budget or parameters.is_negligible(offsets):
                break
            worse = parameters.local_maximum(excess, offsets, margin, condition.parameters)[0]
            if not fails(worse):
                break
            offsets = parameters.ray_crossing(excess, fails, worse)
        self._record(task, start, offsets)

    def _record(self, task: _Task, start: list[float], offsets: Array) -> None:
        """Keep the nearest floats that fail, just beyond `offsets` or else at `start`, as witness.

        If that leaves no witness near the offsets, only the condition fails there, and not the
        property. Its proof cannot pass that margin, which becomes the task's `cap`.
        """
        parameters, condition = self.parameters, task.condition
        beyond = [parameters.values(offsets * (1 + step)) for step in (0.0, *OUTWARD_STEPS[1:])]
        for values in sorted([start, *beyond], key=self._margin_of):
            is_failure = not condition.holds_at([rational(x) for x in values])
            if is_failure and ((condition.is_strict and self.are_necessary) or self.fails(values)):
                if not self.witness or self._margin_of(values) < self.witness.margin:
                    self.witness = _Witness(self._margin_of(values), values, task)
                break
        reached = parameters.margin(offsets)
        if not self.witness or self.witness.margin > reached * (1 + self.tol / 2):
            task.cap = reached
        self.is_on_edge |= parameters.is_negligible(offsets)

    def _margin_of(self, values: Sequence[float]) -> float:
        """The least margin whose box holds these values, rounded up."""
        pairs = zip(self.parameters.ranges, values, strict=True)
        return max((own.margin_of(value) for own, value in pairs), default=0.0)

    def _at_root(self, witness: _Witness) -> _Witness:
        """The witness moved to the exact zero of its condition, where that is possible.

        The condition must be linear in one parameter and free of ω, and its zero must be a float.
        """
        condition = witness.task.condition
        is_linear = len(condition.parameters) <= 1 and condition.polynomial.total_degree() <= 1
        if condition.order or not is_linear:
            return witness
        (k,), values = condition.parameters, list(witness.values)
        zero, one = (member(condition.polynomial, [rational(x)] * len(values))[0] for x in (0, 1))
        values[k] = nearest_float(root := zero / (zero - one))
        if rational(values[k]) != root:
            return witness
        return _Witness(self._margin_of(values), values, witness.task)

    def _far_ends(self) -> dict[str, float]:
        """The values for an infinite margin: ±∞ for each parameter in a condition, else nominal."""
        used = {k for task in self.tasks for k in task.condition.parameters}
        return {
            name: (math.inf if own.high > own.nominal else -math.inf) if k in used else own.nominal
            for k, (name, own) in enumerate(zip(self.names, self.parameters.ranges, strict=True))
        }

    def _bracket(self) -> Bracket:
        """What is known so far."""
        lower = min((task.proven for task in self.tasks), default=math.inf)
        obstacle = Obstacle.EFFORT if self._open_tasks() else None
        if not obstacle and any(task.cap < math.inf for task in self.tasks):
            obstacle = Obstacle.UNCONFIRMED
        obstacle = Obstacle.ON_EDGE if self.is_on_edge else obstacle
        if self.is_unbounded and self.tasks:
            return Bracket(math.inf, values=self._far_ends())
        if (witness := self.witness) is None:
            return Bracket(lower, obstacle=obstacle)
        condition = witness.task.condition
        # Beyond a zero of even order, or of a divisor, the formula may not fail: only at the zero.
        is_division = condition.failure == DIVISION
        if is_division or (condition.is_strict and not self.fails(witness.values)):
            witness = self._at_root(witness)
        point = [rational(x) for x in witness.values]
        return Bracket(
            lower=min(lower, witness.margin),
            margin=witness.margin,
            omega=failure_frequency(condition, point, witness.task.excess(point)[1]),
            boundary=boundary_of_part(condition.part),
            sensitivities=dict(zip(self.names, self._sensitivities(witness).tolist(), strict=True)),
            obstacle=obstacle,
            values=dict(zip(self.names, witness.values, strict=True)),
            failure=condition.failure,
        )

    def _sensitivities(self, witness: _Witness) -> Array:
        """The sensitivity to each parameter, averaged over all worst cases that tie.

        Ties are sought, while work is left, in a box that is larger by TIE_FRACTION · tol. If the
        excess is flat at the witness, the parameters that have moved count equally.
        """
        parameters, own = self.parameters, witness.task
        offsets, stretch = witness.values - parameters.nominal, 1 + TIE_FRACTION * self.tol
        excess, free = self._excess_function(own), own.condition.parameters
        found = [parameters.sensitivities(excess, offsets, witness.margin, free)]
        if not found[0].any():
            found = [(offsets != 0) / max(np.count_nonzero(offsets), 1)]
        for task in self.tasks if self.work < self.budget and not self.is_on_edge else ():
            start, free = offsets * stretch * (task is own), task.condition.parameters
            margin = witness.margin * stretch * (1 + OUTWARD_STEPS[0])
            if task.proven < margin:
                excess = self._excess_function(task)
                found += parameters.tied_sensitivities(excess, start, margin, free, 0.0, found)
        return np.asarray(np.mean(found, axis=0))
