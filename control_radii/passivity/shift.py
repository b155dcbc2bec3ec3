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

# Each failed test adds a frequency or doubles the step back, so a few dozen is already extreme.
_MOST_TESTS = 200
# Peaks and roots are located this much more finely than the bracket is wide.
_FINER = 50
# The relative height within which a lower peak is still climbed.
_RIVAL_PEAKS = 1e-3
# Each step outward is this much longer than the last, and so overstates an error by no more.
_WIDENING = 4
# How far the radius 1 − shift of a circle may be off.
_CIRCLE_ROUNDING = EPS


def shifted(system: Realization, shift: float, discrete: bool = False) -> Realization:
    """(A + shift·I, B, C, D − shift·I); in discrete time (A, B, C, D − shift·I)/(1 − shift)."""
    A, B, C, D = system.matrices
    D = D - shift * np.eye(len(D))
    if discrete:
        return Realization(A / (1 - shift), B / (1 - shift), C / (1 - shift), D / (1 - shift))
    return Realization(A + shift * np.eye(len(A)), B, C, D)


def _edge(shift: float, is_circle: bool) -> Boundary:
    """The boundary of the stability region that has shrunk by `shift`."""
    if is_circle:
        return Boundary(1 - shift, 1 - shift, -1.0, 1.0)
    return Boundary(1.0, -shift, 0.0, 1.0)


@dataclass(frozen=True)
class CriticalShift:
    """`shifted` is passive at `safe`, and is not strictly so at `limit`."""

    safe: float
    limit: float
    omega: float
    cause: str
    hints: Array


def critical_shift(system: Realization, tol: float, discrete: bool = False) -> CriticalShift:
    """The greatest shift that leaves a model positive real; negative if it is not."""
    spectrum = system.spectrum
    measure = Violation("positive_real", system.outputs, system.inputs)
    hints, where = np.zeros(0), {}
    is_circle = discrete and system.n > 0

    def response_at(shift: float) -> Response:
        return Response(system, _edge(shift, is_circle))

    def violation(shift: float) -> float:
        response = response_at(shift)

        def sample(omega: Array) -> Array:
            return evaluate(response, measure.values, omega) + shift

        omega = np.union1d(response.starts(), hints)
        omega, values = climb(
            sample, omega, sample(omega), _RIVAL_PEAKS, noise=tol * abs(shift) / _FINER
        )
        where[shift] = float(omega[values.argmax()])
        return float(values.max())

    limit = float(np.linalg.eigvalsh(hermitian_part(system.D))[0])
    omega, cause = math.inf, "feedthrough"
    depth = boundary_of(discrete).depth(spectrum.poles)
    if system.n and depth.min() < limit:
        pole = complex(spectrum.poles[depth.argmin()])
        limit, omega, cause = float(depth.min()), pole.imag, "pole"
        if discrete:
            omega = math.inf if pole.real < 0 == pole.imag else math.tan(cmath.phase(pole) / 2)
    size = max(abs(limit), noise_floor(response_at(limit - abs(limit) - 1), "positive_real"))
    slack = tol / 2
    blur = _CIRCLE_ROUNDING * is_circle
    # Closer to a pole than it is known, the test would see only rounding.
    doubt = float(spectrum.pole_errors(_edge(limit, is_circle)).max()) if cause == "pole" else 0.0

    def step_back() -> float:
        rounding = 4 * EPS * size * (limit <= 0) + blur + 2 * doubt * (cause == "pole")
        return slack * abs(limit) + rounding

    for _ in range(_MOST_TESTS):
        safe = limit - step_back()
        if violation(safe) > 0:
            low = 0.0 if safe > 0 else 2 * safe - size
            while violation(low) > 0:
                low = 4 * low - size
            root = scipy.optimize.brentq(
                violation, low, safe, xtol=1e-300, rtol=max(tol / _FINER, 4 * EPS), disp=False
            )
            violation(root)
            limit, omega, cause = float(root), where[root], "frequency"
            safe = limit - step_back()
        bands = bands_short_of(response_at(safe), "positive_real", safe, hints)
        if not bands:
            omega = abs(omega) if system.is_real else omega
            return CriticalShift(safe, limit, omega, cause, np.union1d(hints, [omega]))
        hints = np.union1d(hints, [band.omega for band in bands])
        if violation(safe) <= 0:
            slack = min(2 * slack, 0.5)
    raise ConvergenceError("no passive shift of the model was found", -math.inf, limit)


