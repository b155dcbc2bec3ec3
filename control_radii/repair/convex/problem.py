"""What the solvers share: the violation of a changed model, its certificate, and the effort."""

from __future__ import annotations

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...engine.climb import climb, local_maxima
from ...linalg.arrays import EPS, Array, frobenius
from ...measures.gain import Violation
from ...passivity.allowance import ROUNDING_FACTOR, refined_violation
from ...passivity.margins import bands_short_of
from .coordinates import Coordinates

# Effort is counted in operations, weighted so that a core does about 2e10 a second. Unlike a clock,
# that gives the same result on every machine. The budget of a repair is max(_OPERATIONS,
# _DECOMPOSITIONS · the cost of one SVD of G): about 8 s, and more for many ports. Empirical, like
# the coefficients of all the cost models in this package.
_OPERATIONS, _DECOMPOSITIONS = 1.6e11, 25_000
# The grid includes min |pole| / k and k · max |pole| for these k. Violations next to a fixed DC
# gain or D can lie that far out, and sampling finds them more cheaply than the certificate.
_TAILS = np.array([3, 30, 1e2, 1e3])
# Peaks of the violation are refined to a relative accuracy of _PEAK_TOL, in at most _PEAK_STEPS
# steps, and at most _MOST_PEAKS at once. A cut is valid at any frequency, so rough peaks will do.
_PEAK_TOL, _PEAK_STEPS, _MOST_PEAKS = 0.05, 12, 500
# G varies on the scale of the distance d to the nearest pole. So peaks with |ω₁ − ω₂| <
# _CLOSEST_PEAKS · d are taken for rounding ripples on one peak, and need one cut. Empirical.
_CLOSEST_PEAKS = 0.02
# G is evaluated in chunks of about this many entries (32 MB), to bound the memory.
_CHUNK_ENTRIES = 2**21
# The frequencies at which the states' size is sampled; its order of magnitude is enough.
_FEW_STARTS = 40


class Cuts(NamedTuple):
    """Every admissible change has Re ⟨ports[k], ΔG(omega[k])⟩ ≤ limits[k].

    ports[k] has the shape of G. It is u v* for an output direction u and an input direction v, or a
    sum of such terms.
    """

    omega: Array
    ports: Array
    limits: Array


class Samples(NamedTuple):
    """The violation `values` at sorted frequencies `omega`, and the frequencies of its peaks.

    Only local maxima that violate by more than rounding count as `peaks`.
    """

    omega: Array
    values: Array
    peaks: Array


