"""Bounds on an interval from the cubic of G, for `engine.certificates.branch_bound`.

With its scaling frozen at the middle, each real measure is below a convex function of G that
touches it there. A function of G⁻¹ is bounded through the cubic of the inverse.
"""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from ..engine.certificates.branch_bound import Bounds
from ..engine.certificates.expansions import Cubic
from ..engine.measure import Measure
from ..linalg.arrays import Array, largest_singular_values
from ..linalg.triangular import inverses
from ..optimizers.univariate import golden_section
from .gain import Gain
from .real_mu import LEAST_GAMMA, scaled

# log γ is found to the first width, which serves any interval, and to the second, which leaves
# no error in σ2 beyond rounding, wherever the bound exceeds _CLOSE · (the best value so far).
_ROUGH_WIDTH, _FINE_WIDTH, _CLOSE = 0.05, 1e-9, 0.9
# Along an interval, log γ varies by no more than this.
_STEEPEST = 0.5


def _sizes(stack: Array) -> Array:
    return np.asarray(np.linalg.norm(stack, axis=(-2, -1)))


def convex_bounds(measure: Measure, coefficients: Array, remainder: Array, error: Array) -> Bounds:
    """For a convex measure that changes by no more than G does."""
    even, odd = coefficients[::2].sum(axis=0), coefficients[1::2].sum(axis=0)
    ends = np.maximum(measure.values(even + odd), measure.values(even - odd))
    upper = ends + measure.chord_deviation(coefficients, 0 * remainder, ends) + remainder
    middle = measure.values(coefficients[0])
    return Bounds(middle, upper + error, upper - middle)


def inverse_bounds(
    measure: Measure, factor: float, shift: float, cubic: Cubic, error: float
) -> Bounds:
    """For a convex measure of factor · G⁻¹ + shift · I.

    With the series Q of the inverse and ‖I − GQ‖ ≤ ρ < 1, ‖G⁻¹ − Q‖ ≤ ‖Q‖ρ/(1 − ρ).
    """
    c, Q = cubic.coefficients, np.zeros_like(cubic.coefficients)
    Q[0] = inverses(c[0])
    for order in range(1, 4):
        Q[order] = -Q[0] @ sum(c[j] @ Q[order - j] for j in range(1, order + 1))
    size = _sizes(Q).sum(axis=0)
    higher = sum(_sizes(c[j] @ Q[k]) for j in range(1, 4) for k in range(4 - j, 4))
    residual = higher + size * cubic.remainder
    room = 1 - residual - size * error
    is_valid = room > 0
    gain = np.where(is_valid, factor * size / np.where(is_valid, room, 1), np.inf)
    Q = np.where(is_valid[:, None, None], factor * Q, 0)
    Q[0] += shift * np.eye(Q.shape[-1])
    found = convex_bounds(measure, Q, gain * residual, gain * size * error)
    return found._replace(estimate=np.where(is_valid, found.estimate, -np.inf))


def real_bounds(cubic: Cubic, error: float, best: float) -> Bounds:
    """For μ_R. Its estimate is -inf where the gain alone stays below `best`."""
    coefficients, remainder, _ = cubic
    shape = coefficients.shape[2:]
    _, upper, excess = convex_bounds(Gain(*shape), coefficients, remainder, np.array(error))
    estimate, high = np.full(len(upper), -np.inf), np.flatnonzero(~(upper <= best))
    if high.size:
        parts = coefficients[:, high], remainder[high], error
        is_vector = min(shape) == 1
        found = _of_vectors(*parts) if is_vector else _of_matrices(*parts, best)
        estimate[high], is_lower = found.estimate, found.upper < upper[high]
        upper[high[is_lower]], excess[high[is_lower]] = (part[is_lower] for part in found[1:])
    return Bounds(estimate, upper, excess)


