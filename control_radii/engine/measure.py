"""What the search needs to know of the function that it maximizes."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from ..linalg.arrays import Array
from ..linalg.realization import Realization
from .response import Response

# A sample below this share of the highest cannot be the peak, so a rough value of it will do.
CONTENDER = 0.8


class Measure(ABC):
    """A function of the matrix G(λ) whose supremum over a boundary is wanted.

    It is the infimum, over a vector of scalings, of bounds that cross a level only where
    W* Π W is singular, with W = [lifted G; I] and Π = `form(level, scaling)`.
    """

    has_scalings = False
    # Whether Π is affine in positive scalings, so that they may vary with frequency.
    is_affine = False
    # Whether the value changes by no more than the norm of a change of G.
    is_lipschitz = True
    # Whether it is convex in G, and has a `bulge`.
    is_convex = False

    @abstractmethod
    def values(self, G: Array, floor: float = -np.inf) -> Array:
        """The value at each matrix of a stack; one below `floor` may be overestimated."""

    @abstractmethod
    def form(self, level: float, scaling: Array) -> Array:
        """Π for this level."""

    def scaling(self, G: Array) -> Array:
        """The best scalings at one matrix."""
        return np.zeros(0)

    def bounds(self, G: Array, scalings: Array) -> Array:
        """The bound at each matrix of a stack, under the matching row of `scalings`."""
        return self.values(G)

    def bounds_beside(self, G: Array, scalings: Array, level: float) -> Array:
        """`bounds`, which may be rough as long as each stays on its side of `level`."""
        return self.bounds(G, scalings)

    def lift(self, system: Realization) -> Realization:
        """The model on the imaginary axis to which Π applies."""
        return system

    def errors(self, G: Array, spread: Array, values: Array) -> Array:
        """How far `values` can be off if each entry of the stack is off by `spread`."""
        return np.asarray(np.linalg.norm(spread, axis=(1, 2)))

    def chord_deviation(self, coefficients: Array, remainder: Array, ends: Array) -> Array:
        """How far the value can exceed `ends`, its larger end value, along each `Cubic`."""
        raise NotImplementedError

    def witness_gap(self, G: Array) -> float:
        """The relative gap between the value and what a perturbation is known to attain."""
        return 0.0

    def real_axis_crossings(self, response: Response) -> Array:
        """Where G is real and the value is σ1: a discontinuity, which sampling would miss."""
        return np.zeros(0)
