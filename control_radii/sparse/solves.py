"""Shifted solves with a sparse model, changed by a low-rank term or not.

Only λE − A of the unchanged model is ever factored. A change P Q* of [[A, B], [C, D]] is a loop
around extra ports, and closing it is the Sherman–Morrison–Woodbury formula.
"""

from __future__ import annotations

import contextlib
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from ..linalg.arrays import EPS, Array, adjoint, frobenius, spectral_norm
from ..models.descriptor import DescriptorSystem
from ..models.low_rank import LowRank
from ..progress import tick

# The size of the cache of LU factors. A Hamiltonian eigenvalue alternates between two points, and a
# peak is bracketed by three; more would only take memory.
_KEPT_FACTORIZATIONS = 3
# Entries of a solution with |x| < _UNDERFLOW · max|x| are set to zero. That is far below rounding,
# and keeps products of a few entries clear of the subnormal range.
_UNDERFLOW = 1e-60
# The relative step off a point that is exactly a pole. At √ε, the point moves little and the solves
# keep half their digits.
_NUDGE = 1e-8
# Where algebraic equations hide G(∞), it is read at s = _FAR · (fastest pole). The strictly proper
# part has decayed by ten digits there, and A is not yet lost in the rounding of sE − A.
_FAR = 1e10
# The multiples of the fastest pole at which `growing_gain` compares ‖G‖. Between them it grows by
# 1e4 or more if G is improper, and not at all otherwise; the test is the geometric mean, 100.
_GROWTH_TEST = (1e6, 1e10)
# The relative error of an entry of the data, and of a short sum of products with it.
_ROUNDING = 4 * EPS


def _flushed(columns: Array) -> Array:
    """The columns with their tiniest entries set to zero, in place.

    Solutions decay along a long chain of states into subnormal numbers, which are very slow.
    """
    size = np.abs(columns)
    columns[size < _UNDERFLOW * size.max(axis=0, initial=0.0)] = 0
    return columns


@dataclass(frozen=True)
class Local:
    """At one point: G, with states = (λE − A)⁻¹B and costates = (λE − A)⁻*C*."""

    G: Array
    states: Array
    costates: Array


