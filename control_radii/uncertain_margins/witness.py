"""A small structured Δ that makes the loop singular: the attained end of a bracket.

Method. The margin is minimized subject to Δ M(jω) having the eigenvalue 1, over the real
parameters, the frequency and the directions of the complex blocks, by sequential quadratic
programming. A complex block has rank one and full size. Real parameters alone are also followed
along a ray, on the poles of the closed loop, which needs no derivative.

Caveat. Both are local. `search` supplies starts from wherever its proof fails.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
import scipy.optimize

from ..engine.response import Response
from ..linalg.arrays import Array
from .layout import Layout

# How near to 1 the eigenvalue must come.
_RESIDUAL = 1e-9
# On a stiff model the fast values of M may miss it by up to this. A few iterations on refined
# values then follow.
_NEAR_MISS, _REFINED_ITERATIONS = 1e-2, 3
# How far one descent may move the margin, and the frequency beyond the poles, as factors.
_MARGIN_RANGE, _FREQUENCY_RANGE = 1e4, 1e6
# The step of the difference quotient, as a share of the distance to a pole.
_DIFFERENCE_STEP = 1e-5
# Where the eigenvalue has to stay real, a complex one counts as this much farther away.
_COMPLEX_PENALTY = 1e4
# A pole that crosses the boundary is found this near to it, relative to the fast poles.
_ON_BOUNDARY = 1e-3


@dataclass(frozen=True, eq=False)
class Witness:
    """One matrix for each block. As a start, only their directions and the real ones count."""

    margin: float
    response: Response
    omega: float
    deltas: list[Array]


def _eigentriple(delta: Array, M: Array, is_real: bool = False) -> tuple[complex, Array, Array]:
    """The eigenvalue of Δ M nearest to 1, with y and w such that it changes by y d(Δ M) w."""
    values, vectors = np.linalg.eig(delta @ M + 0j)
    distance = np.log(values + 1e-300)
    k = int(np.argmin(np.abs(distance) + is_real * _COMPLEX_PENALTY * np.abs(distance.imag)))
    return values[k], np.linalg.solve(vectors.T, np.eye(len(values))[k]), vectors[:, k]


def _frequency_unit(response: Response, omega: float) -> float:
    """The relative change of frequency over which M changes by about its own size."""
    return float(np.abs(1j * omega - response.axis_poles).min(initial=abs(omega)) / abs(omega))


def _with_slope(response: Response, omega: float, unit: float) -> tuple[Array, Array]:
    """M, and its derivative with respect to log(ω) / unit."""
    M = response(omega * np.exp(unit * _DIFFERENCE_STEP * np.array([0.0, -1.0, 1.0])))
    return M[0], (M[2] - M[1]) / (2 * _DIFFERENCE_STEP)


class _Descent:
    """The variables are log(margin), log(ω), the real parameters, and each block's two vectors."""

    def __init__(self, layout: Layout, start: Witness, is_free: bool, is_real: bool) -> None:
        self.layout, self.start, self.is_free, self.is_real = layout, start, is_free, is_real
        self.unit = _frequency_unit(start.response, start.omega) if is_free else 0.0
        self.fixed = start.response(np.array([start.omega]))[0]
        self.reals = np.flatnonzero(layout.is_real)
        self.real_sum = 1.0 * (layout.w_block[layout.real_w] == self.reals[:, None])
        sizes = np.where(layout.grows, start.margin, 1.0)
        parts = [
            np.zeros(2),
            np.array([start.deltas[b].real.item() / sizes[b] for b in self.reals]),
        ]
        parts[1] = np.clip(parts[1], *layout.reach[self.reals].T)
        self.places: dict[int, tuple[slice, slice]] = {}
        for b in np.flatnonzero(~layout.is_real).tolist():
            U, _, Vh = np.linalg.svd(start.deltas[b].real if is_real else start.deltas[b] + 0j)
            first = sum(map(len, parts))
            parts += [np.ascontiguousarray(vector).view(float) for vector in (U[:, 0], Vh[0])]
            middle = first + len(parts[-2])
            self.places[b] = slice(first, middle), slice(middle, middle + len(parts[-1]))
        self.initial = np.concatenate(parts)
        self.bounds = np.tile([-np.inf, np.inf], (len(self.initial), 1))
        self.bounds[0] = np.array([-1, 1]) * math.log(_MARGIN_RANGE)
        self.bounds[2 : 2 + len(self.reals)] = layout.reach[self.reals]
        if is_free:
            ends = np.multiply(start.response.pole_range, [1 / _FREQUENCY_RANGE, _FREQUENCY_RANGE])
            self.bounds[1] = np.log(ends / abs(start.omega)) / self.unit
            self.bounds[1] = min(self.bounds[1, 0], 0.0), max(self.bounds[1, 1], 0.0)
        self._last: tuple[bytes, Array, Array] | None = None

    def _vectors(self, x: Array, b: int) -> list[Array]:
        return [
            x[place].copy().view(float if self.is_real else complex) for place in self.places[b]
        ]

    def witness(self, x: Array) -> Witness:
        layout, margin = self.layout, self.start.margin * math.exp(x[0])
        sizes = np.where(layout.grows, margin, 1.0)
        values = sizes[self.reals] * x[2 : 2 + len(self.reals)]
        deltas = dict(zip(self.reals.tolist(), values[:, None, None], strict=True))
        for b in self.places:
            direction = np.outer(*self._vectors(x, b))
            deltas[b] = direction * (sizes[b] * layout.reach[b, 1] / np.linalg.norm(direction))
        omega = self.start.omega * math.exp(self.unit * x[1])
        return Witness(margin, self.start.response, omega, [deltas[b] for b in sorted(deltas)])

    def constraint(self, x: Array) -> tuple[Array, Array]:
        """The logarithm of the eigenvalue, as real and imaginary part, and its Jacobian."""
        if self._last and self._last[0] == x.tobytes():
            return self._last[1:]
        layout, point = self.layout, self.witness(x)
        M, slope = self.fixed, None
        if self.is_free:
            M, slope = _with_slope(point.response, point.omega, self.unit)
        delta = layout.assembled(point.deltas)
        value, y, w = _eigentriple(delta, M, self.is_real)
        z, gradient = M @ w, np.zeros(len(x), dtype=complex)
        gradient[0] = value * (y * w) @ layout.grows[layout.w_block]
        gradient[1] = 0 if slope is None else y @ delta @ slope @ w
        sizes = np.where(layout.grows, point.margin, 1.0)
        real_part = self.real_sum @ (y[layout.real_w] * z[layout.real_z])
        gradient[2 : 2 + len(self.reals)] = sizes[self.reals] * real_part
        for b, places in self.places.items():
            (u, v), coupling = self._vectors(x, b), y[layout.w[b]].T @ z[layout.z[b]]
            coupling *= sizes[b] * layout.reach[b, 1] / (np.linalg.norm(u) * np.linalg.norm(v))
            for place, pull in zip(places, (coupling @ v, u @ coupling), strict=True):
                pull = pull if self.is_real else np.column_stack([pull, 1j * pull]).ravel()
                gradient[place] = pull - (u @ coupling @ v) * x[place] / (x[place] @ x[place])
        residual, gradient, rows = np.log(value), gradient / value, 1 if self.is_real else 2
        if not np.isfinite(gradient).all():
            raise np.linalg.LinAlgError
        jacobian = np.array([gradient.real, gradient.imag])[:rows]
        self._last = x.tobytes(), np.array([residual.real, residual.imag])[:rows], jacobian
        return self._last[1:]

    def solve(self, iterations: int) -> Witness:
        objective = np.eye(len(self.initial))[0]
        x = scipy.optimize.minimize(
            lambda x: (x[0], objective),
            self.initial,
            jac=True,
            method="SLSQP",
            bounds=scipy.optimize.Bounds(*self.bounds.T),
            constraints={
                "type": "eq",
                "fun": lambda x: self.constraint(x)[0],
                "jac": lambda x: self.constraint(x)[1],
            },
            options={"ftol": 1e-11, "maxiter": iterations},
        ).x
        # Newton's method brings an unfinished descent back onto the constraint.
        for _ in range(6):
            x = np.clip(x, *self.bounds.T)
            residual, jacobian = self.constraint(x)
            if np.abs(residual).max() < 1e-14:
                break
            is_inside = (x > self.bounds[:, 0] + 1e-9) & (x < self.bounds[:, 1] - 1e-9)
            x = x - np.linalg.lstsq(jacobian * is_inside, residual, rcond=1e-10)[0]
        return self.witness(np.clip(x, *self.bounds.T))


