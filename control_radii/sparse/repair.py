"""Passivation of a large sparse model: repair a small model, lift the change, and test again."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Protocol

import numpy as np

from ..engine.climb import climb, local_maxima
from ..engine.response import Response, evaluate
from ..linalg.arrays import Array
from ..linalg.gramians import WEAKEST_DIRECTION
from ..measures.gain import Violation
from ..measures.hamiltonian import nearest_to_axis
from ..models.low_rank import LowRank, as_perturbation, changed_sparse
from ..models.model import Model
from ..models.record import Record, record_model
from ..optimizers.two_level import Constraints, TwoLevel
from ..results import PassivityReport, Repair
from ..results.outcomes import Outcome
from .dissipation import stores_energy
from .low_rank_flow import Block, LowRankSpace, TrackedEigenvalues, TrackedPeaks, peak_width
from .subspace import Subspace
from .verdict import examine_sparse

# Weak directions of the small model's Gramian may not be those of the large model. So each round
# raises the relative threshold for a weak direction tenfold, from `WEAKEST_DIRECTION` up to this.
# Empirical: a higher one gives up more freedom, and so makes the repair larger.
_TRUSTED_DIRECTION = 1e-5
# The number of repairs that are tried before giving up, and how many of the first may serve only to
# extend the basis. Each costs a dense repair and a search of the large model.
_ROUNDS, _EXTENDING_ROUNDS = 8, 2
# The limits on the Hamiltonian eigenvalues that the flow follows, and on the peaks that are refined
# for it. Following one costs sparse factorizations at every step.
_EIGENVALUES, _PEAKS = 8, 20
# A peak is followed if violation ≥ highest − _NEARLY_ACTIVE · median|violation|, since the flow's
# small steps can make only those active. The flow refines them, so _PEAK_TOL can be modest.
_NEARLY_ACTIVE, _PEAK_TOL = 0.05, 1e-6
# The flow's budget of evaluations, and the inner steps that rotate the change at a fixed norm. It
# starts at the small model's optimum, so few are needed.
_FLOW_BUDGET, _INNER_STEPS = 20, 8


class DenseRepair(Protocol):
    """A request for a repair, and the dense methods that answer it for a small model.

    `repair` is told the relative threshold for weak directions of the Gramian. `unchanged` is the
    repair that changes nothing, `margin` the margin to aim for, and `examine` the passivity test.
    """

    @property
    def kind(self) -> str: ...
    @property
    def tol(self) -> float: ...
    def repair(self, model: Model, weakest: float) -> Repair: ...
    def unchanged(self, model: Model) -> Repair: ...
    def margin(self, model: Model) -> float: ...
    def examine(self, model: Model, kind: str, tol: float) -> PassivityReport: ...


def sparse_repair(space: Subspace, dense: DenseRepair, letters: str, delta: float | None) -> Repair:
    """Repair the sub-block `letters` of a large model; `delta` is the Hamiltonian margin, if any.

    The subspace must have been explored. It grows by the violated bands that each repair leaves,
    until the large model passes its test.
    """
    sys, measure = space.sys, Violation(dense.kind, *space.sys.D.shape)
    has_no_margin = measure.values(sys.D[None])[0] == 0
    if delta is None and has_no_margin and stores_energy(sys, dense.kind):
        # The model is passive, and D allows no margin. Any violation of the small model is
        # rounding, and must not be repaired.
        repair = dense.unchanged(model := space.model())
        zero = space.lift(repair.perturbation)
        return replace(
            repair,
            system=changed_sparse(sys, zero),
            perturbation=as_perturbation(zero, sys.nstates),
            _problem=_for_plot(model, repair.perturbation),
        )
    for round_ in range(_ROUNDS):
        model = space.model(changed=False)
        repair = dense.repair(model, min(WEAKEST_DIRECTION * 10**round_, _TRUSTED_DIRECTION))
        change = space.change = space.lift(repair.perturbation)
        if repair.distance and {"A", "B"} & set(letters):
            # The changed A has other resolvents, which the basis must hold before it is final.
            size = space.basis.shape[1]
            space.explore()
            if space.basis.shape[1] > size and round_ < _EXTENDING_ROUNDS:
                continue
            change = space.change = _polished(space, dense, model, change, letters, delta)
            space.include(np.hstack([change.left[: sys.nstates], change.right[: sys.nstates]]))
            repair = replace(repair, distance=change.norm())
        report = examine_sparse(space, dense.kind, dense.examine)
        if report.passive:
            return replace(
                repair,
                system=changed_sparse(sys, change),
                lower=0.0,
                exact=False,
                perturbation=as_perturbation(change, sys.nstates),
                perturbed=", ".join(letters),
                _problem=_for_plot(model, repair.perturbation),
                **Outcome.REPAIRED_WHERE_SEARCHED.worded(searched=report.searched).fields,
            )
        for low, high in report.bands:
            middle = (low + high) / 2 if np.isfinite(high) else 2 * low  # any point in the band
            space.interpolate(model.boundary.point(float(model.prewarped(middle))))
    raise space.failure("the repair")


def _for_plot(small: Model, change: Array) -> Record:
    """The part of the record that only this search knows: the small repair, which a plot shows."""
    return {"plot": {"model": record_model(small, small.dt) | {"derived": True}, "change": change}}


def _polished(
    space: Subspace,
    dense: DenseRepair,
    small: Model,
    change: LowRank,
    letters: str,
    delta: float | None,
) -> LowRank:
    """The change after the low-rank flow on the large model; as it was if the flow fails."""
    model, measure = space.model(), Violation(dense.kind, *space.sys.D.shape)
    resolvent, block = space.resolvent, Block(letters, space.resolvent)
    constraints: Constraints
    if delta is not None:
        found = nearest_to_axis(model.core, measure.form(0.0, np.zeros(0)), _EIGENVALUES)
        # Eigenvalues beyond twice the margin will not become active.
        near = [complex(value) for value in found[0] if value.real < 2 * delta] if found else []
        if not near:
            return change
        constraints = TrackedEigenvalues(resolvent, block, measure, near, delta, sign=1)
    else:
        peaks, margin = _nearly_active_peaks(model, measure), dense.margin(small)
        constraints = TrackedPeaks(resolvent, block, model.boundary, measure, peaks, margin, sign=1)
    flow = TwoLevel(constraints, LowRankSpace(), dense.tol / 10, _FLOW_BUDGET)
    z = flow.run(block.start(change), _INNER_STEPS)
    return change if z is None else block.embedded(z)


def _nearly_active_peaks(model: Model, measure: Violation) -> list[tuple[float, float]]:
    """(ω, width) of the peaks of the violation that are nearly the highest."""
    response = Response(model.core, model.boundary)
    omega, violation = response.starts(), partial(evaluate, response, measure.values)
    values = violation(omega)
    above = values.max() - _NEARLY_ACTIVE * np.median(np.abs(values))
    omega, values = climb(violation, omega, values, _PEAK_TOL, above=above, most=_PEAKS)
    chosen = [float(omega[k]) for k in local_maxima(values) if values[k] >= above]
    return [(peak, peak_width(peak, response.axis_poles)) for peak in chosen]
