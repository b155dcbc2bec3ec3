"""Cancelling the common factors of a transfer function."""

from __future__ import annotations

import control as ct
import numpy as np

from .arrays import EPS, Array, frobenius, power_of_two
from .boundary import Boundary
from .realization import Realization

# How close to each pole, relatively, a mode that was wrongly dropped is looked for.
_PROBE_DISTANCE = 1e-3
# A factor that cancels to this accuracy there counts as common.
_CANCELS = 1e-9
# A stable factor does no harm, so it goes only if the response changes by no more than this.
_NEGLIGIBLE = 1e-12


def minimal(system: Realization, boundary: Boundary) -> Realization:
    """python-control's `minreal`, accepted only if the response and its poles survive."""
    if not system.n:
        return system
    # Rank decisions need unit sizes, and sampled poles must be told apart from z = 1.
    centre = float(np.trace(system.A) > system.n / 2 and bool(boundary.c))
    rate, *gains = (
        power_of_two(frobenius(M))
        for M in (system.A - centre * np.eye(system.n), system.B, system.C)
    )
    trials = []
    if frobenius(system.B) * frobenius(system.C) <= 1e-9 * rate * frobenius(system.D):
        trials.append(Realization.static(system.D))
    for tol in (1e-11, 0.0):
        if (small := scaled_minreal(system, tol, centre, float(rate), *gains)).n < system.n:
            trials.append(small)
    for trial in trials:
        if (rounding := _rounding_of(trial, system, boundary)) is not None:
            return Realization.computed(*trial.matrices, rounding)
    return system


def scaled_minreal(
    system: Realization,
    tol: float,
    centre: float,
    rate: float,
    input_gains: Array,
    output_gains: Array,
) -> Realization:
    """`minreal` of ((A − centre·I)/rate, B/input_gains, C/output_gains), scaled back.

    Its rank decisions use one absolute `tol`, so the scales must bring all three to unit size.
    The gains are one number each, or one for each port.
    """
    rows = output_gains[..., None]
    A, B, C = (system.A - centre * np.eye(system.n)) / rate, system.B / input_gains, system.C / rows
    small = ct.StateSpace(A, B, C, 0 * system.D, 0, remove_useless_states=False).minreal(tol)
    # What should be zero must not look like a tiny pole or residue.
    A, B, C = (
        M * (np.abs(M) > 8 * EPS * np.abs(M).max(initial=0)) for M in (small.A, small.B, small.C)
    )
    return Realization(A * rate + centre * np.eye(len(A)), B * input_gains, C * rows, system.D)


def _rounding_of(trial: Realization, system: Realization, boundary: Boundary) -> float | None:
    """The relative error in the entries of `trial` that its response shows; None if too much."""
    poles, depth = system.spectrum.poles, boundary.depth(system.spectrum.poles)
    is_stable = system.spectrum.sides(boundary) > 0
    size = np.abs(poles - boundary.point(0.0))
    size = np.where(size > 1e-12 * size.max(), size, np.median(size) or size.max() or 1.0)
    near = poles + _PROBE_DISTANCE * np.exp(1j) * size
    resonant = (poles + boundary.outward(poles) * depth)[is_stable & is_stable.all()]
    points = np.r_[near, resonant]
    values = [(system.at(point), trial.at(point)) for point in points]
    gain, change = np.array([(frobenius(a), frobenius(a - b)) for a, b in values]).T
    gain[len(near) :] = gain[len(near) :].max(initial=0.0)
    if (change > np.repeat([_CANCELS, _NEGLIGIBLE], [len(near), len(resonant)]) * gain).any():
        return None
    distance = np.abs(points[:, None] - poles)
    sensitivity = (1 + np.abs(poles) / distance).max(axis=1) * (gain + np.median(gain))
    return max(EPS, float((change / np.maximum(sensitivity, 1e-300)).max()))
