"""Matrix polynomials: validation, and the state-space form of their inverse."""

from __future__ import annotations

from typing import Any

import control as ct
import numpy as np
import scipy.linalg
from control.exception import ControlDimension

from ..linalg.arrays import EPS, Array
from ..linalg.boundary import Timebase, boundary_of
from ..linalg.conditioning import conditioned
from ..linalg.pencil import standard_form
from ..linalg.realization import Realization
from .checks import numeric, require_memory


def coefficients_of(coeffs: Any) -> Array:
    """The coefficients, highest power first, as scalars or as a stack of square matrices."""
    if isinstance(coeffs, ct.TransferFunction):
        if not coeffs.issiso():
            raise ControlDimension(
                "only a SISO transfer function stands for a polynomial; pass the coefficients"
            )
        coeffs = coeffs.den_array[0, 0]
    if isinstance(coeffs, ct.InputOutputSystem):
        raise TypeError(
            "coeffs must be coefficients or a SISO TransferFunction; for other systems use "
            "stability_radius, or convert with control.tf"
        )
    if isinstance(coeffs, list | tuple):
        coeffs = [numeric(item, f"coefficient {k}") for k, item in enumerate(coeffs)]
        if len(shapes := {item.shape for item in coeffs}) > 1:
            raise ControlDimension(f"the coefficients must have one shape, not {sorted(shapes)}")
    stack = numeric(coeffs, "coeffs")
    if not stack.size or stack.ndim not in (1, 3) or stack.shape[1:2] != stack.shape[2:]:
        raise ControlDimension(
            "coeffs must be a sequence of scalars or of square matrices, highest power first, "
            f"but has shape {stack.shape}"
        )
    return stack


def as_matrices(stack: Array) -> Array:
    """Scalar coefficients as 1 × 1 matrices."""
    return stack[:, None, None] if stack.ndim == 1 else stack


def is_singular(matrix: Array) -> bool:
    """Whether σmin ≤ n · eps · σmax, once rows and columns are scaled to a largest entry of 1."""
    if not (matrix.any(axis=0).all() and matrix.any(axis=1).all()):
        return True
    matrix = matrix / np.abs(matrix).max(axis=1, keepdims=True)
    sigma = np.linalg.svd(matrix / np.abs(matrix).max(axis=0), compute_uv=False)
    return bool(sigma[-1] <= len(matrix) * EPS * sigma[0])


def companion_pencil(P: Array) -> tuple[Realization, Array]:
    """(system, E) of the block companion form of P(λ) = P[0] λ^d + ... + P[d].

    Its outputs are its states, λ^i P(λ)⁻¹ u for i = d − 1, ..., 0.
    """
    degree, n = len(P) - 1, P.shape[1]
    require_memory(degree * n, is_complex=np.iscomplexobj(P))
    A = np.eye(degree * n, k=-n, dtype=P.dtype)
    A[:n] = -np.hstack(list(P[1:]))
    system = Realization(A, np.eye(degree * n, n), np.eye(degree * n), np.zeros((degree * n, n)))
    return system, scipy.linalg.block_diag(P[0], np.eye((degree - 1) * n))


def powers_of_inverse(P: Array, dt: Timebase) -> Realization:
    """A realization of the stack of λ^i P(λ)⁻¹, i = d, ..., 0, for an invertible P[0]."""
    if len(P) == 1:
        return Realization.static(np.linalg.inv(P[0]))
    system, E = companion_pencil(P)
    core, n = conditioned(standard_form(system, E).proper, boundary_of(dt)).core, P.shape[1]
    A, B, C, D = core.matrices
    # The block for i = d is λ times that for d − 1, and λ C (λI − A)⁻¹B = C A (λI − A)⁻¹B + C B.
    return core.with_ports(B, np.vstack([C[:n] @ A, C]), np.vstack([C[:n] @ B, D]))
