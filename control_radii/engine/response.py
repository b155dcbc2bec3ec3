"""Frequency response along a boundary, on a model that is factored once."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..linalg.arrays import EPS, Array, adjoint, frobenius
from ..linalg.boundary import Boundary, resolving_frequencies
from ..linalg.modal_form import ModalForm
from ..linalg.realization import Realization
from ..linalg.spectrum import Spectrum
from ..linalg.triangular import pole_gaps
from .enclosure import Enclosure, enclose

_CHUNK_ENTRIES = 2**21
# Beyond this, a block diagonal model gets a wider bracket rather than minutes of dense work.
_MOST_FRAGMENTED_STATES = 1500
_REFINEMENT_BUDGET = 5 * 10**8
# With more ports than this, the size of the states is estimated from mixtures of the ports.
_MIXTURES = 4
# Refining costs so much beside its products, counted in states and in entries of a row; and a
# search needs so many positions, whatever they cost.
_REFINEMENT_OVERHEAD, _FEWEST_REFINED = 20, 40
# A pole below this share of the fastest is an integrator, and sets no time scale.
_INTEGRATOR = 1e-20
# Between resonances G is smooth: its grid has so many positions a decade, and so many more.
_GRID_DENSITY, _GRID_EXTRA = 3, 6
# With less damping than this, following the phase of a pole takes too many positions.
_UNDAMPED = 1e-6


class Sensitivity(NamedTuple):
    """At each position: a bound on ‖error of G‖_F, and ‖(λ − A)⁻¹B‖ · ‖C(λ − A)⁻¹‖."""

    error: Array
    resolvent_norm: Array


class Response:
    """G at positions ω on a boundary, where `inf` is a position like any other."""

    def __init__(
        self, system: Realization, boundary: Boundary, spectrum: Spectrum | None = None
    ) -> None:
        self.spectrum = spectrum or system.spectrum
        is_own = self.spectrum is system.spectrum
        self.system = system if is_own else replace(system, spectrum=self.spectrum)
        self.boundary = boundary
        self.is_symmetric = system.is_real and boundary.is_real
        # For real data the lower half of the boundary mirrors the upper half.
        self.span = (0.0, math.inf) if self.is_symmetric else boundary.span
        self.axis_poles = boundary.to_axis(self.spectrum.poles)

    def of(self, system: Realization) -> Response:
        """The response of another model with the same A."""
        return type(self)(system, self.boundary, self.spectrum)

    def refined(self) -> RefinedResponse:
        return RefinedResponse(self.system, self.boundary)

    @property
    def refinable(self) -> int:
        """How many positions can be refined in a few seconds."""
        size = (
            (self.system.n + _REFINEMENT_OVERHEAD)
            * (_REFINEMENT_OVERHEAD + self.spectrum.width)
            * sum(self.system.D.shape)
        )
        return max(_REFINEMENT_BUDGET // size, _FEWEST_REFINED)

    def can_be_refined(self, count: int) -> bool:
        """Whether a search of this many positions is worth running on refined values."""
        is_affordable = count <= self.refinable and self.allows_dense_work
        return is_affordable and not isinstance(self, RefinedResponse)

    @cached_property
    def _factors(self) -> tuple[Array, Array]:
        basis, inverse = self.spectrum.basis
        return self.system.C @ basis, inverse @ self.system.B

    @cached_property
    def modal_form(self) -> ModalForm:
        """For a spectrum that `is_modal`."""
        return ModalForm(self.spectrum.poles, *self._factors)

    @property
    def allows_dense_work(self) -> bool:
        """Whether a Hamiltonian eigenvalue problem can be afforded at all."""
        is_large = self.system.n > _MOST_FRAGMENTED_STATES or self.spectrum.is_sparse
        return not (is_large and self.spectrum.is_block_diagonal and self.spectrum.is_modal)

    @cached_property
    def highest_gain(self) -> float:
        """A rough bound on ‖G‖_F along the boundary, for a spectrum that `is_modal`."""
        return float(self._dominance().sum() + frobenius(self.system.D))

    @cached_property
    def chunk(self) -> int:
        """How many positions to evaluate at once within a modest amount of memory."""
        n, (p, m) = self.system.n, self.system.D.shape
        if (
            self.spectrum.is_block_diagonal
            and self.spectrum.is_modal
            and self.modal_form.residues is not None
        ):
            return max(1, _CHUNK_ENTRIES // (n + 4 * p * m))
        return max(1, _CHUNK_ENTRIES // ((n + p + m) * (p + m)))

    def _finite_chunks(self, points: Array, columns: int = 0) -> list[Array]:
        finite = np.flatnonzero(np.isfinite(points) & (self.system.n > 0))
        step = max(self.chunk // max(columns, 1), 1)
        return [finite[start : start + step] for start in range(0, len(finite), step)]

    def __call__(self, omega: Array) -> Array:
        """The stack of matrices G(λ(ω))."""
        return self.fast(omega)

    def fast(self, omega: Array) -> Array:
        """The same from the factorization alone, even if this response is refined."""
        points = self.boundary.points(omega)
        if self.system.n and 0 < len(omega) <= self.chunk and np.isfinite(points).all():
            values: Array = self._strictly_proper(points) + self.system.D
        else:
            values = np.empty((len(omega), *self.system.D.shape), dtype=complex)
            values[:] = self.system.D
            for part in self._finite_chunks(points):
                values[part] += self._strictly_proper(points[part])
        if self.is_symmetric:
            values.imag[points.imag == 0] = 0
        return values

    def _strictly_proper(self, points: Array) -> Array:
        if self.spectrum.is_modal:
            return self.modal_form.combined(1 / pole_gaps(points, self.modal_form.poles).T)
        C, B = self._factors
        shifts = np.repeat(points, B.shape[1])
        states = self.spectrum.solve_in_basis(shifts, np.tile(B, len(points)))
        return np.asarray(C @ states).reshape(len(C), len(points), -1).swapaxes(0, 1)

    def at(self, omega: float) -> Array:
        """G(λ(ω)) by a direct solve, independent of the factorization."""
        return self.system.at(self.boundary.point(omega))

    def enclosure(self, omega: Array) -> Enclosure:
        """G to the last digit, with bounds on its error."""
        points, D = self.boundary.points(omega), self.system.D
        G, spread = np.tile(D + 0j, (len(omega), 1, 1)), np.zeros((len(omega), *D.shape))
        for part in self._finite_chunks(points, sum(D.shape) * self.spectrum.is_block_diagonal):
            G[part], spread[part] = enclose(self.system, self.boundary, points[part])
        if self.is_symmetric:
            G.imag[points.imag == 0] = 0
        return Enclosure(G, spread)

    def sensitivity(self, omega: Array) -> Sensitivity:
        """First-order bounds for the values of a call. They are cheap, and often far too large."""
        points, spectrum = self.boundary.points(omega), self.spectrum
        error, exposure = np.zeros((2, len(omega)))
        for part in self._finite_chunks(points):
            x, y = self._state_sizes(points[part])
            error[part] = self._error(x, y, np.abs(points[part]))
            y = y * spectrum.condition[:, None] if spectrum.is_modal else y
            exposure[part] = np.sqrt((x * x).sum(axis=0) * (y * y).sum(axis=0))
        return Sensitivity(error, exposure)

    def errors_within(self, omega: Array, room: Array) -> Array:
        """Bounds on the error of G, which are close only where they might use up the `room`."""
        if not self.spectrum.is_modal or isinstance(self, RefinedResponse):
            return self.sensitivity(omega).error
        poles = self.spectrum.poles[:, None]
        depth = np.maximum(np.abs(self.boundary.depth(poles)), 1e-100)
        x, y = (sizes[:, None] / depth for sizes in self._port_sizes)
        errors = np.full(len(omega), self._error(x, y, np.abs(poles) + depth)[0])
        close = ~(room > 2 * errors)
        errors[close] = self.sensitivity(omega[close]).error
        return errors

    def error_between(self, first: Array, second: Array) -> float:
        """One bound on the error of a modal G, for all intervals that have these ends."""
        boundary, poles = self.boundary, self.spectrum.poles
        low, high = np.sort(np.minimum(first, second)), np.sort(np.maximum(first, second))
        after = np.searchsorted(low, self._feet, side="right")
        starts, stops = boundary.points(low), boundary.points(high)
        # On a circle, the first interval follows the last.
        distance = np.minimum(
            np.abs(stops[after - 1] - poles), np.abs(starts[after % len(low)] - poles)
        )
        distance[(after > 0) & (self._feet <= high[after - 1])] = 0
        distance = np.clip(distance, np.maximum(np.abs(boundary.depth(poles)), 1e-100), 1e100)
        x, y = ((sizes / distance)[:, None] for sizes in self._port_sizes)
        return float(self._error(x, y, (np.abs(poles) + distance)[:, None])[0])

    @cached_property
    def _feet(self) -> Array:
        """The position nearest to each pole."""
        boundary, poles = self.boundary, self.spectrum.poles
        return boundary.to_axis(poles + boundary.depth(poles) * boundary.outward(poles)).imag

    def _error(self, x: Array, y: Array, reach: Array) -> Array:
        drive, output = self._port_errors
        moved = self.spectrum.defect_times(x) + EPS * reach * x + drive[:, None]
        return np.asarray(
            2 * ((y * moved).sum(axis=0) + output @ x + EPS * frobenius(self.system.D))
        )

    @cached_property
    def _port_sizes(self) -> tuple[Array, Array]:
        C, B = self._factors
        return np.linalg.norm(B, axis=1), np.linalg.norm(C, axis=0)

    @cached_property
    def _port_errors(self) -> tuple[Array, Array]:
        """Bounds on the errors of the rows of B and the columns of C, in the basis."""
        basis, inverse = self.spectrum.basis_sizes
        B, C = (np.linalg.norm(M, axis=1) for M in (self.system.B, self.system.C.T))
        unit = EPS + self.spectrum.rounding
        return unit * (inverse @ (B + basis @ self._port_sizes[0])), unit * (C @ basis)

    def _state_sizes(self, points: Array) -> tuple[Array, Array]:
        """How strongly each state of the basis is driven, and how strongly it is seen."""
        C, B = self._factors
        if self.spectrum.is_modal:
            weights = 1 / np.abs(pole_gaps(points, self.spectrum.poles))
            return self._port_sizes[0][:, None] * weights, self._port_sizes[1][:, None] * weights
        sizes = []
        for ports, is_dual in ((B, False), (adjoint(C), True)):
            if ports.shape[1] > _MIXTURES:
                ports = ports @ np.random.default_rng(0).normal(size=(ports.shape[1], _MIXTURES))
            shifts, columns = np.repeat(points, ports.shape[1]), np.tile(ports, len(points))
            states = self.spectrum.solve_in_basis(shifts, columns, conjugated=is_dual)
            sizes.append(np.linalg.norm(states.reshape(len(states), len(points), -1), axis=2))
        return sizes[0], sizes[1]

    @cached_property
    def pole_range(self) -> tuple[float, float]:
        """The least and greatest pole magnitude, as positions."""
        size = np.abs(self.axis_poles)
        size = size[size < 1 / EPS] if self.boundary.c else size  # without z = −1
        size = size[size > _INTEGRATOR * size.max(initial=0.0)]
        return (float(size.min()), float(size.max())) if size.size else (1.0, 1.0)

    def starts(self, budget: int | None = None) -> Array:
        """Positions where peaks are likely: about `budget` of them, or all if None."""
        poles = self.axis_poles
        low, high = self.pole_range
        count = int(_GRID_DENSITY * math.log10(high / low)) + _GRID_EXTRA
        offsets, clustered = np.array([-1.0, 0.0, 1.0]), np.zeros(0)
        if budget is not None and len(poles) * 3 + count > budget:
            count = min(count, budget // 4)
            poles = poles[np.argsort(-self._dominance())]
            poles = poles[poles.imag >= 0] if self.is_symmetric else poles
            poles = poles[np.sort(np.unique(poles, return_index=True)[1])[: budget // 4]]
        elif not self.spectrum.is_modal and _has_cluster(poles):
            inside = poles[np.abs(poles.real) > _UNDAMPED * np.abs(poles)]
            clustered = resolving_frequencies(inside, np.pi) if inside.size else clustered
        grid = low / 10 * (100 * high / low) ** np.linspace(0, 1, count)
        resonances = (poles.imag[:, None] + np.abs(poles.real)[:, None] * offsets).ravel()
        omega = np.concatenate([resonances, clustered, grid, -grid, self.span, [0.0]])
        return np.unique(omega[(omega >= self.span[0]) & (omega <= self.span[1])])

    def _dominance(self) -> Array:
        """The height of each pole's own resonance."""
        depth = np.maximum(np.abs(self.boundary.depth(self.spectrum.poles)), 1e-300)
        if not self.spectrum.is_modal:
            return np.asarray(1 / depth)
        return np.asarray(self._port_sizes[0] * self._port_sizes[1] / depth)


