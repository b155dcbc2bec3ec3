"""D and G scalings that prove a loop nonsingular for every Δ of a structure, at one frequency.

Purpose. Signals with w = Δz and ‖Δ‖ ≤ 1 satisfy [z; w]* P [z; w] ≤ 0 for every form

    P = [[−D, jG], [−jG, D]],

where D ⪰ 0 commutes with Δ and the Hermitian G acts on its real blocks. If P is positive on the
graph of M, the range of [M; I], then no such signals are in the loop. Written out, that is the
upper bound μ(M) < 1 of Fan, Tits and Doyle [FTD91]:

    M* D M + j (G M − M* G) − D ≺ 0.

Method. With an orthonormal basis W of the graph, the slack t is maximized subject to the LMIs W* P
W ⪰ t I and D ⪰ t I, by a primal-dual interior-point method with Mehrotra's corrector. The trace of
D is fixed until t > 0, and then the norm of P, which makes P hold over the widest range of
frequency. The dual variable shows which signals come nearest to closing the loop.

Caveat. This only proposes P, and `clearing` checks it. So the constants here affect the speed and
the width of a bracket, but not its validity.
"""

from __future__ import annotations

from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse

from ..linalg.arrays import Array, adjoint, hermitian_part
from .layout import Layout

# A repeated block gets full scalings within groups of g ≤ _GROUP copies, and none between groups.
# A group has about g² variables and g⁴ entries in the Newton matrix; larger ones are tighter.
_GROUP = 8
# The limit on interior-point iterations. It is a safeguard: `_is_decided` is the usual way out.
_MOST_STEPS = 30
# A step goes at most this fraction of the way to the boundary of the semidefinite cone, as is
# usual, so that the next iterate is strictly feasible.
_STEP_FRACTION = 0.95
# Stop at t > _GOOD_FRACTION · (the dual bound on t). Any t > 0 proves this frequency, and further
# steps would only widen the interval around it a little.
_GOOD_FRACTION = 0.6
# Give up once the dual variable excludes t ≥ 0 for all variables x′ with ‖x′‖ ≤ _SEARCH_RADIUS·‖x‖,
# where x is the iterate. The loop is balanced, so scalings far larger than x are unlikely to help.
_SEARCH_RADIUS = 100.0
# Stop at a duality gap below this. The slack is of order one at most, so that is rounding.
_LEAST_GAP = 1e-13
# With more variables than this, the map from them to the entries of P is stored as a sparse matrix.
# It is mostly zeros, but for few variables the overhead of sparse products outweighs that.
_DENSE_VARIABLES = 60


class Proposal(NamedTuple):
    """The best scalings that were found; they prove the box at this frequency if `slack` > 0.

    `form` is P, and `slack` is the least eigenvalue of W* P W and of D. `covariance` is the dual
    variable W Z W*: the covariance of the signals [z; w] that come nearest to closing the loop.
    """

    form: Array
    slack: float
    covariance: Array


