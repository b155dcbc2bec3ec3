"""From a bracket to a `Radius`, with its worst case confirmed on the user's formula."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property
from typing import Any

import control as ct
import numpy as np
import scipy.linalg

from ..engine.boundary_poles import instability, reaches_boundary
from ..engine.peak import Peak
from ..engine.response import Response
from ..engine.search import maximize
from ..exact.model import ExactModel
from ..exact.parametric.evaluation import Evaluation
from ..exact.parametric.properties import (
    ACTIVE,
    DIVISION,
    GAIN,
    POLE,
    GainBelow,
    Passive,
    Property,
    Stable,
)
from ..exact.parametric.ratios import TooLarge
from ..linalg.allpass import allpass_on
from ..linalg.arrays import Array
from ..linalg.boundary import Timebase
from ..measures.gain import Gain
from ..measures.tolerances import NOMINAL_TOL
from ..models.admission import admit
from ..models.regions import Region, chosen_region
from ..passivity.check import check_passivity
from ..results import Radius
from ..results.outcomes import Outcome, Reason
from ..uncertain.element import Element
from ..uncertain.rational import SingularError, rounded
from ..uncertain.system import UncertainSystem
from .bracket import Bracket, Obstacle
from .descent import NUDGES

# A witness of the scalings lies on the edge. It is moved out by the least of these that takes it
# across; the last ones leave the bracket open, but finite.
_NUDGES = (*NUDGES, 1e-3, 1e-1)
# The realization counts as singular at a Δ if Δ·M(∞) has an eigenvalue this near to 1. That only
# chooses which failure to look for on the formula.
_SINGULAR = 1e-7
# Up to this many states, and this much work in microseconds, a member is tested exactly.
_MOST_EXACT_STATES, _MEMBER_WORK = 40, 2e5
# And up to this many entries in any transfer matrix of the formula, as each is factored on its own.
_MOST_EXACT_ENTRIES = 100


def peak_gain(sys: Any, tol: float = NOMINAL_TOL) -> Peak:
    model = admit(sys).model
    return maximize(Response(model.core, model.boundary), Gain(*model.core.D.shape), tol)


class Members:
    """The single models of an uncertain one, and whether they have a property.

    Small ones are evaluated from the formula and tested in exact arithmetic. For the others the
    exact LFT is rounded once, and only a failure beyond the bound on the error counts.
    """

    def __init__(
        self, system: UncertainSystem, wanted: Property, region: Region | None = None
    ) -> None:
        self.system, self.wanted, self.region = system, wanted, region
        is_known = all(part[0] != "boundary" for part in getattr(wanted, "region", None) or ())
        entries = (math.prod(x.shape) for x in system._node.walk() if not x.is_static)
        self.is_small = (
            is_known
            and system.nstates <= _MOST_EXACT_STATES
            and max(entries, default=0) <= _MOST_EXACT_ENTRIES
        )

    @cached_property
    def record(self) -> dict[str, Any]:
        return self.system._data()

    def _evaluated(self, values: dict[str, Any]) -> tuple[Evaluation, ExactModel] | None:
        """ZeroDivisionError if the formula divides by zero."""
        evaluation = Evaluation(self.record, _MEMBER_WORK, values)
        try:
            return (
                (evaluation, evaluation.exact_model(evaluation.family())) if self.is_small else None
            )
        except TooLarge:
            return None

    @cached_property
    def _nominal(self) -> tuple[Evaluation, ExactModel] | None:
        return self._evaluated({})

    @property
    def nominal(self) -> ExactModel | None:
        return self._nominal[1] if self._nominal else None

    def failure(self, values: dict[str, Any]) -> str:
        """How this member certainly fails; empty if it does not, or may not."""
        try:
            found = self._evaluated(values)
        except ZeroDivisionError:
            return DIVISION
        if found is None:
            # Where the realization is singular, the formula need not be.
            model = member_at(self.system, values)
            return "" if model is None else self._failure_in_floats(model)
        if self.wanted.holds(found[1]) is not False:
            return ""
        if isinstance(self.wanted, GainBelow) and found[1].is_stable():
            return GAIN
        return ACTIVE if isinstance(self.wanted, Passive) else POLE

    def has_divided_by_zero(self, values: dict[str, Any]) -> bool:
        """Whether the member has lost a pole, or a divisor has changed its sign."""
        if self._nominal is None or (found := self._evaluated(values)) is None:
            return False
        (before, nominal), (after, model) = self._nominal, found
        has_crossed = any(
            before.signs.get(step, sign) != sign for step, sign in after.signs.items()
        )
        return has_crossed or model.modes.degree() < nominal.modes.degree()

    def _failure_in_floats(self, sys: Any) -> str:
        if isinstance(self.wanted, Passive):
            report = check_passivity(sys, kind=self.wanted.kind)  # type: ignore[arg-type]
            return ACTIVE if report.proven and not report else ""
        reason, is_sure = instability_of(sys, self.region)
        if reason or isinstance(self.wanted, Stable):
            return POLE if is_sure else ""
        peak = peak_gain(sys)
        return GAIN if peak.value - peak.error >= float(self.wanted.level) else ""

    def confirmed(self, bracket: Bracket, held: tuple[Element, ...] = ()) -> Bracket:
        """A bracket of the scalings, whose witness fails on the formula, or else is dropped.

        The `held` elements stay within their stated ranges, and have no part in the margin.
        """
        if math.isinf(bracket.margin):
            return bracket
        system, is_singular = self.system, _is_singular(self.system, bracket)
        bracket = _at_fault(system, bracket) if is_singular else bracket
        growing = tuple(element for element in system._elements if element not in held)
        fixed = values_within(held, bracket, system.dt, 1.0)
        for nudge in (0.0, *_NUDGES) if is_singular else _NUDGES:
            values = values_of(growing, bracket, system.dt, 1 + nudge)
            values = (values if nudge else _snapped(growing, values)) | fixed
            failure = self.failure(values)
            if is_singular and (failure or self.has_divided_by_zero(values)):
                failure = DIVISION
            if failure:
                deltas = {
                    name: x if name in fixed else x * (1 + nudge)
                    for name, x in bracket.deltas.items()
                }
                margin = max(bracket.margin * (1 + nudge), _reach(growing, values))
                obstacle = Obstacle.UNCONFIRMED if nudge > NUDGES[-1] else bracket.obstacle
                return replace(
                    bracket,
                    margin=margin,
                    deltas=deltas,
                    values=values,
                    failure=failure,
                    obstacle=obstacle,
                )
        return Bracket(bracket.lower, obstacle=Obstacle.UNCONFIRMED)


def instability_of(sys: Any, region: Region | None = None) -> tuple[Reason | None, bool]:
    """Why a certain model is not stable, in floats, and whether that is beyond doubt."""
    model = admit(sys).model
    spectrum, stable = model.core.spectrum, chosen_region(region, model.dt)
    if not (reason := instability(spectrum, stable)):
        return None, False
    return reason, any(reaches_boundary(spectrum, boundary) for boundary in stable.boundaries())


def values_of(
    elements: tuple[Element, ...], bracket: Bracket, dt: Timebase, factor: float = 1.0
) -> dict[str, Any]:
    """The witness in the user's terms, with every δ times `factor`."""
    values: dict[str, Any] = {}
    for element in elements:
        zero = np.zeros((element.rows, element.columns))
        change = factor * element.scale * bracket.deltas.get(element.name, zero)
        if element.is_real:
            values[element.name] = element.nominal + float(change.real.item())
        else:
            matrices = allpass_on(change, bracket.omega, bracket.boundary).matrices
            values[element.name] = ct.StateSpace(*matrices, dt, remove_useless_states=False)
    return values


