"""Violated bands of a model whose response is unbounded on the boundary.

Such a model has poles on the boundary or a polynomial part. The poles have settled its verdict
already, so the tolerances of the band search here affect only the bands that are reported.
"""

from __future__ import annotations

from functools import partial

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

# To miss a pole at ω exactly, G is taken at ω (1 + _NUDGE): about 1000 ε away, which survives
# rounding. For ω = 0 it is taken at _NUDGE_AT_ZERO · min|p|, far below every time scale.
_NUDGE, _NUDGE_AT_ZERO = 3e-13, 1e-30
# The true pole is taken to lie in the disc of radius _ERROR_FACTOR · err(p) about the computed one.
# The safety factor is there because err(p) is of first order.
_ERROR_FACTOR = 4
# A pole with |p| ≤ _INTEGRATOR · (that radius) is an integrator, and sets no time scale. Empirical,
# and generous, since rounding scatters a multiple integrator widely.
_INTEGRATOR = 25
# Crossings with |ω| ≥ _FAR_ABOVE · max|p| or |ω| ≤ _FAR_BELOW · min|p| are ignored. Rounding moves
# eigenvalues at ∞ and 0 to about 1/ε and ε times the poles, and this leaves three digits spare.
_FAR_ABOVE, _FAR_BELOW = 1e12, 1e-12
# A violation ≤ _NOISE · ‖G‖_F, or 450 ε, is the rounding of the lossless part, which dominates ‖G‖
# near its poles.
_NOISE = 1e-13
# Above this order a block diagonal model gets its bands by subdivision, because the eigenvalue
# problem costs O(n³). Empirical.
_MOST_FOR_CROSSINGS = 400
# The subdivision starts from _STARTS frequencies, which only saves it rounds. It may miss a
# violation ≤ _SLACK · typical gain, a hundredth of the default ceiling.
_STARTS, _SLACK = 60, 1e-10


def with_polynomial(response: Response, polynomial: tuple[Array, ...], omega: Array) -> Array:
    """G(λ) + M₁λ + M₂λ² + ... at finite points, nudged off any pole that lies exactly there."""
    omega = omega * (1 + _NUDGE) + _NUDGE_AT_ZERO * response.pole_range[0] * (omega == 0)
    points = response.boundary.points(omega)[:, None, None]
    G = response(omega)
    for power, coefficient in enumerate(polynomial, start=1):
        G += points**power * coefficient
    return G


def proper_problem(
    response: Response, polynomial: tuple[Array, ...], measure: Measure
) -> tuple[Response, Measure]:
    """A proper response, and a measure of it that equals `measure` of response + polynomial."""
    if not polynomial:
        return response, measure
    proper = Response(_rolled_off(response, polynomial), response.boundary)
    return proper, _OfRatio(measure, response.system.inputs)


def _rolled_off(response: Response, polynomial: tuple[Array, ...]) -> Realization:
    """A proper realization of [G; I] · f, where G includes a polynomial part of degree k.

    The filter f is 1/z^k in discrete time, and otherwise (r/(s + r))^k with r = max|p|.
    """
    system, degree = response.system, len(polynomial)
    rate = 1.0 if response.boundary.c else response.pole_range[1]
    identity = np.eye(system.inputs)
    chain = np.eye(degree, k=-1) - np.eye(degree) * (not response.boundary.c)
    A, B = np.kron(rate * chain, identity), np.kron(rate * np.eye(degree, 1), identity)
    C = np.kron(np.eye(1, degree, degree - 1), identity)
    whole = series(system, Realization(A, B, C, 0 * identity))
    # λʲf is the j-th derivative of the filter's output: a row of its states, with feedthrough only
    # for j = k.
    extra, D, derivative = np.zeros((system.outputs, len(A))), whole.D, C
    for coefficient in polynomial:
        D = coefficient @ derivative @ B
        derivative = derivative @ A
        extra = extra + coefficient @ derivative
    pad = ((0, 0), (0, system.n))
    outputs = np.vstack([whole.C + np.pad(extra, pad), np.pad(C, pad)])
    stacked = Realization.computed(whole.A, whole.B, outputs, np.vstack([D, 0 * identity]))
    return conditioned(Pencil.of(stacked), response.boundary).core


