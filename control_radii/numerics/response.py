"""Frequency response along a boundary, on a model that is factored once."""

from __future__ import annotations

import copy
import math
from functools import cached_property

import numpy as np
import scipy.linalg

from ..models.checks import EPS, Array
from ..models.realization import Realization, adjoint, decoupled_blocks
from ..models.regions import Boundary

# Below this many states a batch of direct solves is as cheap as any factorization.
_DIRECT_STATES = 12
# Modal evaluation loses this factor of accuracy at most; beyond it the Schur form is used.
_MODAL_CONDITION = 1e4
_CHUNK_ENTRIES = 2**21


class Spectrum:
    """The eigendecomposition of A, and solves with λI − A for many λ."""

    def __init__(self, A: Array) -> None:
        self.A = A
        poles, self.right = np.linalg.eig(A)
        self.poles: Array = poles.astype(complex)
        try:
            self.left: Array = np.linalg.inv(self.right)
        except np.linalg.LinAlgError:
            self.left = adjoint(self.right) / EPS**2
        with np.errstate(over="ignore", invalid="ignore"):
            condition = np.linalg.norm(self.left, axis=1)
        self.condition: Array = np.where(condition < EPS**-3, condition, EPS**-3)
        self.is_modal = bool(self.condition.max(initial=1.0) <= _MODAL_CONDITION)

    @cached_property
    def schur(self) -> tuple[Array, Array]:
        """(T, U) with A = U T U* and T upper triangular."""
        T, U = scipy.linalg.schur(self.A)
        if not np.iscomplexobj(T):
            T, U = scipy.linalg.rsf2csf(T, U)
        return T, U

    @cached_property
    def entry_error(self) -> Array:
        """How far rounding may have moved each entry of A; a zero entry is taken as exact."""
        size = np.abs(self.A)
        if not size.size:
            return size
        scale = np.sqrt(size.max(axis=1))[:, None] * np.sqrt(size.max(axis=0))
        return np.asarray(EPS * scale * (size > 0))

    @cached_property
    def _membership(self) -> Array:
        labels = decoupled_blocks(self.A)
        return np.asarray(np.unique(labels)[:, None] == labels, dtype=float)

    def block_norms(self, columns: Array) -> Array:
        """The length of each column within each decoupled block of states."""
        return np.asarray(np.sqrt(self._membership @ np.abs(columns) ** 2))

    def uncertainty(self, boundary: Boundary) -> Array:
        """How far rounding may have moved each pole; 0 for those clear of the boundary."""
        result = np.zeros(len(self.poles))
        reach = np.minimum(100 * EPS * self.condition, 1e-7) * np.abs(self.A).sum()
        near = np.flatnonzero(np.abs(boundary.depth(self.poles)) <= reach)
        if near.size:
            x = self.right[:, near]
            y = np.nan_to_num(self.left[near].T, posinf=0, neginf=0)
            y = np.abs(y / np.maximum(np.abs(y).max(axis=0), EPS))
            y /= np.maximum(np.linalg.norm(y, axis=0), EPS)
            local = (y * (self.entry_error @ np.abs(x))).sum(axis=0)
            residual = (y * np.abs(self.A @ x - x * self.poles[near])).sum(axis=0)
            # A defective pole moves by a square root, not by its condition number.
            amplification = np.minimum(self.condition[near], EPS**-0.5)
            result[near] = amplification * (8 * local + 2 * residual)
            result[near] += EPS * (4 * np.abs(self.poles[near]) + np.abs(self.A).max())
        return result

    def sides(self, boundary: Boundary) -> Array:
        """+1 for each pole on the good side, 0 on the boundary to rounding, −1 beyond."""
        depth = boundary.depth(self.poles)
        return np.asarray(np.sign(depth) * (np.abs(depth) > self.uncertainty(boundary)))

    def solve(self, points: Array, columns: Array, *, conjugated: bool = False) -> Array:
        """Column k of the result is (points[k]·I − A)⁻¹ columns[:, k], or the adjoint solve."""
        if self.is_modal:
            if conjugated:
                modal = adjoint(self.right) @ columns / (points - self.poles[:, None]).conj()
                return np.asarray(adjoint(self.left) @ modal)
            return np.asarray(self.right @ (self.left @ columns / (points - self.poles[:, None])))
        T, U = self.schur
        work = adjoint(U) @ columns
        if conjugated:
            flipped = _back_substitute(adjoint(T)[::-1, ::-1].copy(), points.conj(), work[::-1])
            return np.asarray(U @ flipped[::-1])
        return np.asarray(U @ _back_substitute(T, points, work))


def _back_substitute(T: Array, points: Array, columns: Array) -> Array:
    """Solve (points[k]·I − T) x = columns[:, k] for upper triangular T."""
    result = np.array(columns, dtype=complex, order="C")
    distinct = np.unique(points)
    if len(distinct) * 8 < len(T):
        shifted = np.asfortranarray(-T)
        for point in distinct:
            np.fill_diagonal(shifted, point - np.diag(T))
            result[:, points == point] = scipy.linalg.solve_triangular(
                shifted, result[:, points == point], check_finite=False
            )
        return result
    for row in range(len(T) - 1, -1, -1):
        result[row] += T[row, row + 1 :] @ result[row + 1 :]
        result[row] /= points - T[row, row]
    return result


