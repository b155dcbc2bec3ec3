"""From scalings at one frequency to the intervals of frequency on which they prove a box.

Method. The scalings are constant, or interpolated between those of a few frequencies. On an
interval, the graph of M is a straight line plus a remainder, which the curvature and the error of
its polynomial piece bound. Along the line the form is a cubic, so it is no less than its four
Bernstein coefficients. An interval is cleared if those outweigh the remainder, and otherwise
divided for as long as that promises anything.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..engine.certificates.pieces import Pieces
from ..engine.response import Response
from ..linalg.arrays import EPS, Array, adjoint, hermitian_part, merged_intervals, triangular_factor
from .layout import Layout

Interval = tuple[float, float]

# Rounds of division; after the first few, only beside the frequency that the scalings are for.
_ROUNDS, _WIDE_ROUNDS = 14, 4
# An interval is divided into this many at most, and a round tries this many at most.
_MOST_PARTS, _MOST_INTERVALS = 8, 600
# The end of what is cleared is located to this share of its distance from that frequency.
_END_SHARE = 0.15


class Cleared(NamedTuple):
    """What is `left` of a span, the share of it where the forms fail, and the intervals tried."""

    left: list[Interval]
    share_left: float
    tried: int


class Forms:
    """Scalings P(ω) through given ones, which are at positions of one sign if there are several.

    The size of each copy's scalings is interpolated geometrically, and the rest linearly. That is
    exact for the powers of ω by which a mass and a spring store the energy of a resonance.
    """

    def __init__(self, layout: Layout, knots: Array, forms: Array) -> None:
        self.knots, copy = knots, np.r_[layout.z_copy, layout.w_copy]
        same = copy[:, None] == copy
        self.sizes = ((np.abs(forms) ** 2 * same).sum(axis=1) @ same) ** 0.25
        self.shapes = forms / (self.sizes[:, :, None] * self.sizes[:, None])
        self.first = forms[:1]

    def __call__(self, omega: Array) -> Array:
        if len(self.knots) == 1:
            return self.first
        left = np.clip(np.searchsorted(self.knots, omega) - 1, 0, len(self.knots) - 2)
        share = np.log(omega / self.knots[left]) / np.log(self.knots[left + 1] / self.knots[left])
        share = np.clip(share, 0, 1)[:, None]
        size = self.sizes[left] ** (1 - share) * self.sizes[left + 1] ** share
        shape = (1 - share[:, None]) * self.shapes[left] + share[:, None] * self.shapes[left + 1]
        return np.asarray(size[:, :, None] * shape * size[:, None])


def graph(M: Array, T: Array) -> Array:
    """T [M; I], for a matrix or a stack."""
    return np.asarray(T[:, : M.shape[-2]] @ M + T[:, M.shape[-2] :])


class _Test(NamedTuple):
    """For each interval: the least value at its ends and along its line, and what is taken off."""

    ends: Array
    line: Array
    for_curvature: Array
    for_error: Array


def _test(ends: Array, error: Array, curvature: Array | None, T: Array, P: Array) -> _Test:
    """`ends` and `P` hold M and the form at both ends of each interval."""
    p, W = ends.shape[2], graph(ends, T)
    R = triangular_factor(W.mean(axis=0))
    # A graph without full rank has a signal on which the form is zero.
    is_flat = ~(np.abs(R.diagonal(axis1=1, axis2=2)) > 1e-150).all(axis=1)
    R[is_flat] = np.eye(R.shape[1])
    inverse = np.linalg.inv(R)
    V = W @ inverse
    (a, b), (first, last) = adjoint(V), P[:, None] @ V
    middle = [2 * a @ first[1] + a @ last[0], b @ first[1] + 2 * a @ last[1]]
    bernstein = np.array([a @ first[0], b @ last[1], middle[0] / 3, middle[1] / 3])
    least = np.linalg.eigvalsh(hermitian_part(bernstein))[..., 0]
    least[:, is_flat] = -1.0
    rounding = 8 * EPS * graph(np.abs(ends).max(axis=0), np.abs(T))
    off = np.linalg.norm((np.abs(T[:, :p]) @ error + rounding) @ np.abs(inverse), axis=(1, 2))
    bend = np.zeros(len(off))
    if curvature is not None:
        lost = EPS * (np.abs(inverse) * (np.abs(curvature) @ np.abs(inverse))).sum(axis=(1, 2))
        bend = np.sqrt(np.abs((inverse.conj() * (curvature @ inverse)).sum(axis=(1, 2))) + 8 * lost)
    size = np.abs(P).sum(axis=-1).max(axis=(0, -1))
    reach = 2 + np.linalg.norm(V[1] - V[0], axis=(1, 2)) + bend + off
    return _Test(least[:2], least.min(axis=0), size * reach * bend, size * reach * off)


def is_clear_at(response: Response, T: Array, P: Array, omega: float) -> bool:
    """Whether P is positive on the graph at one position."""
    G, spread = response.enclosure(np.array([omega]))
    test = _test(np.array([G, G]), spread, None, T, np.array([[P], [P]]))
    return bool(test.line[0] > test.for_error[0])


def clear(pieces: Pieces, T: Array, forms: Forms, span: Interval) -> Cleared:
    """Take from `span` the intervals on which the forms are positive, in the coordinates T."""
    inner, anchor = (pieces.edges > span[0]) & (pieces.edges < span[1]), np.median(forms.knots)
    edges = np.union1d(pieces.edges[inner], [*span, *forms.knots])
    low, high, home = edges[:-1], edges[1:], pieces.holding(edges[:-1])
    first = pieces.holding(np.array([anchor]))
    centre = 2 * first + pieces.variable(first, np.array([anchor]))
    weights = np.linalg.norm(T[:, : pieces.error.shape[1]], axis=0)
    curvature, lowest = pieces.curvature(np.arange(home[0], home[-1] + 1), weights), home[0]
    left, tried, length_left, length = [], 0, 0.0, 0.0
    for round_ in range(_ROUNDS):
        t = np.array([pieces.variable(home, low), pieces.variable(home, high)])
        width, tried, length = t[1] - t[0], tried + len(home), length or float((t[1] - t[0]).sum())
        ends = np.array([pieces.at(home, x) for x in t])
        bulge = curvature[home - lowest] * ((width**2 / 8) ** 2)[:, None, None]
        test = _test(ends, pieces.error[home], bulge, T, np.array([forms(low), forms(high)]))
        best, worst = test.ends.max(axis=0), test.ends.min(axis=0)
        is_open = ~(test.line > test.for_curvature + test.for_error)
        is_blurred = is_open & (4 * test.for_error > np.abs(best)) & ~pieces.is_refined[home]
        if is_blurred.any():
            pieces.refine(np.unique(home[is_blurred]))
            return clear(pieces, T, forms, span)
        distance = np.maximum(np.abs(2 * home + t.mean(axis=0) - centre) - width / 2, 0.0)
        room = worst - test.for_error
        is_end = (best > 2 * test.for_error) & (width > _END_SHARE * np.minimum(distance, length))
        is_divided = is_open & ((room > 0) | is_end) & (round_ < _ROUNDS - 1)
        is_divided &= (round_ < _WIDE_ROUNDS) | (low == anchor) | (high == anchor)
        deficit = (worst - test.line + test.for_curvature) / np.maximum(room, 1e-100)
        parts = np.ceil(1.2 * np.sqrt(np.clip(np.nan_to_num(deficit), 2, (_MOST_PARTS / 1.2) ** 2)))
        parts = np.where((room > 0) | (distance < width), parts, 3).astype(int) * is_divided
        nearest = np.argsort(distance)
        parts[nearest[np.cumsum(parts[nearest]) > _MOST_INTERVALS]] = 0
        stays = is_open & (parts == 0)
        left.append(np.column_stack([low[stays], high[stays]]))
        # What is only put off, for lack of rounds or of room in them, does not count as left.
        length_left += float(width[stays & ~(room > 0)].sum())
        if not parts.any():
            break
        low, high, home = _divided(pieces, low, high, home, t, parts)
    uncleared = [(low, high) for low, high in merged_intervals(np.concatenate(left)).tolist()]
    return Cleared(uncleared, length_left / (length or 1.0), tried)


def _divided(
    pieces: Pieces, low: Array, high: Array, home: Array, t: Array, parts: Array
) -> tuple[Array, Array, Array]:
    parent = np.repeat(np.arange(len(parts)), parts)
    rank = np.arange(len(parent)) - np.repeat(np.cumsum(parts) - parts, parts)
    starts = pieces.frequency(
        home[parent], t[0, parent] + (t[1] - t[0])[parent] * rank / parts[parent]
    )
    starts = np.where(rank == 0, low[parent], np.clip(starts, low[parent], high[parent]))
    stops = np.where(rank == parts[parent] - 1, high[parent], np.roll(starts, -1))
    return starts, stops, home[parent]
