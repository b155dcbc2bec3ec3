"""How closely a form keeps a model's response, and how closely it can be expected to.

Method. The error of a form F is max ‖F(λ) − G(λ)‖ / g(λ) over a grid that includes the resonances.
g is the gain ‖G(λ)‖_F or, if that is larger, the gain a little off the boundary. A positive-real
model has no zeros there, so g does not vanish in a notch. Rounding the entries of A moves the poles
by up to ε‖A‖, so no form can be asked to do much better than ε‖A‖ / (distance from λ to the nearest
pole).

Caveat. This is a measurement at samples, not a bound. No proven radius rests on it.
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
from .dissipation import Sensitivity, continuous_forms, discrete_forms
from .parts import DiscreteParts, Parts

# The allowed error is that which rounding explains, clipped to this range. The first is about √ε,
# what a Riccati equation with a double root leaves. The second is still invisible in a Bode plot.
USUAL_ERROR, GREATEST_ERROR = 1e-8, 1e-4
# The steps from the data to a form of n states may change A and D by (100 + 10 n) ε of their norms:
# a Riccati solution, a factorization and a change of states, each with a backward error O(n ε).
_ROUNDING_UNITS, _UNITS_PER_STATE = 100, 10
# The search stops once error ≤ GOOD_ENOUGH · allowed, which leaves a factor of 50 for what lies
# between the samples.
GOOD_ENOUGH = 0.02
# The size of the grid: three points on each of the 37 highest resonances, and 37 spread evenly.
_SAMPLES = 150
# In a notch at ω, the error is relative to the gain at s = jω + _NOTCH_DAMPING · |ω|. That point is
# clear of a zero on the axis, and still near enough to show the gain around it.
_NOTCH_DAMPING = 0.1
# G has a zero at ω = 0 or ∞ if its gain there is at most _VANISHING · (the gain a decade beyond the
# poles), or at most _CANCELLED · ‖D‖: what rounding leaves when D cancels the rest of G.
_VANISHING, _CANCELLED = 1e-6, 1e-10
# An error e in a pole p on the boundary changes G by e/|λ − p|, relatively, so samples next to p
# show only how it was rounded. They keep the distance
#     min(_CLEARANCE · e, reach) + _LEAST_RELATIVE_CLEARANCE · (|p| + slowest pole).
# The first term brings that change down to 1e-11, well below the usual error. `reach` keeps the
# gap from hiding other dynamics: it is the distance to the next damped pole, but at least
# _LEAST_CLEARANCE · e, where the change is the usual error, and at most _GREATEST_REACH times the
# fastest pole, or times p itself if that is a resonance.
_CLEARANCE, _LEAST_CLEARANCE, _GREATEST_REACH, _LEAST_RELATIVE_CLEARANCE = 1e11, 1e8, 1e-2, 1e-4
# Rounding splits the double pole of a rigid body by about √ε times the fastest pole p_max, so poles
# with |p| < _SPLIT · p_max may be such a pair. A split δ changes G by (δ/ω)², relatively, which for
# δ = √ε p_max is below the usual error where ω > _CLEAR_OF_SPLIT · p_max.
_SPLIT, _CLEAR_OF_SPLIT = 1e-6, 3e-4


@dataclass(frozen=True)
class Candidate:
    """A form whose states are `left` · (the core's states).

    `error` is the greatest relative change of the response, and `excess` the greatest ratio of that
    change to the allowed one. The form is acceptable if excess ≤ 1.
    """

    parts: Parts | DiscreteParts
    left: Array
    error: float
    excess: float


class ResponseCheck:
    """Turns a realization into an exact port-Hamiltonian form, and measures its error.

    `omega` is the grid, `G` the model's response on it, `size` the gain that errors are relative
    to, and `allowed` the error that is accepted at each point: `tol`, if the user gave one.
    """

    def __init__(
        self, model: Model, tol: float | None, *, is_free: bool = False, slack: float = 0.0
    ) -> None:
        """With `is_free`, the model has rigid-body poles, wherever rounding may have put them.

        Poles within `slack` · ‖A‖ of the boundary count as on it.
        """
        self.model, boundary = model, model.boundary
        response = Response(model.core, boundary)
        omega, poles = response.starts(_SAMPLES), response.spectrum.poles
        # The rounding of a real pole's imaginary part yields samples that only repeat the one at 0.
        # The cut is just below the grid, which starts a decade under the slowest pole.
        omega = omega[(omega == 0) | (np.abs(omega) > response.pole_range[0] / 20)]
        clearance, dc = _pole_clearances(model, response, slack), boundary.point(0.0)
        is_rigid, rigid_clearance = _rigid_body_poles(poles - dc)
        if is_free or (clearance[is_rigid] > rigid_clearance).any():
            clearance[is_rigid] = rigid_clearance
            # Sample two octaves from just outside the gap. Near z = 1, |z − 1| is twice the
            # prewarped frequency.
            edge = rigid_clearance * np.array([1.1, 2, 4]) / (1 + model.discrete)
            omega = np.union1d(omega, edge)
        else:
            is_rigid[:] = False
        distance = np.abs(boundary.points(omega)[:, None] - poles)
        is_clear = (distance > clearance).all(axis=1)
        self.omega = omega[is_clear]
        self.G = response.refined()(self.omega)
        self.size = _local_gain(response, self.omega, np.linalg.norm(self.G, axis=(1, 2)))
        rounding = (_ROUNDING_UNITS + _UNITS_PER_STATE * model.core.n) * EPS
        nearest = distance[is_clear].min(axis=1, initial=math.inf)
        to_rigid = distance[is_clear][:, is_rigid].min(axis=1, initial=math.inf)
        # ‖(λI − A)⁻¹‖ is about 1/distance at a simple pole, and ‖A‖/distance² at a double one.
        resolvent_norm = 1 / nearest + np.abs(poles - dc).max(initial=0.0) / to_rigid**2
        excused = rounding * frobenius(model.core.A) * resolvent_norm
        excused += rounding * frobenius(model.core.D) / self.size
        excused += response_effects(model, self.omega, self.size) / self.size
        self.allowed = tol or np.clip(excused, USUAL_ERROR, GREATEST_ERROR)

    def candidate(self, system: Realization, left: Array) -> Candidate:
        """The best form near `system`, whose states are left · core states."""
        forms = discrete_forms if self.model.discrete else continuous_forms
        found = []
        for parts in forms(system, self._sensitivity(system)):
            response = Response(Realization(*parts.matrices), self.model.boundary)
            found.append((self._measured(parts, left, response), response))
            if found[-1][0].error <= GOOD_ENOUGH * min(np.min(self.allowed), USUAL_ERROR):
                return found[-1][0]
        # What is left may be the error of the evaluation, and not of the form.
        best, response = min(found, key=lambda pair: pair[0].excess)
        is_hopeless = best.error > GREATEST_ERROR
        return best if is_hopeless else self._measured(best.parts, best.left, response.refined())

    def _measured(self, parts: Parts | DiscreteParts, left: Array, response: Response) -> Candidate:
        """The candidate of a form whose response is `response`."""
        errors = np.linalg.norm(response(self.omega) - self.G, axis=(1, 2)) / self.size
        errors = np.where(np.isnan(errors), np.inf, errors)
        return Candidate(parts, left, float(errors.max()), float((errors / self.allowed).max()))

    def _sensitivity(self, system: Realization) -> Sensitivity:
        """The greatest |(λI − A)⁻¹B| and |C(λI − A)⁻¹| of each state on the grid, over √gain.

        One fixed random mixture of the ports stands for all of them at each point. That only guides
        where rounding is cleaned away; the error of the result is measured in full.
        """
        points = self.model.boundary.points(self.omega)
        finite, weight = np.isfinite(points), self.size**-0.5
        shape = system.inputs, int(finite.sum())
        mixtures = np.exp(2j * np.pi * np.random.default_rng(0).random(shape))
        sizes = np.zeros((2, system.n + system.inputs))
        sizes[:, system.n :] = weight.max()
        for is_dual, ports in enumerate((system.B, adjoint(system.C)) if system.n else ()):
            x = system.spectrum.solve(points[finite], ports @ mixtures, conjugated=bool(is_dual))
            sizes[is_dual, : system.n] = np.nan_to_num(np.abs(x) * weight[finite]).max(axis=1)
        return Sensitivity(*sizes)


def _rigid_body_poles(offsets: Array) -> tuple[Array, float]:
    """Which poles may be those of a rigid body, and the distance that samples keep from them.

    `offsets` are the poles less s = 0, or z = 1. The distance is at most a third of the first
    resonance, so that this is still sampled.
    """
    fastest = float(np.abs(offsets).max(initial=0.0))
    is_rigid = np.abs(offsets) < _SPLIT * fastest
    resonances = np.abs(offsets[np.abs(offsets.imag) > _SPLIT * fastest])
    return is_rigid, min(_CLEAR_OF_SPLIT * fastest, resonances.min(initial=math.inf) / 3)


def _local_gain(response: Response, omega: Array, gain: Array) -> Array:
    """g of the module's docstring. At ω = 0 and ∞ it is the gain itself, unless G vanishes."""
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


def _pole_clearances(model: Model, response: Response, slack: float) -> Array:
    """The distance that samples keep from each pole: 0, unless it is on the boundary to rounding.

    The formula stands with `_CLEARANCE`.
    """
    spectrum, boundary = response.spectrum, response.boundary
    poles, error = spectrum.poles, spectrum.pole_errors(boundary)
    depth = boundary.depth(poles)
    is_marginal = spectrum.sides(boundary, slack * frobenius(model.core.A)) <= 0
    error = np.maximum(error, np.abs(depth) * is_marginal)
    if model.plain is not spectrum and len(model.plain.poles) and len(poles):
        # The core's states may resolve a damping that neither the user's states nor a form in
        # doubles can: one where rounding A would change the peak by more than GREATEST_ERROR.
        nearest = np.abs(poles[:, None] - model.plain.poles).argmin(axis=1)
        is_barely_damped = depth * GREATEST_ERROR <= EPS * frobenius(model.core.A)
        is_unresolved = is_barely_damped & (model.plain.sides(boundary)[nearest] == 0)
        error = np.maximum(error, np.abs(depth) * is_unresolved)
        is_marginal |= is_unresolved
    slow, fast = (min(rate, 1.0) if model.dt else rate for rate in response.pole_range)
    others = np.abs(poles[:, None] - poles[~is_marginal]).min(axis=1, initial=math.inf)
    reach = np.minimum(_GREATEST_REACH * fast, np.maximum(others, _LEAST_CLEARANCE * error))
    rates = np.abs(poles - boundary.point(0.0))
    # A slow resonance must not be hidden as a whole, only its tip.
    is_resonant = np.abs(poles.imag) > _SPLIT * rates.max(initial=0.0)
    reach = np.where(is_resonant, np.minimum(reach, _GREATEST_REACH * rates), reach)
    clearance = np.minimum(_CLEARANCE * error, reach) + _LEAST_RELATIVE_CLEARANCE * (rates + slow)
    return np.asarray(clearance * is_marginal)


def projected(system: Realization, projection: Projection) -> Realization:
    """(M⁻¹LAR, M⁻¹LB, CR, D) with M = LR, in twice the precision, as L may be ill conditioned."""
    left, right = (M[None] for M in projection)
    A, B, C = (M[None] for M in system.matrices[:3])
    mass = product(left, right, 2)[0]  # the identity, but for rounding
    A, B = product(left, product(A, right, 2), 2)[0], product(left, B, 2)[0]
    A, B = np.linalg.solve(mass, A), np.linalg.solve(mass, B)
    return Realization.computed(A, B, product(C, right, 2)[0], system.D)
