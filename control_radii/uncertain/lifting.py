"""Rational approximations of the zero-order hold of an LFT, with few copies of each parameter.

Method. Over one period the system is ẋ = A x + B u + B_w w, z = C_z x + D_z u + D_zw w, w = Δ z,
with a constant u. Collocation on a fine grid of times makes the state at its end an LFT in Δ, with
one copy of each parameter for each time. A real parameter commutes with every linear map of those
times, so that LFT can be reduced as a state-space model is. This is balanced truncation by
snapshots (Rowley, "Model reduction for fluids, using balanced proper orthogonal decomposition"):
the snapshots are z(t) of some members, and the adjoint signals that measure the effect of w(t).

The nominal member is exact however stiff it is, and so are the first derivatives at the snapshots,
up to the truncation. A plant that is sampled fast needs two or three times the copies that it had.

Cost. For each snapshot, two solves of order _STAGES · n for each panel of the grid.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
import scipy.linalg
from numpy.polynomial import legendre

from ..linalg.arrays import Array, balanced, triangular_factor
from .hold_error import Box, Member, increment, loop_solution
from .lft import Lft

# The Gauss points of a panel. With x = |λ| · width ≤ _PANEL_ANGLE, their error in exp(λ · width)
# is about 10!² x²¹/(20! 21!) = 1e-15, which is rounding.
_STAGES, _PANEL_ANGLE = 10, 3.0
# A resonance that turns by more than _MOST_PANELS · _PANEL_ANGLE in a period is refused. It would
# need more copies than any proof can take.
_MOST_PANELS = 40
# Snapshots come from at most this many members, spread over those of the box. More add little: the
# signals of all members lie near one subspace of low dimension.
_MOST_SNAPSHOTS = 40
# Each approximation keeps the Hankel singular values above a threshold, which falls by this factor
# from one to the next. Directions of the snapshots below _NOISE times the largest are rounding.
_THRESHOLD_STEP, _NOISE = 4.0, 1e-14
# They end at _MOST_COPIES times the copies of the system, beyond which proofs rarely close.
_MOST_COPIES = 10


class _Grid:
    """Gauss collocation on [0, period], on panels that are symmetric about the middle.

    They are uniform, as the fastest oscillation needs. Toward both ends they halve, to resolve the
    fast decays that start at t = 0 in z, and at t = period in the adjoint.
    """

    def __init__(self, poles: Array, period: float) -> None:
        turning, fastest = (np.abs(part * period).max() for part in (poles.imag, poles))
        self.uniform = max(math.ceil(turning / _PANEL_ANGLE / 2), 1)
        half = min(self.uniform, _MOST_PANELS)
        halvings = math.ceil(math.log2(max(fastest / (2 * half * _PANEL_ANGLE), 1)))
        edges = np.r_[0, 2.0 ** np.arange(-halvings, 0), 1 : half + 1] * period / (2 * half)
        self.widths = np.r_[np.diff(edges), np.diff(edges)[::-1]]
        nodes, weights = legendre.leggauss(_STAGES)
        # integral[i, j] is the integral up to node i of the polynomial that is 1 at node j alone.
        lagrange = np.linalg.inv(legendre.legvander(nodes, _STAGES - 1))
        self.integral = legendre.legvander(nodes, _STAGES) @ legendre.legint(lagrange, lbnd=-1) / 2
        self.panel_weights = weights / 2
        self.weights = np.outer(self.widths, self.panel_weights).ravel()

    def solve(self, A: Array, start: Array, forcing: Array) -> tuple[Array, Array]:
        """x at all times and at the end, for ẋ = A x + forcing, with one column for each case."""
        (A, scale), n = balanced(A), len(A)
        x, states = start / scale[:, None], []
        forcing = np.broadcast_to(forcing / scale[:, None], (len(self.weights), *start.shape))
        for width, f in zip(self.widths, np.split(forcing, len(self.widths)), strict=True):
            matrix = np.eye(_STAGES * n) - width * np.kron(self.integral, A)
            slopes = np.linalg.solve(matrix, (A @ x + f).reshape(_STAGES * n, -1)).reshape(f.shape)
            states.append(x + width * np.tensordot(self.integral, slopes, 1))
            x = x + width * np.tensordot(self.panel_weights, slopes, 1)
        return scale[:, None] * np.concatenate(states), scale[:, None] * x


def approximations(box: Box) -> Iterator[Lft]:
    """LFTs in floats from [x; u] to x⁺ − x, each with more copies than the one before."""
    n, lft = box.n, box.lft
    members = box.members[:: math.ceil(len(box.members) / _MOST_SNAPSHOTS)]
    poles = np.concatenate([np.linalg.eigvals(x.matrix[:n, :n]) for x in box.members])
    if (grid := _Grid(poles, box.period)).uniform > _MOST_PANELS:
        return
    pairs = [_snapshots(box, grid, member) for member in members]
    signals, adjoints = (np.concatenate(side, axis=2) for side in zip(*pairs, strict=True))
    elements = list(dict.fromkeys(lft.copies))
    masks = (np.array([copy == element for copy in lft.copies]) for element in elements)
    lefts, values, rights = zip(*(_balancing(adjoints, signals, own) for own in masks), strict=True)
    copies = [element for element, own in zip(elements, values, strict=True) for _ in own]
    U, V = np.concatenate(lefts, axis=2), np.concatenate(rights, axis=2)
    matrix, overlap = _projected(box, grid, U, V), np.tensordot(U, V, ((0, 1), (0, 1)))
    sigma = np.concatenate(values)
    threshold, count = sigma.max(initial=0.0), -1
    while count < len(sigma):
        if len(kept := np.flatnonzero(sigma >= threshold)) > count:
            if len(kept) > _MOST_COPIES * len(lft.copies):
                return
            part = matrix[np.ix_(np.r_[:n, n + kept], np.r_[: lft.inputs, lft.inputs + kept])]
            # The oblique projection V (UᵀV)⁻¹ Uᵀ.
            part[n:] = np.linalg.solve(overlap[np.ix_(kept, kept)], part[n:])
            yield Lft(part, n, lft.inputs, tuple(copies[k] for k in kept))
        threshold, count = threshold / _THRESHOLD_STEP, len(kept)


def _snapshots(box: Box, grid: _Grid, member: Member) -> tuple[Array, Array]:
    """z(t) of one member, and the effect of w(t) on x⁺, each with the axes (time, channel, case).

    The cases are weighted so that their products are the relative errors that `Box.accepts` tests.
    """
    n, M, (p, m) = box.n, box.lft.matrix, (box.lft.outputs, box.lft.inputs)
    A, B, to_z = member.matrix[:n, :n], member.matrix[:n, n:], member.matrix[p:]
    start, end = _weights(box, member)
    x = grid.solve(A, start[:n], B @ start[n:])[0]
    delta = np.array([member.deviations[copy.name] for copy in box.lft.copies])
    from_w = loop_solution((delta[:, None] * M[p:, m:]).T, M[:n, m:].T)
    costate = grid.solve(A.T, end, np.zeros(end.shape))[0][::-1]
    return to_z[:, :n] @ x + to_z[:, n:] @ start[n:], grid.weights[:, None, None] * (
        from_w @ costate
    )


def _weights(box: Box, member: Member) -> tuple[Array, Array]:
    """Factors of the Gramians of [x; u] and of the costate, summed over a member's test points.

    An error E in [Φ, Γ] changes G by C R E [R Γ; I], and log det(zI − Φ) by −trace(R E), where
    R = (zI − Φ)⁻¹. The first is divided by the gain; the second is taken in balanced states.
    """
    n, update, output = box.n, member.update, member.matrix[box.n : box.lft.outputs]
    scale, inputs = balanced(member.matrix[:n, :n])[1], update.shape[1] - box.n
    R = np.linalg.inv(member.points[:, None, None] * np.eye(n) - update[:, :n])
    right = np.concatenate([R @ update[:, n:], np.eye(inputs) + 0 * R[:, :1, :1]], axis=1)
    left = (output[:, :n] @ R).swapaxes(1, 2)
    # Each side is scaled by the size of its states, so that neither depends on the ports' units.
    sizes = np.linalg.norm(right[:, :n] / scale[:, None], axis=1, keepdims=True)
    right = right / np.where(sizes > 0, sizes, 1.0)
    gains = np.abs(output @ right).max(axis=2, keepdims=True).swapaxes(1, 2)
    left = left / np.where(gains > 0, gains, np.inf)
    starts = np.hstack([*right, np.eye(n + inputs, n) * scale])
    ends = np.hstack([*left, *(R.swapaxes(1, 2) / scale)])
    start, end = (triangular_factor(np.hstack([X.real, X.imag]).T).T for X in (starts, ends))
    return start, end


def _balancing(adjoints: Array, signals: Array, own: Array) -> tuple[Array, Array, Array]:
    """(U, σ, V): the singular values of adjointsᵀ · signals, and orthonormal bases in their order.

    They are of the `own` channels of one element, and exactly 0 in the others, whose units differ.
    Each factor is first reduced to its principal directions. Their product is then a graded matrix,
    whose small singular values are not lost in the rounding of the large ones.
    """
    factors = []
    for X in (adjoints[:, own], signals[:, own]):
        basis, sizes, _ = np.linalg.svd(X.reshape(-1, X.shape[2]), full_matrices=False)
        factors.append((basis * sizes)[:, sizes > _NOISE * sizes[0]])
    Y, Z = factors
    left, sigma, right = scipy.linalg.svd(Y.T @ Z, full_matrices=False, lapack_driver="gesvd")
    rank = int((sigma > _NOISE**2 * sigma.max(initial=0.0)).sum())
    U, V = np.zeros((2, *signals.shape[:2], rank))
    for basis, X in ((U, Y @ left[:, :rank]), (V, Z @ right[:rank].T)):
        basis[:, own] = np.linalg.qr(X)[0].reshape(len(basis), own.sum(), rank)
    return U, sigma[:rank], V


def _projected(box: Box, grid: _Grid, U: Array, V: Array) -> Array:
    """The matrix from [x; u; ŵ] to [x⁺ − x; ẑ], for w(t) = V(t) ŵ and ẑ = Σ U(t)ᵀ z(t)."""
    n, M, (p, m) = box.n, box.lft.matrix, (box.lft.outputs, box.lft.inputs)
    sources = np.eye(m, m + V.shape[2])
    w = np.concatenate([np.zeros((*V.shape[:2], m)), V], axis=2)
    x, end = grid.solve(M[:n, :n], sources[:n], M[:n, n:m] @ sources[n:] + M[:n, m:] @ w)
    z = M[p:, :n] @ x + M[p:, n:m] @ sources[n:] + M[p:, m:] @ w
    end[:, :m] = increment(M[:n, :m], box.period)
    return np.vstack([end, np.tensordot(U, z, ((0, 1), (0, 1)))])
