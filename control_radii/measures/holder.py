"""Hölder norms: as infima of weighted 2-norms, and from below by power iteration."""

from __future__ import annotations

import math

import numpy as np

from ..engine.measure import Measure
from ..linalg.arrays import Array, largest_singular_values
from .real_gain import RealGain
from .real_mu import least_over_gamma, scaled
from .tolerances import STALLED

# The fraction _LEAST_WEIGHT of the total weight is spread evenly, so that a zero block has a finite
# scaling. Any weights give a valid bound; these raise it by about that fraction.
_LEAST_WEIGHT = 1e-10
# The power iteration converges linearly. Any iterate is a valid witness, so this limit can only
# widen a bracket.
_POWER_STEPS = 100


def conjugate_exponent(p: float) -> float:
    """q with 1/p + 1/q = 1."""
    return math.inf if p == 1 else 1.0 if math.isinf(p) else p / (p - 1)


def vector_norm(x: Array, p: float) -> float:
    """‖x‖_p without overflow for large p."""
    size = float(np.abs(x).max())
    return size * float(np.linalg.norm(np.abs(x) / size, p)) if size else 0.0


def dual_vector(x: Array, p: float) -> Array:
    """d with Σ d_i x_i = ‖x‖_p and ‖d‖_q = 1, for x ≠ 0 and the conjugate exponent q."""
    size = np.abs(x)
    phase = np.where(size > 0, x.conj() / np.where(size > 0, size, 1.0), 0.0)
    if math.isinf(p):
        return np.asarray(phase * (np.arange(len(x)) == size.argmax()))
    return np.asarray(phase * (size / (vector_norm(x, p) or 1.0)) ** (p - 1))


def maximizing_vector(M: Array, p: float) -> Array:
    """An x with ‖x‖_p = 1 and ‖Mx‖_p greatest: globally for p = 1, 2, ∞, and otherwise locally.

    The local method is Boyd's power iteration, from the three global answers.
    """
    column = np.eye(M.shape[1])[np.abs(M).sum(axis=0).argmax()]
    row = dual_vector(M[np.abs(M).sum(axis=1).argmax()], 1)
    if p in (1, math.inf):
        return np.asarray(column if p == 1 else row)
    best = np.linalg.svd(M, full_matrices=False)[2][0].conj()
    if p == 2 or not M.any():
        return np.asarray(best)
    largest = 0.0
    for x in (best, column, row):
        value = 0.0
        for _ in range(_POWER_STEPS):
            x = dual_vector(dual_vector(M @ x, p) @ M, conjugate_exponent(p))
            before, value = value, vector_norm(M @ x, p)
            if value <= before * (1 + STALLED):
                break
        if value > largest:
            best, largest = x, value
    return np.asarray(best)


def factor_blocks(G: Array, count: int) -> tuple[Array, Array]:
    """(v, X), for a G whose `count` row blocks are multiples v[i] · X of one matrix."""
    blocks = G.reshape(count, -1, G.shape[1])
    X = blocks[np.linalg.norm(blocks, axis=(1, 2)).argmax()]
    return np.einsum("ijk,jk->i", blocks, X.conj()) / (np.vdot(X, X).real or 1.0), X


class BlockNorm(Measure):
    """The p-norm, p < 2, of the norms x_i of the `count` row blocks of G.

    The blocks must be numbers, or multiples of one matrix. By Hölder's inequality, for any positive
    weights w with Σ w_i = 1::

        ‖x‖_p² ≤ Σ d_i x_i²,    d_i = w_i^((p − 2)/p)

    with equality if w_i is proportional to x_i^p. The d_i are the scalings, and the right side is
    σ1² of G with block i multiplied by √d_i.
    """

    has_scalings = True

    def __init__(self, count: int, shape: tuple[int, int], p: float = 1.0) -> None:
        self.count, self.shape, self.p = count, shape, p

    def _sizes(self, G: Array) -> Array:
        """The spectral norms of the blocks, which are proportional to their Frobenius norms."""
        sizes = np.linalg.norm(G.reshape(len(G), self.count, -1), axis=2)
        total = np.linalg.norm(sizes, axis=1)
        return np.asarray(
            sizes * (largest_singular_values(G) / np.where(total > 0, total, 1))[:, None]
        )

    def values(self, G: Array, floor: float = -np.inf) -> Array:
        return np.asarray(np.linalg.norm(self._sizes(G), self.p, axis=1))

    def scaling(self, G: Array) -> Array:
        weights = self._sizes(G[None])[0] ** self.p
        weights = weights + (_LEAST_WEIGHT / self.count * weights.sum() or 1.0)
        return np.asarray((weights / weights.sum()) ** ((self.p - 2) / self.p))

    def bounds(self, G: Array, scalings: Array) -> Array:
        return np.asarray(np.sqrt((scalings * self._sizes(G) ** 2).sum(axis=1)))

    def form(self, level: float, scaling: Array) -> Array:
        weights = np.repeat(scaling / level, self.shape[0] // self.count)
        return np.diag(np.r_[weights, np.full(self.shape[1], -level)])


class StackedRealGain(RealGain):
    """μ_R of a stack of blocks v[i] · X, on a matrix only twice the size of X.

    By [GSV02]_, Theorem 20, the stacked real 2 × 2 forms of the v[i] may be replaced by their
    triangular factor, which leaves the singular values as they are.
    """

    def minimize(self, G: Array, floor: float = -math.inf) -> tuple[float, float]:
        n = self.inputs
        v, X = factor_blocks(G, self.outputs // n)

        def second(logarithm: float) -> tuple[float, float]:
            """σ2 and its derivative in log γ, as in `second_singular_value`."""
            gamma = math.exp(logarithm)
            Q, R = np.linalg.qr(scaled(v[:, None], gamma))
            U, sigma, Vh = np.linalg.svd((R @ scaled(X, gamma).reshape(2, -1)).reshape(2 * n, -1))
            u, w = Q[: len(v)] @ U[:, 1].reshape(2, n), Vh[1, :n]
            return float(sigma[1]), float(sigma[1] * (np.sum(u**2) - w @ w))

        return least_over_gamma(second, self._gamma, floor)


class RowSum(Measure):
    """The sum of the moduli of all entries, for a matrix G of rank one.

    For positive r and c that each sum to 1, the Cauchy-Schwarz inequality gives::

        Σ |G_ij| ≤ σ1(diag(r)^(−1/2) G diag(c)^(−1/2))

    with equality if they are proportional to the row and column sums of |G|. The scalings are r and
    c.
    """

    has_scalings = True

    def __init__(self, outputs: int, inputs: int) -> None:
        self.outputs, self.inputs = outputs, inputs

    def values(self, G: Array, floor: float = -np.inf) -> Array:
        return np.asarray(np.abs(G).sum(axis=(1, 2)))

    def scaling(self, G: Array) -> Array:
        size = np.abs(G) + (_LEAST_WEIGHT / G.size * np.abs(G).sum() or 1.0)
        return np.asarray(np.r_[size.sum(axis=1), size.sum(axis=0)] / size.sum())

    def bounds(self, G: Array, scalings: Array) -> Array:
        rows, columns = np.split(scalings**-0.5, [self.outputs], axis=1)
        return largest_singular_values(G * rows[:, :, None] * columns[:, None, :])

    def form(self, level: float, scaling: Array) -> Array:
        rows, columns = np.split(scaling, [self.outputs])
        return np.diag(np.r_[1 / (rows * level), -level * columns])
