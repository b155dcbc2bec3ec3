"""The passivation methods of a dense model, and which request goes to which."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from control.exception import ControlNotImplemented

from ..errors import ConvergenceError
from ..linalg.arrays import Array, frobenius
from ..models.model import Model
from ..models.structure import Structure, pattern_of
from ..passivity.verdict import examine
from ..results import PassivityReport, Repair
from ..results.outcomes import Outcome
from .convex.driver import convex_repair, unchanged
from .flow import Flow
from .improper import improper_repair
from .request import Request
from .shift import shift_changes


def repair_request(
    request: Request, method: str | None, refine: bool, delta: float | None, radius: float | None
) -> Repair:
    """`nearest_passive` of a validated request."""
    has_goal = delta is not None or radius is not None
    is_convex = not {"A", "B"} & set(request.letters)
    method = method or ("convex" if is_convex and not has_goal else "flow")
    if has_goal and method != "flow":
        raise ControlNotImplemented("hamiltonian_margin and min_radius need method='flow'")
    if method == "convex":
        if not is_convex:
            raise ControlNotImplemented("method='convex' needs A and B fixed; use method='flow'")
        return improper_repair(request)
    if request.keep_dc or request.band:
        raise ControlNotImplemented(
            "keep_dc and band need method='convex' with perturb='CD' or 'C', and neither "
            "hamiltonian_margin nor min_radius"
        )
    if method == "shift":
        return _by_shift(request, refine)
    return _by_flow(request, delta, radius)


def _by_shift(request: Request, refine: bool) -> Repair:
    model = request.model
    if request.kind != "positive_real" or model.discrete:
        raise ControlNotImplemented(
            "method='shift' is for positive-real models in continuous time; use method='flow'"
        )
    if (
        request.pattern.custom
        or not request.pattern.support[np.eye(len(request.pattern.left), dtype=bool)].all()
    ):
        raise ValueError("method='shift' changes the diagonals of A and D; leave perturb out")
    changes = shift_changes(request, refine and bool(request.pattern.support.all()))
    how = (
        "by a uniform shift"
        if frobenius(changes[0]) == frobenius(changes[-1])
        else "by a refined shift"
    )
    return _local_result(request, changes[0], frobenius(changes[0]), 0.0, f"passive {how}")


def _by_flow(request: Request, delta: float | None, radius: float | None) -> Repair:
    lower = 0.0
    if not {"A", "B"} & set(request.letters):
        # Any further margin implies passivity, so the convex optimum is a lower bound.
        plain = convex_repair(
            replace(request, reciprocal=False, margin=0.0 if delta or radius else request.margin)
        )
        if plain.feedthrough_change:
            raise ControlNotImplemented(
                "D must change, which the flow can only do with metric='fro'"
            )
        lower = plain.lower
    inner = request
    if request.metric == "h2":
        weighted = pattern_of(Structure.gramian(request.model), request.model.given)
        inner = replace(request, pattern=weighted, metric="fro")
    flow = Flow(inner)
    z = (
        flow.passive()
        if delta is None and radius is None
        else flow.with_further_margin(delta, radius)
    )
    goal = (
        f" with a Hamiltonian margin of {delta:g}"
        if delta
        else f" with a radius of {radius:g} or more"
        if radius
        else ""
    )
    return _local_result(request, inner.pattern.apply(z), frobenius(z), lower, f"passive{goal}")


def _local_result(
    request: Request, change: Array, distance: float, lower: float, what: str
) -> Repair:
    if not (report := request.verdict_with(change)):
        raise ConvergenceError("the repaired matrices failed the passivity test", lower)
    return Repair(
        system=request.model.changed(change, "passive"),
        distance=distance,
        lower=min(lower, distance),
        exact=bool(lower >= distance * (1 - request.tol)),
        perturbation=change,
        allowance=report.allowance,
        relative_change=request.relative(distance, change),
        **Outcome.REPAIRED.worded(achieved=what).fields,
        **request.labels(),
    )


@dataclass(frozen=True)
class OnSmallModels:
    """A request, as the sparse path puts it to one small model after another."""

    request: Request
    letters: str
    method: str | None
    delta: float | None

    @property
    def kind(self) -> str:
        return self.request.kind

    @property
    def tol(self) -> float:
        return self.request.tol

    def _for(self, model: Model) -> Request:
        return replace(self.request, model=model, pattern=pattern_of(self.letters, model.given))

    def repair(self, model: Model, weakest: float) -> Repair:
        request = replace(self._for(model), weakest=weakest)
        return repair_request(request, self.method, True, self.delta, None)

    def unchanged(self, model: Model) -> Repair:
        return unchanged(self._for(model))

    def margin(self, model: Model) -> float:
        request = self._for(model)
        return request.absolute_margin(request.bounded_response())

    def examine(self, model: Model, kind: str, tol: float) -> PassivityReport:
        return examine(model, kind, tol)
