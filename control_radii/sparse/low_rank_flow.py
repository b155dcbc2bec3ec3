"""The two-level method on a large sparse model, with the change held in rank r.

Fazzi, Guglielmi and Lubich, "Finding the nearest passive or nonpassive system via Hamiltonian
eigenvalue optimization", §6. Steps use the projector-splitting integrator (§6.3). Eigenvalues
come from shift-and-invert with the Sherman–Morrison–Woodbury formula (§6.4).

Caveat. Only the peaks or eigenvalues that it is started on are followed.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..engine.climb import climb
from ..linalg.arrays import Array, adjoint
from ..linalg.boundary import Boundary
from ..measures.gain import Violation
from ..measures.hamiltonian import ON_AXIS
from ..models.low_rank import LowRank
from ..optimizers.two_level import Constraints, Linearization, Space
from .solves import Resolvent

# The rank to which the start of the flow is padded. A gradient has rank 2 to 4 for each active peak
# or eigenvalue, so this holds a few of them; each step costs O(n · rank²).
_RANK = 8
# A peak is looked for from ω ± _BRACKET · width, since one step moves it little. It is resolved to
# _PEAK_NOISE · (the variation over those points), the finest tolerance of the flow.
_BRACKET, _PEAK_NOISE = 0.1, 1e-8
# The Rayleigh-quotient iteration has converged if |step| ≤ _RAYLEIGH_TOL · Re λ. It converges
# quadratically, so the error after that step is far smaller. If it needs more than _RAYLEIGH_STEPS,
# the eigenvalue has been lost.
_RAYLEIGH_STEPS, _RAYLEIGH_TOL = 30, 1e-7


class LowRankSpace(Space):
    """Matrices as `LowRank`; a step keeps the number of factors."""

    def gram(self, items: list[LowRank]) -> Array:
        """The real inner products Re trace(X*Y) of all pairs, from the factors."""
        gram = np.zeros((len(items), len(items)))
        for (i, X), (j, Y) in itertools.combinations_with_replacement(enumerate(items), 2):
            products = (adjoint(X.left) @ Y.left) * (X.right.T @ Y.right.conj())
            gram[i, j] = gram[j, i] = products.sum().real
        return gram

    def scaled(self, z: LowRank, factor: float) -> LowRank:
        return LowRank(z.left * factor, z.right)

    def advance(
        self, z: LowRank, gradients: list[LowRank], weights: Array, along: float
    ) -> LowRank:
        """z · along + Σ weights · gradients, in the rank of z, by one projector-splitting step.

        For z = U S V* and the increment Δ, the three substeps are

            U₁ S₁ = U S + ΔV,   S₂ = S₁ − U₁*ΔV,   V₁ S₃* = V S₂* + Δ*U₁.

        `z.right` has orthonormal columns, and so has the result's.
        """
        terms = [(along - 1, z), *((w, g) for w, g in zip(weights, gradients, strict=True) if w)]
        increment_V = sum(weight * (term @ z.right) for weight, term in terms)
        U, S = np.linalg.qr(z.left + increment_V)
        S = S - adjoint(U) @ increment_V
        increment_U = sum(weight * term.right @ (adjoint(term.left) @ U) for weight, term in terms)
        V, R = np.linalg.qr(z.right @ adjoint(S) + increment_U)
        return LowRank(U @ adjoint(R), V)


class Block:
    """The sub-block of [[A, B], [C, D]] that `letters` names, in which the flow's z lives.

    `rows` and `columns` are its masks in the whole matrix.
    """

    def __init__(self, letters: str, resolvent: Resolvent) -> None:
        n, (p, m) = resolvent.sys.nstates, resolvent.sys.D.shape
        self.rows = np.repeat([bool(set(letters) & set(row)) for row in ("AB", "CD")], [n, p])
        self.columns = np.repeat([bool(set(letters) & set(row)) for row in ("AC", "BD")], [n, m])
        self.is_real = resolvent.is_real

    def start(self, change: LowRank, rank: int = _RANK) -> LowRank:
        """The change with orthonormal right factors, padded to the flow's rank."""
        left, right = change.left[self.rows], change.right[self.columns]
        extra = max(min(rank, len(left), len(right)) - right.shape[1], 0)
        filler = np.random.default_rng(0).standard_normal((len(right), extra))
        V, R = np.linalg.qr(np.hstack([right, filler]))
        return LowRank(left @ adjoint(R[:, : right.shape[1]]), V)

    def embedded(self, z: LowRank) -> LowRank:
        """z as a change of the whole [[A, B], [C, D]]."""
        left, right = (
            np.zeros((len(mask), z.left.shape[1]), z.left.dtype)
            for mask in (self.rows, self.columns)
        )
        left[self.rows], right[self.columns] = z.left, z.right
        return LowRank(left, right)

    def gradient(self, lefts: list[Array], rights: list[Array]) -> LowRank:
        """Σ left · right* within the block; its real part for a real model."""
        left, right = np.column_stack(lefts)[self.rows], np.column_stack(rights)[self.columns]
        if self.is_real:
            return LowRank(np.hstack([left.real, left.imag]), np.hstack([right.real, right.imag]))
        return LowRank(left.astype(complex), right.astype(complex))


