"""A certificate without an eigenvalue problem, for a response in pole-residue form.

Purpose. To prove that a convex measure, such as the gain, stays below a level at all positions.

Method. On an interval, a convex function of G is at most its larger end value plus the bulge of
G beyond its chord. A cubic Taylor polynomial with a bounded remainder gives that bulge.
Intervals that stay above the level are cut, and the level rises with the values that turn up.
The tail is covered in 1/ω.

Cost. A few dozen to a few thousand intervals, each a sum over the distinct poles.

Caveat. A flat response needs very short intervals. The work is given up when it would exceed
that of the Hamiltonian test. Each bulge may use only half of the room below the level, so the
error of the modal form can matter only beside samples that are that close to it.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from ...linalg.arrays import Array
from ...progress import tick
from ..measure import Measure
from ..response import RefinedResponse, Response, evaluate
from .expansions import Cubic, Direct, Nested, intervals_between, is_nested, seams, summed

# Up to this many states, the Hamiltonian test costs less than the overhead here.
FEWEST_STATES = 60
# Rough costs in nanoseconds: of the Hamiltonian test per n³; the most that is ever spent; and the
# least, if there is no other certificate.
_HAMILTONIAN_COST, _MOST_COST, _LEAST_COST = 15, 4e10, 4e9
# A nested interval costs as much as a direct one with this many poles.
_NESTED_COST = 200
# With room for fewer intervals than this, a start is not worth making.
_FEWEST_INTERVALS = 150
# Below this share of its depth at one end, a bulge cannot rise to zero and fall again.
_STRAIGHT = 0.2
# From this many positions on, a table of a nested response repays its making.
_TABULATED = 1500
# A `Table` leaves so many poles to be summed directly.
_TABLE_POLES = 128
# One interval costs so many nanoseconds for each pole, beside one for each entry of its residue; so
# many per multiplication of an SVD; so many to call one at all; and so many in any case.
_POLE_COST, _SVD_COST, _MATRIX_COST, _INTERVAL_COST = 100, 6, 3000, 1000
# An interval is cut into at most so many pieces: many where a value is cheap, as it is up to
# `_FEW_ENTRIES` entries of G, and otherwise few. Nested ones can only be halved.
_MANY_PIECES, _FEW_PIECES, _FEW_ENTRIES = 8, 3, 16
# This factor more pieces than the bulge predicts saves most of them a second cut.
_SPARE_PIECES = 1.2


class Cover(NamedTuple):
    """Sorted samples, and the highest bound on any interval that was left open."""

    omega: Array
    values: Array
    unproven: float


def interval_budget(
    response: Response, measure: Measure | None = None, *, overhead: float = 0.0
) -> int:
    """How many intervals are worth trying, at `overhead` nanoseconds more each; 0 if none are."""
    n, (p, m), has_choice = response.system.n, response.system.D.shape, response.allows_dense_work
    if (n < FEWEST_STATES and has_choice) or isinstance(response, RefinedResponse):
        return 0
    if (measure and not measure.is_convex) or not response.spectrum.is_modal:
        return 0
    poles = _NESTED_COST if is_nested(response) else len(response.modal_form.poles)
    cost = (
        poles * (_POLE_COST + p * m)
        + _SVD_COST * p * m * min(p, m)
        + _MATRIX_COST * (p * m > 1)
        + _INTERVAL_COST
    )
    effort = min(max(_HAMILTONIAN_COST * n**3, 0 if has_choice else _LEAST_COST), _MOST_COST)
    budget = int(effort / (cost + overhead))
    return budget if budget >= _FEWEST_INTERVALS else 0 if has_choice else _FEWEST_INTERVALS


def cover_below(
    response: Response,
    measure: Measure,
    omega: Array,
    values: Array,
    level_for: Callable[[float], float],
) -> Cover:
    """Clear all between the first and last sample, below the level for the best value found."""

    def room(first: Array, second: Array, _: Array, best: float) -> Array:
        return np.asarray((level_for(best) - np.maximum(first, second)) / 2)

    return _Subdivision(response, measure, room).cover(omega, values)


def cover_signs(
    response: Response, measure: Measure, omega: Array, values: Array, slack: float
) -> Cover:
    """Samples between which the measure stays below `slack`, stays positive, or crosses once."""

    def room(first: Array, second: Array, rough: Array, _: float) -> Array:
        low, high = np.minimum(first, second), np.maximum(first, second)
        # A faint, narrow resonance beside a crossing would be a band of its own.
        crossing = np.maximum(_STRAIGHT * -low * (rough <= slack), slack / 2)
        return np.where(high <= 0, (slack - high) / 2, np.maximum(crossing, (low + slack) / 2))

    return _Subdivision(response, measure, room).cover(omega, values)


class Table:
    """A response that `is_nested`, at a cost for each position that does not grow with n."""

    def __init__(self, response: Response) -> None:
        self.response, edges = response, seams(response)
        ((root, _),) = intervals_between(response, edges[edges >= response.span[0]])
        low, high, far, near = zip(*self._leaves(root), strict=True)
        self.chart, order = root.chart, np.argsort(np.concatenate(low))
        self.low, self.high, self.far = (np.concatenate(part)[order] for part in (low, high, far))
        self.near = scipy.sparse.vstack(near, format="csr")[order]

    def _leaves(self, intervals: Direct) -> Iterator[tuple[Array, Array, Array, Any]]:
        assert isinstance(intervals, Nested)
        is_leaf = (np.diff(intervals.near.indptr) <= _TABLE_POLES) | intervals.is_indivisible
        leaf = np.flatnonzero(is_leaf)
        yield intervals.low[leaf], intervals.high[leaf], intervals.far[leaf], intervals.near[leaf]
        for chosen in intervals.batches(np.flatnonzero(~is_leaf)):
            yield from self._leaves(intervals.split(chosen)[0])

    def __call__(self, omega: Array) -> Array:
        t, form = self.chart.convert(omega, to_positions=False), self.response.modal_form
        is_inside = (t >= self.low[0]) & (t <= self.high[-1])
        G = np.empty((len(t), *self.response.system.D.shape), dtype=complex)
        G[~is_inside], t = self.response(omega[~is_inside]), t[is_inside]
        leaf = np.searchsorted(self.low, t, side="right") - 1
        tau, near = 2 * (t - self.low[leaf]) / (self.high - self.low)[leaf] - 1, self.near[leaf]
        points = np.repeat(self.response.boundary.points(omega[is_inside]), np.diff(near.indptr))
        values = summed(near, 1 / (points - form.poles[near.indices]), form.residues)
        for order in range(self.far.shape[1]):
            values += self.far[leaf, order] * tau[:, None] ** order
        G[is_inside] = values.reshape(-1, *G.shape[1:])
        return G


def evaluator(response: Response, measure: Measure, count: int) -> Callable[[Array], Array]:
    """The measure as a function of positions, for about `count` of them in all."""
    is_worthwhile = count >= _TABULATED and interval_budget(response) and is_nested(response)
    if not is_worthwhile or response.modal_form.residues is None:
        return lambda omega: evaluate(response, measure.values, omega)
    table = Table(response)
    return lambda omega: np.concatenate(
        [measure.values(table(part)) for part in np.array_split(omega, 1 + len(omega) // count)]
    )


class _Subdivision:
    """Cuts intervals until each one's bulge fits the `room` that its end values leave."""

    def __init__(
        self,
        response: Response,
        measure: Measure,
        room: Callable[[Array, Array, Array, float], Array],
    ) -> None:
        self.response, self.measure, self.room = response, measure, room
        self.budget = interval_budget(response, measure)
        self.best = self.unproven = -math.inf
        self.samples: list[tuple[Array, Array]] = []

    def cover(self, omega: Array, values: Array) -> Cover:
        inner = seams(self.response)
        inner = inner[(inner > omega[0]) & (inner < omega[-1])]
        at_seams = inner, evaluate(self.response, self.measure.values, inner)
        self.samples += [(omega, values), at_seams]
        self.best = float(np.r_[values, at_seams[1]].max())
        # Nested intervals share their work only if they come from a few long ones.
        kept = [0, -1] if is_nested(self.response) else slice(None)
        edges, heights = _sorted([(omega[kept], values[kept]), at_seams])
        for intervals, index in intervals_between(self.response, edges):
            self._clear(intervals, heights[index], heights[index + 1])
        return Cover(*_sorted(self.samples), self.unproven)

    def _clear(self, intervals: Direct, first: Array, second: Array) -> None:
        tick()
        self.budget -= len(first)
        ends = np.maximum(first, second)

        def bulges(cubic: Cubic, part: slice) -> Array:
            bulge = self.measure.chord_deviation(cubic.coefficients, cubic.remainder, ends[part])
            return np.array([bulge, cubic.rough])

        bulge, rough = intervals.mapped(bulges)
        allowed = self.room(first, second, rough, self.best)
        is_open = ~(bulge <= allowed)
        is_stuck = is_open & (intervals.is_indivisible | (self.budget < 2 * is_open.sum()))
        left = np.nan_to_num((ends + 2 * bulge)[is_stuck], nan=math.inf, posinf=math.inf)
        self.unproven = max(self.unproven, float(left.max(initial=-math.inf)))
        for chosen in intervals.batches(np.flatnonzero(is_open & ~is_stuck)):
            pieces = self._pieces(bulge[chosen], allowed[chosen])
            parts, is_cut = intervals.split(chosen, pieces)
            cuts = parts.frequencies(-1.0)[is_cut]
            if isinstance(intervals, Nested):
                found = self.measure.values(intervals.whole.coefficients[0, chosen])
            else:
                found = evaluate(self.response, self.measure.values, cuts)
            self.samples.append((cuts, found))
            self.best = max(self.best, float(found.max()))
            before, after = np.repeat(first[chosen], pieces), np.repeat(second[chosen], pieces)
            before[is_cut], after[np.roll(is_cut, -1)] = found, found
            self._clear(parts, before, after)

    def _pieces(self, bulge: Array, allowed: Array) -> Array:
        """The bulge falls with the square of the width. Large matrices make each cut costly."""
        most = (
            2
            if is_nested(self.response)
            else _MANY_PIECES
            if self.response.system.D.size <= _FEW_ENTRIES
            else _FEW_PIECES
        )
        with np.errstate(over="ignore"):
            wanted = np.sqrt(bulge / np.maximum(allowed, 1e-300))
        return np.asarray(np.ceil(np.fmin(np.maximum(_SPARE_PIECES * wanted, 2), most)).astype(int))


def _sorted(samples: list[tuple[Array, Array]]) -> tuple[Array, Array]:
    omega, values = (np.concatenate(parts) for parts in zip(*samples, strict=True))
    omega, first = np.unique(omega, return_index=True)
    return omega, values[first]
