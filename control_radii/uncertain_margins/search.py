"""The largest margin at which I − Δ M(jω) is nonsingular for every Δ and every ω, as a bracket.

Method. Branch and bound, after Balakrishnan, Boyd and Balemi, over boxes of the real
parameters and intervals of frequency. The margin to prove lies just below that of the best
witness. A cell takes scalings at one frequency, and loses the frequencies that they clear. If
there are none, its box is halved, and now and then a descent starts from there. A better witness
only shrinks the boxes, so what was cleared stays cleared.

Safeguards. Where nothing is left to split, the margin to prove retreats to what the scalings
allow. If the work drags on, wider brackets are proven first, so that one is at hand when the
effort runs out.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..engine.certificates.pieces import Pieces
from ..engine.climb import between
from ..engine.response import Response
from ..linalg.arrays import Array
from ..progress import tick
from .bracket import GAP_FRACTION, TIE_FRACTION, Obstacle
from .clearing import Cleared, Forms, Interval, clear, graph, is_clear_at
from .layout import Box, Layout
from .power_iteration import aligned
from .scalings import Proposal, Scalings
from .starts import (
    NARROWEST_BOX,
    PEAKS,
    block_to_split,
    guesses,
    single_signal,
    splittable,
    suggested,
)
from .witness import Witness, along_ray, descended, shares

# The work, in `Scalings.cost`, that effort=1 allows; and that before wider brackets come first.
FULL_EFFORT, _FIRST_ATTEMPT = 20_000, 1500
# With the effort spent and no bound in hand, each smaller margin still gets this much.
_LEAST_TRY = 10
_WIDER_GAPS = (0.2, 0.04, 0.0095, 0.003)
# So many small intervals of frequency take as long as one unit of that work.
_INTERVALS_PER_UNIT = 100
# Without a witness the margin to prove grows by this factor, this many times at most.
_GROWTH, _MOST_GROWTHS = 10.0, 6
# The shares of the effort for one such margin and for the last, and how near to one that resists
# the search goes on.
_GROWTH_SHARE, _LAST_SHARE, _NEAR_RESISTING = 0.15, 0.5, 1.1
# A descent starts whenever the count of cells has grown by this factor.
_DESCENT_SPACING = 1.3
# A box is halved after this many cuts in a row that each clear less than this share.
_MOST_POOR_CUTS, _POOR_SHARE = 3, 0.2
# If this relative slack does not outweigh the error of M, no smaller box will.
_AMPLE_SLACK = 0.3
# A descent takes as long as this many solutions for scalings.
_DESCENT_WORK = 4
# It has this many iterations at least and at most, and between, this many for each such solution
# that the effort has left.
_LEAST_ITERATIONS, _MOST_ITERATIONS, _ITERATIONS_PER_SOLUTION = 10, 80, 1
# At one frequency, the power iteration alone serves a tolerance down to this.
_ALIGNED = 1e-5
# A block with less than this share has no part in a worst case.
_NO_SHARE = 1e-3
# An interval that is relatively narrower than this is lost in rounding.
_NARROWEST_INTERVAL = 1e-13


class Cell(NamedTuple):
    """What remains to be cleared. `anchor` is where to try first, if it lies in the span."""

    response: Response
    box: Box
    span: Interval
    anchor: float = math.nan
    poor_cuts: int = 0

    @property
    def is_point(self) -> bool:
        return self.span[0] == self.span[1]


class Search:
    """After `run`, no Δ within the margin `proven` fails, and `witness` does.

    Margins beyond `enough` are of no interest. With `real_ends`, Δ must be real wherever the
    boundary is, as the response of a real system is.
    """

    def __init__(
        self,
        layout: Layout,
        spans: Sequence[tuple[Response, Interval]],
        tol: float,
        effort: float,
        *,
        enough: float = math.inf,
        real_ends: bool = True,
    ) -> None:
        self.layout, self.scalings, self.tol = layout, Scalings(layout), tol
        everything = Box(*np.outer([-np.inf, np.inf], np.ones(len(layout.blocks))))
        self.roots = [Cell(response, everything, span) for response, span in spans]
        self.enough, self.real_ends, self.budget = enough, real_ends, effort * FULL_EFFORT
        self.pieces = {
            root.response: Pieces(root.response) for root in self.roots if not root.is_point
        }
        self.witness: Witness | None = None
        self._retreated_for = Obstacle.EFFORT
        self.proven, self.ceiling, self.work = 0.0, math.inf, 0.0
        self.visits, self.next_descent, self.retreat_step = 0, 0.0, tol / 4

    @property
    def is_exhausted(self) -> bool:
        return self.work >= self.budget

    @property
    def obstacle(self) -> Obstacle:
        """What keeps the bracket open, if it is."""
        return Obstacle.EFFORT if self.is_exhausted else self._retreated_for

    def ties(self) -> list[Witness]:
        """Other worst cases of the same margin, in blocks that have no share in the known ones."""
        layout, best, found = self.layout, self.witness, []
        if best is None or self.is_exhausted:
            return []
        is_idle = shares(layout, best) < _NO_SHARE
        while is_idle.any():
            # With the other blocks at half their size, a guess turns to the idle ones.
            pairs = zip(layout.blocks, np.where(is_idle, 1.0, 0.5).tolist(), strict=True)
            tilted = Layout([b._replace(reach=(f * b.reach[0], f * b.reach[1])) for b, f in pairs])
            starts = guesses(tilted, best.response, (best.omega, best.omega), best.margin)[0]
            others = [x for start in starts for x in self._descents(start, tilted) if x]
            others = [x for x in others if x.margin <= best.margin * (1 + TIE_FRACTION * self.tol)]
            if (
                not others
                or not (is_idle & (weights := shares(layout, others[0]) >= _NO_SHARE)).any()
            ):
                break
            found.append(others[0])
            is_idle &= ~weights
        return found

    def offer(self, witness: Witness | None) -> bool:
        """Keep the better witness; True if that is clearly the new one."""
        best = self.witness.margin if self.witness else math.inf
        if witness is None or not 0 < witness.margin < best * (1 - 1e-12):
            return False
        self.witness = witness
        return witness.margin < best * (1 - self.tol / 10)

    def run(self) -> Search:
        typical = self._seed()
        self._grow(typical)
        if self.witness and self.proven < self._margin(GAP_FRACTION * self.tol):
            self._close()
        # The effort did not suffice for any bound. Small margins need next to none.
        self.ceiling = min(self._margin(0.0), typical * _GROWTH)
        last_try = max(min(_FIRST_ATTEMPT / 4, self.budget / _MOST_GROWTHS), _LEAST_TRY)
        for _ in range(0 if self.proven else _MOST_GROWTHS):
            self.ceiling /= math.sqrt(_GROWTH)
            if not self._cover(self.roots, 0.0, self.work + last_try):
                break
        return self

    def _grow(self, typical: float) -> None:
        """Prove ever larger margins until a witness turns up; step back from one that resists."""
        resisting = math.inf
        for _ in range(2 * _MOST_GROWTHS):
            is_settled = self.proven >= min(
                self.enough, resisting / _NEAR_RESISTING, _GROWTH**_MOST_GROWTHS * typical
            )
            if self.witness or is_settled or self.is_exhausted:
                break
            margin = min(max(typical, self.proven) * _GROWTH, self.enough)
            if margin >= resisting:
                margin = math.sqrt(resisting * (self.proven or resisting / _GROWTH))
            self.ceiling, share = margin, _LAST_SHARE if margin == self.enough else _GROWTH_SHARE
            self._cover(self.roots, GAP_FRACTION * self.tol, self.work + share * self.budget)
            resisting = resisting if self.proven >= margin else margin
        self.ceiling = math.inf if self.witness else self.ceiling

    def _close(self) -> None:
        gap = GAP_FRACTION * self.tol
        cells = self._cover(self.roots, gap, min(self.work + _FIRST_ATTEMPT, self.budget))
        for wider in _WIDER_GAPS if cells else ():
            is_new = self.proven < self._margin(wider) < self._margin(2 * gap)
            if is_new and self._cover(cells, wider, self.budget):
                return
        self._cover(cells, gap, self.budget)

    def _margin(self, gap: float) -> float:
        attained = self.witness.margin if self.witness else math.inf
        # A witness just beyond `enough` must not keep the proof short of that.
        is_near = attained > self.enough and gap <= self.tol
        return min(self.enough if is_near else attained * (1 - gap), self.ceiling, self.enough)

    def _cover(self, cells: Sequence[Cell], gap: float, work: float) -> list[Cell]:
        """Clear the cells until this much work is done, and return those that are left."""
        stack = list(cells)
        while stack and self.work < work and self._margin(gap) > self.proven:
            stack += self._visit(stack.pop(), self._margin(gap))
        if not stack:
            self.proven = max(self.proven, self._margin(gap))
        return stack if self._margin(gap) > self.proven else []

    def _propose(self, response: Response, box: Box, omega: float) -> tuple[Array, Proposal]:
        self.work += self.scalings.cost
        tick()
        position = np.array([omega])
        if pieces := self.pieces.get(response):
            home = pieces.holding(position)
            M = pieces.at(home, pieces.variable(home, position))[0]
        else:
            M = response(position)[0]
        T = self.layout.normalizer(box, M)
        return T, self.scalings.propose(graph(M, T))

    def _forms(self, cell: Cell, box: Box, T: Array, proposal: Proposal, omega: float) -> Forms:
        """Where constant scalings have done poorly, those at the ends of the span are added."""
        (low, high), forms = cell.span, {omega: proposal.form}
        if cell.poor_cuts and 0 < low * high < math.inf and low < omega < high:
            for end in cell.span:
                own, there = self._propose(cell.response, box, end)
                if there.slack > 0:
                    # The coordinates differ in their scales, which the rows of w̃ show.
                    scale = np.linalg.norm(own, axis=1) / np.maximum(
                        np.linalg.norm(T, axis=1), 1e-150
                    )
                    forms[end] = scale[:, None] * there.form * scale
        knots = sorted(forms)
        return Forms(self.layout, np.array(knots), np.array([forms[knot] for knot in knots]))

    def _clear(self, cell: Cell, box: Box, T: Array, proposal: Proposal, omega: float) -> Cleared:
        if proposal.slack > 0 and not cell.is_point:
            forms = self._forms(cell, box, T, proposal, omega)
            cleared = clear(self.pieces[cell.response], T, forms, cell.span)
            self.work += cleared.tried * (1 + (T.shape[1] / 12) ** 2) / _INTERVALS_PER_UNIT
            return cleared
        if proposal.slack > 0 and is_clear_at(cell.response, T, proposal.form, omega):
            return Cleared([], 0.0, 1)
        return Cleared([cell.span], 1.0, 0)

    def _visit(self, cell: Cell, margin: float) -> list[Cell]:
        """The cells that take the place of this one; the last is visited first."""
        if (box := cell.box.within(self.layout.box(margin))) is None:
            return []
        omega, self.visits = _anchor(cell, self.witness), self.visits + 1
        T, proposal = self._propose(cell.response, box, omega)
        left, share_left, _ = self._clear(cell, box, T, proposal, omega)
        if not left:
            return []
        is_stuck = any(low <= omega <= high for low, high in left)
        is_stuck |= cell.span[1] - cell.span[0] < _NARROWEST_INTERVAL * abs(omega) < math.inf
        poor_cuts = cell.poor_cuts + 1 if share_left > 1 - _POOR_SHARE else min(cell.poor_cuts, 1)
        block = block_to_split(self.layout, box, proposal.signals)
        is_complex = not self.layout.is_real.any()
        signals = single_signal(self.layout, proposal.signals) if is_complex else proposal.signals
        deltas = suggested(self.layout, box, signals)
        start = Witness(margin, cell.response, omega, deltas)
        is_blurred = proposal.slack > _AMPLE_SLACK * np.abs(proposal.form).max()
        is_last_resort = is_stuck and (
            block is None or is_blurred or self._is_beyond_splitting(cell, box, omega)
        )
        is_due = self.visits >= self.next_descent and (is_stuck or self.visits > 2 * PEAKS)
        if is_due or is_last_resort:
            self.next_descent = self.visits * _DESCENT_SPACING + 1
            if self._descend(start):
                return [cell._replace(span=span) for span in left]
        if is_last_resort:
            self._retreat(cell, omega, margin, proposal.slack > 0)
            return [cell._replace(span=span, anchor=omega) for span in left]
        if block is None or not (is_stuck or poor_cuts > _MOST_POOR_CUTS):
            return [Cell(cell.response, cell.box, span, poor_cuts=poor_cuts) for span in left]
        lower, upper = box.halves(block)
        halves = (lower, upper) if deltas[block].item() > upper.low[block] else (upper, lower)
        # The ranges of complex blocks follow the margin alone.
        return [Cell(cell.response, half, span, omega) for half in halves for span in left]

    def _is_beyond_splitting(self, cell: Cell, box: Box, omega: float) -> bool:
        """Whether the complex blocks alone defeat the scalings, at the centre of the box."""
        is_real = self.layout.is_real
        if is_real.all():
            return False
        centre, half = (box.high + box.low) / 2, (box.high - box.low) / 2
        half = half * np.where(is_real, NARROWEST_BOX, 1.0)
        return self._propose(cell.response, Box(centre - half, centre + half), omega)[1].slack <= 0

    def _retreat(self, cell: Cell, omega: float, margin: float, is_rounding: bool) -> None:
        """Lower the margin to prove, since this cell cannot be cleared at `margin`."""

        def is_provable(trial: float) -> bool:
            box = cell.box.within(self.layout.box(trial))
            if box is None:
                return True
            if splittable(self.layout, box).any() and not self.layout.is_real.all():
                return not self._is_beyond_splitting(cell, box, omega)
            return self._propose(cell.response, box, omega)[1].slack > 0

        step, high = self.tol / 2, margin
        is_gap = not (is_rounding or self.layout.is_real.all())
        self._retreated_for = Obstacle.COMPLEX_GAP if is_gap else Obstacle.ROUNDING
        if not is_gap:
            step = self.retreat_step = min(2 * self.retreat_step, 0.5)
        while not is_provable(low := high * (1 - step)) and low > margin / _GROWTH**2:
            high, step = low, min(4 * step, 0.5)
        while high - low > high * self.tol / 2 and not is_rounding:
            middle = (low + high) / 2
            low, high = (middle, high) if is_provable(middle) else (low, middle)
        is_negligible = self.witness and low < self.witness.margin / _GROWTH**_MOST_GROWTHS
        self.ceiling = 0.0 if is_negligible else low * (1 - self.tol / 2)

    def _descend(self, start: Witness) -> bool:
        """Look for a witness near this point; True if the margin fell."""
        return any([self.offer(x) for x in self._descents(start)])  # noqa: C419 (offers them all)

    def _descents(self, start: Witness, tilted: Layout | None = None) -> list[Witness | None]:
        """The local minima near a start, whose complex blocks are first aligned as in `tilted`."""
        layout, response, found = self.layout, start.response, []
        affordable = (self.budget - self.work) / self.scalings.cost * _ITERATIONS_PER_SOLUTION
        iterations = int(np.clip(affordable, _LEAST_ITERATIONS, _MOST_ITERATIONS))
        self.work += _DESCENT_WORK * self.scalings.cost

        # A descent alone finds the phases of one or two complex blocks among real ones.
        is_mostly_complex = (~layout.is_real).sum() > 2 * layout.is_real.any()

        def descent(start: Witness, is_free: bool, is_real: bool) -> None:
            if is_mostly_complex or (tilted and not layout.is_real.all()):
                start, gain = aligned(tilted or layout, start, is_real)
                if gain and layout.grows.all() and not layout.is_real.any():
                    deltas = [delta / gain for delta in start.deltas]
                    start = replace(start, margin=start.margin / gain, deltas=deltas)
                    found.append(None if tilted else start)
                    if not (is_free or tilted or self.tol < _ALIGNED):
                        return
            found.append(descended(layout, start, is_free, is_real, iterations))

        is_point = not self.pieces
        is_end = start.omega == 0 or math.isinf(start.omega)
        has_real_M = is_end or (is_point and response.system.is_real and not response.system.n)
        if is_point or is_end:
            is_real = has_real_M and (self.real_ends or bool(layout.is_real.all()))
            descent(start, False, is_real and not response(np.array([start.omega])).imag.any())
        if not is_point and not (is_end and layout.is_real.all()) and response.system.n:
            low, high = response.pole_range
            inside = math.copysign(high * 1e3 if start.omega else low / 1e3, sum(response.span))
            descent(replace(start, omega=inside) if is_end else start, True, False)
        has_rays = layout.is_real.any() and layout.grows[layout.is_real].all()
        if has_rays and not is_point and (ray := along_ray(layout, start)):
            is_inner = 0 < abs(ray.omega) < math.inf
            found += [ray, descended(layout, ray, is_inner, not is_inner, iterations)]
        return found

    def _seed(self) -> float:
        """Descend from the peaks of the balanced gain; return the margin that it suggests."""
        peak = 0.0
        for root in self.roots:
            margin = self.witness.margin if self.witness else 1.0
            starts, gain = guesses(self.layout, root.response, root.span, margin)
            peak = max(peak, gain)
            for start in starts:
                # The proof starts at the ends, and asks for a descent there if it needs one.
                is_end = start.omega == 0 or math.isinf(start.omega)
                if not (self.witness and (is_end or self.is_exhausted)):
                    self._descend(start)
        return 1 / (peak or 1.0)


def _anchor(cell: Cell, witness: Witness | None) -> float:
    """Where the cell is likely hardest: μ jumps at the real ends, and peaks at the witness."""
    low, high = cell.span
    ends = [end for end in cell.span if end == 0 or math.isinf(end)]
    for omega in (cell.anchor, witness.omega if witness else math.nan, *ends):
        if low <= omega <= high:
            return omega
    return float(between(np.array(cell.span), cell.response.pole_range[1])[0])