def _solve_directly(A: Array, B: Array, points: Array) -> Array:
    """The stack of (λI − A)⁻¹B; huge, not undefined, where λ is a pole to working precision."""
    identity = np.eye(len(A))
    pencils = points[:, None, None] * identity - A
    try:
        return np.asarray(np.linalg.solve(pencils, B[None]))
    except np.linalg.LinAlgError:
        # Around a multiple pole, a whole cloud of points is singular.
        nudge = EPS * (np.abs(A).max() or 1.0)
        while (singular := np.linalg.slogdet(pencils).sign == 0).any():
            pencils[singular] += nudge * identity
            nudge *= 4
        return np.asarray(np.linalg.solve(pencils, B[None]))


class Response:
    """G at positions ω on a boundary, where `inf` is a position like any other."""

    def __init__(
        self, system: Realization, boundary: Boundary, spectrum: Spectrum | None = None
    ) -> None:
        self.system = system
        self.boundary = boundary
        self.spectrum = spectrum or Spectrum(system.A)
        self.is_symmetric = system.is_real and boundary.is_real
        # For real data the lower half of the boundary mirrors the upper half.
        self.span = (0.0, math.inf) if self.is_symmetric else boundary.span
        self.axis_poles = boundary.to_axis(self.spectrum.poles)
        self.is_direct = system.n <= _DIRECT_STATES

    def of(self, system: Realization) -> Response:
        """The response of another model with the same A."""
        return Response(system, self.boundary, self.spectrum)

    def by_direct_solves(self) -> Response:
        """The same response without the factorization: slower, and as accurate as can be."""
        twin = copy.copy(self)
        twin.is_direct = True
        return twin

    @cached_property
    def _factors(self) -> tuple[Array, Array]:
        if self.spectrum.is_modal:
            return self.system.C @ self.spectrum.right, self.spectrum.left @ self.system.B
        U = self.spectrum.schur[1]
        return self.system.C @ U, adjoint(U) @ self.system.B

    @cached_property
    def _residues(self) -> Array:
        C, B = self._factors
        return np.asarray(C.T[:, :, None] * B[:, None, :]).reshape(len(B), -1)

    @property
    def chunk(self) -> int:
        """How many positions to evaluate at once within a modest amount of memory."""
        n, (p, m) = self.system.n, self.system.D.shape
        return max(1, _CHUNK_ENTRIES // ((n + p + m) * (p + m + (n if self.is_direct else 0))))

    def __call__(self, omega: Array) -> Array:
        """The stack of matrices G(λ(ω))."""
        points = self.boundary.points(omega)
        values = np.empty((len(omega), *self.system.D.shape), dtype=complex)
        values[:] = self.system.D
        finite = np.flatnonzero(np.isfinite(points) & (self.system.n > 0))
        for start in range(0, len(finite), self.chunk):
            part = finite[start : start + self.chunk]
            values[part] += self._strictly_proper(points[part])
        if self.is_symmetric:
            values.imag[points.imag == 0] = 0
        return values

    def _strictly_proper(self, points: Array) -> Array:
        A, B, C, D = self.system.matrices
        if self.is_direct:
            return np.asarray(C @ _solve_directly(A, B, points))
        C, B = self._factors
        if self.spectrum.is_modal:
            weights = 1 / (points[:, None] - self.spectrum.poles)
            if D.size <= 256:
                return np.asarray(weights @ self._residues).reshape(-1, *D.shape)
            return np.asarray((C * weights[:, None, :]) @ B)
        shifts = np.repeat(points, B.shape[1])
        states = _back_substitute(self.spectrum.schur[0], shifts, np.tile(B, len(points)))
        return np.asarray(C @ states).reshape(len(C), len(points), -1).swapaxes(0, 1)

    def at(self, omega: float) -> Array:
        """G(λ(ω)) by a direct solve, independent of the factorization."""
        return self.system.at(self.boundary.point(omega))

    @cached_property
    def pole_range(self) -> tuple[float, float]:
        """The least and greatest pole magnitude, as positions."""
        size = np.abs(self.axis_poles)
        size = size[size < 1 / EPS] if self.boundary.c else size  # without z = −1
        size = size[size > 1e-20 * size.max(initial=0.0)]
        return (float(size.min()), float(size.max())) if size.size else (1.0, 1.0)

    def starts(self, budget: int | None = None) -> Array:
        """Positions where peaks are likely: about `budget` of them, or all if None."""
        poles = self.axis_poles
        low, high = self.pole_range
        count = int(3 * math.log10(high / low)) + 6
        offsets = np.array([-1.0, 0.0, 1.0])
        if budget is not None and len(poles) * 3 + count > budget:
            count = min(count, budget // 4)
            poles = poles[np.argsort(-self._dominance())]
            poles = (poles[poles.imag >= 0] if self.is_symmetric else poles)[: budget // 4]
        grid = low / 10 * (100 * high / low) ** np.linspace(0, 1, count)
        resonances = (poles.imag[:, None] + np.abs(poles.real)[:, None] * offsets).ravel()
        omega = np.concatenate([resonances, grid, -grid, self.span, [0.0]])
        return np.unique(omega[(omega >= self.span[0]) & (omega <= self.span[1])])

    def _dominance(self) -> Array:
        """The height of each pole's own resonance."""
        depth = np.maximum(np.abs(self.boundary.depth(self.spectrum.poles)), 1e-300)
        if not self.spectrum.is_modal:
            return np.asarray(1 / depth)
        C, B = self._factors
        return np.asarray(np.linalg.norm(C, axis=0) * np.linalg.norm(B, axis=1) / depth)