def values_within(
    elements: tuple[Element, ...], bracket: Bracket, dt: Timebase, size: float
) -> dict[str, Any]:
    """`values_of`, where rounding has not carried a parameter out of the box of `size`."""
    values = values_of(elements, bracket, dt)
    for element in (element for element in elements if element.is_real):
        low, high = map(element.range.rounded_inward, element.range.ends(size))
        values[element.name] = min(max(values[element.name], low), high)
    return values


def _reach(elements: tuple[Element, ...], values: dict[str, Any]) -> float:
    """The margin of the real values, as they were rounded."""
    return max((e.range.margin_of(values[e.name]) for e in elements if e.is_real), default=0.0)


def _snapped(elements: tuple[Element, ...], values: dict[str, Any]) -> dict[str, Any]:
    """With 0 for a parameter that has come as close to it as the descent can."""
    zeros = [
        e.name for e in elements if e.is_real and abs(values[e.name]) < _SINGULAR * abs(e.nominal)
    ]
    return values | dict.fromkeys(zeros, 0.0)


def _delta(system: UncertainSystem, bracket: Bracket) -> Array:
    """Δ for the last channels of the system's plant."""
    values, parts = bracket.values or {}, []
    for c in system._form.lft.copies:
        if c.is_real and c.name in values:
            parts.append(np.full((1, 1), (values[c.name] - c.nominal) / c.scale))
        else:
            parts.append(bracket.deltas.get(c.name, np.zeros((c.rows, c.columns))))
    delta = scipy.linalg.block_diag(*parts) if parts else np.zeros((0, 0))
    return np.asarray(delta if delta.imag.any() else delta.real)


