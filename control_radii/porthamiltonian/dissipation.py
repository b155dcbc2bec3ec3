"""From states that store the energy |x|²/2 up to rounding errors, to a form that does so exactly.

Method. The negative eigenvalues of the dissipation matrix are removed, in one of a few metrics;
the caller takes the one that changes the response least. A discrete-time model makes the
detour through continuous time, by a bilinear map that keeps its storage function.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..linalg.arrays import EPS, Array, adjoint, frobenius, hermitian_part
from ..linalg.realization import Realization
from ..passivity.storage import dissipation_matrix, to_continuous, to_discrete
from .parts import DiscreteParts, Parts

# Row i of the dissipation matrix W is scaled by max(size_i, _SMALLEST_ROW · max size). A smaller
# row carries the rounding of the large ones, over √ε of its size, which the scaling would blow up.
_SMALLEST_ROW = 1e-8
# The same kind of floor for the sensitivities of the states. They are products of two amplitudes,
# and so need at least twice as many decades.
_SMALLEST_WEIGHT = 1e-20
# An eigenvalue of (D + D*)/2 is zero if it is at most _ZERO_FEEDTHROUGH · ‖D‖, the error of `eigh`.
_ZERO_FEEDTHROUGH = 8 * EPS


class Sensitivity(NamedTuple):
    """A change δ of entry (i, j) of [[A, B], [C, D]] adds rows[i] · δ · columns[j] to the error.

    `columns` says how controllable each state is, and `rows` how observable.
    """

    columns: Array
    rows: Array


def semidefinite_factor(matrix: Array, size: Array) -> Array:
    """F such that FF* is the semidefinite matrix nearest in ‖S⁻¹(·)S⁻¹‖_F, S = diag(√size)."""
    unit = np.sqrt(np.maximum(size, 0.0))
    divisor = np.where(unit > 0, unit, np.inf)
    values, V = np.linalg.eigh(matrix / divisor / divisor[:, None])
    return np.asarray(unit[:, None] * V * np.sqrt(np.maximum(values, 0)))


def _clipped(matrix: Array, size: Array, smallest: float = _SMALLEST_ROW) -> Array:
    """The matrix itself if it is semidefinite on the scale of its diagonal, or else FF*."""
    diagonal = np.diag(matrix).real
    if not matrix[diagonal <= 0].any():
        unit = np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
        if np.linalg.eigvalsh(matrix / unit / unit[:, None]).min(initial=0.0) >= -EPS:
            return matrix
    factor = semidefinite_factor(matrix, np.maximum(size, smallest * size.max() or 1.0))
    return hermitian_part(factor @ adjoint(factor))


def _semidefinite_repairs(system: Realization, sensitivity: Array) -> Iterator[Array]:
    """Semidefinite matrices near the dissipation matrix W = [[R, K], [K*, S]].

    The first two keep K and S, and repair only the Schur complement R − K S⁺ K*. The last two
    repair all of W. Each pair measures a change first against the size of its row in A, and then
    against what the response tolerates, 1/sensitivity.
    """
    W, n = dissipation_matrix(system), system.n
    rates = np.abs(system.A).max(axis=1, initial=0.0)
    tolerance = 1 / np.maximum(sensitivity, _SMALLEST_WEIGHT * sensitivity.max() or 1.0)
    values, V = np.linalg.eigh(W[n:, n:])
    live = values > _ZERO_FEEDTHROUGH * frobenius(system.D)
    values, V = values[live], V[:, live]
    factor = np.vstack([W[:n, n:] @ V / np.sqrt(values), V * np.sqrt(values)])
    # `through` is [[K S⁺ K*, K], [K*, S]], the part of W that the ports fix.
    through = hermitian_part(factor @ adjoint(factor))
    if live.all():
        through[n:], through[:, n:] = W[n:], W[:, n:]
    for size, smallest in ((rates, _SMALLEST_ROW), (tolerance[:n], 0.0)):
        repaired = through.copy()
        repaired[:n, :n] += _clipped(W[:n, :n] - through[:n, :n], size, smallest)
        yield repaired
    ports = (np.abs(system.C) ** 2 / np.where(rates > 0, rates, np.inf)).sum(axis=1)
    yield _clipped(W, np.r_[rates, ports + np.abs(system.D).max(axis=1)])
    yield _clipped(W, tolerance, 0.0)


def continuous_forms(system: Realization, sensitivity: Sensitivity) -> Iterator[Parts]:
    """Forms with Q = I close to a model, one for each way of repairing its dissipation."""
    block = np.repeat([-1.0, 1.0], [system.n, system.outputs])[:, None] * system.block()
    # Entries (i, j) and (j, i) count alike in the dissipation, so they share its change in inverse
    # proportion to their cost: (i, j) takes 1 + bias = 2 costⱼᵢ/(costᵢⱼ + costⱼᵢ) times the change.
    cost = np.outer(sensitivity.rows, sensitivity.columns) ** 2
    bias = (cost.T - cost) / np.where(cost + cost.T > 0, cost + cost.T, 1.0)
    for dissipation in _semidefinite_repairs(system, sensitivity.columns * sensitivity.rows):
        moved = block + bias * (dissipation - hermitian_part(block))
        yield Parts.from_blocks(dissipation, (moved - adjoint(moved)) / 2, np.eye(system.n))


def discrete_forms(system: Realization, sensitivity: Sensitivity) -> Iterator[DiscreteParts]:
    """Discrete-time forms with Q = I close to a model: itself, and by way of continuous time."""
    yield _lifted(system)
    rotation = _rotation(system.spectrum.poles)
    for parts in continuous_forms(to_continuous(_rotated(system, rotation)), sensitivity):
        back = _rotated(to_discrete(Realization(*parts.matrices)), 1 / rotation)
        # The inequality is linear in the model, so the real part of a solution is one too.
        yield _lifted(Realization.from_block(back.block().real, back.n) if system.is_real else back)


def _rotation(poles: Array) -> complex:
    """r with |r| = 1 such that r · poles keeps away from −1, which the bilinear map sends to ∞.

    It is the first candidate with at least half the best distance from −1. The candidates ±1 come
    first, since they keep real data real.
    """
    rotations = [1.0, -1.0, *np.exp(1j * np.linspace(0, np.pi, len(poles) + 3)[1:-1])]
    gaps = np.array([np.abs(1 + rotation * poles).min(initial=1.0) for rotation in rotations])
    rotation: complex = rotations[int(np.argmax(gaps >= gaps.max() / 2))]
    return rotation


def _rotated(system: Realization, rotation: complex) -> Realization:
    """G(z/rotation), with the same storage functions."""
    return Realization(rotation * system.A, system.B, rotation * system.C, system.D)


def _lifted(system: Realization) -> DiscreteParts:
    """The form with W = [[I, A, B], [A*, I, C*], [B*, C, D + D*]] ⪰ 0 in spite of rounding.

    If W, scaled to a diagonal of about 1, has the eigenvalue −δ < 0, δ times that scale is added to
    its diagonal, and the sum is divided by 1 + δ to restore the blocks I. A δ up to ε times the
    order of W is the error of `eigvalsh`, and is ignored.
    """
    A, B, C, D = system.matrices
    identity, ports = np.eye(system.n), 2 * np.abs(D).max(axis=1)
    W = np.block(
        [[identity, A, B], [adjoint(A), identity, adjoint(C)], [adjoint(B), C, D + adjoint(D)]]
    )
    # W ⪰ 0 with a zero on the diagonal has a zero row: what B and C hold there is rounding.
    is_live = ports > 0
    unit = np.r_[np.ones(2 * system.n), np.sqrt(np.where(is_live, ports, np.inf))]
    deficit = -float(np.linalg.eigvalsh(W / unit / unit[:, None])[0])
    deficit *= deficit > len(W) * EPS
    matrices = A, B * is_live, C * is_live[:, None], D + np.diag(deficit * ports / 2)
    A, B, C, D = (M / (1 + deficit) for M in matrices)
    return DiscreteParts(A, B, C, D, identity)
