"""The response of a large model with too many resonances for one small model, window by window."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..engine.response import Response
from ..linalg.arrays import Array
from ..linalg.boundary import Boundary
from ..linalg.realization import Realization
from ..models.descriptor import DescriptorSystem
from ..models.regions import Region
from .solves import Resolvent
from .windows import Effort, Sweep, Window

# Local models need only single out the worst peak, since its value is taken from the large model.
# So seven digits will do. The limits on the basis and on the work are empirical.
_EFFORT = Effort(tol=1e-7, columns=64, work=2e10)
# A close-up of ω has the half-width _CLOSE_UP · (distance to the nearest pole, at most |ω|). It is
# then well clear of all poles, so Arnoldi converges fast.
_CLOSE_UP = 0.25


@dataclass(frozen=True)
class Arc(Region):
    """One part of a boundary, as a region for the dense methods."""

    boundary: Boundary

    def boundaries(self) -> tuple[Boundary, ...]:
        return (self.boundary,)


class Piece(NamedTuple):
    """A local model on its part of `boundary`, and frequencies that resolve its peaks.

    `is_resolved` says whether it passed the residual test of its window.
    """

    boundary: Boundary
    response: Response
    samples: Array
    is_resolved: bool


class PiecewiseResponse:
    """Local models that cover the boundaries of a region, but for the far end of a line."""

    def __init__(self, resolvent: Resolvent, region: Region) -> None:
        sys = self.sys = resolvent.sys
        self._is_transposed = sys.noutputs < sys.ninputs
        if self._is_transposed:  # Arnoldi starts from the thinner side
            E = None if sys.E is None else sys.E.T
            resolvent = Resolvent(DescriptorSystem(sys.A.T, sys.C.T, sys.B.T, sys.D.T, E, sys.dt))
        self._sweep = Sweep(resolvent, region.boundaries(), resolvent.sys.B, _EFFORT)
        self.pieces = [self._piece(window) for window, is_final in self._sweep if is_final]

    def _piece(self, window: Window) -> Piece:
        """The local model of a window, as a response that keeps to the window's frequencies."""
        swept = self._sweep.resolvent.sys
        system: Realization = window.model(swept.C, swept.D)
        system = system.transposed() if self._is_transposed else system
        # A complex coefficient keeps the engine from mirroring the arc.
        arc = replace(window.boundary, a=complex(window.boundary.a), span=(window.low, window.high))
        return Piece(window.boundary, Response(system, arc), window.samples(), window.is_resolved)

    def close_up(self, piece: Piece, omega: float) -> Piece:
        """A local model on a narrow window about `omega`, more accurate there than `piece`."""
        if not omega or math.isinf(omega):
            return piece
        distance = np.abs(1j * omega - piece.response.axis_poles).min(initial=abs(omega))
        # Even at a pole, the window keeps a width of thousands of ε.
        step = _CLOSE_UP * max(distance, 1e-12 * abs(omega))
        return self._piece(self._sweep.window(piece.boundary, omega - step, omega + step))

    def summary(self) -> str:
        """What was searched, for a result's text."""
        edges = [
            abs(piece.boundary.frequency(edge, self.sys.dt))
            for piece in self.pieces
            for edge in piece.response.span
        ]
        return (
            f"local models of {len(self.pieces)} windows from {min(edges):.3g} to "
            f"{max(edges):.3g} rad/s{self._sweep.gaps(self.sys.dt)}"
        )
