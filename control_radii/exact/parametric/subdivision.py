"""Branch and bound: halve a box until the Bernstein coefficients on every part pass a test.

Method. The coefficients are formed exactly and rounded once. Halving takes weighted means of them,
so their error is at most (the number of operations) · EPS · (the same means of their moduli). Where
only that error keeps a box from passing, its coefficients are formed exactly again. Before a box is
halved, the ends of the axis are reweighted so that its first and last coefficients have the same
size. That cuts a range of many decades near its geometric mean.

The cuts and the leaves' directions are kept, so that `check` can repeat the proof in integers.

Cost. The product of (degree + 1) over the variables, for each box.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from ..matrices import Array
from .bernstein import Interval, Tensor, half, halves
from .hulls import HullTest

# The spacing of floats at 1: twice the largest relative error of one rounded operation.
_EPS = 2.0**-52
# These three keep the error bound valid, by ruling out underflow. A coefficient with |b| < _TINY ·
# max |b| is stored as 0, with an error of that size. A counted operation shrinks a modulus by at
# most 2, one reweighting counts as about _MOST_BITS of them at most, and a box is formed again
# after _MOST_OPERATIONS. So moduli stay above about 2^−(300 + 450 + 120 + degree), and floats are
# normal down to 2⁻¹⁰²².
_TINY, _MOST_OPERATIONS, _MOST_BITS = 2.0**-300, 450, 120
# A step takes boxes with up to _ROUND_ENTRIES coefficients in all: enough to outweigh NumPy's
# overhead for each call, and few enough (512 KiB) for the processor's cache.
_ROUND_ENTRIES = 2**16
# An axis is reweighted by 2^(k·i) only if |k| ≥ _LEAST_SHIFT. A smaller imbalance is as likely to
# come from the polynomial's shape as from the scale of the variable. It affects time only.
_LEAST_SHIFT = 2
# The work of one step, and of one coefficient along one axis, in floats and in integers.
_ROUND_WORK, _FLOAT_WORK, _EXACT_WORK = 500.0, 0.01, 0.5


class Boxes(NamedTuple):
    """A stack of boxes, along the first axis of each field.

    `values` are the Bernstein coefficients, up to a positive factor for each box. `sizes` are the
    same means taken of their moduli, and the error of `values` is at most `operations` · EPS ·
    `sizes`.
    """

    ids: Array
    values: Array
    sizes: Array
    operations: Array

    def taken(self, which: Array | slice) -> Boxes:
        """The boxes that a mask or a slice selects."""
        return Boxes(*(part[which] for part in self))


def _joined(stacks: Sequence[Boxes]) -> Boxes:
    """Several stacks as one."""
    return Boxes(*map(np.concatenate, zip(*stacks, strict=True)))


@cache
def _halving(count: int) -> Array:
    """The matrices of de Casteljau's algorithm at 1/2, for the lower and then the upper half."""
    lower = np.array([[math.comb(i, j) / 2**i for j in range(count)] for i in range(count)])
    return np.vstack([lower, lower[::-1, ::-1]])


def forming_work(tensor: Tensor) -> float:
    """The work of `tensor.on`: a fixed part, one pass for each axis, and one to convert."""
    return 100 + _EXACT_WORK * tensor.size * (1 + len(tensor.shape))


