"""The claims of a margin of an uncertain model, or of a loop.

The worst case is put into the formula, and that one model is tested. With real parameters the bound
is proven too: floats propose how to cut the box, and integers check every part.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from flint import fmpq

from ...results import Radius
from ...results.proof import Claim, Proof, claim
from ..matrices import rational
from ..model import ExactModel, Record, record_of
from ..parametric.boxes import Attempt, Range
from ..parametric.conditions import Condition
from ..parametric.evaluation import Evaluation, Family, ranges_of
from ..parametric.networks import conditions_of_parts
from ..parametric.properties import GainBelow, Passive, Property, Stable, all_conditions
from ..parametric.ratios import Ratio, TooLarge, identity
from ..popov import gain_at_most
from ..stability import Loop
from .common import EPS, order_claims, tolerance_of
from .stability import is_known

# The relative room for the gain of a worst Dynamics, which went through a square root and a
# realization, and for an attained gain.
_ROOM = fmpq(1, 10**9)
_ROOM_NOTE = "to 1e-09, relative"
# A worst case that was stored by version 0.2.0 lies on the edge, to this fraction of its size.
_STRETCH = 1e-9
# The work, in about microseconds, of forming the polynomials, and of the search for one proof.
_FORMING_WORK, _SEARCH_WORK = 2e7, 1.5e7
# Where no proof is found, this many corners are tried for a refutation.
_MOST_CORNERS = 64
# An infinite margin against a range with two sides has no test, but may be refuted at this one.
_FAR = 1e30


@dataclass(frozen=True)
class _Model:
    """A recorded model, and the system of it that a result is about."""

    record: Record
    subject: Callable[[Evaluation], Family] = Evaluation.family

    @property
    def has_dynamics(self) -> bool:
        return not all(element[4] for element in self.record["elements"])

    @property
    def is_proper(self) -> bool:
        """Whether no derivative of the input enters the recorded LFT."""
        _, columns, states, inputs = self.record["sizes"]
        return bool(columns == states + inputs)

    def member(self, values: Mapping[str, Any]) -> tuple[Evaluation, ExactModel | None]:
        """The model is None where the formula divides by zero."""
        evaluation = Evaluation(self.record, _FORMING_WORK, values)
        try:
            return evaluation, evaluation.exact_model(self.subject(evaluation))
        except ZeroDivisionError:
            return evaluation, None

    def holds(self, wanted: Property, values: Mapping[str, Any]) -> bool | None:
        model = self.member(values)[1]
        return model is not None and wanted.holds(model)

    @cached_property
    def family(self) -> tuple[Evaluation, Family]:
        """With every `Dynamics` at 0."""
        evaluation = Evaluation(self.record, _FORMING_WORK)
        return evaluation, self.subject(evaluation)

    def fails_on_the_way(self, wanted: Property, values: Mapping[str, Any]) -> bool:
        """Whether a polynomial that must not vanish does, between the nominal values and these."""
        evaluation, system = self.family
        point = [rational(values[name]) for name in evaluation.names]
        conditions = all_conditions(wanted, evaluation, system)
        if conditions is None or any(c.is_strict and not c.holds_at(point) for c in conditions):
            return True
        before, after = (self.member(each)[0].signs for each in ({}, values))
        return any(before.get(step, sign) != sign for step, sign in after.items())


def prove(radius: Radius, problem: Record) -> Proof:
    function, options = problem["function"], problem["options"]
    claims, model = order_claims(radius, tolerance_of(problem)), _Model(problem["model"])
    scope = "the frequency; that .system is the model at .worst"
    scope += "; .factors and .loops" * (function == "loop_margin")
    steps = model.record.get("formula", ())
    if any(step[0] == "derived" for step in steps):
        scope += (
            "; that our realization of a transfer matrix or of zeros and poles is the one given"
        )
    if not is_known(options.get("region")):
        claims.append(claim("the bracket holds", None, "there is no exact test for this region"))
    elif 0 <= radius.lower <= radius.upper:
        try:
            if function == "worst_case_gain":
                claims += _gain_claims(radius, model, options["size"], radius.lower, radius.upper)
            elif function == "loop_margin":
                claims.append(_classical_claim(radius, options["skew"]))
                claims += _disk_claims(radius, model, options)
            else:
                claims += _margin_claims(radius, model, _property(function, options))
        except TooLarge:
            claims.append(claim("the bracket holds", None, "the model is too large for a proof"))
    return Proof(radius.quantity.lower(), tuple(claims), scope)


def _property(function: str, options: Record) -> Property:
    if function == "passivity_radius":
        return Passive(options["kind"])
    if function == "performance_radius":
        return GainBelow(rational(options["level"]))
    return Stable(options["region"])


def _margin_claims(radius: Radius, model: _Model, wanted: Property) -> list[Claim]:
    claims = []
    if radius.upper < math.inf:
        claims.append(within := _within_claim(radius, model, radius.value))
        if within.outcome == "proven":
            claims.append(_failure_claim(radius.worst or {}, model, wanted))
    return [
        *claims,
        _bound_claim(
            f"the result is at least {radius.lower!r}", radius, model, wanted, radius.lower
        ),
    ]


def _gain_claims(
    radius: Radius,
    model: _Model,
    size: float,
    least: float | fmpq,
    most: float | fmpq,
    bound: str = "",
) -> list[Claim]:
    """The worst gain in the box of `size` lies between `least` and `most`."""
    claims, worst = [], radius.worst or {}
    if least > 0:
        claims.append(within := _within_claim(radius, model, size))
        if within.outcome == "proven" and isinstance(least, float) and math.isinf(least):
            claims.append(_failure_claim(worst, model, Stable()))
        elif within.outcome == "proven":
            is_below = model.holds(GainBelow(rational(least) * (1 - _ROOM)), worst)
            claims.append(claim("the formula attains that at .worst", not is_below, _ROOM_NOTE))
    bound = bound or f"the result is at most {radius.upper!r}"
    if isinstance(most, float) and math.isinf(most):
        return [*claims, claim(bound, True)]
    if not (model.record["elements"] and size):
        nominal = model.member({})[1]
        holds = nominal and nominal.is_stable() and gain_at_most(nominal.on_axis, rational(most))
        return [*claims, claim(bound, bool(holds))]
    if not most and model.family[1].entries:
        return [*claims, claim(bound, False, "the model is not zero")]
    wanted = GainBelow(rational(most)) if most else Stable()
    return [*claims, _bound_claim(bound, radius, model, wanted, size)]


def _classical_claim(radius: Radius, skew: float) -> Claim:
    """Which real factors, and which e^(jφ), are f(δ) for some |δ| < α; see `loop_margin`."""
    statement = "the gain and phase margins lie in the disk of the lower bound"
    if radius.gain_margin is None or radius.phase_margin is None or math.isinf(radius.lower):
        return claim(statement, True)
    alpha, sigma, holds = rational(radius.lower) * (1 + _ROOM), rational(skew), True
    for side, factor in zip((-1, 1), radius.gain_margin, strict=True):
        top, bottom = 2 + (1 - sigma) * side * alpha, 2 - (1 + sigma) * side * alpha
        if bottom > 0:
            room = rational(2 * EPS) * (1 + abs(top / bottom))
            holds &= math.isfinite(factor) and side * (rational(factor) - top / bottom) <= room
    if (rest := 4 - (alpha * sigma) ** 2) > 0:  # tan(φ/2) = α/√(4 − α²σ²)
        tangent = rational(math.tan(math.radians(min(radius.phase_margin, 180.0)) / 2))
        holds &= tangent**2 * rest <= alpha**2
    return claim(statement, holds, _ROOM_NOTE)


def _disk_claims(radius: Radius, loop: _Model, options: Record) -> list[Claim]:
    """For one channel, the margin is the reciprocal of the worst gain of S + (σ − 1)/2."""
    channels, offset = options["channels"], Ratio((rational(options["skew"]) - 1) / 2)

    def seen_by_the_disk(evaluation: Evaluation) -> Family:
        L = evaluation.family()
        S = evaluation.feedback(Family(identity(len(L.G)), {}), L, -1.0)
        return Family([[evaluation.ring.sum([S.G[channels[0]][channels[0]], offset])]], S.modes)

    model, bound = _Model(loop.record, seen_by_the_disk), f"the result is at least {radius.lower!r}"
    least, most = (
        math.inf if not x else fmpq(0) if math.isinf(x) else 1 / rational(x)
        for x in (radius.upper, radius.lower)
    )
    if len(channels) == 1 or not radius.upper:
        return _gain_claims(radius, model, 1.0, least, most, bound)
    claims = [_within_claim(radius, model, 1.0)] if radius.worst else []
    if radius.system is not None:
        is_stable = Loop(ExactModel.of(record_of(radius.system))).is_stable()
        note = "not by its exact poles" * bool(is_stable)
        claims.append(claim(".system is not stable", None if is_stable else True, note))
    return [*claims, claim(bound, None, "several disks at once have no exact test")]


def _within_claim(radius: Radius, model: _Model, size: float) -> Claim:
    worst, elements = radius.worst or {}, model.record["elements"]
    if "formula" not in model.record and worst:
        worst = _stretched(worst, model, -_STRETCH)
    holds = all(_is_within(worst.get(e[0]), e, size, bool(model.record["dt"])) for e in elements)
    return claim(f"the worst values lie within {size:.10g} times their ranges", holds)


def _is_within(value: Any, element: tuple[Any, ...], size: float, discrete: bool) -> bool:
    if element[4]:
        return _is_in_range(value, Range(*element[1:4]), size)
    if not hasattr(value, "A") or np.shape(value.D) != tuple(element[5:7]):
        return False
    loop = Loop(ExactModel.of({**record_of(value), "dt": discrete}))
    reach = rational(size) * rational(element[3]) * (1 + _ROOM)
    return bool(loop.radius_at_least(1 / reach if reach else math.inf))


def _failure_claim(worst: Mapping[str, Any], model: _Model, wanted: Property) -> Claim:
    statement = "the formula fails at .worst"
    if (holds := model.holds(wanted, worst)) is not True:
        return claim(
            statement, None if holds is None else True, "too close to call" * (holds is None)
        )
    if model.fails_on_the_way(wanted, worst):
        return claim(statement, True, "or on the way there, where a divisor or a pole touches zero")
    if model.holds(wanted, _stretched(worst, model, _STRETCH)) is False:
        return claim(statement, True, f"once that is {_STRETCH:g} farther out, relatively")
    if model.has_dynamics and not model.is_proper:
        return claim(statement, True, "or next to it, where the model is improper")
    return claim(statement, False)


def _stretched(worst: Mapping[str, Any], model: _Model, fraction: float) -> dict[str, Any]:
    values = {}
    for name, nominal, _, _, is_real, *_ in model.record["elements"]:
        change = worst[name] - nominal if is_real else worst[name]
        values[name] = worst[name] + fraction * change if is_real else (1 + fraction) * change
    return values


def _bound_claim(
    statement: str, radius: Radius, model: _Model, wanted: Property, size: float
) -> Claim:
    """That every member in the box of `size` has the property."""
    if not size:
        return claim(statement, True)
    if not (holds := model.holds(wanted, {})):
        return claim(statement, holds, "the nominal model fails")
    if wanted == Passive("positive_real") and not model.has_dynamics:
        parts = conditions_of_parts(model.record, _FORMING_WORK)
        if parts and all(_attempted(c, ranges_of(parts[0]), size)[0] for c in parts[1]):
            return claim(statement, True)
    evaluation, system = model.family
    ranges, names = ranges_of(evaluation), evaluation.names
    if (conditions := all_conditions(wanted, evaluation, system)) is None:
        return claim(statement, False, "almost every member fails")
    suspects = [[(radius.worst or {}).get(name) for name in names]]
    for condition in conditions:
        is_proven, failure = _attempted(condition, ranges, size)
        if failure is not None and condition.is_strict:
            return _refuted(statement, names, failure)
        if not is_proven:
            suspects.append(failure or [])
            break
    else:
        return (
            claim(statement, None, "Dynamics have no exact test")
            if model.has_dynamics
            else claim(statement, True)
        )
    ends = [[own.rounded_inward(end) for end in own.ends(min(size, _FAR))] for own in ranges]
    for values in [*suspects, *itertools.islice(itertools.product(*ends), _MOST_CORNERS)]:
        is_inside = len(values) == len(names) and all(
            map(_is_in_range, values, ranges, itertools.repeat(size))
        )
        if is_inside and model.holds(wanted, dict(zip(names, values, strict=True))) is False:
            return _refuted(statement, names, values)
    return claim(statement, None, "no proof was found within the limit of work")


def _attempted(
    condition: Condition, ranges: list[Range], size: float
) -> tuple[bool, list[Any] | None]:
    """Whether the condition is proven in integers, and a member that fails it."""
    if not condition.parameters:
        return condition.holds_at(condition.space.nominal), None
    is_box = size < math.inf or all(ranges[k].is_one_sided for k in condition.parameters)
    attempt = Attempt(condition, ranges, size if is_box else _FAR).run(_SEARCH_WORK)
    return is_box and attempt.check(_SEARCH_WORK), attempt.failure


def _is_in_range(value: Any, own: Range, size: float) -> bool:
    return isinstance(value, int | float) and math.isfinite(value) and own.margin_of(value) <= size


def _refuted(statement: str, names: list[str], values: Any) -> Claim:
    where = ", ".join(f"{name} = {x:.7g}" for name, x in zip(names, values, strict=True))
    return claim(statement, False, f"it fails at {where}")
