"""What the poles of a model say about its passivity."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ..engine.boundary_poles import Leeway, Split, pole_scales, residue_problem, split
from ..engine.response import Response
from ..linalg.arrays import EPS, Array, frobenius
from ..measures.gain import Violation
from ..models.model import Model
from ..results import pole_text
from .allowance import CEILING, ROUNDING_FACTOR, Allowance
from .data_rounding import fragility_of, ill_conditioning_note, pole_effects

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
    fault: str
    fault_frequency: float
    is_bounded: bool
    is_stable: bool
    is_certain: bool
    doubt: Array


def sides_of_poles(model: Model, share: float) -> tuple[Array, Array]:
    """(side, doubt) of each pole; one that only rounding keeps off the boundary is on it."""
    spectrum, boundary = model.core.spectrum, model.boundary
    sides, doubt = spectrum.sides(boundary), spectrum.uncertainty(boundary)
    depth = np.abs(boundary.depth(spectrum.poles))
    if not (sides.any() and depth.min() <= share * (np.abs(spectrum.poles).max() + model.discrete)):
        return sides, doubt
    scales = pole_scales(
        spectrum, boundary, np.maximum(doubt, depth * (depth <= share * np.median(depth)))
    )
    effect = np.minimum(pole_effects(model, scales), share * scales)
    is_excused = (sides != 0) & (depth <= effect)
    return sides * ~is_excused, np.where(is_excused, effect, doubt)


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
    fault, where, parts, is_bounded, is_certain = "", math.inf, None, True, True

    def frequency_of(pole: complex) -> float:
        found = float(np.angle(pole)) / float(model.dt) if model.dt else pole.imag
        return abs(found) if model.core.is_real else found

    if model.polynomial:
        fault = polynomial_fault(model, kind)
        is_bounded = not fault
        where = math.nan if model.discrete else where  # z = ∞ is at no frequency
    if (sides == 0).any():
        gain = Allowance(whole, Violation(kind, *model.core.D.shape), doubt=doubt).typical_gain
        is_entrywise = model.form == "transfer" and not whole.spectrum.rounding
        leeway = Leeway(fragility_of(model), share, max(gain, beside), is_entrywise)
        parts = split(whole, sides == 0, doubt, leeway)
        rest = Response(parts.rest, model.boundary)
        problem = parts.fault
        if kind == "bounded_real" and parts.visible is not None:
            problem = parts.visible, "makes the gain unbounded"
        if problem:
            fault = f"the pole at {pole_text(problem[0])}, on the stability boundary, {problem[1]}"
            where, is_bounded = frequency_of(problem[0]), False
        elif parts.vague is not None and not fault:
            fault = f"rounding hides on which side the poles near {pole_text(parts.vague)} lie"
            where, is_bounded, is_certain = frequency_of(parts.vague), False, False
    if (sides < 0).any():
        pole = complex(whole.spectrum.poles[worst_pole(model, sides)])
        fault = f"the model is unstable, with a pole at {pole_text(pole)}"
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
    is_explained = 0 < beyond <= ROUNDING_FACTOR * EPS * size * fragility_of(model)
    return ill_conditioning_note(model) if is_explained and fragility_of(model) > 1 else ""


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


def polynomial_fault(model: Model, kind: str) -> str:
    if model.discrete:
        return "the model is improper, so it is not causal"
    if kind == "bounded_real":
        return "the model is improper, so its gain is unbounded"
    if len(model.polynomial) > 1:
        return f"the model grows like s^{len(model.polynomial)}; a passive one grows like s at most"
    slope = model.polynomial[0]
    problem = residue_problem(
        slope, (_FRACTION_ERROR if model.E is None else _DESCRIPTOR_ERROR) * frobenius(slope)
    )
    return f"the coefficient of s at infinity is {problem}" if problem else ""
