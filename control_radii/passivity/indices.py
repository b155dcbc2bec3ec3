"""Passivity indices, each the margin or the gain of a transformed model.

input: the margin of G. output: the margin of G⁻¹. relative: the gain R of (I − G)(I + G)⁻¹.
io: (1 − R²)/(2 + 2R²), since |u ± y|² are the quadratic forms in which both are stated.
"""

from __future__ import annotations

import math
import warnings
from dataclasses import replace
from functools import cache
from typing import Literal, TypeAlias

import numpy as np

from ..engine.climb import between
from ..engine.measure import Measure
from ..engine.response import Response
from ..engine.search import maximize
from ..linalg.arrays import EPS, adjoint
from ..measures.gain import Gain, Violation
from ..measures.indices import OutputShortage, ScatteringGain
from ..measures.tolerances import CEILING
from ..models.admission import SystemLike, admit
from ..models.channels import Signals, ports
from ..models.checks import choice, frequency_band, tolerance
from ..models.model import Model
from ..models.neighbours import warn_if_scattering
from ..models.question import record_problem
from ..progress import tracking
from ..results import Index
from .inverse import inverse_of
from .modal import FINER, FINEST, certifiable, modal_index
from .poles import inspect_poles
from .unbounded import Fraction, rolled_off, with_polynomial
from .verdict import NOISE, examine

_Span = tuple[float, float] | None

# An index is computed again if G differs from it by this share, plus so many errors of G.
_AGREEMENT, _ROUNDING_UNITS = 1e-7, 1e3
# A pole this close to an end of the band, relatively, lies in it.
_AT_END = 1e-12
# With a higher condition number, G keeps too few digits in its inverse to check an index.
_SINGULAR = 1e8
# Six decades beyond the poles stand in for 0 and ∞, where an improper model has no value.
_FAR_ABOVE, _FAR_BELOW = 1e6, 1e-6

IndexName: TypeAlias = Literal["input", "output", "io", "relative"]

_MEANINGS: dict[IndexName, str] = {
    "input": "the largest ν for which G − νI is passive; negative is a shortage",
    "output": "the largest ρ for which G stays passive under positive feedback ρ",
    "io": "the largest τ with G + G* ≥ 2τ(I + G*G); negative is a shortage",
    "relative": "the gain of (I − G)(I + G)⁻¹; passive means at most 1",
}


def passivity_index(
    sys: SystemLike,
    index: IndexName = "input",
    *,
    band: tuple[float, float] | None = None,
    tol: float = 1e-8,
    progress: bool = True,
    inputs: Signals | None = None,
    outputs: Signals | None = None,
) -> Index:
    """Compute a passivity index and its critical frequency. Over all frequencies::

        input:     the largest ν with G + G* ⪰ 2ν I
        output:    the largest ρ with G + G* ⪰ 2ρ G*G
        io:        the largest τ with G + G* ⪰ 2τ (I + G*G)
        relative:  ‖(I − G)(I + G)⁻¹‖∞

    The first three are positive, and the last is below 1, where passivity is in excess.

    Parameters
    ----------
    sys : system
        With as many inputs as outputs.
    index : {"input", "output", "io", "relative"}
        The input index is `-inf` for an unstable model, and the output index for one with an
        unstable zero. The relative index is `inf`, and the io index −1/2, if I + G has one.
    band : (low, high), optional
        Look only at these frequencies, in rad/s. Stability is then not required.
    tol : float
        Relative accuracy.
    progress : bool
        Show a progress bar if the work lasts.
    inputs, outputs : str, int, slice or list, optional
        Only the model between these signals, by name or index; they pair up in the order given.

    Returns
    -------
    Index

    References
    ----------
    [Wil72]_ Willems, for dissipativity with a quadratic supply rate, of which these are cases.

    Examples
    --------
    >>> sys = ct.tf([1, 1, 5, 0.1], [1, 2, 3, 4])
    >>> round(cr.passivity_index(sys, "output").value, 7)
    0.2583237
    """
    index, tol = choice(index, "index", tuple(_MEANINGS)), tolerance(tol)
    warn_if_scattering(sys)
    sys = ports(sys, inputs, outputs)
    given = admit(sys, may_stay_sparse=True)
    model = certifiable(given, tol) or admit(sys).model
    model.require_square("a passivity index")
    span = None
    if band is not None:
        band = frequency_band(band, model.dt)
        low, high = model.prewarped(np.array(band))
        span = float(low), float(high)
    with tracking("passivity index", progress):
        if index == "input":
            value, frequency = _margin(model, span, tol)
        elif found := modal_index(model, index == "output", span, tol):
            value, frequency = found
        else:
            model = admit(sys).model if model.core.spectrum.is_sparse else model
            value, frequency = _index_of_inverse(model, index == "output", span, tol)
        if index == "io":
            value = (1 - value**2) / (2 + 2 * value**2) if math.isfinite(value) else -0.5
    problem = record_problem("passivity_index", *given.records, index=index, band=band, tol=tol)
    return Index(
        value=value, frequency=frequency, index=index, meaning=_MEANINGS[index], _problem=problem
    )


