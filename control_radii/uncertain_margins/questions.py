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
from ..uncertain.system import Uncertain, UncertainSystem
from .bracket import Bracket
from .methods import Methods, performance_loop
from .methods import Settings as Settings
from .worst import (
    Members,
    instability_of,
    peak_gain,
    radius_of,
    reason_of,
    with_advice,
    zero_margin,
)

_OPEN_LOOP = (
    "; close the loop with cr.feedback, or pass an open one to cr.loop_margin. Poles that cancel "
    "still count"
)


def refuse(**options: Any) -> None:
    """Raise for any option that is set, and that an uncertain model says itself."""
    for name, value in options.items():
        if value is not None and value is not False:
            raise TypeError(
                f"{name} does not apply to an uncertain model, whose Parameters and Dynamics say "
                "what varies; leave it out, and select channels with T[outputs, inputs]"
            )


def as_system(sys: Uncertain) -> UncertainSystem:
    """With a definite time base."""
    system = UncertainSystem(sys._node, sys._elements, sys.dt or 0)
    return system._labelled(sys._inputs, sys._outputs)


def labels_of(members: Members, quantity: str, function: str, **options: Any) -> dict[str, Any]:
    return {
        "quantity": quantity,
        "perturbed": ", ".join(element.name for element in members.system._elements),
        "_problem": record_problem(function, members.record, None, **options),
    }


def nominal_fault(members: Members) -> tuple[str, bool]:
    """Why the nominal model is not stable, and whether that is beyond doubt.

    The exact test decides where there is one, and the poles in floats supply the words.
    """
    if members.system._form.degree:
        return "not stable to begin with: the model is improper, so its gain is unbounded", True
    wanted = members.wanted if isinstance(members.wanted, Stable) else Stable()
    is_stable = wanted.holds(members.nominal) if members.nominal else None
    if is_stable:
        return "", False
    reason, is_sure = instability_of(members.system.nominal, members.region)
    if is_stable is None:
        return reason, is_sure
    region = chosen_region(members.region, members.system.dt)
    return reason or f"not stable to begin with: a pole is not inside {region}", True


def stability(sys: Uncertain, region: Region | None, settings: Settings) -> Radius:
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
            return zero_margin(system, reason + _OPEN_LOOP * (region is None), is_sure, **labels)
        bracket = Methods(members, settings).stability()
    reason = reason_of(bracket, f"a pole reaches the boundary of {stable}")
    return radius_of(system, bracket, tol, reason, **labels)


def _nominal_gain_fault(members: Members, level: float) -> tuple[str, bool]:
    is_below = members.wanted.holds(members.nominal) if members.nominal else None
    if is_below:
        return "", False
    peak = peak_gain(members.system.nominal)
    if is_below is None and peak.bound < level:
        return "", False
    is_sure = is_below is False or peak.value - peak.error >= level
    return f"the nominal gain, {peak.value:.7g}, is not below the level {level:g}", is_sure


def performance(sys: Uncertain, level: Any, settings: Settings) -> Radius:
    system, (tol, _, progress) = as_system(sys), settings
    level = number(level, "level", above=0.0)
    members = Members(system, GainBelow(rational(level)))
    quantity = f"Robust performance margin at gain {level:g}"
    labels = labels_of(members, quantity, "performance_radius", level=level, tol=tol)
    with tracking("performance radius", progress):
        reason, is_sure = nominal_fault(members)
        reason, is_sure = (
            (reason + _OPEN_LOOP, is_sure) if reason else _nominal_gain_fault(members, level)
        )
        if reason:
            return zero_margin(system, reason, is_sure, **labels)
        methods = Methods(members, settings)
        bracket = methods.margin(
            lambda effort: performance_loop(system, level).bracket(tol, effort)
        )
    failure = f"the gain reaches {level:g}"
    if bracket.failure == POLE:
        failure = "stability goes first: a pole reaches the boundary"
    return radius_of(system, bracket, tol, reason_of(bracket, failure), **labels)


def worst_gain(sys: Uncertain, size: Any, settings: Settings) -> Radius:
    system, (tol, _, progress) = as_system(sys), settings
    size, members = number(size, "size", least=0.0), Members(system, Stable())
    quantity = f"Worst-case gain within {100 * size:g}% of the stated uncertainty"
    labels = labels_of(members, quantity, "worst_case_gain", size=size, tol=tol)
    unbounded: dict[str, Any] = {"value": math.inf, "lower": math.inf, "upper": math.inf}
    with tracking("worst-case gain", progress):
        reason, is_sure = nominal_fault(members)
        if reason:
            unbounded |= {} if is_sure else {"lower": 0.0}
            return replace(zero_margin(system, reason + _OPEN_LOOP, is_sure, **labels), **unbounded)
        methods = Methods(members, settings)
        stable = methods.stability(enough=size) if size else Bracket(math.inf)
        if stable.margin <= size:
            failure = reason_of(stable, "a pole reaches the boundary")
            reason = f"at {100 * stable.margin:.4g}% of the stated uncertainty, {failure}"
            radius = radius_of(system, replace(stable, obstacle=None), tol, reason, **labels)
            return replace(radius, exact=True, **unbounded)
        gain = methods.worst_gain(size)
    if stable.lower < size:
        gain = replace(gain, upper=math.inf, obstacle=stable.obstacle)
    is_exact = gain.settles(tol)
    reason = (
        "the model stays stable throughout" if stable.lower >= size else "stability is not proven"
    )
    located = Bracket(
        0.0, 0.0, gain.omega, boundary_of(system.dt), gain.deltas, gain.shares, values=gain.values
    )
    radius = radius_of(
        system, located, tol, with_advice(reason, None if is_exact else gain.obstacle), **labels
    )
    return replace(radius, value=gain.value, lower=gain.lower, upper=gain.upper, exact=is_exact)
