"""Which violations of passivity are put down to rounding.

No lossless model would pass without an allowance. A violation v at a frequency ω is excused if

    v ≤ min(noise(ω), ceiling(ω)).

The noise is what a change of the data by a few units in the last place explains. The ceiling is a
small fraction of the gain at ω, or of the typical gain if that is larger. Where our own error could
put v on either side of the ceiling, the frequency is recorded as undecided.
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

# "A few units in the last place": noise = ROUNDING_FACTOR · (first-order effect of one rounding of
# each entry). Data that were computed carry several roundings. Empirical: a smaller factor rejects
# more lossless models, and the ceiling limits what a larger one can excuse.
ROUNDING_FACTOR = 16.0
# For positive realness only this fraction of the promised ceiling is used. The typical gain is a
# matter of convention, and the promise should hold for one that is up to 5 times smaller.
_CEILING_USED = 0.2
# The error bound err(p) of a pole is of first order, so it is multiplied by this safety factor. For
# example, p counts as an integrator if |p| ≤ _ERROR_FACTOR · err(p).
_ERROR_FACTOR = 10
# The grid runs from min|p|/_GRID_BELOW to max|p| · _GRID_ABOVE: about half a decade beyond the
# poles. The factors are not round, so that the grid misses resonances at round frequencies.
_GRID_BELOW, _GRID_ABOVE = 2.7, 2.9
# It has _GRID_DENSITY · decades + _GRID_EXTRA points, since a median needs few.
_GRID_DENSITY, _GRID_EXTRA = 2, 5
# Splitting off the lossless poles is taken to change the rest by at most
# _SPLIT_LOSS · ROUNDING_FACTOR · ε · ‖G‖, that is, to lose two digits. Empirical, and limited by
# the ceiling too.
_SPLIT_LOSS = 100
# Poles with |p − q| ≤ _SAME_POLE · median|p| are one multiple pole. Rounding splits a double pole
# by about √ε = 1.5e-8, and this leaves two decades for its condition number.
_SAME_POLE = 1e-6
# The error of the rest near a lossless pole is measured at _REFERENCE_PAIRS pairs of reference
# frequencies, one on either side. Their offsets run from _NEAR_OFFSET · (distance to the next pole)
# to _FAR_OFFSET · (distance to the next pole of the rest). Both fractions are well below 1, so that
# the rest varies little in between.
_NEAR_OFFSET, _FAR_OFFSET, _REFERENCE_PAIRS = 0.1, 0.3, 6
# For a pole at ω = ∞ they are ±_REMOTE_OFFSET · max|p|, a decade past all other poles. If the rest
# has no pole, _NO_POLE · (distance to the farthest pole of the model) stands in for the distance to
# one, which puts the last pair a decade past them too.
_REMOTE_OFFSET, _NO_POLE = 10, 30

# (omega, gain) → how far rounding the user's data can move G there.
DataEffect = Callable[[Array, Array], Array]
# A range (low, high) of frequencies.
Span = tuple[float, float]


def within(omega: Array, span: Span) -> Array:
    """Which frequencies lie in the span, its ends included."""
    return (omega >= span[0]) & (omega <= span[1])


def refined_violation(response: Response, measure: Violation, omega: Array) -> tuple[Array, Array]:
    """(violation, noise) at each frequency, after one step of iterative refinement.

    With the worst directions u and v, x = (λI − A)⁻¹Bv and y = (λI − A)⁻*C*u,

        violation = Re (u*Dv + u*Cx + y*r),  less 1 for a gain bound,

    where the residual r = Bv − (λI − A)x corrects the error of x to first order. The noise is at
    least `ROUNDING_FACTOR` times the first-order effect of rounding the data,

        |y|ᵀ(δA + ε|λ| I)|x| + ε (‖y‖‖B‖ + ‖C‖‖x‖ + ‖D‖),

    where δA bounds the error of each entry of A. The norms are taken in each decoupled block.
    """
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
    # Matrices that we have computed ourselves may carry more than a few roundings. Their relative
    # error is `spectrum.rounding`, which gets a safety factor of 4.
    return value, max(ROUNDING_FACTOR, 4 * response.spectrum.rounding / EPS) * noise


class Allowance:
    """The rule of this module, for one model.

    - `whole`: the response of the model, lossless poles included.
    - `relative_ceiling`: the ceiling as a fraction of the gain.
    - `data_effect`: what rounding the user's data explains, for data that are worse conditioned
      than the states in which the response is computed.
    - `pole_errors`: error bounds of the poles near the boundary; by default the spectrum's own.
    - `undecided`: collects the frequencies at which our own error leaves the question open.
    """

    def __init__(
        self,
        whole: Response,
        measure: Violation,
        relative_ceiling: float = CEILING,
        data_effect: DataEffect | None = None,
        pole_errors: Array | None = None,
    ) -> None:
        self.whole, self.measure, self.data_effect = whole, measure, data_effect
        own_errors = whole.spectrum.pole_errors(whole.boundary)
        self.pole_errors = own_errors if pole_errors is None else pole_errors
        self.undecided: list[float] = []
        self.relative_ceiling = relative_ceiling
        self._used_ceiling = relative_ceiling * (1.0 if measure.bounded else _CEILING_USED)

    @cached_property
    def grid(self) -> Array:
        """A logarithmic grid that spans the poles, except those within rounding of ω = 0 or ∞."""
        spectrum, boundary = self.whole.spectrum, self.whole.boundary
        ends = boundary.points(np.array([[0.0], [math.inf]]))
        is_apart = (np.abs(spectrum.poles - ends) > _ERROR_FACTOR * self.pole_errors).all(axis=0)
        size = np.abs(self.whole.axis_poles[is_apart])
        if not size.size:
            size = np.array([1.0 if boundary.c else frobenius(spectrum.A) or 1.0])
        low, high = size.min() / _GRID_BELOW, size.max() * _GRID_ABOVE
        count = int(_GRID_DENSITY * math.log10(high / low)) + _GRID_EXTRA
        return np.geomspace(low, high, count)

    @cached_property
    def typical_gain(self) -> float:
        """The median of ‖G‖_F on the grid, which resonances do not inflate; 1 for a gain bound."""
        if self.measure.bounded:
            return 1.0
        return float(np.median(np.linalg.norm(self.whole(self.grid), axis=(1, 2))))

    def is_exceeded_on_grid(self, span: Span | None = None) -> bool:
        """Whether the whole model violates on the grid, at a safe distance from its poles.

        Moving a pole p onto the boundary, by d, changes its term r/(λ − p) by the fraction
        d/|λ − p|. A point is safe if that is well below the relative ceiling for every pole.
        """
        poles, boundary = self.whole.spectrum.poles, self.whole.boundary
        offset = np.minimum(np.abs(boundary.depth(poles)), self.pole_errors)
        distance = np.abs(boundary.points(self.grid)[:, None] - poles)
        omega = self.grid[(distance * self.relative_ceiling > _ERROR_FACTOR * offset).all(axis=1)]
        omega = omega if span is None else omega[within(omega, span)]
        return bool(self.is_exceeded(self.whole, omega).any())

    def check(self, response: Response, omega: Array) -> tuple[Array, Array, Array]:
        """(violation, noise, ceiling) at each frequency; see the module.

        Where the noise exceeds the ceiling and could hide the sign, the violation is computed in
        extended precision, and only the part of it that is certain is returned. If it could still
        be on either side of the ceiling, the frequency joins `undecided`.
        """
        value, noise = refined_violation(response, self.measure, omega)
        fast = response(omega)
        gain = np.maximum(np.linalg.norm(fast, axis=(1, 2)), self.typical_gain)
        ceiling = self._used_ceiling * gain
        # The error left by one step of refinement is taken to be at most the size of that step.
        step = np.abs(value - self.measure.values(fast))
        # Where working precision cannot tell the ceiling from zero, extended precision must.
        unresolved = np.flatnonzero((noise > ceiling) & (np.abs(value) <= noise + step))
        if unresolved.size:
            G, entry_errors = response.enclosure(omega[unresolved])
            error, precise = np.linalg.norm(entry_errors, axis=(1, 2)), self.measure.values(G)
            is_undecided = ~(np.abs(precise - ceiling[unresolved]) > error)
            self.undecided += omega[unresolved][is_undecided].tolist()
            value[unresolved] = np.where(precise > error, precise - error, np.minimum(precise, 0))
        return value, noise, ceiling

    def is_exceeded(self, response: Response, omega: Array) -> Array:
        """At which frequencies the violation is not excused.

        `response` is `whole`, or the rest that is left of it without its lossless poles.
        """
        if not len(omega):
            return np.zeros(0, dtype=bool)
        if response.spectrum is not self.whole.spectrum:
            return self._beside_lossless_poles(response, omega)
        value, noise, ceiling = self.check(response, omega)
        noise = self._noise_with_data(omega, value, noise, ceiling)
        return np.asarray(value > np.minimum(noise, ceiling))

    def _noise_with_data(self, omega: Array, value: Array, noise: Array, ceiling: Array) -> Array:
        """`noise`, raised in place to `data_effect` where that could excuse the violation."""
        borderline = np.flatnonzero((value > noise) & (value <= ceiling))
        if borderline.size and self.data_effect:
            effect = self.data_effect(omega[borderline], ceiling[borderline] / self._used_ceiling)
            noise[borderline] = np.maximum(noise[borderline], effect)
        return noise

    def _beside_lossless_poles(self, rest: Response, omega: Array) -> Array:
        """`is_exceeded` for the rest of a model whose lossless poles were split off.

        Close to such a pole the violation of the whole model is all noise, so that of `rest` is
        tested. The error that the split left in `rest` is smooth there. It is estimated from the
        difference of the two models at the best pair of reference frequencies, with safety factors
        of 4 and 2. Away from these poles the whole model is tested.
        """
        whole, measure = self.whole, self.measure
        exceeded, is_far = np.zeros(len(omega), dtype=bool), np.ones(len(omega), dtype=bool)
        for near, reference in _neighbourhoods(whole, rest, omega):
            of_whole, noise = refined_violation(whole, measure, reference.ravel())
            of_rest, _ = refined_violation(rest, measure, reference.ravel())
            # Most of `noise` is the lossless pole's own motion, which `rest` is free of.
            size = np.linalg.norm(whole(reference.ravel()), axis=(1, 2))
            noise = np.minimum(noise, _SPLIT_LOSS * ROUNDING_FACTOR * EPS * size)
            errors = (noise + 4 * np.abs(of_whole - of_rest)).reshape(reference.shape)
            error = errors.max(axis=0).min()
            value, own_noise, ceiling = self.check(rest, omega[near])
            own_noise = self._noise_with_data(omega[near], value, own_noise, ceiling)
            ceiling = np.maximum(ceiling, self._used_ceiling * size.min())
            exceeded[near] |= value > np.minimum(own_noise + 2 * error, ceiling)
            is_far &= ~near
        exceeded[is_far] = self.is_exceeded(whole, omega[is_far])
        return exceeded


def _neighbourhoods(whole: Response, rest: Response, omega: Array) -> list[tuple[Array, Array]]:
    """(near, reference) for each lossless pole that has some of `omega` near it.

    `near` is a mask of `omega`. Each column of `reference` is a pair of frequencies, one on either
    side of the pole.
    """
    spectrum, boundary, poles = whole.spectrum, whole.boundary, whole.axis_poles
    distance = np.abs(spectrum.poles[:, None] - rest.spectrum.poles).min(axis=1, initial=np.inf)
    # The lossless poles are those that `rest` lacks: the farthest from all of its own.
    is_lossless = np.argsort(np.argsort(-distance)) < len(poles) - rest.system.n
    # A pole at z = −1 lies at ω = ∞; rounding puts it somewhere far out.
    is_remote = is_lossless & (np.abs(spectrum.poles - boundary.point(math.inf)) < _SAME_POLE)
    lossless = np.unique(np.where(is_remote, np.inf, poles.imag)[is_lossless])
    poles, found = poles[~is_remote], []
    for centre in lossless:
        if np.isinf(centre):
            reference = _REMOTE_OFFSET * np.array([[-1], [1]]) * np.abs(poles).max(initial=1.0)
            near = np.abs(omega) >= reference[1]
        else:
            distances = np.abs(poles - 1j * centre)
            apart = distances[distances > _SAME_POLE * np.median(np.abs(poles))]
            radius = _NEAR_OFFSET * apart.min(initial=max(abs(centre), rest.pole_range[1]))
            # Other lossless poles leave the rest smooth, so the offsets may reach past them.
            far = np.abs(rest.axis_poles - 1j * centre).min(initial=_NO_POLE * distances.max())
            offsets = np.geomspace(radius, max(radius, _FAR_OFFSET * far), _REFERENCE_PAIRS)
            reference = centre + np.outer([-1, 1], offsets)
            near = np.abs(omega - centre) <= radius
        if near.any():
            found.append((near, reference))
    return found
