"""What the search needs to know of the function that it maximizes."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from ..linalg.arrays import Array
from ..linalg.realization import Realization
from .response import Response

# A value below CONTENDER · (the highest so far) is taken not to be the peak, and only estimated. A
# lower factor costs more minimizations over scalings. A peak that is missed this way is found by
# the certificate, so no bound depends on it.
CONTENDER = 0.8


class Measure(ABC):
    """A function f of the matrix G(λ) whose supremum over a boundary is wanted.

    It is an infimum over a vector d of scalings, f(G) = inf b(G, d), where b is `bounds`. Any d
    thus gives f(G) ≤ b(G, d). The level-set certificate needs one more property::

        b(G, d) = level   implies   det(W* Π W) = 0,   W = [lifted G; I],   Π = form(level, d)

    A measure without scalings has b = f.
    """

    # Whether d has any entries. Each value then costs a minimization.
    has_scalings = False
    # Whether Π is affine in positive scalings, so that they may vary with frequency.
    is_affine = False
    # Whether |f(G + E) − f(G)| ≤ ‖E‖_F. If not, `errors` must be overridden.
    is_lipschitz = True
    # Whether f is convex in G and implements `chord_deviation`, as `subdivision` requires.
    is_convex = False

    @abstractmethod
    def values(self, G: Array, floor: float = -np.inf) -> Array:
        """f at each matrix of a stack; a value below `floor` may be only an estimate."""

    @abstractmethod
    def form(self, level: float, scaling: Array) -> Array:
        """The Hermitian matrix Π for this level and these scalings."""

    def scaling(self, G: Array) -> Array:
        """The best scalings at one matrix."""
        return np.zeros(0)

    def bounds(self, G: Array, scalings: Array) -> Array:
        """The bound at each matrix of a stack, under the matching row of `scalings`."""
        return self.values(G)

    def bounds_versus(self, G: Array, scalings: Array, level: float) -> Array:
        """A cheaper stand-in for `bounds`, which is ≤ `level` only where they are."""
        return self.bounds(G, scalings)

    def lift(self, system: Realization) -> Realization:
        """The model on the imaginary axis to which Π applies."""
        return system

    def errors(self, G: Array, spread: Array, values: Array) -> Array:
        """A bound on |f(G + E) − f(G)| over all E with |E| ≤ `spread`, entry by entry.

        `values` are f(G). Measures that are not Lipschitz give a first-order estimate.
        """
        return np.asarray(np.linalg.norm(spread, axis=(1, 2)))

    def chord_deviation(self, coefficients: Array, remainder: Array, ends: Array) -> Array:
        """For each interval, a δ with f(G(τ)) ≤ ends + δ for all −1 ≤ τ ≤ 1.

        `coefficients` and `remainder` describe G(τ) as in `Cubic`, and `ends` is the larger of
        f(G(−1)) and f(G(1)).
        """
        raise NotImplementedError

    def witness_gap(self, G: Array) -> float:
        """The relative gap between the value and what a perturbation is known to attain."""
        return 0.0

    def real_axis_crossings(self, response: Response) -> Array:
        """Frequencies where G is real and f jumps up to σ1(G), which sampling would miss."""
        return np.zeros(0)
