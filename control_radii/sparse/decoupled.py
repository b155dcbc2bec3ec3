"""The certified complex radius of a sparse A that falls into small diagonal blocks.

Method. Each block goes to the dense method, unless a bound from its eigenvectors shows that it
cannot be the worst.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import scipy.sparse

from ..linalg.arrays import EPS, Array, adjoint
from ..models.descriptor import DescriptorSystem
from ..models.low_rank import LowRank
from ..models.regions import Region
from ..results import Radius

# The dense method: (A, E) of one block → its complex radius.
DenseRadius: TypeAlias = Callable[[Array, Array | None], Radius]

# The limit on the number of blocks that are solved densely, which bounds the time. The others keep
# the bound from their eigenvectors, so the bracket stays valid, but may be wider.
_SOLVED_BLOCKS = 200


class Candidate(NamedTuple):
    """The radius of the diagonal block on the states `members`; its Δ is a `LowRank`."""

    radius: Radius
    members: Array


def radius_of_blocks(
    sys: DescriptorSystem,
    labels: Array,
    is_small: Array,
    region: Region,
    tol: float,
    dense_radius: DenseRadius,
) -> Candidate:
    """The least radius of the small diagonal blocks, with a lower bound that holds for them all.

    `labels` gives the block of each state, and `is_small` says which states to take. Blocks are
    solved in the order of their estimates, and skipped if their bound ≥ (1 − tol/2) · the best.
    """
    sizes, order = np.bincount(labels)[labels], np.argsort(labels, kind="stable")
    blocks, bounds = [], []
    for size in np.unique(sizes[is_small]):
        members = order[sizes[order] == size].reshape(-1, size)
        A, E = _stacked(sys.A, members), None if sys.E is None else _stacked(sys.E, members)
        # Equal blocks, as in a Kronecker product, are solved once.
        data = (A if E is None else np.hstack([A, E])).reshape(len(A), -1)
        first = np.unique(data, axis=0, return_index=True)[1]
        blocks += [(members[k], A[k], None if E is None else E[k]) for k in first]
        bounds.append(_block_bounds(A[first], None if E is None else E[first], region))
    lower, estimate = np.concatenate(bounds, axis=1)
    best, solved = None, 0
    for k in np.argsort(estimate, kind="stable"):
        if best and (solved == _SOLVED_BLOCKS or not best.radius.upper):
            break
        if best is None or lower[k] < best.radius.upper * (1 - tol / 2) or not lower[k]:
            members, A, E = blocks[k]
            radius, solved = dense_radius(A, E), solved + 1
            lower[k] = radius.lower
            if not best or (radius.value, radius.upper) < (best.radius.value, best.radius.upper):
                best = Candidate(radius, members)
    assert best is not None
    delta = best.radius.perturbation
    if delta is None:  # then nothing is attained, and the zero stands in
        delta = np.zeros((len(best.members),) * 2)
    # The least complex Δ has rank one.
    U, sigma, Vh = np.linalg.svd(delta)
    change = LowRank(U[:, :1] * sigma[0], adjoint(Vh[:1]))
    return best._replace(radius=replace(best.radius, lower=float(lower.min()), perturbation=change))


def _stacked(M: Any, members: Array) -> Array:
    """The diagonal blocks of equal size, with the states of one in each row of `members`."""
    count, size = members.shape
    entries = scipy.sparse.coo_array(M[members.ravel()][:, members.ravel()])
    entries.eliminate_zeros()
    stack = np.zeros((count, size, size), M.dtype)
    np.add.at(stack, (entries.row // size, entries.row % size, entries.col % size), entries.data)
    return stack


def _block_bounds(A: Array, E: Array | None, region: Region) -> Array:
    """For each block of a stack, a proven lower bound on its radius, and an estimate of it.

    With AX = EXΛ + R and W = (EX)⁻¹, whose rows are wᵢ,

        σmin(λE − A) ≥ 1/Σ (‖xᵢ‖‖wᵢ‖/|λ − pᵢ|) − ‖RX⁻¹‖.

    If pⱼ is the pole nearest to λ, then pᵢ is at least its depth away, and at least |pᵢ − pⱼ|/2.
    The estimate, min depth(pᵢ)/(‖xᵢ‖‖wᵢ‖), is of first order and only ranks the blocks.
    """
    size = A.shape[1]
    E_dense = np.eye(size) if E is None else E
    poles, X = np.linalg.eig(A if E is None else np.linalg.solve(E, A))
    depths = np.array([boundary.depth(poles) for boundary in region.boundaries()])
    extent = max(
        abs(b.point(0.0)) + (abs(b.point(math.inf)) if b.c else 0) for b in region.boundaries()
    )
    # Less the rounding of the depth itself, which grows with the pole and the boundary's extent.
    depth = depths.min(axis=0) - 4 * EPS * (np.abs(poles) + extent)
    # `unit` bounds the relative error of an inner product of this length.
    EX, unit = E_dense @ X, (size + 2) * EPS
    W = np.linalg.pinv(EX, rcond=0.0)
    with np.errstate(all="ignore"):  # a defective block has no such bound
        EX_size = np.abs(E_dense) @ np.abs(X)
        inverse_error = _frobenius(np.eye(size) - W @ EX) + unit * _frobenius(np.abs(W) @ EX_size)
        residual = np.abs(A @ X - EX * poles[:, None])
        residual += unit * (np.abs(A) @ np.abs(X) + EX_size * np.abs(poles[:, None]))
        # X⁻¹ = WE. The computed W is off by `inverse_error`, which the factors 2 here and in
        # `lower` cover; where it is too large for that, `lower` is negative.
        backward_error = 2 * _frobenius(residual) * _frobenius(W @ E_dense)
        condition = np.linalg.norm(X, axis=1) * np.linalg.norm(W, axis=2)
        distance = np.maximum(depth[:, None], np.abs(poles[:, None] - poles[:, :, None]) / 2)
        resolvent_norm = (condition[:, None] / distance).sum(axis=2).max(axis=1)
        lower = (1 - 2 * size * inverse_error) / resolvent_norm - backward_error
    lower = np.where((depth > 0).all(axis=1) & (lower > 0), lower, 0.0)
    estimate = np.where(depth > 0, depth / condition, depth).min(axis=1)
    return np.array([lower, np.nan_to_num(estimate)])


def _frobenius(stack: Array) -> Array:
    """The Frobenius norm of each matrix in a stack."""
    return np.asarray(np.linalg.norm(stack, axis=(1, 2)))
