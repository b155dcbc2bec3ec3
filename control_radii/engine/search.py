"""The search behind every radius: the supremum of a `Measure` over a boundary.

It climbs from the poles, 0 and ∞, and then proves that nothing lies higher: by `subdivision`
where that is cheaper, and otherwise by `levelset`. The safeguards against rounding follow, in
`blind_spots` for the eigenvalues and in `peak` for the values.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ..linalg.arrays import EPS, Array
from .certificates.blind_spots import blind_spots
from .certificates.levelset import cover_by_level_sets
from .certificates.subdivision import cover_below, interval_budget
from .measure import Measure
from .peak import Peak, bracket_peak
from .response import RememberingResponse, Response
from .samples import Samples

# For a measure with scalings, values of G are cached if p · m ≥ _MANY_ENTRIES (50 × 50). Each costs
# n · p · m operations, which then far outweighs the bookkeeping. This affects only speed.
_MANY_ENTRIES = 2500


def maximize(
    response: Response,
    measure: Measure,
    tol: float,
    *,
    floor: float = -math.inf,
    noise: float = 0.0,
    span: tuple[float, float] | None = None,
    hints: Array | None = None,
    enough: float = math.inf,
) -> Peak:
    """The supremum of `measure` over the whole boundary, or over the frequencies in `span`.

    The search aims at bound − value ≤ tol · |value| + noise. Where it cannot reach that, the `Peak`
    has a wider bracket. Values up to `floor` are of no interest: the bound is never pushed below
    it. `hints` are frequencies to try first. If the first climb passes `enough`, the search ends
    there, with the bound inf.
    """
    is_large = response.system.D.size >= _MANY_ENTRIES
    if is_large and measure.has_scalings and type(response) is Response:
        response = RememberingResponse(response.system, response.boundary, response.spectrum)
    samples = Samples(response, measure, tol, floor, noise, span or response.span)
    may_subdivide = interval_budget(response, measure) > 0
    samples.start(hints, is_proof_cheap=may_subdivide)
    if samples.best[0] > enough and (peak := bracket_peak(samples, samples.best[0], None)):
        return replace(peak, bound=math.inf)
    level = _by_subdivision(samples) if may_subdivide else None
    level, errors = _by_level_sets(samples) if level is None else (level, None)
    if (peak := bracket_peak(samples, level, errors)) is not None:
        return peak
    # The fast values were too far off for the search to be trusted.
    best = np.array([samples.best[1]])
    return maximize(
        response.refined(), measure, tol, floor=floor, noise=noise, span=span, hints=best
    )


def _by_subdivision(samples: Samples) -> float | None:
    """The proven level; None if that got costly, and the eigenvalue test can take over."""
    response, before = samples.response, samples.best[0]
    samples.omega, samples.values, unproven = cover_below(
        response, samples.measure, samples.omega, samples.values, samples.level_above
    )
    level = samples.level_above(samples.best[0])
    if samples.best[0] > before:
        # No new frequencies: this only climbs the higher peak that subdivision came across.
        samples.add(np.zeros(0))
    if unproven > level and response.allows_dense_work:
        return None
    return max(level, unproven)


def _by_level_sets(samples: Samples) -> tuple[float, Array | None]:
    """The proven level, and the errors of G at the samples if these are still the same."""
    response, tol, noise = samples.response, samples.tol, samples.noise
    level = cover_by_level_sets(samples)
    errors, resolvent_norm = response.sensitivity(samples.omega)
    # Callers set the noise by the typical gain, so noise/√ε keeps the size positive where the level
    # is near 0. Rounding gets tol/8, as in `peak`. If the measure is not Lipschitz, its level says
    # nothing of the size of G, so the test is relative to ‖G‖.
    size = abs(level) + noise / math.sqrt(EPS) if samples.measure.is_lipschitz else None
    slack = tol if size is None else tol * abs(level) / 8 + noise
    spots = blind_spots(response, samples.omega, resolvent_norm, size, slack)
    if not (spots.size and math.isfinite(level)):
        return level, errors
    samples.add(spots, climbs=len(spots))
    return max(level, samples.level_above(samples.best[0])), None
