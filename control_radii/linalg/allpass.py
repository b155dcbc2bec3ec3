"""A real, stable system that takes a given complex value at one frequency.

Purpose: a complex perturbation Δ of rank one stands for a dynamic one of the same size. This
builds it, as in the proof of the small gain theorem.

Method: every complex vector is exp(jθ)(x + jy) with real, orthogonal x and y, and x + y·q(s) has
constant length if q is all-pass. With q = j at the frequency, Δ(s) is such a column, times a scalar
all-pass for the phase that is left, times such a row.

Cost: one SVD. There are at most four states, whatever the size of Δ.
"""

from __future__ import annotations

import cmath
import math
from functools import reduce

import numpy as np

from .arrays import Array, frobenius
from .boundary import Boundary
from .realization import Realization, series

# An imaginary part with ‖Im X‖ ≤ this · ‖X‖ is dropped, and so is a phase of at most this many
# radians. It is 450 eps, which covers the rounding of the SVD that gave Δ.
_NEGLIGIBLE = 1e-13
# Δ has rank one if σ2 ≤ this · σ1. It is about √eps: far above rounding, and dropping σ2 changes Δ
# by no more.
_RANK_ONE = 1e-8
# A section of phase φ has its pole at −ω · tan(φ/2). If φ is within this of 0 or π, that is over
# three decades from ω, so two sections with a phase near π/2 are used.
_LEAST_PHASE = 1e-3


def allpass(delta: Array, frequency: float, dt: float) -> tuple[Array, Array, Array, Array]:
    """Real (A, B, C, D) of a stable system that equals `delta` at `frequency`, in rad/s.

    Its gain is the norm of `delta` at every frequency. It is sampled with the period `dt`, or
    continuous if that is 0. A real `delta` gives a static system; a complex one must have rank one.
    """
    delta = np.atleast_2d(delta)
    if frobenius(delta.imag) <= _NEGLIGIBLE * frobenius(delta):
        return Realization.static(delta.real.astype(float)).matrices
    warped = _on_imaginary_axis(frequency, dt)
    if warped < 0:
        delta, warped = delta.conj(), -warped
    left, values, right = np.linalg.svd(delta, full_matrices=False)
    if values[1:].max(initial=0.0) > _RANK_ONE * values[0]:
        raise ValueError("only a complex matrix of rank one is realized as an all-pass system")

    quadrature = _section(math.pi / 2, warped, dt)
    column, column_phase = _column(values[0] * left[:, 0], quadrature)
    row, row_phase = _column(right[0], quadrature)
    scalars = _phase_factors(column_phase + row_phase, warped, dt)
    return reduce(_product, [column, *scalars, row.transposed()]).matrices


def allpass_on(delta: Array, omega: float, boundary: Boundary) -> Realization:
    """As `allpass`, but equal to `delta` at `boundary.point(omega)`.

    The boundary must have real coefficients. The poles lie on its stable side.
    """
    a, b, c, d = boundary.coefficients
    on_axis = Realization(*allpass(delta, omega, 0))
    return on_axis.substituted(d, -b, -c, a) if on_axis.n else on_axis


def _on_imaginary_axis(frequency: float, dt: float) -> float:
    """The frequency ω itself, or tan(ω · dt/2), its image under s = (z − 1)/(z + 1).

    Raises `ValueError` where the response of every real system is real.
    """
    if math.isfinite(frequency) and frequency:
        if not dt:
            return frequency
        if abs(math.remainder(frequency * dt, math.pi)) > _NEGLIGIBLE * abs(frequency * dt):
            return math.tan(frequency * dt / 2)
    raise ValueError(
        f"no real system has a complex response at {frequency:g} rad/s: it is real at zero, "
        "infinite and Nyquist frequency"
    )


def _section(phase: float, warped: float, dt: float) -> Realization:
    """The all-pass (s − p)/(s + p) with this phase, between 0 and π, at s = j · warped.

    The phase there is 2 atan(p/warped). If sampled, s = (z − 1)/(z + 1). The realization is
    balanced.
    """
    p = warped * math.tan(phase / 2)
    if dt:
        pole = feedthrough = (1 - p) / (1 + p)
        coupling = 2 * math.sqrt(p) / (1 + p)
    else:
        pole, feedthrough, coupling = -p, 1.0, math.sqrt(2 * p)
    return Realization.from_block(np.array([[pole, coupling], [-coupling, feedthrough]]), 1)


def _phase_factors(phase: float, warped: float, dt: float) -> list[Realization]:
    """A sign and at most two sections, whose phases add up to `phase` modulo 2π."""
    rest = math.remainder(phase, math.pi)
    if abs(rest) <= _NEGLIGIBLE:
        parts = []
    elif abs(rest) < _LEAST_PHASE:
        parts = [(math.pi + rest) / 2] * 2
    else:
        parts = [rest % math.pi]
    sign = math.copysign(1.0, math.cos(phase - sum(parts)))
    return [Realization.static(sign * np.eye(1)), *(_section(part, warped, dt) for part in parts)]


def _column(vector: Array, quadrature: Realization) -> tuple[Realization, float]:
    """(the system x + y·q, θ) for vector = exp(jθ)(x + jy), with real x orthogonal to y.

    `quadrature` is the all-pass q. θ = arg(vᵀv)/2 makes (x + jy)ᵀ(x + jy) real, that is xᵀy = 0.
    """
    phase = cmath.phase(vector @ vector) / 2
    rotated = vector[:, None] * cmath.exp(-1j * phase)
    if frobenius(rotated.imag) <= _NEGLIGIBLE * frobenius(rotated):
        return Realization.static(rotated.real), phase
    A, B, C, D = quadrature.matrices
    return Realization(A, B, rotated.imag @ C, rotated.real + rotated.imag @ D), phase


def _product(outer: Realization, inner: Realization) -> Realization:
    """outer · inner, with the states of `outer` first, so that A is block upper triangular."""
    return series(inner.transposed(), outer.transposed()).transposed()
