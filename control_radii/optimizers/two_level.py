"""The two-level method: the least ‖z‖ at which a family of smooth values all reach zero.

Inner level. On the sphere ‖z‖ = ε, raise the least value by the norm-constrained gradient flow.
Each step maximizes the linearizations of all low values at once, less a proximal term. With one
value that is a projected Euler step; with several it follows the ridge on which they are equal.
The stationary points are the flow's: z is a positive combination of the active gradients.

Outer level. Newton's method on ε, with the derivative that stationarity gives for free, and
bisection back toward the last ε wherever the values are undefined. For Hamiltonian eigenvalues
the value is (Re λ)² − δ², on which a Newton step is the square-root model, (4.5) and (4.6)
of the reference.

Reference. Fazzi, Guglielmi and Lubich, "Finding the nearest passive or nonpassive system via
Hamiltonian eigenvalue optimization".

Caveat. The result is a local optimum. The constants below are empirical. They affect the time and
how short z gets, but not its validity: only a z that passed `Constraints.certify` is returned.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from itertools import compress
from typing import Any

import numpy as np

from ..linalg.arrays import Array
from ..linalg.least_norm import Infeasible, least_distance
from ..progress import tick

# The limit on the steps on one sphere, after which ε is corrected in any case; and the evaluations
# beyond the budget that may change ε alone, so as to end at a feasible point.
_INNER_STEPS, _EXTRA_STEPS = 25, 25
# The ρ of `_Point.multipliers` is _SOFTNESS times the gain that the least value alone would make,
# so that the step is off by about 1/30 and its problem stays well conditioned. A squared tangential
# gradient counts as at least _LEAST_TANGENT · unit², which keeps ρ > 0 at a stationary point.
_SOFTNESS, _LEAST_TANGENT = 30, 1e-8
# The first step from the origin is halved until the values are defined, down to 2⁻¹¹ ≈ 1/2000.
_MOST_HALVINGS = 11
# The inner level is stationary if the predicted gain ≤ _STATIONARY · tol · |slope| · ε: it would
# change ε by a fiftieth of the tolerance. After one step, and if slope > 0, it also ends at
# gain ≤ _SMALL_GAIN · |least value| · min(1, step factor): changing ε then gains 100 times more.
_STATIONARY, _SMALL_GAIN = 0.02, 0.01
# As in a trust region, with ratio = actual/predicted gain: the step factor doubles if ratio >
# _GOOD_RATIO, up to _LONGEST_STEP, and is multiplied by _SHRINK if ratio ≤ _POOR_RATIO.
_GOOD_RATIO, _POOR_RATIO, _SHRINK, _LONGEST_STEP = 0.6, 0.1, 0.35, 1e3
# A certificate is costly, so before convergence a feasible z gets one only if ‖z‖ < this · ‖best‖.
_WORTH_CERTIFYING = 0.9


@dataclass(frozen=True)
class Linearization:
    """Values that must not be negative, and their gradients in z.

    `probes[k]` identifies value k, by its frequency for instance, so that it can be evaluated again
    at another z. The last `side` values are side constraints, in units of their own.
    """

    values: Array
    gradients: list[Any]
    probes: list[Any] = field(default_factory=list)
    side: int = 0


class Constraints(ABC):
    """The family of values that must all become nonnegative."""

    @abstractmethod
    def linearize(self, z: Any, probes: list[Any]) -> Linearization | None:
        """The lowest values at z and those of `probes`; None where they are undefined."""

    def certify(self, z: Any) -> bool:
        """Whether z is feasible for the whole family, given that no linearized value is negative.

        After False, `linearize` is called at z again, and should then include the violation.
        """
        return True


class Space:
    """The space of z and of the gradients: plain arrays. A subclass may hold them in factors."""

    def gram(self, items: list[Any]) -> Array:
        """The matrix of the inner products Re tr(a*b) of all items."""
        flat = np.array([item.ravel() for item in items])
        return np.asarray((flat @ flat.conj().T).real)

    def norm(self, z: Any) -> float:
        return math.sqrt(self.gram([z])[0, 0])

    def scaled(self, z: Any, factor: float) -> Any:
        return z * factor

    def advance(self, z: Any, gradients: list[Any], weights: Array, along: float) -> Any:
        """z · along + Σ weights · gradients."""
        return z * along + np.tensordot(weights, np.array(gradients), 1)


class _Point:
    """A z with its linearization, and the inner products that the steps need.

    - `unit`: the norm of the gradient of the least main value, unless one is passed in.
    - `scale`: the factors that give the gradient of each side constraint that norm; 1 for the rest.
    - `values`, `least`, `gram`: the scaled values, their minimum, and their gradients' Gram matrix.
    - `size`: ε = ‖z‖.
    - `radial`: the derivative of each value along z/‖z‖.
    - `tangent`: the Gram matrix of the gradients projected onto the tangent space of the sphere.
    """

    def __init__(self, z: Any, found: Linearization, space: Space, unit: float | None) -> None:
        self.z, self.found = z, found
        gram = space.gram([*found.gradients, z])
        sizes = np.sqrt(np.diag(gram)[:-1])
        main = len(sizes) - found.side
        self.unit = unit or (float(sizes[found.values[:main].argmin()]) if main else 1.0) or 1.0
        self.scale = np.ones(len(sizes))
        # Floors such as 1e-100, here and below, only keep a zero gradient from dividing by zero.
        self.scale[main:] = self.unit / np.maximum(sizes[main:], 1e-100)
        self.values = found.values * self.scale
        self.least = float(self.values.min())
        self.size = math.sqrt(gram[-1, -1])
        self.gram = gram[:-1, :-1] * self.scale * self.scale[:, None]
        self.radial = gram[:-1, -1] * self.scale / (self.size or 1.0)
        self.tangent = self.gram - np.outer(self.radial, self.radial)

    def multipliers(self, length: float) -> Array:
        """Convex weights w of the step d = length · Σ w_k g_k, for the tangential gradients g_k.

        That d maximizes t − ‖d‖²/(2 · length), with t = min(values + g · d). Subtracting the small
        penalty (t − least)²/(2ρ) as well makes this a least-distance problem in (d, t). If that
        fails, the least value gets all the weight.
        """
        weights = np.eye(len(self.values))[self.values.argmin()]
        if len(weights) == 1:
            return np.asarray(weights)
        steepness = max(float(weights @ self.tangent @ weights), _LEAST_TANGENT * self.unit**2)
        rho = _SOFTNESS * length * steepness
        gradients = _factor(self.tangent) * math.sqrt(length / rho)
        rows = np.hstack([gradients, np.ones((len(weights), 1))])
        size, limits = np.linalg.norm(rows, axis=1), (self.values - self.least) / rho - 1
        try:
            found = least_distance(rows / size[:, None], limits / size)
        except Infeasible:
            return np.asarray(weights)
        return np.asarray(found / size / (found / size).sum())


def _factor(gram: Array) -> Array:
    """A matrix F with F Fᵀ = gram, for a positive semidefinite `gram` of any scaling."""
    size = np.sqrt(np.maximum(np.diag(gram), 1e-300))
    values, vectors = np.linalg.eigh(gram / size / size[:, None])
    return np.asarray(size[:, None] * vectors * np.sqrt(np.maximum(values, 0)))


class TwoLevel:
    """One run from one start; `best` is the shortest certified z so far.

    `tol` is the relative accuracy wanted of ‖z‖, and `budget` the number of linearizations left.
    `step_factor` is the length of an inner step, relative to ε, for a gradient of norm `unit`.
    `probes` name the values that were active in the last step, which are linearized again.
    """

    def __init__(self, constraints: Constraints, space: Space, tol: float, budget: int) -> None:
        self.constraints, self.space, self.tol, self.budget = constraints, space, tol, budget
        self.best: Any = None
        self.best_size = math.inf
        self.probes: list[Any] = []
        self.step_factor = 1.0

    def evaluate(self, z: Any, unit: float | None = None) -> _Point | None:
        """The linearization at z, charged to the budget; None where the values are undefined."""
        tick()
        self.budget -= 1
        found = self.constraints.linearize(z, self.probes)
        return None if found is None else _Point(z, found, self.space, unit)

    def record(self, point: _Point) -> bool:
        """Keep a feasible point if it is the shortest so far; False if `certify` rejects it."""
        if point.size >= self.best_size:
            return True
        if passed := self.constraints.certify(point.z):
            self.best, self.best_size = point.z, point.size
        return passed

    def leave_origin(self, point: _Point) -> _Point | None:
        """A first point: half of the shortest step that satisfies the linearization at z = 0.

        It is halved further until the values are defined. None if there is no such point.
        """
        size = np.maximum(np.sqrt(np.diag(point.gram)), 1e-100)
        try:
            weights = least_distance(_factor(point.gram) / size[:, None], point.values / size)
        except Infeasible:
            return None
        step = self.space.advance(point.z, point.found.gradients, weights / size * point.scale, 0.0)
        for fraction in 0.5 ** np.arange(1, _MOST_HALVINGS + 1) if weights.any() else ():
            if moved := self.evaluate(self.space.scaled(step, float(fraction))):
                return moved
        return None

    def maximize_on_sphere(self, point: _Point, steps: int) -> tuple[_Point, float, bool]:
        """The inner level: raise the least value at constant ε, in at most `steps` steps.

        Returns (point, slope, is_stationary), with slope = d(least value)/dε.
        """
        for step in range(steps + 1):
            length = self.step_factor * point.size / point.unit
            weights = point.multipliers(length)
            slope = float(weights @ point.radial)
            gain = float((point.values + length * point.tangent @ weights).min()) - point.least
            is_stationary = gain <= _STATIONARY * self.tol * abs(slope) * point.size
            is_small = gain <= _SMALL_GAIN * abs(point.least) * min(1.0, self.step_factor)
            is_enough = step and slope > 0 and is_small
            if is_stationary or is_enough or step == steps or self.budget <= 0:
                break
            self.probes = active = list(compress(point.found.probes, weights > 0))
            # Step along the weighted gradients less their radial part, and return to the sphere.
            along, step_weights = 1 - length * slope / point.size, length * weights * point.scale
            z = self.space.advance(point.z, point.found.gradients, step_weights, along)
            trial = self.evaluate(self.space.scaled(z, point.size / self.space.norm(z)), point.unit)
            ratio = -1.0 if trial is None else (trial.least - point.least) / gain
            growth = 2 if ratio > _GOOD_RATIO else 1 if ratio > _POOR_RATIO else _SHRINK
            self.step_factor = min(self.step_factor * growth, _LONGEST_STEP)
            if trial and ratio > 0:
                point = trial
            elif trial and trial.found.probes:
                # The lowest values at the rejected point join the linearization at this one.
                # Four of them limit the cost of the next evaluation.
                worst = np.argsort(trial.values[: len(trial.found.probes)])[:4]
                self.probes = active + [trial.found.probes[k] for k in worst]
                point = self.evaluate(point.z, point.unit) or point
        return point, slope, is_stationary

    def run(self, start: Any, inner_steps: int = _INNER_STEPS) -> Any:
        """The outer level. Returns the shortest certified z, or None if none was found.

        With no inner steps, only the length of `start` changes.
        """
        point = self.evaluate(start)
        if point and point.least >= 0 and not self.record(point):
            point = self.evaluate(start)
        if point and not point.size:
            point = None if point.least >= 0 else self.leave_origin(point)
        # The last relative change of ε; the next must lie between −limit and 4 · limit.
        limit, change = 0.5, 0.0
        # Beyond the budget only the length changes, to end at a feasible point.
        while point and self.budget > -_EXTRA_STEPS:
            steps = inner_steps if self.budget > 0 else 0
            point, slope, is_stationary = self.maximize_on_sphere(point, steps)
            is_final = is_stationary or not inner_steps or self.budget <= 0
            # A least value between 0 and `slack` puts ε within `tol` of its root.
            slack = self.tol * abs(slope) * point.size
            is_done = is_final and (point.least <= slack or slope <= 0)
            if point.least >= 0 and (is_done or point.size < _WORTH_CERTIFYING * self.best_size):
                if not self.record(point):
                    point = self.evaluate(point.z)
                    continue
                if is_final and point.least <= slack:
                    break
            if slope <= 0 and point.least < 0 and is_final:
                break  # a longer z would not help
            # Newton's relative change of ε aims at slack/2. Without a positive slope, take the
            # longest step: outward if infeasible, inward if feasible.
            shortfall = slack / 2 - point.least
            newton = shortfall / (slope * point.size) if slope > 0 else -point.least * math.inf
            # ε may halve or triple. A long step that reverses the last one has a root between
            # them, so the limit contracts to 2/3 of that one.
            oscillates = newton * change < 0 and abs(newton) > abs(change) / 2
            limit = min(abs(change) / 1.5 if oscillates else 2 * limit, 0.5)
            change = float(np.clip(np.nan_to_num(newton), -limit, 4 * limit))
            point, change = self.resize(point, change)
        return self.best

    def resize(self, origin: _Point, change: float) -> tuple[_Point | None, float]:
        """(the point at (1 + change) · z, change), with `change` halved until that is defined.

        Below tol/10 the point is None: `origin` is at the edge of the domain, and kept if feasible.
        """
        while not (point := self.evaluate(self.space.scaled(origin.z, 1 + change))):
            change /= 2
            if abs(change) < self.tol / 10:
                if origin.least >= 0:
                    self.record(origin)
                break
        return point, change
