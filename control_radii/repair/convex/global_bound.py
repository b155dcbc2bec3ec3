"""A lower bound on the H2 change that also covers changes along weakly controllable states.

Whatever C does, each entry of ΔG lies in the span of the model's poles. That space has an
orthonormal basis of all-pass products (Takenaka and Malmquist), which needs no Gramian. The
least change in it that meets the cuts of a repair bounds every repair from below.
"""

from __future__ import annotations

import numpy as np

from ...engine.response import Response
from ...linalg.arrays import Array
from ...linalg.least_norm import Infeasible, LeastNorm
from .problem import Cuts


def lower_bound(response: Response, cuts: Cuts, *, frees_D: bool) -> float:
    """The least H2 norm of a ΔG with Re ⟨ports[k], ΔG(omega[k])⟩ ≤ limits[k] for every k.

    It is 0 if these cuts contradict each other. With `frees_D`, ΔG may have a constant term.
    """
    omega, ports, limits = cuts
    if not len(limits):
        return 0.0
    points, is_symmetric = response.boundary.points(omega), response.is_symmetric
    if is_symmetric:  # a real ΔG meets the mirror image of each cut too
        points, ports = np.r_[points, points.conj()], np.r_[ports, ports.conj()]
        limits = np.tile(limits, 2)
    basis = _orthonormal_functions(response, points, frees_D=frees_D)
    flat = ports.reshape(len(ports), -1)
    # Only the Gram matrix of the cuts' normals matters, so any factor of it can stand for them. Its
    # eigenvalues are raised by their rounding, which can only lower the bound.
    values, vectors = np.linalg.eigh(((basis.conj() @ basis.T) * (flat @ flat.conj().T)).real)
    normals = vectors * np.sqrt(np.maximum(values, 0) + 1e-15 * values[-1])
    nothing = np.zeros((0, len(limits))), np.zeros(0)
    try:
        return LeastNorm(np.ones(len(limits)), *nothing).solve(normals, limits).lower
    except Infeasible:
        return 0.0


def _orthonormal_functions(response: Response, points: Array, *, frees_D: bool) -> Array:
    """The Takenaka-Malmquist functions, a row of values for each point; `frees_D` adds a 1.

    With poles pₖ, in continuous and in discrete time,

        φₖ(s) = √(−2 Re pₖ) / (s − pₖ) · Πᵢ (s + conj pᵢ) / (s − pᵢ),      over i < k,
        φₖ(z) = √(1 − |pₖ|²) / (z − pₖ) · Πᵢ (1 − z conj pᵢ) / (z − pᵢ).
    """
    poles, is_finite = response.spectrum.poles, np.isfinite(points)
    at = np.where(is_finite, points, 0.0)[:, None]
    if response.boundary.c:
        weight, zeros = np.sqrt(1 - np.abs(poles) ** 2), 1 - poles.conj() * at
    else:
        weight, zeros = np.sqrt(-2 * poles.real), at + poles.conj()
    all_pass = np.cumprod(np.c_[np.ones(len(at)), zeros / (at - poles)], axis=1)[:, :-1]
    functions = weight / (at - poles) * all_pass * is_finite[:, None]
    return np.asarray(np.c_[functions, np.ones((len(at), int(frees_D)))])
