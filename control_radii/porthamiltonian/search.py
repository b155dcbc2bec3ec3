"""The search for states that store energy and keep the response.

Method. Storage functions are proposed, the most wanted first, until the `Judge` is content.
1. With a margin: those of the model shifted almost as far as it bears, which are optimal.
2. Without: the model's own states, or its mechanical energy.
3. Those of the model itself, under a few settings of the rank decisions.
4. For a small model, those of 1 and 3 again, computed with many digits.
5. Those of the model with a little damping added, as far as the allowed error has room for it.

Cost. Two Riccati equations for each proposal; the first usually serves.
"""

from __future__ import annotations

import contextlib
import math
import warnings
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import TypeVar

import numpy as np
import scipy.linalg

from ..engine.response import Response
from ..linalg.arrays import Array, adjoint, frobenius, hermitian_part
from ..linalg.realization import Realization
from ..models.intake import from_matrices
from ..models.model import Model
from ..passivity.shift import critical_shift, shifted
from ..passivity.storage import Projection, Thresholds, storage_projection, to_continuous
from .fidelity import GOOD_ENOUGH, USUAL_ERROR, Candidate, Judge, projected
from .many_digits import storing_states
from .mechanical import cholesky_states, energy_states
from .radii import minimal_states

# A form that gives up no more than this share of the best radius counts as optimal.
OPTIMAL_ENOUGH = 1e-6
_SHIFT_TOL = 1e-8
# The optimal shift itself makes the Riccati equation singular, so it is approached.
# Each pair is the share of it that is given up, and the cutoff for states.
_APPROACHES = ((1e-7, 1e-15), (8e-7, 1e-12), (1e-4, 1e-15), (1e-2, 1e-15), (0.5, 1e-12))
# From taking the data at their word to taking much of them for rounding.
_THRESHOLDS = (
    Thresholds(),
    Thresholds(1e-14, 1e-12, 1e-13),
    Thresholds(1e-16, 1e-15, 1e-12),
    Thresholds(1e-13, 1e-10, 1e-11),
    Thresholds(1e-11, 1e-8, 1e-9),
    Thresholds(1e-10, 1e-14, 1e-10),
)
# What is added to D as a last resort, relative to the gain.
_DAMPINGS = (1e-11, 1e-10, 1e-9, 5e-9, 1e-7, 1e-5)
# A given X may miss its inequality by this share of the model's norm, as solvers' results do.
_STORAGE_RESIDUAL = 1e-7
# A model that has failed the passivity test must meet it to this share, as only rounding explains.
_ROUNDING_RESIDUAL = 1e-10
# Once a form is acceptable, this many more proposals are tried for a better one.
_SECOND_THOUGHTS = 2
# A greater error comes from a wrong rank decision, which a second pass would only repeat.
_WORTH_REPEATING = 1e-3
# Beyond this many states a proposal takes seconds, which only an unusual error is worth.
_COSTLY_STATES = 100
# Many digits take about a second at the first number of states, which any error above the usual is
# worth, and a minute at the second, which only a failure is.
_FEW_STATES, _MOST_STATES_IN_DECIMALS = 16, 64
# What is added to D, relative to the least gain, to make the model strictly passive for them.
_LIFTS = (1e-20, 1e-14, 1e-11, 1e-9, 1e-8, 1e-7, 1e-6, 1e-5, 5e-5)

_BREAKDOWNS = (np.linalg.LinAlgError, ArithmeticError, ValueError)

_Result = TypeVar("_Result")
Proposal = tuple[Callable[[], Candidate], float]


