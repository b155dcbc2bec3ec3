"""The passivity test.

Method. Poles first: none beyond the boundary, and those on it simple with positive residues.
They are split off. The level-set search then finds the worst margin of the rest; if that is not
clearly positive, a second eigenvalue problem at level zero gives the violated bands. A band of
frequencies narrows these two searches, and not the test of the poles.

Caveat. A violation at the level of rounding is excused; `allowance` has the rule.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..engine.climb import between
from ..engine.response import Response, evaluate
from ..engine.search import maximize
from ..linalg.arrays import EPS, frobenius
from ..linalg.boundary import band_spans
from ..measures.gain import Violation
from ..measures.tolerances import ceiling_for
from ..models.model import Model
from ..results import PassivityReport, rad_per_second
from ..results.outcomes import Outcome, Reason, violated_in
from ..results.passivity import not_passive
from .allowance import Allowance, Span, refined_violation
from .bands import Band, violated_bands
from .data_rounding import ill_conditioning_note, response_effects
from .poles import Poles, cancellation_note, inspect_poles
from .unbounded import unbounded_bands

# The share of the typical gain by which an exact margin may be off.
_MARGIN_ROOM = 1e-12
# Values of G differ by this share from rounding alone, so no search resolves less.
NOISE = 64 * EPS
# So many positions are enough for a median.
_GAIN_SAMPLES = 40
# In well-conditioned states, rounding of the data explains no violation above this share of the
# gain.
_SLIGHT = 1e-2


def typical_gain(response: Response) -> float:
    """The model's own scale: the median of ‖G‖ over the frequencies of its poles."""
    sizes = evaluate(
        response, lambda G: np.linalg.norm(G, axis=(1, 2)), response.starts(_GAIN_SAMPLES)
    )
    return float(np.median(sizes) or sizes.max())


def noise_floor(response: Response, kind: str, span: Span | None = None) -> float:
    """The absolute accuracy to which margins are searched; the verdict does not rest on it."""
    if kind == "bounded_real":
        return NOISE
    sizes = [size for size in (typical_gain(response), frobenius(response.system.D)) if size]
    if span is not None:  # a band may lie deep in a filter's stop band
        inside = response(between(np.array(span), response.pole_range[1]))
        sizes += [frobenius(inside)] * bool(inside.any())
    return NOISE * max(min(sizes, default=1.0), EPS * max(sizes, default=1.0))


def _bands_despite_fault(model: Model, poles: Poles, allowance: Allowance, kind: str) -> list[Band]:
    """Bands of a model that its poles have already ruled out."""
    whole = poles.whole
    # A split is not trusted here: rounding scatters a multiple pole on and across the boundary.
    if poles.is_bounded and poles.parts is None:
        # The circle has no decaying tail to ignore, and such poles inflate the typical gain.
        floor = 0.0 if model.discrete else noise_floor(whole, kind)
        return violated_bands(whole, allowance, np.zeros(0), floor)
    return unbounded_bands(whole, model.polynomial, allowance.measure)


def _spans(model: Model, band: Span | None) -> list[Span | None]:
    return [*band_spans(band, model.dt, model.core.is_real)] if band else [None]


def violated_ranges(model: Model, bands: list[Band], band: Span | None) -> list[Span]:
    """The parts of the bands that lie in `band`, in rad/s."""
    return [
        (model.frequency(max(part.low, low)), model.frequency(min(part.high, high)))
        for low, high in (span or (-math.inf, math.inf) for span in _spans(model, band))
        for part in bands
        if part.low <= high and part.high >= low
    ]


