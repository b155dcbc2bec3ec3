"""The response to the last digit, with a bound on what is left of its error.

Method. Iterative refinement of x = (λI − A)⁻¹B. The residual r = B − (λI − A)x is formed in
extended precision, from A itself and from a λ that lies exactly on the boundary. With
y = C(λI − A)⁻¹, the last correction δ, the sum c of all corrections and the relative error ρ of the
model's entries, to first order and entry by entry::

    |error of G| ≤ (ε + ρ)(|C||x| + |y||B| + |D|)    rounding of B, C, D and of the result
                 + |C|(2|δ| + ε|c|)                  what refinement has left
                 + ε |y|(|A||δ| + |r|)               rounding of the last residual
                 + (ρ/ε) |y| entry_error(A) |x|      rounding of A, if it was computed

Cost. About twenty products with A per port and point.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..linalg.arrays import EPS, Array, adjoint
from ..linalg.boundary import Boundary
from ..linalg.extended import product, sparse_product, total, two_product, two_sum
from ..linalg.realization import Realization
from ..linalg.spectrum import Spectrum

# Eight corrections reach ε if each gains two digits. Slower convergence is cut short, and shows as
# a large last correction in the error bound.
_MOST_CORRECTIONS = 8
# If max|δ| ≤ _SMALL_STEP · max|x|, the residual is updated in working precision. Its rounding,
# ε|A||δ|, is then ten digits below that of a plain solve, and is part of the bound.
_SMALL_STEP = 1e-10
# Refinement has failed, and the error is inf, if max|δ| exceeds both max|first δ|/_LEAST_GAIN and
# _LARGE_STEP · max|x|. A correction that neither shrinks nor is small does not measure the error.
_LEAST_GAIN, _LARGE_STEP = 10, 1e-3


class Enclosure(NamedTuple):
    """Stacks of matrices: each entry of the true response is within `spread` of that of `G`."""

    G: Array
    spread: Array


def precise_depth(boundary: Boundary, points: Array) -> Array:
    """`Boundary.depth` to full relative accuracy, for points within rounding of the boundary.

    For a circle, whose centre must be real, r − |z − centre| ≈ (r² − |z − centre|²)/(2r) is summed
    in extended precision. A line gets the plain depth, which is that accurate if it is vertical.
    """
    if not boundary.is_circle:
        return boundary.depth(points)
    centre, radius = boundary.circle
    real, low = two_sum(points.real, np.full(points.shape, -centre.real))
    parts = np.array([np.full(points.shape, radius), real, points.imag])
    squares, errors = two_product(parts, parts * np.array([[1], [-1], [-1]]))
    return np.asarray(total([*squares, *errors, -2 * real * low], 2)[0] / (2 * radius))


def image(spectrum: Spectrum, states: Array) -> list[Array]:
    """Terms that sum to A · states in extended precision, the largest first."""
    is_sparse = spectrum.is_block_diagonal
    terms = list(
        sparse_product(spectrum.operator, states)
        if is_sparse
        else product(spectrum.A[None], states[None], 2)
    )
    return terms if spectrum.remainder is None else [*terms, spectrum.remainder @ states]


def enclose(system: Realization, boundary: Boundary, points: Array) -> Enclosure:
    """G at finite points λ of the boundary, with the error bound at the top of this module."""
    (_, B, C, D), spectrum = system.matrices, system.spectrum
    count, (p, m) = len(points), D.shape
    shifts, rhs = np.repeat(points, m), np.tile(B, count).astype(complex)
    # The rounded point misses the boundary: λ + offset lies on it.
    offset = np.repeat(precise_depth(boundary, points) * boundary.outward(points), m)

    def precise_residual(rhs: Array, x: Array) -> Array:
        """rhs − ((λ + offset) I − A) x, summed in extended precision."""
        high, *low = image(spectrum, x)
        real, imag = two_product(-shifts.real, x), two_product(-shifts.imag, 1j * x)
        terms = [high, real[0], imag[0], rhs, *low, real[1], imag[1], -offset * x]
        return np.asarray(total(terms, 2)[0])

    x = spectrum.solve(shifts, rhs)
    residual = precise_residual(rhs, x)
    step = first = correction = spectrum.solve(shifts, residual)
    for _ in range(_MOST_CORRECTIONS):
        if (np.abs(C) @ np.abs(step) <= EPS * (np.abs(C) @ np.abs(x))).all():
            break
        is_small = np.abs(step).max() <= _SMALL_STEP * np.abs(x).max(axis=0).min()
        residual = (
            residual + spectrum.operator @ step - shifts * step
            if is_small
            else precise_residual(residual, step)
        )
        step = spectrum.solve(shifts, residual)
        correction = correction + step
    high, low = product(C[None], x[None], 2)
    G = (_stacked(high, count) + D) + _stacked(low + C @ correction, count)
    has_failed = np.abs(step).max(axis=0) > np.maximum(
        np.abs(first).max(axis=0) / _LEAST_GAIN, _LARGE_STEP * np.abs(x).max(axis=0)
    )
    x = np.abs(x + correction)
    y = spectrum.solve(np.repeat(points, p), np.tile(adjoint(C), count), conjugated=True)
    y = np.abs(_stacked(y, count)).swapaxes(1, 2)
    spread = (EPS + spectrum.rounding) * (
        _stacked(np.abs(C) @ x, count) + y @ np.abs(B) + np.abs(D)
    )
    spread += _stacked(np.abs(C) @ (2 * np.abs(step) + EPS * np.abs(correction)), count)
    spread += EPS * y @ _stacked(spectrum.magnitude @ np.abs(step) + np.abs(residual), count)
    if spectrum.rounding:
        spread += spectrum.rounding / EPS * y @ _stacked(spectrum.entry_error @ x, count)
    spread[has_failed.reshape(count, m).any(axis=1)] = np.inf
    return Enclosure(G, spread)


def _stacked(columns: Array, count: int) -> Array:
    """One matrix per point, from their columns side by side."""
    return columns.reshape(len(columns), count, -1).swapaxes(0, 1)
