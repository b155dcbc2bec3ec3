"""Which violations of passivity are put down to rounding.

No lossless model would pass without an allowance. A violation is excused only if a change of
the data by a few units in the last place explains it, and it is also below a ceiling: a small
share of the gain there, or of the typical gain. Where our own error exceeds that ceiling and
could hide a violation, the position is recorded as undecided.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from ..engine.response import Response
from ..linalg.arrays import EPS, Array, adjoint, frobenius
from ..measures.gain import Violation
from ..measures.tolerances import CEILING

# So many first-order effects of rounding the data count as "a few units in the last place".
ROUNDING_FACTOR = 16.0
# A typical gain is a matter of convention, so a ceiling that rests on one is used to this share.
_TYPICAL_SHARE = 0.2
# Rounding may have moved a pole, or the response near it, so many times its first-order doubt.
_DOUBTS = 10
# The survey passes the poles by these factors; odd ones keep it off round resonances.
_SURVEY_BELOW, _SURVEY_ABOVE = 2.7, 2.9
# A median needs few positions: so many a decade, and so many more.
_SURVEY_DENSITY, _SURVEY_EXTRA = 2, 5
# Splitting off a lossless pole costs the rest at most this factor over the rounding of the whole.
_SPLIT_LOSS = 100
# Poles this close, relatively, are one multiple pole that rounding has split.
_SAME_POLE = 1e-6
# Flanks stay where the rest is smooth: from this share of the way to the next pole, to this share
# of the way to one of the rest, in so many pairs.
_NEAR_FLANK, _FAR_FLANK, _FLANK_PAIRS = 0.1, 0.3, 6
# Past all poles by these factors lie the flanks of a pole at infinity, and a missing next pole.
_REMOTE_FLANK, _NO_POLE = 10, 30

DataEffect = Callable[[Array, Array], Array]
Span = tuple[float, float]


def within(omega: Array, span: Span) -> Array:
    return (omega >= span[0]) & (omega <= span[1])


def refined_violation(response: Response, measure: Violation, omega: Array) -> tuple[Array, Array]:
    """The violation at each position, refined, and how much of it rounding could explain."""
    if len(omega) > response.chunk:
        halves = [refined_violation(response, measure, half) for half in np.array_split(omega, 2)]
        value, noise = np.concatenate(halves, axis=1)
        return value, noise
    A, (_, B, C, D) = response.spectrum.operator, response.system.matrices
    _, U, V = measure.directions(response.fast(omega))
    u, v = U[:, :, 0].T, V[:, :, 0].T
    value = (u.conj() * (D @ v)).sum(axis=0).real - measure.bounded
    noise = np.full(len(omega), EPS * (frobenius(D) + measure.bounded))
    points = response.boundary.points(omega)
    finite = np.isfinite(points)
    if len(B) and finite.any():
        u, v, points = u[:, finite], v[:, finite], points[finite]
        x = response.spectrum.solve(points, B @ v)
        x += response.spectrum.solve(points, B @ v + A @ x - points * x)
        y = response.spectrum.solve(points, adjoint(C) @ u, conjugated=True)
        residual = B @ v + A @ x - points * x
        # Along contiguous rows NumPy sums in pairs, so the error does not grow with the order.
        terms = ((adjoint(C) @ u).conj() * x + y.conj() * residual).real
        value[finite] += np.ascontiguousarray(terms.T).sum(axis=1)
        x, y = np.abs(x), np.abs(y)
        noise[finite] += (y * (response.spectrum.entry_error @ x + EPS * np.abs(points) * x)).sum(0)
        norms = response.spectrum.block_norms
        for matrix, states in ((B, y), (C.T, x)):
            noise[finite] += EPS * np.linalg.norm(norms(matrix), axis=1) @ norms(states)
    return value, max(ROUNDING_FACTOR, 4 * response.spectrum.rounding / EPS) * noise


class Allowance:
    """The rule for one model.

    `data_effect(omega, gain)` is what rounding the user's data explains, where these are more
    fragile than the states that the response is computed in. `doubt` is how far it may have moved
    the poles near the boundary.
    """

    def __init__(
        self,
        whole: Response,
        measure: Violation,
        share: float = CEILING,
        data_effect: DataEffect | None = None,
        doubt: Array | None = None,
    ) -> None:
        self.doubt = whole.spectrum.pole_errors(whole.boundary) if doubt is None else doubt
        self.whole, self.measure, self.share, self.data_effect = whole, measure, share, data_effect
        self.undecided: list[float] = []
        self._used = share if measure.bounded else share * _TYPICAL_SHARE

    @cached_property
    def survey(self) -> Array:
        """Positions over the decades of the poles, but not those of a rounded integrator."""
        spectrum, boundary = self.whole.spectrum, self.whole.boundary
        ends = boundary.points(np.array([[0.0], [math.inf]]))
        is_apart = (np.abs(spectrum.poles - ends) > _DOUBTS * self.doubt).all(axis=0)
        size = np.abs(self.whole.axis_poles[is_apart])
        if not size.size:
            size = np.array([1.0 if boundary.c else frobenius(spectrum.A) or 1.0])
        low, high = size.min() / _SURVEY_BELOW, size.max() * _SURVEY_ABOVE
        return np.geomspace(
            low, high, int(_SURVEY_DENSITY * math.log10(high / low)) + _SURVEY_EXTRA
        )

    @cached_property
    def typical_gain(self) -> float:
        """The median gain on the survey; the resonances themselves would inflate it."""
        if self.measure.bounded:
            return 1.0
        return float(np.median(np.linalg.norm(self.whole(self.survey), axis=(1, 2))))

    def is_exceeded_by_poles(self, span: Span | None = None) -> bool:
        """Whether the whole model violates on the survey, at a safe distance from its poles."""
        poles, boundary = self.whole.spectrum.poles, self.whole.boundary
        offset = np.minimum(np.abs(boundary.depth(poles)), self.doubt)
        is_safe = (
            np.abs(boundary.points(self.survey)[:, None] - poles) * self.share > _DOUBTS * offset
        )
        omega = self.survey[is_safe.all(axis=1)]
        omega = omega if span is None else omega[within(omega, span)]
        return bool(self.is_exceeded(self.whole, omega).any())

    def check(self, response: Response, omega: Array) -> tuple[Array, Array, Array]:
        """(the least violation that is certain, what rounding explains, the ceiling)."""
        value, noise = refined_violation(response, self.measure, omega)
        fast = response(omega)
        ceiling = self._used * np.maximum(np.linalg.norm(fast, axis=(1, 2)), self.typical_gain)
        # One step of refinement leaves a share of what it corrected.
        step = np.abs(value - self.measure.values(fast))
        # Where working precision cannot tell the ceiling from zero, extended precision must.
        rough = np.flatnonzero((noise > ceiling) & (np.abs(value) <= noise + step))
        if rough.size:
            G, spread = response.enclosure(omega[rough])
            error, closer = np.linalg.norm(spread, axis=(1, 2)), self.measure.values(G)
            is_open = ~(np.abs(closer - ceiling[rough]) > error)
            self.undecided += omega[rough][is_open].tolist()
            value[rough] = np.where(closer > error, closer - error, np.minimum(closer, 0))
        return value, noise, ceiling

    def is_exceeded(self, response: Response, omega: Array) -> Array:
        """Where the model, or the part of it that is left without its lossless poles, violates."""
        if not len(omega):
            return np.zeros(0, dtype=bool)
        if response.spectrum is not self.whole.spectrum:
            return self._beside_lossless_poles(response, omega)
        value, noise, ceiling = self.check(response, omega)
        noise = self._with_data(omega, value, noise, ceiling)
        return np.asarray(value > np.minimum(noise, ceiling))

    def _with_data(self, omega: Array, value: Array, noise: Array, ceiling: Array) -> Array:
        faint = np.flatnonzero((value > noise) & (value <= ceiling))
        if faint.size and self.data_effect:
            effect = self.data_effect(omega[faint], ceiling[faint] / self._used)
            noise[faint] = np.maximum(noise[faint], effect)
        return noise

    def _beside_lossless_poles(self, rest: Response, omega: Array) -> Array:
        """Close to a lossless pole the whole model is all noise.

        There the error of `rest` is smooth, so it is no larger than at a comfortable distance
        on either side.
        """
        whole, measure = self.whole, self.measure
        exceeded, is_far = np.zeros(len(omega), dtype=bool), np.ones(len(omega), dtype=bool)
        for near, flanks in _surroundings(whole, rest, omega):
            (outer, noise), (inner, _) = (
                refined_violation(r, measure, flanks.ravel()) for r in (whole, rest)
            )
            # Most of `noise` is the lossless pole's own motion, which `rest` is free of.
            size = np.linalg.norm(whole(flanks.ravel()), axis=(1, 2))
            noise = np.minimum(noise, _SPLIT_LOSS * ROUNDING_FACTOR * EPS * size)
            error = (noise + 4 * np.abs(outer - inner)).reshape(flanks.shape).max(axis=0).min()
            value, own_noise, ceiling = self.check(rest, omega[near])
            own_noise = self._with_data(omega[near], value, own_noise, ceiling)
            ceiling = np.maximum(ceiling, self._used * size.min())
            exceeded[near] |= value > np.minimum(own_noise + 2 * error, ceiling)
            is_far &= ~near
        exceeded[is_far] = self.is_exceeded(whole, omega[is_far])
        return exceeded


def _surroundings(whole: Response, rest: Response, omega: Array) -> list[tuple[Array, Array]]:
    """For each lossless pole with positions near it: which, and pairs of flanking positions."""
    spectrum, boundary, poles = whole.spectrum, whole.boundary, whole.axis_poles
    distance = np.abs(spectrum.poles[:, None] - rest.spectrum.poles).min(axis=1, initial=np.inf)
    is_lossless = np.argsort(np.argsort(-distance)) < len(poles) - rest.system.n
    # A pole at z = −1 lies at position ∞; rounding puts it somewhere far out.
    is_remote = is_lossless & (np.abs(spectrum.poles - boundary.point(math.inf)) < _SAME_POLE)
    lossless = np.unique(np.where(is_remote, np.inf, poles.imag)[is_lossless])
    poles, found = poles[~is_remote], []
    for position in lossless:
        if np.isinf(position):
            flanks = np.array([[-_REMOTE_FLANK], [_REMOTE_FLANK]]) * np.abs(poles).max(initial=1.0)
            near = np.abs(omega) >= flanks[1]
        else:
            distances = np.abs(poles - 1j * position)
            apart = distances[distances > _SAME_POLE * np.median(np.abs(poles))]
            reach = _NEAR_FLANK * apart.min(initial=max(abs(position), rest.pole_range[1]))
            # Other lossless poles do not spoil that smoothness, so the flanks may lie past them.
            far = _FAR_FLANK * np.abs(rest.axis_poles - 1j * position).min(
                initial=_NO_POLE * distances.max()
            )
            flanks = position + np.outer(
                [-1, 1], np.geomspace(reach, max(reach, far), _FLANK_PAIRS)
            )
            near = np.abs(omega - position) <= reach
        if near.any():
            found.append((near, flanks))
    return found
