"""The claims of a `PassivityReport`."""

from __future__ import annotations

import math

from ...results import PassivityReport
from ...results.proof import PROVEN, Claim, Proof, claim
from ..allowance import MAX_ALLOWANCE, has_marginal_modes, is_nearly_passive, marginal_modes
from ..matrices import nearest_float, rational
from ..model import ExactModel, Record
from ..parametric.band import Band
from ..passivity import (
    BOUNDED_REAL,
    MIN_MARGIN_TOL,
    is_margin_below,
    is_passive,
    is_strictly_passive,
    margin_at_least,
    margin_tolerance,
)
from ..rounding import DATA_CHANGE, Rounding
from .band import band_claims, margin_interval, unless_poles_moved
from .common import EPS, MOVED_POLES, joined, tolerance_of

# A reported frequency ω stands for ω · (1 ± _FREQUENCY_ERROR). It is a float, and has been through
# a few operations such as the map between the unit circle and the axis.
_FREQUENCY_ERROR = 8 * EPS


def prove(report: PassivityReport, problem: Record) -> Proof:
    """The claims on verdict, strictness, margin and frequency."""
    record, kind, tol = problem["model"], report.kind, tolerance_of(problem)
    model = ExactModel.of(record)
    if kind != BOUNDED_REAL and model.G.shape[0] != model.G.shape[1]:
        verdict = claim("the model has as many inputs as outputs", False)
        return Proof(subject="passivity verdict", claims=(verdict,))
    subject = f"passivity verdict ({kind.replace('_', ' ')})"
    allowance, objections = checked_allowance(report.allowance)
    if report.band is None:
        claims = _claims(report, model, record, allowance, tol)
    elif 0 <= report.band[0] < report.band[1]:
        subject += " from {:.7g} to {:.7g} rad/s".format(*report.band)
        span = Band.of(report.band, record["dt"]).span
        claims = band_claims(report, model, span, allowance, tol)
    else:
        return Proof(subject=subject, claims=(claim("the band is a range of frequencies", False),))
    # claims[0] is the verdict. An undecided report says `passive=False` without claiming it.
    if not (report.proven or report.passive or claims[0].outcome == PROVEN):
        claims[0] = claim(claims[0].statement, None, "the report left that open; it is passive")
    elif not report.proven:
        note = joined(claims[0].note, "decided here; the report itself did not claim certainty")
        claims[0] = claims[0]._replace(note=note)
    left_out = ["the ends of the violated bands"] * bool(report.bands)
    if not report.exact:
        left_out.append("the margin, which the report does not certify")
    # A margin of zero is only as good as the allowance, and is reached at many frequencies.
    is_located = report.exact and math.isfinite(report.margin) and report.margin != 0
    if is_located and model.is_stable() and 0 not in model.G.shape:
        claims.append(_frequency_claim(report, model, record["dt"], tol))
    elif not math.isnan(report.frequency):
        left_out.append("the frequency")
    return Proof(subject=subject, claims=(*claims, *objections), scope=joined(*left_out))


def _claims(
    report: PassivityReport, model: ExactModel, record: Record, allowance: float, tol: float
) -> list[Claim]:
    """The claims of a report about all frequencies, with the verdict first."""
    kind = report.kind
    if report.passive:
        claims = [passive_claim("the model", model, record, kind, allowance)]
    else:
        claims = [claim("the model is not passive", not is_passive(model, kind))]
    if report.strict:
        is_strict = report.passive and is_strictly_passive(model, kind)
        claims.append(claim("it is strictly passive", is_strict))
    elif report.passive:
        claims.append(not_strict_claim("it is not strictly passive", model, kind, allowance))
    if report.exact and report.margin != -math.inf:
        claims.append(margin_claim(model, kind, report.margin, tol, allowance))
    elif report.exact and (report.passive or not model.is_stable()):  # a margin of −∞ blames a pole
        statement = "there is a pole on or beyond the stability boundary"
        claims.append(claim(statement, not report.passive))
    elif report.exact:  # the model is stable, but perhaps only by rounding
        statement = "there is a pole on the stability boundary"
        claims.append(claim(statement, has_marginal_modes(model), f"to {MAX_ALLOWANCE:g}"))
    return claims


def checked_allowance(allowance: float) -> tuple[float, list[Claim]]:
    """The allowance that a proof may use, and a refuted claim if the stated one is out of range."""
    if 0 <= allowance <= MAX_ALLOWANCE:
        return allowance, []
    return 0.0, [claim(f"the allowance {allowance:g} is between 0 and {MAX_ALLOWANCE:g}", False)]


