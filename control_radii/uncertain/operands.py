"""Numbers, arrays and certain systems as operands of uncertain arithmetic."""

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

# Poles and directions of a transfer matrix that agree to this are meant to be the same.
_SAME = 1e-9
# The exact reduction of a transfer matrix takes a second if its entries have this order in all.
_MOST_EXACT_ORDER = 60


def real_array(value: Any, name: str) -> Array:
    array = numeric(value, name)
    if np.iscomplexobj(array):
        raise TypeError(f"{name} is complex, but uncertain models have real coefficients")
    return array


def of_array(value: Any) -> Node:
    array = real_array(value, "an operand")
    if array.ndim > 2 or not array.size:
        raise ValueError(f"an operand must be a number or a matrix, not of shape {array.shape}")
    return expression.constant(array)


def of_system(sys: Any) -> tuple[Node, Timebase]:
    """Matrices and coefficients go in as they are, as a rule; other models by our realization."""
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
    num, den = (
        real_array(p[row, column], "a transfer function") for p in (sys.num_array, sys.den_array)
    )
    return expression.transfer(num, den, bool(sys.dt))


def _unstable_count(system: Realization, boundary: Boundary) -> int:
    return int((system.spectrum.sides(boundary) <= 0).sum())


def _entry_by_entry(sys: ct.TransferFunction, unstable: int) -> Node | None:
    """The matrix exactly as given, unless it then has more than this many `unstable` poles.

    The others cancel to rounding only. No feedback could move them, and no user means them.
    """
    if sum(len(den) - 1 for den in sys.den_array.flat) > _MOST_EXACT_ORDER:
        return None
    parts = [(_transfer(sys, i, j), i, j) for i, j in np.ndindex(sys.shape)]
    node = expression.marked("minimal", expression.blocks(np.zeros(sys.shape), parts))
    form = realized(node).form
    system = Realization.from_block(rounded(form.lft.matrix), form.states)
    return node if _unstable_count(system, boundary_of(sys.dt)) == unstable else None


def _with_unstable_poles_once(system: Realization, boundary: Boundary) -> Realization:
    """Entries that share an integrator get one each, and no feedback could move the spare ones."""
    is_unstable = system.spectrum.sides(boundary) <= 0
    if is_unstable.sum() < 2:
        return system
    unstable, stable = (part.of(system) for part in separate(system.spectrum, is_unstable))
    centre = boundary.point(0.0).real
    speeds = np.abs(system.spectrum.poles - centre)
    # Integrators have no speed of their own to judge their rounding by.
    rate = float(np.median(speeds[speeds > _SAME * speeds.max()])) if speeds.any() else 1.0
    rate = max(rate, float(speeds[is_unstable].max()))
    inputs, outputs = (power_of_two(np.linalg.norm(M, axis=0)) for M in (unstable.B, unstable.C.T))
    small = scaled_minreal(unstable, _SAME, centre, rate, inputs, outputs)
    # If all that is left are integrators, A − centre·I is nothing but rounding.
    shift = centre * np.eye(small.n)
    A = np.where(np.abs(small.A - shift) > _SAME * 1e-4 * rate, small.A, shift)
    result = parallel([Realization(A, small.B, small.C, 0 * system.D), stable])
    probes = system.spectrum.poles[is_unstable, None] + rate * np.array([1e-2, 1.0]) * np.exp(1j)
    is_same = all(
        frobenius(result.at(x) - system.at(x)) <= 10 * _SAME * frobenius(system.at(x))
        for x in probes.flat
    )
    return result if small.n < unstable.n and is_same else system
