"""What the Bernstein coefficients on a box prove, and along which axis to halve it if they do not.

Each test asks for the values to lie in a convex cone, so it holds on the box if it holds for every
coefficient. A test has three methods:

    in_floats(values, error)        a stack of boxes, with a bound on each coefficient's error
    in_integers(values, direction)  one box, exactly, with the direction that `in_floats` found
    axis_scores(values)             for each box of a stack and each axis, the merit of halving it

The axes of a stack are box, polynomial, and then the variables. Directions and scores are
heuristic: a poor one costs more boxes, but proves nothing false.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from ..matrices import Array

# The spacing of floats at 1: twice the largest relative error of one rounded operation.
_EPS = 2.0**-52
# Added to a divisor that may be 0. The coefficients are at most about 1, so quotients stay finite;
# the reciprocals of two norms are multiplied together, hence the square root.
_TINY, _TINY_NORM = 1e-300, 1e-150
# An axis scores (max − min of the slope along it) + _SLOPE_WEIGHT · max |slope|. The hull of an
# affine map is exact, so the slope itself counts for little. Empirical; it affects time only.
_SLOPE_WEIGHT = 0.1


class HullReport(NamedTuple):
    """The outcome of a test in floats. All fields but the last have an entry for each box."""

    is_proven: Any
    # Not proven, but no coefficient fails by more than its error, so exact ones might pass.
    is_within_rounding: Any
    # The direction in the complex plane that `in_integers` needs.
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
    """The stack with the shape (boxes, polynomials, coefficients)."""
    return stack.reshape(*stack.shape[:2], -1)


def _worst_corner(slack: Array, size: Array, shape: tuple[int, ...]) -> tuple[Array, Array]:
    """For each box, the corner with the least slack, and that over the largest `size` of one."""
    indices = corners(shape)
    relative = slack[:, indices] / (size[:, indices].max(axis=1, keepdims=True) + _TINY)
    return indices[relative.argmin(axis=1)], relative.min(axis=1)


@dataclass(frozen=True)
class Positive:
    """p > 0, or p ≥ 0 if not `is_strict`."""

    is_strict: bool = True

    def in_floats(self, values: Array, error: Array) -> HullReport:
        """Compare each coefficient with its error. A corner that fails refutes the test."""
        p, bound = _flat(values)[:, 0], _flat(error)[:, 0]
        is_proven = (p > bound if self.is_strict else p >= bound).all(axis=1)
        is_sign_unknown = (np.abs(p) <= bound) & (bound > 0)
        is_within_rounding = ~is_proven & (p >= -bound).all(axis=1) & is_sign_unknown.any(axis=1)
        corner, slack = _worst_corner(p + bound, np.abs(p), values.shape[2:])
        is_false = bool(slack.min() <= 0 if self.is_strict else slack.min() < 0)
        direction = np.zeros(len(p), dtype=complex)  # this test needs none
        return HullReport(is_proven, is_within_rounding, direction, corner, slack, is_false)

    def in_integers(self, values: Array, direction: complex) -> bool:
        """Whether every coefficient has the required sign."""
        return bool(values.min() > 0 if self.is_strict else values.min() >= 0)

    def axis_scores(self, values: Array) -> Array:
        """i(n − i)/n · (b[i−1] − 2b[i] + b[i+1]) along each axis, at the least coefficient b[i].

        That is about twice the distance by which this axis puts b[i] below the polynomial.
        """
        p, shape = _flat(values)[:, 0], values.shape[2:]
        least, boxes, scores = p.argmin(axis=1), np.arange(len(p)), []
        for axis, index in enumerate(np.unravel_index(least, shape)):
            weight = index * (shape[axis] - 1 - index) / (shape[axis] - 1)
            step = np.prod(shape[axis + 1 :], dtype=int) * (weight > 0)
            curvature = p[boxes, least - step] + p[boxes, least + step] - 2 * p[boxes, least]
            scores.append(weight * curvature)
        return np.transpose(scores)


def _whitened(u: Array, v: Array) -> tuple[Array, Array, Array]:
    """(z, a, b) with z = a u + b v, where Re z and Im z are u and v after Gram-Schmidt.

    Beside a lightly damped pole the points u + jv of a box lie close to a line. This linear map
    spreads them out, and keeps the origin inside or outside their hull.
    """
    first = 1 / (np.linalg.norm(u, axis=1, keepdims=True) + _TINY_NORM)
    along = (u * first * v).sum(axis=1, keepdims=True) * first
    second = 1 / (np.linalg.norm(v - along * u, axis=1, keepdims=True) + _TINY_NORM)
    return u * first + 1j * second * (v - along * u), first - 1j * second * along, 1j * second


def _bisector(z: Array, spread: Array | float) -> Array:
    """For each box, the unit bisector of the narrowest cone with all angles arg z ± spread.

    Angles are measured from the mean direction, to stay clear of the branch cut.
    """
    mean = (z / (np.abs(z) + _TINY)).sum(axis=1, keepdims=True)
    angle = np.angle(z * mean.conj())
    middle = ((angle + spread).max(axis=1) + (angle - spread).min(axis=1)) / 2
    return np.asarray(np.exp(1j * (np.angle(mean[:, 0]) + middle)))


def _variation(parts: Array) -> Array:
    """For each box and axis, how far the polynomials are from affine; see `_SLOPE_WEIGHT`.

    The coefficients of a derivative are n · (b[i+1] − b[i]).
    """
    scores = []
    for axis in range(2, parts.ndim):
        slope = _flat(np.diff(parts, axis=axis)) * (parts.shape[axis] - 1)
        most, least = slope.max(axis=2), slope.min(axis=2)
        scores.append((most - least + _SLOPE_WEIGHT * np.maximum(most, -least)).sum(axis=1))
    return np.transpose(scores)


def _projection(direction: Array, values: Array, error: Array) -> tuple[Array, Array]:
    """Re(conj(direction) · (u + jv)) for the first two polynomials, and a bound on its error.

    The bound is the error of u and v, plus 2 EPS of each term for the products and their sum.
    """
    weights = np.stack([direction.real, direction.imag], axis=1)[:, :, None]
    bound = np.abs(weights) * (error[:, :2] + 2 * _EPS * np.abs(values[:, :2]))
    return (weights * values[:, :2]).sum(axis=1), bound.sum(axis=1)


def _exact_projection(direction: complex, values: Array) -> tuple[Array, int]:
    """Re(conj(d) · (u + jv)) and |d|², where d is `direction` scaled to integers."""
    (a, b), (c, d) = direction.real.as_integer_ratio(), direction.imag.as_integer_ratio()
    return values[0] * (a * d) + values[1] * (c * b), (a * d) ** 2 + (c * b) ** 2


class Nonzero:
    """u + jv ≠ 0 for the polynomials (u, v), shown by Re(conj(d) · (u + jv)) > 0 for one d."""

    def in_floats(self, values: Array, error: Array) -> HullReport:
        """Take for d the bisector of the whitened coefficients, mapped back to (u, v)."""
        flat = _flat(values)
        z, a, b = _whitened(flat[:, 0], flat[:, 1])
        middle = _bisector(z, 0.0).conj()
        direction = (middle * a[:, 0]).real + 1j * (middle * b[:, 0]).real
        along, bound = _projection(direction, flat, _flat(error))
        is_proven = (along > bound).all(axis=1)
        is_within_rounding = ~is_proven & (along >= -bound).all(axis=1)
        # No corner shows a zero, but one beyond the line may be an unstable member.
        corner = _worst_corner(along, np.abs(along), values.shape[2:])
        return HullReport(is_proven, is_within_rounding, direction, *corner)

    def in_integers(self, values: Array, direction: complex) -> bool:
        """Whether every coefficient has a positive component along `direction`."""
        return bool(_exact_projection(direction, values)[0].min() > 0)

    def axis_scores(self, values: Array) -> Array:
        """The `_variation` of the whitened polynomials."""
        z = _whitened(_flat(values)[:, 0], _flat(values)[:, 1])[0]
        return _variation(np.stack([z.real, z.imag], axis=1).reshape(values.shape))


class Dominant:
    """|u + jv| > ‖r‖₂ for the polynomials (u, v, r₁, r₂, …).

    It is shown by Re(conj(d) · (u + jv)) > ‖r‖₂ for one d with |d| = 1.
    """

    def in_floats(self, values: Array, error: Array) -> HullReport:
        """Take for d the bisector of the angles arg z ± arcsin(‖r‖/|z|), with z = u + jv.

        A coefficient passes exactly if d is within 90° of both of its angles.
        """
        flat, errors = _flat(values), _flat(error)
        z, rest = flat[:, 0] + 1j * flat[:, 1], np.hypot.reduce(flat[:, 2:], axis=1)
        size = np.abs(z)
        direction = _bisector(z, np.arcsin(np.minimum(rest, size) / (size + _TINY)))
        along, bound = _projection(direction, flat, errors)
        # The error of r, and the rounding of its norm and of |d|.
        bound += errors[:, 2:].sum(axis=1) + (4 + flat.shape[1]) * _EPS * rest
        is_proven = (along - rest > bound).all(axis=1)
        is_within_rounding = ~is_proven & (along - rest >= -bound).all(axis=1)
        slack = (size - rest) / (size + rest + _TINY)
        corner = _worst_corner(slack, np.ones_like(slack), values.shape[2:])
        return HullReport(is_proven, is_within_rounding, direction, *corner)

    def in_integers(self, values: Array, direction: complex) -> bool:
        """Whether Re(conj(d) · (u + jv)) > |d| · ‖r‖₂ for every coefficient, by its square."""
        along, length = _exact_projection(direction, values)
        excess = along**2 - length * (values[2:] ** 2).sum(axis=0)
        return bool(along.min() > 0 and excess.min() > 0)

    def axis_scores(self, values: Array) -> Array:
        """The `_variation` of the whitened u and v, and of r."""
        flat = _flat(values)
        z, a, b = _whitened(flat[:, 0], flat[:, 1])
        # r is magnified as much as whitening magnifies the narrower extent of u + jv.
        scale = np.maximum(np.abs(a), np.abs(b))[:, :, None]
        parts = np.concatenate([z.real[:, None], z.imag[:, None], flat[:, 2:] * scale], axis=1)
        return _variation(parts.reshape(values.shape))


HullTest = Positive | Nonzero | Dominant
