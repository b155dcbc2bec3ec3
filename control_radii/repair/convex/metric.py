"""The size of a change [ΔC, ΔD], as the Frobenius norm of its product with a factor."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from ...engine.response import Response
from ...linalg.arrays import Array, adjoint, frobenius, triangular_factor
from ...linalg.gramians import controllability_factor
from ...models.model import Model
from .form import Form

# Ten Gauss nodes integrate to rounding on a panel this long, against its distance from a pole.
_GAUSS_NODES, _PANEL_LENGTH = 10, 0.7
# A band without an end stops at this multiple of the fastest pole.
_FAR_END = 1e12


@dataclass(frozen=True, eq=False)
class Metric:
    """‖change · factor‖. In a band, `everywhere` is the factor of the H2 norm without one.

    `omega` and `root_weights` are then the quadrature rule.
    """

    factor: Array
    everywhere: Array
    omega: Array | None = None
    root_weights: Array | None = None

    def norm(self, change: Array) -> float:
        return frobenius(change @ self.factor)

    def weighted(self, values: Array, is_real: bool) -> Array:
        """Values at the nodes, side by side, such that the Frobenius norm is the metric."""
        assert self.root_weights is not None
        samples = np.hstack(list(values * self.root_weights[:, None, None]))
        return np.hstack([samples.real, samples.imag]) if is_real else samples


def entry_metric(form: Form, model: Model) -> Metric:
    """The Frobenius norm of the user's own entries."""
    system = form.compact.system
    to_user = np.eye(system.n) if form.has_shared_poles else model.to_core
    factor = scipy.linalg.block_diag(to_user, np.eye(system.inputs))
    return Metric(factor, factor)


def h2_metric(form: Form, model: Model, counts_D: bool, band: tuple[float, float] | None) -> Metric:
    """The H2 norm of the change in G, over all frequencies or over a band."""
    system = form.compact.system
    width = 1.0 if model.discrete or band is None else (band[1] - band[0]) / math.pi
    everywhere = scipy.linalg.block_diag(
        controllability_factor(system.A, system.B, model.discrete),
        np.eye(system.inputs) * (math.sqrt(width) if counts_D else 0.0),
    )
    if band is None:
        return Metric(everywhere, everywhere)
    omega, weights = _quadrature(model, form.compact, band)
    rule = Metric(everywhere, everywhere, omega, np.sqrt(weights))
    samples = rule.weighted(form.states(omega), system.is_real)
    samples[system.n :] *= math.isfinite(width)
    return Metric(adjoint(triangular_factor(adjoint(samples))), everywhere, omega, np.sqrt(weights))


def _quadrature(model: Model, response: Response, band: tuple[float, float]) -> tuple[Array, Array]:
    """Gauss panels no longer than their distance from a pole; weights include 1/2π."""
    poles = response.spectrum.poles
    if model.dt:
        poles = np.log(poles[poles != 0]) / float(model.dt)
        poles = np.concatenate([poles, poles + 2j * math.pi / float(model.dt)])
    poles = np.concatenate([poles, poles.conj()])
    longest = 2 / (float(model.dt) * (response.system.n + 1)) if model.dt else math.inf
    end = band[1] if math.isfinite(band[1]) else _FAR_END * max(band[0], response.pole_range[1])
    edges = [band[0]]
    while edges[-1] < end:
        reach = np.abs(1j * edges[-1] - poles).min(initial=math.inf)
        edges.append(min(edges[-1] + min(_PANEL_LENGTH * reach, longest), end))
    nodes, weights = np.polynomial.legendre.leggauss(_GAUSS_NODES)
    half = np.diff(edges)[:, None] / 2
    frequency = (np.array(edges[:-1])[:, None] + half * (1 + nodes)).ravel()
    weights = (half * weights).ravel() * float(model.dt or 1.0) / math.pi
    if not response.is_symmetric:
        frequency, weights = np.concatenate([frequency, -frequency]), np.tile(weights / 2, 2)
    return model.prewarped(frequency), weights
