"""The frequency bands in which passivity is violated by more than rounding can explain.

Method. The violation is sampled so that no sign change is missed: by the subdivision certificate
where that applies, and otherwise between the crossings that a Hamiltonian eigenvalue problem gives.
Samples whose sign is within their error are refined. A run of positive samples is a band if the
allowance does not excuse it, and a root finder locates its ends.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..engine.certificates.blind_spots import blind_spots
from ..engine.certificates.crossings import crossings
from ..engine.certificates.subdivision import Cover, cover_signs, evaluator, interval_budget
from ..engine.climb import between, climb
from ..engine.response import Response, evaluate
from ..linalg.arrays import EPS, Array
from ..measures.gain import Violation
from .allowance import Allowance, Span, within

# If refining a value changes it by more than _INACCURATE · noise_floor + ceiling/_BELOW_CEILING,
# the unrefined values could hide a band, and the search is repeated on refined ones. Far outside
# the poles, every value below _INACCURATE · noise_floor is refined. Empirical: a lower factor
# repeats more searches.
_INACCURATE = 1e3
# The subdivision finds every band by itself; this number of starting points only saves it rounds.
_STARTS = 60
# The relative accuracy of the ends of a band: two digits more than the default `tol`.
_EDGE_TOLERANCE = 1e-10
# The expected number of evaluations for one end. It only decides whether tabulating G pays.
_STEPS_PER_ROOT = 8
# The options of `climb` for peaks. Only their sign matters, so they get a loose relative tolerance
# and few steps. `most` limits how many are refined at once, and with it the cost.
_PEAK_EFFORT: dict[str, Any] = {"tol": 1e-2, "steps": 8, "most": 200}
# The same for a dip between violations, with less effort: missing one only joins two bands.
_DIP_EFFORT: dict[str, Any] = {"tol": 0.5, "steps": 6, "most": 50}
# The slack for our own errors is ceiling/_BELOW_CEILING, so they use up little of the allowance.
_BELOW_CEILING = 10
# Far outside the poles, a refined value has a sign only if
# |value| > noise + noise_floor/_BELOW_FLOOR. Refined values are more accurate than those for which
# the floor is set.
_BELOW_FLOOR = 100
# Far outside means ω > _FAR_ABOVE · max|p| or ω < _FAR_BELOW · min|p|. Four decades beyond its
# poles, a response is close to its asymptote.
_FAR_ABOVE, _FAR_BELOW = 1e4, 1e-4
# Factors on a guessed end, to bracket it at once. The first pair is within _EDGE_TOLERANCE, for an
# accurate eigenvalue; the second is a few √ε, for one that has lost half its digits.
_BESIDE_GUESS = (1 - 1e-11, 1 + 1e-11, 1 - 1e-7, 1 + 1e-7)
# The root finder takes at most _ROOT_STEPS steps. The first _SECANT_STEPS are secant steps, but for
# a bisection in every _BISECT_EVERY. The others are bisections. These are geometric if the ends
# have one sign, and then 44 of them reach _EDGE_TOLERANCE from any range of doubles.
_BISECT_EVERY, _SECANT_STEPS, _ROOT_STEPS = 8, 40, 120


@dataclass(frozen=True)
class Band:
    """Frequencies from `low` to `high`; the worst violation found is `value`, at `omega`."""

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

    `response` is the allowance's model, or that less its lossless part. `hints` are frequencies to
    be sampled in any case. With a `span`, only the frequencies within it count.
    """
    hints = hints if span is None else np.union1d(hints, span)
    omega, values, edges, is_subdivided = _sample_signs(response, allowance, hints, noise_floor)
    if span is not None:
        omega, values = (part[within(omega, span)] for part in (omega, values))
        edges = np.union1d(edges[within(edges, span)], span)

    # Refine the samples whose sign is within their error. Far outside the poles, a margin that has
    # decayed to nothing has no meaningful sign, and the sample is dropped.
    slow, fast = response.pole_range
    is_below = (np.abs(omega) < _FAR_BELOW * slow) & (response.span[0] == 0)
    is_outside = is_below | (np.abs(omega) > _FAR_ABOVE * fast)
    # The error bound is doubled for safety.
    error = response.errors_within(omega, np.abs(values))
    error = np.maximum(2 * error, _INACCURATE * noise_floor * is_outside)
    unsure, has_sign = np.flatnonzero(np.abs(values) <= error), np.ones(len(omega), dtype=bool)
    if unsure.size:
        refined, noise, ceiling = allowance.check(response, omega[unsure])
        tolerated = _INACCURATE * noise_floor + ceiling / _BELOW_CEILING
        is_inaccurate = (np.abs(refined - values[unsure]) > tolerated).any()
        if is_inaccurate and response.can_be_refined(len(omega)):
            return violated_bands(response.refined(), allowance, hints, noise_floor, span)
        values[unsure] = refined
        least = np.minimum(noise, ceiling) + noise_floor / _BELOW_FLOOR
        has_sign[unsure] = ~is_outside[unsure] | (np.abs(refined) > least)

    is_exceeded = partial(allowance.is_exceeded, response)
    if is_subdivided and response.spectrum is allowance.whole.spectrum:
        # The allowance costs several solves, which a violation above every ceiling can do without.
        highest = allowance.relative_ceiling * max(response.highest_gain, allowance.typical_gain)
        is_exceeded = partial(_unless_certain, is_exceeded, omega[values > error + highest])
    evaluations = _STEPS_PER_ROOT * int(np.diff(values > 0).sum())
    violation = evaluator(response, allowance.measure, evaluations)
    return collect_bands(violation, omega[has_sign], values[has_sign], edges, is_exceeded)


