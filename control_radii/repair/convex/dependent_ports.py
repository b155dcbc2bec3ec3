"""Dependent ports, on which no change of C can give any slack.

Suppose that B v = 0, and that a fixed D has no slack along v, with the matching output direction u.
Then passivity forces u*G to be constant: u*C must vanish on the controllable subspace. The
admissible set has no interior, and cuts would only approach it. So that part of C is removed, and
the other ports are repaired. In each metric the two changes are orthogonal.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.linalg

from ...engine.response import Response
from ...linalg.arrays import EPS, Array, adjoint, frobenius, triangular_factor
from ...linalg.gramians import controllable_subspace
from ...measures.gain import Violation

# A unit v counts as a null vector of B if ‖B v‖ ≤ _NULL_TOL · ‖B‖, in the balanced states. That is
# about 500 ε: the rounding of a port formed as a combination of others, and of the balancing.
_NULL_TOL = 1e-13


class Reduction(NamedTuple):
    """left* · G · right is left to repair, once `removal` has been added to C."""

    left: Array
    right: Array
    removal: Array


def active_directions(
    measure: Violation, value: Array, margin: float, noise: float
) -> tuple[Array, Array]:
    """Columns (U, V) of the directions in which a fixed value of G has no more than the margin.

    A slack up to noise + 1e-9 · margin counts as none.
    """
    values, U, V = (part[0] for part in measure.directions(value[None]))
    is_active = values + margin >= -noise - 1e-9 * margin
    return U[:, is_active], V[:, is_active]


def without_dependent_ports(
    response: Response, measure: Violation, margin: float, noise: float, to_user: Array | None
) -> Reduction | None:
    """The `Reduction` of a model with dependent ports; None if it has none.

    `to_user` takes these states to the user's, in which the removal then has the least norm.
    """
    A, B, C, D = response.system.matrices
    if not B.any():
        return None
    null = scipy.linalg.null_space(triangular_factor(B), _NULL_TOL)
    if not null.size:
        return None
    # The null space of B is well determined, while the active directions of all of D may have close
    # neighbours. So they are sought within that null space.
    D_null = D @ null if measure.bounded else adjoint(null) @ D @ null
    u, v = active_directions(measure, D_null, margin, noise)
    if not v.size:
        return None
    u, v = u if measure.bounded else null @ u, null @ v
    removal = -u @ adjoint(u) @ C
    controllable = controllable_subspace(A, B, discrete=bool(response.boundary.c))
    if controllable.shape[1] < len(A):
        frame = np.eye(len(A)) if to_user is None else to_user
        removal = removal @ controllable @ np.linalg.pinv(frame @ controllable) @ frame
    # A removal this small is the rounding of the products above.
    if frobenius(removal) <= 16 * EPS * frobenius(C):
        removal = np.zeros_like(removal)
    right = scipy.linalg.null_space(adjoint(v))
    left = scipy.linalg.null_space(adjoint(u)) if measure.bounded else right
    return Reduction(left=left, right=right, removal=removal)
