"""The block structure that the zeros of a matrix give it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from .arrays import Array


class Blocks(NamedTuple):
    """The strongly connected sets of states, ordered so that A is block upper triangular.

    `members[k]` lists the states of block k, and `labels[i]` is the block of state i. `is_coupled`
    says whether A has a nonzero entry outside of these diagonal blocks.
    """

    members: list[Array]
    labels: Array
    is_coupled: bool


def irreducible_blocks(A: Array) -> Blocks:
    """The diagonal blocks that no permutation can split further."""
    if not isinstance(A, np.ndarray):  # a sparse matrix is only split into decoupled parts
        return _blocks(connected_states(A), is_coupled=False)
    n = len(A)
    # Two common patterns are irreducible without a graph search: a cycle through all states, as in
    # a companion form, and a full first row and column, as in a dense matrix.
    is_ring = n > 1 and A[0, -1] != 0 and np.diag(A, -1).all()
    if n < 2 or is_ring or (A[0, 1:].all() and A[1:, 0].all()):
        return Blocks([np.arange(n)] * (n > 0), np.zeros(n, dtype=int), is_coupled=False)
    rows, columns = np.nonzero(A)
    graph = csr_array((np.ones(len(rows), dtype=bool), (rows, columns)), shape=A.shape)
    count, labels = connected_components(graph, connection="strong")
    crossing = labels[rows] != labels[columns]
    if crossing.any():
        ranks = _topological_ranks(count, labels[rows[crossing]], labels[columns[crossing]])
        labels = ranks[labels]
    return _blocks(labels, is_coupled=bool(crossing.any()))


def _blocks(labels: Array, *, is_coupled: bool) -> Blocks:
    """The `Blocks` in which state i belongs to block `labels[i]`."""
    order = np.argsort(labels, kind="stable")
    ends = np.cumsum(np.bincount(labels)).tolist()
    return Blocks([order[a:b] for a, b in zip([0, *ends], ends, strict=False)], labels, is_coupled)


def connected_states(pattern: Array) -> Array:
    """For each state, the number of its block in the finest block diagonal form."""
    return np.asarray(connected_components(csr_array(pattern != 0), directed=False)[1])


def _topological_ranks(count: int, targets: Array, sources: Array) -> Array:
    """The index of each of `count` blocks in an order with every target before its sources.

    Block `sources[k]` enters the equations of block `targets[k]`. This is Kahn's algorithm.
    """
    links = np.zeros((count, count), dtype=bool)
    links[targets, sources] = True
    unplaced_targets, order = links.sum(axis=0), []
    while (ready := np.flatnonzero(unplaced_targets == 0)).size:
        order.append(ready)
        unplaced_targets -= links[ready].sum(axis=0)
        unplaced_targets[ready] = -1
    return np.argsort(np.concatenate(order))
