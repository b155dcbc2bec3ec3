"""How closely a form keeps a model's response, and how closely it can be expected to.

Method. The responses are compared on a grid that includes the resonances, relative to the gain
at each frequency. In a notch, that is taken a little off the boundary, where a positive-real model
has no zeros. Rounding the entries of A moves the poles by up to ε‖A‖, so no form can be asked to do
much better than ε‖A‖/(distance to the nearest pole).

Caveat. This is a measurement at samples, not a bound.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ..engine.response import Response
from ..linalg.arrays import EPS, Array, adjoint, frobenius
from ..linalg.extended import product
from ..linalg.realization import Realization
from ..models.model import Model
from ..passivity.data_rounding import response_effects
from ..passivity.storage import Projection
from .dissipation import Exposure, continuous_forms, discrete_forms
from .parts import DiscreteParts, Parts

# What is asked of a well-conditioned model, and the most that ill conditioning excuses.
USUAL_ERROR, GREATEST_ERROR = 1e-8, 1e-4
# The units of rounding that the steps from the data to a form may add up to, and how many
# more for each state.
_ROUNDING_UNITS, _UNITS_PER_STATE = 100, 10
# At this share of the allowed error, no further attempt is worth its time.
GOOD_ENOUGH = 0.02
_SAMPLES = 150
# A notch is filled with the gain at this damping ratio.
_NOTCH_DAMPING = 0.1
# At either end of the axis, the gain is zero if it is below the first share of that a decade
# beyond the poles, or the second of the D that it is left over from.
_VANISHING, _CANCELLED = 1e-6, 1e-10
# Next to a pole on the boundary the response shows only how the pole was rounded. Samples keep
# away by this multiple of its uncertainty, up to a share of the fastest pole, plus a share of it.
_DOUBTS_AWAY, _FARTHEST_AWAY, _ALWAYS_AWAY = 1e11, 1e-2, 1e-4
# They come as close as the next damped pole, or it would go unchecked, down to this multiple.
_LEAST_DOUBTS_AWAY = 1e8
# Rounding splits a double pole at rest by up to the first share of the fastest pole. That changes
# the response by less than the usual error beyond the second share.
_SPLIT, _CLEAR_OF_SPLIT = 1e-6, 3e-4


@dataclass(frozen=True)
class Candidate:
    """A form in the states left · core states. `excess` is its error over the allowed one."""

    parts: Parts | DiscreteParts
    left: Array
    error: float
    excess: float


class Judge:
    """Turns a realization into an exact port-Hamiltonian form, and measures what that cost."""

    def __init__(
        self, model: Model, tol: float | None, is_free: bool = False, slack: float = 0.0
    ) -> None:
        """With `is_free`, the model has rigid-body poles, wherever rounding may have put them.

        Poles within `slack` · ‖A‖ of the boundary count as on it.
        """
        self.model, boundary = model, model.boundary
        response = Response(model.core, boundary)
        omega, poles = response.starts(_SAMPLES), response.spectrum.poles
        # The rounding of a real pole's imaginary part yields samples that only repeat the one at 0.
        omega = omega[(omega == 0) | (np.abs(omega) > response.pole_range[0] / 20)]
        blur, rest = _blur(model, response, slack), boundary.point(0.0)
        is_at_rest, clearance = _poles_at_rest(poles - rest)
        if is_free or (blur[is_at_rest] > clearance).any():
            blur[is_at_rest] = clearance
            omega = np.union1d(omega, clearance * np.array([1.1, 2, 4]) / (1 + model.discrete))
        else:
            is_at_rest[:] = False
        distance = np.abs(boundary.points(omega)[:, None] - poles)
        is_clear = (distance > blur).all(axis=1)
        self.omega = omega[is_clear]
        self.G = response.refined()(self.omega)
        self.size = _local_gain(response, self.omega, np.linalg.norm(self.G, axis=(1, 2)))
        rounding = (_ROUNDING_UNITS + _UNITS_PER_STATE * model.core.n) * EPS
        nearest = distance[is_clear].min(axis=1, initial=math.inf)
        to_rest = distance[is_clear][:, is_at_rest].min(axis=1, initial=math.inf)
        exposure = 1 / nearest + np.abs(poles - rest).max(initial=0.0) / to_rest**2
        excused = rounding * frobenius(model.core.A) * exposure
        excused += rounding * frobenius(model.core.D) / self.size
        excused += response_effects(model, self.omega, self.size) / self.size
        self.allowed = tol or np.clip(excused, USUAL_ERROR, GREATEST_ERROR)

    def candidate(self, system: Realization, left: Array) -> Candidate:
        """The best form near `system`, whose states are left · core states."""
        forms = discrete_forms if self.model.discrete else continuous_forms
        found = []
        for parts in forms(system, self._exposure(system)):
            response = Response(Realization(*parts.matrices), self.model.boundary)
            found.append((self._measured(parts, left, response), response))
            if found[-1][0].error <= GOOD_ENOUGH * min(np.min(self.allowed), USUAL_ERROR):
                return found[-1][0]
        # What is left may be the error of the evaluation, and not of the form.
        best, response = min(found, key=lambda pair: pair[0].excess)
        is_hopeless = best.error > GREATEST_ERROR
        return best if is_hopeless else self._measured(best.parts, best.left, response.refined())

    def _measured(self, parts: Parts | DiscreteParts, left: Array, response: Response) -> Candidate:
        errors = np.linalg.norm(response(self.omega) - self.G, axis=(1, 2)) / self.size
        errors = np.where(np.isnan(errors), np.inf, errors)
        return Candidate(parts, left, float(errors.max()), float((errors / self.allowed).max()))

    def _exposure(self, system: Realization) -> Exposure:
        points = self.model.boundary.points(self.omega)
        finite, weight = np.isfinite(points), self.size**-0.5
        shape = system.inputs, int(finite.sum())
        mixtures = np.exp(2j * np.pi * np.random.default_rng(0).random(shape))
        sizes = np.zeros((2, system.n + system.inputs))
        sizes[:, system.n :] = weight.max()
        for is_dual, ports in enumerate((system.B, adjoint(system.C)) if system.n else ()):
            x = system.spectrum.solve(points[finite], ports @ mixtures, conjugated=bool(is_dual))
            sizes[is_dual, : system.n] = np.nan_to_num(np.abs(x) * weight[finite]).max(axis=1)
        return Exposure(*sizes)


def _poles_at_rest(offsets: Array) -> tuple[Array, float]:
    """Which poles may be those of a rigid body, and how far the samples need keep from them."""
    fastest = float(np.abs(offsets).max(initial=0.0))
    is_at_rest = np.abs(offsets) < _SPLIT * fastest
    resonances = np.abs(offsets[np.abs(offsets.imag) > _SPLIT * fastest])
    return is_at_rest, min(_CLEAR_OF_SPLIT * fastest, resonances.min(initial=math.inf) / 3)


def _local_gain(response: Response, omega: Array, gain: Array) -> Array:
    """What the error at each position is relative to: the gain, unless G has a zero there."""
    is_end, (slow, fast) = np.isinf(omega) | (omega == 0), response.pole_range
    # The ends look a decade beyond the poles, as the grid does.
    s = np.where(omega == 0, slow / 10, 10 * fast) + 0j
    s[~is_end] = 1j * omega[~is_end] + _NOTCH_DAMPING * np.abs(omega[~is_end])
    points = (1 + s) / np.where(s == 1, EPS, 1 - s) if response.boundary.c else s
    system, nearby = response.system, np.zeros(len(omega))
    for column, direct in zip(system.B.T, system.D.T, strict=True):
        G = np.tile(direct[:, None], len(points)) + 0j
        if system.n:
            G += system.C @ system.spectrum.solve(points, np.tile(column[:, None], len(points)))
        nearby = np.hypot(nearby, np.linalg.norm(G, axis=0))
    is_zero = gain <= np.maximum(_VANISHING * nearby, _CANCELLED * frobenius(system.D))
    size = np.where(is_end & ~is_zero, gain, np.fmax(gain, nearby))
    return np.where(size > 0, size, size.max() or 1.0)


def _blur(model: Model, response: Response, slack: float) -> Array:
    """How far the samples keep away from each pole; 0 unless it is on the boundary to rounding."""
    spectrum, boundary = response.spectrum, response.boundary
    poles, doubt = spectrum.poles, spectrum.pole_errors(boundary)
    depth = boundary.depth(poles)
    is_marginal = spectrum.sides(boundary, slack * frobenius(model.core.A)) <= 0
    doubt = np.maximum(doubt, np.abs(depth) * is_marginal)
    if model.plain is not spectrum and len(model.plain.poles) and len(poles):
        # Better states may resolve a pole that neither the data nor a form in doubles can.
        nearest = np.abs(poles[:, None] - model.plain.poles).argmin(axis=1)
        is_faint = boundary.depth(poles) * GREATEST_ERROR <= EPS * frobenius(model.core.A)
        is_lost = is_faint & (model.plain.sides(boundary)[nearest] == 0)
        doubt = np.maximum(doubt, np.abs(boundary.depth(poles)) * is_lost)
        is_marginal |= is_lost
    slow, fast = (min(rate, 1.0) if model.dt else rate for rate in response.pole_range)
    others = np.abs(poles[:, None] - poles[~is_marginal]).min(axis=1, initial=math.inf)
    reach = np.minimum(_FARTHEST_AWAY * fast, np.maximum(others, _LEAST_DOUBTS_AWAY * doubt))
    rates = np.abs(poles - boundary.point(0.0))
    # A slow resonance must not be hidden as a whole, only its tip.
    is_resonant = np.abs(poles.imag) > _SPLIT * rates.max(initial=0.0)
    reach = np.where(is_resonant, np.minimum(reach, _FARTHEST_AWAY * rates), reach)
    blur = np.minimum(_DOUBTS_AWAY * doubt, reach) + _ALWAYS_AWAY * (rates + slow)
    return np.asarray(blur * is_marginal)


def projected(system: Realization, projection: Projection) -> Realization:
    """The model in new states, to the last digit even if the projection is ill conditioned."""
    left, right = (M[None] for M in projection)
    A, B, C = (M[None] for M in system.matrices[:3])
    mass = product(left, right, 2)[0]  # the identity, but for rounding
    A, B = product(left, product(A, right, 2), 2)[0], product(left, B, 2)[0]
    A, B = np.linalg.solve(mass, A), np.linalg.solve(mass, B)
    return Realization.computed(A, B, product(C, right, 2)[0], system.D)
