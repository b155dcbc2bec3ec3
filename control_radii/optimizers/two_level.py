"""The two-level method: the least ‖z‖ at which a family of smooth values all reach zero.

Inner level. On the sphere ‖z‖ = ε, raise the least value by the norm-constrained gradient flow.
Each step maximizes the linearizations of all low values at once, less a proximal term. With one
value that is a projected Euler step; with several it follows the crease on which they are equal.
The stationary points are the flow's: z is a positive combination of the active gradients.

Outer level. Newton's method on ε, with the derivative that stationarity gives for free, and
bisection back toward the last ε wherever the values are undefined. For Hamiltonian eigenvalues
the value is (Re λ)² − δ², on which a Newton step is the square-root model, (4.5) and (4.6).

Reference. Fazzi, Guglielmi and Lubich, "Finding the nearest passive or nonpassive system via
Hamiltonian eigenvalue optimization".

Caveat. The result is a local optimum.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..linalg.arrays import Array
from ..linalg.least_norm import Infeasible, least_distance
from ..progress import tick

# Steps on one sphere, and steps in length alone once the budget is spent.
_INNER_STEPS, _EXTRA_STEPS = 25, 25
# The penalty on the minimum is this much softer than the step, which keeps its problem well posed.
_SOFTNESS, _LEAST_TANGENT = 30, 1e-8
# The first step from the origin is halved at most this often until the values are defined.
_MOST_HALVINGS = 11
# The inner level ends at a gain below these shares: of the tolerance, or of what is still missing.
_STATIONARY, _ENOUGH = 0.02, 0.01
# As in a trust region, steps grow if they gain this share of the prediction, and shrink below that.
_GOOD_RATIO, _POOR_RATIO, _SHRINK, _MOST_DAMPING = 0.6, 0.1, 0.35, 1e3
# A certificate is costly, so on the way only a point this much shorter than the best gets one.
_WORTH_CERTIFYING = 0.9


@dataclass(frozen=True)
class Linearization:
    """Values that must not be negative, and their gradients.

    `probes` identify values to look at again from another z. The last `side` values are
    constraints in units of their own.
    """

    values: Array
    gradients: list[Any]
    probes: list[Any] = field(default_factory=list)
    side: int = 0


class Constraints(ABC):
    """What the method must achieve."""

    @abstractmethod
    def linearize(self, z: Any, probes: list[Any]) -> Linearization | None:
        """The lowest values at z and those of `probes`; None where they are undefined."""

    def certify(self, z: Any) -> bool:
        """A global test of a point at which no value is negative."""
        return True


class Space:
    """Parameters held in full. A subclass may hold them in factors."""

    def gram(self, items: list[Any]) -> Array:
        """All real inner products."""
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
    """A linearization, with side constraints brought to the units of the others."""

    def __init__(self, z: Any, found: Linearization, space: Space, unit: float | None) -> None:
        self.z, self.found = z, found
        gram = space.gram([*found.gradients, z])
        sizes = np.sqrt(np.diag(gram)[:-1])
        main = len(sizes) - found.side
        self.unit = unit or (float(sizes[found.values[:main].argmin()]) if main else 1.0) or 1.0
        self.scale = np.ones(len(sizes))
        self.scale[main:] = self.unit / np.maximum(sizes[main:], 1e-100)
        self.values = found.values * self.scale
        self.least = float(self.values.min())
        self.size = math.sqrt(gram[-1, -1])
        self.gram = gram[:-1, :-1] * self.scale * self.scale[:, None]
        self.radial = gram[:-1, -1] * self.scale / (self.size or 1.0)
        self.tangent = self.gram - np.outer(self.radial, self.radial)

    def multipliers(self, length: float) -> Array:
        """The convex weights that maximize min(values + gradients · d) − ‖d‖²/(2 · length)."""
        weights = np.eye(len(self.values))[self.values.argmin()]
        if len(weights) == 1:
            return np.asarray(weights)
        # A soft penalty on the minimum turns this into a least-distance problem.
        reach = (
            _SOFTNESS
            * length
            * max(float(weights @ self.tangent @ weights), _LEAST_TANGENT * self.unit**2)
        )
        rows = np.hstack(
            [_factor(self.tangent) * math.sqrt(length / reach), np.ones((len(weights), 1))]
        )
        size = np.linalg.norm(rows, axis=1)
        try:
            found = least_distance(
                rows / size[:, None], ((self.values - self.least) / reach - 1) / size
            )
        except Infeasible:
            return np.asarray(weights)
        return np.asarray(found / size / (found / size).sum())


def _factor(gram: Array) -> Array:
    """Rows with these inner products."""
    size = np.sqrt(np.maximum(np.diag(gram), 1e-300))
    values, vectors = np.linalg.eigh(gram / size / size[:, None])
    return np.asarray(size[:, None] * vectors * np.sqrt(np.maximum(values, 0)))


class TwoLevel:
    """One run from one start; `best` is the shortest certified z so far."""

    def __init__(self, constraints: Constraints, space: Space, tol: float, budget: int) -> None:
        self.constraints, self.space, self.tol, self.budget = constraints, space, tol, budget
        self.best: Any = None
        self.best_size = math.inf
        self.probes: list[Any] = []
        self.damping = 1.0

    def look(self, z: Any, unit: float | None = None) -> _Point | None:
        tick()
        self.budget -= 1
        found = self.constraints.linearize(z, self.probes)
        return None if found is None else _Point(z, found, self.space, unit)

    def record(self, point: _Point) -> bool:
        """Keep a feasible point if it is the shortest; False if its test fails."""
        if point.size >= self.best_size:
            return True
        if passed := self.constraints.certify(point.z):
            self.best, self.best_size = point.z, point.size
        return passed

    def leave_origin(self, point: _Point) -> _Point | None:
        """The least step that the linearization at z = 0 asks for."""
        size = np.maximum(np.sqrt(np.diag(point.gram)), 1e-100)
        try:
            weights = (
                least_distance(_factor(point.gram) / size[:, None], point.values / size) / size
            )
        except Infeasible:
            return None
        step = self.space.advance(point.z, point.found.gradients, weights * point.scale, 0.0)
        for share in 0.5 ** np.arange(1, _MOST_HALVINGS + 1) if weights.any() else ():
            if moved := self.look(self.space.scaled(step, float(share))):
                return moved
        return None

    def climb(self, point: _Point, steps: int) -> tuple[_Point, float, bool]:
        """The inner level: (point, derivative of the least value in ε, whether stationary)."""
        for step in range(steps + 1):
            length = self.damping * point.size / point.unit
            weights = point.multipliers(length)
            slope = float(weights @ point.radial)
            gain = float((point.values + length * point.tangent @ weights).min()) - point.least
            is_stationary = gain <= _STATIONARY * self.tol * abs(slope) * point.size
            is_enough = (
                step and slope > 0 and gain <= _ENOUGH * abs(point.least) * min(1.0, self.damping)
            )
            if is_stationary or is_enough or step == steps or self.budget <= 0:
                break
            active = [
                probe
                for probe, weight in zip(point.found.probes, weights, strict=False)
                if weight > 0
            ]
            self.probes = active
            z = self.space.advance(
                point.z,
                point.found.gradients,
                length * weights * point.scale,
                1 - length * slope / point.size,
            )
            trial = self.look(self.space.scaled(z, point.size / self.space.norm(z)), point.unit)
            ratio = -1.0 if trial is None else (trial.least - point.least) / gain
            growth = 2 if ratio > _GOOD_RATIO else 1 if ratio > _POOR_RATIO else _SHRINK
            self.damping = min(self.damping * growth, _MOST_DAMPING)
            if trial and ratio > 0:
                point = trial
            elif trial and trial.found.probes:
                # What spoiled the step joins the model here.
                worst = np.argsort(trial.values[: len(trial.found.probes)])[:4]
                self.probes = active + [trial.found.probes[k] for k in worst]
                point = self.look(point.z, point.unit) or point
        return point, slope, is_stationary

    def run(self, start: Any, inner_steps: int = _INNER_STEPS) -> Any:
        """The outer level. With no inner steps, only the length of `start` changes."""
        point = self.look(start)
        if point and point.least >= 0 and not self.record(point):
            point = self.look(start)
        if point and not point.size:
            point = None if point.least >= 0 else self.leave_origin(point)
        reach, previous = 0.5, 0.0
        # Beyond the budget only the length changes, to end at a feasible point.
        while point and self.budget > -_EXTRA_STEPS:
            point, slope, is_stationary = self.climb(point, inner_steps if self.budget > 0 else 0)
            is_settled = is_stationary or not inner_steps or self.budget <= 0
            room = self.tol * abs(slope) * point.size
            is_close = point.least <= room or slope <= 0
            if point.least >= 0 and (
                (is_settled and is_close) or point.size < _WORTH_CERTIFYING * self.best_size
            ):
                if not self.record(point):
                    point = self.look(point.z)
                    continue
                if is_settled and is_close and (slope > 0 or point.least <= room):
                    break
            newton = (
                (room / 2 - point.least) / (slope * point.size)
                if slope > 0
                else -point.least * math.inf
            )
            if slope <= 0 and point.least < 0 and is_settled:
                break
            # A step that reverses the last one has a root between them: bisect toward it.
            reach = (
                min(abs(previous) / 1.5, 0.5)
                if newton * previous < 0 and abs(newton) > abs(previous) / 2
                else min(2 * reach, 0.5)
            )
            previous = float(np.clip(np.nan_to_num(newton), -reach, 4 * reach))
            origin = point
            while not (point := self.look(self.space.scaled(origin.z, 1 + previous))):
                previous /= 2
                if abs(previous) < self.tol / 10:
                    if origin.least >= 0:
                        self.record(origin)
                    break
        return self.best
