"""The off-diagonal singularity problem for a real Δ.

Purpose. Bracket the least real Δ with det(I − [[0, Δ], [Δᵀ, 0]] H) = 0, where
H = [[S, N], [N*, R]] and S, R ≥ 0.

Method. With separate scalings for the real and imaginary parts, the second eigenvalue of the
realified, scaled H bounds 1/‖Δ‖ from above ([HQ97]_, Theorem 2). It is unimodal (Theorem 4)
but not smooth, so BFGS with a weak Wolfe search minimizes it. Its eigenvector gives the
direction of Δ (Theorem 3), and a small eigenvalue problem gives the length. Where that misses
the bound, projected ascent improves it.

Bound. 1/‖Δ‖ ≤ λ2(T P T) for all γ1, γ2 > 0, where P is `realified_blocks` and
T² = diag(I/γ1, I/γ2, γ1 I, γ2 I).

Caveat. The bound need not be attained where the eigenvalue is multiple.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from ..linalg.arrays import Array, frobenius, realify, spectral_norm
from ..optimizers.quasi_newton import bfgs
from .ascent import ascend, onto_spectral_ball
from .leading import leading_eigenpairs
from .offdiagonal import Blocks, best_gamma
from .real_mu import matching_combinations

# Each log γ stays within ±_SPREAD of their mean, so γ2/γ1 ≤ e²² ≈ 4e9. More would leave the
# certificate's eigenvalue problem too few digits; the limit can only raise the bound.
_SPREAD = 11.0
# λ2 is taken as at least _LEAST_VALUE · (‖N‖ + √(‖S‖‖R‖)). With scalings that far apart a smaller
# one is mostly rounding, and its logarithm would be unbounded.
_LEAST_VALUE = 1e-9
# Eigenvalues with |λ − λ2| ≤ _MULTIPLE · |λ2| may be one multiple λ2. It is wide because BFGS stops
# short of a kink. It only adds candidates for Δ.
_MULTIPLE = 1e-4
# No other Δ is tried once 1/‖Δ‖ ≥ (1 − _ATTAINED) · bound, a hundredth of the usual `tol`.
_ATTAINED = 1e-10
# λ2 has a kink at γ1 = γ2, where BFGS must not start. So each log γ starts _COLD_SPREAD from their
# mean, or, from earlier scalings, between _WARM_SPREAD and _SPREAD/2. These affect only speed.
_COLD_SPREAD, _WARM_SPREAD = 0.3, 0.02
# A matrix is graded if its largest row exceeds _GRADED times its smallest. A partial decomposition
# could then lose more than four digits of λ2.
_GRADED = 1e4
# The most steps of ascent from a direction that misses the bound. Each iterate is a witness.
_ASCENT_STEPS = 200


def realified_blocks(H: Blocks) -> Array:
    """The real symmetric form of H, for vectors ordered as (Re x, Im x, Re y, Im y)."""
    return Blocks(*map(realify, H)).scaled(1.0)


def scaled(P: Array, rows: int, scalings: Array) -> Array:
    """T P T for scalings (γ1, γ2) of the real and imaginary parts; stacks are allowed.

    `rows` is the order of S.
    """
    columns = P.shape[-1] // 2 - rows
    root = np.sqrt(scalings)
    d = np.concatenate([np.repeat(1 / root, rows, -1), np.repeat(root, columns, -1)], axis=-1)
    return np.asarray(P * d[..., None] * d[..., None, :])


def graded_eigh(P: Array, count: int | None = None) -> tuple[Array, Array]:
    """`eigh` with the large rows first, which keeps moderate eigenvalues accurate beside them.

    With a `count`, only the `count` largest are returned, in ascending order.
    """
    sizes = np.abs(P).max(axis=1)
    order, count = np.argsort(-sizes), count or len(P)
    # A partial decomposition is accurate only relative to the largest row.
    is_graded = sizes.max() > _GRADED * sizes.min()
    values, vectors = leading_eigenpairs(P[order][:, order], len(P) if is_graded else count)
    return values[-count:], vectors[np.argsort(order), -count:]


def parts(vectors: Array, rows: int) -> list[Array]:
    """The rows of (Re x, Im x, Re y, Im y)."""
    return np.split(vectors, [rows, 2 * rows, rows + len(vectors) // 2])


def best_scalings(
    H: Blocks, start: Array | None = None, floor: float = -math.inf
) -> tuple[float, Array]:
    """(least λ2, the two scalings that give it), from the scalings `start` if there are any.

    The search may stop at any value below `floor`.
    """
    P, rows = realified_blocks(H), len(H.S)
    guess, low, high = H.log_gamma_range()
    size = frobenius(H.N) + math.sqrt(frobenius(H.S) * frobenius(H.R)) or 1.0
    part_starts = [0, rows, 2 * rows, rows + len(P) // 2]

    def confined(x: Array) -> Array:
        """The logarithms x, brought within `_SPREAD` of their mean."""
        return np.asarray(x.mean() + np.clip(x - x.mean(), -_SPREAD, _SPREAD))

    def second(x: Array) -> tuple[float, Array]:
        """log(λ2/size) at x = (log γ1, log γ2), and its gradient, from the eigenvector."""
        # Outside [low, high], S or R is below rounding. The extra 1 lets a start lie on a limit.
        if not low - 1 <= x.mean() <= high + 1:
            return math.inf, np.zeros(2)
        values, vectors = graded_eigh(scaled(P, rows, np.exp(confined(x))), 2)
        weights = np.add.reduceat(vectors[:, -2] ** 2, part_starts)
        value = max(float(values[-2]) / size, _LEAST_VALUE)
        gradient = (weights[2:] - weights[:2]) * (value > _LEAST_VALUE)
        return math.log(value), gradient if np.ptp(x) < 2 * _SPREAD else np.full(2, gradient.mean())

    first = guess + np.array([-_COLD_SPREAD, _COLD_SPREAD])
    if start is not None:
        mean, spread = np.log(start).mean(), np.log(start[1] / start[0]) / 2
        if low <= mean <= high:
            first = mean + np.array([-1, 1]) * np.clip(abs(spread), _WARM_SPREAD, _SPREAD / 2)
    enough = math.log(floor / size) if floor > 0 else -math.inf
    value, x, is_smooth = bfgs(second, first, enough)
    if not is_smooth:
        # Equal scalings are a line of kinks, along which BFGS creeps; it is the complex problem.
        equal, gamma = best_gamma(H)
        if equal < math.exp(value) * size:
            return equal, np.array([gamma, gamma])
    return math.exp(value) * size, np.exp(np.sort(confined(x)))


def directions(H: Blocks, scalings: Array) -> Iterator[Array]:
    """Unit real Δ suggested by the eigenvectors at these scalings, the likeliest first."""
    rows = len(H.S)
    values, vectors = graded_eigh(scaled(realified_blocks(H), rows, scalings))

    def isometries(v: Array) -> Iterator[Array]:
        """The partial isometries nearest to x1 y1ᵀ + x2 y2ᵀ, of rank two and then of rank one."""
        x1, x2, y1, y2 = parts(v, rows)
        X, left = np.linalg.qr(np.column_stack([x1, x2]))
        Y, right = np.linalg.qr(np.column_stack([y1, y2]))
        U, _, Vh = np.linalg.svd(left @ right.T, full_matrices=False)
        for rank in range(len(Vh), 0, -1):
            yield X @ U[:, :rank] @ Vh[:rank] @ Y.T

    yield from isometries(vectors[:, -2])
    cluster = vectors[:, np.abs(values - values[-2]) <= _MULTIPLE * abs(values[-2])]
    if cluster.shape[1] > 1:
        for z in matching_combinations(*parts(cluster, rows)):
            yield from isometries(cluster @ z)
    # As a last resort, a few random combinations of the three leading eigenvectors.
    leading = vectors[:, -3:]
    for z in np.random.default_rng(0).standard_normal((4, leading.shape[1])):
        yield next(isometries(leading @ z))


def real_perturbation(H: Blocks) -> Array | None:
    """A real Δ that gives singularity, as small as could be found."""
    bound, scalings = best_scalings(H)
    best, strongest = None, 0.0
    for start in directions(H, scalings):
        for steps in (0, _ASCENT_STEPS):
            value, delta = ascend(H, start, onto_spectral_ball, steps)
            if value > strongest:
                best, strongest = delta / value, value / spectral_norm(delta)
            if strongest >= bound * (1 - _ATTAINED):
                return best
    return best
