"""The frequency bands in which passivity is violated by more than rounding can explain."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..models.checks import EPS, Array
from ..models.realization import adjoint, frobenius
from .climb import between, climb
from .crossings import crossings
from .levelset import evaluate
from .measures import Violation
from .response import Response

# A violation counts if it exceeds this many first-order effects of rounding the data.
ROUNDING_FACTOR = 16.0
# A pole at z = −1 lies at position ∞; rounding puts it somewhere beyond this.
REMOTE = 1e6


@dataclass(frozen=True)
class Band:
    """Positions from `low` to `high`; the worst violation found is `value`, at `omega`."""

    low: float
    high: float
    omega: float
    value: float


def refined_violation(response: Response, measure: Violation, omega: Array) -> tuple[Array, Array]:
    """The violation at each position, refined, and how much of it rounding could explain."""
    if len(omega) > response.chunk:
        halves = [refined_violation(response, measure, half) for half in np.array_split(omega, 2)]
        value, noise = np.concatenate(halves, axis=1)
        return value, noise
    A, B, C, D = response.system.matrices
    _, U, V = measure.directions(response(omega))
    u, v = U[:, :, 0].T, V[:, :, 0].T
    value = (u.conj() * (D @ v)).sum(axis=0).real - measure.bounded
    noise = np.full(len(omega), EPS * (frobenius(D) + measure.bounded))
    points = response.boundary.points(omega)
    finite = np.isfinite(points)
    if len(A) and finite.any():
        u, v, points = u[:, finite], v[:, finite], points[finite]
        x = response.spectrum.solve(points, B @ v)
        x += response.spectrum.solve(points, B @ v + A @ x - points * x)
        y = response.spectrum.solve(points, adjoint(C) @ u, conjugated=True)
        residual = B @ v + A @ x - points * x
        value[finite] += ((u.conj() * (C @ x)).sum(0) + (y.conj() * residual).sum(0)).real
        x, y = np.abs(x), np.abs(y)
        noise[finite] += (y * (response.spectrum.entry_error @ x + EPS * np.abs(points) * x)).sum(0)
        norms = response.spectrum.block_norms
        for matrix, states in ((B, y), (C.T, x)):
            noise[finite] += EPS * np.linalg.norm(norms(matrix), axis=1) @ norms(states)
    return value, ROUNDING_FACTOR * noise


def _shows_beside_lossless_part(
    rest: Response, whole: Response, measure: Violation, omega: Array
) -> Array:
    """Significance where `rest` is `whole` less its poles on the boundary.

    Close to such a pole the whole model is all noise. There the error of `rest` is smooth, so
    it is no larger than at a comfortable distance on either side.
    """
    poles = whole.axis_poles
    is_lossless = whole.spectrum.sides(whole.boundary) == 0
    is_remote = is_lossless & (whole.boundary.c != 0) & (np.abs(poles) > REMOTE)
    lossless = np.unique(np.where(is_remote, np.inf, poles.imag)[is_lossless])
    poles = poles[~is_remote]
    significant = np.zeros(len(omega), dtype=bool)
    is_far = np.ones(len(omega), dtype=bool)
    for position in lossless:
        if np.isinf(position):
            flanks = np.array([[-10], [10]]) * np.abs(poles).max(initial=1.0)
            near = np.abs(omega) >= flanks[1]
        else:
            distances = np.abs(poles - 1j * position)
            apart = distances[distances > 1e-7 * np.median(np.abs(poles))]
            reach = 0.1 * apart.min(initial=max(abs(position), rest.pole_range[1]))
            # Other lossless poles do not spoil that smoothness, so the flanks may lie past them.
            far = 0.3 * np.abs(rest.axis_poles - 1j * position).min(initial=30 * distances.max())
            flanks = position + np.outer([-1, 1], np.geomspace(reach, max(reach, far), 6))
            near = np.abs(omega - position) <= reach
        if near.any():
            (outer, noise), (inner, _) = (
                refined_violation(r, measure, flanks.ravel()) for r in (whole, rest)
            )
            # Most of `noise` is the lossless pole's own motion, which `rest` is free of.
            size = np.linalg.norm(whole(flanks.ravel()), axis=(1, 2))
            noise = np.minimum(noise, 100 * ROUNDING_FACTOR * EPS * size)
            error = (noise + 4 * np.abs(outer - inner)).reshape(flanks.shape).max(axis=0).min()
            value, own_noise = refined_violation(rest, measure, omega[near])
            significant[near] |= value > own_noise + 2 * error
            is_far &= ~near
    value, noise = refined_violation(whole, measure, omega[is_far])
    significant[is_far] = value > noise
    return significant


def violated_bands(
    response: Response,
    measure: Violation,
    hints: Array,
    noise_floor: float,
    whole: Response,
) -> list[Band]:
    """All bands with a significant violation. Peaks are resolved down to `noise_floor`.

    Significance is judged on `whole`, the model before any lossless part was split off.
    """

    def violation(omega: Array) -> Array:
        return evaluate(response, measure.values, omega)

    def is_significant(omega: Array) -> Array:
        if whole.spectrum is not response.spectrum:
            return _shows_beside_lossless_part(response, whole, measure, omega)
        value, noise = refined_violation(response, measure, omega)
        return np.asarray(value > noise)

    found = crossings(response, measure.form(0.0, np.zeros(0)))
    low, high = response.span
    edges = np.union1d(found[(found > low) & (found < high)], [low, high])
    middles = between(edges, response.pole_range[1])
    omega = np.unique(np.concatenate([middles, response.starts(), hints]))
    values = violation(omega)
    omega, values = climb(
        violation, omega, values, 1e-2, noise=noise_floor, above=0.0, most=200, steps=8
    )
    # Far outside the poles, a margin that has decayed to nothing has no meaningful sign.
    slow, fast = response.pole_range
    outside = (np.abs(omega) > 1e4 * fast) | ((np.abs(omega) < 1e-4 * slow) & (low == 0))
    meaningful = ~outside | (np.abs(values) > 1e3 * noise_floor)
    if not meaningful.all():
        refined, noise = refined_violation(response, measure, omega[~meaningful])
        values[~meaningful] = refined
        meaningful[~meaningful] = np.abs(refined) > noise + noise_floor / 100
    return collect_bands(violation, omega[meaningful], values[meaningful], edges, is_significant)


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
    ends[interior] = _roots(violation, omega[inside[interior]], omega[outside[interior]], edges)
    rows = zip(ends[: len(first)], ends[len(first) :], omega[worst], values[worst], strict=True)
    return [Band(*map(float, row)) for row in rows]


def _roots(violation: Callable[[Array], Array], bad: Array, good: Array, guesses: Array) -> Array:
    """Bisect each bracket, after trying close to either side of the guess within it."""
    bad, good = bad.copy(), good.copy()

    def narrow(trial: Array) -> None:
        live = np.flatnonzero((trial > np.minimum(bad, good)) & (trial < np.maximum(bad, good)))
        violated = violation(trial[live]) > 0
        bad[live[violated]], good[live[~violated]] = trial[live[violated]], trial[live[~violated]]

    guess = guesses[np.searchsorted(guesses, np.minimum(bad, good)).clip(max=len(guesses) - 1)]
    for factor in (1 - 1e-11, 1 + 1e-11, 1 - 1e-7, 1 + 1e-7):
        narrow(guess * factor)
    for _ in range(80):
        low, high = np.minimum(bad, good), np.maximum(bad, good)
        wide = ~(high - low <= 1e-10 * np.minimum(np.abs(low), np.abs(high)))
        if not wide.any():
            break
        trial = between(np.column_stack([low, high]).ravel(), 1e-300)[::2]
        narrow(np.where(wide, trial, np.nan))
    root = np.clip(guess, np.minimum(bad, good), np.maximum(bad, good))
    return np.where(np.isfinite(good) & (good != 0), root, good)