class _OfRatio(Measure):
    """A measure of G, given the stack [G; I] · f that `_rolled_off` realizes."""

    is_lipschitz = False

    def __init__(self, measure: Measure, inputs: int) -> None:
        self.measure, self.inputs = measure, inputs

    def values(self, G: Array, floor: float = -np.inf) -> Array:
        """The measure of (Gf)/f."""
        return self.measure.values(G[:, : -self.inputs] / G[:, -1:, -1:])

    def errors(self, G: Array, spread: Array, values: Array) -> Array:
        """The first-order error of that ratio: ‖error‖ · ‖stack‖/|f|²."""
        size, change = (np.linalg.norm(M, axis=(1, 2)) for M in (G, spread))
        return np.asarray(change * size / np.maximum(np.abs(G[:, -1, -1]) ** 2, 1e-300))

    def form(self, level: float, scaling: Array) -> Array:
        """The same form in [G; I] · f, which scales it by |f|² and keeps its crossings."""
        return np.pad(self.measure.form(level, scaling), (0, self.inputs))


def unbounded_bands(
    response: Response, polynomial: tuple[Array, ...], measure: Violation
) -> list[Band]:
    """The violated bands of response + polynomial, which may end at poles on the boundary.

    The sign of the violation can change only at a crossing or at a pole, so one sample between any
    two of these decides it.
    """
    is_large = response.system.n > _MOST_FOR_CROSSINGS or not response.allows_dense_work
    if is_large and not polynomial and is_modal_and_large(response):
        return _by_subdivision(response, measure)
    proper, proper_measure = proper_problem(response, polynomial, measure)
    found = crossings(proper, proper_measure.form(0.0, np.zeros(0)))
    poles, (low, high) = response.axis_poles, response.span
    radius = _ERROR_FACTOR * response.spectrum.pole_errors(response.boundary)
    # Away from a multiple pole the response is small beside the terms that it is the sum of.
    values_of = response if response.spectrum.is_modal else response.refined()
    # The map from the circle to the axis stretches an error by about 1 + |p|².
    least = _INTEGRATOR * radius * (1 + np.abs(poles) ** 2 * bool(response.boundary.c))
    size = np.abs(poles[np.abs(poles) > least])
    slow, fast = (float(size.min()), float(size.max())) if size.size else (1.0, 1.0)
    found = np.concatenate([found, poles.imag])
    resolved = (np.abs(found) < _FAR_ABOVE * fast) & (np.abs(found) > _FAR_BELOW * slow)
    edges = np.union1d(found[(found > low) & (found < high) & resolved], [low, 0.0, high])
    omega = between(edges, fast)

    def violation(omega: Array) -> Array:
        """The violation beyond rounding; `inf` within the error disc of a pole."""
        values, clear = np.full(len(omega), np.inf), _is_resolved(response, omega)
        G = with_polynomial(values_of, polynomial, omega[clear])
        values[clear] = measure.values(G) - _NOISE * np.linalg.norm(G, axis=(1, 2))
        return values

    omega = omega[_is_resolved(response, omega)]
    return collect_bands(violation, omega, violation(omega), edges, lambda w: violation(w) > 0)


def _is_resolved(response: Response, omega: Array) -> Array:
    """Which frequencies lie outside the error discs of all poles near the boundary."""
    spectrum, boundary = response.spectrum, response.boundary
    radius = _ERROR_FACTOR * spectrum.pole_errors(boundary)
    near = (radius > 0) | (spectrum.sides(boundary) == 0)
    distances = np.abs(boundary.points(omega)[:, None] - spectrum.poles[near])
    return np.asarray((distances > radius[near]).all(axis=1))


def _by_subdivision(response: Response, measure: Violation) -> list[Band]:
    """The bands of a block diagonal model whose violation exceeds the error of its values."""
    violation = partial(evaluate, response, measure.values)

    def is_significant(omega: Array) -> Array:
        """Whether the violation exceeds its error bound, outside the error discs of the poles."""
        is_beyond_error = violation(omega) > response.sensitivity(omega).error
        return np.asarray(is_beyond_error & _is_resolved(response, omega))

    slack = _SLACK * Allowance(response, measure).typical_gain
    omega = response.starts(_STARTS)
    with np.errstate(all="ignore"):  # an interval that holds a pole has no bound
        omega, values, _ = cover_signs(response, measure, omega, violation(omega), slack)
        return collect_bands(violation, omega, values, np.array(response.span), is_significant)
