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

# Gauss-Legendre nodes on a panel, and its length over the distance from its start to the nearest
# pole. The error falls like ρ^(−2 · nodes), where ρ belongs to the Bernstein ellipse through that
# pole. A pole abreast of the panel's start gives ρ ≈ 6.2, and so about 1e-16. Only one straight
# ahead gives as little as 3.4, or 2e-11.
_GAUSS_NODES, _PANEL_LENGTH = 10, 0.7
# An infinite band is integrated up to _FAR_END · max(its start, the largest pole). A strictly
# proper |ΔG|² decays as 1/ω², so the tail left out is of relative size 1/_FAR_END.
_FAR_END = 1e12


@dataclass(frozen=True, eq=False)
class Metric:
    """The norm ‖change · factor‖_F.

    If it is the H2 norm in a band, `everywhere` is the factor of the H2 norm over all frequencies,
    and `omega` and `root_weights` are the quadrature's nodes and the square roots of its weights.
    Otherwise `everywhere` is `factor`.
    """

    factor: Array
    everywhere: Array
    omega: Array | None = None
    root_weights: Array | None = None

    def norm(self, change: Array) -> float:
        return frobenius(change @ self.factor)

    def weighted(self, values: Array, *, is_real: bool) -> Array:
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


def h2_metric(
    form: Form, model: Model, band: tuple[float, float] | None, *, weighs_D: bool
) -> Metric:
    """The H2 norm of the change in G, over all frequencies or over a band.

    Over all frequencies its square is ‖ΔC L‖_F², where L L* is the controllability Gramian. With
    `weighs_D`, w · ‖ΔD‖_F² is added: w = 1 in discrete time, and (width of the band)/π otherwise.
    In a band it is (1/2π) ∫ ‖ΔG‖_F² dω over the band and its mirror image, by quadrature.
    """
    system = form.compact.system
    width = 1.0 if model.discrete or band is None else (band[1] - band[0]) / math.pi
    everywhere = scipy.linalg.block_diag(
        controllability_factor(system.A, system.B, discrete=model.discrete),
        np.eye(system.inputs) * (math.sqrt(width) if weighs_D else 0.0),
    )
    if band is None:
        return Metric(everywhere, everywhere)
    omega, weights = _quadrature(model, form.compact, band)
    rule = Metric(everywhere, everywhere, omega, np.sqrt(weights))
    samples = rule.weighted(form.states(omega), is_real=system.is_real)
    samples[system.n :] *= math.isfinite(width)  # in an infinite band ΔD has no finite norm
    return Metric(adjoint(triangular_factor(adjoint(samples))), everywhere, omega, np.sqrt(weights))


def _quadrature(model: Model, response: Response, band: tuple[float, float]) -> tuple[Array, Array]:
    """(nodes, weights) of Gauss panels that are short beside their distance from any pole.

    The weights include 1/2π, and dt. In discrete time the poles are mapped to the s-plane, and
    panels are also short enough to resolve zⁿ, which delays bring into G.
    """
    poles = response.spectrum.poles
    if model.dt:
        poles = np.log(poles[poles != 0]) / float(model.dt)
        poles = np.concatenate([poles, poles + 2j * math.pi / float(model.dt)])
    poles = np.concatenate([poles, poles.conj()])
    longest = 2 / (float(model.dt) * (response.system.n + 1)) if model.dt else math.inf
    end = band[1] if math.isfinite(band[1]) else _FAR_END * max(band[0], response.pole_range[1])
    edges = [band[0]]
    while edges[-1] < end:
        distance = np.abs(1j * edges[-1] - poles).min(initial=math.inf)
        edges.append(min(edges[-1] + min(_PANEL_LENGTH * distance, longest), end))
    nodes, weights = np.polynomial.legendre.leggauss(_GAUSS_NODES)
    half = np.diff(edges)[:, None] / 2
    frequency = (np.array(edges[:-1])[:, None] + half * (1 + nodes)).ravel()
    weights = (half * weights).ravel() * float(model.dt or 1.0) / math.pi
    if not response.is_symmetric:
        frequency, weights = np.concatenate([frequency, -frequency]), np.tile(weights / 2, 2)
    return model.prewarped(frequency), weights