def _has_cluster(poles: Array) -> bool:
    """Whether several poles lie so close that the phase turns faster than their samples follow."""
    is_close = np.abs(poles[:, None] - poles) <= np.abs(poles.real) / 2
    return bool(is_close.sum(axis=0).max(initial=0) > 2)


class RefinedResponse(Response):
    """The same response with every value refined: many times slower, and as accurate as can be."""

    def __call__(self, omega: Array) -> Array:
        return self.enclosure(omega).G

    def sensitivity(self, omega: Array) -> Sensitivity:
        error = np.linalg.norm(self.enclosure(omega).spread, axis=(1, 2))
        return super().sensitivity(omega)._replace(error=error)


class RememberingResponse(Response):
    """For so many ports that a value costs a large product, and the safeguards ask for it again."""

    @cached_property
    def _known(self) -> dict[float, Array]:
        return {}

    def __call__(self, omega: Array) -> Array:
        known, positions = self._known, omega.tolist()
        wanted = [position for position in positions if position not in known]
        fresh = dict(zip(wanted, self.fast(np.array(wanted)), strict=True))
        if (len(known) + len(fresh)) * self.system.D.size <= _CHUNK_ENTRIES:
            known.update(fresh)
        stack = [
            fresh[position] if position in fresh else known[position] for position in positions
        ]
        return np.array(stack, dtype=complex).reshape(len(omega), *self.system.D.shape)


def evaluate(response: Response, function: Callable[[Array], Array], omega: Array) -> Array:
    """`function` of the response at many positions, in bounded memory."""
    step = response.chunk
    parts = [function(response(omega[k : k + step])) for k in range(0, len(omega), step)]
    return np.concatenate(parts) if parts else np.zeros(0)
