"""The response as piecewise polynomials, with a bound on the error of each entry.

Purpose. A search that rescales the ports by many decades needs every entry to its own accuracy,
which an eigenvalue problem in the states does not give.

Method. A piece is at most half as wide as its distance from the poles, so Chebyshev interpolation
gains about a digit with each degree. The piece that reaches infinity is a polynomial in 1/ω. The
error is that of the values, plus a multiple of the last coefficients.

Cost. Sixteen values for each piece: three pieces for each factor of e, from the damping of a
resonance to its frequency. They are refined to the last digit only on demand.
"""

from __future__ import annotations

import numpy as np
from numpy.polynomial import chebyshev

from ...linalg.arrays import EPS, Array
from ..response import Response, evaluate

_NODES = np.cos(np.pi * (np.arange(16) + 0.5) / 16)
_TO_COEFFICIENTS = np.linalg.inv(chebyshev.chebvander(_NODES, len(_NODES) - 1))
_TO_CURVATURE = chebyshev.chebder(np.eye(len(_NODES)), 2)
# The Lebesgue constant of the nodes, rounded up.
_LEBESGUE = 3.0
# The last piece starts at this multiple of the fastest pole.
_TAIL = 3.0
# Many equal poles slow the convergence. Pieces are halved until their last coefficients are this.
_CONVERGED, _MOST_HALVINGS = 1e-11, 5


class Pieces:
    """Piece k lies between `edges` k and k + 1, where its own variable runs from −1 to 1."""

    def __init__(self, response: Response) -> None:
        self.response, self.edges = response, _edges(response)
        for halvings in range(_MOST_HALVINGS + 1):
            pieces = np.arange(len(self.edges) - 1)
            omega = self._nodes(pieces)
            noise = response.sensitivity(omega).error.reshape(len(pieces), -1).max(axis=1)
            self.coefficients, tail = _fitted(evaluate(response, np.asarray, omega))
            size = np.abs(self.coefficients).max(axis=(1, 2, 3))
            is_rough = tail.max(axis=(1, 2)) > _CONVERGED * size + 8 * noise
            if halvings == _MOST_HALVINGS or not is_rough.any():
                break
            middles = self.frequency(pieces[is_rough], np.zeros(is_rough.sum()))
            self.edges = np.union1d(self.edges, middles)
        self.error = tail + _LEBESGUE * noise[:, None, None]
        self.is_refined = np.zeros(len(pieces), dtype=bool)

    def refine(self, pieces: Array) -> None:
        omega = self._nodes(pieces)
        G, spread = self.response.enclosure(omega)
        # In a piece as narrow as a sharp resonance, rounding moves the nodes noticeably.
        nodes = self.variable(np.repeat(pieces, len(_NODES)), omega).reshape(len(pieces), -1)
        fit = np.linalg.inv(chebyshev.chebvander(nodes, len(_NODES) - 1))
        self.coefficients[pieces], tail = _fitted(G, fit)
        spread = spread.reshape(len(pieces), -1, *G.shape[1:]).max(axis=1)
        self.error[pieces] = tail + _LEBESGUE * spread
        self.is_refined[pieces] = True

    def _nodes(self, pieces: Array) -> Array:
        return self.frequency(np.repeat(pieces, len(_NODES)), np.tile(_NODES, len(pieces)))

    def _ends(self, pieces: Array) -> tuple[Array, Array, Array]:
        """In ω, or in 1/ω where the third says so."""
        low, high = self.edges[pieces], self.edges[pieces + 1]
        is_tail = np.isinf(low) | np.isinf(high)
        return _inverted(low, is_tail), _inverted(high, is_tail), is_tail

    def frequency(self, pieces: Array, t: Array) -> Array:
        low, high, is_tail = self._ends(pieces)
        return _inverted(low + (t + 1) / 2 * (high - low), is_tail)

    def variable(self, pieces: Array, omega: Array) -> Array:
        low, high, is_tail = self._ends(pieces)
        return np.asarray(2 * (_inverted(omega, is_tail) - low) / (high - low) - 1)

    def holding(self, omega: Array) -> Array:
        """The piece that starts at or below each position."""
        return np.clip(np.searchsorted(self.edges, omega, "right") - 1, 0, len(self.edges) - 2)

    def at(self, pieces: Array, t: Array) -> Array:
        basis = np.cos(np.arccos(np.clip(t, -1, 1))[:, None, None] * np.arange(len(_NODES)))
        flat = self.coefficients.reshape(len(self.coefficients), len(_NODES), -1)
        values = basis @ flat[pieces].view(float)
        return np.asarray(values.view(complex).reshape(len(t), *self.error.shape[1:]))

    def curvature(self, pieces: Array, weights: Array) -> Array:
        """For each piece an N with X* X ⪯ N throughout it, for X = diag(weights) · d²G/dt²."""
        shares = 0.25 ** np.arange(len(_TO_CURVATURE))
        mixing = _TO_CURVATURE * np.sqrt(shares.sum() / shares)[:, None]  # by Cauchy and Schwarz
        weighted = self.coefficients[pieces] * weights[:, None]
        terms = mixing @ weighted.reshape(len(pieces), len(_NODES), -1)
        terms = terms.reshape(len(pieces), -1, weighted.shape[-1])
        return np.asarray(terms.conj().swapaxes(1, 2) @ terms)


def _inverted(values: Array, where: Array) -> Array:
    with np.errstate(divide="ignore"):
        return np.where(where, 1 / values, values)


def _fitted(values: Array, fit: Array = _TO_COEFFICIENTS) -> tuple[Array, Array]:
    """The coefficients of each piece, and a bound on what they leave out or round."""
    shape = (-1, len(_NODES), *values.shape[1:])
    coefficients = (fit @ values.reshape(-1, len(_NODES), values[0].size)).reshape(shape)
    size = np.abs(coefficients)
    return coefficients, 2 * size[:, -2:].sum(axis=1) + 16 * EPS * size.sum(axis=1)


def _edges(response: Response) -> Array:
    poles, (low, high) = response.axis_poles, response.span
    far = _TAIL * (np.abs(poles).max(initial=0.0) or 1.0)
    edges = np.unique(np.clip([low, -far, 0.0, far, high], low, high))
    pending = np.column_stack([edges[:-1], edges[1:]])
    pending = pending[np.isfinite(pending).all(axis=1)]
    while len(pending) and len(poles):
        middle, width = pending.mean(axis=1), np.diff(pending)[:, 0]
        distance = np.array([np.abs(1j * omega - poles).min() for omega in middle])
        is_wide = (
            (2 * width > distance) & (width > 1e3 * EPS * np.abs(middle)) & (width > 1e-100 * far)
        )
        pending, middle = pending[is_wide], middle[is_wide]
        edges = np.r_[edges, middle]
        pending = np.r_[np.c_[pending[:, 0], middle], np.c_[middle, pending[:, 1]]]
    return np.unique(edges)