def peak_width(omega: float, axis_poles: Array, most: float = math.inf) -> float:
    """The distance from jω to the nearest pole, or `most` if that is less; 1e300 stands for ∞."""
    return float(np.abs(1j * min(omega, 1e300) - axis_poles).min(initial=most))


@dataclass
class TrackedPeaks(Constraints):
    """sign · (the margin − `margin`) at local minima that are followed in frequency.

    `sign` is 1 to reach that margin, and −1 to lose it. `peaks` holds (ω, width) for each minimum,
    and is updated at every step. The width is the distance from there to the nearest pole.
    """

    resolvent: Resolvent
    block: Block
    boundary: Boundary
    measure: Violation
    peaks: list[tuple[float, float]]
    margin: float
    sign: int

    def _follow(self, change: LowRank, omega: float, width: float) -> float:
        """The frequency to which the peak at `omega` has moved. The ends of the axis stay."""

        def violation(grid: Array) -> Array:
            G = [self.resolvent.at(self.boundary.point(float(w)), change).G for w in grid]
            return self.measure.values(np.array(G))

        if math.isinf(omega) or (omega == 0 and self.resolvent.is_real):
            return omega
        grid = omega + width * np.array([-_BRACKET, 0.0, _BRACKET])
        values = violation(grid)
        grid, values = climb(violation, grid, values, 0.0, noise=_PEAK_NOISE * np.ptp(values))
        return float(grid[values.argmax()])

    def linearize(self, z: LowRank, probes: list[Any]) -> Linearization | None:
        """The value of each branch at each peak; for `sign` −1, only of the worst branch.

        A branch Re u*Gv has the gradient [y; u] [x; v]*, with x = states · v and y = costates · u.
        """
        change = self.block.embedded(z)
        self.peaks = [(self._follow(change, omega, width), width) for omega, width in self.peaks]
        values, gradients = [], []
        for omega, _ in self.peaks:
            local = self.resolvent.at(self.boundary.point(omega), change)
            branches, U, V = (part[0] for part in self.measure.directions(local.G[None]))
            for k in range(len(branches) if self.sign > 0 else 1):
                left = np.r_[local.costates @ U[:, k], U[:, k]]
                right = np.r_[local.states @ V[:, k], V[:, k]]
                values.append(-self.sign * (branches[k] + self.margin))
                gradients.append(self.block.gradient([-self.sign * left], [right]))
        return Linearization(np.array(values), gradients)


@dataclass
class TrackedEigenvalues(Constraints):
    """sign · ((Re λ)² − δ²) for Hamiltonian eigenvalues λ that are followed from step to step.

    `sign` is 1 to move them out to Re λ = δ, and −1 to move them in. `eigenvalues` is updated.
    """

    resolvent: Resolvent
    block: Block
    measure: Violation
    eigenvalues: list[complex]
    delta: float
    sign: int

    def _follow(self, change: LowRank, value: complex) -> tuple[complex, LowRank] | None:
        """(λ, the gradient of its value) near `value`; None if λ is lost or reaches the axis.

        This is a Rayleigh-quotient iteration, with the Hamiltonian's state blocks eliminated. What
        remains of the shifted matrix is Φ(λ) = W(−λ̄)* Π W(λ), of the order of the ports, where
        W = [G; I] and Π is the form of minus the supply rate. With the last singular vectors c and
        u of Φ, a step is −c*Φu/(c*Φ′u).
        """
        form, p = self.measure.form(0.0, np.zeros(0)), self.measure.outputs
        identity, E = np.eye(self.measure.inputs), self.resolvent.E
        for _ in range(_RAYLEIGH_STEPS):
            here, there = (self.resolvent.at(s, change) for s in (value, -value.conjugate()))
            W, mirrored = np.vstack([here.G, identity]), np.vstack([there.G, identity])
            U, sigma, Vh = np.linalg.svd(adjoint(mirrored) @ form @ W)
            u, c = Vh[-1].conj(), U[:, -1]
            x, x_mirror = here.states @ u, there.states @ c
            eta, eta_mirror = form[:p] @ W @ u, form[:p] @ mirrored @ c
            a, q = here.costates @ eta_mirror, there.costates @ eta
            derivative = np.vdot(E @ x_mirror, q) - np.vdot(a, E @ x)
            step = complex(-sigma[-1] / derivative)
            value += step
            if abs(step) <= _RAYLEIGH_TOL * abs(value.real):
                break
        else:
            return None
        if value.real <= ON_AXIS * abs(value):
            return None
        factor = -2 * self.sign * value.real / derivative
        lefts = [np.conj(factor) * np.r_[a, eta_mirror], factor * np.r_[q, eta]]
        return value, self.block.gradient(lefts, [np.r_[x, u], np.r_[x_mirror, c]])

    def linearize(self, z: LowRank, probes: list[Any]) -> Linearization | None:
        """The value of each eigenvalue; None if one of them cannot be followed to z."""
        change = self.block.embedded(z)
        found = [pair for value in self.eigenvalues if (pair := self._follow(change, value))]
        if len(found) < len(self.eigenvalues):
            return None
        self.eigenvalues = [value for value, _ in found]
        values = self.sign * (np.real(self.eigenvalues) ** 2 - self.delta**2)
        return Linearization(values, [gradient for _, gradient in found])
