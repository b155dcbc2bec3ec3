"""A matrix that depends rationally on uncertain elements, and how such matrices are wired up.

All entries are rationals, so an LFT is exactly the function that was wired.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ..exact.parametric.evaluation import is_zero_lft
from ..linalg.arrays import Array
from .element import Element
from .limits import require_copies
from .rational import block_diagonal, exact, eye, product, solve, zeros
from .reduction import reduced


@dataclass(frozen=True, eq=False)
class Lft:
    """The map u ↦ y of [y; z] = matrix · [u; w] with w = diag(δ of each copy) · z."""

    matrix: Array
    outputs: int
    inputs: int
    copies: tuple[Element, ...] = ()

    @classmethod
    def constant(cls, matrix: Array) -> Lft:
        return cls(exact(matrix), *matrix.shape)

    @classmethod
    def of(cls, element: Element) -> Lft:
        p, m = element.rows, element.columns
        top = np.hstack([np.full((p, m), element.nominal), element.scale * np.eye(p)])
        return cls(exact(np.vstack([top, np.eye(m, m + p)])), p, m, (element,))

    @property
    def nominal(self) -> Array:
        return self.matrix[: self.outputs, : self.inputs]

    def channels(self) -> tuple[list[Array], list[Array]]:
        """For each copy, its rows z and its columns w of the matrix."""
        rows = self.outputs + np.cumsum([0] + [copy.columns for copy in self.copies])
        columns = self.inputs + np.cumsum([0] + [copy.rows for copy in self.copies])
        count = range(len(self.copies))
        return (
            [np.arange(rows[k], rows[k + 1]) for k in count],
            [np.arange(columns[k], columns[k + 1]) for k in count],
        )

    def part(self, outputs: slice | Array, inputs: slice | Array) -> Lft:
        """A submatrix, with as few copies as we can find, sorted by element."""
        y, u = np.arange(self.outputs)[outputs], np.arange(self.inputs)[inputs]
        if not self.copies:
            return Lft(self.matrix[np.ix_(y, u)], len(y), len(u))
        order = sorted(range(len(self.copies)), key=lambda k: self.copies[k].name)
        z, w = self.channels()
        rows = np.concatenate([y, *(z[k] for k in order)])
        columns = np.concatenate([u, *(w[k] for k in order)])
        matrix = self.matrix[np.ix_(rows, columns)]
        counts = Counter(self.copies[k] for k in order)
        shapes = [(count, element.columns, element.rows) for element, count in counts.items()]
        matrix, left = reduced(matrix, len(y), len(u), shapes)
        copies = tuple(e for e, count in zip(counts, left, strict=True) for _ in range(count))
        return Lft(matrix, len(y), len(u), copies)

    def at(self, deviations: Mapping[str, Array]) -> Array:
        """M₁₁ + M₁₂ (I − Δ M₂₂)⁻¹ Δ M₂₁ at these δ; 0 for those that are not named."""
        if not any(copy.name in deviations for copy in self.copies):
            return self.nominal
        blocks = [deviations.get(c.name, zeros((c.rows, c.columns))) for c in self.copies]
        driven = product(block_diagonal(blocks), self.matrix[self.outputs :])
        w = solve(eye(len(driven)) - driven[:, self.inputs :], driven[:, : self.inputs])
        return np.asarray(self.nominal + product(self.matrix[: self.outputs, self.inputs :], w))

    def vanishes(self) -> bool:
        """Whether the matrix of a reduced LFT is zero for all δ."""
        if self.nominal.any() or not self.copies:
            return not self.nominal.any()
        # The reduction does not know that scalars commute, and leaves ab − ba.
        is_scalar = all(copy.rows == copy.columns == 1 for copy in self.copies)
        names = [copy.name for copy in self.copies]
        return is_scalar and is_zero_lft(self.matrix, self.outputs, self.inputs, names)


class Wiring:
    """A block diagram under construction. A signal is a matrix over the sources and every w."""

    def __init__(self, sources: int) -> None:
        self.sources, self.width = eye(sources), sources
        self.taps: list[Array] = []
        self.copies: tuple[Element, ...] = ()

    def joined(self, *signals: Array) -> Array:
        """The signals, one below the other."""
        result, row = zeros((sum(map(len, signals)), self.width)), 0
        for signal in signals:
            result[row : row + len(signal), : signal.shape[1]] = signal
            row += len(signal)
        return result

    def sum(self, first: Array, second: Array) -> Array:
        return np.asarray(self.joined(first) + self.joined(second))

    def through(self, lft: Lft, *signals: Array) -> Array:
        """The output of a new block that these signals drive."""
        driven = product(lft.matrix[:, : lft.inputs], self.joined(*signals))
        result = np.hstack([driven, lft.matrix[:, lft.inputs :]])
        self.width, self.copies = result.shape[1], self.copies + lft.copies
        require_copies(len(self.copies))
        self.taps.append(result[lft.outputs :])
        return result[: lft.outputs]

    def finished(self, *outputs: Array, zero: Array | None = None) -> Lft:
        """The map from the sources to `outputs`. The last sources are solved for by `zero` = 0."""
        matrix, inputs = self.joined(*outputs, *self.taps), len(self.sources)
        if zero is not None:
            zero, unknown = self.joined(zero), np.arange(inputs - len(zero), inputs)
            solution = solve(-zero[:, unknown], np.delete(zero, unknown, axis=1))
            matrix = product(matrix[:, unknown], solution) + np.delete(matrix, unknown, axis=1)
            inputs -= len(zero)
        whole = Lft(matrix, sum(map(len, outputs)), inputs, self.copies)
        return whole.part(slice(None), slice(None))
