"""Where the eigenvalue test is too blurred to mark a peak, and values must do it instead.

The computed eigenvalues belong to a response that is off by a blur. That hides a peak only to
second order, which is negligible except beside an extremely sharp resonance or after heavy
cancellation. There the response is sampled at a small share of its distance from the poles. On
that scale it is a polynomial of low degree to rounding, so every peak shows between its samples.
"""

from __future__ import annotations

import numpy as np

from ...linalg.arrays import EPS, Array
from ...linalg.boundary import resolving_frequencies
from ..response import Response
from .crossings import backward_error

_STEPS_PER_DISTANCE = 6
# Beyond this multiple of the fastest pole, the response is a short series in 1/ω.
_TAIL = 1e3


def blind_spots(
    response: Response, omega: Array, exposure: Array, level: float | None, tolerance: float
) -> Array:
    """A grid that covers the blurred places; empty if the samples at `omega` show none.

    A peak may hide to `tolerance`, on a response that matters from the size `level` upward.
    Without a level, the tolerance is relative to the size of the response.
    """

    def is_blurred(omega: Array, exposure: Array) -> Array:
        blur = exposure * backward_error(response, omega)
        blurred = blur > (0.0 if level is None else max(tolerance, np.sqrt(tolerance * level)))
        if not blurred.any():
            return np.asarray(blurred)
        for part in np.array_split(np.flatnonzero(blurred), 1 + blurred.sum() // response.chunk):
            size = np.linalg.norm(response(omega[part]), axis=(1, 2)) if part.size else np.zeros(0)
            limit = tolerance * size**2 if level is None else tolerance * size
            blurred[part] = blur[part] ** 2 > limit
        return np.asarray(blurred)

    if not is_blurred(omega, exposure).any():
        return np.zeros(0)
    grid = _fine_grid(response)
    blurred = is_blurred(grid, response.sensitivity(grid).resolvent_norm)
    return np.asarray(grid[np.convolve(blurred, np.ones(5), "same") > 0])


def _fine_grid(response: Response) -> Array:
    (low, high), (slow, fast) = response.span, response.pole_range
    poles = response.axis_poles[np.abs(response.axis_poles) <= fast]
    width = np.maximum(np.abs(poles.real), 1e3 * EPS * np.maximum(np.abs(poles), slow))
    poles = 1j * poles.imag - width
    omega = np.r_[resolving_frequencies(poles, np.pi / 4), -_TAIL * fast, _TAIL * fast]
    omega = np.unique(omega[(omega >= low) & (omega <= high)])
    pending = np.column_stack([omega[:-1], omega[1:]])
    while len(pending):
        middle = pending.mean(axis=1)
        distance = np.concatenate(
            [
                np.abs(1j * part[:, None] - poles).min(axis=1)
                for part in np.array_split(middle, 1 + len(middle) // 500)
            ]
        )
        is_wide = np.diff(pending)[:, 0] * _STEPS_PER_DISTANCE > distance
        pending, middle = pending[is_wide], middle[is_wide]
        omega = np.r_[omega, middle]
        pending = np.r_[np.c_[pending[:, 0], middle], np.c_[middle, pending[:, 1]]]
    return np.unique(omega)
