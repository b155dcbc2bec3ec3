"""The test of an approximation of the zero-order hold against the true one, on members of a box.

Method. The members are the vertices of the box and quasi-random points in it. For each, two things
are compared on a grid that includes its resonances: every entry of the response, and det(zI − Φ),
which also shows the poles that the response hides.

Caveat. This is a measurement at samples, not a bound. Every result that rests on it says so.
"""

from __future__ import annotations

import itertools
import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ..linalg.arrays import Array, balanced
from .form import Form
from .lft import Lft
from .rational import rounded

# The relative error that is promised in the box. The samples must meet _SAFETY · ACCURACY, which
# leaves the rest for the members and frequencies between them.
ACCURACY, _SAFETY = 1e-6, 0.25
# The error grows outward, so it peaks at vertices as a rule. _MOST_VERTICES are all of those of six
# parameters. A further _INNER_POINTS are spread evenly. Twice as many lie at distances from the
# faces that are spread over _OCTAVES, since a mass or a time constant that nearly vanishes at an
# end of its range changes the hold on all those scales.
_MOST_VERTICES, _INNER_POINTS, _OCTAVES = 64, 20, 12
# The grid has _GRID frequencies from a tenth of the slowest pole to the Nyquist frequency, at the
# points z = exp((_GRID_DAMPING + j) θ). That is clear of zeros on the unit circle, where no error
# is small relatively. A resonance is tested much nearer, at _POLE_DAMPING, so that the height of a
# peak with a damping ratio above that is right too.
_GRID, _GRID_DAMPING, _POLE_DAMPING = 16, 1e-2, 1e-5
# Poles below _INTEGRATOR times the fastest one count as integrators, and do not extend the grid.
# Rounding splits the double pole of a rigid body by about √ε. So those below _SPLIT times the
# fastest count too, if their sum is below _SPLIT_SUM of their size: they lie symmetrically about 0.
_INTEGRATOR, _SPLIT, _SPLIT_SUM = 1e-9, 1e-6, 1e-2
# An entry of the response counts as no less than _CANCELLED · (|C| |x| + |D|): below that, the
# rounding of its terms, some 1e-14 of them, would exceed the accuracy.
_CANCELLED = 1e-7
# Along the ray tδ, an LFT has its poles at t = 1/λ(Δ M₂₂). One with Re λ ≥ 1 and
# |Im λ| < _NEAR_POLE · Re λ would put a spike between the samples, and rules the LFT out.
_NEAR_POLE = 0.03


def increment(top: Array, period: float) -> Array:
    """[Φ − I, Γ] for top = [A, B], as (∫ exp(At) dt) [A, B], so that no digits cancel."""
    n = len(top)
    A, scale = balanced(top[:, :n])
    augmented = np.block([[A * period, np.eye(n)], [np.zeros((n, 2 * n))]])
    with np.errstate(all="ignore"):  # the callers test for overflow
        integral = scipy.linalg.expm(augmented)[:n, n:]
        return np.asarray(period * (scale[:, None] * integral / scale) @ top)


def loop_solution(loop: Array, right: Array) -> Array:
    """(I − loop)⁻¹ · right, with two steps of iterative refinement.

    Channels in physical units differ by many decades, and pivoting alone loses the small ones.
    """
    matrix, result = np.eye(len(loop)) - loop, np.zeros(right.shape)
    for _ in range(3):
        result = result + np.linalg.solve(matrix, right - matrix @ result)
    return result


def closed(lft: Lft, deviations: dict[str, float]) -> Array | None:
    """[[M₁₁, M₁₂], [M₂₁, M₂₂]] in floats, closed at these δ, as [value; z] = result · u.

    None if the LFT is singular there or on the way from δ = 0, or nearly so; see `_NEAR_POLE`.
    """
    M, p, m = lft.matrix, lft.outputs, lft.inputs
    delta = np.array([deviations[copy.name] for copy in lft.copies])
    loop = delta[:, None] * M[p:, m:]
    values = np.linalg.eigvals(loop)
    if ((values.real > 1 - 1e-9) & (np.abs(values.imag) < _NEAR_POLE * values.real)).any():
        return None
    w = loop_solution(loop, delta[:, None] * M[p:, :m])
    return np.asarray(M[:, :m] + M[:, m:] @ w)


class Member(NamedTuple):
    """One member: its δ, its `closed` LFT, its true [Φ − I, Γ], and the test points as z − 1."""

    deviations: dict[str, float]
    matrix: Array
    update: Array
    points: Array


