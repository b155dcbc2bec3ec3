"""What a passivation is asked to do, and the margin that it can deliver."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import zip_longest
from typing import Any, NamedTuple

import numpy as np

from ..engine.response import Response
from ..linalg.arrays import EPS, Array, adjoint, frobenius, hermitian_part
from ..linalg.gramians import WEAKEST_DIRECTION, controllability_factor
from ..measures.gain import Violation
from ..models.intake import from_matrices
from ..models.model import Model
from ..models.regions import Disc, HalfPlane
from ..models.structure import Pattern
from ..passivity.unbounded import with_polynomial
from ..passivity.verdict import examine, typical_gain
from ..results import PassivityReport

# A hair above zero, relatively, so that the rounded entries of L are semidefinite too.
_LEAST_SLOPE = 64 * EPS
# The margin's scale is at most this multiple of a median over so many evenly spread frequencies.
_MOST_RESONANT, _SPREAD_SAMPLES = 10, 24


class Terms(NamedTuple):
    """An improper model, and how to give it another term Ls in place of its own.

    L acts on the span of the orthonormal `ports`; they are None if a passive model has no L.
    """

    original: Model
    ports: Array | None
    model_with: Callable[[Array], Model]


@dataclass(frozen=True)
class Request:
    """The validated arguments of `nearest_passive`."""

    model: Model
    kind: str
    pattern: Pattern
    metric: str
    margin: float
    band: tuple[float, float] | None
    keep_dc: bool
    reciprocal: bool
    tol: float
    weakest: float = WEAKEST_DIRECTION
    terms: Terms | None = None

    @property
    def original(self) -> Model:
        """The model before its terms in s were changed."""
        return self.terms.original if self.terms else self.model

    @property
    def lost_terms(self) -> tuple[Array, ...]:
        """The coefficients of s, s², ... that were taken out of it."""
        if self.model is self.original:
            return ()
        pairs = zip_longest(self.original.polynomial, self.model.polynomial, fillvalue=0.0)
        return tuple(np.asarray(old - new) for old, new in pairs)

    @property
    def weighs_terms(self) -> bool:
        """Whether terms in s are part of the distance."""
        return self.terms is not None and self.has_finite_band

    @property
    def slope_ports(self) -> Array | None:
        return self.terms.ports if self.terms else None

    def with_slope(self, slope: Array) -> Request:
        """For the model whose only such term is slope · s."""
        assert self.terms is not None
        return replace(self, model=self.terms.model_with(slope))

    @property
    def measure(self) -> Violation:
        return Violation(self.kind, self.model.core.outputs, self.model.core.inputs)

    @cached_property
    def letters(self) -> str:
        return self.pattern.letters(self.model.given.n)

    @property
    def frees_whole_rows(self) -> bool:
        """Whether each matrix that may change is free in every entry, and A and B are not."""
        n, (p, m) = self.model.given.n, self.model.given.D.shape
        whole = (p, n * ("C" in self.letters) + m * ("D" in self.letters))
        is_whole = self.pattern.is_plain and self.pattern.is_block and self.pattern.shape == whole
        return is_whole and set(self.letters) <= set("CD")

    @property
    def frees_C(self) -> bool:
        """Whether all of C may change, so that removing it is always a way out."""
        return self.frees_whole_rows and "C" in self.letters

    @property
    def has_finite_band(self) -> bool:
        return self.band is not None and math.isfinite(self.band[1])

    def bounded_response(self) -> Response:
        """The model's response, on a boundary moved past any pole that is not stable."""
        boundary = self.model.boundary
        spectrum = self.model.core.spectrum
        if (spectrum.sides(boundary) <= 0).any():
            size = 1.0 if self.model.discrete else float(np.abs(spectrum.poles).max()) or 1.0
            excess = max(-2 * float(boundary.depth(spectrum.poles).min()), 1e-3 * size)
            region = Disc(1 + excess) if self.model.discrete else HalfPlane(-excess)
            boundary = region.boundaries()[0]
        return Response(self.model.core, boundary, spectrum)

    def absolute_margin(self, response: Response) -> float:
        """The margin in the model's units, with a hair more so that rounding keeps it."""
        scale = 1.0
        if self.kind == "positive_real":
            at_poles = _weakest_gain(response(response.starts(40)), typical_gain(response))
            # Near the poles, a model with little loss shows only the peaks of its resonances.
            G = with_polynomial(response, self.original.polynomial, self._spread(response))
            spread = _weakest_gain(G, float(np.median(np.linalg.norm(G, axis=(1, 2)))))
            scale = min(at_poles, _MOST_RESONANT * spread or math.inf)
        return self.margin * (1 + 1e-7) * scale

    def _spread(self, response: Response) -> Array:
        """Positions that cover a finite band evenly, or else the decades around the poles."""
        shares = (np.arange(_SPREAD_SAMPLES) + 0.5) / _SPREAD_SAMPLES
        low, high = self.band or (0.0, math.inf)
        if math.isfinite(high):
            return self.model.prewarped(low + (high - low) * shares)
        slow, fast = response.pole_range
        low, high = low or slow / 10, 10 * max(low, fast)
        return np.asarray(low * (high / low) ** shares)

    def room(self, G: Array) -> float:
        """The margin of one matrix."""
        return -float(self.measure.values(G[None])[0])

    def margin_at_feedthrough(self, D: Array, margin: float, noise: float) -> float:
        """As much of the margin as a fixed D leaves room for."""
        room, rounding = self.room(D), min(noise, 64 * EPS * frobenius(D))
        if room < -rounding:
            letters = "CD" if set(self.letters) <= set("CD") else "ABCD"
            raise ValueError(
                f"D itself violates passivity, by {-room:.6g}, so no change of "
                f"{self.pattern.description} can help; let D change too, with perturb={letters!r}"
            )
        # In discrete time D is the mean of G, which could meet D's margin only by being constant.
        return min(margin, (room if room > rounding else 0.0) / (2 if self.model.discrete else 1))

    def relative(self, distance: float, change: Array, size: float | None = None) -> float | None:
        """The change against the model's own `size` in the metric; None if that is zero."""
        given, core = self.model.given, self.model.core
        if self.metric == "fro":
            parts = dict(zip("ABCD", given.matrices, strict=True))
            size = math.hypot(*(frobenius(parts[letter]) for letter in self.letters))
            distance = frobenius(change)
        elif size is None:
            size = frobenius(core.C @ controllability_factor(core.A, core.B, self.model.discrete))
        return distance / size if size else None if distance else 0.0

    def verdict_with(self, change: Array) -> PassivityReport:
        """The passivity test of the very matrices that the user would get."""
        changed = from_matrices(self.model.given.plus(change), self.model.dt, self.model.E)
        return examine(changed, self.kind)

    def labels(self) -> dict[str, Any]:
        """How the result describes itself."""
        note = self.model.realization_note
        metric = "Frobenius norm" if self.metric == "fro" else "H2 norm of the change in G"
        if self.band:
            metric += f", from {self.band[0]:g} to {self.band[1]:g} rad/s"
        return {
            "metric": metric,
            "quantity": f"Passive model ({self.kind.replace('_', ' ')})",
            "perturbed": self.pattern.description + (f" of {note}" if note else ""),
        }


