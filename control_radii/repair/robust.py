"""The passivity radius as a function of a structured change, for `min_radius`."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..engine.climb import climb, local_maxima
from ..engine.response import Response, evaluate
from ..linalg.arrays import Array, frobenius
from ..measures.ascent import strength_and_gradient
from ..models.model import Model
from ..models.structure import Pattern, pattern_of
from ..optimizers.two_level import Linearization
from ..passivity.constraints import ModelConstraints
from ..passivity.verdict import examine
from ..radii.loop import loop_measure
from ..radii.passivity_search import dense_passivity_radius, perturbation_plant


class RadiusMargin(ModelConstraints):
    """The constraints r(ω) − radius ≥ 0, at the local minima over frequency of r(ω).

    r(ω) is the norm of the least complex change of [[A, B], [C, D]] that ends strict passivity at
    ω. The passivity radius is its infimum. `hints` are the frequencies at which `certify` last
    found that infimum.
    """

    def __init__(self, model: Model, pattern: Pattern, kind: str, radius: float) -> None:
        super().__init__(model, pattern, kind, 0.0)
        self.radius = radius
        self.everything = pattern_of("ABCD", model.given)
        self.hints: Array = np.zeros(0)

    def linearize(self, z: Array, probes: list[Any]) -> Linearization | None:
        """The constraints and their gradients in z; None unless the model is strictly passive.

        A probe is a frequency and a perturbation of unit norm. Those of the 6 highest peaks of
        1/r(ω) are added to the last 20 `probes`. The counts and thresholds here trade time against
        the number of steps; `certify` alone decides whether the radius is reached.
        """
        changed = self.changed(z)
        report = examine(changed, self.kind, 1e-3)  # the margin itself is not needed accurately
        if not report.strict:
            return None
        response = Response(perturbation_plant(changed, self.everything), changed.boundary)
        measure = loop_measure(response, self.kind, "complex", *self.everything.shape)

        def inverse_radius(omega: Array) -> Array:
            """1/r(ω); values below 0.7 · `top`, the highest sample, may be estimates."""
            return evaluate(response, lambda G: measure.values(G, 0.7 * top), omega)

        top = -np.inf
        extra = np.r_[[probe[0] for probe in probes], changed.prewarped(report.frequency)]
        omega = np.union1d(response.starts(40), np.r_[self.hints, extra])
        values = inverse_radius(omega)
        top = values.max()
        # Peaks within 20% of the highest may become active, and are refined as far as in `certify`.
        omega, values = climb(inverse_radius, omega, values, 1e-9, above=0.8 * top, most=6)
        peaks = local_maxima(values)
        cuts = probes[-20:]
        for frequency in omega[peaks[np.argsort(-values[peaks])[:6]]]:
            delta = measure.perturbation(measure.blocks(response.at(frequency)))
            if delta is not None:
                cuts = [(frequency, delta.astype(complex) / frobenius(delta)), *cuts]
        found, gradients, kept = [], [], []
        for frequency, direction in cuts:
            # The radius along a fixed direction, r = 1/value, is never below the true one. After a
            # change δ of the model, r · value + ⟨gradient, δ⟩ = 1, so r moves by −gradient/value.
            blocks = measure.blocks(response.at(frequency))
            value, gradient = strength_and_gradient(blocks, direction)
            if value > 0:
                found.append(1 / value - self.radius)
                gradient = gradient.real if self.model.core.is_real else gradient
                gradients.append(self.pattern.adjoint(-gradient / value))
                kept.append((frequency, direction))
        return Linearization(np.array(found), gradients, kept) if found else None

    def certify(self, z: Array) -> bool:
        """Whether the proven lower bound on the radius reaches the one wanted, up to rounding."""
        changed = self.changed(z)
        radius = dense_passivity_radius(
            changed, self.kind, "complex", self.everything, 1e-9, is_frobenius=False
        )
        if radius.value > 0:  # a few earlier hints are kept, in case the worst peak alternates
            self.hints = np.union1d(self.hints[-5:], [float(changed.prewarped(radius.frequency))])
        return radius.lower >= self.radius * (1 - 1e-12)
