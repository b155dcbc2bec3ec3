"""A certificate without an eigenvalue problem, for a response in pole-residue form.

Purpose. To prove that a convex measure f, such as the gain, stays below a level at all frequencies.

Method. Along the chord between the end values of G on an interval, a convex f is at most its larger
end value. A cubic Taylor polynomial with a bounded remainder shows how far G deviates from that
chord, and `Measure.chord_deviation` turns this into a δ with::

    f(G(ω)) ≤ max(f at the two ends) + δ    on the whole interval

Intervals with too large a δ are cut, and the level rises with the values that turn up. The tail is
covered in 1/ω.

Cost. A few dozen to a few thousand intervals, each a sum over the distinct poles.

Caveat. A flat response needs very short intervals. The work is given up when it would exceed that
of the Hamiltonian test. Each δ may use only half of the slack below the level, so the error of the
modal form can matter only beside samples that are that close to it.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from ...linalg.arrays import Array
from ...progress import tick
from ..climb import merge
from ..measure import Measure
from ..response import RefinedResponse, Response, evaluate
from .expansions import Cubic, Direct, Nested, intervals_between, is_nested, seams, summed

# For n < FEWEST_STATES, the Hamiltonian test costs less than the overhead here. This and the other
# costs below decide how long a proof is tried. What stays unproven is reported as such.
FEWEST_STATES = 60
# Rough times in nanoseconds. Subdivision may take as long as the Hamiltonian test,
# _HAMILTONIAN_COST · n³, but no more than _MOST_COST (40 s), and at least _LEAST_COST (4 s) if
# there is no other certificate.
_HAMILTONIAN_COST, _MOST_COST, _LEAST_COST = 15, 4e10, 4e9
# A nested interval is priced as a direct one with _NESTED_COST poles, whatever n is.
_NESTED_COST = 200
# A budget of fewer intervals than this would rarely finish, so the Hamiltonian test is used at
# once. If that is not affordable, this is the least budget.
_FEWEST_INTERVALS = 150
# An interval with end values low < 0 < high is taken to cross zero once if δ ≤ _STRAIGHT · |low|:
# the curve then stays close to its chord, provided that `Cubic.rough` is negligible. A smaller
# value costs more intervals, and separates closer bands.
_STRAIGHT = 0.2
# A `Table` is built for _TABULATED frequencies or more; fewer are cheaper to sum directly.
_TABULATED = 1500
# A `Table` halves its intervals until each has at most _TABLE_POLES near poles. Fewer would make a
# look-up faster, and the table larger.
_TABLE_POLES = 128
# One interval takes about poles · (_POLE_COST + p m) + _SVD_COST · p m min(p, m) + _INTERVAL_COST
# nanoseconds, and _MATRIX_COST more for the calls to LAPACK unless G is a scalar.
_POLE_COST, _SVD_COST, _MATRIX_COST, _INTERVAL_COST = 100, 6, 3000, 1000
# An interval is cut into at most _MANY_PIECES if p · m ≤ _FEW_ENTRIES, where a value costs less
# than another pass, and otherwise into at most _FEW_PIECES.
_MANY_PIECES, _FEW_PIECES, _FEW_ENTRIES = 8, 3, 16
# 20% more pieces than δ predicts save most of them a second cut.
_SPARE_PIECES = 1.2


_DeviationLimit = Callable[[Array, Array, Array, float], Array]


class Cover(NamedTuple):
    """Sorted samples, and a bound on f over the intervals that were left open; −inf if none."""

    omega: Array
    values: Array
    unproven: float


def interval_budget(
    response: Response, measure: Measure | None = None, *, overhead: float = 0.0
) -> int:
    """How many intervals are worth trying; 0 if subdivision does not apply or does not pay.

    `overhead` is the caller's own time for each interval, in nanoseconds.
    """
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
    """Prove f ≤ max(level_for(best value), unproven) between the first and the last sample.

    An interval is cleared if δ ≤ (level − its larger end value)/2. `level_for` must not decrease,
    so that what is cleared stays cleared when a better value turns up.
    """

    def limit(first: Array, second: Array, _: Array, best: float) -> Array:
        return np.asarray((level_for(best) - np.maximum(first, second)) / 2)

    return _Subdivision(response, measure, limit).cover(omega, values)


def cover_signs(
    response: Response, measure: Measure, omega: Array, values: Array, slack: float
) -> Cover:
    """Samples that resolve the sign of f, from the first of the given ones to the last.

    Between two samples with f ≤ 0, it is proven that f ≤ slack/2, unless the interval is left open.
    Other intervals are cut until δ is small beside their lower end value, so that f should stay
    positive or cross zero once. That is no proof, since δ bounds f only from above; a missed dip
    joins two bands of violation.
    """

    def limit(first: Array, second: Array, rough: Array, _: float) -> Array:
        low, high = np.minimum(first, second), np.maximum(first, second)
        # A faint, narrow resonance beside a crossing would be a band of its own.
        crossing = np.maximum(_STRAIGHT * -low * (rough <= slack), slack / 2)
        return np.where(high <= 0, (slack - high) / 2, np.maximum(crossing, (low + slack) / 2))

    return _Subdivision(response, measure, limit).cover(omega, values)


class Table:
    """Fast values of a response that `is_nested`, at a cost that does not grow with n.

    The inner chart is cut into intervals, each with a polynomial for its far poles and a short list
    of near ones. Frequencies outside it are evaluated directly.
    """

    def __init__(self, response: Response) -> None:
        self.response, edges = response, seams(response)
        ((root, _),) = intervals_between(response, edges[edges >= response.span[0]])
        low, high, far, near = zip(*self._leaves(root), strict=True)
        self.chart, order = root.chart, np.argsort(np.concatenate(low))
        self.low, self.high, self.far = (np.concatenate(part)[order] for part in (low, high, far))
        self.near = scipy.sparse.vstack(near, format="csr")[order]

    def _leaves(self, intervals: Direct) -> Iterator[tuple[Array, Array, Array, Any]]:
        """(low, high, far, near) of the intervals that halving ends with, batch by batch."""
        assert isinstance(intervals, Nested)
        is_leaf = (np.diff(intervals.near.indptr) <= _TABLE_POLES) | intervals.is_indivisible
        leaf = np.flatnonzero(is_leaf)
        yield intervals.low[leaf], intervals.high[leaf], intervals.far[leaf], intervals.near[leaf]
        for chosen in intervals.batches(np.flatnonzero(~is_leaf)):
            yield from self._leaves(intervals.split(chosen)[0])

    def __call__(self, omega: Array) -> Array:
        """The stack of matrices G(λ(ω))."""
        t, form = self.chart.convert(omega, to_frequencies=False), self.response.modal_form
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
    """The measure as a function of frequencies, for about `count` of them in all."""
    is_worthwhile = count >= _TABULATED and interval_budget(response) and is_nested(response)
    if not is_worthwhile or response.modal_form.residues is None:
        return lambda omega: evaluate(response, measure.values, omega)
    table = Table(response)
    return lambda omega: np.concatenate(
        [measure.values(table(part)) for part in np.array_split(omega, 1 + len(omega) // count)]
    )


class _Subdivision:
    """Cuts intervals until the chord deviation δ of each is small enough.

    `limit(first, second, rough, best)` is the largest acceptable δ, given the two end
    values, `Cubic.rough` and the best value so far.
    """

    def __init__(self, response: Response, measure: Measure, limit: _DeviationLimit) -> None:
        self.response, self.measure, self.limit = response, measure, limit
        self.budget = interval_budget(response, measure)
        self.best = self.unproven = -math.inf
        self.samples: list[tuple[Array, Array]] = []

    def cover(self, omega: Array, values: Array) -> Cover:
        """Clear everything between the first and the last of these sorted samples."""
        inner = seams(self.response)
        inner = inner[(inner > omega[0]) & (inner < omega[-1])]
        at_seams = inner, evaluate(self.response, self.measure.values, inner)
        self.samples += [(omega, values), at_seams]
        self.best = float(np.r_[values, at_seams[1]].max())
        # Nested intervals share their work only if they come from a few long ones.
        kept = [0, -1] if is_nested(self.response) else slice(None)
        edges, heights = merge((omega[kept], values[kept]), at_seams)
        for intervals, index in intervals_between(self.response, edges):
            self._clear(intervals, heights[index], heights[index + 1])
        return Cover(*merge(*self.samples), unproven=self.unproven)

    def _clear(self, intervals: Direct, first: Array, second: Array) -> None:
        """Test intervals with the end values `first` and `second`; recurse on those that fail."""
        tick()
        self.budget -= len(first)
        ends = np.maximum(first, second)

        def deviations(cubic: Cubic, part: slice) -> Array:
            delta = self.measure.chord_deviation(cubic.coefficients, cubic.remainder, ends[part])
            return np.array([delta, cubic.rough])

        deviation, rough = intervals.mapped(deviations)
        allowed = self.limit(first, second, rough, self.best)
        is_open = ~(deviation <= allowed)
        # An interval is not cut if it is too narrow, or the budget lacks two halves for each open
        # one. It keeps the bound ends + 2δ, with the same factor 2 as a cleared interval.
        is_stuck = is_open & (intervals.is_indivisible | (self.budget < 2 * is_open.sum()))
        left = np.nan_to_num((ends + 2 * deviation)[is_stuck], nan=math.inf, posinf=math.inf)
        self.unproven = max(self.unproven, float(left.max(initial=-math.inf)))
        for chosen in intervals.batches(np.flatnonzero(is_open & ~is_stuck)):
            pieces = self._pieces(deviation[chosen], allowed[chosen])
            parts, is_cut = intervals.split(chosen, pieces)
            cuts = parts.frequencies(-1.0)[is_cut]
            if isinstance(intervals, Nested):
                # The cut is at τ = 0, where the constant coefficient is G itself.
                found = self.measure.values(intervals.whole.coefficients[0, chosen])
            else:
                found = evaluate(self.response, self.measure.values, cuts)
            self.samples.append((cuts, found))
            self.best = max(self.best, float(found.max()))
            before, after = np.repeat(first[chosen], pieces), np.repeat(second[chosen], pieces)
            before[is_cut], after[np.roll(is_cut, -1)] = found, found
            self._clear(parts, before, after)

    def _pieces(self, deviation: Array, allowed: Array) -> Array:
        """How many pieces bring δ down to `allowed`, given that it falls with the width squared."""
        most = _MANY_PIECES if self.response.system.D.size <= _FEW_ENTRIES else _FEW_PIECES
        most = 2 if is_nested(self.response) else most
        with np.errstate(over="ignore"):
            wanted = np.sqrt(deviation / np.maximum(allowed, 1e-300))
        return np.asarray(np.ceil(np.fmin(np.maximum(_SPARE_PIECES * wanted, 2), most)).astype(int))
