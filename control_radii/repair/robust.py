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
    """The complex passivity radius at its local minima over frequency, less the one wanted."""

    def __init__(self, model: Model, pattern: Pattern, kind: str, radius: float) -> None:
        super().__init__(model, pattern, kind, 0.0)
        self.radius = radius
        self.everything = pattern_of("ABCD", model.given)
        self.hints: Array = np.zeros(0)

    def linearize(self, z: Array, probes: list[Any]) -> Linearization | None:
        changed = self.changed(z)
        report = examine(changed, self.kind, 1e-3)
        if not report.strict:
            return None
        response = Response(perturbation_plant(changed, self.everything), changed.boundary)
        measure = loop_measure(response, self.kind, "complex", *self.everything.shape)

        def strength(omega: Array) -> Array:
            return evaluate(response, lambda G: measure.values(G, 0.7 * top), omega)

        top = -np.inf
        extra = np.r_[
            self.hints, [probe[0] for probe in probes], changed.prewarped(report.frequency)
        ]
        omega = np.union1d(response.starts(40), extra)
        values = strength(omega)
        top = values.max()
        omega, values = climb(strength, omega, values, 1e-9, above=0.8 * top, most=6)
        peaks = local_maxima(values)
        cuts = probes[-20:]
        for position in omega[peaks[np.argsort(-values[peaks])[:6]]]:
            delta = measure.perturbation(measure.blocks(response.at(position)))
            if delta is not None:
                cuts = [(position, delta.astype(complex) / frobenius(delta)), *cuts]
        found, gradients, kept = [], [], []
        for position, direction in cuts:
            # The radius along a fixed direction is never below the true one.
            value, gradient = strength_and_gradient(
                measure.blocks(response.at(position)), direction
            )
            if value > 0:
                found.append(1 / value - self.radius)
                gradient = gradient.real if self.model.core.is_real else gradient
                gradients.append(self.pattern.adjoint(-gradient / value))
                kept.append((position, direction))
        return Linearization(np.array(found), gradients, kept) if found else None

    def certify(self, z: Array) -> bool:
        changed = self.changed(z)
        radius = dense_passivity_radius(
            changed, self.kind, "complex", self.everything, 1e-9, is_frobenius=False
        )
        if radius.value > 0:
            self.hints = np.union1d(self.hints[-5:], [float(changed.prewarped(radius.frequency))])
        return radius.lower >= self.radius * (1 - 1e-12)
