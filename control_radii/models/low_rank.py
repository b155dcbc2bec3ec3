"""Changes of large sparse models, in factored form."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from ..linalg.arrays import Array, adjoint, triangular_factor
from .descriptor import DescriptorSystem
from .limits import require_array


@dataclass(frozen=True, eq=False)
class LowRank:
    """The matrix ``left @ right.conj().T``, kept as its thin factors.

    It is the `perturbation` of a large sparse model whose A changes.

    Attributes
    ----------
    left, right : ndarray
        Both have k columns, and the matrix has rank k at most.
    """

    left: Array
    right: Array

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of the matrix."""
        return len(self.left), len(self.right)

    def toarray(self) -> Array:
        """Return the dense matrix, if it fits the memory limit."""
        is_complex = np.iscomplexobj(self.left) or np.iscomplexobj(self.right)
        require_array(self.shape, "the perturbation", is_complex=is_complex)
        return np.asarray(self.left @ adjoint(self.right))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.asarray(self.toarray(), dtype=dtype)

    def __matmul__(self, other: Array) -> Array:
        return np.asarray(self.left @ (adjoint(self.right) @ other))

    def norm(self, order: Any = "fro") -> float:
        """Return the Frobenius norm, or with ``order=2`` the spectral norm."""
        # With left = Q₁R₁ and right = Q₂R₂, the matrix has the singular values of R₁R₂*.
        small = triangular_factor(self.left) @ adjoint(triangular_factor(self.right))
        return float(np.linalg.norm(small, order))

    def __repr__(self) -> str:
        return f"<LowRank: {self.shape[0]} x {self.shape[1]}, {self.left.shape[1]} factors>"


def as_perturbation(change: LowRank, n: int) -> Any:
    """The change as a result reports it, for a model with n states.

    That is a sparse [[ΔA, ΔB], [ΔC, ΔD]] if ΔA is zero, and otherwise the factors.
    """
    if change.left[:n].any() and change.right[:n].any():
        return change
    return scipy.sparse.csr_array(change.left) @ scipy.sparse.csr_array(adjoint(change.right))


def changed_sparse(sys: DescriptorSystem, change: LowRank) -> DescriptorSystem:
    """The model plus [[ΔA, ΔB], [ΔC, ΔD]], with an A that is still sparse.

    A dense ΔA = P Q* becomes algebraic states w = Q* x after the model's own.
    """
    n = sys.nstates
    (P, P_out), (Q, Q_in) = np.split(change.left, [n]), np.split(change.right, [n])
    B, C = sys.B + P @ adjoint(Q_in), sys.C + P_out @ adjoint(Q)
    D = sys.D + P_out @ adjoint(Q_in)
    P_sparse, Q_sparse = scipy.sparse.csc_array(P), scipy.sparse.csr_array(adjoint(Q))
    # ΔA is added directly if it has at most nnz(A) + n entries, so that the sum stays sparse.
    if int(P.any(axis=1).sum()) * int(Q.any(axis=1).sum()) <= sys.A.nnz + n:
        return DescriptorSystem(sys.A + P_sparse @ Q_sparse, B, C, D, sys.E, sys.dt)
    rank = P.shape[1]
    A = scipy.sparse.block_array([[sys.A, P_sparse], [Q_sparse, -scipy.sparse.eye_array(rank)]])
    E = scipy.sparse.eye_array(n) if sys.E is None else sys.E
    E = scipy.sparse.block_diag([E, scipy.sparse.csc_array((rank, rank))])
    B, C = np.pad(B, ((0, rank), (0, 0))), np.pad(C, ((0, 0), (0, rank)))
    return DescriptorSystem(A, B, C, D, E, sys.dt)