class Problem:
    """Find z such that the model after `coordinates.change(z)` has the margin everywhere.

    The violation of a matrix G is `measure.values(G) + margin`, which must not be positive. `grid`
    holds the frequencies that are always sampled. The solvers add their cost to `spent`, and stop
    near `budget`. At one frequency, `sample_cost` is that of the violation alone, and
    `decomposition_cost` that of the singular vectors or eigenvectors of G.
    """

    def __init__(self, coordinates: Coordinates, kind: str, margin: float, noise: float) -> None:
        self.coordinates, self.form = coordinates, coordinates.form
        self.kind, self.margin, self.noise = kind, margin, noise
        self.measure = Violation(kind, *self.form.shape)
        response = self.form.compact
        slow, fast = response.pole_range
        tails = np.concatenate([slow / _TAILS, fast * _TAILS])
        tails = tails if response.is_symmetric else np.concatenate([tails, -tails])
        self.grid = np.union1d(response.starts(), tails)

        entries, n = math.prod(self.form.shape), response.system.n
        self.decomposition_cost = 1e5 + entries * (3000 + 40 * min(self.form.shape))
        solves = 0 if response.spectrum.is_modal else 8 * n**2 * response.system.inputs
        self.sample_cost = self.decomposition_cost / 3 + n * (300 + 8 * entries) + solves
        self.budget = max(_OPERATIONS, _DECOMPOSITIONS * self.decomposition_cost)
        self.spent = 0.0

    @property
    def is_exhausted(self) -> bool:
        return self.spent >= self.budget

    @property
    def max_change_norm(self) -> float:
        """A bound on the H2 norm of any admissible change, over all frequencies; may be infinite.

        It is ‖G + ΔG‖ + ‖G‖, and is known only for a bounded-real model with a band. A gain of at
        most 1 bounds the squared H2 norm by min(p, m) in discrete time. In continuous time it
        bounds the Hankel singular values, and so the strictly proper part's squared norm by
        −2 Re tr A.
        """
        factor = self.coordinates.everywhere
        if not self.measure.bounded or factor is None:
            return math.inf
        if self.form.whole.boundary.c:
            passive = math.sqrt(min(self.form.shape))
        else:
            proper = -2 * float(self.form.whole.spectrum.poles.real.sum())
            passive = math.sqrt(proper + min(self.form.shape) * abs(factor[-1, -1]) ** 2)
        return passive + frobenius(self.form.outputs @ factor)

    @property
    def no_cuts(self) -> Cuts:
        """An empty set of cuts."""
        return Cuts(np.zeros(0), np.zeros((0, *self.form.shape), dtype=complex), np.zeros(0))

    def normals(self, cuts: Cuts) -> Array:
        """The rows r with r · z = Re ⟨ports, ΔG⟩."""
        omega, where = np.unique(cuts.omega, return_inverse=True)
        return self.coordinates.normals(cuts.ports, self.coordinates.functions(omega)[where])

    def sampled(self, change: Array, hints: Array) -> Samples:
        """The violation on the grid and at the `hints`, refined around its peaks."""
        response = self.form.evaluator(self.form.outputs + change)

        def violation(omega: Array) -> Array:
            self.spent += len(omega) * self.sample_cost
            entries = len(omega) * math.prod(self.form.shape)
            parts = np.array_split(omega, 1 + entries // _CHUNK_ENTRIES)
            values: Array = np.concatenate([self.measure.values(response(part)) for part in parts])
            return values + self.margin

        omega = np.union1d(self.grid, hints)
        omega, values = climb(
            violation,
            omega,
            violation(omega),
            _PEAK_TOL,
            noise=self.noise + EPS * np.linalg.norm(change, axis=0) @ self._state_sizes,
            above=0.0,
            most=_MOST_PEAKS,
            steps=_PEAK_STEPS,
        )
        peaks = local_maxima(values)
        peaks = self._distinct(omega, values, peaks[values[peaks] > self.noise])
        return Samples(omega, values, self._beyond_rounding(change, omega[peaks], values[peaks]))

    def _distinct(self, omega: Array, values: Array, peaks: Array) -> Array:
        """The indices `peaks`, with only the highest of each group within _CLOSEST_PEAKS."""
        inner = peaks[np.isfinite(omega[peaks])]
        if len(inner) < 2:
            return peaks
        poles = self.form.compact.axis_poles
        distance = np.abs(1j * omega[inner, None] - poles).min(axis=1, initial=math.inf)
        steps = np.diff(omega[inner]) / np.minimum(distance[1:], distance[:-1])
        bins = np.floor(np.r_[0.0, np.cumsum(steps)] / _CLOSEST_PEAKS)
        order = np.argsort(-values[inner], kind="stable")
        highest = order[np.unique(bins[order], return_index=True)[1]]
        return np.union1d(inner[highest], np.setdiff1d(peaks, inner))

    @cached_property
    def _state_sizes(self) -> Array:
        """How large each state gets; with a large C, that sets the noise of G."""
        X = self.form.states(self.form.compact.starts(_FEW_STARTS))
        return np.asarray(np.linalg.norm(X, axis=2).max(axis=0))

    def _beyond_rounding(self, change: Array, omega: Array, values: Array) -> Array:
        """Those frequencies `omega` at which the violation is more than rounding.

        `values` are the sampled violations. Without shared poles they are recomputed more
        accurately.
        """
        if not omega.size:
            return omega
        if self.form.has_shared_poles:  # short sums, which refining cannot improve
            terms = np.linalg.norm(self.form.outputs + change, axis=0)
            noise = ROUNDING_FACTOR * EPS * np.abs(self.form.states(omega)[:, :, 0]) @ terms
        else:
            values, noise = refined_violation(self.form.changed(change), self.measure, omega)
            values = values + self.margin
            self.spent += 100 * len(omega) * self.form.whole.system.n**2
        # At 0 and ∞ the value of G may be fixed, and no cut can remove its rounding error. So the
        # threshold there is the bound on that error.
        is_end = np.isin(np.abs(omega), (0.0, math.inf))
        return np.asarray(omega[values > np.where(is_end, noise, self.noise)])

    def uncertified(self, change: Array, hints: Array) -> Array:
        """One frequency in each band that fails the test of all frequencies; none if it passes.

        They join the grid, so that sampling finds these violations from now on.
        """
        is_cheap, n = self.form.has_shared_poles, self.form.whole.system.n
        self.spent += 10 * len(self.grid) * self.sample_cost + (0 if is_cheap else 200 * n**3)
        bands = bands_short_of(self.form.changed(change), self.kind, self.margin, hints)
        omega = np.array([band.omega for band in bands])
        self.grid = np.union1d(self.grid, omega)
        return omega
