"""The choice of solver, and the continuation from a well-posed metric to that of a band.

Cutting planes go first: while the cuts are few, they are fast and accurate. When they get costly,
the augmented Lagrangian takes over. When the effort is spent, the best iterate moves toward an
interior model until it is passive, and the bracket stays as wide as it then is.

The norm in a band is nearly singular, since a change outside the band is free. So it is
regularized,

    ‖ΔG‖² in the band + w² · ‖ΔG‖² over all frequencies,

and w is lowered step by step, with the cuts kept.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...errors import ConvergenceError
from ...linalg.arrays import Array
from ...linalg.least_norm import Infeasible, LeastNorm
from .cutting_planes import CuttingPlanes, GaveUp, least_squares_cost
from .interior import made_admissible
from .lagrangian import AugmentedLagrangian, is_suited
from .problem import Cuts, Problem
from .target import LEAST_WEIGHT, Target

# All these values are empirical; see the package's docstring.
#
# The values of w in turn, relative to the band's largest weight. With a factor of ten between them,
# the cuts of one problem are a good start for the next. The last stays above LEAST_WEIGHT.
_OUT_OF_BAND_WEIGHTS = (1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8, 1e-9, 1e-10, 1e-11)
# The first w only gives a start, and is solved to _FIRST_TOL. Each later one is solved to
# _GAP_FRACTION · (1 − lower/distance), and none more accurately than tol/2.
_FIRST_TOL, _GAP_FRACTION = 1e-2, 3e-3
# For the lower bound, tiny weights are raised to a floor. That may lower its square by
# _FLOOR_FRACTION · tol · distance², and so uses a tenth of the tolerance.
_FLOOR_FRACTION = 0.2
# The Lagrangian takes over when one least-distance problem costs more than _ROUND_FRACTION ·
# budget, so that fewer than 170 of them would use it up.
_ROUND_FRACTION = 0.006
# The tighter bound from rank-one cuts is used if it costs at most _BOUND_FRACTION · budget.
_BOUND_FRACTION = 0.05
# The tolerance of a search for an interior point. A change up to twice as long as the optimum
# allows a large inset, so it is found quickly and has slack.
_INTERIOR_TOL = 1.0


class Found(NamedTuple):
    """A certified change, a bound on all changes that were searched, and the cuts behind it."""

    change: Array
    lower: float
    cuts: Cuts


class Search:
    """One search for the shortest admissible change.

    `equations` is (rows, values) with rows · z = values. `norm` is the distance of a change.
    `interior` gives a change with slack, or None if none is known beforehand. `target` is given if
    terms in s count in the distance. `certified` collects the admissible changes found.
    """

    def __init__(
        self,
        problem: Problem,
        equations: tuple[Array, Array],
        norm: Callable[[Array], float],
        interior: Callable[[], Array | None],
        target: Target | None = None,
    ) -> None:
        self.target = target
        self.problem, self.equations, self.norm, self.interior = problem, equations, norm, interior
        self.planes = CuttingPlanes(problem)
        self.lagrangian: AugmentedLagrangian | None = None
        self.certified: list[Array] = []
        self.lower, self.cuts = 0.0, problem.no_cuts
        if is_suited(problem):
            self.planes.max_round_cost = _ROUND_FRACTION * problem.budget

    def run(self, tol: float) -> Found:
        """The best change and bound; `Infeasible` if the constraints contradict each other."""
        weights = self.problem.coordinates.weights
        if self.problem.coordinates.band_weights is None or not weights.any():
            self._solve(LeastNorm(weights, *self.equations), tol)
            self.lower, self.cuts = self.planes.lower, self.planes.pool
            if self.lagrangian and self.lagrangian.lower > self.lower:
                self.lower, self.cuts = self.lagrangian.lower, self.lagrangian.cuts
        else:
            self._in_band(weights, tol)
        if self.lagrangian:
            best, interior = self.lagrangian.best, self.lagrangian.interior
            best = made_admissible(self.problem, best, interior, self.lagrangian.omega)
            self.certified.append(best)
        return Found(min(self.certified, key=self.norm), self.lower, self.cuts)

    def _in_band(self, weights: Array, tol: float) -> None:
        """Lower w until the bracket closes, the distance stalls, or the effort is spent."""
        distance, accuracy = math.inf, max(_FIRST_TOL, tol / 2)
        for fraction in _OUT_OF_BAND_WEIGHTS:
            metric = self._metric(np.hypot(weights, fraction * weights.max()))
            may_go_on = self._solve(metric, accuracy)
            estimate = self.lagrangian.estimate if self.lagrangian else math.inf
            before, distance = distance, min([estimate, *map(self.norm, self.certified)])
            weighted = (self.lagrangian or self.planes).lower
            self.lower = max(
                self.lower,
                self._unregularized(weighted, fraction * weights.max()),
                self._bound_in_band(weights, math.sqrt(_FLOOR_FRACTION * tol) * distance),
            )
            gap = 1 - self.lower / distance if distance else 0.0
            is_stalled = accuracy <= tol / 2 and distance > before * (1 - tol)
            if gap <= tol or is_stalled or not may_go_on:
                break
            accuracy = max(_GAP_FRACTION * gap, tol / 2)

    def _metric(self, weights: Array) -> LeastNorm:
        """The least-distance problem with these weights, from the target if there is one."""
        if self.target is None:
            return LeastNorm(weights, *self.equations)
        return self.target.metric(weights, self.equations)

    def _unregularized(self, lower: float, weight: float) -> float:
        """A bound in the band alone, from a bound in a metric that is regularized with this w.

        No admissible change exceeds `max_change_norm`, so it is √(lower² − (w · max_change_norm)²).
        """
        if not weight:  # that norm may be infinite
            return lower
        return math.sqrt(max(lower**2 - (weight * self.problem.max_change_norm) ** 2, 0.0))

    def _bound_in_band(self, weights: Array, loss: float) -> float:
        """A lower bound in the band's own metric, from the cuts found, which hold in any metric.

        Tiny weights spoil that least-distance problem. They are raised to a floor, which lowers the
        squared bound by about `loss`². Without a finite `max_change_norm`, only weights that are
        rounding noise are raised.
        """
        floor = max(loss / self.problem.max_change_norm, LEAST_WEIGHT * weights.max())
        lower = self._bound_in(self._metric(np.maximum(weights, floor)))
        is_raised = weights.min() < floor and math.isfinite(self.problem.max_change_norm)
        return self._unregularized(lower, floor * is_raised)

    def _bound_in(self, metric: LeastNorm) -> float:
        """The least length in this metric that meets the present cuts; 0 if they contradict."""
        cuts, size = self.planes.pool, len(metric.weights)
        if self.lagrangian:
            cuts = self.lagrangian.cuts
            # The number of rank-one cuts. It only estimates a cost, so `rtol` matters little.
            count = int(np.linalg.matrix_rank(cuts.ports, rtol=1e-10).sum())
            if least_squares_cost(count, size) <= _BOUND_FRACTION * self.problem.budget:
                cuts = self.lagrangian.rank_one_cuts
        normals = self.problem.normals(cuts) if len(cuts.limits) else np.zeros((0, size))
        self.problem.spent += least_squares_cost(len(cuts.limits), size)
        with contextlib.suppress(Infeasible):
            return metric.solve(normals, cuts.limits).lower
        return 0.0

    def _solve(self, metric: LeastNorm, tol: float) -> bool:
        """Solve in one metric, and say whether it is worth trying another."""
        if self.lagrangian is None:
            try:
                self.certified.append(self.planes.solve(metric, tol))
                return not self.problem.is_exhausted
            except (GaveUp, Infeasible) as failure:
                interior = self._interior(metric, is_infeasible=isinstance(failure, Infeasible))
            if not is_suited(self.problem):
                change = self.problem.coordinates.change(self.planes.z)
                hints = self.planes.pool.omega
                self.certified.append(made_admissible(self.problem, change, interior, hints))
                return False
            self.lagrangian = AugmentedLagrangian(self.problem, interior, self.norm)
        self.lagrangian.solve(metric, tol)
        return not self.problem.is_exhausted

    def _interior(self, metric: LeastNorm, *, is_infeasible: bool) -> Array:
        """An admissible change, for when the cutting planes have failed.

        It is the known interior point, an earlier result, or that of a new, rough search. If one of
        the first two exists, cuts that were `is_infeasible` contradicted each other only by
        rounding.
        """
        if (interior := self.interior()) is not None:
            return interior
        if self.certified:
            return self.certified[0]
        if is_infeasible:
            raise Infeasible
        planes = CuttingPlanes(self.problem)
        try:
            return planes.solve(metric, _INTERIOR_TOL)
        except GaveUp:
            raise ConvergenceError("no passive model was found", self.planes.lower) from None
