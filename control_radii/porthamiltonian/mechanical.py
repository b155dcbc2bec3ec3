"""The physical energy of a model Mq'' + Dq' + Kq = Fu, y = Fᵀq', from its state-space matrices.

Purpose. Such a model is passive with no margin at either end of the frequency axis, which is the
worst case for a Riccati equation. Its energy (qᵀKq + q'ᵀMq')/2 needs none.

Method. The matrices show only M⁻¹K, M⁻¹F and F. M is what makes the first symmetric and takes the
second to the third. It is sought as a diagonal matrix, and then as one that the modes diagonalize.
Where K vanishes to within its rounding, it is taken to vanish: those are the rigid-body modes.

Caveat. These are proposals: the damping is not looked at, and the caller checks each one.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import scipy.linalg
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order, connected_components, minimum_spanning_tree

from ..linalg.arrays import EPS, Array, adjoint, frobenius, hermitian_part
from ..linalg.realization import Realization
from ..passivity.storage import Projection

# The states q count as positions if |A_qq| ≤ _ZERO_BLOCK · |A_qv| and |B_q| ≤ _ZERO_BLOCK · |B|.
# Sampling and the way back fill those zeros with amplified rounding. A wrong guess costs only time.
_ZERO_BLOCK = 1e-4
# An eigenvalue of K, scaled to a unit diagonal, is zero if it is at most this times the greatest.
# The first suits K as it was assembled, the second K after a solve with M, or after sampling.
_ZERO_STIFFNESS = (100 * EPS, 1e4 * EPS)
# A direction with a singular value σ ≤ _WEAKLY_CONTROLLABLE · σ1 says nothing of its mass: errors
# of the mode shapes, about √ε, are as large as its response.
_WEAKLY_CONTROLLABLE = 1e-7
# M⁻¹D is measured against max(‖M⁻¹D‖, _LEAST_DAMPING · highest natural frequency). Else the mere
# rounding in an undamped model would be scaled up to a damper.
_LEAST_DAMPING = 1e-3


def energy_states(system: Realization) -> Iterator[Projection]:
    """Projections to states x with ‖x‖² = qᵀKq + q'ᵀMq'. A rigid body's position is dropped.

    Positions and velocities may come in two blocks or in pairs, in either order. Below, `stiffness`
    is M⁻¹K, `damping` M⁻¹D, `drive` M⁻¹F and `forces` F.
    """
    A, B, C, _ = system.matrices
    half = system.n // 2
    if not half or system.n % 2 or not system.is_real:
        return
    blocked, paired = np.arange(system.n).reshape(2, half), np.arange(system.n).reshape(half, 2).T
    for q, v in (blocked, blocked[::-1], paired, paired[::-1]):
        to_velocity = A[np.ix_(q, v)]  # q' = to_velocity · v, where v are velocities or momenta
        has_own_dynamics = np.abs(A[np.ix_(q, q)]).max() > _ZERO_BLOCK * np.abs(to_velocity).max()
        if has_own_dynamics or np.abs(B[q]).max() > _ZERO_BLOCK * np.abs(B).max():
            continue
        if np.linalg.matrix_rank(to_velocity) < half:
            continue
        stiffness, drive = -to_velocity @ A[np.ix_(v, q)], to_velocity @ B[v]
        forces = np.linalg.solve(to_velocity.T, C[:, v].T)
        damping = -np.linalg.solve(to_velocity.T, (to_velocity @ A[np.ix_(v, v)]).T).T
        for M in _mass_matrices(stiffness, damping, drive, forces):
            try:
                masses = cholesky_states(to_velocity.T @ M @ to_velocity)
            except (np.linalg.LinAlgError, ValueError):
                continue
            for springs in _spring_states(M @ stiffness):
                back = np.argsort(np.r_[q, v])
                left, right = map(scipy.linalg.block_diag, springs, masses)
                yield left[:, back], right[back]


def cholesky_states(X: Array) -> Projection:
    """(T, T⁻¹) with T*T = X."""
    T = adjoint(np.linalg.cholesky(X))
    return T, scipy.linalg.solve_triangular(T, np.eye(len(T)))


def _spring_states(K: Array) -> Iterator[Projection]:
    """(T, its right inverse) with TᵀT = K to rounding; triangular, unless K is singular."""
    unit = np.sqrt(np.abs(np.diag(K)))
    unit[unit == 0] = 1.0
    scaled = K / unit / unit[:, None]
    values, V = np.linalg.eigh(hermitian_part(scaled))
    rank = None
    for tol in _ZERO_STIFFNESS:
        kept = values > tol * values[-1]
        if kept.sum() == rank or np.abs(scaled @ V[:, ~kept]).max(initial=0) > tol * values[-1]:
            continue
        rank, root = kept.sum(), np.sqrt(values[kept])
        if kept.all():
            yield cholesky_states(hermitian_part(K))
        else:
            yield (unit[:, None] * V[:, kept] * root).T, V[:, kept] / root / unit[:, None]


def _mass_matrices(
    stiffness: Array, damping: Array, drive: Array, forces: Array
) -> Iterator[Array]:
    """Proposals for M, from M⁻¹K, M⁻¹D, M⁻¹F and F: a diagonal one, then one from the modes."""
    yield _lumped_mass(stiffness, drive, forces)
    unit = scipy.linalg.matrix_balance(stiffness, permute=False, separate=True)[1][0]
    rows, scale = unit[:, None], unit / unit[:, None]
    try:
        with np.errstate(all="ignore"):  # the mass of an uncontrollable mode is 0/0
            M = _modal_mass(stiffness * scale, damping * scale, drive / rows, forces * rows)
    except np.linalg.LinAlgError:
        return
    yield M / unit / rows


def _lumped_mass(stiffness: Array, drive: Array, forces: Array) -> Array:
    """A diagonal M. K is symmetric, so m_k / m_j = (M⁻¹K)_jk / (M⁻¹K)_kj along each spring.

    That leaves one factor for each connected body, which M · M⁻¹F = F fixes if a port drives it.
    """
    # The stiffest springs that connect the masses are the ones that rounding has changed least.
    springs = minimum_spanning_tree(csr_array(-np.maximum(stiffness * stiffness.T, 0)))
    mass = np.ones(len(stiffness))
    count, bodies = connected_components(springs, directed=False)
    for body in range(count):
        order, parents = breadth_first_order(springs, int(np.argmax(bodies == body)), False)
        for k in order[1:]:
            mass[k] = mass[parents[k]] * stiffness[parents[k], k] / stiffness[k, parents[k]]
        if overlap := np.sum((mass[:, None] * drive * forces)[order]):
            mass[order] *= np.sum(forces[order] ** 2) / overlap
    return np.diag(mass)


def _modal_mass(stiffness: Array, damping: Array, drive: Array, forces: Array) -> Array:
    """M = Φ⁻* diag(m) Φ⁻¹ with the mode shapes Φ of M⁻¹K.

    diag(m) Φ⁻¹M⁻¹F = Φ*F gives the mass m of each mode. Rigid modes have one eigenvalue, and
    so a full block in place of a diagonal.
    """
    values, shapes = np.linalg.eig(stiffness)
    rigid = np.abs(values) <= _ZERO_STIFFNESS[-1] * np.abs(values).max()
    # Rounding picks the eigenvectors of the rigid modes at random, and may make them complex.
    shapes[:, rigid] = np.linalg.svd(stiffness)[2][len(stiffness) - rigid.sum() :].T
    inverse = np.linalg.inv(shapes)
    acceleration, force = inverse @ drive, adjoint(shapes) @ forces
    mass = np.diag(np.linalg.norm(force, axis=1) / np.linalg.norm(acceleration, axis=1))
    if rigid.sum() > 1:
        # Dampers that tie the rigid modes to the others act on them as further ports do.
        damping = inverse @ damping @ shapes
        ties = (
            damping[rigid][:, ~rigid],
            adjoint(mass[~rigid][:, ~rigid] @ damping[~rigid][:, rigid]),
        )
        pairs = (acceleration[rigid], force[rigid]), ties
        least_damping = _LEAST_DAMPING * np.sqrt(np.abs(values).max())
        sizes = np.linalg.norm(acceleration, axis=0), max(frobenius(damping), least_damping) or 1.0
        sides = (
            [side.real / size for side in pair] for pair, size in zip(pairs, sizes, strict=True)
        )
        mass[np.ix_(rigid, rigid)] = _mass_that_maps(*map(np.hstack, zip(*sides, strict=True)))
    return hermitian_part((adjoint(inverse) @ mass @ inverse).real)


def _mass_that_maps(acceleration: Array, force: Array) -> Array:
    """A symmetric M with M · acceleration = force, which is definite if any such M is.

    On the directions that `acceleration` does not span, M is free, and gets a mass of the order of
    the known ones.
    """
    U, values, Vh = np.linalg.svd(acceleration)
    rank = int((values > _WEAKLY_CONTROLLABLE * values[0]).sum())
    force, free = force @ Vh[:rank].T / values[:rank], U[:, rank:]
    known = hermitian_part(U[:, :rank].T @ force)
    return np.asarray(force @ np.linalg.solve(known, force.T) + np.trace(known) * free @ free.T)
