"""Passivity margins as functions of a structured change z, for the two-level method.

z holds the free parameters of a `Pattern`, which maps them to a change of the user's
[[A, B], [C, D]]. Each class gives values that must not be negative, and their gradients in z; see
`optimizers.two_level`. The method only proposes changes, which are then tested. So the numbers here
affect speed and the size of the change, but no verdict.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..engine.climb import climb, local_maxima
from ..engine.response import Response, evaluate
from ..linalg.arrays import Array, adjoint, frobenius
from ..linalg.boundary import IMAGINARY_AXIS, Boundary, side_of
from ..measures.gain import Violation
from ..measures.hamiltonian import nearest_to_axis
from ..models.intake import from_matrices
from ..models.model import Model
from ..models.structure import Pattern
from ..optimizers.two_level import Constraints, Linearization
from .margins import bands_short_of

# One step linearizes at most _MOST_VALUES each of new cuts, earlier cuts or Hamiltonian
# eigenvalues, and the _MOST_POLES poles nearest the boundary. More give better steps, but make the
# least-distance problem of each step larger.
_MOST_VALUES, _MOST_POLES = 40, 12


def _are_inside(poles: Array, boundary: Boundary) -> bool:
    """Whether the margins are defined. No error is counted, since this is no verdict."""
    return bool((side_of(boundary.depth(poles), 0.0) > 0).all())


class ModelConstraints(Constraints):
    """Keeps the poles `clearance` inside the boundary; subclasses add constraints of their own."""

    def __init__(self, model: Model, pattern: Pattern, kind: str, clearance: float) -> None:
        self.model, self.pattern, self.kind, self.clearance = model, pattern, kind, clearance
        self.measure = Violation(kind, *model.core.D.shape)
        self.moves_poles = "A" in pattern.letters(model.given.n)

    def changed(self, z: Array) -> Model:
        """The changed model, balanced afresh."""
        return from_matrices(
            self.model.given.plus(self.pattern.apply(z)), self.model.dt, self.model.E
        )

    def gradient_in_z(self, changed: Model, gradient: Array) -> Array:
        """The chain rule, from a gradient in the matrices of `changed.core` to one in z."""
        n = changed.core.n
        gradient = gradient.real.copy() if self.model.core.is_real else gradient.copy()
        gradient[:n] = adjoint(changed.left) @ gradient[:n]
        gradient[:, :n] = gradient[:, :n] @ adjoint(changed.right)
        return self.pattern.adjoint(gradient)

    def with_poles(self, changed: Model, own: Linearization) -> Linearization:
        """`own` with its gradients taken from the core's matrices to z, and the poles appended.

        If z changes A, each of the poles nearest the boundary adds the side constraint
        depth(p) − clearance. A simple pole with eigenvectors y*x = 1 moves by y* ΔA x.
        """
        spectrum, gradients = changed.core.spectrum, list(own.gradients)
        depth = changed.boundary.depth(spectrum.poles)
        order = np.argsort(depth)
        if changed.core.is_real:
            order = order[spectrum.poles[order].imag >= 0]
        nearest, (p, m) = order[: _MOST_POLES * self.moves_poles], changed.core.D.shape
        for k in nearest:
            outward = np.exp(1j * np.angle(spectrum.poles[k])) if changed.discrete else 1.0
            # The gradient's norm is the pole's condition number, which is infinite if the pole is
            # defective. The cap keeps the step finite.
            left = spectrum.modes.left[k] * min(1.0, 1e12 / spectrum.modes.condition[k])
            gradient = -outward * np.outer(left, spectrum.modes.right[:, k]).conj()
            gradients.append(np.pad(gradient, ((0, p), (0, m))))
        values = np.r_[own.values, depth[nearest] - self.clearance]
        gradients = [self.gradient_in_z(changed, gradient) for gradient in gradients]
        return Linearization(values, gradients, own.probes, side=own.side + len(nearest))

    def linearize(self, z: Array, probes: list[Any]) -> Linearization | None:
        """The constraints of the poles alone."""
        return self.with_poles(self.changed(z), Linearization(np.zeros(0), []))


class FrequencyMargin(ModelConstraints):
    """The margin at its local minima over frequency, less the wanted `margin`.

    Where it is zero, two Hamiltonian eigenvalues meet on the axis and both gradients are parallel.
    Unlike the eigenvalues, it stays smooth through that point and beyond.

    `noise` is the absolute accuracy of the margin. `hints` collects the frequencies at which
    `certify` has found it lacking.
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
        # If D is fixed and has no slack, the constraint decays like 1/ω², which a weight undoes.
        slack = -float(self.measure.values(model.core.D[None])[0]) - margin
        is_fixed = "D" not in pattern.letters(model.given.n)
        fastest = float(np.abs(model.core.spectrum.poles).max(initial=0.0) or 1.0)
        self.corner = fastest if is_fixed and slack <= noise and not model.discrete else math.inf

    def weight(self, omega: Array) -> Array:
        """1 + (ω/corner)², the factor on the constraint at each frequency."""
        return np.ones(len(omega)) if math.isinf(self.corner) else 1 + (omega / self.corner) ** 2

    def linearize(self, z: Array, probes: list[Any]) -> Linearization | None:
        """The worst cuts (ω, u, v) at z, and those in `probes`; None if z destabilizes."""
        changed = self.changed(z)
        response = Response(changed.core, changed.boundary)
        if not _are_inside(response.spectrum.poles, changed.boundary):
            return None
        omega = self._peak_frequencies(response, probes)
        branches, U, V = self.measure.directions(response(omega))
        cuts = [(omega[k], U[k, :, j], V[k, :, j]) for k, j in np.ndindex(branches.shape)]
        order = np.argsort(-((branches + self.margin) * self.weight(omega)[:, None]).ravel())
        cuts = [cuts[k] for k in order[:_MOST_VALUES]] + probes[-_MOST_VALUES:]
        return self.with_poles(changed, self._cut_values(response, cuts))

    def _peak_frequencies(self, response: Response, probes: list[Any]) -> Array:
        """Where the weighted shortfall of the margin has its highest local maxima."""

        def shortfall(omega: Array) -> Array:
            violation = evaluate(response, self.measure.values, omega)
            return np.asarray((violation + self.margin) * self.weight(omega))

        omega = np.union1d(response.starts(), np.r_[self.hints, [probe[0] for probe in probes]])
        if math.isfinite(self.corner):
            # The weight is infinite at ω = ∞, so two frequencies far past the poles stand in.
            omega = np.union1d(omega[np.isfinite(omega)], self.corner * np.array([30, 3e3]))
        values = shortfall(omega)
        # Peaks that a step could make active are refined too, to four digits: enough for a step.
        # The last term, an empirical one, keeps some in view where the other two vanish.
        spread = abs(values.max()) + self.margin + 1e-3 * float(np.median(np.abs(values)))
        above = values.max() - spread
        omega, values = climb(
            shortfall, omega, values, 1e-4, noise=self.noise, above=above, most=_MOST_VALUES
        )
        peaks = local_maxima(values)
        return np.asarray(omega[peaks[np.argsort(-values[peaks])[:_MOST_VALUES]]])

    def _cut_values(self, response: Response, cuts: list[Any]) -> Linearization:
        """The constraint of each cut (ω, u, v), and its gradient in the core's matrices.

        Re u*Gv (less 1 for a gain bound) never exceeds the violation, so an old cut is valid at any
        z. With x = (λI − A)⁻¹Bv and y = (λI − A)⁻*C*u, its gradient is [y; u] [x; v]*.
        """
        _, B, C, D = response.system.matrices
        omega, u, v = (np.array(column) for column in zip(*cuts, strict=True))
        points = response.boundary.points(omega)
        finite, solve = np.isfinite(points), response.spectrum.solve
        x, y = np.zeros((2, len(cuts), len(B)), dtype=complex)
        x[finite] = solve(points[finite], B @ v[finite].T).T
        y[finite] = solve(points[finite], adjoint(C) @ u[finite].T, conjugated=True).T
        weight = self.weight(omega)
        violation = (u.conj() * (x @ C.T + v @ D.T)).sum(axis=1).real - self.measure.bounded
        left, right = -weight[:, None] * np.hstack([y, u]), np.hstack([x, v]).conj()
        gradients = list(map(np.outer, left, right))
        return Linearization(-(violation + self.margin) * weight, gradients, probes=cuts)

    def certify(self, z: Array) -> bool:
        """Whether the changed model is stable and has the margin at all frequencies."""
        changed = self.changed(z)
        response = Response(changed.core, changed.boundary)
        bands = bands_short_of(response, self.kind, self.margin, self.hints)
        self.hints = np.union1d(self.hints, [band.omega for band in bands])
        return not bands and bool((response.spectrum.sides(changed.boundary) > 0).all())


