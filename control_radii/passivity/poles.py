"""What the poles of a model say about its passivity.

No pole may lie beyond the boundary. For positive realness, those on it must be simple with positive
semidefinite residues, and so must a pole at s = ∞. For bounded realness those on it must be
uncontrollable or unobservable, and G proper. A pole that breaks these rules is a *fault*.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..engine.boundary_poles import DataErrors, Split, pole_scales, residue_problem, split
from ..engine.response import Response
from ..linalg.arrays import EPS, Array, frobenius
from ..linalg.boundary import pole_frequency, side_of
from ..measures.gain import Violation
from ..measures.tolerances import CEILING
from ..models.model import Model
from ..results import pole_text
from ..results.outcomes import Outcome, Reason
from .allowance import ROUNDING_FACTOR, Allowance
from .data_rounding import data_condition_number, ill_conditioning_note, pole_effects

# The relative error up to which the coefficient of s counts as Hermitian and semidefinite. That of
# a transfer function is only rounded, a few times. That of a descriptor model comes out of rank
# decisions, for which five digits are given up: an empirical choice, well below the ceiling.
_TRANSFER_ERROR, _DESCRIPTOR_ERROR = 8 * EPS, 1e-11


@dataclass(frozen=True)
class Poles:
    """The verdict of the poles, and the response that is left to test.

    - `whole`, `rest`: the response of the proper part, with and without the poles on the boundary.
    - `parts`: the split between the two; None if no pole is on the boundary.
    - `fault`, `fault_frequency`: why the poles rule passivity out, if they do, and where in rad/s.
    - `is_bounded`: whether the poles on the boundary and at ∞ pass. They then add nothing to the
      violation, which equals that of `rest` and so is bounded.
    - `is_stable`: whether the model is proper, with all poles strictly inside the boundary.
    - `is_certain`: if false, `fault` only says why no verdict is possible.
    - `errors`: error bounds of the poles near the boundary, from `sides_of_poles`.
    """

    whole: Response
    rest: Response
    parts: Split | None
    fault: Reason | None
    fault_frequency: float
    is_bounded: bool
    is_stable: bool
    is_certain: bool
    errors: Array


def sides_of_poles(model: Model, ceiling: float) -> tuple[Array, Array]:
    """(`side_of` each pole, its error bound), counting the rounding of the user's data too.

    That rounding excuses a distance from the boundary of at most `ceiling` times the pole's scale.
    """
    spectrum, boundary = model.core.spectrum, model.boundary
    sides, errors = spectrum.sides(boundary), spectrum.pole_errors(boundary)
    depth = np.abs(boundary.depth(spectrum.poles))
    largest_scale = np.abs(spectrum.poles).max(initial=0.0) + model.discrete
    if not (sides.any() and depth.min() <= ceiling * largest_scale):
        return sides, errors  # a shortcut: no pole is close enough to change its side
    # A pole with a negligible depth may be a rounded integrator, which must not set a scale.
    negligible = depth * (depth <= ceiling * np.median(depth))
    scales = pole_scales(spectrum, boundary, np.maximum(errors, negligible))
    effect = np.minimum(pole_effects(model, scales), ceiling * scales)
    widened = spectrum.sides(boundary, effect)
    return widened, np.where(widened != sides, effect, errors)


def inspect_poles(
    model: Model,
    kind: str,
    ceiling: float = CEILING,
    other_gain: float = 0.0,
    *,
    as_given: bool = False,
) -> Poles:
    """Test the poles, those at infinity included, and split off the ones on the boundary.

    `ceiling` is that of the allowance, relative to the gain. If the model is one term of a sum,
    `other_gain` is the typical gain of the others. A stable pole that rounding of the data could
    put on the boundary is taken to be on it, except with `as_given` or for a gain bound: then the
    poles of a stable model stay where they are.
    """
    given = model.core.spectrum.sides(model.boundary)
    sides, errors = sides_of_poles(model, ceiling)
    is_stable = bool((given > 0).all())
    if is_stable and (as_given or kind == "bounded_real"):
        sides = given
    poles = _inspect(model, kind, ceiling, sides, errors, other_gain)
    if poles.fault and (sides == 0).any() and is_stable:
        # The model is stable as given, so the fault arose only from moving a pole to the boundary.
        return _inspect(model, kind, ceiling, given, errors, other_gain)
    return poles


def _inspect(
    model: Model, kind: str, ceiling: float, sides: Array, errors: Array, other_gain: float
) -> Poles:
    """`inspect_poles` for given sides of the poles.

    Of several faults, an unstable pole is reported first, then one on the boundary, then one at ∞.
    """
    whole = rest = Response(model.core, model.boundary)
    fault, where, parts, is_bounded, is_certain = None, math.inf, None, True, True
    frequency_of = partial(pole_frequency, dt=model.dt, is_real=model.core.is_real)
    if model.polynomial:
        fault = polynomial_fault(model, kind)
        is_bounded = not fault
        where = math.nan if model.discrete else where  # z = ∞ is at no frequency
    if (sides == 0).any():
        measure = Violation(kind, *model.core.D.shape)
        gain = max(Allowance(whole, measure, pole_errors=errors).typical_gain, other_gain)
        is_entrywise = model.form == "transfer" and not whole.spectrum.rounding
        data_errors = DataErrors(data_condition_number(model), ceiling, gain, is_entrywise)
        parts = split(whole, sides == 0, errors, data_errors)
        rest = Response(parts.rest, model.boundary)
        problem = parts.fault
        if kind == "bounded_real" and parts.visible is not None:
            problem = parts.visible, "makes the gain unbounded"
        if problem:
            fault = Outcome.ACTIVE_POLE.worded(pole=pole_text(problem[0]), cause=problem[1])
            where, is_bounded = frequency_of(problem[0]), False
        elif parts.undecided_pole is not None and not fault:
            pole = parts.undecided_pole
            what = f"on which side the poles near {pole_text(pole)} lie"
            fault = Outcome.UNDECIDED.worded(what=what)
            where, is_bounded, is_certain = frequency_of(pole), False, False
    if (sides < 0).any():
        unstable = whole.spectrum.poles[sides < 0]
        pole = complex(unstable[model.boundary.depth(unstable).argmin()])
        fault = Outcome.UNSTABLE.worded(pole=pole_text(pole))
        fault, where, is_certain = fault + instability_note(model), frequency_of(pole), True
    return Poles(
        whole=whole,
        rest=rest,
        parts=parts,
        fault=fault,
        fault_frequency=where,
        is_bounded=is_bounded,
        is_stable=bool((sides > 0).all()) and not model.polynomial,
        is_certain=is_certain,
        errors=errors,
    )


def instability_note(model: Model) -> str:
    """Advice, if rounding ill-conditioned data may be what made the model unstable."""
    poles, condition = model.core.spectrum.poles, data_condition_number(model)
    depth = model.boundary.depth(poles).min(initial=0.0)
    error = ROUNDING_FACTOR * EPS * np.abs(poles).max(initial=0.0) * condition
    is_explained = condition > 1 and depth < 0 and side_of(depth, error) == 0
    return ill_conditioning_note(model) if is_explained else ""


def cancellation_note(model: Model) -> str:
    """The end of a reason, if a cancellation that the result relies on is not exact."""
    if model.uncancelled is None:
        return ""
    poles = model.uncancelled.core.spectrum.poles
    pole = pole_text(complex(poles[model.boundary.depth(poles).argmin()]))
    return (
        f"; a zero cancels the pole at {pole} only to rounding, so as given the model may be "
        "unstable. If they are meant to cancel, apply control.minreal first"
    )


def polynomial_fault(model: Model, kind: str) -> Reason | None:
    """Why the terms in s, s², ... rule passivity out; None if they do not."""
    cause = _polynomial_problem(model, kind)
    return Outcome.IMPROPER.worded(cause=cause) if cause else None


def _polynomial_problem(model: Model, kind: str) -> str:
    """The words for `polynomial_fault`; empty if the only term is Ms, with M = M* ⪰ 0."""
    if model.discrete:
        return "is improper, so it is not causal"
    if kind == "bounded_real":
        return "is improper, so its gain is unbounded"
    if len(model.polynomial) > 1:
        return f"grows like s^{len(model.polynomial)}; a passive one grows like s at most"
    slope = model.polynomial[0]
    error = _TRANSFER_ERROR if model.E is None else _DESCRIPTOR_ERROR
    problem = residue_problem(slope, error * frobenius(slope))
    return f"has a coefficient of s at infinity that is {problem}" if problem else ""
