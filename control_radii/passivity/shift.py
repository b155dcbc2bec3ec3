"""The uniform shift of the poles and of D at which passivity ends.

Purpose. The greatest ξ for which G − ξI is positive real on a stability region that has shrunk
by ξ: Re s < −ξ, or |z| < 1 − ξ. In continuous time this is Ξ/2 of [MV20], §5, and in discrete
time Ξ of [MV20d].

Method. As there, a violated frequency of one eigenvalue test lowers the limit for the next.
Between tests the limit is minimized locally over frequency, by Brent's method. `with_errors` then
moves each end of the bracket outward until it holds in spite of our own rounding.

Cost. One or two Hamiltonian eigenvalue problems, usually.
"""

from __future__ import annotations

import cmath
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

import numpy as np
import scipy.optimize

from ..engine.climb import climb, local_maxima
from ..engine.response import Response, evaluate
from ..errors import ConvergenceError
from ..linalg.arrays import EPS, Array, frobenius, hermitian_part
from ..linalg.boundary import Boundary, boundary_of
from ..linalg.realization import Realization
from ..measures.gain import Violation
from .margins import bands_short_of
from .verdict import noise_floor

# The limit on eigenvalue tests, a guard against cycling. Each failed test adds a frequency or
# doubles the step back from the limit, so a few dozen is already extreme.
_MOST_TESTS = 200
# Peaks and roots are located to tol/_FINER, so their errors take up little of the bracket.
_FINER = 50
# The relative tolerance for refining the peaks of violation + shift. At the critical shift that sum
# is zero, so a loose one will do: the absolute tolerance takes over as it gets small.
_PEAK_TOL = 1e-3
# Each step outward is this factor longer than the last. It trades the number of steps against how
# much the last one overstates the error.
_WIDENING = 4
# The radius 1 − shift of a circle is rounded, so in discrete time a shift is only known to this.
_CIRCLE_ROUNDING = EPS

# What ends passivity; see `CriticalShift`.
Cause = Literal["feedthrough", "pole", "frequency"]


def shifted(system: Realization, shift: float, *, discrete: bool = False) -> Realization:
    """(A + shift·I, B, C, D − shift·I); in discrete time (A, B, C, D − shift·I)/(1 − shift)."""
    A, B, C, D = system.matrices
    D = D - shift * np.eye(len(D))
    if discrete:
        return Realization(A / (1 - shift), B / (1 - shift), C / (1 - shift), D / (1 - shift))
    return Realization(A + shift * np.eye(len(A)), B, C, D)


def _shrunk_boundary(shift: float, *, is_circle: bool) -> Boundary:
    """The boundary of the stability region that has shrunk by `shift`."""
    if is_circle:
        return Boundary(1 - shift, 1 - shift, -1.0, 1.0)
    return Boundary(1.0, -shift, 0.0, 1.0)


@dataclass(frozen=True)
class CriticalShift:
    """A bracket of the critical shift: `shifted` is passive at `safe`, and not strictly at `limit`.

    `cause` says what sets the limit, and `omega` at which frequency: the margin of D, a pole that
    reaches the boundary, or the margin at a frequency. `hints` are the frequencies that the search
    found critical, `omega` among them.
    """

    safe: float
    limit: float
    omega: float
    cause: Cause
    hints: Array


def critical_shift(system: Realization, tol: float, *, discrete: bool = False) -> CriticalShift:
    """The greatest shift that leaves a model positive real; negative if it is not."""
    hints, where = np.zeros(0), {}
    is_circle = discrete and system.n > 0
    boundary_at = partial(_shrunk_boundary, is_circle=is_circle)

    def violation(shift: float) -> float:
        """The highest peak found of the violation of G − shift·I; `where` gets its frequency."""
        response = Response(system, boundary_at(shift))
        omega, values = _excess(response, np.union1d(response.starts(), hints), -shift, tol)
        where[shift] = float(omega[values.argmax()])
        return float(values.max())

    limit, omega, cause = _first_limit(system, discrete=discrete)
    # `size` is the scale of shifts. If the limit is 0 it is the noise floor, taken on a boundary
    # that lies at least 1 away from all poles.
    far = Response(system, boundary_at(limit - abs(limit) - 1))
    size, slack = max(abs(limit), noise_floor(far, "positive_real")), tol / 2
    # Closer to a pole than it is known, the test would see only rounding.
    pole_error = system.spectrum.pole_errors(boundary_at(limit)).max() if cause == "pole" else 0.0

    def step_back() -> float:
        """How far below the limit the next test is made."""
        # A relative step vanishes at a limit of 0, so a few units of rounding are added.
        rounding = 4 * EPS * size * (limit <= 0) + _CIRCLE_ROUNDING * is_circle
        return slack * abs(limit) + (rounding + 2 * float(pole_error) * (cause == "pole"))

    for _ in range(_MOST_TESTS):
        safe = limit - step_back()
        if violation(safe) > 0:
            # Go down geometrically to a shift without a violation. The root between the two is the
            # new limit.
            low = 0.0 if safe > 0 else 2 * safe - size
            while violation(low) > 0:
                low = 4 * low - size
            # 4 ε is the least `rtol` that brentq accepts; `xtol` is made negligible.
            root = scipy.optimize.brentq(
                violation, low, safe, xtol=1e-300, rtol=max(tol / _FINER, 4 * EPS), disp=False
            )
            violation(root)
            limit, omega, cause = float(root), where[root], "frequency"
            safe = limit - step_back()
        bands = bands_short_of(Response(system, boundary_at(safe)), "positive_real", safe, hints)
        if not bands:
            omega = abs(omega) if system.is_real else omega
            hints = np.union1d(hints, [omega])
            return CriticalShift(safe=safe, limit=limit, omega=omega, cause=cause, hints=hints)
        hints = np.union1d(hints, [band.omega for band in bands])
        if violation(safe) <= 0:  # only rounding failed the test, so step back further
            slack = min(2 * slack, 0.5)
    raise ConvergenceError("no passive shift of the model was found", -math.inf, limit)


