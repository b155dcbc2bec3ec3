"""A boundary covered by windows, in each of which a few poles describe a large model.

Purpose. No one small model can match a thousand resonances, but a small one for each range of
frequencies can.

Method. With K = (σE − A)⁻¹E at a shift σ beside the window, the states at λ = σ + δ solve
(I + δK) x = (σE − A)⁻¹B. Block Arnoldi on K gives Ritz values, which approach the poles near σ,
and the residual of that equation at every λ at no further cost. A window is resolved if the
residual is small throughout, and beside each Ritz value. Otherwise it is split, the widest first.
A shift lies outside in proportion to its window's width, so shifts also cover the unstable side.

Cost. One sparse factorization and some tens of solves per window, up to a fixed amount of work.

Caveat. A small residual is evidence, not proof, and windows may be left unresolved.
"""

from __future__ import annotations

import heapq
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..linalg.arrays import EPS, Array, frobenius
from ..linalg.boundary import Boundary, Timebase
from ..linalg.realization import Realization
from ..models.limits import require_bytes
from .solves import Resolvent

# A window that reaches to 0 or ∞ is cut so that its other part has high/low = _RATIO. Empirical: a
# larger ratio gives fewer windows, with more poles in each.
_RATIO = 4.0
# The shift lies _STANDOFF · half-width outside the boundary. Closer, it would favour the middle of
# the window over its ends; farther, the poles of other windows would slow Arnoldi down.
_STANDOFF = 0.5
# The residual is tested at these fractions of the largest basis, since a test costs a dense
# eigenvalue problem and many windows need only a small basis.
_CHECKPOINTS = (0.25, 0.5, 1.0)
# The number of evenly spaced samples of a window. They need only follow G between resonances.
_GRID = 25
# A resonance is sampled at Im p + k · Re p for these k: closely at its peak, at the half-power
# points k = ±1, and geometrically down its sides.
_RESONANCE_OFFSETS = (-40.0, -10.0, -3.0, -1.0, -0.4, 0.0, 0.4, 1.0, 3.0, 10.0, 40.0)
# The largest basis allows at least this number of block Arnoldi steps, however many ports there
# are. Convergence depends on the number of steps, and not on that of columns.
_FEWEST_STEPS = 8
# What is below this relative size, 450 ε, is rounding: the part of a Krylov vector that
# orthogonalization leaves, a residual beside ‖x‖, and the variation δθ of a far pole's term.
_NEGLIGIBLE = 1e-13
# A window at 0 or ∞ is not resolved if a Ritz value lies within _CLUSTERED · half-width of that
# end. Poles over many decades look like one from so far away, so the window is split.
_CLUSTERED = 1e-4
# A window is not split if its width < _NARROWEST · its frequency, which leaves seven digits to tell
# its samples apart. Nor is one at ω = 0 of a line whose half-width < _SLOWEST · (fastest pole):
# that is about ε, where rounding of A hides a pole.
_NARROWEST, _SLOWEST = 1e-9, 1e-16
# On a line the windows reach to _REACH · `Resolvent.fastest` if that bounds the poles: one more cut
# by _RATIO. If it is only an estimate they reach six more cuts, an empirical safety factor.
_REACH, _UNSURE_REACH = 4.0, 4.0**7
# Windows at 0 or ∞ are still split until the work is _COARSE_OVERRUN times its limit, so that every
# decade gets a window even if few can be resolved.
_COARSE_OVERRUN = 4
# The cost model, in multiply-adds: the overhead of one call from Python, and the work of factoring
# per entry of LU. Both are rough. Work is counted, not timed, so that results are reproducible.
_OVERHEAD, _FACTORING = 1e5, 150


class Effort(NamedTuple):
    """The limits of a sweep.

    - `tol`: the relative residual at which a window is resolved.
    - `columns`: the size of the largest Krylov basis for one window.
    - `work`: the multiply-adds, in all, after which no more windows are split.
    """

    tol: float
    columns: int
    work: float


