"""Cubic Taylor polynomials of a modal response on many intervals, with bounds on what is left.

Each term 1/(λ − pole) is a Möbius function of the position, so its series is geometric and its
remainder is known exactly. `Direct` sums all poles for each interval. With many thousands of
poles, `Nested` hands the far ones down from an interval to its halves as one long polynomial,
as the fast multipole method does, so that the cost is n log n.
"""

from __future__ import annotations

import copy
import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from ...linalg.arrays import EPS, Array, power_of_two
from ..response import Response

_ORDERS = 4
# A pole is far from an interval whose half width is below this share of its distance.
_FAR = 1 / 3
# With this many terms, a far pole's series has converged to rounding.
_FAR_ORDERS = 32
# From this many distinct poles on, with no more entries in G than this, nesting pays.
_NESTED_POLES, _NESTED_ENTRIES = 2000, 1024
# The numbers that the polynomials of one batch of nested intervals may hold.
_BATCH_ENTRIES = 2**20
# From this many products on, an interval's sums repay a dense call of their own.
_DENSE_PRODUCTS = 100
# Up to this |q|, the remainder of a pole is as smooth as its polynomial.
_SMOOTH = 1 / 2
# Intervals that end at 0 are not cut below this share of the chart.
_NARROWEST = 1e-40


class Cubic(NamedTuple):
    """G = Σ coefficients[j] τ^j + e for −1 ≤ τ ≤ 1 on each interval, with ‖e‖ ≤ remainder.

    `rough` is the part of that which may be a resonance narrower than the interval.
    """

    coefficients: Array
    remainder: Array
    rough: Array


def is_nested(response: Response) -> bool:
    is_small = response.system.D.size <= _NESTED_ENTRIES
    return is_small and len(response.modal_form.poles) >= _NESTED_POLES


@dataclass(frozen=True)
class Chart:
    """The positions ω = pivot · t, or pivot / t if `is_tail`, for −1 ≤ t ≤ 1."""

    response: Response
    pivot: float
    is_tail: bool

    def convert(self, values: Array, to_positions: bool) -> Array:
        if not self.is_tail:
            return values * self.pivot if to_positions else values / self.pivot
        with np.errstate(divide="ignore"):
            return np.asarray(self.pivot / values)

    def series(self, middle: Array, half: Array, poles: Array) -> tuple[Array, Array, Array]:
        """(a, b, q) with 1/(λ − pole) = a + bτ/(1 − qτ) at t = middle + half · τ."""
        a, b, c, d = self.response.boundary.coefficients
        a, c = 1j * self.pivot * a, 1j * self.pivot * c
        a, b, c, d = (b, a, d, c) if self.is_tail else (a, b, c, d)
        slope = a - c * poles
        inverse = 1 / (slope * middle + (b - d * poles))
        step = half * inverse
        return (c * middle + d) * inverse, (c * b - d * a) * step * inverse, -slope * step


def _cubic_terms(a: Array, b: Array, q: Array) -> tuple[list[Array], Array, Array]:
    """Four weights for each pole, the size of its remainder, and that again if it is rough.

    A pole within the interval's reach has no useful series, and goes to the remainder whole.
    """
    size = q.real**2 + q.imag**2
    gap = np.abs(1 - q * np.clip(q.real / np.maximum(size, 1e-300), -1, 1))
    # Beside a sharp resonance the gap is a small difference, which has an absolute error.
    swing, is_near = np.abs(b) / np.maximum(gap - 4 * EPS, 1e-300), size > 1
    b = np.where(is_near, 0, b)
    bq, rest = b * q, swing * np.minimum(size, 1) ** 1.5
    return [a, b, bq, bq * q], rest, np.where(size > _SMOOTH**2, rest, 0)


