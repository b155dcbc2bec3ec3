"""The verdict and the indices of a large block diagonal model, without work of order n².

Method. The few lossless blocks are tested on their own, since they add nothing to G + G* if they
pass, and no damped block can cancel their fault. For the output and relative index, G⁻¹ is expanded
interval by interval, and never formed.

Caveat. Each function returns None where it does not apply; so does an index that is not proven.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial

import numpy as np

from ..engine.certificates.branch_bound import is_modal_and_large, supremum, unstable_zeros
from ..engine.certificates.expansions import Direct
from ..engine.response import Response
from ..linalg.arrays import Array, frobenius
from ..measures.gain import Gain, Violation
from ..measures.indices import OutputShortage, ScatteringGain
from ..measures.intervals import inverse_bounds
from ..measures.tolerances import CEILING, ceiling_for
from ..models.admission import Admitted
from ..models.modal import with_part
from ..models.model import Model
from ..results import PassivityReport, rad_per_second
from ..results.outcomes import Outcome
from ..results.passivity import not_passive
from .allowance import Allowance, Span
from .poles import Poles, inspect_poles, sides_of_poles
from .unbounded import unbounded_bands
from .verdict import NOISE, examine, violated_ranges

# The io index depends on 1 − R, so R is needed to so many more digits than `tol`, if it can be.
FINER, FINEST = 1e-3, 1e-13
# A matrix with a higher condition number, relative to the model's gain, counts as singular.
_SINGULAR = 1e8
# A bracket within this multiple of the noise cannot be narrowed.
_NOISE_MULTIPLE = 64


def certifiable(given: Admitted, tol: float) -> Model | None:
    """The dense model, or a modal one that has no poles on the boundary to split off."""
    if not given.large:
        return given.model
    if not given.modal or given.modal.apart or not _is_clear(given.modal.damped, tol):
        return None
    return given.modal.damped


def _is_clear(model: Model, tol: float) -> bool:
    return bool(sides_of_poles(model, ceiling_for(tol))[0].all())


def modal_report(
    given: Admitted, kind: str, tol: float, band: Span | None
) -> PassivityReport | None:
    """The verdict on a model that was admitted as large. It is undecided if rounding hides it."""
    if given.modal is None:
        return None
    damped, apart = given.modal
    if apart is None:
        return _examined(damped, kind, tol, band) if _is_clear(damped, tol) else None
    if kind == "positive_real":
        damped.require_square()
    if apart.polynomial:
        return None
    poles = inspect_poles(apart, kind, ceiling_for(tol))
    if poles.fault:
        return _of_faulty_part(damped, apart, poles, kind, tol, band)
    model = with_part(damped, poles.rest.system) if poles.rest.spectrum.is_modal else None
    if model is None or not _is_clear(model, tol):
        return None
    report = _examined(model, kind, tol, band)
    if report is None or poles.parts is None:
        return report
    if report.passive:
        reason = Outcome.MARGINALLY_PASSIVE.worded(
            cause="there is a pole on the stability boundary"
        )
        return replace(report, strict=False, allowance=ceiling_for(tol), **reason.fields)
    # A violation as small as the error of the split is not known to be the model's own.
    doubt = CEILING * (poles.rest.highest_gain + frobenius(damped.core.D))
    return None if report.proven and -report.margin <= doubt else report


def _examined(model: Model, kind: str, tol: float, band: Span | None) -> PassivityReport | None:
    """None if the proof merely grew too costly, which casts no doubt on the model."""
    report = examine(model, kind, tol, band)
    if report.proven:
        return report
    response = Response(model.core, model.boundary)
    allowance = Allowance(response, Violation(kind, *model.core.D.shape), ceiling_for(tol))
    allowance.check(response, np.array([model.prewarped(report.frequency)]))
    return report if allowance.undecided else None


def _of_faulty_part(
    damped: Model, apart: Model, alone: Poles, kind: str, tol: float, band: Span | None
) -> PassivityReport:
    """The fault is proven unless it is too faint to count beside the gain of the damped blocks."""
    measure = Violation(kind, *damped.core.D.shape)
    beside = Allowance(Response(damped.core, damped.boundary), measure).typical_gain
    poles = inspect_poles(apart, kind, ceiling_for(tol), beside)
    if not (poles.fault and poles.is_certain):
        where = alone.fault_frequency
        reason = Outcome.UNDECIDED.worded(what=f"a violation near {rad_per_second(where)}")
        return not_passive(reason, frequency=where, kind=kind, proven=False)
    bands = []
    if whole := with_part(damped, apart.core):
        bands = unbounded_bands(Response(whole.core, whole.boundary), (), measure)
    ranges = violated_ranges(whole or damped, bands, band)
    return not_passive(poles.fault, bands=ranges, frequency=poles.fault_frequency, kind=kind)


def modal_index(
    model: Model, is_output: bool, span: Span | None, tol: float
) -> tuple[float, float] | None:
    """(index, frequency); None for other models, and where G⁻¹ has a pole on the boundary."""
    own, ports = Response(model.core, model.boundary), model.core.inputs
    if model.polynomial or model.uncancelled or not is_modal_and_large(own):
        return None
    if not own.spectrum.sides(model.boundary).all():
        return None
    response = own if is_output else own.of(model.core.offset(np.eye(ports)))
    ends = np.array(span or own.span)
    least = np.linalg.svd(response(ends), compute_uv=False)[:, -1]
    if least.min() * _SINGULAR <= response.highest_gain:
        return None
    if span is None and (zeros := unstable_zeros(response)) != 0:
        # The dense method also tells the frequency of the zero.
        is_known = zeros is not None and not own.allows_dense_work
        return (-math.inf if is_output else math.inf, math.nan) if is_known else None
    measure = (OutputShortage if is_output else ScatteringGain)(ports)

    def best_of(omega: Array) -> tuple[float, float]:
        values = measure.values(own(omega))
        return float(values.max()), float(omega[values.argmax()])

    def attain(intervals: Direct, k: int) -> tuple[float, float]:
        return best_of(intervals.frequencies(0.0)[[k]])

    if is_output:
        bounds = partial(inverse_bounds, Violation("positive_real", ports, ports), 1.0, 0.0)
    else:
        bounds = partial(inverse_bounds, Gain(ports, ports), 2.0, -1.0)
    noise = NOISE / least.max() if is_output else NOISE
    value, omega, bound = supremum(
        response,
        span or own.span,
        lambda cubic, error, _: bounds(cubic, error),
        attain,
        best_of(ends),
        tol if is_output else max(tol * FINER, FINEST),
        noise=noise,
    )
    if not bound - value <= tol * abs(value) + _NOISE_MULTIPLE * noise:
        return None
    return (-value if is_output else value), model.frequency(omega)
