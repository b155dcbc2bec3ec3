"""The least change of C and D that gives a passivity margin: the global optimum.

Lossless poles are split off, and a `Statement` is solved for the rest. The search certifies its
result in the core's states. The user's own rounded matrices are then tested too, wherever rounding
could make a difference.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ...errors import ConvergenceError
from ...linalg.arrays import Array, frobenius
from ...linalg.gramians import controllability_factor
from ...measures.tolerances import CEILING
from ...models.intake import from_matrices
from ...models.model import Model
from ...passivity.poles import Poles, inspect_poles
from ...passivity.verdict import examine
from ...results import Repair
from ...results.outcomes import Outcome
from ..request import Request
from .statement import Statement

# In ill-conditioned states, rounding the new C can use up the margin. It is regained by moving
# these fractions of the way to an interior model or, if none is known, by asking for these margins.
# The first that passes the test is taken, so they rise from a negligible cost to the interior model
# itself.
_BACK_OFF = (1e-9, 1e-7, 1e-5, 1e-4, 1e-3, 1e-2, 0.1, 0.5, 1.0)
# The user's matrices are tested if ‖ΔC‖ > _GROWTH · ‖C‖, or margin ≤ _THIN_MARGIN · noise, among
# other cases. Otherwise the rounding of C + ΔC is within about _GROWTH times that of C, which a
# margin ten times larger again is taken to absorb. Both values are empirical.
_GROWTH, _THIN_MARGIN = 100, 1e3
# If lower > (1 + _CONTRADICTION) · the distance of a verified model, rounding has spoilt the bound,
# and it is replaced by 0. A smaller excess is put down to the rounding of the distance, and the
# bound is capped at that. Empirical.
_CONTRADICTION = 1e-3


def convex_repair(request: Request) -> Repair:
    """The nearest model with the margin, over changes of C and D.

    Raises ValueError if no such change exists, and ConvergenceError if none is found or the user's
    states cannot hold it in floating point.
    """
    model, poles = request.model, _checked_poles(request)
    if poles.parts and (request.metric == "fro" or request.keep_dc):
        return _unchanged_or_refused(request)
    statement = Statement(request, poles)
    # A passive model that can get no margin stays as it is: its violations are only rounding.
    has_no_margin = not (statement.whole_margin or statement.D_change.any())
    if (has_no_margin or model.core.n != model.given.n) and not request.lost_terms:
        report = examine(model, request.kind)
        if report.passive and (has_no_margin or not report.margin):
            return unchanged(request)
    found = statement.solve()
    lower = statement.lower(found)
    for candidate in _candidates(statement, found.change):
        if repair := _verified(*candidate):
            if lower > repair.distance * (1 + _CONTRADICTION):
                lower = 0.0
            is_exact = bool(lower >= repair.distance * (1 - request.tol))
            return replace(repair, lower=min(lower, repair.distance), exact=is_exact)
    raise ConvergenceError(
        "rounding the new C and D undid the repair, whatever the margin: these states are too "
        "ill conditioned to hold it",
        lower,
    )


def _candidates(statement: Statement, change: Array) -> Iterator[tuple[Statement, Array]]:
    """The optimum, and then changes with more and more slack, each with its statement."""
    yield statement, change
    request = statement.request
    for amount in _BACK_OFF:
        if statement.interior is not None:
            yield statement, change + amount * (statement.interior - change)
        elif request.margin < amount < 1:
            stricter = Statement(replace(request, margin=amount), statement.poles)
            yield stricter, stricter.solve().change


def _verified(statement: Statement, working: Array) -> Repair | None:
    """The `Repair` without its lower bound; None if the user's matrices fail the test.

    `working` is the change in the statement's states. The test is skipped only if those are the
    user's states up to scaling (or the user gave none), and the margin is well above rounding.
    """
    request, poles = statement.request_for(working), statement.poles
    model = request.model
    change, distance = statement.for_user(working), statement.distance(working)
    n, margin, allowance = model.given.n, statement.whole_margin, 0.0
    has_grown = frobenius(change[n:, :n]) > _GROWTH * frobenius(model.given.C)
    is_transformed = model.plain is not model.core.spectrum and model.form != "transfer"
    is_thin = margin <= _THIN_MARGIN * statement.noise
    if poles.parts or model.E is not None or has_grown or is_transformed or is_thin:
        if not (report := request.verdict_with(change)):
            return None
        allowance, margin = report.allowance, min(margin, report.margin)
    if is_transformed and request.metric == "h2" and not (request.band or poles.parts):
        distance = _h2_norm_of(model, change, weighs_D=statement.weighs_D)
    labels = request.labels()
    if statement.coordinates.note:
        labels["perturbed"] += f", {statement.coordinates.note}"
    outcome = f"passive with a margin of {margin:.3g}" if margin else "passive"
    return Repair(
        system=model.changed(change, "passive"),
        distance=distance,
        lower=0.0,
        exact=False,
        perturbation=change + (model.given.block() - request.original.given.block()),
        feedthrough_change=frobenius(statement.D_change),
        allowance=allowance,
        # `statement.size` leaves out lossless poles, with which the model's norm may be infinite.
        relative_change=None if poles.parts else request.relative(distance, change, statement.size),
        dc_change=statement.dc_change,
        slope_change=math.hypot(*map(frobenius, request.lost_terms)),
        **Outcome.REPAIRED.worded(achieved=outcome).fields,
        **labels,
    )


def _h2_norm_of(model: Model, change: Array, *, weighs_D: bool) -> float:
    """The H2 norm of the change that the user's matrices really undergo, rounding included."""
    given, changed = model.given, model.given.plus(change)
    difference = given.with_ports(given.B, changed.C - given.C, changed.D - given.D)
    A, B, C, D = from_matrices(difference, model.dt, model.E).core.matrices
    factor = controllability_factor(A, B, discrete=model.discrete)
    return math.hypot(frobenius(C @ factor), frobenius(D) * weighs_D)


def _checked_poles(request: Request) -> Poles:
    """The model's poles; ValueError with advice if they alone rule out passivity."""
    poles = inspect_poles(request.model, request.kind)
    if poles.fault:
        advice = (
            "Let A change too, with perturb='ABCD' and without keep_dc or band, or stabilize the "
            "model first with nearest_stable and a margin"
        )
        if request.model.polynomial or request.lost_terms:
            advice = "Stabilize its proper part first"
        elif request.model.core.n != request.model.given.n:
            advice = f"Convert it with to_statespace(). {advice}"
        raise ValueError(f"{poles.fault}, and a change of C or D cannot move a pole. {advice}")
    return poles


def _unchanged_or_refused(request: Request) -> Repair:
    """For lossless poles, which these options cannot repair: no change, or ValueError."""
    if not examine(request.model, request.kind).passive:
        raise ValueError(
            "the model has poles on the stability boundary, which keep_dc and metric='fro' do "
            "not allow; leave keep_dc out, and use metric='h2' or perturb='ABCD'"
        )
    return unchanged(request)


def unchanged(request: Request) -> Repair:
    """The repair of a model that needs none."""
    zero = np.zeros((len(request.pattern.left), request.pattern.right.shape[1]))
    return Repair(
        system=request.model.changed(zero, "passive"),
        distance=0.0,
        lower=0.0,
        exact=True,
        perturbation=zero,
        allowance=CEILING,
        relative_change=0.0,
        **Outcome.ALREADY_PASSIVE.worded().fields,
        **request.labels(),
    )
