"""Scalings that prove a loop nonsingular for every Δ of a structure, at one frequency.

Purpose. Signals with w = Δz and ‖Δ‖ ≤ 1 satisfy [z; w]* P [z; w] ≤ 0 for every

    P = [[−D, jG], [−jG, D]],

where D ⪰ 0 commutes with Δ and the Hermitian G acts on its real blocks. If P is positive on the
graph of M, then no such signals are in the loop. This is the bound of Fan, Tits and Doyle [FTD91].

Method. The least eigenvalue on an orthonormal basis of the graph, the slack, is maximized by a
primal-dual interior-point method with Mehrotra's corrector: at a fixed trace of D until it is
positive, and then at a fixed size of P, which makes P hold over the widest range of frequency.
The dual variable shows which signals come nearest to closing the loop.

Caveat. This only proposes P. `clearing` checks it.
"""

from __future__ import annotations

from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse

from ..linalg.arrays import Array, adjoint, hermitian_part
from .layout import Layout

# Copies share full scalings in groups of at most this many; the work grows as its fourth power.
_GROUP = 8
_MOST_STEPS = 30
# The share of the way to the edge of the cone that a step takes.
_STEP_SHARE = 0.95
# A slack this close to the best possible one is enough.
_GOOD_SHARE = 0.6
# There is no P if none lies within this multiple of the size of the present one.
_FAR = 100.0
# The slack is of order one at most, so a smaller gap than this is rounding.
_LEAST_GAP = 1e-13
# Above this many variables their coefficients are a sparse matrix.
_DENSE_VARIABLES = 60


class Proposal(NamedTuple):
    """P, its least eigenvalue on the graph, and the covariance of the nearest signals [z; w]."""

    form: Array
    slack: float
    signals: Array