class _Best:
    """The best form so far, and the share of the optimal radius that it gives up."""

    def __init__(self, judge: Judge) -> None:
        self.form: Candidate | None = None
        self.given_up, self.is_costly = 0.0, judge.model.core.n > _COSTLY_STATES

    def is_within(self, excess: float = math.inf, error: float = math.inf) -> bool:
        return self.form is not None and self.form.excess <= excess and self.form.error <= error

    def consider(self, proposals: Iterable[Proposal]) -> None:
        """Try the proposals in turn, until one is good or more would not pay."""
        patience = _SECOND_THOUGHTS
        for propose, given_up in proposals:
            if self.is_within(1):
                if not patience or given_up > max(self.given_up, OPTIMAL_ENOUGH):
                    return
                patience -= 1
            form = _attempt(propose)
            if form and not self.is_within(form.excess):
                self.form, self.given_up = form, given_up
            if self.is_within(1 if self.is_costly else GOOD_ENOUGH, USUAL_ERROR):
                return

    def consider_first(self, proposals: Iterable[Proposal]) -> None:
        """Try the first proposal that has a solution; the later ones only give up more."""
        for propose, given_up in proposals:
            if form := _attempt(propose):
                is_more_robust = form.excess <= 1 and given_up < self.given_up - OPTIMAL_ENOUGH
                if is_more_robust or not self.is_within(form.excess):
                    self.form, self.given_up = form, given_up
                return


def _attempt(propose: Callable[[], _Result]) -> _Result | None:
    """None if wrong rank decisions have led to an equation without a solution."""
    with contextlib.suppress(*_BREAKDOWNS), np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return propose()
    return None


def search(judge: Judge, method: str, is_strict: bool) -> tuple[Candidate | None, float]:
    """The best form that was found, and the share of the optimal radius that it gives up."""
    best, core = _Best(judge), judge.model.core
    is_shifted = is_strict and method == "optimal"
    best.consider(_proposals(judge, method, is_shifted))
    is_wanting = not best.is_within(1, USUAL_ERROR) or (is_shifted and best.given_up >= 1)
    most = _FEW_STATES if best.is_within(1) else _MOST_STATES_IN_DECIMALS
    if is_wanting and core.is_real and 0 < core.n <= most:
        best.consider_first(_precise_proposals(judge, method, is_shifted))
    if not best.is_within(GOOD_ENOUGH):
        best.consider(_damped_proposals(judge, method))
    return best.form, best.given_up * is_shifted


def _proposals(judge: Judge, method: str, is_shifted: bool) -> Iterator[Proposal]:
    model, core = judge.model, judge.model.core
    solved = partial(_solved, judge, method)
    if is_shifted:
        left, right = minimal_states(model)
        system = projected(core, (left, right))
        best = critical_shift(system, _SHIFT_TOL, discrete=model.discrete).safe
        for share, cutoff in _APPROACHES:
            yield partial(solved, system, left, Thresholds(cutoff, 0.0), best * (1 - share)), share
    if method == "optimal":
        for projection in _natural_states(model):
            yield partial(_checked, judge, projection), float(is_shifted)
    for limits in _THRESHOLDS:
        yield partial(solved, core, np.eye(core.n), limits), float(is_shifted)


def _precise_proposals(judge: Judge, method: str, is_shifted: bool) -> Iterator[Proposal]:
    model, core = judge.model, judge.model.core

    def solved(pole_shift: float, port_shift: float) -> Candidate:
        system, left = storing_states(core, method, pole_shift, port_shift, model.discrete)
        form = judge.candidate(system, left)
        if port_shift >= 0 or form.error <= USUAL_ERROR:
            return form
        lifted = judge.candidate(system.offset(-port_shift * np.eye(core.inputs)), left)
        return min(form, lifted, key=lambda one: one.excess)

    if is_shifted:
        best = critical_shift(core, _SHIFT_TOL, discrete=model.discrete).safe
        for share, _ in _APPROACHES if best > 0 else ():
            yield partial(solved, best * (1 - share), best * (1 - share)), share
    spectrum, boundary = core.spectrum, model.boundary
    beyond = float((spectrum.pole_errors(boundary) - boundary.depth(spectrum.poles)).max())
    slowest = Response(core, boundary).pole_range[0]
    for share in _LIFTS:
        inward = beyond + share * slowest if beyond >= 0 else 0.0
        yield partial(solved, -inward, -share * float(judge.size.min())), float(is_shifted)


def _damped_proposals(judge: Judge, method: str) -> Iterator[Proposal]:
    core, limits = judge.model.core, Thresholds(singular=0.0)
    for share in _DAMPINGS:
        damped = core.offset(share * judge.size.min() * np.eye(core.inputs))
        yield partial(_solved, judge, method, damped, np.eye(core.n), limits), 1 + share


