"""Bounds on an interval from the cubic Taylor polynomial of G, for `branch_bound`.

With its scaling frozen at the middle, each real measure is below a convex function of G that
touches it there. A function of G⁻¹ is bounded through the cubic of the inverse.

Throughout, the true G is Σ c_j τ^j + e for −1 ≤ τ ≤ 1, with ‖e‖_F ≤ remainder + error. Halving an
interval reduces `remainder`, but not `error`, which is the rounding of the modal form.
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

# log γ is found to _ROUGH_WIDTH, and then to _FINE_WIDTH wherever the bound exceeds _CLOSE · (the
# best value so far). Any γ gives a valid bound. The first is within about 5% of the least, which
# clears most intervals; the second is within the usual `tol` even at a kink.
_ROUGH_WIDTH, _FINE_WIDTH, _CLOSE = 0.05, 1e-9, 0.9
# Along an interval, |log γ − its middle value| ≤ _STEEPEST. The terms that this adds to the bound
# grow exponentially with it, so a steeper γ would not pay.
_STEEPEST = 0.5


def _sizes(stack: Array) -> Array:
    """The Frobenius norm of each matrix in a stack."""
    return np.asarray(np.linalg.norm(stack, axis=(-2, -1)))


def convex_bounds(measure: Measure, coefficients: Array, remainder: Array, error: Array) -> Bounds:
    """For a convex measure f with |f(G + E) − f(G)| ≤ ‖E‖_F, and the cubic c(τ)::

        f(G) ≤ max(f(c(−1)), f(c(1))) + chord deviation of c + remainder + error

    The estimate is f at the middle.
    """
    even, odd = coefficients[::2].sum(axis=0), coefficients[1::2].sum(axis=0)
    ends = np.maximum(measure.values(even + odd), measure.values(even - odd))
    upper = ends + measure.chord_deviation(coefficients, 0 * remainder, ends) + remainder
    middle = measure.values(coefficients[0])
    return Bounds(middle, upper + error, upper - middle)


def inverse_bounds(
    measure: Measure, factor: float, shift: float, cubic: Cubic, error: float
) -> Bounds:
    """For a convex measure of factor · G⁻¹ + shift · I.

    Let Q be the cubic Taylor polynomial of the inverse of c(τ), so that I − cQ has only terms of
    degree 4 to 6. Then::

        ‖I − GQ‖ ≤ ρ = Σ_{j+k≥4} ‖c_j Q_k‖ + ‖Q‖ (remainder + error)
        ‖G⁻¹ − Q‖ ≤ ‖Q‖ ρ/(1 − ρ)

    and `convex_bounds` applies to Q. If ρ ≥ 1, the bound is inf.
    """
    c, Q = cubic.coefficients, np.zeros_like(cubic.coefficients)
    Q[0] = inverses(c[0])
    for order in range(1, 4):
        Q[order] = -Q[0] @ sum(c[j] @ Q[order - j] for j in range(1, order + 1))
    size = _sizes(Q).sum(axis=0)
    higher = sum(_sizes(c[j] @ Q[k]) for j in range(1, 4) for k in range(4 - j, 4))
    residual = higher + size * cubic.remainder
    slack = 1 - residual - size * error
    is_valid = slack > 0
    gain = np.where(is_valid, factor * size / np.where(is_valid, slack, 1), np.inf)
    Q = np.where(is_valid[:, None, None], factor * Q, 0)
    Q[0] += shift * np.eye(Q.shape[-1])
    found = convex_bounds(measure, Q, gain * residual, gain * size * error)
    return found._replace(estimate=np.where(is_valid, found.estimate, -np.inf))


def real_bounds(cubic: Cubic, error: float, best: float) -> Bounds:
    """For μ_R: the lesser of the bound on σ1 ≥ μ_R, and one for real perturbations.

    The second is skipped, and the estimate is −inf, where σ1 alone stays below `best`.
    """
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
    """For a row or a column: μ_R ≤ ‖Re G − t Im G‖ for any real t.

    With X_j = Re c_j − t Im c_j, and since the norm is convex along X0 + τX1::

        μ_R ≤ max ‖X0 ± X1‖ + ‖X2‖ + ‖X3‖ + √(1 + t²) (remainder + error)

    For a vector, t minimizes ‖X0‖. For a scalar it makes X1 = 0, so that X0 is where the tangent
    meets the real axis; and μ_R = 0 if Im G cannot vanish on the interval.
    """
    is_scalar = c[0, 0].size == 1
    guide = c[int(is_scalar)]
    t = (guide.real * guide.imag).sum(axis=(1, 2)) / np.maximum(_sizes(guide.imag) ** 2, 1e-300)
    X, stretch = c.real - t[:, None, None] * c.imag, np.hypot(1, t)
    middle, nonlinear = _sizes(X[0]), _sizes(X[2:]).sum(axis=0) + stretch * remainder
    excess = np.maximum(_sizes(X[0] + X[1]), _sizes(X[0] - X[1])) + nonlinear - middle
    upper = middle + excess + stretch * error
    if not is_scalar:
        return Bounds(middle, upper, excess)
    height, slope, square, cube = np.abs(c.imag[:, :, 0, 0])
    rest = square + cube + remainder
    # A root is likely if the tangent comes near the axis and dominates the higher terms. This only
    # selects the estimate, which the caller confirms.
    has_root = (height <= slope + rest) & (4 * rest < slope)
    upper[height > slope + rest + error] = 0
    return Bounds(np.where(has_root, middle - excess, -np.inf), upper, excess)


def _of_matrices(c: Array, remainder: Array, error: float, best: float) -> Bounds:
    """For a matrix: μ_R ≤ σ2(P) ≤ ‖P(I − vvᵀ)‖, for the scaled P at any γ and any unit vector v.

    γ and the leading singular vector v are those of the middle. Where σ2 and σ3 cross at the best
    γ, a constant γ gives a bound of first order in the width; γ · exp(rate · τ) can follow their
    crossing. With P_j the scaled c_j, T = dP0/d log γ, V = I − vvᵀ, g = exp|rate| − 1 and
    r = remainder + error::

        μ_R ≤ max ‖(P0 ± (P1 + rate · T))V‖ + ‖P2 V‖ + ‖P3 V‖ + r/γ
              + (g − |rate|) ‖T‖ + g (‖P1‖ + ‖P2‖ + ‖P3‖ + r/γ)

    The result is the lesser of this for rate 0 and for the rate that keeps σ2 − σ3 constant.
    """
    gamma, (p, m) = _best_gammas(c[0], error, best), c.shape[2:]
    P = np.array([scaled(part, gamma) for part in c])
    U, sigma, Vh = np.linalg.svd(P[0], full_matrices=False)
    T = P[0] * np.kron([[0, 1], [-1, 0]], np.ones((p, m)))

    def gap_slope(change: Array) -> Array:
        """The derivative of σ2 − σ3 along this change of P."""
        slopes = np.einsum("kij,kil,kjl->kj", U[:, :, 1:3], change, Vh[:, 1:3])
        return np.asarray(slopes[:, 0] - slopes[:, 1])

    def deflated(M: Array) -> Array:
        """M (I − vvᵀ)."""
        return np.asarray(M - M @ Vh[:, :1].swapaxes(1, 2) @ Vh[:, :1])

    with np.errstate(divide="ignore"):
        following = np.clip(np.nan_to_num(-gap_slope(P[1]) / gap_slope(T)), -_STEEPEST, _STEEPEST)
    bounds, higher = [], _sizes(deflated(P[2:])).sum(axis=0) + remainder / gamma
    for rate in (0 * following, following):
        slope, growth = P[1] + rate[:, None, None] * T, np.expm1(np.abs(rate))
        ends = [largest_singular_values(deflated(P[0] + sign * slope)) for sign in (1, -1)]
        nonlinear = _sizes(T) * (growth - np.abs(rate))
        nonlinear += growth * (_sizes(P[1:]).sum(axis=0) + (remainder + error) / gamma)
        bounds.append(np.maximum(*ends) + higher + nonlinear)
    upper = np.minimum(*bounds)
    return Bounds(sigma[:, 1], upper + error / gamma, upper - sigma[:, 1])


def _best_gammas(G: Array, error: float, best: float) -> Array:
    """The γ that minimizes σ2 + error/γ for each matrix; σ2 has one local minimum in γ."""

    def bound(G: Array, log_gamma: Array) -> Array:
        gamma = np.exp(log_gamma)
        return np.asarray(np.linalg.svd(scaled(G, gamma), compute_uv=False)[:, 1] + error / gamma)

    low, high = np.full(len(G), math.log(LEAST_GAMMA)), np.zeros(len(G))
    least, log_gamma = golden_section(partial(bound, G), low, high, _ROUGH_WIDTH)
    close = least > _CLOSE * best
    low, high = (np.clip(log_gamma + side * _ROUGH_WIDTH, low, high)[close] for side in (-1, 1))
    log_gamma[close] = golden_section(partial(bound, G[close]), low, high, _FINE_WIDTH)[1]
    return np.asarray(np.exp(log_gamma))
