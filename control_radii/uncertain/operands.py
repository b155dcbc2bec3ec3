"""Numbers, arrays and ordinary LTI systems as operands of uncertain arithmetic."""

from __future__ import annotations

from typing import Any

import control as ct
import numpy as np
import scipy.signal

from ..engine.boundary_poles import separate
from ..linalg.arrays import Array, frobenius, power_of_two
from ..linalg.boundary import Boundary, Timebase, boundary_of
from ..linalg.minimal import scaled_minreal
from ..linalg.realization import Realization, parallel
from ..models.admission import admit
from ..models.checks import numeric
from . import expression
from .expression import Node
from .limits import require_states
from .rational import rounded
from .realization import realized

# The relative tolerance of the rank decisions that merge the unstable poles of a transfer matrix.
# It lies far above the rounding of coefficients that were computed from one model, and far below
# any difference that a user would state. The choice is empirical.
_SAME = 1e-9
# After that merger, an entry of A − centre·I is set to 0 if it is at most _NOISE times the scale of
# the poles. That is some 450 EPS, and puts integrators exactly on the boundary again.
_NOISE = _SAME * 1e-4
# A transfer matrix is reduced exactly only if the degrees of its denominators sum to at most this,
# at which the reduction takes about a second.
MOST_EXACT_ORDER = 60


def real_array(value: Any, name: str) -> Array:
    """The value as a real array; `name` is its name in errors."""
    array = numeric(value, name)
    if np.iscomplexobj(array):
        raise TypeError(f"{name} is complex, but uncertain models have real coefficients")
    return array


def of_array(value: Any) -> Node:
    """The node of a number or a matrix."""
    array = real_array(value, "an operand")
    if array.ndim > 2 or not array.size:
        raise ValueError(f"an operand must be a number or a matrix, not of shape {array.shape}")
    return expression.constant(array)


def of_system(sys: Any) -> tuple[Node, Timebase]:
    """The node of an ordinary LTI system, and its time base.

    A state-space model or a scalar transfer function goes in exactly as given, and so does a
    transfer matrix if `_entry_by_entry` allows. Any other goes in by our realization, marked
    "derived".
    """
    if isinstance(sys, ct.StateSpace):
        require_states(sys.nstates)
        block = real_array(np.block([[sys.A, sys.B], [sys.C, sys.D]]), "a system")
        return expression.states(expression.constant(block), sys.nstates, sys.ninputs), sys.dt
    if isinstance(sys, ct.TransferFunction) and sys.issiso():
        return _transfer(sys, 0, 0), sys.dt
    model = admit(sys).model
    system = model.given if model.E is None else model.core
    if isinstance(sys, ct.TransferFunction):
        system = _with_unstable_poles_once(system, model.boundary)
        if node := _entry_by_entry(sys, _unstable_count(system, model.boundary)):
            return node, sys.dt
    higher = [np.vstack([np.zeros(system.B.shape), D]) for D in model.polynomial]
    block = real_array(np.hstack([system.block(), *higher]), "a system")
    node = expression.states(expression.constant(block), system.n, system.inputs)
    if not isinstance(sys, scipy.signal.StateSpace):
        node = expression.marked("derived", node)
    return node, sys.dt if isinstance(sys, ct.LTI) else model.dt


def _transfer(sys: ct.TransferFunction, row: int, column: int) -> Node:
    """The node of one entry of a transfer matrix."""
    num, den = (
        real_array(p[row, column], "a transfer function") for p in (sys.num_array, sys.den_array)
    )
    return expression.transfer(num, den, discrete=bool(sys.dt))


def _unstable_count(system: Realization, boundary: Boundary) -> int:
    """The number of poles on or beyond the boundary."""
    return int((system.spectrum.sides(boundary) <= 0).sum())


def _entry_by_entry(sys: ct.TransferFunction, unstable: int) -> Node | None:
    """The transfer matrix exactly as given, if it then has `unstable` unstable poles; else None.

    Any further ones would cancel only to rounding. No feedback could move them, and no user means
    them. The result is also None for a matrix above `MOST_EXACT_ORDER`.
    """
    if sum(len(den) - 1 for den in sys.den_array.flat) > MOST_EXACT_ORDER:
        return None
    parts = [(_transfer(sys, i, j), i, j) for i, j in np.ndindex(sys.shape)]
    node = expression.marked("minimal", expression.blocks(np.zeros(sys.shape), parts))
    form = realized(node).form
    system = Realization.from_block(rounded(form.lft.matrix), form.states)
    return node if _unstable_count(system, boundary_of(sys.dt)) == unstable else None


def _with_unstable_poles_once(system: Realization, boundary: Boundary) -> Realization:
    """The system with a numerically minimal unstable part, or unchanged if that alters G.

    Realized entry by entry, a transfer matrix has an integrator for each entry that contains it.
    The extra ones are uncontrollable or unobservable, so no feedback could stabilize the model.
    """
    is_unstable = system.spectrum.sides(boundary) <= 0
    if is_unstable.sum() < 2:
        return system
    unstable, stable = (part.of(system) for part in separate(system.spectrum, is_unstable))
    centre = boundary.point(0.0).real
    distances = np.abs(system.spectrum.poles - centre)
    # The scale of A − centre·I, where `centre` is s = 0 or z = 1. Integrators have none of their
    # own, so it is at least the median distance of the other poles.
    rate = (
        float(np.median(distances[distances > _SAME * distances.max()])) if distances.any() else 1.0
    )
    rate = max(rate, float(distances[is_unstable].max()))
    inputs, outputs = (power_of_two(np.linalg.norm(M, axis=0)) for M in (unstable.B, unstable.C.T))
    small = scaled_minreal(unstable, _SAME, centre, rate, inputs, outputs)
    # If all that is left are integrators, A − centre·I is nothing but rounding.
    shift = centre * np.eye(small.n)
    A = np.where(np.abs(small.A - shift) > _NOISE * rate, small.A, shift)
    result = parallel([Realization(A, small.B, small.C, 0 * system.D), stable])
    # Compare G near each unstable pole, and a full `rate` away, in a direction off both axes. The
    # factor 10 allows for the errors of several rank decisions.
    probes = system.spectrum.poles[is_unstable, None] + rate * np.array([1e-2, 1.0]) * np.exp(1j)
    is_same = all(
        frobenius(result.at(x) - system.at(x)) <= 10 * _SAME * frobenius(system.at(x))
        for x in probes.flat
    )
    return result if small.n < unstable.n and is_same else system