@dataclass(frozen=True)
class Window:
    """The frequencies from `low` to `high`, and the states there as a sum of Ritz modes:

        x(shift + δ) ≈ basis · vectors · diag(1/(1 + δ theta)) · weights.

    `theta` and `vectors` are the Ritz pairs of K in the Krylov `basis`, and `ritz_residuals` their
    residuals relative to |theta|. `half_width` is a distance in the plane of λ.
    """

    boundary: Boundary
    low: float
    high: float
    shift: complex
    half_width: float
    basis: Array
    theta: Array
    vectors: Array
    weights: Array
    ritz_residuals: Array
    is_resolved: bool = False

    @property
    def poles(self) -> Array:
        """The Ritz values of the pencil."""
        return np.asarray(self.shift - 1 / self.theta)

    def samples(self) -> Array:
        """An even grid (in 1/ω if the window is infinite), and samples about each resonance."""
        steps, poles = np.linspace(0, 1, _GRID), self.boundary.to_axis(self.poles)
        if math.isinf(self.high - self.low):
            with np.errstate(divide="ignore"):
                grid = min(self.low, self.high, key=abs) / steps
        else:
            grid = self.low + (self.high - self.low) * steps
        resonances = (poles.imag + np.outer(_RESONANCE_OFFSETS, poles.real)).ravel()
        return np.union1d(grid, resonances[(resonances > self.low) & (resonances < self.high)])

    def coordinates(self, omega: Array) -> Array:
        """The stack of states in the basis, at each frequency."""
        denominators = 1 + (self.boundary.points(omega) - self.shift)[:, None] * self.theta
        denominators[denominators == 0] = EPS  # a sample exactly at a pole
        return np.asarray(self.vectors @ (self.weights / denominators[:, :, None]))

    def model(self, C: Array, D: Array) -> Realization:
        """The local model, in modal form. Poles too far away to vary here are constants."""
        C_modal = C @ self.basis @ self.vectors
        is_far = np.abs(self.theta) * self.half_width < _NEGLIGIBLE
        B_modal = self.weights[~is_far] / self.theta[~is_far, None]
        constant = D + C_modal[:, is_far] @ self.weights[is_far]
        return Realization(np.diag(self.poles[~is_far]), B_modal, C_modal[:, ~is_far], constant)


