"""The search for poles of a large sparse model that are not stable.

Method. Unless the energy rules them out, windows are swept with a random vector in place of B, so a
mode is found even if it is uncontrollable or unobservable. Each Ritz value on the wrong side is
refined by inverse iteration, and counts only if `side_of` says so for its error bound.

Caveat. Finding none proves nothing.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from ..linalg.arrays import EPS, Array
from ..linalg.boundary import Boundary, side_of
from ..models.regions import Region
from ..results import pole_text
from ..results.outcomes import Reason, pole_not_inside
from .dissipation import keeps_inside
from .solves import Resolvent
from .windows import Effort, Sweep, Window

# A random unit vector has a component of about 1/√n in each mode. For n up to 1e8 that is above the
# residual `tol`, so a resolved window is unlikely to miss one. The other limits are empirical.
_EFFORT = Effort(tol=1e-5, columns=48, work=4e9)
# Where the energy leaves only poles on the boundary to be found, an eighth of the work is spent.
_BRIEF_EFFORT = _EFFORT._replace(work=5e8)
# A Ritz value is refined if its relative residual ≤ _RITZ_RESIDUAL and its
# depth ≤ _RITZ_DEPTH · (half-width of the window). The first is loose, since refining settles it;
# the second, about √ε, admits a pole on the boundary that was computed slightly inside.
_RITZ_RESIDUAL, _RITZ_DEPTH = 1e-4, 1e-8
# On a line, a Ritz value with |p − shift| > _NEIGHBOURHOOD · half-width is ignored. It belongs to
# another window, which finds it more accurately, or stands for an infinite eigenvalue.
_NEIGHBOURHOOD = 8.0
# The limits on refining: Ritz values for each window, shifts for each value, and solves for each
# shift. One unstable pole is enough, and a shift costs a factorization while a solve is cheap.
_REFINED, _SHIFTS, _SOLVES = 2, 6, 3
# An eigenpair has converged if max|Ax − pEx| ≤ _BACKWARD_ERROR · max(|A||x| + |p||E||x|), which
# leaves five digits for the errors of the sparse solves. The residual enters its error bound, and
# since that is of first order, it is multiplied by _SAFETY.
_BACKWARD_ERROR, _SAFETY = 1e-11, 4.0
# A pole whose error disc meets the boundary is reported only if error ≤ _LOCATED · (fastest pole),
# a few √ε. A larger disc says too little about where the pole is.
_LOCATED = 1e-7
# x is a null vector of λE − A if |(λE − A)x| ≤ _NULL_RESIDUAL · (|A| + |λE|)|x| in every row, so
# that rounding the entries explains it. Entries below _NULL_ENTRY · max|x|, a few √ε, are set to
# zero first: they are errors of the solve, and would fail the rows that hold nothing else.
_NULL_RESIDUAL, _NULL_ENTRY = 100 * EPS, 1e-7


class Pole(NamedTuple):
    """An eigenvalue of the pencil: certainly outside the region, or else on its boundary."""

    value: complex
    is_outside: bool

    def reason(self, region: Region) -> Reason:
        """Why a model with this pole is not stable."""
        reason = pole_not_inside(pole_text(self.value), region, is_outside=self.is_outside)
        return reason if self.is_outside else reason + ", to within rounding"

    def nearest(self, region: Region) -> tuple[Boundary, float]:
        """The nearest boundary of the region, and the frequency of the pole along it."""
        boundary = min(region.boundaries(), key=lambda b: abs(b.depth(np.array(self.value))))
        return boundary, float(boundary.to_axis(np.array(self.value)).imag)


def confirmed_pole(
    resolvent: Resolvent, region: Region, guess: complex, start: Array
) -> Pole | None:
    """The true pole near the eigenpair (guess, start), unless it is stable or cannot be found.

    Two-sided inverse iteration gives eigenvectors x and y, and p = y*Ax/y*Ex. To first order,

        error of p ≤ |y|ᵀ(|Ax − pEx| + ε (|A| + |p||E|)|x|)/|y*Ex|.
    """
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
    error = _SAFETY * float(np.vdot(np.abs(y), residual + EPS * size) / abs(overlap))
    pole = complex(pole.real) if resolvent.is_real and abs(pole.imag) <= error else pole
    side = side_of(_depth(region, np.array(pole)), error)
    is_on_boundary = side == 0 and error <= _LOCATED * resolvent.fastest
    return Pole(pole, is_outside=bool(side < 0)) if side < 0 or is_on_boundary else None


def _real_boundary_pole(resolvent: Resolvent, region: Region) -> Pole | None:
    """A pole where the boundary meets the real axis, as at s = 0 or z = ±1, to within rounding.

    A rigid-body mode is defective, so it has no error bound for `side_of`. It does have a null
    vector, which one step of inverse iteration on M*M finds, for M = λE − A.
    """
    start = np.random.default_rng(0).standard_normal((resolvent.sys.nstates, 1))
    ends = {boundary.point(end) for boundary in region.boundaries() for end in (0.0, math.inf)}
    for point in sorted(end.real for end in ends if np.isfinite(end) and not end.imag):
        shift, pencil = resolvent.regular_point(point), point * resolvent.E - resolvent.sys.A
        x = resolvent.solve(shift, resolvent.solve(shift, start, conjugated=True))
        x[np.abs(x) < _NULL_ENTRY * np.abs(x).max()] = 0
        size = (abs(resolvent.sys.A) + abs(point * resolvent.E)) @ np.abs(x)
        if x.any() and (np.abs(pencil @ x) <= _NULL_RESIDUAL * size).all():
            return Pole(complex(point), is_outside=False)
    return None


def _depth(region: Region, points: Array) -> Array:
    """The depth of each point in the region: the least over its boundaries."""
    return np.asarray(np.min([boundary.depth(points) for boundary in region.boundaries()], axis=0))


class PoleSearch:
    """Iterating gives the windows of the search, as `Sweep` does; `pole` is then the worst found.

    The search stops at the first pole that is certainly outside.
    """

    def __init__(self, resolvent: Resolvent, region: Region, effort: Effort = _EFFORT) -> None:
        self.resolvent, self.region = resolvent, region
        start = np.random.default_rng(0).standard_normal((resolvent.sys.nstates, 1))
        self.sweep = Sweep(resolvent, region.boundaries(), start, effort)
        self.pole = _real_boundary_pole(resolvent, region)
        self._refined: list[complex] = []

    def __iter__(self) -> Iterator[tuple[Window, bool]]:
        for window, is_final in self.sweep:
            self._inspect(window)
            if self.pole and self.pole.is_outside:
                return
            yield window, is_final

    def _inspect(self, window: Window) -> None:
        """Refine those Ritz values of a window that may not be stable, and update `pole`."""
        poles, width = window.poles, window.half_width
        depth = _depth(self.region, poles)
        # The windows of a circle must find the poles anywhere outside it, so only Ritz values that
        # stand for infinite eigenvalues, beyond 1/√ε half-widths, are ignored.
        reach = 1 / math.sqrt(EPS) if window.boundary.c else _NEIGHBOURHOOD
        is_wanted = (window.ritz_residuals <= _RITZ_RESIDUAL) & (
            np.abs(poles - window.shift) <= reach * width
        )
        # Once one pole is on the boundary, only poles beyond it are looked for.
        is_wanted &= depth <= _RITZ_DEPTH * (-width if self.pole else width)
        # A Ritz value that an earlier window has refined is not refined again.
        to_refined = np.abs(poles[:, None] - np.array(self._refined)).min(axis=1, initial=np.inf)
        wanted = np.flatnonzero(is_wanted & (to_refined > _RITZ_DEPTH * width))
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
    """A pole that is not stable, if one can be found, and a note on the search.

    With `outside_only`, no search is made if the energy allows only poles on the boundary. The note
    is empty if the energy proves that none lies outside.
    """

    is_proven = partial(keeps_inside, resolvent.sys, region)
    has_none_outside = is_proven(0.0)
    # Any positive distance makes the test strict, and so rules out poles on the boundary too.
    if has_none_outside and (outside_only or is_proven(np.finfo(float).tiny)):
        return None, ""
    search = PoleSearch(resolvent, region, _BRIEF_EFFORT if has_none_outside else _EFFORT)
    for _ in search:
        if has_none_outside and search.pole:
            break
    return search.pole, "" if has_none_outside else search.note()
