"""Branch and bound: halve a box until the Bernstein coefficients on every part pass a test.

Method. The coefficients are formed exactly and rounded once. Halving takes means of them, so the
same means of their moduli bound the error, times the count of operations. Where that error is all
that stands in the way, a box's coefficients are formed exactly again. Before a box is halved, the
weights of its ends are evened out, which cuts a range of many decades near its geometric middle.

The cuts and the leaves' directions are kept, so that `check` can repeat the proof in integers.

Cost. The product of (degree + 1) over the variables, for each box.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from ..matrices import Array
from .bernstein import Interval, Tensor, half, halves
from .hulls import Test

_EPS = 2.0**-52
# A coefficient below this fraction of the largest is held as an error of that size. Means of these
# cannot underflow in _MOST_OPERATIONS, after which a box is formed again.
_TINY, _MOST_OPERATIONS = 2.0**-300, 450
# A round takes as many boxes as have this many coefficients together, which the cache still holds.
_ROUND_ENTRIES = 2**16
# The ends of an axis are evened out if they differ by a factor of 2^(this · degree) or more; and
# by no more than 2^_MOST_BITS at once, which is counted as that many operations.
_LEAST_SHIFT, _MOST_BITS = 2, 120
# Work in about microseconds: of a round, and of a coefficient for each axis, in floats and exactly.
_ROUND_WORK, _FLOAT_WORK, _EXACT_WORK = 500.0, 0.01, 0.5


class Boxes(NamedTuple):
    """A stack. The error of `values` is at most `operations` · EPS · `sizes`."""

    ids: Array
    values: Array
    sizes: Array
    operations: Array

    def taken(self, which: Array | slice) -> Boxes:
        return Boxes(*(part[which] for part in self))


def _joined(stacks: Sequence[Boxes]) -> Boxes:
    return Boxes(*map(np.concatenate, zip(*stacks, strict=True)))


@cache
def _halving(count: int) -> Array:
    """The matrices of de Casteljau's algorithm at 1/2, for the lower and then the upper half."""
    lower = np.array([[math.comb(i, j) / 2**i for j in range(count)] for i in range(count)])
    return np.vstack([lower, lower[::-1, ::-1]])


def forming_work(tensor: Tensor) -> float:
    return 100 + _EXACT_WORK * tensor.size * (1 + len(tensor.shape))


