"""A request, stated as a convex problem in the working states, and its solution.

A fixed value that lacks the margin (D, the DC gain) moves first. Dependent ports are removed. What
is left has coordinates, and is searched; in a finite band, together with the term in s.
"""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from ...engine.response import Response
from ...errors import ConvergenceError
from ...linalg.arrays import EPS, Array, adjoint, frobenius
from ...linalg.least_norm import Infeasible
from ...measures.gain import Violation
from ...measures.tolerances import CEILING
from ...passivity.poles import Poles, sides_of_poles
from ...passivity.verdict import noise_floor, typical_gain
from ..request import Request, nearest_feedthrough
from .coordinates import (
    Coordinates,
    Spanned,
    aligned_with_band,
    entry_coordinates,
    h2_coordinates,
    patterned_coordinates,
)
from .dependent_ports import Reduction, without_dependent_ports
from .equations import Equations
from .form import Form, form_of
from .global_bound import lower_bound
from .interior import interior_change
from .metric import Metric, entry_metric, h2_metric
from .problem import Problem
from .reciprocity import is_reciprocal, reciprocal_coordinates
from .search import Found, Search
from .target import Target

# With keep_dc, a DC gain that violates by up to this share of the gain counts as an error of fit.
_SLIGHT_VIOLATION = 1e-2
# What is left of C below this share of it is rounding.
_CANCELLED = 1e-12


