"""Minimize over unitary Q the distance of Q*AQ from the stable triangular matrices.

Method. The formulation is that of Noferini and Poloni, "Nearest Ω-stable matrix via Riemannian
optimization". Here it is solved by L-BFGS over the skew-Hermitian S in the Cayley update
Q ← Q (I − S/2)⁻¹ (I + S/2). Many starts run briefly, and the better ones run on.

Caveat. The result is a local minimum.
"""

from __future__ import annotations

import numpy as np

from ..linalg.arrays import Array, adjoint
from ..optimizers.quasi_newton import lbfgs_direction
from ..progress import tick
from .stable_blocks import nearest_triangular

# The (step, change of gradient) pairs that L-BFGS keeps. More cost time in each step, and may save
# steps. Like all numbers in this module it is empirical, and the result is stable for any value.
_MEMORY = 20


def _inner(first: Array, second: Array) -> float:
    """The real inner product Re tr(first* · second)."""
    return float(np.vdot(first, second).real)


def _cost(A: Array, Q: Array, *, discrete: bool) -> tuple[float, Array]:
    """‖R‖_F², and its gradient in S: the skew-Hermitian X − X* with X = M*R − RM*.

    M = Q*AQ, and R is M minus the nearest stable triangular matrix.
    """
    M = adjoint(Q) @ A @ Q
    residual = M - nearest_triangular(M, discrete=discrete)
    X = adjoint(M) @ residual - residual @ adjoint(M)
    return _inner(residual, residual), X - adjoint(X)


def descend(A: Array, Q: Array, steps: int, tol: float, *, discrete: bool) -> tuple[float, Array]:
    """(squared distance, Q) after at most `steps` iterations of L-BFGS from this Q.

    It ends earlier if the line search fails, or if 50 iterations together lower the cost by at most
    `tol`, relatively.
    """
    identity = np.eye(len(A))
    cost, gradient = _cost(A, Q, discrete=discrete)
    history: list[tuple[Array, Array]] = []
    checkpoint = cost
    for iteration in range(1, steps + 1):
        # Without a history, ‖A‖_F²/n stands in for the curvature.
        step = lbfgs_direction(gradient, history) / (1.0 if history else _inner(A, A) / len(A))
        # No plane is rotated by more than about a radian. Then backtrack to Armijo's condition,
        # with its usual 1e-4; 30 divisions by 3 take the step down to rounding.
        step = step / max(1.0, float(np.abs(step).max()))
        for _ in range(30):
            trial = Q @ np.linalg.solve(identity - step / 2, identity + step / 2)
            new_cost, new_gradient = _cost(A, trial, discrete=discrete)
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


def best_basis(A: Array, starts: list[Array], tol: float, *, discrete: bool) -> Array:
    """The best Q found from the `starts`, in three stages.

    All starts take up to 250 steps, the best third 1000 more, and the best two 8000 more. A step
    costs O(n³), so above n = 60 these counts shrink as n^−1.5.
    """
    effort = min(1.0, (60 / len(A)) ** 1.5)
    for survivors, steps in ((len(starts), 250), (len(starts) // 3 + 1, 1000), (2, 8000)):
        limit = int(steps * effort) + 10
        runs = [descend(A, Q, limit, tol, discrete=discrete) for Q in starts[:survivors]]
        starts = [Q for _, Q in sorted(runs, key=lambda run: run[0])]
    # The polar factor removes the loss of orthogonality that the steps have accumulated.
    U, _, Vh = np.linalg.svd(starts[0])
    return np.asarray(U @ Vh)
