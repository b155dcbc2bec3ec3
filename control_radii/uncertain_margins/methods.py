"""Which method answers a question: the polynomials where they are small, and else the scalings.

With real parameters only, the polynomials go first, for a short while. If the bracket is still open
the scalings get their turn, and then the polynomials again. Each bracket holds, so the result is
their intersection.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache, cached_property, partial
from typing import Any, NamedTuple, TypeVar

from ..engine.evidence import reciprocal
from ..exact.parametric.conditions import Condition
from ..exact.parametric.evaluation import Evaluation, Family, ranges_of
from ..exact.parametric.networks import conditions_of_parts
from ..exact.parametric.properties import (
    GainBelow,
    Passive,
    Stable,
    all_conditions,
    distinct,
    divisor_conditions,
    on_axis,
    space_of,
)
from ..exact.parametric.ratios import TooLarge
from ..measures.gain import complex_perturbation
from ..models.checks import DEFAULT_TOL, number, tolerance
from ..uncertain.limits import SizeError
from ..uncertain.system import UncertainSystem
from .bracket import Bracket, Obstacle
from .excess import FamilyGain
from .loop import GAIN_BLOCK, Loop, gain_block, held_at
from .polynomial import PolynomialSearch
from .polynomial_gain import GainBracket, GainSearch
from .worst import Members, peak_gain, values_within

UNCERTAIN_TOL = 1e-3
# At effort=1, in about microseconds: the work of forming the polynomials; of their first turn; and
# of their second. The scalings get this fraction of their own effort in between.
_FORMING_WORK, _FIRST_TURN, _SECOND_TURN, _SCALINGS_FRACTION = 1e6, 2e6, 1e7, 0.04
# A polynomial that is multilinear in more parameters has over 2^this coefficients, so unless it
# falls into factors at once, the scalings cost less. It gets this fraction of the work to form it.
_MANY_PARAMETERS, _MANY_FRACTION = 12, 0.03
# With up to this many parameters the scalings have few boxes to split. They go first if the
# polynomials take more than this work to form, as those of many states or ports do.
_FEW_PARAMETERS, _QUICK_WORK = 2, 1.5e4


class Settings(NamedTuple):
    tol: float
    effort: float
    progress: bool

    @classmethod
    def of(cls, tol: Any, effort: Any, progress: bool, default: float = UNCERTAIN_TOL) -> Settings:
        tol = default if tol is DEFAULT_TOL or tol is None else tolerance(tol)
        return cls(tol, number(effort, "effort", above=0.0), progress)


_Found = TypeVar("_Found", Bracket, GainBracket)


def _brief_turn(
    scaled: Callable[[float], _Found], effort: float, nothing: _Found
) -> Callable[[], _Found]:
    """The turn of the scalings beside the polynomials: once, and only if the model fits them."""

    @cache
    def turn() -> _Found:
        try:
            return scaled(_SCALINGS_FRACTION * effort)
        except SizeError:
            return nothing

    return turn


class Methods:
    """For one property of one model, whose nominal member has it."""

    def __init__(self, members: Members, settings: Settings) -> None:
        self.members, self.system, self.settings = members, members.system, settings
        # Whether the polynomials show that almost every member fails.
        self._is_on_edge = False
        is_many = len(self.system._elements) > _MANY_PARAMETERS
        self._forming_work = (
            _FORMING_WORK * max(settings.effort, 0.1) * (_MANY_FRACTION if is_many else 1)
        )

    @property
    def _is_polynomial(self) -> bool:
        return all(e.is_real for e in self.system._elements) and self.members.nominal is not None

    def _formed(self, work: float) -> tuple[Evaluation, Family] | None:
        evaluation = Evaluation(self.members.record, work)
        try:
            family = evaluation.family()
        except TooLarge:
            return None
        evaluation.ring.work_left = self._forming_work
        return evaluation, family

    @cached_property
    def _quickly_formed(self) -> tuple[Evaluation, Family] | None:
        return self._formed(_QUICK_WORK)

    @cached_property
    def _polynomials(self) -> tuple[Evaluation, Family] | None:
        if not self._is_polynomial:
            return None
        is_tried = len(self.system._elements) <= _FEW_PARAMETERS
        return (self._quickly_formed if is_tried else None) or self._formed(self._forming_work)

    @property
    def _scalings_go_first(self) -> bool:
        is_few = len(self.system._elements) <= _FEW_PARAMETERS
        is_strict = not isinstance(self.members.wanted, Passive)
        is_real = all(element.is_real for element in self.system._elements)
        return is_few and is_strict and is_real and not self._quickly_formed

    def _search(
        self, evaluation: Evaluation, conditions: list[Condition], enough: float, **options: Any
    ) -> PolynomialSearch:
        def fails(values: dict[str, float]) -> bool:
            return bool(self.members.failure(values))

        names, ranges = evaluation.names, ranges_of(evaluation)
        return PolynomialSearch(
            conditions, names, ranges, fails, self.settings.tol, enough, **options
        )

    def _polynomial_search(self, enough: float) -> PolynomialSearch | None:
        if self._polynomials is None:
            return None
        (evaluation, system), wanted, gain = self._polynomials, self.members.wanted, None
        try:
            conditions = all_conditions(wanted, evaluation, system)
            self._is_on_edge = conditions is None
            if conditions is None or not all(condition.proofs for condition in conditions):
                return None
            if isinstance(wanted, GainBelow):
                peak = FamilyGain(on_axis(evaluation.ring, system, evaluation.discrete)).peak
                level = math.log(float(wanted.level))

                def gain(point: Any) -> tuple[float, float]:
                    height, omega = peak(point)
                    return height - level, omega

        except TooLarge:
            return None
        evaluation.ring.work_left = _SECOND_TURN * self.settings.effort
        return self._search(evaluation, conditions, enough, gain=gain)

    def _with_divisors(self, found: Bracket, enough: float) -> Bracket:
        """The scalings see the realization, in which a divisor may have cancelled."""
        evaluation = Evaluation(self.members.record, self._forming_work / 10)
        evaluation.divide_only()
        conditions = [
            c for c in distinct(divisor_conditions(evaluation, space_of(evaluation))) if c.proofs
        ]
        work = _FIRST_TURN * self.settings.effort
        # One attempt shows, as a rule, that none of them comes first.
        search = self._search(evaluation, conditions, found.lower)
        if 0 < found.lower < math.inf and search.run(work).lower >= found.lower:
            return found
        return self._search(evaluation, conditions, enough).run(work).combined(found)

    def margin(self, by_scalings: Callable[[float], Bracket], enough: float = math.inf) -> Bracket:
        """The margin of the property; `by_scalings` takes the effort."""
        if (found := self._by_parts()) is None:
            return self._as_a_whole(by_scalings, enough)
        if found.settles(self.settings.tol, enough):
            return found
        whole = self._as_a_whole(by_scalings, enough)
        is_tired = found.obstacle is Obstacle.EFFORT and found.lower > whole.lower
        return replace(whole.narrowed(found), obstacle=(found if is_tired else whole).obstacle)

    def _by_parts(self) -> Bracket | None:
        """The margin up to which the parts of a network are passive."""
        if self.members.wanted != Passive("positive_real") or not self._is_polynomial:
            return None
        try:
            parts = conditions_of_parts(self.members.record, _FORMING_WORK)
            if parts is None or not all(condition.proofs for condition in parts[1]):
                return None
        except TooLarge:
            return None
        search = self._search(*parts, math.inf, are_necessary=False)
        return search.run(_FIRST_TURN / 2 * self.settings.effort)

    def _as_a_whole(self, by_scalings: Callable[[float], Bracket], enough: float) -> Bracket:
        tol, effort, _ = self.settings

        def scaled(effort: float) -> Bracket:
            return self._with_divisors(self.members.confirmed(by_scalings(effort)), enough)

        briefly = _brief_turn(scaled, effort, Bracket(0.0))
        if self._scalings_go_first and briefly().settles(tol, enough):
            return briefly()
        if (search := self._polynomial_search(enough)) is None:
            found = scaled(effort)
            return replace(found, obstacle=Obstacle.ON_EDGE) if self._is_on_edge else found
        found = search.run(_FIRST_TURN * effort)
        is_attained = found.margin < math.inf
        if found.settles(tol, enough) or not found.obstacle:
            return found
        if found.obstacle is Obstacle.ON_EDGE:
            return found if is_attained else found.narrowed(scaled(effort))
        if not found.narrowed(briefly()).settles(tol, enough):
            found = search.run(_SECOND_TURN * effort)
        return replace(found.narrowed(briefly()), obstacle=found.obstacle)

    def stability(self, enough: float = math.inf) -> Bracket:
        assert isinstance(self.members.wanted, Stable)

        def by_scalings(effort: float) -> Bracket:
            loop = Loop.of(self.system, region=self.members.region)
            return loop.bracket(self.settings.tol, effort, enough=enough)

        return self.margin(by_scalings, enough)

    def worst_gain(self, size: float) -> GainBracket:
        """For a model that is stable in the box of `size`."""
        tol, effort, _ = self.settings
        scaled = partial(self._gain_by_scalings, size)
        briefly = _brief_turn(scaled, effort, GainBracket(0.0, 0.0, math.inf, math.nan, {}))
        if self._scalings_go_first and briefly().settles(tol):
            return briefly()
        if (search := self._gain_search(size)) is None:
            return scaled(effort)
        if (found := search.run(_FIRST_TURN * effort)).settles(tol):
            return found
        if not search.is_affordable:
            return scaled(effort).narrowed(found)
        if not found.narrowed(briefly()).settles(tol):
            found = search.run(_SECOND_TURN * effort)
        return found.narrowed(briefly())

    def _gain_search(self, size: float) -> GainSearch | None:
        if self._polynomials is None or self.members.nominal is None:
            return None
        self._polynomials[0].ring.work_left = _FIRST_TURN * max(self.settings.effort, 0.1)
        try:
            return GainSearch(*self._polynomials, self.members.nominal, size, self.settings.tol)
        except TooLarge:
            return None

    def _gain_by_scalings(self, size: float, effort: float) -> GainBracket:
        """A complex block around the ports grows, while the elements stay at `size`."""
        system = self.system
        nominal = peak_gain(system.nominal)
        bracket = Bracket(
            reciprocal(nominal.bound),
            reciprocal(nominal.value),
            nominal.omega,
            obstacle=Obstacle.ROUNDING,
        )
        if size:
            _, delta = complex_perturbation(nominal.G if nominal.G.imag.any() else nominal.G.real)
            seeds = [] if delta is None else [replace(bracket, deltas={GAIN_BLOCK: delta})]
            bracket = worst_gain_loop(system, size).bracket(self.settings.tol, effort, seeds)
        values = values_within(system._elements, bracket, system.dt, size)
        peak = peak_gain(system.at(**values))
        upper = max(reciprocal(bracket.lower), peak.value)
        lower = max(peak.value - peak.error, 0.0)
        return GainBracket(
            peak.value,
            lower,
            upper,
            peak.omega,
            values,
            bracket.shares,
            bracket.obstacle,
            bracket.deltas,
        )


def performance_loop(system: UncertainSystem, level: float) -> Loop:
    return Loop.of(system, gain=gain_block(system._form, 1 / level, grows=False))


def worst_gain_loop(system: UncertainSystem, size: float) -> Loop:
    return Loop.of(system, held_at(size), gain_block(system._form, 1.0, grows=True))
