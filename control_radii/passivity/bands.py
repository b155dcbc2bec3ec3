"""The frequency bands in which passivity is violated by more than rounding can explain."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..engine.certificates.blind_spots import blind_spots
from ..engine.certificates.crossings import crossings
from ..engine.certificates.subdivision import Cover, cover_signs, evaluator, interval_budget
from ..engine.climb import between, climb
from ..engine.response import Response, evaluate
from ..linalg.arrays import EPS, Array
from ..measures.gain import Violation
from .allowance import Allowance, Span, within

# Fast values that are off by this multiple of the noise floor could hide a band.
_TOO_ROUGH = 1e3
# The subdivision finds every band by itself; these starting points only save it some rounds.
_STARTS = 60
# The relative accuracy of the ends of a band.
_EDGE_TOLERANCE = 1e-10
# About so many values locate one end.
_STEPS_A_ROOT = 8
# Only the sign of a peak matters, so climbing it gets a loose tolerance and few steps, for at most
# so many peaks at once.
_PEAK_TOL, _PEAK_STEPS, _MOST_PEAKS = 1e-2, 8, 200
# The same for a dip between violations. Missing one only joins two bands.
_DIP_TOL, _DIP_STEPS, _MOST_DIPS = 0.5, 6, 50
# Our own errors are kept this factor below the ceiling, and refined ones count as zero this factor
# below the noise floor.
_BELOW_CEILING, _BELOW_FLOOR = 10, 100
# Four decades beyond its poles, a response has its limiting shape.
_FAR_ABOVE, _FAR_BELOW = 1e4, 1e-4
# Trials beside a guessed end: for an accurate eigenvalue, and for one that has half its digits.
_BESIDE_GUESS = (1 - 1e-11, 1 + 1e-11, 1 - 1e-7, 1 + 1e-7)
# Secant steps have a bisection in every so many, and stop after so many. The rest are enough for
# bisection alone to resolve any range of floats.
_BISECT_EVERY, _SECANT_STEPS, _ROOT_STEPS = 8, 40, 120


@dataclass(frozen=True)
class Band:
    """Positions from `low` to `high`; the worst violation found is `value`, at `omega`."""

    low: float
    high: float
    omega: float
    value: float


def violated_bands(
    response: Response,
    allowance: Allowance,
    hints: Array,
    noise_floor: float,
    span: Span | None = None,
) -> list[Band]:
    """All bands that violate beyond the allowance. Peaks are resolved down to `noise_floor`.

    `response` is the allowance's model, or that less its lossless part. With a `span`, only the
    positions within it count.
    """
    measure = allowance.measure
    hints = hints if span is None else np.union1d(hints, span)

    def violation(omega: Array) -> Array:
        return evaluate(response, measure.values, omega)

    level = noise_floor / math.sqrt(EPS) + measure.bounded
    slack = allowance.share * allowance.typical_gain / _BELOW_CEILING
    least = 0.0 if response.allows_dense_work else EPS * allowance.typical_gain + 1e-300
    cover = _by_subdivision(response, measure, hints, noise_floor or least)
    if cover is not None and (cover.unproven <= slack or not response.allows_dense_work):
        omega, values, edges = cover.omega, cover.values, np.array(response.span)
        if cover.unproven > slack:
            allowance.undecided.append(float(omega[values.argmax()]))
    else:
        omega, edges = _by_eigenvalues(response, measure, hints, level, slack)
        omega, values = climb(
            violation,
            omega,
            violation(omega),
            _PEAK_TOL,
            noise=noise_floor,
            above=0.0,
            most=_MOST_PEAKS,
            steps=_PEAK_STEPS,
        )
    if span is not None:
        omega, values = (part[within(omega, span)] for part in (omega, values))
        edges = np.union1d(edges[within(edges, span)], span)
    low = response.span[0]
    # Far outside the poles, a margin that has decayed to nothing has no meaningful sign.
    slow, fast = response.pole_range
    is_outside = (np.abs(omega) > _FAR_ABOVE * fast) | (
        (np.abs(omega) < _FAR_BELOW * slow) & (low == 0)
    )
    error = response.errors_within(omega, np.abs(values))
    error = np.maximum(2 * error, _TOO_ROUGH * noise_floor * is_outside)
    unsure, meaningful = np.flatnonzero(np.abs(values) <= error), np.ones(len(omega), dtype=bool)
    if unsure.size:
        refined, noise, ceiling = allowance.check(response, omega[unsure])
        noise = np.minimum(noise, ceiling)
        is_rough = (
            np.abs(refined - values[unsure]) > _TOO_ROUGH * noise_floor + ceiling / _BELOW_CEILING
        )
        if is_rough.any() and response.can_be_refined(len(omega)):
            return violated_bands(response.refined(), allowance, hints, noise_floor, span)
        values[unsure] = refined
        meaningful[unsure] = ~is_outside[unsure] | (
            np.abs(refined) > noise + noise_floor / _BELOW_FLOOR
        )
    is_exceeded = partial(allowance.is_exceeded, response)
    if cover is not None and response.spectrum is allowance.whole.spectrum:
        # Judging a band costs several solves, which one far above the ceiling can do without.
        highest = allowance.share * max(response.highest_gain, allowance.typical_gain)
        is_exceeded = partial(_unless_certain, is_exceeded, omega[values > error + highest])
    roots = evaluator(response, measure, _STEPS_A_ROOT * int(np.diff(values > 0).sum()))
    return collect_bands(roots, omega[meaningful], values[meaningful], edges, is_exceeded)


def _unless_certain(is_exceeded: Callable[[Array], Array], certain: Array, omega: Array) -> Array:
    found = np.isin(omega, certain)
    found[~found] = is_exceeded(omega[~found])
    return found


def _by_subdivision(
    response: Response, measure: Violation, hints: Array, noise_floor: float
) -> Cover | None:
    """Samples that settle the sign of the violation, if that certificate applies."""
    if not (noise_floor and interval_budget(response, measure)):
        return None
    omega = np.union1d(response.starts(_STARTS), hints)
    cover = cover_signs(
        response, measure, omega, evaluate(response, measure.values, omega), noise_floor
    )
    # Between two violated samples there may still be a gap, where one branch relieves another.
    omega, depths = climb(
        lambda omega: -evaluate(response, measure.values, omega),
        cover.omega,
        -cover.values,
        _DIP_TOL,
        above=0.0,
        below=0.0,
        most=_MOST_DIPS,
        steps=_DIP_STEPS,
    )
    return Cover(omega, -depths, cover.unproven)


def _by_eigenvalues(
    response: Response, measure: Violation, hints: Array, level: float, slack: float
) -> tuple[Array, Array]:
    """Positions that include one between any two crossings of zero, and those crossings."""
    found = crossings(response, measure.form(0.0, np.zeros(0)))
    low, high = response.span
    edges = np.union1d(found[(found > low) & (found < high)], [low, high])
    middles = between(edges, response.pole_range[1])
    omega = np.unique(np.concatenate([middles, response.starts(), hints]))
    spots = blind_spots(response, omega, response.sensitivity(omega).resolvent_norm, level, slack)
    return np.union1d(omega, spots), edges


def collect_bands(
    violation: Callable[[Array], Array],
    omega: Array,
    values: Array,
    edges: Array,
    is_significant: Callable[[Array], Array],
) -> list[Band]:
    """Turn runs of violating samples into bands, with `edges` as guesses of their ends."""
    change = np.diff(np.concatenate([[0], values > 0, [0]]))
    first, last = np.flatnonzero(change == 1), np.flatnonzero(change == -1) - 1
    if not first.size:
        return []
    worst = np.array([a + values[a : b + 1].argmax() for a, b in zip(first, last, strict=True)])
    real = is_significant(omega[worst])
    for k in np.flatnonzero(~real & (last > first)):
        # Noise near a sharp resonance may top a true violation in the same run.
        run = np.arange(first[k], last[k] + 1)
        run = run[is_significant(omega[run])]
        if run.size:
            real[k], worst[k] = True, run[values[run].argmax()]
    first, last, worst = first[real], last[real], worst[real]
    inside = np.concatenate([first, last])
    outside = np.concatenate([first - 1, last + 1])
    ends = np.repeat([edges[0], edges[-1]], len(first))
    interior = (outside >= 0) & (outside < len(omega))
    bad, good = inside[interior], outside[interior]
    ends[interior] = _roots(violation, omega[[bad, good]], values[[bad, good]], edges)
    rows = zip(ends[: len(first)], ends[len(first) :], omega[worst], values[worst], strict=True)
    return [Band(*map(float, row)) for row in rows]


def _roots(
    violation: Callable[[Array], Array], ends: Array, values: Array, guesses: Array
) -> Array:
    """The sign change in each bracket, whose violated end is in the first row.

    It is tried close to either side of a guess, and then found by the Illinois rule, with a
    bisection now and then for brackets that are infinite or span decades.
    """
    last = np.full(ends.shape[1], -1)

    def narrow(trial: Array) -> None:
        live = np.flatnonzero((trial > ends.min(axis=0)) & (trial < ends.max(axis=0)))
        found = violation(trial[live])
        side = (found <= 0).astype(int)
        values[1 - side, live] /= np.where(side == last[live], 2, 1)
        ends[side, live], values[side, live], last[live] = trial[live], found, side

    guess = guesses[np.searchsorted(guesses, ends.min(axis=0)).clip(max=len(guesses) - 1)]
    for factor in _BESIDE_GUESS:
        narrow(guess * factor)
    for step in range(_ROOT_STEPS):
        low, high = ends.min(axis=0), ends.max(axis=0)
        margin = _EDGE_TOLERANCE * np.minimum(np.abs(low), np.abs(high))
        if not (wide := ~(high - low <= margin)).any():
            break
        trial = between(np.column_stack([low, high]).ravel(), 1e-300)[::2]
        if step % _BISECT_EVERY != _BISECT_EVERY - 1 and step < _SECANT_STEPS:
            with np.errstate(all="ignore"):
                secant = ends[0] + (ends[1] - ends[0]) * values[0] / (values[0] - values[1])
                secant = np.clip(secant, low + margin / 2, high - margin / 2)
            trial = np.where((secant > low) & (secant < high), secant, trial)
        narrow(np.where(wide, trial, np.nan))
    root, good = np.clip(guess, ends.min(axis=0), ends.max(axis=0)), ends[1]
    return np.asarray(np.where(np.isfinite(good) & (good != 0), root, good))
