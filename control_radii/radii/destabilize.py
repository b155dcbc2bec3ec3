"""The least constant feedback that moves a pole onto the boundary of a region."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from ..models.checks import EPS, Array
from ..models.realization import Realization, spectral_norm
from ..models.regions import Boundary, Region
from ..numerics.levelset import maximize
from ..numerics.measures import Gain, Measure
from ..numerics.real_gain import RealGain, RealVectorGain, real_positions
from ..numerics.real_mu import real_perturbation
from ..numerics.response import Response, Spectrum
from ..passivity.verdict import pole_text
from .evidence import Curve, Finding, least, reciprocal


def instability(spectrum: Spectrum, region: Region, noun: str = "pole") -> str:
    """Why the spectrum is not inside the region; empty if it is."""
    for boundary in region.boundaries():
        sides = spectrum.sides(boundary)
        if (sides <= 0).any():
            k = np.argmin(np.where(sides == sides.min(), boundary.depth(spectrum.poles), np.inf))
            where = "outside" if sides[k] else "on the boundary of"
            pole = pole_text(spectrum.poles[k])
            return f"not stable to begin with: the {noun} at {pole} is {where} {region}"
    return ""


def searched_boundaries(system: Realization, region: Region) -> list[Boundary]:
    """The region's boundaries, without a ray that mirrors another for real data."""
    return [b for b in region.boundaries() if not (system.is_real and b.span[1] == 0)]


def least_destabilizing(
    system: Realization,
    spectrum: Spectrum,
    region: Region,
    field: str,
    tol: float,
    real_measure: Callable[[int, int], Measure] | None = None,
) -> Finding:
    """The stability radius of u = Δy. To leave an intersection is to leave one of its parts."""
    responses = [Response(system, b, spectrum) for b in searched_boundaries(system, region)]
    if field == "complex":
        return least([_complex(response, tol) for response in responses])
    return least([_real(response, tol, real_measure) for response in responses])


def _finding(
    response: Response, measure: Measure | None, delta: Array | None, bound: float, omega: float
) -> Finding:
    value = math.inf if delta is None else spectral_norm(delta)
    curve = Curve(response.system, response.boundary, measure)
    return Finding(delta, value, reciprocal(bound), omega, response.boundary, (curve,))


def _complex(response: Response, tol: float) -> Finding:
    measure = Gain(*response.system.D.shape)
    peak = maximize(response, measure, tol)
    U, sigma, Vh = np.linalg.svd(peak.G, full_matrices=False)
    delta = np.outer(Vh[0], U[:, 0]).conj() / sigma[0] if sigma[0] else None
    return _finding(response, measure, delta, peak.bound, peak.omega)


def _live_directions(*blocks: Array) -> Array:
    """A real orthonormal basis for the columns of the blocks, whatever their units."""
    columns = np.hstack([part for block in blocks for part in (block.real, block.imag)])
    size = np.linalg.norm(columns, axis=0)
    if not size.any():
        return columns[:, :0]
    U, sigma, _ = np.linalg.svd(columns[:, size > 0] / size[size > 0], full_matrices=False)
    rank = int((sigma > 8 * EPS * sigma[0]).sum())
    return np.eye(len(U)) if rank == len(U) else U[:, :rank]


def _real(
    response: Response, tol: float, real_measure: Callable[[int, int], Measure] | None
) -> Finding:
    system = response.system
    # Repeated or idle ports would hide that G is a scalar or a vector, where μ_R degenerates.
    outputs, inputs = _live_directions(system.C, system.D), _live_directions(system.B.T, system.D.T)
    p, m = outputs.shape[1], inputs.shape[1]
    if not (p and m):
        return _finding(response, None, None, 0.0, math.nan)
    reduced = response.of(system.between(outputs.T, inputs))
    measure: Measure | None = None
    if p == m == 1:
        omega = real_positions(reduced)
        values = np.array([reduced.at(w).real for w in omega]).reshape(-1)
        values *= np.abs(values) > _rounding_error(reduced, omega)
        if not values.any():
            return _finding(reduced, None, None, 0.0, math.nan)
        k = np.abs(values).argmax()
        G, where = values[k].reshape(1, 1), float(omega[k])
        bound = abs(values[k]) * (1 + tol / 4) + abs(reduced(omega[[k]]).real.item() - values[k])
    else:
        if p == 1:
            reduced = Response(reduced.system.transposed(), response.boundary)
        if min(p, m) == 1:
            measure = RealVectorGain(max(p, m))
        else:
            measure = (real_measure if real_measure and (p, m) == system.D.shape else RealGain)(
                p, m
            )
        peak = maximize(reduced, measure, tol)
        G, where, bound = peak.G.T if p == 1 else peak.G, peak.omega, peak.bound
    delta = real_perturbation(G)
    return _finding(
        reduced, measure, None if delta is None else inputs @ delta @ outputs.T, bound, where
    )


def _rounding_error(scalar: Response, omega: Array) -> Array:
    """Below this, g is a zero on the boundary rather than the mark of a huge radius."""
    _, B, C, D = scalar.system.matrices
    points = scalar.boundary.points(omega)
    finite = np.isfinite(points)
    error = np.full(len(omega), abs(D.item()))
    states = scalar.spectrum.solve(points[finite], np.tile(B, int(finite.sum())))
    error[finite] += np.abs(C[0]) @ np.abs(states)
    return np.asarray(8 * EPS * error)
