"""The two-level method on problems whose least norm is known."""

import numpy as np
import pytest
from multiprecision import random
from pytest import approx

from control_radii.optimizers.two_level import Constraints, Linearization, Space, TwoLevel


class HalfSpaces(Constraints):
    """normals · z ≥ limits, undefined for ‖z‖ > `domain`."""

    def __init__(self, normals, limits, side=0, domain=np.inf):
        self.normals, self.limits, self.side, self.domain = normals, limits, side, domain

    def linearize(self, z, probes):
        if np.linalg.norm(z) > self.domain:
            return None
        return Linearization(self.normals @ z - self.limits, list(self.normals), side=self.side)


class Definite(Constraints):
    """M + Z is positive semidefinite."""

    def __init__(self, M):
        self.M = M

    def linearize(self, z, probes):
        values, V = np.linalg.eigh(self.M + z)
        return Linearization(values, [np.outer(v, v.conj()) for v in V.T])


def solve(constraints, start, **options):
    return TwoLevel(constraints, Space(), 1e-6, 200).run(start, **options)


@pytest.mark.parametrize("scale", [1e-20, 1, 1e20])
@pytest.mark.parametrize("start", [[0, 0, 0], [9, -1, 5]])
def test_a_corner_with_a_side_constraint_in_other_units(scale, start):
    normals, corner = np.diag([1, 1e9, 0])[:2], scale * np.array([3, 4, 0])
    z = solve(HalfSpaces(normals, normals @ corner, side=1), scale * np.array(start, dtype=float))
    assert (z[:2] >= corner[:2]).all() and np.linalg.norm(z) / scale == approx(5, rel=1e-5)


def test_the_nearest_semidefinite_matrix():
    Q = np.linalg.qr(random((3, 3), is_complex=True))[0]
    M = Q @ np.diag([-3, -4, 1]) @ Q.conj().T
    Z = solve(Definite(M), np.zeros((3, 3), dtype=complex))
    assert np.linalg.eigvalsh(M + Z)[0] >= 0 and np.linalg.norm(Z) == approx(5, rel=1e-5)


def test_without_inner_steps_only_the_length_changes():
    z = solve(HalfSpaces(np.eye(2)[:1], 1.0), np.array([0.1, 0.2]), inner_steps=0)
    assert z == approx([1, 2], rel=1e-5)


def test_nothing_undefined_or_uncertified_is_returned():
    assert solve(HalfSpaces(np.eye(1), 1.0, domain=0.3), np.zeros(1)) is None
    refused = HalfSpaces(np.eye(1), 1.0)
    refused.certify = lambda z: False
    assert solve(refused, np.zeros(1)) is None
