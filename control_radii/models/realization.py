"""A plain (A, B, C, D) of arrays, and the exact manipulations of it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.linalg
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from .checks import Array


def adjoint(matrix: Array) -> Array:
    """Conjugate transpose of a matrix or of each in a stack."""
    return matrix.conj().swapaxes(-1, -2)


def hermitian_part(matrix: Array) -> Array:
    """(M + M*)/2 of a matrix or of each in a stack."""
    part: Array = (matrix + adjoint(matrix)) / 2
    return part


def frobenius(matrix: Array) -> float:
    """Frobenius norm as a Python float."""
    return float(np.linalg.norm(matrix))


def spectral_norm(matrix: Array) -> float:
    """Largest singular value; 0 for an empty matrix."""
    return float(np.linalg.svd(matrix, compute_uv=False)[0]) if matrix.size else 0.0


def triangular_factor(matrix: Array) -> Array:
    """R of the thin QR factorization."""
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def power_of_two(value: Array | float) -> Array:
    """The nearest powers of two, which scale without rounding; 1 in place of 0."""
    rounded: Array = np.exp2(np.round(np.log2(np.where(value > 0, value, 1.0))))
    return rounded


def decoupled_blocks(A: Array) -> Array:
    """For each state, the number of the diagonal block that it can be permuted into."""
    if A[:1, 1:].all():
        return np.zeros(len(A), dtype=int)
    return np.asarray(connected_components(csr_array(A != 0), directed=False)[1])


@dataclass(frozen=True, eq=False)
class Realization:
    """The matrices of G(λ) = C (λI − A)⁻¹ B + D, real or complex."""

    A: Array
    B: Array
    C: Array
    D: Array

    @classmethod
    def from_block(cls, block: Array, n: int) -> Realization:
        """Cut [[A, B], [C, D]] after n states."""
        return cls(block[:n, :n], block[:n, n:], block[n:, :n], block[n:, n:])

    @classmethod
    def static(cls, D: Array) -> Realization:
        """A gain without states."""
        return cls(np.zeros((0, 0)), np.zeros((0, D.shape[1])), np.zeros((D.shape[0], 0)), D)

    @property
    def n(self) -> int:
        return len(self.A)

    @property
    def outputs(self) -> int:
        return len(self.D)

    @property
    def inputs(self) -> int:
        return int(self.D.shape[1])

    @property
    def matrices(self) -> tuple[Array, Array, Array, Array]:
        return self.A, self.B, self.C, self.D

    @property
    def is_real(self) -> bool:
        return all(M.dtype.kind != "c" for M in self.matrices)

    def block(self) -> Array:
        """[[A, B], [C, D]]."""
        return np.vstack([np.hstack([self.A, self.B]), np.hstack([self.C, self.D])])

    def plus(self, change: Array) -> Realization:
        """The model with [[ΔA, ΔB], [ΔC, ΔD]] added."""
        return Realization.from_block(self.block() + change, self.n)

    def transposed(self) -> Realization:
        return Realization(self.A.T, self.C.T, self.B.T, self.D.T)

    def select(self, outputs: slice | Array, inputs: slice | Array) -> Realization:
        return Realization(self.A, self.B[:, inputs], self.C[outputs], self.D[outputs][:, inputs])

    def between(self, left: Array, right: Array) -> Realization:
        """left · G · right."""
        return Realization(self.A, self.B @ right, left @ self.C, left @ self.D @ right)

    def offset(self, constant: Array) -> Realization:
        """G + constant."""
        return Realization(self.A, self.B, self.C, self.D + constant)

    def projected(self, left: Array, right: Array) -> Realization:
        """New states left · x, where left · right = I."""
        return Realization(left @ self.A @ right, left @ self.B, self.C @ right, self.D)

    def at(self, point: complex) -> Array:
        """G(point) by a direct solve with one refinement step."""
        if not self.n or not np.isfinite(point):
            return self.D
        shift = point.real if point.imag == 0 else point
        pencil = shift * np.eye(self.n) - self.A
        states = np.linalg.solve(pencil, self.B)
        states += np.linalg.solve(pencil, self.B - pencil @ states)
        value: Array = self.C @ states + self.D
        return value

    def substituted(self, a: complex, b: complex, c: complex, d: complex) -> Realization:
        """A realization of s ↦ G((as + b)/(cs + d))."""
        if (a, b, c, d) == (1, 0, 0, 1):
            return self
        identity = np.eye(self.n)
        if c == 0:
            return Realization((d * self.A - b * identity) / a, self.B * (d / a), self.C, self.D)
        K = np.linalg.inv(a * identity - c * self.A)
        KB = K @ self.B
        A = K @ (d * self.A - b * identity)
        return Realization(A, KB, (a * d - b * c) * self.C @ K, self.D + c * self.C @ KB)

    def rescaled(self, scale: Array) -> Realization:
        """New states x / scale."""
        A = self.A / scale[:, None] * scale
        return Realization(A, self.B / scale[:, None], self.C * scale, self.D)

    def balancing(self) -> Array:
        """Powers of two that balance A, and B against C in each decoupled block."""
        if not self.n:
            return np.ones(0)
        balance = scipy.linalg.get_lapack_funcs("gebal", (self.A,))
        scale: Array = balance(self.A, scale=1, permute=0)[3]
        labels = decoupled_blocks(self.A)
        driven = np.bincount(labels, (np.abs(self.B / scale[:, None]) ** 2).sum(axis=1)) ** 0.25
        seen = np.bincount(labels, (np.abs(self.C * scale) ** 2).sum(axis=0)) ** 0.25
        live = (driven > 0) & (seen > 0)
        # A hidden block is only brought to the size of the others.
        size = (driven * seen).max() or 1.0
        ratio = np.where(seen > 0, size / np.where(seen > 0, seen, 1) ** 2, driven**2 / size)
        ratio[live] = driven[live] / seen[live]
        scale = scale * power_of_two(ratio)[labels]
        if not self.A.all():
            loops = connected_components(csr_array(self.A != 0), connection="strong")[0]
            if loops > labels.max() + 1:
                scale = scale * self.rescaled(scale)._cascade_balancing()
        return scale

    def _cascade_balancing(self) -> Array:
        """Where states only feed forward, A leaves their scales open, and B and C must set them."""
        scale, size = np.ones(self.n), frobenius(self.A)
        ports = frobenius(self.B) * frobenius(self.C)
        if not ports:
            return scale
        for _ in range(20):
            A, B, C, _ = self.rescaled(scale).matrices
            b, c = np.linalg.norm(B, axis=1), np.linalg.norm(C, axis=0)
            graph = np.block(
                [[np.abs(A), (b * size / frobenius(b))[:, None]], [c * size / frobenius(c), 0]]
            )
            np.fill_diagonal(graph, 0)
            step = scipy.linalg.lapack.dgebal(graph, scale=1, permute=0)[3]
            if (step == step[-1]).all():
                break
            scale = scale * step[:-1] / step[-1]
        A, B, C, _ = self.rescaled(scale).matrices
        is_better = frobenius(B) * frobenius(C) < 1e-2 * ports and frobenius(A) < 4 * size
        return (
            scale * power_of_two(np.sqrt(frobenius(B) / frobenius(C)))
            if is_better
            else np.ones(self.n)
        )

    def balanced(self) -> Realization:
        """The same transfer function in well-scaled states."""
        return self.rescaled(self.balancing())


def parallel(parts: list[Realization]) -> Realization:
    """The sum of transfer functions of one shape."""
    return Realization(
        scipy.linalg.block_diag(*(part.A for part in parts)),
        np.vstack([part.B for part in parts]),
        np.hstack([part.C for part in parts]),
        np.sum([part.D for part in parts], axis=0),
    )


def series(second: Realization, first: Realization) -> Realization:
    """The product second · first."""
    A = np.block([[first.A, np.zeros((first.n, second.n))], [second.B @ first.C, second.A]])
    B = np.vstack([first.B, second.B @ first.D])
    return Realization(A, B, np.hstack([second.D @ first.C, second.C]), second.D @ first.D)


def realify(matrix: Array) -> Array:
    """[[Re, −Im], [Im, Re]] of a matrix or of each in a stack."""
    top = np.concatenate([matrix.real, -matrix.imag], axis=-1)
    return np.concatenate([top, np.concatenate([matrix.imag, matrix.real], axis=-1)], axis=-2)
