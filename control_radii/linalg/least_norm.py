"""The shortest vector that satisfies linear equations and inequalities.

Method. The equations are projected out. The inequalities are solved through their dual, a
non-negative least-squares problem (Lawson and Hanson, "Solving Least Squares Problems"). With many
of them, Mehrotra's interior-point method is tried first. Any multipliers, accurate or not, give
a valid lower bound on the length. One inequality a · z ≤ b is called a cut, and a its normal.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.optimize
from scipy.linalg.lapack import dpotrf, dpotrs

from .arrays import EPS, Array, frobenius, triangular_factor

# A cut with normal a is on a value that the equations fix if ‖Pa‖ ≤ this · ‖a‖, where P projects
# onto their null space. It is 450 eps, a margin for the rounding of that projection.
_FIXED_TOL = 1e-13
# The interior-point method is tried if there are at least this many cuts and unknowns. It is an
# empirical point from which a few Cholesky factors cost less than the active-set steps.
_MANY_CUTS = 100
# It has converged if the duality gap ≤ tol · ‖z‖² and every residual ≤ tol · ‖z‖. After this many
# steps the active-set method takes over. The lower bound is valid whatever these are.
_INTERIOR_TOL, _INTERIOR_STEPS = 1e-9, 40


class Infeasible(ArithmeticError):
    """The constraints contradict each other."""


class Solution(NamedTuple):
    """The minimizer z, a lower bound on the least length, and a multiplier for each cut.

    `lower` holds for the cuts without their inset. The multipliers belong to the normals after
    weighting, projection and scaling to unit length.
    """

    z: Array
    lower: float
    multipliers: Array


def least_distance(normals: Array, limits: Array) -> Array:
    """Multipliers μ ≥ 0 such that z = −normalsᵀ μ is the shortest z with normals · z ≤ limits.

    With N = normals and b = limits, let w ≥ 0 minimize ‖Nᵀw‖² + (1 + b · w)². Then
    μ = w/(1 + b · w). Raises `Infeasible` if that denominator vanishes, or if the solver does not
    converge.
    """
    scale = float(np.max(-limits, initial=0.0))
    if not scale:
        return np.zeros(len(limits))
    matrix = normals.T if normals.shape[1] <= len(normals) else triangular_factor(normals.T)
    target = np.eye(len(matrix) + 1)[-1]
    for _ in range(2):
        stacked = np.vstack([matrix, -limits / scale])
        try:
            # The limit is far above SciPy's 3 steps for each cut, for nearly parallel cuts.
            weights, _ = scipy.optimize.nnls(stacked, target, maxiter=50 * len(limits) + 100)
        except RuntimeError as error:
            raise Infeasible from error
        # slack = 1/(1 + ‖z‖²/scale²), computed by cancellation. Up to 1e-14 it is rounding, and
        # above 1e-3 it has lost at most three digits.
        slack = 1 + limits @ weights / scale
        if slack <= 1e-14:
            raise Infeasible
        multipliers: Array = weights * (scale / slack)
        if slack > 1e-3:
            break
        # ‖z‖ is far above `scale`. Solve once more with scale = ‖z‖, where slack is about 1/2.
        if not (scale := frobenius(matrix @ multipliers)):
            raise Infeasible
    return multipliers


def _by_interior_point(normals: Array, limits: Array) -> Array | None:
    """`least_distance` for unit normals, by Mehrotra's predictor-corrector method.

    It solves s = N Nᵀ μ + limits, with μ ≥ 0, s ≥ 0 and μ · s = 0. Some limit must be negative.
    None if the Cholesky factorization fails or the steps run out.
    """
    gram, scale = normals @ normals.T, float(np.max(-limits))
    limits = limits / scale
    multipliers, slacks = np.ones(len(limits)), np.maximum(limits, 1.0)
    for _ in range(_INTERIOR_STEPS):
        image = gram @ multipliers
        residual, square = image + limits - slacks, float(multipliers @ image)
        gap = float(multipliers @ slacks)
        is_feasible = np.abs(residual).max() ** 2 <= _INTERIOR_TOL**2 * square
        if is_feasible and gap <= _INTERIOR_TOL * square:
            return np.asarray(multipliers * scale)
        system = gram.copy()
        # n · eps keeps the matrix definite when cuts are linearly dependent.
        system.flat[:: len(system) + 1] += slacks / multipliers + len(system) * EPS
        factor, failed = dpotrf(system.T, lower=True, overwrite_a=True, clean=False)
        if failed:
            return None
        target = np.zeros(len(limits))
        for is_corrector in (False, True):
            step = dpotrs(factor, target / multipliers - slacks - residual, lower=True)[0]
            slack_step = (target - slacks * step) / multipliers - slacks
            decrease = max(np.max(-step / multipliers), np.max(-slack_step / slacks))
            # The predictor goes up to the edge of μ, s ≥ 0, and the corrector the customary 99.5%.
            length = 1 / max(decrease / (0.995 if is_corrector else 1.0), 1.0)
            moved = multipliers + length * step, slacks + length * slack_step
            # Mehrotra's target for μ·s: the mean gap times the cube of its predicted reduction.
            target = (moved[0] @ moved[1] / gap) ** 3 * gap / len(limits) - step * slack_step
        multipliers, slacks = moved
    return None


class LeastNorm:
    """Minimize `length`(z) subject to equations · z = values, and to the cuts given to `solve`.

        length(z)² = ‖weights ∘ (z − centre)‖² + rest²

    The weights are positive, and the rows of `equations` orthonormal. `rest` is a part of the
    length that z cannot change. Below, nearest and steepest refer to this weighted norm.
    """

    def __init__(
        self,
        weights: Array,
        equations: Array,
        values: Array,
        centre: Array | None = None,
        rest: float = 0.0,
    ) -> None:
        self.weights, self.rest = weights, rest
        self.centre = np.zeros(len(weights)) if centre is None else centre
        # `base` is the nearest point that meets the equations, times the weights.
        self.rows, self.base = np.zeros((0, len(weights))), weights * self.centre
        if len(equations):
            # The equations are orthonormal, so the weighted ones still have full rank.
            Q, R = np.linalg.qr((equations / weights).T)
            self.rows, values = Q.T, values - equations @ self.centre
            self.base = self.base + Q @ scipy.linalg.solve_triangular(R, values, trans="T")

    def length(self, z: Array) -> float:
        """√(‖weights ∘ (z − centre)‖² + rest²)."""
        return math.hypot(frobenius(self.weights * (z - self.centre)), self.rest)

    def gradient(self, z: Array) -> Array:
        """The gradient of length(z)²/2."""
        return np.asarray(self.weights**2 * (z - self.centre))

    def tangent(self, step: Array) -> Array:
        """The projection of `step` onto the null space of the equations."""
        return np.asarray(step - (self.rows @ (self.weights * step)) @ self.rows / self.weights)

    def feasible(self, z: Array) -> Array:
        """The nearest z that meets the equations."""
        return np.asarray(self.tangent(z - self.base / self.weights) + self.base / self.weights)

    def slope(self, gradient: Array) -> float:
        """max gradient · d over the steps d of unit weighted norm that keep the equations."""
        return frobenius(self.weights * self.tangent(gradient / self.weights**2))

    def acts_on(self, normals: Array) -> Array:
        """For each cut, whether normal · z can change while the equations hold (`_FIXED_TOL`)."""
        normals = normals / self.weights
        free = np.linalg.norm(normals - (normals @ self.rows.T) @ self.rows, axis=1)
        return np.asarray(free > _FIXED_TOL * np.linalg.norm(normals, axis=1))

    def solve(self, normals: Array, limits: Array, inset: float = 0.0) -> Solution:
        """The z of least `length` that meets the equations and normals · z ≤ limits.

        It keeps a distance of `inset` from each cut, in the weighted norm and along the equations.
        Cuts that fail `acts_on` are ignored, even if violated. Raises `Infeasible` if the others
        conflict.
        """
        normals = normals / self.weights
        limits = limits - normals @ self.base
        before = np.linalg.norm(normals, axis=1)
        normals = normals - (normals @ self.rows.T) @ self.rows
        size = np.linalg.norm(normals, axis=1)
        # A cut on a value that the equations fix cannot be acted on.
        live = size > _FIXED_TOL * before
        normals, limits = normals[live] / size[live, None], limits[live] / size[live]
        multipliers = np.zeros(len(live))
        is_large = min(normals.shape) >= _MANY_CUTS and limits.min() < inset
        found = _by_interior_point(normals, limits - inset) if is_large else None
        multipliers[live] = least_distance(normals, limits - inset) if found is None else found
        step = -multipliers[live] @ normals
        step -= (self.rows @ step) @ self.rows  # large multipliers magnify what rounding left
        # Weak duality: each feasible step d has ‖Σ μ a‖ · ‖d‖ ≥ −Σ μ a · d ≥ −Σ μ b.
        proven = max(-float(multipliers[live] @ limits), 0.0) / (frobenius(step) or 1.0)
        lower = math.hypot(self.length(self.base / self.weights), proven)
        # Interior multipliers never reach 0: clear those that are below their cut's slack.
        if found is not None:
            multipliers[live] *= found > limits - inset - normals @ step
        return Solution((self.base + step) / self.weights, lower, multipliers)


def orthonormal_equations(
    rows: Array, values: Array, cutoff: float, negligible: float = 0.0
) -> tuple[Array, Array]:
    """(rows, values) of a system equivalent to rows · z = values, with orthonormal rows.

    Combinations with a singular value σ ≤ `cutoff` are dropped. Raises `Infeasible` if they leave a
    residual above 1e-6 · ‖values‖ + `negligible`. The 1e-6 is an empirical line between values that
    were computed inaccurately and equations that contradict each other.
    """
    if not rows.size:
        return rows[:0], values[:0]
    U, sigma, Vh = scipy.linalg.svd(rows, full_matrices=False, lapack_driver="gesvd")
    kept = sigma > cutoff
    reduced = U[:, kept].T @ values
    if frobenius(values - U[:, kept] @ reduced) > 1e-6 * frobenius(values) + negligible:
        raise Infeasible
    return Vh[kept], reduced / sigma[kept]