def _solved(
    judge: Judge,
    method: str,
    system: Realization,
    states: Array,
    limits: Thresholds,
    shift: float = 0.0,
    may_repeat: bool = True,
) -> Candidate:
    """The form for a storage function of the shifted `system`, whose states are states · core's."""
    discrete = judge.model.discrete
    tight = shifted(system, shift, discrete and system.n > 0) if shift else system
    left, right = storage_projection(tight, method, limits, discrete=discrete)
    moved, states = projected(system, (left, right)), left @ states
    forms = [judge.candidate(moved, states)]
    if forms[0].error <= GOOD_ENOUGH * USUAL_ERROR or not moved.n:
        return forms[0]
    # Balanced states mix slow and fast modes, so that the rounding of these spoils those.
    # Schur vectors tell them apart, and being orthonormal keep the energy.
    U = scipy.linalg.schur(moved.A)[1]
    moved, states = projected(system, (adjoint(U) @ left, right @ U)), adjoint(U) @ states
    forms.append(judge.candidate(moved, states))
    if may_repeat and USUAL_ERROR < min(form.error for form in forms) < _WORTH_REPEATING:
        # The way to these states was ill conditioned. From them it is not.
        with contextlib.suppress(*_BREAKDOWNS):
            forms.append(_solved(judge, method, moved, states, limits, shift, may_repeat=False))
    return min(forms, key=lambda form: form.excess)


def _natural_states(model: Model) -> Iterator[Projection]:
    """Storage functions that the way the model is written suggests."""
    if model.core.n != model.given.n:
        return
    with contextlib.suppress(np.linalg.LinAlgError):  # E need not be definite
        X = np.eye(model.given.n) if model.E is None else hermitian_part(model.E)
        yield _in_core(model, cholesky_states(X))
    yield from _mechanical_states(model)


def _mechanical_states(model: Model) -> Iterator[Projection]:
    if model.core.n != model.given.n:
        return
    own = model.given if model.E is None else model.core.projected(model.right, model.to_core)
    with contextlib.suppress(np.linalg.LinAlgError):  # bilinear sampling leaves no pole at −1
        own = to_continuous(own) if model.discrete else own
        yield from (_in_core(model, projection) for projection in energy_states(own))


def _in_core(model: Model, projection: Projection) -> Projection:
    return projection[0] @ model.right, model.to_core @ projection[1]


def _checked(
    judge: Judge, projection: Projection, residual: float = _STORAGE_RESIDUAL
) -> Candidate:
    """The form in these states, if they store energy as they are."""
    system = projected(judge.model.core, projection)
    form, block = judge.candidate(system, projection[0]), system.block()
    change = frobenius(Realization(*form.parts.matrices).block() - block)
    if change > residual * frobenius(block) or (form.excess > 1 and form.error > USUAL_ERROR):
        raise ValueError(
            "X is not a storage matrix of this model: in its states the matrices would have to "
            f"change by {change:.3g}, and the response by {form.error:.1e} of the gain; leave X "
            "out to have one computed"
        )
    return form


def despite_rounding(
    model: Model, method: str, tol: float | None
) -> tuple[Candidate, float] | None:
    """The form of a mechanical model that only rounding keeps from being passive; else None.

    With it comes the position on the boundary from which on its error was measured.
    """
    for projection in _mechanical_states(model):
        is_free = len(projection[0]) < model.core.n
        judge = _attempt(partial(Judge, model, tol, is_free, _ROUNDING_RESIDUAL))
        form = judge and _attempt(partial(_checked, judge, projection, _ROUNDING_RESIDUAL))
        if not judge or not form:
            continue
        if method != "optimal":
            passive = from_matrices(Realization(*form.parts.matrices), model.dt)
            if not (extremal := search(Judge(passive, tol), method, False)[0]):
                continue
            left = extremal.left @ passive.to_core @ form.left
            form = judge.candidate(Realization(*extremal.parts.matrices), left)
        return form, float(judge.omega.min())
    return None


def from_storage(judge: Judge, X: Array) -> Candidate:
    """The form that stores x*Xx/2 in the user's states."""
    return _checked(judge, _in_core(judge.model, cholesky_states(X)))
