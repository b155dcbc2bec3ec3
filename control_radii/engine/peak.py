"""From the samples of a finished search to a bracket that includes our own errors.

Method. A cheap bound on the error of every sample shows which of them could matter. If it is
negligible there, it is added to the bracket. Otherwise the local maxima among those samples are
evaluated again, to the last digit.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ..linalg.arrays import Array, largest_singular_values
from .climb import local_maxima
from .measure import Measure
from .response import Response
from .samples import TIE, Samples

# A cheap bound is used as it is up to this share of the value, or this multiple of the noise.
_NEGLIGIBLE, _NOISE_MULTIPLE = 1e-11, 64
# Samples from this share of an unreached floor on could be lifted to it by their errors.
_NEAR_FLOOR = 0.9
# A measure resolves its value only within this share below the top.
_RESOLVED = 0.1
# Rounding may use one part in so many of `tol`; the search has the rest.
_TOL_PARTS = 8
# Every search refines its peaks, so these get only one part in so many of the budget for that.
_BUDGET_PARTS = 20


@dataclass(frozen=True)
class Peak:
    """At `omega` the response is `G` and the measure is within `error` of `value`.

    Nothing exceeds `bound`.
    """

    value: float
    omega: float
    bound: float
    G: Array
    error: float = 0.0


def settle(samples: Samples, level: float, change: Array | None) -> Peak | None:
    """The peak of a search that cleared `level`; None if it must be run on refined values.

    `change` bounds the error of G at the samples, if that is known already.
    """
    response, measure, tol, noise = samples.response, samples.measure, samples.tol, samples.noise
    (top, where), omega, values = samples.best, samples.omega, samples.values
    # Below a floor that was never reached, only what comes close to it matters.
    reach = max(top, _NEAR_FLOOR * level) if level == samples.floor > 0 else top
    if change is None:
        change = response.errors_within(omega, (reach - values) * measure.is_lipschitz)
    if (real := samples.real_axis_crossings).size:
        omega, change = np.r_[omega, real], np.r_[change, response.sensitivity(real).error]
        values = np.r_[values, samples.real_values]
    is_real = np.arange(len(omega)) >= len(samples.omega)
    errors = _effect(response, measure, omega, values, change)
    best_one = np.flatnonzero(omega == where)[-1]
    matters = (values + 2 * errors >= reach) | (omega == where)
    error = float(errors[matters].max())
    if error <= min(tol / _TOL_PARTS, _NEGLIGIBLE) * abs(max(top, level)) + _NOISE_MULTIPLE * noise:
        G = response(np.array([where]))[0]
        G = G.real if is_real[best_one] else G
        return Peak(top, where, level + error, G, float(errors[best_one]))

    chosen = is_real | (omega == where)
    chosen[local_maxima(samples.values)] = True
    chosen[np.argmax(values + errors)] = True
    order = np.argsort(-np.where(omega == where, np.inf, values))
    chosen, skipped = np.split(
        order[(chosen & matters)[order]], [response.refinable // _BUDGET_PARTS]
    )
    unrefined = float((values + errors)[skipped].max(initial=-math.inf))
    omega, fast, is_real = omega[chosen], values[chosen], is_real[chosen]
    G, spread = response.enclosure(omega)
    G.imag[is_real] = 0
    values = np.where(is_real, largest_singular_values(G), measure.values(G, reach))
    errors = np.nan_to_num(measure.errors(G, spread, values), nan=math.inf, posinf=math.inf)
    # Values far below the top are only estimates, so their differences mean nothing.
    shift = np.abs(values - fast) * (np.maximum(values, fast) >= reach - _RESOLVED * abs(reach))
    shift = float(shift[values + 4 * shift >= reach].max(initial=0.0))
    is_rough = shift > tol * abs(max(top, level)) / _TOL_PARTS + _NOISE_MULTIPLE * noise
    if is_rough and response.can_be_refined(len(samples.omega)):
        return None
    # A search that cannot be run again may have settled beside the true peaks.
    shift += is_rough * error
    k = int(np.argmax(values - errors + TIE * np.abs(values) * is_real))
    bound = max(level + shift, unrefined, float((values + errors).max()) + level - max(top, reach))
    G = G[k].real if is_real[k] else G[k]
    return Peak(float(values[k]), float(omega[k]), bound, G, float(errors[k]))


def _effect(
    response: Response, measure: Measure, omega: Array, values: Array, change: Array
) -> Array:
    """How far the values can move if G does by `change`, in the Frobenius norm."""
    if measure.is_lipschitz:
        return change
    effect, step = np.zeros(len(omega)), response.chunk
    for part in (slice(k, k + step) for k in range(0, len(omega), step)):
        G = response(omega[part])
        # Spread over the entries, so that no block gets more than the whole.
        spread = np.broadcast_to(change[part, None, None], G.shape)
        effect[part] = measure.errors(G, spread, values[part])
    return np.nan_to_num(effect, nan=math.inf, posinf=math.inf)
