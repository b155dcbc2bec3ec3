"""The least feedback Δ at which a closed loop loses its gain bound or its passivity."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from ..engine.climb import climb, local_maxima
from ..engine.evidence import WITNESS_RESIDUAL, Curve, Finding, reciprocal
from ..engine.peak import Peak
from ..engine.response import Response, evaluate
from ..engine.search import maximize
from ..linalg.arrays import Array, adjoint, frobenius, spectral_norm
from ..measures.ascent import ascend, ascend_large, factors, onto_spectral_ball, strengths
from ..measures.loop import ComplexLoop, LoopMeasure, RealLoop
from ..measures.tolerances import STALLED
from ..progress import tick

Map = Callable[[Array], Array]

# The best unstructured Δ is worked out on a grid of this size, to start a local search from. Each
# frequency costs a minimization over the scalings, so a large Δ gets the smaller grid.
_STARTS, _LARGE_STARTS = 120, 24
# Further starts lie at ω_peak + k · (distance to the nearest pole), the scale on which G varies.
_OFFSETS_FROM_PEAK = -0.5, -0.15, 0.15, 0.5
# Direction and frequency alternate until 1/‖Δ‖ grows by less than the factor 1 + _SETTLED, which is
# well below the default `tol`. Convergence is linear, so the number of rounds is limited too.
_SETTLED = 1e-10
_MOST_ALTERNATIONS = 25
# The most steps of ascent in the direction of Δ: at a new frequency, and at one that is only tried.
# Every iterate is a witness, so a limit that is too low can only widen the bracket.
_STEPS, _TRIAL_STEPS = 60, 20
# No local search starts if lower ≥ value · (1 − max(tol, _FINEST_GAP)), as it could gain no more
# than that fraction. The value is the default `tol`.
_FINEST_GAP = 1e-8
# If a real Δ has nu + ny ≥ _COSTLY_PROOF, one round of its own proof costs as much as the whole
# complex search. That is not spent where the complex bound gives lower ≥ value · (1 − _NARROW).
_COSTLY_PROOF = 750
_NARROW = 1e-3


def loop_measure(response: Response, kind: str, field: str, nu: int, ny: int) -> LoopMeasure:
    """The measure for Δ of shape nu × ny, which closes the last inputs and outputs of the plant."""
    shape = response.system.outputs, response.system.inputs
    return (RealLoop if field == "real" else ComplexLoop)(kind, shape, nu, ny)


def least_harmful(
    response: Response,
    measure: LoopMeasure,
    tol: float,
    *,
    ceiling: float = math.inf,
    enough: float = 0.0,
    span: tuple[float, float] | None = None,
    hints: Array | None = None,
) -> Finding:
    """The least ‖Δ‖₂ that breaks the bound of `measure`: 1 / sup of the measure over `span`.

    Nothing is proven about Δ beyond `ceiling`. A Δ smaller than `enough` may be returned as it is
    found, with the lower bound 0. `hints` are frequencies ω to start from.
    """
    floor = 1 / ceiling if math.isfinite(ceiling) else -math.inf
    lower, gap = 0.0, max(tol, _FINEST_GAP)
    if isinstance(measure, RealLoop) and measure.is_large:
        # Every real Δ is a complex one, and that search costs a fraction. Often it settles both.
        relaxed = loop_measure(response, measure.kind, "complex", measure.nu, measure.ny)
        peak = maximize(response, relaxed, tol, floor=floor, span=span, hints=hints)
        finding, _ = _witnessed(response, measure, peak)
        if min(finding.value * (1 - tol), ceiling) <= finding.lower:
            return finding
        lower, hints = finding.lower, np.append(() if hints is None else hints, peak.omega)
        if measure.nu + measure.ny >= _COSTLY_PROOF:
            gap, enough = max(gap, _NARROW), max(enough, lower / (1 - _NARROW))
    peak = maximize(
        response, measure, tol, floor=floor, span=span, hints=hints, enough=reciprocal(enough)
    )
    finding, delta = _witnessed(response, measure, peak)
    finding = replace(finding, lower=max(finding.lower, lower))
    is_open = min(finding.value, ceiling) * (1 - gap) > finding.lower
    if is_open and isinstance(measure, RealLoop):
        search = DirectionSearch(response, measure, onto_spectral_ball, span=span)
        starts = [] if delta is None else [(delta, peak.omega)]
        return search.improve(finding, starts + search.pointwise_starts(peak.omega), tol)
    return finding


def _witnessed(
    response: Response, measure: LoopMeasure, peak: Peak
) -> tuple[Finding, Array | None]:
    """The finding of a peak, and the Δ proposed for it, even if that fails its check."""
    delta = measure.perturbation(measure.blocks(peak.G))
    curves = (Curve(response.system, response.boundary, measure),)
    finding = Finding(None, math.inf, reciprocal(peak.bound), peak.omega, response.boundary, curves)
    if delta is not None and measure.residual(peak.G, delta) <= WITNESS_RESIDUAL:
        finding = finding.attained_by(delta, spectral_norm(delta), peak)
    return finding, delta


def onto_frobenius_sphere(z: Array) -> Array:
    """z scaled to norm one."""
    return z / (frobenius(z) or 1.0)


class DirectionSearch:
    """Local search for a witness: over the direction of Δ = embed(z), and over frequency.

    It maximizes the strength of z: the reciprocal of its least multiple that breaks the bound.
    `project` maps onto the unit sphere of the norm, and `restrict` is the adjoint of `embed`.
    """

    def __init__(
        self,
        response: Response,
        measure: LoopMeasure,
        project: Map,
        embed: Map = np.asarray,
        restrict: Map = np.asarray,
        span: tuple[float, float] | None = None,
    ) -> None:
        self.response, self.measure = response, measure
        self.project, self.embed, self.restrict = project, embed, restrict
        low, high = span or response.span
        self.is_large = measure.is_large
        grids = response.starts(), response.starts(_LARGE_STARTS if self.is_large else _STARTS)
        self.grid, self.coarse = (grid[(grid >= low) & (grid <= high)] for grid in grids)

    def pointwise_starts(self, near: float, count: int = 4) -> list[tuple[Array, float]]:
        """Up to `count` starts (z, ω), each from the best unstructured Δ at one frequency.

        The measure is sampled on the coarse grid and around `near`. The two highest samples come
        first, then the highest local maxima.
        """
        omega = self.coarse
        if math.isfinite(near) and self.response.system.n:
            width = np.abs(1j * near - self.response.axis_poles).min()
            omega = np.union1d(omega, near + width * np.array(_OFFSETS_FROM_PEAK))
            omega = omega[(omega >= self.grid[0]) & (omega <= self.grid[-1])]
        values = evaluate(self.response, self.measure.values, omega)
        peaks = local_maxima(values)
        order = np.concatenate([np.argsort(-values)[:2], peaks[np.argsort(-values[peaks])]])
        starts = []
        for k in list(dict.fromkeys(order))[:count]:
            delta = self.measure.perturbation(self.measure.blocks(self.response.at(omega[k])))
            if delta is not None:
                starts.append((self.restrict(delta), float(omega[k])))
        return starts

    def critical_frequency(self, z: Array, near: float) -> float:
        """The frequency ω at which growing multiples of this direction break the bound first."""
        X, Y = factors(self.embed(z))
        # With Δ = X Y*, the plant matters only through Y* and X, which leaves rank(Δ) loop ports.
        kind, nz, nw = self.measure.kind, self.measure.nz, self.measure.nw
        thin = self.response.system.between(
            block_diag(np.eye(nz), adjoint(Y)), block_diag(np.eye(nw), X)
        )
        response, identity = self.response.of(thin), np.eye(X.shape[1])
        measure = loop_measure(response, kind, "complex", *identity.shape)

        def strength(omega: Array) -> Array:
            return evaluate(
                response, lambda G: np.abs(strengths(measure.blocks(G), identity, identity)), omega
            )

        omega = np.union1d(self.grid, [near])
        # The two highest peaks are resolved more finely than `refine` tests for progress.
        omega, values = climb(strength, omega, strength(omega), _SETTLED / 10, most=2)
        return float(omega[values.argmax()])

    def refine(self, z: Array, omega: float) -> tuple[float, Array, float]:
        """(strength, z, ω) by maximizing over z and over ω in turn.

        That converges slowly along a ridge, so each step in ω is repeated, and doubled, while the
        strength grows.
        """

        def at(z: Array, omega: float, steps: int = _STEPS) -> tuple[float, Array, float]:
            """(strength, z, ω) after an ascent in z at this frequency."""
            H = self.measure.blocks(self.response.at(omega))
            if self.is_large and self.embed is np.asarray and z.any():
                return *ascend_large(H, z, self.project, steps), omega
            return *ascend(H, z, self.project, steps, self.embed, self.restrict), omega

        best = at(self.project(z / (frobenius(z) or 1.0)), omega)
        for _ in range(_MOST_ALTERNATIONS):
            tick()
            trial = at(best[1], self.critical_frequency(best[1], best[2]))
            stride = trial[2] - best[2] if math.isfinite(trial[2] + best[2]) else 0.0
            while stride and self.grid[0] <= trial[2] + stride <= self.grid[-1]:
                further = at(trial[1], trial[2] + stride, _TRIAL_STEPS)
                if further[0] <= trial[0] * (1 + STALLED):
                    break
                trial, stride = further, 2 * stride
            if trial[0] <= best[0] * (1 + _SETTLED):
                break
            best = trial
        return at(best[1], self.critical_frequency(best[1], best[2]), 0)

    def improve(self, finding: Finding, starts: list[tuple[Array, float]], tol: float) -> Finding:
        """The finding with the best witness from these starts; its `delta` is then z."""
        for start, omega in starts:
            if finding.value * (1 - tol) <= finding.lower:
                break
            strength, z, omega = self.refine(start, omega)
            if reciprocal(strength) < finding.value:
                G, spread = self.response.enclosure(np.array([omega]))
                if self.measure.residual(G[0], self.embed(z / strength)) <= WITNESS_RESIDUAL:
                    error = float(self.measure.errors(G, spread, np.array([strength]))[0])
                    peak = Peak(strength, omega, math.inf, G[0], error)
                    trial = replace(finding, omega=omega).attained_by(
                        z / strength, 1 / strength, peak
                    )
                    finding = trial if trial.value < finding.value else finding
        return finding
