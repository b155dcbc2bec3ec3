"""The claims of a port-Hamiltonian form."""

from __future__ import annotations

from typing import Any

import numpy as np
from flint import fmpq_mat

from ...results.proof import Claim, Proof, claim
from ..matrices import Array, dense, exact_matrix, has_complex, is_semidefinite
from ..model import require_small
from .common import EPS, agree, finite_array, sizes

_UNITS = 4  # of rounding
_ROUNDING_NOTE = f"to within {_UNITS} units of rounding of its entries, scaled to a unit diagonal"


def prove(form: Any) -> Proof:
    """Skewness, semidefiniteness, and that the state-space matrices are those of the form."""
    subject = "port-Hamiltonian form"
    if getattr(form, "dt", 0):
        return Proof(f"discrete-time {subject}", _discrete_claims(form))
    n, m = np.shape(form.G)
    shapes = {"JRQA": (n, n), "GKB": (n, m), "C": (m, n), "SND": (m, m)}
    given = {name: (getattr(form, name), shapes[names]) for names in shapes for name in names}
    if any(finite_array(*item) is None for item in given.values()):
        return Proof(subject, (claim("the matrices are finite and their shapes fit", False),))
    J, R, G, K, S, N, Q, A, B, C, D = parts = [dense(given[name][0]) for name in "JRGKSNQABCD"]
    is_complex = has_complex(*parts)
    require_small(n * (1 + is_complex), 0)
    j, r, g, k, s, skew, q = (exact_matrix(M, is_complex) for M in parts[:7])
    # The bound on the rounding of a sum of n products.
    unit = (n + _UNITS) * EPS
    products = [
        (A, (j - r) * q, (np.abs(J) + np.abs(R)) @ np.abs(Q)),
        (B, g - k, np.abs(G) + np.abs(K)),
        (C, (g + k).transpose() * q, (np.abs(G) + np.abs(K)).T @ np.abs(Q)),
        (D, s + skew, np.abs(S) + np.abs(N)),
    ]
    agrees = all(
        agree(exact_matrix(M, is_complex), product, unit * sizes(size, is_complex))
        for M, product, size in products
    )
    claims = (
        claim("J and N are skew", all(np.array_equal(M, -M.conj().T) for M in (J, N))),
        _semidefinite_claim("Q", Q),
        _semidefinite_claim("[[R, K], [K*, S]]", np.block([[R, K], [K.conj().T, S]])),
        claim("A, B, C and D are those of the form", agrees, "to rounding"),
    )
    return Proof(subject, claims)


def storage_form(
    X: fmpq_mat, XA: fmpq_mat, XB: fmpq_mat, C: fmpq_mat, D: fmpq_mat, discrete: bool
) -> fmpq_mat:
    """The matrix W that is semidefinite if x*Xx/2 is a storage function."""
    blocks = [[X / 2, XA, XB], [X * 0, X / 2, XB * 0], [C * 0, C, D]]
    blocks = blocks if discrete else [[-XA, -XB], [C, D]]
    lists = [[M.tolist() for M in row] for row in blocks]
    rows = [
        [e for part in parts for e in part] for row in lists for parts in zip(*row, strict=True)
    ]
    return fmpq_mat(rows) + fmpq_mat(rows).transpose()


def _discrete_claims(form: Any) -> tuple[Claim, ...]:
    n, m = np.shape(form.B)
    shapes = {"A": (n, n), "B": (n, m), "C": (m, n), "D": (m, m), "Q": (n, n)}
    if any(finite_array(getattr(form, name), shape) is None for name, shape in shapes.items()):
        return (claim("the matrices are finite and their shapes fit", False),)
    *_, D, Q = parts = [dense(getattr(form, name)) for name in shapes]
    is_complex = has_complex(*parts)
    require_small(n * (1 + is_complex), 0)
    a, b, c, d, q = (exact_matrix(M, is_complex) for M in parts)
    W = storage_form(q, q * a, q * b, c, d, True)
    statement = "[[Q, QA, QB], [A*Q, Q, C*], [B*Q, C, D + D*]] is positive semidefinite"
    if is_semidefinite(W):
        return _semidefinite_claim("Q", Q), claim(statement, True)
    size = np.abs(np.r_[np.diag(Q), np.diag(Q), 2 * np.abs(D).max(axis=1)])
    room = _UNITS * EPS * len(size) * size
    holds = is_semidefinite(W + exact_matrix(np.diag(room), is_complex))
    return _semidefinite_claim("Q", Q), claim(statement, holds, _ROUNDING_NOTE if holds else "")


def _semidefinite_claim(name: str, matrix: Array) -> Claim:
    statement, is_complex = f"{name} is positive semidefinite", has_complex(matrix)
    if not np.array_equal(matrix, matrix.conj().T):
        return claim(statement, False, "it is not Hermitian")
    whole = exact_matrix(matrix, is_complex)
    if is_semidefinite(whole):
        return claim(statement, True)
    # Scaled to a unit diagonal, rounding each entry moves an eigenvalue by at most n units.
    room = _UNITS * EPS * len(matrix) * np.abs(np.diag(matrix))
    holds = is_semidefinite(whole + exact_matrix(np.diag(room), is_complex))
    return claim(statement, holds, _ROUNDING_NOTE if holds else "")