def _is_singular(system: UncertainSystem, bracket: Bracket) -> bool:
    lft, delta = system._form.lft, _delta(system, bracket)
    if np.iscomplexobj(delta) or not delta.size:
        return False
    values = np.linalg.eigvals(delta @ rounded(lft.matrix[lft.outputs :, lft.inputs :]))
    return bool(np.abs(values - 1).min() < _SINGULAR)


def _at_fault(system: UncertainSystem, bracket: Bracket) -> Bracket:
    """With only the elements that it takes to make the realization singular."""
    deltas = dict(bracket.deltas)
    for element in system._elements:
        rest = {name: delta for name, delta in deltas.items() if name != element.name}
        deltas = rest if _is_singular(system, replace(bracket, deltas=rest)) else deltas
    shares = {name: bracket.shares.get(name, 0.0) * math.isinf(bracket.omega) for name in deltas}
    shares = shares if any(shares.values()) else dict.fromkeys(deltas, 1.0)
    return replace(bracket, deltas=deltas, shares=shares, omega=math.nan if system.dt else math.inf)


def reason_of(bracket: Bracket, expected: Reason) -> Reason:
    """What happens at the margin, where `expected` is the usual way to fail."""
    if bracket.failure == DIVISION:
        zeros = [
            name
            for name, x in (bracket.values or {}).items()
            if isinstance(x, float) and x == 0 and bracket.shares.get(name)
        ]
        culprit = f", as {zeros[0]} reaches 0" if zeros else ""
        return Outcome.DIVISION_BY_ZERO.worded(culprit=culprit)
    if bracket.margin < math.inf:
        return expected
    if math.isinf(bracket.lower):
        why = "however far the ranges reach" if bracket.values else "as none lies on a loop"
        return Outcome.CANNOT_FAIL.worded(change="element", failure=f"can cause a failure, {why}")
    reason = Outcome.NONE_FOUND.worded(change="failure")
    note = " at any margin, and the proof ends far beyond the ranges"
    return reason if bracket.obstacle else reason + note


def loss_of_stability(region: Region | None, dt: Timebase) -> Reason:
    """The usual reason for a stability margin; `region` is None for that of the time base."""
    return Outcome.POLE_ON_BOUNDARY.worded(noun="pole", region=chosen_region(region, dt))


def failure_within_ranges(bracket: Bracket, dt: Timebase) -> Reason:
    """For a loss of stability that comes before the stated ranges, or their multiple, end."""
    where = f"at {100 * bracket.margin:.4g}% of the stated uncertainty, "
    return where + reason_of(bracket, loss_of_stability(None, dt))


def with_advice(reason: Reason, obstacle: Obstacle | None) -> Reason:
    return reason + f"; {obstacle.value}" if obstacle else reason


def member_at(system: UncertainSystem, values: dict[str, Any]) -> Any:
    """None where the model has lost its order, as a passive one may."""
    try:
        return system.at(**values)
    except SingularError:
        return None


def radius_of(
    system: UncertainSystem, bracket: Bracket, tol: float, reason: Reason, **labels: Any
) -> Radius:
    is_exact, values = bracket.lower >= bracket.margin * (1 - tol), bracket.values
    is_attained = values is not None and bracket.margin < math.inf
    if is_attained and values is not None:  # the elements that had no part in it
        values = values_of(system._elements, Bracket(0.0), system.dt) | values
    is_located = is_attained and not math.isnan(bracket.omega)
    has_member = is_attained and bracket.failure != DIVISION
    return Radius(
        value=bracket.margin,
        lower=bracket.lower,
        upper=bracket.margin,
        exact=bool(is_exact),
        frequency=bracket.boundary.frequency(bracket.omega, system.dt) if is_located else math.nan,
        perturbation=_delta(system, bracket) if is_attained else None,
        system=member_at(system, values or {}) if has_member else None,
        point=bracket.boundary.point(bracket.omega) if is_located else None,
        worst=values,
        sensitivity=sensitivity(system._elements, bracket.shares),
        **with_advice(reason, None if is_exact else bracket.obstacle).fields,
        **labels,
    )


def sensitivity(elements: tuple[Element, ...], shares: dict[str, float]) -> dict[str, float]:
    weights = {element.name: shares.get(element.name, 0.0) for element in elements}
    total = sum(weights.values())
    return {name: weight / total for name, weight in weights.items()} if total > 1e-9 else {}


def zero_margin(system: UncertainSystem, reason: Reason, is_sure: bool, **labels: Any) -> Radius:
    """The result for a nominal model that lacks the property."""
    radius = radius_of(system, Bracket(0.0, 0.0, values={}), 0.0, reason, **labels)
    if is_sure:
        return radius
    reason = with_advice("to within rounding, " + reason, Obstacle.ROUNDING)
    return replace(radius, upper=math.inf, exact=False, **reason.fields)