class Subdivision:
    """The proof of one test on one box, which has an interval for every variable of the ring.

    Call `step` until it `is_proven` or `is_false`, or its `work` is too much: neither need happen.
    """

    def __init__(self, tensor: Tensor, test: HullTest, box: Sequence[Interval]) -> None:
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
        """The exact intervals of the box with this id, from the cuts that led to it."""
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
        """A stack of the one box with this id, formed exactly, scaled below 1, and rounded."""
        self.work += forming_work(self.tensor)
        exact = self.tensor.on(self._intervals(box))
        values = (exact / (1 << int(np.abs(exact).max()).bit_length())).astype(float)
        is_tiny = (np.abs(values) < _TINY) & (exact != 0)
        sizes = np.where(is_tiny, _TINY / _EPS, np.abs(values))
        return Boxes(np.array([box]), (values * ~is_tiny)[None], sizes[None], np.ones(1))

    def step(self) -> dict[int, tuple[int, int]] | None:
        """Test some pending boxes, and halve those that stay open.

        Returns the corner that is most likely to fail, as an end of the interval of each variable,
        or None if all corners have positive slack.
        """
        boxes, self._rounds = self._next(), self._rounds + 1
        axes = len(self.tensor.shape)
        self.work += _ROUND_WORK + _FLOAT_WORK * boxes.values.size * (4 + axes)
        error = boxes.sizes * (_EPS * boxes.operations).reshape(-1, *[1] * (axes + 1))
        report = self.test.in_floats(boxes.values, error)
        proven = report.is_proven
        directions = report.direction[proven].tolist()
        self._directions.update(zip(boxes.ids[proven].tolist(), directions, strict=True))
        # Forming a box again resets its error, unless it has only been rounded once.
        is_inaccurate = report.is_within_rounding & (boxes.operations > 1)
        is_stale = is_inaccurate | (boxes.operations > _MOST_OPERATIONS)
        stale = boxes.ids[is_stale & ~proven].tolist()
        is_open = ~proven & ~is_stale
        # Polynomials without variables have no axis to halve.
        self.is_false |= report.is_false or bool(is_open.any() and not axes)
        if is_open.any() and not self.is_false:
            self._halve(boxes.taken(is_open))
        self._pending += [self._formed(box) for box in stale]
        slack = np.where(proven, np.inf, report.slack)
        if slack[worst := slack.argmin()] > 0:
            return None
        index = np.unravel_index(report.corner[worst], self.tensor.shape)
        ends = self._intervals(int(boxes.ids[worst]))
        return {
            k: pair[bool(i)] for k, pair, i in zip(self.tensor.variables, ends, index, strict=True)
        }

    def _next(self) -> Boxes:
        """Take the newest pending boxes for one step: depth first, which bounds the memory."""
        capacity, stacks = max(_ROUND_ENTRIES // self.tensor.size, 1), []
        while self._pending and capacity:
            boxes = self._pending.pop()
            if len(boxes.ids) > capacity:
                self._pending.append(boxes.taken(slice(-capacity)))
                boxes = boxes.taken(slice(-capacity, None))
            stacks.append(boxes)
            capacity -= len(boxes.ids)
        return _joined(stacks)

    def _halve(self, boxes: Boxes) -> None:
        """Cut each box along its best axis, record the cut, and add the halves to those pending."""
        scores = self.test.axis_scores(boxes.values)
        # Where no axis has a positive score, the axes take turns.
        in_turn = self._rounds % scores.shape[1]
        chosen = np.where(scores.max(axis=1) > 0, scores.argmax(axis=1), in_turn)
        for axis in np.unique(chosen).tolist():
            part, count = boxes.taken(chosen == axis), self.tensor.shape[axis]
            values, sizes, shifts = _halved(part, axis)
            ids = 2 * len(self._cuts) + 1 + np.arange(len(values))
            self._cuts += zip(part.ids.tolist(), itertools.repeat(axis), shifts.tolist())
            # A mean of `count` terms with rounded weights, and one for each bit of reweighting.
            operations = part.operations + count + 2 + np.abs(shifts) * (count - 1)
            self._pending.append(Boxes(ids, values, sizes, np.repeat(operations, 2)))

    @property
    def checking_work(self) -> float:
        """The work of `check`: two halves for each cut, with an overhead of 50 coefficients."""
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
            elif not self.test.in_integers(values, self._directions.get(box, 0j)):
                return False
        return True


def _halved(boxes: Boxes, axis: int) -> tuple[Array, Array, Array]:
    """(values, sizes) of each box's lower and upper half in turn, and each box's shift.

    This is `bernstein.halves` in floats.
    """
    # The axes of `both` are: values or sizes, box, polynomial, the other variables, and this one.
    both = np.moveaxis(np.array([boxes.values, boxes.sizes]), axis + 3, -1)
    shifts, count = _shifts(both[0]), both.shape[-1]
    bits = shifts[:, None] * np.arange(count) - np.maximum(shifts, 0)[:, None] * (count - 1)
    both = both * np.ldexp(1.0, bits).reshape(len(shifts), *[1] * (both.ndim - 3), count)
    both = (both.reshape(-1, count) @ _halving(count).T).reshape(*both.shape[:-1], 2, count)
    both = np.moveaxis(both, (-2, -1), (2, axis + 4))
    values, sizes = both.reshape(2, -1, *boxes.values.shape[1:])
    # Powers of two keep the largest size of each box near 1.
    unit = np.ldexp(1.0, -np.frexp(sizes.reshape(len(sizes), -1).max(axis=1))[1])
    unit = unit.reshape(-1, *[1] * (values.ndim - 1))
    return values * unit, sizes * unit, shifts


def _shifts(values: Array) -> Array:
    """For each box, the k for which the weights 2^(k·i) balance the ends of the last axis.

    With m_i the largest modulus at index i, and f and l the first and last i with m_i > 0, k ≈
    log₂(m_f / m_l) / (l − f).
    """
    count = values.shape[-1]
    size = np.abs(values).reshape(len(values), -1, count).max(axis=1)
    first, last = (size > 0).argmax(axis=1), count - 1 - (size[:, ::-1] > 0).argmax(axis=1)
    bits, boxes = np.frexp(size)[1], np.arange(len(size))
    shifts = np.rint((bits[boxes, first] - bits[boxes, last]) / np.maximum(last - first, 1))
    most = max(_MOST_BITS // (count - 1), 1)
    return np.asarray(np.clip(shifts * (np.abs(shifts) >= _LEAST_SHIFT), -most, most), dtype=int)