class HamiltonianMargin(ModelConstraints):
    """(Re λ)² − δ² for the Hamiltonian eigenvalues λ nearest the axis, in continuous time.

    Side constraints keep A stable and D strictly passive, without which λ says nothing.
    """

    def __init__(
        self, model: Model, pattern: Pattern, kind: str, clearance: float, delta: float
    ) -> None:
        super().__init__(model, pattern, kind, clearance)
        self.delta = delta

    def eigenvalues(
        self, changed: Model, most: int
    ) -> tuple[Array, list[float], list[Array]] | None:
        """(λ, (Re λ)² − δ², its gradients) for at most `most` eigenvalues with Re λ > 0.

        None if an eigenvalue is on the axis, or D has no margin.
        """
        found = nearest_to_axis(changed.core, self.measure.form(0.0, np.zeros(0)), most)
        if found is None:
            return None
        real = found[0].real
        gradients = [2 * part * gradient for part, gradient in zip(real, found[1], strict=True)]
        return found[0], list(real**2 - self.delta**2), gradients

    def linearize(self, z: Array, probes: list[Any]) -> Linearization | None:
        """The eigenvalues' constraints, then those of D if z changes it, then the poles'."""
        changed = self.changed(z)
        found = self.eigenvalues(changed, _MOST_VALUES)
        if found is None or not _are_inside(changed.core.spectrum.poles, IMAGINARY_AXIS):
            return None
        _, values, gradients = found
        n, D = changed.core.n, changed.core.D
        branches, U, V = (part[0] for part in self.measure.directions(D[None]))
        side = len(branches) * ("D" in self.pattern.letters(n))
        for k in range(side):
            # The Hamiltonian matrix grows like 1/(margin of D), so that margin stays ≥ 1e-6 · ‖D‖.
            values.append(-float(branches[k]) - 1e-6 * frobenius(D))
            gradients.append(np.pad(-np.outer(U[:, k], V[:, k].conj()), ((n, 0), (n, 0))))
        return self.with_poles(changed, Linearization(np.array(values), gradients, side=side))


class HamiltonianApproach(HamiltonianMargin):
    """δ² − (Re λ)² for the eigenvalue nearest the axis: the flow in the opposite direction."""

    def linearize(self, z: Array, probes: list[Any]) -> Linearization | None:
        """That one value; None once the model is no longer strictly passive."""
        changed = self.changed(z)
        found = self.eigenvalues(changed, 1)
        if found is None or not _are_inside(np.linalg.eigvals(changed.core.A), IMAGINARY_AXIS):
            return None
        return Linearization(-np.array(found[1]), [-self.gradient_in_z(changed, found[2][0])])
