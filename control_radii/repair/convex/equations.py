"""Linear equations on a change [ΔC, ΔD]: the DC value, and slopes where there is no slack."""

from __future__ import annotations

import numpy as np

from ...linalg.arrays import EPS, Array, frobenius
from ...linalg.least_norm import orthonormal_equations
from ...measures.gain import Violation
from .coordinates import Coordinates
from .dependent_ports import active_directions

# A combination of normalized equations with norm ≤ _VANISHING is dropped. It may stem from the
# asymmetry that a model is allowed while it counts as reciprocal (1e-8), and enforcing it would
# take a huge change, or make the problem look infeasible.
_VANISHING = 1e-7


class Equations:
    """Collects conditions Re ⟨ports, ΔG⟩ = value, on a value or a slope of ΔG."""

    def __init__(self, coordinates: Coordinates, is_reciprocal: bool) -> None:
        self.coordinates, self.form = coordinates, coordinates.form
        self.is_reciprocal = is_reciprocal
        self.rows: list[Array] = [np.zeros((0, len(coordinates.weights)))]
        self.values: list[Array] = [np.zeros(0)]

    def _add(self, ports: Array, X: Array, wanted: Array, negligible: float) -> None:
        """Add Re ⟨ports[k], change · X − wanted⟩ = 0 for each k.

        Combinations that no change can affect may keep a residual up to `negligible`; a larger one
        raises `Infeasible`. A reciprocal change meets only the symmetric part of `ports`.
        """
        if self.is_reciprocal:
            ports = (ports + ports.swapaxes(1, 2)) / 2
            ports = ports[np.linalg.norm(ports, axis=(1, 2)) > _VANISHING]
        if not len(ports):
            return
        F = self.coordinates.basis @ X
        rows = self.coordinates.normals(ports, F)
        values = np.tensordot(ports.conj(), wanted, 2).real
        size = np.linalg.norm(rows, axis=1)
        size = np.maximum(size, _VANISHING * size.max()) + (not size.any())
        rows, values = orthonormal_equations(
            rows / size[:, None], values / size, _VANISHING, negligible / size.min()
        )
        self.rows.append(rows)
        self.values.append(values)

    def fix_dc(self, change: Array) -> None:
        """ΔG(DC) = change."""
        is_listed = np.ones(change.shape, dtype=bool)
        i, j = np.nonzero(np.triu(is_listed) if self.is_reciprocal else is_listed)
        ports = np.zeros((len(i), *change.shape))
        ports[np.arange(len(i)), i, j] = 1
        ports = np.r_[ports, 1j * ports] if self.coordinates.is_complex else ports
        X = self.form.states.at(0.0)
        # The tolerance is the rounding of the DC gain itself.
        self._add(ports, X, change, 16 * EPS * frobenius(self.form.outputs @ X))

    def fix_slope(
        self, measure: Violation, margin: float, noise: float, dc_value: Array | None = None
    ) -> None:
        """Where a fixed value of G has no slack, require the margin to have zero slope.

        That is at infinity, or at DC if its value is given. There G = fixed + t · slope + O(t²),
        with t = 1/jω or jω. Since t takes both signs, U* · slope · V must be Hermitian on the
        active directions (U, V). Cuts alone would only approach this equation, from both sides.
        """
        fixed = self.form.whole.system.D if dc_value is None else dc_value
        U, V = active_directions(measure, fixed, margin, noise)
        if not V.size:
            return
        a, b, c, d = self.form.states.boundary.coefficients
        coefficients = (a, b, c, d) if dc_value is None else (b, a, d, c)
        # A model in the variable 1/t, whose first Markov parameter is the coefficient of t.
        near = self.form.states.system.substituted(*coefficients)
        X = near.C @ near.B
        slope = (self.form.outputs @ X).reshape(self.form.shape)
        # The real part of U* · slope · V must be symmetric, and its imaginary part skew.
        ports = _paired(U, V, -1)
        ports = np.r_[ports, 1j * _paired(U, V, 1)] if self.coordinates.is_complex else ports
        size = frobenius(np.abs(self.form.outputs) @ np.abs(X))
        # A slope that meets the equations to rounding is kept, so a passive model stays as it is.
        is_flat = np.abs(np.tensordot(ports.conj(), slope, 2).real).max(initial=0) <= 8 * EPS * size
        self._add(ports, X, -slope * (not is_flat), _VANISHING * size)

    def collected(self) -> tuple[Array, Array]:
        """All equations, with orthonormal rows."""
        rows, values = np.vstack(self.rows), np.concatenate(self.values)
        if len(self.rows) <= 2:  # the empty start and one group, which is orthonormal already
            return rows, values
        return orthonormal_equations(rows, values, _VANISHING)


def _paired(U: Array, V: Array, sign: int) -> Array:
    """The matrices uᵢvⱼ* ± uⱼvᵢ* that do not vanish, for i ≤ j."""
    i, j = np.triu_indices(U.shape[1], int(sign < 0))
    u, v = U.T[:, :, None], V.T.conj()[:, None, :]
    return np.asarray(u[i] * v[j] + sign * u[j] * v[i])
