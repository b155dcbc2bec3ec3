"""States in which a positive-real model stores the energy |x|²/2.

Purpose. A projection (left, right) after which [[−A, −B], [C, D]] has a positive semidefinite
Hermitian part; left* · left is then a storage matrix.

Method. Three steps, repeated until no state is left.
1. Poles on the axis get the states that factor their residues.
2. Where D + D* is singular, X B = C* fixes the storage along B. Those states become ports of
   a smaller model, which is positive real again.
3. Otherwise the two extremal Riccati solutions X₋ and X₊ exist. Their factors give the
   positive-real balanced states, in which X₋ = Π, X₊ = Π⁻¹, and their geometric mean, I, is a
   storage matrix too. The diagonal Π holds the positive-real characteristic values. States whose
   value is negligible are dropped, which keeps passivity.

Caveat. The steps make rank decisions. `Thresholds` holds them, and callers verify the result.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from ..engine.boundary_poles import Split, split
from ..engine.response import Response
from ..linalg.arrays import EPS, Array, adjoint, frobenius, hermitian_part, power_of_two
from ..linalg.boundary import boundary_of
from ..linalg.gramians import balancing_projection, controllability_factor
from ..linalg.realization import Realization
from ..progress import tick

# (left, right), which take a model to (left · A · right, left · B, C · right, D).
Projection = tuple[Array, Array]

# Each method's storage matrix is Π^(2 · exponent) in balanced states: X₋ = Π, I, or X₊ = Π⁻¹.
_EXPONENTS = {"min": 0.5, "optimal": 0.0, "max": -0.5}
# A pole of a deflated model has the error _POLE_FRACTION · Thresholds.singular · rate. For the
# default threshold that is 45 ε · rate, the rounding of a few products. Empirical; callers verify
# the result.
_POLE_FRACTION = 1e-2
# Newton's method converges quadratically, or else the equation is singular and it cannot help.
_NEWTON_STEPS = 3


@dataclass(frozen=True)
class Thresholds:
    """The relative tolerances of the rank decisions.

    - `cutoff`: a state is dropped if its Hankel value, or its Π, is below cutoff · the largest.
    - `singular`: an eigenvalue of (D + D*)/2, in each port's own scale, is zero up to this.
    - `slack`: the Riccati equations are solved with (1 + slack)(D + D*), which makes them regular.
    """

    cutoff: float = 1e-14
    singular: float = 1e-12
    slack: float = 0.0


def storage_projection(
    system: Realization,
    method: str,
    limits: Thresholds,
    port_scale: Array | None = None,
    rate: float = 0.0,
    *,
    discrete: bool = False,
) -> Projection:
    """The projection to states in which |x|²/2 is a storage function; see the module.

    `method` is "min", "max" or "optimal", for X₋, X₊ or their geometric mean.

    `port_scale` and `rate` serve the recursion of step 2. A deflated model carries the rounding
    errors of the one before: `port_scale` is the size of the numbers from which each port's D came,
    and `rate` that of those from which A came.
    """
    if not system.n or not system.inputs:
        return system.A[:0], system.A[:, :0]
    tick()
    boundary, spectrum = boundary_of(discrete), system.spectrum
    error = _POLE_FRACTION * limits.singular * rate
    on_axis = spectrum.sides(boundary, error) <= 0
    lossless: Projection = system.A[:0], system.A[:, :0]
    rest, left, right = system, np.eye(system.n), np.eye(system.n)
    if on_axis.any():
        parts = split(Response(system, boundary), on_axis, spectrum.pole_errors(boundary) + error)
        lossless = _lossless_states(system, parts, discrete=discrete)
        rest, left, right = parts.rest, parts.rest_left, parts.rest_right
    if len(left):
        rest = to_continuous(rest) if discrete else rest
        balancing = balancing_projection(rest, discrete=False, cutoff=limits.cutoff)
        rest, (left, right) = rest.projected(*balancing), _composed((left, right), balancing)
    if len(left):
        if port_scale is None:
            port_scale = np.full(system.inputs, frobenius(system.D) or 1.0)
        left, right = _composed((left, right), _stable_states(rest, method, limits, port_scale))
    return np.vstack([lossless[0], left]), np.hstack([lossless[1], right])


def to_continuous(system: Realization) -> Realization:
    """G((1 + s)/(1 − s)), in states that have the same storage functions."""
    A, B, C, D = system.matrices
    identity = np.eye(system.n)
    inverse = np.linalg.inv(identity + A)
    ports = math.sqrt(2) * inverse @ B, math.sqrt(2) * C @ inverse, D - C @ inverse @ B
    return Realization.computed(inverse @ (A - identity), *ports)


def to_discrete(system: Realization) -> Realization:
    """The inverse of `to_continuous`."""
    A, B, C, D = system.matrices
    identity = np.eye(system.n)
    inverse = np.linalg.inv(identity - A)
    ports = math.sqrt(2) * inverse @ B, math.sqrt(2) * C @ inverse, D + C @ inverse @ B
    return Realization.computed(identity + 2 * inverse @ A, *ports)


def _composed(first: Projection, second: Projection) -> Projection:
    """The projection that applies `first` and then `second`."""
    return second[0] @ first[0], first[1] @ second[1]


def _lossless_states(system: Realization, parts: Split, *, discrete: bool) -> Projection:
    """Step 1: states in which each pole on the boundary stores |x|²/2; on the axis, C = B*.

    Its residue, divided by the pole in discrete time, is U Λ U* ⪰ 0, and the new C is U Λ^½.
    Directions whose Λ is noise are dropped. In a real model a conjugate pair gives real states: the
    real and imaginary parts of those of its upper pole.
    """
    lefts, rights = [system.A[:0]], [system.A[:, :0]]
    poles = np.array([cluster.pole for cluster in parts.clusters])
    for k, cluster in enumerate(parts.clusters):
        mirror = int(np.abs(poles - cluster.pole.conjugate()).argmin())
        C_part, B_part = system.C @ cluster.right, cluster.left @ system.B
        C_part = C_part / cluster.pole if discrete else C_part
        left, right = C_part @ cluster.left, cluster.right @ B_part
        if system.is_real and mirror == k:
            left, right = left.real, right.real
        elif system.is_real and cluster.pole.imag < 0:
            continue
        values, U = np.linalg.eigh(hermitian_part(left @ right))
        U = U[:, values > cluster.noise] / np.sqrt(values[values > cluster.noise])
        left, right = adjoint(U) @ left, right @ U
        if system.is_real and mirror != k:
            left = np.sqrt(2) * np.vstack([left.real, left.imag])
            right = np.sqrt(2) * np.hstack([right.real, -right.imag])
        lefts.append(left)
        rights.append(right)
    return np.vstack(lefts), np.hstack(rights)


def _stable_states(
    system: Realization, method: str, limits: Thresholds, port_scale: Array
) -> Projection:
    """Steps 2 and 3, for a stable model in continuous time.

    On ports where D + D* vanishes, the states x₁ along B have their storage fixed by XB = C*. The
    other states x₂ form a smaller model, with x₁ as a further input and −dx₁/dt as its output. Its
    dissipation matrix is what is left of the whole one without the zero rows of those ports.
    """
    unit = np.diag(port_scale**-0.5)
    values, V = np.linalg.eigh(unit @ hermitian_part(system.D) @ unit)
    system = system.between(adjoint(V) @ unit, unit @ V)
    singular = values <= limits.singular
    if not singular.any():
        return _riccati_states(system, method, limits)
    A, B, C, D = system.matrices
    weights, U = np.linalg.eigh(hermitian_part(C[singular] @ B[:, singular]))
    kept = weights > limits.singular * frobenius(B) * frobenius(C)
    U = U[:, kept] / np.sqrt(weights[kept])
    fixed_left, fixed_right = adjoint(U) @ C[singular], B[:, singular] @ U
    fixed_left = np.linalg.solve(fixed_left @ fixed_right, fixed_left)
    free_right = np.linalg.qr(adjoint(fixed_left), mode="complete")[0][:, len(fixed_left) :]
    free_left = adjoint(free_right) - adjoint(free_right) @ fixed_right @ fixed_left
    B, C, D = B[:, ~singular], C[~singular], D[~singular][:, ~singular]
    smaller = Realization(
        free_left @ A @ free_right,
        free_left @ np.hstack([A @ fixed_right, B]),
        np.vstack([-fixed_left @ A, C]) @ free_right,
        np.block([[-fixed_left @ A @ fixed_right, -fixed_left @ B], [C @ fixed_right, D]]),
    )
    # The size of the terms that make up each new diagonal entry of D, before they cancel.
    rates = (np.abs(fixed_left) @ np.abs(A) * np.abs(fixed_right).T).sum(axis=1)
    norms = np.linalg.norm(fixed_left @ A, axis=1) * np.linalg.norm(fixed_right, axis=0)
    port_scale = np.r_[np.maximum(rates, norms), np.ones(len(D))]
    rate = max(frobenius(A), frobenius(smaller.A))
    inner = storage_projection(smaller, method, limits, port_scale, rate)
    left, right = _composed((free_left, free_right), inner)
    return np.vstack([left, fixed_left]), np.hstack([right, fixed_right])


def least_storage(system: Realization, slack: float, floor: float = 0.0) -> tuple[Array, Array]:
    """(X₋, K) with A*X + XA + K*K + floor·I = 0 and K = R^(−½)(C − B*X).

    R = (1 + slack)(D + D*) must be positive definite, and R^½ is its Cholesky factor. Time and the
    ports are scaled to unit size for the solver.
    """
    tick()
    A, B, C, D = system.matrices
    rate = float(power_of_two(frobenius(A)))
    R = (D + adjoint(D)) * (1 + slack)
    unit = 1 / np.sqrt(np.diag(R).real.max())
    X = -scipy.linalg.solve_continuous_are(
        A / rate,
        B * unit / np.sqrt(rate),
        -floor / rate * np.eye(len(A)),
        R * unit**2,
        e=None,  # without it, SciPy 1.16.0 takes s for e
        s=adjoint(C) * unit / np.sqrt(rate),
    )
    whiten = scipy.linalg.solve_triangular(np.linalg.cholesky(R), np.eye(len(R)), lower=True)
    return _polished(A, B @ adjoint(whiten), whiten @ C, X, floor)


def _polished(A: Array, B: Array, C: Array, X: Array, floor: float) -> tuple[Array, Array]:
    """(X, K = C − B*X) after Newton steps on the Riccati equation, while they halve its residual.

    The Schur method leaves a residual of ε‖B‖‖C‖. Where D is small that is far above ε‖A‖, and
    would take the place of a lightly damped mode's own damping.
    """

    def residual_of(X: Array) -> tuple[Array, Array]:
        """(A*X + XA + K*K + floor·I, K)."""
        K = C - adjoint(B) @ X
        return hermitian_part(2 * X @ A + adjoint(K) @ K) + floor * np.eye(len(A)), K

    residual, K = residual_of(X)
    for _ in range(_NEWTON_STEPS):
        if frobenius(residual) <= EPS * frobenius(X @ A):
            break
        step = scipy.linalg.solve_continuous_lyapunov(adjoint(A - B @ K), -residual)
        better = X + hermitian_part(step)
        if not frobenius(residual_of(better)[0]) < frobenius(residual) / 2:
            break
        X, (residual, K) = better, residual_of(better)
    return X, K


def _riccati_states(system: Realization, method: str, limits: Thresholds) -> Projection:
    """Step 3: square-root balancing of X₋ against X₊⁻¹, which is the X₋ of the dual model.

    With X₋ = LL* and X₊⁻¹ = MM*, the singular values of L*M are Π.
    """
    A, B, C, D = system.matrices
    dual = Realization(adjoint(A), adjoint(C), adjoint(B), adjoint(D))
    # Factors from the Lyapunov form resolve values of Π that X itself has lost to rounding.
    L, M = (
        controllability_factor(
            adjoint(S.A), adjoint(least_storage(S, limits.slack)[1]), discrete=False
        )
        for S in (system, dual)
    )
    U, values, Vh = scipy.linalg.svd(adjoint(L) @ M, lapack_driver="gesvd")
    # Π ≤ I, so the absolute floor ε² drops only states that have no effect, even if all are tiny.
    kept = values > max(limits.cutoff * values[0], EPS**2)
    values, exponent = values[kept], _EXPONENTS[method]
    left = adjoint(L @ U[:, kept] * values ** (exponent - 0.5))
    return left, M @ adjoint(Vh[kept]) * values ** (-exponent - 0.5)


def dissipation_matrix(system: Realization) -> Array:
    """The Hermitian part of [[−A, −B], [C, D]]: [[R, K], [K*, S]] of a port-Hamiltonian form."""
    signs = np.repeat([-1.0, 1.0], [system.n, system.outputs])
    return hermitian_part(signs[:, None] * system.block())
