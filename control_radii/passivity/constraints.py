"""Passivity margins as functions of a structured change z, for the two-level method."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..engine.climb import climb, local_maxima
from ..engine.response import Response, evaluate
from ..linalg.arrays import Array, adjoint, frobenius
from ..linalg.spectrum import Spectrum
from ..measures.gain import Violation
from ..measures.hamiltonian import rightmost_half
from ..models.intake import from_matrices
from ..models.model import Model
from ..models.structure import Pattern
from ..optimizers.two_level import Constraints, Linearization
from .margins import bands_short_of

_MOST_VALUES = 40


class ModelConstraints(Constraints):
    """Keeps the poles `clearance` inside the boundary; subclasses add what they aim at."""

    def __init__(self, model: Model, pattern: Pattern, kind: str, clearance: float) -> None:
        self.model, self.pattern, self.kind, self.clearance = model, pattern, kind, clearance
        self.measure = Violation(kind, model.core.outputs, model.core.inputs)
        self.moves_poles = "A" in pattern.letters(model.given.n)
        self.spectrum = model.core.spectrum

    def changed(self, z: Array) -> Model:
        """The changed model, balanced afresh."""
        return from_matrices(
            self.model.given.plus(self.pattern.apply(z)), self.model.dt, self.model.E
        )

    def pulled(self, changed: Model, gradient: Array) -> Array:
        """A gradient in the core's matrices, as one in z."""
        n = changed.core.n
        gradient = gradient.real.copy() if self.model.core.is_real else gradient.copy()
        gradient[:n] = adjoint(changed.left) @ gradient[:n]
        gradient[:, :n] = gradient[:, :n] @ adjoint(changed.right)
        return self.pattern.adjoint(gradient)

    def with_poles(
        self,
        changed: Model,
        spectrum: Spectrum,
        values: list[float],
        gradients: list[Array],
        probes: list[Any],
        side: int = 0,
    ) -> Linearization:
        """Append the constraints of the poles nearest the boundary, and pull all back to z."""
        depth = changed.boundary.depth(spectrum.poles)
        order = np.argsort(depth)
        if changed.core.is_real:
            order = order[spectrum.poles[order].imag >= 0]
        p, m = changed.core.D.shape
        for k in order[: 12 * self.moves_poles]:
            pole = spectrum.poles[k]
            outward = np.exp(1j * np.angle(pole)) if changed.discrete else 1.0
            left = spectrum.modes.left[k] * min(1.0, 1e12 / spectrum.modes.condition[k])
            gradient = -outward * np.outer(left, spectrum.modes.right[:, k]).conj()
            values.append(float(depth[k]) - self.clearance)
            gradients.append(np.pad(gradient, ((0, p), (0, m))))
            side += 1
        pulled = [self.pulled(changed, gradient) for gradient in gradients]
        return Linearization(np.array(values), pulled, probes, side)

    def linearize(self, z: Array, probes: list[Any]) -> Linearization | None:
        changed = self.changed(z)
        return self.with_poles(changed, changed.core.spectrum, [], [], [])


