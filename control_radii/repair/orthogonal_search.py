"""Minimize over unitary Q the distance of Q*AQ from the stable triangular matrices.

Method. The formulation is that of Noferini and Poloni, "Nearest Ω-stable matrix via Riemannian
optimization". Here it is solved by L-BFGS in the tangent space at the identity, with Cayley
steps. Many starts run briefly, and the better ones run on.

Caveat. The result is a local minimum.
"""

from __future__ import annotations

import numpy as np

from ..linalg.arrays import Array, adjoint
from ..optimizers.quasi_newton import lbfgs_direction
from ..progress import tick
from .stable_blocks import nearest_triangular

_MEMORY = 20


def _inner(first: Array, second: Array) -> float:
    return float(np.vdot(first, second).real)


def _cost(A: Array, Q: Array, discrete: bool) -> tuple[float, Array]:
    M = adjoint(Q) @ A @ Q
    residual = M - nearest_triangular(M, discrete)
    slope = adjoint(M) @ residual - residual @ adjoint(M)
    return _inner(residual, residual), slope - adjoint(slope)


def descend(A: Array, Q: Array, discrete: bool, steps: int, tol: float) -> tuple[float, Array]:
    """(squared distance, Q) after at most `steps` iterations."""
    identity = np.eye(len(A))
    cost, gradient = _cost(A, Q, discrete)
    history: list[tuple[Array, Array]] = []
    checkpoint = cost
    for iteration in range(1, steps + 1):
        step = lbfgs_direction(gradient, history) / (1.0 if history else _inner(A, A) / len(A))
        step = step / max(1.0, float(np.abs(step).max()))
        for _ in range(30):
            trial = Q @ np.linalg.solve(identity - step / 2, identity + step / 2)
            new_cost, new_gradient = _cost(A, trial, discrete)
            if new_cost < cost + 1e-4 * _inner(gradient, step):
                break
            step = step / 3
        else:
            break
        change = new_gradient - gradient
        if _inner(step, change) > 0:
            history = [*history[1 - _MEMORY :], (step, change)]
        Q, cost, gradient = trial, new_cost, new_gradient
        if iteration % 50 == 0:
            tick()
            if checkpoint - cost <= tol * cost:
                break
            checkpoint = cost
    return cost, Q


def best_basis(A: Array, starts: list[Array], discrete: bool, tol: float) -> Array:
    """The best Q found by successive halving over the starts."""
    effort = min(1.0, (60 / len(A)) ** 1.5)
    for survivors, steps in ((len(starts), 250), (len(starts) // 3 + 1, 1000), (2, 8000)):
        runs = [descend(A, Q, discrete, int(steps * effort) + 10, tol) for Q in starts[:survivors]]
        starts = [Q for _, Q in sorted(runs, key=lambda run: run[0])]
    U, _, Vh = np.linalg.svd(starts[0])
    return np.asarray(U @ Vh)