def _frequency_claim(
    report: PassivityReport, model: ExactModel, dt: float | bool | None, tol: float
) -> Claim:
    """That the margin at the reported frequency is the reported one, to twice its tolerance."""
    statement, frequency = f"it is attained at {report.frequency:.7g} rad/s", abs(report.frequency)
    nyquist, (low, high) = math.pi / float(dt) if dt else math.inf, report.band or (0, math.inf)
    if not low * (1 - _FREQUENCY_ERROR) <= frequency <= min(high, nyquist) * (1 + _FREQUENCY_ERROR):
        return claim(statement, False)
    margin = rational(report.margin)
    level = margin + 2 * (margin_tolerance(model, report.kind, 0.0) + abs(margin) * rational(tol))
    omega = math.tan(min(frequency / nyquist, 1.0) * math.pi / 2) if dt else frequency
    note = "up to its sign" * model.is_complex
    if is_margin_below(model, report.kind, math.inf if frequency >= nyquist else omega, level):
        return claim(statement, True, note)
    # The frequency is a float too, which matters at a very sharp peak. 1e300 keeps the lower end
    # finite, and 1e-300 keeps the span from being empty at ω = 0.
    below = min(frequency, 1e300) * (1 - _FREQUENCY_ERROR)
    near = Band.of((below, frequency * (1 + _FREQUENCY_ERROR) + 1e-300), dt).span
    holds = not margin_at_least(model, report.kind, level, [near])
    return unless_poles_moved(model, claim(statement, holds, note))


def passive_claim(
    name: str, model: ExactModel, record: Record, kind: str, allowance: float
) -> Claim:
    """That the model, called `name` in the statement, is passive.

    If it is not exactly so, it must be within the allowance, and by no more than rounding explains.
    """
    exactly = claim(f"{name} is passive", is_passive(model, kind))
    if exactly.outcome == PROVEN or not allowance:
        return exactly
    statement = f"{name} is passive to within the allowance {allowance:g}"
    is_near, rounding = is_nearly_passive(model, kind, allowance), Rounding(model, record)
    if is_near and not (rounding.explains_modes() and rounding.explains_response(kind)):
        note = f"a change of the data by {DATA_CHANGE:.0e} does not explain it"
        return claim(statement, False, note)
    return claim(statement, is_near, "it is not exactly passive")


def not_strict_claim(statement: str, model: ExactModel, kind: str, allowance: float) -> Claim:
    """That the model is not strictly passive, or only by a margin or a damping of rounding size."""
    if not is_strictly_passive(model, kind):
        return claim(statement, True)
    slack = margin_tolerance(model, kind, allowance)
    if not margin_at_least(model, kind, slack):
        return claim(statement, True, f"to within a margin of {nearest_float(slack):.2g}")
    relative = max(MIN_MARGIN_TOL, allowance)
    if has_marginal_modes(model, relative):
        return claim(statement, True, f"a pole is within {relative:g} of the boundary, relatively")
    return claim(statement, False)


def margin_claim(
    model: ExactModel,
    kind: str,
    margin: float,
    tol: float,
    allowance: float = 0.0,
    name: str = "the least margin",
) -> Claim:
    """That the least margin over the boundary is `margin`, to within `margin_interval`."""
    statement = f"{name} is {margin + 0.0:.10g}"
    if not math.isfinite(margin):  # only a model without ports has the margin +∞
        return claim(statement, margin > 0 and 0 in model.G.shape)
    low, high, note = margin_interval(margin, margin_tolerance(model, kind, allowance), tol)
    if margin_at_least(model, kind, low):
        return claim(statement, not margin_at_least(model, kind, high), note)
    # Beside a lossless pole that rounding has moved, the exact margin means nothing. So the margin
    # is tested again outside the windows around such poles.
    relative = allowance or MAX_ALLOWANCE
    marginal = marginal_modes(model, relative)
    if not (marginal.count or allowance):
        return claim(statement, False, note)
    if kind == BOUNDED_REAL:
        reaches = margin_at_least(model, kind, low, marginal.spans)
    else:
        reaches = is_nearly_passive(model.plus_identity(-low), kind, relative)
    holds = reaches and not margin_at_least(model, kind, high, marginal.spans)
    if reaches and marginal.count and not (holds or margin_at_least(model, kind, high)):
        return claim(statement, None, MOVED_POLES)  # it is reached, if at all, in their windows
    return claim(statement, holds, f"{note}, and the allowance {relative:g}")
