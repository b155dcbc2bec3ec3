"""The passivity test of a large sparse model.

A violation is reported only if the large model shows it, beyond the error of that value.
Passivity is proven only by a storage function.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy.optimize
from control.exception import ControlDimension

from ..engine.climb import climb
from ..linalg.arrays import EPS, Array, frobenius, merged_intervals
from ..linalg.boundary import band_spans, pole_frequency
from ..measures.gain import Violation
from ..measures.tolerances import ceiling_for
from ..models.limits import shortage_explained
from ..models.low_rank import changed_sparse
from ..models.model import Model
from ..models.regions import Region, chosen_region
from ..results import PassivityReport, pole_text
from ..results.outcomes import Outcome, Reason, violated_in
from ..results.passivity import not_passive
from .dissipation import stores_energy
from .piecewise import Piece, PiecewiseResponse
from .poles import Pole
from .solves import Resolvent
from .subspace import MATCHING_ROUNDS, Subspace

Examine: TypeAlias = Callable[[Model, str, float], PassivityReport]

# Two margins agree if they differ by this share of the gain.
_AGREEMENT = 1e-13
# A band of a local model counts if its violation exceeds this share of the window's gain.
_CLEAR_VIOLATION = 1e-6
# The peaks of so many resolved windows, and of as many others, are checked on the large model.
_CHECKED_WINDOWS = 4
# The distances, relative to a pole on the boundary, at which its residue is put to the test.
_BESIDE = (1e-2, 1e-5, 1e-8)
# Their angles from the normal. A residue with a small phase shows only at a grazing one, which
# must still leave the boundary by far more than rounding.
_TURNS = (0.0, 1.4, -1.4, math.pi / 2 - 1e-4, 1e-4 - math.pi / 2)


class _Profile(NamedTuple):
    """The violation of a local model at sorted positions."""

    piece: Piece
    omega: Array
    values: Array


class _Span(NamedTuple):
    """Violated positions; `is_clear` if the local model's error does not explain them."""

    low: float
    high: float
    is_clear: bool


@shortage_explained()
def examine_sparse(
    space: Subspace,
    kind: str,
    examine: Examine,
    tol: float = 1e-8,
    band: tuple[float, float] | None = None,
) -> PassivityReport:
    """Test one small model if that matches the large one, and otherwise one for each window.

    With a `band`, `examine` must keep to it too.
    """
    outputs, inputs = space.sys.D.shape
    if kind == "positive_real" and inputs != outputs:
        raise ControlDimension(
            f"kind='positive_real' needs as many inputs as outputs, but the model has {inputs} and "
            f"{outputs}; select matching ports, or for a gain bound use kind='bounded_real'"
        )
    test = _Test(space, kind, tol)
    is_settled, (pole, note) = space.settles(), space.unstable_pole()
    if pole and pole.is_outside:
        return test.unstable(pole)
    report = test.of_one_model(examine) if is_settled else None
    if report is None or (report.passive and pole and test.is_violated_beside(pole.value)):
        report = test.of_windows(pole, band)
    return test.worded(replace(report, exact=False), note)


