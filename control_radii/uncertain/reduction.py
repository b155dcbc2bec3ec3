"""Fewer copies of each element in an LFT.

Method. The signals that can reach the copies of one element span a subspace, found by iterating
as for a controllability matrix. One copy per dimension is enough. The same is done for the
transpose. This is the n-D Kalman decomposition of D'Andrea and Khatri, with elimination in place
of rotations.

The arithmetic is exact. So the smaller LFT is the same rational function, and its determinant
det(I − ΔM) divides that of the larger one: no singularity is added.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..linalg.arrays import EPS, Array
from .rational import as_flint, exact, exponent, eye, product, rational, rounded, zeros

# A matrix of floats counts as one of lower rank if elimination leaves no more than this fraction
# of the terms of each entry. Forming an outer product, and eliminating it, leaves up to 4 EPS.
RANK_ROUNDING = 32 * EPS

# (copies, inputs of a copy, outputs of a copy) for each element, in the order of the matrix.
Shape = tuple[int, int, int]


def reduced(
    matrix: Array, outputs: int, inputs: int, shapes: Sequence[Shape]
) -> tuple[Array, list[int]]:
    """The smaller matrix, and how many copies each element has in it."""
    matrix, counts = _reachable(matrix, outputs, inputs, shapes)
    dual = [(count, gives, takes) for count, (_, takes, gives) in zip(counts, shapes, strict=True)]
    matrix, counts = _reachable(matrix.T, inputs, outputs, dual)
    return matrix.T, counts


def _reachable(
    matrix: Array, outputs: int, inputs: int, shapes: Sequence[Shape]
) -> tuple[Array, list[int]]:
    rows = outputs + np.cumsum([0] + [copies * takes for copies, takes, _ in shapes])
    columns = inputs + np.cumsum([0] + [copies * gives for copies, _, gives in shapes])
    spans = [_Span(copies) for copies, _, _ in shapes]

    def driven(k: int, directions: Array) -> Array:
        """The columns that the outputs of element k give, along directions among its copies."""
        gives = shapes[k][2]
        spread = directions if gives == 1 else np.kron(directions, eye(gives))
        return product(matrix[:, columns[k] : columns[k + 1]], spread)

    fresh = matrix[:, :inputs]
    while fresh.size:
        news = [
            span.extend(fresh[rows[k] : rows[k + 1]].reshape(len(span.basis), -1))
            if len(span.basis)
            else span.basis
            for k, span in enumerate(spans)
        ]
        if all(span.is_full for span in spans):
            return matrix, [copies for copies, _, _ in shapes]
        fresh = np.hstack(
            [fresh[:, :0], *(driven(k, new) for k, new in enumerate(news) if new.size)]
        )
    kept = [
        start + (np.array(span.pivots, dtype=int)[:, None] * takes + np.arange(takes)).ravel()
        for start, span, (_, takes, _) in zip(rows, spans, shapes, strict=False)
    ]
    whole = np.hstack(
        [
            matrix[:, :inputs],
            *(driven(k, span.basis) for k, span in enumerate(spans) if span.pivots),
        ]
    )
    return whole[np.concatenate([np.arange(outputs), *kept])], [len(span.pivots) for span in spans]


class _Span:
    """A subspace, in which every vector z is `basis` · z[`pivots`]."""

    def __init__(self, size: int) -> None:
        self.basis = zeros((size, 0))
        self.pivots: list[int] = []

    @property
    def is_full(self) -> bool:
        return len(self.pivots) == len(self.basis)

    def extend(self, vectors: Array) -> Array:
        """Add these columns by Gauss-Jordan elimination, and return the new directions.

        Each pivot is the largest entry of its column, which keeps the basis of order one.
        """
        size, rank = self.basis.shape
        if self.is_full or not (vectors := vectors[:, vectors.any(axis=0)]).size:
            return self.basis[:, :0]
        if (
            not rank
            and size <= vectors.shape[1]
            and (size == 1 or as_flint(vectors).rank() == size)
        ):
            self.basis, self.pivots = eye(size), list(range(size))
            return self.basis
        rest = vectors - product(self.basis, vectors[self.pivots]) if rank else vectors
        rest, kept = np.hstack([self.basis, rest]), list(range(rank))
        for k in range(rank, rest.shape[1]):
            if (rows := np.flatnonzero(rest[:, k])).size:
                row = max(rows, key=lambda row: exponent(rest[row, k]))
                direction, others = (
                    rest[rows, k] / rational(rest[row, k]),
                    np.flatnonzero(rest[row]),
                )
                rest[np.ix_(rows, others)] -= np.outer(direction, rest[row, others])
                rest[rows, k] = direction
                self.pivots.append(int(row))
                kept.append(k)
        self.basis = rest[:, kept]
        return self.basis[:, rank:]


def rank_factors(matrix: Array) -> tuple[Array, Array, bool]:
    """(U, V, is_rounded) with U · V = matrix, of the least rank that it has to rounding.

    At its exact rank, `k * np.outer(b, c)` would need one copy of k for each state.
    """
    floats = rounded(matrix)
    rest, size, columns, rows = floats, np.abs(floats), [], []
    while rest.any():
        row, column = np.unravel_index(np.abs(rest).argmax(), rest.shape)
        columns.append(rest[:, column] / rest[row, column])
        rows.append(rest[row])
        step = np.outer(columns[-1], rows[-1])
        size = size + np.abs(step)
        rest = np.where(np.abs(rest - step) > RANK_ROUNDING * size, rest - step, 0.0)
    if as_flint(matrix[np.ix_(floats.any(axis=1), floats.any(axis=0))]).rank() > len(rows):
        return exact(np.transpose(columns)), exact(np.array(rows)), True
    span = _Span(len(matrix))
    return span.extend(matrix), matrix[span.pivots], False