class Direct:
    """Intervals of one chart, each expanded from all poles."""

    def __init__(self, chart: Chart, low: Array, high: Array) -> None:
        self.chart, self.low, self.high = chart, low, high

    def frequencies(self, tau: Array | float) -> Array:
        """The position at τ in each interval."""
        t = (self.low * (1 - tau) + self.high * (1 + tau)) / 2
        return self.chart.convert(t, to_positions=True)

    @property
    def is_indivisible(self) -> Array:
        width = np.abs(self.high - self.low)
        return np.asarray(width <= np.maximum(8 * EPS * np.abs(self.low), _NARROWEST))

    def mapped(self, function: Callable[[Cubic, slice], Array]) -> Array:
        """Rows of values for all intervals, from their cubics, in bounded memory."""
        parts = [slice(start, start + self._step) for start in range(0, len(self.low), self._step)]
        with np.errstate(over="ignore", invalid="ignore"):  # beside a pole on the boundary
            return np.concatenate([function(self._cubic(part), part) for part in parts], axis=-1)

    @property
    def _step(self) -> int:
        return max(self.chart.response.chunk // _ORDERS, 1)

    def _cubic(self, part: slice) -> Cubic:
        response, low, high = self.chart.response, self.low[part, None], self.high[part, None]
        form, D = response.modal_form, response.system.D
        weights, rest, rough = _cubic_terms(
            *self.chart.series((low + high) / 2, (high - low) / 2, form.poles)
        )
        coefficients = form.combined(np.concatenate(weights)).reshape(_ORDERS, -1, *D.shape)
        coefficients[0] += D
        return Cubic(coefficients, rest @ form.sizes, rough @ form.sizes)

    def batches(self, chosen: Array) -> list[Array]:
        """The chosen intervals, in as many as may be split at once."""
        return [chosen] * bool(len(chosen))

    def split(self, chosen: Array, pieces: Array | int = 2) -> tuple[Direct, Array]:
        """The chosen intervals cut in pieces, and which of those begin at a cut."""
        pieces = np.broadcast_to(pieces, chosen.shape)
        parent = np.repeat(chosen, pieces)
        rank = np.arange(len(parent)) - np.repeat(np.cumsum(pieces) - pieces, pieces)
        is_cut, parts = rank > 0, copy.copy(self)
        low = self.low[parent] + (self.high - self.low)[parent] * rank / np.repeat(pieces, pieces)
        parts.low = low
        parts.high = np.where(np.roll(is_cut, -1), np.roll(low, -1), self.high[parent])
        return parts, is_cut


class Nested(Direct):
    """Intervals that are only ever halved, and that inherit the far poles as a polynomial."""

    def __init__(self, chart: Chart, low: Array, high: Array) -> None:
        super().__init__(chart, low, high)
        count, D = len(chart.response.modal_form.poles), chart.response.system.D
        self.far = np.zeros((len(low), _FAR_ORDERS, D.size), dtype=complex)
        self.far[:, 0], self.truncation = D.ravel(), np.zeros(len(low))
        self._absorb(_rows(np.full(len(low), count), np.tile(np.arange(count), len(low)), count))

    def _absorb(self, candidates: Any) -> None:
        """Of the poles in each interval's row, move the far ones into its polynomial."""
        form, count = self.chart.response.modal_form, len(self.low)
        owner, pole = np.repeat(np.arange(count), np.diff(candidates.indptr)), candidates.indices
        middle, half = (self.low + self.high) / 2, (self.high - self.low) / 2
        a, b, q = self.chart.series(middle[owner], half[owner], form.poles[pole])
        is_far = np.abs(q) <= _FAR
        far, self.near = (
            _rows(np.bincount(owner[kept], minlength=count), pole[kept], len(form.poles))
            for kept in (is_far, ~is_far)
        )
        self._add_series(far, a[is_far], b[is_far], q[is_far])
        last = np.abs(b[is_far]) * np.abs(q[is_far]) ** (_FAR_ORDERS - 1)
        self.truncation += summed(far, last, form.sizes) / (1 - _FAR)
        weights, *rests = _cubic_terms(a[~is_far], b[~is_far], q[~is_far])
        near = np.zeros((_ORDERS, count, self.far.shape[2]), dtype=complex)
        if self._prefers_dense(self.near):
            for k, part, terms in self._dense_rows(self.near):
                near[:, k] += np.array([weight[part] for weight in weights]) @ terms
        else:
            near[:] = [summed(self.near, weight, form.residues) for weight in weights]
        near += self.far[:, :_ORDERS].swapaxes(0, 1)
        rest, rough = (summed(self.near, part, form.sizes) for part in rests)
        rest += self.truncation + np.abs(self.far[:, _ORDERS:]).sum(axis=(1, 2))
        shape = self.chart.response.system.D.shape
        self.whole = Cubic(near.reshape(_ORDERS, count, *shape), rest, rough)

    def _add_series(self, far: Any, a: Array, b: Array, q: Array) -> None:
        if self._prefers_dense(far):
            for k, part, terms in self._dense_rows(far):
                weights = np.empty((_FAR_ORDERS, len(terms)), dtype=complex)
                weights[0], weights[1], weights[2:] = a[part], b[part], q[part]
                np.cumprod(weights[1:], axis=0, out=weights[1:])
                self.far[k] += weights @ terms
            return
        residues = self.chart.response.modal_form.residues
        self.far[:, 0] += summed(far, a, residues)
        for order in range(1, _FAR_ORDERS):
            self.far[:, order] += summed(far, b, residues)
            b = b * q

    def _prefers_dense(self, pattern: Any) -> bool:
        is_long = pattern.nnz * (self.far.shape[2] - 1) > _DENSE_PRODUCTS * len(self.low)
        return bool(is_long or self.chart.response.modal_form.residues is None)

    def _dense_rows(self, pattern: Any) -> Iterator[tuple[int, slice, Array]]:
        """(interval, some of its entries in the pattern, their residues), in bounded memory."""
        form, step = self.chart.response.modal_form, _BATCH_ENTRIES // 8 // sum(self.far.shape[1:])
        for k, (first, stop) in enumerate(itertools.pairwise(pattern.indptr.tolist())):
            for start in range(first, stop, step):
                part = slice(start, min(start + step, stop))
                yield k, part, form.terms(pattern.indices[part])

    @property
    def _step(self) -> int:
        return len(self.low)

    def _cubic(self, part: slice) -> Cubic:
        return self.whole

    def batches(self, chosen: Array) -> list[Array]:
        step = max(_BATCH_ENTRIES // (2 * self.far[0].size), 1)
        return [chosen[start : start + step] for start in range(0, len(chosen), step)]

    def split(self, chosen: Array, pieces: Array | int = 2) -> tuple[Nested, Array]:
        parts, is_cut = super().split(chosen)
        assert isinstance(parts, Nested)
        inherited = np.tensordot(_HALVES, self.far[chosen], (1, 1)).swapaxes(0, 1)
        parts.far = inherited.reshape(2 * len(chosen), _FAR_ORDERS, -1)
        parts.truncation = np.repeat(self.truncation[chosen], 2)
        parts._absorb(self.near[np.repeat(chosen, 2)])
        return parts, is_cut


def _rows(counts: Array, columns: Array, width: int) -> Any:
    """A sparse pattern with so many columns in each row."""
    parts = np.ones(len(columns), dtype=bool), columns, np.r_[0, np.cumsum(counts)]
    return scipy.sparse.csr_array(parts, shape=(len(counts), width))


def summed(pattern: Any, weights: Array, terms: Array | None) -> Array:
    """Σ weight · term over each row of the pattern."""
    matrix = copy.copy(pattern)
    matrix.data = weights
    return np.asarray(matrix @ terms)


def seams(response: Response) -> Array:
    """The positions −pivot, 0 and pivot, across which no interval may reach."""
    pivot = float(power_of_two(4 * response.pole_range[1]))
    return np.array([-pivot, 0.0, pivot])


def intervals_between(response: Response, edges: Array) -> Iterator[tuple[Direct, Array]]:
    """Those of each chart, with the index of their first edge. The edges include the `seams`."""
    pivot = float(seams(response)[-1])
    is_tail = np.minimum(np.abs(edges[:-1]), np.abs(edges[1:])) >= pivot
    for chart in (Chart(response, pivot, False), Chart(response, pivot, True)):
        if (index := np.flatnonzero(is_tail == chart.is_tail)).size:
            ends = (chart.convert(edges[k], to_positions=False) for k in (index, index + 1))
            yield (Nested if is_nested(response) else Direct)(chart, *ends), index


# The coefficients of p((τ − 1)/2), then of p((τ + 1)/2), from those of p.
_HALVES = np.array(
    [
        [math.comb(k, j) * sign ** (k - j) / 2**k for k in range(_FAR_ORDERS)]
        for sign in (-1.0, 1.0)
        for j in range(_FAR_ORDERS)
    ],
    dtype=complex,
)
