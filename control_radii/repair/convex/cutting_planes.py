"""The least change that gives a passivity margin, by cutting planes.

Method (Kelley's). At a violating frequency with vectors u, v, the inequality
Re u*(G + ΔG)v ≤ limit is linear in the change, and every admissible model satisfies it. The
shortest change that meets all such cuts is a lower bound. Cuts are added at every local peak
until the test of all frequencies finds none. That is `CuttingPlanes.solve`.

Safeguards. The iterates would approach the admissible set from outside for ever, so each cut is
met with a small inset. `_Inset` sizes it, and handles thin sets and stalls.

Cost. Each round solves a least-distance problem, cubic in the number of cuts. Where many singular
values touch the bound that number grows fast, and the search gives up.
"""

from __future__ import annotations

import contextlib

import numpy as np

from ...linalg.arrays import Array
from ...linalg.least_norm import Infeasible, LeastNorm, Solution
from ...progress import tick
from .problem import Cuts, Problem

# All these values are empirical; see the package's docstring.
#
# The rounds of one search. It ends a search whose rounds are too cheap to exhaust the effort.
_MOST_ROUNDS = 400
# A search may spend _BUDGET_FACTOR · budget. Only its last iterate is passive, so stopping early
# would waste most of its work.
_BUDGET_FACTOR = 2
# A cut is dropped when its multiplier has been zero for more than _INACTIVE_AMONG_MANY rounds. The
# _FEW_CUTS most recently active ones are cheap to solve with, and stay for _INACTIVE_AMONG_FEW
# rounds. Dropping cuts can make the search cycle, so from round _CYCLING_ROUND on those always
# stay.
_FEW_CUTS, _INACTIVE_AMONG_FEW, _INACTIVE_AMONG_MANY, _CYCLING_ROUND = 280, 4, 2, 30
# The inset may lengthen z by _INSET_FRACTION · tol · ‖z‖. The rest of the tolerance is left for the
# lower bound, which lags behind.
_INSET_FRACTION = 0.7
# The inset changes by the factor _INSET_STEP at a time. One round tries at most _MOST_SHRINKS
# sizes, which span about eight decades.
_INSET_STEP, _MOST_SHRINKS = 4, 14
# When fewer than _LAST_ROUNDS rounds are left, tol grows by _TOL_GROWTH in each. That is 2e5 in
# all, from the default 1e-5 to beyond 1, and the larger inset ends the search in time.
_LAST_ROUNDS, _TOL_GROWTH = 30, 1.5


class GaveUp(Exception):
    """The cuts got too costly, or rounding stalled them."""