def descended(
    layout: Layout, start: Witness, is_free: bool, is_real: bool, iterations: int
) -> Witness | None:
    """A local minimum near `start`. The frequency moves if it `is_free`; Δ `is_real` if told."""

    def miss(found: Witness) -> float:
        M = start.response.enclosure(np.array([found.omega])).G[0]
        return float(np.abs(np.linalg.eigvals(layout.assembled(found.deltas) @ M) - 1).min())

    try:
        with np.errstate(all="ignore"):
            found = _Descent(layout, start, is_free, is_real).solve(iterations)
            if _RESIDUAL < (distance := miss(found)) < _NEAR_MISS:
                refined = replace(found, response=start.response.refined())
                found = _Descent(layout, refined, is_free, is_real).solve(_REFINED_ITERATIONS)
                distance = miss(found)
    except np.linalg.LinAlgError:
        return None
    return replace(found, response=start.response) if distance <= _RESIDUAL else None


def along_ray(layout: Layout, start: Witness) -> Witness | None:
    """Where the real parameters of `start`, scaled down, first put a pole on the boundary."""
    response, (A, B, C, D) = start.response, start.response.system.matrices
    deltas = [
        delta.real * is_real for delta, is_real in zip(start.deltas, layout.is_real, strict=True)
    ]
    direction = layout.assembled(deltas)

    def worst_pole(share: float) -> Array:
        loop = np.eye(len(direction)) - share * direction @ D
        poles = np.linalg.eigvals(A + B @ np.linalg.solve(loop, share * direction @ C)) + 0j
        return np.asarray(poles[[np.argmin(response.boundary.depth(poles))]])

    low, high = 0.0, 1.0
    try:
        if not len(A) or response.boundary.depth(worst_pole(high))[0] > 0:
            return None
        while high - low > 1e-13 * high:
            middle = (low + high) / 2
            is_inside = response.boundary.depth(worst_pole(middle))[0] > 0
            low, high = (middle, high) if is_inside else (low, middle)
        place = complex(response.boundary.to_axis(worst_pole(high))[0])
    except np.linalg.LinAlgError:
        high, place = (low + high) / 2 if low or high < 1 else 1.0, complex(math.inf)
    omega = abs(place.imag) if response.is_symmetric else place.imag
    # A pole that passes through infinity jumps across the boundary, and is never near it.
    if not abs(place.real) < _ON_BOUNDARY * max(abs(place.imag), response.pole_range[1]):
        omega = math.inf
    values = np.array([delta.flat[0] for delta in deltas]) * high
    ends = np.where(values < 0, *layout.reach.T)
    margin = float(np.divide(values, ends, out=0 * values, where=values != 0).max())
    return Witness(margin, response, omega, [delta * high for delta in deltas])


def shares(layout: Layout, witness: Witness) -> Array:
    """Each block's share: by how much the margin falls, relatively, as its range grows."""
    response, omega, delta = witness.response, witness.omega, layout.assembled(witness.deltas)
    M, slope = response(np.array([omega]))[0], None
    if math.isfinite(omega) and omega:
        slope = _with_slope(response, omega, _frequency_unit(response, omega))[1]
    with np.errstate(all="ignore"):
        try:
            _, y, w = _eigentriple(delta, M)
        except np.linalg.LinAlgError:
            y = w = np.full(len(delta), np.nan)
        effect = (y * w) @ np.eye(len(layout.blocks))[layout.w_block]
        # The multiplier of the constraint: neither a phase nor the frequency can gain anything.
        multiplier = effect[~layout.is_real].sum()
        if abs(multiplier) < 1e-6:
            turn = 0 if slope is None else y @ delta @ slope @ w
            multiplier = 1j * turn if abs(turn) > 1e-9 else 1.0
        weights = np.abs((effect / multiplier).real)
    if not (np.isfinite(weights).all() and weights.any()):
        weights = np.array([1.0 * part.any() for part in witness.deltas])
    return np.asarray(weights / weights.sum())