class _Test:
    """The steps of one test, which all ask the large model, with its change, to confirm."""

    def __init__(self, space: Subspace, kind: str, tol: float) -> None:
        self.space, self.kind, self.tol, self.large = space, kind, tol, space.resolvent
        if space.change is not None:
            self.large = Resolvent(changed_sparse(space.sys, space.change))
        self.region: Region = chosen_region(None, space.sys.dt)
        self.measure = Violation(kind, *space.sys.D.shape)
        self.has_storage = space.change is None and stores_energy(space.sys, kind)
        self.allowance = ceiling_for(tol)

    def violation(self, point: complex) -> tuple[float, float, float]:
        """The violation of the large model, how much of it rounding explains, and the gain."""
        G, error = self.large.enclosure(point)
        gain = frobenius(G)
        return float(self.measure.values(G[None])[0]), error + 4 * EPS * gain, gain

    def is_violated(self, point: complex) -> bool:
        value, error, gain = self.violation(point)
        return value > max(error, self.allowance * gain * self.has_storage)

    def _frequency(self, pole: complex) -> float:
        return pole_frequency(pole, self.space.sys.dt, self.large.is_real)

    def unstable(self, pole: Pole) -> PassivityReport:
        reason = Outcome.UNSTABLE.worded(pole=pole_text(pole.value))
        frequency = self._frequency(pole.value)
        searched = "the poles of the model"
        return not_passive(
            reason, frequency=frequency, kind=self.kind, exact=False, searched=searched
        )

    def is_violated_beside(self, point: complex) -> bool:
        """Passivity holds beyond the boundary too, where a bad pole on it cannot hide."""
        boundary, fastest = self.space.boundary, self.large.fastest
        if np.isfinite(point):
            outward = complex(boundary.outward(np.array(point)))
            point += outward * max(float(boundary.depth(np.array(point))), 0.0)
            unit = outward * (abs(point) or fastest)
            steps = [unit * share for share in _BESIDE]
        else:
            point, steps = 0j, [max(fastest, 1.0) / share for share in _BESIDE]
        turns = np.exp(1j * np.array(_TURNS))
        return any(self.is_violated(complex(point + s * turn)) for s in steps for turn in turns)

    def of_one_model(self, examine: Examine) -> PassivityReport | None:
        """Match the large model at the worst frequency until they agree; None if they don't."""
        space = self.space
        for _ in range(MATCHING_ROUNDS):
            model, pole = space.stable_model(self.region)
            if pole and pole.is_outside:
                return self.unstable(pole)
            report = replace(examine(model, self.kind, self.tol), searched=space.summary())
            if math.isinf(report.margin):
                return self._of_faulty_poles(model, report)
            point = model.boundary.point(float(model.prewarped(report.frequency)))
            value, error, gain = self.violation(point)
            mismatch = abs(report.margin + value)
            agrees = mismatch <= self.tol * abs(report.margin) + _AGREEMENT * gain + error
            if agrees or not space.interpolate(point):
                break
        else:
            return None
        if self.is_violated(point):
            return report if report.bands else None
        if report.passive or not (report.proven or self.has_storage):
            return report
        # Only the small model's rounding shows a violation, unless the two models differ.
        is_marginal = abs(value) <= max(error, self.allowance * gain)
        return replace(report, passive=True, bands=[], margin=0.0) if is_marginal else None

    def _of_faulty_poles(self, model: Model, report: PassivityReport) -> PassivityReport | None:
        """Rounding scatters the small model's poles about the boundary, so they decide nothing."""
        if self.has_storage:
            return replace(report, passive=True, bands=[], margin=0.0, frequency=math.nan)
        omega = float(model.prewarped(np.nan_to_num(report.frequency, posinf=np.inf)))
        point = complex(math.inf) if math.isinf(report.frequency) else model.boundary.point(omega)
        if not self.is_violated_beside(point):
            return None
        return replace(report, proven=True, **_faulty_pole(point).fields)

    def of_windows(
        self, marginal: Pole | None, band: tuple[float, float] | None
    ) -> PassivityReport:
        """The worst margin and the bands of the local models."""
        response = PiecewiseResponse(self.large, self.region)
        boundary, dt = self.space.boundary, self.space.sys.dt
        spans = band_spans(band, dt, self.large.is_real) if band else [(-math.inf, math.inf)]
        profiles = self._profiles(response.pieces, spans)
        is_improper = bool(self.large.growing_gain())
        ends = [end for span in spans for end in span] if band else [0.0, math.inf]
        positions = [end for end in ends if math.isfinite(end) or dt or not is_improper]
        positions += self._worst_positions(response, profiles, spans)
        violated = [omega for omega in positions if self.is_violated(boundary.point(omega))]
        checked = {omega: self.violation(boundary.point(omega)) for omega in violated or positions}
        worst = max(checked, key=lambda omega: checked[omega][0] - checked[omega][1])
        value, error, _ = checked[worst]
        bands = self._bands(profiles, violated, spans) if violated else []
        report = not_passive(
            violated_in(len(bands), is_gain_bound=self.measure.bounded),
            bands=bands,
            margin=-value,
            frequency=boundary.frequency(worst, dt),
            kind=self.kind,
            exact=False,
            searched=response.summary(),
        )
        for pole in [complex(math.inf)] * is_improper + ([marginal.value] if marginal else []):
            if self.is_violated_beside(pole):
                frequency, reason = self._frequency(pole), _faulty_pole(pole)
                return replace(report, margin=-math.inf, frequency=frequency, **reason.fields)
        if violated:
            return report
        is_strict = -value > error and not (marginal or is_improper)
        margin = -value if -value > error else 0.0
        return replace(report, passive=True, strict=is_strict, margin=margin)

    def _profiles(self, pieces: list[Piece], spans: list[tuple[float, float]]) -> list[_Profile]:
        """One for each part of a piece that lies in a span."""
        parts = [
            piece._replace(samples=np.unique(piece.samples.clip(low, high)))
            for piece in pieces
            for low, high in spans
            if low <= piece.samples.max() and high >= piece.samples.min()
        ]
        return [_Profile(part, *self._samples(part)) for part in parts]

    def _worst_positions(
        self,
        response: PiecewiseResponse,
        profiles: list[_Profile],
        spans: list[tuple[float, float]],
    ) -> list[float]:
        positions, ranked = [], sorted(profiles, key=lambda profile: -profile.values.max())
        for is_resolved in (True, False):
            chosen = [profile for profile in ranked if profile.piece.is_resolved == is_resolved]
            for piece, omega, values in chosen[:_CHECKED_WINDOWS]:
                closer = self._profiles([response.close_up(piece, omega[values.argmax()])], spans)
                positions += [float(part.omega[part.values.argmax()]) for part in closer]
        return positions

    def _samples(self, piece: Piece) -> tuple[Array, Array]:
        """The violation, with the highest peak resolved, and each peak or dip that may cross 0."""

        def violation(omega: Array) -> Array:
            return self.measure.values(piece.response(omega))

        omega, values = piece.samples, violation(piece.samples)
        most, level = len(omega), min(values.max(), 0.0)
        omega, values = climb(violation, omega, values, self.tol, above=level, most=most)
        omega, values = climb(lambda w: -violation(w), omega, -values, self.tol, above=0, most=most)
        return omega, -values

    def _bands(
        self, profiles: list[_Profile], violated: list[float], limits: list[tuple[float, float]]
    ) -> list[tuple[float, float]]:
        """In rad/s. On a line, the last window speaks for all that lies beyond it."""
        boundary, dt = self.space.boundary, self.space.sys.dt
        far = max((profile.omega[-1] for profile in profiles), default=math.inf)
        spans = [span for profile in profiles for span in self._spans(*profile)]
        spans = [
            _Span(-math.inf if low == -far else low, math.inf if high == far else high, is_clear)
            for low, high, is_clear in spans
        ]
        points = [omega for omega in violated if math.isfinite(omega)] or violated
        spans += [_Span(omega, omega, is_clear=True) for omega in points]
        return [
            (boundary.frequency(max(low, first), dt), boundary.frequency(min(high, last), dt))
            for low, high in merged_intervals(np.array(spans)[:, :2]).tolist()
            if any(span.is_clear and low <= span.low <= high for span in spans)
            for first, last in limits
            if low <= last and high >= first
        ]

    def _spans(self, piece: Piece, omega: Array, values: Array) -> list[_Span]:
        if not piece.is_resolved:
            return []

        def violation(position: float) -> float:
            return float(self.measure.values(piece.response(np.array([position])))[0])

        def edge(inside: int, outside: int) -> float:
            if not 0 <= outside < len(omega):
                return float(omega[inside])
            a, b = sorted((omega[inside], omega[outside]))
            if math.isinf(b - a) or violation(a) * violation(b) >= 0:
                return float(omega[inside])
            return float(scipy.optimize.brentq(violation, a, b, xtol=EPS * (b - a)))

        floor = _CLEAR_VIOLATION * np.linalg.norm(piece.response(omega), axis=(1, 2))
        runs = np.flatnonzero(np.diff(np.r_[False, values > 0, False])).reshape(-1, 2)
        return [
            _Span(edge(first, first - 1), edge(stop - 1, stop), (values > floor)[first:stop].any())
            for first, stop in runs
        ]

    def worded(self, report: PassivityReport, note: str) -> PassivityReport:
        """Say what a verdict in favour rests on."""
        if not report.passive:
            return report
        report = replace(report, allowance=0.0 if report.strict else self.allowance)
        if self.has_storage:
            return replace(report, proven=True, **Outcome.HAS_STORAGE.worded().fields)
        reason = Outcome.NO_VIOLATION_FOUND.worded(searched=report.searched) + note
        return replace(report, proven=False, **reason.fields)


def _faulty_pole(pole: complex) -> Reason:
    where = pole_text(pole) if np.isfinite(pole) else "infinity"
    return Outcome.ACTIVE_POLE.worded(pole=where, cause="is of a kind that no passive model has")
