"""What the Bernstein coefficients on a box prove, and along which axis to halve it if they do not.

Each test is convex, so it holds on the box if it holds for every coefficient. It has two forms:
`judge` for a stack of boxes in floats, where each coefficient is within `error` of the true one,
and `check` for one box in integers. In a stack, the axes are box, polynomial, and the variables.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from ..matrices import Array

_EPS = 2.0**-52
# In the choice of an axis, the weight of a polynomial's slope along it, beside that of the change
# of that slope over the box. The hull of an affine map is exact, so the slope counts for little.
_SLOPE_WEIGHT = 0.1


class Verdicts(NamedTuple):
    """For each box of a stack."""

    is_proven: Any
    # Not proven, but it would be if the coefficients had no error.
    is_blurred: Any
    # The direction in the complex plane that `check` needs.
    direction: Array
    # The corner with the least slack, as a flat index, and that slack relative to the coefficients.
    corner: Array
    slack: Array
    # Whether a corner is known to fail the test, so that no halving helps.
    is_false: bool = False


@cache
def corners(shape: tuple[int, ...]) -> Array:
    """The flat indices of the coefficients that are values of the polynomial."""
    index = np.arange(np.prod(shape, dtype=int)).reshape(shape)
    return index[tuple(slice(None, None, count - 1) for count in shape)].ravel()


def _flat(stack: Array) -> Array:
    return stack.reshape(*stack.shape[:2], -1)


def _worst_corner(slack: Array, size: Array, shape: tuple[int, ...]) -> tuple[Array, Array]:
    places = corners(shape)
    relative = slack[:, places] / (size[:, places].max(axis=1, keepdims=True) + 1e-300)
    return places[relative.argmin(axis=1)], relative.min(axis=1)


@dataclass(frozen=True)
class Positive:
    """p > 0, or p ≥ 0 if not `is_strict`."""

    is_strict: bool = True

    def judge(self, values: Array, error: Array) -> Verdicts:
        p, bound = _flat(values)[:, 0], _flat(error)[:, 0]
        is_proven = (p > bound if self.is_strict else p >= bound).all(axis=1)
        is_blurred = (
            ~is_proven
            & (p >= -bound).all(axis=1)
            & ((np.abs(p) <= bound) & (bound > 0)).any(axis=1)
        )
        corner = _worst_corner(p + bound, np.abs(p), values.shape[2:])
        is_false = bool(corner[1].min() <= 0 if self.is_strict else corner[1].min() < 0)
        return Verdicts(is_proven, is_blurred, np.zeros(len(p), dtype=complex), *corner, is_false)

    def check(self, values: Array, direction: complex) -> bool:
        return bool(values.min() > 0 if self.is_strict else values.min() >= 0)

    def scores(self, values: Array) -> Array:
        """At the least coefficient, its distance below the polynomial: i(n − i)/n · Δ²b, halved."""
        p, shape = _flat(values)[:, 0], values.shape[2:]
        least, boxes, scores = p.argmin(axis=1), np.arange(len(p)), []
        for axis, index in enumerate(np.unravel_index(least, shape)):
            weight = index * (shape[axis] - 1 - index) / (shape[axis] - 1)
            step = np.prod(shape[axis + 1 :], dtype=int) * (weight > 0)
            curvature = p[boxes, least - step] + p[boxes, least + step] - 2 * p[boxes, least]
            scores.append(weight * curvature)
        return np.transpose(scores)


def _whitened(u: Array, v: Array) -> tuple[Array, Array, Array]:
    """(z, a, b) with z = a u + b v, whose real and imaginary parts are orthonormal in each box.

    Beside a lightly damped pole the points lie close to a line, and this spreads them out.
    """
    first = 1 / (np.linalg.norm(u, axis=1, keepdims=True) + 1e-150)
    along = (u * first * v).sum(axis=1, keepdims=True) * first
    second = 1 / (np.linalg.norm(v - along * u, axis=1, keepdims=True) + 1e-150)
    return u * first + 1j * second * (v - along * u), first - 1j * second * along, 1j * second


def _bisector(z: Array, spread: Array | float) -> Array:
    """The middle of the narrowest cone that holds all the angles arg z ± spread."""
    mean = (z / (np.abs(z) + 1e-300)).sum(axis=1, keepdims=True)
    angle = np.angle(z * mean.conj())
    middle = ((angle + spread).max(axis=1) + (angle - spread).min(axis=1)) / 2
    return np.asarray(np.exp(1j * (np.angle(mean[:, 0]) + middle)))


def _variation(parts: Array) -> Array:
    """For each box and axis, how far the polynomials are from affine along it."""
    scores = []
    for axis in range(2, parts.ndim):
        slope = _flat(np.diff(parts, axis=axis)) * (parts.shape[axis] - 1)
        most, least = slope.max(axis=2), slope.min(axis=2)
        scores.append((most - least + _SLOPE_WEIGHT * np.maximum(most, -least)).sum(axis=1))
    return np.transpose(scores)


def _projection(direction: Array, values: Array, error: Array) -> tuple[Array, Array]:
    """Re(conj(direction) · (u + jv)), and a bound on its error."""
    weights = np.stack([direction.real, direction.imag], axis=1)[:, :, None]
    bound = np.abs(weights) * (error[:, :2] + 2 * _EPS * np.abs(values[:, :2]))
    return (weights * values[:, :2]).sum(axis=1), bound.sum(axis=1)


def _exact_projection(direction: complex, values: Array) -> tuple[Array, int]:
    """The same in integers, and the square of the direction's length in that unit."""
    (a, b), (c, d) = direction.real.as_integer_ratio(), direction.imag.as_integer_ratio()
    return values[0] * (a * d) + values[1] * (c * b), (a * d) ** 2 + (c * b) ** 2


