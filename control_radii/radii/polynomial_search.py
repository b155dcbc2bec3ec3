"""The searches behind `polynomial_radius`, on M(λ) = the stack of w[i] λ^i P(λ)⁻¹.

Each returns a Δ with det(I − ΔM) = 0, whose column blocks belong to the coefficients.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from ..engine.climb import climb
from ..engine.evidence import Curve, Finding, least, reciprocal
from ..engine.measure import Measure
from ..engine.response import Response, evaluate
from ..engine.search import maximize
from ..linalg.arrays import Array, spectral_norm
from ..linalg.realization import Realization
from ..measures.gain import Gain
from ..measures.holder import (
    BlockNorm,
    RowSum,
    StackedRealGain,
    dual_vector,
    factor_blocks,
    maximizing_vector,
    vector_norm,
)
from ..measures.real_mu import real_perturbation
from ..models.regions import Region
from ..progress import tick
from .destabilize import least_destabilizing, searched_boundaries

# The grid from which a local search for a witness starts. It proves nothing, so it may be coarse.
_LOCAL_STARTS = 60
# The grid on which the pieces of a norm are ranked; a wrong order only costs time.
_RANKING_STARTS = 24
# Steps of Lawson's reweighting, which converges linearly: enough to compare frequencies, and to
# finish at the best one.
_ROUGH_STEPS, _FINAL_STEPS = 12, 300
# The real diagonal radius is a bracket, so its frequency need not be located any better.
_ROUGH_TOL = 1e-5
# Its search starts from _DIAGONAL_STARTS frequencies if M has at most _FEW_INPUTS inputs, and
# otherwise from _COSTLY_STARTS, since each costs _ROUGH_STEPS real perturbations.
_FEW_INPUTS = 4
_DIAGONAL_STARTS, _COSTLY_STARTS = 40, 4
# G is taken as real if max |Im G| ≤ _REAL · max |G|: μ_R jumps where Im G vanishes, and a located
# root of it leaves that much.
_REAL = 1e-9
# Lawson's update multiplies, so a weight that reached 0 could not recover.
_LEAST_WEIGHT = 1e-9


@dataclass(frozen=True)
class Stack:
    """M with its `count` of blocks.

    `is_diagonal` measures Δ by its largest block. With `has_factors`, M comes from the user's
    `left` and `right`, so that its blocks are not multiples of one matrix.
    """

    system: Realization
    region: Region
    count: int
    tol: float
    is_diagonal: bool = field(kw_only=True)
    has_factors: bool = field(kw_only=True)

    def radius(self, field: str, p: float) -> Finding:
        """The least Δ in the induced p-norm; a real one needs p = 2."""
        if not self.count:
            return Finding(None, math.inf, math.inf, math.nan, self.region.boundaries()[0])
        if field == "complex":
            return self.complex_radius(p)
        if self.is_diagonal and self.count > 1:
            return self._real_diagonal()
        return self._real_row(np.ones(self.count))

    def responses(self) -> list[Response]:
        """M on each boundary that must be searched."""
        boundaries = searched_boundaries(self.system, self.region)
        return [Response(self.system, boundary) for boundary in boundaries]

    def complex_radius(self, p: float) -> Finding:
        """The least complex Δ in the induced p-norm, over all boundaries."""
        return least([self._complex(response, p) for response in self.responses()])

    def witness(self, G: Array, p: float) -> tuple[float, Array | None]:
        """(‖Δ‖, Δ) of rank one with det(I − ΔG) = 0 ([GSV02]_, Theorem 13).

        G = v ⊗ X, and x maximizes ‖Xx‖/‖x‖. Then Δ = x · dual(v ⊗ Xx) / (‖v‖‖Xx‖).
        """
        if not G.any():
            return math.inf, None
        v, X = factor_blocks(G, self.count)
        x = maximizing_vector(X, p)
        outer = 1 if self.is_diagonal else p
        gain = vector_norm(v, outer) * vector_norm(X @ x, p)
        return 1 / gain, np.outer(x, np.kron(dual_vector(v, outer), dual_vector(X @ x, p))) / gain

    def _complex(self, response: Response, p: float) -> Finding:
        """1 / sup ‖M‖ₚ: exact for p = 1, 2 and ∞, and as a rule a bracket between them."""
        is_column = self.system.inputs == 1 and self.system.outputs == self.count
        if is_column and self.is_diagonal:
            p = 2.0  # for scalar coefficients every p measures the same
        if p in (1, 2, math.inf) or (is_column and p < 2):
            bound, omega, curve = self._supremum(response, p)
        else:
            # Riesz–Thorin: the p-norm is log-convex in 1/p.
            end, exponent = (1.0, 2 / p - 1) if p < 2 else (math.inf, 1 - 2 / p)
            (outer, first, _), (middle, second, _) = (self._supremum(response, q) for q in (end, 2))
            bound, curve = outer**exponent * middle ** (1 - exponent), ()
            omega = self._local_peak(response, p, np.array([first, second]))
        value, delta = self.witness(response.at(omega), p)
        return Finding(delta, value, reciprocal(bound), omega, response.boundary, curve)

    def _local_peak(self, response: Response, p: float, hints: Array) -> float:
        """The frequency ω of the smallest witness that a local search finds."""

        def gains(omega: Array) -> Array:
            return evaluate(
                response, lambda G: np.array([1 / self.witness(M, p)[0] for M in G]), omega
            )

        omega = np.union1d(response.starts(_LOCAL_STARTS), hints)
        omega, values = climb(gains, omega, gains(omega), self.tol, most=2)
        return float(omega[values.argmax()])

    def _pieces(self, response: Response, p: float) -> Iterator[tuple[Response, Measure]]:
        """Problems whose greatest supremum is that of the norm of M."""
        system = self.system
        rows, columns = system.outputs, system.inputs
        if p == 2:
            shape = rows, columns
            yield response, BlockNorm(self.count, shape) if self.is_diagonal else Gain(*shape)
        elif p < 2:
            for j in range(columns):
                column = system.select(slice(None), slice(j, j + 1))
                yield response.of(column), BlockNorm(rows, (rows, 1), p)
        else:
            # The largest row sum; diagonal blocks add up their rows of the same number.
            step = rows // self.count if self.is_diagonal else rows
            for i in range(step):
                chosen = system.select(slice(i, None, step), slice(None))
                yield response.of(chosen), RowSum(chosen.outputs, columns)

    def _supremum(self, response: Response, p: float) -> tuple[float, float, tuple[Curve, ...]]:
        """(a proven bound on ‖M‖ₚ, the frequency ω of its peak, the curves for a plot)."""
        pieces = list(self._pieces(response, p))
        grid = response.starts(_RANKING_STARTS)
        pieces.sort(key=lambda piece: -evaluate(piece[0], piece[1].values, grid).max())
        value, omega, bound = -math.inf, 0.0, 0.0
        for piece, measure in pieces:
            peak = maximize(piece, measure, self.tol, floor=value)
            bound = max(bound, peak.bound)
            if peak.value > value:
                value, omega = peak.value, peak.omega
        return bound, omega, tuple(Curve(r.system, r.boundary, measure) for r, measure in pieces)

    def _real_row(self, weights: Array) -> Finding:
        """The real Δ with the least ‖[Δᵢ / weightsᵢ]‖₂."""
        rows = np.repeat(weights, self.system.outputs // self.count)
        system = self.system.between(np.diag(rows), np.eye(self.system.inputs))
        measure = None if self.has_factors else StackedRealGain
        finding = least_destabilizing(system, self.region, "real", self.tol, measure)
        return finding if finding.delta is None else replace(finding, delta=finding.delta * rows)

    def _block_norms(self, delta: Array) -> Array:
        """‖Δᵢ‖₂ for the column block of each coefficient."""
        return np.array([spectral_norm(block) for block in np.split(delta, self.count, axis=1)])

    def _reweighted(self, G: Array, steps: int) -> tuple[float, Array | None, Array]:
        """(max ‖Δ_i‖, Δ, weights θ) by Lawson's reweighting of the least real row Δ."""
        if np.abs(G.imag).max() <= _REAL * np.abs(G).max():
            G = G.real
        theta = np.full(self.count, 1 / self.count)
        best: tuple[float, Array | None, Array] = math.inf, None, theta
        for _ in range(steps):
            rows = np.repeat(theta**-0.5, len(G) // self.count)
            delta = real_perturbation(G * rows[:, None])
            if delta is None:
                break
            sizes = self._block_norms(delta * rows)
            if sizes.max() < best[0]:
                best = float(sizes.max()), delta * rows, theta
            if sizes.max() <= (theta @ sizes) * (1 + self.tol):
                break
            theta = np.maximum(theta * sizes / (theta @ sizes), _LEAST_WEIGHT)
            theta /= theta.sum()
        return best

    def _real_diagonal(self) -> Finding:
        """A bracket. For weights θ that sum to one, ‖[√θ_i Δ_i]‖ ≤ max ‖Δ_i‖.

        So every weighted row radius is a lower bound, as is the complex radius. Equal weights
        give the bound of [GSV02]_, Lemma 19.
        """
        relaxed = self.complex_radius(2.0)
        if relaxed.delta is not None and not relaxed.delta.imag.any():
            return replace(relaxed, delta=relaxed.delta.real)
        row = self._real_row(np.full(self.count, math.sqrt(self.count)))
        if row.delta is None:
            return row
        response = Response(self.system, row.boundary)

        def gains(omega: Array) -> Array:
            tick()
            return np.array([1 / self._reweighted(response.at(w), _ROUGH_STEPS)[0] for w in omega])

        # Start also half a pole distance, or at most 1/2, to each side of the row radius's peak.
        # 1e300 stands for ω = ∞, where the product with j would be NaN.
        width = np.abs(1j * min(abs(row.omega), 1e300) - response.axis_poles).min(initial=1.0)
        omega = np.r_[row.omega + width * np.array([-0.5, 0, 0.5]), relaxed.omega]
        count = _DIAGONAL_STARTS if self.system.inputs <= _FEW_INPUTS else _COSTLY_STARTS
        omega = np.union1d(omega, response.starts(count))
        omega = omega[omega >= response.span[0]]
        omega, values = climb(gains, omega, gains(omega), _ROUGH_TOL, most=1)
        where = float(omega[values.argmax()])
        value, delta, theta = self._reweighted(response.at(where), _FINAL_STEPS)
        best = Finding(delta, value, 0.0, where, row.boundary)
        if (plain := float(self._block_norms(row.delta).max())) < value:
            best = Finding(row.delta, plain, 0.0, row.omega, row.boundary)
        weighted = self._real_row(theta**-0.5)
        return replace(best, lower=max(relaxed.lower, row.lower, weighted.lower))
