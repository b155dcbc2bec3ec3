"""Passivation by a uniform shift of A and D, and its Frobenius refinement.

Mehrmann and Van Dooren, "Optimal robustness of port-Hamiltonian systems", §6. The least shift
that gives passivity yields a storage matrix. In its states, only the negative part of the
dissipation needs to be made up, which usually takes a much smaller change.
"""

from __future__ import annotations

import contextlib
import warnings

import numpy as np
import scipy.linalg

from ..linalg.arrays import Array, adjoint, frobenius, hermitian_part
from ..linalg.realization import Realization
from ..models.intake import from_matrices
from ..passivity.margins import tightened
from ..passivity.shift import critical_shift, shifted
from ..passivity.storage import Thresholds, least_storage, storage_projection
from ..passivity.verdict import examine
from .request import Request


def dissipative_change(M: Array, T: Array, floor: float) -> Array:
    """The least Δ that raises the eigenvalues of Herm(T (M + Δ) T⁻¹) to `floor` where lower.

    Herm(X) = (X + X*)/2. Let T = U Σ V*, and let P ⪰ 0 be what that Hermitian part lacks, in the
    basis U. With ρ = σᵢ/σⱼ, each pair of entries of Δ' = V*ΔV must meet
    ρ Δ'ᵢⱼ + conj(Δ'ⱼᵢ)/ρ = 2 Pᵢⱼ. The solution of least norm is

        Δ'ᵢⱼ = 2 Pᵢⱼ ρ / (ρ² + ρ⁻²).
    """
    _, sigma, Vh = np.linalg.svd(T)
    ratio = sigma[:, None] / sigma
    values, U = np.linalg.eigh(hermitian_part(Vh @ M @ adjoint(Vh) * ratio))
    deficit = (U * np.maximum(floor - values, 0)) @ adjoint(U)
    return np.asarray(adjoint(Vh) @ (2 * deficit * ratio / (ratio**2 + ratio**-2)) @ Vh)


def shift_changes(request: Request, *, refine: bool) -> list[Array]:
    """Changes of [[A, B], [C, D]] that give the margin, the smallest first.

    One is the uniform shift (A − ξE, D + ξI) with the least ξ. With `refine`, the others are its
    refinements, as far as they pass the passivity test. A model that has the margin gets zero.
    """
    model = request.model
    n, m = model.core.n, model.core.inputs
    margin = request.absolute_margin(request.bounded_response())
    target = tightened(model.core, "positive_real", margin)
    signs = np.repeat([-1.0, 1.0], [n, m])
    if examine(from_matrices(target, 0), "positive_real").passive:
        return [np.zeros((n + m, n + m))]
    shift = -critical_shift(target, 1e-8).safe
    # The storage matrix belongs to x' = E⁻¹(Ax + Bu), so changes are found for `block`, which is
    # [[−E⁻¹A, −E⁻¹B], [C, D]]. `lift` takes them back to the user's matrices.
    lift = scipy.linalg.block_diag(np.eye(n) if model.E is None else model.E, np.eye(m)) * signs
    changes = [lift * shift]
    block = signs[:, None] * target.projected(model.right, model.to_core).block()
    # The least shift is known to 1e-8. With 1e-6 more the model is strictly passive, so its Riccati
    # equation is solvable. The floor of 1e-7 · shift keeps the result passive after rounding.
    for T in _storage_factors(shifted(target, -shift * (1 + 1e-6))) if refine and n else ():
        factor = scipy.linalg.block_diag(T @ model.to_core, np.eye(m))
        change = lift @ dissipative_change(block, factor, 1e-7 * shift)
        if np.isfinite(change).all() and request.verdict_with(change):
            changes.append(change)
    return sorted(changes, key=frobenius)


def _storage_factors(system: Realization) -> list[Array]:
    """Up to two square factors T of storage matrices X = T*T of a passive model.

    The first belongs to the X that maximizes the passivity radius, and is left out if states had to
    be dropped for it. The second is the least X, made definite on uncontrollable and unobservable
    states by a term floor · ‖A‖_F · I in the Riccati equation. The largest floor that is solvable
    is taken. Failures are ignored, since each refinement is tested.
    """
    failures = contextlib.suppress(np.linalg.LinAlgError, ArithmeticError, ValueError)
    factors = []
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        with failures:  # tolerances of a few ε and of 0, so that as few states as possible go
            factors.append(storage_projection(system, "optimal", Thresholds(1e-15, 0.0))[0])
        for floor in (1e-7, 1e-10, 1e-13):
            with failures:
                X, _ = least_storage(system, 0.0, floor * frobenius(system.A))
                factors.append(adjoint(np.linalg.cholesky(X)))
                break
    return [T for T in factors if len(T) == system.n]
