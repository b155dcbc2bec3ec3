"""Violated bands of a model whose response is unbounded on the boundary."""

from __future__ import annotations

import numpy as np

from ..engine.certificates.branch_bound import is_modal_and_large
from ..engine.certificates.crossings import crossings
from ..engine.certificates.subdivision import cover_signs
from ..engine.climb import between
from ..engine.measure import Measure
from ..engine.response import Response, evaluate
from ..linalg.arrays import Array
from ..linalg.conditioning import conditioned
from ..linalg.precise import Pencil
from ..linalg.realization import Realization, series
from ..measures.gain import Violation
from .allowance import Allowance
from .bands import Band, collect_bands

# The relative step off a pole, of about a thousand units of rounding; and that off one at 0.
_HAIR, _HAIR_AT_ZERO = 3e-13, 1e-30
# Rounding may put a pole so many times its first-order uncertainty away.
_CLOUD = 4
# A pole within so many clouds of the origin is an integrator, and sets no time scale.
_INTEGRATOR = 25
# Crossings this factor beyond the fastest pole, or below the slowest, are rounded ends of the axis.
_FAR_ABOVE, _FAR_BELOW = 1e12, 1e-12
# A violation below this share of ‖G‖ is the rounding of its lossless part.
_NOISE = 1e-13
# Above so many states, the bands of a block diagonal model come from halving intervals.
_MOST_FOR_CROSSINGS = 400
# The halving starts from so many positions, and ignores violations below this share of the gain.
_STARTS, _SLACK = 60, 1e-10


def with_polynomial(response: Response, polynomial: tuple[Array, ...], omega: Array) -> Array:
    """The whole response at finite points, a hair away from any pole that lies there."""
    omega = omega * (1 + _HAIR) + _HAIR_AT_ZERO * response.pole_range[0] * (omega == 0)
    points = response.boundary.points(omega)[:, None, None]
    G = response(omega)
    for power, coefficient in enumerate(polynomial, start=1):
        G += points**power * coefficient
    return G


def rolled_off(response: Response, polynomial: tuple[Array, ...]) -> Realization:
    """A proper realization of [G; I]/(λ − pole)^k, for a pole off the boundary."""
    system, degree = response.system, len(polynomial)
    rate = 1.0 if response.boundary.c else response.pole_range[1]
    identity = np.eye(system.inputs)
    chain = np.eye(degree, k=-1) - np.eye(degree) * (not response.boundary.c)
    A, B = np.kron(rate * chain, identity), np.kron(rate * np.eye(degree, 1), identity)
    C = np.kron(np.eye(1, degree, degree - 1), identity)
    whole = series(system, Realization(A, B, C, 0 * identity))
    extra, D, derivative = np.zeros((system.outputs, len(A))), whole.D, C
    for coefficient in polynomial:
        D = coefficient @ derivative @ B
        derivative = derivative @ A
        extra = extra + coefficient @ derivative
    pad = ((0, 0), (0, system.n))
    outputs = np.vstack([whole.C + np.pad(extra, pad), np.pad(C, pad)])
    stacked = Realization.computed(whole.A, whole.B, outputs, np.vstack([D, 0 * identity]))
    return conditioned(Pencil.of(stacked), response.boundary).core


class Fraction(Measure):
    """A measure of G, given the response of its `rolled_off` form."""

    is_lipschitz = False

    def __init__(self, measure: Measure, inputs: int) -> None:
        self.measure, self.inputs = measure, inputs

    def values(self, G: Array, floor: float = -np.inf) -> Array:
        return self.measure.values(G[:, : -self.inputs] / G[:, -1:, -1:])

    def errors(self, G: Array, spread: Array, values: Array) -> Array:
        size, change = (np.linalg.norm(M, axis=(1, 2)) for M in (G, spread))
        return np.asarray(change * size / np.maximum(np.abs(G[:, -1, -1]) ** 2, 1e-300))

    def form(self, level: float, scaling: Array) -> Array:
        return np.pad(self.measure.form(level, scaling), (0, self.inputs))


def unbounded_bands(
    response: Response, polynomial: tuple[Array, ...], measure: Violation
) -> list[Band]:
    """Bands between the poles on the boundary, and out to one at infinity."""
    is_large = response.system.n > _MOST_FOR_CROSSINGS or not response.allows_dense_work
    if is_large and not polynomial and is_modal_and_large(response):
        return _by_subdivision(response, measure)
    source, form = response, measure.form(0.0, np.zeros(0))
    if polynomial:
        source = Response(rolled_off(response, polynomial), response.boundary)
        form = Fraction(measure, measure.inputs).form(0.0, np.zeros(0))
    found = crossings(source, form)
    poles, (low, high) = response.axis_poles, response.span
    cloud = _CLOUD * response.spectrum.pole_errors(response.boundary)
    # Away from a multiple pole the response is small beside the terms that it is the sum of.
    values_of = response if response.spectrum.is_modal else response.refined()
    blur = _INTEGRATOR * cloud * (1 + np.abs(poles) ** 2 * bool(response.boundary.c))
    size = np.abs(poles[(np.abs(poles) > blur) & (poles != 0)])
    slow, fast = (float(size.min()), float(size.max())) if size.size else (1.0, 1.0)
    found = np.concatenate([found, poles.imag])
    resolved = (np.abs(found) < _FAR_ABOVE * fast) & (np.abs(found) > _FAR_BELOW * slow)
    edges = np.union1d(found[(found > low) & (found < high) & resolved], [low, 0.0, high])
    omega = between(edges, fast)

    def violation(omega: Array) -> Array:
        values, clear = np.full(len(omega), np.inf), _is_resolved(response, omega)
        G = with_polynomial(values_of, polynomial, omega[clear])
        values[clear] = measure.values(G) - _NOISE * np.linalg.norm(G, axis=(1, 2))
        return values

    omega = omega[_is_resolved(response, omega)]
    return collect_bands(violation, omega, violation(omega), edges, lambda w: violation(w) > 0)


def _is_resolved(response: Response, omega: Array) -> Array:
    """False in the cloud into which rounding turns a pole."""
    poles, boundary = response.spectrum.poles, response.boundary
    cloud = _CLOUD * response.spectrum.pole_errors(boundary)
    near = (cloud > 0) | (boundary.depth(poles) == 0)
    distances = np.abs(boundary.points(omega)[:, None] - poles[near])
    return np.asarray((distances > cloud[near]).all(axis=1))


def _by_subdivision(response: Response, measure: Violation) -> list[Band]:
    """The bands of a block diagonal model whose violation exceeds the error of its values."""

    def violation(omega: Array) -> Array:
        return evaluate(response, measure.values, omega)

    def is_significant(omega: Array) -> Array:
        is_beyond_error = violation(omega) > response.sensitivity(omega).error
        return np.asarray(is_beyond_error & _is_resolved(response, omega))

    slack = _SLACK * Allowance(response, measure).typical_gain
    omega = response.starts(_STARTS)
    with np.errstate(all="ignore"):  # an interval that holds a pole has no bound
        omega, values, _ = cover_signs(response, measure, omega, violation(omega), slack)
        return collect_bands(violation, omega, values, np.array(response.span), is_significant)