def _weakest_gain(G: Array, norm: float) -> float:
    """The margin concerns the weakest direction, so that sets its scale, unless it vanishes."""
    return max(float(np.median(np.linalg.svd(G, compute_uv=False)[:, -1])), 1e-3 * norm)


def nearest_slope(slope: Array, driven: Array) -> Array:
    """The nearest Hermitian semidefinite matrix on the span of the orthonormal `driven`."""
    values, V = np.linalg.eigh(hermitian_part(adjoint(driven) @ slope @ driven))
    values, V = np.maximum(values, _LEAST_SLOPE * values.max(initial=0.0)), driven @ V
    return hermitian_part((V * values) @ adjoint(V))


def nearest_feedthrough(D: Array, kind: str, margin: float, noise: float) -> Array:
    """The nearest D with the margin. A strictly proper direction stays so: it does not violate."""
    if kind == "bounded_real":
        U, sigma, Vh = np.linalg.svd(D, full_matrices=False)
        return np.asarray(D - (U * np.maximum(sigma - (1 - margin), 0)) @ Vh)
    values, V = np.linalg.eigh(hermitian_part(D))
    lift = np.where(np.abs(values) <= noise, 0.0, np.maximum(margin - values, 0))
    if not lift.any():
        return D
    # Built from its factors, so that what cancels leaves no rounding of the old size behind.
    kept = np.where(np.abs(values) <= noise, 0.0, values + lift)
    return np.asarray((D - D.conj().T) / 2 + hermitian_part((V * kept) @ V.conj().T))