def _first_limit(system: Realization, *, discrete: bool) -> tuple[float, float, Cause]:
    """(limit, omega, cause) for the lesser of λmin (D + D*)/2 and the least depth of a pole."""
    limit, poles = _least_feedthrough(system.D)[0], system.spectrum.poles
    depth = boundary_of(discrete).depth(poles)
    if not depth.min(initial=math.inf) < limit:
        return limit, math.inf, "feedthrough"
    pole = complex(poles[depth.argmin()])
    on_circle = math.inf if pole.real < 0 == pole.imag else math.tan(cmath.phase(pole) / 2)
    return float(depth.min()), on_circle if discrete else pole.imag, "pole"


def _excess(
    response: Response, omega: Array, level: float, tol: float, above: float | None = None
) -> tuple[Array, Array]:
    """(omega, violation − level), with samples added at the peaks that may reach `above`."""
    measure = Violation("positive_real", *response.system.D.shape)

    def sample(omega: Array) -> Array:
        return evaluate(response, measure.values, omega) - level

    noise = tol * abs(level) / _FINER
    return climb(sample, omega, sample(omega), _PEAK_TOL, noise=noise, above=above)


def with_errors(
    found: CriticalShift, system: Realization, whole: Realization, tol: float, *, discrete: bool
) -> CriticalShift:
    """The bracket of a passive `system`, widened until it holds for `whole`.

    That is the model as given, which may have hidden states besides those of `system`.
    """
    is_circle = discrete and system.n > 0
    # The poles of `whole` that `system` has too.
    spectrum, kept = whole.spectrum, np.arange(whole.n)
    if system.n < whole.n:
        kept = np.abs(system.spectrum.poles[:, None] - spectrum.poles).argmin(axis=1)
    whole = whole if system.n else system
    d_margin, d_error = _least_feedthrough(whole.D)

    def surely_passive(shift: float) -> bool:
        """Whether D, the poles and the peaks all pass at this shift, beyond their errors."""
        edge = _shrunk_boundary(shift, is_circle=is_circle)
        if shift > d_margin - d_error or (spectrum.sides(edge)[kept] <= 0).any():
            return False
        omega = np.union1d(Response(system, edge).starts(), found.hints)
        return _stays_below(Response(whole, edge), omega, -shift, tol)

    def surely_not_strict(shift: float) -> bool:
        """Whether D, a pole or the critical frequency fails at this shift, beyond its error."""
        if shift >= d_margin + d_error or (is_circle and shift >= 1):
            return True
        edge = _shrunk_boundary(shift, is_circle=is_circle)
        if (spectrum.sides(edge)[kept] < 0).any():
            return True
        if found.cause != "frequency":
            return False
        value, error = _enclosed(Response(whole, edge), np.array([found.omega]))
        return bool(value[0] - error[0] >= -shift)

    step, circle_error = EPS * max(abs(found.limit), EPS * d_margin), _CIRCLE_ROUNDING * is_circle
    first_retreat = max(step, (found.limit - found.safe) / _WIDENING)
    safe = _moved_until(lambda at: at <= 0 or surely_passive(at), found.safe, -first_retreat)
    limit = _moved_until(surely_not_strict, max(found.limit, step), step)
    return replace(found, safe=max(safe - circle_error, 0.0), limit=limit + circle_error)


def _moved_until(holds: Callable[[float], bool], start: float, step: float) -> float:
    """The first of start, start + step, start + _WIDENING · step, ... at which `holds` is true."""
    shift = start
    while not holds(shift):
        shift, step = start + step, _WIDENING * step
    return shift


def _least_feedthrough(D: Array) -> tuple[float, float]:
    """λmin (D + D*)/2 and its error: a few ε of the norm, or none if D + D* is diagonal."""
    H = hermitian_part(D)
    is_coupled = np.count_nonzero(H) > np.count_nonzero(np.diag(H))
    return float(np.linalg.eigvalsh(H)[0]), 4 * EPS * frobenius(H) * is_coupled


def _enclosed(response: Response, omega: Array) -> tuple[Array, Array]:
    """The violation to the last digit, and its error. With several ports, `eigvalsh` adds some."""
    G, entry_errors = response.enclosure(omega)
    error = np.linalg.norm(entry_errors + 2 * EPS * np.abs(G) * (G.shape[1] > 1), axis=(1, 2))
    return Violation("positive_real", *G.shape[1:]).values(G), error


def _stays_below(response: Response, omega: Array, level: float, tol: float) -> bool:
    """Whether the peaks of the violation among these frequencies are surely below `level`."""
    omega, excess = _excess(response, omega, level, tol, above=0.0)
    is_close = ~(excess + response.sensitivity(omega).error < 0)
    peaks = np.intersect1d(local_maxima(excess), np.flatnonzero(is_close))
    if not is_close.any():
        return True
    # The cheap bound is often far too large, so the close peaks are computed to the last digit.
    # The error of the fast values may also have misplaced a peak, so the observed one is added.
    peaks = np.union1d(peaks, [np.argmax(np.where(is_close, excess, -np.inf))])
    value, error = _enclosed(response, omega[peaks])
    if (value + error + np.abs(value - level - excess[peaks]) <= level).all():
        return True
    if (value + error > level).any() or not response.can_be_refined(len(omega)):
        return False
    omega, excess = _excess(response.refined(), omega, level, tol, above=0.0)
    value, error = _enclosed(response, omega[local_maxima(excess)])
    return bool((value + error <= level).all())
