"""Stabilization by mirroring the unstable poles, which keeps the magnitude response.

Method. G is multiplied by an all-pass factor whose zeros are the unstable poles and whose poles
are their mirror images. That is a state feedback of least energy, found for one real pole or
complex pair at a time at the end of a Schur form. The singular values of G stay as they are.

Caveats. A pole whose image lacks the margin is mirrored in a shifted boundary, which changes the
magnitude near it. A pole that the ports do not reach is mirrored in A alone.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.linalg

from ..linalg.arrays import EPS, Array, adjoint, frobenius, hermitian_part
from ..linalg.realization import Realization
from ..models.model import Model

# The feedback grows as a pole's drive shrinks. Below this share of B, its rounding would change
# the magnitude by more than ignoring the drive does.
_UNDRIVEN = EPS**0.5
# Poles are aimed this much inside the margin, relatively, so that rounding keeps them there.
_AIM = 1 + 1e-9
# Rounding is not taken to move an integrator farther than this from z = 1.
_WIDEST_SCATTER = 1e-5
_NO_DC_GAIN = "an integrator has no DC gain to keep; use keep_dc=False"


class Reflected(NamedTuple):
    """The new model, whose A is Q T Q*."""

    system: Realization
    Q: Array
    T: Array


def reflected(model: Model, margin: float, keep_dc: bool) -> Reflected:
    """With the all-pass factor at the inputs or at the outputs, whichever changes less."""
    system, discrete = model.core, model.discrete
    dc_radius = _integrator_radius(model) if keep_dc else None
    transposed, Q, T = _at_inputs(system.transposed(), discrete, margin, dc_radius)
    A, B, C, D = transposed.matrices
    options = (
        _at_inputs(system, discrete, margin, dc_radius),
        Reflected(Realization(A.T, C.T, B.T, D.T), Q.conj()[:, ::-1], T.T[::-1, ::-1]),
    )
    return min(options, key=lambda option: frobenius(option.system.block() - system.block()))


def _integrator_radius(model: Model) -> float:
    """The poles this near to DC are integrators, on whichever side rounding has put them."""
    spectrum = model.core.spectrum
    gaps = np.abs(spectrum.poles - model.discrete)
    is_integrator = gaps <= 2 * spectrum.pole_errors(model.boundary) + model.discrete * (_AIM - 1)
    if model.discrete and model.form == "transfer":
        # The value of a denominator at z = 1 may be no more than the rounding of its coefficients.
        for poles in spectrum.blocks.members:
            value = np.prod(gaps[poles] / (1 + np.abs(spectrum.poles[poles])))
            if value <= len(poles) * EPS:
                is_integrator[poles] |= gaps[poles] <= min(2 * gaps[poles].min(), _WIDEST_SCATTER)
    return float(gaps[~is_integrator].min(initial=np.inf)) / 2 if is_integrator.any() else 0.0


def _at_inputs(
    system: Realization, discrete: bool, margin: float, dc_radius: float | None
) -> Reflected:
    """With `dc_radius`, the factor is the identity at DC."""
    A, B, C, D = system.matrices
    T, Q = scipy.linalg.schur(A, output="real" if system.is_real else "complex")
    reach = _reaches(T, discrete)
    is_placed = reach <= (1 - margin if discrete else -margin)
    while not is_placed.all():
        T, Q = _reordered(T, Q, is_placed)
        size = 2 if len(T) > 1 and T[-1, -2] else 1
        last, states = slice(len(T) - size, None), adjoint(Q[:, -size:])
        block, drive = T[last, last].copy(), states @ B
        before = float(_reaches(block, discrete)[-1])
        after = (
            min(1 / before, (1 - margin) / _AIM) if discrete else -max(abs(before), margin * _AIM)
        )
        if frobenius(drive) <= _UNDRIVEN * frobenius(B):
            step = block * (after / before - 1) if discrete else (after - before) * np.eye(size)
            A, T[last, last] = A + adjoint(states) @ step @ states, block + step
        else:
            gap = np.abs(np.linalg.eigvals(block) - discrete).min()
            is_integrator = dc_radius is not None and gap <= dc_radius
            if is_integrator and margin:
                raise ValueError(_NO_DC_GAIN)
            F, W = _all_pass(block, drive, before, after, discrete)
            # An integrator moves by rounding alone, and the gain around it must stay.
            if dc_radius is not None and not is_integrator:
                W = _inverse_at_dc(block, drive, F, discrete)
            T[:, last] += adjoint(Q) @ B @ F
            A, B, C, D = A + B @ F @ states, B @ W, C + D @ F @ states, D @ W
        # The reordering needs the block in its standard form.
        block, U = scipy.linalg.schur(T[last, last])
        T[:, last], Q[:, last] = T[:, last] @ U, Q[:, last] @ U
        T[last, last] = block
        is_placed = np.sort(is_placed)[::-1]
        is_placed[last] = True
    return Reflected(Realization(A, B, C, D), Q, T)


def _reaches(T: Array, discrete: bool) -> Array:
    """The modulus or the real part of each eigenvalue of a standard Schur form, in its order."""
    if not discrete:
        return np.asarray(np.diag(T).real)
    pairs = np.abs(np.diag(T, 1) * np.diag(T, -1))
    return np.asarray(np.sqrt(np.abs(np.diag(T)) ** 2 + np.r_[pairs, 0.0] + np.r_[0.0, pairs]))


def _reordered(T: Array, Q: Array, first: Array) -> tuple[Array, Array]:
    (trsen,) = scipy.linalg.get_lapack_funcs(("trsen",), (T,))
    T, Q, *_, failed = trsen(first.astype(np.int32), T, Q, job="N")
    if failed:
        raise np.linalg.LinAlgError("a stable and an unstable pole are too close to part")
    return T, Q


def _all_pass(
    block: Array, drive: Array, before: float, after: float, discrete: bool
) -> tuple[Array, Array]:
    """(F, W) of u = F x + W v, which mirrors the poles in the boundary halfway to their goal."""
    identity = np.eye(drive.shape[1])
    if not discrete:
        shifted = block - (before + after) / 2 * np.eye(len(block))
        gramian = scipy.linalg.solve_continuous_lyapunov(shifted, drive @ adjoint(drive))
        return -adjoint(np.linalg.solve(hermitian_part(gramian), drive)), identity
    a, b = (M / np.sqrt(before * after) for M in (block, drive))
    gramian = scipy.linalg.solve_discrete_lyapunov(a, -b @ adjoint(b))
    weighted = adjoint(np.linalg.solve(hermitian_part(gramian), b))
    values, V = np.linalg.eigh(identity + hermitian_part(weighted @ b))
    W = (V / np.sqrt(values)) @ adjoint(V)
    return -W @ W @ weighted @ a, W


def _inverse_at_dc(block: Array, drive: Array, F: Array, discrete: bool) -> Array:
    """The W for which the factor is the identity at DC."""
    gap = discrete * np.eye(len(block)) - block
    if np.linalg.svd(gap, compute_uv=False)[-1] <= _UNDRIVEN * frobenius(drive @ F):
        raise ValueError(_NO_DC_GAIN)
    return np.asarray(np.eye(drive.shape[1]) - F @ np.linalg.solve(gap, drive))
