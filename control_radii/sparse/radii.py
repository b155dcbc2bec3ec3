"""The passivity radius of a large sparse model: found on a small one, attained on the large."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..engine.evidence import WITNESS_RESIDUAL, zero_radius
from ..engine.response import Response
from ..measures.gain import Violation
from ..models.low_rank import LowRank, as_perturbation, changed_sparse
from ..models.model import Model
from ..optimizers.two_level import Constraints, TwoLevel
from ..results import PassivityReport, Radius
from ..results.outcomes import Outcome
from ..results.passivity import reason_for_zero_radius
from .low_rank_flow import Block, LowRankSpace, TrackedEigenvalues, TrackedPeaks
from .subspace import MATCHING_ROUNDS, Subspace

# The large model has the last word, so the small one need not be solved more closely.
_SMALL_MODEL_TOL = 1e-7
# Matching ends when a round changes the radius by less than this share.
_STALLED = 1e-6
# A pole is on the boundary if the loop around the change has an eigenvalue this close to 1.
_ON_BOUNDARY = WITNESS_RESIDUAL
# The flow on the large model: its finest tolerance, its steps in size, and in direction.
_FLOW_TOL, _SIZE_STEPS, _TURNS = 1e-8, 30, 10


class Question(NamedTuple):
    """The options of `passivity_radius`; `delta` is the Hamiltonian margin."""

    kind: str
    field: str
    is_frobenius: bool
    letters: str
    delta: float | None
    tol: float


def sparse_passivity_radius(
    space: Subspace,
    report: PassivityReport,
    question: Question,
    labels: dict[str, Any],
    dense_radius: Callable[[Model, float], Radius],
) -> Radius:
    """An upper bound for a sub-block, with ΔA in factors. Nothing is proven below it."""
    kind, field, is_frobenius, letters, delta, tol = question
    sys, n = space.sys, space.sys.nstates
    if not report.passive:
        zero = LowRank(np.zeros((n + sys.noutputs, 1)), np.zeros((n + sys.ninputs, 1)))
        reason = reason_for_zero_radius(report)
        nominal, upper = changed_sparse(sys, zero), 0.0 if report.proven else math.inf
        return zero_radius(
            as_perturbation(zero, n),
            nominal,
            reason,
            frequency=report.frequency,
            upper=upper,
            **labels,
        )
    before = math.inf
    for _ in range(MATCHING_ROUNDS):
        radius = dense_radius(space.model(changed=False), max(tol, _SMALL_MODEL_TOL))
        if radius.code == Outcome.NOT_PASSIVE.code:
            raise space.failure("the passivity radius")
        if radius.perturbation is None:
            return replace(radius, lower=0.0, exact=False)
        change = space.change = space.lift(radius.perturbation)
        if radius.point is None or abs(before - radius.value) <= _STALLED * radius.value:
            break
        points = {radius.point, -radius.point.conjugate() if delta else radius.point}
        if not sum(space.interpolate(point) for point in points):
            break
        before = radius.value
    if radius.value:
        change, radius = _attained(
            space, radius, change, kind, letters, delta, is_frobenius and field == "real", tol
        )
    value = change.norm("fro" if is_frobenius else 2) if radius.value else 0.0
    upper = value or _zero_confirmed(space, radius, kind)
    return replace(
        radius,
        value=value,
        lower=0.0,
        upper=upper,
        exact=not upper,
        parameters=None,
        perturbation=as_perturbation(change, n),
        system=changed_sparse(sys, change),
        reason=f"{radius.reason}; searched {space.summary()}",
    )


def _zero_confirmed(space: Subspace, radius: Radius, kind: str) -> float:
    """An upper bound where the small model has no margin; only the large one can make it 0."""
    if radius.upper or math.isnan(radius.frequency):
        return math.inf
    position = space.model(changed=False).prewarped(radius.frequency)
    G, error = space.resolvent.enclosure(space.boundary.point(float(position)))
    margin = -float(Violation(kind, *G.shape).values(G[None])[0])
    return 0.0 if margin <= error else math.inf


def _attained(
    space: Subspace,
    radius: Radius,
    change: LowRank,
    kind: str,
    letters: str,
    delta: float | None,
    may_turn: bool,
    tol: float,
) -> tuple[LowRank, Radius]:
    """Finish on the large model, by the low-rank flow or by scaling alone."""
    assert radius.point is not None
    model, resolvent = space.model(changed=False), space.resolvent
    block, measure = Block(letters, resolvent), Violation(kind, *space.sys.D.shape)
    block.is_real &= not np.iscomplexobj(change.left)
    constraints: Constraints
    p, m = space.sys.D.shape
    loop = resolvent.open_loop(radius.point, change).G[p:, m:]
    if np.abs(np.linalg.eigvals(loop) - 1).min() <= _ON_BOUNDARY:
        return change, radius  # a pole of the large model is on the boundary already
    if delta is not None and 0 < radius.point.real < math.inf:
        constraints = TrackedEigenvalues(resolvent, block, measure, [radius.point], delta, -1)
    else:
        omega = float(model.prewarped(radius.frequency))
        poles = Response(space.model().core, model.boundary).axis_poles
        width = float(np.abs(1j * min(omega, 1e300) - poles).min(initial=1.0))
        constraints = TrackedPeaks(
            resolvent, block, model.boundary, measure, [(omega, width)], 0.0, -1
        )
    z = TwoLevel(constraints, LowRankSpace(), max(tol, _FLOW_TOL), _SIZE_STEPS).run(
        block.start(change), _TURNS * may_turn
    )
    if z is None:
        raise space.failure("the passivity radius")
    if isinstance(constraints, TrackedPeaks):
        omega = constraints.peaks[0][0]
        radius = replace(
            radius, frequency=model.frequency(omega), point=model.boundary.point(omega)
        )
    return block.embedded(z), radius
