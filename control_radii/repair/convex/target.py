"""The error in a band of a model with terms in s, where the new term Ls is an unknown too.

Method. L is called the slope. Ls is lossless, so passivity asks only for L ⪰ 0, and only the metric
couples L to the proper part. For a given proper change the best L is a projection. In a
least-distance problem its entries are further unknowns. Their projection on the proper changes is
subtracted, so that the metric is diagonal again. The cuts v*Lv ≥ 0 relax L ⪰ 0, and so each bound
holds for every L.
"""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from ...linalg.arrays import Array, adjoint, frobenius, hermitian_part, triangular_factor
from ...linalg.least_norm import LeastNorm, Solution
from ..request import Request, nearest_slope
from .cutting_planes import least_squares_cost
from .metric import Metric
from .problem import Problem

# A weight ≤ LEAST_WEIGHT · the largest is rounding noise: the weights are singular values, whose
# error is a modest multiple of ε · σ1. Such weights are raised to that level.
LEAST_WEIGHT = 1e-14
# Coordinates of little weight are orthogonal only roughly. So a projection on them is computed in
# this many passes, each on the residual of the last, as in iterative refinement. Empirical.
_PROJECTIONS = 4
# L is searched only if the responses of all its entries take at most this many numbers (32 MB if
# real). Otherwise it is fitted afterwards, and no lower bound is claimed.
_MOST_ENTRIES = 4e6
# One least-distance problem adds cuts on L for at most _CONE_ROUNDS rounds. It stops when making L
# semidefinite lengthens the solution by at most _CONE_FRACTION · tol, relatively. Empirical.
_CONE_ROUNDS, _CONE_FRACTION = 25, 0.1


class Target:
    """The terms in s that were taken out, which the change and a new slope should reproduce.

    The distance is ‖ΔG + (L − slope) · s − lost‖ in the band, where `slope` is the model's present
    L. A function of frequency is held as a matrix whose Frobenius norm is its norm in the band.
    `states` is that of X = [(sI − A)⁻¹B; I], `powers` those of s, s², ..., `functions` that of the
    basis functions F = coordinates.basis · X, and `lost` that of the terms taken out. L may be
    nonzero only on the range of `ports`, and must be 0 if that is None.
    """

    def __init__(self, request: Request, problem: Problem, metric: Metric) -> None:
        assert metric.omega is not None and request.terms is not None
        self.problem, self.coordinates, form = problem, problem.coordinates, problem.form
        self.tol, self.ports = request.tol, request.terms.ports
        lost, kept = request.lost_terms, request.model.polynomial
        self.slope = kept[0] if kept else np.zeros(form.shape)

        points = form.compact.boundary.points(metric.omega)[:, None, None]
        inputs, count = form.compact.system.inputs, max(len(lost), 1)
        values = [form.states(metric.omega)]
        values += [points ** (power + 1) * np.eye(inputs) for power in range(count)]
        samples = metric.weighted(np.hstack(values), is_real=not self.coordinates.is_complex)
        factor = adjoint(triangular_factor(adjoint(samples)))
        self.states, powers = np.vsplit(factor, [form.outputs.shape[1]])
        self.powers = np.vsplit(powers, count)
        self.functions = self.coordinates.basis @ self.states
        self.lost = np.zeros((len(form.outputs), factor.shape[1]), dtype=factor.dtype)
        for power, term in enumerate(lost):
            self.lost += self.response_of(term, power)
        # The norm of the model as it was given.
        self.size = frobenius(form.outputs @ self.states + self.response_of(self.slope) + self.lost)
        # The vectors v of the cuts on L, which are kept when the metric changes.
        self.cone = np.zeros((0, form.shape[0])) if self.ports is None else self.ports.T

    def response_of(self, terms: Array, power: int = 0) -> Array:
        """The matrix that holds terms · s^(power + 1), for one coefficient or a stack of them."""
        rows = terms.reshape(*terms.shape[:-2], *self.problem.form.compact.system.D.shape)
        return np.asarray(rows @ self.powers[power])

    def best_slope(self, change: Array) -> Array:
        """The semidefinite L that makes the distance least, for this change of the proper part."""
        rest = self.lost - change @ self.states
        if self.ports is None or not rest.any():
            return self.slope
        step = rest @ adjoint(self.powers[0]) / frobenius(self.powers[0][0]) ** 2
        return nearest_slope(self.slope + step.reshape(self.slope.shape), self.ports)

    def error(self, change: Array) -> Array:
        """ΔG + (L − slope) · s − lost with the best L. Its Frobenius norm is the distance."""
        added = self.response_of(self.best_slope(change) - self.slope)
        return np.asarray(change @ self.states + added - self.lost)

    @cached_property
    def units(self) -> Array:
        """A basis of the Hermitian changes of L on `ports`; empty if L is not searched."""
        V, is_complex = self.ports, self.coordinates.is_complex
        if V is None or V.shape[1] ** 2 / (2 - is_complex) * self.lost.size > _MOST_ENTRIES:
            return np.zeros((0, *self.slope.shape))
        i, j = np.triu_indices(V.shape[1])
        units = V.T[i, :, None] * V.T[j, None, :].conj()
        return hermitian_part(np.r_[units, 1j * units[i != j]] if is_complex else units)

    @property
    def is_complete(self) -> bool:
        """Whether a bound holds for every L."""
        return self.ports is None or len(self.units) > 0

    def metric(self, weights: Array, equations: tuple[Array, Array]) -> LeastNorm:
        """The least-distance problem for the band's metric, regularized up to these `weights`."""
        return (_WithSlope if len(self.units) else _fixed_slope)(self, weights, equations)

    def added_weights(self, weights: Array) -> Array:
        """The weights of the regularization alone: √(weights² − the band's weights²)."""
        return np.asarray(np.sqrt(np.maximum(weights**2 - self.coordinates.weights**2, 0.0)))

    def projected(self, responses: Array, weights: Array) -> tuple[Array, Array]:
        """For each response, the z whose ΔG is nearest, and the residual as a real row.

        The row's norm is the distance that remains, with the regularization.
        """
        coordinates, added = self.coordinates, self.added_weights(weights)
        z, rest = np.zeros((len(responses), len(weights))), responses
        for _ in range(_PROJECTIONS):
            z += (coordinates.pull_back(rest @ adjoint(self.functions)) - added**2 * z) / weights**2
            changes = np.array([coordinates.layout.expand(coordinates.parameters(x)) for x in z])
            rest = responses - changes @ self.functions
        rest = rest.reshape(len(z), -1)
        return z, np.hstack([rest.real, *[rest.imag] * coordinates.is_complex, added * z])


