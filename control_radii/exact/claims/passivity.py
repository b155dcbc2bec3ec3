"""The claims of a `PassivityReport`."""

from __future__ import annotations

import math

from flint import fmpq

from ...results import PassivityReport
from ...results.proof import PROVEN, Claim, Proof, claim
from ..allowance import is_nearly_passive, marginal_modes
from ..matrices import nearest_float, rational
from ..model import ExactModel, Record
from ..passivity import (
    BOUNDED_REAL,
    LEAST_ROOM,
    is_margin_below,
    is_passive,
    is_strictly_passive,
    margin_at_least,
    margin_room,
)
from ..rounding import CHANGE, Rounding
from .band import MOVED_POLES, band_claims, span_of
from .common import EPS, tolerance_of

# No result may state a larger allowance. It also decides which poles a margin passes over.
_CEILING = 1e-8


def prove(report: PassivityReport, problem: Record) -> Proof:
    """Verdict, strictness, margin and frequency."""
    record, kind, tol = problem["model"], report.kind, tolerance_of(problem)
    model = ExactModel.of(record)
    if kind != BOUNDED_REAL and model.G.shape[0] != model.G.shape[1]:
        verdict = claim("the model has as many inputs as outputs", False)
        return Proof("passivity verdict", (verdict,))
    subject = f"passivity verdict ({kind.replace('_', ' ')})"
    allowance, objections = checked_allowance(report.allowance)
    if report.band is None:
        claims = _claims(report, model, record, allowance, tol)
    elif 0 <= report.band[0] < report.band[1]:
        subject += " from {:.7g} to {:.7g} rad/s".format(*report.band)
        claims = band_claims(report, model, span_of(*report.band, record["dt"]), allowance, tol)
    else:
        return Proof(subject, (claim("the band is a range of frequencies", False),))
    if not (report.proven or report.passive or claims[0].outcome == PROVEN):
        claims[0] = claim(claims[0].statement, None, "the report left that open; it is passive")
    elif not report.proven:
        notes = (claims[0].note, "decided here; the report itself did not claim certainty")
        claims[0] = claims[0]._replace(note="; ".join(filter(None, notes)))
    left_out = ["the ends of the violated bands"] * bool(report.bands)
    if not report.exact:
        left_out.append("the margin, which the report does not certify")
    # A margin of zero is only as good as the allowance, and is reached at many frequencies.
    is_located = report.exact and math.isfinite(report.margin) and report.margin != 0
    if is_located and model.is_stable() and 0 not in model.G.shape:
        claims.append(_frequency_claim(report, model, record["dt"], tol))
    elif not math.isnan(report.frequency):
        left_out.append("the frequency")
    return Proof(subject, (*claims, *objections), "; ".join(left_out))


def _claims(
    report: PassivityReport, model: ExactModel, record: Record, allowance: float, tol: float
) -> list[Claim]:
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
    elif report.exact:
        is_possible = not (report.passive or model.is_stable())
        claims.append(claim("there is a pole on or beyond the stability boundary", is_possible))
        if not (is_possible or report.passive):
            claims[-1] = _marginal_pole_claim(model)
    return claims


def checked_allowance(allowance: float) -> tuple[float, list[Claim]]:
    """The allowance that a proof may use, and the objection if the stated one is out of range."""
    if 0 <= allowance <= _CEILING:
        return allowance, []
    return 0.0, [claim(f"the allowance {allowance:g} is between 0 and {_CEILING:g}", False)]


def _frequency_claim(
    report: PassivityReport, model: ExactModel, dt: float | bool | None, tol: float
) -> Claim:
    statement, frequency = f"it is attained at {report.frequency:.7g} rad/s", abs(report.frequency)
    nyquist, (low, high) = math.pi / float(dt) if dt else math.inf, report.band or (0, math.inf)
    if not low * (1 - 8 * EPS) <= frequency <= min(high, nyquist) * (1 + 8 * EPS):
        return claim(statement, False)
    margin = rational(report.margin)
    level = margin + 2 * (margin_room(model, report.kind, 0.0) + abs(margin) * rational(tol))
    omega = math.tan(min(frequency / nyquist, 1.0) * math.pi / 2) if dt else frequency
    note = "up to its sign" * model.is_complex
    if is_margin_below(model, report.kind, math.inf if frequency >= nyquist else omega, level):
        return claim(statement, True, note)
    # The frequency is a float too, which matters at a very sharp peak.
    near = span_of(min(frequency, 1e300) * (1 - 8 * EPS), frequency * (1 + 8 * EPS) + 1e-300, dt)
    holds = not margin_at_least(model, report.kind, level, [near])
    if not holds and marginal_modes(model, _CEILING).count:
        return claim(statement, None, MOVED_POLES)
    return claim(statement, holds, note)


def _marginal_pole_claim(model: ExactModel) -> Claim:
    is_marginal = bool(marginal_modes(model, _CEILING).count)
    return claim("there is a pole on the stability boundary", is_marginal, f"to {_CEILING:g}")


def passive_claim(
    name: str, model: ExactModel, record: Record, kind: str, allowance: float
) -> Claim:
    """Exactly passive, or else within the allowance and by no more than rounding explains."""
    exactly = claim(f"{name} is passive", is_passive(model, kind))
    if exactly.outcome == PROVEN or not allowance:
        return exactly
    statement = f"{name} is passive to within the allowance {allowance:g}"
    is_near, rounding = is_nearly_passive(model, kind, allowance), Rounding(model, record)
    if is_near and not (rounding.explains_modes() and rounding.explains_response(kind)):
        return claim(statement, False, f"a change of the data by {CHANGE:.0e} does not explain it")
    return claim(statement, is_near, "it is not exactly passive")


def not_strict_claim(statement: str, model: ExactModel, kind: str, allowance: float) -> Claim:
    """Not strictly passive, or so only by a margin of the size of rounding."""
    if not is_strictly_passive(model, kind):
        return claim(statement, True)
    room = margin_room(model, kind, allowance)
    if not margin_at_least(model, kind, room):
        return claim(statement, True, f"to within a margin of {nearest_float(room):.2g}")
    relative = max(LEAST_ROOM, allowance)
    if marginal_modes(model, relative).count:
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
    """The least margin over the boundary, to `tol` and the size of rounding."""
    statement = f"{name} is {margin + 0.0:.10g}"
    if not math.isfinite(margin):
        return claim(statement, margin > 0 and 0 in model.G.shape)
    room = margin_room(model, kind, allowance) + abs(rational(margin)) * rational(tol)
    room = room or rational(math.ulp(0.0))  # G is zero
    low, high = rational(margin) - room, rational(margin) + room
    note = f"to within {nearest_float(room):.2g}"
    if margin_at_least(model, kind, low):
        return claim(statement, not margin_at_least(model, kind, high), note)
    # Beside a lossless pole that rounding has moved, the exact margin means nothing.
    relative = allowance or _CEILING
    marginal = marginal_modes(model, relative)
    if not (marginal.count or allowance):
        return claim(statement, False, note)
    if kind == BOUNDED_REAL:
        reaches = margin_at_least(model, kind, low, marginal.spans)
    else:
        reaches = is_nearly_passive(
            model.with_transfer(model.G.affine(fmpq(1), -low)), kind, relative
        )
    holds = reaches and not margin_at_least(model, kind, high, marginal.spans)
    if reaches and marginal.count and not (holds or margin_at_least(model, kind, high)):
        return claim(statement, None, MOVED_POLES)  # it is reached, if at all, in their windows
    return claim(statement, holds, f"{note}, and the allowance {relative:g}")
