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
from .low_rank_flow import Block, LowRankSpace, TrackedEigenvalues, TrackedPeaks, peak_width
from .subspace import MATCHING_ROUNDS, Subspace

# The small model is solved to no finer tolerance than this, since the result is finished on the
# large model anyway.
_SMALL_MODEL_TOL = 1e-7
# Matching ends if a round changes the radius by ≤ _STALLED · radius. That is ten times the
# tolerance above, so that the errors of two solutions do not keep it going.
_STALLED = 1e-6
# The flow on the large model: its finest tolerance, its budget of evaluations, and the inner steps
# that rotate the change at a fixed norm. It starts at the small model's optimum, so few are needed.
_FLOW_TOL, _FLOW_BUDGET, _INNER_STEPS = 1e-8, 30, 10


class Question(NamedTuple):
    """The options of `passivity_radius`.

    `letters` names the sub-block that may change, such as "AB", and `delta` is the Hamiltonian
    margin.
    """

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
    """An upper bound on the radius for a sub-block, with ΔA in factors. Nothing is proven below it.

    `report` is the verdict on the large model, `labels` are fields for the result, and
    `dense_radius(model, tol)` solves a small model. The point at which that loses passivity becomes
    an interpolation point, until the radius stops changing.
    """
    sys, n = space.sys, space.sys.nstates
    if not report.passive:
        zero = LowRank(np.zeros((n + sys.noutputs, 1)), np.zeros((n + sys.ninputs, 1)))
        reason, nominal = reason_for_zero_radius(report), changed_sparse(sys, zero)
        fields = {"frequency": report.frequency, "upper": 0.0 if report.proven else math.inf}
        return zero_radius(as_perturbation(zero, n), nominal, reason, **fields, **labels)
    before = math.inf
    for _ in range(MATCHING_ROUNDS):
        radius = dense_radius(space.model(changed=False), max(question.tol, _SMALL_MODEL_TOL))
        if radius.code == Outcome.NOT_PASSIVE.code:
            raise space.failure("the passivity radius")
        if radius.perturbation is None:
            return replace(radius, lower=0.0, exact=False)
        change = space.change = space.lift(radius.perturbation)
        if radius.point is None or abs(before - radius.value) <= _STALLED * radius.value:
            break
        # A Hamiltonian eigenvalue λ depends on G at its mirror image −λ̄ too.
        points = {radius.point, -radius.point.conjugate() if question.delta else radius.point}
        if not sum(space.interpolate(point) for point in points):
            break
        before = radius.value
    if radius.value:
        change, radius = _attained(space, radius, change, question)
    value = change.norm("fro" if question.is_frobenius else 2) if radius.value else 0.0
    upper = value or _zero_confirmed(space, radius, question.kind)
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
    """The upper bound if the small model has no margin: 0 if the large has none either, else ∞."""
    if radius.upper or math.isnan(radius.frequency):
        return math.inf
    omega = space.model(changed=False).prewarped(radius.frequency)
    G, error = space.resolvent.enclosure(space.boundary.point(float(omega)))
    margin = -float(Violation(kind, *G.shape).values(G[None])[0])
    return 0.0 if margin <= error else math.inf


def _attained(
    space: Subspace, radius: Radius, change: LowRank, question: Question
) -> tuple[LowRank, Radius]:
    """The change that does to the large model what `change` does to the small, and its radius.

    The low-rank flow finds it for the real Frobenius radius, which is what the flow minimizes.
    For the other radii the change is only scaled.
    """
    assert radius.point is not None
    model, resolvent, delta = space.model(changed=False), space.resolvent, question.delta
    p, m = space.sys.D.shape
    # The changed model has a pole at a point if the loop around the change has the eigenvalue 1.
    loop = resolvent.open_loop(radius.point, change).G[p:, m:]
    if np.abs(np.linalg.eigvals(loop) - 1).min() <= WITNESS_RESIDUAL:
        return change, radius  # a pole on the boundary, so the change is a witness already
    block, measure = Block(question.letters, resolvent), Violation(question.kind, p, m)
    block.is_real &= not np.iscomplexobj(change.left)
    constraints: Constraints
    if delta is not None and 0 < radius.point.real < math.inf:
        constraints = TrackedEigenvalues(resolvent, block, measure, [radius.point], delta, sign=-1)
    else:
        omega = float(model.prewarped(radius.frequency))
        poles = Response(space.model().core, model.boundary).axis_poles
        peaks = [(omega, peak_width(omega, poles, most=1.0))]
        constraints = TrackedPeaks(resolvent, block, model.boundary, measure, peaks, 0.0, sign=-1)
    flow = TwoLevel(constraints, LowRankSpace(), max(question.tol, _FLOW_TOL), _FLOW_BUDGET)
    may_turn = question.is_frobenius and question.field == "real"
    if (z := flow.run(block.start(change), _INNER_STEPS if may_turn else 0)) is None:
        raise space.failure("the passivity radius")
    if isinstance(constraints, TrackedPeaks):
        omega = constraints.peaks[0][0]
        point = model.boundary.point(omega)
        radius = replace(radius, frequency=model.frequency(omega), point=point)
    return block.embedded(z), radius
