"""The least change that gives a passivity margin, by an augmented Lagrangian.

Method (Hestenes' and Powell's, with an exchange of frequencies). Each frequency of a working set
has one matrix multiplier Λ, which serves all its singular values at once. A round minimizes

    ½ ‖z‖² + Σ ½ ρ dist²(G + ΔG + Λ/ρ, admissible matrices),

takes ρ times the excess as the new Λ, and adds the frequencies that now violate. Any Λ is a cut,
and so gives a lower bound; a step toward an interior model gives the upper one. The gap is
1 − lower/upper.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from ...linalg.arrays import Array
from ...linalg.least_norm import LeastNorm
from ...progress import tick
from .interior import needed_fraction
from .penalized import Penalized
from .problem import Cuts, Problem

# All these values are empirical; see the package's docstring.
#
# ρ at the start, for a constraint whose normal has unit length. It grows by _PENALTY_GROWTH after
# each converged round that fails to divide the gap by that factor. A larger ρ makes the multipliers
# converge faster, and each round's problem worse conditioned.
_FIRST_PENALTY, _PENALTY_GROWTH = 10.0, 3.0
# The largest ρ with the true Hessian, which copes with that, and with the mean one, which does not.
_MAX_PENALTY, _MAX_PENALTY_MEAN = 1e7, 300.0
# A round ends when ‖gradient‖² ≤ _GRADIENT_FRACTION · gap · ‖z‖². What is left of the gradient then
# costs the lower bound only a small part of the gap.
_GRADIENT_FRACTION = 0.1
# A frequency leaves the working set when its multiplier has been zero for more rounds than this.
_INACTIVE_ROUNDS = 3
# The rounds of one search. It ends a search whose rounds are too cheap to exhaust the effort.
_MOST_ROUNDS = 200
# A step toward the interior shrinks the whole model, which is costly beside a small change. So the
# constraints get an inset. It may lengthen z by _INSET_FRACTION · min(gap, _WIDEST_GAP),
# relatively, and is at most _DEEPEST_INSET times the interior model's slack.
_INSET_FRACTION, _WIDEST_GAP, _DEEPEST_INSET = 0.3, 0.1, 0.01
# The inset is used only if ‖interior‖ ≥ _FAR_INTERIOR · ‖z‖. Otherwise that step is cheap anyway.
_FAR_INTERIOR = 10
# Samples may miss a peak. So the costly test of all frequencies checks the estimated upper bound
# each time the gap has fallen by this factor.
_CHECK_STEP = 10
# The method needs min(p, m) ≥ _FEWEST_PORTS. With fewer, few singular values touch the bound at
# once, and cutting planes are faster.
_FEWEST_PORTS = 4


def is_suited(problem: Problem) -> bool:
    """Whether there are many ports, the change is real, and each of its rows is free."""
    coordinates = problem.coordinates
    has_free_rows = coordinates.layout.is_by_rows and coordinates.weights.size > 0
    return min(problem.form.shape) >= _FEWEST_PORTS and has_free_rows and not coordinates.is_complex


class AugmentedLagrangian:
    """The iterate z, working set `omega` and multipliers, kept when the metric changes.

    `interior` is an admissible change with slack, and `norm` the distance that is reported. `lower`
    is the best bound in the latest metric.
    """

    def __init__(self, problem: Problem, interior: Array, norm: Callable[[Array], float]) -> None:
        self.problem, self.interior, self.norm = problem, interior, norm
        self.z, self.lower = np.zeros(len(problem.coordinates.weights)), 0.0
        self.omega, self.inactive = np.zeros(0), np.zeros(0)
        self.multipliers = np.zeros((0, *problem.form.shape), dtype=complex)
        self.penalty = _FIRST_PENALTY
        # The iterate that is estimated to be shortest once made admissible, and that length.
        self.best, self.estimate = problem.coordinates.change(self.z), math.inf

    @property
    def cuts(self) -> Cuts:
        """One for each frequency that has a multiplier."""
        active = self.multipliers.any(axis=(1, 2))
        return self._cuts(self.omega[active], self.multipliers[active])

    @property
    def rank_one_cuts(self) -> Cuts:
        """One cut for each singular value of a multiplier, down to 1e-10 of its largest.

        They give a better bound than `cuts`, since each gets a weight of its own.
        """
        U, sigma, Vh = np.linalg.svd(self.multipliers, full_matrices=False)
        k, j = np.nonzero(sigma > 1e-10 * sigma[:, :1])
        u = U[k, :, j]
        v = Vh[k, j] if self.problem.measure.bounded else -u.conj()
        return self._cuts(self.omega[k], u[:, :, None] * v[:, None, :])

    def _cuts(self, omega: Array, ports: Array) -> Cuts:
        """The cuts on ΔG that follow from Re ⟨P, G + ΔG⟩ ≤ c · ‖P‖_nuclear, for each P of `ports`.

        For a bounded-real model c = 1 − margin. For a positive-real one c = −margin, and P ⪯ 0.
        """
        problem = self.problem
        nuclear = np.linalg.svd(ports, compute_uv=False).sum(axis=1)
        G = problem.form.evaluator(problem.form.outputs)(omega)
        current = (ports.conj() * G).real.sum(axis=(1, 2))
        return Cuts(omega, ports, (problem.measure.bounded - problem.margin) * nuclear - current)

    def solve(self, metric: LeastNorm, tol: float) -> None:
        """Iterate until the estimated gap is at most `tol`, or the effort is spent.

        The results are `best` and `lower`. `best` still has to be made admissible.
        """
        problem, coordinates = self.problem, self.problem.coordinates
        self.z, self.lower = metric.feasible(self.z), 0.0
        gap = least_gap = checked_gap = 1.0
        samples = problem.sampled(coordinates.change(self.z), self.omega)
        for _ in range(_MOST_ROUNDS):
            tick()
            on_grid = np.intersect1d(problem.grid, samples.omega[samples.values > 0])
            self._exchange(np.union1d(samples.peaks, on_grid))
            # An inset that lengthens z by tol/3 still lets the gap close, so none smaller is used.
            inset = self._inset(metric, max(_INSET_FRACTION * min(least_gap, _WIDEST_GAP), tol / 3))
            inner = Penalized(problem, metric, self.omega, self.multipliers, self.penalty, inset)
            point = inner.minimize(self.z, _GRADIENT_FRACTION * max(gap, tol))
            self.z, self.multipliers = point.z, point.multipliers

            # The sum of all multipliers' cuts is one cut, whose normal the gradient holds.
            normal = metric.gradient(self.z) - point.gradient
            bound = metric.solve(-normal[None], self.cuts.limits.sum(keepdims=True)).lower
            self.lower = max(self.lower, bound)
            change = coordinates.change(self.z)
            samples = problem.sampled(change, self.omega)
            restored = self._toward_interior(change, samples.peaks)
            estimate = self.norm(restored)
            if estimate < self.estimate and gap < checked_gap / _CHECK_STEP:
                missed, checked_gap = problem.uncertified(restored, self.omega), gap
                estimate = self.norm(
                    self._toward_interior(change, np.union1d(samples.peaks, missed))
                )
            if estimate < self.estimate:
                self.best, self.estimate = change, estimate
            length = metric.length(self.z) + estimate - self.norm(change)
            before, gap = gap, max(1 - self.lower / (length or 1.0), 0.0)
            least_gap = min(least_gap, gap)
            if gap <= tol or problem.is_exhausted:
                return
            if gap > before / _PENALTY_GROWTH and inner.has_converged:
                largest = _MAX_PENALTY if inner.is_exact else _MAX_PENALTY_MEAN
                self.penalty = min(self.penalty * _PENALTY_GROWTH, largest)

    def _toward_interior(self, change: Array, peaks: Array) -> Array:
        """The change, moved toward the interior until these peaks vanish to first order."""
        fraction = needed_fraction(self.problem, change, self.interior, peaks)
        return np.asarray(change + fraction * (self.interior - change))

    def _inset(self, metric: LeastNorm, cost: float) -> Array:
        """The inset at each working frequency, which lengthens z by `cost`, relatively.

        It is t times the interior model's slack. To first order ½‖z‖² grows by
        t · Σ ‖Λ‖_nuclear · slack, which gives t.
        """
        problem, form = self.problem, self.problem.form
        if self.norm(self.interior) < _FAR_INTERIOR * metric.length(self.z):
            return np.zeros(len(self.omega))
        inside = form.evaluator(form.outputs + self.interior)(self.omega)
        slack = np.maximum(-problem.measure.values(inside) - problem.margin, 0)
        total = float(np.linalg.svd(self.multipliers, compute_uv=False).sum(axis=1) @ slack)
        fraction = cost * metric.length(self.z) ** 2 / total if total else 0.0
        return np.asarray(min(fraction, _DEEPEST_INSET) * slack)

    def _exchange(self, violated: Array) -> None:
        """Drop the frequencies that have long been inactive, and add the `violated` ones."""
        self.inactive = np.where(self.multipliers.any(axis=(1, 2)), 0, self.inactive + 1)
        kept = (self.inactive <= _INACTIVE_ROUNDS) | np.isin(self.omega, violated)
        fresh = np.setdiff1d(violated, self.omega)
        self.omega = np.r_[self.omega[kept], fresh]
        self.inactive = np.pad(self.inactive[kept], (0, len(fresh)))
        self.multipliers = np.pad(self.multipliers[kept], ((0, len(fresh)), (0, 0), (0, 0)))