class Resolvent:
    """Factorizations of λE − A, of which the latest few are kept."""

    def __init__(self, sys: DescriptorSystem) -> None:
        self.sys = sys
        self.E = scipy.sparse.eye_array(sys.nstates, format="csc") if sys.E is None else sys.E
        self.is_real = not any(map(np.iscomplexobj, (sys.A, self.E, sys.B, sys.C, sys.D)))
        self._factors: dict[complex, Any] = {}

    @cached_property
    def fastest(self) -> float:
        """The scale of the fastest pole: the largest ratio of the row sums of |A| and |E|.

        It bounds the poles if `is_explicit`, and is otherwise only an estimate.
        """
        mass, rate = abs(self.E).sum(axis=1), abs(self.sys.A).sum(axis=1)
        return float((rate[mass > 0] / mass[mass > 0]).max(initial=0.0)) or 1.0

    @cached_property
    def is_explicit(self) -> bool:
        """Whether E is diagonal and invertible."""
        n = self.sys.nstates
        return bool(self.E.count_nonzero() == np.count_nonzero(self.E.diagonal()) == n)

    @cached_property
    def has_algebraic_states(self) -> bool:
        """Whether E is singular, to working precision."""
        if self.is_explicit:
            return False
        size = abs(self.E).sum(axis=1)
        if not size.all():
            return True
        try:
            unit = scipy.sparse.csc_array(scipy.sparse.diags_array(1 / size) @ self.E)
            factors = scipy.sparse.linalg.splu(unit)
        except RuntimeError:
            return True
        # The usual rank test: a pivot that is at most n ε times the norm of its column.
        columns = abs(unit).sum(axis=0)[np.argsort(factors.perm_c)]
        return bool((np.abs(factors.U.diagonal()) <= len(size) * EPS * columns).any())

    @property
    def far(self) -> complex:
        """The point at which G has its value at infinity."""
        return complex(_FAR * self.fastest if self.has_algebraic_states else np.inf)

    def _factored(self, point: complex) -> Any:
        """The LU factors of point · E − A; `LinAlgError` if that is exactly singular."""
        if point not in self._factors:
            tick()
            if len(self._factors) >= _KEPT_FACTORIZATIONS:
                del self._factors[next(iter(self._factors))]
            is_real = self.is_real and point.imag == 0
            pencil = (point.real if is_real else complex(point)) * self.E - self.sys.A
            try:
                self._factors[point] = scipy.sparse.linalg.splu(scipy.sparse.csc_array(pencil))
            except RuntimeError as error:
                if "alloc" in str(error).lower():  # SuperLU's word for a lack of memory
                    raise MemoryError(str(error)) from error
                raise np.linalg.LinAlgError(f"sE - A is singular at s = {point:g}") from error
        return self._factors[point]

    def entries(self, point: complex) -> int:
        """The number of entries in the factors at a point."""
        return int(self._factored(point).nnz)

    def regular_point(self, point: complex) -> complex:
        """The point, or one beside it if a pole lies exactly there."""
        for step in (0.0, _NUDGE * (abs(point) or _NUDGE * self.fastest), _NUDGE * self.fastest):
            with contextlib.suppress(np.linalg.LinAlgError):
                self._factored(point + step)
                return point + step
        raise ValueError(
            "the pencil sE - A is singular for every s, so the model has no transfer function"
        )

    def solve(self, point: complex, columns: Array, *, conjugated: bool = False) -> Array:
        """(point · E − A)⁻¹ columns, or the adjoint solve."""
        is_real = self.is_real and point.imag == 0
        if is_real and np.iscomplexobj(columns):
            real, imag = (
                self.solve(point, part, conjugated=conjugated)
                for part in (columns.real, columns.imag)
            )
            return real + 1j * imag
        columns = np.asarray(columns, dtype=float if is_real else complex)
        return _flushed(self._factored(point).solve(columns, "H" if conjugated else "N"))

    def open_loop(self, point: complex, change: LowRank | None) -> Local:
        """The unchanged model with one more input and output per column of the factors.

        For the change [P; P_out] [Q; Q_in]* it has the ports [B, P] and [C; Q*], and the
        feedthrough [[D, P_out], [Q_in*, 0]].
        """
        B, C, D = self.sys.B, self.sys.C, self.sys.D
        if change is not None:
            (P, P_out), (Q, Q_in) = (np.split(F, [len(B)]) for F in (change.left, change.right))
            B, C = np.hstack([B, P]), np.vstack([C, adjoint(Q)])
            D = np.block([[D, P_out], [adjoint(Q_in), np.zeros((P.shape[1],) * 2)]])
        X, Y = np.zeros(B.shape), np.zeros(C.T.shape)
        point = point if np.isfinite(point) else self.far
        if np.isfinite(point):
            X, Y = self.solve(point, B), self.solve(point, adjoint(C), conjugated=True)
        return Local(C @ X + D, X, Y)

    def at(self, point: complex, change: LowRank | None = None) -> Local:
        """The changed model at a point, which may be infinite.

        Closing the extra ports of the `open_loop` M gives G = M₁₁ + M₁₂ (I − M₂₂)⁻¹ M₂₁.
        """
        extended, (p, m) = self.open_loop(point, change), self.sys.D.shape
        M, X, Y = extended.G, extended.states, extended.costates
        loop = np.eye(len(M) - p) - M[p:, m:]
        inward = np.linalg.solve(loop, M[p:, :m])
        outward = np.linalg.solve(adjoint(loop), adjoint(M[:p, m:]))
        return Local(
            M[:p, :m] + M[:p, m:] @ inward,
            X[:, :m] + X[:, m:] @ inward,
            Y[:, :p] + Y[:, p:] @ outward,
        )

    def enclosure(self, point: complex) -> tuple[Array, float]:
        """G, and to first order how far our rounding and that of the data may have moved it.

        With states x and costates y, G is corrected by y*(B − (λE − A)x). The error is the size of
        that correction, plus the effect of a relative change `_ROUNDING` of the entries.
        """
        sys, point = self.sys, point if np.isfinite(point) else self.far
        if not np.isfinite(point):
            return sys.D, 0.0
        point = self.regular_point(point)
        local = self.at(point)
        x, y = local.states, local.costates
        residual = sys.B + sys.A @ x - point * (self.E @ x)
        # Roundings in different equations are independent, and add in squares.
        size = (abs(sys.A) + abs(point) * abs(self.E)) @ np.abs(x)
        rounding = np.sqrt(np.abs(y.T) ** 2 @ size**2) + np.abs(sys.C) @ np.abs(x) + np.abs(sys.D)
        correction = adjoint(y) @ residual
        return local.G + correction, frobenius(correction) + _ROUNDING * frobenius(rounding)

    def growing_gain(self) -> float:
        """The gain at a high frequency, if it is still growing there; otherwise 0."""
        if not self.has_algebraic_states:
            return 0.0
        (near, _), (far, error) = (self.enclosure(1j * k * self.fastest) for k in _GROWTH_TEST)
        gain = spectral_norm(far) - error
        growth = math.sqrt(_GROWTH_TEST[1] / _GROWTH_TEST[0])
        return gain if gain > growth * spectral_norm(near) else 0.0
