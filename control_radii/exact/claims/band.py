"""The claims of a `PassivityReport` about a band of frequencies."""

from __future__ import annotations

import math

from flint import fmpq

from ...results import PassivityReport
from ...results.proof import PROVEN, Claim, claim
from ..allowance import is_nearly_passive_within, marginal_modes
from ..matrices import nearest_float, rational
from ..model import ExactModel
from ..passivity import has_passive_poles, margin_at_least, margin_room
from ..real_roots import Span

MOVED_POLES = "it rests on poles within rounding of the boundary"
_LOSSLESS = 1e-8


def span_of(low: float, high: float, dt: float | bool | None) -> Span:
    """The values of ω² on the axis; in discrete time the ends are right to rounding."""
    if dt:
        is_nyquist = high * float(dt) >= math.pi * (1 - 1e-15)
        low, high = (math.tan(edge * float(dt) / 2) for edge in (low, high))
        high = math.inf if is_nyquist else high
    return rational(low) ** 2, None if high == math.inf else rational(high) ** 2


def band_claims(
    report: PassivityReport, model: ExactModel, span: Span, allowance: float, tol: float
) -> list[Claim]:
    """The poles are those of a passive model, and the margin counts within the span alone."""
    kind, spans, poles_pass = report.kind, [span], has_passive_poles(model, report.kind)
    is_exactly = poles_pass and margin_at_least(model, kind, 0, spans)
    room = margin_room(model, kind, allowance)

    def unless_poles_moved(statement: str, holds: bool, note: str = "") -> Claim:
        if holds or not marginal_modes(model, _LOSSLESS).count:
            return claim(statement, holds, note)
        return claim(statement, None, MOVED_POLES)

    if not report.passive:
        claims = [claim("the model is not passive in the band", not is_exactly)]
    elif is_exactly or not allowance:
        claims = [claim("the model is passive in the band", is_exactly)]
    else:
        holds = is_nearly_passive_within(model, kind, allowance, span)
        statement = f"the model is passive in the band to within the allowance {allowance:g}"
        note = MOVED_POLES if holds is None else "it is not exactly passive"
        claims = [claim(statement, holds, note)]
    if report.strict:
        is_clear = margin_at_least(model, kind, fmpq(1, 2**1074), spans)
        claims.append(claim("it is strictly so", report.passive and model.is_stable() and is_clear))
    elif report.passive:
        is_clear = bool(room) and model.is_stable() and margin_at_least(model, kind, room, spans)
        note = f"to within a margin of {nearest_float(room):.2g}"
        claims.append(unless_poles_moved("it is not strictly so", not is_clear, note))
    if not report.exact:
        return claims
    if report.margin == -math.inf:
        is_ruled_out = not (report.passive or poles_pass)
        return [*claims, unless_poles_moved("the poles rule passivity out", is_ruled_out)]
    statement = f"the least margin in the band is {report.margin + 0.0:.10g}"
    if not math.isfinite(report.margin):
        return [*claims, claim(statement, False)]
    margin = rational(report.margin)
    room = room + abs(margin) * rational(tol) or rational(math.ulp(0.0))
    note, is_reached = (
        f"to within {nearest_float(room):.2g}",
        margin_at_least(model, kind, margin - room, spans),
    )
    if not (is_reached or margin) and report.passive and claims[0].outcome == PROVEN:
        is_reached, note = True, f"{note}, and the allowance {allowance:g}"
    holds = is_reached and not margin_at_least(model, kind, margin + room, spans)
    return [*claims, unless_poles_moved(statement, holds, note)]