class Sweep:
    """Windows that cover the boundaries, for the states (λE − A)⁻¹ · columns.

    Iterating gives each window as it is made, also if it is then split. `unresolved` collects
    (boundary, low, high) of the final ones that failed the residual test.
    """

    def __init__(
        self, resolvent: Resolvent, boundaries: tuple[Boundary, ...], columns: Array, effort: Effort
    ) -> None:
        self.resolvent, self.boundaries, self.columns = resolvent, boundaries, columns
        self.effort, self._work = effort, 0.0
        self._most = min(max(effort.columns, _FEWEST_STEPS * columns.shape[1]), len(columns))
        size = len(columns) * (self._most + columns.shape[1])
        # Twice the basis, at 16 bytes for a complex entry.
        require_bytes(2 * 16 * size, f"a Krylov basis of {self._most} columns")
        self.reach = resolvent.fastest * (_REACH if resolvent.is_explicit else _UNSURE_REACH)
        self.unresolved: list[tuple[Boundary, float, float]] = []

    def __iter__(self) -> Iterator[tuple[Window, bool]]:
        """Each window, and whether it is final."""
        queue = [(-1.0, k, low, high) for k, low, high in self._first_windows()]
        while queue:
            _, k, low, high = heapq.heappop(queue)
            window = self.window(self.boundaries[k], low, high)
            parts = [] if window.is_resolved else self._parts(window)
            overrun = _COARSE_OVERRUN if _relative_width(low, high) == 1 else 1
            if self._work > overrun * self.effort.work:
                parts = []
            for part in parts:
                heapq.heappush(queue, (-_relative_width(*part), k, *part))
            if not (parts or window.is_resolved):
                self.unresolved.append((window.boundary, low, high))
            yield window, not parts

    def _first_windows(self) -> Iterator[tuple[int, float, float]]:
        """(index of the boundary, low, high): one for a half-line, and two for a half-circle."""
        for k, boundary in enumerate(self.boundaries):
            reach = self.reach + abs(boundary.point(0.0))
            for low, high in [(0.0, 1.0), (1.0, math.inf)] if boundary.c else [(0.0, reach)]:
                if boundary.span[1] > 0:
                    yield k, low, high
                # For real data the lower half of the plane mirrors the upper half.
                if boundary.span[0] < 0 and not self.resolvent.is_real:
                    yield k, -high, -low

    def _parts(self, window: Window) -> list[tuple[float, float]]:
        """The window cut in two, at the geometric mean or by `_RATIO`; empty if too narrow."""
        low, high = window.low, window.high
        near, far = sorted((low, high), key=abs)
        if _relative_width(low, high) < 1:
            cut = math.copysign(math.sqrt(near * far), far)
            is_narrowest = _relative_width(low, high) < _NARROWEST
        else:
            cut = near * _RATIO if near else far / _RATIO
            scale = abs(window.shift) if window.boundary.c else self.resolvent.fastest
            floor = max(_SLOWEST * scale, _NARROWEST * abs(window.shift))
            is_narrowest = window.half_width < floor
        return [] if is_narrowest else [(low, cut), (cut, high)]

    def window(self, boundary: Boundary, low: float, high: float) -> Window:
        """Run Arnoldi beside these frequencies until they are resolved, or the basis is full."""
        is_end = _relative_width(low, high) == 1
        middle = (math.inf if math.isinf(high - low) else 0.0) if is_end else (low + high) / 2
        centre = boundary.point(middle)
        half_width = max(abs(boundary.point(edge) - centre) for edge in (low, high))
        shift = centre + _STANDOFF * half_width * complex(boundary.outward(np.array(centre)))
        # A shift that is real but for rounding is made real, since that factors much faster.
        shift = complex(shift.real) if abs(shift.imag) <= 4 * EPS * abs(shift) else shift
        shift = self.resolvent.regular_point(shift)
        for basis, H, start in self._arnoldi(shift):
            k = H.shape[1]
            theta, vectors = (np.asarray(M, dtype=complex) for M in np.linalg.eig(H[:k]))
            # An infinite pole becomes a finite one that is too far away to matter.
            theta[theta == 0] = EPS**2 / half_width
            weights = np.linalg.lstsq(vectors, start[:k], rcond=EPS)[0]
            misfit = np.linalg.norm(H[k:] @ vectors, axis=0) / np.abs(theta)
            parts = (basis[:, :k], theta, vectors, weights, misfit)
            window = Window(boundary, low, high, shift, half_width, *parts)
            if is_end and (np.abs(window.poles - centre) < _CLUSTERED * half_width).any():
                continue
            if self._is_resolved(window, H, start):
                return replace(window, is_resolved=True)
        return window

    def _is_resolved(self, window: Window, H: Array, start: Array) -> bool:
        """Whether ‖(I + δH)x − start‖ ≤ tol · ‖start‖, but for rounding, at all samples."""
        omega = window.samples()
        x, delta = window.coordinates(omega), window.boundary.points(omega) - window.shift
        residual = delta[:, None, None] * (H @ x) - start
        residual[:, : H.shape[1]] += x
        allowed = self.effort.tol * frobenius(start) + _NEGLIGIBLE * np.linalg.norm(x, axis=(1, 2))
        return bool((np.linalg.norm(residual, axis=(1, 2)) <= allowed).all())

    def _arnoldi(self, shift: complex) -> Iterator[tuple[Array, Array, Array]]:
        """(V, H, S) with K V[:, :k] = V H and (σE − A)⁻¹ columns = V S, at each checkpoint."""
        block = self.resolvent.solve(shift, self.columns)
        (n, width), entries = block.shape, self.resolvent.entries(shift)
        size = self._most + 2 * width
        V = np.empty((n, size), block.dtype, order="F")
        # The coefficients of the starting block, and then those of each product with K.
        R = np.zeros((size, size + width), block.dtype)
        checkpoints, filled, done = [fraction * self._most for fraction in _CHECKPOINTS], 0, 0
        # The second term is for the dense kernels of a factorization with much fill.
        self._work += _FACTORING * entries + entries**2 / n
        while checkpoints:
            multiplied = filled
            for column in block.T:
                rest, before = column, np.linalg.norm(column)
                for _ in range(2):
                    coefficients = (rest.conj() @ V[:, :filled]).conj()
                    rest = rest - V[:, :filled] @ coefficients
                    R[:filled, done] += coefficients
                if (length := np.linalg.norm(rest)) > _NEGLIGIBLE * before and filled < n:
                    V[:, filled], R[filled, done] = rest / length, length
                    filled += 1
                done += 1
                # The solve and the orthogonalization of one column, roughly.
                self._work += _OVERHEAD + 4 * (entries + n * filled)
            is_invariant = filled == multiplied
            if is_invariant or multiplied >= checkpoints[0]:
                # The caller's dense eigenvalue problem and residual test: roughly 20 k³ at order k.
                self._work += 20 * (_OVERHEAD + multiplied**3)
                yield V[:, :filled], R[:filled, width:done], R[:filled, :width]
                checkpoints = [] if is_invariant else [c for c in checkpoints if c > multiplied]
            if checkpoints:
                block = self.resolvent.solve(shift, self.resolvent.E @ V[:, multiplied:filled])

    def gaps(self, dt: Timebase) -> str:
        """What is left unresolved, for a result's text."""
        edges = [abs(b.frequency(edge, dt)) for b, *span in self.unresolved for edge in span]
        if not edges:
            return ""
        count = f"{len(self.unresolved)} window{'s' * (len(edges) > 2)}"
        return f", with {count} between {min(edges):.3g} and {max(edges):.3g} rad/s unresolved"


def _relative_width(low: float, high: float) -> float:
    """1 − (the lesser |ω| of the ends)/(the greater); 1 for a window that reaches to 0 or ∞."""
    return 1 - min(abs(low), abs(high)) / max(abs(low), abs(high))
