"""The nearest stable (quasi-)triangular matrix in the Frobenius norm.

"Stable" includes the boundary here. A real 2 × 2 block is written as

    t·I + k·[[0, 1], [−1, 0]] + [[p, q], [q, −p]],    r = √(p² + q²).

Its squared norm is 2(t² + k² + r²), its trace 2t and its determinant t² + k² − r². Stability
depends on (t, k, r) alone, so the nearest block keeps the direction of (p, q). The stable set is
bounded by planes, cones and hyperboloids, and its nearest point is the nearest of the projections
on each face and edge. The candidate sets are those of Noferini and Poloni, "Nearest Ω-stable matrix
via Riemannian optimization".
"""

from __future__ import annotations

import numpy as np
import scipy.linalg

from ..linalg.arrays import EPS, Array, adjoint

# The coordinates (t, k, r) of several blocks.
_Point = tuple[Array, Array, Array]


def nearest_numbers(values: Array, *, discrete: bool) -> Array:
    """The nearest points of the closed unit disc or left half-plane."""
    if discrete:
        return np.asarray(values / np.maximum(np.abs(values), 1.0))
    return np.asarray(values - np.maximum(values.real, 0.0))


def _on_cone(t: Array, k: Array, r: Array, centre: float) -> _Point:
    """The nearest block with the real eigenvalue `centre`: on the cone (t − centre)² + k² = r²."""
    distance = np.hypot(t - centre, k)
    middle = (distance + r) / 2
    ratio = middle / np.where(distance > 0, distance, 1.0)
    return centre + (t - centre) * ratio, np.where(distance > 0, k * ratio, middle), middle


def _on_edge(k: Array, r: Array, centre: float) -> _Point:
    """The nearest block with the double eigenvalue `centre`: t = centre and |k| = r."""
    middle = (np.abs(k) + r) / 2
    return np.full_like(k, centre), np.copysign(middle, k), middle


def _on_hyperbola(x: Array, y: Array) -> tuple[Array, Array]:
    """The point (√(1 + u²), u) of a hyperbola that is nearest to (x, y), for x, y ≥ 0.

    u is the largest root of 2u − x·u/√(1 + u²) − y, which is convex for u ≥ 0. Newton's method
    starts to the right of it, and so converges monotonically, until a step is some tens of ε. 60
    steps suffice even for the linear convergence at the triple root of (x, y) = (2, 0), since the
    distance is flat there.
    """
    u = (x + y) / 2
    for _ in range(60):
        root = np.sqrt(1 + u * u)
        step = (2 * u - x * u / root - y) / np.maximum(2 - x / root**3, EPS)
        u = u - step
        if np.abs(step).max() <= 1e-14 * (1 + u.max()):
            break
    return np.sqrt(1 + u * u), u


def _candidates(t: Array, k: Array, r: Array, *, discrete: bool) -> list[_Point]:
    """The block itself, first, and its projection on each face and edge of the stable set."""
    if not discrete:
        return [(t, k, r), (0 * t, k, r), _on_cone(t, k, r, 0.0), _on_edge(k, r, 0.0)]
    distance = np.hypot(t, k)
    radius, size = _on_hyperbola(distance, r)
    ratio = radius / np.where(distance > 0, distance, 1.0)
    wide, narrow = _on_hyperbola(r, np.abs(k))
    return [
        (t, k, r),
        (t * ratio, k * ratio, size),  # determinant 1
        (0 * t, np.copysign(narrow, k), wide),  # eigenvalues 1 and −1
        *(_on_cone(t, k, r, centre) for centre in (1.0, -1.0)),
        *(_on_edge(k, r, centre) for centre in (1.0, -1.0)),
    ]


def nearest_pairs(a: Array, b: Array, c: Array, d: Array, *, discrete: bool) -> tuple[Array, ...]:
    """The entries of the nearest stable blocks to [[a, b], [c, d]]; each array has one per block.

    A block is stable if trace ≤ 0 ≤ det, or in discrete time if det ≤ 1 and |trace| ≤ 1 + det.
    """
    t, k, p, q = (a + d) / 2, (b - c) / 2, (a - d) / 2, (b + c) / 2
    r = np.hypot(p, q)
    points: Array = np.array(_candidates(t, k, r, discrete=discrete))
    T, K, R = points.swapaxes(0, 1)
    determinant = T * T + K * K - R * R
    # Projections lie on the boundary only to rounding. The block itself gets no such slack.
    slack = 8 * EPS * (T * T + K * K + R * R + discrete)
    slack[0] = 0
    if discrete:
        is_stable = (determinant <= 1 + slack) & (2 * np.abs(T) <= 1 + determinant + slack)
    else:
        is_stable = (T <= 0) & (determinant >= -slack)
    cost = np.where(is_stable, ((points - points[0]) ** 2).sum(axis=1), np.inf)
    t, k, size = points[cost.argmin(axis=0), :, np.arange(len(t))].T
    ratio = size / np.where(r > 0, r, 1.0)
    p, q = np.where(r > 0, p * ratio, size), q * ratio
    return t + p, q + k, q - k, t - p


def nearest_triangular(M: Array, *, discrete: bool) -> Array:
    """The nearest stable triangular matrix; for real M, with 2 × 2 blocks from the top down."""
    T = np.triu(M)
    if np.iscomplexobj(M) or len(M) == 1:
        np.fill_diagonal(T, nearest_numbers(np.diag(M), discrete=discrete))
        return T
    i, j = np.arange(0, len(M) - 1, 2), np.arange(1, len(M), 2)
    blocks = M[i, i], M[i, j], M[j, i], M[j, j]
    T[i, i], T[i, j], T[j, i], T[j, j] = nearest_pairs(*blocks, discrete=discrete)
    if len(M) % 2:
        T[-1, -1] = nearest_numbers(M[-1, -1], discrete=discrete)
    return T


def standardized(Q: Array, T: Array, *, discrete: bool) -> tuple[Array, Array]:
    """The factors of Q T Q* in standard Schur form, with rounding pushed to the stable side.

    Each 2 × 2 block of T becomes triangular, or [[a, b], [c, a]] with bc < 0, whose eigenvalues
    a ± j√|bc| can be read off.
    """
    Q, T = Q.copy(), T.copy()
    for k in np.flatnonzero(np.diag(T, -1)):
        pair = slice(k, k + 2)
        block, U = scipy.linalg.schur(T[pair, pair])
        T[pair], Q[:, pair] = adjoint(U) @ T[pair], Q[:, pair] @ U
        T[:, pair] = T[:, pair] @ U
        T[pair, pair] = block
    np.fill_diagonal(T, nearest_numbers(np.diag(T), discrete=discrete))
    for k in np.flatnonzero(np.diag(T, -1)) if discrete else ():
        max_product = max(1 - T[k, k] ** 2, 0.0) * (1 - 4 * EPS)
        # |λ|² = a² + |bc| ≤ 1, with 4 ε spare for the rounding of bc. Shrinking the smaller of b
        # and c changes the block least.
        small, large = sorted([(k, k + 1), (k + 1, k)], key=lambda entry: abs(T[entry]))
        T[small] = np.copysign(min(abs(T[small]), max_product / abs(T[large])), T[small])
    return Q, T
