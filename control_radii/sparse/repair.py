"""Passivation of a large sparse model: repair a small twin, lift the change, and test again."""

from __future__ import annotations

from dataclasses import replace
from typing import Protocol

import numpy as np

from ..engine.climb import climb, local_maxima
from ..engine.response import Response, evaluate
from ..linalg.arrays import Array
from ..linalg.gramians import WEAKEST_DIRECTION
from ..measures.gain import Violation
from ..measures.hamiltonian import rightmost_half
from ..models.low_rank import LowRank, as_perturbation, changed_sparse
from ..models.model import Model
from ..models.record import Record, record_model
from ..optimizers.two_level import Constraints, TwoLevel
from ..results import PassivityReport, Repair
from ..results.outcomes import Outcome
from .dissipation import stores_energy
from .low_rank_flow import Block, LowRankSpace, TrackedEigenvalues, TrackedPeaks
from .subspace import Subspace
from .verdict import examine_sparse

# Weak directions of the small model's Gramian may not be those of the large model. Each
# repair that fails its test gives more of them up, as far as this.
_TRUSTED_DIRECTION = 1e-5
# The repairs that are tried, and how many of them may only serve to extend the basis.
_ROUNDS, _EXTENDING_ROUNDS = 8, 2
# The flow follows at most so many Hamiltonian eigenvalues, or so many peaks.
_EIGENVALUES, _PEAKS = 8, 20
# Those peaks lie within this share of the typical margin of the highest; their tolerance.
_NEARLY_ACTIVE, _PEAK_TOL = 0.05, 1e-6
# The flow's steps in size, and in direction.
_SIZE_STEPS, _TURNS = 20, 8


class DenseRepair(Protocol):
    """A request for a repair, and the dense methods that answer it for a small model."""

    @property
    def kind(self) -> str: ...
    @property
    def tol(self) -> float: ...
    def repair(self, model: Model, weakest: float) -> Repair: ...
    def unchanged(self, model: Model) -> Repair: ...
    def margin(self, model: Model) -> float: ...
    def examine(self, model: Model, kind: str, tol: float) -> PassivityReport: ...


def sparse_repair(space: Subspace, dense: DenseRepair, letters: str, delta: float | None) -> Repair:
    """The subspace has been explored, and grows until the large model passes its test."""
    sys, measure = space.sys, Violation(dense.kind, *space.sys.D.shape)
    has_no_room = measure.values(sys.D[None])[0] == 0
    if delta is None and has_no_room and stores_energy(sys, dense.kind):
        # D leaves no margin to ask for, and the small model's rounding must not be repaired.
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
            middle = (low + high) / 2 if np.isfinite(high) else 2 * low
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
    """Run the low-rank flow on the large model, from the small model's optimum."""
    model, measure = space.model(), Violation(dense.kind, *space.sys.D.shape)
    block = Block(letters, space.resolvent)
    response = Response(model.core, model.boundary)
    constraints: Constraints
    if delta is not None:
        found = rightmost_half(model.core, measure.form(0.0, np.zeros(0)), _EIGENVALUES)
        near = (
            []
            if found is None
            else [complex(value) for value in found[0] if value.real < 2 * delta]
        )
        if not near:
            return change
        constraints = TrackedEigenvalues(space.resolvent, block, measure, near, delta, 1)
    else:

        def violation(omega: Array) -> Array:
            return evaluate(response, measure.values, omega)

        omega = response.starts()
        values = violation(omega)
        above = values.max() - _NEARLY_ACTIVE * np.median(np.abs(values))
        omega, values = climb(violation, omega, values, _PEAK_TOL, above=above, most=_PEAKS)
        chosen = [k for k in local_maxima(values) if values[k] >= above]
        peaks = [
            (float(omega[k]), float(np.abs(1j * min(omega[k], 1e300) - response.axis_poles).min()))
            for k in chosen
        ]
        margin = dense.margin(small)
        constraints = TrackedPeaks(
            space.resolvent, block, model.boundary, measure, peaks, margin, 1
        )
    z = TwoLevel(constraints, LowRankSpace(), dense.tol / 10, _SIZE_STEPS).run(
        block.start(change), _TURNS
    )
    return change if z is None else block.embedded(z)