class FrequencyMargin(ModelConstraints):
    """The margin at its local minima over frequency, less the one wanted.

    Where it is zero, two Hamiltonian eigenvalues meet on the axis and both gradients are
    parallel. Unlike the eigenvalues, it stays smooth through that point and beyond.
    """

    def __init__(
        self,
        model: Model,
        pattern: Pattern,
        kind: str,
        clearance: float,
        margin: float,
        noise: float,
    ) -> None:
        super().__init__(model, pattern, kind, clearance)
        self.margin, self.noise = margin, noise
        self.hints: Array = np.zeros(0)
        # A fixed D without room makes the margin decay like 1/ω², which a weight undoes.
        room = -float(self.measure.values(model.core.D[None])[0]) - margin
        is_pinned = (
            "D" not in pattern.letters(model.given.n) and room <= noise and not model.discrete
        )
        self.corner = (
            float(np.abs(self.spectrum.poles).max(initial=0.0) or 1.0) if is_pinned else math.inf
        )

    def weight(self, omega: Array) -> Array:
        return np.ones(len(omega)) if math.isinf(self.corner) else 1 + (omega / self.corner) ** 2

    def linearize(self, z: Array, probes: list[Any]) -> Linearization | None:
        changed = self.changed(z)
        response = Response(changed.core, changed.boundary)
        if (changed.boundary.depth(response.spectrum.poles) <= 0).any():
            return None

        def violation(omega: Array) -> Array:
            return np.asarray(
                (evaluate(response, self.measure.values, omega) + self.margin) * self.weight(omega)
            )

        omega = np.union1d(response.starts(), np.r_[self.hints, [probe[0] for probe in probes]])
        if math.isfinite(self.corner):
            omega = np.union1d(omega[np.isfinite(omega)], self.corner * np.array([30, 3e3]))
        values = violation(omega)
        spread = abs(values.max()) + self.margin + 1e-3 * float(np.median(np.abs(values)))
        omega, values = climb(
            violation,
            omega,
            values,
            1e-4,
            noise=self.noise,
            above=values.max() - spread,
            most=_MOST_VALUES,
        )
        peaks = local_maxima(values)
        omega = omega[peaks[np.argsort(-values[peaks])[:_MOST_VALUES]]]
        branches, U, V = self.measure.directions(response(omega))
        cuts = [(omega[k], U[k, :, j], V[k, :, j]) for k, j in np.ndindex(branches.shape)]
        order = np.argsort(-((branches + self.margin) * self.weight(omega)[:, None]).ravel())
        cuts = [cuts[k] for k in order[:_MOST_VALUES]] + probes[-_MOST_VALUES:]
        found, gradients = self._cut_values(response, cuts)
        return self.with_poles(changed, response.spectrum, found, gradients, cuts)

    def _cut_values(self, response: Response, cuts: list[Any]) -> tuple[list[float], list[Array]]:
        """Re u*Gv never exceeds the violation, so an old (ω, u, v) is a valid cut at any z."""
        _, B, C, D = response.system.matrices
        omega, u, v = (np.array(column) for column in zip(*cuts, strict=True))
        points = response.boundary.points(omega)
        finite = np.isfinite(points)
        x, y = np.zeros((2, len(cuts), len(B)), dtype=complex)
        x[finite] = response.spectrum.solve(points[finite], B @ v[finite].T).T
        y[finite] = response.spectrum.solve(
            points[finite], adjoint(C) @ u[finite].T, conjugated=True
        ).T
        weight = self.weight(omega)
        violation = (u.conj() * (x @ C.T + v @ D.T)).sum(axis=1).real - self.measure.bounded
        left, right = -weight[:, None] * np.hstack([y, u]), np.hstack([x, v]).conj()
        return list(-(violation + self.margin) * weight), list(map(np.outer, left, right))

    def certify(self, z: Array) -> bool:
        changed = self.changed(z)
        response = Response(changed.core, changed.boundary)
        bands = bands_short_of(response, self.kind, self.margin, self.hints)
        self.hints = np.union1d(self.hints, [band.omega for band in bands])
        return not bands and bool((response.spectrum.sides(changed.boundary) > 0).all())


class HamiltonianMargin(ModelConstraints):
    """(Re λ)² − δ² for the Hamiltonian eigenvalues nearest the axis, with A and D kept valid."""

    def __init__(
        self, model: Model, pattern: Pattern, kind: str, clearance: float, delta: float
    ) -> None:
        super().__init__(model, pattern, kind, clearance)
        self.delta = delta

    def eigenvalues(
        self, changed: Model, most: int
    ) -> tuple[Array, list[float], list[Array]] | None:
        found = rightmost_half(changed.core, self.measure.form(0.0, np.zeros(0)), most)
        if found is None:
            return None
        real = found[0].real
        gradients = [2 * part * gradient for part, gradient in zip(real, found[1], strict=True)]
        return found[0], list(real**2 - self.delta**2), gradients

    def linearize(self, z: Array, probes: list[Any]) -> Linearization | None:
        changed = self.changed(z)
        spectrum = changed.core.spectrum
        found = self.eigenvalues(changed, _MOST_VALUES)
        if found is None or (spectrum.poles.real >= 0).any():
            return None
        _, values, gradients = found
        n, D = changed.core.n, changed.core.D
        branches, U, V = (part[0] for part in self.measure.directions(D[None]))
        side = len(branches) * ("D" in self.pattern.letters(n))
        for k in range(side):
            values.append(-float(branches[k]) - 1e-6 * frobenius(D))
            gradients.append(np.pad(-np.outer(U[:, k], V[:, k].conj()), ((n, 0), (n, 0))))
        return self.with_poles(changed, spectrum, values, gradients, [], side)


class HamiltonianApproach(HamiltonianMargin):
    """δ² − (Re λ)² for the eigenvalue nearest the axis: the flow in the opposite direction."""

    def linearize(self, z: Array, probes: list[Any]) -> Linearization | None:
        changed = self.changed(z)
        found = self.eigenvalues(changed, 1)
        if found is None or (np.linalg.eigvals(changed.core.A).real >= 0).any():
            return None
        return Linearization(-np.array(found[1]), [-self.pulled(changed, found[2][0])])