def _sample_signs(
    response: Response, allowance: Allowance, hints: Array, noise_floor: float
) -> tuple[Array, Array, Array, bool]:
    """Samples that show every sign change of the violation, by whichever certificate succeeds.

    Returns the frequencies, the violation there, guesses of the ends of bands, and whether the
    subdivision was run. If that leaves an interval open and an eigenvalue problem cannot be
    afforded, the worst sample is recorded as undecided.
    """
    measure = allowance.measure
    slack = allowance.relative_ceiling * allowance.typical_gain / _BELOW_CEILING
    # The subdivision needs a positive floor, and a very large model has no other certificate.
    least = 0.0 if response.allows_dense_work else EPS * allowance.typical_gain + 1e-300
    cover = _by_subdivision(response, measure, hints, noise_floor or least)
    if cover is None or (not cover.unproven <= slack and response.allows_dense_work):
        return *_by_eigenvalues(response, measure, hints, noise_floor, slack), cover is not None
    if cover.unproven > slack:
        allowance.undecided.append(float(cover.omega[cover.values.argmax()]))
    return cover.omega, cover.values, np.array(response.span), True


def _unless_certain(is_exceeded: Callable[[Array], Array], certain: Array, omega: Array) -> Array:
    """`is_exceeded`, but true without a test at the frequencies in `certain`."""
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
    violation = partial(evaluate, response, measure.values)
    cover = cover_signs(response, measure, omega, violation(omega), noise_floor)
    # Between two violated samples there may still be a gap, where one eigenvalue or singular value
    # stops violating before another starts. So the local minima are refined.
    omega, margins = climb(
        lambda w: -violation(w), cover.omega, -cover.values, above=0.0, below=0.0, **_DIP_EFFORT
    )
    return Cover(omega, -margins, cover.unproven)


def _by_eigenvalues(
    response: Response, measure: Violation, hints: Array, noise_floor: float, slack: float
) -> tuple[Array, Array, Array]:
    """(omega, violation, edges), with a sample between any two edges.

    The edges are the candidates for crossings of zero, and the two ends of the axis. Where the
    backward error of the eigenvalues could hide a peak higher than `slack`, a fine grid is added.
    """
    found = crossings(response, measure.form(0.0, np.zeros(0)))
    low, high = response.span
    edges = np.union1d(found[(found > low) & (found < high)], [low, high])
    middles = between(edges, response.pole_range[1])
    omega = np.unique(np.concatenate([middles, response.starts(), hints]))
    # The least ‖G‖ that matters: about 1 for a gain bound, and else the one of which the noise
    # floor is the fraction √ε.
    level = noise_floor / math.sqrt(EPS) + measure.bounded
    spots = blind_spots(response, omega, response.sensitivity(omega).resolvent_norm, level, slack)
    omega, violation = np.union1d(omega, spots), partial(evaluate, response, measure.values)
    peaks = climb(violation, omega, violation(omega), noise=noise_floor, above=0.0, **_PEAK_EFFORT)
    return *peaks, edges


def collect_bands(
    violation: Callable[[Array], Array],
    omega: Array,
    values: Array,
    edges: Array,
    is_significant: Callable[[Array], Array],
) -> list[Band]:
    """Turn runs of positive `values`, at the sorted `omega`, into bands.

    A run counts if `is_significant` holds at one of its samples. `edges` are sorted guesses of the
    ends of bands; a run that includes the first or last sample extends to the first or last edge.
    """
    change = np.diff(np.concatenate([[0], values > 0, [0]]))
    first, last = np.flatnonzero(change == 1), np.flatnonzero(change == -1) - 1
    if not first.size:
        return []
    worst = np.array([a + values[a : b + 1].argmax() for a, b in zip(first, last, strict=True)])
    counts = is_significant(omega[worst])
    for k in np.flatnonzero(~counts & (last > first)):
        # Noise near a sharp resonance may top a true violation in the same run.
        run = np.arange(first[k], last[k] + 1)
        run = run[is_significant(omega[run])]
        if run.size:
            counts[k], worst[k] = True, run[values[run].argmax()]
    first, last, worst = first[counts], last[counts], worst[counts]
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
    """The sign change of `violation` in each bracket.

    Each column of `ends` is a bracket, with the violated end in the first row, and `values` holds
    the violation there. Both are overwritten. Points close to either side of a guess are tried
    first. Then follows the Illinois variant of regula falsi, with a bisection now and then for
    brackets that are infinite or span decades.
    """
    last = np.full(ends.shape[1], -1)

    def narrow(trial: Array) -> None:
        """Move one end of each bracket to its trial point, if that lies strictly inside."""
        live = np.flatnonzero((trial > ends.min(axis=0)) & (trial < ends.max(axis=0)))
        found = violation(trial[live])
        side = (found <= 0).astype(int)
        # The Illinois rule: halve the value at an end that is kept twice in a row.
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
        # The midpoints. The tiny `typical` imposes no scale of its own on an infinite bracket.
        trial = between(np.column_stack([low, high]).ravel(), 1e-300)[::2]
        if step % _BISECT_EVERY != _BISECT_EVERY - 1 and step < _SECANT_STEPS:
            with np.errstate(all="ignore"):
                secant = ends[0] + (ends[1] - ends[0]) * values[0] / (values[0] - values[1])
                secant = np.clip(secant, low + margin / 2, high - margin / 2)
            trial = np.where((secant > low) & (secant < high), secant, trial)
        narrow(np.where(wide, trial, np.nan))
    root, good = np.clip(guess, ends.min(axis=0), ends.max(axis=0)), ends[1]
    # If no finite, nonzero frequency was found to be passive, the band reaches to 0 or ∞.
    return np.asarray(np.where(np.isfinite(good) & (good != 0), root, good))