class Nonzero:
    """u + jv ≠ 0: a line through the origin has all the coefficients on one side."""

    def judge(self, values: Array, error: Array) -> Verdicts:
        flat = _flat(values)
        z, a, b = _whitened(flat[:, 0], flat[:, 1])
        middle = _bisector(z, 0.0).conj()
        direction = (middle * a[:, 0]).real + 1j * (middle * b[:, 0]).real
        along, bound = _projection(direction, flat, _flat(error))
        is_proven = (along > bound).all(axis=1)
        is_blurred = ~is_proven & (along >= -bound).all(axis=1)
        # No corner shows a zero, but one beyond the line may be an unstable member.
        corner = _worst_corner(along, np.abs(along), values.shape[2:])
        return Verdicts(is_proven, is_blurred, direction, *corner)

    def check(self, values: Array, direction: complex) -> bool:
        return bool(_exact_projection(direction, values)[0].min() > 0)

    def scores(self, values: Array) -> Array:
        z = _whitened(_flat(values)[:, 0], _flat(values)[:, 1])[0]
        return _variation(np.stack([z.real, z.imag], axis=1).reshape(values.shape))


class Dominant:
    """|u + jv| > the length of the other polynomials: it is so along one direction."""

    def judge(self, values: Array, error: Array) -> Verdicts:
        flat, errors = _flat(values), _flat(error)
        z, rest = flat[:, 0] + 1j * flat[:, 1], np.hypot.reduce(flat[:, 2:], axis=1)
        size = np.abs(z)
        direction = _bisector(z, np.arcsin(np.minimum(rest, size) / (size + 1e-300)))
        along, bound = _projection(direction, flat, errors)
        bound += errors[:, 2:].sum(axis=1) + (4 + flat.shape[1]) * _EPS * rest
        is_proven = (along - rest > bound).all(axis=1)
        is_blurred = ~is_proven & (along - rest >= -bound).all(axis=1)
        corner = _worst_corner(
            (size - rest) / (size + rest + 1e-300), size * 0 + 1, values.shape[2:]
        )
        return Verdicts(is_proven, is_blurred, direction, *corner)

    def check(self, values: Array, direction: complex) -> bool:
        along, length = _exact_projection(direction, values)
        return bool(
            along.min() > 0 and (along**2 - length * (values[2:] ** 2).sum(axis=0)).min() > 0
        )

    def scores(self, values: Array) -> Array:
        flat = _flat(values)
        z, a, b = _whitened(flat[:, 0], flat[:, 1])
        # The others matter as much as the shorter extent of u + jv does.
        scale = np.maximum(np.abs(a), np.abs(b))[:, :, None]
        parts = np.concatenate([z.real[:, None], z.imag[:, None], flat[:, 2:] * scale], axis=1)
        return _variation(parts.reshape(values.shape))


Test = Positive | Nonzero | Dominant
