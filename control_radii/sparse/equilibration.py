"""Equations and states of a sparse model in comparable units.

Pivoting, orthogonalization and every rank decision go by the size of entries, so they fail on a
pencil whose rows and columns differ by many decades. Scaling by powers of two changes neither
the poles nor the transfer function, not even by rounding.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse

from ..linalg.arrays import Array, power_of_two
from ..linalg.boundary import boundary_of
from ..models.descriptor import DescriptorSystem
from .dissipation import keeps_clear

# The number of sweeps of the iterative scalings. They soon level the jumps between neighbouring
# states, and the slow drift that they leave is harmless, so convergence is not tested.
_SWEEPS = 100
# The model is left as it is if max(scale) ≤ _WORTHWHILE_SPREAD · min(scale), for rows and for
# columns. Scaling may spoil a symmetry, and would then gain little more than two digits.
_WORTHWHILE_SPREAD = 2.0**8


def equilibrated(sys: DescriptorSystem) -> DescriptorSystem:
    """The same transfer function from a well scaled pencil; a dissipative one stays so."""
    E = scipy.sparse.eye_array(sys.nstates, format="csc") if sys.E is None else sys.E
    mass = np.abs(E.diagonal())
    if keeps_clear(sys, boundary_of(sys.dt)):
        rows = columns = _congruence(sys.A, mass)
    elif E.count_nonzero() == np.count_nonzero(mass):
        rows, columns = _osborne(abs(sys.A), mass)
    else:
        rows, columns = _sinkhorn(abs(sys.A), abs(E))
    if all(scale.max() <= _WORTHWHILE_SPREAD * scale.min() for scale in (rows, columns)):
        return sys
    left, right = scipy.sparse.diags_array(rows), scipy.sparse.diags_array(columns)
    B, C = rows[:, None] * sys.B, sys.C * columns
    E = None if sys.E is None else left @ E @ right
    return DescriptorSystem(left @ sys.A @ right, B, C, sys.D, E, sys.dt)


def _congruence(A: Any, mass: Array) -> Array:
    """One scaling for both sides, which keeps a dissipative structure; `mass` is |diag E|.

    Powers of two bring the diagonal of E near 1. Where that is zero, they bring the diagonal of A
    near the median of |Aᵢᵢ/Eᵢᵢ|.
    """
    loss, is_dynamic = np.abs(A.diagonal()), mass > 0
    rates = (loss[is_dynamic] / mass[is_dynamic])[loss[is_dynamic] > 0]
    size = np.where(is_dynamic, mass, loss / (np.median(rates) if rates.size else 1.0))
    scale = 1 / power_of_two(np.sqrt(size))
    # A Lagrange multiplier has Eᵢᵢ = Aᵢᵢ = 0. It takes its unit from the states that it constrains.
    coupling = power_of_two(abs(A) @ (scale * (size > 0)))
    return np.where(size > 0, scale, _rate(A, scipy.sparse.diags_array(mass)) / coupling)


def _rate(A: Any, E: Any) -> float:
    """The typical ratio of an entry of A to that of E, which no scaling changes."""
    inverse = abs(scipy.sparse.csr_array(E))
    inverse.eliminate_zeros()
    inverse.data = 1 / inverse.data
    ratios = scipy.sparse.csr_array(abs(A).multiply(inverse)).data
    return float(power_of_two(np.median(ratios[ratios > 0]))) if ratios.any() else 1.0


def _osborne(A: Any, mass: Array) -> tuple[Array, Array]:
    """(row scales, column scales) for a diagonal E, by Osborne's balancing of E⁻¹A.

    `A` holds absolute values, and `mass` is |diag E|. Each state's row and column get equal sums.
    Those of an algebraic equation and of its unknown get the median sum of the others.
    """
    is_dynamic, unit = mass > 0, 1 / power_of_two(mass)
    rows, columns = unit, np.ones(len(mass))
    for _ in range(_SWEEPS):
        row_sums, column_sums = rows * (A @ columns), columns * (A.T @ rows)
        is_coupled = is_dynamic & (row_sums > 0) & (column_sums > 0)
        typical = (
            np.median(np.sqrt(row_sums * column_sums)[is_coupled]) if is_coupled.any() else 1.0
        )
        row_sums, column_sums = (
            np.where(sums > 0, sums, typical) for sums in (row_sums, column_sums)
        )
        # Half of Osborne's exponents (1/2 and 1), since all states move at once.
        columns = columns * np.where(
            is_dynamic, (row_sums / column_sums) ** 0.25, (typical / column_sums) ** 0.5
        )
        rows = np.where(is_dynamic, unit / columns, rows * (typical / row_sums) ** 0.5)
    columns = power_of_two(columns)
    return np.where(is_dynamic, unit / columns, power_of_two(rows)), columns


def _sinkhorn(A: Any, E: Any) -> tuple[Array, Array]:
    """(row scales, column scales) for a general E, by a Sinkhorn iteration.

    `A` and `E` hold absolute values. The scales are powers of two that bring the row and column
    sums of A/rate + E close to 1, where `rate` is the median ratio of the row sums of A and E.
    """
    rate, (rows, columns) = _rate(A, E), np.ones((2, A.shape[0]))
    for _ in range(_SWEEPS):
        mass, change = rows * (E @ columns), rows * (A @ columns)
        if (is_coupled := (mass > 0) & (change > 0)).any():  # so that neither dominates
            rate = float(np.median(change[is_coupled] / mass[is_coupled]))
        sums = change / rate + mass, columns * (A.T @ rows / rate + E.T @ rows)
        rows, columns = (
            scale / np.sqrt(np.where(total > 0, total, 1.0))
            for scale, total in zip((rows, columns), sums, strict=True)
        )
    return power_of_two(rows), power_of_two(columns)
