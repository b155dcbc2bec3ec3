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

# The true Hessian is used if forming and factoring it takes at most _MAX_HESSIAN_COST operations
# (about 0.2 s). It is renewed every _HESSIAN_STEPS steps, and L-BFGS updates it in between.
_MAX_HESSIAN_COST, _HESSIAN_STEPS = 4e9, 6
# The steps in a round, the pairs that L-BFGS keeps, and the trials of a line search. A round need
# not converge, since the next one goes on from it. All five values are empirical.
_MOST_STEPS, _MEMORY, _LINE_STEPS = 40, 20, 12

# The product of an approximate inverse Hessian with a gradient.
Solver = Callable[[Array], Array]


class _Point(NamedTuple):
    """The Lagrangian's gradient at z, the next multipliers, and the decomposition behind them.

    At each frequency, `excess` holds the violation of each singular value or eigenvalue of
    G + ΔG + Λ/ρ, worst first, and U and V hold their directions.
    """

    z: Array
    gradient: Array
    multipliers: Array
    excess: Array
    U: Array
    V: Array


class Penalized:
    """½ ‖z‖² + Σ ½ ρ ‖max(excess, 0)‖² over `omega`, subject to the metric's equations.

    ΔG = Z · F at each frequency, and `G` already includes Λ/ρ. `penalties` holds each frequency's
    ρ: `penalty` over the squared length of its constraints' normals. `inset` is added to the
    margin. `is_exact` says whether the true Hessian is used. `flat` holds the F of all frequencies
    side by side, and `parts` holds [Re F, Im F] for each.
    """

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
        # The length of the normals is taken from Re F. Where a fixed D has no slack, only the real
        # part acts at high frequencies, and it decays faster than the imaginary part.
        squares = ((self.F.real / self.weights[:, None]) ** 2).sum(axis=(1, 2))
        self.penalties = (penalty / np.where(squares > 0, squares, np.inf))[:, None, None]
        self.G = problem.form.evaluator(problem.form.outputs)(omega)
        self.G = self.G + multipliers / np.where(self.penalties > 0, self.penalties, np.inf)
        # For this estimate, half of the frequencies are taken to be active.
        self.is_exact = self._hessian_cost(len(omega) / 2) <= _MAX_HESSIAN_COST
        self.has_converged, self.margins = False, problem.margin + inset[:, None]

    def at(self, z: Array) -> _Point:
        """The gradient at z, with the new multipliers Λ = ρ · U max(excess, 0) V*."""
        problem, count = self.problem, len(self.F)
        # An empirical cost model, in the operations of `Problem`; 5e6 is the overhead of a call.
        cost = 1.2 * problem.decomposition_cost + 16 * len(z) * self.F.shape[2]
        problem.spent += count * cost + 5e6
        change = self.layout.expand(z.reshape(self.layout.shape)) @ self.flat
        change = change.reshape(len(change), count, self.F.shape[2]).swapaxes(0, 1)
        values, U, V = problem.measure.directions(self.G + change.reshape(self.G.shape))
        excess = values + self.margins
        multipliers = self.penalties * (U * np.maximum(excess, 0)[:, None, :]) @ adjoint(V)
        side_by_side = multipliers.reshape(change.shape).swapaxes(0, 1).reshape(change.shape[1], -1)
        from_penalties = problem.coordinates.pull_back((side_by_side @ adjoint(self.flat))[None])[0]
        return _Point(z, self.metric.gradient(z) + from_penalties, multipliers, excess, U, V)

    def minimize(self, z: Array, accuracy: float) -> _Point:
        """L-BFGS, until the squared gradient is below `accuracy` times the squared length of z."""
        point, metric = self.at(z), self.metric
        pairs: deque[tuple[Array, Array]] = deque(maxlen=_MEMORY)
        for step in range(_MOST_STEPS):
            if not step % (_HESSIAN_STEPS if self.is_exact else _MOST_STEPS):
                hessian = self._hessian if self.is_exact else self._mean_hessian
                solver = self._within_equations(hessian(point))
                pairs.clear()
            direction = lbfgs_direction(point.gradient, pairs, solver, rescales=not self.is_exact)
            moved = self._line_search(point, direction)
            pair = moved.z - point.z, moved.gradient - point.gradient
            point = moved
            residual = metric.slope(point.gradient)
            self.has_converged = residual**2 <= accuracy * metric.length(point.z) ** 2
            if self.has_converged or self.problem.is_exhausted or pair[0] @ pair[1] <= 0:
                break
            pairs.append(pair)
        return point

    def _line_search(self, start: _Point, direction: Array) -> _Point:
        """A full step, or one near the minimum along `direction` if that overshoots.

        The function is convex, so its slope rises along the line, and values are not needed. A step
        is taken if |slope| ≤ |first slope|/2, and the full one also if it still descends. The zero
        of the slope is sought by regula falsi, kept within the middle 60% of the bracket.
        """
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
            fraction = np.clip(low[1] / (low[1] - high[1]), 0.2, 0.8)
            length = low[0] + fraction * (high[0] - low[0])
        return best

    def _within_equations(self, solver: Solver) -> Solver:
        """The solver H⁻¹, restricted to steps that keep the equations E z = const.

        That is H⁻¹ − H⁻¹Eᵀ (E H⁻¹ Eᵀ)⁺ E H⁻¹, and a projection that removes its rounding.
        """
        equations = self.metric.rows * self.metric.weights
        if not len(equations):
            return solver
        images = np.array([solver(row) for row in equations])
        solve_size = images.shape[1] if self.is_exact else self.columns
        self.problem.spent += 4 * images.size * (len(images) + solve_size)
        inverse = np.linalg.pinv(images @ equations.T, hermitian=True, rtol=1e-14)

        def constrained(gradient: Array) -> Array:
            step = solver(gradient) - (inverse @ (images @ gradient)) @ images
            return self.metric.tangent(step)

        return constrained

    def _curvatures(self, excess: Array) -> tuple[Array, Array]:
        """The factors by which the penalty curves in each entry of U* ΔG V: (Hermitian, skew) part.

        With e = excess, e⁺ = max(e, 0) and singular values σ, they are the divided differences

            (eᵢ⁺ − eⱼ⁺) / (eᵢ − eⱼ)    and    (eᵢ⁺ + eⱼ⁺) / (σᵢ + σⱼ).

        The first is the derivative, 0 or 1, where eᵢ = eⱼ to rounding. The second is zero for a
        positive-real model, whose margin does not depend on the skew part.
        """
        over, gaps = np.maximum(excess, 0), excess[:, :, None] - excess[:, None, :]
        is_close = np.abs(gaps) <= 1e-14 * np.abs(excess[:, :, None])
        divided = (over[:, :, None] - over[:, None, :]) / np.where(is_close, 1.0, gaps)
        hermitian = np.where(is_close, (excess > 0)[:, :, None], divided)
        if not self.problem.measure.bounded:
            return hermitian, np.zeros_like(hermitian)
        sigma = np.maximum(excess + 1 - self.problem.margin, 1e-16)  # the floor avoids 0/0
        sums = sigma[:, :, None] + sigma[:, None, :]
        return hermitian, (over[:, :, None] + over[:, None, :]) / sums

    def _mean_hessian(self, point: _Point) -> Solver:
        """The solver for a Hessian in which each frequency's curvatures are replaced by their mean.

        It is then the same for all rows of Z, so one small matrix is factored.
        """
        mean = np.add(*self._curvatures(point.excess)).mean(axis=(1, 2), keepdims=True) / 2
        scaled = self.parts / self.weights[:, None] * np.sqrt(self.penalties * mean)
        U, sigma, _ = np.linalg.svd(np.hstack([np.eye(self.columns), *scaled]), full_matrices=False)
        root = U / sigma / self.weights[:, None]
        return lambda gradient: (gradient.reshape(self.rows, -1) @ root @ root.T).ravel()

    def _hessian_cost(self, count: float) -> float:
        """The effort of forming and factoring the Hessian, with `count` active frequencies.

        It is in the operations of `Problem`. size³/3 is the Cholesky factor; the other coefficients
        are empirical.
        """
        size, local = self.rows * self.columns, self.rows * self.parts.shape[2]
        entries = math.prod(self.problem.form.shape)
        per_frequency = 1.5 * self.parts.shape[2] * size**2 + local * entries * (4 * local + 1500)
        return float(count * per_frequency + size**3 / 3 + 200 * size**2)

    def _hessian(self, point: _Point) -> Solver:
        """The solver for the generalized Hessian, by its Cholesky factor.

        In the variables weights · z it is I plus a term for each active frequency. That term is
        `local`, the Hessian in the entries of Z · F, with F applied from both sides.
        """
        active = (point.excess[:, 0] > 0) & (self.penalties.ravel() > 0)
        count, width, size = int(active.sum()), self.parts.shape[2], self.rows * self.columns
        self.problem.spent += self._hessian_cost(count)
        # How ΔG moves with the real and the imaginary part of each entry of Z · F.
        units = np.kron([[1], [1j]], np.eye(width // 2))
        expanded = self.layout.expand(np.eye(self.rows))
        moves = np.einsum("ir,aj->raij", expanded, units).reshape(-1, *self.problem.form.shape)
        rotated = adjoint(point.U[active])[:, None] @ moves @ point.V[active][:, None]
        on_hermitian, on_skew = (
            np.sqrt(self.penalties[active] * part)[:, None]
            for part in self._curvatures(point.excess[active])
        )
        hermitian = hermitian_part(rotated)
        root = hermitian * on_hermitian + (rotated - hermitian) * on_skew
        entries = point.excess.shape[1] ** 2
        root = np.ascontiguousarray(root).reshape(count, len(moves), entries).view(float)
        local = (root @ root.swapaxes(1, 2)).reshape(count, len(moves) * self.rows, width)
        parts = self.parts[active] / self.weights[:, None]
        half = (local @ parts.swapaxes(1, 2)).reshape(count, self.rows, width, size)
        left = parts.swapaxes(0, 1).reshape(self.columns, -1)
        right = half.swapaxes(0, 1).reshape(self.rows, count * width, size)
        hessian = (left @ right).reshape(size, size)
        # The term of the metric, with enough more to outweigh the rounding of the sum.
        hessian[np.diag_indices(size)] += 1 + 1e-13 * hessian.diagonal().max()
        factor = scipy.linalg.cho_factor(hessian.T, overwrite_a=True, check_finite=False)
        weights = self.metric.weights
        return lambda gradient: (
            scipy.linalg.cho_solve(factor, gradient / weights, check_finite=False) / weights
        )