def examine(
    model: Model, kind: str, tol: float = 1e-8, band: Span | None = None, *, as_given: bool = False
) -> PassivityReport:
    """`check_passivity` of a model that is already validated; `band` is in rad/s."""
    if model.uncancelled:
        report = examine(model.uncancelled, kind, tol, band)
        is_ruled_out = report.margin == -math.inf
        return replace(report, reason=report.reason + cancellation_note(model) * is_ruled_out)
    if kind == "positive_real":
        model.require_square()
    measure, share = Violation(kind, model.core.outputs, model.core.inputs), ceiling_for(tol)
    poles = inspect_poles(model, kind, share, as_given=as_given)
    spans = _spans(model, band)
    allowance = Allowance(
        poles.whole, measure, share, partial(response_effects, model), poles.doubt
    )

    def refusal(reason: Reason, bands: list[Band], **fields: Any) -> PassivityReport:
        return not_passive(reason, bands=violated_ranges(model, bands, band), kind=kind, **fields)

    if poles.fault:
        bands = _bands_despite_fault(model, poles, allowance, kind) if poles.is_certain else []
        return refusal(poles.fault, bands, frequency=poles.fault_frequency, proven=poles.is_certain)

    floor = noise_floor(poles.rest, kind, spans[-1])
    peaks = [maximize(poles.rest, measure, tol, noise=floor, span=span) for span in spans]
    peak = replace(max(peaks, key=lambda one: one.value), bound=max(one.bound for one in peaks))
    at_peak = np.array([peak.omega])
    is_clear = -peak.bound > share * frobenius(peak.G) + floor
    if not is_clear and -peak.bound > floor:
        is_clear = -peak.bound > refined_violation(poles.rest, measure, at_peak)[1][0] + floor
    bands = []
    for span, one in zip(spans, peaks, strict=True):
        if not is_clear:
            bands += violated_bands(poles.rest, allowance, np.array([one.omega]), floor, span)
    # The margin is as exact as was asked for, or its error is negligible beside the gain.
    gap = peak.bound - peak.value + peak.error - tol * abs(peak.value)
    is_exact = bool(gap <= 4 * floor or gap <= _MARGIN_ROOM * allowance.typical_gain)
    if bands and poles.parts and (model.core.spectrum.sides(model.boundary) > 0).all():
        # A stable pole that was taken for a lossless one adds to the margin of the model as given.
        return examine(model, kind, tol, band, as_given=True)
    if bands:
        worst = max(bands, key=lambda band: band.value)
        value, omega = worst.value, worst.omega
        if peak.value >= value / 2 and any(band.low <= peak.omega <= band.high for band in bands):
            value, omega = peak.value, peak.omega
        reason = violated_in(len(bands), is_gain_bound=measure.bounded)
        gain = np.linalg.norm(poles.rest(np.array([omega])), axis=(1, 2))
        if value <= _SLIGHT * gain[0] or model.plain is not model.core.spectrum:
            explained = response_effects(model, np.array([omega]), gain + allowance.typical_gain)
            reason += ill_conditioning_note(model) if value <= explained[0] else ""
        return refusal(
            reason, bands, margin=-value, frequency=model.frequency(omega), exact=is_exact
        )
    # The verdict on the poles implies that the whole model is as passive as the rest.
    if poles.parts and any(map(allowance.is_exceeded_by_poles, spans)):
        bands = unbounded_bands(poles.whole, model.polynomial, measure)
        return refusal(Outcome.NOT_LOSSLESS.worded(), bands)
    if allowance.undecided:
        frequency = model.frequency(allowance.undecided[0])
        reason = Outcome.UNDECIDED.worded(what=f"a violation near {rad_per_second(frequency)}")
        return refusal(reason, [], margin=-peak.bound, frequency=frequency, proven=False)
    reason = Outcome.STRICTLY_PASSIVE.worded() + " of the band" * (band is not None)
    if not poles.is_stable:
        cause = "there is a pole on the stability boundary or at infinity"
        reason = Outcome.MARGINALLY_PASSIVE.worded(cause=cause)
    elif not is_clear:
        reason = Outcome.MARGINALLY_PASSIVE.worded(cause="the margin reaches zero")
    margin, strict = -peak.value if is_clear else 0.0, bool(is_clear and poles.is_stable)
    is_exact |= not is_clear and peak.value + peak.error >= -share * allowance.typical_gain
    # The margin leaves out what a pole adds that was moved onto the boundary from afar.
    is_exact &= not (is_clear and poles.parts and model.plain is not model.core.spectrum)
    frequency = model.frequency(peak.omega)
    return PassivityReport(
        passive=True,
        strict=strict,
        margin=margin,
        frequency=frequency,
        kind=kind,
        exact=is_exact,
        allowance=0.0 if strict else share,
        **reason.fields,
    )
