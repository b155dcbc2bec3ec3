"""The search for poles of a large sparse model that are not stable.

Method. Unless the energy rules them out, windows are swept with a random vector in place of B,
so a mode is found whether or not the ports see it. Each Ritz value on the wrong side is refined
by inverse iteration, and counts only if its error bound says so.

Caveat. Finding none proves nothing.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..linalg.arrays import EPS, Array
from ..linalg.boundary import side_of
from ..models.regions import Region
from ..results import pole_text
from ..results.outcomes import Reason, pole_not_inside
from .dissipation import keeps_clear
from .solves import Resolvent
from .windows import Effort, Sweep, Window

# A random vector has a share of about 1/√n in each mode, well above this residual.
_EFFORT = Effort(tol=1e-5, columns=48, work=4e9)
# Where the energy leaves only poles on the boundary to be found, less work is spent.
_BRIEF_EFFORT = _EFFORT._replace(work=5e8)
# Ritz values are refined if their relative residual is below this, and they lie outside or no
# deeper inside than this share of the window.
_RITZ_RESIDUAL, _RITZ_DEPTH = 1e-4, 1e-8
# Those further from the shift than so many half-widths belong to another window, or are infinite.
_NEIGHBOURHOOD = 8.0
# At most so many are refined for one window, each with so many shifts, and solves per shift.
_REFINED, _SHIFTS, _SOLVES = 2, 6, 3
# An eigenpair is accepted with this backward error, and its first-order error bound is widened
# by this factor.
_BACKWARD_ERROR, _SAFETY = 1e-11, 4.0
# A pole that may be on the boundary is reported only if it is known to this share of the fastest.
_LOCATED = 1e-7
# A null vector holds to this share of each equation's terms, once entries below the second are 0.
_NULL_RESIDUAL, _NULL_ENTRY = 100 * EPS, 1e-7


class Pole(NamedTuple):
    """An eigenvalue of the pencil: certainly outside the region, or else on its boundary."""

    value: complex
    is_outside: bool

    def reason(self, region: Region) -> Reason:
        reason = pole_not_inside(pole_text(self.value), region, is_outside=self.is_outside)
        return reason if self.is_outside else reason + ", to within rounding"


def confirmed_pole(
    resolvent: Resolvent, region: Region, guess: complex, start: Array
) -> Pole | None:
    """The true pole near an approximate eigenpair, unless it is stable or cannot be found."""
    A, E = resolvent.sys.A, resolvent.E
    pole, x, y = guess, start[:, None], start[:, None]
    for _ in range(_SHIFTS):
        shift = resolvent.regular_point(pole)
        for _ in range(_SOLVES):
            x = resolvent.solve(shift, E @ x)
            y = resolvent.solve(shift, E.conj().T @ y, conjugated=True)
            if not (x.any() and y.any() and np.isfinite(x).all() and np.isfinite(y).all()):
                return None
            x, y = x / np.abs(x).max(), y / np.abs(y).max()
        if not (overlap := np.vdot(y, E @ x)):
            return None
        pole = complex(np.vdot(y, A @ x) / overlap)
        residual = np.abs(A @ x - pole * (E @ x))
        size = abs(A) @ np.abs(x) + abs(pole) * (abs(E) @ np.abs(x))
        if residual.max() <= _BACKWARD_ERROR * max(size.max(), EPS * resolvent.fastest):
            break
    else:
        return None
    doubt = _SAFETY * float(np.vdot(np.abs(y), residual + EPS * size) / abs(overlap))
    pole = complex(pole.real) if resolvent.is_real and abs(pole.imag) <= doubt else pole
    side = side_of(_depth(region, np.array(pole)), doubt)
    if side < 0:
        return Pole(pole, True)
    return Pole(pole, False) if side == 0 and doubt <= _LOCATED * resolvent.fastest else None


def _pole_at_rest(resolvent: Resolvent, region: Region) -> Pole | None:
    """A pole where the boundary meets the real axis, if rounding of the data explains one.

    A rigid-body mode is defective, so it has no error bound, but it has a null vector.
    """
    start = np.random.default_rng(0).standard_normal((resolvent.sys.nstates, 1))
    ends = {boundary.point(end) for boundary in region.boundaries() for end in (0.0, math.inf)}
    for point in sorted(end.real for end in ends if np.isfinite(end) and not end.imag):
        shift, pencil = resolvent.regular_point(point), point * resolvent.E - resolvent.sys.A
        x = resolvent.solve(shift, resolvent.solve(shift, start, conjugated=True))
        x[np.abs(x) < _NULL_ENTRY * np.abs(x).max()] = 0
        size = (abs(resolvent.sys.A) + abs(point * resolvent.E)) @ np.abs(x)
        if x.any() and (np.abs(pencil @ x) <= _NULL_RESIDUAL * size).all():
            return Pole(complex(point), False)
    return None


def _depth(region: Region, points: Array) -> Array:
    return np.asarray(np.min([boundary.depth(points) for boundary in region.boundaries()], axis=0))


class PoleSearch:
    """Iterating gives the windows of the search; `pole` is then the worst that was found."""

    def __init__(self, resolvent: Resolvent, region: Region, effort: Effort = _EFFORT) -> None:
        self.resolvent, self.region = resolvent, region
        start = np.random.default_rng(0).standard_normal((resolvent.sys.nstates, 1))
        self.sweep = Sweep(resolvent, region.boundaries(), start, effort)
        self.pole = _pole_at_rest(resolvent, region)
        self._refined: list[complex] = []

    def __iter__(self) -> Iterator[tuple[Window, bool]]:
        for window, is_final in self.sweep:
            self._inspect(window)
            if self.pole and self.pole.is_outside:
                return
            yield window, is_final

    def _inspect(self, window: Window) -> None:
        poles, width = window.poles, window.half_width
        depth = _depth(self.region, poles)
        # The windows of a circle are all there is for the whole plane outside it.
        reach = 1 / math.sqrt(EPS) if window.boundary.c else _NEIGHBOURHOOD
        is_wanted = (window.ritz_residuals <= _RITZ_RESIDUAL) & (
            np.abs(poles - window.shift) <= reach * width
        )
        # Once one pole is on the boundary, only a pole beyond it is news.
        is_wanted &= depth <= _RITZ_DEPTH * (-width if self.pole else width)
        known = np.abs(poles[:, None] - np.array(self._refined)).min(axis=1, initial=np.inf)
        wanted = np.flatnonzero(is_wanted & (known > _RITZ_DEPTH * width))
        for k in wanted[np.argsort(depth[wanted])][:_REFINED]:
            start = window.basis @ window.vectors[:, k]
            self._refined.append(complex(poles[k]))
            self.pole = confirmed_pole(self.resolvent, self.region, poles[k], start) or self.pole
            if self.pole and self.pole.is_outside:
                return

    def note(self) -> str:
        """How far stability is established, for a result's text."""
        return f"; a search found no unstable pole{self.sweep.gaps(self.resolvent.sys.dt)}"


def unstable_pole(
    resolvent: Resolvent, region: Region, *, outside_only: bool = False
) -> tuple[Pole | None, str]:
    """A pole that is not stable, if one can be found, and a note on the search."""

    def is_proven(distance: float) -> bool:
        return all(keeps_clear(resolvent.sys, b, distance) for b in region.boundaries())

    has_none_outside = is_proven(0.0)
    if has_none_outside and (outside_only or is_proven(np.finfo(float).tiny)):
        return None, ""
    search = PoleSearch(resolvent, region, _BRIEF_EFFORT if has_none_outside else _EFFORT)
    for _ in search:
        if has_none_outside and search.pole:
            break
    return search.pole, "" if has_none_outside else search.note()
