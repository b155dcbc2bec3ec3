"""Interconnections that conserve power, and so keep the port-Hamiltonian structure.

Method. Two forms side by side are a form, with the energies added. Its ports are then wired as
u = P r + Σ y with a skew Σ, and Pᵀy is the new output. The wiring neither stores nor dissipates,
so the new dissipation matrix is congruent to the old one. In discrete time there is only Q to
carry along.
"""

from __future__ import annotations

from typing import Any

import control as ct
import numpy as np
import scipy.linalg

from ..linalg.arrays import EPS, Array, adjoint, hermitian_part
from .dissipation import semidefinite_factor
from .parts import DiscreteParts, Parts


def constant_gain(value: Any, factor: Any) -> Parts | None:
    """factor · value as a form without states; None unless it is a real, passive constant."""
    if isinstance(value, ct.TransferFunction):
        if any(len(p) > 1 for p in (*value.num_array.flat, *value.den_array.flat)):
            return None
        value = ct.ss(value)
    if isinstance(value, ct.InputOutputSystem):
        if value.nstates or not isinstance(value, ct.StateSpace):
            return None
        value = value.D
    D = factor * np.atleast_2d(np.asarray(value))
    if D.dtype.kind not in "iuf" or D.shape != (len(D), len(D)) or not np.isfinite(D).all():
        return None
    S, empty = hermitian_part(D), np.zeros((0, 0))
    root = np.sqrt(np.abs(np.diag(S)))
    unit = np.where(root > 0, root, 1.0)
    # S ⪰ 0 is tested at a unit diagonal, so that the units of the ports do not matter.
    least = np.linalg.eigvalsh(S / unit / unit[:, None])[0]
    if least < -len(D) * EPS or S[root == 0].any():
        return None
    return Parts.from_blocks(S, (D - D.T) / 2, empty)


def scaled(parts: Parts | DiscreteParts, factor: float) -> Parts | DiscreteParts:
    """The form with B and D scaled, as python-control does; the energy is divided by `factor`."""
    if isinstance(parts, DiscreteParts):
        return parts._replace(B=factor * parts.B, D=factor * parts.D, Q=parts.Q / factor)
    return Parts.from_blocks(factor * parts.dissipation, factor * parts.exchange, parts.Q / factor)


def selected(parts: Any, ports: list[int]) -> Parts:
    """The form with the other inputs held at zero."""
    return _wired(parts, np.eye(len(parts.S))[:, ports])


def joined(how: str, first: Any, second: Any, plain: ct.StateSpace) -> Parts | DiscreteParts | None:
    """The form of `plain`, which is the "append", "parallel" or "feedback" of two forms."""
    ports = len(first.matrices[3])
    if how != "append" and len(second.matrices[3]) != ports:
        return None  # python-control has spread one port over many
    if plain.dt:
        Q = scipy.linalg.block_diag(first.Q, second.Q)
        return DiscreteParts(plain.A, plain.B, plain.C, plain.D, Q)
    both = Parts(*(scipy.linalg.block_diag(*pair) for pair in zip(first, second, strict=True)))
    identity = np.eye(ports)
    if how == "append":
        return both
    if how == "parallel":
        return _wired(both, np.vstack([identity, identity]))
    return _wired(both, np.eye(2 * ports, ports), np.kron([[0, -1], [1, 0]], identity))


def _wired(parts: Parts, spread: Array, coupling: Array | None = None) -> Parts:
    """The form from r to spreadᵀ · y, under u = spread · r + coupling · y."""
    n, W = len(parts.Q), parts.dissipation
    whole, outer = W + parts.exchange, scipy.linalg.block_diag(np.eye(n), spread)
    inner = outer.copy()  # from (Qx, r) to (Qx, u)
    if coupling is None:
        dissipation = inner.T @ W @ inner
    else:
        loop = np.eye(len(coupling)) - coupling @ whole[n:, n:]
        inner[n:] = np.linalg.solve(loop, np.hstack([coupling @ whole[n:, :n], spread]))
        # Terms cancel in a loop; only a product of factors stays semidefinite in spite of that.
        factor = inner.T @ semidefinite_factor(W, np.diag(W))
        dissipation = factor @ adjoint(factor)
    block = outer.T @ whole @ inner
    return Parts.from_blocks(hermitian_part(dissipation), (block - block.T) / 2, parts.Q)
