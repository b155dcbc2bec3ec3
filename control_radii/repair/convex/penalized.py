"""The function that one round of the augmented Lagrangian minimizes, and the steps that do it.

Cost. One decomposition of G for each frequency and step. The steps are those of L-BFGS, from the
true Hessian while that is small, and otherwise from its mean over the ports.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ...linalg.arrays import Array, adjoint, hermitian_part
from ...linalg.least_norm import LeastNorm
from ...optimizers.quasi_newton import lbfgs_direction
from .problem import Problem

# The true Hessian is used up to this cost, and is renewed after so many steps.
_DEAREST_HESSIAN, _HESSIAN_STEPS = 4e9, 6
# Steps in a round, the pairs that L-BFGS keeps, and the trials along one direction.
_MOST_STEPS, _MEMORY, _LINE_STEPS = 40, 20, 12

Solver = Callable[[Array], Array]


class _Point(NamedTuple):
    """The Lagrangian's gradient at z, the next multipliers, and the decomposition behind them."""

    z: Array
    gradient: Array
    multipliers: Array
    excess: Array
    U: Array
    V: Array


class Penalized:
    """½ ‖z‖² plus the penalties at `omega`, subject to the metric's equations."""

    def __init__(
        self,
        problem: Problem,
        metric: LeastNorm,
        omega: Array,
        multipliers: Array,
        penalty: float,
        inset: Array,
    ) -> None:
        self.problem, self.metric, self.layout = problem, metric, problem.coordinates.layout
        self.rows, self.columns = self.layout.shape
        self.weights = metric.weights[: self.columns]
        self.F = problem.coordinates.functions(omega)
        self.flat = self.F.swapaxes(0, 1).reshape(self.columns, -1)
        self.parts = np.concatenate([self.F.real, self.F.imag], axis=2)
        # Far out only the real part, which decays faster, acts where a fixed D has no room.
        reach = ((self.F.real / self.weights[:, None]) ** 2).sum(axis=(1, 2))
        self.penalties = (penalty / np.where(reach > 0, reach, np.inf))[:, None, None]
        self.G = problem.form.evaluator(problem.form.outputs)(omega)
        self.G = self.G + multipliers / np.where(self.penalties > 0, self.penalties, np.inf)
        self.is_exact = self._hessian_cost(len(omega) / 2) <= _DEAREST_HESSIAN
        self.has_converged, self.margins = False, problem.margin + inset[:, None]

    def at(self, z: Array) -> _Point:
        problem, count = self.problem, len(self.F)
        problem.spent += (
            count * (1.2 * problem.decomposition_cost + 16 * len(z) * self.F.shape[2]) + 5e6
        )
        change = self.layout.expand(z.reshape(self.layout.shape)) @ self.flat
        change = change.reshape(len(change), count, self.F.shape[2]).swapaxes(0, 1)
        values, U, V = problem.measure.directions(self.G + change.reshape(self.G.shape))
        excess = values + self.margins
        multipliers = self.penalties * (U * np.maximum(excess, 0)[:, None, :]) @ adjoint(V)
        side_by_side = multipliers.reshape(change.shape).swapaxes(0, 1).reshape(change.shape[1], -1)
        pull = problem.coordinates.pulled((side_by_side @ adjoint(self.flat))[None])[0]
        return _Point(z, self.metric.gradient(z) + pull, multipliers, excess, U, V)

    def minimize(self, z: Array, accuracy: float) -> _Point:
        """L-BFGS, until the squared gradient is below `accuracy` times the squared length of z."""
        point, metric = self.at(z), self.metric
        pairs: deque[tuple[Array, Array]] = deque(maxlen=_MEMORY)
        for step in range(_MOST_STEPS):
            if not step % (_HESSIAN_STEPS if self.is_exact else _MOST_STEPS):
                solver = self._within_equations(
                    self._hessian(point) if self.is_exact else self._mean_hessian(point)
                )
                pairs.clear()
            direction = lbfgs_direction(point.gradient, pairs, solver, rescales=not self.is_exact)
            moved = self._along(point, direction)
            pair = moved.z - point.z, moved.gradient - point.gradient
            point = moved
            residual = metric.slope(point.gradient)
            self.has_converged = residual**2 <= accuracy * metric.length(point.z) ** 2
            if self.has_converged or self.problem.is_exhausted or pair[0] @ pair[1] <= 0:
                break
            pairs.append(pair)
        return point

    def _along(self, start: _Point, direction: Array) -> _Point:
        """A full step, or one near the minimum if that overshoots. The slope only ever rises."""
        first = float(start.gradient @ direction)
        low, high, length, best = (0.0, first), (1.0, 0.0), 1.0, start
        for _ in range(_LINE_STEPS if first < 0 else 0):
            point = self.at(start.z + length * direction)
            slope = float(point.gradient @ direction)
            if slope <= -first / 2 and (length == 1 or slope >= first / 2):
                return point
            if slope < 0:
                low, best = (length, slope), point
            else:
                high = length, slope
            share = np.clip(low[1] / (low[1] - high[1]), 0.2, 0.8)
            length = low[0] + share * (high[0] - low[0])
        return best

    def _within_equations(self, solver: Solver) -> Solver:
        equations = self.metric.rows * self.metric.weights
        if not len(equations):
            return solver
        images = np.array([solver(row) for row in equations])
        self.problem.spent += (
            4 * images.size * (len(images) + (images.shape[1] if self.is_exact else self.columns))
        )
        inverse = np.linalg.pinv(images @ equations.T, hermitian=True, rtol=1e-14)

        def constrained(gradient: Array) -> Array:
            step = solver(gradient) - (inverse @ (images @ gradient)) @ images
            return self.metric.tangent(step)

        return constrained

    def _curvatures(self, excess: Array) -> tuple[Array, Array]:
        """The derivative of the excess, on the Hermitian and the skew part of U* ΔG V."""
        over, gaps = np.maximum(excess, 0), excess[:, :, None] - excess[:, None, :]
        is_close = np.abs(gaps) <= 1e-14 * np.abs(excess[:, :, None])
        divided = (over[:, :, None] - over[:, None, :]) / np.where(is_close, 1.0, gaps)
        hermitian = np.where(is_close, (excess > 0)[:, :, None], divided)
        if not self.problem.measure.bounded:
            return hermitian, np.zeros_like(hermitian)
        sigma = np.maximum(excess + 1 - self.problem.margin, 1e-16)
        return hermitian, (over[:, :, None] + over[:, None, :]) / (
            sigma[:, :, None] + sigma[:, None, :]
        )

    def _mean_hessian(self, point: _Point) -> Solver:
        """One small matrix for all rows of Z."""
        mean = np.add(*self._curvatures(point.excess)).mean(axis=(1, 2), keepdims=True) / 2
        scaled = self.parts / self.weights[:, None] * np.sqrt(self.penalties * mean)
        U, sigma, _ = np.linalg.svd(np.hstack([np.eye(self.columns), *scaled]), full_matrices=False)
        root = U / sigma / self.weights[:, None]
        return lambda gradient: (gradient.reshape(self.rows, -1) @ root @ root.T).ravel()

    def _hessian_cost(self, count: float) -> float:
        size, local = self.rows * self.columns, self.rows * self.parts.shape[2]
        entries = math.prod(self.problem.form.shape)
        forming = count * (
            1.5 * self.parts.shape[2] * size**2 + local * entries * (4 * local + 1500)
        )
        return float(forming + size**3 / 3 + 200 * size**2)

    def _hessian(self, point: _Point) -> Solver:
        """The generalized Hessian, a sum of Kronecker products over the active frequencies."""
        active = (point.excess[:, 0] > 0) & (self.penalties.ravel() > 0)
        count, width, size = int(active.sum()), self.parts.shape[2], self.rows * self.columns
        self.problem.spent += self._hessian_cost(count)
        # How ΔG moves with the real and the imaginary part of each entry of Z · F.
        units = np.kron([[1], [1j]], np.eye(width // 2))
        spread = self.layout.expand(np.eye(self.rows))
        moves = np.einsum("ir,aj->raij", spread, units).reshape(-1, *self.problem.form.shape)
        turned = adjoint(point.U[active])[:, None] @ moves @ point.V[active][:, None]
        on_hermitian, on_skew = (
            np.sqrt(self.penalties[active] * part)[:, None]
            for part in self._curvatures(point.excess[active])
        )
        hermitian = hermitian_part(turned)
        root = hermitian * on_hermitian + (turned - hermitian) * on_skew
        root = (
            np.ascontiguousarray(root)
            .reshape(count, len(moves), point.excess.shape[1] ** 2)
            .view(float)
        )
        local = (root @ root.swapaxes(1, 2)).reshape(count, len(moves) * self.rows, width)
        parts = self.parts[active] / self.weights[:, None]
        half = (local @ parts.swapaxes(1, 2)).reshape(count, self.rows, width, size)
        left = parts.swapaxes(0, 1).reshape(self.columns, -1)
        hessian = (left @ half.swapaxes(0, 1).reshape(self.rows, count * width, size)).reshape(
            size, size
        )
        # The term of the metric, with enough more to outweigh the rounding of the sum.
        hessian[np.diag_indices(size)] += 1 + 1e-13 * hessian.diagonal().max()
        factor = scipy.linalg.cho_factor(hessian.T, overwrite_a=True, check_finite=False)
        weights = self.metric.weights
        return lambda gradient: (
            scipy.linalg.cho_solve(factor, gradient / weights, check_finite=False) / weights
        )
