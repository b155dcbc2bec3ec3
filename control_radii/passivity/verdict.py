"""The passivity test.

Method. Poles first: none beyond the boundary, and those on it simple with positive residues.
They are split off. The level-set search then finds the worst margin of the rest; if that is not
clearly positive, a second eigenvalue problem at level zero gives the violated bands.

Caveat. A violation counts if it exceeds what rounding the model's entries can cause at that
frequency. Without that allowance no lossless model would pass.
"""

from __future__ import annotations

import contextlib
import math
from dataclasses import dataclass

import numpy as np

from ..models.checks import EPS
from ..models.model import Model
from ..models.realization import adjoint, frobenius
from ..numerics.bands import ROUNDING_FACTOR, Band, refined_violation, violated_bands
from ..numerics.boundary_poles import Split, residue_problem, split
from ..numerics.climb import between
from ..numerics.levelset import evaluate, maximize
from ..numerics.measures import Violation
from ..numerics.response import Response
from ..numerics.unbounded import spare_positions, unbounded_bands
from ..results import PassivityReport


@dataclass(frozen=True)
class Poles:
    """What the poles say about passivity, and the bounded response that is left to test."""

    whole: Response
    rest: Response
    parts: Split | None
    fault: str
    fault_frequency: float
    is_bounded: bool
    is_stable: bool


def pole_text(pole: complex) -> str:
    """A pole for messages."""
    return f"{pole.real + 0.0:.6g}" if pole.imag == 0 else f"{pole.real + 0.0:.6g}{pole.imag:+.6g}j"


def inspect_poles(model: Model, kind: str) -> Poles:
    """Test the poles, those at infinity included, and split off the ones on the boundary."""
    whole = rest = Response(model.core, model.boundary)
    sides = whole.spectrum.sides(model.boundary)
    fault, where, parts, is_bounded = "", math.inf, None, True

    def frequency_of(pole: complex) -> float:
        found = float(np.angle(pole)) / float(model.dt) if model.dt else pole.imag
        return abs(found) if model.core.is_real else found

    if model.polynomial:
        fault = _polynomial_fault(model, kind)
        is_bounded = not fault
    if (sides == 0).any():
        parts = split(whole, sides == 0)
        rest = Response(parts.rest, model.boundary)
        problem = parts.fault
        if kind == "bounded_real" and parts.visible is not None:
            problem = parts.visible, "makes the gain unbounded"
        if problem:
            fault = f"the pole at {pole_text(problem[0])}, on the stability boundary, {problem[1]}"
            where, is_bounded = frequency_of(problem[0]), False
    if (sides < 0).any():
        depth = model.boundary.depth(whole.spectrum.poles)
        pole = complex(whole.spectrum.poles[np.argmin(np.where(sides < 0, depth, np.inf))])
        fault, where = (
            f"the model is unstable, with a pole at {pole_text(pole)}",
            frequency_of(pole),
        )
    is_stable = bool((sides > 0).all()) and not model.polynomial
    return Poles(whole, rest, parts, fault, where, is_bounded, is_stable)


def _polynomial_fault(model: Model, kind: str) -> str:
    if model.discrete:
        return "the model is improper, so it is not causal"
    if kind == "bounded_real":
        return "the model is improper, so its gain is unbounded"
    if len(model.polynomial) > 1:
        return f"the model grows like s^{len(model.polynomial)}; a passive one grows like s at most"
    slope = model.polynomial[0]
    # The slope of a descriptor model comes out of rank decisions, that of a fraction does not.
    problem = residue_problem(slope, (8 * EPS if model.E is None else 1e-11) * frobenius(slope))
    return f"the coefficient of s at infinity is {problem}" if problem else ""


def typical_gain(response: Response) -> float:
    """The model's own scale: the median of ‖G‖ over the frequencies of its poles."""
    sizes = evaluate(response, lambda G: np.linalg.norm(G, axis=(1, 2)), response.starts(40))
    return float(np.median(sizes) or sizes.max())


def noise_floor(response: Response, kind: str) -> float:
    """The absolute accuracy to which margins are searched; the verdict does not rest on it."""
    if kind == "bounded_real":
        return 64 * EPS
    sizes = [size for size in (typical_gain(response), frobenius(response.system.D)) if size]
    return 64 * EPS * max(min(sizes, default=1.0), EPS * max(sizes, default=1.0))


