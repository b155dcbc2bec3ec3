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

from ..exact.matrices import exponent, rational
from ..linalg.arrays import EPS, Array
from .rational import as_flint, exact, eye, product, rounded, zeros

# In `rank_factors`, an entry counts as eliminated if |remainder| ≤ RANK_ROUNDING · Σ |terms that
# formed it|. Forming an outer product in floats, and eliminating it, leaves up to 4 EPS; the factor
# 8 is slack for sums of several. The scalings add this perturbation to their error bound.
RANK_ROUNDING = 32 * EPS

# (copies, inputs of a copy, outputs of a copy) for each element, in the order of the matrix.
Shape = tuple[int, int, int]


def reduced(
    matrix: Array, outputs: int, inputs: int, shapes: Sequence[Shape]
) -> tuple[Array, list[int]]:
    """Remove the copies that are uncontrollable from u, and then those unobservable from y.

    `matrix` is that of an `Lft` with these `outputs` and `inputs`, in which the copies of each
    element are adjacent. Returns the smaller matrix, and the number of copies of each element in
    it.
    """
    matrix, counts = _controllable_part(matrix, outputs, inputs, shapes)
    dual = [(count, w, z) for count, (_, z, w) in zip(counts, shapes, strict=True)]
    matrix, counts = _controllable_part(matrix.T, inputs, outputs, dual)
    return matrix.T, counts


def _controllable_part(
    matrix: Array, outputs: int, inputs: int, shapes: Sequence[Shape]
) -> tuple[Array, list[int]]:
    """The matrix restricted to the controllable subspaces, and their dimensions.

    Each element has a subspace of ℝ^copies, which holds every z that u can cause. It starts from
    the columns of u, and grows by the columns of w along each new direction, until none is new.
    """
    rows = outputs + np.cumsum([0] + [copies * z_size for copies, z_size, _ in shapes])
    columns = inputs + np.cumsum([0] + [copies * w_size for copies, _, w_size in shapes])
    spans = [_Span(copies) for copies, _, _ in shapes]

    def output_columns(k: int, directions: Array) -> Array:
        """The columns of element k's outputs w, combined along `directions` among its copies."""
        w_size = shapes[k][2]
        per_output = directions if w_size == 1 else np.kron(directions, eye(w_size))
        return product(matrix[:, columns[k] : columns[k + 1]], per_output)

    frontier = matrix[:, :inputs]
    while frontier.size:
        new_directions = [
            span.extend(frontier[rows[k] : rows[k + 1]].reshape(len(span.basis), -1))
            if len(span.basis)
            else span.basis
            for k, span in enumerate(spans)
        ]
        if all(span.is_full for span in spans):
            return matrix, [copies for copies, _, _ in shapes]
        reached = [output_columns(k, new) for k, new in enumerate(new_directions) if new.size]
        frontier = np.hstack([frontier[:, :0], *reached])
    # The pivot rows are the coordinates of z in each basis.
    kept = [
        start + (np.array(span.pivots, dtype=int)[:, None] * z_size + np.arange(z_size)).ravel()
        for start, span, (_, z_size, _) in zip(rows, spans, shapes, strict=False)
    ]
    along_bases = [output_columns(k, span.basis) for k, span in enumerate(spans) if span.pivots]
    whole = np.hstack([matrix[:, :inputs], *along_bases])
    return whole[np.concatenate([np.arange(outputs), *kept])], [len(span.pivots) for span in spans]


class _Span:
    """A subspace of ℚ^size, with a basis in reduced echelon form: z = basis · z[pivots] in it."""

    def __init__(self, size: int) -> None:
        self.basis = zeros((size, 0))
        self.pivots: list[int] = []

    @property
    def is_full(self) -> bool:
        return len(self.pivots) == len(self.basis)

    def extend(self, vectors: Array) -> Array:
        """Add these columns by Gauss-Jordan elimination, and return the new directions.

        Each pivot is about the largest entry of its column, which keeps the basis of order one.
        """
        size, rank = self.basis.shape
        if self.is_full or not (vectors := vectors[:, vectors.any(axis=0)]).size:
            return self.basis[:, :0]
        # A common shortcut: the first vectors already span the whole space.
        may_fill = not rank and size <= vectors.shape[1]
        if may_fill and (size == 1 or as_flint(vectors).rank() == size):
            self.basis, self.pivots = eye(size), list(range(size))
            return self.basis
        rest = vectors - product(self.basis, vectors[self.pivots]) if rank else vectors
        rest, kept = np.hstack([self.basis, rest]), list(range(rank))
        for k in range(rank, rest.shape[1]):
            if (rows := np.flatnonzero(rest[:, k])).size:
                row = max(rows, key=lambda row: exponent(rest[row, k]))
                direction = rest[rows, k] / rational(rest[row, k])
                others = np.flatnonzero(rest[row])
                rest[np.ix_(rows, others)] -= np.outer(direction, rest[row, others])
                rest[rows, k] = direction
                self.pivots.append(int(row))
                kept.append(k)
        self.basis = rest[:, kept]
        return self.basis[:, rank:]


def rank_factors(matrix: Array) -> tuple[Array, Array, bool]:
    """(U, V, is_rounded) with U · V = matrix, of the least rank that it has to rounding.

    At its exact rank, `k * np.outer(b, c)` would need one copy of k for each state. Elimination
    with complete pivoting, in floats, finds the numerical rank; see `RANK_ROUNDING`. If that is
    below the exact rank, its factors are returned and `is_rounded` is true. Otherwise the factors
    are exact.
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
