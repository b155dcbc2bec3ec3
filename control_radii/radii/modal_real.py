"""The supremum of μ_R for a block diagonal model, without an eigenvalue problem."""

from __future__ import annotations

import math

import numpy as np
import scipy.optimize

from ..engine.certificates.branch_bound import is_modal_and_large, supremum
from ..engine.certificates.expansions import Direct
from ..engine.measure import Measure
from ..engine.peak import Peak
from ..engine.real_axis_crossings import at_roots
from ..engine.response import Response
from ..linalg.arrays import EPS, largest_singular_values
from ..measures.intervals import real_bounds

# If min(p, m) > _MOST_PORTS, the scalings of all intervals cost more than a Hamiltonian eigenvalue
# problem, which is then used if the model is small enough for it.
_MOST_PORTS = 8
# The scalings of one interval take about _SCALING_COST + _ENTRY_COST · p · m nanoseconds.
_SCALING_COST, _ENTRY_COST = 2e5, 1e4


def modal_real_peak(response: Response, measure: Measure | None, tol: float) -> Peak | None:
    """sup μ_R by branch and bound over intervals of frequency; `measure` is None for a scalar.

    None to defer to the Hamiltonian eigenvalue test, which needs a model small enough for it.
    """
    shape, can_defer = response.system.D.shape, response.allows_dense_work
    if not is_modal_and_large(response) or (can_defer and min(shape) > _MOST_PORTS):
        return None
    ends = np.union1d(response.span, 0.0)
    G = response(ends)
    is_real = ~G.imag.any(axis=(1, 2))
    values = np.where(is_real, largest_singular_values(G), 0.0)

    def attain(intervals: Direct, k: int) -> tuple[float, float]:
        """(μ_R, ω) at the middle of interval k or, for a scalar, where it is real."""
        if measure is None:
            return _crossing(response, intervals, k)
        omega = intervals.frequencies(0.0)[[k]]
        return float(measure.values(response(omega))[0]), float(omega[0])

    # Where G is real at an end or at 0, μ_R = σ1, which may jump above the values nearby.
    start = float(values.max()), float(ends[values.argmax()])
    cost = (_SCALING_COST + _ENTRY_COST * math.prod(shape)) * (min(shape) > 1)
    value, omega, bound = supremum(
        response, response.span, real_bounds, attain, start, tol, cost=cost
    )
    # The bracket must close with a tenth of `tol` to spare, for the error of the witness.
    if can_defer and bound > value * (1 + tol * 0.9):
        return None
    at, is_end = np.array([omega]), omega in ends[is_real]
    if measure is None:
        g, error = at_roots(response, at, np.array([is_end]), None)
        if abs(g[0]) <= 2 * error[0] or not value:  # too inaccurate to give a witness
            return Peak(0.0, math.nan, bound, np.zeros((1, 1)))
        return Peak(abs(g[0]), omega, bound, g.reshape(1, 1), float(error[0]))
    G, spread = response.enclosure(at)
    error = measure.errors(G, spread, np.array([value]))
    return Peak(value, omega, bound, G[0].real if is_end else G[0], float(error[0]))


def _crossing(scalar: Response, intervals: Direct, k: int) -> tuple[float, float]:
    """(|g|, ω) at a root of Im g in interval k; (0, NaN) if Im g keeps its sign there.

    The root may lie on the interval's edge, so the interval is widened by half.
    """

    def frequency(tau: float) -> float:
        return float(np.clip(intervals.frequencies(tau)[k], *scalar.span))

    def g(omega: float) -> complex:
        return complex(scalar(np.array([omega])).item())

    low, high = sorted(map(frequency, (-1.5, 1.5)))
    if math.isinf(high - low) or np.sign(g(low).imag) * np.sign(g(high).imag) >= 0:
        return 0.0, math.nan
    # 4 ε is the least `rtol` that brentq accepts; `xtol` is made negligible.
    root = scipy.optimize.brentq(lambda w: g(w).imag, low, high, xtol=1e-300, rtol=4 * EPS)
    return abs(g(root)), float(root)