def _margin(model: Model, span: _Span, tol: float) -> tuple[float, float]:
    if span is None:
        report = examine(model, "positive_real", tol)
        _warn_if_open(model, not report.exact)
        return report.margin, report.frequency
    poles = inspect_poles(model, "positive_real")
    measure: Measure = Violation("positive_real", model.core.outputs, model.core.inputs)
    response = poles.rest
    if not poles.is_bounded:
        if (frequency := _pole_within(model, poles.whole, span)) is not None:
            return -math.inf, frequency
        response = poles.whole
        if model.polynomial:
            response = Response(rolled_off(response, model.polynomial), model.boundary)
            measure = Fraction(measure, model.core.inputs)
    size = float(np.abs(measure.values(response(between(np.array(span), 1.0)))).max())
    peak = maximize(response, measure, tol, noise=NOISE * (size or 1.0), span=span)
    _warn_if_open(model, peak.bound - peak.value > tol * abs(peak.value) + CEILING * size)
    return -peak.value, model.frequency(peak.omega)


def _warn_if_open(model: Model, is_open: bool) -> None:
    """An `Index` has no bracket, and a large modal model has no second certificate."""
    if is_open and not Response(model.core, model.boundary).allows_dense_work:
        warnings.warn(
            "the index is not certified to `tol`: its proof grew too costly", stacklevel=4
        )


def _pole_within(model: Model, response: Response, span: tuple[float, float]) -> float | None:
    """The frequency of a pole on the boundary within the span, if there is one."""
    positions = response.axis_poles.imag[response.spectrum.sides(model.boundary) == 0]
    if model.polynomial and not model.discrete:
        positions = np.append(positions, math.inf)
    inside = positions[
        (positions >= span[0] * (1 - _AT_END)) & (positions <= span[1] * (1 + _AT_END))
    ]
    return model.frequency(float(inside[0])) if inside.size else None


def _index_of_inverse(
    model: Model, is_output: bool, span: _Span, tol: float
) -> tuple[float, float]:
    """The output or the relative index, checked against the model itself."""
    model = model.uncancelled or model
    if is_output and (live := _without_idle_ports(model)) is not model:
        return (math.inf, math.nan) if live is None else _index_of_inverse(live, True, span, tol)
    sign, limit = (-1, 0.0) if is_output else (1, 1.0)
    measure = (OutputShortage if is_output else ScatteringGain)(model.core.inputs)
    value, frequency = (_output_index if is_output else _scattering_gain)(model, span, tol)
    is_passive = cache(lambda: examine(model, "positive_real").passive)
    is_contradicted = sign * value > limit + CEILING and is_passive()
    if is_contradicted or (
        math.isfinite(value) and not _holds(model, measure, sign * value, frequency)
    ):
        # The inverse has lost the digits that matter, so G itself is searched.
        value, frequency = _supremum(model, measure, span, tol)
        value *= sign
    return (limit if sign * value > limit and is_passive() else value), frequency


