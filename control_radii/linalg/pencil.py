"""From E x' = A x + B u to standard form, splitting off what a singular E adds.

Method. A staircase of rank decisions finds the infinite eigenvalues. Newton steps then decouple
them from the finite ones. Each step is applied to the user's own pencil in extended precision,
so the rank decisions are the only approximation.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.linalg

from .arrays import EPS, Array, adjoint, balanced, frobenius, power_of_two
from .blocks import connected_states
from .precise import Pencil
from .realization import Realization

# The limit on the Newton steps that decouple the two parts. They converge quadratically, so five
# take an error of 0.1 to eps², the precision of two limbs.
_MOST_NEWTON_STEPS = 5
# However uncertain a rank decision is, σ > this · max |E| never counts as zero. It is empirical: a
# larger value would take fast poles for infinite, and a smaller one the reverse.
_LOOSEST_RANK_TOL = 1e-6
# A split is refused if it leaves a relative error above this in B or C: fewer than six digits. A
# smaller error is carried along as the pencil's `rounding`.
_SPLIT_TOL = 1e-6
# A coefficient of the polynomial part is zero if every entry is at most this · eps · (its
# sensitivity to the data). The factor is an empirical margin for data that were themselves
# computed.
_NOISE_FACTOR = 100


class StandardForm(NamedTuple):
    """G(λ) = proper(λ) + Σ polynomial[k] λ^(k+1); the E of `proper` is close to the identity."""

    proper: Pencil
    polynomial: tuple[Array, ...]


def standard_form(given: Realization, E: Array) -> StandardForm:
    """C (λE − A)⁻¹ B + D as a proper part and a polynomial.

    A positive definite E = L L* is removed by the congruence with L⁻¹, which keeps A + A* ≤ 0 if
    that held. Raises `ValueError` for a singular pencil, and `LinAlgError` if the infinite
    eigenvalues cannot be separated from the finite ones.
    """
    pencil, diagonal = Pencil.of(given, E), np.diag(E).real
    if (diagonal > 0).all() and np.array_equal(E, adjoint(E)):
        if np.count_nonzero(E) == len(E):
            return StandardForm(pencil.scaled(diagonal**-0.5, diagonal**-0.5), ())
        scale = power_of_two(diagonal**-0.5)
        unit = E * scale * scale[:, None]
        # Positive definite beyond rounding, by the tolerance of `_staircase`.
        if np.linalg.eigvalsh(unit)[0] > 10 * len(E) * EPS:
            factor = np.linalg.cholesky(unit)
            left = scipy.linalg.solve_triangular(factor, np.eye(len(E)), lower=True)
            return StandardForm(pencil.scaled(scale, scale).transformed(left, adjoint(left)), ())
    pencil = pencil.scaled(*_equilibrate(E, given.A))
    pencil, steps = _split(pencil)
    if not steps:
        return StandardForm(pencil.transformed(np.linalg.inv(pencil.mass[0]), np.eye(len(E))), ())
    k = sum(steps)
    constant, *polynomial = _polynomial_part(pencil.restricted(slice(k)), given, E, len(steps))
    proper = replace(pencil.restricted(slice(k, None)), D=given.D + constant)
    return StandardForm(proper, tuple(polynomial))


def _split(pencil: Pencil) -> tuple[Pencil, list[int]]:
    """(the decoupled pencil with its infinite part first, the steps of its staircase).

    Each step of the staircase may or may not pass its error on to the next rank decision. The loose
    tolerances assume that it does. If the part that they split off is not nilpotent, it holds fast
    finite poles; then, or if the split is inaccurate, the strict tolerances are tried.
    """
    Q, Z, steps = _deflating_bases(pencil.A[0], pencil.mass[0], is_loose=True)
    if not steps:
        return pencil, steps
    split = _decoupled(pencil, adjoint(Q), Z, steps)
    if not _is_nilpotent(split, steps) or split.rounding > _SPLIT_TOL:
        Q, Z, strict = _deflating_bases(pencil.A[0], pencil.mass[0], is_loose=False)
        other = split if strict == steps else _decoupled(pencil, adjoint(Q), Z, strict)
        split, steps = (other, strict) if other.rounding <= _SPLIT_TOL else (split, steps)
    if split.rounding > _SPLIT_TOL:
        raise np.linalg.LinAlgError("the algebraic equations cannot be told from the fastest poles")
    return split, steps


def _is_nilpotent(split: Pencil, steps: list[int]) -> bool:
    """Whether N = A⁻¹E of the infinite part has ‖Nᵏ‖ ≤ 1e3 · eps · ‖N‖ᵏ, for k = len(steps).

    The factor 1e3 is an empirical margin for the rounding of the solve and of the powers.
    """
    part, index = split.restricted(slice(sum(steps))), len(steps)
    N = np.linalg.solve(part.A[0], part.mass[0])
    if index == 1 or not N.any():  # the first rank decision is never loosened
        return True
    return frobenius(np.linalg.matrix_power(N / frobenius(N), index)) <= 1e3 * EPS


def _equilibrate(E: Array, A: Array) -> tuple[Array, Array]:
    """(rows, columns): powers of two that scale the equations and the unknowns to unit size.

    They go by E where it has entries, since its rank is to be decided, and by A elsewhere. This is
    Ruiz's iteration: each sweep divides by the roots of the largest entries, and about halves the
    logarithm of the imbalance. So 8 sweeps bring 1e77 down to 2, and 12 the whole range of doubles.
    """
    rows, columns = np.ones(len(E)), np.ones(len(E))
    for _ in range(8):
        size = np.abs(E) * rows[:, None] * columns
        rows /= power_of_two(size.max(1) ** 0.5)
        columns /= power_of_two(size.max(0) ** 0.5)
    free_rows, free_columns = ~E.any(axis=1), ~E.any(axis=0)
    if free_rows.any() or free_columns.any():
        rows, columns = _balanced_within_parts(E, A, rows, columns)
        rate = (np.abs(A) * rows[:, None] * columns)[~free_rows][:, ~free_columns].max(initial=0)
        for _ in range(12):
            size = np.abs(A) * rows[:, None] * columns / (rate or 1.0)
            rows[free_rows] /= power_of_two(size.max(1) ** 0.5)[free_rows]
            columns[free_columns] /= power_of_two(size.max(0) ** 0.5)[free_columns]
    return rows, columns


def _balanced_within_parts(E: Array, A: Array, rows: Array, columns: Array) -> tuple[Array, Array]:
    """(rows, columns), changed to balance A while the scaled E stays as it is.

    That leaves one free factor for each decoupled part of E, which says nothing about the units of
    displacements against velocities, say. If those stayed apart, the stiffness would set the noise
    of all rank decisions.
    """
    n, has_entry = len(E), E != 0
    labels = connected_states(np.block([[0 * has_entry, has_entry], [0 * has_entry] * 2]) > 0)
    size = np.abs(A) * rows[:, None] * columns * has_entry.any(axis=1)[:, None] * has_entry.any(0)
    coupling = np.zeros((labels.max() + 1,) * 2)
    np.maximum.at(coupling, (labels[:n, None], labels[n:]), size)
    scale = balanced(coupling)[1]
    return rows / scale[labels[:n]], columns * scale[labels[n:]]


def _staircase(A: Array, E: Array, *, is_loose: bool) -> tuple[Array, Array, list[int]]:
    """(Q, Z, steps): Q*(λE − A)Z is block upper triangular, infinite eigenvalues first.

    This is Van Dooren's staircase, with unitary Q and Z. Each step splits off the null space of
    what is left of E. `steps` lists their dimensions, so its length is the index of the pencil.

    A singular value is zero up to 10 n · eps times the largest entry, the error of an SVD with a
    margin. After a step the tolerance for E grows with the condition of that step's columns of A:
    from 50 eps, an empirical value, or, if `is_loose`, compounding the tolerance so far.
    """
    n = len(A)
    Q, Z = (np.eye(n, dtype=np.result_type(A, E)) for _ in range(2))
    noise_E, noise_A = (10 * n * EPS * np.abs(M).max(initial=0) for M in (E, A))
    steps: list[int] = []
    while (done := sum(steps)) < n:
        _, values, Vh = np.linalg.svd(adjoint(Q[:, done:]) @ E @ Z[:, done:])
        nullity = int((values <= noise_E).sum())
        if not nullity:
            break
        Z[:, done:] = Z[:, done:] @ adjoint(Vh[::-1])
        U, values, _ = np.linalg.svd(adjoint(Q[:, done:]) @ A @ Z[:, done : done + nullity])
        if values[-1] <= noise_A:
            raise ValueError(
                "the pencil sE - A is singular for every s, so the model has no transfer "
                "function; remove the redundant equations or unknowns"
            )
        Q[:, done:] = Q[:, done:] @ U
        # The new rows are known only to this angle, which perturbs what is left of E.
        angle = 50 * EPS * values[0] / values[-1]
        if is_loose:
            size_A = max(np.abs(A).max(), values[0])
            angle = noise_E / (np.abs(E).max() or 1.0) * size_A / values[-1]
        noise_E = max(noise_E, min(angle, _LOOSEST_RANK_TOL) * np.abs(E).max())
        steps.append(nullity)
    return Q, Z, steps


def _deflating_bases(A: Array, E: Array, *, is_loose: bool) -> tuple[Array, Array, list[int]]:
    """`_staircase`, applied only outside of the decoupled parts with a diagonal, invertible E."""
    labels = connected_states((A != 0) | (E != 0))
    is_ordinary = (np.diag(E) != 0) & (np.count_nonzero(E, axis=1) == 1)
    tested = np.isin(labels, labels[~is_ordinary])
    square, identity = np.ix_(tested, tested), np.eye(len(A))
    Q, Z, steps = _staircase(A[square], E[square], is_loose=is_loose)
    Q, Z = (np.hstack([identity[:, tested] @ M, identity[:, ~tested]]) for M in (Q, Z))
    return Q, Z, steps


def _decoupled(pencil: Pencil, left: Array, right: Array, steps: list[int]) -> Pencil:
    """The pencil as diag(λN − I, λI − F), from bases that make it nearly block triangular.

    The effect of the coupling that is left is added to its `rounding`, and so is eps², for the two
    limbs.
    """
    k, neglected = sum(steps), np.inf
    rows, columns = _newton_step(left @ pencil.mass[0] @ right, left @ pencil.A[0] @ right, steps)
    rows, columns = rows @ left, right @ columns
    for _ in range(_MOST_NEWTON_STEPS):
        pencil = pencil.transformed(rows, columns)
        rows, columns = _newton_step(pencil.mass[0], pencil.A[0], steps)
        before, neglected = neglected, _effect_on_ports(pencil, rows, columns, k)
        # Stop at eps · max(n/32, 1/4), below the rounding of the eigenvalue problem to come, about
        # n · eps; or when a step gains under two digits, so that convergence is no longer
        # quadratic. What is left is accounted for either way.
        if neglected <= EPS * max(len(left) / 32, 1 / 4) or neglected > before / 100:
            break
    return replace(pencil, rounding=pencil.rounding + min(neglected, 1.0) + EPS**2)


def _effect_on_ports(pencil: Pencil, rows: Array, columns: Array, k: int) -> float:
    """The largest relative change that the step (rows, columns) would make in B or C of a part.

    The first k states are the infinite part, and the others the finite one.
    """
    B, C, effects = pencil.B[0], pencil.C[0], []
    for own, other in ((slice(k), slice(k, None)), (slice(k, None), slice(k))):
        for M, step in ((B, rows), (C.T, columns.T)):
            size = frobenius(M[own]) + EPS * frobenius(M[other])
            effects.append(frobenius(step[own, other] @ M[other]) / (size or 1.0))
    return max(effects)


def _newton_step(E: Array, A: Array, steps: list[int]) -> tuple[Array, Array]:
    """(rows, columns) that bring λE − A to diag(λN − I, λI − F), to first order in the coupling.

    The diagonal blocks are first normalized by A11⁻¹ and E22⁻¹. Then [[I, Y], [V, I]] from the left
    and [[I, X], [U, I]] from the right remove the other blocks if

        N X + Y + E12 = 0,  X + Y F + A12 = 0,
        V N + U + E21 = 0,  V + F U + A21 = 0.
    """
    k, stage = sum(steps), np.repeat(np.arange(len(steps)), steps)
    normal = scipy.linalg.block_diag(np.linalg.inv(A[:k, :k]), np.linalg.inv(E[k:, k:]))
    E, A = normal @ E, normal @ A
    N, F = np.where(stage[:, None] < stage, E[:k, :k], 0), A[k:, k:]
    X, V = -A[:k, k:], -A[k:, :k]
    # N is nilpotent, so these iterations for the two Sylvester equations are finite.
    for _ in steps:
        X = (N @ X + E[:k, k:]) @ F - A[:k, k:]
        V = F @ (V @ N + E[k:, :k]) - A[k:, :k]
    Y, U = -(N @ X + E[:k, k:]), -(V @ N + E[k:, :k])
    first, second = np.eye(k), np.eye(len(F))
    return np.block([[first, Y], [V, second]]) @ normal, np.block([[first, X], [U, second]])


def _polynomial_part(part: Pencil, given: Realization, E: Array, index: int) -> list[Array]:
    """The coefficients of 1, λ, λ², ... of the infinite `part`: C (λN − I)⁻¹ B = −Σ C Nᵏ B λᵏ.

    N and B are first multiplied by the inverse of that part's A. A coefficient that rounding of the
    user's data, `given` and E, could explain is set to zero (`_NOISE_FACTOR`). Trailing zeros are
    dropped, but the constant always stays.
    """
    inverse = np.linalg.inv(part.A[0])
    N, C = inverse @ part.mass[0], part.C[0]
    # NB[k] = Nᵏ B and CN[k] = C Nᵏ. `unsigned` is |N|ᵏ |B|, for the rounding of these products.
    NB, CN, unsigned = [inverse @ part.B[0]], [C], np.abs(inverse) @ np.abs(part.B[0])
    coefficients, (left, right) = [], part.maps()
    # The error that the decoupling left, in units of eps, for entries whose sensitivity is zero.
    floor = (EPS + part.rounding / EPS) * frobenius(C) * frobenius(NB[0])
    for power in range(index):
        # The first-order effect of each entry of the data, which no scaling of states changes.
        x = [np.abs(right @ states) for states in NB]
        y = [np.abs(costates @ inverse @ left) for costates in CN]
        effect = y[-1] @ np.abs(given.B) + np.abs(given.C) @ x[-1] + np.abs(C) @ unsigned
        for M, order in ((given.A, power), (E, power - 1)):
            effect = effect + sum(y[j] @ np.abs(M) @ x[order - j] for j in range(order + 1))
        coefficient = -C @ NB[-1]
        is_significant = (np.abs(coefficient) > _NOISE_FACTOR * EPS * (effect + floor)).any()
        coefficients.append(coefficient * is_significant)
        floor *= frobenius(N)
        NB.append(N @ NB[-1])
        CN.append(CN[-1] @ N)
        unsigned = np.abs(N) @ unsigned
    while len(coefficients) > 1 and not coefficients[-1].any():
        coefficients.pop()
    return coefficients
