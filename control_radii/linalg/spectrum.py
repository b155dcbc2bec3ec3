"""The poles of a model, how well they are known, and solves with λI − A for many λ.

Method. A is permuted to block triangular form, and each diagonal block is decomposed on its
own. A cascade thus keeps the accuracy of its sections, though its poles as a whole may be as
ill conditioned as can be. Solves use the eigenvectors if those are well conditioned, and
otherwise the Schur form, which is then block substitution.

Cost. One eigenvalue problem per block, and n² per solve. If A is block diagonal with small blocks
it is `fragmented`: everything is then of order n, and A itself may be a sparse matrix.
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse

from .arrays import EPS, Array
from .blocks import Blocks, connected_states, irreducible_blocks
from .boundary import Boundary, side_of
from .triangular import back_substitute, eigenpairs, inverses, pole_gaps, schur_form, triangular

# Modal evaluation loses this factor of accuracy at most; beyond it the Schur form is used.
MODAL_CONDITION = 1e4
_WORST_CONDITION = EPS**-3
# From this order on, decoupled blocks of at most this size are handled as a sparse matrix.
_FRAGMENTED_STATES, LARGEST_BLOCK = 100, 16
# How many units of rounding a pole's first-order error is taken to be.
_POLE_ROUNDING = 8.0
# A pole further from the boundary than so many units, times its condition, needs no closer look.
_CLEAR_UNITS = 100
# Rounding could merge poles that are within so many times their first-order errors.
_MERGING = 10


class Modes(NamedTuple):
    """A = right · diag(poles) · left, with unit columns in `right`."""

    poles: Array
    right: Array
    left: Array
    condition: Array


def _modes(poles: Array, right: Array, left: Array) -> Modes:
    with np.errstate(over="ignore", invalid="ignore"):
        condition = np.linalg.norm(left, axis=1)
    if not (condition < _WORST_CONDITION).all():
        condition = np.where(condition < _WORST_CONDITION, condition, _WORST_CONDITION)
        right, left = (np.nan_to_num(M, posinf=0, neginf=0) for M in (right, left))
        left = np.where(np.abs(left) < _WORST_CONDITION, left, _WORST_CONDITION)
    return Modes(poles.astype(complex), right, left, condition)


class Spectrum:
    """The decompositions of A, each made when it is first needed.

    The matrix that is meant is A + `remainder`, up to the relative error `rounding` in each entry.
    """

    def __init__(self, A: Array, remainder: Array | None = None, rounding: float = 0.0) -> None:
        self.A, self.remainder, self.rounding = A, remainder, rounding
        self._doubts: dict[Boundary, Array] = {}

    def transposed(self) -> Spectrum:
        return Spectrum(
            self.A.T, None if self.remainder is None else self.remainder.T, self.rounding
        )

    def rescaled(self, scale: Array) -> Spectrum:
        """For the states x / scale."""
        remainder = None if self.remainder is None else self.remainder * scale / scale[:, None]
        if self.is_block_diagonal:
            rows, columns = (scipy.sparse.diags_array(factor) for factor in (1 / scale, scale))
            operator = scipy.sparse.csr_array(rows @ self.operator @ columns)
            scaled = Spectrum(
                operator if self.is_sparse else operator.toarray(), remainder, self.rounding
            )
            scaled.operator = operator
        else:
            scaled = Spectrum(self.A * (scale / scale[:, None]), remainder, self.rounding)
        scaled.blocks, scaled.decoupled = self.blocks, self.decoupled
        return scaled

    @cached_property
    def blocks(self) -> Blocks:
        return irreducible_blocks(self.A)

    @cached_property
    def decoupled(self) -> Array:
        """For each state, the number of the part of A that it is connected to at all."""
        return connected_states(self.A) if self.blocks.is_coupled else self.blocks.labels

    @property
    def is_sparse(self) -> bool:
        return not isinstance(self.A, np.ndarray)

    @cached_property
    def is_block_diagonal(self) -> bool:
        if self.A.shape[0] < _FRAGMENTED_STATES and not self.is_sparse:
            return False
        is_small = np.bincount(self.blocks.labels).max() <= LARGEST_BLOCK
        return bool(is_small and not self.blocks.is_coupled)

    @property
    def width(self) -> int:
        """The most entries that a row of `operator` has."""
        return int(np.bincount(self.blocks.labels).max()) if self.is_block_diagonal else len(self.A)

    @cached_property
    def operator(self) -> Any:
        """A, for products."""
        return scipy.sparse.csr_array(self.A) if self.is_block_diagonal else self.A

    @cached_property
    def magnitude(self) -> Any:
        return abs(self.operator)

    @cached_property
    def _stacks(self) -> list[tuple[Array, Array, Array, Array]]:
        """(states, poles, right, left) for the diagonal blocks of each size."""
        labels, stacks = self.blocks.labels, []
        if len(self.blocks.members) <= 1 and not self.is_sparse:
            poles, right = eigenpairs(self.A[None])
            return [(np.arange(len(labels))[None], poles, right, inverses(right))]
        order, sizes = np.argsort(labels, kind="stable"), np.bincount(labels)
        for size in set(sizes.tolist()):
            states = order[sizes[labels[order]] == size].reshape(-1, size)
            rows, columns = _entries_of(states)
            blocks = np.asarray(self.operator[rows, columns]).reshape(-1, size, size)
            poles, right = eigenpairs(blocks)
            stacks.append((states, poles, right, inverses(right)))
        return stacks

    def _assembled(self, part: int, is_sparse: bool) -> Any:
        """The block diagonal matrix of right (2) or left (3) eigenvectors."""
        n = self.A.shape[0]
        if len(self._stacks) == 1 and len(self._stacks[0][0]) == 1 and not is_sparse:
            return self._stacks[0][part][0]
        places = [_entries_of(stack[0]) for stack in self._stacks]
        rows, columns = (np.concatenate(indices) for indices in zip(*places, strict=True))
        values = np.concatenate([stack[part].ravel() for stack in self._stacks])
        if is_sparse:
            return scipy.sparse.csr_array((values, (rows, columns)), shape=(n, n))
        matrix = np.zeros((n, n), dtype=complex)
        matrix[rows, columns] = values
        return matrix

    @cached_property
    def poles(self) -> Array:
        """Pole k belongs to the block of state k."""
        poles = np.zeros(self.A.shape[0], dtype=complex)
        for states, values, _, _ in self._stacks:
            poles[states] = values
        return poles

    @cached_property
    def block_condition(self) -> Array:
        """The condition number of each pole within its own block."""
        condition = np.zeros(self.A.shape[0])
        with np.errstate(over="ignore", invalid="ignore"):
            for states, _, _, left in self._stacks:
                condition[states] = np.linalg.norm(left, axis=2)
        return np.fmin(condition, _WORST_CONDITION)

    @property
    def condition(self) -> Array:
        return self.modes.condition if self.blocks.is_coupled else self.block_condition

    @cached_property
    def block_modes(self) -> Modes:
        """The modes of the diagonal blocks alone, as dense matrices."""
        return _modes(self.poles, self._assembled(2, False), self._assembled(3, False))

    @cached_property
    def modes(self) -> Modes:
        poles, right, left, _ = self.block_modes
        if not self.blocks.is_coupled:
            return self.block_modes
        order, labels = np.concatenate(self.blocks.members), self.blocks.labels
        right, left, ordered = right[:, order], left[order], poles[order]
        vectors = np.eye(len(order), dtype=complex)
        least = EPS**2 * np.abs(self.A).max()
        with np.errstate(all="ignore"):
            T = left @ np.where(labels[:, None] != labels, self.A, 0) @ right
            for row in range(len(order) - 2, -1, -1):
                gaps = ordered[row + 1 :] - ordered[row]
                driven = T[row, row + 1 :] @ vectors[row + 1 :, row + 1 :]
                vectors[row, row + 1 :] = driven / np.where(gaps == 0, least, gaps)
            left = scipy.linalg.solve_triangular(vectors, left, check_finite=False)
            right = right @ vectors
            size, back = np.linalg.norm(right, axis=0), np.argsort(order)
            return _modes(poles, (right / size)[:, back], (left * size[:, None])[back])

    @cached_property
    def is_modal(self) -> bool:
        if self.block_condition.max(initial=1.0) > MODAL_CONDITION:
            return False
        return bool(self.condition.max(initial=1.0) <= MODAL_CONDITION)

    @cached_property
    def quasi_schur(self) -> tuple[Array, Array]:
        """(T, U) with A = U T U*, block by block; both are real if A is."""
        if len(self.blocks.members) <= 1:
            T, U = schur_form(self.A) if self.A.size else (self.A,) * 2
            return T, U
        U, start, diagonal = np.zeros_like(self.A), 0, []
        for states in self.blocks.members:
            place, block = (
                slice(start, start := start + len(states)),
                self.A[np.ix_(states, states)],
            )
            is_number = len(states) == 1
            block, U[states, place] = (block, 1) if is_number else schur_form(block)
            diagonal.append((place, block))
        T = U.conj().T @ self.A @ U
        for place, block in diagonal:
            T[place, place] = block
        return T, U

    @cached_property
    def schur(self) -> tuple[Array, Array]:
        """(T, U) with A = U T U* and T upper triangular."""
        return triangular(*self.quasi_schur)

    @cached_property
    def basis(self) -> tuple[Any, Any]:
        """(V, V⁻¹): the eigenvectors or the Schur vectors, whichever solves use."""
        if not self.is_modal:
            return self.schur[1], self.schur[1].conj().T
        if self.blocks.is_coupled:
            return self.modes.right, self.modes.left
        return self._assembled(2, self.is_block_diagonal), self._assembled(
            3, self.is_block_diagonal
        )

    @cached_property
    def basis_sizes(self) -> tuple[Any, Any]:
        return abs(self.basis[0]), abs(self.basis[1])

    @cached_property
    def _residual(self) -> Any:
        V = self.basis[0]
        image = V * self.poles if self.is_modal else V @ self.schur[0]
        if isinstance(V, np.ndarray) and self.operator.dtype.kind != "c":
            mapped = (self.operator @ np.ascontiguousarray(V).view(float)).view(complex)
        else:
            mapped = self.operator @ V
        return abs(mapped - image) + (EPS + self.rounding) * abs(image)

    def defect_times(self, sizes: Array) -> Array:
        """An entrywise bound on what the diagonal or triangular form is off by, times `sizes`."""
        V, inverse = self.basis_sizes
        noise = (EPS + self.rounding) * (self.magnitude @ (V @ sizes))
        return np.asarray(inverse @ (self._residual @ sizes + noise))

    @cached_property
    def entry_error(self) -> Any:
        return entry_error(self.operator)

    def block_norms(self, columns: Array) -> Array:
        """The length of each column within each decoupled part of the states."""
        order = np.argsort(self.decoupled, kind="stable")
        starts = np.flatnonzero(np.diff(self.decoupled[order], prepend=-1))
        return np.asarray(np.sqrt(np.add.reduceat(np.abs(columns[order]) ** 2, starts)))

    def pole_errors(self, boundary: Boundary) -> Array:
        """How far rounding may have moved each pole; 0 for those clear of the boundary."""
        if boundary not in self._doubts:
            labels, depth = self.blocks.labels, np.abs(boundary.depth(self.poles))
            rows = np.asarray(self.magnitude.sum(axis=1))
            # A computed matrix may be off by the rounding of its largest entry, wherever that is.
            floor = EPS * self.magnitude.max() if self.rounding and len(rows) else 0.0
            doubt = np.zeros(len(depth))
            reach = _CLEAR_UNITS * EPS * self.block_condition * np.bincount(labels, rows)[labels]
            near = depth <= reach + floor
            for label in set(labels[near].tolist()):
                states = self.blocks.members[label]
                doubt[states] = self._block_uncertainty(states, boundary) + floor
            self._doubts[boundary] = doubt * near
        return self._doubts[boundary]

    def _block_uncertainty(self, states: Array, boundary: Boundary) -> Array:
        stack = next(stack for stack in self._stacks if stack[0].shape[1] == len(states))
        k = int(np.flatnonzero(stack[0][:, 0] == states[0])[0])
        poles, x, y, _ = _modes(stack[1][k], stack[2][k], stack[3][k])
        A = self.A[np.ix_(states, states)]
        A = A.toarray() if self.is_sparse else A
        error = _POLE_ROUNDING * entry_error(A)
        moved = error @ np.abs(x) + 2 * np.abs(A @ x - x * poles)
        doubt = (np.abs(y).T * moved).sum(axis=0)
        # First-order theory fails for poles that rounding could merge.
        is_merged = np.abs(poles[:, None] - poles) <= np.minimum(doubt[:, None], doubt) * _MERGING
        reaches = doubt >= np.abs(boundary.depth(poles))
        for j in np.flatnonzero(reaches & (is_merged.sum(axis=1) > 1)):
            doubt[j] = _cloud_radius(A, error, poles[j], boundary, doubt[j])
        return np.asarray(doubt + 4 * EPS * np.abs(poles))

    def sides(self, boundary: Boundary, error: Array | float = 0.0) -> Array:
        """`side_of` each pole, for the larger of `error` and its own error bound."""
        return side_of(boundary.depth(self.poles), np.maximum(self.pole_errors(boundary), error))

    def solve_in_basis(self, points: Array, columns: Array, *, conjugated: bool = False) -> Array:
        """As `solve`, with the diagonal or triangular form in place of A."""
        if self.is_modal:
            gaps = pole_gaps(points, self.poles)
            return np.asarray(columns / (gaps.conj() if conjugated else gaps))
        T = self.schur[0]
        if conjugated:
            return back_substitute(T.conj().T[::-1, ::-1].copy(), points.conj(), columns[::-1])[
                ::-1
            ]
        return back_substitute(T, points, columns)

    def solve(self, points: Array, columns: Array, *, conjugated: bool = False) -> Array:
        """Column k of the result is (points[k]·I − A)⁻¹ columns[:, k], or the adjoint solve."""
        back, forth = self.basis
        if conjugated:
            back, forth = forth.conj().T, back.conj().T
        return np.asarray(
            back @ self.solve_in_basis(points, forth @ columns, conjugated=conjugated)
        )


def _entries_of(states: Array) -> tuple[Array, Array]:
    """The rows and columns of the square blocks that have these states."""
    size = states.shape[1]
    return np.repeat(states, size, axis=1).ravel(), np.tile(states, size).ravel()


def entry_error(A: Any) -> Any:
    """How far rounding may have moved each entry; a zero entry is taken as exact."""
    size = abs(A)
    if scipy.sparse.issparse(A):
        rows, columns = (np.sqrt(size.max(axis=axis).toarray().ravel()) for axis in (1, 0))
        return scipy.sparse.csr_array((size > 0) * (EPS * rows[:, None]) * columns)
    if not size.size:
        return size
    scale = np.sqrt(size.max(axis=1))[:, None] * np.sqrt(size.max(axis=0))
    return np.asarray(EPS * scale * (size > 0))


def _cloud_radius(A: Array, error: Array, pole: complex, boundary: Boundary, most: float) -> float:
    """The distance toward the boundary at which no change by `error` makes λI − A singular."""
    depth = float(boundary.depth(np.array(pole)))
    toward = complex(boundary.outward(np.array(pole))) * math.copysign(1.0, depth)
    # Most of the way first: that settles the side of a multiple pole, in one step.
    radius = max(0.6 * abs(depth), EPS * np.abs(A).max())
    while radius < most:
        resolvent = inverses((pole + radius * toward) * np.eye(len(A)) - A)
        if (np.abs(resolvent).T * error).sum() < 1:
            return radius
        radius = max(4 * radius, min(math.sqrt(EPS) * np.abs(A).max(), 1e4 * radius) / 4)
    return most
