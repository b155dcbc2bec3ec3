"""Where a quadratic form of the response is singular: one eigenvalue problem.

Purpose. For W = [G; I] and a Hermitian Π, find every ω with det(W* Π W)(jω) = 0.

Method. These jω are eigenvalues of an even pencil of order 2n + m (Boyd, Balakrishnan and
Kabamba; Genin, Ştefan and Van Dooren, Proposition 22). Its last block is eliminated, giving a
Hamiltonian matrix, only if that leaves the norm moderate. Otherwise the matrix in 1/s, a
shifted inverse or the QZ algorithm is used. Π may be affine in ω.

Cost. One dense eigenvalue problem of order 2n; two if the poles span over six decades, since
small eigenvalues are then accurate only in the variable 1/s.

Caveat. No threshold decides what is imaginary. Callers evaluate between all candidates.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.linalg

from ..models.checks import EPS, Array
from ..models.realization import Realization, adjoint, frobenius, power_of_two
from ..progress import tick
from .response import Response

_WIDE_RANGE = 1e6
_GROWTH_LIMIT = 1e5
_QZ_STATES = 30


def crossings(
    response: Response,
    form: Array,
    lift: Callable[[Realization], Realization] | None = None,
    slope: Array | None = None,
    *,
    keep_all: bool = True,
) -> Array:
    """Sorted positions that include every one where W*(form + ω·slope)W is singular.

    `lift` maps the model on the axis to the G of the form. With `keep_all=False`, eigenvalues
    that are clearly off the axis are left out.
    """
    if not response.system.n and slope is None:
        return np.zeros(0)
    a, b, c, d = response.boundary.coefficients
    low, high = response.pole_range

    def solve(is_inverted: bool, matrix_only: bool) -> Array | None:
        coefficients, rate, constant, linear = (a, b, c, d), high, form, slope
        if is_inverted:
            # With s = 1/σ the position is −1/ω, and the form times that position is affine again.
            coefficients, rate = (b, a, d, c), 1 / low
            constant, linear = (form, None) if slope is None else (-slope, form)
        try:
            system = response.system.substituted(*coefficients)
        except np.linalg.LinAlgError:  # a pole at position 0 or ∞
            return None
        zeros = popov_zeros(lift(system) if lift else system, constant, linear, rate, matrix_only)
        if zeros is None:
            return None
        tick()
        zeros = zeros if keep_all else zeros[_near_axis(zeros, rate)]
        return 1 / zeros[zeros != 0] if is_inverted else zeros

    found = None
    if high > _WIDE_RANGE * low:
        parts = [solve(is_inverted, False) for is_inverted in (False, True)]
        if any(part is not None for part in parts):
            found = np.concatenate([part for part in parts if part is not None])
    elif slope is None and response.system.n > _QZ_STATES:
        # A level close to the value at infinity is usually far from the one at zero.
        matrices = (solve(is_inverted, True) for is_inverted in (False, True))
        found = next((zeros for zeros in matrices if zeros is not None), None)
    for is_inverted in (False, True):
        found = solve(is_inverted, False) if found is None else found
    if found is None:
        raise np.linalg.LinAlgError("the model has poles at both ends of the boundary")
    # A touching point comes as a pair λ, −λ̄, which this turns into an interval around it.
    positions = found.imag + found.real * (np.abs(found.real) < 1e-3 * np.abs(found))
    unresolved = found[np.abs(found) < 1e3 * np.sqrt(EPS) * high]
    return np.unique(np.concatenate([positions, np.abs(unresolved), -np.abs(unresolved)]))


def _near_axis(zeros: Array, rate: float) -> Array:
    """False only where λ has a clear mirror image −λ̄, which an imaginary eigenvalue lacks."""
    mismatch = np.array([np.abs(zeros + zero.conjugate()).min() for zero in zeros])
    distance = np.abs(zeros.real)
    return np.asarray(
        (distance <= 1e-6 * np.abs(zeros) + 1e3 * EPS * rate) | (mismatch >= 1e-3 * distance)
    )


def popov_zeros(
    system: Realization, form: Array, slope: Array | None, rate: float, matrix_only: bool
) -> Array | None:
    """Finite zeros of W~(s) (form − js·slope) W(s); `rate` is the size of the fast poles.

    With `matrix_only`, None in place of the slower pencil.
    """
    n, p = system.n, system.outputs
    rate = float(power_of_two(rate))
    A, B, C = system.A / rate, system.B / np.sqrt(rate), system.C / np.sqrt(rate)

    def blocks(Pi: Array) -> tuple[Array, Array, Array]:
        mixed = Pi[:p, :p] @ system.D + Pi[:p, p:]
        R = adjoint(system.D) @ mixed + Pi[p:, :p] @ system.D + Pi[p:, p:]
        return adjoint(C) @ Pi[:p, :p] @ C, adjoint(C) @ mixed, R

    Q, S, R = blocks(form)
    if slope is None:
        H = _hamiltonian(A, B, Q, S, R)
        if H is not None:
            return np.asarray(rate * np.linalg.eigvals(H), dtype=complex)
    if matrix_only:
        return None
    M = _even_matrix(A, B, Q, S, R)
    N = np.diag(np.arange(len(M)) < 2 * n).astype(float)
    if slope is not None:
        N = N + 1j * rate * _even_matrix(0 * A, 0 * B, *blocks(slope))
    rows, columns = _equilibrate(np.abs(M) + np.abs(N))
    M, N = M * rows[:, None] * columns, N * rows[:, None] * columns
    zeros = _shifted_inverse(M, N) if n > _QZ_STATES else None
    if zeros is None:
        alpha, beta = scipy.linalg.eigvals(M, N, homogeneous_eigvals=True, check_finite=False)
        finite = np.abs(beta) > EPS * np.abs(alpha)
        zeros = alpha[finite] / beta[finite]
    return np.asarray(rate * zeros, dtype=complex)


def _hamiltonian(A: Array, B: Array, Q: Array, S: Array, R: Array) -> Array | None:
    """The Hamiltonian matrix, or None if forming it would drown A in rounding errors."""
    n = len(A)
    scale = 1 / power_of_two(np.sqrt(np.abs(R).max(axis=1)))
    B, S, R = B * scale, S * scale, R * scale * scale[:, None]
    try:
        inverse = np.linalg.inv(R)
    except np.linalg.LinAlgError:
        return None
    if not np.abs(inverse).max() < 1e3 * _GROWTH_LIMIT:
        return None
    gain = B @ inverse
    coupling, upper, lower = gain @ adjoint(S), gain @ adjoint(B), S @ inverse @ adjoint(S)
    growth = max(frobenius(coupling), np.sqrt(frobenius(upper) * frobenius(lower)))
    if growth > _GROWTH_LIMIT * frobenius(A):
        return None
    lower = lower - Q
    # Equal off-diagonal blocks give the least norm.
    sizes = frobenius(upper), frobenius(lower)
    balance = float(power_of_two(np.sqrt(sizes[1] / sizes[0]))) if min(sizes) else 1.0
    H = np.empty((2 * n, 2 * n), dtype=np.result_type(A, coupling, upper, lower))
    H[:n, :n], H[:n, n:] = A - coupling, -upper * balance
    H[n:, :n], H[n:, n:] = lower / balance, -adjoint(H[:n, :n])
    return H


def _even_matrix(A: Array, B: Array, Q: Array, S: Array, R: Array) -> Array:
    return np.block([[A, 0 * A, B], [-Q, -adjoint(A), -S], [adjoint(S), adjoint(B), R]])


def _equilibrate(size: Array) -> tuple[Array, Array]:
    """Row and column scales that bring all 2-norms near one; QZ does none of its own."""
    squared = (size / size.max()) ** 2
    rows, columns = np.ones(len(size)), np.ones(len(size))
    for _ in range(10):
        total = squared @ columns
        rows = 1 / np.where(total > 0, total, 1.0)
        total = rows @ squared
        columns = 1 / np.where(total > 0, total, 1.0)
    return power_of_two(np.sqrt(rows)), power_of_two(np.sqrt(columns))


def _shifted_inverse(M: Array, N: Array) -> Array | None:
    """Eigenvalues of M − sN from (M − σN)⁻¹N, or None if no σ keeps that matrix moderate."""
    active = np.flatnonzero(N.any(axis=0))
    for shift in (0.0731, 0.613):
        try:
            inverse = np.linalg.solve(M - shift * N, N[:, active])[active]
        except np.linalg.LinAlgError:
            continue
        balanced = scipy.linalg.get_lapack_funcs("gebal", (inverse,))(inverse, scale=1)[0]
        if np.abs(balanced).max() * shift <= _GROWTH_LIMIT:
            values = np.linalg.eigvals(balanced)
            return np.asarray(shift + 1 / values[np.abs(values) > EPS])
    return None
