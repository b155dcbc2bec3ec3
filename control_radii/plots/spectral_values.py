"""μ of a transfer matrix on a grid of the complex plane."""

from __future__ import annotations

import numpy as np

from ..engine.response import Response
from ..linalg.arrays import Array, largest_singular_values
from ..linalg.boundary import Boundary
from ..linalg.realization import Realization
from ..measures.real_gain import RealVectorGain
from ..measures.real_mu import mu_by_values
from ..progress import tick

# Grid points are shifted by OFF_POLE times the window's extent, so that none lies exactly on a
# pole: far less than a pixel, but some 450 eps.
OFF_POLE = 1e-13
# μ_R is the infimum of σ2 over a scaling γ in (0, 1]. For a plot, log γ is sought in [−10, 0] and
# to within 0.015, which changes σ2 by about 3% at most, and by far less at a smooth minimum.
# The best γ shrinks with Im G, so it can be below e⁻¹⁰ where G is nearly real. The value that is
# plotted there is then an upper bound on μ_R.
_LEAST_LOG_GAMMA, _LOG_GAMMA_WIDTH = -10.0, 0.015


def real_mu_values(G: Array) -> Array:
    """μ_R of a stack, to plotting accuracy."""
    if 1 in G.shape[1:]:
        return RealVectorGain(G[0].size).values(G)
    return mu_by_values(G, _LEAST_LOG_GAMMA, _LOG_GAMMA_WIDTH)[0]


def on_grid(system: Realization, x: Array, y: Array, field: str) -> Array:
    """σ1 or μ_R of G(x + jy), in rows for y; for a scalar G and real Δ, G itself.

    Each column is a frequency response along the line Re λ = x. For real data only y ≥ 0 is
    evaluated, since G(λ̄) is the conjugate of G(λ).
    """
    heights, back = np.unique(np.abs(y) if system.is_real else y, return_inverse=True)
    columns = []
    for abscissa in x:
        tick()
        response = Response(system, Boundary(1.0, float(abscissa), 0.0, 1.0), system.spectrum)
        G = response(heights + OFF_POLE * np.ptp(y))
        if field == "complex":
            columns.append(largest_singular_values(G))
        else:
            columns.append(G[:, 0, 0] if system.D.size == 1 else real_mu_values(G))
    values = np.array(columns).T[back]
    return np.where((y < 0)[:, None] & system.is_real, values.conj(), values)
