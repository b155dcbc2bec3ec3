"""The block structure of Δ, and the set in which it lies at a given margin."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..linalg.arrays import Array, balanced

# Sweeps of Osborne's balancing, and the weight that keeps it finite where a coupling is one-way.
_SWEEPS, _ONE_WAY = 6, 1e-3


class Block(NamedTuple):
    """`copies` equal blocks of Δ: a real number within `reach`, or a matrix of norm up to reach[1].

    The reach is multiplied by the margin if the block `grows`.
    """

    name: str
    is_real: bool
    copies: int = 1
    rows: int = 1
    columns: int = 1
    reach: tuple[float, float] = (-1.0, 1.0)
    grows: bool = True


class Box(NamedTuple):
    """The range of each block. That of a complex one is ± its radius."""

    low: Array
    high: Array

    def within(self, other: Box) -> Box | None:
        low, high = np.maximum(self.low, other.low), np.minimum(self.high, other.high)
        return Box(low, high) if (low <= high).all() else None

    def halves(self, block: int) -> tuple[Box, Box]:
        low, high = self.low.copy(), self.high.copy()
        low[block] = high[block] = (low[block] + high[block]) / 2
        return Box(self.low, high), Box(low, self.high)


class Layout:
    """Where each block sits in the loop z = M w, w = Δ z."""

    def __init__(self, blocks: Sequence[Block]) -> None:
        self.blocks = tuple(blocks)
        self.is_real = np.array([block.is_real for block in blocks], dtype=bool)
        self.grows = np.array([block.grows for block in blocks], dtype=bool)
        self.reach = np.reshape([block.reach for block in blocks], (-1, 2))
        owner = np.repeat(np.arange(len(blocks)), [block.copies for block in blocks])
        # The copy, and the block, that each channel belongs to.
        self.z_copy = np.repeat(np.arange(len(owner)), [blocks[b].columns for b in owner.tolist()])
        self.w_copy = np.repeat(np.arange(len(owner)), [blocks[b].rows for b in owner.tolist()])
        self.z_block, self.w_block = owner[self.z_copy], owner[self.w_copy]
        # For each block, its channels with one copy in each row.
        self.z, self.w = (
            [np.flatnonzero(of == b).reshape(block.copies, -1) for b, block in enumerate(blocks)]
            for of in (self.z_block, self.w_block)
        )
        self.real_z, self.real_w = (
            np.flatnonzero(self.is_real[of]) for of in (self.z_block, self.w_block)
        )
        self._z_sum, self._w_sum = (np.eye(len(owner))[of] for of in (self.z_copy, self.w_copy))

    def box(self, margin: float) -> Box:
        return Box(*(self.reach.T * np.where(self.grows, margin, 1.0)))

    def assembled(self, deltas: Sequence[Array]) -> Array:
        """Δ, from one matrix for each block."""
        delta = np.zeros((len(self.w_copy), len(self.z_copy)), dtype=np.result_type(*deltas))
        for w, z, part in zip(self.w, self.z, deltas, strict=True):
            delta[w[:, :, None], z[:, None, :]] = part
        return delta

    def evening(self, size: Array) -> tuple[Array, Array]:
        """Powers of two for z and for the columns of M that undo the units of the copies."""
        by_copy = np.zeros((self.z_copy.max() + 1,) * 2)
        np.maximum.at(by_copy, (self.z_copy[:, None], self.w_copy), size)
        scale = balanced(by_copy - np.diag(by_copy.diagonal()))[1]
        return 1 / scale[self.z_copy], scale[self.w_copy]

    def balancing(self, M: Array) -> tuple[Array, Array]:
        """Scales of z and of w that commute with Δ and even out diag(z) · M / diag(w)."""
        size = self._z_sum.T @ np.abs(M) ** 2 @ self._w_sum
        own = size.diagonal().copy()
        size, scale = size - np.diag(own), np.ones(len(size))
        floor = _ONE_WAY * np.maximum(own, 1.0)
        for _ in range(_SWEEPS):
            rows, columns = scale * (size @ (1 / scale)), (scale @ size) / scale
            scale *= ((columns + floor) / (rows + floor)) ** (1 / 3)
        return np.sqrt(scale[self.z_copy]), np.sqrt(scale[self.w_copy])

    def normalizer(self, box: Box, M: Array) -> Array:
        """T with [z̃; w̃] = T [z; w], in which the box is ‖Δ̃‖ ≤ 1 and the loop M is balanced."""
        p, m = M.shape
        half, centre = (box.high - box.low) / 2, (box.high + box.low) / 2
        T = np.diag(np.r_[half[self.z_block], np.ones(m)])
        T[p + self.real_w, self.real_z] = -centre[self.z_block[self.real_z]]
        pair = T[:, :p] @ M + T[:, p:]
        try:
            centred = np.linalg.solve(pair[p:].T, pair[:p].T).T
        except np.linalg.LinAlgError:
            centred = pair[:p]
        return np.asarray(np.concatenate(self.balancing(centred))[:, None] * T)