def _of_vectors(c: Array, remainder: Array, error: float) -> Bounds:
    """μ_R ≤ ‖Re G − t Im G‖ for any t. For a scalar, t follows the curve to the real axis."""
    is_scalar = c[0, 0].size == 1
    guide = c[int(is_scalar)]
    t = (guide.real * guide.imag).sum(axis=(1, 2)) / np.maximum(_sizes(guide.imag) ** 2, 1e-300)
    X, stretch = c.real - t[:, None, None] * c.imag, np.hypot(1, t)
    middle, bend = _sizes(X[0]), _sizes(X[2:]).sum(axis=0) + stretch * remainder
    excess = np.maximum(_sizes(X[0] + X[1]), _sizes(X[0] - X[1])) + bend - middle
    upper = middle + excess + stretch * error
    if not is_scalar:
        return Bounds(middle, upper, excess)
    height, slope, square, cube = np.abs(c.imag[:, :, 0, 0])
    rest = square + cube + remainder
    has_root = (height <= slope + rest) & (4 * rest < slope)
    upper[height > slope + rest + error] = 0
    return Bounds(np.where(has_root, middle - excess, -np.inf), upper, excess)


def _of_matrices(c: Array, remainder: Array, error: float, best: float) -> Bounds:
    """μ_R ≤ σ2(P) ≤ ‖P(I − vvᵀ)‖ for the scaled matrix P at any γ, and any unit vector v.

    Where σ2 and σ3 cross at the best γ, it is made to follow their crossing along the interval.
    """
    gamma, (p, m) = _best_gammas(c[0], error, best), c.shape[2:]
    P = np.array([scaled(part, gamma) for part in c])
    U, sigma, Vh = np.linalg.svd(P[0], full_matrices=False)
    turning = P[0] * np.kron([[0, 1], [-1, 0]], np.ones((p, m)))  # the derivative in log γ

    def parting(change: Array) -> Array:
        slopes = np.einsum("kij,kil,kjl->kj", U[:, :, 1:3], change, Vh[:, 1:3])
        return np.asarray(slopes[:, 0] - slopes[:, 1])

    def across(M: Array) -> Array:
        return np.asarray(M - M @ Vh[:, :1].swapaxes(1, 2) @ Vh[:, :1])

    with np.errstate(divide="ignore"):
        following = np.clip(np.nan_to_num(-parting(P[1]) / parting(turning)), -_STEEPEST, _STEEPEST)
    bounds, higher = [], _sizes(across(P[2:])).sum(axis=0) + remainder / gamma
    for rate in (0 * following, following):
        slope, growth = P[1] + rate[:, None, None] * turning, np.expm1(np.abs(rate))
        ends = [largest_singular_values(across(P[0] + sign * slope)) for sign in (1, -1)]
        bend = _sizes(turning) * (growth - np.abs(rate))
        bend += growth * (_sizes(P[1:]).sum(axis=0) + (remainder + error) / gamma)
        bounds.append(np.maximum(*ends) + higher + bend)
    upper = np.minimum(*bounds)
    return Bounds(sigma[:, 1], upper + error / gamma, upper - sigma[:, 1])


def _best_gammas(G: Array, error: float, best: float) -> Array:
    """The γ that gives each matrix the least bound; σ2 has one local minimum in γ."""

    def bound(G: Array, log_gamma: Array) -> Array:
        gamma = np.exp(log_gamma)
        return np.asarray(np.linalg.svd(scaled(G, gamma), compute_uv=False)[:, 1] + error / gamma)

    low, high = np.full(len(G), math.log(LEAST_GAMMA)), np.zeros(len(G))
    least, log_gamma = golden_section(partial(bound, G), low, high, _ROUGH_WIDTH)
    close = least > _CLOSE * best
    low, high = (np.clip(log_gamma + side * _ROUGH_WIDTH, low, high)[close] for side in (-1, 1))
    log_gamma[close] = golden_section(partial(bound, G[close]), low, high, _FINE_WIDTH)[1]
    return np.asarray(np.exp(log_gamma))
