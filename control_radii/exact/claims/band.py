"""The claims of a `PassivityReport` about a band of frequencies."""

from __future__ import annotations

import math

from flint import fmpq

from ...results import PassivityReport
from ...results.proof import PROVEN, Claim, claim
from ..allowance import has_marginal_modes, is_nearly_passive_within
from ..matrices import nearest_float, rational
from ..model import ExactModel
from ..passivity import has_passive_poles, margin_at_least, margin_tolerance
from ..real_roots import Span
from .common import MOVED_POLES

# The least positive float: "margin ≥ this" stands for "margin > 0".
_LEAST_FLOAT = fmpq(1, 2**1074)


def band_claims(
    report: PassivityReport, model: ExactModel, span: Span, allowance: float, tol: float
) -> list[Claim]:
    """The claims on verdict, strictness and margin, with the verdict first.

    A model is passive in a band if its poles allow passivity, and its margin is not negative there.
    """
    kind, spans, poles_pass = report.kind, [span], has_passive_poles(model, report.kind)
    is_passive = poles_pass and margin_at_least(model, kind, 0, spans)
    slack = margin_tolerance(model, kind, allowance)
    if not report.passive:
        claims = [claim("the model is not passive in the band", not is_passive)]
    elif is_passive or not allowance:
        claims = [claim("the model is passive in the band", is_passive)]
    else:
        holds = is_nearly_passive_within(model, kind, allowance, span)
        statement = f"the model is passive in the band to within the allowance {allowance:g}"
        note = MOVED_POLES if holds is None else "it is not exactly passive"
        claims = [claim(statement, holds, note)]

    if report.strict:
        is_strict = model.is_stable() and margin_at_least(model, kind, _LEAST_FLOAT, spans)
        claims.append(claim("it is strictly so", report.passive and is_strict))
    elif report.passive:
        is_strict = bool(slack) and model.is_stable() and margin_at_least(model, kind, slack, spans)
        note = f"to within a margin of {nearest_float(slack):.2g}"
        not_strict = claim("it is not strictly so", not is_strict, note)
        claims.append(unless_poles_moved(model, not_strict))

    if not report.exact:
        return claims
    if report.margin == -math.inf:
        ruled_out = claim("the poles rule passivity out", not (report.passive or poles_pass))
        return [*claims, unless_poles_moved(model, ruled_out)]
    statement = f"the least margin in the band is {report.margin + 0.0:.10g}"
    if not math.isfinite(report.margin):
        return [*claims, claim(statement, False)]
    low, high, note = margin_interval(report.margin, slack, tol)
    is_reached = margin_at_least(model, kind, low, spans)
    # A margin of 0 says no more than the verdict, which may have needed the allowance.
    if not (is_reached or report.margin) and report.passive and claims[0].outcome == PROVEN:
        is_reached, note = True, f"{note}, and the allowance {allowance:g}"
    holds = is_reached and not margin_at_least(model, kind, high, spans)
    return [*claims, unless_poles_moved(model, claim(statement, holds, note))]


def margin_interval(margin: float, slack: fmpq, tol: float) -> tuple[fmpq, fmpq, str]:
    """(low, high, note): a reported margin passes if low ≤ the true one < high.

    The half-width is slack + tol · |margin|, or the least float where that is 0, as for G = 0.
    """
    value = rational(margin)
    width = slack + abs(value) * rational(tol) or _LEAST_FLOAT
    return value - width, value + width, f"to within {nearest_float(width):.2g}"


def unless_poles_moved(model: ExactModel, found: Claim) -> Claim:
    """The claim, but unchecked where it is not proven and the model has marginal modes."""
    if found.outcome == PROVEN or not has_marginal_modes(model):
        return found
    return claim(found.statement, None, MOVED_POLES)