class Subdivision:
    """The proof of one test on one box, which has an interval for every variable of the ring."""

    def __init__(self, tensor: Tensor, test: Test, box: Sequence[Interval]) -> None:
        self.tensor, self.test, self.box = tensor, test, [box[k] for k in tensor.variables]
        self.work, self.is_false, self._rounds = 0.0, False, 0
        # Box 0 is the whole. Cut k makes the boxes 2k + 1 and 2k + 2, of (a box, an axis, a shift).
        self._cuts: list[tuple[int, int, int]] = []
        self._directions: dict[int, complex] = {}
        self._pending = [self._formed(0)]

    @property
    def is_proven(self) -> bool:
        return not (self._pending or self.is_false)

    def _intervals(self, box: int) -> list[Interval]:
        path = []
        while box:
            cut, side = divmod(box - 1, 2)
            box, axis, shift = self._cuts[cut]
            path.append((axis, shift, side))
        ends = list(self.box)
        for axis, shift, side in reversed(path):
            ends[axis] = half(ends[axis], shift, side)
        return ends

    def _formed(self, box: int) -> Boxes:
        self.work += forming_work(self.tensor)
        exact = self.tensor.on(self._intervals(box))
        values = (exact / (1 << int(np.abs(exact).max()).bit_length())).astype(float)
        is_tiny = (np.abs(values) < _TINY) & (exact != 0)
        sizes = np.where(is_tiny, _TINY / _EPS, np.abs(values))
        return Boxes(np.array([box]), (values * ~is_tiny)[None], sizes[None], np.ones(1))

    def step(self) -> dict[int, tuple[int, int]] | None:
        """Judge some boxes, and halve those that stay open.

        Returns the corner that is most likely to fail, if any is: an end for each variable.
        """
        boxes, self._rounds = self._next(), self._rounds + 1
        axes = len(self.tensor.shape)
        self.work += _ROUND_WORK + _FLOAT_WORK * boxes.values.size * (4 + axes)
        error = boxes.sizes * (_EPS * boxes.operations).reshape(-1, *[1] * (axes + 1))
        verdicts = self.test.judge(boxes.values, error)
        proven = verdicts.is_proven
        self._directions.update(
            zip(boxes.ids[proven].tolist(), verdicts.direction[proven].tolist(), strict=True)
        )
        is_stale = (verdicts.is_blurred & (boxes.operations > 1)) | (
            boxes.operations > _MOST_OPERATIONS
        )
        stale = boxes.ids[is_stale & ~proven].tolist()
        is_open = ~proven & ~is_stale
        self.is_false |= verdicts.is_false or bool(is_open.any() and not axes)
        if is_open.any() and not self.is_false:
            self._halve(boxes.taken(is_open))
        self._pending += [self._formed(box) for box in stale]
        slack = np.where(proven, np.inf, verdicts.slack)
        if slack[worst := slack.argmin()] > 0:
            return None
        index = np.unravel_index(verdicts.corner[worst], self.tensor.shape)
        ends = self._intervals(int(boxes.ids[worst]))
        return {
            k: pair[bool(i)] for k, pair, i in zip(self.tensor.variables, ends, index, strict=True)
        }

    def _next(self) -> Boxes:
        """The latest boxes: depth first, which bounds the memory."""
        room, stacks = max(_ROUND_ENTRIES // self.tensor.size, 1), []
        while self._pending and room:
            boxes = self._pending.pop()
            if len(boxes.ids) > room:
                self._pending.append(boxes.taken(slice(-room)))
                boxes = boxes.taken(slice(-room, None))
            stacks.append(boxes)
            room -= len(boxes.ids)
        return _joined(stacks)

    def _halve(self, boxes: Boxes) -> None:
        scores = self.test.scores(boxes.values)
        # Where no axis is to blame, they take turns.
        chosen = np.where(
            scores.max(axis=1) > 0, scores.argmax(axis=1), self._rounds % scores.shape[1]
        )
        for axis in np.unique(chosen).tolist():
            part, count = boxes.taken(chosen == axis), self.tensor.shape[axis]
            both = np.moveaxis(np.array([part.values, part.sizes]), axis + 3, -1)
            shifts = _shifts(both[0])
            bits = shifts[:, None] * np.arange(count) - np.maximum(shifts, 0)[:, None] * (count - 1)
            both = both * np.ldexp(1.0, bits).reshape(len(shifts), *[1] * (both.ndim - 3), count)
            both = (both.reshape(-1, count) @ _halving(count).T).reshape(*both.shape[:-1], 2, count)
            values, sizes = np.moveaxis(both, (-2, -1), (2, axis + 4)).reshape(
                2, -1, *part.values.shape[1:]
            )
            ids = 2 * len(self._cuts) + 1 + np.arange(len(values))
            self._cuts += [
                (box, axis, k) for box, k in zip(part.ids.tolist(), shifts.tolist(), strict=True)
            ]
            operations = part.operations + count + 2 + np.abs(shifts) * (count - 1)
            # Powers of two keep the largest size of each box near 1.
            unit = np.ldexp(1.0, -np.frexp(sizes.reshape(len(sizes), -1).max(axis=1))[1])
            unit = unit.reshape(-1, *[1] * (values.ndim - 1))
            self._pending.append(Boxes(ids, values * unit, sizes * unit, np.repeat(operations, 2)))

    @property
    def checking_work(self) -> float:
        return 2 * _EXACT_WORK * (self.tensor.size + 50) * len(self._cuts)

    def check(self) -> bool:
        """Repeat a finished proof in integers."""
        cuts = {box: (k, axis, shift) for k, (box, axis, shift) in enumerate(self._cuts)}
        pending = [(0, self.tensor.on(self.box))]
        while pending:
            box, values = pending.pop()
            if box in cuts:
                k, axis, shift = cuts[box]
                pending += zip((2 * k + 1, 2 * k + 2), halves(values, axis + 1, shift), strict=True)
            elif not self.test.check(values, self._directions.get(box, 0j)):
                return False
        return True


def _shifts(values: Array) -> Array:
    """For each box, the k with which the weights 2^(k·i) even out the ends of the last axis."""
    count = values.shape[-1]
    size = np.abs(values).reshape(len(values), -1, count).max(axis=1)
    first, last = (size > 0).argmax(axis=1), count - 1 - (size[:, ::-1] > 0).argmax(axis=1)
    bits, boxes = np.frexp(size)[1], np.arange(len(size))
    shifts = np.rint((bits[boxes, first] - bits[boxes, last]) / np.maximum(last - first, 1))
    most = max(_MOST_BITS // (count - 1), 1)
    return np.asarray(np.clip(shifts * (np.abs(shifts) >= _LEAST_SHIFT), -most, most), dtype=int)