def _holds(model: Model, measure: Measure, value: float, frequency: float) -> bool:
    """Whether G has this value at this frequency, as far as it can be told there."""
    omega = model.prewarped(np.array([frequency]))
    if model.polynomial or not np.isfinite(frequency):
        return True
    G, spread = Response(model.core, model.boundary).enclosure(omega)
    if not np.isfinite(spread).all() or np.linalg.cond(G[0]) > _SINGULAR or not G.any():
        return True
    true = measure.values(G)
    doubt = _ROUNDING_UNITS * measure.errors(G, spread, true)[0]
    return bool(abs(true[0] - value) <= _AGREEMENT * abs(value) + doubt)


def _supremum(model: Model, measure: Measure, span: _Span, tol: float) -> tuple[float, float]:
    response = Response(model.core, model.boundary)
    if model.polynomial:
        response = Response(rolled_off(response, model.polynomial), model.boundary)
        measure = Fraction(measure, model.core.inputs)
    if span is None or not model.discrete:
        # At the ends themselves G may have a pole or a zero, and the value is only a limit.
        (low, high), (slow, fast) = span or response.span, response.pole_range
        span = max(low, -_FAR_ABOVE * fast) or _FAR_BELOW * slow, min(high, _FAR_ABOVE * fast)
    peak = maximize(response, measure, tol, span=span)
    return peak.value, model.frequency(peak.omega)


def _without_idle_ports(model: Model) -> Model | None:
    """Ports that G neither hears nor drives put no limit on the output index; None if all are."""
    response = Response(model.core, model.boundary)
    probes = between(np.array([0.0, *response.pole_range, math.inf]) * [1, 0.37, 1.91, 1], 1.0)
    samples = with_polynomial(response, model.polynomial, probes)
    samples /= np.maximum(np.linalg.norm(samples, axis=(1, 2), keepdims=True), 1e-300)
    rows = np.vstack([*samples.real, *samples.imag, *adjoint(samples).real, *adjoint(samples).imag])
    if not rows.any():
        return None
    # A weak port is not an idle one, so the rank is decided in each port's own units.
    unit = np.linalg.norm(rows, axis=0)
    unit = np.where(unit > 0, unit, 1.0)
    _, sigma, Vh = np.linalg.svd(rows / unit)
    rank = int((sigma > 100 * EPS * sigma[0]).sum())
    if rank == len(unit):
        return model
    live = np.linalg.qr((Vh[:rank] * unit).T)[0].T
    polynomial = tuple(live @ M @ live.T for M in model.polynomial)
    return replace(model, core=model.core.between(live, live.T), polynomial=polynomial, data=None)


def _output_index(model: Model, span: _Span, tol: float) -> tuple[float, float]:
    inverse = inverse_of(model, 0.0)
    # What is still singular has a kernel that G* does not share, and no ρ will do.
    return (-math.inf, math.nan) if inverse is None else _margin(inverse, span, tol)


def _scattering_gain(model: Model, span: _Span, tol: float) -> tuple[float, float]:
    identity = np.eye(model.core.inputs)
    inverse = inverse_of(model, 1.0)
    if inverse is None:
        return math.inf, math.nan
    scattering = replace(
        inverse,
        core=inverse.core.between(2 * identity, identity).offset(-identity),
        polynomial=tuple(2 * M for M in inverse.polynomial),
    )
    poles = inspect_poles(scattering, "bounded_real")
    response = poles.rest if poles.is_bounded else poles.whole
    if span is None and poles.fault:
        return math.inf, poles.fault_frequency
    measure: Measure = Gain(len(identity), len(identity))
    if span is not None and not poles.is_bounded:
        if (frequency := _pole_within(scattering, response, span)) is not None:
            return math.inf, frequency
        if scattering.polynomial:
            response = Response(rolled_off(response, scattering.polynomial), model.boundary)
            measure = Fraction(measure, len(identity))
    # The io index depends on 1 − R, so R is needed to more digits than `tol`.
    peak = maximize(response, measure, max(tol * FINER, FINEST), span=span)
    return peak.value, model.frequency(peak.omega)