def with_errors(
    found: CriticalShift, system: Realization, whole: Realization, tol: float, discrete: bool
) -> CriticalShift:
    """The bracket of a passive `system`, widened until it holds for `whole`.

    That is the model as given, which may have hidden states besides those of `system`.
    """
    is_circle = discrete and system.n > 0
    measure, spectrum = Violation("positive_real", *whole.D.shape), whole.spectrum
    seen = np.arange(whole.n)
    if system.n < whole.n:
        seen = np.abs(system.spectrum.poles[:, None] - spectrum.poles).argmin(axis=1)
    whole = whole if system.n else system
    room, room_error = _least_feedthrough(whole.D)

    def surely_passive(shift: float) -> bool:
        edge = _edge(shift, is_circle)
        if shift > room - room_error or (spectrum.sides(edge)[seen] <= 0).any():
            return False
        omega = np.union1d(Response(system, edge).starts(), found.hints)
        return _stays_below(Response(whole, edge), measure, omega, -shift, tol)

    def surely_not_strict(shift: float) -> bool:
        if shift >= room + room_error or (is_circle and shift >= 1):
            return True
        edge = _edge(shift, is_circle)
        if (spectrum.sides(edge)[seen] < 0).any():
            return True
        if found.cause != "frequency":
            return False
        value, error = _enclosed(Response(whole, edge), measure, np.array([found.omega]))
        return bool(value[0] - error[0] >= -shift)

    step, blur = EPS * max(abs(found.limit), EPS * room), _CIRCLE_ROUNDING * is_circle
    first_retreat = max(step, (found.limit - found.safe) / _WIDENING)
    safe = _moved_until(lambda at: at <= 0 or surely_passive(at), found.safe, -first_retreat)
    limit = _moved_until(surely_not_strict, max(found.limit, step), step)
    return replace(found, safe=max(safe - blur, 0.0), limit=limit + blur)


def _moved_until(holds: Callable[[float], bool], start: float, step: float) -> float:
    shift = start
    while not holds(shift):
        shift, step = start + step, _WIDENING * step
    return shift


def _least_feedthrough(D: Array) -> tuple[float, float]:
    """λmin (D + D*)/2 and its error, which is none if the ports are not coupled."""
    H = hermitian_part(D)
    is_coupled = np.count_nonzero(H) > np.count_nonzero(np.diag(H))
    return float(np.linalg.eigvalsh(H)[0]), 4 * EPS * frobenius(H) * is_coupled


def _enclosed(response: Response, measure: Violation, omega: Array) -> tuple[Array, Array]:
    """The violation to the last digit, and its error."""
    G, spread = response.enclosure(omega)
    error = np.linalg.norm(spread + 2 * EPS * np.abs(G) * (G.shape[1] > 1), axis=(1, 2))
    return measure.values(G), error


def _stays_below(
    response: Response, measure: Violation, omega: Array, level: float, tol: float
) -> bool:
    """Whether the peaks of the violation among these positions are surely below `level`."""
    noise = tol * abs(level) / _FINER

    def climbed(response: Response, omega: Array) -> tuple[Array, Array]:
        def sample(omega: Array) -> Array:
            return evaluate(response, measure.values, omega) - level

        return climb(sample, omega, sample(omega), _RIVAL_PEAKS, noise=noise, above=0.0)

    omega, excess = climbed(response, omega)
    is_close = ~(excess + response.sensitivity(omega).error < 0)
    peaks = np.intersect1d(local_maxima(excess), np.flatnonzero(is_close))
    if not is_close.any():
        return True
    # The cheap bound is often far too large. What the fast values are really off by may have
    # moved a peak too, so it counts once more.
    peaks = np.union1d(peaks, [np.argmax(np.where(is_close, excess, -np.inf))])
    value, error = _enclosed(response, measure, omega[peaks])
    if (value + error + np.abs(value - level - excess[peaks]) <= level).all():
        return True
    if (value + error > level).any() or not response.can_be_refined(len(omega)):
        return False
    omega, excess = climbed(response.refined(), omega)
    value, error = _enclosed(response, measure, omega[local_maxima(excess)])
    return bool((value + error <= level).all())
