"""How much of its uncertainty a model can take and stay passive.

The polynomials decide it with or without a margin, for lossless models too. The scalings need one:
strict passivity is a gain below 1 of the scattering form, so to them it is about performance.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import replace
from typing import Any

import numpy as np
from control.exception import ControlNotImplemented

from ..engine.response import Response
from ..exact.parametric.properties import ACTIVE, Passive
from ..linalg.arrays import power_of_two
from ..models.admission import admit
from ..models.checks import KINDS, Kind, choice
from ..passivity.check import check_passivity
from ..progress import tracking
from ..results import Radius
from ..results.outcomes import Outcome
from ..uncertain.rational import SingularError
from ..uncertain.system import Uncertain, UncertainSystem, required_uncertain
from .bracket import GAP_FRACTION, Bracket, Obstacle
from .descent import NUDGES
from .methods import Methods, Settings, performance_loop
from .questions import as_system, labels_of
from .worst import (
    Members,
    instability_of,
    member_at,
    peak_gain,
    radius_of,
    reason_of,
    values_of,
    zero_margin,
)

# Without a proof, corners are tried: this many at effort=1, from this margin down to that one, and
# until the margin is known to this fraction.
_MOST_CORNERS, _FARTHEST_CORNER, _NEAREST_CORNER, _CORNER_TOL = 16, 8.0, 1e-6, 1e-3


def scattering(system: UncertainSystem, kind: Kind) -> UncertainSystem:
    """A model whose gain is at most 1 exactly where this one is passive: I − 2g (G + g)⁻¹."""
    if kind == "bounded_real":
        return system
    model, unit = admit(system.nominal).model, np.eye(system.ninputs)
    response = Response(model.core, model.boundary)
    omega = np.geomspace(*response.pole_range, 7) * 1.1
    typical = np.median(np.abs(response(omega)).max(axis=(1, 2)))
    typical = typical or np.abs(model.polynomial).max(initial=0.0)
    try:
        loaded = required_uncertain(unit, "I").feedback(system * (1 / float(power_of_two(typical))))
        result = as_system(unit - 2 * loaded)
        result._form  # noqa: B018 (realizes it)
    except SingularError:
        raise ControlNotImplemented(
            "the term in s of an improper uncertain model must be invertible; pass its inverse, "
            "which is passive if and only if the model is"
        ) from None
    return result


def passivity(sys: Uncertain, kind: Any, settings: Settings) -> Radius:
    system, (tol, _, progress) = as_system(sys), settings
    kind = choice(kind, "kind", KINDS)
    if kind == "positive_real" and system.noutputs != system.ninputs:
        admit(system.nominal).model.require_square()
    members = Members(system, Passive(kind))
    quantity = f"Robust passivity margin ({kind.replace('_', ' ')})"
    labels = labels_of(members, quantity, "passivity_radius", kind=kind, tol=tol)

    def by_scalings(effort: float) -> Bracket:
        try:
            S = scattering(system, kind)
        except ControlNotImplemented:
            return _failing_corner(system, kind, effort, Obstacle.NO_LOSS)
        if S._form.degree or instability_of(S.nominal)[0] or peak_gain(S.nominal).bound >= 1:
            return _failing_corner(system, kind, effort, Obstacle.NO_LOSS)
        return performance_loop(S, 1.0).bracket(tol, effort)

    with tracking("passivity radius", progress):
        is_passive = members.wanted.holds(members.nominal) if members.nominal else None
        if not is_passive and not (report := check_passivity(system.nominal, kind=kind)):
            reason = Outcome.NOT_PASSIVE.worded(cause=report.reason)
            return zero_margin(system, reason, report.proven or is_passive is False, **labels)
        if is_passive is False:
            corner = _failing_corner(system, kind, settings.effort, Obstacle.PASSIVE_BY_ROUNDING)
            bracket = members.confirmed(corner)
        else:
            bracket = _visible(members, Methods(members, settings).margin(by_scalings), tol)
    reason = Outcome.PASSIVITY_LOST.worded(cause="the model stops being passive")
    return radius_of(system, bracket, tol, reason_of(bracket, reason), **labels)


def _is_active(system: UncertainSystem, values: dict[str, Any], kind: Any) -> bool:
    """Whether the violation is beyond what `check_passivity` allows for rounding."""
    if (model := member_at(system, values)) is None:
        return False
    report = check_passivity(model, kind=kind)
    return report.proven and not report


def _visible(members: Members, bracket: Bracket, tol: float) -> Bracket:
    """With the worst parameters far enough out, within the tolerance, that floats see it too."""
    system, wanted = members.system, members.wanted
    if bracket.failure != ACTIVE or bracket.deltas or bracket.values is None:
        return bracket
    assert isinstance(wanted, Passive)
    ranges = {e.name: e.range for e in system._elements}
    for nudge in (0.0, *(x for x in NUDGES[1:] if x < (1 - GAP_FRACTION) * tol)):
        values = {
            name: x + nudge * (x - ranges[name].nominal) for name, x in bracket.values.items()
        }
        if _is_active(system, values, wanted.kind) and (not nudge or members.failure(values)):
            margin = max(ranges[name].margin_of(x) for name, x in values.items())
            return replace(bracket, margin=margin, values=values)
    return bracket


def _failing_corner(
    system: UncertainSystem, kind: Kind, effort: float, obstacle: Obstacle
) -> Bracket:
    """The nearest violation on rays through corners, with constant Dynamics."""
    elements, best = system._elements, Bracket(0.0, obstacle=obstacle)
    corners = itertools.product(*(e.reach for e in elements))
    for corner in itertools.islice(corners, math.ceil(_MOST_CORNERS * min(effort, 1.0))):
        low, high = 0.0, min(best.margin, _FARTHEST_CORNER)
        trial = high
        while high - low > _CORNER_TOL * high and high > _NEAREST_CORNER:
            deltas = {
                e.name: trial * end * np.eye(e.rows, e.columns)
                for e, end in zip(elements, corner, strict=True)
            }
            candidate = Bracket(0.0, trial, deltas=deltas, obstacle=obstacle)
            fails = _is_active(system, values_of(elements, candidate, system.dt), kind)
            low, high, best = (low, trial, candidate) if fails else (trial, high, best)
            trial = (low + high) / 2 if low else high / 4
    return best
