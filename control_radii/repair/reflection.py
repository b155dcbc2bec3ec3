"""Stabilization by mirroring the unstable poles, which keeps the magnitude response.

Method. G is multiplied by an all-pass factor whose zeros are the unstable poles and whose poles
are their mirror images. That is a state feedback of least energy, found for one real pole or
complex pair at a time at the end of a Schur form. The singular values of G stay as they are.

Caveats. A pole whose image lacks the margin is mirrored in a shifted boundary, which changes the
magnitude near it. A pole that is uncontrollable (or unobservable, if the factor stands at the
outputs) is mirrored in A alone.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.linalg

from ..linalg.arrays import EPS, Array, adjoint, frobenius, hermitian_part
from ..linalg.realization import Realization
from ..models.model import Model

# A pole counts as uncontrollable if its rows b of Q*B have ‖b‖ ≤ _UNCONTROLLABLE · ‖B‖. The
# feedback grows as 1/‖b‖, so its rounding changes G by about ε‖B‖/‖b‖, while ignoring b changes G
# by about ‖b‖/‖B‖. The two are equal at √ε.
_UNCONTROLLABLE = EPS**0.5
# A moved pole gets Re λ ≤ −margin · _MARGIN_FACTOR, or |λ| ≤ (1 − margin) / _MARGIN_FACTOR. The
# extra 1e-9 is far above the rounding of a well-conditioned pole, and too small to matter.
_MARGIN_FACTOR = 1 + 1e-9
# Rounded coefficients are taken to have moved a pole p from z = 1 only if |p − 1| is at most this.
# It is about ε^(1/3), by which rounding splits a triple root.
_MAX_INTEGRATOR_OFFSET = 1e-5
# The error message of keep_dc for a model with an integrator.
_NO_DC_GAIN = "an integrator has no DC gain to keep; use keep_dc=False"


class Reflected(NamedTuple):
    """The new model, whose A is Q T Q*."""

    system: Realization
    Q: Array
    T: Array


def reflected(model: Model, margin: float, *, keep_dc: bool) -> Reflected:
    """The core with its unstable poles mirrored.

    The all-pass factor stands at the inputs or at the outputs, whichever changes the matrices less.
    The second is the first, applied to the transposed model.
    """
    system, discrete = model.core, model.discrete
    dc_radius = _integrator_radius(model) if keep_dc else None
    transposed, Q, T = _at_inputs(system.transposed(), margin, dc_radius, discrete=discrete)
    A, B, C, D = transposed.matrices
    options = (
        _at_inputs(system, margin, dc_radius, discrete=discrete),
        Reflected(Realization(A.T, C.T, B.T, D.T), Q.conj()[:, ::-1], T.T[::-1, ::-1]),
    )
    return min(options, key=lambda option: frobenius(option.system.block() - system.block()))


def _integrator_radius(model: Model) -> float:
    """The radius of a disc around s = 0, or z = 1, that holds the integrators and no other pole.

    An integrator is a pole within twice its error bound of that point, on either side of the
    boundary. Discrete time adds `_MARGIN_FACTOR` − 1 to that distance, and for a transfer function
    what the rounding of its denominator explains. The radius is half the distance to the nearest
    other pole, or 0 without integrators.
    """
    spectrum = model.core.spectrum
    gaps = np.abs(spectrum.poles - model.discrete)
    errors = 2 * spectrum.pole_errors(model.boundary)
    is_integrator = gaps <= errors + model.discrete * (_MARGIN_FACTOR - 1)
    if model.discrete and model.form == "transfer":
        # The value of a denominator at z = 1 may be no more than the rounding of its coefficients.
        for poles in spectrum.blocks.members:
            value = np.prod(gaps[poles] / (1 + np.abs(spectrum.poles[poles])))
            if value <= len(poles) * EPS:
                radius = min(2 * gaps[poles].min(), _MAX_INTEGRATOR_OFFSET)
                is_integrator[poles] |= gaps[poles] <= radius
    return float(gaps[~is_integrator].min(initial=np.inf)) / 2 if is_integrator.any() else 0.0


def _at_inputs(
    system: Realization, margin: float, dc_radius: float | None, *, discrete: bool
) -> Reflected:
    """G times an all-pass factor, built from one substitution u = F x + W v for each Schur block.

    Each block that lacks the margin is ordered last, where feedback from its states moves no other
    pole. `dc_radius` is None, or that of `_integrator_radius` if the DC gain is to be kept; the
    factor is then the identity at DC.
    """
    A, B, C, D = system.matrices
    T, Q = scipy.linalg.schur(A, output="real" if system.is_real else "complex")
    is_placed = _growth(T, discrete=discrete) <= (1 - margin if discrete else -margin)
    while not is_placed.all():
        T, Q = _reordered(T, Q, is_placed)
        size = 2 if len(T) > 1 and T[-1, -2] else 1
        last, states = slice(len(T) - size, None), adjoint(Q[:, -size:])
        block, B_block = T[last, last].copy(), states @ B
        before = float(_growth(block, discrete=discrete)[-1])
        if discrete:
            after = min(1 / before, (1 - margin) / _MARGIN_FACTOR)
        else:
            after = -max(abs(before), margin * _MARGIN_FACTOR)
        if frobenius(B_block) <= _UNCONTROLLABLE * frobenius(B):
            step = block * (after / before - 1) if discrete else (after - before) * np.eye(size)
            A, T[last, last] = A + adjoint(states) @ step @ states, block + step
        else:
            gap = np.abs(np.linalg.eigvals(block) - discrete).min()
            is_integrator = dc_radius is not None and gap <= dc_radius
            if is_integrator and margin:
                raise ValueError(_NO_DC_GAIN)
            F, W = _all_pass(block, B_block, before, after, discrete=discrete)
            # An integrator moves only by its rounding error. It has no DC gain to restore, so W
            # stays all-pass.
            if dc_radius is not None and not is_integrator:
                W = _inverse_at_dc(block, B_block, F, discrete=discrete)
            T[:, last] += adjoint(Q) @ B @ F
            A, B, C, D = A + B @ F @ states, B @ W, C + D @ F @ states, D @ W
        # The reordering needs the block in its standard form.
        block, U = scipy.linalg.schur(T[last, last])
        T[:, last], Q[:, last] = T[:, last] @ U, Q[:, last] @ U
        T[last, last] = block
        is_placed = np.sort(is_placed)[::-1]
        is_placed[last] = True
    return Reflected(Realization(A, B, C, D), Q, T)


def _growth(T: Array, *, discrete: bool) -> Array:
    """The modulus or the real part of each eigenvalue of a standard Schur form, in its order."""
    if not discrete:
        return np.asarray(np.diag(T).real)
    pairs = np.abs(np.diag(T, 1) * np.diag(T, -1))
    return np.asarray(np.sqrt(np.abs(np.diag(T)) ** 2 + np.r_[pairs, 0.0] + np.r_[0.0, pairs]))


def _reordered(T: Array, Q: Array, first: Array) -> tuple[Array, Array]:
    """The Schur factors, reordered so that the eigenvalues marked in `first` lead."""
    (trsen,) = scipy.linalg.get_lapack_funcs(("trsen",), (T,))
    T, Q, *_, failed = trsen(first.astype(np.int32), T, Q, job="N")
    if failed:
        raise np.linalg.LinAlgError("a stable and an unstable pole are too close to be separated")
    return T, Q


def _all_pass(
    block: Array, B_block: Array, before: float, after: float, *, discrete: bool
) -> tuple[Array, Array]:
    """(F, W) of u = F x + W v, which takes the `_growth` of a block from `before` to `after`.

    The poles are mirrored in the line Re s = c = (before + after)/2. With a = block − cI and b =
    B_block, that is

        a P + P a* = b b*,    F = −b* P⁻¹,    W = I.

    In discrete time they are mirrored in the circle of radius c = √(before · after). With a =
    block/c and b = B_block/c, that is

        a P a* − P = b b*,    W = (I + b* P⁻¹ b)^(−1/2),    F = −W² b* P⁻¹ a.
    """
    identity = np.eye(B_block.shape[1])
    if not discrete:
        shifted = block - (before + after) / 2 * np.eye(len(block))
        gramian = scipy.linalg.solve_continuous_lyapunov(shifted, B_block @ adjoint(B_block))
        return -adjoint(np.linalg.solve(hermitian_part(gramian), B_block)), identity
    a, b = (M / np.sqrt(before * after) for M in (block, B_block))
    gramian = scipy.linalg.solve_discrete_lyapunov(a, -b @ adjoint(b))
    weighted = adjoint(np.linalg.solve(hermitian_part(gramian), b))
    values, V = np.linalg.eigh(identity + hermitian_part(weighted @ b))
    W = (V / np.sqrt(values)) @ adjoint(V)
    return -W @ W @ weighted @ a, W


def _inverse_at_dc(block: Array, B_block: Array, F: Array, *, discrete: bool) -> Array:
    """W = I − F (λI − block)⁻¹ B_block at λ = 0, or 1, which makes the factor the identity there.

    It is refused if ‖W‖ may reach 1/√ε, where the pole counts as an integrator.
    """
    gap = discrete * np.eye(len(block)) - block
    if np.linalg.svd(gap, compute_uv=False)[-1] <= _UNCONTROLLABLE * frobenius(B_block @ F):
        raise ValueError(_NO_DC_GAIN)
    return np.asarray(np.eye(B_block.shape[1]) - F @ np.linalg.solve(gap, B_block))
