"""A request, stated as a convex problem in the core's states, and its solution.

A value of G that the search cannot change (D, a kept DC gain) moves first, if it must. Then
dependent ports are removed. What is left gets coordinates, and is searched; in a finite band,
together with the term in s.
"""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from ...engine.response import Response
from ...errors import ConvergenceError
from ...linalg.arrays import EPS, Array, adjoint, frobenius
from ...linalg.least_norm import Infeasible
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

# With keep_dc, a DC gain with violation ≤ _SLIGHT_VIOLATION · gain counts as an error of the fit,
# and moves to the nearest passive value. A larger one is refused. The 1% is a convention, which
# `nearest_passive` documents.
_SLIGHT_VIOLATION = 1e-2
# If ‖C + ΔC‖ ≤ _CANCELLED · ‖C‖, the new C is set to exactly zero. What is left is then taken for
# the rounding of the changes of basis, for which this allows some thousands of ε.
_CANCELLED = 1e-12


class Statement:
    """The convex problem of one request, on the model without its poles on the boundary.

    Changes are those of the compact model of `form`, until `for_user` maps them to the user's
    matrices. The attributes:

        weighs_D      whether D changes along with C, which needs a metric in which ΔD is finite
        D_change      the change of D that is made beforehand otherwise
        dc_value      the DC gain to keep, or None; `dc_change` is its distance from the model's
        whole_margin  the margin that the whole model can get
        reduction     the removal of dependent ports, or None
        margin        the margin of the ports that are left, which the search asks for
        noise         the absolute accuracy of a margin
        size          the model's own norm in the metric
    """

    def __init__(self, request: Request, poles: Poles) -> None:
        self.request, self.model, self.poles = request, request.model, poles
        model, response = self.model, poles.rest
        has_finite_norm = request.metric == "fro" or model.discrete or request.has_finite_band
        self.weighs_D = "D" in request.letters and has_finite_norm
        self.noise = noise_floor(response, request.kind)
        self.margin = request.absolute_margin(response)
        form = self._form(response)
        self.keeps_reciprocity = request.reciprocal and is_reciprocal(form)
        self.metric = self._metric(form)
        self.size = self.metric.norm(form.outputs)

        self.dc_value: Array | None
        self.dc_value, self.dc_change = self._kept_dc(form) if request.keep_dc else (None, 0.0)
        self.D_change = self._feedthrough_change(response.system.D)
        if self.D_change.any():
            response = response.of(response.system.offset(self.D_change))
            form = self._form(response)
        self.whole_margin = self._margin_left(response.system.D)
        self.reduction = self._reduction(response)
        if self.reduction:
            left, right, _ = self.reduction
            rest = response.system.between(adjoint(left), right)
            # The whole D is passive, so this projection violates only by the rounding of the whole.
            # That may be large beside the projection, and no change of C could remove it.
            D = nearest_feedthrough(rest.D, request.kind, 0.0, 0.0)
            response = response.of(rest.with_ports(rest.B, rest.C, D))
            if self.dc_value is not None:
                self.dc_value = adjoint(left) @ self.dc_value @ right
            self.keeps_reciprocity &= left.shape == right.shape and np.allclose(left.conj(), right)
            form = Form(response, response)
            self.metric = self._metric(form)
        self.margin = self._margin_left(response.system.D)

        self.coordinates = self._coordinates(form)
        self.form = self.coordinates.form
        self.problem = Problem(self.coordinates, request.kind, self.margin, self.noise)
        self.target: Target | None = None
        if request.weighs_terms and not self.reduction:
            self.target = Target(request, self.problem, self.metric)
            self.size = self.target.size

    def _form(self, response: Response) -> Form:
        """The compact form; the plain one for a mask, or if poles were split off."""
        model = self.model
        if not self.request.frees_whole_rows or self.poles.parts:
            return Form(response, response)
        is_scaled = np.count_nonzero(model.right) == model.core.n
        return form_of(response, np.abs(model.right).max(axis=0, initial=0) if is_scaled else None)

    def _metric(self, form: Form) -> Metric:
        """The requested norm of a change of this form."""
        if self.request.metric == "fro":
            return entry_metric(form, self.model)
        return h2_metric(form, self.model, self.request.band, weighs_D=self.weighs_D)

    def _symmetrized(self, change: Array) -> Array:
        """The symmetric part of a change of a value of G, if reciprocity is to be kept."""
        return (change + change.T) / 2 if self.keeps_reciprocity else change

    def _kept_dc(self, form: Form) -> tuple[Array, float]:
        """The DC gain to keep, and its distance from the model's. It also caps `margin`."""
        request, value = self.request, form.dc_value
        dc_margin, change = request.margin_of(value), np.zeros_like(value)
        gain = 1.0 if request.measure.bounded else max(frobenius(value), typical_gain(form.whole))
        if dc_margin < -_SLIGHT_VIOLATION * gain:
            raise ValueError(
                f"the DC gain itself violates passivity, by {-dc_margin:.6g}, so nothing near it "
                "can be kept; use keep_dc=False"
            )
        if dc_margin < -self.noise:
            change = self._symmetrized(nearest_feedthrough(value, request.kind, 0.0, 0.0) - value)
        self.margin = min(self.margin, max(dc_margin, 0.0))
        return value + change, frobenius(change)

    def _feedthrough_change(self, D: Array) -> Array:
        """The least change that gives D the margin, if D is free but not weighed against C."""
        if self.weighs_D or "D" not in self.request.letters:
            return np.zeros_like(D)
        # 8 ε covers the rounding of a small eigenvalue problem, and of the product of its factors.
        noise = 8 * EPS * frobenius(D)
        nearest = nearest_feedthrough(D, self.request.kind, self.margin, noise)
        if frobenius(nearest) <= noise:
            return -D
        change = self._symmetrized(nearest - D)
        # D + change has the rounding error of the old D, which can be far larger than the new one.
        # If that leaves it not positive real, `noise` · I makes up for it.
        is_short = self.request.margin_of(D + change) < -8 * EPS * frobenius(nearest)
        return change + noise * np.eye(*D.shape) * (is_short and not self.request.measure.bounded)

    @property
    def _noise_of_D(self) -> float:
        """`noise`, plus the rounding that a D which has changed much keeps from its old size.

        That is taken as 16 ε · ‖ΔD‖_F, twice the factor of `_feedthrough_change`.
        """
        return self.noise + 16 * EPS * frobenius(self.D_change)

    def _margin_left(self, D: Array) -> float:
        """`margin`, capped by that of D if the search cannot change D."""
        if self.weighs_D:
            return self.margin
        return self.request.margin_at_feedthrough(D, self.margin, self.noise)

    def _reduction(self, response: Response) -> Reduction | None:
        """The removal of dependent ports, which applies if D is held and all of C is free."""
        request = self.request
        if self.weighs_D or not request.frees_C:
            return None
        to_user = self.model.right if request.metric == "fro" else None
        return without_dependent_ports(
            response, request.measure, self.whole_margin, self._noise_of_D, to_user
        )

    def _coordinates(self, form: Form) -> Coordinates:
        """Coordinates of the changes that the structure, and reciprocity if it is kept, allow."""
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
            return self.form.to_constant(self.dc_value) if self.weighs_D else None
        may_be_dynamic = not isinstance(self.coordinates.layout, Spanned)
        return interior_change(self.problem, frees_D=self.weighs_D, may_be_dynamic=may_be_dynamic)

    def solve(self) -> Found:
        """The shortest change found, certified in the core's states, with its lower bound.

        If there is none, the error says which options to relax.
        """
        request, form, measure = self.request, self.form, self.problem.measure
        try:
            equations = Equations(self.coordinates, self.keeps_reciprocity)
            if self.dc_value is not None:
                equations.fix_dc(self.dc_value - form.dc_value)
                equations.fix_slope(measure, self.margin, self.noise, self.dc_value)
            if not self.weighs_D and not self.model.discrete:
                equations.fix_slope(measure, self.margin, self._noise_of_D)
            search = Search(
                self.problem, equations.collected(), self._norm, lambda: self.interior, self.target
            )
            return self._best_with_constant(search.run(request.tol))
        except Infeasible:
            if self.interior is not None:
                return Found(self.interior, 0.0, self.problem.no_cuts)
            raise ValueError(
                f"no change of {request.pattern.description} gives this margin; {self._advice}"
            ) from None
        except ConvergenceError as error:
            raise ConvergenceError(f"{error}; {self._advice}", error.lower) from None

    def _best_with_constant(self, found: Found) -> Found:
        """`found`, or the change to C = 0 if that is shorter: a search only approaches it."""
        if self.weighs_D or self.request.keep_dc or not self.request.frees_C:
            return found
        constant = self.form.to_constant(self.form.whole.system.D)
        return found._replace(change=min(found.change, constant, key=self._norm))

    @property
    def _advice(self) -> str:
        """The options that lead to a problem which always has a solution."""
        request = self.request
        options = ["keep_dc=False"] * request.keep_dc
        options += ["perturb='CD'"] * (not request.frees_C)
        return f"use {' and '.join(options)}"

    def _norm(self, change: Array) -> float:
        """The distance of a change, without the part at the dependent ports."""
        if self.target:
            return frobenius(self.target.error(change))
        if self.request.frees_whole_rows:
            return self.metric.norm(change)
        return frobenius(self._parameters(change))

    def _parameters(self, change: Array) -> Array:
        """The parameters of the user's mask or `Structure` that give this change."""
        return self.request.pattern.parameters_of(self._in_given_states(change))

    def _in_given_states(self, rows: Array) -> Array:
        """[[0, 0], [ΔC, ΔD]] of the user's matrices, for rows [ΔC, ΔD] in the searched states."""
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
            C, D = self.reduction.left @ C + self.reduction.removal, np.zeros_like(self.D_change)
        whole, n = self._in_given_states(np.hstack([C, D + self.D_change])), self.model.given.n
        own = self.poles.rest.system.C
        if own.shape[1] == n and frobenius(own + C) <= _CANCELLED * frobenius(own):
            # The rounding of a C that has to vanish would itself violate passivity.
            whole[n:, :n] = -self.model.given.C
        return whole

    @property
    def _removed(self) -> float:
        """The size of the change at the dependent ports, which is orthogonal to the rest."""
        if not self.reduction:
            return 0.0
        return self.metric.norm(np.pad(self.reduction.removal, ((0, 0), (0, self.form.shape[1]))))

    def distance(self, change: Array) -> float:
        """The distance of the whole change, with the part at the dependent ports."""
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
        if has_algebraic_states and has_finite_norm and not self.weighs_D:
            return True  # through them, C can change the constant term
        if not (self.poles.parts and request.band):
            return False
        # Residues of lossless poles are never changed. For a pole inside the band that would cost
        # an infinite norm, but for one outside it would not.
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
            lower = min(lower, lower_bound(self.form.compact, found.cuts, frees_D=self.weighs_D))
        return math.hypot(lower, self._removed)