class Scalings:
    """The linear space of the forms P of a layout. Its last variable is the slack, with P = −I."""

    def __init__(self, layout: Layout) -> None:
        p, m = len(layout.z_copy), len(layout.w_copy)
        variables: list[dict[tuple[int, int], complex]] = []
        is_diagonal = []
        for block, z, w in zip(layout.blocks, layout.z, layout.w, strict=True):
            for group in np.array_split(np.arange(block.copies), -(-block.copies // _GROUP)):
                for i, j in combinations_with_replacement(group, 2):
                    for unit in (1.0,) if i == j else (1.0, 1j):
                        kinds = [[(z[i], z[j], -unit), (p + w[i], p + w[j], unit)]]
                        if block.is_real:
                            kinds.append(
                                [(z[i], p + w[j], 1j * unit), (p + w[i], z[j], -1j * unit)]
                            )
                        variables += map(_hermitian_entries, kinds)
                        is_diagonal += [i == j, False][: len(kinds)]
        variables.append({(k, k): -1.0 for k in range(p + m)})
        places = {place: k for k, place in enumerate(sorted(set().union(*variables)))}
        self.rows, self.columns = np.array(list(places)).T
        coefficients = np.zeros((len(variables), len(places)), dtype=complex)
        for k, entries in enumerate(variables):
            coefficients[k, [places[place] for place in entries]] = list(entries.values())
        is_large = len(variables) > _DENSE_VARIABLES
        self.coefficients: Any = scipy.sparse.csr_array(coefficients) if is_large else coefficients
        self.transposed = self.coefficients.T
        self.trace = np.array([*is_diagonal, False], dtype=float)
        # On the graph of M = 0, P is D, which must be positive too.
        self.graph_of_zero = np.eye(p + m, m, -p)
        self._pairs = self.columns[:, None] * (p + m) + self.rows
        self._mirrored_pairs = self._pairs.T.copy()

    @property
    def cost(self) -> float:
        """The work of one solution, where that of a tiny one is 1."""
        return float(1 + (len(self.rows) / 100) ** 2 + (self.graph_of_zero.shape[1] / 14) ** 2)

    def form(self, x: Array) -> Array:
        P = np.zeros((len(self.graph_of_zero),) * 2, dtype=complex)
        P[self.rows, self.columns] = self.transposed @ x
        return P

    def propose(self, graph: Array) -> Proposal:
        """The P for the graph that these columns span."""
        W = np.array([np.linalg.qr(graph)[0], self.graph_of_zero], dtype=complex)
        Wh, count, size = adjoint(W), len(W), len(W) * W.shape[2]
        x = self.trace.copy()
        x[-1] = np.linalg.eigvalsh(Wh @ self.form(x) @ W).min() - 0.5
        S = Wh @ self.form(x) @ W
        Z = np.linalg.inv(S)
        Z /= np.einsum("kii", Z).real.sum()
        for _ in range(_MOST_STEPS):
            U, gap, slack = W @ Z @ Wh, np.vdot(Z, S).real, x[-1]
            if gap < _LEAST_GAP or self._is_decided(x[:-1], slack, self._adjoint(U)[:-1]):
                break
            # Once P is positive, its size is held instead of the trace of D.
            held = np.r_[x[:-1], 0.0] if slack > 0 else self.trace
            curvature = (slack + gap if slack > 0 else gap / size) / (x[:-1] @ x[:-1])
            try:
                roots = np.linalg.inv(np.linalg.cholesky(np.concatenate([S, Z])))
                inverse = adjoint(roots[:count]) @ roots[:count]
                newton = self._newton_matrix(U, W @ inverse @ Wh, held, curvature)
                target = 0 * Z
                for is_predictor in (True, False):
                    dx = self._step(newton, W @ target @ Wh)
                    dS = Wh @ self.form(dx) @ W
                    dZ = hermitian_part(target - Z @ dS @ inverse) - Z
                    least = np.linalg.eigvalsh(roots @ np.concatenate([dS, dZ]) @ adjoint(roots))
                    shrink = -least.reshape(2, -1).min(axis=1) / _STEP_SHARE
                    primal, dual = 1 / np.maximum(shrink, 1.0)
                    if slack > 0:  # and it stays so
                        primal = 1 / max(1 / primal, -2 * dx[-1] / slack)
                    if is_predictor:
                        reached = np.vdot(Z + dual * dZ, S + primal * dS).real / gap
                        target = (reached**2 * gap / size) * inverse - dZ @ dS @ inverse
            except np.linalg.LinAlgError:
                break
            x, S, Z = x + primal * dx, S + primal * dS, Z + dual * dZ
        P = self.form(np.r_[x[:-1], 0.0])
        slack = float(np.linalg.eigvalsh(Wh @ P @ W).min())
        return Proposal(P, slack, W[0] @ Z[0] @ Wh[0])

    def _adjoint(self, U: Array) -> Array:
        """Re tr(Pᵢ U) for each variable, summed over a stack."""
        return np.asarray((self.coefficients @ U.sum(axis=0)[self.columns, self.rows]).real)

    def _is_decided(self, x: Array, slack: float, slopes: Array) -> bool:
        """The dual variable shows that no P has a slack above `slopes` · x."""
        if slack > 0:
            return bool(slack**2 > _GOOD_SHARE**2 * (slopes @ slopes) * (x @ x))
        along_trace = slopes @ self.trace[:-1]
        across = slopes - self.trace[:-1] * (along_trace / self.trace.sum())
        return bool(along_trace + _FAR * np.sqrt((across @ across) * (x @ x)) < 0)

    def _newton_matrix(self, U: Array, V: Array, held: Array, curvature: float) -> Any:
        """The factors of the matrix of Re tr(Pᵢ U Pⱼ V), bordered by what is held."""
        entries = sum(
            u.take(self._pairs) * v.take(self._mirrored_pairs) for u, v in zip(U, V, strict=True)
        )
        products = self.coefficients @ entries
        count = len(self.trace)
        H = np.zeros((count + 1, count + 1))
        H[:count, :count] = (self.coefficients @ products.T).real
        H[:count, count] = H[count, :count] = held
        H.flat[: (count - 1) * (count + 2) : count + 2] += curvature
        lu, pivots, info = scipy.linalg.lapack.dgetrf(H)
        if info or not np.isfinite(lu).all():
            raise np.linalg.LinAlgError
        return lu, pivots

    def _step(self, newton: Any, target: Array) -> Array:
        right = np.zeros(len(self.trace) + 1)
        right[:-1] = self._adjoint(target)
        right[-2] += 1
        return np.asarray(scipy.linalg.lapack.dgetrs(*newton, right)[0][:-1])


def _hermitian_entries(parts: list[Any]) -> dict[tuple[int, int], complex]:
    """The entries of a Hermitian matrix, from (rows, columns, value) of one of each mirror pair."""
    entries = {}
    for rows, columns, value in parts:
        for row, column in zip(rows.tolist(), columns.tolist(), strict=True):
            entries[row, column], entries[column, row] = value, np.conj(value)
    return entries
