"""The block triangular form, against the transitive closure of the pattern."""

import numpy as np
import pytest
import scipy.sparse

from control_radii.linalg.blocks import connected_states, irreducible_blocks


def closure(pattern):
    return np.linalg.matrix_power(pattern + np.eye(len(pattern)), len(pattern)) > 0


@pytest.mark.parametrize("density", [0, 0.1, 0.2, 0.4, 1])
def test_blocks_are_strong_components_in_triangular_order(density):
    for pattern in np.random.default_rng(0).random((10, 8, 8)) < density:
        A = 1e-300 * pattern
        members, labels, is_coupled = irreducible_blocks(A)
        assert np.array_equal(labels[:, None] == labels, closure(pattern) & closure(pattern).T)
        assert not A[labels[:, None] > labels].any()
        assert is_coupled == A[labels[:, None] < labels].any()
        assert all(np.array_equal(s, np.flatnonzero(labels == k)) for k, s in enumerate(members))
        parts = connected_states(A)
        assert np.array_equal(parts[:, None] == parts, closure(pattern | pattern.T))


def test_a_cycle_is_one_block_and_a_chain_is_not():
    chain = np.eye(4, k=-1)
    assert irreducible_blocks(chain).labels.tolist() == [3, 2, 1, 0]
    assert len(irreducible_blocks(chain + np.eye(4, k=3)).members) == 1
    assert len(irreducible_blocks(scipy.sparse.csr_array(chain)).members) == 1
    assert irreducible_blocks(np.zeros((0, 0))).members == []
