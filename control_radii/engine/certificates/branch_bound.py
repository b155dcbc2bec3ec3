"""Branch and bound on the cubics of a modal response, for functions of G that are not convex.

Purpose. Real radii and passivity indices of block diagonal models, without an eigenvalue problem.

Method. A function supplies a bound on each interval from the cubic of G there, and from the error
of the modal form. Intervals whose bound exceeds the best value are halved. The phase of det G
along the same intervals counts its zeros, by the argument principle.

Cost. As in `subdivision`, where the peak is smooth; at a kink, up to 1/√tol intervals.

Caveat. When the budget is spent, the bounds of the open intervals stand.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...linalg.arrays import Array
from ...linalg.triangular import inverses
from ...progress import tick
from ..response import Response
from .expansions import Cubic, Direct, intervals_between, seams
from .subdivision import interval_budget

# For E = G(middle)⁻¹G − I with eigenvalues |e_i| < 1, |arg det(I + E)| ≤ Σ arcsin|e_i| ≤ (π/2) √p
# ‖E‖_F. So if √p ‖E‖_F < _MOST_CHANGE < 1 on every interval, G is nonsingular and the phases at
# neighbouring middles differ by less than π, as unwrapping needs. The 10% is for rounding.
_MOST_CHANGE = 0.9


class Bounds(NamedTuple):
    """For each interval, f ≤ `upper` throughout it.

    `estimate` is a value that f probably attains there, or −inf. `excess` is the part of the bound
    that halving can remove, which the error of G is not.
    """

    estimate: Array
    upper: Array
    excess: Array


class Supremum(NamedTuple):
    """`value` is attained at `omega`, and nothing exceeds `bound`."""

    value: float
    omega: float
    bound: float


def is_modal_and_large(response: Response) -> bool:
    """Whether this method applies, and saves work of order n³."""
    spectrum = response.spectrum
    is_large = spectrum.is_block_diagonal or not response.allows_dense_work
    return is_large and interval_budget(response) > 0


def _walk(
    response: Response,
    span: tuple[float, float],
    budget: int,
    check: Callable[[Direct, float, Array], Array],
) -> None:
    """Halve intervals, depth first, until `check` keeps none of them open.

    `check(intervals, error, is_divisible)` gets a bound on ‖error of G‖_F, and returns the mask of
    those to halve. None is divisible once `budget` intervals have been visited.
    """

    def visit(intervals: Direct) -> None:
        nonlocal budget
        tick()
        budget -= len(intervals.low)
        error = response.error_between(intervals.frequencies(-1.0), intervals.frequencies(1.0))
        is_open = check(intervals, error, ~intervals.is_indivisible & (budget > 0))
        for chosen in intervals.batches(np.flatnonzero(is_open)):
            visit(intervals.split(chosen)[0])

    inner = seams(response)
    edges = np.union1d(span, inner[(inner > span[0]) & (inner < span[1])])
    for root, _ in intervals_between(response, edges):
        visit(root)


def supremum(
    response: Response,
    span: tuple[float, float],
    bounds: Callable[[Cubic, float, float], Bounds],
    attain: Callable[[Direct, int], tuple[float, float]],
    start: tuple[float, float],
    tol: float,
    *,
    noise: float = 0.0,
    cost: float = 0.0,
) -> Supremum:
    """The supremum of a function f over `span`, improving on `start`, a (value, frequency).

    An interval is closed once its upper bound is within slack = tol · |best|/4 + noise of the best
    value, or halving cannot gain that much. The result's bound is the greatest upper bound of any
    closed interval, so it holds however the search ends.

    `bounds(cubic, error of G, best value)` takes `cost` nanoseconds an interval. `attain(intervals,
    k)` is a true value and its frequency, in interval k or next to it.
    """
    best, bound = start, start[0]

    def check(intervals: Direct, error: float, is_divisible: Array) -> Array:
        """Bound these intervals, improve the best value, and say which stay open."""
        nonlocal best, bound
        rows = intervals.mapped(lambda cubic, _: np.array(bounds(cubic, error, best[0])))
        estimate, upper, excess = np.where(np.isnan(rows), [[-np.inf], [np.inf], [np.inf]], rows)
        if estimate.max() > best[0]:
            best = max(best, attain(intervals, int(estimate.argmax())), key=lambda pair: pair[0])
        slack = tol / 4 * abs(best[0]) + noise
        is_open = (upper > best[0] + slack) & (excess > slack) & is_divisible
        bound = max(bound, float(upper[~is_open].max(initial=-math.inf)))
        return np.asarray(is_open)

    _walk(response, span, interval_budget(response, overhead=cost), check)
    return Supremum(value=best[0], omega=best[1], bound=max(bound, best[0]))


def unstable_zeros(response: Response) -> int | None:
    """How many poles of G⁻¹ lie beyond the boundary; None if G may be singular on it.

    By the argument principle, that is the number of poles of G beyond the boundary, less the
    counterclockwise turns of det G about 0 as ω runs from −∞ to ∞.
    """
    found: list[tuple[Array, Array]] = []
    is_complete = True

    def check(intervals: Direct, error: float, is_divisible: Array) -> Array:
        """Record the phase where G changes little enough; the other intervals stay open."""
        nonlocal is_complete

        def change_and_phase(cubic: Cubic, _: slice) -> Array:
            """A bound on √p ‖G(middle)⁻¹G − I‖_F over each interval, and arg det G(middle)."""
            middle, inverse = cubic.coefficients[0], inverses(cubic.coefficients[0])
            change = np.linalg.norm(inverse @ cubic.coefficients[1:], axis=(2, 3)).sum(axis=0)
            change += np.linalg.norm(inverse, axis=(1, 2)) * (cubic.remainder + error)
            phase = np.angle(np.linalg.slogdet(middle)[0])
            return np.array([change * math.sqrt(middle.shape[1]), phase])

        change, phase = intervals.mapped(change_and_phase)
        is_clear = change < _MOST_CHANGE
        found.append((intervals.frequencies(0.0)[is_clear], phase[is_clear]))
        is_complete &= bool((is_clear | is_divisible).all())
        return np.asarray(~is_clear & is_complete)

    _walk(response, response.span, interval_budget(response), check)
    if not is_complete:
        return None
    ends = np.array(response.span)
    found.append((ends, np.angle(np.linalg.slogdet(response(ends))[0])))
    omega, phase = (np.concatenate(parts) for parts in zip(*found, strict=True))
    phase = np.unwrap(phase[np.argsort(omega)])
    winding = (phase[-1] - phase[0]) * (1 + response.is_symmetric) / (2 * np.pi)
    return int((response.boundary.depth(response.spectrum.poles) < 0).sum() - round(winding))
