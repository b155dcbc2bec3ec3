"""What the poles of a model say about its passivity."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..engine.boundary_poles import DataErrors, Split, pole_scales, residue_problem, split
from ..engine.response import Response
from ..linalg.arrays import EPS, Array, frobenius
from ..linalg.boundary import pole_frequency
from ..measures.gain import Violation
from ..measures.tolerances import CEILING
from ..models.model import Model
from ..results import pole_text
from ..results.outcomes import Outcome, Reason
from .allowance import ROUNDING_FACTOR, Allowance
from .data_rounding import data_condition_number, ill_conditioning_note, pole_effects

# The relative error of the coefficient of s: that of a fraction is only rounded, and that of a
# descriptor model comes out of rank decisions.
_FRACTION_ERROR, _DESCRIPTOR_ERROR = 8 * EPS, 1e-11


@dataclass(frozen=True)
class Poles:
    """The verdict of the poles, and the bounded response that is left to test.

    With `is_certain` false, `fault` says why no verdict is possible.
    """

    whole: Response
    rest: Response
    parts: Split | None
    fault: Reason | None
    fault_frequency: float
    is_bounded: bool
    is_stable: bool
    is_certain: bool
    doubt: Array


def sides_of_poles(model: Model, share: float) -> tuple[Array, Array]:
    """(side, doubt) of each pole; one that only rounding keeps off the boundary is on it."""
    spectrum, boundary = model.core.spectrum, model.boundary
    sides, doubt = spectrum.sides(boundary), spectrum.pole_errors(boundary)
    depth = np.abs(boundary.depth(spectrum.poles))
    if not (sides.any() and depth.min() <= share * (np.abs(spectrum.poles).max() + model.discrete)):
        return sides, doubt
    scales = pole_scales(
        spectrum, boundary, np.maximum(doubt, depth * (depth <= share * np.median(depth)))
    )
    effect = np.minimum(pole_effects(model, scales), share * scales)
    widened = spectrum.sides(boundary, effect)
    return widened, np.where(widened != sides, effect, doubt)


def inspect_poles(
    model: Model, kind: str, share: float = CEILING, beside: float = 0.0, *, as_given: bool = False
) -> Poles:
    """Test the poles, those at infinity included, and split off the ones on the boundary.

    If the model is one term of a sum, `beside` is the typical gain of the others. With `as_given`,
    and for a gain bound, the poles of a stable model stay where they are.
    """
    given = model.core.spectrum.sides(model.boundary)
    sides, doubt = sides_of_poles(model, share)
    is_stable = bool((given > 0).all())
    if is_stable and (as_given or kind == "bounded_real"):
        sides = given
    poles = _inspect(model, kind, share, sides, doubt, beside)
    if poles.fault and (sides == 0).any() and is_stable:
        # An excuse must not count against a model that is stable as given.
        return _inspect(model, kind, share, given, doubt, beside)
    return poles


def _inspect(
    model: Model, kind: str, share: float, sides: Array, doubt: Array, beside: float
) -> Poles:
    whole = rest = Response(model.core, model.boundary)
    fault, where, parts, is_bounded, is_certain = None, math.inf, None, True, True
    frequency_of = partial(pole_frequency, dt=model.dt, is_real=model.core.is_real)
    if model.polynomial:
        fault = polynomial_fault(model, kind)
        is_bounded = not fault
        where = math.nan if model.discrete else where  # z = ∞ is at no frequency
    if (sides == 0).any():
        gain = Allowance(whole, Violation(kind, *model.core.D.shape), doubt=doubt).typical_gain
        is_entrywise = model.form == "transfer" and not whole.spectrum.rounding
        leeway = DataErrors(data_condition_number(model), share, max(gain, beside), is_entrywise)
        parts = split(whole, sides == 0, doubt, leeway)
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
        pole = complex(whole.spectrum.poles[worst_pole(model, sides)])
        fault = Outcome.UNSTABLE.worded(pole=pole_text(pole))
        fault, where, is_certain = fault + instability_note(model), frequency_of(pole), True
    is_stable = bool((sides > 0).all()) and not model.polynomial
    return Poles(whole, rest, parts, fault, where, is_bounded, is_stable, is_certain, doubt)


def worst_pole(model: Model, sides: Array) -> int:
    depth = model.boundary.depth(model.core.spectrum.poles)
    return int(np.argmin(np.where(sides < 0, depth, np.inf)))


def instability_note(model: Model) -> str:
    """Advice, if rounding the data may be what made the model unstable."""
    poles = model.core.spectrum.poles
    beyond = -model.boundary.depth(poles).min(initial=0.0)
    size = np.abs(poles).max(initial=0.0)
    is_explained = 0 < beyond <= ROUNDING_FACTOR * EPS * size * data_condition_number(model)
    return ill_conditioning_note(model) if is_explained and data_condition_number(model) > 1 else ""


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
    if model.discrete:
        return "is improper, so it is not causal"
    if kind == "bounded_real":
        return "is improper, so its gain is unbounded"
    if len(model.polynomial) > 1:
        return f"grows like s^{len(model.polynomial)}; a passive one grows like s at most"
    slope = model.polynomial[0]
    problem = residue_problem(
        slope, (_FRACTION_ERROR if model.E is None else _DESCRIPTOR_ERROR) * frobenius(slope)
    )
    return f"has a coefficient of s at infinity that is {problem}" if problem else ""