def _shows_in_given(model: Model, measure: Violation, band: Band) -> bool:
    """Whether the user's own pencil violates in the band, or only the elimination of E did."""
    assert model.E is not None
    A, B, C, D = model.given.matrices
    inner = between(np.unique([band.low, band.omega, band.high]), 1.0)
    for point in model.boundary.points(np.r_[band.omega, inner]):
        if np.isinf(point):
            if model.core.n == model.given.n:
                return True  # D itself violates
            continue
        pencil = point * model.E - A
        try:
            X, Y = np.linalg.solve(pencil, B), np.linalg.solve(adjoint(pencil), adjoint(C))
        except np.linalg.LinAlgError:  # a lossless pole
            continue
        G = C @ X + adjoint(Y) @ (B - pencil @ X) + D
        u, v = (part[0, :, 0] for part in measure.directions(G[None])[1:])
        x, y = X @ v, Y @ u
        # An eigenvalue of G carries the rounding of all of G; this value, only of its direction.
        value = (np.vdot(u, C @ x + D @ v) + np.vdot(y, B @ v - pencil @ x)).real - measure.bounded
        u, v, x, y = np.abs(u), np.abs(v), np.abs(x), np.abs(y)
        size = y @ ((np.abs(point * model.E) + np.abs(A)) @ x + np.abs(B) @ v)
        if value > ROUNDING_FACTOR * EPS * (size + u @ (np.abs(C) @ x + np.abs(D) @ v)):
            return True
    return False


def _bands_despite_fault(model: Model, poles: Poles, measure: Violation, kind: str) -> list[Band]:
    """Bands of a model that its poles have already ruled out."""
    whole = poles.whole
    # A split is not trusted here: rounding scatters a multiple pole on and across the boundary.
    if poles.is_bounded and poles.parts is None:
        with contextlib.suppress(np.linalg.LinAlgError):
            # The circle has no decaying tail to ignore, and such poles inflate the typical gain.
            floor = 0.0 if model.discrete else noise_floor(whole, kind)
            return violated_bands(whole, measure, spare_positions(whole), floor, whole)
    return unbounded_bands(whole, model.polynomial, measure)


def examine(model: Model, kind: str, tol: float = 1e-8) -> PassivityReport:
    """`check_passivity` of a model that has passed the door."""
    if kind == "positive_real":
        model.require_square()
    measure = Violation(kind, model.core.outputs, model.core.inputs)
    poles = inspect_poles(model, kind)

    def refusal(bands: list[Band], margin: float, frequency: float, why: str) -> PassivityReport:
        ranges = [(model.frequency(band.low), model.frequency(band.high)) for band in bands]
        return PassivityReport(False, False, ranges, margin, frequency, why, kind)

    if poles.fault:
        bands = _bands_despite_fault(model, poles, measure, kind)
        return refusal(bands, -math.inf, poles.fault_frequency, poles.fault)

    floor = noise_floor(poles.rest, kind)
    peak = maximize(poles.rest, measure, tol, noise=floor)
    at_peak = np.array([peak.omega])
    is_clear = -peak.bound > refined_violation(poles.rest, measure, at_peak)[1][0] + floor
    bands = [] if is_clear else violated_bands(poles.rest, measure, at_peak, floor, poles.whole)
    if model.E is not None:
        bands = [band for band in bands if _shows_in_given(model, measure, band)]
    if bands:
        worst = max(bands, key=lambda band: band.value)
        value, omega = worst.value, worst.omega
        if peak.value >= value / 2 and worst.low <= peak.omega <= worst.high:
            value, omega = peak.value, peak.omega
        what = "the gain exceeds 1" if measure.bounded else "G + G* has a negative eigenvalue"
        count = f"{len(bands)} band{'s' * (len(bands) > 1)}"
        return refusal(bands, -value, model.frequency(omega), f"{what} in {count}")
    reason = "the model is stable and the margin is positive at every frequency"
    if not poles.is_stable:
        reason = "nothing is violated, but there is a pole on the stability boundary or at infinity"
    elif not is_clear:
        reason = "nothing is violated, but the margin reaches zero"
    margin = -peak.value if is_clear else 0.0
    strict = bool(is_clear and poles.is_stable)
    return PassivityReport(True, strict, [], margin, model.frequency(peak.omega), reason, kind)