class Scalings:
    """The linear space of the forms of a layout: P(x) = Σ xᵢ Pᵢ with real x.

    There is one variable for the real part and one for the imaginary part of each free entry of D
    and G. The last variable is the slack, with Pᵢ = −I. Row i of `coefficients` holds the entries
    of Pᵢ at (`rows`, `columns`), and `trace` · x is the sum of the diagonal variables of D.
    """

    def __init__(self, layout: Layout) -> None:
        p, m = len(layout.z_copy), len(layout.w_copy)
        variables: list[dict[tuple[int, int], complex]] = []
        is_diagonal = []
        for block, z, w in zip(layout.blocks, layout.z, layout.w, strict=True):
            for group in np.array_split(np.arange(block.copies), -(-block.copies // _GROUP)):
                for i, j in combinations_with_replacement(group, 2):
                    for unit in (1.0,) if i == j else (1.0, 1j):
                        of_D = [(z[i], z[j], -unit), (p + w[i], p + w[j], unit)]
                        variables.append(_hermitian_entries(of_D))
                        is_diagonal.append(i == j)
                        if block.is_real:
                            of_G = [(z[i], p + w[j], 1j * unit), (p + w[i], z[j], -1j * unit)]
                            variables.append(_hermitian_entries(of_G))
                            is_diagonal.append(False)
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
        # Flat indices of U[columns[a], rows[b]], for all pairs of entries a and b of P.
        self._pairs = self.columns[:, None] * (p + m) + self.rows
        self._mirrored_pairs = self._pairs.T.copy()

    @property
    def cost(self) -> float:
        """The estimated work of one `propose`, in units of that for a tiny structure.

        The terms are for the Newton matrix and for the dense algebra on the LMIs. Their empirical
        divisors are the sizes at which each is counted as equal to the fixed overhead.
        """
        return float(1 + (len(self.rows) / 100) ** 2 + (self.graph_of_zero.shape[1] / 14) ** 2)

    def form(self, x: Array) -> Array:
        """P(x)."""
        P = np.zeros((len(self.graph_of_zero),) * 2, dtype=complex)
        P[self.rows, self.columns] = self.transposed @ x
        return P

    def propose(self, graph: Array) -> Proposal:
        """The scalings for the graph that these columns span.

        Both LMIs are handled as one stack: S = W* P(x) W ⪰ 0, with the dual variable Z ⪰ 0 of trace
        1 and the duality gap tr(Z S).
        """
        W = np.array([np.linalg.qr(graph)[0], self.graph_of_zero], dtype=complex)
        Wh, count, size = adjoint(W), len(W), len(W) * W.shape[2]
        # A strictly feasible start: D = I, G = 0, and a slack 0.5 below the least eigenvalue.
        x = self.trace.copy()
        x[-1] = np.linalg.eigvalsh(Wh @ self.form(x) @ W).min() - 0.5
        S = Wh @ self.form(x) @ W
        Z = np.linalg.inv(S)
        Z /= np.einsum("kii", Z).real.sum()
        for _ in range(_MOST_STEPS):
            U, gap, slack = W @ Z @ Wh, np.vdot(Z, S).real, x[-1]
            if gap < _LEAST_GAP or self._is_decided(x[:-1], slack, self._adjoint(U)[:-1]):
                break
            # A step keeps normal · dx = 0: the trace of D, or once P is positive, ‖x‖ to first
            # order. `curvature` · I joins the Newton matrix, as the Hessian of the constraint on
            # ‖x‖ or else as a regularization that vanishes with the gap.
            normal = np.r_[x[:-1], 0.0] if slack > 0 else self.trace
            curvature = (slack + gap if slack > 0 else gap / size) / (x[:-1] @ x[:-1])
            try:
                roots = np.linalg.inv(np.linalg.cholesky(np.concatenate([S, Z])))
                inverse = adjoint(roots[:count]) @ roots[:count]
                newton = self._newton_matrix(U, W @ inverse @ Wh, normal, curvature)
                target = 0 * Z
                for is_predictor in (True, False):
                    dx = self._step(newton, W @ target @ Wh)
                    dS = Wh @ self.form(dx) @ W
                    dZ = hermitian_part(target - Z @ dS @ inverse) - Z
                    # S + α dS ⪰ 0 for α ≤ −1/λ_min(L⁻¹ dS L⁻*), where S = L L*; likewise Z.
                    least = np.linalg.eigvalsh(roots @ np.concatenate([dS, dZ]) @ adjoint(roots))
                    shrink = -least.reshape(2, -1).min(axis=1) / _STEP_FRACTION
                    primal, dual = 1 / np.maximum(shrink, 1.0)
                    if slack > 0:  # a step may halve a positive slack at most
                        primal = 1 / max(1 / primal, -2 * dx[-1] / slack)
                    if is_predictor:
                        # Mehrotra: centre by the square of the predicted reduction of the gap, and
                        # add the second-order term.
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
        """Whether the slack is nearly the best possible, or no positive one is within reach.

        By weak duality, no variables x′ have a slack above `slopes` · x′.
        """
        if slack > 0:
            return bool(slack**2 > _GOOD_FRACTION**2 * (slopes @ slopes) * (x @ x))
        along_trace = slopes @ self.trace[:-1]
        across = slopes - self.trace[:-1] * (along_trace / self.trace.sum())
        return bool(along_trace + _SEARCH_RADIUS * np.sqrt((across @ across) * (x @ x)) < 0)

    def _newton_matrix(self, U: Array, V: Array, normal: Array, curvature: float) -> Any:
        """The LU factors of [[H, normal], [normalᵀ, 0]], with Hᵢⱼ = Re tr(Pᵢ U Pⱼ V).

        `curvature` is added to the diagonal of H, except for the slack.
        """
        pairs, mirrored = self._pairs, self._mirrored_pairs
        entries = sum(u.take(pairs) * v.take(mirrored) for u, v in zip(U, V, strict=True))
        products = self.coefficients @ entries
        count = len(self.trace)
        H = np.zeros((count + 1, count + 1))
        H[:count, :count] = (self.coefficients @ products.T).real
        H[:count, count] = H[count, :count] = normal
        H.flat[: (count - 1) * (count + 2) : count + 2] += curvature
        lu, pivots, info = scipy.linalg.lapack.dgetrf(H)
        if info or not np.isfinite(lu).all():
            raise np.linalg.LinAlgError
        return lu, pivots

    def _step(self, newton: Any, target: Array) -> Array:
        """The Newton step dx that raises the slack and takes W Z W* toward `target`."""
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
