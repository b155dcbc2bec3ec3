"""The passivation methods of a dense model, and which request goes to which."""

from __future__ import annotations

from dataclasses import dataclass, replace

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
    request: Request, method: str | None, delta: float | None, radius: float | None, *, refine: bool
) -> Repair:
    """`nearest_passive` of a dense model. `delta` is hamiltonian_margin, `radius` min_radius."""
    has_goal = delta is not None or radius is not None
    method = method or ("convex" if request.is_convex and not has_goal else "flow")
    if has_goal and method != "flow":
        raise ControlNotImplemented("hamiltonian_margin and min_radius need method='flow'")
    if method == "convex":
        if not request.is_convex:
            raise ControlNotImplemented("method='convex' needs A and B fixed; use method='flow'")
        return improper_repair(request)
    if request.keep_dc or request.band:
        raise ControlNotImplemented(
            "keep_dc and band need method='convex' with perturb='CD' or 'C', and neither "
            "hamiltonian_margin nor min_radius"
        )
    if method == "shift":
        return _by_shift(request, refine=refine)
    return _by_flow(request, delta, radius)


def _by_shift(request: Request, *, refine: bool) -> Repair:
    """The smallest of `shift_changes`. Refinements are dense, so they need every entry free."""
    model, pattern = request.model, request.pattern
    if request.kind != "positive_real" or model.discrete:
        raise ControlNotImplemented(
            "method='shift' is for positive-real models in continuous time; use method='flow'"
        )
    if pattern.custom or not pattern.support.diagonal().all():
        raise ValueError("method='shift' changes the diagonals of A and D; leave perturb out")
    changes = shift_changes(request, refine=refine and bool(pattern.support.all()))
    distance = frobenius(changes[0])
    how = "uniform" if distance == frobenius(changes[-1]) else "refined"
    return _local_result(request, changes[0], distance, 0.0, f"passive by a {how} shift")


def _by_flow(request: Request, delta: float | None, radius: float | None) -> Repair:
    """A local optimum by `Flow`. It has a lower bound only if A and B are fixed.

    The flow minimizes a Frobenius norm, so the H2 metric becomes a structure weighted by the
    Gramian.
    """
    lower = 0.0
    if request.is_convex:
        # Any further margin implies passivity, so the convex optimum is a lower bound.
        margin = 0.0 if delta or radius else request.margin
        plain = convex_repair(replace(request, reciprocal=False, margin=margin))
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
    z = flow.with_further_margin(delta, radius) if delta or radius else flow.passive()
    goal = f" with a Hamiltonian margin of {delta:g}" if delta else ""
    goal += f" with a radius of {radius:g} or more" if radius else ""
    return _local_result(request, inner.pattern.apply(z), frobenius(z), lower, f"passive{goal}")


def _local_result(
    request: Request, change: Array, distance: float, lower: float, achieved: str
) -> Repair:
    """The `Repair` for a change of the user's matrices, once those pass the passivity test."""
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
        **Outcome.REPAIRED.worded(achieved=achieved).fields,
        **request.labels(),
    )


@dataclass(frozen=True)
class OnSmallModels:
    """A request, applied to each reduced model of a large sparse one.

    It implements `sparse.repair.DenseRepair`. `letters` names the matrices that may change, and
    `delta` is the Hamiltonian margin.
    """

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
        """The same request for a reduced model."""
        return replace(self.request, model=model, pattern=pattern_of(self.letters, model.given))

    def repair(self, model: Model, weakest: float) -> Repair:
        """The repair of a reduced model; see `Request` for `weakest`."""
        request = replace(self._for(model), weakest=weakest)
        return repair_request(request, self.method, self.delta, None, refine=True)

    def unchanged(self, model: Model) -> Repair:
        """The result for a reduced model that needs no repair."""
        return unchanged(self._for(model))

    def margin(self, model: Model) -> float:
        """The requested margin, in this model's units."""
        request = self._for(model)
        return request.absolute_margin(request.bounded_response())

    def examine(self, model: Model, kind: str, tol: float) -> PassivityReport:
        """The dense passivity test."""
        return examine(model, kind, tol)
