"""States that store energy, computed with many digits, for poles that span too many decades.

Purpose. A fit may have poles at 4 and at 1e20 rad/s, and a D that cancels the fastest of them in
all but its last digits. Doubles can hold its form, but cannot solve its Riccati equation.

Method. The doubling iteration gives the least storage matrix X₋ and the inverse of the greatest
at once, in decimal arithmetic. The new states are a triangular factor of the storage matrix times
the old ones. A block triangular A thus stays so, and each pole keeps its own relative accuracy
when the result is rounded.

Cost. About 400 n³ operations on Python objects. For real data only.
"""

from __future__ import annotations

import decimal
from decimal import Decimal

import numpy as np

from ..linalg.arrays import Array
from ..linalg.realization import Realization
from ..progress import tick

# Six machine words of 19 digits. Poles that span 45 decades give a storage matrix whose
# eigenvalues span up to 90, and a double's 16 digits must be left of the least.
_DIGITS = 114
# _FLOOR · (greatest entry) · I is added to CᵀC and BBᵀ, so that X₋ and X₊⁻¹ are definite even if a
# state is unobservable or uncontrollable. It is far above the rounding at _DIGITS.
_FLOOR = Decimal("1e-80")
# The iteration stops once every diagonal entry grows by less than _SETTLED of itself. Convergence
# is quadratic by then, so the next step would be of the order of its square.
_SETTLED = Decimal("1e-25")
# Each step doubles the time horizon, and 2¹⁵⁰ covers 45 decades.
_MOST_DOUBLINGS = 150


def storing_states(
    system: Realization, method: str, pole_shift: float, port_shift: float, *, discrete: bool
) -> tuple[Realization, Array]:
    """(The model in the states Tx, T), where TᵀT is a storage matrix of the shifted model.

    `method` picks X₋ ("min"), X₊ ("max") or else their harmonic mean.
    The shifts are those of `passivity.shift.shifted`, but one for the poles and one for D.
    Raises LinAlgError unless the shifted model is strictly passive.
    """
    order = np.concatenate(system.spectrum.blocks.members)
    with decimal.localcontext(decimal.Context(prec=_DIGITS)):
        A, B, C, D = map(_decimals, system.matrices)
        A, B, C = A[np.ix_(order, order)], B[order], C[:, order]
        tight = _shifted(A, B, C, D, Decimal(pole_shift), Decimal(port_shift), discrete=discrete)
        least, inverse_of_greatest = _extremal_storage(*tight)
        if method == "min":
            X = least
        elif method == "max":
            X = _inverse(inverse_of_greatest)
        else:  # the harmonic mean of two storage matrices is one too
            X = 2 * _inverse(_inverse(least) + inverse_of_greatest)
        T = _cholesky(X)
        back = _inverse(T)
        A, B, C, T = (M.astype(float) for M in (T @ A @ back, T @ B, C @ back, T))
    return Realization(A, B, C, system.D), T[:, np.argsort(order)]


def _shifted(
    A: Array, B: Array, C: Array, D: Array, poles: Decimal, ports: Decimal, *, discrete: bool
) -> tuple[Array, Array, Array, Array]:
    """(A + poles · I, B, C, D − ports · I).

    In discrete time it is (A, B, C, D − ports · I)/(1 − poles), taken to continuous time by the
    bilinear map, which keeps the storage matrices.
    """
    identity, D = _identity(len(A)), D - ports * _identity(len(D))
    if not discrete:
        return A + poles * identity, B, C, D
    A, B, C, D = (M / (1 - poles) for M in (A, B, C, D))
    inverse, root = _inverse(identity + A), Decimal(2).sqrt()
    return identity - 2 * inverse, root * inverse @ B, root * C @ inverse, D - C @ inverse @ B


def _extremal_storage(A: Array, B: Array, C: Array, D: Array) -> tuple[Array, Array]:
    """(X₋, X₊⁻¹), by the structure-preserving doubling algorithm.

    With D + Dᵀ scaled to I and F = A − BC, X₋ is the stabilizing solution of
    FᵀX + XF + XBBᵀX + CᵀC = 0, and Y = X₊⁻¹ that of the dual equation. A Cayley transform at the
    mean rate gives the start (E, X, Y), with E called `step`, and each doubling is

        E ← E (I − YX)⁻¹ E,    X ← X + EᵀX (I − YX)⁻¹ E,    Y ← Y + E (I − YX)⁻¹ Y Eᵀ.

    X and Y only grow if the model is strictly passive, so a decrease means that it is not.
    """
    identity, whiten = _identity(len(A)), _inverse(_cholesky(D + D.T))
    B, C = B @ whiten, whiten.T @ C
    X, Y = (M + _FLOOR * M.max() * identity for M in (C.T @ C, B @ B.T))
    rate = _mean_rate(A)
    resolvent = _inverse(A - B @ C - rate * identity)
    closed = _inverse((A - B @ C).T - rate * identity - X @ resolvent @ Y)
    step = identity + 2 * rate * closed.T
    X, Y = 2 * rate * closed @ X @ resolvent, 2 * rate * resolvent @ Y @ closed
    for _ in range(_MOST_DOUBLINGS):
        tick()
        loop = _inverse(identity - Y @ X)
        onward = loop @ step
        more_X, more_Y = step.T @ X @ onward, step @ loop @ Y @ step.T
        X, Y, step = X + more_X, Y + more_Y, step @ onward
        growth = np.r_[np.diag(more_X) / abs(np.diag(X)), np.diag(more_Y) / abs(np.diag(Y))]
        if growth.min() < -_SETTLED:
            break
        if growth.max() < _SETTLED:
            return X, Y
    raise np.linalg.LinAlgError("the Riccati equation has no stabilizing solution")


def _mean_rate(A: Array) -> Decimal:
    """About √(fastest · slowest pole), the shift with which doubling takes the fewest steps."""
    rate: Decimal = (abs(A).max() / abs(_inverse(A)).max()).sqrt()
    return rate


def _decimals(matrix: Array) -> Array:
    """The same numbers, exactly, in an array of objects."""
    return np.asarray(np.frompyfunc(Decimal, 1, 1)(matrix))


def _identity(n: int) -> Array:
    return _decimals(np.eye(n))


def _inverse(matrix: Array) -> Array:
    """By Gauss-Jordan elimination in place, which keeps the zeros of a triangular matrix."""
    M, order = matrix.copy(), np.arange(len(matrix))
    for k in range(len(M)):
        best = k + int(np.argmax(abs(M[k:, k])))
        M[[k, best]], order[[k, best]] = M[[best, k]], order[[best, k]]
        column = M[:, k].copy()
        M[:, k], M[k, k] = Decimal(0), Decimal(1)
        row = M[k] / column[k]
        M -= np.outer(column, row)
        M[k] = row
    return M[:, np.argsort(order)]


def _cholesky(matrix: Array) -> Array:
    """The upper triangular T with TᵀT = matrix."""
    T = 0 * matrix
    for k in range(len(T)):
        row = matrix[k, k:] - T[:k, k] @ T[:k, k:]
        if row[0] <= 0:
            raise np.linalg.LinAlgError("the matrix is not positive definite")
        T[k, k:] = row / row[0].sqrt()
    return T
