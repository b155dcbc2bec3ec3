"""Passivity indices at one frequency, as functions of G itself and not of its inverse."""

from __future__ import annotations

import numpy as np

from ..engine.measure import Measure
from ..linalg.arrays import Array, hermitian_part, largest_singular_values
from ..linalg.triangular import inverses


class _OfInverse(Measure):
    """A function of X = (G + offset · I)⁻¹.

    To first order, a change E of G changes X by −XEX. `errors` is twice the norm of |X||E||X|,
    which covers the factor 2 of `ScatteringGain`.
    """

    is_lipschitz = False
    offset = 0.0

    def __init__(self, ports: int) -> None:
        self.identity = np.eye(ports)

    def inverse(self, G: Array) -> Array:
        """X for each matrix of a stack."""
        return inverses(G + self.offset * self.identity)

    def errors(self, G: Array, spread: Array, values: Array) -> Array:
        size = np.abs(self.inverse(G))
        with np.errstate(over="ignore", invalid="ignore"):
            return np.asarray(2 * np.linalg.norm(size @ spread @ size, axis=(1, 2)))


class OutputShortage(_OfInverse):
    """Minus the output index: −λmin((G⁻¹ + G⁻*)/2).

    Its form gives W* Π W = −(G + G*)/2 − level · G*G, a congruence that needs no inverse.
    """

    def values(self, G: Array, floor: float = -np.inf) -> Array:
        return -np.asarray(np.linalg.eigvalsh(hermitian_part(self.inverse(G)))[:, 0])

    def form(self, level: float, scaling: Array) -> Array:
        return np.kron([[-level, -0.5], [-0.5, 0.0]], self.identity)


class ScatteringGain(_OfInverse):
    """The relative index: the largest singular value of (I − G)(I + G)⁻¹ = 2(I + G)⁻¹ − I.

    Its form gives W* Π W = (I − G)*(I − G) − level² (I + G)*(I + G).
    """

    offset = 1.0

    def values(self, G: Array, floor: float = -np.inf) -> Array:
        return largest_singular_values(2 * self.inverse(G) - self.identity)

    def form(self, level: float, scaling: Array) -> Array:
        same, mixed = 1 - level**2, -1 - level**2
        return np.kron([[same, mixed], [mixed, same]], self.identity)
