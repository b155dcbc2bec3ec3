"""The Hamiltonian eigenvalues of a model, and their gradients in [[A, B], [C, D]].

One formula serves both kinds of passivity, through the form Π, which is minus the supply rate. It
agrees with Lemmas 2.3 and 2.4 of [FGL21]_, and is tested by finite differences.
"""

from __future__ import annotations

import numpy as np
import scipy.linalg

from ..linalg.arrays import Array, adjoint
from ..linalg.realization import Realization

# An eigenvalue counts as imaginary if |Re λ| ≤ ON_AXIS · |λ|. A pair λ, −λ̄ that close is nearly
# defective: rounding moves it by up to √ε, and its gradient means nothing.
ON_AXIS = 1e-9


def nearest_to_axis(
    system: Realization, form: Array, most: int
) -> tuple[Array, list[Array]] | None:
    """The `most` eigenvalues of least positive real part, with gradients of that real part.

    With −(supply rate) = [y; u]* form [y; u] = [x; u]* [[Q, S], [S*, R]] [x; u]::

        H = [[A, 0], [−Q, −A*]] − [B; −S] R⁻¹ [S*, B*]

    Each gradient has the shape of [[A, B], [C, D]]. Of a real model's conjugate pairs, only the
    upper eigenvalue is returned. None if an eigenvalue lies on the axis or R is not negative
    definite.
    """
    A, B, C, D = system.matrices
    n, p = system.n, system.outputs
    ports = np.vstack([np.hstack([C, D]), np.eye(n + system.inputs)[n:]])
    weight = adjoint(ports) @ form @ ports
    Q, S, R = weight[:n, :n], weight[:n, n:], weight[n:, n:]
    if np.linalg.eigvalsh(R)[-1] >= 0:
        return None
    control = -np.linalg.solve(R, np.hstack([adjoint(S), adjoint(B)]))
    H = np.block([[A, 0 * A], [-Q, -adjoint(A)]]) + np.vstack([B, -S]) @ control
    values, left, right = scipy.linalg.eig(H, left=True)
    beyond = np.flatnonzero(values.real > ON_AXIS * np.abs(values))
    if len(beyond) != n or (values.real < -ON_AXIS * np.abs(values)).sum() != n:
        return None
    if system.is_real:
        beyond = beyond[values[beyond].imag >= 0]
    chosen = beyond[np.argsort(values[beyond].real)[:most]]
    gradients = []
    for k in chosen:
        # dλ = dual* dH vector. By the symmetry of H, `mirror` is an eigenvector of −λ̄, and each of
        # the two stands for a state, a costate and an input.
        vector, dual = right[:, k], left[:, k] / np.vdot(right[:, k], left[:, k])
        mirror = np.r_[-dual[n:], dual[:n]]
        state, other = (np.r_[v[:n], control @ v] for v in (vector, mirror))
        gradients.append(
            np.outer(np.r_[mirror[n:], form[:p] @ ports @ other], state.conj())
            + np.outer(np.r_[vector[n:], form[:p] @ ports @ state], other.conj())
        )
    return values[chosen], gradients
