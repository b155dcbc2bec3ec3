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

# The eigenvalues of a new L are kept ≥ _LEAST_SLOPE · λmax(L). That exceeds the rounding of forming
# L from its factors, so the stored matrix is semidefinite on its ports too.
_LEAST_SLOPE = 64 * EPS
# The scale of a positive-real margin is the gain near the poles, but at most _MAX_PEAK_RATIO times
# the median gain at _GRID_SIZE evenly spread frequencies. Without that cap, the resonances of a
# lightly damped model would set a margin that swamps the rest of its response. Both values are
# empirical. They affect the size of the margin, and not whether the result is passive.
_MAX_PEAK_RATIO, _GRID_SIZE = 10, 24


class Terms(NamedTuple):
    """An improper model, and how to replace its polynomial part by one term Ls.

    L is called the slope. `model_with(L)` is the new model. L acts on the span of the orthonormal
    columns of `ports`, the inputs whose derivative is among the states. `ports` is None if a
    passive model of this kind can have no such term.
    """

    original: Model
    ports: Array | None
    model_with: Callable[[Array], Model]


@dataclass(frozen=True)
class Request:
    """The validated arguments of `nearest_passive`.

    `pattern` is its `perturb`. The H2 search leaves out changes of C along weakly controllable
    directions: those where the (scaled) factor of the Gramian has σ ≤ weakest · σ1. `terms` is set
    if the polynomial part of the model is to change.
    """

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
        """The coefficients of s, s², ... in `original`, minus those in `model`."""
        if self.model is self.original:
            return ()
        pairs = zip_longest(self.original.polynomial, self.model.polynomial, fillvalue=0.0)
        return tuple(np.asarray(old - new) for old, new in pairs)

    @property
    def weighs_terms(self) -> bool:
        """Whether terms in s are part of the distance."""
        return self.terms is not None and self.has_finite_band

    def with_slope(self, slope: Array) -> Request:
        """The same request, for the model whose polynomial part is slope · s."""
        assert self.terms is not None
        return replace(self, model=self.terms.model_with(slope))

    @property
    def measure(self) -> Violation:
        """The violation of passivity of one matrix: minus its margin."""
        return Violation(self.kind, self.model.core.outputs, self.model.core.inputs)

    @cached_property
    def letters(self) -> str:
        """Which of "ABCD" have entries that may change."""
        return self.pattern.letters(self.model.given.n)

    @property
    def is_convex(self) -> bool:
        """Whether A and B are fixed, so that G is affine in the change."""
        return set(self.letters) <= set("CD")

    @property
    def frees_whole_rows(self) -> bool:
        """Whether each matrix that may change is free in every entry, and A and B are not."""
        n, (p, m) = self.model.given.n, self.model.given.D.shape
        whole = (p, n * ("C" in self.letters) + m * ("D" in self.letters))
        is_whole = self.pattern.is_plain and self.pattern.is_block and self.pattern.shape == whole
        return is_whole and self.is_convex

    @property
    def frees_C(self) -> bool:
        """Whether every entry of C may change. Then G can be made constant, by C = 0."""
        return self.frees_whole_rows and "C" in self.letters

    @property
    def has_finite_band(self) -> bool:
        return self.band is not None and math.isfinite(self.band[1])

    def bounded_response(self) -> Response:
        """The model's response, on a boundary moved past any pole that is not stable.

        It serves only to find the scale of G. The boundary moves twice as far as the worst pole
        lies outside, and at least 1e-3 of the poles' size, so that no pole lies close to it.
        """
        boundary = self.model.boundary
        spectrum = self.model.core.spectrum
        if (spectrum.sides(boundary) <= 0).any():
            size = 1.0 if self.model.discrete else float(np.abs(spectrum.poles).max()) or 1.0
            excess = max(-2 * float(boundary.depth(spectrum.poles).min()), 1e-3 * size)
            region = Disc(1 + excess) if self.model.discrete else HalfPlane(-excess)
            boundary = region.boundaries()[0]
        return Response(self.model.core, boundary, spectrum)

    def absolute_margin(self, response: Response) -> float:
        """`margin` in the units of G: times 1 if bounded real, and else times a typical σmin(G).

        That is a median, for which a few dozen frequencies will do; see `_MAX_PEAK_RATIO`. A
        further factor of 1 + 1e-7 keeps the margin from falling short by rounding.
        """
        scale = 1.0
        if self.kind == "positive_real":
            at_poles = _weakest_gain(response(response.starts(40)), typical_gain(response))
            # Near the poles, a model with little loss shows only the peaks of its resonances.
            G = with_polynomial(response, self.original.polynomial, self._even_grid(response))
            on_grid = _weakest_gain(G, float(np.median(np.linalg.norm(G, axis=(1, 2)))))
            scale = min(at_poles, _MAX_PEAK_RATIO * on_grid or math.inf)
        return self.margin * (1 + 1e-7) * scale

    def _even_grid(self, response: Response) -> Array:
        """Frequencies that cover a finite band linearly, or else the poles logarithmically.

        The logarithmic grid starts at the band or a decade below the poles, and ends a decade
        above.
        """
        fractions = (np.arange(_GRID_SIZE) + 0.5) / _GRID_SIZE
        low, high = self.band or (0.0, math.inf)
        if math.isfinite(high):
            return self.model.prewarped(low + (high - low) * fractions)
        slow, fast = response.pole_range
        low, high = low or slow / 10, 10 * max(low, fast)
        return np.asarray(low * (high / low) ** fractions)

    def margin_of(self, G: Array) -> float:
        """λmin (G + G*)/2, or 1 − σ1(G), of one matrix; negative if it violates passivity."""
        return -float(self.measure.values(G[None])[0])

    def margin_at_feedthrough(self, D: Array, margin: float, noise: float) -> float:
        """min(margin, the margin of D): all that a model with this fixed D can have.

        In discrete time only half the margin of D counts. A margin of D within
        ±min(noise, 64 ε ‖D‖_F) is rounding, and counts as zero. A D that violates passivity by more
        raises ValueError.
        """
        own, rounding = self.margin_of(D), min(noise, 64 * EPS * frobenius(D))
        if own < -rounding:
            letters = "CD" if self.is_convex else "ABCD"
            raise ValueError(
                f"D itself violates passivity, by {-own:.6g}, so no change of "
                f"{self.pattern.description} can help; let D change too, with perturb={letters!r}"
            )
        # In discrete time D is the mean of G, which could meet D's margin only by being constant.
        return min(margin, (own if own > rounding else 0.0) / (2 if self.model.discrete else 1))

    def relative(self, distance: float, change: Array, size: float | None = None) -> float | None:
        """The size of the change divided by that of the model; None if a zero model was changed.

        Under "fro" the model's size is that of the matrices that may change. Under "h2" it is
        `size`, by default the H2 norm of the strictly proper part.
        """
        given, core = self.model.given, self.model.core
        if self.metric == "fro":
            parts = dict(zip("ABCD", given.matrices, strict=True))
            size = math.hypot(*(frobenius(parts[letter]) for letter in self.letters))
            distance = frobenius(change)
        elif size is None:
            size = frobenius(
                core.C @ controllability_factor(core.A, core.B, discrete=self.model.discrete)
            )
        return distance / size if size else None if distance else 0.0

    def verdict_with(self, change: Array) -> PassivityReport:
        """The passivity test of the very matrices that the user would get."""
        changed = from_matrices(self.model.given.plus(change), self.model.dt, self.model.E)
        return examine(changed, self.kind)

    def labels(self) -> dict[str, Any]:
        """The fields `metric`, `quantity` and `perturbed` of the `Repair`."""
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
    """The median of σmin over the stack G, since the margin concerns the weakest direction.

    It is at least 1e-3 · `norm`, so that a G without full rank still gets a margin.
    """
    return max(float(np.median(np.linalg.svd(G, compute_uv=False)[:, -1])), 1e-3 * norm)


def nearest_slope(slope: Array, ports: Array) -> Array:
    """The nearest Hermitian semidefinite matrix on the span of the orthonormal `ports`."""
    values, V = np.linalg.eigh(hermitian_part(adjoint(ports) @ slope @ ports))
    values, V = np.maximum(values, _LEAST_SLOPE * values.max(initial=0.0)), ports @ V
    return hermitian_part((V * values) @ adjoint(V))


def nearest_feedthrough(D: Array, kind: str, margin: float, noise: float) -> Array:
    """The nearest D with the margin, in the Frobenius norm.

    Singular values are clipped to 1 − margin, or eigenvalues of (D + D*)/2 raised to `margin`. An
    eigenvalue with |λ| ≤ noise is not raised: it does not violate passivity, and a strictly proper
    direction stays so.
    """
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