def _fixed_slope(target: Target, weights: Array, equations: tuple[Array, Array]) -> LeastNorm:
    """The least-distance problem if L is not searched: it is centred on the z nearest `lost`."""
    centre, rest = target.projected(target.lost[None], weights)
    return LeastNorm(weights, *equations, centre[0], frobenius(rest))


class _WithSlope(LeastNorm):
    """The least-distance problem in z, where each z is measured with its best L.

    L changes by x · units. `joint` is the same problem in the unknowns (z + x · projections, x), in
    which the metric is diagonal.
    """

    def __init__(self, target: Target, weights: Array, equations: tuple[Array, Array]) -> None:
        super().__init__(weights, *equations)
        self.target, self.added = target, target.added_weights(weights)
        responses = target.response_of(target.units)
        z, rests = target.projected(np.r_[responses, target.lost[None]], weights)
        R = triangular_factor(rests.T)
        U, sigma, Vh = np.linalg.svd(R[:-1, :-1])
        sigma = np.maximum(sigma, LEAST_WEIGHT * frobenius(responses[0]))
        # Rotated by Vh, the basis of L's changes has orthogonal residuals, of norms sigma.
        self.units, self.projections = np.tensordot(Vh, target.units, 1), Vh @ z[:-1]
        centre = np.r_[z[-1], R[:-1, -1] @ U / sigma]
        rows, values = equations
        self.joint = LeastNorm(
            np.r_[weights, sigma], self._extended(rows), values, centre, abs(R[-1, -1])
        )

    def _extended(self, rows: Array) -> Array:
        """Rows that act on z, rewritten for the unknowns of `joint`."""
        return np.hstack([rows, -rows @ self.projections.T])

    def _error(self, z: Array) -> Array:
        """`Target.error` for the coordinates z."""
        return self.target.error(self.target.coordinates.change(z))

    def length(self, z: Array) -> float:
        return math.hypot(frobenius(self._error(z)), frobenius(self.added * z))

    def gradient(self, z: Array) -> Array:
        products = self._error(z) @ adjoint(self.target.functions)
        return np.asarray(self.target.coordinates.pull_back(products[None])[0] + self.added**2 * z)

    def solve(self, normals: Array, limits: Array, inset: float = 0.0) -> Solution:
        """Solve `joint` repeatedly, adding cuts v*Lv ≥ 0 until L is nearly semidefinite."""
        target, count, size = self.target, len(limits), len(self.weights)
        normals, cone, lower = self._extended(normals), target.cone, 0.0
        for _ in range(_CONE_ROUNDS):
            forms = (cone.conj()[:, :, None] * cone[:, None, :]).reshape(len(cone), -1)
            rows = -(forms @ self.units.reshape(len(self.units), -1).T).real
            found = self.joint.solve(
                np.vstack([normals, np.pad(rows, ((0, 0), (size, 0)))]),
                np.r_[limits, (forms @ target.slope.ravel()).real],
                inset,
            )
            x, lower = found.z[size:], max(lower, found.lower)
            z = found.z[:size] - x @ self.projections
            fresh = self._violated(target.slope + np.tensordot(x, self.units, 1))
            is_close = self.length(z) <= self.joint.length(found.z) * (
                1 + _CONE_FRACTION * target.tol
            )
            # The latest cuts stay even if inactive: they are close to those needed next. Four for
            # each unknown of L is an empirical number, which affects only the speed.
            is_kept = found.multipliers[count:] > 0
            is_kept[-4 * len(self.units) :] = True
            target.cone = cone[is_kept]
            if is_close or not len(fresh) or target.problem.is_exhausted:
                break
            cone = np.vstack([target.cone, fresh])
            target.problem.spent += least_squares_cost(count + len(cone), len(found.z))
        return Solution(z, lower, found.multipliers[:count])

    def _violated(self, slope: Array) -> Array:
        """The eigenvectors v of L with v*Lv < 0, as rows."""
        ports = self.target.ports
        assert ports is not None
        values, V = np.linalg.eigh(adjoint(ports) @ slope @ ports)
        return np.asarray((ports @ V[:, values < 0]).T)
