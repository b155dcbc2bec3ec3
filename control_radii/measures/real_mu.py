"""The real structured singular value μ_R of a complex matrix.

Purpose. 1/μ_R(M) is the least spectral norm of a real Δ with det(I − ΔM) = 0.

Method. μ_R = inf over γ in (0, 1] of σ2 [[Re M, −γ Im M], [Im M/γ, Re M]] ([QBR95]_; numbers here
are those of [GSV02]_). The function is unimodal, so a sign change of its derivative is bracketed.
The singular vectors at the minimum give Δ. The published method comes first in this file, and the
safeguards against rounding after it.

Bounds. μ_R ≤ σ2 at every γ, and μ_R ≥ 1/‖Δ‖ for every Δ that gives singularity. The constants
below steer the search for γ and Δ, and so decide how close the two come.

Cost. About ten singular value decompositions of twice the size of M.

Caveat. μ_R is discontinuous where Im M = 0.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ..errors import ConvergenceError
from ..linalg.arrays import Array, frobenius, realify, spectral_norm
from ..models.checks import numeric
from ..optimizers.univariate import FINEST_STEP, golden_section, minimize_unimodal
from .leading import leading_eigenpairs
from .tolerances import ROUNDING

# The least γ that is tried. The scaled matrix has norm about ‖M‖/γ, so σ2 is off by ε‖M‖/γ, which
# is 2e-10 ‖M‖ here. A smaller γ would lose more to rounding than it gains. For a witness,
# `_minima` lowers it by the factor ‖Im M‖/‖M‖, which keeps that error the same.
LEAST_GAMMA = 1e-6
# Above _GRAM_ORDER, two eigenvectors of PᵀP are several times cheaper than the SVD of P. They give
# σ2 to a relative ε (σ1/σ2)², so they are used only if (σ1/σ2)² < _GRAM_SPREAD: three digits lost.
_GRAM_ORDER, _GRAM_SPREAD = 20, 1e3
# Vectors count as dependent if σmin ≤ _DEPENDENT · σmax. Inverting a smaller singular value would
# turn rounding into a large part of Δ.
_DEPENDENT = 1e-10
# Random starts, and Newton steps from each, in combining the vectors of a multiple σ2. The steps
# allow for the linear convergence of Newton's method at a singular solution.
_COMBINATIONS, _NEWTON_STEPS = 6, 40
# Those equations are redundant at a solution, so singular values of their Jacobian below
# _NEWTON_CUTOFF · σmax, a few √ε, are dropped. A step below _NEWTON_SETTLED, about 50 ε, ends it.
_NEWTON_CUTOFF, _NEWTON_SETTLED = 1e-7, 1e-14

# Values of log γ. At γ = 1 every singular value is double and has no derivative. So a search starts
# at or below _HIGHEST_START, and stays below _NEAR_ONE. If it ends there, as when two singular
# values of M nearly coincide, it goes on up to _NEAREST_ONE.
_HIGHEST_START, _NEAR_ONE, _NEAREST_ONE = -0.1, -1e-6, -1e-10
# For log γ > _NOISY_SLOPES, σ1 and σ2 may all but coincide, which makes the sign of the slope
# noise. A minimum there is checked against the value at log γ − _SECOND_LOOK. Both are empirical.
_NOISY_SLOPES, _SECOND_LOOK = -2.5, 2
# Limits on the gap ‖Δ‖ · σ2 − 1. Below _ATTAINED, near rounding, no other Δ is tried. Below
# _NEARLY_ATTAINED, a fifth of the usual `tol`, the slower search for γ is skipped. Above
# _ACCEPTABLE, `mu_real` raises an error.
_ATTAINED, _NEARLY_ATTAINED, _ACCEPTABLE = 1e-11, 2e-9, 1e-6
# Singular values with |σ − σ2| ≤ t · σ2 are taken for one multiple σ2, for each t in turn. How far
# apart they are computed depends on the error of γ; √ε is the likeliest.
_MULTIPLE = 1e-8, 1e-11, 1e-5
# Changes of log γ to try, in both directions. If one direction dominates M, a γ slightly off the
# minimum keeps the other direction from setting ‖Δ‖.
_OFFSETS = 1e-7, 1e-5, 1e-3, 1e-2, 1e-1
# If the best γ < _NEAR_LIMIT, Im M may have rank one but for rounding, so the Δ of the limit γ → 0
# is tried too.
_NEAR_LIMIT = 1e-3


def mu_real(M: Any) -> tuple[float, Array | None]:
    """Compute the real structured singular value, and a perturbation that attains it::

        μ = 1 / min { ‖Δ‖₂ : Δ real, det(I − ΔM) = 0 }
          = inf over 0 < γ ≤ 1 of σ₂ [[Re M, −γ Im M], [Im M / γ, Re M]]

    Here σ₂ is the second largest singular value.

    Parameters
    ----------
    M : array_like
        A p × m complex matrix.

    Returns
    -------
    mu : float
        The reciprocal of the least spectral norm of a real Δ with det(I − ΔM) = 0.
    delta : ndarray or None
        Such a Δ, m × p and of rank at most two; None if `mu` is 0.

    Raises
    ------
    ConvergenceError
        If no Δ is found within 1e-6 of the bound from the formula for μ.

    References
    ----------
    [GSV02]_ Genin, Ştefan and Van Dooren, (9), Theorem 3 and Remark 5, after [QBR95]_.

    Examples
    --------
    >>> mu, delta = cr.numerics.mu_real([[1 + 1j, 0], [0, 2j]])
    >>> round(mu, 6), round(1 / float(np.linalg.norm(delta, 2)), 6)
    (1.632993, 1.632993)
    """
    matrix = np.atleast_2d(numeric(M, "M"))
    if matrix.ndim != 2 or not matrix.size:
        raise ValueError(f"M must be a matrix with entries, but has shape {matrix.shape}")
    bound, delta = _bound_and_perturbation(matrix)
    mu = 0.0 if delta is None else 1 / spectral_norm(delta)
    if mu < bound * (1 - _ACCEPTABLE):
        raise ConvergenceError(
            f"mu lies between {mu:.7g} and {bound:.7g}, but M is too close to a discontinuity "
            "of mu for a perturbation to attain it; if parts of Im M are rounding, set them to "
            "zero",
            mu,
            bound,
        )
    return mu, delta


# The published method


def scaled(M: Array, gamma: Array | float) -> Array:
    """[[Re M, −γ Im M], [Im M/γ, Re M]], for a matrix or a stack: (11)."""
    p, m = M.shape[-2:]
    result = realify(M)
    factor = np.asarray(gamma)[..., None, None]
    result[..., :p, m:] *= factor
    result[..., p:, :m] /= factor
    return result


def second_singular_value(P: Array) -> tuple[float, float]:
    """σ2 of a scaled matrix, and its derivative in log γ.

    That is σ2 (‖u‖² − ‖v‖²), for the upper halves u and v of its left and right singular vectors.
    """
    if min(P.shape) > _GRAM_ORDER:
        squares, vectors = leading_eigenpairs(P.T @ P, 2)
        if squares[1] < _GRAM_SPREAD * squares[0]:
            value, v = math.sqrt(squares[0]), vectors[:, 0]
            u, v = P[: len(P) // 2] @ v / value, v[: len(v) // 2]
            return value, float(value * (u @ u - v @ v))
    U, sigma, Vh = np.linalg.svd(P, full_matrices=False)
    u, v = U[: len(U) // 2, 1], Vh[1, : Vh.shape[1] // 2]
    return float(sigma[1]), float(sigma[1] * (u @ u - v @ v))


def best_gamma(
    M: Array, start: float = 0.5, floor: float = -math.inf, least: float = LEAST_GAMMA
) -> tuple[float, float]:
    """(μ_R, γ) where Im M has rank two or more: Theorem 3.

    The search begins at γ = `start` and keeps γ ≥ `least`. It may stop at any value below `floor`.
    """
    return least_over_gamma(
        lambda x: second_singular_value(scaled(M, math.exp(x))), start, floor, least
    )


def _perturbation(M: Array, gamma: float, v: Array) -> Array | None:
    """The Δ of (13) for a right singular vector v = [v1; v2] of σ2; None if there is none.

    It is the least real Δ with Δ M x = x for x = v1 + jγ v2, so it is valid whether or not γ and v
    are optimal.
    """
    m = M.shape[1]
    y = M @ (v[:m] + 1j * gamma * v[m:])
    sources, targets = np.column_stack([y.real, y.imag / gamma]), np.column_stack([v[:m], v[m:]])
    delta = targets @ np.linalg.pinv(sources, rcond=_DEPENDENT)
    # The targets have norm 1. A larger residual than the cutoff explains means that no Δ exists.
    return delta if frobenius(delta @ sources - targets) <= 10 * _DEPENDENT else None


def rank_one_limit(M: Array) -> tuple[float, Array | None]:
    """μ_R and its Δ where Im M has rank at most one, so that the infimum lies at γ → 0.

    For Im M = σ u vᵀ, μ_R = max(‖(I − uuᵀ) Re M‖, ‖Re M (I − vvᵀ)‖). For a real M it is ‖M‖.
    """
    options = [M.real]
    if imaginary_rank(M):
        U, _, Vh = np.linalg.svd(M.imag, full_matrices=False)
        u, v = U[:, :1], Vh[:1]
        options = [M.real - u @ (u.T @ M.real), M.real - (M.real @ v.T) @ v]
    U, sigma, Vh = np.linalg.svd(max(options, key=spectral_norm), full_matrices=False)
    if sigma[0] <= ROUNDING * frobenius(M):
        return 0.0, None
    return float(sigma[0]), np.outer(Vh[0], U[:, 0]) / sigma[0]


def matching_combinations(X1: Array, X2: Array, Y1: Array, Y2: Array) -> Iterator[Array]:
    """Unit vectors z that bring the Gram matrices of [X1 z, X2 z] and [Y1 z, Y2 z] closest.

    Where σ2 is multiple, (13) needs singular vectors combined so that they agree (Remark 5).
    """
    mixed = X1.T @ X2 - Y1.T @ Y2
    size = X1.shape[1]
    forms = np.array([X1.T @ X1 - Y1.T @ Y1, X2.T @ X2 - Y2.T @ Y2, mixed + mixed.T, np.eye(size)])
    target = np.array([0.0, 0.0, 0.0, 1.0])
    for z in np.random.default_rng(0).standard_normal((_COMBINATIONS, size)):
        z = z / frobenius(z)
        for _ in range(_NEWTON_STEPS):
            step = np.linalg.lstsq(2 * forms @ z, forms @ z @ z - target, rcond=_NEWTON_CUTOFF)[0]
            z = (z - step) / frobenius(z - step)
            if frobenius(step) < _NEWTON_SETTLED:
                break
        yield z


# Safeguards against rounding


def imaginary_rank(M: Array) -> int:
    """The rank of Im M to rounding: 0, 1, or 2 for anything more."""
    noise = ROUNDING * frobenius(M)
    row = M.imag[np.argmax(np.abs(M.imag).max(axis=1))]
    size = frobenius(row)
    if size <= noise:
        return 0
    rest = M.imag - np.outer(M.imag @ row / size, row / size)
    return 1 if frobenius(rest) <= noise else 2


def least_over_gamma(
    function: Callable[[float], tuple[float, float]],
    start: float,
    floor: float,
    least: float = LEAST_GAMMA,
) -> tuple[float, float]:
    """(least σ2, its γ), given σ2 and its derivative as a function of log γ."""
    limits = math.log(least), _NEAR_ONE
    value, x = minimize_unimodal(function, min(math.log(start), _HIGHEST_START), limits, floor)
    if x > _NOISY_SLOPES and value >= floor and function(x - _SECOND_LOOK)[0] < value:
        value, x = minimize_unimodal(function, x - _SECOND_LOOK, limits, floor)
    if x == _NEAR_ONE:
        closer = minimize_unimodal(function, _NEAR_ONE, (_NEAR_ONE, _NEAREST_ONE), floor)
        value, x = min(closer, (function(0.0)[0], 0.0))
    return value, math.exp(x)


def mu_by_values(G: Array, least_logarithm: float, width: float) -> tuple[Array, Array]:
    """(μ_R, log γ) of a stack without derivatives, which are noise where σ2 is flat.

    Golden section search narrows least_logarithm ≤ log γ ≤ 0 down to `width`.
    """

    def second(logarithms: Array) -> Array:
        return np.linalg.svd(scaled(G, np.exp(logarithms)), compute_uv=False)[:, 1]

    return golden_section(second, np.full(len(G), least_logarithm), np.zeros(len(G)), width)


def real_perturbation(M: Array) -> Array | None:
    """The least real Δ found with det(I − ΔM) = 0, or None."""
    return _bound_and_perturbation(M)[1]


def _bound_and_perturbation(M: Array) -> tuple[float, Array | None]:
    """An upper bound on μ_R, and the Δ that comes closest to it."""
    if imaginary_rank(M) < 2:
        return rank_one_limit(M)
    bound, best, least = math.inf, None, math.inf
    for value, gamma in _minima(M):
        bound = min(bound, value)
        for delta in _candidates(M, gamma):
            if delta is not None and spectral_norm(delta) < least:
                best, least = delta, spectral_norm(delta)
            if least * bound <= 1 + _ATTAINED:
                break
        if least * bound <= 1 + _NEARLY_ATTAINED:
            break
    return bound, best


def _minima(M: Array) -> Iterator[tuple[float, float]]:
    """(μ_R, γ) by the search with derivatives, and then by the slower one without."""
    # For a nearly real M the best γ shrinks with Im M, and so do the start and the lower limit.
    # The factor 3 in the start affects only speed.
    ratio = frobenius(M.imag) / frobenius(M)
    yield best_gamma(M, min(0.5, 3 * ratio), least=LEAST_GAMMA * ratio)
    values, logarithms = mu_by_values(M[None], math.log(LEAST_GAMMA * ratio), FINEST_STEP)
    yield float(values[0]), math.exp(logarithms[0])


def _candidates(M: Array, gamma: float) -> Iterator[Array | None]:
    """The published Δ, and then others for when rounding keeps that one from the bound."""
    p, m = M.shape
    U, sigma, Vh = np.linalg.svd(scaled(M, gamma), full_matrices=False)
    yield _perturbation(M, gamma, Vh[1])
    for closeness in _MULTIPLE:
        cluster = np.abs(sigma - sigma[1]) <= closeness * sigma[1]
        if cluster.sum() > 1:
            V, W = Vh[cluster].T, U[:, cluster]
            for z in matching_combinations(V[:m], V[m:], W[:p], W[p:]):
                yield _perturbation(M, gamma, V @ z)
    for offset in np.outer(_OFFSETS, [1, -1]).ravel():
        other = gamma * math.exp(offset)
        yield _perturbation(M, other, np.linalg.svd(scaled(M, other), full_matrices=False)[2][1])
    if gamma < _NEAR_LIMIT:
        Ui, si, Vhi = np.linalg.svd(M.imag, full_matrices=False)
        if si[1] <= _DEPENDENT * sigma[1]:
            yield rank_one_limit(M.real + 1j * si[0] * np.outer(Ui[:, 0], Vhi[0]))[1]
