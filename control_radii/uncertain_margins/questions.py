"""Stability, performance and worst-case gain of an uncertain model: from question to result."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

from control.exception import ControlNotImplemented

from ..exact.matrices import rational
from ..exact.parametric.properties import POLE, GainBelow, Stable
from ..linalg.boundary import boundary_of
from ..models.checks import number
from ..models.question import record_problem, region_parts
from ..models.regions import Region, chosen_region
from ..progress import tracking
from ..results import Radius
from ..results.outcomes import UNBOUNDED_GAIN, Outcome, Reason
from ..uncertain.system import Uncertain, UncertainSystem
from .bracket import Bracket
from .methods import Methods, performance_loop
from .methods import Settings as Settings
from .worst import (
    Members,
    failure_within_ranges,
    instability_of,
    loss_of_stability,
    peak_gain,
    radius_of,
    reason_of,
    with_advice,
    zero_margin,
)

# Added to the reason if the nominal model is unstable, as an open loop passed by mistake may be.
_OPEN_LOOP = (
    "; close the loop with cr.feedback, or pass an open one to cr.loop_margin. Poles that cancel "
    "still count"
)


def refuse(**options: Any) -> None:
    """Raise TypeError for any of these options that is set: they do not apply here."""
    for name, value in options.items():
        if value is not None and value is not False:
            raise TypeError(
                f"{name} does not apply to an uncertain model, whose Parameters and Dynamics say "
                "what varies; leave it out, and select channels with T[outputs, inputs]"
            )


def as_system(sys: Uncertain) -> UncertainSystem:
    """The same model as an `UncertainSystem`; continuous if it has no time base yet."""
    system = UncertainSystem(sys._node, sys._elements, sys.dt or 0)
    return system._labelled(sys._inputs, sys._outputs)


def labels_of(members: Members, quantity: str, function: str, **options: Any) -> dict[str, Any]:
    """The fields of a `Radius` that state the question: the public `function` and its options."""
    return {
        "quantity": quantity,
        "perturbed": ", ".join(element.name for element in members.system._elements),
        "_problem": record_problem(function, members.record, None, **options),
    }


def nominal_fault(members: Members) -> tuple[Reason | None, bool]:
    """(why the nominal model is not stable, whether that is certain); (None, False) if it is.

    The exact test decides where there is one, and the poles in floats supply the wording.
    """
    if members.system._form.degree:
        return UNBOUNDED_GAIN, True
    wanted = members.wanted if isinstance(members.wanted, Stable) else Stable()
    is_stable = wanted.holds(members.nominal) if members.nominal else None
    if is_stable:
        return None, False
    reason, is_sure = instability_of(members.system.nominal, members.region)
    if is_stable is None:
        return reason, is_sure
    region = chosen_region(members.region, members.system.dt)
    return reason or Outcome.NOT_STABLE.worded(cause=f"a pole is not inside {region}"), True


def stability(sys: Uncertain, region: Region | None, settings: Settings) -> Radius:
    """`stability_radius` of an uncertain model."""
    system, (tol, _, progress) = as_system(sys), settings
    stable = chosen_region(region, system.dt)
    has_dynamics = not all(copy.is_real for copy in system._form.lft.copies)
    if has_dynamics and not all(boundary.is_real for boundary in stable.boundaries()):
        raise ControlNotImplemented(
            "a Sector takes Parameters only: no real system keeps its full gain along a sector's "
            "edge. Use a HalfPlane or a Disc, or fix the Dynamics"
        )
    members = Members(system, Stable(region_parts(region) if region else None), region)
    quantity = "Robust stability margin"
    labels = labels_of(members, quantity, "stability_radius", region=region, tol=tol)
    with tracking("stability radius", progress):
        reason, is_sure = nominal_fault(members)
        if reason:
            return zero_margin(
                system, reason + _OPEN_LOOP * (region is None), is_sure=is_sure, **labels
            )
        bracket = Methods(members, settings).stability()
    reason = reason_of(bracket, loss_of_stability(region, system.dt))
    return radius_of(system, bracket, tol, reason, **labels)


def _nominal_gain_fault(members: Members, level: float) -> tuple[Reason | None, bool]:
    """Like `nominal_fault`, for a stable nominal model whose gain may not be below `level`."""
    is_below = members.wanted.holds(members.nominal) if members.nominal else None
    if is_below:
        return None, False
    peak = peak_gain(members.system.nominal)
    if is_below is None and peak.bound < level:
        return None, False
    is_sure = is_below is False or peak.value - peak.error >= level
    return Outcome.NOMINAL_GAIN.worded(gain=peak.value, level=level), is_sure


def performance(sys: Uncertain, level: Any, settings: Settings) -> Radius:
    """`performance_radius` of an uncertain model."""
    system, (tol, _, progress) = as_system(sys), settings
    level = number(level, "level", above=0.0)
    members = Members(system, GainBelow(rational(level)))
    quantity = f"Robust performance margin at gain {level:g}"
    labels = labels_of(members, quantity, "performance_radius", level=level, tol=tol)
    with tracking("performance radius", progress):
        reason, is_sure = nominal_fault(members)
        if reason:
            return zero_margin(system, reason + _OPEN_LOOP, is_sure=is_sure, **labels)
        reason, is_sure = _nominal_gain_fault(members, level)
        if reason:
            return zero_margin(system, reason, is_sure=is_sure, **labels)
        methods = Methods(members, settings)
        bracket = methods.margin(lambda work: performance_loop(system, level).bracket(tol, work))
    failure = Outcome.GAIN_AT_LEVEL.worded(level=level)
    if bracket.failure == POLE:
        failure = "stability goes first: " + loss_of_stability(None, system.dt)
    return radius_of(system, bracket, tol, reason_of(bracket, failure), **labels)


def worst_gain(sys: Uncertain, size: Any, settings: Settings) -> Radius:
    """`worst_case_gain` of an uncertain model.

    Stability in the box of `size` is decided first. If it fails, the gain is infinite; if it stays
    unproven, so does any finite upper bound.
    """
    system, (tol, _, progress) = as_system(sys), settings
    size, members = number(size, "size", least=0.0), Members(system, Stable())
    quantity = f"Worst-case gain within {100 * size:g}% of the stated uncertainty"
    labels = labels_of(members, quantity, "worst_case_gain", size=size, tol=tol)
    unbounded: dict[str, Any] = {"value": math.inf, "lower": math.inf, "upper": math.inf}
    with tracking("worst-case gain", progress):
        reason, is_sure = nominal_fault(members)
        if reason:
            unbounded |= {} if is_sure else {"lower": 0.0}
            return replace(
                zero_margin(system, reason + _OPEN_LOOP, is_sure=is_sure, **labels), **unbounded
            )
        methods = Methods(members, settings)
        stable = methods.stability(enough=size) if size else Bracket(math.inf)
        if stable.margin <= size:
            reason = failure_within_ranges(stable, system.dt)
            radius = radius_of(system, replace(stable, obstacle=None), tol, reason, **labels)
            code = Outcome.DESTABILIZED.code if stable.failure == POLE else radius.code
            return replace(radius, exact=True, code=code, **unbounded)
        gain = methods.worst_gain(size)
    if stable.lower < size:
        gain = replace(gain, upper=math.inf, obstacle=stable.obstacle)
    is_exact = gain.settles(tol)
    outcome = Outcome.STAYS_STABLE if stable.lower >= size else Outcome.NOT_PROVEN
    reason = with_advice(outcome.worded(claim="stability"), None if is_exact else gain.obstacle)
    # A bracket of width 0 carries the worst case into the result, whose numbers are then replaced.
    located = Bracket(0.0, 0.0, omega=gain.omega, boundary=boundary_of(system.dt))
    located = replace(
        located, deltas=gain.deltas, sensitivities=gain.sensitivities, values=gain.values
    )
    radius = radius_of(system, located, tol, reason, **labels)
    return replace(radius, value=gain.value, lower=gain.lower, upper=gain.upper, exact=is_exact)
