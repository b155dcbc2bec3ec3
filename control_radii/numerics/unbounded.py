"""Violated bands of a model whose response is unbounded on the boundary."""

from __future__ import annotations

import numpy as np

from ..models.checks import Array
from ..models.realization import Realization, series
from .bands import Band, collect_bands
from .climb import between
from .crossings import crossings
from .measures import Measure, Violation
from .response import Response


def with_polynomial(response: Response, polynomial: tuple[Array, ...], omega: Array) -> Array:
    """The whole response at finite points, a hair away from any pole that lies there."""
    omega = omega * (1 + 3e-13) + 1e-30 * response.pole_range[0] * (omega == 0)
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
    return Realization(whole.A, whole.B, outputs, np.vstack([D, 0 * identity])).balanced()


class Fraction(Measure):
    """A measure of G, given the response of its `rolled_off` form."""

    def __init__(self, measure: Measure, inputs: int) -> None:
        self.measure, self.inputs = measure, inputs

    def values(self, G: Array, floor: float = -np.inf) -> Array:
        return self.measure.values(G[:, : -self.inputs] / G[:, -1:, -1:])

    def form(self, level: float, scaling: Array) -> Array:
        return np.pad(self.measure.form(level, scaling), (0, self.inputs))


def spare_positions(response: Response) -> Array:
    """A grid on the unit circle, where a multiple pole at z = ±1 can spoil the crossings."""
    omega = np.tan(np.linspace(-1.56, 1.56, 256 if response.boundary.c else 0))
    return omega[omega > response.span[0]]


def unbounded_bands(
    response: Response, polynomial: tuple[Array, ...], measure: Violation
) -> list[Band]:
    """Bands between the poles on the boundary, and out to one at infinity."""
    source, form = response, measure.form(0.0, np.zeros(0))
    if polynomial:
        source = Response(rolled_off(response, polynomial), response.boundary)
        form = Fraction(measure, measure.inputs).form(0.0, np.zeros(0))
    found = _guessed_edges(source, form)
    poles, (low, high) = response.axis_poles, response.span
    cloud = 100 * response.spectrum.uncertainty(response.boundary)
    blur = cloud * (1 + np.abs(poles) ** 2 * bool(response.boundary.c))
    size = np.abs(poles[(np.abs(poles) > blur) & (poles != 0)])
    slow, fast = (float(size.min()), float(size.max())) if size.size else (1.0, 1.0)
    found = np.concatenate([found, poles.imag])
    resolved = (np.abs(found) < 1e12 * fast) & (np.abs(found) > 1e-12 * slow)
    edges = np.union1d(found[(found > low) & (found < high) & resolved], [low, 0.0, high])
    omega = np.union1d(between(edges, fast), spare_positions(response))

    def is_resolved(omega: Array) -> Array:
        """False in the cloud into which rounding turns a multiple pole."""
        distances = np.abs(response.boundary.points(omega)[:, None] - response.spectrum.poles)
        return np.asarray((distances > cloud).all(axis=1))

    def violation(omega: Array) -> Array:
        values, clear = np.full(len(omega), np.inf), is_resolved(omega)
        G = with_polynomial(response, polynomial, omega[clear])
        values[clear] = measure.values(G) - 1e-13 * np.linalg.norm(G, axis=(1, 2))
        return values

    omega = omega[is_resolved(omega)]
    return collect_bands(violation, omega, violation(omega), edges, lambda w: violation(w) > 0)


def _guessed_edges(response: Response, form: Array) -> Array:
    """Crossings; poles at both z = ±1 defeat the bilinear map, and are pulled inward first."""
    A, B, C, D = response.system.matrices
    for pull in (1e-9, 1e-6, 1e-3):
        try:
            return crossings(response, form)
        except np.linalg.LinAlgError:
            response = Response(Realization(A * (1 - pull), B, C, D), response.boundary)
    return crossings(response, form)