class Box:
    """Members of a continuous system in the box of `size`, and their holds with this period.

    `lft` is the system's in floats. It `is_regular` if every member exists, with a finite hold.
    """

    def __init__(self, form: Form, period: float, size: float) -> None:
        self.n, self.period, self.members = form.states, period, list[Member]()
        self.lft = Lft(rounded(form.lft.matrix), form.lft.outputs, form.lft.inputs, form.lft.copies)
        elements = sorted(set(form.lft.copies))
        low, high = size * np.array([element.reach for element in elements]).T
        self.is_regular = True
        for point in low + unit_points(len(elements)) * (high - low):
            deviations = {e.name: x for e, x in zip(elements, point.tolist(), strict=True)}
            matrix = closed(self.lft, deviations)
            update = None if matrix is None else increment(matrix[: self.n], period)
            if matrix is None or update is None or not np.isfinite(update).all():
                self.is_regular = False
                return
            points = _test_points(np.linalg.eigvals(matrix[: self.n, : self.n]) * period)
            self.members.append(Member(deviations, matrix, update, points))

    def response(self, member: Member, update: Array) -> tuple[Array, Array, Array]:
        """(G, log det(zI − Φ), the size of the terms of G) at a member's points, under `update`."""
        n, output = self.n, member.matrix[self.n : self.lft.outputs]
        scale = balanced(member.matrix[:n, :n])[1]
        pencil = member.points[:, None, None] * np.eye(n) - update[:, :n] * scale / scale[:, None]
        x = scale[:, None] * np.linalg.solve(pencil, (update[:, n:] / scale[:, None])[None])
        C, D, (sign, size) = output[:, :n], output[:, n:], np.linalg.slogdet(pencil)
        return C @ x + D, size + np.log(sign), np.abs(C) @ np.abs(x) + np.abs(D)

    @cached_property
    def truths(self) -> list[tuple[Array, Array, Array]]:
        """The `response` of each member's true hold."""
        return [self.response(member, member.update) for member in self.members]

    def accepts(self, update: Lft) -> bool:
        """Whether this LFT in floats stands for [Φ − I, Γ] to the accuracy, at every member."""
        for member, (G, determinant, terms) in zip(self.members, self.truths, strict=True):
            if (matrix := closed(update, member.deviations)) is None:
                return False
            other, other_determinant, _ = self.response(member, matrix[: self.n])
            size = np.maximum(np.abs(G), _CANCELLED * terms)
            # An entry that is 0 by structure is measured against the largest.
            size = np.where(size > 0, size, size.max(axis=(1, 2), keepdims=True) + 1e-300)
            errors = np.abs(other - G) / size, np.abs(np.expm1(other_determinant - determinant))
            if not all(error.max() <= _SAFETY * ACCURACY for error in errors):
                return False
        return True


def unit_points(count: int) -> Array:
    """Vertices of the unit cube, and then points of Roberts' low-discrepancy sequence in it."""
    ratio = 2.0
    for _ in range(30):  # the root of x^(count + 1) = x + 1
        ratio = (1 + ratio) ** (1 / (count + 1))
    steps = ratio ** -np.arange(1.0, count + 1)
    sequence = (0.5 + np.arange(1, _MOST_VERTICES + 1)[:, None] * steps) % 1
    graded = 1 / (1 + 2 ** (_OCTAVES * (2 * sequence[: 2 * _INNER_POINTS] - 1)))
    vertices = sequence.round()
    if 2**count <= _MOST_VERTICES:
        vertices = np.array(list(itertools.product([0.0, 1.0], repeat=count)))
    return np.vstack([vertices, sequence[:_INNER_POINTS], graded])


def _test_points(poles: Array) -> Array:
    """z − 1 on the grid and beside the resonances, for the continuous poles times the period."""
    rates = np.abs(poles)
    tiny = poles[rates < _SPLIT * rates.max(initial=0.0)]
    is_split = abs(tiny.sum()) < _SPLIT_SUM * np.abs(tiny).max(initial=0.0)
    poles = poles[rates > (_SPLIT if is_split else _INTEGRATOR) * rates.max(initial=0.0)]
    grid = (_GRID_DAMPING + 1j) * np.geomspace(np.abs(poles).min(initial=1.0) / 10, math.pi, _GRID)
    return np.asarray(np.expm1(np.r_[grid, (_POLE_DAMPING + 1j) * poles.imag[poles.imag > 0]]))
