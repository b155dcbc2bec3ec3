"""From E x' = A x + B u to standard form, splitting off what a singular E adds."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.linalg

from .checks import EPS, Array
from .realization import Realization, adjoint, frobenius, power_of_two


class StandardForm(NamedTuple):
    """G = proper + Σ polynomial[k] λ^(k+1), where left · E · right = I."""

    proper: Realization
    polynomial: tuple[Array, ...]
    left: Array
    right: Array


def standard_form(given: Realization, E: Array) -> StandardForm:
    """Eliminate E. A positive definite E is split evenly, which keeps dissipativity visible."""
    diagonal = np.diag(E).real
    if (diagonal > 0).all() and np.array_equal(E, adjoint(E)):
        scale = power_of_two(diagonal**-0.5)
        unit = E * scale * scale[:, None]
        if np.linalg.eigvalsh(unit)[0] > 10 * len(E) * EPS:
            left = scipy.linalg.solve_triangular(
                np.linalg.cholesky(unit), np.diag(scale), lower=True
            )
            return StandardForm(given.projected(left, adjoint(left)), (), left, adjoint(left))
    rows, columns = _equilibrate(E, given.A)
    form = _split(given.projected(np.diag(rows), np.diag(columns)), E * rows[:, None] * columns)
    return form._replace(left=form.left * rows, right=columns[:, None] * form.right)


def _equilibrate(E: Array, A: Array) -> tuple[Array, Array]:
    """Scale by E where it has entries, since its rank is to be decided, and by A elsewhere."""
    rows, columns = np.ones(len(E)), np.ones(len(E))
    for _ in range(8):
        size = np.abs(E) * rows[:, None] * columns
        rows, columns = (
            rows / power_of_two(size.max(1) ** 0.5),
            columns / power_of_two(size.max(0) ** 0.5),
        )
    free_rows, free_columns = ~E.any(axis=1), ~E.any(axis=0)
    if free_rows.any() or free_columns.any():
        rate = (np.abs(A) * rows[:, None] * columns)[~free_rows][:, ~free_columns].max(initial=0)
        for _ in range(12):
            size = np.abs(A) * rows[:, None] * columns / (rate or 1.0)
            rows[free_rows] /= power_of_two(size.max(1) ** 0.5)[free_rows]
            columns[free_columns] /= power_of_two(size.max(0) ** 0.5)[free_columns]
    return rows, columns


def _staircase(A: Array, E: Array) -> tuple[Array, Array, list[int]]:
    """Unitary Q, Z that make the pencil block triangular, infinite eigenvalues first."""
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
                "the pencil sE − A is singular for every s, so the model has no transfer "
                "function; remove the redundant equations or unknowns"
            )
        Q[:, done:] = Q[:, done:] @ U
        # The new rows are known only to this angle, which blurs the rank of what is left of E.
        noise_E = max(noise_E, min(50 * EPS * values[0] / values[-1], 1e-6) * np.abs(E).max())
        steps.append(nullity)
    return Q, Z, steps


def _split(system: Realization, E: Array) -> StandardForm:
    Q, Z, steps = _staircase(system.A, E)
    if not steps:
        left = np.linalg.inv(E)
        right = np.eye(len(E))
        return StandardForm(system.projected(left, right), (), left, right)
    k = sum(steps)
    A, B, C, D = system.projected(adjoint(Q), Z).matrices
    E = adjoint(Q) @ E @ Z
    stage = np.repeat(np.arange(len(steps)), steps)
    A11 = np.where(stage[:, None] <= stage, A[:k, :k], 0)
    E11 = np.where(stage[:, None] < stage, E[:k, :k], 0)
    blocks = np.linalg.solve(A11, np.hstack([E11, E[:k, k:], A[:k, k:], B[:k]]))
    N, E12, A12, B1 = np.split(blocks, [k, len(E), 2 * len(E) - k], axis=1)
    left = np.linalg.solve(E[k:, k:], adjoint(Q[:, k:]))
    F, B2 = left @ system.A @ Z[:, k:], left @ system.B
    # x1 = X x2 + ξ decouples the two parts; N is nilpotent, so the iteration is finite.
    X = np.zeros_like(A12)
    for _ in steps:
        X = (N @ X + E12) @ F - A12
    term = B1 - (N @ X + E12) @ B2
    coefficients = []
    size = frobenius(C) * (frobenius(B1) + frobenius(N @ X + E12) * frobenius(B2))
    for _ in steps:
        coefficient = -C[:, :k] @ term
        coefficients.append(coefficient * (frobenius(coefficient) > 100 * EPS * size))
        term = N @ term
        size *= np.abs(N).max() + np.abs(E).max() / np.abs(A).max()
    while len(coefficients) > 1 and not coefficients[-1].any():
        coefficients.pop()
    right = Z[:, k:] + Z[:, :k] @ X
    proper = Realization(F, B2, system.C @ right, D + coefficients[0])
    return StandardForm(proper, tuple(coefficients[1:]), left, right)
