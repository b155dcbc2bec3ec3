"""From the samples of a finished search to a bracket that includes our own rounding errors.

A certificate shows f ≤ level for the computed response. This module adds the error of that
response, so that the bound holds for the true one.

Method. A cheap bound e on the error of every sample shows which of them could be the peak. If e is
negligible at those, the bound is level + max e. Otherwise the local maxima among them are evaluated
again in extended precision, and the level rises by the changes that this shows.

Caveat. The errors are bounded to first order and at the samples, which include the peaks.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ..linalg.arrays import Array, largest_singular_values
from .climb import local_maxima
from .measure import Measure
from .response import Response, evaluate
from .samples import TIE, Samples

# The cheap bound e is used unrefined if
# e ≤ min(_NEGLIGIBLE, tol/_TOL_PARTS) · |level| + _NOISE_MULTIPLE · noise. Since e is added to the
# bound, these only trade the width of the bracket against the time to refine. The multiple is large
# because e is a worst case, often far above the actual error.
_NEGLIGIBLE, _NOISE_MULTIPLE = 1e-11, 64
# If the level is a positive floor that no sample reaches, errors count at all samples that they
# could lift to _NEAR_FLOOR · floor. The tenth is a margin for what lies between the samples.
_NEAR_FLOOR = 0.9
# Fast and refined values are compared only above (1 − _RESOLVED) · top. That is safely above
# `CONTENDER` · top, below which a measure may return estimates.
_RESOLVED = 0.1
# Rounding may widen the bracket by tol/_TOL_PARTS. The level takes tol/2, and the rest is left for
# the witness.
_TOL_PARTS = 8
# At most `Response.refinable`/_BUDGET_PARTS peaks are refined, since every search pays for this.
# The others keep their cheap error bound, which can only widen the bracket.
_BUDGET_PARTS = 20


@dataclass(frozen=True)
class Peak:
    """The result of a search: value − error ≤ sup f ≤ bound.

    At the frequency `omega` the response is `G`, and the measure f is within `error` of `value`.
    """

    value: float
    omega: float
    bound: float
    G: Array
    error: float = 0.0


def bracket_peak(samples: Samples, level: float, change: Array | None) -> Peak | None:
    """The peak of a search that proved f ≤ `level`; None if it must be rerun on refined values.

    `change` bounds ‖error of G‖_F at the samples, if that is known already.
    """
    response, measure, tol, noise = samples.response, samples.measure, samples.tol, samples.noise
    (top, where), omega, values = samples.best, samples.omega, samples.values
    # The height that a sample must be able to reach, with its error, to affect the bound.
    threshold = max(top, _NEAR_FLOOR * level) if level == samples.floor > 0 else top
    if change is None:
        change = response.errors_within(omega, (threshold - values) * measure.is_lipschitz)
    if (real := samples.real_axis_crossings).size:
        omega, change = np.r_[omega, real], np.r_[change, response.sensitivity(real).error]
        values = np.r_[values, samples.real_values]
    errors = _value_errors(response, measure, omega, values, change)
    # The factor 2 is a margin for what first-order errors leave out.
    matters = (values + 2 * errors >= threshold) | (omega == where)
    error = float(errors[matters].max())
    if error <= min(tol / _TOL_PARTS, _NEGLIGIBLE) * abs(max(top, level)) + _NOISE_MULTIPLE * noise:
        k, G = np.flatnonzero(omega == where)[-1], response(np.array([where]))[0]
        G = G.real if k >= len(samples.omega) else G
        return Peak(value=top, omega=where, bound=level + error, G=G, error=float(errors[k]))
    return _refined_peak(samples, level, threshold, (omega, values, errors, matters))


def _refined_peak(
    samples: Samples, level: float, threshold: float, table: tuple[Array, Array, Array, Array]
) -> Peak | None:
    """`bracket_peak` where the cheap errors are too large: evaluate the candidates precisely.

    The `table` lists the samples and then the real-axis crossings: their frequencies, values and
    cheap error bounds, and whether each may reach `threshold`.
    """
    response, measure, tol, noise = samples.response, samples.measure, samples.tol, samples.noise
    (top, where), (omega, values, errors, matters) = samples.best, table
    is_real, cheap_error = np.arange(len(omega)) >= len(samples.omega), float(errors[matters].max())
    # Refine the candidates for the peak, highest first, as far as the budget goes.
    chosen = is_real | (omega == where)
    chosen[local_maxima(samples.values)] = True
    chosen[np.argmax(values + errors)] = True
    order = np.argsort(-np.where(omega == where, np.inf, values))
    affordable = response.refinable // _BUDGET_PARTS
    chosen, skipped = np.split(order[(chosen & matters)[order]], [affordable])
    unrefined = float((values + errors)[skipped].max(initial=-math.inf))
    omega, fast, is_real = omega[chosen], values[chosen], is_real[chosen]
    G, spread = response.enclosure(omega)
    G.imag[is_real] = 0
    values = np.where(is_real, largest_singular_values(G), measure.values(G, threshold))
    errors = np.nan_to_num(measure.errors(G, spread, values), nan=math.inf, posinf=math.inf)
    # The observed error of the fast values, on which the certificate ran. It counts at samples
    # within four times that error of the top, since it varies between the samples.
    is_resolved = np.maximum(values, fast) >= threshold - _RESOLVED * abs(threshold)
    shift = np.abs(values - fast) * is_resolved
    shift = float(shift[values + 4 * shift >= threshold].max(initial=0.0))
    is_rough = shift > tol * abs(max(top, level)) / _TOL_PARTS + _NOISE_MULTIPLE * noise
    if is_rough and response.can_be_refined(len(samples.omega)):
        return None
    # A search that cannot be run again may have settled beside the true peaks.
    shift += is_rough * cheap_error
    # The value is the best certain one. The bound covers the proven level, the peaks that were not
    # refined, and the refined ones with the margin that the level had over the top.
    k = int(np.argmax(values - errors + TIE * np.abs(values) * is_real))
    refined = float((values + errors).max()) + level - max(top, threshold)
    bound = max(level + shift, unrefined, refined)
    G = G[k].real if is_real[k] else G[k]
    value, where, error = float(values[k]), float(omega[k]), float(errors[k])
    return Peak(value=value, omega=where, bound=bound, G=G, error=error)


def _value_errors(
    response: Response, measure: Measure, omega: Array, values: Array, change: Array
) -> Array:
    """How far the values can move if G does by `change`, in the Frobenius norm."""
    if measure.is_lipschitz:
        return change

    def errors(G: Array, change: Array, values: Array) -> Array:
        # ‖E‖_F ≤ change implies |E| ≤ change in every entry.
        return measure.errors(G, np.broadcast_to(change[:, None, None], G.shape), values)

    effect = evaluate(response, errors, omega, change, values)
    return np.nan_to_num(effect, nan=math.inf, posinf=math.inf)