class Statement:
    """The problem for one margin. Changes are compact ones of `form`, until `for_user`."""

    def __init__(self, request: Request, poles: Poles) -> None:
        self.request, self.model, self.poles = request, request.model, poles
        model, response = self.model, poles.rest
        has_finite_norm = request.metric == "fro" or model.discrete or request.has_finite_band
        # Whether D is weighed against C.
        self.is_joint = "D" in request.letters and has_finite_norm
        self.noise = noise_floor(response, request.kind)
        self.margin = request.absolute_margin(response)
        form = self._form(response)
        self.keeps_reciprocity = request.reciprocal and is_reciprocal(form)
        self.metric = self._metric(form)
        self.size = self.metric.norm(form.outputs)

        self.dc_value: Array | None
        self.dc_value, self.dc_change = self._kept_dc(form) if request.keep_dc else (None, 0.0)
        self.moved = self._feedthrough_change(response.system.D)
        if self.moved.any():
            response = response.of(response.system.offset(self.moved))
            form = self._form(response)
        self.whole_margin = self._margin_left(response)
        self.reduction = self._reduction(response)
        if self.reduction:
            left, right, _ = self.reduction
            response = response.of(response.system.between(adjoint(left), right))
            if self.dc_value is not None:
                self.dc_value = adjoint(left) @ self.dc_value @ right
            self.keeps_reciprocity &= left.shape == right.shape and np.allclose(left.conj(), right)
            form = Form(response, response)
            self.metric = self._metric(form)
        self.margin = self._margin_left(response)

        self.coordinates = self._coordinates(form)
        self.form = self.coordinates.form
        self.problem = Problem(self.coordinates, request.kind, self.margin, self.noise)
        self.target: Target | None = None
        if request.weighs_terms and not self.reduction:
            self.target = Target(request, self.problem, self.metric)
            self.size = self.target.size

    def _form(self, response: Response) -> Form:
        model = self.model
        if not self.request.frees_whole_rows or self.poles.parts:
            return Form(response, response)
        is_scaled = np.count_nonzero(model.right) == model.core.n
        return form_of(response, np.abs(model.right).max(axis=0, initial=0) if is_scaled else None)

    def _metric(self, form: Form) -> Metric:
        if self.request.metric == "fro":
            return entry_metric(form, self.model)
        return h2_metric(form, self.model, self.is_joint, self.request.band)

    def _symmetrized(self, change: Array) -> Array:
        return (change + change.T) / 2 if self.keeps_reciprocity else change

    def _kept_dc(self, form: Form) -> tuple[Array, float]:
        """The DC gain to keep, and its distance from the model's. It limits the margin."""
        request, value = self.request, form.dc_value
        room, change = request.room(value), np.zeros_like(value)
        gain = 1.0 if request.measure.bounded else max(frobenius(value), typical_gain(form.whole))
        if room < -_SLIGHT_VIOLATION * gain:
            raise ValueError(
                f"the DC gain itself violates passivity, by {-room:.6g}, so nothing near it can "
                "be kept; use keep_dc=False"
            )
        if room < -self.noise:
            change = self._symmetrized(nearest_feedthrough(value, request.kind, 0.0, 0.0) - value)
        self.margin = min(self.margin, max(room, 0.0))
        return value + change, frobenius(change)

    def _feedthrough_change(self, D: Array) -> Array:
        """A D that cannot be weighed against C moves first, by the least amount."""
        if self.is_joint or "D" not in self.request.letters:
            return np.zeros_like(D)
        noise = 8 * EPS * frobenius(D)
        nearest = nearest_feedthrough(D, self.request.kind, self.margin, noise)
        if frobenius(nearest) <= noise:
            return -D
        change = self._symmetrized(nearest - D)
        # The sum is rounded against the old D, which can be far larger than the new one.
        is_short = self.request.room(D + change) < -8 * EPS * frobenius(nearest)
        return change + noise * np.eye(*D.shape) * (is_short and not self.request.measure.bounded)

    @property
    def _noise_of_D(self) -> float:
        """A D that moved far carries the rounding of its old size."""
        return self.noise + 16 * EPS * frobenius(self.moved)

    def _margin_left(self, response: Response) -> float:
        if self.is_joint:
            return self.margin
        return self.request.margin_at_feedthrough(response.system.D, self.margin, self.noise)

    def _reduction(self, response: Response) -> Reduction | None:
        request = self.request
        if self.is_joint or not request.frees_C:
            return None
        to_user = self.model.right if request.metric == "fro" else None
        return without_dependent_ports(
            response, request.measure, self.whole_margin, self._noise_of_D, to_user
        )

    def _coordinates(self, form: Form) -> Coordinates:
        request = self.request
        if not request.frees_whole_rows:
            coordinates = patterned_coordinates(form, self.model, request.pattern)
        elif request.metric == "fro":
            coordinates = entry_coordinates(form, self.model, request.letters)
        else:
            coordinates = h2_coordinates(form, self.metric, request.weakest)
        if self.keeps_reciprocity and min(form.shape) > 1:
            coordinates = reciprocal_coordinates(coordinates, self.metric, request.weakest)
        return aligned_with_band(coordinates, self.metric)

    @cached_property
    def interior(self) -> Array | None:
        """An admissible change, if one is known beforehand."""
        request = self.request
        if not request.frees_C:
            return None
        if self.dc_value is not None:
            return self.form.to_constant(self.dc_value) if self.is_joint else None
        may_be_dynamic = not isinstance(self.coordinates.layout, Spanned)
        return interior_change(self.problem, self.is_joint, may_be_dynamic)

    def solve(self) -> Found:
        """A change that is certified in the working states."""
        request, form = self.request, self.form
        measure = Violation(request.kind, *form.shape)
        try:
            equations = Equations(self.coordinates, self.keeps_reciprocity)
            if self.dc_value is not None:
                equations.fix_dc(self.dc_value - form.dc_value)
                equations.flatten(measure, self.margin, self.noise, self.dc_value)
            if not self.is_joint and not self.model.discrete:
                equations.flatten(measure, self.margin, self._noise_of_D)
            search = Search(
                self.problem,
                equations.collected(),
                self._norm,
                lambda: self.interior,
                self.target,
            )
            return self._or_constant(search.run(request.tol))
        except Infeasible:
            if self.interior is not None:
                return Found(self.interior, 0.0, self.problem.no_cuts)
            raise ValueError(
                f"no change of {request.pattern.description} gives this margin; {self._advice}"
            ) from None
        except ConvergenceError as error:
            raise ConvergenceError(f"{error}; {self._advice}", error.lower) from None

    def _or_constant(self, found: Found) -> Found:
        """The optimum may be to remove all of C, which a search only approaches."""
        if self.is_joint or self.request.keep_dc or not self.request.frees_C:
            return found
        constant = self.form.to_constant(self.form.whole.system.D)
        return found._replace(change=min(found.change, constant, key=self._norm))

    @property
    def _advice(self) -> str:
        """What leads to a problem that always has a solution."""
        request = self.request
        options = ["keep_dc=False"] * request.keep_dc
        options += ["perturb='CD'"] * (not request.frees_C)
        return f"use {' and '.join(options)}"

    def _norm(self, change: Array) -> float:
        if self.target:
            return frobenius(self.target.error(change))
        if self.request.frees_whole_rows:
            return self.metric.norm(change)
        return frobenius(self._parameters(change))

    def _parameters(self, change: Array) -> Array:
        """Those of a mask or a `Structure`."""
        return self.request.pattern.parameters_of(self._in_given_states(change))

    def _in_given_states(self, rows: Array) -> Array:
        """[[0, 0], [ΔC, ΔD]] of the user's matrices."""
        model, parts = self.model, self.poles.parts
        C, D = np.hsplit(rows, [self.poles.rest.system.n])
        C = (C @ parts.rest_left if parts else C) @ model.left
        C = C if model.E is None else C @ model.E
        return np.pad(np.hstack([C, D]), ((model.given.n, 0), (0, 0)))

    def for_user(self, change: Array) -> Array:
        """The whole change of the user's [[A, B], [C, D]]."""
        if not self.request.frees_whole_rows:
            return self.request.pattern.apply(self._parameters(change))
        C, D = np.hsplit(self.form.unfolded(change), [self.poles.rest.system.n])
        if self.reduction:
            C, D = self.reduction.left @ C + self.reduction.removal, np.zeros_like(self.moved)
        whole, n = self._in_given_states(np.hstack([C, D + self.moved])), self.model.given.n
        own = self.poles.rest.system.C
        if own.shape[1] == n and frobenius(own + C) <= _CANCELLED * frobenius(own):
            # The rounding of a C that has to vanish would itself be active.
            whole[n:, :n] = -self.model.given.C
        return whole

    @property
    def _removed(self) -> float:
        """The size of the change at the dependent ports, which is orthogonal to the rest."""
        if not self.reduction:
            return 0.0
        return self.metric.norm(np.pad(self.reduction.removal, ((0, 0), (0, self.form.shape[1]))))

    def distance(self, change: Array) -> float:
        return math.hypot(self._norm(change), self._removed)

    def request_for(self, change: Array) -> Request:
        """The request, on the model with the term in s that goes with this change."""
        if not self.target or (slope := self.target.best_slope(change)) is self.target.slope:
            return self.request
        return self.request.with_slope(slope)

    @property
    def _holds_something_fixed(self) -> bool:
        """Whether C could change more, at a finite cost, than the search lets it."""
        request, model = self.request, self.model
        if request.weighs_terms and not (self.target and self.target.is_complete):
            return True
        has_algebraic_states = model.E is not None and model.core.n != model.given.n
        has_finite_norm = model.discrete or request.has_finite_band
        if has_algebraic_states and has_finite_norm and not self.is_joint:
            return True  # through them, C can change the constant term
        if not (self.poles.parts and request.band):
            return False
        # The residue of a lossless pole is left alone, which only the band's own poles require.
        lossless = self.poles.whole.axis_poles[sides_of_poles(model, CEILING)[0] == 0]
        where = np.abs([model.frequency(float(pole.imag)) for pole in lossless])
        return bool(((where < request.band[0]) | (where > request.band[1])).any())

    def lower(self, found: Found) -> float:
        """A bound on every admissible change, and not only on those that were searched."""
        if self._holds_something_fixed:
            return 0.0
        lower = found.lower
        if not self.coordinates.is_complete:
            if self.request.band:
                return self._removed
            lower = min(lower, lower_bound(self.form.compact, *found.cuts, self.is_joint))
        return math.hypot(lower, self._removed)