class CuttingPlanes:
    """Kelley's method, with a pool of cuts that is kept when the metric changes.

    The cuts are normals · z ≤ pool.limits, and `inactive` counts the rounds since each had a
    multiplier. `z` is the latest iterate, and `lower` the best bound in the latest metric.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, size = problem, len(problem.coordinates.weights)
        self.pool = problem.no_cuts
        self.normals, self.inactive = np.zeros((0, size)), np.zeros(0)
        self.z, self.lower = np.zeros(size), 0.0
        # The effort at which to give up, and the most that one least-squares problem may take.
        self.limit = self.max_round_cost = problem.spent + _BUDGET_FACTOR * problem.budget

    def solve(self, metric: LeastNorm, tol: float) -> Array:
        """A certified change, within `tol` of `lower` unless the search was slow.

        Raises `GaveUp`, or `Infeasible` if the cuts contradict each other.
        """
        problem, inset = self.problem, _Inset(self, metric, tol)
        self.lower = 0.0  # that of another metric does not hold
        self.z, self.lower, _ = self.shortest(metric)
        for round_ in range(_MOST_ROUNDS):
            tick()
            change = problem.coordinates.change(self.z)
            peaks = problem.sampled(change, self.pool.omega).peaks
            peaks = peaks if peaks.size else problem.uncertified(change, self.pool.omega)
            if not peaks.size:
                return change
            self.add_cuts(change, peaks)
            solution = inset.next_solution(round_)
            self.z, self.lower = solution.z, max(self.lower, solution.lower)
            self.drop_inactive(solution.multipliers, round_)
        raise GaveUp

    def shortest(self, metric: LeastNorm, inset: float = 0.0) -> Solution:
        """The shortest z that meets every cut with this inset. Its cost is charged."""
        self.problem.spent += self.checked_cost(len(self.normals))
        return metric.solve(self.normals, self.pool.limits, inset)

    def checked_cost(self, count: int) -> float:
        """The cost of a least-distance problem with `count` cuts; `GaveUp` if that is too much."""
        cost = least_squares_cost(count, len(self.z))
        if count and (cost > self.max_round_cost or self.problem.spent + cost > self.limit):
            raise GaveUp
        return cost

    def add_cuts(self, change: Array, omega: Array) -> None:
        """Cut off the worst singular value or eigenvalue at each frequency, and other violators."""
        problem, form = self.problem, self.problem.form
        values, U, V = problem.measure.directions(form.evaluator(form.outputs + change)(omega))
        chosen = values + problem.margin > problem.noise
        chosen[:, 0] = True
        where, branch = np.nonzero(chosen)
        self.checked_cost(len(self.normals) + len(where))
        ports = U[where, :, branch][:, :, None] * V[where, :, branch].conj()[:, None, :]
        fresh = Cuts(omega[where], ports, -values[where, branch] - problem.margin)
        normals = problem.normals(fresh)
        fresh = fresh._replace(limits=fresh.limits + normals @ self.z)
        self.pool = Cuts(*(np.concatenate(pair) for pair in zip(self.pool, fresh, strict=True)))
        self.normals = np.vstack([self.normals, normals])
        self.inactive = np.r_[self.inactive, np.zeros(len(where))]

    def drop_inactive(self, multipliers: Array, round_: int) -> None:
        """Drop cuts that have long been inactive; the optimum over the rest is the same."""
        self.inactive = np.where(multipliers > 0, 0, self.inactive + 1)
        kept = self.inactive <= _INACTIVE_AMONG_MANY
        few = np.argsort(self.inactive, kind="stable")[:_FEW_CUTS]
        kept[few] = (self.inactive[few] <= _INACTIVE_AMONG_FEW) | (round_ >= _CYCLING_ROUND)
        self.pool = Cuts(*(part[kept] for part in self.pool))
        self.normals, self.inactive = self.normals[kept], self.inactive[kept]


def least_squares_cost(cuts: int, unknowns: int) -> float:
    """The effort of one least-distance problem, in the operations of `Problem`.

    The terms are the Gram matrix, about twenty Cholesky factors, the passes over the normals, and a
    fixed overhead.
    """
    return cuts**2 * (0.7 * unknowns + 5.0 * cuts + 1500) + 300 * cuts * unknowns + 1e7


class _Inset:
    """The control of `size`, the distance by which the next iterate stays inside its cuts.

    A larger inset ends the search sooner, but lengthens z. It is as large as `tol` allows.
    """

    def __init__(self, planes: CuttingPlanes, metric: LeastNorm, tol: float) -> None:
        self.planes, self.metric, self.tol, self.size = planes, metric, tol, 0.0
        self.spent_before = planes.problem.spent

    def next_solution(self, round_: int) -> Solution:
        """The next iterate. It also adapts the inset and the tolerance for the round after it.

        If z stalls although tol > 1, this raises `Infeasible` if a violated cut concerns a value
        that the equations fix, and else `GaveUp`.
        """
        self.size = self.size or self.allowed_size(self.planes.shortest(self.metric))
        solution = self.within_tolerance()
        # A stalled or slow search settles for a wider bracket.
        if np.array_equal(solution.z, self.planes.z):
            if self.tol > 1:
                is_violated = self.planes.normals @ solution.z > self.planes.pool.limits
                is_fixed = ~self.metric.acts_on(self.planes.normals)
                raise Infeasible if (is_violated & is_fixed).any() else GaveUp
            self.tol *= _INSET_STEP
        elif self.rounds_left(round_) < _LAST_ROUNDS:
            self.tol *= _TOL_GROWTH
        # Growing slowly keeps the inset from swinging between too large and too small.
        self.size = min(self.allowed_size(solution), _INSET_STEP * self.size)
        return solution

    def rounds_left(self, round_: int) -> float:
        """How many more rounds the effort allows at their mean cost so far, up to the limit."""
        spent = self.planes.problem.spent
        rounds = (self.planes.limit - spent) / (spent - self.spent_before) * (round_ + 1)
        return min(rounds, _MOST_ROUNDS - round_)

    def allowed_size(self, solution: Solution) -> float:
        """The inset δ that lengthens z by _INSET_FRACTION · tol, relatively, to first order.

        With multipliers μ, ½‖z‖² grows by δ · Σμ. So δ = _INSET_FRACTION · tol · ‖z‖² / Σμ.
        """
        total, length = float(solution.multipliers.sum()), self.metric.length(solution.z)
        return _INSET_FRACTION * self.tol * length**2 / total if total else 0.0

    def within_tolerance(self) -> Solution:
        """The solution for the largest inset tried with ‖z‖ ≤ (1 + tol) · lower, or for the least.

        In a thin admissible set an inset costs far more than to first order, or cannot be met.
        """
        found, lower, size = None, self.planes.lower, self.size
        for _ in range(_MOST_SHRINKS):
            with contextlib.suppress(Infeasible):
                found, self.size = self.planes.shortest(self.metric, size), size
                lower = max(lower, found.lower)
                if self.metric.length(found.z) <= lower * (1 + self.tol):
                    break
            size /= _INSET_STEP
        if found is None:
            raise Infeasible
        return found
