"""Local search over the direction of a perturbation, at one frequency.

The strength of a direction Δ is the greatest real eigenvalue of [[0, Δ], [Δ*, 0]] H, or 0 if none
is positive. Δ/strength makes I − [[0, Δ], [Δ*, 0]] H singular, so every iterate gives a witness.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from ..linalg.arrays import Array, adjoint, frobenius
from .offdiagonal import Blocks, extended
from .tolerances import REAL_EIGENVALUE, STALLED

# Singular values of Δ with σ ≤ _RANK_CUTOFF · σ1, a few hundred ε, are rounding and are dropped.
_RANK_CUTOFF = 1e-13
# Limits on a step, for ‖Δ‖ = 1. Near a maximum, a step h gains about h², which is rounding below
# _SHORTEST_STEP. Beyond _LONGEST_STEP, the projected point hardly changes any more.
_SHORTEST_STEP, _LONGEST_STEP = 1e-7, 1e3
# How often the bases of a large problem grow at most. They rarely gain after a few times, and
# stopping early only leaves a larger witness.
_MOST_EXTENSIONS = 12


def strengths(H: Blocks, X: Array, Y: Array) -> Array:
    """For stacked H, the signed 1/t of the least |t| at which Δ = t X Y* gives singularity."""
    real = _real_only(np.linalg.eigvals(_loop(H, X, Y)))
    return np.asarray(np.take_along_axis(real, np.abs(real).argmax(-1)[..., None], -1)[..., 0])


def _real_only(values: Array) -> Array:
    """The eigenvalues, with 0 for those that are not real."""
    return np.where(np.abs(values.imag) <= REAL_EIGENVALUE * np.abs(values), values.real, 0.0)


def _loop(H: Blocks, X: Array, Y: Array) -> Array:
    """[[Y*N*X, Y*RY], [X*SX, X*NY]], with the nonzero eigenvalues of [[0, Δ], [Δ*, 0]] H."""
    S, N, R = H.restricted(X, Y)
    return np.concatenate([np.concatenate([adjoint(N), R], -1), np.concatenate([S, N], -1)], -2)


def factors(delta: Array) -> tuple[Array, Array]:
    """Thin X, Y with Δ = X Y*."""
    U, sigma, Vh = np.linalg.svd(delta, full_matrices=False)
    rank = max(1, int((sigma > _RANK_CUTOFF * sigma[0]).sum()))
    return U[:, :rank] * sigma[:rank], adjoint(Vh[:rank])


def _strength(H: Blocks, X: Array, Y: Array) -> tuple[float, Array, Array]:
    """The strength of Δ = X Y*, and a, b such that its gradient is a b*."""
    values, vectors = np.linalg.eig(_loop(H, X, Y))
    real = _real_only(values)
    k = int(real.argmax())
    if real[k] <= 0:
        return 0.0, np.zeros(len(X)), np.zeros(len(Y))
    x, y = X @ vectors[: X.shape[1], k], Y @ vectors[X.shape[1] :, k]
    a, b = H.S @ x + H.N @ y, adjoint(H.N) @ x + H.R @ y
    weight = float((np.vdot(a, x) + np.vdot(b, y)).real)
    return float(real[k]), 2 * a / (weight or math.inf), b


def strength_and_gradient(H: Blocks, delta: Array) -> tuple[float, Array]:
    """The greatest real eigenvalue of [[0, Δ], [Δ*, 0]] H, and its gradient in Δ."""
    value, a, b = _strength(H, *factors(delta))
    gradient = np.outer(a, b.conj())
    return value, gradient if np.iscomplexobj(delta) else gradient.real


def onto_spectral_ball(delta: Array) -> Array:
    """The nearest matrix of spectral norm at most one, scaled up to norm one."""
    U, sigma, Vh = np.linalg.svd(delta, full_matrices=False)
    clipped = np.minimum(sigma, 1.0)
    return np.asarray((U * (clipped / (clipped[0] or 1.0))) @ Vh)


def ascend(
    H: Blocks,
    z: Array,
    project: Callable[[Array], Array],
    steps: int = 200,
    embed: Callable[[Array], Array] = np.asarray,
    restrict: Callable[[Array], Array] = np.asarray,
) -> tuple[float, Array]:
    """Raise the strength of Δ = embed(z) by projected gradient steps; return (strength, z).

    `project` maps onto the allowed z of unit norm, and `restrict` is the adjoint of `embed`. The
    start is the better of z and −z. The step doubles after a gain, and is quartered otherwise.
    Running out of `steps` only leaves a larger witness.
    """

    def strength(z: Array) -> tuple[float, Array, Array]:
        value, gradient = strength_and_gradient(H, embed(z))
        return value, restrict(gradient), z

    value, gradient, z = max(strength(z), strength(-z), key=lambda option: option[0])
    length = 1.0
    for _ in range(steps):
        if not gradient.any() or length < _SHORTEST_STEP:
            break
        trial = strength(project(z + length * gradient / frobenius(gradient)))
        if trial[0] <= value:
            length /= 4
            continue
        gain, length = trial[0] / value - 1, min(2 * length, _LONGEST_STEP)
        value, gradient, z = trial
        # Stricter than `STALLED`, since one step gains only a part of what is left.
        if gain < STALLED / 10:
            break
    return value, z


def ascend_large(
    H: Blocks, delta: Array, project: Callable[[Array], Array], steps: int
) -> tuple[float, Array]:
    """`ascend` for a large real Δ of low rank, on bases that grow by the gradient's factors."""
    X, Y = (extended(factor[:, :0], factor, is_real=True) for factor in factors(delta))
    value, z = ascend(H.restricted(X, Y), X.T @ delta @ Y, project, 0)
    for _ in range(min(steps, _MOST_EXTENSIONS)):
        _, a, b = _strength(H, X @ z, Y)
        X, Y = extended(X, a[:, None], is_real=True), extended(Y, b[:, None], is_real=True)
        z = np.pad(z, ((0, X.shape[1] - len(z)), (0, Y.shape[1] - z.shape[1])))
        before, (value, z) = value, ascend(H.restricted(X, Y), z, project, steps)
        if value <= before * (1 + STALLED):
            break
    return value, X @ z @ Y.T
